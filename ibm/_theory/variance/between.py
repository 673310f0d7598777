"""The spread of the deterministic solution between paths, and its split among the uncertain parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ibm._errors import RunError
from ibm._formula.arrays import Floats
from ibm._formula.tree import Kind
from ibm._scenario.chosen_path import ChosenPath, chance_purposes, chosen_paths, even_points
from ibm._scenario.model import Scenario
from ibm._scenario.path import Path, draw_parameters
from ibm._theory.variance.fluctuations import with_outputs
from ibm._theory.variance.refining import worst
from ibm._theory.variance.sampling import PathSample, sample
from ibm._theory.variance.taping import TapedSolver, WorkMeter

TOGETHER, ALONE = "parameters together", "environment alone"
_FIRST_PATHS, _MOST_PATHS = 256, 4096
_MOST_NUMBERS = 2**24  # in the solutions of all paths
_PAIRS = (32, 512)  # of paths, for the split: the fewest and the most
_SMALL = 0.01
_TAIL_DOUBT = 1.5  # even paths that do no better than Gauss's rule are missing a heavy tail, and understate their error


@dataclass(frozen=True)
class PathSolutions:
    """The solutions along many paths: [path, record, column or class]."""

    columns: Floats
    classes: Floats


@dataclass(frozen=True)
class _DrawnPath(ChosenPath):
    """Its parameters were drawn with those of many others, which is far quicker."""

    known: dict[str, float] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: Path, known: dict[str, float]) -> Path:
        return (
            cls(path.scenario, path.seed, path.replicate, path.leading, known) if isinstance(path, ChosenPath) else path
        )

    def parameters(self) -> dict[str, float]:
        return self.known


class PathSolver:
    """Solves along any paths at one resolution: the coarsest for the path that the solver follows at first."""

    def __init__(self, solver: TapedSolver, meter: WorkMeter) -> None:
        self._solver = solver
        try:
            self._resolution = solver.coarsest(meter).resolution
        except RunError:
            self._resolution = solver.coarsest(meter, 4, 2 * solver.run.cells).resolution
        self._meter = meter
        self.scenario = solver.scenario
        self.cost = 0.0  # of one, as last seen

    def solve(self, paths: Sequence[Path]) -> PathSolutions:
        solver, before, records = self._solver, self._meter.used, []
        drawn = draw_parameters(self.scenario, paths)
        for place, path in enumerate(paths):
            parameters = {**self.scenario.parameters, **{name: float(values[place]) for name, values in drawn.items()}}
            solver.follow(_DrawnPath.of(path, parameters), solver.run.longest)
            try:
                records.append(solver.metered(self._resolution, self._meter).records)
            except RunError:  # a bad value may be the fault of coarseness
                finer = self._resolution.scaled("cells", 2).scaled("substeps", 4)
                records.append(solver.metered(finer, self._meter).records)
        self.cost = (self._meter.used - before) / len(paths)
        by_path = {name: values[:, None] for name, values in drawn.items()}
        columns = with_outputs(self.scenario, np.array([each.columns for each in records]), by_path)
        return PathSolutions(columns, np.array([each.classes for each in records]))

    def cover(self, seed: int, tolerance: float, aim: float, is_smooth: bool) -> tuple[PathSample, PathSolutions]:
        """By Gauss's rule if that meets the tolerance; else by as many even paths as do, or as `aim` work pays for.

        Unless all `is_smooth` in the chances, a few paths that agree prove nothing, and it takes the most.
        """
        scenario = self.scenario
        first = self.solve(sample(scenario, 0, seed).paths[:2])
        most = min(aim / self.cost, _MOST_PATHS, _MOST_NUMBERS / (first.columns[0].size + first.classes[0].size))
        if not is_smooth:
            even = sample(scenario, most, seed, False)
            return even, self.solve(even.paths)
        tried = sample(scenario, min(most / 4, _FIRST_PATHS) if most > 2 * _FIRST_PATHS else most, seed)
        solved = self.solve(tried.paths)
        shortfall = _error(tried, solved) / tolerance
        if shortfall <= 1 or most <= 2 * _FIRST_PATHS:
            return tried, solved
        is_rule = tried.grid is not None
        even = sample(scenario, most if is_rule else min(most, 2 * _FIRST_PATHS * shortfall**2), seed, False)
        evenly = self.solve(even.paths)
        is_rule_better = is_rule and shortfall * tolerance < _TAIL_DOUBT * _error(even, evenly)
        return (tried, solved) if is_rule_better else (even, evenly)

    def shares(self, many: PathSample, solved: PathSolutions, seed: int, aim: float) -> dict[str, Floats]:
        """Of the variance between paths: Sobol's (2001) first-order share of each group of parameters, and the rest."""
        groups, purposes = parameter_groups(self.scenario), chance_purposes(self.scenario)
        masks = [np.isin(purposes, group) for group in groups]
        whole = many.variance(solved.columns)
        if len(masks) == 1 and masks[0].all():
            parts, alone = [whole], 0 * whole
        elif many.grid is not None:
            parts, alone = [_of_conditional_mean(many, many.grid[:, mask], solved.columns) for mask in masks], 0 * whole
        else:
            whole, parts, alone = self._pick_and_freeze(purposes, masks, seed, aim)
        parts = [np.maximum(part, 0) for part in parts]
        rest = np.maximum(whole - alone - np.sum(parts, axis=0), 0)
        parts = [parts[0] + rest, 0 * rest, alone] if len(parts) == 1 else [*parts, rest, alone]
        names, total = [*(" and ".join(group) for group in groups), TOGETHER, ALONE], np.sum(parts, axis=0)
        return {name: np.where(total > 0, part / total, 0 * total) for name, part in zip(names, parts, strict=True)}

    def _pick_and_freeze(
        self, purposes: list[str], masks: list[NDArray[np.bool_]], seed: int, aim: float
    ) -> tuple[Floats, list[Floats], Floats]:
        """By the estimators of Saltelli and others (2010, table 2, b and f), from pairs of paths and their hybrids."""
        count = 2 ** int(np.log2(np.clip(aim / self.cost / (len(masks) + 3), *_PAIRS)))
        points = even_points(2 * len(purposes), count, seed)
        first, second, drawn = points[:, ::2], points[:, 1::2], np.any(masks, axis=0)

        def along(numbers: Floats, replicate: int = 0) -> Floats:
            paths = chosen_paths(self.scenario, seed, purposes, numbers)
            return self.solve([replace(path, replicate=path.replicate + replicate) for path in paths]).columns

        own, other = along(first), along(second, count)
        whole, centred = np.concatenate([own, other]).var(axis=0), other - other.mean(axis=0)
        parts = [(centred * (along(np.where(mask, second, first)) - own)).mean(axis=0) for mask in masks]
        if drawn.all():
            return whole, parts, 0 * whole
        return whole, parts, ((along(np.where(drawn, second, first)) - other) ** 2).mean(axis=0) / 2


