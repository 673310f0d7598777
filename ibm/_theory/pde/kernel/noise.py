"""One source of noise, which shakes each point along a line.

Far from any barrier, the step is Platen's weak scheme of order 2. A wall, a condition's level and a jump in the noise
are all barriers of skew Brownian motion, which reflect it in part: the density is then a sum of mirror images.
A noise may also carry its trait's drift, as splitting the two is poor at a barrier and where the drift is stiff.
"""

import math
from itertools import pairwise

import numpy as np

from ibm._jit.language import Fixed, Floats, inlined, scratch
from ibm._theory.pde.kernel.channels import close_channels, receive
from ibm._theory.pde.kernel.cutting import KURTOSIS, begin_taped, next_taped
from ibm._theory.pde.kernel.parcels import (
    COVARIANCE,
    MASS,
    MOST_DIMS,
    MOST_WIDTH,
    NODE,
    STATE,
    STEEPEST,
    TAG,
    THIRD,
    add_parcel,
    append_copy,
    at,
    close_last,
    is_sharp,
    variance,
)
from ibm._theory.pde.kernel.state import (
    CARRIES,
    ROOT,
    MotionFunctions,
    SolveState,
    clamp,
    clear,
    evaluate,
    report,
    spend,
)
from ibm._theory.pde.kernel.tape import link_at, link_in_step, new_nodes

NEAR = 3.1  # standard deviations from a barrier, within which it is felt: no free step reaches so far
_NEAR_VANISHING = 1.7  # the same where the noise vanishes there, as the free step then bends short of it
_NEGLIGIBLE = 6.5  # the same: an image further off adds nothing
_FAR = 1e6
_ROOM = 3.0  # the same: between two barriers any closer, one image of each is not enough
_CRAMPED_SHARE = 1e-3  # of the fish, who must have that room
_VANISHING = 0.05  # noise at a wall, as a share of that nearby, under which fish stay there
_PROPORTIONAL = 0.55  # the same halfway there: fish never reach such a wall, unless a step is far too long
_HALVINGS = 30
_EDGES = (-_FAR, -1.3, 0.0, 1.3, _FAR)  # of the strata of a standard normal
_STRATA = 4
_LAYER = (0.0, 1.1, 2.7, 5.0, _FAR * _FAR)  # the same of a layer at a barrier, in about its mean depth
_PRESSING, _PRESSED = 0.05, -1.2  # the least shift towards it, and the least distance beyond it of a piece's free end
_OFFSETS = 24  # either way, of a point from the middle of its piece, for which strata are listed
_OFFSET_STEP = 1 / 16
_SLIGHT = 1.2  # of a piece's standard deviation: less noise only shifts it
_PIECES = _STRATA + 2  # with those that pass the barrier on either side
DISTANCE, ECHO, DUE, BEYOND = range(4)  # a barrier; ECHO is its image's weight, and BEYOND the noise on its far side
_BARRIER = BEYOND + MOST_DIMS
SHIFT, STRETCH, NARROWING = range(3)  # of a carried drift: its move in standard deviations; how it scales gaps, noise
_FEEBLE = 5e-4  # a shift that makes no difference to a wall
_DEEPEST = 20.0  # standard deviations into the tail of an image that drift has made heavy
_STRAIGHT = 1e-6  # of a drift's slope: a smaller change in it is rounding error
_TRACE = 1e-14  # of a point's fish
_POINT_WORK = 60.0


def _add_normal(moments: Floats, centre: float, low: float, high: float, weight: float) -> None:
    """The integrals of 1, w, w² and w³ from `low` to `high`, against a unit normal density."""
    if weight == 0 or low >= high or max(low - centre, centre - high) > (_DEEPEST if abs(weight) > 2 else _NEGLIGIBLE):
        return
    start = low - centre
    end = high - centre
    side = 1 / math.sqrt(2) if start > 0 else -1 / math.sqrt(2)
    mass = abs(math.erfc(side * start) - math.erfc(side * end)) / 2
    left = math.exp(-start * start / 2) / math.sqrt(2 * math.pi)
    right = math.exp(-end * end / 2) / math.sqrt(2 * math.pi)
    first = left - right
    second = mass + start * left - end * right
    third = 2 * first + start * start * left - end * end * right
    moments[0] += weight * mass
    moments[1] += weight * (first + centre * mass)
    moments[2] += weight * (second + centre * (2 * first + centre * mass))
    moments[3] += weight * (third + centre * (3 * second + centre * (3 * first + centre * mass)))


