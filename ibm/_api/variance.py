"""`ibm.variance`: the spread between replicates and the chance of extinction, without simulating."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from ibm import _options as options
from ibm._api.stationary import Stationary, stationary_variance
from ibm._errors import NotSolvableError, ScenarioError, shorten
from ibm._fluctuations.spread import add_extinction, largest_error, spread_notes
from ibm._fluctuations.spread_tables import covariance_frame, spread_tables
from ibm._progress import progress_bar
from ibm._results.result import Result, describe_run
from ibm._scenario.layout import Densities, further_densities, layout_for
from ibm._scenario.load import Source, as_scenario
from ibm._scenario.model import Scenario
from ibm._theory.variance import Variance, extinction_from_one, predict_variance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ibm._results.store import Content

_FINEST_TOLERANCE = 1e-6


class Spread(Result):
    """The predicted spread between replicates, as `ibm.variance` returns it.

    Attributes
    ----------
    variance
        The `mean` and `variance` of each column at each record, with their numerical `mean_error` and `error`.
    sources
        The part of each variance that comes from the founders, each event, each noise and the environment.
    parameter_sources
        The environment's part, split among the uncertain parameters, if there are any.
    covariances
        The covariance of each pair of columns and records.
    density
        The `count` in each class, and its `sd` and `variance`.
    joint
        The same by two traits, if `densities` named a pair.
    extinction
        The `probability` that no fish is alive at each record, if lines of descent are independent.

    Examples
    --------
    >>> spread = ibm.variance("birth_death")
    >>> spread.sources["source"].unique().tolist()
    ['founders', 'births', 'deaths']
    """

    variance: pd.DataFrame
    sources: pd.DataFrame
    parameter_sources: pd.DataFrame
    covariances: pd.DataFrame
    density: pd.DataFrame
    joint: pd.DataFrame
    extinction: pd.DataFrame

    def __init__(
        self, scenario: Scenario, tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any], found: Variance
    ) -> None:
        super().__init__(scenario, tables, run)
        self._found = found

    @property
    def extinction_from_one(self) -> float | None:
        """The chance that one newborn's line dies out in the end. If None, `run["reasons"]` says why."""
        self._follow_one_line()
        return self.run["extinction_from_one"]

    def _follow_one_line(self) -> None:
        """It can cost more than all the rest, so it waits until it is wanted."""
        if "extinction_from_one" in self.run:
            return
        try:
            self.run["extinction_from_one"], self.run["extinction_from_one_error"] = extinction_from_one(self.scenario)
        except NotSolvableError as refusal:
            reasons, self.run["extinction_from_one"] = self.run["reasons"], None
            by_end = reasons.get("extinction_by_end", "")
            reasons["extinction_from_one"] = by_end if by_end.startswith(str(refusal)) else str(refusal)

    def covariance(
        self, outputs: str | Iterable[str] | None = None, times: float | Iterable[float] | None = None
    ) -> pd.DataFrame:
        """The covariances of columns at records.

        Parameters
        ----------
        outputs
            One or more columns of `series`, by default all.
        times
            The times of one or more records, by default the last.

        Returns
        -------
        DataFrame
            A square frame, with (output, time) on both axes.

        Examples
        --------
        >>> spread = ibm.variance(ibm.load("birth_death", founders=3))
        >>> print(f"{spread.covariance('N', times=[3, 5]).iloc[0, 1]:.0f}")
        54
        """
        chosen = self.scenario.columns if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        names = list(dict.fromkeys(options.one_of("output", name, self.scenario.columns) for name in chosen))
        moments = self.scenario.records[-1:] if times is None else times if isinstance(times, Iterable) else [times]
        records = sorted({record_at(self.scenario, time) for time in moments})
        return covariance_frame(self.scenario, self._found, self.run["scale"], names, records)

    def to_dict(self) -> dict[str, Any]:
        """What `ibm variance --json` prints: the figures at the last record.

        Examples
        --------
        >>> round(ibm.variance("birth_death").to_dict()["extinction_from_one"], 3)  # M / b
        0.778
        """
        self._follow_one_line()
        time = self.scenario.records[-1]
        last, sources = (table[table["time"] == time] for table in (self.variance, self.sources))
        keys = ("extinction_from_one", "extinction_by_end", "reasons", "exact", "scale", "error", "converged", "notes")
        return {
            "time": time,
            **{key: dict(zip(last["output"], last[key], strict=True)) for key in ("mean", "variance")},
            "sources": {n: dict(zip(p["source"], p["variance"], strict=True)) for n, p in sources.groupby("output")},
            **{key: self.run[key] for key in keys},
        }

    def plot(self) -> Figure:
        """Each column's variance over time, split by source."""
        from ibm.analysis._variance_figures import split_over_time

        return split_over_time(self)

    def _documents(self) -> dict[str, Content]:
        from ibm.analysis._variance_report import variance_report

        return {"report.html": variance_report(self)}

    def _headline(self) -> str:
        how = "without feedback" if self.run["exact"] else "by the linear-noise approximation"
        scale = f" at scale {self.run['scale']:,}" if self.run["scale"] > 1 else ""
        return (
            f"{self.scenario.title}: the spread between replicates{scale}, {how}, at time {self.scenario.records[-1]:g}"
        )

    def _preview(self) -> pd.DataFrame:
        time = self.scenario.records[-1]
        last, sources = (table[table["time"] == time] for table in (self.variance, self.sources))
        main = sources[sources["variance"] > 0].sort_values("variance").groupby("output").last()
        words = {name: f"{row['source']} ({row['share']:.0%})" for name, row in main.iterrows()}
        shown = last[["output", "mean", "variance"]].assign(sd=np.sqrt(last["variance"]))
        return shown.assign(**{"main source": [words.get(name, "") for name in last["output"]]})

    def _extinction_lines(self) -> list[str]:
        """What is known of extinction, in words."""
        self._follow_one_line()
        asked = {
            "extinction_by_end": f"The chance that no fish is alive at time {self.scenario.records[-1]:g}",
            "extinction_from_one": "The chance that one newborn's line dies out in the end",
        }
        reasons = self.run["reasons"]
        if len(reasons) == 2 and len(set(reasons.values())) == 1:
            return [f"Extinction is not predicted: {reasons['extinction_by_end']}"]
        return [
            f"{text} is not predicted: {reasons[key]}" if key in reasons else f"{text} is {_chance(self.run[key])}."
            for key, text in asked.items()
        ]

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self._extinction_lines()])


