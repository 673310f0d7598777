"""The environment through a step, given the other tracks."""

import math

import numpy as np

from ibm._jit.language import Floats, scratch
from ibm._scenario.path import BRIDGE_LEVELS, GOLDEN, mix
from ibm._theory.pde.kernel.flow import SHORTEST, lengthened, shortened, try_segment
from ibm._theory.pde.kernel.state import (
    DEGREE,
    FLOOR,
    LENGTH,
    OK,
    TIME,
    TRACK,
    SolveState,
    Wiener,
    clamp,
    clear,
    copy,
    evaluate,
    report,
    show_value,
    spend,
)
from ibm._theory.pde.kernel.tracks import fit, show_tracks, start_value

_NOISY_SPAN = 1 / 8  # of a step
_FINER = 4  # times as many substeps where fish have traits, beside which they cost little
_CLEARANCE = 3.0  # standard deviations that a substep keeps from a switch
_MOST_CORRECTION = 0.5  # of a noisy substep's change, at the coarsest resolution
_SEGMENT_WORK = 100.0
_BROWNIAN_WORK = 1200.0
# Abramowitz and Stegun's 26.2.23, for a first guess at a normal quantile.
_ABOVE = (2.515517, 0.802853, 0.010328)
_BELOW = (1.432788, 0.189269, 0.001308)


def follow_environment(run: SolveState) -> float:
    """Lay its tracks, and leave its last values in its point.

    Returns the share of the step after which noise has thrown a switch; the tracks are then of no use.
    """
    environment = run.environment
    dims = run.environment.flow.dims
    share = 1.0
    environment.roughness = 0
    if dims:
        for variable in range(dims):
            environment.point[variable] = start_value(run, environment.targets[variable])
        environment.point[dims] = 0
        if environment.wiener_count:
            share = _wander(run)
        else:
            _glide(run)
        show_tracks(run)
    return share


def _read_drift(run: SolveState, function: int, point: Floats, out: Floats) -> None:
    code = evaluate(run, function, point, out)
    if code:
        nobody = scratch(8)
        clear(nobody, run.dims)
        nobody[run.dims] = point[run.environment.flow.dims]
        report(run, code, nobody, math.inf)


def _glide(run: SolveState) -> None:
    """Each track passes through five values."""
    environment = run.environment
    flow = run.environment.flow
    point = environment.point
    dims = flow.dims
    span = 1.0
    _read_drift(run, flow.drift, point, flow.first)
    for sample in range(DEGREE + 1):
        while point[dims] < sample / DEGREE and run.status == OK:
            left = sample / DEGREE - point[dims]
            error = try_segment(run, flow, dims, point, min(span, left))
            spend(run, _SEGMENT_WORK * dims)
            if error > 1 and min(span, left) > SHORTEST:
                span = shortened(min(span, left), error)
                continue
            copy(point, flow.end, dims)
            point[dims] = point[dims] + span if span < left else sample / DEGREE
            span = lengthened(span, error)
            copy(flow.first, flow.last, dims)
            if error == math.inf:
                _read_drift(run, flow.drift, point, flow.first)
        for variable in range(dims):
            environment.samples[variable * (DEGREE + 1) + sample] = point[variable]
    thetas = scratch(DEGREE + 1)
    for sample in range(DEGREE + 1):
        thetas[sample] = sample / DEGREE
    for variable in range(dims):
        track = run.stepper.tracks[TRACK * environment.targets[variable] :]
        values = environment.samples[variable * 5 :]
        least = values[0]
        most = values[0]
        for sample in range(DEGREE + 1):
            least = min(least, values[sample])
            most = max(most, values[sample])
        fit(track, thetas, values, DEGREE + 1)
        track[TRACK - 1] = 0.0 if least >= 0 else -math.inf
        environment.peaks[variable] = max(environment.peaks[variable], most, -least)
        size = max(most, -least, 0.01 * environment.peaks[variable], 1e-290)
        environment.roughness = max(environment.roughness, abs(track[DEGREE]) / (64 * size))


