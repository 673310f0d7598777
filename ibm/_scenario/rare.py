"""Chances on the path that are so small that a sample of paths may never meet them."""

from collections.abc import Iterator

from ibm._formula.build import settled
from ibm._formula.tree import Formula, Node
from ibm._scenario.model import Scenario

_FEW = 5  # times in all the paths: an outcome that is expected less often may be missed or far misjudged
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
    for index, event in enumerate(scenario.events):
        if event.on_path and (timing := event.rate or event.probability):
            span = scenario.end if event.rate else sum(index in moment.events for moment in scenario.timeline)
            turns = span * known(timing.node)
            yield turns, timing
            for formula in event.set.values():
                yield from of_draws(formula, turns)
