"""Outputs to which the delta method does not apply: those with a threshold, and those that are near a kink."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from ibm._formula.arrays import Floats
from ibm._formula.switches import kink_levels
from ibm._formula.tree import Kind
from ibm._results.outputs import all_columns
from ibm._scenario.columns import column_tree
from ibm._scenario.edit import derived
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FrozenMap
from ibm._theory.variance import Variance
from ibm._theory.variance.fluctuations import column_names, linearise

_DRAWS, _WINDOW = 2048, 3  # normal draws, and the records that `change` may span
_NEAR = 3.0  # standard deviations
_FEWEST_FISH = 30  # with fewer, the columns are no more normal than the output is linear
_TIED = 1e-8  # of the variances of its terms: a level with less is always 0


def rough_cells(scenario: Scenario, found: Variance, scale: int) -> NDArray[np.bool_]:
    """[record, column]."""
    cells = np.tile([name in found.stepped for name in found.names], (len(scenario.records), 1))
    for name in (name for name in scenario.outputs if name not in found.stepped):
        cells[:, found.names.index(name)] = _is_near_kink(scenario, found, scale, name)
    return cells


def _is_near_kink(scenario: Scenario, found: Variance, scale: int, name: str) -> NDArray[np.bool_]:
    """At each record, by the spread within a path."""
    formulas = (replace(scenario.outputs[name], node=level) for level in kink_levels(column_tree(scenario, name)))
    levels = {f"level {place}": level for place, level in enumerate(formulas) if not level.reads(Kind.CHANGE)}
    if not levels:
        return np.zeros(len(scenario.records), bool)
    means, state = found.columns.mean, slice(len(scenario.state_columns))
    parameters = {**scenario.parameters, **{each: means[0, found.names.index(each)] for each in scenario.uncertain}}
    as_outputs = derived(scenario, outputs=FrozenMap(levels))
    own = [column_names(as_outputs).index(level) for level in levels]
    with np.errstate(all="ignore"):
        linear = linearise(as_outputs, means[:, state], parameters)
    slopes, within = linear.of_state[:, own], replace(found, deviations=())
    covariance = np.array([within.covariance(record, record, scale)[state, state] for record in range(len(means))])
    variances = np.einsum("rli,rij,rlj->rl", slopes, covariance, slopes)
    terms = np.einsum("rli,rii->rl", slopes**2, covariance)
    is_near = (linear.means[:, own] ** 2 < _NEAR**2 * variances) & (variances > _TIED * terms)
    return is_near.any(axis=1) & (scale * means[:, 0] >= _FEWEST_FISH)


def over_normals(scenario: Scenario, found: Variance, scale: int, cells: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """All means and variances, with those of these cells worked out over draws of the columns that they read.

    The draws are normal about each path's solution or, where the paths are those of Gauss's rule, about the mean.
    """
    mean, variance = found.columns.mean.copy(), found.columns.variance(scale)
    for record in np.flatnonzero(cells.any(axis=1)).tolist():
        window = range(max(record + 1 - _WINDOW, 0), record + 1)
        drawn, state = _drawn(scenario, found, scale, window), len(scenario.state_columns)
        parameters = {name: drawn[:, -1:, state + index] for index, name in enumerate(scenario.uncertain)}
        columns = all_columns(scenario, drawn[..., :state], parameters, np.array(scenario.records)[window])
        for column in np.flatnonzero(cells[record]):
            values = pd.Series(columns[found.names[column]][:, -1])
            mean[record, column], variance[record, column] = values.mean(), values.var(ddof=0)
    return mean, variance


def _drawn(scenario: Scenario, found: Variance, scale: int, window: range) -> Floats:
    """[draw, record of the window, state column or uncertain parameter]."""
    from scipy.stats import qmc

    places = [found.names.index(name) for name in (*scenario.state_columns, *scenario.uncertain)]
    centres = found.columns.mean[None, window][..., places]
    if found.deviations and np.ptp(found.deviations[0][0]) == 0:
        centres = centres + found.deviations[0][1][:, window][..., places]
        found = replace(found, deviations=())
    count = _DRAWS * -(-len(centres) // _DRAWS)
    blocks = [[found.covariance(one, other, scale)[np.ix_(places, places)] for other in window] for one in window]
    covariance = np.block(blocks)
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    sizes, directions = np.linalg.eigh(np.clip(covariance / np.outer(sd, sd), -1, 1))
    root = (sd[:, None] * directions * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
    noise = ndtri(qmc.Sobol(len(sd), seed=0).random(count) + 2.0**-31) @ root.T
    paths = np.random.default_rng(0).permutation(count) % len(centres)  # they too are in a Sobol sequence's order
    return centres[paths] + noise.reshape(count, len(window), len(places))
