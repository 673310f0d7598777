"""Cutting a parcel into pieces within which formulas are smooth, and spreading a piece into quadrature points."""

import math

import numpy as np

from ibm._jit.language import Fixed, Floats, call_host, inlined, scratch
from ibm._theory.pde.kernel.parcels import (
    HEAD,
    MASS,
    STATE,
    TAG,
    THIRD,
    add_parcel,
    append,
    append_copy,
    at,
    centre,
    covariance,
    empty,
    fit_between,
    half_width,
    is_sharp,
    row,
    take_slice,
    tilt_of,
    variance,
)
from ibm._theory.pde.kernel.state import (
    COMPARISON,
    DRAW,
    FLOOR,
    HALTED,
    OK,
    Cuts,
    Cutter,
    SolveState,
    clamp,
    clear,
    copy,
    evaluate,
    show_state,
    spend,
    stop,
)
from ibm._theory.pde.kernel.tape import add_probes, link_points, set_origin

LIST_STRATA, MORE_ROWS, TAPE_MEETING = range(3)  # what the kernel may ask of Python
MOST_CUTTER_DIMS = 16
STRATUM = HEAD + 3  # the width of a parcel of one dimension
_THIN = 1e-10  # of a variance: what is left after regressing on earlier axes is rounding error
_WIDE = 100.0  # an axis's variance is judged beside its mean squared, and this many times itself
_THREAD = 1e-3  # of the widest axis's variance, so judged: one with less of its own adds no real width
_MOST_SKEW = 3.0
KURTOSIS = (1.8, 1.9)  # of a linear density: the first, and the second times its skewness squared
_SLIVER = 1e-3  # standard deviations: a thinner slice is not cut off
_MOST_STEPS = 16.0  # standard deviations of a floor's argument; with more steps in one piece, it counts as smooth
_LEAST_STRATA = 6
_INSIDE = 1e-3  # a point keeps this share of its parcel's distance from a wall
_PIECE_WORK = 60.0


def begin(run: SolveState, cutter: Cutter, cuts: Cuts, parcel: Floats, dims: Fixed) -> None:
    """Start on a parcel of `dims` dimensions. `next_piece` then gives its pieces."""
    cutter.dims = run.dims + 1 + cuts.draws if cuts.draws else dims
    cutter.stride = run.dims + 1 + cuts.draws
    empty(cutter.stack, cutter.dims)
    copy(cutter.piece, parcel, at(dims))
    clear(cutter.piece[at(dims) :], at(cutter.dims) - at(dims))
    cutter.piece[TAG] = 0
    cutter.is_whole = True
    cutter.points[run.dims] = 0
    show_state(run, int(parcel[STATE]))


def begin_taped(run: SolveState, cuts: Cuts, parcel: Floats, dims: Fixed) -> None:
    begin(run, run.cutter, cuts, parcel, dims)
    if run.tape.is_on:
        set_origin(run, parcel, dims)


def next_taped(run: SolveState, cuts: Cuts) -> bool:
    if not next_piece(run, run.cutter, cuts):
        return False
    if cuts.keeps_skew and run.cutter.lines == 1:
        _add_middle(run, run.cutter)
        _keep_inside(run, run.cutter, cuts)
    if run.tape.is_on:
        add_probes(run, run.cutter)
        link_points(run, run.cutter)
    return True


def next_piece(run: SolveState, cutter: Cutter, cuts: Cuts) -> bool:
    """Whether there is one more. If so, it is in the cutter with its points, and its modes are in the slots."""
    if cutter.dims == run.dims:
        return _next_piece(run, cutter, cuts, run.dims, run.dims + 1)
    return _next_piece(run, cutter, cuts, cutter.dims, cutter.stride)


def _next_piece(run: SolveState, cutter: Cutter, cuts: Cuts, dims: Fixed, stride: Fixed) -> bool:
    stack = cutter.stack
    while run.status == OK and (cutter.is_whole or stack.count):
        if not cutter.is_whole:
            stack.count -= 1
            copy(cutter.piece, row(stack, stack.count), stack.width)
        cutter.is_whole = False
        centre(cutter.piece, dims, cutter.points)
        if cuts.decide:
            evaluate(run, cuts.decide, cutter.points, cutter.levels)
        first = int(cutter.piece[TAG])
        if first < cuts.count and cuts.kinds[first] >= DRAW:
            _draw(run, cutter, cuts, first)
            continue
        _spread(run, cutter, dims, stride)
        _keep_inside(run, cutter, cuts)
        spend(run, _PIECE_WORK + cuts.cost * cutter.count)
        if not _is_cut(run, cutter, cuts, first):
            return True
    return False


