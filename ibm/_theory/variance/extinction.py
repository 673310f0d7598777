"""The chance that no fish is alive, from the nonlinear backward equation of a branching process.

v(s, x) is the chance that a fish of traits x at time s has a descendant alive at the record. Moves and landings pull
it back as they do any response; only events are nonlinear. Founders and arrivals add to −log P(none alive).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._formula.tree import Formula
from ibm._scenario.edit import with_sums
from ibm._scenario.feedback import has_feedback, timing
from ibm._scenario.layout import NO_CLASSES
from ibm._scenario.model import Scenario
from ibm._theory.pde.solver import MeshResolution, OutOfWorkError
from ibm._theory.pde.space import ParcelSpace
from ibm._theory.variance.backward import Sweeper
from ibm._theory.variance.refining import BackwardPass, Refined, average
from ibm._theory.variance.result import Extinction
from ibm._theory.variance.sampling import PathSample, sample
from ibm._theory.variance.support import depends_on_population
from ibm._theory.variance.taping import SECOND, TapedSolver, WorkMeter

DEFAULT_WORK = 8.0
TOLERANCE = 5e-5
_PATH_TOLERANCE = 5e-3
# Relative errors of a mean, which shows whether a chance near 0 or 1 can be believed
_WANTED, _NEAR, _UNSETTLED = 0.02, 0.1, 0.5
_OUT_OF_REACH = 36.0  # of −log P: a smaller chance is lost in rounding
_PATHS_AIM, _MOST_PATHS = 0.1, 512  # a share of the work, which decides the number of paths


def life_history(scenario: Scenario, space: ParcelSpace) -> Iterator[Formula]:
    """The formulas that decide who is born and who dies."""
    kept = {*space.places, *space.radices}
    for axis in space.axes:
        yield from (axis.drift, axis.noise)
    for event in scenario.events:
        if event.offspring or not event.per_population:
            yield from filter(None, (timing(event), event.dies, event.offspring))
            yield from (f for table in (event.set, event.newborn) for name, f in table.items() if name in kept)


def independent_lines(scenario: Scenario, space: ParcelSpace | None = None) -> Scenario:
    """The scenario without its sums if nothing reads them, if its lines of descent are independent given the path."""
    for partner in (event.partner for event in scenario.events if event.partner):
        raise NotSolvableError(f"lines of descent are not independent, as {partner} joins two fish.")
    space = space or ParcelSpace(scenario, NO_CLASSES)
    for formula in life_history(scenario, space):
        if depends_on_population(space, [formula.node]):
            raise NotSolvableError(f"lines of descent are not independent, as {formula} depends on the population.")
    return scenario if has_feedback(scenario) else with_sums(scenario, [])


def with_mean(chance: Floats, mean: Floats, least: float, tolerance: float) -> tuple[Floats, Floats]:
    """Values and sizes of a pass. Two coarse passes agree on a chance of 0 or 1, however far apart their means are."""
    return np.array([chance, mean]), np.array([np.ones_like(chance), np.maximum(mean, least) * _WANTED / tolerance])


def error_of(chance: Floats, error: Floats, mean: Floats, least: float) -> Floats:
    """From the `error` of both values of `with_mean`. While the mean is far from settled, the chance is unknown."""
    is_unsettled = error[1] > _UNSETTLED * np.maximum(mean, least)
    return np.where(is_unsettled, np.maximum(chance, 1 - chance), error[0])


def extinction_by_time(
    scenario: Scenario,
    scale: int = 1,
    *,
    work: float = DEFAULT_WORK,
    seed: int = 0,
    solver: TapedSolver | None = None,
    living: Floats | None = None,
) -> Extinction:
    """The chance that no fish of `scale` copies is alive at each record. With arrivals, that need not be for good.

    A `solver` of the scenario's columns is used, unless it follows traits that do not matter here. Where the mean N is
    known to be `living`, one pass can show that the chance is out of reach.
    """
    lines = independent_lines(scenario, solver.space if solver else None)
    solver = (
        solver if solver and solver.follows_only(ParcelSpace(lines, NO_CLASSES)) else TapedSolver(lines, NO_CLASSES)
    )
    meter = WorkMeter(work * SECOND)

    def choose(most: float) -> PathSample:
        return sample(solver.scenario, min(most, _MOST_PATHS), seed)

    has_paths = len(choose(0).paths) > 1
    tolerance = _PATH_TOLERANCE if has_paths else TOLERANCE
    job = partial(_pass, solver, scale, tolerance, None if has_paths else living)
    try:
        with np.errstate(all="ignore"):
            found = average(solver, job, choose, tolerance, meter, _PATHS_AIM * meter.limit)
    except OutOfWorkError:
        raise NotSolvableError("the backward equation needs more than the limit of work.") from None
    finally:
        solver.drop_tape()
    chances = np.exp(-np.array([_hazard(refined) for refined in found.each]))
    chance, mean = found.sample.mean(chances), found.sample.mean([each.finest.values[1] for each in found.each])
    error = error_of(chance, found.error, mean, tolerance) + found.sample.error(lambda rule: rule.mean(chances))
    least = np.exp(-_OUT_OF_REACH / (2 if found.each[0].finest.is_final else 1))
    if has_paths:  # a path that none of these is like may end otherwise
        least = found.sample.weights[found.sample.weights > 0].min()
    error[1:] = np.maximum(error[1:], least)
    return Extinction(chance, error)


def _pass(
    solver: TapedSolver,
    scale: int,
    tolerance: float,
    living: Floats | None,
    resolution: MeshResolution,
    meter: WorkMeter,
) -> BackwardPass[Floats]:
    """It finds −log P at each record."""
    tape = solver.tape(resolution, meter, lines=True)
    hazard = scale * Sweeper(tape, meter).hazard_of_survival(np.zeros(0, np.int64), np.zeros((0, 0)), True)[::-1]
    mean = tape.solve.records.columns[:, 0]
    is_final = living is not None and hazard.min() > _OUT_OF_REACH and np.allclose(mean, living, _NEAR, 0)
    return BackwardPass(*with_mean(np.exp(-hazard), scale * mean, tolerance, tolerance), hazard, bool(is_final))


def _hazard(refined: Refined[Floats]) -> Floats:
    """Extrapolated, except from a pass whose chance was lost in rounding."""
    finest, extrapolated = refined.finest.found, refined.of(lambda each: each.found)
    return np.maximum(np.where(np.abs(extrapolated - finest) < finest / 2, extrapolated, finest), 0)
