"""A scenario's events and sums as programs (`Rules`), and as matrices on one field (`LifeMatrices`)."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.switches import COMPARISONS, switches
from ibm._formula.tree import Call, Lookup, Node, replaced, walk
from ibm._scenario.factors import product_of, product_parts
from ibm._scenario.parts import Event, Interaction
from ibm._theory.life.assignments import Assignment, Destination, Parents, Transfer, as_matrix
from ibm._theory.life.axis import Entries
from ibm._theory.life.effects import INSTANT, EventEffects, GeneratorTerm
from ibm._theory.life.faults import Bounds, Fault
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.programs import (
    ONE,
    ZERO,
    ArrayProgram,
    Values,
    complement,
    finite,
    key,
    keys_in,
    product,
    total,
    traits_in,
)
from ibm._theory.life.space import LifeSpace
from ibm._theory.life.work import require_room

T = TypeVar("T")
_INSTANT = 1e9  # over the run's length: the rate of what happens at once
_MOST_SOFT = 4  # switches in one tree, each of which doubles it


class Recent(Generic[T]):
    """The values that were used last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values = dict[object, T]()

    def __call__(self, label: object, make: Callable[[], T]) -> T:
        value = self._values[label] = self._values.pop(label) if label in self._values else make()
        if len(self._values) > self._size:
            del self._values[next(iter(self._values))]
        return value


class Rules:
    """The programs for fish whose `gridded` traits are on a field, the `meshed` ones among them on elements.

    A switch on a meshed trait is *soft* unless it reads nothing else but discrete traits and `fixed` values: it may
    then lie inside an element, and each node takes a share of both sides.
    """

    def __init__(
        self, space: LifeSpace, gridded: Collection[str], meshed: Collection[str], fixed: Collection[str] = ()
    ):
        self.space = space
        self.gridded = [name for name in space.traits if name in gridded]
        self.meshed = [name for name in space.traits if name in meshed]
        self.sharp = [name for name in space.traits if name not in gridded]
        self._still = {*fixed, *(space.traits.keys() - space.continuous), *(set(gridded) - set(meshed))}
        self.ongoing = [e for e in space.fish_events if e.rate or (e.when and traits_in(e.when.node) & set(gridded))]
        self.is_steady = False  # whether only steady states are sought
        self._assignments: dict[tuple[str, str], Assignment] = {}

    def effects(self, events: Sequence[Event], *, is_ongoing: bool = False, **parts: bool) -> EventEffects:
        meshed = self.meshed if is_ongoing else ()
        return EventEffects(
            self.space, events, self.softened, self.speed, meshed=meshed, is_ongoing=is_ongoing, **parts
        )

    def speed(self, name: str, drift: Node) -> Node:
        """A drift as the elements take it."""
        speed = self.softened(drift)
        for call in walk(drift) if self.is_steady else ():
            if (
                isinstance(call, Call)
                and call.name in (*COMPARISONS, "min", "max")
                and name in keys_in(call)
                and keys_in(call) - {name} - self._still
            ):
                sides = (ZERO, ONE) if call.name in COMPARISONS else call.args
                speed = Lookup(f"stalled {name}", (speed, *(replaced(drift, {call: side}) for side in sides)))
        return speed

    def softened(self, tree: Node, prefix: str = "") -> Node:
        """With a `prefix`, it is along the other fish's traits."""
        soft = (
            [(call, axis) for call in reversed(switches(tree)) if (axis := self._soft_axis(call, prefix))]
            if self.meshed
            else []
        )
        for call, axis in soft[:_MOST_SOFT]:
            share = Lookup(f"positive {axis}", (Call("-", call.args if ">" in call.name else call.args[::-1]),))
            sides = ((share, ONE), (complement(share), ZERO))
            tree = total(
                product(part, Lookup("finite part", (replaced(tree, {call: is_on}),))) for part, is_on in sides
            )
        return tree

    def _soft_axis(self, call: Call, prefix: str) -> str | None:
        read = keys_in(call)
        axis = next((name for name in self.meshed if prefix + name in read), None)
        is_hard = axis is None or call.name not in COMPARISONS or read - {prefix + axis} <= self._still
        return None if is_hard else axis

    @cached_property
    def sums(self) -> dict[str, tuple[ArrayProgram, Bounds]]:
        """Each one's term as it is summed, and as it is written."""
        found = {}
        for item in self.space.sums:
            tree = self.softened(item.of.node, "other." if isinstance(item, Interaction) else "")
            found[item.name] = (ArrayProgram([tree, item.of.node]), Bounds(self.space.scenario, [item.of]))
        return found

    @cached_property
    def factors(self) -> dict[str, ArrayProgram]:
        """Of each interaction's term as it is summed."""
        names = (item.name for item in self.space.sums if isinstance(item, Interaction))
        parts = {name: product_parts(self.sums[name][0].roots[0], "*") for name in names}
        return {name: ArrayProgram(product_of([part]) for part in each) for name, each in parts.items()}

    def newborn(self, event: Event, names: Iterable[str] | None = None) -> Assignment:
        if (event.name, "newborn") not in self._assignments:
            trees = self.space.written_out(event.newborn)
            trees = {name: trees[name] for name in (self.space.traits if names is None else names)}
            self._assignments[event.name, "newborn"] = Assignment(self.space, event.newborn, trees, self.sharp)
        return self._assignments[event.name, "newborn"]

    def jump(self, event: Event, part: str = "gridded") -> Assignment:
        """Of the "gridded" traits, the "sharp" ones, or "all"."""
        if (event.name, part) not in self._assignments:
            names = {"gridded": self.gridded, "sharp": self.sharp, "all": list(self.space.traits)}[part]
            self._assignments[event.name, part] = Assignment.of_jump(self.space, event.set, names, self.sharp)
        return self._assignments[event.name, part]


