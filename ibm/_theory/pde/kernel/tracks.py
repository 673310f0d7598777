"""Tracks: the shared values through a step. Those that the fish make are foreseen from their past, as Adams did."""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.state import DEGREE, LENGTH, PHASE, RUNNING, TIME, TRACK, SolveState, clear, copy

MEMORY = 3  # earlier values of each
_CLOSE = 1e-3  # of the step before: a shorter step adds nothing to the past
_LEAST_KEPT = 0.01  # of a positive value: a forecast that fell to 0 would throw the switch `N > 0`
_LEAST_SIZE = 0.01  # of a value's peak so far: a smaller one is judged as one of this size


def fit(track: Floats, thetas: Floats, values: Floats, count: int) -> None:
    """The polynomial through these points, by Newton's divided differences. `values` are overwritten."""
    for order in range(1, count):
        for index in range(count - 1, order - 1, -1):
            values[index] = (values[index] - values[index - 1]) / (thetas[index] - thetas[index - order])
    clear(track, DEGREE + 1)
    for index in range(count - 1, -1, -1):
        for power in range(count - 1, 0, -1):
            track[power] = track[power - 1] - thetas[index] * track[power]
        track[0] = values[index] - thetas[index] * track[0]


def start_value(run: SolveState, index: int) -> float:
    return run.stepper.saved.shared[index] + run.stepper.delta * (index == run.stepper.perturbed)


def lay_tracks(run: SolveState, length: float) -> None:
    """All but the environment's, which stay level for now."""
    stepper = run.stepper
    environment = run.environment
    run.slots[LENGTH] = length
    clear(stepper.tracks, TRACK * run.shared_count)
    for index in range(run.shared_count):
        stepper.tracks[TRACK * index] = start_value(run, index)
        stepper.tracks[TRACK * index + TRACK - 1] = -math.inf
    stepper.tracks[TRACK * TIME + 1] = length
    for index in range(environment.series_count):
        slope = environment.series_rows[2 * ((run.moment - 1) * environment.series_count + index) + 1]
        stepper.tracks[TRACK * environment.series[index] + 1] = slope * length
    for place in range(stepper.count):
        _foresee(run, place, length)
    show_tracks(run)


def _foresee(run: SolveState, place: int, length: float) -> None:
    stepper = run.stepper
    index = run.stepper.foreseen[place]
    thetas = scratch(DEGREE + 1)
    values = scratch(DEGREE + 1)
    thetas[0] = 0
    values[0] = stepper.saved.shared[index]
    count = 1
    if stepper.end_length > 0:
        thetas[1] = stepper.end_length / length
        values[1] = stepper.ends[place]
        count = 2
    track = stepper.tracks[TRACK * index :]
    if min(values[0], values[count - 1]) >= 0 and (count == 2 or not stepper.is_signed[place]):
        track[TRACK - 1] = _LEAST_KEPT * min(values[0], values[count - 1])
    for age in range(min(stepper.known, MEMORY + 1 - count)):
        past = stepper.past[age * (stepper.count + 1) :]
        thetas[count] = (past[0] - stepper.saved.shared[TIME]) / length
        values[count] = past[1 + place]
        count += 1
    fit(track, thetas, values, count)
    track[0] = start_value(run, index)


def show_tracks(run: SolveState) -> None:
    copy(run.slots[run.first_track :], run.stepper.tracks, TRACK * run.shared_count)
    set_phase(run, 0, 1)


def set_phase(run: SolveState, phase: float, running: float) -> None:
    run.slots[PHASE] = phase
    run.slots[RUNNING] = running


def end_value(run: SolveState, index: int) -> float:
    track = run.stepper.tracks[TRACK * index :]
    return max(track[0] + track[1] + track[2] + track[3] + track[4], track[TRACK - 1])


def note_ends(run: SolveState) -> float:
    """Keep what the foreseen values came to, and return the largest relative miss."""
    stepper = run.stepper
    worst = 0.0
    stepper.end_length = run.slots[LENGTH]
    for place in range(stepper.count):
        index = stepper.foreseen[place]
        size = max(abs(run.shared[index]), run.gross[index], abs(stepper.saved.shared[index]))
        stepper.ends[place] = run.shared[index]
        miss = abs(run.shared[index] - end_value(run, index)) / max(size, _LEAST_SIZE * stepper.peaks[place], 1e-290)
        worst = max(worst, miss if miss == miss else math.inf)
    return worst


def remember(run: SolveState) -> None:
    """The start of the step that has just been taken."""
    stepper = run.stepper
    width = run.stepper.count + 1
    start = stepper.saved.shared[TIME]
    for place in range(stepper.count):
        stepper.peaks[place] = max(stepper.peaks[place], abs(stepper.ends[place]))
        stepper.is_signed[place] |= stepper.ends[place] < 0
    if run.slots[LENGTH] < _CLOSE * (start - stepper.past[0] if stepper.known else _CLOSE * stepper.nominal):
        return
    for index in range((MEMORY - 1) * width - 1, -1, -1):
        stepper.past[width + index] = stepper.past[index]
    stepper.past[0] = start
    for place in range(stepper.count):
        stepper.past[1 + place] = stepper.saved.shared[stepper.foreseen[place]]
    stepper.known = min(stepper.known + 1, MEMORY)