def _centred(moments: Floats) -> None:
    """Into the mass, the mean, the variance and the third central moment."""
    mean = moments[1] / moments[0]
    square = moments[2] / moments[0]
    moments[3] = moments[3] / moments[0] - mean * (3 * square - 2 * mean * mean)
    moments[1] = mean
    moments[2] = max(square - mean * mean, 0)


def _free_strata(offset: float) -> list[float]:
    """For each stratum, its centred moments and the slope that gives w² its variance there."""
    table = np.zeros((_STRATA, 5))
    for moments, (low, high) in zip(table, pairwise(edge - offset for edge in _EDGES), strict=True):
        _add_normal(moments, 0.0, low, high, 1.0)
        ends = (low**3 * math.exp(-(low**2) / 2) - high**3 * math.exp(-(high**2) / 2)) / math.sqrt(2 * math.pi)
        square = moments[2] / moments[0]
        fourth = (3 * moments[2] + ends) / moments[0]
        _centred(moments)
        moments[4] = math.copysign(math.sqrt((fourth - square**2) / moments[2]), moments[1])
    _restore_tails(*table.T[:4])
    return table.ravel().tolist()


def _restore_tails(masses: Floats, means: Floats, variances: Floats, thirds: Floats) -> None:
    """As linear densities, strata have too short a tail, which would make rare passages rarer at order 1.

    Newton's method moves them until they have the normal law's first four moments.
    """
    thirds[:] = np.clip(thirds, -STEEPEST * variances**1.5, STEEPEST * variances**1.5)
    fourths = KURTOSIS[0] * variances**2 + KURTOSIS[1] * thirds**2 / variances
    for _ in range(4):
        powers = np.array(
            [
                means**0,
                means,
                means**2 + variances,
                means**3 + 3 * means * variances + thirds,
                means**4 + 6 * means**2 * variances + 4 * means * thirds + fourths,
            ]
        )
        slopes = np.vstack([0 * means, powers[:-1] * np.arange(1, 5)[:, None]])
        weights = np.tile(masses, 2)
        misses = (1, 0, 1, 0, 3) - powers @ masses
        steps = np.linalg.lstsq(np.hstack([powers, slopes]) * weights, misses, rcond=None)[0]
        masses *= 1 + steps[:_STRATA]
        means += steps[_STRATA:]


_FREE = tuple(x for row in range(-_OFFSETS, _OFFSETS + 1) for x in _free_strata(row * _OFFSET_STEP))


def _shifts(inner: float) -> tuple[float, ...]:
    """In the same form, symmetric shifts with the normal law's moments up to the fifth."""
    outer = math.sqrt((3 - inner**2) / (1 - inner**2))
    weight = (1 - inner**2) / (outer**2 - inner**2) / 2
    pairs = [(weight, -outer), (0.5 - weight, -inner), (0.5 - weight, inner), (weight, outer)]
    return tuple(x for pair in pairs for x in (*pair, 0, 0, 0))


_SHIFTS = _shifts(math.sqrt(3 - math.sqrt(6)))  # Gauss and Hermite's, which also have the sixth and seventh
_MATCHING_SHIFTS = _shifts(0.55)  # these blur an edge most nearly as strata do, so that the two may meet


def diffuse(run: SolveState, noise: MotionFunctions, parcel: Floats, dims: Fixed) -> None:
    """The pieces join the result; those that meet a condition go on in the next generation."""
    cutter = run.cutter
    pieces = scratch(_PIECES * MOST_WIDTH)
    run.is_smooth = not (parcel[TAG] or dims > run.dims or run.stepper.meets_barrier)
    begin_taped(run, noise.cuts, parcel, dims)
    while next_taped(run, noise.cuts):
        for stratum in range(_PIECES):
            clear(pieces[stratum * MOST_WIDTH :], at(run.dims))
        for index in range(cutter.count + cutter.probes):
            point = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            spend(run, _POINT_WORK * (1 + run.dims))
            _shake(run, noise, point, index == 0, mass, run.tape.first_point + index if run.tape.is_on else 0, pieces)
        for stratum in range(_PIECES):
            if pieces[stratum * MOST_WIDTH + MASS] > 0:
                noise_driven = append_copy(run, run.result, pieces[stratum * MOST_WIDTH :])
                noise_driven[STATE] = parcel[STATE]
                noise_driven[TAG] = parcel[TAG] if noise_driven[TAG] else max(parcel[TAG] - 1, 0)
                close_last(run, run.result)
        close_channels(run, False)


