"""The renewal solver's order, error estimate, limits and refusals."""

import math

import numpy as np
import pytest
from helpers import case, scenario

import ibm
from ibm._scenario.layout import layout_for
from ibm._scenario.path import Path
from ibm._theory.life.space import LifeSpace, bound
from ibm._theory.life.work import Work
from ibm._theory.renewal import solve_renewal
from ibm._theory.renewal.march import RenewalMarch
from ibm._theory.renewal.resolution import coarsest

LATE_MATURITY = sum(math.exp(-4) * (1.2 * (10 - 2 * j)) ** j / math.factorial(j) for j in range(5))


def solve(model, **options):
    return solve_renewal(model, layout_for(model), **options)


@pytest.mark.parametrize(
    ("name", "column", "exact"),
    [
        ("birth_death", "N", 50 * math.e),
        ("late_maturity", "N", LATE_MATURITY),
        ("two_habitats", "length_sum", 33912.322),
        ("steady_fishery", "yield", 328.63791),
    ],
)
def test_order_is_two_before_extrapolation(name, column, exact):
    model = case(name)
    space, layout, errors = (
        LifeSpace(bound(model, model.parameters), [t.name for t in model.traits]),
        layout_for(model),
        [],
    )
    with np.errstate(all="ignore"):
        resolution = coarsest(space, layout, space.spread(), {})
        for _ in range(4):
            trace = RenewalMarch(resolution, layout, Path(model), Work(), lambda _: None).run()
            errors.append(abs(trace.columns[-1, model.state_columns.index(column)] / exact - 1))
            resolution = resolution.finer()
    order = -np.polyfit(range(4), np.log2(errors), 1)[0]
    print(name, order)
    assert order > 1.75
    assert errors[-1] < 5e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_estimate_covers_the_error_and_meets_the_tolerance(tolerance):
    solution = solve(case("late_maturity"), tolerance=tolerance)
    value, estimate = solution.records.columns[-1, 0], solution.error.columns[-1, 0]
    assert solution.converged
    assert abs(value - LATE_MATURITY) <= estimate <= tolerance * value


@pytest.mark.parametrize("limit", [60, 170, 200, 333])
def test_a_point_cohort_meets_a_limit_within_a_step_without_much_refinement(limit):
    """Beverton and Holt's catch from one year class, which reaches the limit between records."""
    text = f"""
        time = {{ end = 8, record = 1 }}
        traits.length = {{ range = [0, 500], drift = "0.3 * (500 - length)" }}
        initial = [{{ count = 1000, traits = {{ length = 0 }} }}]
        events.caught = {{ rate = "0.8 * (length >= {limit})", dies = true }}
        events.deaths = {{ rate = 0.4, dies = true }}"""
    model = scenario(text)
    entry = -math.log(1 - limit / 500) / 0.3
    exact = 1000 * math.exp(-0.4 * entry) * 0.8 / 1.2 * -np.expm1(-1.2 * np.maximum(np.arange(9) - entry, 0))
    solution = solve(model)
    column = model.state_columns.index("caught")
    error = np.abs(solution.records.columns[:, column] - exact)
    assert solution.converged
    assert solution.details["level"] <= 3
    assert (error <= 2 * solution.error.columns[:, column] + 1e-9).all()
    assert error.max() < 2e-4 * exact.max()
    assert solution.records.columns[-1, 0] + solution.records.books[-1, 2] == pytest.approx(1000, rel=1e-12)


def test_work_is_bounded(monkeypatch):
    monkeypatch.setattr("ibm._theory.renewal.solve._WORK_FOR_COLUMNS", 0.05)
    solution = solve(case("birth_death"), tolerance=1e-12)
    assert not solution.converged
    assert solution.records.columns[-1, 0] == pytest.approx(50 * math.e, rel=1e-3)


