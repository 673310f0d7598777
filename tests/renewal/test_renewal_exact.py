"""The renewal solver against closed forms and the papers' values."""

import math

import numpy as np
import pytest
from helpers import CASE_NAMES, case, expected, scenario
from scipy import integrate, linalg, stats

import ibm
from ibm._scenario.layout import edges, layout_for
from ibm._scenario.path import Path
from ibm._theory.renewal import solve_renewal


def solved(model, densities=(), path=None, **options):
    """The solution and its columns by name. Its books balance, and no class is negative."""
    solution = solve_renewal(model, layout_for(model, densities), path, **options)
    columns = dict(zip(model.state_columns, solution.records.columns.T, strict=True))
    founders, born, died, _ = solution.records.books.T
    assert founders + born - died == pytest.approx(columns["N"], abs=1e-9 * (founders + born).max())
    assert (solution.records.classes >= 0).all()
    return solution, columns


def last(text, files=None):
    return {name: values[-1] for name, values in solved(scenario(text, files))[1].items()}


@pytest.mark.parametrize("name", sorted(set(CASE_NAMES) - {"crowding", "shared_food"}))
def test_cases(name):
    model = case(name)
    _, columns = solved(model, tolerance=4e-3 if name == "two_habitats" else 1e-3)  # its classes are slow to settle
    for row in expected(name).itertuples():
        assert columns[row.column][model.records.index(row.time)] == pytest.approx(row.deterministic, rel=1e-3)


def test_generation_expansion():
    """Gracia-Bondía and Várilly, eq 9-15: generation j has e^(-0.4 t) (1.2 (t - 2 j))^j / j! alive."""
    solution, columns = solved(case("late_maturity"))
    living = [math.exp(-4) * (1.2 * (10 - 2 * j)) ** j / math.factorial(j) for j in range(5)]
    assert solution.generations[-1, :5] == pytest.approx(living, abs=2e-4)
    assert solution.generations.sum(axis=1) == pytest.approx(columns["N"], rel=1e-4)
    assert solution.births[-1, :2] == pytest.approx([0, 3 * (math.exp(-0.8) - math.exp(-4))], rel=1e-4)
    assert solution.births.sum(axis=1) == pytest.approx(columns["births"], rel=1e-4)


def test_inherited_birth_rate_and_its_generations():
    """Jester's eq 8 fails if b is inherited: each kind is then a Yule process of its own."""
    solution, columns = solved(ibm.load("random_fecundity", inherited=1))
    assert columns["N"][-1] == pytest.approx(100 * math.cosh(1.5), rel=1e-3)
    living = [sum(50 * math.exp(-3.5) * (5 * b) ** j for b in (0.4, 1)) / math.factorial(j) for j in range(6)]
    assert solution.generations[-1, :6] == pytest.approx(living, rel=2e-3)


def test_noisy_cohort_is_normal():
    model = case("noisy_growth")
    solution, columns = solved(model)
    shares = np.diff(stats.norm.cdf(edges(model.traits[0]), 394.5820, 31.10595))
    assert solution.records.classes[-1] / columns["N"][-1] == pytest.approx(shares, abs=3e-4)


def test_noiseless_cohort_does_not_smear():
    """Van Sickle's stacking: fish of 10 to 20 g span 447.5405 to 452.4521 g after 10 years."""
    solution, _ = solved(
        scenario("""
        time = { end = 10, record = [10] }
        traits.z = { range = [0, 500], bins = 500, drift = "0.9 * (500^(1/3) * z^(2/3) - z)" }
        initial = [{ count = 1, traits = { z = "uniform(10, 20)" } }]""")
    )
    assert solution.records.classes[0, 447:453].sum() == pytest.approx(1, abs=1e-9)


def test_switch_of_drift_stretches_the_cohorts():
    """With steady arrivals the density is the flux over the speed: 0 until growth begins, then 30, then 8."""
    solution, _ = solved(
        scenario("""
        time = { end = 6, record = [6] }
        traits.x = { range = [0, 100], bins = 10, drift = "where(age < 1, 0, where(x < 50, 30, 8))" }
        events.arrive = { per = "population", rate = 120, offspring = 1, newborn = { x = 7 } }""")
    )
    assert solution.records.classes[0, :7] == pytest.approx([120 + 12, 40, 40, 40, 40, 150, 150], rel=3e-3)


