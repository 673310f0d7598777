"""Smooth pulses that are too narrow for any even sample to find, as `exp(-((t - 40) / 0.001)^2)` in a century.

Such a pulse lies where some part of its formula passes 0. That place can be found however narrow the pulse is, and the
formula is then read ever closer to it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ibm._formula.arrays import ArrayFunction, Floats, evaluate
from ibm._formula.medians import median
from ibm._formula.switches import is_switch, switch_level, switches
from ibm._formula.tree import AGE, TIME, Call, Formula, Kind, Node, Number, Symbol, symbols, walk
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Environment, Trait

_NARROW = 1e-3  # of the range of time, age or a trait
_NARROW_SHARED = 0.02  # of the size of a total or an environment variable, which have no range
_BRIEF = 0.1  # of the greatest narrow width: the shortest steps of `bumps.py` find any longer pulse in time or age
_WINDOW = 16  # times the greatest narrow width: a pulse rises and falls within this distance
_CLOSER = np.geomspace(1e-11, 1, 100)  # shares of that distance, at which a formula is read
_SHARES = np.union1d(np.linspace(0, 1, 509), np.geomspace(1e-12, 1, 40))  # of a range, to look for changes of sign
_ANY_VALUE = np.concatenate([-np.geomspace(1e18, 1e-18, 109), [0], np.geomspace(1e-18, 1e18, 109)])
_ZOOMS, _ZOOM = 7, np.linspace(0, 1, 129)
_SLIGHT = 0.05  # of a formula's size: a pulse that is no higher is also too narrow to matter
_NEGLIGIBLE = 1e-6  # of a pulse's area
_TURNING = {"exp", "tanh", "^", "/", "abs", "min", "max"}  # a pulse needs one of these
_TYPICAL = (Kind.TIME, Kind.TRAIT, Kind.ENVIRONMENT, Kind.TOTAL, Kind.COUNTER)  # can be given a typical value
_SAME = 1e-4  # of the greatest narrow width: switches any closer differ only by their slack for rounding
_WITHIN = 0.382  # of a range: such a value
OTHER_WAVE = {"sin": "cos", "cos": "sin"}  # is 0 at its crests


@dataclass(frozen=True)
class Pulse:
    """`part` is the least tree that shows it. `level` is 0 there, and at its repeats if it has any."""

    part: Node
    level: Node
    reach: float  # of the level, within which the part changes by a quarter of its height
    symbol: Symbol
    place: float
    width: float  # the same distance in the symbol
    extent: float  # in widths: what lies further off is negligible
    needs_marks: bool  # not if short steps find it, or if it starts time or life, where every path is read


@dataclass(frozen=True)
class _Course:
    """The values that a symbol may take. Those of a shared one are unknown, but for a typical `size`."""

    symbol: Symbol
    bounds: tuple[float, float] | None
    size: float = 0.0
    narrow: float = _NARROW
    fronts: bool = False  # whether a steep step counts as a pulse too

    def samples(self) -> Floats:
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * _SHARES if self.bounds else _ANY_VALUE

    def narrow_at(self, place: float) -> float:
        if self.bounds:
            return self.narrow * (self.bounds[1] - self.bounds[0])
        return _NARROW_SHARED * max(abs(place), self.size)


def narrow_pulses(
    scenario: Scenario, formulas: Iterable[Formula] | None = None, narrow: float = _NARROW, fronts: bool = False
) -> dict[Pulse, Formula]:
    """Each with a formula that holds it: by default, any that is read in a run. Other symbols take typical values."""
    found: dict[Pulse, Formula] = {}
    for formula in scenario.formulas_in_a_run() if formulas is None else formulas:
        for curve, symbol in _turning_curves(formula.node):
            if course := _course(scenario, symbol):
                found |= dict.fromkeys(
                    _pulses_in(curve, replace(course, narrow=narrow, fronts=fronts), _values(scenario, curve, symbol)),
                    formula,
                )
    return found


def passing_time(scenario: Scenario, pulse: Pulse) -> float:
    """Of its width."""
    return _time_to_pass(scenario, pulse.symbol, pulse.place, pulse.width)


def briefest_noise(scenario: Scenario) -> float:
    """The least time in which age, or a trait without noise, takes a fish through a window in a trait's noise."""
    smooth = [trait.name for trait in scenario.traits if trait.noise.equals(0) and not trait.drift.equals(0)]
    times = [np.inf]
    for noise in (trait.noise.node for trait in scenario.traits if switches(trait.noise.node)):
        for symbol in (AGE, *(Symbol(Kind.TRAIT, name) for name in smooth)):
            with np.errstate(all="ignore"):
                times += [_time_to_pass(scenario, symbol, *window) for window in _windows(scenario, noise, symbol)]
    return min(times)