def _shake(
    run: SolveState, noise: MotionFunctions, point: Floats, is_first: bool, mass: float, own: int, pieces: Floats
) -> None:
    column = scratch(MOST_DIMS)
    barriers = scratch(2 * _BARRIER)
    motion = scratch(3)
    point[run.dims] = clamp(point[run.dims], 0, 1)
    due = evaluate(run, noise.decide, point, column) if noise.decide else 0
    if due:
        _meet(run, due, point, 1, mass, own)
        return
    report(run, _read_noise(run, noise, point, column), point, mass)
    if column[noise.axis] == 0:
        _add_stratum(run, pieces[2 * MOST_WIDTH :], point, column, _SHIFTS, 1, mass, own)  # type: ignore[arg-type]
        pieces[2 * MOST_WIDTH + TAG] = 1
        return
    motion[SHIFT] = 0
    motion[STRETCH] = motion[NARROWING] = 1
    if noise.drift and run.slots[CARRIES]:
        _carry(run, noise, point, column, motion, mass)
    for side in range(2):
        reach = NEAR + max((2 * side - 1) * motion[SHIFT], 0)
        _find_barrier(run, noise, point, column, 2.0 * side - 1, reach, barriers[side * _BARRIER :])
    # Strata are the same stretches for all the points, so that pieces meet end to end and leave no ripple.
    piece = run.cutter.piece
    sd = column[noise.axis]
    offset = (point[noise.axis] - piece[at(noise.axis)]) * motion[STRETCH] / sd
    row = int(clamp(offset / _OFFSET_STEP, -_OFFSETS, _OFFSETS) + _OFFSETS + 0.5)
    if is_first:
        run.is_slight = sd * sd < _SLIGHT * _SLIGHT * motion[STRETCH] * motion[STRETCH] * variance(piece, noise.axis)
        run.is_slight |= run.is_smooth and not is_sharp(piece, noise.axis) and motion[STRETCH] > 0.5
    if min(barriers[DISTANCE], barriers[_BARRIER + DISTANCE]) < _FAR:
        _shake_by_barriers(run, point, column, barriers, motion, (row - _OFFSETS) * _OFFSET_STEP, mass, own, pieces)
    else:
        strata = _FREE[5 * _STRATA * row :] if not run.is_slight else _SHIFTS if run.is_smooth else _MATCHING_SHIFTS
        point[noise.axis] += motion[SHIFT] * sd
        _shake_freely(run, noise, point, column, motion[NARROWING], strata, mass, own, pieces)  # type: ignore[arg-type]


def _carry(run: SolveState, noise: MotionFunctions, point: Floats, column: Floats, motion: Floats, mass: float) -> None:
    """By local linearisation (Shoji and Ozaki 1998), which is exact for an Ornstein-Uhlenbeck process."""
    axis = noise.axis
    left = 1 - point[run.dims]
    place = scratch(MOST_DIMS)
    drifts = scratch(2)
    gaps = scratch(2)
    slopes = scratch(2)
    report(run, evaluate(run, noise.drift, point, drifts), point, mass)
    for side in range(2):
        _along(run, point, column, 2.0 * side - 1, place)
        is_bad = evaluate(run, noise.drift, place, drifts[1:])
        gaps[side] = 0.0 if is_bad else (place[axis] - point[axis]) / column[axis] * (2 * side - 1)
        slopes[side] = left * (drifts[1] - drifts[0]) / (place[axis] - point[axis]) if gaps[side] > 1e-6 else 0.0
    growth = min((gaps[0] * slopes[0] + gaps[1] * slopes[1]) / (gaps[0] + gaps[1] + 1e-300), _DEEPEST)
    bend = (slopes[1] - slopes[0]) / (gaps[0] + gaps[1]) if min(gaps[0], gaps[1]) > 1e-3 else 0.0
    if mass > _CRAMPED_SHARE * run.size and not run.stepper.is_final:
        run.stepper.stiffness = max(run.stepper.stiffness, abs(growth) / (run.slots[ROOT] * run.slots[ROOT]))
        run.stepper.is_curved |= noise.varies or abs(bend) * (gaps[0] + gaps[1]) > _STRAIGHT * abs(growth)
    lag = math.expm1(growth) / growth if growth else 1.0
    motion[STRETCH] = 1 + lag * growth
    narrowing = motion[NARROWING] = math.sqrt(lag * (1 + motion[STRETCH]) / 2)
    motion[SHIFT] = lag * (left * drifts[0] / column[axis] + lag * bend / 2) / narrowing
    column[axis] *= narrowing


