"""Feedback that a plain linearisation gets wrong: along a kink, and where it moves fish across a threshold."""

import numpy as np
import pytest
from helpers import scenario
from scipy.stats import norm

import ibm

# Every fish is small, and far below the level that it reads: so `N - small` and `N - below(...)` are 0 throughout.
ALL_ALIKE = """
time = { end = 2, record = 1 }
traits.x = { range = [0, 10], drift = "0.1" }
totals = { small = "x < 9", weight = "WEIGHT" }
profiles.below.trait = "x"
initial = [{ count = 100, traits.x = "uniform(1, 2)" }]
events.deaths = { rate = "RATE", dies = true }
events.cull = { at = 1.5, probability = "CHANCE", dies = true }
"""
PLAIN = {"WEIGHT": "1", "RATE": "0.5 * (x < 4) + (x >= 4)", "CHANCE": "0.2"}


def all_alike(more="", **formulas):
    text = ALL_ALIKE
    for name, formula in (PLAIN | formulas).items():
        text = text.replace(name, formula)
    return scenario(text + more)


@pytest.mark.parametrize("nothing", ["max(N - small, 0)", "max(N - below(x + 5), 0)", "abs(below(x + 6) - below(8))"])
@pytest.mark.parametrize("place", ["WEIGHT", "RATE", "CHANCE"])
def test_a_difference_that_is_always_0_adds_no_variance(place, nothing):
    model = all_alike(**{place: f"{PLAIN[place]} + 0.01 * {nothing}"})
    last = ibm.variance(model, tolerance=2e-3).variance.query("time == 2").set_index("output")["variance"]
    survival = 0.8 * np.exp(-1)
    assert last[["N", "weight"]].tolist() == pytest.approx([100 * survival * (1 - survival)] * 2, rel=2e-3)


@pytest.mark.parametrize("rate", ["0.01 * (N - small)", "0.01 * (N + k * small)", "log(N / small)"])
def test_nor_does_one_in_a_rate_that_is_kept_from_falling_below_0(rate):
    model = all_alike(f'parameters.k = -1\nevents.eaten = {{ rate = "{rate}", dies = true }}')
    last = ibm.variance(model).variance.query("time == 2 and output == 'N'")["variance"].item()
    assert last == pytest.approx(100 * 0.8 * np.exp(-1) * (1 - 0.8 * np.exp(-1)), rel=2e-3)


def test_nor_does_one_in_an_output():
    model = all_alike('outputs.same = "weight + 0.5 * abs(N - small)"')
    last = ibm.variance(model).variance.query("time == 2 and output == 'same'")["variance"].item()
    assert last == pytest.approx(100 * 0.8 * np.exp(-1) * (1 - 0.8 * np.exp(-1)), rel=2e-3)


@pytest.mark.parametrize("nothing", ["max(N - small, 0)", "abs(small - N)", "max(N - below(x + 5), 0)"])
def test_nor_does_it_change_the_long_run(nothing):
    """Fish that arrive and die by themselves are a Poisson number, which relaxes at the rate of death."""
    model = scenario(f"""
        time = {{ end = 20, record = 1 }}
        traits.x = {{ range = [0, 10], drift = "0.7 * (3 - x)" }}
        totals.small = "x < 9"
        profiles.below.trait = "x"
        events.arrivals = {{ per = "population", rate = 100, offspring = 1, newborn.x = 1 }}
        events.deaths = {{ rate = "0.5 + 0.01 * {nothing}", dies = true }}
    """)
    assert ibm.theory(model).leading_root == pytest.approx(-0.5, rel=1e-4)
    assert ibm.variance(model, stationary=True).stationary["variance"].tolist() == pytest.approx([200] * 2, rel=1e-4)


# The fish grow as fast as there are helpers, who only die. So all move by one shift, 0.02 × the helpers' lifetimes.
SHIFTED = """
time = { end = 2, record = 0.25 }
traits.kind.states = ["fish", "helper"]
traits.x = { range = [0, 20], bins = 20, drift = "0.02 * helpers * (kind == 'fish')" }
totals = { helpers = "kind == 'helper'", big = "x >= LIMIT" }
initial = [
    { count = 10000, traits = { kind = "'fish'", x = "normal(5, 1)" } },
    { count = 100, traits = { kind = "'helper'", x = 0 } },
]
events.deaths = { rate = "0.5 * (kind == 'helper')", dies = true }
events.seen = { rate = "x >= WATCHED" }
"""


def shifted(limit=19, watched=19):
    return SHIFTED.replace("LIMIT", str(limit)).replace("WATCHED", str(watched))


def of_shifted(level, time):
    """The variance of the number of fish beyond a level."""
    lifetime = 2 * (1 - np.exp(-time / 2))
    square = 8 * (1 - np.exp(-time / 2) * (1 + time / 2))
    score = level - 5 - 2 * lifetime
    by_shift = (10000 * norm.pdf(score) * 0.02) ** 2 * 100 * (square - lifetime**2)
    return 10000 * norm.sf(score) * norm.cdf(score) + by_shift


