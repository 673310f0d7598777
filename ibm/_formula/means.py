"""The mean of a draw, and of a formula with draws, as a tree that any evaluator takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ibm._formula.draws import COUNTS, DISTRIBUTIONS
from ibm._formula.tree import Call, Draw, Node, Number, walk

_NAN = Call("/", (Number(0.0), Number(0.0)))  # a NaN `Number` would not equal its own copy
_LINEAR_IN_ARGUMENT = ("poisson", "exponential")


def _operator(name: str) -> Callable[[_Term, _Term | float], _Term]:
    def apply(left: _Term, right: _Term | float) -> _Term:
        return _Term(Call(name, (left.node, right.node if isinstance(right, _Term) else Number(float(right)))))

    return apply


@dataclass(frozen=True)
class _Term:
    """A tree with Python's operators, so that the rules of `DISTRIBUTIONS` can be written out as trees."""

    node: Node

    __add__ = _operator("+")
    __mul__ = _operator("*")
    __truediv__ = _operator("/")
    __and__ = _operator("and")
    __lt__ = _operator("<")
    __le__ = _operator("<=")
    __gt__ = _operator(">")
    __ge__ = _operator(">=")

    def through(self, function: str) -> _Term:
        return _Term(Call(function, (self.node,)))


_MEANS: dict[str, Callable[..., _Term]] = {
    "uniform": lambda low, high: (low + high) / 2,
    "normal": lambda mean, _: mean,
    "lognormal": lambda mu, sigma: (mu + sigma * sigma / 2).through("exp"),
    "exponential": lambda mean: mean,
    "gamma": lambda shape, scale: shape * scale,
    "beta": lambda a, b: a / (a + b),
    "poisson": lambda mean: mean,
    "binomial": lambda n, p: n.through("floor") * p,
    "bernoulli": lambda p: p,
}


def draw_mean(name: str, args: tuple[Node, ...]) -> Node:
    """The mean of a draw whose arguments are valid."""
    return _MEANS[name](*map(_Term, args)).node


def if_valid(name: str, args: tuple[Node, ...], value: Node) -> Node:
    """`value` where a draw can have these arguments, and NaN elsewhere."""
    terms = [_Term(arg) for arg in args]
    is_finite = terms[0].through("abs") + terms[-1].through("abs") < math.inf
    return Call("where", ((DISTRIBUTIONS[name].is_valid(*terms) & is_finite).node, value, _NAN))


def continuous_draws(*roots: Node) -> list[Draw]:
    return [node for node in walk(*roots) if isinstance(node, Draw) and node.name not in COUNTS]


def has_draws(*nodes: Node) -> bool:
    return any(isinstance(node, Draw) for node in walk(*nodes))


def expectation(node: Node, guard: Callable[[str, tuple[Node, ...], Node], Node] = if_valid) -> Node | None:
    """A tree without draws for the mean of this one, or None if that takes quadrature.

    It is NaN where a draw's arguments are invalid. A solver that takes every comparison for a threshold of the
    model can give a `guard` of its own in place of `if_valid`.
    """
    if not has_draws(node):
        return node
    args: tuple[Node, ...] = getattr(node, "args", ())
    means = tuple(mean for arg in args if (mean := expectation(arg, guard)) is not None)
    if len(means) < len(args):
        return None
    if isinstance(node, Draw) and (node.name in _LINEAR_IN_ARGUMENT or not has_draws(*args)):
        return guard(node.name, means, draw_mean(node.name, means))
    return Call(node.name, means) if isinstance(node, Call) and _is_linear(node) else None


def _is_linear(call: Call) -> bool:
    """Whether the mean of the call is the call of its arguments' means."""
    draws = [{part for part in walk(arg) if isinstance(part, Draw)} for arg in call.args]
    match call.name:
        case "*":
            return not draws[0] & draws[1]
        case "/":
            return not draws[1]
        case "where":
            return not draws[0]
    return call.name in ("+", "-", "neg")
