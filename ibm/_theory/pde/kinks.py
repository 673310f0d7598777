"""Kinks on which a solution may lie for good, as `max(bass - bass_below(x), 0)` does for prey that no bass can swallow.

The fluctuations keep to such a kink, but a difference that raises one sum alone leaves it, to one side or the other.
Differences to both sides give every sum the mean of the two slopes, which is right for all changes along the kink.
"""

from collections.abc import Iterator

from ibm._formula.tree import Call, Lookup, Node, Symbol, walk
from ibm._theory.pde.space import ParcelSpace

_KINKED = ("min", "max", "abs")


def may_lie_on_kink(space: ParcelSpace) -> bool:
    """Whether any kink depends on several numbers that chance in the population can change."""
    return any(_chancy_inputs(space, node) > 1 for node in _kinks(space))


def _kinks(space: ParcelSpace) -> Iterator[Node]:
    """Rates, chances and litters are kept from falling below 0, so a difference in one is a kink too."""
    roots = [*space.ongoing, *(item.of.node for stage in space.stages for item in stage)]
    roots += [node for event in space.events for node in space.event_nodes(event)]
    yield from (node for node in walk(*roots) if isinstance(node, Call) and node.name in _KINKED)
    formulas = [
        f for e in space.events for f in (e.rate, e.probability, e.dies, e.offspring, e.partner, e.partner_dies)
    ]
    bounded = [formula.node for formula in formulas if formula]
    yield from (
        node for node in walk(*bounded) if isinstance(node, Call) and node.name in ("+", "-") and _cancels(node)
    )


def _cancels(node: Node) -> bool:
    return any(isinstance(part, Call) and part.name in ("-", "neg") for part in walk(node))


def _chancy_inputs(space: ParcelSpace, node: Node) -> int:
    leaves = space.leaves(node)
    return sum(isinstance(x, Lookup) or (isinstance(x, Symbol) and x.name in space.stochastic) for x in leaves)
