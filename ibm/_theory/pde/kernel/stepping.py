"""Choosing steps: even ones where all is smooth, and shorter ones at switches and where forecasts miss."""

import math

import numpy as np

from ibm._jit.language import scratch
from ibm._theory.pde.kernel.environment import follow_environment
from ibm._theory.pde.kernel.kinks import first_kink, leverage
from ibm._theory.pde.kernel.parcels import MOST_DIMS
from ibm._theory.pde.kernel.state import (
    CARRIES,
    FAULT,
    OK,
    TIME,
    TOO_FAST,
    TOO_LONG,
    SolveState,
    clamp,
    evaluate,
    freeze,
    spend,
    stop,
)
from ibm._theory.pde.kernel.step import restore, take_step
from ibm._theory.pde.kernel.tape import note_place, rewind
from ibm._theory.pde.kernel.tracks import lay_tracks, note_ends
from ibm._theory.pde.kernel.turning import vertex

# Relative misses of a forecast in a step of the nominal length, at the coarsest resolution. They fall as its cube.
_MOST_LOCAL_ERROR = 0.1  # by the first pass
_MOST_MISS = 2e-3  # by the last
_MOST_PASSES = 5
LOOKS = 16  # for a switch that is thrown within a step
_HALVINGS = 44
_CUT_SHORT = 0.25  # of a step
_MOST_KINKED = 3  # steps in a row: after those the solution lies on the kink, and a whole step is taken
_TINY = 1e-9  # of the nominal step: the shortest one
_LEAST_FOR_FAULT = 1e-3  # the same: in a longer step, a bad value may be the forecast's fault
_LEAST_SPELL = 1e-6  # the same: switches that are any closer are thrown together
_HEALING = 0.3  # of the time to a record
_LAST_STEP = 1 / 5  # of the nominal step
_BARRIER_GRADING = 0.8  # of that step, one coarsest step before a record
_GENERATIONS = (12, 64)  # a step aims at no more than the first, and the second over the number of substeps


def shortest(run: SolveState) -> float:
    return max(_TINY * run.stepper.nominal, 1e-14 * run.end)


def plan(run: SolveState, length: float) -> float:
    """Lay all tracks for a step of this length, or to just past the first switch that they throw."""
    may_bend = run.triggers.kink_count > 0 and run.triggers.kinked_steps < _MOST_KINKED and not run.stepper.is_final
    while True:
        lay_tracks(run, length)
        is_noisy = run.environment.wiener_count > 0
        share = _first_throw(run) if is_noisy else 1.0
        if share == 1 or (1 - share) * length <= 4 * shortest(run):
            share = follow_environment(run)
        if not is_noisy:
            share = _first_throw(run)
        if (1 - share) * length <= 4 * shortest(run) and may_bend and run.status == OK:
            share = first_kink(run)
            may_bend = False
            run.triggers.is_kinked |= share < 1
        if (1 - share) * length <= 4 * shortest(run) or run.status != OK:
            return length
        length = share * length + shortest(run)


def _first_throw(run: SolveState) -> float:
    """The share of the step after which a shared switch has been thrown, or 1."""
    if not run.triggers.count or run.stepper.is_final:
        return 1.0
    place = scratch(MOST_DIMS)
    spend(run, LOOKS * 10 * run.triggers.count)
    turn = _stale_turn(run) if run.triggers.may_turn else 1.0
    for look in range(LOOKS):
        low = look / LOOKS
        high = place[run.dims] = min((look + 1) / LOOKS, turn)
        if evaluate(run, run.triggers.is_stale, place, run.tables):
            while high - low > 1 / (1 << _HALVINGS):
                place[run.dims] = (low + high) / 2
                if evaluate(run, run.triggers.is_stale, place, run.tables):
                    high = place[run.dims]
                else:
                    low = place[run.dims]
            return high
    return 1.0


def _stale_turn(run: SolveState) -> float:
    """The first share of the step at which a shared level turns back beyond its switch, or 1."""
    triggers = run.triggers
    levels = triggers.levels_looked_at
    place = scratch(MOST_DIMS)
    for look in range(LOOKS + 1):
        place[run.dims] = look / LOOKS
        evaluate(run, triggers.levels, place, levels[look * triggers.count :])
    first = 1.0
    for look in range(LOOKS - 1):
        for index in range(triggers.count):
            share = vertex(levels[look * triggers.count + index :], triggers.count)
            place[run.dims] = (look + 2 * share) / LOOKS
            if 0 < share < 1 and place[run.dims] < first and evaluate(run, triggers.is_stale, place, run.tables):
                first = place[run.dims]
    return first


def find_step(run: SolveState, left: float) -> float:
    """Take a step towards a time so far off, from the state that is saved. Returns its length."""
    stepper = run.stepper
    _divide_spell(run, left)
    run.triggers.is_kinked = False
    entries = note_place(run)
    while run.status == OK:
        wanted = min(stepper.nominal * _grading(run, left), stepper.stride, _settling(run), stepper.spell_step)
        length = _attempt(run, left / np.ceil(left / wanted - 1e-6) if left > wanted else left, left)
        if length > 0:
            run.triggers.kinked_steps = run.triggers.kinked_steps + 1 if run.triggers.is_kinked else 0
            return length
        if run.status == FAULT and -length > _LEAST_FOR_FAULT * stepper.nominal:
            run.status = OK
        if run.status == TOO_LONG:
            run.status = OK
        if stepper.stride < shortest(run):
            stop(run, TOO_FAST)
        rewind(run, entries)
        restore(run, stepper.saved)
    return 0.0


