"""The kernel that applies a tape from its last entry to its first, to many responses at once.

A node has a row of numbers only from the first entry that adds to it until the last that reads it, so the rows in use
are few, and an entry that reads a node without one costs nothing.
"""

import math

from ibm._jit.language import Floats, Ints, Struct, scratch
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

PRUNE, APPLY = range(2)  # tasks
LANES = 8  # a row's length is a multiple of this
BLOCK = 32  # rows whose squares are added to a sum at once
_STRIP = 4  # of a sum's rows, which stay in registers meanwhile
_IS_LAST = 1 << KIND_SHIFT - 1  # flags of an entry: none that is applied later reads its source,
_IS_PAIRS_LAST = 1 << KIND_SHIFT - 2  # or the node before that
_LEAST_CHANCE = 1e-300
_ENTRY_WORK, _NUMBER_WORK, _SQUARE_WORK, _FUNCTION_WORK = 4.0, 0.2, 0.03, 12.0  # in about nanoseconds


class SweepState(Struct):
    keys: Ints
    weights: Floats
    first: int  # the entries in hand are from here up to `last`, which falls as they are applied
    last: int
    kept: int  # by pruning, so far
    is_read: Ints  # of each node, in pruning; and then 1 + its row, or 0
    rows: Floats
    width: int
    owners: Ints  # of each row, its node or 0
    used: int
    capacity: int
    spare: Ints  # rows that are free again
    spare_count: int
    sums: Floats  # [sum, response, response], of which only the symmetric part counts
    sum_count: int
    waiting: Floats  # [sum, block, response]: rows that have yet to be squared
    waiting_weights: Floats
    waiting_counts: Ints
    work: float
    pause: float


def enter(sweep: SweepState, task: int) -> None:
    if task == PRUNE:
        _prune(sweep)
        return
    while sweep.last > sweep.first and (sweep.spare_count or sweep.used < sweep.capacity) and sweep.work < sweep.pause:
        sweep.last -= 1
        _apply(sweep, sweep.keys[sweep.last], sweep.weights[sweep.last])
    for total in range(sweep.sum_count if sweep.last == sweep.first else 0):
        _add_squares(sweep, total)


def _prune(sweep: SweepState) -> None:
    """Keep only the entries that add to something that is read, and flag the last reading of each node."""
    is_read = sweep.is_read
    is_read[NOBODY] = 1
    for entry in range(sweep.first, sweep.last):
        key = sweep.keys[entry]
        kind, source = key >> KIND_SHIFT, key & NODE_MASK
        if SQUARE <= kind <= PRODUCT or (kind != WEIGHT and is_read[key >> ROW_SHIFT & NODE_MASK]):
            key |= _IS_LAST * (1 - is_read[source])
            is_read[source] = 1
            if kind == PRODUCT:
                key |= _IS_PAIRS_LAST * (1 - is_read[source - 1])
                is_read[source - 1] = 1
            sweep.keys[sweep.kept], sweep.weights[sweep.kept] = key, sweep.weights[entry]
            sweep.kept += 1
    sweep.work += _ENTRY_WORK * (sweep.last - sweep.first)


def _apply(sweep: SweepState, key: int, weight: float) -> None:
    kind, target, source, width = key >> KIND_SHIFT, key >> ROW_SHIFT & NODE_MASK, key & NODE_MASK, sweep.width
    sweep.work += _ENTRY_WORK
    if sweep.is_read[source]:
        values = _row(sweep, source)
        if kind <= DETAIL:
            sweep.work += _NUMBER_WORK * width
            if sweep.is_read[target]:
                _add(_row(sweep, target), values, weight, width)
            elif key & _IS_LAST:
                _hand_over(sweep, source, target, weight)
                return
            else:
                _scale(_new_row(sweep, target), values, weight, width)
        elif kind >= HAZARD:
            _add_function(_row(sweep, target), values, weight, width, kind)
            sweep.work += _FUNCTION_WORK * width
        elif kind == SQUARE:
            _queue_square(sweep, target, values, weight)
        elif sweep.is_read[source - 1]:
            others, total = _row(sweep, source - 1), sweep.sums[target * width * width :]
            for place in range(width):
                if values[place] != 0:
                    _add(total[place * width :], others, weight * values[place], width)
                    sweep.work += _NUMBER_WORK * width
        if key & _IS_LAST:
            _release(sweep, source)
    if key & _IS_PAIRS_LAST and sweep.is_read[source - 1]:
        _release(sweep, source - 1)


