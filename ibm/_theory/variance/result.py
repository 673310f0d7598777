"""What the variance theory predicts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.variance.fluctuations import Fluctuations


@dataclass(frozen=True)
class Moments:
    """Arrays [record, item]. At scale K the variance is `within` / K + `between`."""

    mean: Floats
    mean_error: Floats
    within: Floats  # E[Var | path] at scale 1; NaN for classes that were too costly
    within_error: Floats
    between: Floats  # Var(E | path)
    between_error: Floats

    def variance(self, scale: float = 1) -> Floats:
        return self.within / scale + self.between

    def error(self, scale: float = 1) -> Floats:
        """An estimate of the numerical error of `variance`. It leaves out that of the linear-noise approximation."""
        return self.within_error / scale + self.between_error


@dataclass(frozen=True)
class Extinction:
    probability: Floats  # by record
    error: Floats


@dataclass(frozen=True)
class Variance:
    names: tuple[str, ...]  # `Scenario.state_columns`, then the outputs, then the uncertain parameters
    columns: Moments
    classes: Moments
    sources: tuple[str, ...]  # of `within`
    by_source: Floats  # [record, source, column], at scale 1
    stepped: frozenset[str]  # outputs with a threshold, for which the delta method may be far off
    is_exact: bool  # no feedback; otherwise it is the linear-noise approximation
    converged: bool
    paths: int
    models: Sequence[tuple[float, Fluctuations]] = field(repr=False)
    deviations: Sequence[tuple[Floats, Floats]] = field(default=(), repr=False)  # [path], and [path, record, column]
    parameter_shares: Mapping[str, Floats] = field(default_factory=dict)  # of the columns' `between`
    extinction: Extinction | str = "It was not asked for."  # or why there is none

    def by_path(self) -> tuple[Floats, Floats]:
        """The paths' weights, and how far each one's solution [path, record, column] is from the mean."""
        weights, deviations = self.deviations[0] if self.deviations else (np.ones(1), 0 * self.columns.mean[None])
        return weights[weights > 0], deviations[weights > 0]

    def within_over(self, records: Sequence[int], scale: float) -> Floats:
        """The mean covariance within a path, as a square of [record, column] by the same."""
        within = replace(self, deviations=())
        return np.block([[within.covariance(first, second, scale) for second in records] for first in records])

    def covariance_from(self, record: int, last: int, scale: float = 1) -> Floats:
        """[later record, this record's column, its column], for each record from this one to `last`."""
        within = sum(weight * model.with_later(record, last) for weight, model in self.models)
        found = np.swapaxes(within, 1, 2) / scale
        for weights, each in self.deviations:
            found += np.einsum("p,pi,prj->rij", weights, each[:, record], each[:, record : last + 1])
        is_empty = np.isnan(self.columns.mean)
        return np.where(is_empty[record, :, None] | is_empty[record : last + 1, None, :], np.nan, found)

    def covariance(self, first: int, second: int, scale: float = 1) -> Floats:
        """[column at the first record, column at the second]."""
        found = self.covariance_from(min(first, second), max(first, second), scale)[-1]
        return found if first <= second else found.T
