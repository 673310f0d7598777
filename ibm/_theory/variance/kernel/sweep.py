"""Applying a tape from its last entry to its first, and writing down the linear model of each interval."""

import math

from ibm._jit.language import Floats, copy, inlined
from ibm._theory.pde.kernel.tape import (
    CHANCE,
    DETAIL,
    HAZARD,
    KIND_SHIFT,
    NOBODY,
    NODE_MASK,
    PRODUCT,
    ROW_SHIFT,
    SQUARE,
    WEIGHT,
)
from ibm._theory.variance.kernel.basis import change_basis, gather_rows, most_numbers, widen
from ibm._theory.variance.kernel.rows import WAITING, SweepState, add, clear, new_row, padded, release, row_of, scale
from ibm._theory.variance.kernel.squares import BLOCK, add_squares, queue_square, sum_of

PRUNE, APPLY = range(2)  # tasks
FIRST_SUM = 2  # of the tape's, which has two for each source: of its products, and of its squares
_IS_LAST = 1 << KIND_SHIFT - 1  # flags of an entry: none that is applied later reads its source,
_IS_PAIRS_LAST = 1 << KIND_SHIFT - 2  # or the node before that
_LEAST_CHANCE = 1e-300
_BATCH = 2**16  # entries, between looks at the work
_ENTRY_WORK, _NUMBER_WORK, _FUNCTION_WORK = 4.0, 0.2, 12.0  # in about nanoseconds


def enter(sweep: SweepState, task: int) -> None:
    if task == PRUNE:
        _prune(sweep)
        return
    while sweep.record >= 0 and sweep.work < sweep.pause and _has_room(sweep):
        if sweep.last > sweep.starts[sweep.record]:
            _apply_batch(sweep)
        else:
            _end_interval(sweep)


def _has_room(sweep: SweepState) -> bool:
    return sweep.rows_wanted <= sweep.row_room and sweep.sums_wanted <= sweep.sum_room


def _prune(sweep: SweepState) -> None:
    """Keep only the entries that add to something that is read, and flag the last reading of each node."""
    places, keys, weights = sweep.places, sweep.keys, sweep.weights
    places[NOBODY] = WAITING
    kept = first = 0
    for record in range(sweep.record_count):
        last = sweep.starts[record + 1]
        for entry in range(first, last):
            key = keys[entry]
            kind, target, source = _parts(key)
            if not (SQUARE <= kind <= PRODUCT or places[target]):
                continue
            if kind != WEIGHT:
                key |= _IS_LAST * (places[source] == 0)
                places[source] = WAITING
            if kind == PRODUCT:
                key |= _IS_PAIRS_LAST * (places[source - 1] == 0)
                places[source - 1] = WAITING
            keys[kept], weights[kept] = key, weights[entry]
            kept += 1
        first, sweep.starts[record + 1] = last, kept
    sweep.work += _ENTRY_WORK * first


@inlined
def _parts(key: int) -> tuple[int, int, int]:
    return key >> KIND_SHIFT, key >> ROW_SHIFT & NODE_MASK, key & NODE_MASK


def _apply_batch(sweep: SweepState) -> None:
    """Each entry takes at most one new row."""
    free = sweep.row_room // sweep.width - sweep.used + sweep.spare_count
    if free < sweep.used // 8 + 1:
        sweep.rows_wanted = sweep.row_room + 1
        return
    first = max(sweep.starts[sweep.record], sweep.last - min(free, _BATCH))
    sweep.work += _ENTRY_WORK * (sweep.last - first)
    added = 0
    for entry in range(sweep.last - 1, first - 1, -1):
        added += _apply(sweep, sweep.keys[entry], sweep.weights[entry])
    sweep.work += _NUMBER_WORK * added * sweep.width
    sweep.last = first


@inlined
def _apply(sweep: SweepState, key: int, weight: float) -> int:
    """Returns the number of rows that it added to others."""
    kind, target, source = _parts(key)
    added = 0
    if sweep.places[source] > 0:
        values = row_of(sweep, source)
        added = 1
        if kind > DETAIL:
            added = _apply_nonlinear(sweep, kind, target, source, weight)
        elif sweep.places[target] > 0:
            add(row_of(sweep, target), values, weight, sweep.width)
        elif key & _IS_LAST:
            _hand_over(sweep, source, target, weight)
            return 1
        else:
            scale(new_row(sweep, target), values, weight, sweep.width)
        if key & _IS_LAST:
            release(sweep, source)
    if key & _IS_PAIRS_LAST and sweep.places[source - 1] > 0:
        release(sweep, source - 1)
    return added