def _read_noise(run: SolveState, noise: MotionFunctions, point: Floats, column: Floats) -> int:
    """For what is left of the time."""
    code = evaluate(run, noise.column, point, column)
    if point[run.dims] > 0:
        for axis in range(run.dims):
            column[axis] *= math.sqrt(1 - point[run.dims])
    return code


def _along(run: SolveState, point: Floats, column: Floats, distance: float, out: Floats) -> None:
    for axis in range(run.dims):
        out[axis] = clamp(point[axis] + distance * column[axis], run.lower[axis], run.upper[axis])
    out[run.dims] = point[run.dims]


def _meet(run: SolveState, due: int, point: Floats, chance: float, mass: float, own: int) -> None:
    channel = receive(run, run.first_condition + due - 1, point, mass * chance)
    link_in_step(run, own, int(channel.source[NODE]), point, chance)


@inlined
def _add_stratum(
    run: SolveState, piece: Floats, mean: Floats, slope: Floats, moments: Floats, chance: float, mass: float, own: int
) -> None:
    part = scratch(MOST_WIDTH)
    part[MASS] = mass * chance
    for axis in range(run.dims):
        place = at(axis)
        part[place] = mean[axis]
        part[place + THIRD] = slope[axis] * slope[axis] * slope[axis] * moments[3]
        for other in range(axis + 1):
            part[place + COVARIANCE + other] = slope[axis] * slope[other] * moments[2]
    add_parcel(piece, run.dims, part)
    if own:
        if piece[NODE] == 0:
            piece[NODE] = new_nodes(run, 1 + run.dims)
        link_at(run, own, int(piece[NODE]), mean, chance)


def _shake_freely(
    run: SolveState,
    noise: MotionFunctions,
    point: Floats,
    column: Floats,
    narrowing: float,
    strata: Floats,
    mass: float,
    own: int,
    pieces: Floats,
) -> None:
    """The change is column × W + bend × (W² − 1) (Kloeden and Platen 1992, eq. 15.1.1)."""
    bend = scratch(MOST_DIMS)
    mean = scratch(MOST_DIMS)
    slope = scratch(MOST_DIMS)
    clear(bend, run.dims)
    if noise.varies:
        _along(run, point, column, 1, mean)
        _read_noise(run, noise, mean, bend)
        _along(run, point, column, -1, mean)
        _read_noise(run, noise, mean, slope)
        for axis in range(run.dims):
            column[axis] = (narrowing * (bend[axis] + slope[axis]) + 2 * column[axis]) / 4
            bend[axis] = narrowing * (bend[axis] - slope[axis]) / 4
    for stratum in range(_STRATA):
        moments = strata[5 * stratum :]
        for axis in range(run.dims):
            square = moments[1] * moments[1] + moments[2] - 1
            mean[axis] = point[axis] + column[axis] * moments[1] + bend[axis] * square
            slope[axis] = column[axis] + bend[axis] * moments[4]
        _add_stratum(run, pieces[stratum * MOST_WIDTH :], mean, slope, moments, moments[0], mass, own)


