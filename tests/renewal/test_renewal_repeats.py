"""Tracks, the projection matrix and broods save work, and leave the numbers as ordinary steps give them."""

import math

import numpy as np
import pytest
from helpers import scenario

import ibm
from ibm._scenario.layout import layout_for
from ibm._theory.renewal import solve_renewal
from ibm._theory.renewal.projection import Projector

GROWTH = """
    time = { end = 8, record = 2 }
    traits.x = { range = [0, 10], bins = 5, drift = "DRIFT" }
    environment.w.initial = 1
    totals.biomass = "x^3"
    initial = [{ count = 100, traits = { x = 1 } }]
    events.births = { rate = "0.5 * w * (x > 3)", offspring = 1, newborn = { x = 0.5 } }
    events.caught = { rate = "0.2 + 0.3 * (x > 5.1)", dies = true, tally = { catch = "x^3" } }
"""
SATURATING = "0.4 * (9 - x)"


@pytest.mark.parametrize(
    ("drift", "more"),
    [
        (SATURATING, ""),
        ("2.5", ""),
        ("where(x < 4, 2, 0.7)", ""),
        (SATURATING, 'events.old = { when = "x >= 7", dies = true, tally = { lost = "x" } }'),
        (SATURATING, 'events.moults = { when = "x >= 8.3", set = { x = "x - 9" } }'),
        (SATURATING, 'events.stocked = { per = "population", rate = 20, offspring = 1, newborn = { x = 2 } }'),
        (SATURATING, 'events.weather = { per = "population", every = 2, set = { w = "1.5 * w" } }'),
        (SATURATING, 'events.winter = { every = 2, set = { x = "0.8 * x" } }'),
    ],
)
def test_repeated_steps_give_what_ordinary_ones_do(drift, more, monkeypatch):
    model = scenario(GROWTH.replace("DRIFT", drift) + more)
    monkeypatch.setattr("ibm._theory.renewal.solve._is_enough", lambda levels, *_: len(levels) == 3)
    taken = []
    advanced = Projector.advanced
    monkeypatch.setattr(Projector, "advanced", lambda *args: taken.append(advanced(*args)) or taken[-1])
    fast = solve_renewal(model, layout_for(model))
    assert any(taken)
    taken.clear()
    monkeypatch.setattr("ibm._theory.renewal.roster._MOST_TRACKS", 0)
    plain = solve_renewal(model, layout_for(model))
    assert not any(taken)
    for name in ("columns", "books", "classes"):
        assert getattr(fast.records, name) == pytest.approx(getattr(plain.records, name), rel=1e-6, abs=1e-6)
    depth = min(fast.generations.shape[1], plain.generations.shape[1])
    assert fast.generations[:, :depth] == pytest.approx(plain.generations[:, :depth], rel=1e-6, abs=1e-6)


def test_a_sheet_that_hardly_moves_is_not_held_still():
    text = """
        time = { end = 8, record = 8 }
        traits.x = { range = [0, 2e9], drift = 1 }
        totals.gain = "x - 1e9"
        initial = [{ count = 1, traits = { x = 1e9 } }]"""
    assert ibm.solve(scenario(text), "renewal").series["gain"].iloc[-1] == pytest.approx(8, rel=1e-6)


def test_young_of_two_kinds_breed_within_their_first_step():
    """Arrivals at rate 10 into a population that grows at rate 0.5, and their generations."""
    text = """
        time = { end = 4, record = 4 }
        events.arrivals = { per = "population", rate = 10, offspring = 1 }
        events.births = { rate = 0.5, offspring = 1 }"""
    result = ibm.solve(scenario(text), "renewal", tolerance=1e-5)
    assert result.series["N"].iloc[-1] == pytest.approx(20 * math.expm1(2), rel=1e-5)
    last = result.generations.query("time == 4")["N"].to_numpy()
    assert last[1:4] == pytest.approx([40, 40, 80 / 3], rel=1e-4)


def test_a_bad_value_on_a_track_is_dated_by_when_fish_reach_it():
    text = """
        time = { end = 8 }
        initial = [{ count = 100 }]
        events.deaths = { rate = "1 - age / 6.5", dies = true }"""
    with pytest.raises(ibm.RunError, match=r"at time 6\.5\d*, for a fish with age = 6\.5"):
        ibm.solve(scenario(text), "renewal")


def test_two_noisy_traits_meet_the_tolerance_from_a_point():
    result = ibm.solve("correlated_traits", "renewal")
    time = result.series["time"].to_numpy()
    exact = {"x_sum": 0 * time, "xy_sum": 500 * 0.6 / 1.5 * -np.expm1(-1.5 * time)}
    assert result.run["converged"]
    for column, values in exact.items():
        # The walls, five standard deviations out, take about 0.005 from the sum of products.
        assert (np.abs(result.series[column] - values) <= result.series_error[column] + 0.01).all()
