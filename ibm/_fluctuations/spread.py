"""What goes with a predicted variance: extinction, its largest error, and notes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ibm._fluctuations.levels import sat_on
from ibm._fluctuations.spread_tables import ENVIRONMENT
from ibm._results.frames import frame_of
from ibm._scenario.kinks import standing_level, three_way_tie
from ibm._scenario.model import Scenario
from ibm._scenario.rare import unseen_notes
from ibm._theory.variance import Variance
from ibm._theory.variance.within import GONE, judged_against

_FEW_FISH = 100
_ROUGH_CLASSES = 0.1  # of the largest variance of a class at a record


def add_extinction(scenario: Scenario, found: Variance, tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """The chance by the last record, or the reason why it is None. The chance by time joins the tables."""
    by_time = found.extinction
    if isinstance(by_time, str):
        return {"extinction_by_end": None, "reasons": {"extinction_by_end": f"{by_time} `ibm risk` simulates it."}}
    columns = {"time": np.array(scenario.records), "probability": by_time.probability, "error": by_time.error}
    tables["extinction"] = frame_of(columns)
    return {"extinction_by_end": float(by_time.probability[-1]), "reasons": {}}


def largest_error(scenario: Scenario, found: Variance, scale: int) -> float:
    """As a share of the variance, of any column that the linear theory predicts."""
    sizes = judged_against(scenario, found.columns.mean, found.columns.variance(scale), scale)
    shown = [name in scenario.columns and name not in found.stepped for name in found.names]
    return float(np.nan_to_num(found.columns.error(scale) / sizes)[:, shown].max())


def spread_notes(scenario: Scenario, found: Variance, scale: int, error: float) -> list[str]:
    notes = []
    fewest = scale * np.min(found.columns.mean[:, 0], where=found.columns.mean[:, 0] > 0, initial=np.inf)
    if fewest < _FEW_FISH and (scenario.outputs or not found.is_exact):
        what = "The variance of an output that is not linear" if found.is_exact else "With feedback, the prediction"
        notes.append(
            f"{what} holds for large populations, and this one is as small as {fewest:.3g} fish. "
            "`ibm ladder` measures how far off it is."
        )
    if found.paths > 1:
        notes.append(
            f"The source '{ENVIRONMENT}' is the spread between {found.paths:,} paths, uncertain parameters "
            "included. It does not shrink with scale."
        )
        notes += unseen_notes(scenario, found.paths, "`ibm risk` is made for rare events.")
    if not found.converged or error > 0.05:
        notes.append(
            f"Within its limit of work, the prediction is good to {error:.1%} at worst: see the column `error`."
        )
    if rate := None if found.is_exact else next(sat_on(scenario, found, scale), None):
        notes.append(
            f"The solution lies on a kink or a threshold of {rate}, to within its own spread. There the linear theory "
            "can be off severalfold at any scale. `ibm ladder` measures the variance."
        )
    means = dict(zip(found.names, found.columns.mean.T, strict=True))
    if level := standing_level(scenario, means):
        notes.append(
            f"{level} keeps dividing the same fish at a level that only chance moves, so variances may be off by tens "
            "of percent. `ibm ladder` measures them."
        )
    if tie := three_way_tie(scenario, means):
        notes.append(
            f"{tie} chooses among three columns whose means are equal, so variances may be off by tens of percent. "
            "If they count the same fish, write only one of them."
        )
    if np.isnan(found.classes.within).any():
        notes.append("The variance of the classes needs more than the limit of work. Use fewer bins or records.")
    elif (share := _class_error(found, scale)) > _ROUGH_CLASSES:
        notes.append(
            f"The variance of a class may be off by {share:.0%} of the largest. A finer tolerance works longer at it."
        )
    return notes


def _class_error(found: Variance, scale: int) -> float:
    largest = np.maximum(found.classes.variance(scale), 0.01 * found.classes.mean / scale).max(axis=1, initial=GONE)
    return float((found.classes.error(scale).max(axis=1, initial=0) / largest).max())