def _find_barrier(
    run: SolveState, noise: MotionFunctions, point: Floats, column: Floats, side: float, reach: float, barrier: Floats
) -> None:
    place = scratch(MOST_DIMS)
    near = scratch(MOST_DIMS)
    wall = _FAR
    for axis in range(run.dims):
        room = run.upper[axis] - point[axis] if side * column[axis] > 0 else point[axis] - run.lower[axis]
        if room < wall * abs(column[axis]):
            wall = room / abs(column[axis])
    barrier[DISTANCE] = wall if wall < reach else _FAR
    barrier[ECHO] = 1
    barrier[DUE] = 0
    if noise.is_stale and _find_level(run, noise, point, column, side, reach, barrier):
        return
    if wall < NEAR and noise.varies:
        _along(run, point, column, side * (wall + 1e-9), place)
        if _read_noise(run, noise, place, near) or abs(near[noise.axis]) < _VANISHING * abs(column[noise.axis]):
            barrier[DISTANCE] = wall if wall < _NEAR_VANISHING else _FAR
            barrier[ECHO] = -1
            clear(barrier[BEYOND:], run.dims)
            if wall < 1 and run.cutter.piece[MASS] > _CRAMPED_SHARE * run.size:
                _along(run, point, column, side * wall / 2, place)
                _read_noise(run, noise, place, near)
                run.is_rough |= wall > 0 and abs(near[noise.axis]) < _PROPORTIONAL * abs(column[noise.axis])


def _find_level(
    run: SolveState, noise: MotionFunctions, point: Floats, column: Floats, side: float, reach: float, barrier: Floats
) -> bool:
    """The nearest switch, short of the wall, at which a condition fires or the noise jumps."""
    place = scratch(MOST_DIMS)
    near = scratch(MOST_DIMS)
    beyond = barrier[BEYOND:]
    low = 0.0
    furthest = min(barrier[DISTANCE] + 1e-9, reach)
    is_found = False
    _along(run, point, column, side * furthest, place)
    while not is_found and evaluate(run, noise.is_stale, place, near):
        high = furthest
        spend(run, _HALVINGS * _POINT_WORK / 3)
        while high - low > reach / (1 << _HALVINGS + 2):
            _along(run, point, column, side * (low + high) / 2, place)
            if evaluate(run, noise.is_stale, place, near):
                high = (low + high) / 2
            else:
                low = (low + high) / 2
        _along(run, point, column, side * high, place)
        _read_noise(run, noise, place, near)
        due = evaluate(run, noise.decide, place, beyond)
        _read_noise(run, noise, place, beyond)
        fires = 0 < due <= run.firing_count
        ratio = 0.0 if fires else abs(beyond[noise.axis]) / (abs(near[noise.axis]) + 1e-300)
        is_found = abs(ratio - 1) > 1e-9
        if is_found:
            barrier[DISTANCE] = high
            barrier[ECHO] = (ratio - 1) / (ratio + 1)
            barrier[DUE] = due * fires
            if high > _NEAR_VANISHING and abs(near[noise.axis]) < _VANISHING * abs(column[noise.axis]):
                barrier[DISTANCE] = _FAR
            for axis in range(run.dims):
                beyond[axis] = column[axis] * ratio
        low = high
        _along(run, point, column, side * furthest, place)
    if low > 0:
        evaluate(run, noise.decide, point, near)
    return is_found


def _shake_by_barriers(
    run: SolveState,
    point: Floats,
    column: Floats,
    barriers: Floats,
    motion: Floats,
    offset: float,
    mass: float,
    own: int,
    pieces: Floats,
) -> None:
    """Distances are in standard deviations, from where the point would end on average without barriers."""
    table = scratch(4 * _PIECES)
    place = scratch(MOST_DIMS)
    edges = scratch(_STRATA + 1)
    shift = motion[SHIFT]
    lower = -barriers[DISTANCE] - shift * (barriers[DISTANCE] < _FAR)
    upper = barriers[_BARRIER + DISTANCE] - shift * (barriers[_BARRIER + DISTANCE] < _FAR)
    run.is_rough |= upper - lower < _ROOM and mass > _CRAMPED_SHARE * run.size
    spend(run, 8 * _POINT_WORK)
    run.near_barrier += mass
    clear(table, 4 * _PIECES)
    _place_strata(edges, lower, upper, offset, shift)
    for stratum in range(_STRATA):
        _add_normal(table[4 * stratum :], 0, edges[stratum], edges[stratum + 1], 1)
    for side in range(2):
        if barriers[side * _BARRIER + DISTANCE] < _FAR:
            _add_image(table, edges, barriers[side * _BARRIER :], 2.0 * side - 1, motion)
    total = 0.0
    for stratum in range(_PIECES):
        total += table[4 * stratum] if table[4 * stratum] > _TRACE else 0.0
    if total == 0:  # a drift has outrun the images, and the fish simply go with it
        total = table[0] = 1
        clear(table[1:], 3)
    for stratum in range(_PIECES):
        moments = table[4 * stratum :]
        if moments[0] > _TRACE:
            _centred(moments)
            if stratum < _STRATA:
                _along(run, point, column, shift + moments[1], place)
                _add_stratum(run, pieces[stratum * MOST_WIDTH :], place, column, moments, moments[0] / total, mass, own)
            else:
                barrier = barriers[(stratum - _STRATA) * _BARRIER :]
                _along(run, point, column, barrier[DISTANCE] * (1 if stratum > _STRATA else -1), place)
                moments[0] /= total
                _pass_barrier(run, barrier, place, moments, mass, own, pieces[stratum * MOST_WIDTH :])


