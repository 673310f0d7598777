"""Refining steps and cells in turn along one path, and carrying the resolution that is needed to other paths."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats
from ibm._scenario.path import Path
from ibm._theory.pde.solver import MOST_CELLS, LongStepsError, MeshResolution, OutOfWorkError
from ibm._theory.variance.sampling import PathSample
from ibm._theory.variance.taping import TapedSolver, WorkMeter

Found = TypeVar("Found")
_CELL_FACTORS = (2, 2, 1.5, 1.4, 1.4, 1.4)
_MOST_SUBSTEPS = 2**14
_CHEAP, _CHEAP_GAIN = 1.2e7, 30  # a pass of so little work is worth making for an error this far under the tolerance
_COSTLY, _COSTLY_SLACK = 0.2, 2  # a pass that takes this share of the work needs an error of so many tolerances
_DOUBT_SHARE = 0.03  # of the work, which may go to a third length of step
_ORDERS = (0.8, 1.2, 2.0)  # in cells: the least that is believed, that which is assumed at first, and the most
_MORE_STEPS = 1.5  # with a smaller gain, the solver had shortened its steps by itself, and they are halved again
_STALLED = 0.6  # of the change before: halving the steps should make less
_FAR_SHORT, _FAR_GAIN = 3, 6  # an error of so many tolerances is worth this many times the work aimed at
_PILOTS = 3  # paths that are refined, while the work allows


@dataclass(frozen=True)
class BackwardPass(Generic[Found]):
    """One backward solution. Errors in its `values` are judged against their `sizes`."""

    values: Floats
    sizes: Floats
    found: Found
    is_final: bool = False  # no finer pass could change them


Job = Callable[[MeshResolution, WorkMeter], BackwardPass[Found]]


@dataclass(frozen=True)
class Refined(Generic[Found]):
    """The best estimate is a weighted sum of passes, of which the first is the finest."""

    terms: Sequence[tuple[float, BackwardPass[Found]]]
    error: Floats
    resolution: MeshResolution
    work: float  # of the finest pass

    @property
    def finest(self) -> BackwardPass[Found]:
        return self.terms[0][1]

    def of(self, part: Callable[[BackwardPass[Found]], Floats]) -> Floats:
        return np.sum([weight * part(each) for weight, each in self.terms], axis=0)

    @property
    def values(self) -> Floats:
        return self.of(lambda each: each.values)


def worst(errors: Floats, sizes: Floats) -> float:
    return float(min(np.fmax.reduce(np.abs(errors) / sizes, axis=None, initial=0), sys.float_info.max))


@dataclass
class _Refinement:
    name: str  # a field of `MeshResolution`
    factor: float
    most: int
    changes: list[Floats] = field(default_factory=list)
    growth: float = 2.0  # of the work

    def finer(self, resolution: MeshResolution) -> MeshResolution:
        return replace(resolution, **{self.name: round(getattr(resolution, self.name) * self.factor)})

    def has_room(self, resolution: MeshResolution) -> bool:
        return bool(getattr(resolution, self.name) * self.factor <= self.most)

    def has_stalled(self, sizes: Floats) -> bool:
        return len(self.changes) > 1 and worst(self.changes[-1], sizes) > _STALLED * worst(self.changes[-2], sizes)

    def error(self, sizes: Floats) -> Floats:
        last, earlier = self.changes[-1], self.changes[-2] if len(self.changes) > 1 else None
        if self.name == "substeps":  # these are extrapolated, but may be of first order, as at a barrier
            if earlier is None:
                return np.abs(last) * 2 / 3
            return np.clip(np.abs(4 * last - earlier) / 3, np.abs(last) / 6, np.abs(last) + np.abs(earlier) / 20)
        if earlier is None:
            return np.abs(last) / (self.factor ** _ORDERS[1] - 1)
        gain = worst(earlier, sizes) / (worst(last, sizes) + 1e-300)
        gain = np.clip(gain, self.factor ** _ORDERS[0], self.factor ** _ORDERS[2])
        return np.maximum(np.abs(last), np.abs(earlier) / self.factor**4) / (gain - 1)


class _PassLadder(Generic[Found]):
    def __init__(self, solver: TapedSolver, job: Job[Found], meter: WorkMeter) -> None:
        self._solver = solver
        self._job = job
        self._meter = meter
        self._directions = [_Refinement("substeps", 2, _MOST_SUBSTEPS)]
        if solver.run.dims or solver.model.actions.variates:
            self._directions.append(_Refinement("cells", _CELL_FACTORS[solver.costly_dims], MOST_CELLS))
        self._extrapolation: list[tuple[float, BackwardPass[Found]]] = []
        self._is_rough = True  # in every pass so far, however well they agree

    def _make(self, resolution: MeshResolution, meter: WorkMeter) -> None:
        before = meter.used
        self._best = self._job(resolution, meter)
        self._resolution = resolution
        self._work = meter.used - before
        self._steps = self._solver.run.stepper.steps
        self._is_rough &= bool(self._solver.run.is_rough)

    def start(self) -> None:
        """The coarsest pass that is worth making, and one more in each direction: any estimate needs those."""
        meter, has_doubted, substeps, cells = self._meter, False, 1, 0
        while True:
            try:
                self._make(self._solver.coarsest(meter.part(1 / 4), substeps, cells).resolution, meter.part(1 / 4))
                if self._best.is_final and not self._is_rough:
                    self._directions = []
                for direction in self._directions:
                    direction.changes.clear()
                    self._refine(direction)
                    if direction.name == "substeps" and self._is_doubtful(direction):
                        self._refine(direction)
                return
            except LongStepsError:
                if substeps > _MOST_SUBSTEPS:
                    raise OutOfWorkError from None
            except RunError:  # a bad value may be the fault of coarseness
                if has_doubted:
                    raise
                substeps, cells, has_doubted = 2 * substeps, 2 * self._solver.run.cells, True
            substeps *= 2

    def _is_doubtful(self, direction: _Refinement) -> bool:
        """Beside a barrier or under a stiff drift, two rough passes may agree by chance."""
        is_affordable = self._work * direction.growth < _DOUBT_SHARE * self._meter.limit
        return (bool(self._solver.run.has_met_barrier) or self._resolution.carries) and is_affordable

    def _refine(self, direction: _Refinement) -> None:
        coarse, work, steps = self._best, self._work, self._steps
        self._make(direction.finer(self._resolution), self._meter.part(1))
        if direction.name == "substeps" and self._steps < _MORE_STEPS * steps and 4 * self._work < self._meter.left:
            self._make(direction.finer(self._resolution), self._meter.part(1))
        direction.growth = min(max(self._work / work, 1.5), 8)
        self._learn(direction, coarse)

    def _learn(self, direction: _Refinement, coarse: BackwardPass[Found]) -> None:
        direction.changes.append(self._best.values - coarse.values)
        if direction.name == "substeps":  # of second order, so a third of the difference is still to come
            self._extrapolation = [(1 / 3, self._best), (-1 / 3, coarse)]

    def improve(self, tolerance: float, aim: float, dearest: float) -> bool:
        """Refine in one direction, if that is needed and the work stays within `aim`, and the pass within `dearest`."""
        if not self._directions:
            return False
        sizes, meter = self._best.sizes, self._meter
        errors = [worst(direction.error(sizes), sizes) for direction in self._directions]
        errors[0] += self._is_rough
        shortfall = worst(self.result().error, sizes) / tolerance
        aim *= _FAR_GAIN if shortfall > _FAR_SHORT else 1
        if shortfall > 1 and errors[0] == max(errors) and self._directions[0].has_stalled(sizes):
            with suppress(OutOfWorkError, LongStepsError):
                if self._refine_cells_for_steps(min(aim - meter.used, meter.left, dearest)):
                    return True
        for error, direction in sorted(zip(errors, self._directions, strict=True), key=lambda pair: -pair[0]):
            cost = self._work * direction.growth
            slack = (
                cost / _CHEAP / _CHEAP_GAIN if cost < _CHEAP else _COSTLY_SLACK if cost > _COSTLY * meter.limit else 1
            )
            has_room = cost < min(aim - meter.used, meter.left, dearest) and direction.has_room(self._resolution)
            if has_room and shortfall > slack and error > max(errors) / 3:
                with suppress(OutOfWorkError, LongStepsError):
                    self._refine(direction)
                    return True
                direction.most = 0
        return False

    def _refine_cells_for_steps(self, left: float) -> bool:
        """Other steps put a threshold elsewhere in the parcels, so an error of the cells can pass for one of theirs."""
        steps, cells = self._directions[0], self._directions[-1]
        if cells is steps or not cells.has_room(self._resolution) or 2 * self._work * cells.growth > left:
            return False
        steps.changes[:] = steps.changes[-1:]
        self._refine(cells)
        coarse = self._job(replace(self._resolution, substeps=self._resolution.substeps // 2), self._meter.part(1))
        steps.changes.clear()
        self._learn(steps, coarse)
        return True

    def result(self) -> Refined[Found]:
        error = sum((each.error(self._best.sizes) for each in self._directions), np.zeros_like(self._best.values))
        if self._is_rough:
            error = np.maximum(error, np.nan_to_num(self._best.sizes, posinf=0))
        return Refined([(1.0, self._best), *self._extrapolation], error, self._resolution, self._work)


def refine(
    solver: TapedSolver,
    job: Job[Found],
    tolerance: float,
    meter: WorkMeter,
    aim: float = np.inf,
    dearest: float = np.inf,
) -> Refined[Found]:
    """Along the path that the solver follows. Raises `OutOfWorkError` if not even an estimate can be afforded."""
    ladder = _PassLadder(solver, job, meter)
    ladder.start()
    while ladder.improve(tolerance, aim, dearest):
        pass
    return ladder.result()


@dataclass(frozen=True)
class Averaged(Generic[Found]):
    """What a job gives along each path of a sample."""

    sample: PathSample
    each: Sequence[Refined[Found]]
    error: Floats  # of the average, from steps and cells alone

    def of(self, part: Callable[[BackwardPass[Found]], Floats]) -> Floats:
        """[path, ...]."""
        return np.array([refined.of(part) for refined in self.each])


def average(
    solver: TapedSolver,
    job: Job[Found],
    choose: Callable[[float], PathSample],
    tolerance: float,
    meter: WorkMeter,
    aim: float,
    enough: float = np.inf,
) -> Averaged[Found]:
    """A few paths are refined, and the rest take their resolution. `choose` is told how many `aim` work pays for.

    A path that has its first estimate is refined only within `enough` work.
    """
    pilots: dict[int, Refined[Found]] = {}

    def refined(path: Path, share: float) -> Refined[Found]:
        solver.follow(path)
        return refine(solver, job, tolerance, meter.part(share), enough, dearest)

    trial = choose(0)
    dearest = meter.left / (len(trial.paths) + 2 * _PILOTS) if len(trial.paths) > 1 else np.inf  # all must take it
    if len(trial.paths) == 1:
        only = refined(trial.paths[0], 1)
        return Averaged(trial, [only], only.error)
    for place in np.argsort(-trial.weights, kind="stable")[:_PILOTS]:
        if not pilots or meter.used < aim:
            pilots[place] = refined(trial.paths[place], 1 / 4)
    pilot = max(pilots.values(), key=lambda each: each.work)
    sample, each = choose(aim / pilot.work), []
    for path in sample.paths:
        solver.follow(path, solver.run.longest)
        try:
            each.append(replace(pilot, terms=[(1.0, job(pilot.resolution, meter))]))
        except (LongStepsError, RunError):
            each.append(refined(path, 1 / 4))
    shares = [(p.error + np.abs(p.values - p.finest.values)) / p.finest.sizes for p in pilots.values()]
    sizes = sample.mean([np.where(np.isinf(one.finest.sizes), 0, one.finest.sizes) for one in each])
    return Averaged(sample, each, np.mean(np.nan_to_num(shares), axis=0) * sizes)
