"""Parcels: masses of fish in one state, with the mean, covariance and third moments of their traits.

A parcel is a row of numbers. After its head, each axis has its mean, its third central moment, and its covariances with
the axes up to itself. So a row's start is the same parcel in fewer dimensions. Along any direction a parcel counts as a
linear density on an interval; with no width it is a point cohort.
"""

import math

from ibm._jit.language import Fixed, Floats, inlined
from ibm._theory.pde.kernel.state import FULL, Parcels, SolveState, clamp, clear, copy, stop

MASS, STATE, NODE, TAG, HEAD = range(5)  # NODE is on the tape; TAG is for the list's owner
THIRD = 1
COVARIANCE = 2
MOST_DIMS = 6  # five traits and θ; only a cutter has more
MOST_WIDTH = HEAD + MOST_DIMS * (MOST_DIMS + 5) // 2
_LEAST_MASS = 1e-300  # the inverse of a much smaller one overflows, as in the far tail of a season
SHARP = 1e-12  # a standard deviation under this share of the mean is rounding error
STEEPEST = 2 * math.sqrt(2) / 5  # the skewness of a triangle
_TILT = (0.80460, 0.18855, -0.11935, 0.12620)  # see `tilt_of`
REACH = 8.0  # squared standard deviations: no interval reaches further from its mean


def at(axis: int) -> int:
    """Where an axis starts, which is the width of a row that stops short of it."""
    return HEAD + (axis * (axis + 5) >> 1)


def variance(parcel: Floats, axis: int) -> float:
    return parcel[at(axis + 1) - 1]


def covariance(parcel: Floats, first: int, second: int) -> float:
    return parcel[at(max(first, second)) + COVARIANCE + min(first, second)]


def is_sharp(parcel: Floats, axis: int) -> bool:
    least = SHARP * parcel[at(axis)]
    return variance(parcel, axis) <= least * least + 1e-290


def centre(parcel: Floats, dims: Fixed, point: Floats) -> None:
    for axis in range(dims):
        point[axis] = parcel[at(axis)]


def empty(parcels: Parcels, dims: int) -> None:
    parcels.count = 0
    parcels.dims = dims
    parcels.width = at(dims)


def row(parcels: Parcels, index: int) -> Floats:
    return parcels.rows[index * parcels.width :]


def has_room(run: SolveState, parcels: Parcels) -> bool:
    if (parcels.count + 1) * parcels.width > parcels.capacity:
        stop(run, FULL)
        return False
    return True


def append(run: SolveState, parcels: Parcels, state: float) -> Floats:
    """A new row without mass."""
    if not has_room(run, parcels):
        parcels.count -= 1
    parcel = row(parcels, parcels.count)
    parcels.count += 1
    clear(parcel, parcels.width)
    parcel[STATE] = state
    return parcel


def append_copy(run: SolveState, parcels: Parcels, parcel: Floats) -> Floats:
    added = append(run, parcels, 0)
    copy(added, parcel, parcels.width)
    return added


def copy_all(target: Parcels, source: Parcels) -> None:
    empty(target, source.dims)
    target.count = source.count
    copy(target.rows, source.rows, source.count * source.width)


def swap(first: Parcels, second: Parcels) -> None:
    """Of two lists with the same capacity and dimensions."""
    first.rows, second.rows = second.rows, first.rows
    first.count, second.count = second.count, first.count


def total_mass(parcels: Parcels) -> float:
    mass = 0.0
    for index in range(parcels.count):
        mass += row(parcels, index)[MASS]
    return mass


def add_point(parcel: Floats, dims: Fixed, point: Floats, mass: float) -> None:
    """By Pébay's (2008) updates of central moments."""
    if not mass > _LEAST_MASS:
        return
    inverse = 1 / (parcel[MASS] + mass)
    old = parcel[MASS] * inverse
    new = mass * inverse if parcel[MASS] > 0 else 1.0  # exactly, so that a cohort at a threshold stays at it
    parcel[MASS] += mass
    for axis in range(dims - 1, -1, -1):
        own = parcel[at(axis) :]
        gap = point[axis] - own[0]
        own[THIRD] = old * (own[THIRD] + new * gap * ((old - new) * gap * gap - 3 * own[COVARIANCE + axis]))
        for other in range(axis + 1):
            own[COVARIANCE + other] = old * (own[COVARIANCE + other] + new * gap * (point[other] - parcel[at(other)]))
        own[0] += new * gap


