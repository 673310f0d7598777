"""The response to a shift of a parcel, which is how feedback on a drift acts.

A parcel's slope is usually the regression of its parts' responses on x. Across a jump in the response, as at a total's
threshold, that is off by up to half at any resolution, unless noise smooths the jump. So where fish only drift, and
feedback moves them, a parcel *glides*: its slope is the mean of its parts' slopes, which keeps the response to a shift.
"""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.parcels import MASS, MOST_DIMS, NODE, STATE, at, is_sharp, variance
from ibm._theory.pde.kernel.state import LENGTH, Cutter, SolveState, clamp, copy, evaluate, show_state
from ibm._theory.pde.kernel.tape import centre_of_points, link, link_slope, new_nodes

_SHIFT = 0.1  # standard deviations by which a parcel is moved, for the slope of its mean
_LEAST_SHIFT = 1e-6  # the same for a point cohort, as a share of its value
_GLIDE = 0.25  # of a step's drift, either way: the same for gliding parcels, which bridges the gaps between them
_STALLED = 0.1  # of its value, in the whole run: a slower drift
_ADJOINING = 2.0  # standard deviations from a parcel's mean
_CREEP = 0.02  # standard deviations in a step: a slower parcel would lose the jump that a threshold in a rate makes


def moved_parcel(run: SolveState, parcel: Floats, move: int, moved: Floats) -> float:
    """The parcel as it is, or moved either way along an axis. Returns the weight of a sum over it, or 0 to skip it."""
    copy(moved, parcel, at(run.dims))
    if move == 0:
        return 1 / parcel[MASS]
    axis = (move - 1) // 2
    mean = parcel[at(axis)]
    least = _LEAST_SHIFT * (abs(mean) + 0.1 * run.tape.scales[axis])
    shift = _SHIFT * math.sqrt(variance(parcel, axis))
    if shift < least / 100 and not run.tape.is_steered:
        return 0.0
    up = min(max(shift, least), run.upper[axis] - mean) * 0.5
    down = min(max(shift, least), mean - run.lower[axis]) * 0.5
    if run.tape.may_glide and not is_sharp(parcel, axis):
        reach = _GLIDE * abs(_drift_over(run, parcel, run.stepper.nominal))
        half = math.sqrt(3 * variance(parcel, axis))
        up = max(up, min(reach, run.upper[axis] - mean - half))
        down = max(down, min(reach, mean - half - run.lower[axis]))
    moved[at(axis)] += up if move % 2 else -down
    return (1 if move % 2 else -1) / ((up + down) * parcel[MASS])


def _drift_over(run: SolveState, parcel: Floats, duration: float) -> float:
    point = scratch(MOST_DIMS)
    drift = scratch(MOST_DIMS)
    point[0] = parcel[at(0)]
    point[1] = 0
    length = run.slots[LENGTH]
    run.slots[LENGTH] = duration
    show_state(run, int(parcel[STATE]))
    evaluate(run, run.life.decide, point, drift)
    evaluate(run, run.flow.drift, point, drift)
    run.slots[LENGTH] = length
    return drift[0]


def glides_through_step(run: SolveState, parcel: Floats) -> bool:
    """Not if it hardly moves, or may meet a condition: the response may then jump just where the parcel is cut."""
    point = scratch(MOST_DIMS)
    sd = math.sqrt(variance(parcel, 0))
    drift = _drift_over(run, parcel, run.slots[LENGTH])
    point[0] = clamp(parcel[at(0)] + 2 * drift + (3 * sd if drift > 0 else -3 * sd), run.lower[0], run.upper[0])
    point[1] = 1
    return abs(drift) > _CREEP * sd and not evaluate(run, run.life.decide, point, run.tables)


def note_stalling(run: SolveState, parcel: Floats) -> None:
    """Fish that stall on the threshold of a rate leave a jump in the response between parcels, which gliding loses."""
    point = scratch(MOST_DIMS)
    reach = _ADJOINING * math.sqrt(variance(parcel, 0))
    if abs(_drift_over(run, parcel, run.end)) < _STALLED * abs(parcel[at(0)]) and run.life.is_stale:
        point[0] = max(parcel[at(0)] - reach, run.lower[0])
        point[1] = 0
        evaluate(run, run.life.decide, point, run.tables)
        point[0] = min(parcel[at(0)] + reach, run.upper[0])
        if evaluate(run, run.life.is_stale, point, run.tables):
            run.tape.stalled += parcel[MASS] / run.size * run.slots[LENGTH] / run.end


def link_gliding_points(run: SolveState, cutter: Cutter) -> None:
    """As `tape.link_points`, for a piece of a parcel that glides."""
    origin = run.tape.origin
    piece = cutter.piece
    first = run.tape.first_point = new_nodes(run, cutter.count)
    middle = centre_of_points(cutter, 0)
    spread = variance(piece, 0) + (_LEAST_SHIFT * middle) * (_LEAST_SHIFT * middle)
    for index in range(cutter.count):
        weight = piece[MASS] / origin[MASS] * cutter.weights[index]
        slope = weight * (cutter.points[index * cutter.stride] - middle) / spread
        link(run, int(origin[NODE]), first + index, weight)
        link_slope(run, int(origin[NODE]), 0, origin[at(0)], first + index, slope)


def link_gliding_part(run: SolveState, part: Floats, target: int) -> None:
    """As `tape.link_part`."""
    origin = run.tape.origin
    node = int(origin[NODE])
    share = part[MASS] / origin[MASS]
    link(run, node, target, share)
    link(run, node, target + 1, share * (part[at(0)] - origin[at(0)]))
    link(run, node + 1, target + 1, share)
