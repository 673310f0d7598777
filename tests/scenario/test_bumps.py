"""No method steps over a smooth pulse or wave, however far apart the records are."""

from math import acos, exp, inf, pi, sqrt

import pytest
from helpers import scenario
from scipy.special import i0e

import ibm
from ibm._scenario.bumps import step_for_bumps
from ibm._scenario.pulses import narrow_pulses

PULSE = "10 * exp(-((t - 17.3) / 0.1)^2)"  # its integral is √π


def model(drift="0", rate="0", weather="0"):
    return scenario(f"""
        time = {{ end = 24, record = 24 }}
        traits.x = {{ range = [0, 10], drift = "{drift}" }}
        totals.x_sum = "x"
        environment.w = {{ initial = 0, drift = "{weather}" }}
        initial = [{{ count = 100, traits.x = 0 }}]
        events.deaths = {{ rate = "{rate}", dies = true }}
    """)


@pytest.mark.parametrize("rate", ["0.1", "1 / (x + 0.01)", "t - floor(t)", "3 < age < 3.01", "tanh(100 * (x - 5)) + 1"])
def test_slopes_and_jumps_do_not_shorten_the_step(rate):
    assert step_for_bumps(model("0.3 * (9 - x)", rate), {}) == inf


def test_a_bump_in_a_trait_counts_by_the_time_taken_to_pass_it():
    assert 0.05 < step_for_bumps(model("2", "exp(-((x - 5) / 0.2)^2)"), {}) < 0.2


@pytest.mark.parametrize("method", ["pde", "renewal"])
def test_solvers_see_a_pulse_of_deaths(method):
    assert ibm.solve(model(rate=PULSE), method).series["N"].iloc[-1] == pytest.approx(100 * exp(-sqrt(pi)), rel=1e-3)


@pytest.mark.parametrize("method", ["pde", "renewal"])
def test_solvers_see_a_wave_in_age_that_divides_their_steps(method):
    solved = ibm.solve(model("0.1 * (1 + cos(4 * pi * age))"), method)
    assert solved.series["x_sum"].iloc[-1] == pytest.approx(240, rel=1e-3)


def test_the_engine_follows_a_pulse_in_a_drift_without_tiny_steps():
    runs = ibm.simulate(model(weather=PULSE), replicates=1, seed=1)
    assert runs.series["w"].iloc[-1] == pytest.approx(sqrt(pi), rel=1e-4)
    assert runs.run["step"] > 1e-3


def cohort(rate, end=100, drift="0", start="0", more=""):
    return scenario(f"""
        time = {{ end = {end}, record = {end / 4} }}
        traits.x = {{ range = [0, 1000], drift = "{drift}" }}
        initial = [{{ count = 1000, traits.x = "{start}" }}]
        events.deaths = {{ rate = "{rate}", dies = true }}
        {more}
    """)


RISING = "environment.E = { initial = 0, drift = 0.1 }"
WARMING = "[environment.E]\ninitial = 5\ndrift = '10 * cos(t)'"  # it passes 8 seven times by time 20, at the speed √91
# Each with the integral of its hazard
NARROW = {
    "in time": (cohort("5e4 * exp(-((t - 41.2345) / 1e-5)^2)"), sqrt(pi) / 2),
    "with long tails, in age": (cohort("5e3 / (1 + ((age - 41.2345) / 1e-4)^2)"), pi / 2),
    "every year": (cohort("5 * exp(-((t - floor(t) - 0.37) / 1e-3)^2)"), sqrt(pi) / 2),
    "at a wave's crests": (cohort("5 * exp(2e4 * (cos(2 * pi * (t - 0.37)) - 1))"), 500 * i0e(2e4)),
    "a tent": (cohort("1000 * max(0, 1 - 1000 * abs(t - 33.3))"), 1),
    "between two slopes": (cohort("500 * (tanh(2e4 * (t - 33.3)) - tanh(2e4 * (t - 33.301)))"), 1),
    "after a threshold": (cohort("(t > 7.3) * 1000 * exp(-1000 * abs(t - 7.3))"), 1),
    "at birth": (cohort("1000 * exp(-1000 * age)"), 1),
    "in a trait": (cohort("500 * exp(-((x - 137.2) / 0.005)^2)", drift="5", start="uniform(0, 50)"), sqrt(pi) / 2),
    "in an environment": (cohort("5 * exp(-((E - 6.1) / 0.01)^2)", more=RISING), sqrt(pi) / 2),
    "about another value": (
        cohort("500 * exp(-((x - E) / 0.005)^2)", drift="5", more="environment.E.initial = 137.2"),
        sqrt(pi) / 2,
    ),
    "beside a total": (cohort("exp(0 * N + log(500) - ((t - 17.3) / 0.001)^2)"), sqrt(pi) / 2),
    "in a season": (cohort("50 * exp(-((E - 8) / 0.01)^2)", 20, more=WARMING), 3.5 * sqrt(pi / 91)),
}


