"""One solve at one resolution: from the founders, through every moment, to the end."""

import math

import numpy as np

from ibm._theory.pde.kernel.census import count_classes, delta_of, take_census
from ibm._theory.pde.kernel.instants import ask, note_speeds, occur, react
from ibm._theory.pde.kernel.linearise import STEP, tape_operation
from ibm._theory.pde.kernel.meetings import tape_rated
from ibm._theory.pde.kernel.pair_boxes import read_pairs
from ibm._theory.pde.kernel.parcels import MASS, NODE, at, empty, row
from ibm._theory.pde.kernel.profiles import look_up
from ibm._theory.pde.kernel.state import (
    EXPLODED,
    FINENESS,
    LENGTH,
    OK,
    SERVICE,
    TIME,
    SolveState,
    copy,
    evaluate,
    freeze,
    show_value,
    spend,
    stop,
)
from ibm._theory.pde.kernel.step import save, thin
from ibm._theory.pde.kernel.stepping import find_step, shortest
from ibm._theory.pde.kernel.tape import link, mark_record, new_nodes
from ibm._theory.pde.kernel.tracks import remember

START, RESUME, LOOK_UP = range(3)  # tasks; the profiles are numbered from the last
_MOST_FISH = 1e150
_FINEST = 2.0**-18  # of the nominal step, at the coarsest resolution: a noisy environment's substep at a switch
_BLINK = 1e-4  # the same: the steps on either side of a switch whose time is to be varied
_BARRIER_SHARE = 2e-3  # of the fish: with more near a barrier, noise is not taken by shifts
_FINE = 8  # substeps, beyond which that share falls with the step, so that refining does not change the method
_STEP_WORK = 600.0


def enter(run: SolveState, task: int) -> None:
    if task >= LOOK_UP:
        profile = run.profiles[task - LOOK_UP]
        arguments = run.slots[SERVICE + 3 :]
        if profile.stage.is_paired:
            run.slots[SERVICE + 2] = read_pairs(run, profile.stage.pairs, arguments)
        else:
            run.slots[SERVICE + 2] = look_up(run, profile, arguments[0])
        return
    if task == START:
        _start(run)
    while run.moment < run.moment_count and run.status == OK and run.work < run.pause:
        if run.shared[TIME] < run.times[run.moment]:
            _advance(run, run.times[run.moment])
        else:
            _attend(run)


def _start(run: SolveState) -> None:
    empty(run.living, run.dims)
    empty(run.wave, run.dims + 1)
    empty(run.sources, run.dims + 1)
    empty(run.kin, run.dims + 1)
    empty(run.due, run.dims + 1)
    for place in range(run.open_count):
        run.channels[run.opened[place]].is_open = False
    run.open_count = 0
    for axis in range(run.dims):
        run.mesh.main.rulers[axis].count = 0
    for index in range(run.shared_count):
        run.tape.shared_nodes[index] = new_nodes(run, 1) * run.tape.is_stochastic[index]
    run.stepper.stiffness = run.stepper.jolted = 0
    run.stepper.is_curved = False
    run.triggers.kinked_steps = 0
    run.stepper.spell_step = math.inf
    run.slots[FINENESS] = 1 / (1 + 1 / math.sqrt(run.substeps))
    evaluate(run, run.constants, run.tables, run.tables)
    run.environment.finest = _FINEST / run.substeps
    _read_series(run)
    ask(run, run.triggers.decide)
    for index in range(run.first_founders, run.happening_count):
        founders = run.happenings[index]
        for line in range(founders.row_count):
            run.row = line
            occur(run, founders)
    run.row = 0
    run.mesh.crowd = 2 * int(math.pow(run.cells, run.dims))  # their strata are already as fine as cells


def _read_series(run: SolveState) -> None:
    environment = run.environment
    for index in range(environment.series_count):
        run.shared[environment.series[index]] = environment.series_rows[
            2 * (run.moment * environment.series_count + index)
        ]
    freeze(run)


