"""The chance that the line of one newborn dies out in the end.

One life is followed to its end, with its offspring set aside. That gives the generating function f of a generation,
and the chance is the least root of q = f(q) (Harris 1963), with a type for each event that gives birth.
"""

import math

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._formula.tree import Kind, Number
from ibm._scenario.edit import derived
from ibm._scenario.feedback import shared_names
from ibm._scenario.layout import NO_CLASSES
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, Founders, Moment
from ibm._scenario.path import Path
from ibm._theory.pde.solver import MeshResolution, OutOfWorkError
from ibm._theory.pde.space import ParcelSpace, made_up
from ibm._theory.variance.backward import Sweeper
from ibm._theory.variance.extinction import (
    DEFAULT_WORK,
    TOLERANCE,
    error_of,
    independent_lines,
    life_history,
    with_mean,
)
from ibm._theory.variance.refining import BackwardPass, refine
from ibm._theory.variance.taping import SECOND, TapedSolver, WorkMeter

_ENDED = 1e-7  # the chance of being alive at which a life counts as over
_LOOKS = 48  # times within the horizon at which that is tested
_HORIZONS = (8, 128, 2048)  # in lengths of the run
_MOST_MOMENTS = 200_000
_DIFFERENCE_STEP = 1e-7
_FEW_OFFSPRING = 1e-3  # an R0 under this need not be known


class _TapedLife:
    """One newborn's, taped. The kinds of offspring stand on the tape as nodes of their own."""

    def __init__(self, solver: TapedSolver, resolution: MeshResolution, meter: WorkMeter) -> None:
        tape = solver.tape(resolution, meter, lines=True)
        self._sweeper = Sweeper(tape, meter)
        self._nodes = np.append(solver.set_aside_nodes, tape.seeds[-1])
        self._never_ends = tape.solve.records.columns[-1, 0] >= _ENDED

    def survival(self, offspring: Floats, counts_itself: bool = True) -> Floats:
        """The chance that its line survives, for each column of those chances [kind, column] for its offspring."""
        chances = np.vstack([offspring, np.full(offspring.shape[1], self._never_ends and counts_itself)])
        return -np.expm1(-self._sweeper.hazard_of_survival(self._nodes, chances, False))


def extinction_from_one(scenario: Scenario, *, work: float = DEFAULT_WORK) -> tuple[float, float]:
    """The chance and an estimate of its error. Raises `NotSolvableError` where it is not defined."""
    plain = independent_lines(scenario)
    events = [event for event in scenario.events if not event.per_population]
    births = [event for event in events if event.offspring]
    _require_alike_generations(scenario, events, births)
    if not any(event.dies for event in events):
        return 0.0, 0.0
    meter, one_line, survival = WorkMeter(work * SECOND), derived(plain, events=tuple(events)), np.ones(len(births))

    def job(resolution: MeshResolution, meter: WorkMeter) -> BackwardPass[None]:
        chance, offspring = _least_root([_TapedLife(solver, resolution, meter) for solver in solvers], survival)
        return BackwardPass(*with_mean(chance, offspring, _FEW_OFFSPRING, TOLERANCE), None)

    try:
        with np.errstate(all="ignore"):
            solvers = [_whole_life(one_line, birth, births, meter) for birth in births]
            found = refine(solvers[0], job, TOLERANCE, meter)
    except OutOfWorkError:
        raise NotSolvableError("following a life to its end needs more than the limit of work.") from None
    chance = np.clip(found.values[0], 0, 1)
    return chance.item(), error_of(chance, found.error, found.finest.values[1], _FEW_OFFSPRING).item()


def _require_alike_generations(scenario: Scenario, events: list[Event], births: list[Event]) -> None:
    if not births:
        raise NotSolvableError("no fish has offspring.")
    changing = {v.name for v in scenario.environment if v.series or not (v.drift.equals(0) and v.noise.equals(0))}
    changing |= {name for event in scenario.events if event.on_path for name in event.set}
    changing |= set(scenario.uncertain) | {name for e in scenario.events for name in (e.name, *e.tally)}
    changing |= {v.name for v in scenario.environment if v.initial.reads(Kind.PARAMETER) & changing}
    lives = derived(scenario, events=tuple(events))
    for formula in life_history(lives, ParcelSpace(lives, NO_CLASSES)):
        if formula.reads(Kind.TIME) or (formula.reads(Kind.PARAMETER) | shared_names(formula)) & changing:
            raise NotSolvableError(f"{formula} changes with time or with the path, so generations differ.")
        if formula.reads(Kind.PARENT):
            raise NotSolvableError(f"{formula} makes newborns differ with their parents, so no one stands for all.")
    scheduled = [event for event in events if event.at is not None]
    if any(not _repeats_with(event, birth) for event in scheduled for birth in births):
        raise NotSolvableError("births and scheduled events do not share one cycle, so a life depends on its birthday.")


