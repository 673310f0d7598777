"""The ways in which a solver may have one term wrong, each as a scenario with a dial on that term."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ibm._formula.build import call, settled
from ibm._formula.tree import Formula, Kind, Node, Number, Symbol, replaced
from ibm._scenario.edit import derived
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FrozenMap, Trait

DIAL = Symbol(Kind.PARAMETER, "the dial")  # no declared name has a space
_DIFFERENCE_STEP = 1e-5  # of the range, for a derivative


@dataclass(frozen=True)
class SuspectTerm:
    """The scenario is as written when the dial stands at `right`: 1 for a factor, and 0 for something added."""

    kind: str
    name: str  # of the trait, event or parameter
    key: str  # in the scenario's file
    dialled: Scenario
    right: float = 1.0
    least: float = 0.0
    slip_sizes: tuple[float, ...] = ()  # for a known slip, the settings at which it is made

    def at(self, value: float) -> Scenario:
        parameters = self.dialled.parameters
        change = {self.name: value * parameters[self.name]} if self.kind == "parameter" else {DIAL.name: value}
        return derived(self.dialled, parameters=FrozenMap({**parameters, **change}))


def terms_of(scenario: Scenario, cell_widths: Mapping[str, float]) -> Iterator[SuspectTerm]:
    """Every drift, noise, rate and number of offspring that is not 0, the founders, and what a scheme may add."""
    for index, trait in enumerate(scenario.traits):
        yield from _of_trait(scenario, index, trait, cell_widths.get(trait.name))
    for index, event in enumerate(scenario.events):
        for kind in ("rate", "probability", "offspring"):
            if acts(scenario, formula := getattr(event, kind)):
                node = call("min", _times_dial(formula), Number(1.0)) if kind == "probability" else _times_dial(formula)
                yield SuspectTerm(kind, event.name, formula.key, changed(scenario, "events", index, kind, node))
    if scenario.founders:
        groups = tuple(
            replace(group, count=replace(group.count, node=_times_dial(group.count))) for group in scenario.founders
        )
        yield SuspectTerm("founders", "founders", "initial.count", derived(scenario, founders=groups))
    for index, variable in enumerate(scenario.environment):
        if acts(scenario, variable.drift):
            dialled = changed(scenario, "environment", index, "drift", _times_dial(variable.drift))
            yield SuspectTerm("drift", variable.name, variable.drift.key, dialled, least=-math.inf)


def parameters_of(scenario: Scenario) -> Iterator[SuspectTerm]:
    for name, value in scenario.parameters.items():
        if value:
            yield SuspectTerm("parameter", name, f"parameters.{name}", scenario, least=-math.inf)


def _of_trait(scenario: Scenario, index: int, trait: Trait, width: float | None) -> Iterator[SuspectTerm]:
    def term(kind: str, field: str, node: Node, right: float = 1.0, least: float = 0.0) -> SuspectTerm:
        key = f"traits.{trait.name}.{field}"
        return SuspectTerm(kind, trait.name, key, changed(scenario, "traits", index, field, node), right, least)

    drift = trait.drift.node
    noise = trait.noise.node
    variance = call("*", noise, noise)
    if acts(scenario, trait.drift):
        yield term("drift", "drift", _times_dial(trait.drift), least=-math.inf)
    if acts(scenario, trait.noise):
        yield term("diffusion", "noise", call("*", call("sqrt", DIAL), noise))
    if acts(scenario, trait.drift) and width:  # upwinding adds a diffusion of |drift| × width / 2
        added = call("*", call("*", DIAL, Number(width)), call("abs", drift))
        yield term("numerical diffusion", "noise", call("sqrt", call("+", variance, added)), right=0.0)
    if acts(scenario, trait.noise) and trait.name in trait.noise.reads(Kind.TRAIT):  # ∂(D ∂n) adds a drift of ∂D
        added = call("*", DIAL, call("/", _slope(variance, trait), Number(2.0)))
        yield term("diffusion's form", "drift", call("+", drift, added), right=0.0, least=-math.inf)


def _slope(node: Node, trait: Trait) -> Node:
    own = Symbol(Kind.TRAIT, trait.name)
    delta = Number(_DIFFERENCE_STEP * (trait.upper - trait.lower))
    above = call("min", call("+", own, delta), Number(trait.upper))
    below = call("max", call("-", own, delta), Number(trait.lower))

    def at(place: Node) -> Node:
        return replaced(node, {own: place})

    return call("/", call("-", at(above), at(below)), call("-", above, below))


def acts(scenario: Scenario, formula: Formula | None) -> bool:
    return formula is not None and settled(formula.node, scenario.parameters) != 0


def _times_dial(formula: Formula) -> Node:
    return call("*", DIAL, formula.node)


def changed(scenario: Scenario, table: str, index: int, field: str, node: Node) -> Scenario:
    items: list[Any] = list(getattr(scenario, table))
    items[index] = replace(items[index], **{field: replace(getattr(items[index], field), node=node)})
    change: dict[str, Any] = {table: tuple(items)}
    return derived(scenario, **change)
