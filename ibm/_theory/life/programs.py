"""Trees evaluated together on arrays, and what they read."""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np

from ibm._formula.arrays import OPERATIONS, Floats
from ibm._formula.draws import DISTRIBUTIONS, quantile
from ibm._formula.tree import OTHER_KINDS, PARENT_KINDS, TRAIT_KINDS, Call, Kind, Lookup, Node, Number, Symbol, walk

# By `key`: arrays that broadcast to [..., sheet, node]. A profile's value is the function that reads it.
Values = Mapping[str, Any]

ZERO = Number(0.0)
ONE = Number(1.0)
_MOST_KEPT = 20_000  # entries of a result, past which its program keeps nothing
_Step = tuple[int, Callable[..., Any], list[int]]  # a slot, its function, and the slots of its arguments
_PREFIXES = {Kind.ROW: "row.", **dict.fromkeys(PARENT_KINDS, "parent."), **dict.fromkeys(OTHER_KINDS, "other.")}


def _quantile(name: str, share: Floats, *args: Floats) -> Floats:
    return quantile(name, share, list(args))


# Python's operators are several times as fast as NumPy's functions on single numbers, and give the same values.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **OPERATIONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "neg": operator.neg,
    **{name: partial(_quantile, name) for name in DISTRIBUTIONS},
}


def key(symbol: Symbol | Lookup) -> str:
    return symbol.name if isinstance(symbol, Lookup) else _PREFIXES.get(symbol.kind, "") + symbol.name


def extra(name: str) -> Symbol:
    """A symbol of the solver's own, whose key is "row." and this name. With a space in it, it is no survey's."""
    return Symbol(Kind.ROW, name)


class ArrayProgram:
    """Trees laid out once as a list of calls. A `Lookup` calls the function that the values hold under its name.

    A call is not repeated while it reads the very same numbers, functions and read-only arrays. So results are shared
    between calls, and must not be changed.
    """

    def __init__(self, roots: Iterable[Node]) -> None:
        self.roots = tuple(roots)
        places: dict[Node, int] = {}
        self._slots: list[Any] = []
        self._inputs: list[tuple[int, str]] = []
        self._steps: list[_Step] = []
        self._plans: dict[int, list[_Step]] = {}  # by the inputs that have changed, as bits
        self._latest: list[list[Any]] = []  # the slots of the last call, unless a call is using them
        for node in walk(*self.roots):
            args = [places[arg] for arg in getattr(node, "args", ())]
            if isinstance(node, Lookup):
                self._inputs.append((len(self._slots), node.name))
                args.insert(0, len(self._slots))
                self._slots.append(None)
            place = places[node] = len(self._slots)
            self._slots.append(np.float64(node.value) if isinstance(node, Number) else None)
            if isinstance(node, Symbol):
                self._inputs.append((place, key(node)))
            elif not isinstance(node, Number):
                self._steps.append((place, operator.call if isinstance(node, Lookup) else _OPERATIONS[node.name], args))
        self._outputs = [places[root] for root in self.roots]
        self.reads = frozenset(name for _, name in self._inputs)

    def __len__(self) -> int:
        return len(self.roots)

    def __call__(self, values: Values) -> list[Any]:
        try:
            slots, changed = self._latest.pop(), 0
        except IndexError:
            slots, changed = self._slots.copy(), -1
        for place, name in self._inputs:
            value = values[name]
            if value is not slots[place] or (type(value) is np.ndarray and value.flags.writeable):
                slots[place] = value
                changed |= 1 << place
        for place, function, args in self._plans.get(changed) or self._plan(changed):
            if len(args) == 2:
                slots[place] = function(slots[args[0]], slots[args[1]])
            else:
                slots[place] = function(*[slots[arg] for arg in args])
        results = [slots[place] for place in self._outputs]
        if max([getattr(result, "size", 0) for result in results], default=0) < _MOST_KEPT:
            self._latest.append(slots)
        return results

    def _plan(self, changed: int) -> list[_Step]:
        """The steps that these slots, as bits, bear on."""
        plan = self._plans[changed] = []
        for step in self._steps:
            if any(changed >> arg & 1 for arg in step[2]):
                changed |= 1 << step[0]
                plan.append(step)
        return plan

    def table(self, values: Values, shape: tuple[int, ...] = ()) -> Floats:
        """The results as one array [tree, ...], broadcast against one another and this shape."""
        results = self(values)
        table = np.empty((len(results), *common_shape(shape, *[getattr(each, "shape", ()) for each in results])))
        for row, result in enumerate(results):
            table[row] = result
        return table


common_shape = lru_cache(maxsize=1024)(np.broadcast_shapes)


def all_true(tests: Any) -> bool:
    """Several times as fast as `all` on a small array."""
    return bool(np.count_nonzero(tests) == tests.size)


def finite(values: Floats) -> Floats:
    """With 0 for what is not finite. Where fish reach such a value, `faults.py` reports it."""
    is_finite = np.isfinite(values)
    return values if all_true(is_finite) else np.where(is_finite, values, 0.0)


@lru_cache(maxsize=4096)
def _leaves(root: Node) -> tuple[frozenset[str], frozenset[str]]:
    leaves = [node for node in walk(root) if isinstance(node, Symbol | Lookup)]
    traits = {node.name for node in leaves if isinstance(node, Symbol) and node.kind in TRAIT_KINDS}
    return frozenset(map(key, leaves)), frozenset(traits)


def keys_in(*roots: Node) -> frozenset[str]:
    return frozenset().union(*(_leaves(root)[0] for root in roots))


def traits_in(*roots: Node) -> frozenset[str]:
    """The traits that these trees read, of whichever fish."""
    return frozenset().union(*(_leaves(root)[1] for root in roots))


def product(*factors: Node) -> Node:
    kept = [factor for factor in factors if factor != ONE]
    return ZERO if ZERO in kept else reduce(lambda a, b: Call("*", (a, b)), kept) if kept else ONE


def total(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if term != ZERO]
    return reduce(lambda a, b: Call("+", (a, b)), kept) if kept else ZERO


def complement(share: Node) -> Node:
    return Number(1 - share.value) if isinstance(share, Number) else Call("-", (ONE, share))
