"""At a record, the responses to all later ones give way to a basis, as they are nearly dependent.

Shared numbers are kept exactly. The living's part is factored by Cholesky's method with pivots (Higham 1990). Each
vector of the basis is as long as it matters, so that the response to a record fades with distance from it.
"""

import math

from ibm._jit.language import Floats, copy
from ibm._theory.pde.kernel.tape import KIND_SHIFT, NODE_MASK, WEIGHT
from ibm._theory.variance.kernel.rows import LANES, SweepState, add, clear, padded, scale
from ibm._theory.variance.kernel.squares import STRIP, TILE_WORK, add_squares, add_tile, queue_square, sum_of

_GRAM, _FACTOR = range(2)  # sums that the tape leaves free
_NEGLIGIBLE = 1e-13  # squared size, relative to a recorded column, below which a direction is dropped
_LARGEST, _LEAST_SCALE = 1e300, 1e-150
_NUMBER_WORK = 0.2


def gather_rows(sweep: SweepState) -> int:
    """Close the gaps between the rows, and weigh them. Returns how many are to be kept exactly."""
    width, size = sweep.width, 0
    for row in range(sweep.used):
        if sweep.owners[row]:
            scale(sweep.rows[size * width :], sweep.rows[row * width :], 1, width)
            node = sweep.owners[size] = sweep.owners[row]
            sweep.places[node], sweep.importance[size] = size + 1, -1
            size += 1
    sweep.used, sweep.spare_count = size, 0
    entry, shared = sweep.last - 1, size
    while size > max(LANES, sweep.count // 2) and entry >= 0 and sweep.keys[entry] >> KIND_SHIFT == WEIGHT:
        place = sweep.places[sweep.keys[entry] & NODE_MASK]
        if place > 0:
            shared -= sweep.importance[place - 1] < 0
            sweep.importance[place - 1] = abs(sweep.weights[entry])
        entry -= 1
    return shared


def most_numbers(sweep: SweepState, width: int) -> int:
    """In `held`, for a basis of at most this width: the rows, the matrix that makes them, and one strip."""
    return (sweep.used + sweep.seed_count + (sweep.count if sweep.sum_count else 0) + 2 * STRIP) * width


def widen(sweep: SweepState) -> int:
    """Lay the rows out in `held` as they are, with room for the seeds. Returns the number of responses so far."""
    width = padded(sweep.count + sweep.seed_count)
    clear(sweep.held, sweep.used * width)
    for row in range(sweep.used):
        copy(sweep.held, row * width, sweep.rows, row * sweep.width, sweep.count)
    return sweep.count


def change_basis(sweep: SweepState) -> int:
    """The same in a basis, and write the responses' coordinates in that to the model."""
    rank = _factorise(sweep) if _sum_gram(sweep) else 0
    shared = 0
    for row in range(sweep.used):
        shared += _is_kept(sweep, row)
    width = padded(rank + shared + sweep.seed_count)
    clear(sweep.held, most_numbers(sweep, width))
    _project(sweep, rank, width)
    for row in range(sweep.used):
        if sweep.importance[row] < 0:
            clear(sweep.held[row * width :], width)
        if _is_kept(sweep, row):
            sweep.held[row * width + rank] = 1
            copy(sweep.model, sweep.written, sweep.rows, row * sweep.width, sweep.count)
            sweep.written += sweep.count
            rank += 1
    return rank


def _is_kept(sweep: SweepState, row: int) -> bool:
    for place in range(sweep.count if sweep.importance[row] < 0 else 0):
        if sweep.rows[row * sweep.width + place] != 0:
            return True
    return False


def _sum_gram(sweep: SweepState) -> bool:
    """The living's products of responses, each over its scale. False if no row is theirs."""
    gram, width, scales = sum_of(sweep, _GRAM), sweep.width, sweep.scales
    has_living = False
    for place in range(sweep.count):  # an older response that has faded is not scaled up
        scales[place] = place < sweep.count - sweep.seed_count
    for row in range(sweep.used):
        values = sweep.rows[row * width :]
        if sweep.importance[row] >= 0:
            queue_square(sweep, _GRAM, values, sweep.importance[row])
            has_living = True
        for place in range(sweep.count if sweep.importance[row] < 0 else 0):
            scales[place] *= values[place] == 0
    add_squares(sweep, _GRAM)
    for first in range(sweep.count if has_living else 0):
        scales[first] = max(math.sqrt(min(_LARGEST, gram[first * width + first])), scales[first], _LEAST_SCALE)
        for second in range(first + 1):
            both = min(_LARGEST, (gram[first * width + second] + gram[second * width + first]) / 2)
            gram[first * width + second] = gram[second * width + first] = both / (scales[first] * scales[second])
    return has_living


def _factorise(sweep: SweepState) -> int:
    """The factor's rows, each over its entry at the pivot. Returns the rank."""
    gram, factor, width = sum_of(sweep, _GRAM), sum_of(sweep, _FACTOR), sweep.width
    left, squares = sweep.waiting, sweep.waiting[width:]  # of the diagonal; and what was left of it at each pivot
    for place in range(sweep.count):
        left[place] = gram[place * width + place]
    for rank in range(sweep.count):
        pivot, largest = -1, _NEGLIGIBLE
        for place in range(sweep.count):
            if left[place] > largest:
                pivot, largest = place, left[place]
        if pivot < 0:
            return rank
        own = factor[rank * width :]
        scale(own, gram[pivot * width :], 1 / largest, width)
        for earlier in range(rank):
            add(own, factor[earlier * width :], -factor[earlier * width + pivot] * squares[earlier] / largest, width)
        for earlier in range(rank):
            own[sweep.pivots[earlier]] = 0
        own[pivot], squares[rank], sweep.pivots[rank] = 1, largest, pivot
        for place in range(sweep.count):
            left[place] -= largest * own[place] * own[place]
        sweep.work += _NUMBER_WORK * (rank + 10) * width
    return sweep.count


def _project(sweep: SweepState, rank: int, width: int) -> None:
    """The basis is the responses at the pivots, times a triangular matrix."""
    matrix = sweep.held[(sweep.used + STRIP) * width :]
    strips = matrix[rank * width :]
    _invert(sweep, rank, matrix, width)
    for first in range(0, sweep.used if rank else 0, STRIP):
        for row in range(min(STRIP, sweep.used - first)):
            values = sweep.rows[(first + row) * sweep.width :]
            for place in range(rank):
                strips[place * STRIP + row] = values[sweep.pivots[place]]
        for start in range(0, rank, LANES):
            add_tile(sweep.held[first * width + start :], strips, matrix[start:], min(start + LANES, rank), width, 1)
    sweep.work += (TILE_WORK * rank / 2 + 1) * rank * sweep.used


def _invert(sweep: SweepState, rank: int, matrix: Floats, width: int) -> None:
    """The factor at the pivots. Its rows, scaled to the length 1, go to the model as the coordinates."""
    coordinates = sweep.model[sweep.written :]
    sweep.written += rank * sweep.count
    for row in range(rank - 1, -1, -1):
        own = sum_of(sweep, _FACTOR)[row * sweep.width :]
        square = 0.0
        for place in range(sweep.count):
            square += own[place] * own[place]
        length = matrix[row * width + row] = math.sqrt(square)
        for place in range(sweep.count):
            coordinates[row * sweep.count + place] = own[place] * sweep.scales[place] / length
        for later in range(row + 1, rank):
            skipped = later - later % LANES
            target, source = matrix[row * width + skipped :], matrix[later * width + skipped :]
            add(target, source, -own[sweep.pivots[later]], padded(rank) - skipped)
    for row in range(rank):
        scale(matrix[row * width :], matrix[row * width :], 1 / sweep.scales[sweep.pivots[row]], width)
    sweep.work += _NUMBER_WORK * rank * (rank * rank / 6 + 10 * sweep.count)
