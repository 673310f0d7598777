"""Taping events with a partner. The kernel lists the fish, and `variance/meetings` writes the entries.

An event with a rate is taped between steps, for half of each step on either side (Strang's splitting).
"""

from ibm._jit.language import Floats, call_host
from ibm._theory.pde.kernel.census import (
    DIFFERENCE_STEP,
    delta_below,
    delta_of,
    field_delta,
    link_field,
    take_census,
)
from ibm._theory.pde.kernel.cutting import TAPE_MEETING, begin, next_piece
from ibm._theory.pde.kernel.mesh import remesh
from ibm._theory.pde.kernel.parcels import MASS, copy_all, row
from ibm._theory.pde.kernel.state import (
    HALTED,
    OK,
    OUT_OF_WORK,
    Happening,
    Meeting,
    SolveState,
    copy,
    evaluate,
    freeze,
    show_value,
    spend,
    stop,
)
from ibm._theory.pde.kernel.step import build_felt_profiles, perform, save
from ibm._theory.pde.kernel.tape import gentler

RATED = -1  # in place of the number of a meeting: all those that have rates
# A row. Then come the point, the columns, and their derivatives by each axis, shared value and field.
PARCEL, PIECE, POINT_MASS, POINT_STATE, POINT = range(5)


def tape_scheduled(run: SolveState, happening: Happening) -> None:
    """The census must be up to date. The fish as they were are left in the saved state."""
    _list_fish(run, run.meetings[happening.meeting - 1])
    save(run, run.stepper.saved)
    run.tape.is_on = False
    perform(run, happening)
    remesh(run)
    run.tape.is_on = True
    _ask_host(run, happening.meeting - 1)


def tape_rated(run: SolveState, ahead: float) -> None:
    """For the time that is owed, and so far ahead."""
    tape = run.tape
    if not (tape.is_on and run.rated_meetings and tape.owed + ahead > 0):
        return
    freeze(run)
    for index in range(run.rated_meetings):
        if run.meetings[index].reads.field_count:
            build_felt_profiles(run, 0)
        _list_fish(run, run.meetings[index])
    tape.owed += ahead
    _ask_host(run, RATED)
    tape.owed = -ahead
    take_census(run, run.felt)


def _ask_host(run: SolveState, number: int) -> None:
    """It gives the living new nodes. It works on a copy, since Python does not see lists swap their rows."""
    if run.status == OK:
        run.tape.is_answered = False
        copy_all(run.tape.base.living, run.living)
        call_host(run.host, TAPE_MEETING, number)
        copy_all(run.living, run.tape.base.living)
        if not run.tape.is_answered:
            stop(run, HALTED)


def _list_fish(run: SolveState, meeting: Meeting) -> None:
    cutter = run.cutter
    reads = meeting.reads
    changes = run.dims + reads.count + reads.field_count
    width = POINT + run.dims + meeting.width * (1 + changes)
    for place in range(reads.field_count):
        meeting.readers[place] = link_field(run, reads.fields[place])
        run.tape.deltas[place] = field_delta(run, reads.fields[place])
    meeting.count = 0
    for index in range(run.living.count):
        begin(run, cutter, meeting.cuts, row(run.living, index), run.dims)
        while next_piece(run, cutter, meeting.cuts):
            if (meeting.count + cutter.count) * width > meeting.capacity:
                stop(run, OUT_OF_WORK)
                return
            for point in range(cutter.count):
                listed = meeting.rows[(meeting.count + point) * width :]
                listed[PARCEL] = index
                listed[PIECE] = meeting.count
                listed[POINT_MASS] = cutter.piece[MASS] * cutter.weights[point]
                listed[POINT_STATE] = run.state
                copy(listed[POINT:], cutter.points[point * cutter.stride :], run.dims)
                _fill(run, meeting, cutter.points[point * cutter.stride :], listed[POINT + run.dims :])
            meeting.count += cutter.count
            spend(run, cutter.count * changes * meeting.cuts.cost)


def _fill(run: SolveState, meeting: Meeting, point: Floats, columns: Floats) -> None:
    reads = meeting.reads
    evaluate(run, meeting.columns, point, columns)
    for axis in range(run.dims):
        _differ_along(run, meeting, point, columns, axis)
    for place in range(reads.count):
        index = reads.shared[place]
        for side in range(2 if delta_below(run, index) else 1):
            delta = (1 - 2 * side) * delta_of(run, index)
            show_value(run, index, run.shared[index] + delta)
            _differ_on_side(run, meeting, point, columns, run.dims + place, delta)
        show_value(run, index, run.shared[index])
    for place in range(reads.field_count):
        for side in range(run.tape.sides):
            delta = run.slots[run.first_delta + reads.fields[place]] = (1 - 2 * side) * run.tape.deltas[place]
            _differ_on_side(run, meeting, point, columns, run.dims + reads.count + place, delta)
        run.slots[run.first_delta + reads.fields[place]] = 0


def _differ_on_side(
    run: SolveState, meeting: Meeting, point: Floats, columns: Floats, change: int, delta: float
) -> None:
    """The side below follows that above, and leaves the mean of both."""
    slopes = columns[(1 + change) * meeting.width :]
    copy(run.tape.probed, slopes, meeting.width)
    _differ(run, meeting, point, columns, change, delta)
    for column in range(meeting.width if delta < 0 else 0):
        slopes[column] = (slopes[column] + run.tape.probed[column]) / 2


def _differ_along(run: SolveState, meeting: Meeting, point: Floats, columns: Floats, axis: int) -> None:
    value = point[axis]
    delta = DIFFERENCE_STEP * (abs(value) + 0.1 * run.tape.scales[axis])
    slopes = columns[(1 + axis) * meeting.width :]
    point[axis] = value - delta
    _differ(run, meeting, point, columns, axis, -delta)
    copy(run.tape.probed, slopes, meeting.width)
    point[axis] = value + delta
    _differ(run, meeting, point, columns, axis, delta)
    point[axis] = value
    for column in range(meeting.width if axis != run.age_axis else 0):  # a newborn's age cannot be less
        slopes[column] = gentler(slopes[column], run.tape.probed[column])


def _differ(run: SolveState, meeting: Meeting, point: Floats, columns: Floats, change: int, delta: float) -> None:
    slopes = columns[(1 + change) * meeting.width :]
    evaluate(run, meeting.columns, point, slopes)
    for column in range(meeting.width):
        slopes[column] = (slopes[column] - columns[column]) / delta
