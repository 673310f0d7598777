"""The variance over all paths: E[Var | path] + Var(E | path)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._formula.switches import switches
from ibm._formula.tree import Kind
from ibm._scenario.layout import NO_CLASSES, Layout
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import output_errors
from ibm._scenario.path import Path, is_random
from ibm._scenario.rare import rarest_chance
from ibm._theory.pde import solve_pde
from ibm._theory.pde.batch import Progress, Share
from ibm._theory.pde.solver import LongStepsError, OutOfWorkError
from ibm._theory.pde.space import ParcelSpace
from ibm._theory.variance.between import PathSolutions, PathSolver
from ibm._theory.variance.extinction import extinction_by_time
from ibm._theory.variance.fluctuations import Fluctuations, column_names, with_outputs
from ibm._theory.variance.refining import Averaged, average, worst
from ibm._theory.variance.result import Extinction, Moments, Variance
from ibm._theory.variance.sampling import PathSample, first_of, sample
from ibm._theory.variance.support import refusal, require_support
from ibm._theory.variance.taping import SECOND, TapedSolver, WorkMeter
from ibm._theory.variance.within import MEAN, SOURCES, VARIANCE, class_pass, column_pass, scaled_to

DEFAULT_TOLERANCE = 0.01
DEFAULT_WORK = 20.0
_MOST_TAPED_PATHS = 64
_COLUMN_SHARE, _CLASS_SHARE = 0.7, 0.2  # of the work, at most
_WITHIN_AIM, _BETWEEN_AIM = 0.03, 0.12  # of the work, which decides the numbers of paths
_CLASS_WORK = 0.25 * SECOND  # for refining the classes at the default tolerance, and more for a finer one
_MEAN_PROGRESS = 0.4
_PATH_TOLERANCE = 0.03  # a single path need be no more exact than the average over paths can be
_TOO_COSTLY = (
    "it needs more than the limit of work or memory, as when rates are very fast, records very many, or several traits "
    "are drawn or noisy."
)
_OVERFLOW = "the population or its variance grows past the largest number."

_SignedSample = tuple[int, PathSample, Floats]  # with values [path, record, column or class]


def predict_variance(
    scenario: Scenario,
    layout: Layout,
    paths: Sequence[Path] | None = None,
    *,
    classes: bool = True,
    split: bool = True,
    between: bool = True,
    tolerance: float = DEFAULT_TOLERANCE,
    work: float = DEFAULT_WORK,
    seed: int = 0,
    progress: Progress | None = None,
    exact_mean: bool = False,
    copies: int = 0,
) -> Variance:
    """Predict the spread between replicates, refining to a relative `tolerance` within `work` (about seconds).

    A random environment is averaged over as many of `paths` as the work allows, or else over paths of its own.
    Without `between`, the spread between paths is left at 0. With `exact_mean`, a scenario without chance gets the mean
    of `ibm solve`, and not that of the variance's coarser solves. `progress` gets increments that add up to 1.
    With `copies`, it also finds the chance that so many die out.
    """
    plain = require_support(scenario)
    exact_mean = exact_mean and not is_random(scenario)
    bar = Share(progress, 1 - _MEAN_PROGRESS * exact_mean)
    layout, meter = layout if classes else NO_CLASSES, WorkMeter(work * SECOND, report=bar.reach)
    job = _VariancePredictor(scenario, layout, plain, paths, seed, meter)
    with np.errstate(all="ignore"):
        try:
            found = job.predict(split, between, tolerance)
        except OutOfWorkError:
            raise refusal(scenario, _TOO_COSTLY) from None
        if not np.isfinite(found.columns.variance()[:, : len(scenario.state_columns)]).all():
            raise refusal(scenario, _OVERFLOW)
        found = replace(found, extinction=job.extinction(copies, found.columns.mean[:, 0])) if copies else found
        bar.finish()
        return _with_solved_mean(scenario, layout, found, Share(progress, _MEAN_PROGRESS)) if exact_mean else found


class _VariancePredictor:
    def __init__(
        self,
        scenario: Scenario,
        layout: Layout,
        plain: ParcelSpace,
        paths: Sequence[Path] | None,
        seed: int,
        meter: WorkMeter,
    ) -> None:
        self.scenario = scenario
        self.layout = layout
        self._seed = seed
        self._meter = meter
        self._paths = paths and paths[: None if is_random(scenario) else 1]
        self._by_rule = True
        self._classes = self._columns = TapedSolver(scenario, layout)
        if not self._classes.follows_only(plain):
            self._columns = TapedSolver(scenario, NO_CLASSES)  # without the traits that only the classes need

    @cached_property
    def _has_rare_chance(self) -> bool:
        return rarest_chance(self.scenario) is not None

    def _choose(self, most: float) -> PathSample:
        most = min(most, _MOST_TAPED_PATHS)
        return first_of(self._paths, most) if self._paths else sample(self.scenario, most, self._seed, self._by_rule)

    def predict(self, split: bool, between: bool, tolerance: float) -> Variance:
        scenario, meter = self.scenario, self._meter
        has_paths = len(self._choose(0).paths) > 1
        spread = self._cover(tolerance) if has_paths and between else None
        tolerance = max(tolerance, _PATH_TOLERANCE) if has_paths else tolerance
        aim = meter.limit * (_WITHIN_AIM if between else _BETWEEN_AIM)
        job = partial(column_pass, self._columns, split)
        taped = average(self._columns, job, self._choose, tolerance, meter.part(_COLUMN_SHARE), aim)
        columns, sources = _moments(taped), _sources(scenario)
        places = [SOURCES - 1 + number for number in sources.values()] if split else [VARIANCE]
        by_source = taped.sample.mean(taped.of(lambda each: each.values[places]))
        self._columns.drop_tape()
        classes = self._tape_classes(tolerance, aim / 2)
        self._classes.drop_tape()
        found = Variance(
            names=column_names(scenario),
            columns=columns,
            classes=_moments(classes) if classes else self._unknown_classes(),
            sources=tuple(sources) if split else ("all",),
            by_source=scaled_to(columns.within, by_source).swapaxes(0, 1),
            stepped=_stepped_outputs(scenario),
            is_exact=self._columns.is_exact,
            converged=worst(columns.within_error, taped.sample.mean([r.finest.sizes[VARIANCE] for r in taped.each]))
            <= tolerance,
            paths=len(taped.each),
            models=[
                (w * v, p.found) for w, r in zip(taped.sample.weights, taped.each, strict=True) for v, p in r.terms if w
            ],
        )
        return self._with_between(found, taped, classes, spread, split) if spread else found

    def extinction(self, copies: int, living: Floats) -> Extinction | str:
        try:
            return extinction_by_time(self.scenario, copies, seed=self._seed, solver=self._columns, living=living)
        except NotSolvableError as reason:
            return str(reason)

    def _tape_classes(self, tolerance: float, aim: float) -> Averaged[None] | None:
        """None if there are none, or if they cost too much."""
        meter = WorkMeter(min(_CLASS_SHARE * self._meter.limit, 0.9 * self._meter.left), self._meter)
        job, enough = partial(class_pass, self._classes), _CLASS_WORK * DEFAULT_TOLERANCE / tolerance
        with suppress(OutOfWorkError):
            return (
                average(self._classes, job, self._choose, tolerance, meter, aim, enough)
                if self.layout.classes
                else None
            )
        return None

    def _unknown_classes(self) -> Moments:
        unknown = np.full((len(self.scenario.records), self.layout.classes), np.nan)
        return Moments(unknown, unknown, unknown, unknown, np.zeros_like(unknown), np.zeros_like(unknown))

    def _cover(self, tolerance: float) -> tuple[PathSolver, PathSample, PathSolutions]:
        self._classes.follow(self._choose(0).paths[0])
        paths = PathSolver(self._classes, self._meter)
        if self._paths:
            many = first_of(self._paths, len(self._paths))
            return paths, many, paths.solve(many.paths)
        is_smooth = not (_stepped_outputs(self.scenario) or self._has_rare_chance)
        many, solved = paths.cover(self._seed, tolerance, _BETWEEN_AIM * self._meter.limit, is_smooth)
        self._by_rule = many.grid is not None
        return paths, many, solved

    def _with_between(
        self,
        found: Variance,
        taped: Averaged[Fluctuations],
        classes: Averaged[None] | None,
        spread: tuple[PathSolver, PathSample, PathSolutions],
        split: bool,
    ) -> Variance:
        paths, many, solved = spread
        terms = [(1, many, solved.columns), *_corrections(taped, paths.solve(taped.sample.paths).columns)]
        class_terms = [(1, many, solved.classes)]
        if classes:
            class_terms += _corrections(classes, paths.solve(classes.sample.paths).classes)
        aim = _BETWEEN_AIM * self._meter.limit / 2
        columns = _with_spread(found.columns, terms, taped.error[MEAN])
        return replace(
            found,
            columns=_with_two_paths(columns, solved.columns) if self._has_rare_chance else columns,
            classes=_with_spread(found.classes, class_terms, 0.0),
            deviations=[(sign * rule.weights, values - rule.mean(values)) for sign, rule, values in terms],
            paths=len(many.paths),
            parameter_shares=paths.shares(many, solved, self._seed, aim) if split and self.scenario.uncertain else {},
        )


def _corrections(taped: Averaged[Fluctuations] | Averaged[None], coarse: Floats) -> list[_SignedSample]:
    """Many paths are solved coarsely, and the few that were taped correct them (Giles 2008)."""
    return [(1, taped.sample, taped.of(lambda each: each.values[MEAN])), (-1, taped.sample, coarse)]


def _with_spread(moments: Moments, terms: list[_SignedSample], mean_error: Floats | float) -> Moments:
    """The first term is of many paths. Any others share a few."""
    (_, many, coarse), few = terms[0], terms[-1][1]

    def combined(statistic: Callable[[PathSample, Floats], Floats]) -> tuple[Floats, Floats]:
        def correction(rule: PathSample) -> Floats:
            return sum((sign * statistic(rule, values) for sign, _, values in terms[1:]), np.zeros(coarse.shape[1:]))

        error = many.error(lambda rule: statistic(rule, coarse)) + few.error(correction) + np.abs(correction(few)) / 3
        return statistic(many, coarse) + correction(few), error

    mean, sampling_error = combined(PathSample.mean)
    between, error = combined(PathSample.variance)
    return replace(
        moments, mean=mean, mean_error=mean_error + sampling_error, between=np.maximum(between, 0), between_error=error
    )


def _with_two_paths(moments: Moments, values: Floats) -> Moments:
    """Even samples can all meet an outcome equally often, and together be a path or two off."""
    farthest, share = np.abs(values - values.mean(axis=0)).max(axis=0), 2 / len(values)
    mean_error = np.fmax(moments.mean_error, share * farthest)
    return replace(moments, mean_error=mean_error, between_error=np.fmax(moments.between_error, share * farthest**2))


def _moments(taped: Averaged[Fluctuations] | Averaged[None]) -> Moments:
    values = taped.of(lambda each: each.values[:SOURCES])
    mean, within = taped.sample.mean(values)
    mean_error, error = taped.error[:SOURCES] + taped.sample.error(lambda rule: rule.mean(values))
    return Moments(mean, mean_error, np.where(np.isnan(mean), np.nan, np.maximum(within, 0)), error, 0 * mean, 0 * mean)


def _sources(scenario: Scenario) -> dict[str, int]:
    """Each one's number on the tape."""
    events = [event.name for event in scenario.events]
    names = ["the founders" if "founders" in events else "founders", *events]
    numbers = {name: number for number, name in enumerate(names, 1)}
    traits = enumerate(scenario.traits, 1 + len(names))
    return numbers | {f"{trait.name} noise": number for number, trait in traits if not trait.noise.equals(0)}