@inlined
def _hand_over(sweep: SweepState, source: int, target: int, weight: float) -> None:
    """The row of a node that is read no more becomes that of one which has none yet."""
    row = sweep.places[source] - 1
    sweep.places[source], sweep.places[target], sweep.owners[row] = WAITING, row + 1, target
    if weight != 1:
        scale(sweep.rows[row * sweep.width :], sweep.rows[row * sweep.width :], weight, sweep.width)


def _apply_nonlinear(sweep: SweepState, kind: int, target: int, source: int, weight: float) -> int:
    values, width, added = row_of(sweep, source), sweep.width, 0
    if kind == SQUARE:
        queue_square(sweep, target, values, weight)
    elif kind == PRODUCT:
        for place in range(sweep.count if sweep.places[source - 1] > 0 else 0):
            if values[place] != 0:
                add(sum_of(sweep, target)[place * width :], row_of(sweep, source - 1), weight * values[place], width)
                added += 1
    elif kind != WEIGHT:
        if sweep.places[target] <= 0:
            clear(new_row(sweep, target), width)
        _add_function(row_of(sweep, target), values, weight, sweep.count, kind)
        sweep.work += _FUNCTION_WORK * width
    return added


def _add_function(target: Floats, source: Floats, weight: float, count: int, kind: int) -> None:
    for place in range(count):
        value = source[place]
        if value > 0 and kind == CHANCE:
            target[place] -= weight * math.expm1(-value)
        elif value > 0 and kind == HAZARD:
            target[place] -= weight * (math.log1p(-value) if value < 1 else math.log(_LEAST_CHANCE))


def _end_interval(sweep: SweepState) -> None:
    """Write its model and start the one before, unless that needs more room."""
    shared, count = gather_rows(sweep), sweep.count
    width = padded(count + sweep.seed_count + (shared if sweep.sum_count else 0))
    sweep.rows_wanted = most_numbers(sweep, width)
    written = sweep.written + count * (width + count * max(sweep.sum_count - FIRST_SUM, 0) // 2)
    sweep.sums_wanted = max(sweep.sum_count * width * max(width, BLOCK), written if sweep.sum_count else 0)
    if _has_room(sweep):
        sweep.counts[sweep.record] = count
        _write_noises(sweep)
        sweep.record -= 1
        if sweep.record >= 0:
            _seed(sweep, change_basis(sweep) if sweep.sum_count else widen(sweep))


def _write_noises(sweep: SweepState) -> None:
    """The whole, which is the sum of all products, takes the place of the first source."""
    count, width, whole = sweep.count, sweep.width, sweep.model[sweep.written :]
    for total in range(FIRST_SUM, sweep.sum_count, 2):
        add_squares(sweep, total + 1)
        products, squares, noise = sum_of(sweep, total), sum_of(sweep, total + 1), sweep.model[sweep.written :]
        for first in range(count):
            for second in range(count):
                one, other = first * width + second, second * width + first
                own = noise[first * count + second] = (products[one] + products[other]) / 2
                if total > FIRST_SUM:
                    whole[first * count + second] += own
                    noise[first * count + second] += (squares[one] + squares[other]) / 2
        sweep.written += count * count
    sweep.work += sweep.sum_count * width * width


def _seed(sweep: SweepState, older: int) -> None:
    """Take up the rows that are held, and add a response for each of the record's seeds."""
    sweep.count = older + sweep.seed_count
    width = sweep.width = padded(sweep.count)
    copy(sweep.rows, 0, sweep.held, 0, sweep.used * width)
    for seed in range(sweep.seed_count):
        node = sweep.seeds[sweep.record] + seed
        if sweep.places[node]:
            clear(new_row(sweep, node), width)
            row_of(sweep, node)[older + seed] = 1
    clear(sweep.sums, sweep.sum_count * width * width)
