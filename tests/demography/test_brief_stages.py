"""Stages and pulses that are briefer than a step, on which all levels of refinement could agree and be wrong."""

from math import acos, exp, log, pi, sqrt

import pytest
from helpers import scenario

import ibm

M = 0.3
END = "time.end = 20\n"
STEADY = "traits.length = { range = [0, 3000], drift = 100 }\n"
CURVED = "traits.length = { range = [0, 700], drift = '0.3 * (500 - length)' }\n"
FASTER = "traits.length = { range = [0, 3000], drift = '2 * length * (1 - length / 2000)' }\n"
STAGES = "traits.stage.states = ['parr', 'smolt']\n"
SEASON = "exp(-((t - floor(t) - 0.37) / {width})^2)"


def deaths(more="0"):
    return f"events.deaths = {{ rate = '{M} + {more}', dies = true }}\n"


def yearly(young, traits=""):
    return f"events.births = {{ every = 1, offspring = {young}, newborn = {{ {traits} }} }}\n"


def smolting(window):
    return f"events.smolts = {{ rate = '{window}', set.stage = \"'smolt'\" }}\n"


def logit(length):
    return log(length / (2000 - length))


# The scenario, and the young of each fish that pass their first year but for the deaths that all have.
YEARLY = {
    "larvae below a length": (
        CURVED + deaths("150 * (length < 25)") + yearly(100, "length = 20"),
        100 * (475 / 480) ** 500,
    ),
    "a loss of e^14": (STEADY + deaths("1400 * (length < 21)") + yearly(2e6, "length = 20"), 2e6 * exp(-14)),
    "deaths that fade with age": (deaths("3000 * exp(-age / 0.002)") + yearly(1000), 1000 * exp(-6)),
    "a pulse in length": (
        STEADY + deaths("100 * exp(-((length - 57) / 0.5)^2)") + yearly(2, "length = 20"),
        2 * exp(-sqrt(pi) / 2),
    ),
    "a window in quickening growth": (
        FASTER + deaths("400 * (length > 60) * (length < 60.6)") + yearly(10, "length = 20"),
        10 * exp(-200 * (logit(60.6) - logit(60))),
    ),
    "larvae with a noisy trait": (
        "traits.c = { range = [0, 2], drift = '1 - c', noise = 0.1 }\n"
        "events.eaten = { rate = '1e-9 * c', dies = true }\n" + deaths("600 * (age < 0.01)") + yearly(1000, "c = 1"),
        1000 * exp(-6),
    ),
}


@pytest.mark.parametrize("name", YEARLY)
def test_a_brief_stage_of_the_young(name):
    text, recruits = YEARLY[name]
    found = ibm.theory(scenario(END + text), parts=())
    assert found.r == pytest.approx(log(1 + recruits) - M, abs=3e-4)
    assert pytest.approx(recruits / (exp(M) - 1), rel=5e-4) == found.R0


@pytest.mark.parametrize("window", ["50 * (age > 0.5) * (age < 0.52)", "5 * (length > 60) * (length < 80)"])
def test_fish_breed_only_if_they_changed_in_a_window(window):
    births = yearly("\"stage == 'smolt'\"", "length = 20, stage = \"'parr'\"")
    found = ibm.theory(scenario(END + STEADY + STAGES + smolting(window) + deaths() + births), parts=())
    assert found.r == pytest.approx(log(2 - exp(-1)) - M, rel=1e-4)


@pytest.mark.parametrize("end", [1, 20, 500])
def test_a_short_season_of_spawning_is_found_in_a_run_of_any_length(end):
    births = f"events.births = {{ rate = '150 * {SEASON.format(width=0.002)}', offspring = 1 }}"
    found = ibm.theory(scenario(f"time.end = {end}\n" + deaths() + births), parts=())
    assert found.r == pytest.approx(0.3 * sqrt(pi) - M, rel=5e-4)


def test_a_short_season_of_arrivals():
    arrivals = f"events.a = {{ per = 'population', rate = '10 + 5000 * {SEASON.format(width=0.004)}', offspring = 1 }}"
    found = ibm.theory(scenario(END + deaths() + arrivals), parts="equilibrium")
    assert found.equilibrium_rates["deaths"] == pytest.approx(10 + 20 * sqrt(pi), rel=5e-4)