def _with_solved_mean(scenario: Scenario, layout: Layout, found: Variance, bar: Share) -> Variance:
    shown = 0.0

    def advance(share: float) -> None:
        nonlocal shown
        shown += share
        bar.reach(shown)

    solution = solve_pde(scenario, layout, progress=advance)
    state, error = solution.records.columns, solution.error.columns
    mean_error = np.column_stack([error, *output_errors(scenario, state, error).values()])
    columns = replace(found.columns, mean=with_outputs(scenario, state, {}), mean_error=mean_error)
    # A variance is no surer than the mean that it was found about.
    gap = np.maximum(np.abs(columns.mean - found.columns.mean) - columns.mean_error, 0)
    share = np.nan_to_num(gap / np.maximum(np.abs(columns.mean), np.sqrt(columns.within)))
    columns = replace(columns, within_error=np.maximum(columns.within_error, share * columns.within))
    classes = replace(found.classes, mean=solution.records.classes, mean_error=solution.error.classes)
    return replace(found, columns=columns, classes=classes)


def _stepped_outputs(scenario: Scenario) -> frozenset[str]:
    stepped: set[str] = set()
    for name in scenario.outputs_in_order():
        formula = scenario.outputs[name]
        if switches(formula.node) or formula.reads(Kind.OUTPUT, Kind.CHANGE) & stepped:
            stepped.add(name)
    return frozenset(stepped)


