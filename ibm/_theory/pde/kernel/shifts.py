"""The response to a shift of a parcel, which is how feedback on a drift or a jump acts.

Without noise, a threshold leaves a jump in the response u. The slopes within parcels miss any part of it that falls
between them, at any resolution. So along one trait, a shift acts by the rise of a continuous ũ across the parcel, and
the rises of neighbours add up to the whole jump. At each end of a parcel, ũ is a mean of the u of those that are near.
"""

import math

from ibm._jit.language import Floats
from ibm._theory.pde.kernel.parcels import MASS, NODE, STATE, at, half_width, row, shape_along, tilt_of, variance
from ibm._theory.pde.kernel.sorting import rows_below, sort_rows
from ibm._theory.pde.kernel.state import FULL, Parcels, SolveState, copy, spend, stop
from ibm._theory.pde.kernel.tape import link, link_at

PLACE, OWNER, SIDE, WEIGHT, COLUMNS = range(5)  # of an end: SIDE is ±1 over the width, and WEIGHT that of all near it
_SHIFT = 0.1  # standard deviations by which a parcel is moved, for the slope of its mean
_LEAST_SHIFT = 1e-6  # the same for a point cohort, as a share of its value
_NEAR = 1.6  # half widths from a parcel's middle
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


def link_seams(run: SolveState, parcels: Parcels, seams: int) -> None:
    """Complete a node for each parcel, from `seams` on: by how much the slope of ũ across it exceeds its own."""
    ends = run.mesh.out.rows
    if 2 * parcels.count * COLUMNS > run.mesh.out.capacity:
        stop(run, FULL)
        return
    count = _list_ends(run, parcels, ends, seams)
    sort_rows(ends, count, COLUMNS, COLUMNS)
    for is_linking in range(2):
        for index in range(parcels.count):
            if _has_width(run, row(parcels, index)):
                _visit_ends(run, parcels, row(parcels, index), ends, count, seams * is_linking)


def _has_width(run: SolveState, parcel: Floats) -> bool:
    return math.sqrt(variance(parcel, 0)) > _least_shift(run, parcel, 0)


def _interval(parcel: Floats) -> tuple[float, float]:
    """Its middle, and half its width."""
    sd, skewness = shape_along(parcel, 0)
    tilt = tilt_of(skewness)
    return parcel[at(0)] - sd * tilt, sd * half_width(tilt)


def _list_ends(run: SolveState, parcels: Parcels, ends: Floats, seams: int) -> int:
    count = 0
    for index in range(parcels.count):
        parcel = row(parcels, index)
        if _has_width(run, parcel):
            link(run, seams + index, int(parcel[NODE]) + 1, -1)
            middle, half = _interval(parcel)
            for side in range(-1, 2, 2):
                end = ends[count * COLUMNS :]
                end[PLACE], end[OWNER], end[SIDE], end[WEIGHT] = middle + side * half, index, side / (2 * half), 0
                count += 1
    return count


def _visit_ends(run: SolveState, parcels: Parcels, parcel: Floats, ends: Floats, count: int, seams: int) -> None:
    """Add the parcel's weight to the ends that it is near; or, given the `seams`, its share of their ũ."""
    middle, half = _interval(parcel)
    reach = _NEAR * half
    index = rows_below(ends, count, COLUMNS, middle - reach)
    while index < count and ends[index * COLUMNS + PLACE] < middle + reach:
        end = ends[index * COLUMNS :]
        index += 1
        spend(run, _END_WORK)
        if row(parcels, int(end[OWNER]))[STATE] != parcel[STATE]:
            continue
        nearness = 1 - (end[PLACE] - middle) * (end[PLACE] - middle) / (reach * reach)
        weight = parcel[MASS] * nearness * nearness
        if seams:
            link_at(run, seams + int(end[OWNER]), int(parcel[NODE]), end, end[SIDE] * weight / end[WEIGHT])
        else:
            end[WEIGHT] += weight
