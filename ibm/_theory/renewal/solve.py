"""`solve_renewal`: whether the renewal equation applies, and its refinement to a tolerance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm._errors import NotSolvableError, RunError
from ibm._formula.arrays import Floats
from ibm._formula.tree import Kind
from ibm._scenario.bumps import ongoing_formulas
from ibm._scenario.features import CORE, LOG_CLASSES, Support
from ibm._scenario.feedback import fed_back, life_formulas, shared_names
from ibm._scenario.layout import Layout, Records
from ibm._scenario.model import Scenario
from ibm._scenario.path import Path
from ibm._scenario.pulses import narrow_pulses, passing_time
from ibm._theory.emptying import emptying_walls
from ibm._theory.life.crossings import levels_in
from ibm._theory.life.programs import ArrayProgram, keys_in, traits_in
from ibm._theory.life.space import LifeSpace, bound
from ibm._theory.life.work import CrowdedError, Work
from ibm._theory.renewal.broods import StepTooLongError
from ibm._theory.renewal.environment import SharedState
from ibm._theory.renewal.march import RenewalMarch
from ibm._theory.renewal.records import Trace
from ibm._theory.renewal.resolution import MOST_FIRST_STEPS, RenewalResolution, coarsest
from ibm._theory.sizes import least_sizes

SUPPORT = Support("the renewal equation", CORE | LOG_CLASSES | {"interactions"})

# Limits of work, in about seconds
_WORK_FOR_SECOND = 15.0  # level, without which there is no solution
_SHARE_FOR_A_TRY = 0.1
_WORK_FOR_COLUMNS = 8.0  # no further level is begun that would pass these
_WORK_FOR_CLASSES = 1.0
_WORK_FOR_PATHS = 30.0  # all of them together
_WORK_FOR_DOUBT = 0.3  # within which a bad value may be the fault of the step
_MOST_LEVELS = 14
_SLIVER = 0.01  # of a trait's value
_BESIDE_WALL = 1e-6  # of its range
_FLOOR = 0.02  # a value below this share of its column's largest is held to the tolerance on that share
_BEYOND_DOUBT = 0.5  # of the tolerance: two levels that agree so closely need no third


@dataclass(frozen=True)
class RenewalSolution:
    records: Records
    error: Records
    converged: bool
    details: Mapping[str, Any]
    generations: Floats  # [record, generation] of the living; founders are 0, and arrivals 1
    births: Floats  # [record, generation] born so far


@dataclass(frozen=True)
class _SolvedLevel:
    resolution: RenewalResolution
    trace: Trace
    steps: int
    work: float
    lag: float  # a relative error that the change between levels may not show


@dataclass(frozen=True)
class _LevelBudget:
    effort: float
    repeats: int
    is_last_hope: bool  # if not, the sheets that fail to fit can still be put on elements

    def for_level(self, level: int) -> float:
        if level > 1:
            return 2 * self.effort * _WORK_FOR_COLUMNS
        share = self.effort if self.is_last_hope else min(self.effort, _SHARE_FOR_A_TRY)
        return share * _WORK_FOR_SECOND / (1 if level else 4)


def solve_renewal(
    scenario: Scenario,
    layout: Layout,
    path: Path | None = None,
    *,
    tolerance: float = 1e-3,
    progress: Callable[[float], object] | None = None,
    like: object = None,
    repeats: int = 1,
    effort: float = 1.0,
) -> RenewalSolution:
    """Solve along a path, halving the step until the error meets the tolerance.

    `repeats` is how many paths share the limit of work, and `effort` multiplies that limit.
    """
    SUPPORT.require(scenario)
    _require_feedback_on_births(scenario)
    path = path or Path(scenario)
    bar = _Bar(progress or (lambda _: None))
    with np.errstate(all="ignore"):  # what is not finite is reported, where fish reach it, as a RunError
        reported = [trait.name for table in layout.tables for trait in table.axes]
        space = LifeSpace(bound(scenario, path.parameters()), reported)
        _require_broad_pulses(space)
        _require_square_levels(space)
        _require_no_level_at_emptying(space)
        shared = SharedState(space, path, Work()).now()
        choices = [space.spread(), space.spread(scatter=True)]
        for spread in choices[choices[0] == choices[1] :]:
            try:
                budget = _LevelBudget(effort, repeats, is_last_hope=spread is choices[1])
                levels = _refined(coarsest(space, layout, spread, shared), layout, path, tolerance, bar, budget)
            except CrowdedError:
                continue
            bar.finish()
            return _solution(levels, tolerance)
    raise NotSolvableError(
        f"{scenario.source}: the renewal equation needs more nodes or steps than its limit of work allows. "
        "Shorten the run, record less often, or use the PDE."
    )


def _require_feedback_on_births(scenario: Scenario) -> None:
    fed = fed_back(scenario)
    for formula in life_formulas(scenario):
        for name in sorted(shared_names(formula) & fed)[:1]:
            raise NotSolvableError(
                f"{scenario.source}: the renewal equation does not apply, because {formula} reads '{name}', which "
                "depends on the population. It needs feedback to act on births alone. The PDE has no such limit."
            )
    for event in scenario.events:
        for formula in event.newborn.values() if not event.when else event.formulas():
            for name in sorted(formula.reads(Kind.PARENT_INTERACTION, Kind.INTERACTION))[:1]:
                raise NotSolvableError(
                    f"{scenario.source}: the renewal equation does not support the interaction '{name}' in {formula}. "
                    "Use the PDE."
                )


def _require_broad_pulses(space: LifeSpace) -> None:
    """Steps must be as brief as a pulse. One in a trait that stands still, off any lattice, can fall between boxes."""
    scenario = space.scenario
    if not (pulses := narrow_pulses(scenario)):
        return
    still = space.continuous - space.moving - space.spread()
    ongoing = narrow_pulses(scenario, ongoing_formulas(scenario))
    for pulse, formula in pulses.items():
        name = pulse.symbol.name
        is_brief = pulse in ongoing and scenario.end > 2 * MOST_FIRST_STEPS * passing_time(scenario, pulse)
        if is_brief or (name in still and pulse.width < _SLIVER * abs(pulse.place)):
            raise NotSolvableError(
                f"{scenario.source}: {formula} has a pulse in {name}, only about {3 * pulse.width:.1g} wide, which is "
                "too narrow for the renewal equation. Use the PDE."
            )


def _require_square_levels(space: LifeSpace) -> None:
    """Elements can end at a level that noise carries fish to, unless another trait decides where that is."""
    for condition in (event.when for event in space.fish_events if event.when):
        for level, _ in levels_in([condition.node]):
            read = sorted(traits_in(level) & space.continuous - {"age"})
            if len(read) > 1 and space.noisy.intersection(read):
                raise NotSolvableError(
                    f"{space.scenario.source}: {condition} sets a noisy trait against another ({', '.join(read)}), "
                    "which the renewal equation cannot follow. Use the PDE."
                )


def _require_no_level_at_emptying(space: LifeSpace) -> None:
    """A step is split at a `when`. Any other threshold takes its time from a parabola, which fails at a tangent."""
    whens = [event.when for event in space.fish_events]
    for wall in (wall for wall in emptying_walls(space.scenario) if wall.trait in space.traits):
        trait = space.traits[wall.trait]
        beside = {trait.name: wall.place + _BESIDE_WALL * (trait.upper - trait.lower) * np.array([-1, 1])}
        for formula in (formula for formula in space.formulas() if formula not in whens):
            levels = ArrayProgram(level for level, _ in levels_in([formula.node]) if keys_in(level) == {trait.name})
            if any(below * above <= 0 for below, above in levels(beside)):
                raise NotSolvableError(
                    f"{space.scenario.source}: {formula} tests whether {trait.name} has reached {wall.place:g}, "
                    "where its drift vanishes. The renewal equation cannot time that. Use the PDE."
                )


def _refined(
    resolution: RenewalResolution, layout: Layout, path: Path, tolerance: float, bar: "_Bar", budget: _LevelBudget
) -> list[_SolvedLevel]:
    if max(resolution.space.scenario.end / resolution.step, len(resolution.timeline) / 3) > MOST_FIRST_STEPS:
        raise CrowdedError
    levels: list[_SolvedLevel] = []
    wasted = 0.0
    while len(levels) < 2 or not _is_enough(levels, tolerance, budget):
        work = Work(budget.for_level(len(levels)) - wasted)
        roughness = None
        try:
            march = RenewalMarch(resolution, layout, path, work, bar.next_part())
            levels.append(_SolvedLevel(resolution, march.run(), march.steps, work.done, march.lag.doubt()))
            roughness = march.roughness
        except CrowdedError:
            if len(levels) < 2:
                raise
            break
        except (RunError, StepTooLongError) as error:
            # A long step can overshoot, as past a carrying capacity. A bad value that is real stays at every level.
            levels = []
            wasted = wasted + work.done + 0.05 * (work.done > 0)
            if isinstance(error, RunError) and (wasted > _WORK_FOR_DOUBT or not work.done):
                raise
            if isinstance(error, StepTooLongError):
                resolution = resolution.with_shorter_steps()
                continue
        try:
            resolution = resolution.finer(roughness, tolerance)
        except CrowdedError:
            if len(levels) < 2:
                raise
            break
    return levels


class _Bar:
    """Shares out a progress of 1 among levels whose number is not known."""

    def __init__(self, progress: Callable[[float], object]) -> None:
        self._progress = progress
        self._done = 0.0
        self._part = 0.0

    def next_part(self) -> Callable[[float], None]:
        self._part = (1 - self._done) * (0.4 if self._done else 0.1)
        return self._advance

    def _advance(self, share: float) -> None:
        self._done += share * self._part
        self._progress(share * self._part)

    def finish(self) -> None:
        self._progress(1 - self._done)


def _is_enough(levels: list[_SolvedLevel], tolerance: float, budget: _LevelBudget) -> bool:
    columns, classes = _relative_errors(levels)
    next_work = levels[-1].work * max(2, levels[-1].work / levels[-2].work)
    allowed = budget.effort * min(
        _WORK_FOR_COLUMNS if columns > tolerance or len(levels) < 3 else _WORK_FOR_CLASSES,
        _WORK_FOR_PATHS / 2 / budget.repeats,
    )
    is_met = max(columns, classes) <= tolerance * (1 if len(levels) > 2 else _BEYOND_DOUBT)
    return is_met or next_work > allowed or levels[-1].resolution.level >= _MOST_LEVELS


def _solution(levels: list[_SolvedLevel], tolerance: float) -> RenewalSolution:
    best, error = _extrapolated(levels)
    last = levels[-1]
    error.columns[1:] = np.maximum(error.columns, last.lag * np.abs(best.columns))[1:]
    meshed = last.resolution.field.meshed
    details = {
        "level": last.resolution.level,
        "steps": last.steps,
        "lattice": [axis.name for axis in meshed],
        "cells": {axis.name: axis.size for axis in meshed},
        "work": round(1e6 * sum(level.work for level in levels)),
    }
    present = np.flatnonzero(np.abs(best.births[-1]) > 1e-12 * np.abs(best.births[-1]).sum())
    depth = present[-1] + 1 if len(present) else 1
    return RenewalSolution(
        Records(best.columns, best.books, np.maximum(best.classes, 0)),
        Records(error.columns, error.books, np.maximum(error.classes, -best.classes)),
        max(_relative_errors(levels)) <= tolerance,
        details,
        np.maximum(best.generations[:, :depth], 0),
        np.maximum(best.births[:, :depth], 0),
    )


def extrapolated(levels: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Richardson's extrapolation of the last two levels for order 2, and an estimate of its error at any order."""
    *earlier, coarse, fine = levels[-3:]
    change = np.abs(fine - coarse)
    best = fine + (fine - coarse) / 3
    if not earlier:
        return best, change
    before = coarse - earlier[0]
    ratio = before / (fine - coarse)
    ratio[np.isnan(ratio)] = np.inf
    gap = np.abs(best - coarse - before / 3)
    error = np.where((ratio > 1) & (ratio < 2), change / np.maximum(ratio - 1, 0.3), np.where(ratio > 3, gap / 2, gap))
    error = np.where(np.abs(ratio) > 7, np.maximum(0.6 * change, np.abs(before) / 30), error)
    return best, np.maximum(error, change / np.where(np.abs(ratio - 4) < 0.3, 40, 10))


def _extrapolated(levels: list[_SolvedLevel]) -> tuple[Trace, Trace]:
    pairs = [extrapolated(arrays) for arrays in zip(*(vars(level.trace).values() for level in levels), strict=True)]
    return Trace(*(best for best, _ in pairs)), Trace(*(error for _, error in pairs))


def _relative_errors(levels: list[_SolvedLevel]) -> tuple[float, float]:
    """The largest error of a column, relative to its value, and of a class, relative to the number living."""
    (columns, errors), (classes, class_errors) = (
        extrapolated([getattr(level.trace, name) for level in levels]) for name in ("columns", "classes")
    )
    least = least_sizes(np.abs(levels[-1].trace.sizes), _FLOOR, len(levels[-1].resolution.space.scenario.totals))
    sizes = np.maximum(np.abs(columns), least) + 1e-300
    class_errors = np.maximum(class_errors, -classes)
    return float((errors / sizes).max(initial=levels[-1].lag)), float((class_errors / sizes[:, :1]).max(initial=0))
