"""Taping a step or an event with its feedback, which is found by running it again with one value perturbed."""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.census import delta_below, delta_of, field_delta, link_field, take_census
from ibm._theory.pde.kernel.parcels import MASS, MOST_DIMS, NODE, STATE, at, centre, row, variance
from ibm._theory.pde.kernel.shifts import link_seams, link_shift
from ibm._theory.pde.kernel.state import OK, TIME, TOO_COARSE, Parcels, Reads, SolveState, clear, freeze, spend, stop
from ibm._theory.pde.kernel.step import build_felt_profiles, move, perform, restore, save
from ibm._theory.pde.kernel.stepping import plan
from ibm._theory.pde.kernel.tape import (
    NO_LOG,
    READS_LOG,
    WRITES_LOG,
    link,
    link_at,
    link_parcels,
    new_nodes,
)

STEP = -1  # in place of the number of a happening
_MOST_GAIN = 0.8  # of a loop of feedback within one step
_NEAR = 0.01  # in squared standard deviations: a parcel this close to the next in order is that one


def tape_operation(run: SolveState, what: int, length: float) -> None:
    """From the saved state. A step has been found already, and is taken again."""
    tape = run.tape
    stepper = run.stepper
    reads = stepper.reads if what == STEP else run.happenings[what].reads
    stepper.is_final = True
    restore(run, stepper.saved)
    freeze(run)
    for place in range(reads.count):
        tape.starts[place] = tape.shared_nodes[reads.shared[place]]
    twins = _link_fields(run, reads, what)
    tape.log_mode = WRITES_LOG
    tape.log_count = 0
    _run(run, what, length)
    save(run, tape.base)
    has_seams = tape.has_seams and reads.count + reads.field_count > 0
    tape.seams = new_nodes(run, run.living.count * run.dims) if has_seams else 0
    tape.log_mode = READS_LOG
    tape.is_perturbed = True
    for turn in range(reads.field_count * tape.sides):
        _tape_twins(run, what, length, reads.fields[turn // tape.sides], turn, twins)
    if what == STEP:
        restore(run, tape.base)
        freeze(run)
        take_census(run, run.felt)
        save(run, tape.base)
    _link_shared(run, reads, what, length)
    if tape.seams and run.status == OK:
        link_seams(run, tape.base.living)
    tape.log_mode = NO_LOG
    tape.is_perturbed = False
    stepper.is_final = False
    restore(run, tape.base)
    freeze(run)


def _run(run: SolveState, what: int, length: float) -> None:
    run.tape.log_count = 0
    if what == STEP:
        move(run, plan(run, length))
    else:
        if run.stepper.delta:
            run.shared[run.stepper.perturbed] += run.stepper.delta
        freeze(run)
        perform(run, run.happenings[what])


def _link_fields(run: SolveState, reads: Reads, what: int) -> int:
    """Each parcel gets a twin for each field and side, which reads a little more or less. Returns the first node."""
    count = run.living.count
    terms = 1 + run.dims
    sides = run.tape.sides
    point = scratch(MOST_DIMS)
    twins = new_nodes(run, reads.field_count * sides * count * terms)
    if what == STEP:
        build_felt_profiles(run, 0)
    responses = new_nodes(run, reads.field_count * count)
    for place in range(reads.field_count):  # all of these add to the parcels' nodes, and so must follow all below
        readers = link_field(run, reads.fields[place])
        for index in range(count):
            link(run, readers + index, responses + place * count + index, 1)
    for place in range(reads.field_count):
        delta = run.tape.deltas[place] = field_delta(run, reads.fields[place])
        readers = responses + place * count
        for index in range(count):
            parcel = row(run.living, index)
            above = twins + (place * sides * count + index) * terms
            below = above + count * terms if sides == 2 else int(parcel[NODE])
            centre(parcel, run.dims, point)
            link_at(run, readers + index, above, point, parcel[MASS] / (sides * delta))
            link_at(run, readers + index, below, point, -parcel[MASS] / (sides * delta))
    return twins


def _tape_twins(run: SolveState, what: int, length: float, field: int, turn: int, twins: int) -> None:
    restore(run, run.stepper.saved)
    for index in range(run.living.count):
        row(run.living, index)[NODE] = twins + (turn * run.living.count + index) * (1 + run.dims)
    run.slots[run.first_delta + field] = run.tape.deltas[turn // run.tape.sides] * (1 - 2 * (turn % run.tape.sides))
    run.tape.is_quiet = True
    _run(run, what, length)
    run.slots[run.first_delta + field] = 0
    run.tape.is_quiet = False
    match = -1
    for index in range(run.living.count):
        parcel = row(run.living, index)
        match = _match(run, parcel, run.tape.base.living, match + 1)
        if match >= 0:
            own = row(run.tape.base.living, match)
            link_parcels(run, int(parcel[NODE]), int(own[NODE]), run.dims)
            for axis in range(run.dims):
                link_shift(run, int(parcel[NODE]), match, axis, parcel[at(axis)] - own[at(axis)])


def _link_shared(run: SolveState, reads: Reads, what: int, length: float) -> None:
    """A *kick* is the response to one perturbed value, through all that the operation then does differently.

    What is foreseen acts by its mean over the step, which the kicks themselves change: Crank and Nicolson's rule.
    """
    tape = run.tape
    count = reads.count
    kicks = new_nodes(run, count + 1)
    means = new_nodes(run, count)
    for place in range(count):
        is_foreseen = _is_foreseen(run, reads.shared[place], what)
        link(run, tape.starts[place], means + place, 0.5 if is_foreseen else 1.0)
        link(run, tape.shared_nodes[reads.shared[place]], means + place, 0.5 * is_foreseen)
    first_entry = tape.count
    for entry in range(count * count):
        link(run, means + entry // count, kicks + entry % count, 1)
    clear(tape.gains, 2 * count * count)
    for place in range(count):
        if tape.starts[place]:
            _perturb(run, reads, place, what, length, kicks + place)
    if what == STEP and tape.delay:
        link(run, tape.delay, kicks + count, tape.delay_sign)
        restore(run, run.stepper.saved)
        _kick(run, what, 2 * length, kicks + count, length)
    if run.status == OK:
        _solve_gains(run, count, tape.weights[first_entry:])


def _perturb(run: SolveState, reads: Reads, place: int, what: int, length: float, kick: int) -> None:
    """Tape the kick of one value, and note its gains."""
    tape = run.tape
    index = run.stepper.perturbed = reads.shared[place]
    restore(run, run.stepper.saved)
    above = delta_of(run, index)
    below = delta_below(run, index)
    for side in range(2 if below else 1):
        if side:
            restore(run, run.stepper.saved)
        run.stepper.delta = run.slots[tape.first_kick + index] = below if side else above
        span = (1 - 2 * side) * (above - below)
        _kick(run, what, length, kick, span)
        for other in range(reads.count):
            change = run.shared[reads.shared[other]] - tape.base.shared[reads.shared[other]]
            tape.gains[2 * reads.count * other + place] += change / span * _is_foreseen(run, reads.shared[other], what)
    run.stepper.delta = run.slots[tape.first_kick + index] = 0


def _is_foreseen(run: SolveState, index: int, what: int) -> bool:
    for place in range(run.stepper.count if what == STEP else 0):  # noqa: SIM110  # a kernel has no generators
        if run.stepper.foreseen[place] == index:
            return True
    return False


def _kick(run: SolveState, what: int, length: float, kick: int, delta: float) -> None:
    tape = run.tape
    terms = 1 + run.dims
    tape.is_on = False
    _run(run, what, length)
    if what == STEP:
        take_census(run, run.felt)
    tape.is_on = True
    base = tape.base.living
    changes = run.spare.rows
    match = -1
    for index in range(base.count):
        clear(changes[index * terms :], terms)
        _add_moments(run, changes[index * terms :], row(base, index), -1)
    for index in range(run.living.count):
        match = _match(run, row(run.living, index), base, match + 1)
        if match >= 0:
            _add_moments(run, changes[match * terms :], row(run.living, index), 1)
    for index in range(base.count * terms):
        link(run, kick, int(row(base, index // terms)[NODE]) + index % terms, changes[index] / delta)
    for index in range(base.count if tape.seams else 0):
        for axis in range(run.dims):
            shift = changes[index * terms + 1 + axis] - changes[index * terms] * row(base, index)[at(axis)]
            link_shift(run, kick, index, axis, shift / delta)
    for index in range(TIME + 1, run.shared_count):
        change = run.shared[index] - tape.base.shared[index]
        if index == run.stepper.perturbed and not _is_foreseen(run, index, what):
            change -= run.stepper.delta
        link(run, kick, tape.shared_nodes[index], change / delta)


def _add_moments(run: SolveState, moments: Floats, parcel: Floats, sign: float) -> None:
    moments[0] += sign * parcel[MASS]
    for axis in range(run.dims):
        moments[1 + axis] += sign * parcel[MASS] * parcel[at(axis)]


def _distance(run: SolveState, parcel: Floats, other: Floats) -> float:
    distance = 0.0 if parcel[STATE] == other[STATE] else math.inf
    for axis in range(run.dims):
        gap = parcel[at(axis)] - other[at(axis)]
        least = 1e-3 * (abs(other[at(axis)]) + run.tape.scales[axis])
        distance += gap * gap / (variance(other, axis) + least * least + 1e-290)
    return distance


def _match(run: SolveState, parcel: Floats, base: Parcels, guess: int) -> int:
    """The parcel of the base that this one is a slight change of, or else the nearest; −1 if none has its state."""
    is_near = guess < base.count and _distance(run, parcel, row(base, guess)) < _NEAR
    if is_near and abs(parcel[MASS] - row(base, guess)[MASS]) < 0.1 * parcel[MASS]:
        return guess
    best = -1
    least = math.inf
    spend(run, 5 * base.count * (1 + run.dims))
    for index in range(base.count):
        other = row(base, index)
        distance = _distance(run, parcel, other) + _NEAR * abs(parcel[MASS] - other[MASS]) / (
            parcel[MASS] + other[MASS]
        )
        if distance < least:
            best = index
            least = distance
    return best


def _solve_gains(run: SolveState, count: int, weights: Floats) -> None:
    """The weights become the transpose of (I − gains / 2)⁻¹, by Gauss and Jordan's elimination."""
    gains = run.tape.gains
    width = 2 * count
    for entry in range(count * count):
        first = entry // count
        second = entry % count
        if abs(gains[first * width + second] * gains[second * width + first]) > _MOST_GAIN * _MOST_GAIN:
            stop(run, TOO_COARSE)
    for entry in range(count * count):
        first = entry // count
        second = entry % count
        gains[first * width + second] = (first == second) - gains[first * width + second] / 2
        gains[first * width + count + second] = first == second
    for pivot in range(count):
        for first in range(count):
            factor = gains[first * width + pivot] / gains[pivot * width + pivot] * (first != pivot)
            for column in range(width):
                gains[first * width + column] -= factor * gains[pivot * width + column]
    for entry in range(count * count):
        first = entry // count
        second = entry % count
        weights[entry] = gains[second * width + count + first] / gains[second * width + second]
