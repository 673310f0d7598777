"""Feedback that has run its course within one coarse step, so that two lengths of step agree. Closed forms."""

from math import exp, log

import pytest
from helpers import last_solved, last_variance, scenario
from scipy.integrate import quad, solve_ivp

import ibm

STOCK = "time = { end = 100, record = 10 }\ninitial = [{ count = 1000 }]\n"
GROWING = STOCK + "events.b = { rate = 0.04, offspring = 1 }\n"
HUMP = (  # B = 4000 (u − u²) with u = exp(−6 t), which is above 990 for u from 0.45 to 0.55
    "time = { end = 30, record = 30 }\ninitial = [{ count = 1000, traits.x = 0 }]\ntotals.B = '4 * x'\n"
    "traits.x = { range = [0, 2], drift = '6 * (1 - x)' }\nevents.d = { rate = 6, dies = true }\n"
)
SPILL = (  # D = 120 t exp(−12 t)
    "time = { end = 20, record = 2 }\ninitial = [{ count = 1000 }]\n"
    "environment = { C = { initial = 10, drift = '-12 * C' }, D = { initial = 0, drift = '12 * C - 12 * D' } }\n"
)
# The scenario, a column, and its last value
CASES = {
    "food that runs out": (  # N + 500 food is conserved
        "time = { end = 10, record = 10 }\ninitial = [{ count = 1000 }]\n"
        "environment.food = { initial = 1, drift = '-0.01 * N * food' }\n"
        "events.b = { rate = '5 * food', offspring = 1 }",
        "N",
        1500,
    ),
    "births that stop at a size": (STOCK + "events.b = { rate = '0.04 * (N < 1200)', offspring = 1 }", "N", 1200),
    "births that stop at a count": (STOCK + "events.b = { rate = '0.04 * (b < 100)', offspring = 1 }", "N", 1100),
    "a tally of the time below a size": (
        GROWING + "events.e = { per = 'population', rate = 'N < 1100', tally.days = 1 }",
        "days",
        log(1.1) / 0.04,
    ),
    "an environment that drifts below a size": (
        GROWING + "environment.days = { initial = 0, drift = 'N < 1100' }",
        "days",
        log(1.1) / 0.04,
    ),
    "a tally of the first deaths": (STOCK + "events.d = { rate = 0.04, dies = true, tally.k = 'N > 990' }", "k", 10),
    "a spill that passes a harmless level": (
        SPILL + "events.d = { rate = '2 * max(0, D - 2)', dies = true }",
        "N",
        1000 * exp(-quad(lambda t: 2 * max(0, 120 * t * exp(-12 * t) - 2), 0, 0.3, limit=200)[0]),
    ),
    "a spill with a steep effect": (
        SPILL + "events.d = { rate = '0.02 * D^4', dies = true }",
        "N",
        1000 * exp(-0.02 * 120**4 * 24 / 48**5),
    ),
}


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize("name", CASES)
def test_quick_feedback_meets_the_tolerance(name, method):
    text, column, exact = CASES[name]
    assert last_solved(text, column, method) == pytest.approx(exact, rel=1e-3)


def test_a_total_that_only_just_passes_a_kink():
    solved = ibm.solve(scenario(HUMP + "events.buy = { per = 'population', rate = 'max(0, B - 990)' }"))
    exact = quad(lambda u: (4000 * (u - u * u) - 990) / (6 * u), 0.45, 0.55)[0]
    assert solved.series["buy"].iloc[-1] == pytest.approx(exact, rel=1e-3)


