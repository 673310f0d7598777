"""Solving along each path, and a result from those solutions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm._formula.arrays import Floats
from ibm._options import DEFAULT_TOLERANCE, workers_or_all
from ibm._progress import Advance, progress_bar
from ibm._results.frames import books_frame, class_frames, series_frame
from ibm._results.prediction import METHODS, Prediction
from ibm._results.result import describe_run
from ibm._running.paths import sampling_error, stratified_paths
from ibm._scenario.chosen_path import ChosenPath
from ibm._scenario.layout import BOOKS, Layout, further_densities
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns, drawn_parameters, output_errors
from ibm._scenario.path import Path, is_random
from ibm._scenario.rare import unseen_notes

if TYPE_CHECKING:
    from ibm._theory.pde import Solution

DEFAULT_PATHS = 100
MAX_PATHS = 100_000
_NOTABLE_SAMPLING = 0.005  # of a column's largest value: a larger error from the choice of paths gets a note


def predict(
    scenario: Scenario,
    layout: Layout,
    method: str = "pde",
    tolerance: float = DEFAULT_TOLERANCE,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    progress: bool = False,
    workers: int | None = None,
) -> Prediction:
    """The solution, averaged over this many `paths` if the environment is random."""
    followed = stratified_paths(scenario, seed, paths)
    solutions = solve_along(scenario, layout, followed, method, tolerance, progress, workers=workers)
    return as_prediction(layout, followed, solutions, method, tolerance)


def solve_along(
    scenario: Scenario,
    layout: Layout,
    paths: Sequence[Path],
    method: str,
    tolerance: float,
    progress: bool | Advance,
    effort: float = 1.0,
    workers: int | None = None,
) -> list[Solution]:
    """A solution to the tolerance for each path, the same for any `workers`. `effort` multiplies their work limit.

    `progress` is whether to show a bar, or else a function that is told of each advance, in paths, and may raise.
    """
    from ibm._theory.pde import solve_paths

    label = f"Solving {METHODS[method]}"
    count = len(paths)
    with nullcontext(progress) if callable(progress) else progress_bar(label, count, progress) as advance:
        if method == "renewal":
            return [
                _renew(scenario, layout, path, tolerance, advance, min(count, DEFAULT_PATHS), effort) for path in paths
            ]
        report = (lambda share: advance(share * count)) if advance else None
        threads = workers_or_all(workers)
        return solve_paths(
            scenario, layout, paths, tolerance=tolerance, progress=report, effort=effort, workers=threads
        )


def _renew(
    scenario: Scenario,
    layout: Layout,
    path: Path,
    tolerance: float,
    advance: Advance | None,
    repeats: int,
    effort: float,
) -> Any:
    from ibm._theory.renewal import solve_renewal

    return solve_renewal(scenario, layout, path, tolerance=tolerance, progress=advance, repeats=repeats, effort=effort)


def as_prediction(
    layout: Layout, paths: Sequence[Path], solutions: Sequence[Solution], method: str, tolerance: float
) -> Prediction:
    scenario = paths[0].scenario
    first = solutions[0]
    state = np.stack([solution.records.columns for solution in solutions])
    drawn = drawn_parameters(scenario, paths)
    columns = all_columns(scenario, state, drawn)
    books = _mean([solution.records.books for solution in solutions])
    sampling = sampling_error(lambda part: state[part].mean(axis=0), len(paths)) if _is_sample(paths) else 0.0
    own = np.stack([solution.error.columns for solution in solutions])
    error = own.mean(axis=0) + np.nan_to_num(sampling)
    errors = {name: mean_of_filled(values) for name, values in output_errors(scenario, state, own, drawn).items()}
    errors |= {name: np.zeros(len(error)) for name in drawn}
    if _is_sample(paths) and len(paths) > 1:
        errors = {name: values + _sampling_error_of(columns[name]) for name, values in errors.items()}
    errors |= dict(zip(scenario.state_columns, error.T, strict=True))
    tables = {
        "series": series_frame(scenario.records, {name: mean_of_filled(values) for name, values in columns.items()}),
        **class_frames(scenario.records, layout, {"count": _mean([each.records.classes for each in solutions])}),
        "books": books_frame(scenario, books),
        "series_error": series_frame(scenario.records, {name: errors[name] for name in columns}),
        **_generations(scenario, solutions),
    }
    sizes = _mean([_sizes(solution) for solution in solutions])
    settings: dict[str, Any] = {"paths": len(paths), "seed": paths[0].seed} if is_random(scenario) else {}
    settings |= {"tolerance": tolerance, "error": _share(error, sizes)}
    settings |= {"converged": all(solution.converged for solution in solutions), "solver": first.details}
    notes = (
        _sample_notes(state[:, -1, 0], _share(sampling, sizes) if _is_sample(paths) else None)
        if is_random(scenario)
        else []
    )
    notes += unseen_notes(scenario, len(paths), "Use more paths.") if _is_sample(paths) else []
    if (clipped := books[-1, BOOKS.index("clipped")]) >= 0.01:
        notes.append(f"In the prediction, {clipped:.3g} values drawn or set outside a trait's range were clipped.")
    notes += shortfall(method, next((solution for solution in solutions if not solution.converged), first))
    run = describe_run(
        "solve", scenario, notes, method=method, densities=further_densities(scenario, layout), **settings
    )
    return Prediction(scenario, tables, run)


def _is_sample(paths: Sequence[Path]) -> bool:
    """Whether they stand for all paths, and are not those of some replicates."""
    return isinstance(paths[0], ChosenPath)


def _mean(arrays: Sequence[Floats]) -> Floats:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def mean_of_filled(values: Floats) -> Floats:
    with np.errstate(invalid="ignore"):  # a cell may be empty on every path
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0)


def _sampling_error_of(values: Floats) -> Floats:
    """Of a mean over the filled cells of [path, record]. It is a ratio, which is linearised: runs may have none."""
    filled = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        gaps = np.where(filled, values - mean_of_filled(values), 0) / filled.mean(axis=0)
    return sampling_error(lambda part: gaps[part].mean(axis=0), len(values))


def _generations(scenario: Scenario, solutions: Sequence[Solution]) -> dict[str, pd.DataFrame]:
    """The renewal solver's expansion: the living of each generation, founders being generation 0."""
    living = [getattr(solution, "generations", None) for solution in solutions]
    arrays = [array for array in living if array is not None]
    if not arrays:
        return {}
    depth = max(array.shape[1] for array in arrays)
    mean = _mean([np.pad(array, ((0, 0), (0, depth - array.shape[1]))) for array in arrays])
    places = {"time": np.repeat(scenario.records, depth), "generation": np.tile(np.arange(depth), len(mean))}
    return {"generations": pd.DataFrame({**places, "N": mean.ravel()})}


