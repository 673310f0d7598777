"""Growth rates, stable populations, equilibria and their roots, against closed forms and the papers' values."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case, scenario
from scipy import linalg, optimize

import ibm
from ibm._scenario.layout import edges, layout_for
from ibm._theory.demography import demography

ONE = "time = { end = 5 }\ninitial = [{ count = 1 }]\n"
long = pytest.mark.long


def found(model, *parts, densities=()):
    return demography(model, layout_for(model, densities), parts)


@pytest.mark.parametrize("name", ["birth_death", "late_maturity", "yearly_spawning"])
def test_cases(name):
    exact = pd.read_csv(CASES / "theory.csv").set_index(["case", "quantity"])["value"][name]
    result = found(case(name))
    assert [result.r, result.R0] == pytest.approx([exact["r"], exact["R0"]], rel=1e-4)
    assert result.generation_time == pytest.approx(math.log(exact["R0"]) / exact["r"], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "parameters", "r", "means"),
    [
        ("cell_division", {}, 1, {"size_sum": 1, "size_squares": 4 / 3}),
        ("cell_division", {"d": 4, "least_size": 1}, 1.12247, {"size_sum": 0.89089}),
        ("fission", {}, 0.395142, {"biomass": 0.0765833}),
        ("two_sexes", {}, 0.0693568, {"females": 0.5}),
        ("random_fecundity", {"inherited": 1}, 0.3, {"birth_rate": 1}),
        ("food_growth", {"food": 1.5}, -0.2368267, {"length_sum": 0.3760598, "adults": 0.1714772}),
        pytest.param("lotka", {}, 0.0693568, {"age_sum": 2.130575, "length_sum": 194.9681}, marks=long),
    ],
)
def test_the_papers_stable_populations(name, parameters, r, means):
    result = found(ibm.load(name, **parameters), "stable")
    assert result.r == pytest.approx(r, rel=1e-4)
    assert {key: result.stable.columns[key] for key in means} == pytest.approx(means, rel=5e-4)


def test_van_sickles_stable_distribution_and_reproductive_value():
    """Eq 3.3-7: the density falls as exp(-(r + μ) z / g), and until breeding a fish's value rises in step."""
    model = ibm.load("crowded_growth")
    result, fall = found(model, "stable"), (0.1500577 + 0.231) * 1.2
    survivors = -np.diff(np.exp(-fall * (edges(model.traits[0]) - 1)))
    assert [result.r, result.R0] == pytest.approx([0.1500577, 9.314401], rel=1e-4)
    assert result.stable.classes == pytest.approx(survivors / survivors.sum(), abs=1e-3)
    assert result.reproductive_value[2:19] == pytest.approx(0.5 * fall / survivors[2:19], rel=0.01)
    assert result.reproductive_value[-1] == pytest.approx(0, abs=1e-9)


def test_generation_times_and_sensitivities():
    """With q = r + M, Lotka's equation is b exp(-q a) = q, which is differentiated here."""
    result, q = found(ibm.load("lotka"), "sensitivity"), 0.4693568
    time = 2 + 1 / q
    slopes = {"fecundity": 1 / (1.2 * time), "maturity": -q / time, "M": -1, "founders": 0}
    assert [result.mean_parent_age, result.cohort_generation_time] == pytest.approx([time, 4.5], rel=1e-4)
    assert result.sensitivity == pytest.approx(slopes, rel=2e-3)
    assert result.elasticity["M"] == pytest.approx(-0.4 / 0.0693568, rel=2e-3)


def test_the_ages_of_parents_lie_within_their_errors():
    """At constant rates they are 1 / b in the stable population, and 1 / M in a cohort."""
    result = found(ibm.load("birth_death", b=0.9, M=0.7))
    for name, exact in (("mean_parent_age", 1 / 0.9), ("cohort_generation_time", 1 / 0.7)):
        assert abs(getattr(result, name) - exact) <= result.errors[name] < 1e-8