@overload
def variance(
    scenario: Scenario | Source,
    *,
    scale: int = 1,
    tolerance: float = 0.01,
    densities: Densities = (),
    seed: int = 0,
    progress: bool = False,
    stationary: Literal[False] = False,
) -> Spread: ...
@overload
def variance(
    scenario: Scenario | Source,
    *,
    scale: int = 1,
    tolerance: float = 0.01,
    seed: int = 0,
    progress: bool = False,
    stationary: Literal[True],
    guess: Mapping[str, float] | None = None,
    replicates: int | None = None,
    workers: int | None = None,
) -> Stationary: ...
def variance(
    scenario: Scenario | Source,
    *,
    scale: int = 1,
    tolerance: float = 0.01,
    densities: Densities = (),
    seed: int = 0,
    progress: bool = False,
    stationary: bool = False,
    guess: Mapping[str, float] | None = None,
    replicates: int | None = None,
    workers: int | None = None,
) -> Spread | Stationary:
    """Predict the variance between replicates of every column and class, and the chance of extinction.

    It is exact without feedback, and the linear-noise approximation with it. Nothing is simulated.

    Parameters
    ----------
    scenario
        A `Scenario`, the path of a scenario file, or a bundled name.
    scale
        Predict for the average of this many copies of the population.
    tolerance
        The relative error to refine to. A note says so if the limit of work came first.
    densities
        Further classes to count fish in: "age", or pairs of traits such as ("length", "age").
    seed
        Chooses the paths over which a random environment is averaged.
    progress
        Whether to show progress bars.
    stationary
        Whether to give the long run's fluctuations about a stable equilibrium, in place of those at the records.
    guess
        With `stationary`: values of N, totals or environment variables near the equilibrium that is meant.
    replicates
        With `stationary`: also simulate this many from `seed`, and lay their spectrum over the prediction.
    workers
        How many cores those use, by default all. It changes no number.

    Returns
    -------
    Spread or Stationary
        The variances, their sources, and the covariances; with `stationary`, the spectrum too.

    Raises
    ------
    NotSolvableError
        If the theory does not apply. The message gives the reason.

    Examples
    --------
    >>> spread = ibm.variance(ibm.load("birth_death", founders=3))
    >>> last = spread.variance.query("time == 5 and output == 'N'").iloc[0]
    >>> print(f"{last['mean']:.1f} {last['variance']:.0f}")  # 3e, and 3e (e − 1)(b + M) / (b − M)
    8.2 112
    """
    scenario = as_scenario(scenario)
    scale, seed = options.whole_number("scale", scale, 1, options.MAX_SCALE), options.seed_or_fresh(seed)
    tolerance, layout = options.share("tolerance", tolerance, _FINEST_TOLERANCE), layout_for(scenario, densities)
    if stationary and densities:
        raise ScenarioError("--stationary gives no classes. Leave out --density, or count a class with a total.")
    if stationary:
        return stationary_variance(scenario, scale, tolerance, seed, progress, guess, replicates, workers)
    if guess or replicates is not None:
        raise ScenarioError(f"--{'guess' if guess else 'replicates'} needs --stationary. Add that, or leave it out.")
    with progress_bar("Predicting the variance", 1, progress) as advance:
        found = predict_variance(
            scenario, layout, tolerance=tolerance, seed=seed, progress=advance, exact_mean=True, copies=scale
        )
    tables, notes = spread_tables(scenario, layout, found, scale)
    extinction = add_extinction(scenario, found, tables)
    error = largest_error(scenario, found, scale)
    run = describe_run(
        "variance",
        scenario,
        [*spread_notes(scenario, found, scale, error), *notes],
        scale=scale,
        tolerance=tolerance,
        seed=seed,
        densities=further_densities(scenario, layout),
        exact=found.is_exact,
        paths=found.paths,
        error=error,
        converged=bool(error <= tolerance),
        **extinction,
    )
    return Spread(scenario, tables, run, found)


def record_at(scenario: Scenario, time: object) -> int:
    """The place of a time among the records."""
    if not isinstance(time, numbers.Real) or not np.isfinite(float(time)):
        raise ScenarioError(f"time is {shorten(repr(time))}. Give a record's time, such as {scenario.records[-1]:g}.")
    nearest = int(np.argmin(np.abs(np.array(scenario.records) - float(time))))
    if abs(scenario.records[nearest] - float(time)) > 1e-9 * scenario.end:
        raise ScenarioError(f"there is no record at time {time:g}. The nearest is at {scenario.records[nearest]:g}.")
    return nearest


def _chance(value: float) -> str:
    return f"{value:.4g}" if value == 0 or value > 1e-12 else "under 1e-12"