@pytest.mark.parametrize(("limit", "watched"), [(6.5, 6.5), (7, 19), pytest.param(6.1, 5.7, marks=pytest.mark.long)])
def test_the_variance_of_those_whom_feedback_moves_across_a_threshold(limit, watched):
    model = scenario(shifted(limit, watched))
    found = ibm.variance(model).variance.query("output == 'big' and time > 0.5")
    assert found["variance"].to_numpy() == pytest.approx(of_shifted(limit, found["time"].to_numpy()), rel=0.01)


@pytest.mark.parametrize("has_second_trait", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_same_where_they_then_stall_and_die_beyond_it(has_second_trait):
    text = shifted().replace("0.02 * helpers", "0.02 * helpers * (t < 1)")
    if has_second_trait:
        text = text.replace("kind = ", 'age = "uniform(0, 1)", kind = ').replace(
            "totals = {", 'totals = { ages = "age",'
        )
    model = scenario(text + 'events.taken = { rate = "x >= 6.3", dies = true }')
    found = ibm.variance(model).variance.query("output == 'taken' and time == 2").iloc[0]
    # On average, a fish is beyond the level once its shift, 4 (1 − exp(−t / 2)), has made up the gap.
    places, times = np.linspace(0, 10, 20001), np.linspace(0, 1, 2001)
    weights = 10000 * norm.pdf(places, 5) * (places[1] - places[0])
    shifts = 4 * (1 - np.exp(-times / 2))
    taken = 1 - np.exp(np.interp(6.3 - places, shifts, times, right=2) - 2)
    # Its response to the helpers at each time: through all later crossings, and through the last fish to cross.
    crossing = 10000 * norm.pdf(6.3 - shifts, 5) * np.exp(times - 2)
    last = 10000 * norm.pdf(6.3 - shifts[-1], 5) * (1 - np.exp(-1))
    response = 0.02 * (np.cumsum(crossing[::-1])[::-1] + last / times[1]) * times[1] ** 2
    alive = np.exp(-times / 2)
    by_shift = 100 * response @ (np.minimum.outer(alive, alive) - np.outer(alive, alive)) @ response
    exact = weights @ taken - (weights @ taken) ** 2 / 10000 + by_shift
    # With two traits the limit of work comes first, and the error that it states must hold.
    assert found["variance"] == pytest.approx(exact, abs=found["error"] if has_second_trait else 0.01 * exact)


def test_fish_that_feedback_drives_into_a_wall_die_as_binomially_as_any():
    model = scenario("""
        time = { end = 3, record = 1 }
        traits.x = { range = [0, 10], bins = 10, drift = "max(14 / (1 + (N / 150)^3) - x, 0)" }
        totals.big = "x >= 4.4"
        initial = [{ count = 120, traits.x = "exponential(2)" }]
        events.deaths = { rate = 0.4, dies = true }
        events.jumps = { rate = "0.5 * (x >= 3.7)", set.x = "normal(5, 1)" }
    """)
    found = ibm.variance(model, tolerance=0.2).variance.query("output == 'N'")
    survival = np.exp(-0.4 * found["time"].to_numpy())
    assert found["variance"].to_numpy() == pytest.approx(120 * survival * (1 - survival), rel=2e-3)


@pytest.mark.parametrize(
    ("event", "level", "time"),
    [
        ('at = 0.5, probability = "x >= 5.5"', 5.5, 0.5),
        ('at = 1, probability = "x >= 6"', 6, 1),
        ('when = "x >= 7"', 7, 2),
    ],
)
def test_the_same_where_an_event_takes_those_beyond_it(event, level, time):
    text = shifted() + f"events.taken = {{ {event}, dies = true }}"
    found = ibm.variance(scenario(text)).variance.query("output == 'taken' and time == 2")
    assert found["variance"].item() == pytest.approx(of_shifted(level, time), rel=0.01)


def test_a_signed_sum_that_is_0_keeps_its_slope_where_another_formula_has_a_kink():
    """Each of two kinds dies by itself, and 0.005 × the excess of one adds to the rate at which all are seen."""
    model = scenario("""
        time = { end = 2, record = 2 }
        traits.kind.states = ["a", "b"]
        interactions.excess = "where(other.kind == 'a', 1, -1)"
        totals = { A = "kind == 'a'", B = "kind == 'b'" }
        outputs.larger = "max(A, B)"
        initial = [{ count = 500, traits.kind = "'a'" }, { count = 500, traits.kind = "'b'" }]
        events.deaths = { rate = 0.5, dies = true }
        events.seen = { rate = "1 + 0.005 * excess" }
    """)
    alive = np.exp(-(np.arange(1000) + 0.5) / 1000)
    covariance = 1000 * (np.minimum.outer(alive, alive) - np.outer(alive, alive)) * 0.002**2
    exact = 2000 * alive.mean() + covariance.sum() + 25 * alive @ covariance @ alive
    found = ibm.variance(model).variance.query("output == 'seen' and time == 2")
    assert found["variance"].item() == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("oldest", "is_tied"), [(5, True), (0.5, False)])
def test_a_tie_of_three_totals_gets_a_note(oldest, is_tied):
    model = scenario(f"""
        time = {{ end = 2, record = 1 }}
        totals = {{ some = "age < {oldest}", others = "age < 6" }}
        initial = [{{ count = 1000 }}]
        events.deaths = {{ rate = "max(N, some, others) / 1000", dies = true }}
    """)
    assert (
        any("events.deaths.rate" in note and "three columns" in note for note in ibm.variance(model).notes) == is_tied
    )