def _spread(run: SolveState, cutter: Cutter, dims: Fixed, stride: Fixed) -> None:
    """From the centre, two Gauss points along each column of Cholesky's factor, in every combination."""
    piece = cutter.piece
    points = cutter.points
    cutter.weights[0] = 1
    cutter.count = 1
    cutter.rank = cutter.probes = cutter.lines = 0
    rests = scratch(MOST_CUTTER_DIMS)  # of each variance, beyond the columns so far
    for axis in range(dims):
        rests[axis] = 0.0 if is_sharp(piece, axis) else variance(piece, axis)
    while cutter.rank < dims and _add_column(cutter, rests, dims, stride):
        skewness = cutter.skews[cutter.rank]
        column = cutter.factor[cutter.rank * stride :]
        reach = math.sqrt(1 + skewness * skewness / 4)
        low = skewness / 2 - reach
        high = skewness / 2 + reach
        cutter.scores[2 * cutter.rank] = low
        cutter.scores[2 * cutter.rank + 1] = high
        for index in range(cutter.count):
            point = points[index * stride :]
            twin = points[(cutter.count + index) * stride :]
            twin[run.dims] = point[run.dims]
            for other in range(dims):
                twin[other] = point[other] + high * column[other]
                point[other] += low * column[other]
            cutter.weights[cutter.count + index] = cutter.weights[index] * -low / (2 * reach)
            cutter.weights[index] -= cutter.weights[cutter.count + index]
        cutter.count *= 2
        cutter.rank += 1


def _add_middle(run: SolveState, cutter: Cutter) -> None:
    """Two points cannot tell how a curved map or a slope in survival skews a line. Three, with its kurtosis, can."""
    skewness = cutter.skews[0]
    pairs = cutter.count // 2
    stride = cutter.stride
    reach = math.sqrt(KURTOSIS[0] + (KURTOSIS[1] - 0.75) * skewness * skewness)
    for pair in range(pairs):
        low = cutter.points[2 * pair * stride :]
        high = cutter.points[(2 * pair + 1) * stride :]
        middle = cutter.points[cutter.count * stride :]
        weights = cutter.weights[2 * pair :]
        both = weights[0] + weights[1]
        middle[run.dims] = low[run.dims]
        for axis in range(cutter.dims):
            middle[axis] = (
                low[axis] + weights[1] / both * (high[axis] - low[axis]) if pairs > 1 else cutter.piece[at(axis)]
            )
            low[axis] = middle[axis] + (skewness / 2 - reach) * cutter.factor[axis]
            high[axis] = middle[axis] + (skewness / 2 + reach) * cutter.factor[axis]
        weights[0] = both / (reach * (2 * reach - skewness))
        weights[1] = both / (reach * (2 * reach + skewness))
        cutter.weights[cutter.count] = both - weights[0] - weights[1]
        cutter.count += 1


def _keep_inside(run: SolveState, cutter: Cutter, cuts: Cuts) -> None:
    for axis in range(run.dims):
        _keep_between(cutter, axis, run.lower[axis], run.upper[axis])
    for draw in range(cuts.variate_count):
        _keep_between(cutter, run.dims + 1 + draw, cuts.variates[draw].lower, cuts.variates[draw].upper)


@inlined
def _keep_between(cutter: Cutter, axis: int, lower: float, upper: float) -> None:
    points = cutter.points
    stride = cutter.stride
    mean = clamp(cutter.piece[at(axis)], lower, upper)
    least = mean - (1 - _INSIDE) * (mean - lower)
    most = mean + (1 - _INSIDE) * (upper - mean)
    for index in range(cutter.count):
        points[index * stride + axis] = clamp(points[index * stride + axis], least, most)


def _add_column(cutter: Cutter, rests: Floats, dims: Fixed, stride: Fixed) -> bool:
    """The widest axis goes first, as only its skewness is sure to be kept."""
    piece = cutter.piece
    factor = cutter.factor
    axis = -1
    widest = 0.0
    for other in range(dims):
        size = piece[at(other)] * piece[at(other)] + _WIDE * variance(piece, other)
        if rests[other] > max(_THIN * variance(piece, other), widest * size):
            axis = other
            widest = rests[other] / size
    if axis < 0:
        return False
    pivot = rests[axis]
    third = piece[at(axis) + THIRD]
    column = factor[cutter.rank * stride :]
    sd = math.sqrt(pivot)
    for other in range(dims):
        rest = covariance(piece, other, axis)
        for earlier in range(cutter.rank):
            rest -= factor[earlier * stride + other] * factor[earlier * stride + axis]
        column[other] = sd if other == axis else rest / sd
        if column[other] * column[other] > rests[other] and other != axis:
            column[other] = math.sqrt(rests[other]) * (1 if rest > 0 else -1)
        rests[other] = max(rests[other] - column[other] * column[other], 0) * (other != axis)
    for earlier in range(cutter.rank):
        shared = factor[earlier * stride + axis]
        third -= shared * shared * shared * cutter.skews[earlier]
    most = _MOST_SKEW if pivot > variance(piece, axis) / 2 else 1.0
    cutter.skews[cutter.rank] = clamp(third / (pivot * sd + 1e-300), -most, most)
    cutter.widest = widest if cutter.rank == 0 else cutter.widest
    cutter.lines += widest > _THREAD * cutter.widest
    return True


