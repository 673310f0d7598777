"""Refining cells and steps in turn until the estimated error meets the tolerance, or the allowed work is done."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ibm._errors import NotSolvableError, RunError, ScenarioError
from ibm._formula.arrays import Floats
from ibm._scenario.features import CORE, LOG_CLASSES, PAIRS, Support
from ibm._scenario.layout import Layout, Records
from ibm._scenario.model import Scenario
from ibm._scenario.path import Path, is_random
from ibm._theory.pde.accuracy import Direction, estimate, flat, scale_of, unflat, widen_for_classes
from ibm._theory.pde.batch import Progress, Share, in_threads
from ibm._theory.pde.first_solve import least_rough
from ibm._theory.pde.solver import MOST_CELLS, LongStepsError, MeshResolution, OutOfWorkError, Solve, Solver

SUPPORT = Support("the PDE solver", CORE | LOG_CLASSES | PAIRS)

WORK = 20e9  # for all refinement along one path or many; a unit takes about a nanosecond
_SHARING_PATHS = 200  # more paths get as much work each as this many do
_FIRST_CELLS = (16, 16, 9, 6, 5, 4)  # by the number of continuous axes
_CELL_FACTORS = (2, 2, 1.5, 1.5, 1.4, 1.4)
_RESOLVING_CELLS = 32  # with fewer, a cell in a tail is wider than a class usually is
_CELL_ORDER = 2.6  # it is 3 or more for smooth densities
_WALL_ORDER = 1.75  # of steps: 1.5 for the noisy fish that meet one, and 2 for the rest
_LEVEL_ORDER = 1.25  # the same, where they meet the level of a condition, or are held by a stiff drift
_TRIAL_WORK = 0.5e9  # after this much of the first solve, its whole cost is foretold
_CHEAP = 2e6  # work that is always worth spending on a better estimate
_FINEST = {"cells": MOST_CELLS, "substeps": 2**20}
_SURE = 0.03  # of the limit: up to this much is always spent on a third resolution in time
_STALE = 4  # a direction is measured again once another has been refined this many times over
_LAG = 3.0  # where the worst direction cannot be refined, one with so many times less error is not worth it
_CUT_SHORT = 4.0  # times the nominal number of steps
_BITE = 1.2  # times as many steps, at least, for twice the substeps
_SURPRISE = 3.0  # times the change that was foreseen
_SPLIT_TRIES = 3  # refinements of the steps, before noise at a wall is given the drift to carry
_PILOT_SHARE = 2.0  # of a path's work, for the first of many: the others need not search for their resolution


@dataclass(frozen=True)
class Solution:
    """The recorded numbers, an estimate of each one's absolute error, and whether those meet the tolerance."""

    records: Records
    error: Records
    converged: bool
    details: dict[str, Any]
    gross: Floats | None = field(default=None, kw_only=True)  # each column's size, where terms of both signs cancel


def solve_pde(
    scenario: Scenario,
    layout: Layout,
    path: Path | None = None,
    *,
    tolerance: float = 1e-3,
    progress: Progress | None = None,
    like: Solution | None = None,
    effort: float = 1.0,
) -> Solution:
    """Solve the scenario's large-population limit along a path, which a random scenario must be given.

    With `like`, one solve at that solution's resolution is made, and its error estimate is passed on.
    """
    if path is None and is_random(scenario):
        raise ValueError("a scenario with a random environment or uncertain parameters needs a path")
    path = replace(path or Path(scenario), scenario=scenario)
    if like is None:
        return solve_paths(scenario, layout, [path], tolerance=tolerance, progress=progress, effort=effort)[0]
    SUPPORT.require(scenario)
    ladder = Refinement(
        Solver(scenario, layout, mixes=like.details.get("mixing", False)), path, effort * WORK, Share(progress, 1)
    )
    solve = ladder.must_solve(
        MeshResolution(like.details["cells"], like.details["substeps"], like.details.get("carries", False))
    )
    return Solution(solve.records, like.error, like.converged, like.details | {"steps": solve.steps}, gross=solve.gross)


