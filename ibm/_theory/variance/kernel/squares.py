"""Sums of the squares of rows, and the products of tiles that make them quick."""

from ibm._jit.language import Floats, scratch
from ibm._theory.variance.kernel.rows import LANES, SweepState, add, scale

BLOCK = 32  # rows whose squares are added to a sum at once
STRIP = 4  # of a product's rows, which stay in registers meanwhile
TILE_WORK = 0.06  # in about nanoseconds, for each product of two numbers


def sum_of(sweep: SweepState, total: int) -> Floats:
    return sweep.sums[total * sweep.width * sweep.width :]


def queue_square(sweep: SweepState, total: int, values: Floats, weight: float) -> None:
    place = total * BLOCK + sweep.waiting_counts[total]
    scale(sweep.waiting[place * sweep.width :], values, 1, sweep.width)
    sweep.waiting_weights[place] = weight
    sweep.waiting_counts[total] += 1
    sweep.work += TILE_WORK / 2 * sweep.width * sweep.width
    if sweep.waiting_counts[total] == BLOCK:
        add_squares(sweep, total)


def add_squares(sweep: SweepState, total: int) -> None:
    """Those that wait, by tiles of the sum. A tile beside the diagonal counts twice, for its mirror image too."""
    width, count = sweep.width, sweep.waiting_counts[total]
    rows, weights = sweep.waiting[total * BLOCK * width :], sweep.waiting_weights[total * BLOCK :]
    weighted = scratch(BLOCK * STRIP)
    for first in range(0, sweep.count if count else 0, STRIP):
        for row in range(count):
            _scale_strip(weighted[row * STRIP :], rows[row * width + first :], weights[row])
        for start in range(first - first % LANES, width, LANES):
            corner = sum_of(sweep, total)[first * width + start :]
            add_tile(corner, weighted, rows[start:], count, width, 1 + (start > first))
    sweep.waiting_counts[total] = 0


def _scale_strip(target: Floats, source: Floats, weight: float) -> None:
    for place in range(STRIP):
        target[place] = weight * source[place]


def add_tile(total: Floats, strips: Floats, rows: Floats, count: int, width: int, times: float) -> None:
    """To `STRIP` rows of `LANES` numbers, add so many times the outer products of `count` strips and rows."""
    tile = scratch(STRIP * LANES)
    for place in range(STRIP * LANES):
        tile[place] = 0
    for row in range(count):
        factors, values = strips[row * STRIP :], rows[row * width :]
        for place in range(STRIP):
            for lane in range(LANES):
                tile[place * LANES + lane] += factors[place] * values[lane]
    for place in range(STRIP):
        add(total[place * width :], tile[place * LANES :], times, LANES)