def _row(sweep: SweepState, node: int) -> Floats:
    if not sweep.is_read[node]:
        cells = _new_row(sweep, node)
        for place in range(sweep.width):
            cells[place] = 0
    return sweep.rows[(sweep.is_read[node] - 1) * sweep.width :]


def _new_row(sweep: SweepState, node: int) -> Floats:
    """Of no particular values."""
    if sweep.spare_count:
        sweep.spare_count -= 1
        row = sweep.spare[sweep.spare_count]
    else:
        row = sweep.used
        sweep.used += 1
    sweep.is_read[node], sweep.owners[row] = row + 1, node
    return sweep.rows[row * sweep.width :]


def _hand_over(sweep: SweepState, source: int, target: int, weight: float) -> None:
    """The row of a node that is read no more becomes that of one which has none yet."""
    row = sweep.is_read[source] - 1
    sweep.is_read[source], sweep.is_read[target], sweep.owners[row] = 0, row + 1, target
    if weight != 1:
        _scale(sweep.rows[row * sweep.width :], sweep.rows[row * sweep.width :], weight, sweep.width)


def _release(sweep: SweepState, node: int) -> None:
    row = sweep.spare[sweep.spare_count] = sweep.is_read[node] - 1
    sweep.spare_count += 1
    sweep.is_read[node] = sweep.owners[row] = 0


def _add(target: Floats, source: Floats, weight: float, width: int) -> None:
    """By way of a few cells of its own, which lets the compiler use vectors."""
    sums = scratch(LANES)
    for start in range(0, width, LANES):
        own, added = target[start:], source[start:]
        for lane in range(LANES):
            sums[lane] = own[lane] + weight * added[lane]
        for lane in range(LANES):
            own[lane] = sums[lane]


def _scale(target: Floats, source: Floats, weight: float, width: int) -> None:
    products = scratch(LANES)
    for start in range(0, width, LANES):
        own, given = target[start:], source[start:]
        for lane in range(LANES):
            products[lane] = weight * given[lane]
        for lane in range(LANES):
            own[lane] = products[lane]


def _queue_square(sweep: SweepState, total: int, values: Floats, weight: float) -> None:
    place = total * BLOCK + sweep.waiting_counts[total]
    _scale(sweep.waiting[place * sweep.width :], values, 1, sweep.width)
    sweep.waiting_weights[place] = weight
    sweep.waiting_counts[total] += 1
    sweep.work += _SQUARE_WORK * sweep.width * sweep.width
    if sweep.waiting_counts[total] == BLOCK:
        _add_squares(sweep, total)


def _add_squares(sweep: SweepState, total: int) -> None:
    """Those that wait, by tiles of the sum. A tile beside the diagonal counts twice, for its mirror image too."""
    width, count = sweep.width, sweep.waiting_counts[total]
    rows, weights = sweep.waiting[total * BLOCK * width :], sweep.waiting_weights[total * BLOCK :]
    weighted = scratch(BLOCK * _STRIP)
    for first in range(0, width if count else 0, _STRIP):
        for row in range(count):
            _scale_strip(weighted[row * _STRIP :], rows[row * width + first :], weights[row])
        for start in range(first - first % LANES, width, LANES):
            corner = sweep.sums[(total * width + first) * width + start :]
            _add_tile(corner, weighted, rows[start:], count, width, 1 + (start > first))
    sweep.waiting_counts[total] = 0


def _scale_strip(target: Floats, source: Floats, weight: float) -> None:
    for place in range(_STRIP):
        target[place] = weight * source[place]


def _add_tile(total: Floats, weighted: Floats, rows: Floats, count: int, width: int, times: float) -> None:
    tile = scratch(_STRIP * LANES)
    for place in range(_STRIP * LANES):
        tile[place] = 0
    for row in range(count):
        factors, values = weighted[row * _STRIP :], rows[row * width :]
        for place in range(_STRIP):
            for lane in range(LANES):
                tile[place * LANES + lane] += factors[place] * values[lane]
    for place in range(_STRIP):
        _add(total[place * width :], tile[place * LANES :], times, LANES)


def _add_function(target: Floats, source: Floats, weight: float, width: int, kind: int) -> None:
    for place in range(width):
        value = source[place]
        if value > 0 and kind == CHANCE:
            target[place] -= weight * math.expm1(-value)
        elif value > 0:
            target[place] -= weight * (math.log1p(-value) if value < 1 else math.log(_LEAST_CHANCE))
