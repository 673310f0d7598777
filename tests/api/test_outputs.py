"""Outputs are worked out from the recorded columns."""

import numpy as np
import pytest
from helpers import scenario
from numpy import nan
from scipy.integrate import quad

import ibm
from ibm._scenario.outputs import all_columns, output_errors

MODEL = """
time = { end = 3, record = 1 }
parameters = { price = 2 }
totals = { ages = "age" }
[outputs]
later = "2 * mean_age"
mean_age = "ages / N"
probe = "%s"
"""
STATE = np.array([[4, 0], [4, 6], [1, 3], [0, 0]], dtype=float)  # N and ages at each record


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("later", [0, 3, 6, nan]),
        ("price * t", [0, 2, 4, 6]),
        ("change(N)", [nan, 0, -3, -1]),
        ("change(mean_age)", [nan, 1.5, 1.5, nan]),
        ("1 / N", [0.25, 0.25, 1, nan]),
        ("mean_age < 2", [1, 1, 0, nan]),
        ("not mean_age < 2", [0, 0, 1, nan]),
        ("N > 0 and mean_age < 2", [1, 1, 0, 0]),
        ("N == 0 or mean_age < 2", [1, 1, 0, 1]),
        ("where(N > 0, mean_age, -1)", [0, 1.5, 3, -1]),
        ("where(mean_age > 2, 1, 2)", [2, 2, 1, nan]),
        ("7", [7, 7, 7, 7]),
    ],
)
def test_an_output_is_empty_only_where_it_is_unknown(formula, values):
    np.testing.assert_allclose(all_columns(scenario(MODEL % formula), STATE)["probe"], values)


def test_change_never_reaches_into_another_replicate():
    columns = all_columns(scenario(MODEL % "change(N)"), np.stack([STATE, 10 * STATE]))
    np.testing.assert_allclose(columns["probe"], [[nan, 0, -3, -1], [nan, 0, -30, -10]])


DYING = "time = { end = 2, record = 1 }\ninitial = [{ count = 100 }]\nevents.deaths = { rate = 'M', dies = true }\n"


@pytest.mark.parametrize(
    ("formula", "errors"),
    [
        ("3 * N - deaths", [0.3, 0.61, 0.92]),
        ("change(N)", [nan, 0.3, 0.5]),
        ("N - change(N)", [nan, 0.1, 0.2]),
        ("N > 49.9", [0, 1, 0]),
        ("t + M", [0, 0, 0]),
    ],
)
def test_an_output_has_the_error_that_its_columns_allow(formula, errors):
    model = scenario(DYING + f"parameters.M = 1\noutputs.y = '{formula}'")
    state, error = np.array([[100.0, 0], [50, 50], [25, 75]]), np.array([[0.1, 0], [0.2, 0.01], [0.3, 0.02]])
    assert output_errors(model, state, error)["y"] == pytest.approx(errors, nan_ok=True)


@pytest.mark.parametrize("method", ["pde", "renewal"])
def test_a_solve_states_the_sampling_error_of_outputs_and_drawn_parameters(method):
    text = "parameters.M = 'uniform(0, 1)'\noutputs = { low = 'N < 50', gap = 'sqrt(50 - N)' }"
    solved = ibm.solve(scenario(DYING + text), method, paths=32, seed=1)
    assert list(solved.series_error) == list(solved.series)
    least = np.log(2) / 2
    gap = quad(lambda M: np.sqrt(50 - 100 * np.exp(-2 * M)), least, 1)[0] / (1 - least)
    for column, exact in {"M": 0.5, "low": 1 - least, "gap": gap}.items():
        assert abs(solved.series[column].iloc[-1] - exact) < solved.series_error[column].iloc[-1] < 0.3 * exact
