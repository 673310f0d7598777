"""Draws with a pole or a long tail, guts that empty, and noisy fish pressed to a wall. The answers are closed forms."""

from math import exp, log

import pytest
from helpers import last_variance, scenario
from scipy.special import digamma

import ibm


def cohort(trait, start, more="", end=2):
    return scenario(
        f"time = {{ end = {end}, record = {end} }}\ntraits.x = {{ {trait} }}\n"
        f"initial = [{{ count = 1000, traits.x = '{start}' }}]\n{more}"
    )


@pytest.mark.parametrize(
    ("index", "draw"),
    [(1, "1 / uniform(0, 1)"), (1.5, "uniform(0, 1)^(-1 / 1.5)"), (2.5, "(1 - uniform(0, 1))^-0.4")],
)
def test_a_pareto_tail_that_is_written_with_a_uniform_draw(index, draw):
    def moment(k):
        return 1 + k * (log(1e5) if k == index else (1e5 ** (k - index) - 1) / (k - index))

    model = cohort("range = [1, 1e5], spacing = 'log'", draw, "totals.s = 'x'")
    assert ibm.solve(model).series["s"].iloc[-1] == pytest.approx(1000 * moment(1), rel=1e-3)
    assert last_variance(model, "s") == pytest.approx(1000 * (moment(2) - moment(1) ** 2), rel=0.01)


@pytest.mark.parametrize("shape", [0.2, 0.7])
def test_a_draw_that_piles_up_at_0_never_reaches_it(shape):
    model = cohort("range = [0, 100]", f"gamma({shape}, 1)", "totals.s = 'log(x)'")
    assert ibm.solve(model).series["s"].iloc[-1] == pytest.approx(1000 * digamma(shape), rel=1e-3)


def test_a_litter_with_a_very_skewed_mean():
    text = "time = { end = 1, record = 1 }\ninitial = [{ count = 1000 }]\n"
    text += "events.spawn = { at = 0.5, offspring = 'poisson(gamma(0.05, 40))', dies = true }"
    assert last_variance(scenario(text), "N") == pytest.approx(1000 * (2 + 0.05 * 40**2), rel=0.01)


GUT, EMPTY = "range = [0, 10], drift = '-sqrt(x)'", "totals.s = 'x <= 0'\n"
# A gut that holds x is empty after 2 √x
GUTS = {
    "founders": (cohort(GUT, "uniform(1, 4)", EMPTY, 3), 1000 * (1.5**2 - 1) / 3),
    "meals": (cohort(GUT, 0, EMPTY + "events.meal = { rate = 0.5, set.x = 1 }", 10), 1000 * exp(-1)),
    "an upper wall": (
        cohort("range = [0, 10], drift = '(10 - x)^0.5'", "uniform(2, 9)", "totals.s = 'x >= 10'", 4.5),
        1000 * (2.25**2 - 1) / 7,
    ),
}


@pytest.mark.parametrize("name", GUTS)
def test_the_number_of_empty_guts(name):
    model, exact = GUTS[name]
    solved = ibm.solve(model)
    assert abs(solved.series["s"].iloc[-1] - exact) < max(1e-3 * exact, 2 * solved.series_error["s"].iloc[-1])
    with pytest.raises(ibm.NotSolvableError, match=r"totals\.s .* where its drift vanishes"):
        ibm.solve(model, "renewal")


def test_a_trait_that_decays_never_reaches_0():
    model = cohort("range = [0, 10], drift = '-5 * x'", 1, "totals.s = 'log(x)'", 40)
    assert ibm.solve(model).series["s"].iloc[-1] == pytest.approx(-200_000, rel=1e-3)


@pytest.mark.parametrize(("drift", "gap"), [(-5, "x"), (-20, "x"), (20, "10 - x")])
def test_noisy_fish_that_a_drift_presses_to_a_wall(drift, gap):
    """Their distance from it settles to an exponential law."""
    model = cohort(f"range = [0, 10], drift = {drift}, noise = 1", 5, f"totals.s = '{gap}'", 4)
    depth = 1 / (2 * abs(drift))
    assert ibm.solve(model).series["s"].iloc[-1] == pytest.approx(1000 * depth, rel=1e-3)
    assert last_variance(model, "s") == pytest.approx(1000 * depth**2, rel=0.01)