def test_yearly_cohorts_of_two_sexes_that_grow_apart():
    """Each cohort is stepped by itself. A fish of age a has the length Linf (1 - exp(-K a))."""
    model = scenario("""
        time = { end = 10 }
        traits.sex.states = ["female", "male"]
        traits.length = { range = [0, 2], drift = "0.5 * (where(sex == 'female', 2, 1) - length)" }
        totals.spawners = "length * (sex == 'female')"
        events.deaths = { rate = "where(sex == 'female', 0.8, 1.2)", dies = true }
        [events.spawn]
        every = 1
        offspring = "poisson(6 * length * (sex == 'female') / (1 + spawners / 100))"
        newborn = { length = 0, sex = "where(bernoulli(0.5), 'female', 'male')" }""")
    result, ages = found(model, "equilibrium"), np.arange(1, 100)
    ratio = 3 * 2 * (1 - np.exp(-0.5 * ages)) @ np.exp(-0.8 * ages)
    assert [result.R0, result.equilibrium.columns["spawners"]] == pytest.approx([ratio, 100 * (ratio - 1)], rel=1e-5)


def test_sensitivity_to_growth_a_schedule_and_a_cliff():
    """Fish spawn once, at the second date: exp(2 T r) = 2 g T exp(-2 M T). A later maturity would cost a season."""
    model = scenario("""
        time = { end = 5 }
        parameters = { g = 3, T = 1, M = 0.2, maturity = 2 }
        traits.x = { range = [0, 100], drift = "g" }
        events.deaths = { rate = "M", dies = true }
        [events.spawn]
        every = "T"
        probability = "age >= maturity"
        dies = true
        offspring = "x"
        newborn = { x = 0 }""")
    slopes = found(model, "sensitivity").sensitivity
    assert [slopes[name] for name in "gTM"] == pytest.approx([1 / 6, (1 - math.log(6)) / 2, -1], rel=2e-3)
    assert math.isnan(slopes["maturity"])


def test_floquet_exponent_of_two_habitats_with_seasons():
    model = scenario("""
        time = { end = 5 }
        traits.h = { states = ["a", "b"] }
        define = { summer = "t - floor(t) < 0.3" }
        events.move = { rate = 1, set = { h = "where(h == 'a', 'b', 'a')" } }
        events.births = { rate = "4 * summer * (h == 'b')", offspring = 1, newborn = { h = "'a'" } }
        events.deaths = { rate = "where(summer, 0.1, 0.4 * (h == 'a'))", dies = true }""")
    year = linalg.expm(0.7 * np.array([[-1.4, 1], [1, -1]])) @ linalg.expm(0.3 * np.array([[-1.1, 5], [1, -1.1]]))
    values, vectors = np.linalg.eig(year)
    result, vector = found(model, "stable"), vectors[:, values.argmax()]
    assert (result.period, result.r) == pytest.approx((1, math.log(values.max())), rel=1e-4)
    assert result.stable.classes == pytest.approx(vector / vector.sum(), rel=1e-3)


def test_noisy_growth_to_division():
    """The passage from 1 to 2 has the transform exp((g - sqrt(g² + 2 v r)) / v), which must be 1/2."""
    model = scenario("""
        time = { end = 5 }
        traits.x = { range = [-1, 2], drift = 1, noise = 0.4 }
        events.divide = { when = "x >= 2", dies = true, offspring = 2, newborn = { x = 1 } }""")
    result = found(model)
    assert [result.r, result.R0] == pytest.approx([math.log(2) + 0.08 * math.log(2) ** 2, 2], rel=1e-4)


@pytest.mark.parametrize(
    ("events", "r", "R0"),
    [
        ('events.b = { when = "age >= 3", offspring = 5, dies = true }', math.log(5) / 3, 5),
        ("events.b = { rate = 0.7, offspring = 1 }", 0.7, None),
        ('events.b = { rate = "age", offspring = 1 }', 1, None),
        ("events.b = { rate = 0.02, offspring = 1 }\nevents.d = { rate = 1, dies = true }", -0.98, 0.02),
        ('events.b = { rate = "1 + sin(3 * t)", offspring = 1 }\nevents.d = { rate = 0.5, dies = true }', 0.5, 2),
        ('events.b = { rate = "N / (50 + N)", offspring = 1 }\nevents.d = { rate = 0.1, dies = true }', None, 0),
        ('events.b = { rate = "age > 9", offspring = 1 }\nevents.d = { when = "age > 8", dies = true }', None, 0),
    ],
)
def test_odd_lives(events, r, R0):
    result = found(scenario(ONE + events))
    for name, exact in (("r", r), ("R0", R0)):
        assert getattr(result, name) == (None if exact is None else pytest.approx(exact, rel=1e-4))
        assert (name in result.reasons) == (exact is None)