def _windows(scenario: Scenario, curve: Node, symbol: Symbol) -> Iterator[tuple[float, float]]:
    """The start and width of each stretch between two switches in which the curve is above both sides, or below."""
    course, known = _course(scenario, symbol), dict(_values(scenario, curve, symbol))
    assert course
    levels = (level for level in map(switch_level, switches(curve)) if _leaves(level) == {symbol})
    for low, high in pairwise(sorted(place for level in levels for place in _zeros(level, course, known))):
        if high - low > _SAME * course.narrow_at(low):
            places = low + (high - low) * np.array([-0.5, 0.5, 1.5])
            heights = evaluate(curve, {**known, symbol: places}, None, lambda _, level: 1 + 0 * level) + 0 * places
            rise, fall = np.diff(np.abs(heights))
            if rise * fall <= 0 and rise != fall:
                yield low, high - low


def _time_to_pass(scenario: Scenario, symbol: Symbol, place: float, width: float) -> float:
    """Where the drift reads anything else, it is guessed to reach the place in half of the run."""
    if symbol in (TIME, AGE):
        return width
    movers: tuple[Trait | Environment, ...] = (*scenario.traits, *scenario.environment)
    mover = next((each for each in movers if each.name == symbol.name), None)
    speed = 2 * abs(place) / scenario.end
    if isinstance(mover, Environment) and mover.series:
        speed = np.abs(mover.series.slope(mover.series.times)).max()
    elif mover and _leaves(drift := mover.drift.node) <= {symbol, TIME}:
        places = place + width * np.array([[-_WINDOW], [0], [_WINDOW]])
        values: dict[Symbol, Floats | float] = {symbol: places, TIME: scenario.end * _SHARES}
        values = {**dict(_values(scenario, drift)), **values}
        with np.errstate(all="ignore"):
            speed = np.nan_to_num(np.abs(evaluate(drift, values)), posinf=0).max()
    return float(width / speed) if speed else np.inf


@lru_cache(maxsize=4096)
def _leaves(node: Node) -> frozenset[Node]:
    """Its symbols but the parameters, its draws and its profiles."""
    if isinstance(node, Call):
        return frozenset().union(*map(_leaves, node.args))
    is_fixed = isinstance(node, Number) or (isinstance(node, Symbol) and node.kind is Kind.PARAMETER)
    return frozenset(() if is_fixed else [node])


@lru_cache(maxsize=1024)
def _turning_curves(node: Node) -> tuple[tuple[Node, Symbol], ...]:
    """The parts of a tree that could hold a pulse in a symbol: the largest that read it alone, and calls that turn."""
    if isinstance(node, Number | Symbol) or not _leaves(node):
        return ()
    symbol, *others = _leaves(node)
    if not others and isinstance(symbol, Symbol):
        return ((node, symbol),) if any(map(_may_turn, walk(node))) else ()
    found = [curve for arg in node.args for curve in _turning_curves(arg)]
    if _may_turn(node) and all(isinstance(leaf, Symbol) and leaf.kind in _TYPICAL for leaf in _leaves(node)):
        gaps = [part for part in walk(node) if isinstance(part, Call) and part.name in ("-", "log", "log10")]
        moving = {leaf for part in gaps for leaf in _leaves(part) if isinstance(leaf, Symbol)}
        found += [(node, leaf) for leaf in sorted(moving, key=str) if leaf.kind not in (Kind.TOTAL, Kind.COUNTER)]
    return tuple(dict.fromkeys(found))


def _may_turn(node: Node) -> bool:
    is_turning = isinstance(node, Call) and node.name in _TURNING
    return is_turning and bool(_leaves(node.args[1] if node.name == "/" else node))  # type: ignore[union-attr]


