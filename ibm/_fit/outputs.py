"""The observed columns at the observed times, from a solution's state columns."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ibm._errors import ScenarioError
from ibm._fit.classes import Ints
from ibm._fit.reads import inputs_of, is_a_change
from ibm._formula.arrays import Floats
from ibm._limits import MAX_RECORDS
from ibm._scenario.edit import document_of, timed
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns
from ibm._scenario.parts import SAME_TIME

_DIFFERENCE_STEP = 1e-6
_BATCH = 256  # differences that are worked out at once


def own_records(scenario: Scenario, last: float) -> list[float]:
    """The scenario's records up to this time. Regular ones go on past its end."""
    record = document_of(scenario)["time"].get("record", scenario.end / 10)
    if last > scenario.end and not isinstance(record, list):
        scenario = timed(scenario, last, record)
    return [time for time in scenario.records if time <= last * (1 + SAME_TIME)]


def recorded_at(scenario: Scenario, times: Sequence[float]) -> Scenario:
    if len(times) > MAX_RECORDS:
        raise ScenarioError(f"the data has {len(times):,} times, and the limit is {MAX_RECORDS:,}. Round them.")
    return timed(scenario, max(times) or scenario.end, list(times))


def record_of(scenario: Scenario, times: ArrayLike) -> Ints:
    return np.searchsorted(scenario.records, np.multiply(times, 1 + 2 * SAME_TIME), side="right") - 1


class Outputs:
    """`change()` is the rise since the last of the `own` records, whatever other times are observed between."""

    def __init__(self, scenario: Scenario, times: Floats, columns: Sequence[str], own: Sequence[float]) -> None:
        self.count = len(columns)
        self.inputs = sorted(
            {scenario.state_columns.index(name) for column in set(columns) for name in inputs_of(scenario, column)}
        )
        records = record_of(scenario, times)
        own_rows = record_of(scenario, own)
        changes = {column: is_a_change(scenario, column) for column in set(columns)}
        views: dict[tuple[int, ...], dict[str, list[tuple[int, int]]]] = {}
        every = tuple(range(len(scenario.records)))
        for slot, (record, column) in enumerate(zip(records.tolist(), columns, strict=True)):
            rows = every
            if changes[column]:
                rows = tuple(own_rows.tolist() if record in own_rows else [*own_rows[own_rows < record], record])
            views.setdefault(rows, {}).setdefault(column, []).append((slot, rows.index(record)))
        self._views = {rows: {name: np.array(pairs).T for name, pairs in view.items()} for rows, view in views.items()}

    def values(self, scenario: Scenario, state: Floats, drawn: Mapping[str, ArrayLike]) -> Floats:
        """[path, value] from `state` [path, record, state column]."""
        found = np.empty((len(state), self.count))
        for rows, view in self._views.items():
            columns = all_columns(scenario, state[:, rows], drawn, np.take(scenario.records, rows))
            for name, (slots, places) in view.items():
                found[:, slots] = columns[name][:, places]
        return found

    def slopes(self, scenario: Scenario, state: Floats, drawn: Mapping[str, ArrayLike]) -> Floats:
        """[value, record, input]: the delta method along one path."""
        records, columns = (each.ravel() for each in np.meshgrid(range(len(state)), self.inputs, indexing="ij"))
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(state), 1e-3 * np.abs(state).max(axis=0) + 1e-30)
        slopes = np.zeros((len(records), self.count))
        base = self.values(scenario, state[None], drawn)
        for first in range(0, len(records), _BATCH):
            part = slice(first, first + _BATCH)
            step = steps[records[part], columns[part]]
            moved = np.repeat(state[None], len(step), axis=0)
            moved[np.arange(len(step)), records[part], columns[part]] += step
            slopes[part] = (self.values(scenario, moved, drawn) - base) / step[:, None]
        return np.nan_to_num(slopes.T).reshape(self.count, len(state), len(self.inputs))
