"""The predicted variance where fish have partners."""

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, scenario
from pde.pair_models import MEETINGS
from scipy.integrate import solve_ivp
from scipy.stats import norm
from variance.meeting_models import LINEARISED
from variance.test_variance_simulated import CRITICAL, worst_gap

import ibm
from ibm._scenario.layout import NO_CLASSES
from ibm._theory.variance import predict_variance
from ibm._theory.variance.predict import DEFAULT_WORK

PAIRS = CASES / "pairs"


def predicted(model, work=3, **options):
    """Each column's variances, and their errors, by record."""
    found = predict_variance(model, NO_CLASSES, work=work, **options)
    assert not found.is_exact
    tables = found.columns.within, found.columns.within_error
    return (pd.DataFrame(table, model.records, found.names) for table in tables)


def last(text):
    return next(predicted(scenario(text), split=False)).iloc[-1]


@pytest.mark.long
def test_swallowing_has_the_variance_of_smoluchowskis_constant_kernel():
    """Each meal adds 2 x y to the sum of squares S = 200 (1 + 2t), whose variance so grows at the rate 4 S² / 200."""
    variance, error = predicted(ibm.load(PAIRS / "swallowing.toml"), work=10)
    exact = pd.read_csv(PAIRS / "expected.csv").query("case == 'swallowing' and column == 'N'").set_index("time")
    for column in ("N", "meals"):
        assert variance.loc[exact.index, column].to_numpy() == pytest.approx(exact["variance"], rel=0.01)
    assert not variance["biomass"].any()
    squares = 800 * ((1 + 2 * variance.index.to_numpy()) ** 3 - 1) / 6
    assert variance["weight_squares"].to_numpy() == pytest.approx(squares, rel=0.05, abs=1e-6)
    assert abs(variance["weight_squares"].iloc[-1] - squares[-1]) < error["weight_squares"].iloc[-1]


def test_meals_that_conserve_the_biomass_give_it_no_variance_even_at_a_coarse_resolution():
    model = ibm.load(PAIRS / "swallowing.toml")
    variance, _ = predicted(model, tolerance=0.9)
    assert variance["biomass"].iloc[-1] == 0


def test_fish_that_eat_one_another_at_a_steady_rate_are_a_death_process():
    text = """time = { end = 1, record = 1 }
    initial = [{ count = 100 }]
    events.meal = { rate = 1, partner = 1, partner_dies = true }"""
    assert last(text).tolist() == pytest.approx([100 * np.exp(-1) * (1 - np.exp(-1))] * 2, rel=0.005)


@pytest.mark.parametrize("chance", [0.3, 1])
def test_kills_on_a_schedule_vary_as_the_boxes_that_balls_fall_in(chance):
    """The limit of the classical occupancy problem, with a binomial number of balls."""
    text = f"""time = {{ end = 1, record = 1 }}
    initial = [{{ count = 100 }}]
    events.meal = {{ at = 0.5, probability = {chance}, partner = 1, partner_dies = true }}"""
    empty = np.exp(-chance)
    assert last(text).tolist() == pytest.approx([100 * (empty * (1 - empty) - (chance * empty) ** 2)] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("weight", "kernel"),
    [
        ("1", lambda x, y: 1 + 0 * x * y),
        ("exp(other.z / 2)", lambda x, y: np.exp(y / 2 + 0 * x)),
        ("exp(-(z - other.z)^2 / 2)", lambda x, y: np.exp(-((x - y) ** 2) / 2)),
        ("0.1 + (other.z > z)", lambda x, y: 0.1 + (np.sign(y - x) + 1) / 2),
    ],
)
def test_a_brood_varies_by_the_draw_of_a_mate_and_by_who_there_is_to_draw(weight, kernel):
    """Hoeffding's projection: a founder counts as a mother, and by how it shifts the mates of all the others."""
    text = f"""time = {{ end = 1, record = 1 }}
    traits.z.range = [-9, 9]
    totals.young = "z * (age < 0.7)"
    initial = [{{ count = 100, traits.z = "normal(0, 1)" }}]
    [events.spawn]
    at = 0.5
    partner = "{weight}"
    offspring = 1
    newborn.z = "normal((parent.z + other.z) / 2, 0.3)" """
    z = np.linspace(-7, 7, 701)
    share = norm.pdf(z) * (z[1] - z[0])
    chosen = kernel(z[:, None], z) * share
    chosen /= chosen.sum(axis=1, keepdims=True)
    young = (z[:, None] + z) / 2
    mean = (chosen * young).sum(axis=1)
    gaps = young - mean[:, None]
    effect = mean + share @ (chosen * gaps) / share
    exact = share @ effect**2 - (share @ effect) ** 2 + share @ (chosen * gaps**2).sum(axis=1) + 0.3**2
    assert last(text)["young"] == pytest.approx(100 * exact, rel=0.015)


