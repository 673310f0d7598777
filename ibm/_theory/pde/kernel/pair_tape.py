"""The transpose of a sum over pairs: from the responses to what is read, to those to the fish that are summed.

Each parcel reads at its centre; or, where many share one coordinate, between the two nearest of fewer *knots*.
A parcel's part in the sum is worked out alone, and again after a small change to it.
"""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.pair_boxes import reader_at
from ibm._theory.pde.kernel.pair_tables import empty_table, list_parcel
from ibm._theory.pde.kernel.pair_terms import NEGATIVE, POSITIVE, SUMS, sum_terms
from ibm._theory.pde.kernel.parcels import MASS, MOST_DIMS, MOST_WIDTH, NODE, STATE, at, centre, is_sharp, row, variance
from ibm._theory.pde.kernel.shifts import moved_parcel
from ibm._theory.pde.kernel.state import (
    FULL,
    MOST_ARGUMENTS,
    OK,
    CensusStage,
    PairTable,
    ProfileReader,
    SolveState,
    evaluate,
    show_state,
    show_value,
    stop,
)
from ibm._theory.pde.kernel.tape import gentler, link, link_at, link_slope, paired_node

_SPARE_TABLE = 2  # its boxes hold a row for each parcel: the lookup's arguments, and then a part of its sum
_PART = MOST_ARGUMENTS
_HELD = _PART + 1  # a part that is set aside
_ROW = _HELD + 1
_KNOTS = 4  # for each cell along an axis
_SAMPLED = 8  # readers, for the size of a sum