@pytest.mark.parametrize("name", NARROW)
def test_the_pde_sees_a_pulse_however_narrow(name):
    narrow, hazard = NARROW[name]
    assert ibm.solve(narrow).series["N"].iloc[-1] == pytest.approx(1000 * exp(-hazard), rel=1e-3)


@pytest.mark.parametrize("name", ["in time", "in a trait", "in an environment"])
def test_so_does_the_variance(name):
    narrow, hazard = NARROW[name]
    variance = ibm.variance(narrow).variance.query("output == 'N'")["variance"].iloc[-1]
    assert variance == pytest.approx(1000 * exp(-hazard) * (1 - exp(-hazard)), rel=0.01)


@pytest.mark.parametrize(
    "births",
    [
        "200 * (0.3 < t - floor(t) < 0.31)",
        f"{2e3 / sqrt(pi)} * exp(-((t - floor(t) - 0.4) / 0.001)^2)",
        f"{2e2 / sqrt(pi)} * exp(-((t - floor(t) - 0.4) / 0.01)^2)",
    ],
)
def test_brief_yearly_births_that_make_up_for_the_deaths_leave_no_bias_to_compound(births):
    yearly = cohort("2", 48, more=f"events.births = {{ rate = '{births}', offspring = 1, newborn.x = 0 }}")
    assert ibm.solve(yearly).series["N"].tolist() == pytest.approx([1000] * 5, rel=1e-3)


def test_a_pulse_follows_an_uncertain_parameter():
    narrow = cohort("5e3 * exp(-((t - day) / 1e-4)^2)", more="parameters.day = 'uniform(10, 90)'")
    assert ibm.solve(narrow, paths=4).series["N"].iloc[-1] == pytest.approx(1000 * exp(-sqrt(pi) / 2), rel=1e-3)


def test_the_renewal_solver_steps_through_a_pulse_in_an_environment():
    narrow = cohort("40 * exp(-((E - 0.61) / 0.001)^2)", 10, more=RISING)
    solved = ibm.solve(narrow, "renewal")
    assert solved.series["N"].iloc[-1] == pytest.approx(1000 * exp(-0.4 * sqrt(pi)), rel=1e-3)


def test_it_names_a_pulse_that_is_too_brief_for_it():
    with pytest.raises(ibm.NotSolvableError, match=r"events.deaths.rate .* pulse in t, only about 2e-05 wide"):
        ibm.solve(NARROW["in time"][0], "renewal")


def test_a_total_over_a_sliver_of_the_fish_is_right_or_refused():
    narrow = cohort("0", start="uniform(0, 500)", more="totals.few = 'exp(-((x - 137.2) / 0.01)^2)'")
    assert ibm.solve(narrow).series["few"].iloc[-1] == pytest.approx(0.02 * sqrt(pi), rel=1e-3)
    with pytest.raises(ibm.NotSolvableError, match=r"totals.few .* pulse in x, only about 0.02 wide"):
        ibm.solve(narrow, "renewal")