def test_stocked_larvae_at_equilibrium():
    stocking = "events.a = { per = 'population', every = 1, offspring = 1e5, newborn.length = 20 }\n"
    text = END + STEADY + deaths("600 * (length < 21)") + stocking + "totals.big = 'length >= 100'"
    found = ibm.theory(scenario(text), parts="equilibrium")
    assert found.equilibrium["big"] == pytest.approx(1e5 * exp(-6) / (exp(M) - 1), rel=5e-4)


def test_the_renewal_equation_takes_a_brief_stage_of_noisy_fish():
    text = "time.end = 3\ntraits.c = { range = [0, 2], drift = '1 - c', noise = 0.1 }\ntotals.sum = 'c'\n"
    text += "initial = [{ count = 1e5, traits.c = 1 }]\n" + deaths("300 * (age < 0.01)")
    assert ibm.solve(scenario(text), "renewal").series["N"].iloc[-1] == pytest.approx(1e5 * exp(-3.9), rel=1e-4)


def test_a_season_whose_dates_differ_by_species():
    text = "traits.kind.states = ['perch', 'pike']\ndefine.opens = { by = 'kind', perch = 0.35, pike = 0.22 }\n"
    text += "events.b = { rate = '20 * (opens <= t - floor(t) < opens + 0.05)', offspring = 1, "
    text += "newborn.kind = 'parent.kind' }\n"
    assert ibm.theory(scenario(END + text + deaths()), parts=()).r == pytest.approx(1 - M, rel=1e-4)


def test_a_steep_front_beside_the_end_of_a_step():
    """Deaths are higher by 1 for the first 0.51 of each year."""
    text = deaths("1 / (1 + exp((t - floor(t) - 0.51) / 0.002))") + "events.b = { rate = 1.5, offspring = 1 }"
    assert ibm.theory(scenario(END + text), parts=()).r == pytest.approx(1.5 - M - 0.51, rel=1e-4)


def test_larvae_that_die_of_an_interaction():
    """Of L larvae, L / (1 + L / 2000) are left by crowding."""
    text = "interactions.crowd = 'other.age < 0.02'\n"
    text += "events.d = { rate = '0.025 * (age < 0.02) * crowd', dies = true }\n"
    text += "events.a = { per = 'population', every = 1, offspring = 2000 }\n"
    text += "events.old = { every = 1, probability = 'age > 1.5', dies = true }"
    assert ibm.theory(scenario(END + text), parts="equilibrium").equilibrium["N"] == pytest.approx(3000, rel=1e-3)


def test_a_brief_stage_in_a_random_environment():
    text = "environment.q.initial = 0\nevents.w = { per = 'population', every = 1, set.q = 'normal(0, 0.5)' }\n"
    text += "events.b = { every = 1, offspring = '10 * exp(q)', dies = true }\n" + deaths("20 * (0.1 < age < 0.2)")
    assert ibm.theory(scenario(END + text)).r_typical == pytest.approx(log(10) - 2 - M, abs=3e-3)


def test_the_sensitivity_to_growth_where_larvae_change_at_a_length():
    """r is ln 20 − M − 5 × 27 / g."""
    text = "parameters.g = 100\ntraits.length = { range = [0, 500], drift = 'g' }\n" + STAGES
    text += "events.b = { every = 1, offspring = 20, dies = true, newborn = { length = 3, stage = \"'parr'\" } }\n"
    text += "events.smolts = { when = \"length >= 30 and stage == 'parr'\", set.stage = \"'smolt'\" }\n"
    text += "events.d = { rate = \"0.3 + 5 * (stage == 'parr')\", dies = true }"
    found = ibm.theory(scenario(END + text), parts="sensitivity")
    assert found.sensitivity["sensitivity"][0] == pytest.approx(135 / 100**2, rel=2e-3)


def test_a_season_that_the_water_s_temperature_sets():
    """The temperature is a wave about 12, whose height is 60 / √(36 + 4π²)."""
    text = "environment.water = { initial = 12, drift = '6 * (12 + 10 * sin(2 * pi * t) - water)' }\n"
    found = ibm.theory(
        scenario(END + text + deaths() + "events.b = { rate = '3 * (water > 18)', offspring = 1 }"), parts=()
    )
    assert found.r == pytest.approx(3 * acos(sqrt(36 + 4 * pi**2) / 10) / pi - M, abs=5e-4)