def solve_paths(
    scenario: Scenario,
    layout: Layout,
    paths: Sequence[Path],
    *,
    tolerance: float = 1e-3,
    progress: Progress | None = None,
    effort: float = 1.0,
    workers: int = 1,
) -> list[Solution]:
    """Each path to the tolerance, the same for any `workers`. The others start at the resolution that the first needs.

    The paths share the limit of work, which `effort` multiplies. `progress` is given increments that add up to 1.
    """
    SUPPORT.require(scenario)
    if not 0 < tolerance < 1:
        raise ScenarioError(f"the tolerance is {tolerance:g}, but it must lie between 0 and 1. Try 0.001.")
    sharing = min(len(paths), _SHARING_PATHS)
    share = Share(progress, 1 / len(paths))
    pilot = Refinement(
        Solver(scenario, layout), paths[0], effort * WORK / max(sharing / _PILOT_SHARE, 1), share, sharing
    )
    try:
        first = pilot.climb(tolerance)
    except NotSolvableError:
        if not pilot.solver.space.changes_of_state():
            raise
        pilot = Refinement(Solver(scenario, layout, mixes=True), paths[0], pilot.limit, share, sharing)
        first = pilot.climb(tolerance)

    def follow(solver: Solver, path: Path, report: Progress | None) -> Solution:
        return Refinement(solver, path, pilot.limit, Share(report, 1 / len(paths)), sharing, pilot).climb(tolerance)

    return [first, *in_threads(pilot.solver, follow, paths[1:], workers, progress)]