class Generator:
    """The sum of some terms' matrices, each column times the term's coefficient at that node."""

    def __init__(self, parts: Sequence[Entries], size: int, jumps: dict[int, tuple[Assignment, Transfer]]) -> None:
        self._size = size
        self._count = len(parts)
        self.jumps = jumps  # by their terms' rows
        self._terms = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        self._sources, self._targets, self._weights = map(np.concatenate, zip(*parts, strict=True))

    def entries(self, coefficients: Floats) -> Entries:
        """For coefficients [term, sheet, node], with the nodes of all sheets numbered through."""
        require_room(len(self._weights) * coefficients.shape[1])
        weights = self._weights[:, None] * coefficients[self._terms, :, self._sources]
        entry, sheet = np.nonzero(weights)
        return (
            self._sources[entry] + sheet * self._size,
            self._targets[entry] + sheet * self._size,
            weights[entry, sheet],
        )

    @cached_property
    def _spreading(self) -> Any:
        shape = (self._size, self._count * self._size)
        return as_matrix(self._targets, self._terms * self._size + self._sources, self._weights, shape)

    def __call__(self, coefficients: Floats, fish: Floats) -> Floats:
        """The change in fish [..., sheet, node]."""
        amounts = (
            coefficients.reshape(self._count, *[1] * (fish.ndim + 1 - coefficients.ndim), *coefficients.shape[1:])
            * fish
        )
        columns = amounts.reshape(self._count, -1, self._size).swapaxes(1, 2).reshape(self._count * self._size, -1)
        return (self._spreading @ columns).T.reshape(amounts.shape[1:])

    def blocks(self, coefficients: Floats) -> Floats:
        """[sheet, target, source] dense."""
        if self._size == 1:
            return (self._spreading @ coefficients[..., 0]).T[..., None]
        units = np.eye(self._size)[:, None]
        return self(coefficients[:, None], units).transpose(1, 2, 0)


class LifeMatrices:
    """`values` has what formulas read of the field's nodes."""

    def __init__(self, rules: Rules, field: NodeGrid) -> None:
        self.rules = rules
        self.field = field
        self.space = rules.space
        self.values = {**field.values, "finite part": finite, key(INSTANT): _INSTANT / rules.space.scenario.end}
        self._entries: dict[GeneratorTerm, Entries] = {}
        self._transfers: Recent[Transfer] = Recent(4 * len(self.space.events) + 4)
        self._generators: Recent[Generator] = Recent(4 * len(self.space.events) + 4)

    def label(self, assignment: Assignment, shared: Values) -> tuple[object, ...]:
        """It is the same wherever the assignment reads the same shared values."""
        return (assignment, *(shared[name] for name in assignment.reads - assignment.traits))

    def parents(self, names: Collection[str], shared: Values) -> Parents:
        nodes = self.field.kinds(names)[1]
        values = {name: self.values[name][nodes] for name in names if name in self.field.axes}
        return Parents(len(nodes), {**shared, **values}, self.field, nodes)

    def transfer(self, assignment: Assignment, shared: Values) -> Transfer:
        """Within the field, from the kinds that the assignment tells apart."""
        label = self.label(assignment, shared)
        return self._transfers(
            label, lambda: assignment(self.parents(assignment.traits, shared), Destination(self.field))
        )

    def generator(self, effects: EventEffects, shared: Values) -> Generator:
        events = {event.name: event for event in effects.events}
        jumps = {
            row: self.rules.jump(events[term.names[0]]) for row, term in enumerate(effects.terms) if term.kind == "jump"
        }

        def made() -> Generator:
            transfers = {row: self.transfer(jump, shared) for row, jump in jumps.items()}
            parts = [
                self._jump_entries(jumps[row], transfers[row]) if row in jumps else self._fixed_entries(term)
                for row, term in enumerate(effects.terms)
            ]
            return Generator(parts, self.field.size, {row: (jumps[row], transfers[row]) for row in jumps})

        return self._generators((effects, *(self.label(jump, shared) for jump in jumps.values())), made)

    def _jump_entries(self, jump: Assignment, transfer: Transfer) -> Entries:
        if transfer.shape[1] == self.field.size:
            return transfer.sources, transfer.targets, transfer.weights
        require_room(self.field.size * len(transfer.sources) / transfer.shape[1])
        kinds = self.field.kinds(jump.traits)[0]
        nodes = np.argsort(kinds, kind="stable").reshape(transfer.shape[1], -1)[transfer.sources]
        return nodes.ravel(), np.repeat(transfer.targets, nodes.shape[1]), np.repeat(transfer.weights, nodes.shape[1])

    def _fixed_entries(self, term: GeneratorTerm) -> Entries:
        if term not in self._entries:
            field = self.field
            nodes = np.arange(self.field.size)
            if term.kind == "leaving":
                self._entries[term] = (nodes, nodes, -np.ones(field.size))
            elif term.kind == "mixed":
                self._entries[term] = field.mixed_derivative(*term.names)
            else:
                axis = field.axes[term.names[0]]
                direction = {"up": 1, "down": -1}.get(term.kind)
                own = axis.flux(direction) if direction else getattr(axis, term.kind)()
                self._entries[term] = field.everywhere(axis.name, own)
        return self._entries[term]

    def at_nodes(self, assignment: Assignment, transfer: Transfer, chance: Floats) -> tuple[Floats, list[Fault]]:
        """The clipped values and the faults of a transfer that happens with this chance, for a fish at each node."""
        kind = self.field.kinds(assignment.traits)[0]
        faults = [Fault(f.formula, f.share[kind] * chance, f.value[kind], self.values) for f in transfer.faults]
        return transfer.clipped[kind] * chance, faults
