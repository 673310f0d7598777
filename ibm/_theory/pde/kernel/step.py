"""One pass over a step: half of the noise, then life, then the other half (Strang's splitting)."""

import math

from ibm._theory.pde.kernel.census import build_profile, take_census
from ibm._theory.pde.kernel.mesh import remesh, restore_edges, save_edges
from ibm._theory.pde.kernel.mixing import mix
from ibm._theory.pde.kernel.operators import LIFE, act, operate
from ibm._theory.pde.kernel.parcels import copy_all
from ibm._theory.pde.kernel.state import (
    MAY_LAND,
    OK,
    ROOT,
    TABLE,
    TIME,
    TRACK,
    Happening,
    SavedStep,
    SolveState,
    clear,
    copy,
    evaluate,
    freeze,
    report,
)
from ibm._theory.pde.kernel.tape import decided
from ibm._theory.pde.kernel.tracks import end_value, set_phase, show_tracks

_MOST_STRETCH = 4.0  # of a parcel's variance since it was pooled
_LAST_PART = 0.5  # of the time in which a stiff drift settles, over the number of substeps


def save(run: SolveState, snapshot: SavedStep) -> None:
    copy_all(snapshot.living, run.living)
    copy(snapshot.shared, run.shared, run.shared_count)
    save_edges(run, snapshot.edges)
    snapshot.pooled_at = run.mesh.pooled_at
    snapshot.owed = run.stepper.owed
    snapshot.crowd = run.mesh.crowd
    snapshot.stretch = run.mesh.stretch


def restore(run: SolveState, snapshot: SavedStep) -> None:
    copy_all(run.living, snapshot.living)
    copy(run.shared, snapshot.shared, run.shared_count)
    restore_edges(run, snapshot.edges)
    run.mesh.pooled_at = snapshot.pooled_at
    run.stepper.owed = snapshot.owed
    run.mesh.crowd = snapshot.crowd
    run.mesh.stretch = snapshot.stretch
    run.wave.count = run.due.count = run.kin.count = run.sources.count = 0


def thin(run: SolveState) -> bool:
    """Pool the living if they have grown too many or too wide. Until then, they are followed exactly."""
    if not decided(run, run.living.count > run.mesh.crowd or run.mesh.stretch > _MOST_STRETCH):
        return False
    remesh(run)
    return True


def build_felt_profiles(run: SolveState, table: int) -> None:
    """They are built without the tape's deltas, since `link_field` follows what they read."""
    run.slots[TABLE] = table
    for index in range(run.felt_profile_count):
        stage = run.profiles[run.felt_profiles[index]].stage
        slot = run.first_track + TRACK * run.stepper.perturbed
        delta = run.stepper.delta
        for place in range(stage.reads.field_count):
            if run.slots[run.first_delta + stage.reads.fields[place]]:
                slot = run.first_delta + stage.reads.fields[place]
                delta = run.slots[slot]
        perturbed = run.slots[slot]
        run.slots[slot] -= delta
        build_profile(run, stage)
        run.slots[slot] = perturbed
    run.slots[TABLE] = 0


def move(run: SolveState, length: float) -> None:
    """Along the tracks. It leaves the totals out of date."""
    stepper = run.stepper
    environment = run.environment
    show_tracks(run)
    set_phase(run, 0, 0)
    _shake(run, stepper.owed + length / 2, stepper.joins_noise and stepper.steps % 2 == 1)
    _mix(run)
    build_felt_profiles(run, 0)
    set_phase(run, 0, 1)
    run.is_guessing = run.field_count > 0 and not (stepper.has_passed or stepper.is_final)
    operate(run, LIFE)
    run.is_guessing = False
    run.is_rough |= run.narrowing > run.size / 4
    run.mesh.stretch *= run.widening
    set_phase(run, 1, 0)
    if not stepper.is_final:
        build_felt_profiles(run, 1)
    _mix(run)
    stepper.owed = length / 2 if stepper.joins_noise else 0.0
    if not stepper.joins_noise:
        _shake(run, length / 2, True)
    run.shared[TIME] += length
    for index in range(environment.series_count):
        run.shared[environment.series[index]] = end_value(run, environment.series[index])
    for variable in range(environment.flow.dims):
        run.shared[environment.targets[variable]] = environment.point[variable]
    freeze(run)


def _mix(run: SolveState) -> None:
    if run.mixing.table:
        build_felt_profiles(run, 0)
        run.slots[MAY_LAND] = 1
        mix(run)
        remesh(run)


def _rest_after_part(run: SolveState, duration: float, whole: float) -> float:
    """Under a stiff drift only the last moments shape the density, so noise goes in parts that shrink.

    A linear drift is carried exactly, and its parts can halve. Those of any other must be refined with the steps.
    """
    stiffness = run.stepper.stiffness
    share = _LAST_PART / run.substeps
    if duration * stiffness <= share:
        return 0.0
    if run.stepper.is_curved:
        return duration - share * max(duration, 1 / stiffness)
    return min(duration / 2, 1 / stiffness) if whole * stiffness > _LAST_PART / 2 else 0.0


def _shake(run: SolveState, whole: float, is_reversed: bool) -> None:
    duration = whole
    while duration > 0 and run.status == OK:
        rest = _rest_after_part(run, duration, whole)
        run.slots[ROOT] = math.sqrt(duration - rest)
        for turn in range(run.noise_count):
            thin(run)
            build_felt_profiles(run, 0)
            operate(run, run.noise_count - 1 - turn if is_reversed else turn)
            remesh(run)
        duration = rest


def take_step(run: SolveState, length: float) -> None:
    move(run, length)
    take_census(run, run.felt)


def perform(run: SolveState, happening: Happening) -> None:
    """An event at an instant. Its formulas all see the shared values as they were frozen."""
    act(run, happening.action)
    if happening.target_count:
        point = run.cutter.points
        clear(point, run.dims + 1)
        report(run, evaluate(run, happening.changes, point, run.tables), point, math.inf)
        for index in range(happening.target_count):
            run.shared[happening.targets[index]] = run.tables[index]
