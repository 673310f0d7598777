"""The least and the most that each column could ever be, so that no band is drawn beyond them.

The columns are worked out for made-up populations of two kinds of fish, from none to very many. That finds the ends of
a ratio of totals, such as a mean or a percentage, since such a ratio lies between those of its fish.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.tree import Formula, Kind, Symbol, symbols
from ibm._scenario.layout import edges
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns

_POPULATIONS = 5000  # enough to meet the ends of two traits' ranges together
_SIZES = (0.0, 1e-9, 1.0, 1e9, 1e18)

Bounds = dict[str, tuple[float, float]]


def possible_values(scenario: Scenario, predicted: pd.DataFrame, most_fish: float = np.inf) -> Bounds:
    """`predicted` is the series along one path. `most_fish` is the number of founders, if that is certain.

    What does not follow from the fish's traits, such as the environment, may be negative only if its prediction is.
    """
    drawn = {name: predicted[name].iloc[0] for name in scenario.uncertain}
    signed = {name for name in scenario.state_columns if name not in predicted or (predicted[name] < 0).any()}
    rng = np.random.default_rng(0)
    known: dict[Symbol, ArrayLike] = {
        Symbol(Kind.PARAMETER, name): value for name, value in {**scenario.parameters, **drawn}.items()
    }
    for trait in (*scenario.traits, scenario.age_classes):
        values = np.arange(trait.bins) if trait.states else np.r_[edges(trait), [trait.lower, trait.upper] * 5]
        known[Symbol(Kind.TRAIT, trait.name)] = rng.choice(values, (2, _POPULATIONS))
    counts = rng.choice(_SIZES, (2, _POPULATIONS))
    state = {name: _anything(rng, name in signed) for name in scenario.state_columns} | {"N": counts.sum(axis=0)}
    for total in scenario.totals:
        if (each := _for_each_fish(total.of, known)) is not None:
            state[total.name] = (counts * each).sum(axis=0)
    for name in _falling_tallies(scenario, known):
        state[name] = _anything(rng, True)
        signed.add(name)
    for name in {*(event.name for event in scenario.events), *scenario.tallies} - signed:
        state[name] = np.sort(state[name])  # the populations stand for records, so `change` sees them rise
    with np.errstate(all="ignore"):
        columns = all_columns(
            scenario, np.stack(list(state.values()), axis=1), drawn, np.linspace(0, scenario.end, _POPULATIONS)
        )
    bounds = {name: (np.fmin.reduce(values), np.fmax.reduce(values)) for name, values in columns.items()}
    if not any(event.offspring for event in scenario.events):
        deaths = [event.name for event in scenario.events if event.dies and event.dies.equals(1)]
        bounds |= dict.fromkeys(["N", *deaths], (0.0, most_fish))
    return bounds


def _anything(rng: np.random.Generator, is_signed: bool) -> Floats:
    return rng.choice(_SIZES, _POPULATIONS) * rng.uniform(-1 if is_signed else 0, 1, _POPULATIONS)


def _for_each_fish(formula: Formula, known: Mapping[Symbol, ArrayLike]) -> Floats | None:
    """The formula's value, if it reads only traits and parameters. Where it has none, the fish adds nothing."""
    if formula.draws or formula.profiles or not symbols(formula.node) <= known.keys():
        return None
    return np.nan_to_num(evaluate(formula.node, known), posinf=0, neginf=0)


def _falling_tallies(scenario: Scenario, known: Mapping[Symbol, ArrayLike]) -> list[str]:
    """Those to which some fish would add a negative amount."""
    amounts = [(name, _for_each_fish(each, known)) for event in scenario.events for name, each in event.tally.items()]
    return [name for name, each in amounts if each is not None and (each < 0).any()]
