"""Stages of life far briefer than a step, in which most fish die. The answers are closed forms or one quadrature."""

from math import exp

import pytest
from helpers import scenario
from scipy.integrate import quad

import ibm

YEAR = "time = { end = 1, record = 1 }\n"
EGGS = "events.eggs = { rate = '1400 * (age < 0.01)', dies = true }\n"
SPAWNERS = "time = { end = 4, record = 4 }\ninitial = [{ count = 100, traits.age = 'uniform(0, 1)' }]\n"
# The scenario, a column, and its last value
CASES = {
    "deaths that fall with age": (
        YEAR + "initial = [{ count = 1e8 }]\nevents.d = { rate = '12.5 / (0.025 + age) * (age < 0.05)', dies = true }",
        "N",
        1e8 / 3**12.5,
    ),
    "a tally of growing larvae": (
        YEAR + "traits.length = { range = [0, 600], drift = 200 }\ninitial = [{ count = 1e6, traits.length = 5 }]\n"
        "events.d = { rate = '280 * (age < 0.05)', dies = true, tally.eaten = 'length^3' }",
        "eaten",
        quad(lambda age: 1e6 * 280 * exp(-280 * age) * (5 + 200 * age) ** 3, 0, 0.05)[0],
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
    assert ibm.solve(scenario(text), method).series[column].iloc[-1] == pytest.approx(exact, rel=1e-3)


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
