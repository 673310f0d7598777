"""Cohorts, surveys, tables, books, paths, limits and refusals."""

import math

import numpy as np
import pytest
from helpers import case, scenario
from pde.known_models import below
from pde.pde_kit import assert_sound, frame, solve, solve_at

import ibm
from ibm._errors import NotSolvableError, RunError, ScenarioError
from ibm._scenario.layout import layout_for
from ibm._scenario.path import Path
from ibm._theory.pde import refine, solve_pde

COHORTS = """
time = { end = 6, record = 0.5 }
traits.length = { range = [0, 500], drift = "0.3 * (500 - length)", bins = 500 }
totals.old = "age >= 2"
events.stock = { per = "population", at = 0, every = 1, offspring = 10, newborn.length = 50 }
events.seen = { rate = "length >= 300" }
"""


def test_point_cohorts_stay_in_one_class_and_cross_on_time():
    model = scenario(COHORTS)
    records = solve(model).records
    lengths = 500 - 450 * np.exp(-0.3 * np.arange(7))
    assert np.array_equal(np.flatnonzero(records.classes[-1]), np.floor(lengths))
    crossing = math.log(450 / 200) / 0.3
    last = frame(model, records).iloc[-1]
    assert last["seen"] == pytest.approx(10 * sum(age - crossing for age in range(3, 7)), rel=1e-4)
    assert last["old"] == pytest.approx(50)


SURVEY = """
time = { end = 2, record = 1 }
traits.length = { range = [0, 600], drift = "0.3 * (500 - length)", bins = 60 }
totals.length_sum = "length"
initial = [{ file = "lake.csv", count = "row.species == 'bass'" }]
"""


def test_the_first_record_holds_exactly_the_surveys_fish_and_they_stay_apart():
    lengths = np.random.default_rng(1).uniform(50, 450, 3000).round(1)
    rows = "".join(f"bass,{length}\n" for length in lengths)
    records = solve(scenario(SURVEY, {"lake.csv": f"species,length\nperch,\n{rows}"})).records
    edges = np.linspace(0, 600, 61) - 1e-9
    assert records.columns[0] == pytest.approx([3000, lengths.sum()], rel=1e-12)
    assert records.classes[0] == pytest.approx(np.histogram(lengths, edges)[0], abs=1e-9)
    assert records.classes[2] == pytest.approx(np.histogram(500 - (500 - lengths) * math.exp(-0.6), edges)[0], abs=1e-9)


def test_a_bad_value_from_a_survey_names_its_line():
    model = scenario(
        SURVEY.replace("}]", ', traits.length = "sqrt(normal(row.mm, 1))" }]'), {"lake.csv": "species,mm\nbass,-4\n"}
    )
    with pytest.raises(RunError, match=r"lake\.csv, line 2"):
        solve(model)


def test_yearly_cohorts_stay_sharp_in_age_while_they_diffuse_and_change_state():
    bass = ibm.load("bass")
    table = layout_for(bass, ["age"]).tables[-1]
    counts = solve_at(bass, 14, 1, ["age"]).records.classes[-1, table.span]
    assert np.flatnonzero(counts > 1e-6).tolist() == [*range(1, 50, 5), 49]  # ages 0.25, 1.25, ... and the founders


def test_a_joint_table_of_age_and_length():
    model = scenario("""
        time = { end = 2, record = 2 }
        age = { range = [0, 2], bins = 2 }
        traits.length = { range = [0, 3], drift = 1, bins = 3 }
        events.arrive = { per = "population", rate = 1, offspring = 1, newborn.length = "uniform(0, 1)" }
    """)
    span = layout_for(model, ["age,length"]).tables[-1].span
    counts = solve(model, ["age,length"]).records.classes[-1, span]
    assert counts == pytest.approx([0.5, 0.5, 0, 0, 0.5, 0.5], abs=2e-3)


def test_age_is_a_dimension_only_when_needed():
    model = case("birth_death")
    assert solve(model).details["dimensions"] == []
    assert solve(model, ["age"]).details["dimensions"] == ["age"]


