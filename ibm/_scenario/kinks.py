"""Kinks on which a solution may lie for good, as `max(bass - bass_below(x), 0)` does for prey that no bass can swallow.

Real changes keep to such a kink, but a difference that moves one sum alone leaves it, to one side or the other.
Differences to both sides give every sum the mean of the two slopes, which is right for all changes along the kink.
That fails where several kinks meet, as in the `max` of three sums that are always equal: see `three_way_tie`.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.tree import Call, Formula, Lookup, Node, Symbol, walk
from ibm._scenario.model import Scenario
from ibm._scenario.signs import is_never_negative

_SAME = 1e-9


def has_joint_kink(scenario: Scenario, names: Collection[str]) -> bool:
    """Whether any kink reads more than one of the profiles and the shared values of these names."""

    def is_input(node: Node) -> bool:
        return isinstance(node, Lookup) or (isinstance(node, Symbol) and node.name in names)

    return any(sum(map(is_input, walk(kink))) > 1 for kink in _kinks(scenario))


def three_way_tie(scenario: Scenario, columns: Mapping[str, Floats]) -> Formula | None:
    """A formula with a `min` or `max` of three of these columns that are equal, and not 0, at two records in a row."""
    for formula in (*scenario.formulas_in_a_run(), *scenario.outputs.values()):
        for node in walk(formula.node):
            names = {each.name for each in _operands(node) if isinstance(each, Symbol) and each.name in columns}
            for three in combinations((columns[name] for name in sorted(names)), 3):
                is_tied = np.ptp(three, axis=0) < _SAME * np.abs(three[0])
                if (is_tied[1:] & is_tied[:-1]).any():
                    return formula
    return None


def _operands(node: Node, name: str | None = None) -> list[Node]:
    """Of a `min` or a `max`, through those like it."""
    if isinstance(node, Call) and node.name in ((name,) if name else ("min", "max")):
        return [operand for arg in node.args for operand in _operands(arg, node.name)]
    return [node]


def _kinks(scenario: Scenario) -> Iterator[Node]:
    """Rates, chances and litters are kept within bounds, so one that might fall below 0 has a kink there."""
    parts = walk(*(formula.node for formula in scenario.formulas_in_a_run()))
    yield from (node for node in parts if isinstance(node, Call) and node.name in ("min", "max", "abs"))
    for event in scenario.events:
        bounded = (event.rate, event.probability, event.dies, event.offspring, event.partner, event.partner_dies)
        yield from (formula.node for formula in bounded if formula and not is_never_negative(scenario, formula.node))
