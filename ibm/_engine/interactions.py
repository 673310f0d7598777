"""Interactions in the form in which the engine sums them.

An interaction is factor(fish) × Σ weight(other) × kernel(fish, other), and the kernel reads each fish through a few
coordinates. The sum becomes a `Lookup` at the fish's coordinates, so the rest of the engine treats it as a profile.
"""

from dataclasses import replace

from ibm._engine.domains import ranges_in
from ibm._formula.tree import (
    INTERACTION_KINDS,
    OTHER_KINDS,
    OWN_KINDS,
    PARENT_KINDS,
    Formula,
    Lookup,
    Node,
    Number,
    Symbol,
    reowned,
    replaced,
)
from ibm._scenario.edit import with_formulas
from ibm._scenario.factors import factors_of, product_of, with_logs_apart
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Interaction


def with_lookups(scenario: Scenario) -> Scenario:
    """The scenario in which every formula reads an interaction as its factor times a lookup."""
    values: dict[Node, Node] = {}
    sums: dict[str, Formula] = {}

    def is_never_negative(node: Node) -> bool:
        return all(low >= 0 for low, _ in ranges_in(scenario, [node]))

    def written_out(formula: Formula) -> Formula:
        return replace(formula, node=replaced(formula.node, values))

    for item in (item for stage in scenario.stages for item in stage if isinstance(item, Interaction)):
        sums[item.name] = replace(item.of, node=with_logs_apart(written_out(item.of).node, is_never_negative))
        factors = factors_of(sums[item.name].node, scenario)
        value = product_of([("*", factors.factor), ("*", Lookup(item.name, factors.own.nodes or (Number(0.0),)))])
        for kind, kinds in zip(INTERACTION_KINDS, (OWN_KINDS, PARENT_KINDS, OTHER_KINDS), strict=True):
            values[Symbol(kind, item.name)] = reowned(value, OWN_KINDS, kinds)
    if not sums:
        return scenario
    done = {item.of: sums[item.name] for item in scenario.interactions}
    return with_formulas(scenario, lambda formula: done.get(formula) or written_out(formula))
