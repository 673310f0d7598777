"""The long run at the edges: fish that hardly die, counts with many values, a noise of 0 and a neutral cycle."""

import pytest
from helpers import scenario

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