@pytest.mark.parametrize("top", [4, 10])
def test_first_passage(top):
    """The inverse Gaussian law, also where the level is the wall."""
    result = last(f"""
        time = {{ end = 3 }}
        traits.x = {{ range = [-10, {top}], drift = 0.5, noise = 1 }}
        initial = [{{ count = 1, traits = {{ x = 2 }} }}]
        events.out = {{ when = "x >= 4", dies = true, tally = {{ place = "x" }} }}""")
    assert result["out"] == pytest.approx(stats.invgauss.cdf(3, mu=1, scale=4), rel=1e-3)
    assert result["place"] == pytest.approx(4 * result["out"], rel=1e-4)


def test_founders_that_are_past_a_level_meet_it_at_once():
    _, columns = solved(
        scenario("""
        time = { end = 1 }
        traits.x = { range = [-10, 10], noise = 0.5 }
        initial = [{ count = 1, traits = { x = "normal(3, 1.5)" } }]
        events.out = { when = "x >= 4.39", dies = true }""")
    )
    assert columns["out"][0] == pytest.approx(stats.norm.sf(4.39, 3, 1.5), rel=1e-3)


def test_reflection_at_a_wall():
    result = last("""
        time = { end = 2 }
        traits.x = { range = [0, 10], noise = 1 }
        totals = { sum = "x" }
        initial = [{ count = 1, traits = { x = 0.5 } }]""")
    assert result["sum"] == pytest.approx(stats.foldnorm.mean(0.5 / 2**0.5, scale=2**0.5), rel=1e-3)


def test_noise_in_proportion_is_ito():
    result = last("""
        time = { end = 1 }
        traits.x = { range = [0, 8], drift = "0.2 * x", noise = "0.3 * x" }
        totals = { first = "x", second = "x^2" }
        initial = [{ count = 1, traits = { x = 1 } }]""")
    assert [result["first"], result["second"]] == pytest.approx([math.exp(0.2), math.exp(0.49)], rel=1e-3)


@pytest.mark.long
def test_correlated_noises():
    _, columns = solved(ibm.load("correlated_traits"), tolerance=0.02)
    assert columns["xy_sum"][-1] / 500 == pytest.approx(0.3800852, rel=2e-3)


def test_division_at_random_keeps_its_moments():
    """N' = N and (Σs)' = N, from 100 cells of mean size 1."""
    _, columns = solved(ibm.load("cell_division"))
    assert [columns["N"][-1], columns["size_sum"][-1]] == pytest.approx([100 * math.exp(3)] * 2, rel=1e-3)


def test_division_at_a_size():
    """Size doubles in ln(2) / 0.7, so the founder's line has divided 5 times by time 5."""
    result = last("""
        time = { end = 5 }
        traits.x = { range = [0, 4], drift = "0.7 * x" }
        totals = { mass = "x" }
        initial = [{ count = 1, traits = { x = 1.3 } }]
        events.divide = { when = "x >= 2", set = { x = "x / 2" }, offspring = 1, newborn = { x = "parent.x / 2" } }""")
    assert result["N"] == pytest.approx(32)
    assert result["mass"] == pytest.approx(1.3 * math.exp(3.5), rel=1e-3)


def test_ricker_recruitment_with_a_delay():
    """Gracia-Bondía and Várilly, eq 26, by the method of steps."""

    def early(t):
        return math.exp(-t / 2) * (500 + 250 * t)

    recruits = integrate.quad(lambda s: 5 * early(s) * math.exp(-early(s) / 1000 - 1 - (2 - s) / 2), 0, 2)[0]
    _, columns = solved(ibm.load("cannibalism"))
    assert columns["adults"][[2, 4]] == pytest.approx([early(2), early(2) / math.e + recruits], rel=1e-3)


def test_long_steps_that_overshoot_are_no_error():
    result = last("""
        time = { end = 8, record = 8 }
        initial = [{ count = 10 }]
        events.births = { rate = "6 * (1 - N / 1000)", offspring = 1 }
        events.deaths = { rate = 0.3, dies = true }""")
    assert result["N"] == pytest.approx(950, rel=1e-3)


def test_feedback_through_a_profile():
    """A fish breeds at the share of the founders that are longer, which is 1/2 on average. The young do not."""
    result = last("""
        time = { end = 2 }
        traits.x = { range = [0, 10], drift = "age > 9" }
        profiles.below = { trait = "x", of = "x > 1" }
        initial = [{ count = 100, traits = { x = "uniform(2, 6)" } }]
        events.births = { rate = "(x > 1) * (1 - below(x) / 100)", offspring = 1, newborn = { x = 0 } }""")
    assert result["births"] == pytest.approx(100, rel=1e-3)