def _attend(run: SolveState) -> None:
    """Series take their new values, then events run, and then the record is made."""
    if run.environment.series_count:
        _read_series(run)
        run.stepper.jolted = run.shared[TIME]
    react(run, run.moment > 0 and not run.environment.series_count, True)
    for place in range(run.first_events[run.moment], run.first_events[run.moment + 1]):
        if run.moment or place:
            thin(run)
        occur(run, run.happenings[run.events[place]])
        react(run, False, True)
    if run.records[run.moment] >= 0:
        _record(run, run.records[run.moment])
    run.moment += 1
    if run.moment < run.moment_count:  # however short the interval is, a finer resolution divides it further
        span = run.times[run.moment] - run.shared[TIME]
        run.stepper.has_thrown = run.triggers.count > 0
        run.stepper.nominal = span / (max(np.ceil(span / run.longest - 1e-6), 1) * run.substeps)


def _record(run: SolveState, record: int) -> None:
    tape = run.tape
    width = run.shared_count
    take_census(run, run.everything)
    copy(run.recorded[2 * record * width :], run.shared, width)
    copy(run.recorded[(2 * record + 1) * width :], run.gross, width)
    seeds = new_nodes(run, run.column_count + run.class_count)
    if tape.is_lineage:
        for index in range(run.living.count):
            link(run, int(row(run.living, index)[NODE]), seeds, 1)
    elif tape.is_on:
        for column in range(run.column_count):
            link(run, tape.shared_nodes[TIME + 1 + column], seeds + column, 1)
    if run.class_count:
        count_classes(run, run.classes[record * run.class_count :], seeds + run.column_count if seeds else 0)
    if tape.is_on:
        mark_record(run, record, seeds)
    _note_scales(run)


def _note_scales(run: SolveState) -> None:
    """After each step too, since the records may all fall where a value is 0."""
    for index in range(run.shared_count):
        run.peaks[run.dims + index] = max(run.peaks[run.dims + index], abs(run.shared[index]))
    for axis in range(run.dims):
        size = 0.0
        for index in range(run.living.count):
            size += row(run.living, index)[MASS] * abs(row(run.living, index)[at(axis)])
        run.peaks[axis] = max(run.peaks[axis], size / (run.size + 1e-300))


def _advance(run: SolveState, target: float) -> None:
    stepper = run.stepper
    tape = run.tape
    spend(run, _STEP_WORK)
    if thin(run) and stepper.count:
        _count_again(run)
    if run.shared[TIME] > stepper.jolted:  # else the tape has no fish yet where meetings will put some
        tape_rated(run, min(run.slots[LENGTH], stepper.stride, target - run.shared[TIME]) / 2)
    _begin_step(run)
    stepper.meets_barrier = run.near_barrier > run.size * min(_BARRIER_SHARE, _BARRIER_SHARE * _FINE / run.substeps)
    run.has_met_barrier |= stepper.meets_barrier
    run.near_barrier = 0
    has_feedback = stepper.count + stepper.reads.count + stepper.reads.field_count > 0 or tape.has_meetings
    tape.is_on = tape.is_wanted and not has_feedback  # else the step is found first, and then taken again
    length = find_step(run, target - run.shared[TIME])
    tape.is_on = tape.is_wanted
    if run.status != OK:
        return
    if tape.is_on and has_feedback:
        tape_operation(run, STEP, length)
    _end_step(run, length, target)
    if stepper.is_rejected and length < stepper.nominal / 2:  # a total has jumped, so its past is no guide
        stepper.known = 0
    if not run.size < _MOST_FISH:
        stop(run, EXPLODED)
    _pay_meetings(run, length, target)
    has_thrown = ask(run, run.triggers.is_stale) != 0
    if not has_thrown:
        run.environment.finest = max(run.environment.finest / 4, _FINEST / run.substeps)
    elif tape.is_on and run.triggers.reads.count:
        _vary_throw(run, target)
    stepper.has_thrown = has_thrown
    react(run, True, False)


