"""Where the old fish matter though they are few, or lie beyond the first cohorts. The answers are sums over ages."""

import numpy as np
import pytest
from helpers import scenario
from scipy.optimize import brentq

import ibm

WEIGHT = "define.w = '1e-5 * (120 * (1 - exp(-0.15 * age)))^3'\n"
AGES = np.arange(1, 2000)


def euler_lotka(ages, young):
    return brentq(lambda rate: young @ np.exp(-rate * ages) - 1, -0.09, 2, xtol=1e-12)


def test_eggs_that_far_outnumber_the_adults():
    text = "time.end = 50\ntotals.stock = 'w * (age >= 4)'\nevents.d = { rate = '0.2 + 15 * (age < 1)', dies = true }\n"
    text += "events.b = { every = 1, probability = 'age >= 4', offspring = '1e6 * w / (1 + stock / 1000)' }\n"
    found = ibm.theory(scenario(text + WEIGHT))
    young = 10 * (120 * (1 - np.exp(-0.15 * AGES))) ** 3 * (AGES >= 4) * np.exp(-15 - 0.2 * AGES)
    assert found.r == pytest.approx(euler_lotka(AGES, young), rel=1e-4)
    assert found.equilibrium["stock"] == pytest.approx(1000 * (young.sum() - 1), rel=1e-4)


def test_fish_that_first_breed_at_17():
    text = "time.end = 20\ntraits.length = { range = [0, 300], drift = '0.05 * (250 - length)' }\n"
    text += "events.b = { every = 1, probability = 'length >= 142', offspring = 3, newborn.length = 5 }\n"
    found = ibm.theory(scenario(text + "events.d = { rate = 0.1, dies = true }"), parts=())
    assert pytest.approx(3 * np.exp(-1.7) / (1 - np.exp(-0.1)), rel=1e-4) == found.R0


def test_weekly_spawning_through_a_long_life():
    text = "time.end = 30\nevents.b = { every = '1 / 52', offspring = '10 / 52 * (1 - exp(-0.2 * age))^3' }\n"
    found = ibm.theory(scenario(text + "events.d = { rate = 0.5, dies = true }"), parts=())
    ages = np.arange(1, 5000) / 52
    young = 10 / 52 * (1 - np.exp(-0.2 * ages)) ** 3 * np.exp(-0.5 * ages)
    assert [found.r, found.R0] == pytest.approx([euler_lotka(ages, young), young.sum()], rel=1e-4)


def test_a_length_limit_beyond_hundreds_of_weekly_cohorts():
    text = "time.end = 20\ntraits.length = { range = [0, 1000], drift = '0.1 * (900 - length)' }\n"
    text += "events.b = { every = '1 / 52', offspring = '0.005 * (length >= 100)', newborn.length = 0 }\n"
    found = ibm.theory(scenario(text + "events.d = { rate = '0.15 + 0.5 * (length >= 450)', dies = true }"), parts=())
    ages = np.arange(1, 9000) / 52
    young = 0.005 * (ages >= 10 * np.log(9 / 8)) * np.exp(-0.15 * ages - 0.5 * np.maximum(ages - 10 * np.log(2), 0))
    assert abs(found.R0 - young.sum()) < found.errors["R0"] < 0.003
    assert "too many to keep apart" in found.notes[0]


def test_a_diagram_over_the_age_at_first_capture():
    text = "time.end = 30\nparameters.first = 2\nevents.a = { per = 'population', every = 1, offspring = 1000 }\n"
    text += "events.d = { rate = '0.2 + 0.8 * (age >= first)', dies = true }"
    points = ibm.continuation(scenario(text), {"first": (1, 8)}).branches
    ages = np.arange(200)[:, None]
    exact = 1000 * np.exp(-0.2 * ages - 0.8 * np.maximum(ages - points["first"].to_numpy(), 0)).sum(axis=0)
    assert points["N"].to_numpy() == pytest.approx(exact, rel=1e-4)