def _wander(run: SolveState) -> float:
    """By Roberts's (2012) form of Heun's method, of strong order 1. The fish feel the straight line that fits best."""
    environment = run.environment
    flow = run.environment.flow
    point = environment.point
    dims = flow.dims
    length = run.slots[LENGTH]
    for variable in range(dims):
        sums = environment.samples[4 * variable :]
        sums[0] = 0
        sums[1] = 0
        sums[2] = point[variable]
        sums[3] = point[variable]
    for index in range(environment.wiener_count):
        environment.wieners[index].last = _brownian(run, environment.wieners[index], run.stepper.saved.shared[TIME])
    most = longest = _NOISY_SPAN / (_FINER if run.dims else 1)
    turn = 0
    while point[dims] < 1 and run.status == OK:
        _read_drift(run, flow.drift, point, flow.first)
        _read_drift(run, environment.noise, point, environment.shakes)
        span = min(longest, _clear_span(run), 1 - point[dims])
        if _substep(run, span, length, turn) * run.substeps > _MOST_CORRECTION and span > SHORTEST:
            longest = span / 2
            continue
        for index in range(environment.wiener_count):
            environment.wieners[index].last = environment.wieners[index].next
        for variable in range(dims):
            sums = environment.samples[4 * variable :]
            mean = (point[variable] + flow.end[variable]) / 2
            sums[0] += span * mean
            sums[1] += span * (mean * (point[dims] + span / 2 - 0.5) + span * (flow.end[variable] - mean) / 6)
            sums[2], sums[3] = min(sums[2], flow.end[variable]), max(sums[3], flow.end[variable])
        copy(point, flow.end, dims)
        point[dims] = point[dims] + span if span < 1 - point[dims] else 1.0
        longest = min(1.2 * longest, most)
        turn = turn + 1
        if (
            run.triggers.count
            and not run.stepper.is_final
            and _triggers_at(run, run.triggers.is_stale, point, flow.end)
        ):
            break
    for variable in range(dims):
        track = run.stepper.tracks[TRACK * environment.targets[variable] :]
        sums = environment.samples[4 * variable :]
        room = max(min(sums[0] - sums[2], sums[3] - sums[0]), 0)
        rise = clamp(6 * sums[1], -room, room)
        track[0] = sums[0] - rise
        track[1] = 2 * rise
    return point[dims]


def _substep(run: SolveState, span: float, length: float, turn: int) -> float:
    """Into `flow.end`. Returns the largest share of a variable's change that the drift's correction makes."""
    environment = run.environment
    flow = run.environment.flow
    point = environment.point
    dims = flow.dims
    root = math.sqrt(span * length)
    shakes = environment.shakes
    later_shakes = environment.shakes[dims:]
    for variable in range(dims):
        flow.stage[variable] = point[variable] + span * flow.first[variable]
    flow.stage[dims] = point[dims] + span
    for index in range(environment.wiener_count):
        wiener = environment.wieners[index]
        wiener.next = _brownian(run, wiener, run.stepper.saved.shared[TIME] + length * flow.stage[dims])
        sign = 1 - 2 * (turn >> index % 3 & 1)
        flow.stage[wiener.variable] += shakes[wiener.variable] * (wiener.next - wiener.last - sign * root)
    if evaluate(run, environment.noise, flow.stage, later_shakes):
        copy(later_shakes, shakes, dims)
    for variable in range(dims):
        flow.end[variable] = (point[variable] + flow.stage[variable]) / 2
    for index in range(environment.wiener_count):
        wiener = environment.wieners[index]
        sign = 1 - 2 * (turn >> index % 3 & 1)
        flow.end[wiener.variable] += later_shakes[wiener.variable] * (wiener.next - wiener.last + sign * root) / 2
    for variable in range(dims):
        flow.stage[variable] = flow.end[variable] + span * flow.first[variable] / 2
    if evaluate(run, flow.drift, flow.stage, flow.last):
        copy(flow.last, flow.first, dims)
    worst = 0.0
    for variable in range(dims):
        flow.end[variable] += span * flow.last[variable] / 2
        size = span * abs(flow.first[variable]) + 3 * root * abs(shakes[variable]) + 1e-3 * abs(point[variable])
        if size > 0:
            worst = max(worst, span * abs(flow.last[variable] - flow.first[variable]) / (2 * size))
    return worst