def _place_strata(edges: Floats, lower: float, upper: float, offset: float, shift: float) -> None:
    """A drift that presses fish to a barrier leaves a thin, exponential layer, which one stratum cannot hold."""
    beyond = lower + offset if shift < 0 else -upper - offset
    for edge in range(_STRATA + 1):
        place = _EDGES[edge] - offset
        if abs(shift) > _PRESSING and beyond > _PRESSED:
            depth = _LAYER[edge if shift < 0 else _STRATA - edge] / (1 + 2 * abs(shift))
            place = lower + depth if shift < 0 else upper - depth
        edges[edge] = clamp(place, lower, upper)


def _add_image(table: Floats, edges: Floats, barrier: Floats, side: float, motion: Floats) -> None:
    """To each stratum; and what passes the barrier, which is measured from there."""
    start, end = barrier[DISTANCE] * motion[STRETCH], barrier[DISTANCE] - side * motion[SHIFT]  # distances from it
    centre = 2 * side * start
    weight = barrier[ECHO] * math.exp(min(2 * start * (start - end), _DEEPEST * _DEEPEST))
    for stratum in range(_STRATA):
        if barrier[ECHO] == 1 and abs(end - start) > _FEEBLE:
            _add_reflected(table[4 * stratum :], edges[stratum:], side, start, end, weight)
        else:
            _add_normal(table[4 * stratum :], centre, edges[stratum], edges[stratum + 1], weight)
    passing = table[4 * (_STRATA + (side > 0)) :]
    beyond = side * _FAR
    _add_normal(passing, -side * end, min(beyond, 0), max(beyond, 0), 1.0 if barrier[DUE] else 1 - barrier[ECHO])
    if barrier[DUE]:  # those too who would have come back
        _add_normal(passing, centre - side * end, min(-beyond, 0), max(-beyond, 0), -weight)


def _add_reflected(moments: Floats, ends: Floats, side: float, start: float, end: float, weight: float) -> None:
    """At a distance y from a wall, under a drift μ away from it, the wall adds −d/dy of exp(2μy) Φ(−y − end).

    See Harrison (1985, §1.8). Its moments follow from the image's by parts.
    """
    image = scratch(4)
    terms = scratch(2)
    slope = 2 * (end - start)
    clear(image, 4)
    _add_normal(image, 2 * side * start, ends[0], ends[1], weight)
    for edge in range(2):
        distance = end - side * ends[edge]
        is_felt = distance + end < _DEEPEST
        terms[edge] = math.exp(slope * distance) * math.erfc((distance + end) / math.sqrt(2)) / 2 if is_felt else 0.0
    earlier = 0.0
    for power in range(4):
        gain = side * (terms[1] - terms[0] - power * earlier / slope)
        moments[power] += gain
        earlier = image[power] - gain
        terms[0] *= ends[0]
        terms[1] *= ends[1]


def _pass_barrier(
    run: SolveState, barrier: Floats, place: Floats, moments: Floats, mass: float, own: int, piece: Floats
) -> None:
    if barrier[DUE]:
        left = min(moments[2], 1)  # the mean share of the time that is left on reaching it
        place[run.dims] = 1 - left * (1 - place[run.dims])
        _meet(run, int(barrier[DUE]), place, moments[0], mass, own)
    else:
        _along(run, place, barrier[BEYOND:], moments[1], place)
        _add_stratum(run, piece, place, barrier[BEYOND:], moments, moments[0], mass, own)