def _error(paths: PathSample, solved: PathSolutions) -> float:
    """The worst of any column's variance between paths, relative to that."""
    variance = paths.variance(solved.columns)
    sizes = np.fmax(variance, _SMALL * np.fmax.reduce(variance)) + (1e-5 * paths.mean(solved.columns)) ** 2 + 1e-300
    return worst(paths.error(lambda other: other.variance(solved.columns)), sizes)


def _of_conditional_mean(paths: PathSample, given: Floats, values: Floats) -> Floats:
    """The variance of the mean of the paths that have the same `given` numbers."""
    kinds = np.unique(given, axis=0, return_inverse=True)[1].ravel()
    weights = (kinds == kinds[:, None]) * paths.weights
    return paths.variance(np.tensordot(weights / (weights.sum(axis=1, keepdims=True) + 1e-300), values, axes=1))


def parameter_groups(scenario: Scenario) -> list[list[str]]:
    """The parameters that make draws. One that reads another, directly or not, is correlated with it, and joins it."""
    behind: dict[str, set[str]] = {}
    groups: list[set[str]] = []
    for name, formula in scenario.uncertain.items():
        behind[name] = set().union(*(behind.get(read, ()) for read in formula.reads(Kind.PARAMETER)))
        if formula.draws:
            behind[name].add(name)
            joined = behind[name].union(*(group for group in groups if group & behind[name]))
            groups = [*(group for group in groups if not group & joined), joined]
    return [[name for name in scenario.uncertain if name in group] for group in groups]
