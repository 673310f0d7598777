"""Chance in the environment that changes with the season, or is large beside a mean of 0."""

from math import exp

import pytest
from helpers import scenario

import ibm

DEATHS = "time.end = 20\nevents.d = { rate = 0.5, dies = true }\n"


def first_variance(text, output):
    table = ibm.variance(scenario(DEATHS + text), stationary=True).stationary
    return table["variance"][table["output"] == output].iloc[0]


def seasonal(noise):
    arrivals = "events.a = { per = 'population', rate = '1000 * (1 + E)', offspring = 1 }\n"
    return f"{arrivals}environment.E = {{ initial = 0, drift = '-E', noise = '0.3 * ({noise})' }}"


def test_a_noise_that_acts_in_one_season():
    exact = 0.09 / 2 * (exp(-1.2) - exp(-1.4)) / (1 - exp(-2))
    assert first_variance(seasonal("0.3 < t - floor(t) < 0.4"), "E") == pytest.approx(exact, rel=1e-3)


def test_a_noise_that_does_not_repeat_is_refused():
    with pytest.raises(ibm.NotSolvableError, match=r"E\.noise.*does not repeat"):
        first_variance(seasonal("t > 5"), "E")


def test_year_classes_that_differ_by_a_hundred_thousand():
    text = "environment.E.initial = 0\nevents.w = { per = 'population', every = 1, set.E = 'normal(0, 1e5)' }\n"
    text += "events.a = { per = 'population', every = 1, offspring = '1e6 + E' }"
    binomial = 1e6 * (1 / (1 - exp(-0.5)) - 1 / (1 - exp(-1)))
    assert first_variance(text, "N") == pytest.approx(1e10 / (1 - exp(-1)) + binomial, rel=1e-3)