@inlined
def add_parcel(parcel: Floats, dims: Fixed, added: Floats) -> None:
    if not added[MASS] > _LEAST_MASS:
        return
    inverse = 1 / (parcel[MASS] + added[MASS])
    old = parcel[MASS] * inverse
    new = added[MASS] * inverse if parcel[MASS] > 0 else 1.0
    parcel[MASS] += added[MASS]
    for axis in range(dims - 1, -1, -1):
        own = parcel[at(axis) :]
        its = added[at(axis) :]
        gap = its[0] - own[0]
        between = (old - new) * gap * gap + 3 * (its[COVARIANCE + axis] - own[COVARIANCE + axis])
        own[THIRD] = old * (own[THIRD] + new * gap * between) + new * its[THIRD]
        for other in range(axis + 1):
            apart = new * gap * (added[at(other)] - parcel[at(other)])
            own[COVARIANCE + other] = old * (own[COVARIANCE + other] + apart) + new * its[COVARIANCE + other]
        own[0] += new * gap


def tilt_of(skewness: float) -> float:
    """The t of a linear density with mean 0 and variance 1, which lies on −t ± √(3 + 3t²).

    Its skewness is 0.8 t³ − 1.2 t. A polynomial fit inverts that to 0.05%; mean and variance are exact for any t.
    """
    root = math.sqrt(max(1 - abs(skewness) / STEEPEST, 0))
    size = (1 - root * (_TILT[0] + root * (_TILT[1] + root * (_TILT[2] + root * _TILT[3])))) * math.sqrt(0.5)
    return -size if skewness > 0 else size


def half_width(tilt: float) -> float:
    return math.sqrt(3 + 3 * tilt * tilt)


def shape_along(parcel: Floats, axis: int) -> tuple[float, float]:
    """The standard deviation and the skewness."""
    sd = math.sqrt(variance(parcel, axis))
    return sd, parcel[at(axis) + THIRD] / (sd * sd * sd + 1e-300)


@inlined
def take_slice(
    parcel: Floats, dims: Fixed, direction: Floats, skewness: float, tilt: float, low: float, high: float, out: Floats
) -> None:
    """The part of a parcel in which a standardised level lies from `low` to `high`.

    `direction` holds the level's covariance with each axis. The slices of a parcel add up to its moments.
    """
    square = 3 + 3 * tilt * tilt
    middle = (low + high) / 2
    half = (high - low) / 2
    height = square + 3 * tilt * (middle + tilt)
    lean = clamp(3 * tilt * half / (height + 1e-300), -1, 1)
    mean = middle + half * lean / 3
    narrowing = half * half * (1 / 3 - lean * lean / 9) - 1
    unskewing = half * half * half * lean * (2 / 27 * lean * lean - 2 / 15) - skewness
    copy(out, parcel, HEAD)
    out[MASS] *= max(half * height, 0) / (square * math.sqrt(square))
    for axis in range(dims):
        place = at(axis)
        along = direction[axis]
        out[place] = parcel[place] + along * mean
        out[place + THIRD] = parcel[place + THIRD] + along * along * along * unskewing
        for other in range(axis + 1):
            out[place + COVARIANCE + other] = parcel[place + COVARIANCE + other] + along * direction[other] * narrowing
        out[place + COVARIANCE + axis] = max(out[place + COVARIANCE + axis], 0)


def fit_within_walls(run: SolveState, parcel: Floats, dims: Fixed) -> None:
    for axis in range(run.dims):
        fit_between(parcel, dims, axis, run.lower[axis], run.upper[axis])


@inlined
def fit_between(parcel: Floats, dims: Fixed, axis: int, lower: float, upper: float) -> None:
    """Narrow a parcel whose interval would reach past either."""
    own = parcel[at(axis) :]
    own[0] = clamp(own[0], lower, upper)
    below = own[0] - lower
    above = upper - own[0]
    if min(below, above) * min(below, above) < REACH * own[COVARIANCE + axis]:
        sd, skewness = shape_along(parcel, axis)
        tilt = tilt_of(skewness)
        factor = min(1, below / (sd * (half_width(tilt) + tilt)), above / (sd * (half_width(tilt) - tilt)))
        own[THIRD] *= factor * factor * factor
        own[COVARIANCE + axis] *= factor
        for other in range(dims):
            parcel[at(max(axis, other)) + COVARIANCE + min(axis, other)] *= factor


def close_last(run: SolveState, parcels: Parcels) -> None:
    """Finish the last row, or drop it if it is empty."""
    parcel = row(parcels, parcels.count - 1)
    if parcel[MASS] > 1e-280:
        fit_within_walls(run, parcel, parcels.dims)
    else:
        parcels.count -= 1