def _triggers_at(run: SolveState, function: int, point: Floats, out: Floats) -> int:
    """With the environment at this point of its own."""
    environment = run.environment
    place = scratch(8)
    for variable in range(environment.flow.dims):
        show_value(run, environment.targets[variable], point[variable])
    place[run.dims] = point[environment.flow.dims]
    return evaluate(run, function, place, out)


def _clear_span(run: SolveState) -> float:
    """The substep in which no switch is likely to be thrown and thrown back."""
    environment = run.environment
    flow = run.environment.flow
    triggers = run.triggers
    if not triggers.count:
        return 1.0
    dims = flow.dims
    levels = triggers.levels_seen
    span = 1.0
    _triggers_at(run, triggers.levels, environment.point, levels)
    for is_noise in range(2):
        root = math.sqrt(_NOISY_SPAN * run.slots[LENGTH])
        for variable in range(dims):
            change = root * environment.shakes[variable] if is_noise else _NOISY_SPAN * flow.first[variable]
            flow.stage[variable] = environment.point[variable] + change
        flow.stage[dims] = environment.point[dims]
        _triggers_at(run, triggers.levels, flow.stage, levels[triggers.count :])
        for index in range(triggers.count):
            gap = levels[index] - np.floor(levels[index] + 0.5) * (triggers.kinds[index] == FLOOR)
            ratio = abs(gap) / (abs(levels[triggers.count + index] - levels[index]) + 1e-300)
            if ratio < _CLEARANCE:
                span = min(span, _NOISY_SPAN * (ratio * ratio / (_CLEARANCE * _CLEARANCE) if is_noise else ratio))
    return max(span, environment.finest * run.stepper.nominal / run.slots[LENGTH])


def _brownian(run: SolveState, wiener: Wiener, time: float) -> float:
    """As `Path.brownian`."""
    share = clamp(time / run.end, 0, 1)
    value = share * _normal(wiener, BRIDGE_LEVELS, 0)
    height = 1.0
    spend(run, _BROWNIAN_WORK)
    for level in range(BRIDGE_LEVELS):
        position = share * (1 << level)
        piece = min(int(position), (1 << level) - 1)
        tent = 0.5 - abs(position - piece - 0.5)
        if tent == 0:
            break
        value += tent * height * _normal(wiener, level, (1 << level) + piece)
        height *= math.sqrt(0.5)
    return math.sqrt(run.end) * value


def _normal(wiener: Wiener, level: int, index: int) -> float:
    """The path's number at this index. The last one of each level is kept."""
    if wiener.pieces[level] != index:
        if index < wiener.chosen_count:
            share = wiener.chosen[index]
        else:
            bits = mix(mix(np.uint64(index) * GOLDEN + np.uint64(wiener.keys[0])) ^ np.uint64(wiener.keys[1]))
            share = (int(bits >> np.uint64(12)) + 0.5) / (1 << 52)
        wiener.pieces[level] = index
        wiener.normals[level] = _normal_quantile(share)
    return wiener.normals[level]


def _normal_quantile(share: float) -> float:
    """A guess good to 5e-4, and a step of Halley's method."""
    tail = min(share, 1 - share)
    depth = math.sqrt(-2 * math.log(tail))
    above = _ABOVE[0] + depth * (_ABOVE[1] + depth * _ABOVE[2])
    score = depth - above / (1 + depth * (_BELOW[0] + depth * (_BELOW[1] + depth * _BELOW[2])))
    miss = (math.erfc(score * math.sqrt(0.5)) / 2 - tail) * math.sqrt(2 * math.pi) * math.exp(score * score / 2)
    score += miss / (1 - score * miss / 2)
    return score if share > 0.5 else -score
