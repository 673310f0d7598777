"""The long run at the edges: fish that hardly die, walls, narrow year classes, rare good years and a neutral cycle."""

import numpy as np
import pytest
from helpers import scenario
from scipy.special import lambertw, ndtr

import ibm


def aging(power):
    """Survival is (1 + age)^−power, so R0 is 1 / (power − 1), and the mean age of parents 1 / (power − 2)."""
    return scenario(
        "time.end = 5\ninitial = [{ count = 100 }]\nevents.b = { rate = 1, offspring = 1 }\n"
        f"events.d = {{ rate = '{power} / (1 + age)', dies = true }}"
    )


def frail(lowest):
    """R0 is the mean of 1 / x, which is 2."""
    return scenario(
        f"time.end = 5\ntraits.x.range = [{lowest}, 20]\ninitial = [{{ count = 100, traits.x = 0.5 }}]\n"
        "events.b = { rate = 1, offspring = 1, newborn.x = 'gamma(2, 0.5)' }\nevents.d = { rate = 'x', dies = true }"
    )


@pytest.mark.parametrize(("power", "ratio", "age"), [(1, None, None), (1.2, None, None), (2, 1, None), (4, 1 / 3, 0.5)])
def test_a_tail_of_old_fish(power, ratio, age):
    found = ibm.theory(aging(power), parts=())
    assert [found.R0, found.cohort_generation_time] == [each and pytest.approx(each, rel=1e-3) for each in (ratio, age)]


def test_deaths_that_vanish_at_a_wall():
    at_wall = ibm.theory(frail(0), parts=())
    assert at_wall.R0 is None
    assert "narrow that range" in at_wall.reasons["R0"]
    assert pytest.approx(2, rel=1e-3) == ibm.theory(frail(1e-4), parts=()).R0


def test_a_count_with_many_values_can_be_tested_for_that_of_its_wall():
    """Two thirds of the fish breed once, and each time two thirds of those breed again, with two young."""
    text = (
        "time.end = 5\ntraits.k.range = [0, 1000]\ninitial = [{ count = 100, traits.k = 0 }]\n"
        "events.b = { rate = 1, set.k = 'k + 1', offspring = 'where(k == 0, 1, 2)', newborn.k = 0 }\n"
        "events.d = { rate = 0.5, dies = true }"
    )
    assert pytest.approx(10 / 3, rel=1e-6) == ibm.theory(scenario(text), parts=()).R0


def test_a_noise_of_zero_has_no_sensitivity_and_spoils_no_other():
    """Births are 0.2 x, so the sum of x and the number of fish obey two linear equations, whose larger root is 0.2."""
    text = (
        "time.end = 10\nparameters = { sd = 0, M = 0.3 }\ninitial = [{ count = 100, traits.x = 1 }]\n"
        "traits.x = { range = [0, 10], drift = '1 - 0.1 * x', noise = 'sd' }\n"
        "events.b = { rate = '0.2 * x', offspring = 1, newborn.x = 1 }\nevents.d = { rate = 'M', dies = true }"
    )
    found = ibm.theory(scenario(text))
    assert found.r == pytest.approx(0.2, rel=1e-4)
    assert found.sensitivity["sensitivity"].tolist() == pytest.approx([float("nan"), -1], rel=1e-4, nan_ok=True)


def test_the_centre_of_lotka_and_volterra_is_not_stable():
    text = (
        "time.end = 10\nenvironment.R = { initial = 1.5, drift = 'R * (1 - N / 100)' }\ninitial = [{ count = 100 }]\n"
        "events.b = { rate = 'R', offspring = 1 }\nevents.d = { rate = 1, dies = true }"
    )
    found = ibm.theory(scenario(text))
    assert found.leading_root == pytest.approx(1j, abs=1e-6)
    assert found.is_stable is False


STOCKED = "time.end = 20\nevents.d = { rate = 0.3, dies = true }\n"


@pytest.mark.parametrize(
    "trait",
    [
        "range = [0, 1], drift = '0.05 * (0.5 - e)', noise = 'sqrt(e * (1 - e))'",
        "range = [0, 1000], drift = 0.05, noise = 'sqrt(e)'",
        "range = [0, 100], drift = '1 - e', noise = '3 * sqrt(e)'",
    ],
)
def test_no_fish_are_lost_where_noise_vanishes_at_0(trait):
    arrivals = "events.a = { per = 'population', rate = 30, offspring = 1, newborn.e = 0.5 }"
    found = ibm.theory(scenario(f"{STOCKED}traits.e = {{ {trait} }}\n{arrivals}"), parts="equilibrium")
    assert found.equilibrium["N"] == pytest.approx(30 / 0.3, rel=1e-5)


