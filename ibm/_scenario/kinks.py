"""Kinks on which a solution may lie for good, as `max(bass - bass_below(x), 0)` does for prey that no bass can swallow.

Real changes keep to such a kink, but a difference that moves one sum alone leaves it, to one side or the other.
Differences to both sides give every sum the mean of the two slopes, which is right for all changes along the kink.
That fails where several kinks meet, so the variance first drops such ties: see `variance/ties.py`.
"""

from collections.abc import Collection, Iterator

from ibm._formula.tree import Call, Lookup, Node, Symbol, walk
from ibm._scenario.model import Scenario
from ibm._scenario.signs import is_never_negative


def has_joint_kink(scenario: Scenario, names: Collection[str]) -> bool:
    """Whether any kink reads more than one of the profiles and the shared values of these names."""

    def is_input(node: Node) -> bool:
        return isinstance(node, Lookup) or (isinstance(node, Symbol) and node.name in names)

    return any(sum(map(is_input, walk(kink))) > 1 for kink in _kinks(scenario))


def _kinks(scenario: Scenario) -> Iterator[Node]:
    """Rates, chances and litters are kept within bounds, so one that might fall below 0 has a kink there."""
    parts = walk(*(formula.node for formula in scenario.formulas_in_a_run()))
    yield from (node for node in parts if isinstance(node, Call) and node.name in ("min", "max", "abs"))
    for event in scenario.events:
        bounded = (event.rate, event.probability, event.dies, event.offspring, event.partner, event.partner_dies)
        yield from (formula.node for formula in bounded if formula and not is_never_negative(scenario, formula.node))