def _course(scenario: Scenario, symbol: Symbol) -> _Course | None:
    """None for what does not pass through its values smoothly."""
    if symbol in (TIME, AGE):
        return _Course(symbol, (0, max(scenario.end, scenario.age_classes.upper * (symbol == AGE))))
    if symbol.kind is Kind.TRAIT:
        trait = next((trait for trait in scenario.traits if trait.name == symbol.name and not trait.states), None)
        return _Course(symbol, (trait.lower, trait.upper)) if trait else None
    if symbol.kind is not Kind.ENVIRONMENT:
        return _Course(symbol, None) if symbol.kind in (Kind.TOTAL, Kind.COUNTER) else None
    variable = _variable(scenario, symbol)
    if variable.series:
        return _Course(symbol, None, max(map(abs, variable.series.values))) if variable.series.interpolate else None
    if variable.drift.equals(0) or not variable.noise.equals(0):
        return None
    return _Course(symbol, None, abs(_typical(scenario, symbol)))


def _variable(scenario: Scenario, symbol: Symbol) -> Environment:
    return next(variable for variable in scenario.environment if variable.name == symbol.name)


def _values(scenario: Scenario, node: Node, but: Symbol | None = None) -> frozenset[tuple[Symbol, float]]:
    return frozenset((symbol, _typical(scenario, symbol)) for symbol in symbols(node) if symbol != but)


def _typical(scenario: Scenario, symbol: Symbol) -> float:
    """A parameter's value or median, an environment's first value, or a place within a range."""
    if symbol.kind is Kind.PARAMETER:
        values = dict(scenario.parameters)
        for name, formula in scenario.uncertain.items() if symbol.name not in values else ():
            values[name] = _median(formula.node, tuple(values.items()))
        return values[symbol.name]
    if symbol.kind is Kind.ENVIRONMENT:
        variable = _variable(scenario, symbol)
        with np.errstate(all="ignore"):
            first = evaluate(variable.initial.node, {**dict(_values(scenario, variable.initial.node)), TIME: 0.0})
        return variable.series.values[0] if variable.series else float(first)
    course = _course(scenario, symbol)
    return course.bounds[0] + _WITHIN * (course.bounds[1] - course.bounds[0]) if course and course.bounds else 1.0


@lru_cache(maxsize=256)
def _median(node: Node, parameters: tuple[tuple[str, float], ...]) -> float:
    return median(node, dict(parameters))


@lru_cache(maxsize=1024)
def _pulses_in(curve: Node, course: _Course, values: frozenset[tuple[Symbol, float]]) -> tuple[Pulse, ...]:
    known, found, seen = dict(values), list[Pulse](), set[str]()
    with np.errstate(all="ignore"):
        for level in (level for level in _levels(curve) if course.symbol in _leaves(level)):
            for place in _zeros(level, course, known):
                if (name := f"{place:.9g}") not in seen and (pulse := _pulse_at(curve, level, course, known, place)):
                    found += [] if any(other.level == level for other in found) else [pulse]
                seen.add(name)
    return tuple(found)


def _levels(curve: Node) -> Iterator[Node]:
    """The parts that could pass 0 at a pulse, from the root down."""
    for part in reversed(list(walk(curve))):
        if isinstance(part, Symbol) and _leaves(part):
            yield part
        elif isinstance(part, Call) and part.name in ("+", "-", "log", "log10", *OTHER_WAVE) and _leaves(part):
            yield part
            yield from [Call(OTHER_WAVE[part.name], part.args)] if part.name in OTHER_WAVE else []


