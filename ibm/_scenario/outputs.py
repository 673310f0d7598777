"""Working out a scenario's `[outputs]` from what the engine or a solver recorded."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ibm._formula.arrays import OPERATIONS, ArrayFunction, Floats
from ibm._formula.switches import COMPARISONS
from ibm._formula.tree import Kind, Symbol, symbols
from ibm._scenario.model import Scenario
from ibm._scenario.path import Path, draw_parameters


def _empty_if_any_is(operation: Callable[..., Floats]) -> Callable[..., Floats]:
    return lambda *args: np.where(np.isnan(args[0]) | np.isnan(args[-1]), np.nan, operation(*args))


# An empty cell is unknown, not false: `psd < 40` is empty where psd is, but `N > 0 and psd < 40` is 0 where N is 0.
_OPERATIONS: dict[str, Callable[..., Floats]] = {
    **OPERATIONS,
    **{name: _empty_if_any_is(OPERATIONS[name]) for name in (*COMPARISONS, "==", "not")},
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, _empty_if_any_is(np.logical_and)(a, b)),
    "or": lambda a, b: np.where((abs(a) > 0) | (abs(b) > 0), 1.0, _empty_if_any_is(np.logical_or)(a, b)),
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}


def drawn_parameters(scenario: Scenario, paths: Sequence[Path]) -> dict[str, Floats]:
    """Each uncertain parameter's value on these paths, as an array [path, 1]."""
    return {name: values[:, None] for name, values in draw_parameters(scenario, paths).items()}


def all_columns(
    scenario: Scenario,
    state: Floats,
    drawn: Mapping[str, ArrayLike] | None = None,
    times: ArrayLike | None = None,
) -> dict[str, Floats]:
    """Every column of `series.csv` as an array [..., record], from `state` [..., record, Scenario.state_columns].

    `drawn` holds the uncertain parameters. `times` is needed only where they are not the scenario's records.
    """
    shape = state.shape[:-1]
    known = _with_outputs(
        scenario, _by_name(scenario, state), drawn, scenario.records if times is None else times, shape
    )
    return {name: _filled(known[name], shape) for name in scenario.columns}


def output_errors(
    scenario: Scenario, state: Floats, error: Floats, drawn: Mapping[str, ArrayLike] | None = None
) -> dict[str, Floats]:
    """How far each output [..., record] moves within the `error` of each state column, summed over those columns.

    Errors are tried with one sign at all records and with alternating signs, which is the worst for `change()`.
    """
    if not scenario.outputs:
        return {}
    read = {symbol.name for formula in scenario.outputs.values() for symbol in symbols(formula.node)}
    patterns = np.array([[1], [-1]]) ** np.arange(state.shape[-2])
    signs = np.vstack([patterns, -patterns]).reshape(4, *[1] * (state.ndim - 2), -1)
    known = _by_name(scenario, state)
    values = _with_outputs(scenario, known, drawn, scenario.records, state.shape[:-1])
    found = {name: 0 * _filled(values[name], state.shape[:-1]) for name in scenario.outputs}
    for index, column in enumerate(scenario.state_columns):
        if column in read:
            moved = known[column] + signs * error[..., index]
            others = _with_outputs(scenario, known | {column: moved}, drawn, scenario.records, moved.shape)
            for name in found:
                gaps = _filled(others[name], moved.shape) - _filled(values[name], moved.shape)
                found[name] += np.fmax.reduce(np.abs(gaps), initial=0)
    return found


def _by_name(scenario: Scenario, state: Floats) -> dict[str, Floats]:
    return {name: state[..., index] for index, name in enumerate(scenario.state_columns)}


def _with_outputs(
    scenario: Scenario,
    state: Mapping[str, ArrayLike],
    drawn: Mapping[str, ArrayLike] | None,
    times: ArrayLike,
    shape: tuple[int, ...],
) -> dict[str, ArrayLike]:
    known: dict[str, ArrayLike] = {**scenario.parameters, **(drawn or {}), **state, "t": np.asarray(times)}
    for name in scenario.outputs_in_order():
        node = scenario.outputs[name].node
        values = {symbol: _value(symbol, known, shape) for symbol in symbols(node)}
        result = ArrayFunction(node, _OPERATIONS)(values)
        known[name] = np.where(np.isfinite(result), result, np.nan)
    return known


def _value(symbol: Symbol, known: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> ArrayLike:
    if symbol.kind is Kind.CHANGE:
        return np.diff(_filled(known[symbol.name], shape), axis=-1, prepend=np.nan)
    return known[symbol.name]


def _filled(value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(np.asarray(value, dtype=np.float64), shape)