def _is_cut(run: SolveState, cutter: Cutter, cuts: Cuts, first: int) -> bool:
    """Put the piece's parts on the stack, if it meets one of the cuts from `first` on."""
    if first < cuts.count and cutter.rank:
        for index in range(cutter.count):
            evaluate(run, cuts.levels, cutter.points[index * cutter.stride :], cutter.levels[index * 2 * cuts.count :])
    for cut in range(first, cuts.count):
        if cuts.kinds[cut] >= DRAW:
            centre(cutter.piece, cutter.dims, cutter.points)
            _draw(run, cutter, cuts, cut)
            return True
        levels = cutter.levels[2 * cut :]
        change = 0.0
        for index in range(1, cutter.count):
            change = max(change, abs(levels[index * 2 * cuts.count] - levels[0]))
        if change > 0 and (cuts.kinds[cut] == FLOOR or abs(levels[0]) < 3 * change) and _halve(run, cutter, cuts, cut):
            return True
    return False


def _halve(run: SolveState, cutter: Cutter, cuts: Cuts, cut: int) -> bool:
    """Cut where the level, taken as linear within the piece, throws its switch."""
    levels = cutter.levels[2 * cut :]
    apart = 2 * cuts.count
    slopes = scratch(MOST_CUTTER_DIMS)
    direction = scratch(MOST_CUTTER_DIMS)
    mean = levels[0]
    square = 0.0
    skewness = 0.0
    clear(slopes, cutter.rank)
    for index in range(cutter.count):
        rise = cutter.weights[index] * (levels[index * apart] - levels[0])
        mean += rise
        for column in range(cutter.rank):
            slopes[column] += rise * cutter.scores[2 * column + (index >> column & 1)]
    for column in range(cutter.rank):
        square += slopes[column] * slopes[column]
    sd = math.sqrt(square)
    clear(direction, cutter.dims)
    for column in range(cutter.rank):
        share = slopes[column] / (sd + 1e-300)
        skewness += share * share * share * cutter.skews[column]
        for axis in range(cutter.dims):
            direction[axis] += share * cutter.factor[column * cutter.stride + axis]
    is_floor = cuts.kinds[cut] != COMPARISON
    place = ((np.floor(mean + 0.5) if is_floor else 0.0) - mean) / (sd + 1e-300)
    tilt = tilt_of(skewness)
    low = -tilt - half_width(tilt)
    high = -tilt + half_width(tilt)
    if not low + _SLIVER < place < high - _SLIVER or (is_floor and sd > _MOST_STEPS):
        return False
    cutter.piece[TAG] = cut if is_floor and (high - place) * sd > 1 else cut + 1  # again only if it holds another step
    take_slice(cutter.piece, cutter.dims, direction, skewness, tilt, place, high, append(run, cutter.stack, 0))
    cutter.piece[TAG] = cut if is_floor and (place - low) * sd > 1 else cut + 1
    take_slice(cutter.piece, cutter.dims, direction, skewness, tilt, low, place, append(run, cutter.stack, 0))
    return True


def _draw(run: SolveState, cutter: Cutter, cuts: Cuts, cut: int) -> None:
    """Put the piece on the stack once for each stratum of a draw, whose shape is taken at its centre."""
    variate = cuts.variates[cuts.kinds[cut] - DRAW]
    evaluate(run, cuts.levels, cutter.points, cutter.levels)
    shape = cutter.levels[2 * cut :]
    if variate.count == 0 or shape[0] != variate.shape[0] or shape[1] != variate.shape[1]:
        copy(variate.shape, shape, 2)
        variate.count = 0
        call_host(run.host, LIST_STRATA, variate.number)
        if variate.count == 0:
            stop(run, HALTED)
    merged = 1
    while variate.is_continuous and variate.count >= 2 * merged * _LEAST_STRATA:
        if 8 * merged * merged * merged * cutter.share > 1:  # the error goes as share × the cube of a stratum's width
            break
        merged *= 2
    stratum = scratch(STRATUM)
    axis = run.dims + 1 + cuts.kinds[cut] - DRAW
    for start in range(0, variate.count, merged):
        clear(stratum, STRATUM)
        for index in range(start, min(start + merged, variate.count)):
            add_parcel(stratum, 1, variate.strata[index * STRATUM :])
        if variate.is_continuous:
            fit_between(stratum, 1, 0, variate.lower, variate.upper)
        part = append_copy(run, cutter.stack, cutter.piece)
        part[MASS] *= stratum[MASS]
        part[TAG] = cut + 1
        part[at(axis)] = stratum[HEAD]
        part[at(axis) + THIRD] = stratum[HEAD + THIRD]
        part[at(axis + 1) - 1] = variance(stratum, 0)