class Refinement:
    """The solves along one path. `sharing` paths have this `limit` of work each, and the `pilot` came first."""

    best: Solve

    def __init__(
        self,
        solver: Solver,
        path: Path,
        limit: float,
        progress: Share,
        sharing: int = 1,
        pilot: Refinement | None = None,
    ) -> None:
        self.solver = solver
        self.limit = limit
        self._progress = progress
        self._sharing = sharing
        self._pilot = pilot
        self._solves: dict[MeshResolution, Solve] = {}
        self._start = solver.spent
        self._may_carry = False
        run = solver.run
        is_split = run.noise_count or run.field_count or run.condition_count
        order = 1 if run.environment.wiener_count or run.mixing.table else 2 if is_split else 4
        self.directions = [Direction("substeps", 2, order)]
        if run.dims or solver.model.actions.variates:
            self.directions.append(Direction("cells", _CELL_FACTORS[run.dims], _CELL_ORDER))
        is_alike = pilot is not None and not solver.scenario.uncertain  # or a pulse may be narrower on this path
        solver.follow(path, pilot.longest if pilot and is_alike else None)
        self.longest: float = run.longest

    @property
    def spent(self) -> float:
        return self.solver.spent - self._start

    @property
    def _is_rough(self) -> bool:
        """Solves whose steps are all too long for their noise can agree, and be wholly wrong."""
        return all(solve.is_rough for solve in self._solves.values())

    def climb(self, tolerance: float) -> Solution:
        with np.errstate(all="ignore"):
            solution = self._like_pilot(tolerance) if self._pilot else None
            if not solution:
                self._start_climbing(tolerance)
                with suppress(OutOfWorkError):
                    while self._improve(tolerance):
                        pass
                solution = self._solution([d.weight * d.change for d in self.directions], tolerance)
        self._progress.finish()
        return solution

    def _like_pilot(self, tolerance: float) -> Solution | None:
        """One coarser solve tells whether the pilot's resolution is enough, or as much as can be afforded."""
        assert self._pilot
        resolution = self._pilot.best.resolution
        try:
            self.best = self.must_solve(resolution)
            coarser = self.must_solve(_scaled(resolution, self.directions, -1))
        except NotSolvableError:  # this path is far dearer, so it starts from the coarsest
            self._pilot = None
            return None
        except (RunError, LongStepsError):
            return None
        weight = max(self._pilot.directions, key=lambda direction: direction.error).weight
        solution = self._solution([weight * np.abs(flat(self.best.records) - flat(coarser.records))], tolerance)
        return solution if solution.converged or 4 * _PILOT_SHARE * self.spent > self.limit else None

    def _start_climbing(self, tolerance: float) -> None:
        """The coarsest solve that is worth making, and one more in each direction: any estimate needs those."""
        resolution = MeshResolution(_FIRST_CELLS[self.solver.run.dims], 1)
        if self._pilot:
            resolution = _scaled(self._pilot.best.resolution, self.directions, -1)
        for doubt in (2, 1, 0):
            try:
                self.best = self._biting(self._first(resolution))
                steps = self.directions[0]
                is_open = bool(self.solver.model.carried) and not (self._pilot or self.best.resolution.carries)
                self._may_carry = is_open and self.best.has_met_barrier and not self.solver.model.has_varying_noise
                self._refine([steps], self.must_solve)
                if tolerance / 30 < steps.error < tolerance and self.spent < _SURE * self.limit:
                    self._refine([steps], self.must_solve)  # two rough solves may agree by chance
                for direction in self.directions[1:]:
                    self._refine([direction], self.must_solve)
                return
            except (RunError, LongStepsError) as error:  # a bad value may be the fault of coarseness
                if not doubt or (isinstance(error, RunError) and doubt < 2):
                    raise
                resolution = replace(resolution, cells=2 * resolution.cells, substeps=4 * resolution.substeps)

    def _first(self, resolution: MeshResolution) -> Solve:
        first = self.must_solve(resolution, is_first=True)
        solve = least_rough(self.solver, first, self.must_solve, lambda: self.spent < _SURE * self.limit)
        is_stiff = solve.resolution.carries and not resolution.carries
        if is_stiff or solve.has_met_barrier:
            order = _LEVEL_ORDER if is_stiff or self.solver.run.condition_count else _WALL_ORDER
            self.directions[0].method_order = min(self.directions[0].method_order, order)
        return solve

    def _biting(self, solve: Solve) -> Solve:
        """Where fast rates have cut all steps short, more substeps change nothing until they are as many."""
        resolution = solve.resolution
        run = self.solver.run
        excess = solve.steps / (resolution.substeps * max(run.moment_count, run.end / run.longest))
        if excess > _CUT_SHORT and self.must_solve(resolution.scaled("substeps", 2)).steps < _BITE * solve.steps:
            self.directions[0].method_order = min(self.directions[0].method_order, 2)
            return self.must_solve(resolution.scaled("substeps", excess))
        return solve

    def must_solve(self, resolution: MeshResolution, is_first: bool = False) -> Solve:
        """Or refuse. After a first solve the others must be affordable too, which is soon known."""
        most = 2 * self.limit
        if is_first:
            growth = self.directions[-1].factor ** self.solver.run.dims
            most /= 3 + 2 * growth
        try:
            return self._solve(resolution, most, foretell=True)
        except OutOfWorkError:
            raise self.solver.space.refusal(
                "even a coarse solution takes more work than is allowed. Very fast rates, very many scheduled times, "
                "and jumps with several draws in several dimensions are the usual causes"
            ) from None

    def _solve(self, resolution: MeshResolution, limit: float, foretell: bool = False) -> Solve:
        if resolution not in self._solves:
            run = self.solver.run
            before = self.spent

            def watch(done: float) -> None:
                self._progress.reach((before + run.work) / self.limit)
                if foretell and run.work > _TRIAL_WORK and run.work > limit * max(done, 0.02):
                    raise OutOfWorkError

            self._solves[resolution] = self.solver.solve(resolution, limit, watch)
        return self._solves[resolution]

    def _solve_if_affordable(self, resolution: MeshResolution) -> Solve:
        try:
            return self._solve(resolution, 1.25 * self.limit - self.spent)
        except LongStepsError:
            raise OutOfWorkError from None

    def _refine(self, directions: Sequence[Direction], solve: Callable[[MeshResolution], Solve]) -> None:
        """In both at once, the change is shared out as it was foreseen; unless it is much larger."""
        coarse = self.best
        foreseen = [direction.foreseen + 1e-300 for direction in directions]
        self.best = solve(_scaled(coarse.resolution, directions, 1))
        for direction, part in zip(directions, foreseen, strict=True):
            direction.learn(coarse, self.best, part / sum(foreseen))
            direction.measured_at = self.best.resolution
        if len(directions) == 1:
            most = directions[0].factor ** (self.solver.run.dims + 2)
            directions[0].growth = min(max(self.best.work / coarse.work, 1.2), most)
        elif sum(direction.size for direction in directions) > _SURPRISE * sum(foreseen):
            steps, cells = self.directions
            between = solve(_scaled(coarse.resolution, [cells], 1))
            cells.learn(coarse, between)
            steps.learn(between, self.best)

    def _improve(self, tolerance: float) -> bool:
        """Measure again or refine, if that is needed and can be afforded."""
        for direction in self.directions:
            if self._is_stale(direction, tolerance) and self._affords(1 / direction.growth):
                direction.learn(self._solve_if_affordable(_scaled(self.best.resolution, [direction], -1)), self.best)
                direction.measured_at = self.best.resolution
                return True
        wanted = self._wanted(tolerance)
        steps = self.directions[0]
        tries = 1 if self.solver.run.condition_count else _SPLIT_TRIES
        if self._may_carry and steps in wanted and len(steps.sizes) >= tries and self._affords(4):
            self._try_carrying()
            return True
        if len(wanted) < 2 or not self._affords(4 * math.prod(direction.growth for direction in wanted)):
            wanted = [d for d in wanted if self._affords(d.growth) and _LAG * d.error >= wanted[0].error][:1]
        if wanted:
            self._refine(wanted, self._solve_if_affordable)
        return bool(wanted)

    def _affords(self, solves: float) -> bool:
        return self.spent + solves * self.best.work <= self.limit

    def _is_stale(self, direction: Direction, tolerance: float) -> bool:
        """More steps add to the error of cells, which are pooled in each. More cells only clear that of steps."""
        then = direction.measured_at
        now = self.best.resolution
        matters = direction.name == "cells" or direction.error > tolerance / 10
        return matters and now.cells / then.cells * now.substeps / then.substeps >= _STALE

    def _wanted(self, tolerance: float) -> list[Direction]:
        """Those that need refining, the worst first."""
        if self._is_rough:
            return self.directions[:1]
        errors = {d.name: d.error for d in self.directions}
        if (
            self._relative_error([d.weight * d.change for d in self.directions], sum(errors.values()), tolerance)
            <= tolerance
        ):
            is_cheap = self.best.work * self._sharing < _CHEAP
            return [d for d in self.directions if d.error > tolerance / 30 and len(d.sizes) < 2 and is_cheap]
        columns = {d.name: d.weight * d.column_size for d in self.directions}
        if self.spent > _SURE * self.limit and sum(columns.values()) > tolerance:
            errors = columns  # work may run out, and columns matter most
        if (
            self.solver.run.noise_count
            and errors["cells"] > tolerance
            and self.directions[1].size > self.directions[0].size
        ):
            errors["substeps"] = 0  # its change may be only that of pooling more often
        worst = max(errors.values())
        ranked = sorted(self.directions, key=lambda direction: -errors[direction.name])
        ranked = [d for d in ranked if errors[d.name] >= min(tolerance, worst / 1.5)]
        return [d for d in ranked if getattr(self.best.resolution, d.name) * d.factor <= _FINEST[d.name]]

    def _try_carrying(self) -> None:
        """Let noise carry the drift, if the latest steps then change the solution less."""
        self._may_carry = False
        steps = self.directions[0]
        fine = replace(self.best.resolution, carries=True)
        carried = Direction(steps.name, steps.factor, steps.method_order, fine)
        carried.learn(self._solve_if_affordable(_scaled(fine, [steps], -1)), self._solve_if_affordable(fine))
        if carried.size < steps.size:
            self.best = self._solves[fine]
            self.directions[0] = carried

    def _relative_error(self, changes: list[Floats], bound: float, tolerance: float) -> float:
        """`bound` is the sum of each direction's worst, which is often enough to go by."""
        if bound <= tolerance / 2 or bound > len(changes) * tolerance:
            return bound
        return float((estimate(changes, self.best) / scale_of(self.best)).max())

    def _solution(self, changes: list[Floats], tolerance: float) -> Solution:
        best = self.best
        error = estimate(changes, best)
        relative = float((error / scale_of(best)).max())
        is_coarse = len(self.directions[-1].sizes) == 1 or best.resolution.cells < _RESOLVING_CELLS
        if relative > tolerance and is_coarse:
            widen_for_classes(error, best)
        details = {
            "dimensions": [axis.name for axis in self.solver.space.axes],
            **asdict(best.resolution),
            "mixing": bool(self.solver.run.mixing.table),
            "steps": best.steps,
            "parcels": best.parcels,
            "order": {direction.name: direction.order for direction in self.directions},
            "tolerance": tolerance,
            "relative_error": relative,
            "work": self.spent / WORK,
        } | ({"rough": True} if self._is_rough else {})
        is_met = relative <= tolerance and not self._is_rough
        return Solution(best.records, unflat(error, best.records), is_met, details, gross=best.gross)


def _scaled(resolution: MeshResolution, directions: Sequence[Direction], power: int) -> MeshResolution:
    for direction in directions:
        resolution = resolution.scaled(direction.name, direction.factor**power)
    return resolution