def test_season_shorter_than_a_step():
    result = last("""
        time = { end = 10, record = 5 }
        initial = [{ count = 1 }]
        events.deaths = { rate = "100 * (0.41 <= t - floor(t) < 0.412) + 0.1 * cos(2 * pi * t)^2", dies = true }""")
    assert result["N"] == pytest.approx(math.exp(-2.5), rel=1e-3)


def test_series():
    text = """
        time = { end = 4, record = 4 }
        environment.heat = { series = "heat.csv", interpolate = true }
        environment.effort = { series = "effort.csv" }
        initial = [{ count = 1 }]
        events.births = { rate = "0.5 * (heat > 15)", offspring = 1 }
        events.deaths = { rate = "effort", dies = true }"""
    files = {"heat.csv": "time,heat\n0,10\n1.3,20\n3.3,10\n", "effort.csv": "time,effort\n0,0.1\n0.77,0.6\n3,0.2\n"}
    assert last(text, files)["N"] == pytest.approx(math.exp(0.5 * 1.65 - 0.077 - 0.6 * 2.23 - 0.2), rel=1e-3)


def test_along_a_path_with_noise_and_an_uncertain_parameter():
    model = scenario("""
        time = { end = 3 }
        parameters = { m = "uniform(0.2, 0.6)" }
        environment.w = { initial = 0, noise = 0.2 }
        initial = [{ count = 1 }]
        events.births = { rate = "exp(w)", offspring = 1 }
        events.deaths = { rate = "m", dies = true }""")
    first, times = None, np.linspace(0, 3, 20_001)
    for path in (Path(model, 1, 0), Path(model, 1, 1)):
        solution, columns = solved(model, path=path, like=first)
        first, wander = first or solution, 0.2 * path.brownian("w", times)
        growth = np.trapezoid(np.exp(wander), times) - 3 * path.parameters()["m"]
        assert [columns["N"][-1], columns["w"][-1]] == pytest.approx([math.exp(growth), wander[-1]], rel=2e-3)
    assert solution.details["level"] == first.details["level"]


def test_along_a_path_of_switches():
    model = scenario("""
        time = { end = 5 }
        environment.m = { initial = 0 }
        initial = [{ count = 1 }]
        events.flip = { per = "population", rate = 1.5, set = { m = "1 - m" } }
        events.deaths = { rate = "m", dies = true }""")
    path = Path(model, 3)
    times = np.minimum(np.cumsum(-np.log(path.occurrences(model.events[0], 0, 40)[:, 0]) / 1.5), 5)
    _, columns = solved(model, path=path)
    assert columns["flip"][-1] == (times < 5).sum() > 2
    assert columns["N"][-1] == pytest.approx(math.exp(-(times[1::2] - times[::2]).sum()), rel=1e-3)


def test_restocking_when_the_stock_is_low():
    result = last("""
        time = { end = 4 }
        initial = [{ count = 100 }]
        events.stock = { per = "population", when = "N < 50", offspring = 50 }
        events.deaths = { rate = 0.5, dies = true }""")
    assert [result["stock"], result["N"]] == pytest.approx([2, 400 * math.exp(-2)], rel=1e-3)


def test_fast_environment_driven_by_the_fish():
    result = last("""
        time = { end = 2 }
        environment.waste = { initial = 0, drift = "200 * (N - waste)" }
        initial = [{ count = 1 }]
        events.deaths = { rate = 0.5, dies = true }""")
    assert result["waste"] == pytest.approx(200 / 199.5 * math.exp(-1), rel=2e-3)


def test_count_of_captures_stays_whole():
    """Release mortality as a probability: the captures that a fish survives are Poisson."""
    result = last("""
        time = { end = 3 }
        traits.k = { range = [0, 30] }
        totals = { veterans = "k >= 2" }
        initial = [{ count = 1, traits = { k = 0 } }]
        events.caught = { rate = 1, dies = 0.2, set = { k = "k + 1" }, tally = { released = "1 - died" } }""")
    assert result["veterans"] == pytest.approx(math.exp(-0.6) * stats.poisson.sf(1, 2.4), rel=1e-3)
    assert result["released"] == pytest.approx(4 * (1 - math.exp(-0.6)), rel=1e-3)