def test_the_sensitivity_to_a_threshold_where_the_young_all_have_one_length():
    """They breed from the age (limit − 20) / 100 on, so b exp(−(r + M) age) = r + M."""
    text = (
        "parameters.limit = 220\ntraits.length = { range = [0, 9000], drift = 100 }\n"
        "events.b = { rate = 'length >= limit', offspring = 1, newborn.length = 20 }"
    )
    found = ibm.theory(scenario(STOCKED + text), parts="sensitivity")
    root = lambertw(2).real / 2
    assert found.r == pytest.approx(root - 0.3, rel=1e-4)
    assert found.sensitivity["sensitivity"][0] == pytest.approx(-(root**2) / (1 + 2 * root) / 100, rel=1e-3)


@pytest.mark.parametrize(("who", "table"), [("offspring = 1", "stable"), ("per = 'population', offspring = 1", "eq")])
def test_the_classes_of_narrow_year_classes(who, table):
    """Each is normal, and draws together as it grows."""
    text = "traits.length = { range = [0, 700], drift = '0.25 * (500 - length)' }\n"
    found = ibm.theory(scenario(f"{STOCKED}{text}events.b = {{ every = 1, {who}, newborn.length = 'normal(100, 4)' }}"))
    classes = found.stable["share"] if table == "stable" else found.equilibrium_density["count"]
    upper = (found.stable if table == "stable" else found.equilibrium_density)["upper"].to_numpy()
    ages = np.arange(200)[:, None]
    shares, left = (0.5 if table == "stable" else np.exp(-0.3)) ** ages, np.exp(-0.25 * ages)
    exact = np.diff((shares * ndtr((upper - 500 + 400 * left) / (4 * left))).sum(axis=0), prepend=0) / shares.sum()
    living = 1 if table == "stable" else shares.sum()
    assert classes.to_numpy() / living == pytest.approx(exact, abs=1e-3)
    assert classes.sum() == pytest.approx(living, rel=1e-6)
    assert not found.notes


@pytest.mark.parametrize(
    ("text", "typical"),
    [
        (
            "environment.x = { initial = 0, drift = '-0.5 * x', noise = 0.3 }\n"
            "events.b = { rate = '0.4 * max(x, 0)', offspring = 1 }",
            0.12 / np.sqrt(2 * np.pi) - 0.3,
        ),
        (
            "environment.flood.initial = 0\n"
            "events.w = { per = 'population', every = 1, set.flood = 'bernoulli(0.3)' }\n"
            "events.b = { every = 1, probability = 'flood', offspring = 3 }",
            0.3 * np.log(4) - 0.3,
        ),
    ],
)
def test_fish_that_breed_only_when_chance_allows(text, typical):
    assert ibm.theory(scenario(STOCKED + text)).r_typical == pytest.approx(typical, abs=3e-3)


@pytest.mark.parametrize("rate", ["5 * (N + 1e-300)^-0.3", "0.8 - 0.5 * (N / 1000)^0.05"])
def test_no_r_is_given_for_a_power_of_the_living_that_has_not_reached_its_limit(rate):
    found = ibm.theory(scenario(f"{STOCKED}events.b = {{ rate = '{rate}', offspring = 1 }}"), parts=())
    assert found.r is None
    assert "still changing" in found.reasons["r"]


def test_a_quick_swing_grows_among_many_slow_disturbances():
    """The fish's place hardly matters, so the root is that of A' = −3 A + 3 (1 − ln R0) A(t − 1)."""
    text = (
        "time.end = 200\ntraits.x = { range = [0, 1], noise = 0.05, bins = 2 }\ntotals.A = 'age >= 1'\n"
        "initial = [{ count = 100, traits = { x = 0.5, age = 2 } }]\n"
        "events.b = { rate = '120 * (age >= 1) * exp(-A / 1000)', offspring = 1, newborn.x = 'parent.x' }\n"
        "events.d = { dies = true, "
        "rate = 'where(age < 1, 0.2, 3) + 1e-4 * ((x > 0.2) + (x > 0.4) + (x > 0.6) + (x > 0.8))' }"
    )
    exact = lambertw(3 * (1 - np.log(40 * np.exp(-0.2))) * np.exp(3)) - 3
    assert ibm.theory(scenario(text), parts="stability").leading_root == pytest.approx(exact, abs=2e-3)
