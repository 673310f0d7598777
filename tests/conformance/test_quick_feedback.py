"""Feedback that has run its course within one coarse step, so that two lengths of step agree. Closed forms."""

from math import log

import pytest
from helpers import scenario

import ibm

STOCK = "time = { end = 100, record = 10 }\ninitial = [{ count = 1000 }]\n"
GROWING = STOCK + "events.b = { rate = 0.04, offspring = 1 }\n"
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
}


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize("name", CASES)
def test_quick_feedback_meets_the_tolerance(name, method):
    text, column, exact = CASES[name]
    assert ibm.solve(scenario(text), method).series[column].iloc[-1] == pytest.approx(exact, rel=1e-3)
