"""A random environment, split into its mean course and the shocks that chance gives it."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ibm._formula.means import expectation, has_draws
from ibm._formula.tree import Call, Formula, Node
from ibm._scenario.edit import derived
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Environment, Event, FrozenMap
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.life.draws import DrawMean
from ibm._theory.life.programs import ZERO, Values, finite, keys_in

_MEMORY = 0.01  # of the run: a guess at the time for which a variable keeps its noise


@dataclass(frozen=True)
class Shock:
    """A variable's noise or, with an `event`, the formula with draws that it is set to."""

    variable: str
    tree: Node
    event: str | None = None

    def size(self, values: Values, end: float) -> float:
        """Roughly, of the variable's swings; 0 if these values do not tell."""
        square = DrawMean(Call("*", (self.tree, self.tree)))
        found = float(finite(np.asarray(square(values))).max()) if square.reads <= values.keys() else 0.0
        return math.sqrt(found * (1 if self.event else _MEMORY * end))


def without_shocks(scenario: Scenario) -> tuple[Scenario, list[Shock]]:
    """The scenario with no noise in its environment, and with the mean of each value that is drawn on a schedule."""
    shocks = [Shock(each.name, each.noise.node) for each in scenario.environment if each.noise.node != ZERO]
    drawing = [event for event in scenario.events if event.on_path and event.every]
    shocks += [Shock(name, item.node, e.name) for e in drawing for name, item in e.set.items() if item.draws]
    if not shocks:
        return scenario, []

    def calm(event: Event) -> Event:
        return replace(event, set=FrozenMap({name: _at_mean(item) for name, item in event.set.items()}))

    environment = tuple(
        replace(each, drift=_calm_drift(each), noise=replace(each.noise, node=ZERO)) for each in scenario.environment
    )
    events = tuple(calm(event) if event in drawing else event for event in scenario.events)
    return derived(scenario, environment=environment, events=events), shocks


def _calm_drift(variable: Environment) -> Formula:
    """A message about how it changes with time then names the noise."""
    timed = _in_time_with(variable.drift, variable.noise.node)
    return variable.drift if variable.drift.node in (ZERO, timed.node) else replace(variable.noise, node=timed.node)


def _at_mean(formula: Formula) -> Formula:
    if (mean := expectation(formula.node, lambda _, __, value: value)) is None:
        raise InapplicableError(f"{formula} is not linear in its draws. Draw into a variable of its own.")
    arguments = [arg for draw in formula.draws for arg in draw.args if not has_draws(arg)]
    return reduce(_in_time_with, arguments, replace(formula, node=mean))


def _in_time_with(formula: Formula, chance: Node) -> Formula:
    """Of the same value, but reading a chance that changes with time, so that the period and its stages suit that."""
    if "t" not in keys_in(chance):
        return formula
    return replace(formula, node=Call("where", (chance, formula.node, formula.node)))