def test_theory_sees_a_brief_spawning_in_a_long_life():
    spawning = "events.births = { rate = '4e4 * exp(-((age - 3.1) / 1e-4)^2)', offspring = 1, newborn.x = 0 }"
    found = ibm.theory(cohort("0.3", 30, more=spawning)).to_dict()
    assert found["R0"] == pytest.approx(4 * sqrt(pi) * exp(-0.93), rel=1e-4)


def test_the_engine_follows_a_narrow_pulse_in_a_drift():
    runs = ibm.simulate(model(weather="1000 * exp(-((t - 17.31234) / 0.001)^2)"), replicates=1, seed=1)
    assert runs.series["w"].iloc[-1] == pytest.approx(sqrt(pi), rel=1e-3)


@pytest.mark.parametrize(
    "rate",
    [
        "exp(-((x - 300) / 50)^2)",
        "1 / (1 + exp(-(x - 300) / 0.01))",
        "abs(x - 300) < 0.01",
        "1 / abs(x - 300)",
        "sqrt(abs(x - 300))",
        "1 - exp(-1000 * age)",
        "x / (x + 0.01)",
        "x^2 * exp(-N / 100)",
    ],
)
def test_humps_slopes_windows_and_poles_are_no_narrow_pulses(rate):
    assert not narrow_pulses(cohort(rate))


GROWING = {"end": 3, "drift": "100", "start": "uniform(0, 50)"}
WINDOWS = {
    "by abs": (cohort("1e4 * (abs(age - 17.123) < 5e-5)"), 1),
    "by a square": (cohort("1e4 * ((t - 17.123)^2 < 25e-10)"), 1),
    "by a product": (cohort("100 * ((age - 17.12) * (age - 17.13) < 0)"), 1),
    "by the lesser of two": (cohort("100 * (min(age - 17.12, 17.13 - age) > 0)"), 1),
    "by a hump": (cohort("100 * (exp(-(t - 17.123)^2) > exp(-25e-6))"), 1),
    "by a wave": (cohort("10 * (cos(2 * pi * (t - 0.3)) > 0.99999)", 50), 500 * acos(0.99999) / pi),
    "in a trait": (cohort("500 * (abs(x / 137.2 - 1) * 137.2 < 0.05)", **GROWING), 0.5),
    "in an environment": (cohort("40 * (abs(E - 6.1) < 0.001)", more=RISING), 0.8),
}


@pytest.mark.parametrize("method", ["pde", "renewal"])
@pytest.mark.parametrize("name", WINDOWS)
def test_solvers_see_a_window_that_one_comparison_opens_and_closes(name, method):
    window, hazard = WINDOWS[name]
    assert ibm.solve(window, method).series["N"].iloc[-1] == pytest.approx(1000 * exp(-hazard), rel=1e-3)


def test_the_pde_sees_a_season_that_just_passes_a_level():
    warm = cohort("5 * (E > 14.999)", 40, more=WARMING)
    assert ibm.solve(warm).series["N"].iloc[-1] == pytest.approx(1000 * exp(-70 * acos(0.9999)), rel=1e-3)


def test_the_pde_sees_a_window_in_a_total():
    paused = cohort("0.3 - 0.297 * (abs(N - 700) < 0.5)", 3)
    assert ibm.solve(paused).series["N"].iloc[-1] == pytest.approx(1000 * exp(-0.9) * (700.5 / 699.5) ** 99, rel=1e-3)


def test_theory_sees_a_window_too():
    spawning = "events.births = { rate = '2e3 * ((age - 3.1)^2 < 1e-6)', offspring = 1, newborn.x = 0 }"
    assert ibm.theory(cohort("0.3", 30, more=spawning)).to_dict()["R0"] == pytest.approx(4 * exp(-0.93), rel=1e-4)