def _sizes(solution: Solution) -> Floats:
    """Of each column: its largest value, or for a total that of its sum without signs."""
    gross = getattr(solution, "gross", None)
    return np.maximum(np.abs(solution.records.columns), 0 if gross is None else gross).max(axis=0)


def _share(error: Floats | float, sizes: Floats) -> float:
    return float(np.max(error / np.where(sizes > 0, sizes, np.inf)))


def shortfall(method: str, solution: Solution) -> list[str]:
    """A note, if the solver did not meet its tolerance."""
    if solution.converged:
        return []
    if solution.details.get("rough"):
        return [
            f"The solver of {METHODS[method]} reached its limit of work while its steps were still too long for a "
            "noisy trait's fast drift or narrow range. Its errors may be far larger than stated. "
            "Try `ibm solve --method renewal`, or simulate."
        ]
    living = solution.records.columns[:, :1]
    classes = np.max(solution.error.classes / np.where(living > 0, living, np.inf), initial=0)
    return [
        f"The solver of {METHODS[method]} reached its limit of work before every number met the tolerance. It puts "
        f"its error at {100 * _share(solution.error.columns, _sizes(solution)):.2g}% of a column's largest value"
        + (f", and {100 * classes:.2g}% of N in a class." if classes else ".")
    ]


def _sample_notes(last_counts: Floats, error: float | None) -> list[str]:
    note = (
        f"The scenario has chance that a large population keeps, so the prediction is an average over "
        f"{len(last_counts):,} random paths. Between paths, the last N has a standard deviation of "
        f"{last_counts.std():.3g}."
    )
    if error is not None and math.isnan(error):
        note += " One path cannot show how far off that average is, so the stated errors leave that out."
    elif error is not None and error > _NOTABLE_SAMPLING:
        note += f" The average may be off by {100 * error:.2g}% of a column's largest value. More paths lessen that."
    return [note]
