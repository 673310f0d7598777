"""The longest step that cannot pass over a smooth pulse or wave in time, age or a trait.

Refinement finds out a steep slope, but not a bump that falls between the points of every level tried so far.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.switches import switches
from ibm._formula.tree import AGE, TIME, Call, Formula, Kind, Node, Number, Symbol, replaced, symbols, walk
from ibm._scenario.model import Scenario
from ibm._scenario.pulses import narrow_pulses, passing_time, smooth_changes

_SAMPLES = 20_011  # a prime, so that no wave hides between them
_MOST_STEPS = 2000  # over the run, however fast a wave is
_HIDDEN = 0.5  # of a curve's range: how far it may rise and fall back, in all, within a step


def ongoing_formulas(scenario: Scenario, of_events: bool = True) -> list[Formula]:
    """Those that act throughout a step."""
    movers = (*scenario.traits, *scenario.environment)
    formulas = [formula for mover in movers for formula in (mover.drift, mover.noise)]  # type: ignore[attr-defined]
    for event in scenario.events if of_events else ():
        formulas += event.formulas() if event.rate else filter(None, [event.when])
    return list(dict.fromkeys(formulas))


def step_for_bumps(
    scenario: Scenario, parameters: Mapping[str, float], *, of_events: bool = True, are_marked: bool = False
) -> float:
    """Infinite if there are none. A caller may see to events' formulas itself, or have marked the narrow pulses."""
    numbers: dict[Node, Node] = {Symbol(Kind.PARAMETER, name): Number(value) for name, value in parameters.items()}
    formulas = ongoing_formulas(scenario, of_events)
    pulses = narrow_pulses(scenario, formulas)
    flat: dict[Node, Node] = {pulse.part: Number(1.0) for pulse in pulses if are_marked and pulse.needs_marks}

    def bound(node: Node) -> Node:
        return replaced(node, flat | numbers)

    trees = [*(formula.node for formula in formulas), *(pulse.level for pulse in pulses)]
    roots, one = tuple(map(bound, trees)), Number(1.0)
    courses: list[tuple[Symbol, float, float, Node]] = [(AGE, 0, max(scenario.age_classes.upper, scenario.end), one)]
    courses.append((TIME, 0, scenario.end, one))
    for trait in scenario.traits:
        if not trait.drift.equals(0):
            symbol, drift = Symbol(Kind.TRAIT, trait.name), bound(trait.drift.node)
            speed = drift if _reads_only(drift, symbol) else Number((trait.upper - trait.lower) / scenario.end)
            courses.append((symbol, trait.lower, trait.upper, speed))
    step = max(min(_step_along(roots, *course) for course in courses), scenario.end / _MOST_STEPS)
    return min([step, *(passing_time(scenario, pulse) for pulse in pulses if not are_marked)])


@lru_cache(maxsize=256)
def _step_along(roots: tuple[Node, ...], symbol: Symbol, low: float, high: float, speed: Node) -> float:
    """The time in which a fish at this `speed` passes the narrowest bump of the curves in `symbol`."""
    places, step = {symbol: np.linspace(low, high, _SAMPLES)}, math.inf
    for curve in dict.fromkeys(curve for root in roots for curve in _curves(root, symbol)):
        if bump := _narrowest(smooth_changes(curve, places, _SAMPLES)):
            fastest = np.nan_to_num(np.abs(evaluate(speed, places) + 0 * places[symbol])[bump], posinf=0).max()
            width = (bump.stop - bump.start) / 2 * (high - low) / _SAMPLES
            step = min(step, width / fastest if fastest else math.inf)
    return float(step)


def _reads_only(node: Node, symbol: Symbol) -> bool:
    return all(isinstance(part, Call | Number) or part == symbol for part in walk(node))


def _curves(node: Node, symbol: Symbol) -> Iterator[Node]:
    """The largest parts of a tree that read the symbol alone, and the arguments of the switches in those."""
    if isinstance(node, Number | Symbol) or symbol not in symbols(node):
        return
    if _reads_only(node, symbol):
        yield node
        yield from (arg for switch in switches(node) for arg in switch.args if isinstance(arg, Call))
    else:
        for arg in node.args:
            yield from _curves(arg, symbol)


def _narrowest(changes: Floats) -> slice | None:
    """The shortest run of samples, of about a power of 2, over which the curve rises and falls back too far."""
    if changes.min() >= 0 or changes.max() <= 0:
        return None
    with np.errstate(all="ignore"):
        level, travelled = (np.concatenate([[0], np.cumsum(each)]) for each in (changes, np.abs(changes)))
        for count in 2 ** np.arange(1, int(math.log2(_SAMPLES))):
            hidden = travelled[count:] - travelled[:-count] - np.abs(level[count:] - level[:-count])
            start = int(hidden.argmax())
            if hidden[start] > _HIDDEN * np.ptp(level):
                return slice(start, start + int(count))
    return None