def test_a_harvest_above_an_escapement():
    text = "time = { end = 40, record = 4 }\ninitial = [{ count = 1000, traits.x = 0 }]\ntotals.B = 'x^3'\n"
    text += "traits.x = { range = [0, 2], drift = '1 - x' }\nevents.d = { rate = 0.5, dies = true }\n"
    text += "events.harvest = { rate = 'max(0, B - 210) / 100', dies = true }"

    def slopes(t, state):
        caught = state[0] * max(0, state[0] * (1 - exp(-t)) ** 3 - 210) / 100
        return [-0.5 * state[0] - caught, caught]

    exact = solve_ivp(slopes, (0, 4), [1000, 0], rtol=1e-9, atol=1e-9, max_step=0.05).y[1, -1]
    assert last_solved(text, "harvest") == pytest.approx(exact, rel=1e-3)


def test_a_guard_on_N_holds_while_the_stock_dies_out():
    text = "time = { end = 30, record = 5 }\ninitial = [{ count = 1000, traits.x = 100 }]\ntotals.sx = 'x'\n"
    text += "traits.x = { range = [0, 600], drift = '0.3 * (500 - x)' }\n"
    text += "events.d = { rate = '0.5 + where(N > 0, sx / N, 0) / 500', dies = true }"
    exact = 1000 * exp(-1.5 * 5 + 0.8 * (1 - exp(-0.3 * 5)) / 0.3)
    assert ibm.solve(scenario(text)).series["N"].iloc[1] == pytest.approx(exact, rel=1e-3)


def test_the_variance_from_a_burden_that_is_0_at_every_record():
    text = "time = { end = 50, record = 50 }\ninitial = [{ count = 1000, traits.x = 0 }]\n"
    text += "traits.x = { range = [0, 10], drift = '12 * C - 12 * x' }\n"
    text += "environment.C = { initial = 1, drift = '-12 * C' }\nevents.d = { rate = '5 * x', dies = true }"
    survival = exp(-5 / 12)
    assert last_variance(scenario(text), "N") == pytest.approx(1000 * survival * (1 - survival), rel=0.01)


def test_a_cycle_that_is_0_at_every_record_has_a_small_error():
    text = "time = { end = 8, record = 1 }\ninitial = [{ count = 1000 }]\n"
    text += "environment = { u = { initial = 1, drift = '-2 * pi * v' }, v = { initial = 0, drift = '2 * pi * u' } }\n"
    solved = ibm.solve(scenario(text + "events.d = { rate = '0.05 * u^2', dies = true }"))
    assert solved.series["N"].iloc[-1] == pytest.approx(1000 * exp(-0.2), rel=1e-3)
    assert solved.run["converged"]


MATURING = "time = { end = 2, record = 2 }\ninitial = [{ count = 1000 }]\ntotals.S = 'age >= 1.4'\n"


@pytest.mark.parametrize("level", [0, 10])
def test_a_switch_in_a_total_that_jumps_from_0(level):
    solved = ibm.solve(scenario(MATURING + f"events.d = {{ rate = '0.3 + 0.2 * (S > {level})', dies = true }}"))
    assert solved.series["N"].iloc[-1] == pytest.approx(1000 * exp(-0.6 - 0.2 * 0.6), rel=1e-3)


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize(("rate", "speed"), [("min(S, 400)", 400), ("S / (1 + S / 100)", 1000 / 11), ("S > 0", 1)])
def test_a_formula_of_a_total_that_jumps_within_a_step(rate, speed, method):
    solved = ibm.solve(scenario(MATURING + f"events.eggs = {{ per = 'population', rate = '{rate}' }}"), method)
    found, error = (table["eggs"].iloc[-1] for table in (solved.series, solved.series_error))
    assert abs(found - 0.6 * speed) <= max(1e-3 * found, 2 * error) < 0.01 * found


def test_renewal_takes_an_environment_that_settles_at_once():
    text = "time = { end = 50, record = 50 }\ninitial = [{ count = 1000 }]\n"
    text += "environment.E = { initial = 0, drift = '200 * (1 - E)' }\n"
    solved = ibm.solve(scenario(text + "events.d = { rate = '30 * max(1 - E, 0)^2', dies = true }"), "renewal")
    assert solved.series["N"].iloc[-1] == pytest.approx(1000 * exp(-30 / 400), rel=1e-3)
