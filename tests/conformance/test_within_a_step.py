"""Stages, seasons and fronts far briefer than a step. The answers are closed forms or one quadrature."""

from math import exp

import pytest
from helpers import last_solved, scenario
from scipy.integrate import quad
from scipy.linalg import expm

import ibm

YEAR = "time = { end = 1, record = 1 }\n"
EGGS = "events.eggs = { rate = '1400 * (age < 0.01)', dies = true }\n"
LARVAE = YEAR + "initial = [{ count = 1e8 }]\nevents.d = { dies = true, rate = "
GROWING = YEAR + "traits.length = { range = [0, 600], drift = 200 }\ninitial = [{ count = 1e6, traits.length = 5 }]\n"
SEASON = "events.d = { rate = '20 * (opens <= t < opens + 0.02)', dies = true }\n"
SPAWNERS = "time = { end = 4, record = 4 }\ninitial = [{ count = 100, traits.age = 'uniform(0, 1)' }]\n"
# The scenario, a column, and its last value
CASES = {
    "deaths that fall with age": (
        YEAR + "initial = [{ count = 1e8 }]\nevents.d = { rate = '12.5 / (0.025 + age) * (age < 0.05)', dies = true }",
        "N",
        1e8 / 3**12.5,
    ),
    "a tally of growing larvae": (
        GROWING + "events.d = { rate = '280 * (age < 0.05)', dies = true, tally.eaten = 'length^3' }",
        "eaten",
        quad(lambda age: 1e6 * 280 * exp(-280 * age) * (5 + 200 * age) ** 3, 0, 0.05)[0],
    ),
    "deaths that fade": (LARVAE + "'0.3 + 500 * exp(-age / 0.02)' }", "N", 1e8 * exp(-10.3)),
    "deaths that fall to a floor": (LARVAE + "'max(0, 400 - 10000 * age)' }", "N", 1e8 * exp(-8)),
    "eggs and then larvae": (
        LARVAE + "'where(age < 0.01, 200, 5 / (0.01 + age) * (age < 0.06))' }",
        "N",
        1e8 * exp(-2) / 3.5**5,
    ),
    "deaths that fall with length": (
        GROWING + "events.d = { rate = '600 / length', dies = true }",
        "N",
        1e6 * (5 / 205) ** 3,
    ),
    "a steep front in length": (
        GROWING + "events.d = { rate = '1 / (1 + exp((107 - length) / 0.3))', dies = true }",
        "N",
        1e6 * exp(-0.49),
    ),
    "a steep front in time": (
        YEAR + "events.a = { per = 'population', rate = '100 / (1 + exp((0.51 - t) / 0.002))', offspring = 1 }",
        "N",
        49,
    ),
    "quick growth while it lasts": (
        YEAR + "traits.w = { range = [0, 99], drift = '80 * w * (age < 0.025)' }\ntotals.mass = 'w'\n"
        "initial = [{ count = 1, traits.w = 1 }]",
        "mass",
        exp(2),
    ),
    "a season for each sex": (
        YEAR
        + "traits.sex.states = ['f', 'm']\ndefine.opens = { by = 'sex', f = 0.32, m = 0.41 }\n"
        + SEASON
        + "initial = [{ count = 100, traits.sex = \"where(bernoulli(0.5), 'f', 'm')\" }]",
        "N",
        100 * exp(-0.4),
    ),
    "a season for each fish": (
        YEAR + SEASON + "traits.opens.range = [0, 1]\ninitial = [{ count = 100, traits.opens = 0.32 }]",
        "N",
        100 * exp(-0.4),
    ),
    "a ramp from a threshold": (
        "time.end = 4\ninitial = [{ count = 100 }]\nevents.b = { rate = '5 * (age - 3) * (age >= 3)', offspring = 1 }",
        "N",
        350,
    ),
}


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize("name", CASES)
def test_what_changes_within_a_stage(name, method):
    text, column, exact = CASES[name]
    assert last_solved(text, column, method) == pytest.approx(exact, rel=1e-3)


def test_the_survivors_of_a_stream_of_eggs():
    text = "time = { end = 5, record = 1 }\ntotals.fish = 'age >= 0.01'\n" + EGGS
    found = ibm.solve(scenario(text + "events.a = { per = 'population', rate = 1e6, offspring = 1 }"))
    assert found.series["fish"].iloc[-1] == pytest.approx(1e6 * exp(-14) * 4.99, rel=1e-3)


def test_the_egg_stage_is_a_source_of_variance():
    """Each stage is a binomial thinning."""
    text = "time = { end = 1, record = '1 / 12' }\ninitial = [{ count = 1e8 }]\n" + EGGS
    sources = ibm.variance(scenario(text + "events.d = { rate = 0.4, dies = true }")).sources
    last = sources.query("output == 'N'").groupby("source")["variance"].last()
    hatched, later = 1e8 * exp(-14), exp(-0.4)
    assert [last["eggs"], last["d"]] == pytest.approx([hatched * later**2, hatched * later * (1 - later)], rel=0.02)


def test_the_variance_of_spawning_in_a_deadly_window():
    """Given its time T in the window, each fish spawns a Poisson number of times."""
    text = SPAWNERS + "events.spawn = { rate = '100 * (3 <= age < 3.02)', offspring = 1 }\n"
    text += "events.spent = { rate = '50 * (3 <= age < 3.02)', dies = true }"
    mean, square = (1 - exp(-1)) / 50, 2 * (1 - 2 * exp(-1)) / 50**2
    found = ibm.variance(scenario(text)).variance.query("output == 'spawn'")["variance"].iloc[-1]
    assert found == pytest.approx(100 * (100 * mean + 100**2 * (square - mean**2)), rel=5e-3)


def test_changes_of_state_so_fast_that_the_solver_shortens_its_own_steps():
    text = """
        time = { end = 10, record = 5 }
        traits.s.states = ["a", "b"]
        totals.B = "s == 'b'"
        initial = [{ count = 1, traits.s = "'a'" }]
        events.go = { rate = "1000 * (s == 'a')", set.s = "'b'" }
        events.back = { rate = "100 * (s == 'b')", set.s = "'a'" }
        events.d = { rate = "s == 'b'", dies = true }
    """
    exact = expm([[-10_000, 1000], [10_000, -1010]])[1, 0]
    assert last_solved(text, "B") == pytest.approx(exact, rel=1e-3)