def _pay_meetings(run: SolveState, length: float, target: float) -> None:
    """What is owed waits for the next step, unless something may happen before that."""
    run.tape.owed += length
    if run.rated_meetings and ask(run, run.triggers.is_stale):
        tape_rated(run, 0)
    elif run.rated_meetings and (run.shared[TIME] == target or run.deferral_count):
        if thin(run):
            _count_again(run)
        tape_rated(run, 0)


def _count_again(run: SolveState) -> None:
    """Pooling changes the totals a little. Their past is moved with them, or that would pass for a surprise."""
    stepper = run.stepper
    for place in range(stepper.count):
        stepper.ends[place] = run.shared[stepper.foreseen[place]]
    take_census(run, run.felt)
    for index in range(stepper.known * stepper.count):
        place = index % stepper.count
        stepper.past[index + index // stepper.count + 1] += run.shared[stepper.foreseen[place]] - stepper.ends[place]


def _begin_step(run: SolveState) -> None:
    save(run, run.stepper.saved)
    ask(run, run.triggers.levels)
    copy(run.triggers.before, run.triggers.levels_seen, run.triggers.count)


def _end_step(run: SolveState, length: float, target: float) -> None:
    if target - run.shared[TIME] < shortest(run) / 2:
        run.shared[TIME] = target
        show_value(run, TIME, target)
    run.slots[LENGTH] = length
    remember(run)
    note_speeds(run, length)
    _note_scales(run)
    run.stepper.steps += 1
    run.most_parcels = max(run.most_parcels, run.living.count)


def _vary_throw(run: SolveState, target: float) -> None:
    """A switch that reads the population is thrown sooner or later by chance.

    The delay lengthens a blink of a step before it, and shortens one after it. Where the solution slides along the
    switch, the delay is instead that which brings the level back to 0.
    """
    triggers = run.triggers
    tape = run.tape
    blink = min(_BLINK * run.stepper.nominal, (target - run.shared[TIME]) / 4)
    level = new_nodes(run, 1)
    thrown = _link_level(run, level)
    if thrown < 0 or blink < shortest(run):
        return
    tape.delay = new_nodes(run, 1)
    entry = tape.count
    link(run, level, tape.delay, 1)
    _blink(run, blink, target, 1)
    speed = triggers.speeds[thrown]
    tape.shared_nodes[TIME] = tape.delay
    react(run, True, False)
    tape.shared_nodes[TIME] = 0
    _blink(run, blink, target, -1)
    if run.slots[triggers.first_mode + triggers.count + thrown] > 0:
        speed -= triggers.speeds[thrown]
    if entry < tape.count:
        tape.weights[entry] = -1 / speed if speed else 0.0
    tape.delay = 0


def _link_level(run: SolveState, node: int) -> int:
    """Let the node stand for the level of the first switch that is due and that chance can move; −1 if none is."""
    triggers = run.triggers
    ask(run, triggers.is_stale)
    copy(triggers.modes, triggers.levels_seen, triggers.count)
    ask(run, triggers.levels)
    copy(triggers.before, triggers.levels_seen, triggers.count)
    for index in range(triggers.count):
        is_moved = False
        for place in range(triggers.reads.count if triggers.modes[index] else 0):
            shared = triggers.reads.shared[place]
            show_value(run, shared, run.shared[shared] + delta_of(run, shared))
            ask(run, triggers.levels)
            show_value(run, shared, run.shared[shared])
            slope = (triggers.levels_seen[index] - triggers.before[index]) / delta_of(run, shared)
            link(run, run.tape.shared_nodes[shared], node, slope)
            is_moved = is_moved or slope != 0
        if is_moved:
            return index
    return -1


def _blink(run: SolveState, length: float, target: float, sign: float) -> None:
    stepper = run.stepper
    _begin_step(run)
    stepper.known = 0
    stepper.end_length = 0
    stepper.has_passed = False
    stepper.joins_noise = False
    run.tape.delay_sign = sign
    tape_operation(run, STEP, length)
    _end_step(run, length, target)
    stepper.known = 0
