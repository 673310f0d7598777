"""Rates that are linear in interactions, which need no sums: a candidate event meets one random fish instead.

The rate is a mean over the other fish, so thinning by one term of that mean is exact (Fournier and Méléard 2004). It
takes terms that are bounded and never negative, which interval arithmetic must prove for all traits in their ranges.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TypeGuard

from ibm._engine.domains import HUGE, ranges_in
from ibm._formula.build import call
from ibm._formula.tree import (
    LIVING,
    Call,
    Formula,
    Kind,
    Lookup,
    Node,
    Number,
    Symbol,
    replaced,
    rewrite,
    walk,
)
from ibm._scenario.edit import derived, with_formulas
from ibm._scenario.factors import factors_of, fish_read
from ibm._scenario.feedback import sums_needed, sums_read
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FrozenMap

_ZERO = Number(0.0)
_ONE = Number(1.0)


def term_symbol(interaction: str) -> Symbol:
    """What stands in a thinned rate for one term of the sum. As a parameter, its value is the term's upper bound."""
    return Symbol(Kind.PARAMETER, f"{interaction}()")


def thinned(scenario: Scenario) -> Scenario | None:
    """The scenario with N × a term in place of each interaction in its rates, if they are all that need one.

    `scenario` reads interactions as lookups.
    """
    rates = [event.rate for event in scenario.events if event.rate and not event.per_population]
    names = {item.name for item in scenario.interactions} & sums_read(rate.node for rate in rates)
    between = derived(scenario, events=tuple(event for event in scenario.events if not event.probability)).dynamics()
    others = [formula.node for formula in between if formula not in rates]
    others += [item.of.node for stage in scenario.stages for item in stage if item.name in _read_by(rates) - names]
    if not names or sums_needed(scenario, others) & {item.name for item in scenario.interactions}:
        return None
    bounds = _term_bounds(scenario, sorted(names), rates)
    if bounds is None:
        return None

    def by_terms(node: Node) -> Node:
        return call("*", LIVING, term_symbol(node.name)) if _is_lookup(node, names) else node

    def changed(formula: Formula) -> Formula:
        return replace(formula, node=rewrite(formula.node, by_terms)) if formula in rates else formula

    parameters = {**scenario.parameters, **{term_symbol(name).name: high for name, high in bounds.items()}}
    return derived(with_formulas(scenario, changed), parameters=FrozenMap(parameters))


def term_of(scenario: Scenario, interaction: str) -> Node:
    """What one other fish adds to the interaction's lookup."""
    factors = factors_of(next(item.of.node for item in scenario.interactions if item.name == interaction), scenario)
    return call("*", factors.weight, factors.kernel)


def _read_by(rates: list[Formula]) -> set[str]:
    return sums_read(rate.node for rate in rates)


def _is_lookup(node: Node, names: Collection[str]) -> TypeGuard[Lookup]:
    return isinstance(node, Lookup) and node.name in names


def _term_bounds(scenario: Scenario, names: list[str], rates: list[Formula]) -> dict[str, float] | None:
    terms = [term_of(scenario, name) for name in names]
    if any(Kind.TRAIT not in fish_read(term) or sums_read([term]) for term in terms):
        return None
    parts = [part for rate in rates for part in _linear_parts(rate.node, names)]
    if any(part is None or sums_read([part]) & set(names) for part in parts):
        return None
    nodes = [*terms, *filter(None, parts)]
    found = ranges_in(scenario, nodes)
    highs = [high for _, high in found[: len(names)]]
    is_proved = all(low >= 0 for low, _ in found) and all(high < HUGE for high in highs)
    return dict(zip(names, highs, strict=True)) if is_proved else None


def _linear_parts(rate: Node, names: list[str]) -> Iterator[Node | None]:
    """The rate without the interactions, and its slope in each; nothing if it reads none."""
    lookups = [node for node in walk(rate) if _is_lookup(node, names)]
    if lookups:
        yield replaced(rate, dict.fromkeys(lookups, _ZERO))
        yield from (_slope(rate, lookup) for lookup in lookups)


def _slope(node: Node, lookup: Node) -> Node | None:
    """None unless the tree is linear in the lookup."""
    if node == lookup or lookup not in walk(node):
        return _ONE if node == lookup else _ZERO
    if not isinstance(node, Call):
        return None
    reads = [lookup in walk(arg) for arg in node.args]
    if node.name in ("+", "-", "neg"):
        passed = [True] * len(reads)
    elif node.name == "where" and not reads[0]:
        passed = [False, True, True]
    elif (node.name == "*" and not all(reads)) or (node.name == "/" and not reads[1]):
        passed = reads
    else:
        return None
    args = [_slope(arg, lookup) if is_passed else arg for arg, is_passed in zip(node.args, passed, strict=True)]
    return None if None in args else call(node.name, *filter(None, args))
