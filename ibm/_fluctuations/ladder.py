"""Simulating at each scale of a ladder, beside the solution and the predicted variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ibm import _options as options
from ibm._engine import Engine
from ibm._errors import NotSolvableError
from ibm._fluctuations.ladder_fits import rung_frame
from ibm._formula.arrays import Floats
from ibm._progress import progress_bar
from ibm._running.ensemble import run_ensemble
from ibm._running.solving import solve_along
from ibm._scenario.layout import NO_CLASSES
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns, drawn_parameters
from ibm._scenario.path import Path, is_random

FEW_REPLICATES, _MANY_REPLICATES = 100, 10_000  # the bounds of the default
_FISH_STEPS = 1e9  # what the default spends on all the rungs
_EMPTY_STEP = 10  # what a step costs without any fish, in steps of one fish


def climb(
    engines: Sequence[Engine], replicates: int | None, seed: int, threads: int, progress: bool
) -> tuple[pd.DataFrame, int, list[str]]:
    """The rows of `ladder.csv` for engines of rising scale, the replicates at each, and notes."""
    scenario, count = engines[0].scenario, replicates or FEW_REPLICATES
    paths = [Path(scenario, seed, replicate) for replicate in range(count if is_random(scenario) else 1)]
    solutions = solve_along(scenario, NO_CLASSES, paths, "pde", options.DEFAULT_TOLERANCE, progress)
    drawn = drawn_parameters(scenario, paths)
    solved = all_columns(scenario, np.stack([solution.records.columns for solution in solutions]), drawn)
    if replicates is None and not is_random(scenario):
        count = _affordable(engines, solved["N"].max())
    predicted, notes = _predicted(scenario, paths)
    frames = []
    with progress_bar("Simulating", count * sum(engine.scale for engine in engines), progress) as advance:
        for rung, engine in enumerate(engines):
            first = 0 if is_random(scenario) else rung * count  # rungs share paths if they must, and else nothing
            report = advance and (lambda done, weight=engine.scale: advance(done * weight))  # type: ignore[misc]
            ensemble = run_ensemble(engine, seed, range(first, first + count), threads, report)
            simulated = all_columns(scenario, ensemble.columns, drawn)
            frames.append(rung_frame(scenario, engine.scale, simulated, solved, predicted))
    if is_random(scenario):
        notes.append("Each replicate is compared with the solution along its own path, whose chance no size removes.")
    return pd.concat(frames, ignore_index=True), count, notes


def _affordable(engines: Sequence[Engine], most_fish: float) -> int:
    """The default number of replicates, in whole hundreds."""
    end = engines[0].scenario.end
    each = sum(engine.scale for engine in engines) * (most_fish + _EMPTY_STEP) * end / (engines[0].step or end)
    return int(round(np.clip(_FISH_STEPS / each, FEW_REPLICATES, _MANY_REPLICATES), -2))


def _predicted(scenario: Scenario, paths: Sequence[Path]) -> tuple[dict[str, Floats], list[str]]:
    """Each column's variance within a path at scale 1, where the theory applies; and a note where it does not."""
    from ibm._theory.variance import predict_variance

    try:
        found = predict_variance(scenario, NO_CLASSES, paths, split=False, between=False, work=10)
    except NotSolvableError as refusal:
        return {}, [str(refusal).removesuffix(" Simulate it instead.")]
    return {name: found.columns.within[:, i] for i, name in enumerate(found.names) if name not in found.stepped}, []
