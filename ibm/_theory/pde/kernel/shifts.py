"""The response to a shift of a parcel, which is how feedback on a drift or a jump acts.

Without noise, a threshold leaves a jump in the response u. The slopes within parcels miss any part of it that falls
between them, at any resolution. So a shift acts by the rise of a continuous ũ across the parcel, and
the rises of neighbours add up to the whole jump. At each end of a parcel, ũ is a mean of the u of those that are near.
"""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_DIMS,
    NODE,
    STATE,
    at,
    centre,
    covariance,
    half_width,
    row,
    shape_along,
    tilt_of,
    variance,
)
from ibm._theory.pde.kernel.sorting import rows_below, sort_rows
from ibm._theory.pde.kernel.state import FULL, Parcels, SolveState, copy, spend, stop
from ibm._theory.pde.kernel.tape import link, link_at

PLACE, OWNER, SIDE, WEIGHT, COLUMNS = range(5)  # of an end: SIDE is ±1 over the width, and WEIGHT that of all near it
# Along an axis. A parcel's ends follow its slant only if no other axis has a threshold, whose jump they would take in.
NO_SEAMS, STRAIGHT, SLANTED = range(3)
_SHIFT = 0.1  # standard deviations by which a parcel is moved, for the slope of its mean
_LEAST_SHIFT = 1e-6  # the same for a point cohort, as a share of its value
_NEAR = 1.6  # half widths from a parcel's middle
_OWN_WEIGHT = 0.01  # of its mass, at least, at its own ends: a skewed parcel may not reach one along another axis
_END_WORK = 10.0


def moved_parcel(run: SolveState, parcel: Floats, move: int, moved: Floats) -> float:
    """The parcel as it is, or moved either way along an axis. Returns the weight of a sum over it, or 0 to skip it."""
    copy(moved, parcel, at(run.dims))
    if move == 0:
        return 1 / parcel[MASS]
    axis = (move - 1) // 2
    least = _least_shift(run, parcel, axis)
    shift = _SHIFT * math.sqrt(variance(parcel, axis))
    if shift < least / 100 and not run.tape.is_steered:
        return 0.0
    shift = max(shift, least)
    up = min(shift, run.upper[axis] - parcel[at(axis)]) * 0.5
    down = min(shift, parcel[at(axis)] - run.lower[axis]) * 0.5
    moved[at(axis)] += up if move % 2 else -down
    return (1 if move % 2 else -1) / ((up + down) * parcel[MASS])


def _least_shift(run: SolveState, parcel: Floats, axis: int) -> float:
    return _LEAST_SHIFT * (abs(parcel[at(axis)]) + 0.1 * run.tape.scales[axis])


def link_seams(run: SolveState, parcels: Parcels) -> None:
    """Complete the node of each parcel and axis: by how much the slope of ũ across the parcel exceeds its own."""
    ends = run.mesh.out.rows
    if 2 * parcels.count * COLUMNS > run.mesh.out.capacity:
        stop(run, FULL)
        return
    for axis in range(run.dims):
        count = _list_ends(run, parcels, axis, ends) if run.tape.seam_kinds[axis] else 0
        sort_rows(ends, count, COLUMNS, COLUMNS)
        for turn in range(2 if count else 0):
            for index in range(parcels.count):
                if _has_width(run, row(parcels, index), axis):
                    _visit_ends(run, parcels, index, axis, ends, count, turn == 1)


def link_shift(run: SolveState, target: int, index: int, axis: int, shift: float) -> None:
    """To what the seams add, if the parcel of this index is shifted so far."""
    if run.tape.seams and run.tape.seam_kinds[axis]:
        link(run, target, _seam(run, index, axis), shift)


def _seam(run: SolveState, index: int, axis: int) -> int:
    return run.tape.seams + index * run.dims + axis


def _has_width(run: SolveState, parcel: Floats, axis: int) -> bool:
    return math.sqrt(variance(parcel, axis)) > _least_shift(run, parcel, axis)


def _interval(parcel: Floats, axis: int) -> tuple[float, float]:
    """Its middle, and half its width."""
    sd, skewness = shape_along(parcel, axis)
    tilt = tilt_of(skewness)
    return parcel[at(axis)] - sd * tilt, sd * half_width(tilt)


def _locate_end(run: SolveState, parcel: Floats, axis: int, place: float, point: Floats) -> None:
    centre(parcel, run.dims, point)
    for other in range(run.dims if run.tape.seam_kinds[axis] == SLANTED else 0):
        point[other] += (place - parcel[at(axis)]) * covariance(parcel, axis, other) / variance(parcel, axis)
    point[axis] = place


def _list_ends(run: SolveState, parcels: Parcels, axis: int, ends: Floats) -> int:
    point = scratch(MOST_DIMS)
    count = 0
    for index in range(parcels.count):
        parcel = row(parcels, index)
        middle, half = _interval(parcel, axis)
        for side in range(-1, 2 if _has_width(run, parcel, axis) else -1, 2):
            end = ends[count * COLUMNS :]
            end[PLACE], end[OWNER], end[SIDE], end[WEIGHT] = middle + side * half, index, side / (2 * half), 0
            count += 1
            _locate_end(run, parcel, axis, end[PLACE], point)
            for other in range(run.dims):
                rise = end[SIDE] * (point[other] - parcel[at(other)])
                link(run, _seam(run, index, axis), int(parcel[NODE]) + 1 + other, -rise)
    return count


def _visit_ends(
    run: SolveState, parcels: Parcels, visitor: int, axis: int, ends: Floats, count: int, is_linking: bool
) -> None:
    """Add the parcel's weight to the ends that it is near; or, once all have, its share of their ũ."""
    parcel = row(parcels, visitor)
    middles = scratch(MOST_DIMS)
    reaches = scratch(MOST_DIMS)
    point = scratch(MOST_DIMS)
    for other in range(run.dims):
        middles[other], half = _interval(parcel, other)
        reaches[other] = _NEAR * max(half, _least_shift(run, parcel, other))
    first = rows_below(ends, count, COLUMNS, middles[axis] - reaches[axis])
    last = rows_below(ends, count, COLUMNS, middles[axis] + reaches[axis])
    spend(run, _END_WORK * (last - first))
    for index in range(first, last):
        end = ends[index * COLUMNS :]
        owner = row(parcels, int(end[OWNER]))
        weight = parcel[MASS] * (owner[STATE] == parcel[STATE])
        _locate_end(run, owner, axis, end[PLACE], point)
        for other in range(run.dims):
            distance = (point[other] - middles[other]) / reaches[other]
            nearness = max(1 - distance * distance, 0)
            weight *= nearness * nearness
        weight = max(weight, _OWN_WEIGHT * parcel[MASS] * (end[OWNER] == visitor))
        if not is_linking:
            end[WEIGHT] += weight
        elif weight > 0:
            link_at(run, _seam(run, int(end[OWNER]), axis), int(parcel[NODE]), point, end[SIDE] * weight / end[WEIGHT])
