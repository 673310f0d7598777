"""The quantities that the check draws from a series: recorded columns, outputs and variances."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ibm._check.gaps import QuantityBlock
from ibm._formula.arrays import Floats
from ibm._formula.switches import SWITCHES
from ibm._formula.tree import Call, Kind, walk
from ibm._running.ensemble import Ensemble
from ibm._scenario.layout import BOOKS
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns

_DIFFERENCE_STEP = 1e-6  # the step of a numerical derivative, as a share of the distance in question
_STEPWISE = frozenset((*SWITCHES, "==", "and", "or", "not"))


def labels(kind: str, names: Sequence[str], times: ArrayLike) -> pd.DataFrame:
    """The labels of an array [time, name], flattened."""
    clock = np.asarray(times, dtype=np.float64)
    return pd.DataFrame({"kind": kind, "name": list(names) * len(clock), "time": np.repeat(clock, len(names))})


def flat(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


def cluster_size(counts: Floats, differences: Floats) -> Floats:
    """How much comes at once, as in a brood, at each record or its neighbours. Arrays are [replicate, record, ...].

    For a sum of rare clusters both κ₂/κ₁ and κ₃/κ₂ are the size of one. The second also sees them among many singles,
    but is noisy, so three standard errors are taken off it.
    """
    mean = counts.mean(axis=0)
    centred = differences - differences.mean(axis=0)
    squares = centred * centred
    variance = squares.mean(axis=0)
    with np.errstate(all="ignore"):
        by_spread = np.where((mean > 0) & (counts.min(axis=0) >= 0), variance / mean, 0.0)
        by_skew = np.abs((squares * centred).mean(axis=0)) / variance - 3 * np.sqrt(6 * variance / len(counts))
    size = np.where(np.ptp(counts, axis=0) > 0, np.fmax(by_spread, by_skew), 0.0)  # else it is rounding error
    padded = np.concatenate([size[:1], size, size[-1:]])
    return np.maximum(np.maximum(padded[:-2], padded[2:]), size)


def state_units(scenario: Scenario, ensemble: Ensemble, predicted: Floats, scale: int) -> Floats:
    """How far one chance event moves each state column, as an array [record, column]."""
    mean = np.abs(ensemble.columns.mean(axis=0))
    ever_lived = ensemble.books[..., [BOOKS.index("founders"), BOOKS.index("born")]].sum(axis=-1).mean(axis=0)
    is_tally = np.isin(scenario.state_columns, scenario.tallies)
    fish = scale * np.where(is_tally, ever_lived[:, None], mean[:, :1])
    one_fish = np.divide(mean, fish, out=np.zeros_like(mean), where=fish > 0)
    is_count = np.isin(scenario.state_columns, ["N", *(event.name for event in scenario.events)])
    units = np.maximum(
        np.where(is_count, 1 / scale, one_fish), cluster_size(ensemble.columns, ensemble.columns - predicted)
    )
    largest = units.max(axis=0)
    units = np.where(mean > 0, units, np.where(largest > 0, largest, np.inf))
    return np.where(_is_shared(scenario), 0.0, units)


def _is_shared(scenario: Scenario) -> NDArray[np.bool_]:
    return np.isin(scenario.state_columns, [variable.name for variable in scenario.environment])


def state_block(
    kind: str, scenario: Scenario, simulated: Floats, predicted: Floats, error: Floats, units: Floats
) -> QuantityBlock:
    """`simulated` and `predicted` are [replicate, record, state column]."""
    size = np.abs(predicted).mean(axis=0)
    # A column that can pass through 0 is judged against its largest value.
    size = np.where(_is_shared(scenario) | (predicted.min(axis=(0, 1)) < 0), size.max(axis=0), size)
    named = labels(kind, scenario.state_columns, scenario.records)
    return QuantityBlock(named, flat(simulated), flat(predicted), size.ravel(), error.ravel(), units.ravel())


def births_block(
    kind: str, scenario: Scenario, books: Floats, predicted: Floats, error: Floats, scale: int
) -> QuantityBlock:
    """All births so far. Its name has a space, so that no declared name can be the same."""
    simulated, expected, grid = (array[..., BOOKS.index("born")] for array in (books, predicted, error))
    unit = np.maximum(1 / scale, cluster_size(simulated, simulated - expected))
    return QuantityBlock(
        labels(kind, ["all births"], scenario.records), simulated, expected, expected.mean(axis=0), grid, unit
    )


def smooth_outputs(scenario: Scenario) -> list[str]:
    """The outputs that have a slope. One such as `psd < 40` has none, and is covered by the columns that it reads."""

    def is_smooth(name: str) -> bool:
        formula = scenario.outputs.get(name)
        if formula is None:
            return True
        is_stepwise = any(isinstance(node, Call) and node.name in _STEPWISE for node in walk(formula.node))
        return not is_stepwise and all(map(is_smooth, formula.reads(Kind.OUTPUT, Kind.CHANGE)))

    return [name for name in scenario.outputs if is_smooth(name)]


class PooledOutputs:
    """The smooth outputs of all replicates pooled, which unlike a mean of ratios have no finite-size bias."""

    def __init__(self, scenario: Scenario, drawn: Mapping[str, Floats]) -> None:
        self.names = smooth_outputs(scenario)
        self._scenario = scenario
        self._drawn = {name: values.mean() for name, values in drawn.items()}

    def at(self, state: Floats) -> Floats:
        """Their values [..., record, output] at states [..., record, state column]."""
        columns = all_columns(self._scenario, state, self._drawn)
        return np.stack([columns[name] for name in self.names], axis=-1)

    def samples(self, states: Floats) -> Floats:
        """A value for each replicate, whose mean is the pooled output and whose spread gives its error."""
        mean = states.mean(axis=0)
        pooled = self.at(mean)
        with np.errstate(all="ignore"):
            return pooled + (self.at(mean + _DIFFERENCE_STEP * (states - mean)) - pooled) / _DIFFERENCE_STEP

    def moved_by(self, state: Floats, changes: Floats) -> Floats:
        """How far they move, at most, if each state column moves by `changes`."""
        pooled = self.at(state)
        total = np.zeros(())
        for column in range(state.shape[1]):
            for parity in (0, 1):  # `change()` would not see two neighbouring records move together
                moved = state.copy()
                moved[parity::2, column] += changes[parity::2, column]
                total = total + np.nan_to_num(np.abs(self.at(moved) - pooled), nan=np.inf)
        return total

    def block(self, simulated: Floats, predicted: Floats, error: Floats, units: Floats) -> QuantityBlock:
        expected = self.samples(predicted)
        mean = predicted.mean(axis=0)
        size = np.abs(expected.mean(axis=0))
        grid = self.moved_by(mean, error)
        unit = self.moved_by(simulated.mean(axis=0), units)
        named = labels("output", self.names, self._scenario.records)
        return QuantityBlock(
            named, flat(self.samples(simulated)), flat(expected), size.ravel(), grid.ravel(), unit.ravel()
        )


def variance_block(
    scenario: Scenario, differences: Floats, variance: Floats, error: Floats, units: Floats, scale: int, exact: bool
) -> QuantityBlock:
    """Each replicate's squared deviation is a sample of the variance. All are stated for `--scale 1`."""
    count = len(differences)
    squares = flat(scale * count / (count - 1) * np.square(differences - differences.mean(axis=0)))
    unit = np.maximum(scale * np.square(units), 2 * variance).ravel()  # 2σ² is the dispersion of a squared normal
    floor = np.square(1e-6 * np.abs(differences).max(axis=0)).ravel()
    named = labels("variance", scenario.state_columns, scenario.records)
    return QuantityBlock(
        named, squares, variance.reshape(1, -1), variance.ravel(), error.ravel(), unit, floor, decisive=exact
    )