def test_yearly_moves_that_change_growth():
    """Every history of moves has a length of its own, so these go on a lattice. The moments obey a linear map."""
    result = last("""
        time = { end = 24, record = 24 }
        traits.h = { states = ["a", "b"] }
        traits.x = { range = [0, 10], drift = "where(h == 'a', 0.05 * (9 - x), 0.13 * (4 - x))" }
        totals = { sum = "x" }
        initial = [{ count = 1, traits = { h = "'a'", x = 1 } }]
        events.move = { every = 1, probability = 0.4, set = { h = "where(h == 'a', 'b', 'a')" } }""")
    growth = linalg.expm(np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0.45, 0, -0.05, 0], [0, 0.52, 0, -0.13]]))
    year = np.kron(np.eye(2), [[0.6, 0.4], [0.4, 0.6]]) @ growth
    assert result["sum"] == pytest.approx((np.linalg.matrix_power(year, 24) @ [1, 0, 1, 0])[2:].sum(), rel=1e-3)


def test_draws_that_enter_nonlinearly():
    result = last("""
        time = { end = 1 }
        traits.k = { range = [0, 40] }
        traits.big = { states = ["no", "yes"] }
        totals = { square = "k^2", large = "big == 'yes'" }
        initial = [{ count = "max(normal(0, 1), 0)", traits = { k = 0, big = "'no'" } }]
        [events.births]
        at = 0.5
        offspring = "min(poisson(2), 1)"
        newborn = { k = "binomial(10, 0.3)", big = "where(gamma(2, 1) > 3, 'yes', 'no')" }""")
    young = stats.norm.pdf(0) * (1 - math.exp(-2))
    assert [result["square"], result["large"]] == pytest.approx([11.1 * young, 4 * math.exp(-3) * young], rel=1e-3)


def test_survey_founders_clipping_and_joint_classes():
    text = """
        time = { end = 1, record = 1 }
        age = { range = [0, 4], bins = 4 }
        traits.x = { range = [0, 100], bins = 2, drift = 10 }
        initial = [{ file = "lake.csv", count = "row.n", traits = { x = "row.tl + uniform(0, 5)" } }]"""
    model = scenario(text, {"lake.csv": "tl,n,age\n10,3,0\n38,5,1\n,0,1\n98,10,2\n"})
    solution, _ = solved(model, ["x,age"])
    assert solution.records.books[0] == pytest.approx([18, 0, 0, 6], abs=1e-3)
    assert solution.records.classes[1, 2:] == pytest.approx([0, 3, 2, 0, 0, 0, 3, 10], abs=1e-3)


def test_no_fish():
    assert last("time = { end = 2 }\nevents.deaths = { rate = 0.5, dies = true }") == {"N": 0, "deaths": 0}


def test_rounding_never_puts_more_fish_below_a_level_than_there_are():
    """Some fish are points at the walls. Each of the others counts those longer than itself by 1."""
    found = last("""
        time = { end = 2, record = 1 }
        traits.x.range = [0, 10]
        profiles.shorter.trait = "x"
        initial = [{ count = 200, traits.x = "uniform(-5, 15)" }]
        events.looks = { rate = "N - shorter(x + 1)" }
    """)
    share = 0.25 * 0.7 + 0.05 * (0.7 + 0.25) / 2 * 9
    assert found["looks"] == pytest.approx(2 * 200**2 * share, rel=2e-3)


def test_a_drift_takes_its_limit_at_a_wall_where_it_has_no_value():
    """Under Gompertz's growth, log x is an Ornstein-Uhlenbeck process."""
    found = last("""
        time = { end = 5, record = 5 }
        traits.x = { range = [0, 1000], drift = "x * (1.5 - log(x))", noise = "x" }
        totals.x_sum = "x"
        initial = [{ count = 1, traits.x = 0.01 }]
    """)
    mean, variance = 1 + (math.log(0.01) - 1) * math.exp(-5), (1 - math.exp(-10)) / 2
    assert found["x_sum"] == pytest.approx(math.exp(mean + variance / 2), rel=1e-3)


def test_fish_that_are_stocked_on_a_condition_meet_conditions_of_their_own():
    found = last("""
        time = { end = 5, record = 5 }
        initial = [{ count = 1000 }]
        events.stress = { when = "age >= 2", dies = 0.8 }
        events.stock = { per = "population", when = "t >= 1", offspring = 500 }
    """)
    assert found["N"] == pytest.approx(300)