def test_a_rate_of_meals_that_reads_an_interaction_has_the_variance_of_holling_predation():
    """Prey arrive at the rate 100 and are eaten at 200 n / (100 + n), so they return to 100 at the rate ½."""
    text = """time = { end = 2, record = 2 }
    traits.kind.states = ["pike", "roach"]
    interactions.prey = "other.kind != kind"
    initial = [{ count = 20, traits.kind = "'pike'" }, { count = 100, traits.kind = "'roach'" }]
    events.arrive = { per = "population", rate = 100, offspring = 1, newborn.kind = "'roach'" }
    [events.meal]
    rate = "(kind == 'pike') * 10 * prey / (100 + prey)"
    partner = "other.kind != kind"
    partner_dies = true"""
    assert last(text)["N"] == pytest.approx(200 * (1 - np.exp(-2)), rel=0.01)


@pytest.mark.parametrize(
    "deaths",
    [
        'interactions.big = "(other.w > w) * other.w"\nevents.die = { rate = "big / 300", dies = true }',
        'interactions.small = "other.w < w"\n'
        'events.die = { rate = "w * small / 300", partner = "other.w < w", partner_dies = true }',
    ],
)
def test_a_cohort_that_feedback_moves_does_not_pass_itself(deaths):
    """Van Kampen's equation for the small fish n and the weight w of the 50 large ones."""
    text = f"""time = {{ end = 2, record = 2 }}
    traits.w = {{ range = [0, 60], drift = "w * (1.2 - N / 150)" }}
    initial = [{{ count = 50, traits.w = 3 }}, {{ count = 150, traits.w = 1 }}]
    {deaths}"""

    def slopes(_, values):
        (n, w), covariance = values[:2], values[2:].reshape(2, 2)
        growth = 1.2 - (n + 50) / 150
        change = np.array([[-w / 6, -n / 6], [-w / 150, growth]]) @ covariance
        return np.append([-n * w / 6, w * growth], change + change.T + np.diag([n * w / 6, 0]))

    exact = solve_ivp(slopes, (0, 2), [150, 3, 0, 0, 0, 0], rtol=1e-8).y[2, -1]
    assert last(text)["N"] == pytest.approx(exact, rel=0.015)


@pytest.mark.long
def test_a_partner_that_a_condition_chooses_adds_its_own_spread():
    """Half of the 100 fish come of age, and each tallies a partner of mean ½ and variance 1/12, from among the 100."""
    text = """time = { end = 1, record = 1 }
    traits.x.range = [0, 1]
    initial = [{ count = 100, traits = { x = "uniform(0, 1)", age = "uniform(0, 2)" } }]
    events.meet = { when = "age >= 2", partner = 1, tally.met = "other.x" }"""
    assert last(text).tolist() == pytest.approx([0, 25, 25 / 4 + 50 / 12 + 50**2 / 1200], rel=0.02, abs=1e-6)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('events.e = { rate = 1, partner = "other.x < N / 70" }', r"events\.e\.partner.* threshold that moves"),
        (
            'events.e = { rate = 1, partner = 1, set.x = "x + other.x" }\nevents.d = { when = "x > 3", dies = true }',
            r"sets off events\.d\.when",
        ),
        pytest.param(
            'events.e = { rate = "9 * (x > 1.2)", partner = "other.x < 1.2", partner_dies = true }\n'
            'events.a = { per = "population", rate = 200, offspring = 1, newborn.x = 1 }',
            "prey .* run out",
            marks=pytest.mark.long,
        ),
    ],
)
def test_what_linear_noise_cannot_follow_is_refused_by_name(lines, words):
    text = 'time.end = 1\ntraits.x.range = [0, 9]\ninitial = [{ count = 100, traits.x = "uniform(1, 2)" }]\n'
    with pytest.raises(ibm.NotSolvableError, match=words):
        ibm.variance(scenario(text + lines))


@pytest.mark.long
def test_two_parents_have_their_predicted_variance_and_not_that_of_wider_segregation():
    model = ibm.load(PAIRS / "two_parents.toml")
    assert worst_gap(model, model, 1000, scale=1) < CRITICAL
    assert worst_gap(model, ibm.load(PAIRS / "two_parents.toml", segregation=1), 1000, scale=1) > CRITICAL


_SIMULATED = {name: text for name, text in (MEETINGS | LINEARISED).items() if "partner" in text}


@pytest.mark.long
@pytest.mark.parametrize("name", _SIMULATED)
def test_odd_meetings_have_their_predicted_variance(name):
    model = scenario(_SIMULATED[name])
    assert worst_gap(model, model, 500, scale=3, work=DEFAULT_WORK) < CRITICAL
