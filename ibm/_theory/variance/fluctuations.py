"""The covariance of all columns at all records. Outputs join by the delta method, `change()` included."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibm._formula.arrays import ArrayFunction, Floats
from ibm._formula.tree import Kind, Node, Symbol, symbols
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns
from ibm._theory.variance.backward import RecordInterval

_JUMP = 1e3  # times the slope on its other side; a kink's two are alike in size


def column_names(scenario: Scenario) -> tuple[str, ...]:
    """The columns that are predicted, in order: those of the state, the outputs and the uncertain parameters."""
    return (*scenario.state_columns, *scenario.outputs, *scenario.uncertain)


@dataclass(frozen=True)
class Linearised:
    """All columns: δy[k] = of_state[k] δ(state columns)[k] + of_last[k] δy[k − 1]."""

    means: Floats  # [record, column]
    of_state: Floats
    of_last: Floats


def values_read(
    scenario: Scenario, node: Node, columns: Floats, parameters: Mapping[str, ArrayLike]
) -> dict[Symbol, Floats]:
    """What a tree reads, from all columns [..., record, column]."""
    known = {key: np.asarray(value) for key, value in {**parameters, "t": scenario.records}.items()}
    known |= {name: columns[..., place] for place, name in enumerate(column_names(scenario))}
    values = {s: known[s.name] for s in symbols(node)}
    return values | {s: np.diff(known[s.name], prepend=np.nan) for s in values if s.kind is Kind.CHANGE}


def with_outputs(scenario: Scenario, state: Floats, parameters: Mapping[str, ArrayLike]) -> Floats:
    """All columns, from the state columns [..., record, column]."""
    columns = all_columns(scenario, state, parameters)
    added = [columns[name][..., None] for name in column_names(scenario)[state.shape[-1] :]]
    found = np.concatenate([state, *added], axis=-1)
    return np.where(np.isfinite(found), found, np.nan)


def linearise(scenario: Scenario, state: Floats, parameters: Mapping[str, float]) -> Linearised:
    """The outputs and their derivatives, from the mean state columns [record, column]."""
    names, (records, count) = column_names(scenario), state.shape
    means = with_outputs(scenario, state, parameters)
    slopes = np.zeros((records, len(names), count + len(names)))  # by state column, then by last record's column
    slopes[:, np.arange(count), np.arange(count)] = 1
    for name in scenario.outputs_in_order():
        node, place = scenario.outputs[name].node, names.index(name)
        formula, values = ArrayFunction(node), values_read(scenario, node, means, parameters)
        for symbol in (symbol for symbol in values if symbol.name in names):
            slope, read = slope_of(formula, values, symbol), names.index(symbol.name)
            slopes[:, place] += slope[:, None] * slopes[:, read]
            if symbol.kind is Kind.CHANGE:
                slopes[:, place, count + read] -= slope
    return Linearised(means, slopes[..., :count], slopes[..., count:])


def slope_of(formula: ArrayFunction, values: dict[Symbol, Floats], symbol: Symbol) -> Floats:
    """By central differences. Beside a jump, where the two sides disagree by far, it is the smaller of them."""
    at, delta = formula(values), 1e-6 * np.abs(values[symbol]) + 1e-12
    with np.errstate(invalid="ignore"):
        up, down = (
            (formula(values | {symbol: values[symbol] + side * delta}) - at) / (side * delta) for side in (1, -1)
        )
        is_smooth = (up * down >= 0) | (np.abs(np.log(np.abs(up / down))) < np.log(_JUMP))
        slope = np.where(is_smooth, (up + down) / 2, np.where(np.abs(up) < np.abs(down), up, down))
    return np.nan_to_num(slope, posinf=0, neginf=0)


class Fluctuations:
    """A linear model whose state is ξ followed by all columns, with a covariance for the whole and for each source."""

    def __init__(self, model: Sequence[RecordInterval], columns: Linearised) -> None:
        count, recorded = columns.of_state.shape[1:]
        self._transitions: list[Floats] = []
        self._with_columns: list[Floats] = []
        variances = []
        covariance = np.zeros((len(model[0].noise), count, count))
        for record, interval in enumerate(model):
            rank, after = interval.transition.shape
            into = np.eye(after + count, after)
            into[after:, after - recorded :] = columns.of_state[record]
            transition = np.zeros((after + count, covariance.shape[1]))
            transition[:, :rank], transition[after:, -count:] = into @ interval.transition.T, columns.of_last[record]
            covariance = transition @ covariance @ transition.T + into @ interval.noise @ into.T
            self._transitions.append(transition)
            self._with_columns.append(covariance[0, :, after:].copy())
            variances.append(np.diagonal(covariance, axis1=1, axis2=2)[:, after:].copy())
        self.variances = np.array(variances)  # [record, the whole and then each source, column]

    def with_later(self, record: int, last: int) -> Floats:
        """[later record, its column, this record's column], for each record from this one to `last`."""
        joint = self._with_columns[record]
        found = [joint[-joint.shape[1] :]]
        for transition in self._transitions[record + 1 : last + 1]:
            joint = transition @ joint
            found.append(joint[-joint.shape[1] :])
        return np.array(found)
