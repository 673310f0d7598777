"""The theory against the engine, with which it shares only the scenario, on generated life histories."""

import numpy as np
import pytest
from helpers import scenario
from life_histories import SERIES, life_history

import ibm
from ibm._scenario.edit import with_step
from ibm._scenario.layout import Layout
from ibm._theory.variance import predict_variance

CRITICAL = 5  # standard errors: a few hundred skewed statistics are tested for each scenario
STEP = 0.02  # where noisy fish read a profile. The engine's own is for a bias that no sample here could show


def worst_gap(model, simulated_model, replicates, scale=10, work=8):
    """The largest gap between predicted and simulated variance, beyond the stated error, in standard errors."""
    found = predict_variance(model, Layout(()), split=False, work=work)
    scale, state = 1 if found.is_exact else scale, slice(len(model.state_columns))
    series = ibm.simulate(simulated_model, replicates, 1, scale=scale).series[list(model.state_columns)]
    values = series.to_numpy(float).reshape(replicates, len(model.records), -1)
    squares = (values - values.mean(axis=0)) ** 2
    observed = squares.mean(axis=0)
    gap = np.abs(found.columns.variance(scale)[:, state] - observed) - found.columns.error(scale)[:, state]
    return np.max(gap / (squares.std(axis=0) / np.sqrt(replicates) + 2e-3 * observed.max(axis=0) + 1e-12))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(30))
def test_a_generated_life_history_has_its_predicted_variance(seed):
    model = scenario(life_history(seed), SERIES)
    is_slow = model.profiles and not all(trait.noise.equals(0) for trait in model.traits)
    assert worst_gap(model, with_step(model, STEP) if is_slow else model, 1000) < CRITICAL


@pytest.mark.long
def test_bass_has_its_predicted_variance_and_not_that_of_more_founders():
    assert worst_gap(ibm.load("bass"), ibm.load("bass"), 1000) < CRITICAL
    assert worst_gap(ibm.load("bass"), ibm.load("bass", founders=1400), 1000) > CRITICAL