def _repeats_with(event: Event, birth: Event) -> bool:
    if not (event.every and birth.every):
        return False
    return math.isclose(birth.every / event.every, round(birth.every / event.every), rel_tol=1e-9)


def _whole_life(scenario: Scenario, birth: Event, births: list[Event], meter: WorkMeter) -> TapedSolver:
    """A solver that runs from a birth until that life is over."""

    def solver_for(horizon: float, looks: int) -> TapedSolver:
        solver = TapedSolver(_one_newborn(scenario, birth, horizon, looks), NO_CLASSES)
        solver.set_aside([event.name for event in births])
        solver.follow(Path(solver.scenario))
        return solver

    for lengths in _HORIZONS:
        solver = solver_for(lengths * scenario.end, _LOOKS)
        living = solver.coarsest(meter).records.columns[:, 0]
        # Some may never die. They are known by a chance of being alive that has fallen, and then stopped falling.
        has_settled = living[-1] < 1 - 1e-6 and living[len(living) // 8] - living[-1] < _ENDED
        if living[-1] < _ENDED / 2 or has_settled:
            is_over = living < (_ENDED / 2 if living[-1] < _ENDED / 2 else living[-1] + _ENDED)
            return solver_for(solver.scenario.records[max(int(np.argmax(is_over)), 1)], 1)
    raise NotSolvableError(f"some fish live for over {_HORIZONS[-1]:,} times the length of the run.")


def _one_newborn(scenario: Scenario, birth: Event, horizon: float, count: int) -> Scenario:
    """A scenario that starts as `birth` gives one newborn, with `count` records after that.

    It meets the events that follow in the file's order.
    """
    happenings: dict[float, list[int]] = {0.0: []}
    for index, event in enumerate(scenario.events):
        if event.every and event.at is not None and birth.at is not None:
            if horizon / event.every > _MOST_MOMENTS:
                raise OutOfWorkError
            turns = round((event.at - birth.at) / event.every, 9) % 1
            skipped = turns == 0 and index <= scenario.events.index(birth)
            for time in event.every * np.arange(turns + skipped, horizon / event.every + 1e-6):
                happenings.setdefault(float(f"{time:.12g}"), []).append(index)
    looks = [float(f"{time:.12g}") for time in np.linspace(0, horizon, count + 1)]
    record = {time: index for index, time in enumerate(looks)}
    times = sorted(time for time in {*happenings, *looks} if time <= looks[-1])
    timeline = tuple(Moment(time, tuple(happenings.get(time, ())), record.get(time)) for time in times)
    founders = (Founders(made_up(Number(1.0)), birth.newborn),)
    return derived(scenario, end=looks[-1], records=tuple(looks), timeline=timeline, founders=founders)


def _least_root(lives: list[_TapedLife], survival: Floats) -> tuple[Floats, Floats]:
    """The root and R0, by Newton's method from above, which falls straight to it because 1 − f(1 − v) is concave.

    It starts a little above `survival`, and leaves its root there for the next resolution.
    """
    count = len(lives)
    survival[:] = np.minimum(1.2 * survival + 0.02, 1)
    for _ in range(50):
        tried = survival[:, None] - _DIFFERENCE_STEP * np.eye(count, count + 1, 1)
        found = np.array([life.survival(tried) for life in lives])
        slopes = (found[:, :1] - found[:, 1:]) / _DIFFERENCE_STEP
        step = np.linalg.lstsq(np.eye(count) - slopes, found[:, 0] - survival)[0]
        survival[:] = np.clip(survival + step, 0, 1)
        if np.abs(step).max() < 1e-3 * survival.max() or survival.max() < 1e-6:
            break
    # Of several kinds, the newborn is one of a generation whose mix has settled.
    sizes, mixes = np.linalg.eig(np.array([life.survival(_DIFFERENCE_STEP * np.eye(count), False) for life in lives]).T)
    mix = np.abs(mixes[:, np.argmax(sizes.real)])
    return np.array([1 - mix @ survival / mix.sum()]), np.array([sizes.real.max() / _DIFFERENCE_STEP])