def test_no_stable_population_where_the_barren_outlast_the_rest():
    events = 'events.b = { rate = "0.3 * (1 < age < 2)", offspring = 1 }\nevents.d = { rate = 0.1, dies = true }'
    result = found(scenario(ONE + events), "stable")
    q = optimize.brentq(lambda q: 0.3 * (math.exp(-q) - math.exp(-2 * q)) / q - 1, -3, -0.1)
    assert result.r == pytest.approx(q - 0.1, rel=1e-4)
    assert result.stable is None
    assert "take over" in result.reasons["stable"]


def test_zero_density_keeps_the_sex_ratio():
    model = scenario("""
        time = { end = 5 }
        traits.sex = { states = ["f", "m"] }
        totals = { males = "sex == 'm'" }
        events.deaths = { rate = 0.5, dies = true }
        [events.births]
        rate = "6 * (sex == 'f') * males / N"
        offspring = 1
        newborn = { sex = "where(bernoulli(0.7), 'f', 'm')" }""")
    assert found(model).r == pytest.approx(6 * 0.7 * 0.3 - 0.5, rel=1e-4)


def test_a_disease_that_spreads_by_its_share_keeps_that_at_zero_density():
    """The share of the ill, i, obeys i' / i = (β - v) (1 - i) - b, and the population grows at b - M - v i."""
    model = scenario("""
        time = { end = 20 }
        traits.health = { states = ["well", "ill"] }
        totals = { sick = "health == 'ill'" }
        events.births = { rate = 0.3, offspring = 1, newborn.health = "'well'" }
        events.infect = { rate = "sick / N * (health == 'well')", set.health = "'ill'" }
        events.deaths = { rate = "0.1 + 0.25 * (health == 'ill')", dies = true }""")
    assert found(model).r == pytest.approx(0.2 - 0.25 * 0.6, rel=1e-6)


def test_a_trait_that_follows_the_mean_and_affects_nothing():
    """The founders' ages, a floor of a draw, are valid and have no part in it."""
    model = scenario("""
        time = { end = 5 }
        traits.G.range = [0, 160]
        totals = { S = "G" }
        initial = [{ count = 100, traits = { age = "floor(exponential(4))", G = "normal(80, 5)" } }]
        events.births = { every = 1, offspring = 0.2, newborn.G = "normal((parent.G + S / N) / 2, 3)" }
        events.deaths = { rate = 0.2, dies = true }""")
    assert found(model).r == pytest.approx(math.log(1.2) - 0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('events.b = { rate = "1 + t", offspring = 1 }', "does not repeat"),
        ('parameters.p = "uniform(0, 1)"\nevents.b = { rate = "p", offspring = 1 }', "'p' is uncertain"),
        ('environment.f = { initial = 0, noise = 1 }\nevents.b = { rate = "exp(f)", offspring = 1 }', "'f' is noisy"),
        ('environment.f = { initial = 1, drift = 1 }\nevents.b = { rate = "f", offspring = 1 }', "does not settle"),
        ('events.b = { every = 1, offspring = 1 }\nevents.d = { every = "pi", dies = 0.5 }', "common multiple"),
        ("events.b = { at = 1, offspring = 1 }", "single times"),
        ('events.b = { rate = "2 - age", offspring = 1 }', "cannot be negative"),
    ],
)
def test_what_has_no_growth_rate_says_why(text, words):
    result = demography(model := scenario(ONE + text), layout_for(model))
    assert result.r is result.R0 is result.stable is result.equilibrium is None
    assert words in result.reasons["r"]


@pytest.mark.parametrize(
    ("name", "parameters", "columns", "root"),
    [
        ("cannibalism", {}, {"N": 3540.793, "adults": 1302.585}, -0.726897 + 0.606368j),
        ("cannibalism", {"fecundity": 50}, {"adults": 3605.170}, 0.053396 + 1.031589j),
        ("food_competition", {"M": 0.4}, {"N": 50 * 36.04025, "food": 1.054057}, -0.006290 + 1.192977j),
        pytest.param("food_competition", {}, {"N": 50 * 18.58953, "food": 2.047556}, -0.647003, marks=long),
        pytest.param("crowded_growth", {"model_A": 1}, {"N": 20_000 * 0.454253}, 0.007995 + 0.244231j, marks=long),
    ],
)
def test_the_papers_equilibria(name, parameters, columns, root):
    result = found(ibm.load(name, **parameters), "stability")
    assert {key: result.equilibrium.columns[key] for key in columns} == pytest.approx(columns, rel=2e-4)
    assert result.leading_root == pytest.approx(root, abs=2e-4)


