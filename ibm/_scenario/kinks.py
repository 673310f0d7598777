"""Kinks on which a solution may lie for good, as `max(bass - bass_below(x), 0)` does for prey that no bass can swallow.

Real changes keep to such a kink, but a difference that moves one sum alone leaves it, to one side or the other.
Differences to both sides give every sum the mean of the two slopes, which is right for all changes along the kink.
That fails where several kinks meet, as in the `max` of three sums that are always equal: see `three_way_tie`.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.means import has_draws
from ibm._formula.switches import is_kink, switches
from ibm._formula.tree import Call, Formula, Kind, Lookup, Node, Symbol, symbols, walk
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


def standing_level(scenario: Scenario, columns: Mapping[str, Floats]) -> Formula | None:
    """A formula that time and again sets a fixed trait against totals, whose means leave that level where it is."""
    fixed = {Symbol(Kind.TRAIT, t.name) for t in scenario.traits if not t.states and t.drift.equals(0)}
    fixed -= {Symbol(Kind.TRAIT, trait.name) for trait in scenario.traits if not trait.noise.equals(0)}
    known: dict[str, Floats | float] = {**scenario.parameters, **columns, "t": np.array(scenario.records)}
    for formula in (formula for event in scenario.events if event.rate or event.every for formula in event.formulas()):
        for trait, level in (switch.args for switch in switches(formula.node) if switch.name != "floor"):
            read = symbols(level)
            is_plain = not (formula.profiles or has_draws(level)) and all(symbol.name in known for symbol in read)
            if trait in fixed and is_plain and any(symbol.kind is Kind.TOTAL for symbol in read):
                places = evaluate(level, {symbol: known[symbol.name] for symbol in read})
                width = next(t.upper - t.lower for t in scenario.traits if Symbol(Kind.TRAIT, t.name) == trait)
                if (np.abs(np.diff(places)) < _SAME * width).any():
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
    yield from filter(is_kink, parts)
    for event in scenario.events:
        bounded = (event.rate, event.probability, event.dies, event.offspring, event.partner, event.partner_dies)
        yield from (formula.node for formula in bounded if formula and not is_never_negative(scenario, formula.node))