def test_clipped_values_are_counted_and_rest_on_the_wall():
    model = scenario("""
        time = { end = 1, record = 1 }
        traits.x.range = [0, 10]
        totals = { on_wall = "x <= 0", on_top = "x >= 10" }
        initial = [{ count = 100, traits.x = "normal(1, 1)" }]
        events.push = { at = 1, probability = 0.3, set.x = "x + 20" }
    """)
    solution = solve(model)
    assert_sound(model, solution)
    assert solution.records.books[:, 3] == pytest.approx(100 * below(-1) + np.array([0, 30]), rel=1e-3)
    assert solution.records.columns[1, 1:3] == pytest.approx([70 * below(-1), 30], rel=1e-3)


def test_a_noisy_environment_follows_the_paths_brownian_motion():
    model = scenario("""
        time = { end = 2, record = 1 }
        parameters.start = "uniform(1, 2)"
        environment.heat = { initial = "start", drift = "0.1 * heat", noise = "0.3 * heat" }
        initial = [{ count = 1 }]
        events.deaths = { rate = "heat", dies = true }
    """)
    path, times = Path(model, 5), np.linspace(0, 2, 4097)
    heat = path.parameters()["start"] * np.exp(0.055 * times + 0.3 * path.brownian("heat", times))
    last = frame(model, solve(model, seed=5).records).iloc[-1]
    assert [last["heat"], last["N"]] == pytest.approx([heat[-1], math.exp(-np.trapezoid(heat, times))], rel=2e-3)


def test_events_on_the_path_come_at_the_paths_times_with_its_draws():
    model = scenario("""
        time = { end = 3, record = 3 }
        environment = { last = { initial = 0 }, depth = { initial = 0 }, wet = { initial = 0 } }
        events.flood = { per = "population", rate = "2 * t", set = { last = "t", depth = "depth + uniform(0, 1)" } }
        events.rain = { per = "population", every = 0.25, probability = 0.5, set.wet = "wet + 1", offspring = 3 }
    """)
    floods, rains = (
        Path(model, 1).occurrences(event, 0, count) for event, count in zip(model.events, (50, 12), strict=True)
    )
    times = np.sqrt(np.cumsum(-np.log(floods[:, 0])))
    count, wet = (times <= 3).sum(), (rains[:, 0] < 0.5).sum()
    last = frame(model, solve(model).records).iloc[-1]
    assert [last["flood"], last["rain"], last["wet"], last["N"]] == [count, wet, wet, 3 * wet]
    assert [last["last"], last["depth"]] == pytest.approx([times[count - 1], floods[:count, 1].sum()], rel=1e-4)


def test_a_condition_on_time_fires_just_after_a_record_that_it_excludes():
    model = scenario("""
        time = { end = 2, record = 1 }
        initial = [{ count = 5 }]
        events = { from = { when = "t >= 1" }, after = { when = "t > 1" }, born = { when = "age >= 0" } }
    """)
    assert solve(model).records.columns[:, 1:].tolist() == [[0, 0, 5], [5, 0, 5], [5, 5, 5]]


def test_no_fish_at_all():
    text = 'time.end = 2\ntraits.x = { range = [0, 1], noise = 1 }\nevents.deaths = { rate = "1 / N", dies = true }'
    solution = solve(scenario(text))
    assert solution.converged
    assert not solution.records.columns.any()


def test_a_solve_like_another_repeats_it_and_progress_adds_up():
    model, steps = case("noisy_growth"), []
    first = solve(model, progress=steps.append)
    assert np.array_equal(solve(model, like=first).records.classes, first.records.classes)
    assert min(steps) >= 0
    assert sum(steps) == pytest.approx(1)


def test_when_work_runs_out_the_best_solution_comes_with_its_error(monkeypatch):
    monkeypatch.setattr(refine, "WORK", 5e7)
    model = case("noisy_growth")
    solution = solve(model, tolerance=1e-9)
    miss = abs(frame(model, solution.records)["legal"][4] - 207.61337)
    assert not solution.converged
    assert miss <= frame(model, solution.error)["legal"][4] < 0.2
    monkeypatch.setattr(refine, "WORK", 1e4)
    with pytest.raises(NotSolvableError, match="more work than is allowed"):
        solve(model)