def test_progress_adds_up_to_one():
    parts = []
    solve(case("birth_death"), progress=parts.append)
    assert min(parts) >= 0
    assert sum(parts) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "words"),
    [("crowding", r"events\.deaths\.rate.*reads 'N'"), ("shared_food", r"traits\.length\.drift.*reads 'food'")],
)
def test_feedback_on_more_than_births_is_refused(name, words):
    with pytest.raises(ibm.NotSolvableError, match=words):
        solve(case(name))


def test_a_quota_is_feedback_on_deaths():
    model = scenario('time = { end = 1 }\nevents.caught = { rate = "caught < 10", dies = true }')
    with pytest.raises(ibm.NotSolvableError, match="reads 'caught'"):
        solve(model)


def test_too_many_noisy_traits_or_steps_are_refused():
    traits = "\n".join(f"traits.{name} = {{ range = [0, 1], noise = 1 }}" for name in "abcd")
    with pytest.raises(ibm.NotSolvableError, match="4 continuous traits"):
        solve(scenario(f"time = {{ end = 1 }}\n{traits}"))
    with pytest.raises(ibm.NotSolvableError, match="limit of work"):
        solve(
            scenario("time.end = 100\ninitial = [{ count = 1 }]\nevents.b = { rate = 1e6, offspring = 1, dies = true }")
        )


@pytest.mark.parametrize("noise", [0, 1])
def test_a_bad_value_stops_it_only_where_there_are_fish(noise):
    text = f"""
        time = {{ end = 3 }}
        parameters = {{ top = 90 }}
        traits.x = {{ range = [0, 100], drift = 20, noise = {noise} }}
        initial = [{{ count = 100, traits = {{ x = 1 }} }}]
        events.deaths = {{ rate = "1 - x / top", dies = true }}"""
    assert solve(scenario(text)).records.columns[-1, 0] == pytest.approx(100 * math.exp(-3 + 93 / 90), rel=5e-3)
    with pytest.raises(ibm.RunError, match=r"events\.deaths\.rate.* is -.*x = 4\d.*cannot be negative"):
        solve(scenario(text, top=40))


def test_a_bad_row_of_a_survey_is_named():
    text = """
        time = { end = 1 }
        traits.x.range = [0, 9]
        initial = [{ file = "a.csv", traits = { x = "normal(1, row.w)" } }]"""
    with pytest.raises(ibm.RunError, match=r"a\.csv, line 3"):
        solve(scenario(text, {"a.csv": "w,id\n5,1\n-1,2\n"}))


def test_an_overflowing_population_stops_it():
    model = scenario("time = { end = 200 }\ninitial = [{ count = 1 }]\nevents.births = { every = 1, offspring = 1e6 }")
    with pytest.raises(ibm.RunError, match="population passes"):
        solve(model)


@pytest.mark.parametrize(
    "name",
    ["bass", *(pytest.param(name, marks=pytest.mark.long) for name in ("fission", "food_growth", "size_diffusion"))],
)
def test_agrees_with_the_pde(name):
    renewal, pde = (ibm.solve(name, method).series.drop(columns="time") for method in ("renewal", "pde"))
    assert ((renewal - pde).abs().max() / pde.abs().max()).max() < 1.5e-3


def test_births_may_read_an_interaction():
    text = """
        time = { end = 4, record = 1 }
        traits.x = { range = [0, 10], bins = 5, drift = "0.4 * (9 - x)" }
        initial = [{ count = 100, traits = { x = "uniform(1, 2)" } }]
        interactions.crowd = "exp(-(x - other.x)^2)"
        events.births = { rate = "0.8 / (1 + 0.01 * crowd)", offspring = 1, newborn = { x = 0.5 } }
        events.deaths = { rate = 0.3, dies = true }"""
    renewal, pde = (ibm.solve(scenario(text), method).series["N"].to_numpy() for method in ("renewal", "pde"))
    assert renewal == pytest.approx(pde, rel=1.5e-3)
