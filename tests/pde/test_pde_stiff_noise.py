"""Noisy traits under a drift that is far faster than any step, and noise that holds fish at a wall."""

from math import exp, sqrt

import numpy as np
import pytest
from helpers import last_variance, scenario
from scipy.integrate import quad
from scipy.stats import ncx2

import ibm
from ibm._theory.pde import refine


def cohort(trait, start=0, total="x^2", more="", count=1000):
    return scenario(f"""
        time = {{ end = 2, record = 0.5 }}
        traits.x = {{ {trait} }}
        totals.s = "{total}"
        initial = [{{ count = {count}, traits.x = {start} }}]
        {more}
    """)


def held(rate, drift):
    """It settles at the density exp(∫ drift)."""
    return f'range = [-30, 30], drift = "{rate} * ({drift})", noise = {sqrt(2 * rate)}'


def moments_of_square(potential):
    mass, first, second = (quad(lambda x, k=k: x**k * exp(-potential(x)), -30, 30, points=[0])[0] for k in (0, 2, 4))
    return first / mass, second / mass - (first / mass) ** 2


WELLS = {
    "-x - 0.03 * x^3": lambda x: x**2 / 2 + 0.03 * x**4 / 4,
    "-4 * tanh(x / 4)": lambda x: 16 * np.log(np.cosh(x / 4)),
}


@pytest.mark.parametrize("drift", WELLS)
def test_a_stiff_drift_that_is_not_linear_gives_its_own_spread(drift):
    solved = ibm.solve(cohort(held(30_000, drift)))
    assert solved.series["s"].iloc[-1] == pytest.approx(1000 * moments_of_square(WELLS[drift])[0], rel=1e-3)


def test_the_variance_under_such_a_drift():
    drift, potential = next(iter(WELLS.items()))
    assert last_variance(cohort(held(3000, drift))) == pytest.approx(1000 * moments_of_square(potential)[1], rel=0.01)


@pytest.mark.long
def test_feedback_acts_on_the_variance_through_a_stiff_trait():
    """Each fish dies at the rate N / 1000, so V' = (N − 4 V) N / 1000 with N = 1000 / (1 + t)."""
    trait = 'range = [0, 5], drift = "5000 * (N / 1000 - x)", noise = 2'
    model = cohort(trait, 1, more='events.deaths = { rate = "x", dies = true }')
    assert last_variance(model, "N") == pytest.approx(1000 * (3**3 - 1) / 3 / 3**4, rel=0.01)


@pytest.mark.long
def test_extinction_under_a_stiff_trait():
    """By Feynman and Kac's formula, with the first eigenvalue of the harmonic oscillator."""
    model = cohort(held(5000, "-x"), more='events.deaths = { rate = "0.5 * x^2", dies = true }', count=1)
    survival = exp(-(sqrt(5000**2 + 2 * 5000) - 5000))
    assert ibm.variance(model).extinction["probability"].iloc[-1] == pytest.approx(1 - survival, abs=1e-3)


SQUARE_ROOT = 'range = [0, 30], drift = "0.05 - x", noise = "sqrt(x)"'


def test_fish_that_leave_a_wall_together_need_no_short_steps():
    solved = ibm.solve(cohort(SQUARE_ROOT, 0.3, "x"))
    assert solved.series["s"].iloc[-1] == pytest.approx(1000 * (0.05 + 0.25 * exp(-2)), rel=1e-4)
    assert solved.run["solver"]["steps"] < 1000


def test_their_variance_is_that_of_cox_ingersoll_and_ross():
    scale = (1 - exp(-2)) / 4
    exact = ncx2(0.2, 0.3 * exp(-2) / scale, scale=scale).cdf(0.1)
    assert last_variance(cohort(SQUARE_ROOT, 0.3, "x < 0.1")) == pytest.approx(1000 * exact * (1 - exact), rel=0.02)


@pytest.mark.parametrize(
    ("trait", "start", "exact"),
    [
        ('drift = "2000 * (1 - x)", noise = "20 * sqrt(x)"', 3, 1.1),  # Gamma(10, 0.1)
        ('drift = "3000 * x * (1 - x)", noise = "10 * x"', 0.2, 59 / 60),  # Gamma(59, 1 / 60)
    ],
)
def test_a_stiff_drift_with_a_noise_that_varies(trait, start, exact):
    last = ibm.solve(cohort(f"range = [0, 50], {trait}", start)).series.iloc[-1]
    assert last["s"] == pytest.approx(1000 * exact, rel=1e-3)
    assert last["N"] == pytest.approx(1000, rel=1e-9)


def test_solves_that_agree_but_are_all_too_rough_say_so(monkeypatch):
    """A kink in the drift keeps the noise from carrying it, and long steps then leave every fish at the kink."""
    monkeypatch.setattr(refine, "WORK", 3e8)
    model = cohort('range = [-1, 1], drift = "where(x > 0, -1e4, 1e4)", noise = 1', total="1")
    solved = ibm.solve(model)
    assert not solved.run["converged"]
    assert "far larger than stated" in solved.run["notes"][0]