def traits(count, keys):
    return "time.end = 1\n" + "".join(f"traits.x{index} = {{ {keys} }}\n" for index in range(count))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (traits(3, 'range = [0, 1], drift = "age"'), r"4 changing dimensions \(x0, x1, x2, age\), and the limit is 3"),
        (traits(6, "range = [0, 1]"), "6 continuous dimensions"),
        (traits(21, 'states = ["a", "b"]'), "2,097,152 combinations"),
        ('time.end = 1\ninitial = [{ count = 1 }]\nevents.a = { when = "age >= 0", offspring = 1 }', "without end"),
    ],
)
def test_refusals_give_the_reason(text, reason):
    with pytest.raises(NotSolvableError, match=reason):
        solve(scenario(text))


GROWING = (
    'time.end = 2\ntraits.x = { range = [0, 9], drift = 1 }\ninitial = [{ count = 1, traits.x = "uniform(0, 1)" }]\n'
)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('events.a = { rate = "2 - x" }', r"events\.a\.rate .* at time 1\.0.*x = 2\b.*cannot be negative"),
        ('events.a = { at = 1, probability = "x" }', r"events\.a\.probability .* between 0 and 1"),
        ('events.a = { at = 1, set.x = "normal(1, -x)" }', r"events\.a\.set\.x .* sd >= 0"),
        ('totals.a = "log(x - 0.5)"', r"totals\.a .* is NaN at time 0"),
        ('environment.e = { initial = 1, drift = "sqrt(1 - t)" }', r"environment\.e\.drift .* is NaN"),
    ],
)
def test_a_bad_value_stops_the_solution(line, message):
    with pytest.raises(RunError, match=message):
        solve(scenario(GROWING + line))


def test_a_bad_value_where_no_fish_is_does_no_harm():
    model = scenario(GROWING + 'events.a = { rate = "(3.5 - x) * (x > 1)", tally.b = "sqrt(x - 1) / sqrt(x - 1)" }')
    last = frame(model, solve(model).records).iloc[-1]
    assert last["b"] == pytest.approx(last["a"])


def test_an_explosion_stops_the_solution():
    with pytest.raises(RunError, match="grows without bound"):
        solve(scenario("time.end = 5\ninitial = [{ count = 1 }]\nevents.births = { rate = 200, offspring = 1 }"))


def test_bad_arguments():
    with pytest.raises(ScenarioError, match="tolerance"):
        solve(case("birth_death"), tolerance=0)
    model = scenario('time.end = 1\nparameters.a = "uniform(0, 1)"')
    with pytest.raises(ValueError, match="needs a path"):
        solve_pde(model, layout_for(model))


def test_the_kernel_as_plain_python_stays_within_its_arrays_and_agrees(monkeypatch):
    model = scenario("""
        time = { end = 0.5, record = 0.5 }
        traits.x = { range = [0, 3], drift = "1 - x", noise = 0.6, bins = 3 }
        initial = [{ count = 1, traits.x = "uniform(0, 1)" }]
        events.births = { rate = "(x > 0.5) / N", offspring = 1, newborn.x = "parent.x / 2" }
        events.leave = { when = "x >= 1.5", dies = true }
    """)
    compiled = solve_at(model, 6, 1, carries=True).records
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    plain = solve_at(model, 6, 1, carries=True).records
    assert plain.columns == pytest.approx(compiled.columns, rel=1e-6)
    assert plain.classes == pytest.approx(compiled.classes, rel=1e-6)


@pytest.mark.parametrize("noise", [0, 1.5])
def test_fish_at_a_wall_keep_their_state(noise):
    """A sixth of the founders are clipped to 0, where they are a point cohort in each state."""
    model = scenario(f"""
        time = {{ end = 1, record = 1 }}
        traits.x = {{ range = [0, 10], noise = {noise} }}
        traits.kind.states = ["a", "b"]
        totals.a = "kind == 'a'"
        initial = [{{ count = 100, traits = {{ x = "normal(1, 1)", kind = "where(bernoulli(0.3), 'a', 'b')" }} }}]
        events.deaths = {{ rate = "0.1 + 0.2 * (kind == 'a')", dies = true }}
    """)
    assert ibm.solve(model).series["a"].iloc[-1] == pytest.approx(30 * math.exp(-0.3), rel=1e-6)