def _zeros(level: Node, course: _Course, known: Mapping[Symbol, float]) -> list[float]:
    """Two each of the first, the middle and the last, since a wave's crests and troughs alternate."""
    function, samples = ArrayFunction(level), course.samples()
    signs = np.sign(function({**known, course.symbol: samples}))
    is_lone = (signs == 0) & (np.diff(signs, prepend=1) != 0) & (np.diff(signs, append=1) != 0)
    cells = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    if len(cells) > 6:
        cells = cells[[0, 1, len(cells) // 2, len(cells) // 2 + 1, -2, -1]]
    low, high, rows = samples[cells, None], samples[cells + 1, None], np.arange(len(cells))[:, None]
    for _ in range(_ZOOMS if len(cells) else 0):
        places = low + (high - low) * _ZOOM
        has_passed = np.sign(function({**known, course.symbol: places})) != signs[cells, None]
        after = np.maximum(has_passed.argmax(axis=1), 1)[:, None]
        low, high = places[rows, after - 1], places[rows, after]
    return [*samples[is_lone][:2].tolist(), *high.ravel().tolist()]


def _pulse_at(curve: Node, level: Node, course: _Course, known: Mapping[Symbol, float], place: float) -> Pulse | None:
    narrow = course.narrow_at(place)
    places = place + _WINDOW * narrow * np.concatenate([-_CLOSER[::-1], _CLOSER])
    places = np.clip(places, *course.bounds) if course.bounds else places
    values: dict[Symbol, Floats | float] = {**known, course.symbol: places}
    is_start = course.symbol in (TIME, AGE) and place <= 0
    if not (_width(curve, values, place, places, is_start, course.fronts) < narrow):
        return None
    is_inside = {node: level in walk(node) or _is_wave_of(node, level) for node in walk(curve)}
    widths = (
        (part, _width(part, values, place, places, is_start, course.fronts)) for part in is_inside if is_inside[part]
    )
    part, width = next((part, width) for part, width in widths if width < narrow)
    reach = np.nanmin(np.abs(evaluate(level, {**known, course.symbol: place + width * np.array([-1, 1])})))
    extent = _extent(evaluate(part, values), np.abs(places - place) / width)
    needs_marks = not is_start and (course.symbol not in (TIME, AGE) or width < _BRIEF * narrow)
    return Pulse(part, level, float(reach), course.symbol, place, width, extent, needs_marks) if reach > 0 else None


def _extent(heights: Floats, distances: Floats) -> float:
    """A long step that starts in a tail weighs that by its own length."""
    rises = np.abs(heights - np.repeat(heights[[0, -1]], len(_CLOSER)))
    return float(distances[rises * distances.max() > _NEGLIGIBLE * rises.max()].max(initial=1))


def _is_wave_of(node: Node, level: Node) -> bool:
    """Whether the tree holds the sine of which `level` is the cosine, or the other way round."""
    is_wave = isinstance(level, Call) and level.name in OTHER_WAVE
    return is_wave and Call(OTHER_WAVE[level.name], level.args) in walk(node)  # type: ignore[union-attr]


def _width(
    curve: Node, values: Mapping[Symbol, Floats | float], place: float, places: Floats, is_start: bool, fronts: bool
) -> float:
    """Infinite unless the curve rises and falls back, at least in part smoothly. At a start, it need only fall."""
    if is_switch(curve) or not np.isfinite(heights := evaluate(curve, values) + 0 * places).all():
        return np.inf
    ends = heights[[-1 if is_start else 0, -1]]
    height = max(heights.max() - ends.max(), ends.min() - heights.min())
    is_rise = is_start and abs(heights[0]) < abs(heights[-1])
    if is_rise or height <= max(_SLIGHT * np.abs(heights).max(), np.ptp(ends) / 2):
        height = np.ptp(heights)
        if not (fronts and height > _SLIGHT * np.abs(heights).max()):
            return np.inf
    changes = smooth_changes(curve, values, len(places))
    middle = len(_CLOSER) - 1
    travelled = np.concatenate([[0], np.cumsum(np.abs(changes))])
    distances = np.abs(places - place)[np.abs(travelled - travelled[middle]) > height / 4]
    is_pole = np.abs(changes[middle - 1 : middle + 2]).sum() > height / 100
    return np.inf if is_pole or not len(distances) else float(distances.min())


def smooth_changes(curve: Node, values: Mapping[Symbol, Floats | float], count: int) -> Floats:
    """From each of `count` samples to the next, without the jumps, at which solvers stop anyway."""

    def changes_of(node: Node) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.diff(np.broadcast_to(evaluate(node, values), count)), posinf=0, neginf=0)

    changes = changes_of(curve)
    for switch in switches(curve):
        changes[changes_of(switch) != 0] = 0
    return changes
