"""The predicted variance on the cases with exact answers."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import CASE_NAMES, CASES, case, expected, scenario
from scipy.stats import norm

import ibm
from ibm._scenario.layout import Layout, layout_for
from ibm._scenario.path import Path
from ibm._theory.pde.solver import MeshResolution
from ibm._theory.variance import extinction_by_time, extinction_from_one, predict_variance
from ibm._theory.variance.taping import TapedSolver, WorkMeter
from ibm._theory.variance.within import VARIANCE, column_pass

THEORY = pd.read_csv(CASES / "theory.csv").set_index(["case", "quantity"])["value"]


@functools.cache
def predicted(name, classes=False):
    model = case(name)
    return predict_variance(model, layout_for(model), classes=classes)


@pytest.mark.parametrize("name", [name for name in CASE_NAMES if name not in ("crowding", "shared_food")])
def test_variance_without_feedback_is_exact_and_within_its_stated_error(name):
    found, records = predicted(name), case(name).records
    assert found.is_exact and found.converged
    for row in expected(name).itertuples():
        place = records.index(row.time), found.names.index(row.column)
        assert found.columns.mean[place] == pytest.approx(row.mean, rel=3e-3)
        assert found.columns.within[place] == pytest.approx(row.variance, rel=3e-3)
        assert (
            abs(found.columns.within[place] - row.variance) <= found.columns.within_error[place] + 1e-4 * row.variance
        )


def test_crowding_has_its_linear_noise_variance():
    found = predicted("crowding")
    exact = [THEORY["crowding", f"linear_noise_variance_of_N_at_{time}"] for time in (3, 6, 12)]
    assert not found.is_exact
    assert found.columns.within[[1, 2, 4], 0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("name", "exact"), [("birth_death", 1868.3097), ("crowding", 812.02291)])
def test_a_pass_is_of_second_order(name, exact):
    scenario, record = case(name), -1 if name == "birth_death" else 2
    solver = TapedSolver(scenario, Layout(()))
    solver.follow(Path(scenario))
    passes = [column_pass(solver, False, MeshResolution(16, substeps), WorkMeter(1e9)) for substeps in (2, 4, 8)]
    errors = [abs(each.values[VARIANCE, record, 0] - exact) for each in passes]
    assert -np.polyfit(range(3), np.log2(errors), 1)[0] > 1.85


def test_births_and_deaths_share_the_variance_as_their_rates():
    found = predicted("birth_death")
    shares = dict(zip(found.sources, found.by_source[-1, :, 0] / found.columns.within[-1, 0], strict=True))
    assert shares == pytest.approx({"founders": 0, "births": 0.9 / 1.6, "deaths": 0.7 / 1.6})


def test_founders_and_noise_have_their_own_parts_of_a_sum_of_lengths():
    found = predicted("noisy_growth")
    parts = dict(zip(found.sources, found.by_source[-1, :, found.names.index("length_sum")], strict=True))
    assert parts["founders"] == pytest.approx(500 * 15**2 * np.exp(-2 * 0.5 * 4), rel=1e-3)
    assert parts["length noise"] == pytest.approx(500 * np.exp(-0.8) * 25**2 * (1 - np.exp(-0.8 * 4)) / 0.8, rel=1e-3)


def test_covariance_between_times_follows_the_growth_of_the_mean():
    found = predicted("birth_death")
    assert found.covariance(3, 5)[0, 0] == pytest.approx(599.19925 * np.exp(0.2 * 2), rel=1e-3)
    assert found.covariance(5, 3) == pytest.approx(found.covariance(3, 5).T)


def test_covariance_between_columns_is_multinomial():
    found = predicted("catchability")
    alive, caught = found.names.index("N"), found.names.index("caught")
    assert found.covariance(4, 4)[alive, caught] == pytest.approx(-74.480005 * 807.74273 / 1000, rel=2e-3)
    assert found.covariance(1, 4)[caught, alive] == pytest.approx(-533.98114 * 74.480005 / 1000, rel=2e-3)


def test_classes_of_a_noisy_cohort_are_binomial():
    share = np.exp(-0.8) * np.diff(norm.cdf(np.linspace(0, 700, 36), 394.5820, 31.10595))
    exact = 500 * share * (1 - share)
    assert predicted("noisy_growth", True).classes.within[-1] == pytest.approx(exact, abs=0.003 * exact.max())


def test_classes_of_poisson_recruits_are_poisson():
    ages = np.clip(-np.log((550.001 - np.linspace(0, 550, 56)) / 450) / 0.25, 0, 3)
    exact = -200 / 0.3 * np.diff(np.exp(-0.3 * ages))[:30]  # below the length limit
    assert predicted("steady_fishery", True).classes.within[1, :30] == pytest.approx(exact, abs=0.01 * exact.max())


@pytest.mark.parametrize("name", ["birth_death", "late_maturity"])
def test_extinction_from_one_newborn(name):
    assert extinction_from_one(case(name))[0] == pytest.approx(THEORY[name, "extinction_from_one"], abs=1e-4)


@pytest.mark.parametrize("births", [0.5, 0.7])
def test_a_line_that_does_not_grow_dies_out(births):
    assert extinction_from_one(case("birth_death", b=births))[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("founders", "scale"), [(1, 1), (2, 3)])
def test_extinction_by_time_is_kendalls(founders, scale):
    growth = np.exp(0.2 * np.arange(6))
    exact = (0.7 * (growth - 1) / (0.9 * growth - 0.7)) ** (founders * scale)
    found = extinction_by_time(case("birth_death", founders=founders), scale)
    assert found.probability == pytest.approx(exact, abs=2e-5)


def test_feedback_leaves_extinction_to_simulation():
    for predict in (extinction_by_time, extinction_from_one):
        with pytest.raises(ibm.NotSolvableError, match=r"not independent, as events\.deaths\.rate"):
            predict(case("crowding"))


@pytest.mark.long
def test_extinction_by_each_day_of_sixteen_years():
    text = "time = { end = 16, record = '1 / 365' }\ninitial = [{ count = 3 }]\nevents.d = { rate = 0.5, dies = true }"
    assert extinction_by_time(scenario(text)).probability[-1] == pytest.approx((1 - np.exp(-8)) ** 3, abs=1e-6)