class CovarianceSolver:
    """The covariance within one path, from one coarse tape. It serves any paths and values of the parameters."""

    def __init__(self, scenario: Scenario) -> None:
        require_support(scenario)
        self._solver = TapedSolver(scenario, NO_CLASSES)

    def along(self, path: Path, columns: Sequence[str]) -> Floats:
        """[record, column, record, column]."""
        scenario = self._solver.scenario
        model = self._fluctuations(path)
        count = len(scenario.records)
        chosen = [column_names(scenario).index(name) for name in columns]
        found = np.zeros((count, len(chosen), count, len(chosen)))
        for record in range(count):
            later = model.with_later(record, count - 1)[:, chosen][:, :, chosen]
            found[record:, :, record] = later
            found[record, :, record:] = later.transpose(2, 0, 1)
        return found

    def _fluctuations(self, path: Path) -> Fluctuations:
        self._solver.follow(path)
        meter = WorkMeter(DEFAULT_WORK * SECOND)
        substeps = 2
        while True:
            try:
                with np.errstate(all="ignore"):
                    return column_pass(
                        self._solver, False, self._solver.coarsest(meter, substeps).resolution, meter
                    ).found
            except LongStepsError:
                substeps *= 2
            except OutOfWorkError:
                raise refusal(self._solver.scenario, _TOO_COSTLY) from None