@pytest.mark.parametrize(
    ("name", "r", "size", "stock", "radius"),
    [
        ("spawn_once", 20, 5000, 0.695122, 0.879766),
        ("delayed_recruitment", 190, 1000, 0.689376, 0.975913),
        ("delayed_recruitment", 200, 1000, 0.704907, 1.015219),
    ],
)
def test_chumas_stability(name, r, size, stock, radius):
    result = found(ibm.load(name, r=r, K=size), "stability")
    assert result.equilibrium.rates["matures"] / size == pytest.approx(stock, rel=1e-5)
    assert math.exp(result.leading_root.real) == pytest.approx(radius, rel=1e-5)


def test_equilibrium_of_arrivals():
    """Van Sickle's reflecting recruits are exponential in size; pulses leave a geometric series."""
    diffusing = found(ibm.load("size_diffusion"), "equilibrium").equilibrium.columns
    assert [diffusing["N"], diffusing["size_sum"]] == pytest.approx([400, 400 * 4.236068], rel=2e-4)
    assert found(ibm.load("pulsed_recruitment"), "equilibrium").equilibrium.columns["N"] == pytest.approx(3033.245)


def test_a_point_between_the_lattices_nodes():
    """Most fish keep the trait that they came with, which the lattice holds as shares of both signs."""
    model = scenario("""
        time = { end = 5 }
        traits.x.range = [0, 10]
        totals = { sum = "x" }
        events.arrive = { per = "population", rate = 10, offspring = 1, newborn = { x = 1.7 } }
        events.redraw = { rate = 0.05, set = { x = "uniform(4, 6)" } }
        events.deaths = { rate = 0.45, dies = true }""")
    columns = found(model, "equilibrium").equilibrium.columns
    assert columns["sum"] / columns["N"] == pytest.approx(0.9 * 1.7 + 0.1 * 5, rel=2e-4)


def test_arrivals_with_births_and_crowding():
    """N' = 10 + N / 2 - N² / 200, whose slope at the equilibrium is -√0.45."""
    model = scenario(f"""{ONE}
        events.arrive = {{ per = "population", rate = 10, offspring = 1 }}
        events.births = {{ rate = 1, offspring = 1 }}
        events.deaths = {{ rate = "0.5 + N / 200", dies = true }}""")
    result = found(model, "stability")
    assert result.equilibrium.columns["N"] == pytest.approx(50 + 100 * 0.45**0.5, rel=2e-4)
    assert result.leading_root == pytest.approx(-(0.45**0.5), rel=1e-3)


def test_two_competing_species_are_not_taken_for_one():
    """Lotka-Volterra competitors that coexist at 40 fish each."""
    model = scenario("""
        time = { end = 5 }
        traits.kind = { states = ["a", "b"] }
        totals = { A = "kind == 'a'" }
        initial = [{ count = 9, traits = { kind = "where(bernoulli(0.5), 'a', 'b')" } }]
        events.births = { rate = "where(kind == 'a', 1.1, 1)", offspring = 1, newborn = { kind = "parent.kind" } }
        define.crowding = "where(kind == 'a', A / 80 + (N - A) / 200, N / 100 - A / 200)"
        events.deaths = { rate = "0.4 + crowding", dies = true }""")
    result = ibm.theory(model, parts="stability")
    assert result.equilibria[["N", "A"]].to_numpy() == pytest.approx(np.array([[0, 0], [56, 56], [60, 0], [80, 40]]))
    assert result.equilibria["stable"].tolist() == [False, False, False, True]


@long
def test_bass_against_a_long_solution():
    """The PDE, run until it has settled, is another route to the same r and equilibrium."""
    from ibm._scenario.edit import timed

    bass = ibm.load("bass")
    result = found(bass, "equilibrium")
    crowded = ibm.solve(timed(bass, 60, 30)).series
    empty = ibm.solve(timed(bass.with_parameters(half_stock=1e30), 40, 10)).series
    assert result.equilibrium.columns["biomass"] == pytest.approx(crowded["biomass"].iloc[-1], rel=2e-3)
    assert result.r == pytest.approx(np.log(empty["N"]).diff().iloc[-1] / 10, rel=1e-3)


def test_offspring_of_zero_give_an_r0_of_zero():
    result = found(scenario(ONE + "events.spawning = { rate = 1, offspring = 0, dies = 0.25 }"))
    assert (result.R0, result.r) == (0, None)
