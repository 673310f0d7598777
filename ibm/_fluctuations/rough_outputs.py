"""Outputs to which the delta method does not apply: those with a threshold, and those that are near a kink."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ibm._formula.arrays import Floats
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns
from ibm._theory.variance import Variance

_DRAWS, _WINDOW = 2048, 3  # normal draws, and the records that `change` may span
_DRAWS_AT_A_NODE = 256  # of Gauss's rule


def over_normals(scenario: Scenario, found: Variance, scale: int, cells: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """All means and variances, with those of these cells worked out over draws of the columns that they read.

    The draws are normal about each path's solution.
    """
    mean, variance = found.columns.mean.copy(), found.columns.variance(scale)
    for record in np.flatnonzero(cells.any(axis=1)).tolist():
        window = range(max(record + 1 - _WINDOW, 0), record + 1)
        (drawn, weights), state = _drawn(scenario, found, scale, window), len(scenario.state_columns)
        parameters = {name: drawn[:, -1:, state + index] for index, name in enumerate(scenario.uncertain)}
        columns = all_columns(scenario, drawn[..., :state], parameters, np.array(scenario.records)[window])
        for column in np.flatnonzero(cells[record]):
            mean[record, column], variance[record, column] = _moments(columns[found.names[column]][:, -1], weights)
    return mean, variance


def _moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """Of the values that are not empty."""
    is_filled = ~np.isnan(values)
    if not is_filled.any():
        return np.nan, np.nan
    mean = np.average(values[is_filled], weights=weights[is_filled])
    return mean, np.average((values[is_filled] - mean) ** 2, weights=weights[is_filled])


def _drawn(scenario: Scenario, found: Variance, scale: int, window: range) -> tuple[Floats, Floats]:
    """[draw, record of the window, state column or uncertain parameter], and the draws' weights."""
    from scipy.stats import qmc

    places = [found.names.index(name) for name in (*scenario.state_columns, *scenario.uncertain)]
    weights, deviations = found.by_path()
    centres = found.columns.mean[window][:, places] + deviations[:, window][..., places]
    count = 2 ** math.ceil(math.log2(max(_DRAWS, len(weights) * (_DRAWS_AT_A_NODE if np.ptp(weights) else 1))))
    rows = [len(found.names) * turn + place for turn in range(len(window)) for place in places]
    covariance = found.within_over(window, scale)[np.ix_(rows, rows)]
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    sizes, directions = np.linalg.eigh(np.clip(covariance / np.outer(sd, sd), -1, 1))
    root = (sd[:, None] * directions * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
    noise = ndtri(qmc.Sobol(len(sd), seed=0).random(count) + 2.0**-31) @ root.T
    paths = np.random.default_rng(0).permutation(count) % len(centres)  # they too are in a Sobol sequence's order
    return centres[paths] + noise.reshape(count, len(window), len(places)), (weights / np.bincount(paths))[paths]