def _divide_spell(run: SolveState, left: float) -> None:
    """However short the time from one switch of the seasons to the next, a finer resolution divides it further."""
    stepper = run.stepper
    if not stepper.has_thrown:
        return
    stepper.has_thrown = False
    stepper.spell_step = math.inf
    if run.substeps > 1 and not (run.environment.wiener_count or run.triggers.reads.count):
        longest = min(left, stepper.nominal * run.substeps)
        spell = plan(run, longest)
        if run.status == OK and spell < longest and spell > _LEAST_SPELL * stepper.nominal:
            stepper.spell_step = spell / run.substeps * (1 + _LEAST_SPELL)
        if run.status == FAULT or run.status == TOO_LONG:  # a kernel has no tuples
            run.status = OK
        restore(run, stepper.saved)


def _grading(run: SolveState, left: float) -> float:
    """Splitting leaves an error within one step's noise of a barrier or a source. Shorter steps let it heal."""
    stepper = run.stepper
    if run.records[run.moment] < 0 or not (stepper.meets_barrier or stepper.has_sources):
        return 1.0
    if stepper.meets_barrier and not run.slots[CARRIES]:  # grading only the last few steps would leave order 1
        return clamp(
            math.sqrt(left / (stepper.nominal * run.substeps)) * _BARRIER_GRADING, _LAST_STEP / run.substeps, 1
        )
    return clamp(_HEALING * left / stepper.nominal, _LAST_STEP / math.sqrt(run.substeps), 1)


def _settling(run: SolveState) -> float:
    """A stiff drift that noise carries settles unseen within a long step, so steps start short after each jolt."""
    stepper = run.stepper
    if run.slots[CARRIES] and not stepper.steps:
        return _LEAST_FOR_FAULT * _LEAST_FOR_FAULT * stepper.nominal  # only to learn how stiff it is
    if stepper.stiffness == 0:
        return math.inf
    return max(run.shared[TIME] - stepper.jolted, 1 / stepper.stiffness) / run.substeps


def _attempt(run: SolveState, length: float, left: float) -> float:
    """Pass over the step until it ends as foreseen. If it fails, shorten the stride, and return minus its length."""
    stepper = run.stepper
    stepper.end_length = 0
    stepper.has_passed = False
    has_levels = run.triggers.count + run.triggers.kink_count > 0
    lever = leverage(run)
    tightness = run.strictness / stepper.nominal
    length = tried = plan(run, length)
    excess = run.environment.roughness * length * tightness / _MOST_LOCAL_ERROR
    for passes in range(_MOST_PASSES):
        stepper.joins_noise = stepper.may_join_noise and length < left and not _is_thrown_at_end(run)
        if excess <= 1 and run.status == OK:
            take_step(run, length)
        if excess > 1 or run.status != OK:
            break
        miss = note_ends(run)
        lever = max(lever, leverage(run))
        if not passes:
            local_error = miss if stepper.known else miss * min(miss, 1)
            stepper.is_rejected = local_error * stepper.nominal * tightness > _MOST_LOCAL_ERROR
            excess = max(excess, lever * local_error * length * tightness / _MOST_LOCAL_ERROR)
        is_settled = lever * miss * length * tightness <= _MOST_MISS and (stepper.has_passed or not run.field_count)
        if excess > 1 and length > 2 * shortest(run):
            break
        planned = plan(run, length) if stepper.count and (has_levels or not is_settled) else length
        if is_settled and planned == length and run.status == OK:
            freeze(run)
            _adjust_stride(run, length, excess)
            if length < _CUT_SHORT * tried and not (run.triggers.is_kinked or _is_thrown_at_end(run)):
                stepper.stride = min(stepper.stride, tried / 2)  # a total jumps further on, and halving will find where
            return length
        stepper.has_passed = planned == length
        length = planned
        excess = min(excess, 1)
        restore(run, stepper.saved)
    stepper.stride = length * (clamp(0.7 / math.pow(excess, 1 / 3), 0.1, 0.6) if excess > 1 else 0.3)
    return -length


def _is_thrown_at_end(run: SolveState) -> bool:
    place = scratch(MOST_DIMS)
    place[run.dims] = 1
    return run.triggers.count > 0 and evaluate(run, run.triggers.is_stale, place, run.tables) != 0


def _adjust_stride(run: SolveState, length: float, excess: float) -> None:
    stepper = run.stepper
    factor = min(0.85 / math.pow(excess + 1e-12, 1 / 4), 3)
    factor = min(factor, clamp((_GENERATIONS[0] + _GENERATIONS[1] / run.substeps) / stepper.generations, 0.5, 3))
    stepper.stride = length * factor if factor < 1 else max(length * factor, min(stepper.stride, run.end))