def size_of_sum(run: SolveState, stage: CensusStage) -> float:
    """The largest that a few fish read, without signs."""
    pairs = stage.pairs
    table = stage.pairs.tables[0]
    sums = scratch(SUMS)
    size = 0.0
    for sample in range(min(_SAMPLED, table.reader_count)):
        sum_terms(run, pairs, table, reader_at(pairs, table, sample * table.reader_count // _SAMPLED), sums)
        size = max(size, sums[POSITIVE] + sums[NEGATIVE])
    return size


def list_readers(run: SolveState, stage: CensusStage, field: ProfileReader) -> None:
    """The table's `used` rows are the parcels, or else knots, which the parcels' rows then follow."""
    pairs = stage.pairs
    knots = _KNOTS * run.cells
    table = pairs.tables[_SPARE_TABLE]
    is_line = pairs.own == 1 and pairs.own_continuous == 1 and not pairs.tables[0].has_atoms
    if (run.living.count + knots) * _ROW > table.capacity:
        stop(run, FULL)
        return
    table.used = knots if is_line and run.living.count > 2 * knots else run.living.count
    rows = table.boxes[knots * _ROW * (table.used < run.living.count) :]
    _list_arguments(run, field, rows)
    if table.used < run.living.count:
        _place_knots(run, table, rows)


def _place_knots(run: SolveState, table: PairTable, rows: Floats) -> None:
    """Evenly. Each parcel's row is left with its place among them."""
    low = math.inf
    high = -math.inf
    for index in range(run.living.count):
        if rows[index * _ROW] != 0:
            low = min(low, rows[index * _ROW + 1])
            high = max(high, rows[index * _ROW + 1])
    spacing = (high - low) / (table.used - 1) + 1e-300
    for knot in range(table.used):
        own = table.boxes[knot * _ROW :]
        own[0] = low <= high
        own[1] = low + knot * spacing
        own[_PART] = 0
    for index in range(run.living.count):
        rows[index * _ROW + _PART] = (rows[index * _ROW + 1] - low) / spacing


def link_knots(run: SolveState, stage: CensusStage, knots: int, readers: int) -> None:
    """From the parcels' nodes to those of the table's rows. It comes after all that reads the latter."""
    table = stage.pairs.tables[_SPARE_TABLE]
    for index in range(run.living.count if run.status == OK else 0):
        if table.used == run.living.count:
            link(run, knots + index, readers + index, 1)
            continue
        own = table.boxes[(table.used + index) * _ROW :]
        if own[0] != 0 and own[_PART] >= 0:
            knot = min(int(own[_PART]), table.used - 2)
            link(run, knots + knot, readers + index, knot + 1 - own[_PART])
            link(run, knots + knot + 1, readers + index, own[_PART] - knot)


def _list_arguments(run: SolveState, field: ProfileReader, rows: Floats) -> None:
    point = scratch(MOST_DIMS)
    point[run.dims] = 0
    for index in range(run.living.count):
        centre(row(run.living, index), run.dims, point)
        show_state(run, int(row(run.living, index)[STATE]))
        evaluate(run, field.argument, point, rows[index * _ROW :])
        rows[index * _ROW + _PART] = 0


def _add_part(run: SolveState, stage: CensusStage, parcel: Floats, weight: float) -> None:
    """Add a multiple of what each reader gets from this parcel."""
    pairs = stage.pairs
    table = stage.pairs.tables[_SPARE_TABLE]
    sums = scratch(SUMS)
    empty_table(run, pairs, table)
    list_parcel(run, stage, table, parcel)
    for index in range(table.used if table.point_count and run.status == OK else 0):
        reader = table.boxes[index * _ROW :]
        if reader[0] != 0:
            sum_terms(run, pairs, table, reader[1:], sums)
            reader[_PART] += weight * (sums[POSITIVE] - sums[NEGATIVE])


def _link_parts(run: SolveState, stage: CensusStage, target: int, readers: int) -> None:
    table = stage.pairs.tables[_SPARE_TABLE]
    rows = table.boxes
    for index in range(table.used if run.status == OK else 0):
        link(run, target, readers + index, rows[index * _ROW + _PART])
        rows[index * _ROW + _PART] = 0


def link_summed(run: SolveState, stage: CensusStage, readers: int) -> None:
    """Each fish's response u gains v, which is linear in a parcel. The variance gains Σ (u + v)² − u²."""
    point = scratch(MOST_DIMS)
    for index in range(run.living.count):
        parcel = row(run.living, index)
        node = int(parcel[NODE])
        mass = parcel[MASS]
        mean = paired_node(run)
        centre(parcel, run.dims, point)
        link(run, node, mean, 1)
        link(run, mean - 1, mean, mass)
        link_at(run, mean - 1, node, point, 2 * mass)
        _add_part(run, stage, parcel, 1 / mass)
        _link_parts(run, stage, mean, readers)
        for axis in range(run.dims):
            slope = paired_node(run)
            link_slope(run, node, axis, parcel[at(axis)], slope, 1)
            link(run, slope - 1, slope, mass * variance(parcel, axis))
            link(run, slope - 1, node + 1 + axis, 2 * mass * variance(parcel, axis))
            _add_slope(run, stage, parcel, axis)
            _link_parts(run, stage, slope, readers)


def _add_slope(run: SolveState, stage: CensusStage, parcel: Floats, axis: int) -> None:
    """What a point cohort reads of itself may jump as it is moved, though it would move along. That is no slope."""
    table = stage.pairs.tables[_SPARE_TABLE]
    moved = scratch(MOST_WIDTH)
    may_jump = stage.pairs.cuts.count > 0 and is_sharp(parcel, axis)
    may_jump = may_jump and run.lower[axis] < parcel[at(axis)] < run.upper[axis]
    for side in range(2):
        weight = moved_parcel(run, parcel, 1 + 2 * axis + side, moved)
        if not weight:
            return
        _add_part(run, stage, moved, weight)
        if may_jump:
            _add_part(run, stage, parcel, -weight)
        for index in range(table.used if may_jump and run.status == OK else 0):
            reader = table.boxes[index * _ROW :]
            part = reader[_PART]
            reader[_PART] = 2 * gentler(reader[_HELD], part) if side else 0.0
            reader[_HELD] = part


def link_inner_field(
    run: SolveState, stage: CensusStage, readers: int, field: int, inner_readers: int, below: float, above: float
) -> None:
    """The fish that are summed themselves read this field. It is perturbed by `below` and by `above`."""
    for index in range(run.living.count):
        run.slots[run.first_delta + field] = above
        _add_part(run, stage, row(run.living, index), 1 / (above - below))
        run.slots[run.first_delta + field] = below
        _add_part(run, stage, row(run.living, index), -1 / (above - below))
        _link_parts(run, stage, inner_readers + index, readers)
    run.slots[run.first_delta + field] = 0


def link_inner_value(
    run: SolveState, stage: CensusStage, readers: int, shared: int, below: float, above: float
) -> None:
    """The same for a shared value."""
    for index in range(run.living.count):
        show_value(run, shared, run.shared[shared] + above)
        _add_part(run, stage, row(run.living, index), 1 / (above - below))
        show_value(run, shared, run.shared[shared] + below)
        _add_part(run, stage, row(run.living, index), -1 / (above - below))
    show_value(run, shared, run.shared[shared])
    _link_parts(run, stage, run.tape.shared_nodes[shared], readers)
