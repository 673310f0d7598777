"""Chances on the path that are so small that a sample of paths may never meet them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats, evaluate
from ibm._formula.build import settled
from ibm._formula.switches import kink_levels, switch_level, switches
from ibm._formula.tree import Call, Formula, Kind, Node, Number, Symbol, walk
from ibm._scenario.model import Scenario
from ibm._scenario.path import Path, draw_parameters

_FEW = 5  # times in all the paths: an outcome that is expected less often may be missed or far misjudged
_DRAWS = 4096  # of the uncertain parameters, to see how often they pass a threshold
_RARE_SIDE, _RARE_BEND = 0.25, 0.01  # chances of a side of a threshold and of a kink: a few paths meet any likelier
_RARE = 1.0  # times in one path


def rarest_chance(scenario: Scenario) -> tuple[float, Formula] | None:
    """How often the rarest outcome of a fixed chance comes in a path, if seldom; and the formula that has it."""
    found = [(times, formula) for times, formula in _outcomes(scenario) if 0 < times < _RARE]
    return min(found, key=lambda outcome: outcome[0], default=None)


def unseen_notes(scenario: Scenario, paths: int, remedy: str) -> list[str]:
    rarest = rarest_chance(scenario)
    if not rarest or rarest[0] * paths >= _FEW:
        return []
    return [
        f"{rarest[1]} has an outcome that comes on about 1 path in {1 / rarest[0]:,.0f}, which {paths:,} paths cannot "
        f"weigh. The stated errors may leave it out. {remedy}"
    ]


def _outcomes(scenario: Scenario) -> Iterator[tuple[float, Formula]]:
    def known(node: Node) -> float:
        return settled(node, scenario.parameters) or 0.0

    def of_draws(formula: Formula, turns: float) -> Iterator[tuple[float, Formula]]:
        chances = (known(draw.args[0]) for draw in formula.draws if draw.name == "bernoulli")
        return ((turns * min(chance, 1 - chance), formula) for chance in chances)

    for formula in scenario.uncertain.values():
        yield from of_draws(formula, 1)
    with suppress(RunError):  # a bad value in a draw is for the paths that meet it to report
        yield from _sides_of_parameters(scenario)
    for index, event in enumerate(scenario.events):
        if event.on_path and (timing := event.rate or event.probability):
            span = scenario.end if event.rate else sum(index in moment.events for moment in scenario.timeline)
            turns = span * known(timing.node)
            yield turns, timing
            for formula in event.set.values():
                yield from of_draws(formula, turns)


def _sides_of_parameters(scenario: Scenario) -> Iterator[tuple[float, Formula]]:
    """The least chance of a combination of sides of a formula's thresholds, or kinks, in uncertain parameters alone."""
    known: dict[Symbol, float | Floats] = {}
    for formula in scenario.formulas_in_a_run() if scenario.uncertain else ():
        thresholds = [switch_level(node) for node in switches(formula.node)]
        for found, most in ((thresholds, _RARE_SIDE), (kink_levels(formula.node), _RARE_BEND)):
            if levels := [level for level in found if _is_drawn(scenario, level)]:
                known = known or _drawn_parameters(scenario)
                with np.errstate(all="ignore"):
                    sides = np.array([evaluate(level, known) > 0 for level in levels])
                chance = np.unique(sides, axis=1, return_counts=True)[1].min() / _DRAWS
                yield from [(chance, formula)] if chance < most else []


def _drawn_parameters(scenario: Scenario) -> dict[Symbol, float | Floats]:
    drawn = draw_parameters(scenario, [Path(scenario, 0, number) for number in range(_DRAWS)])
    values: dict[str, float | Floats] = {**scenario.parameters, **drawn}
    return {Symbol(Kind.PARAMETER, name): value for name, value in values.items()}


def _is_drawn(scenario: Scenario, level: Node) -> bool:
    leaves = [node for node in walk(level) if not isinstance(node, Call | Number)]
    names = {node.name for node in leaves if isinstance(node, Symbol) and node.kind is Kind.PARAMETER}
    return len(names) == len(leaves) and not names.isdisjoint(scenario.uncertain)
