"""The tables of a result, as pandas frames with the columns of the files."""

import math
from collections.abc import Collection, Container, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ibm._formula.arrays import Floats
from ibm._scenario.layout import BOOKS, ClassTable, Layout, edges
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Trait

try:
    from pandas.api.internals import create_dataframe_from_blocks
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None

_TEXT = pd.Series([""]).dtype


def text_column(cells: Sequence[str] | np.ndarray) -> Any:
    return np.array(cells, object) if np.dtype(object) == _TEXT else pd.array(cells, _TEXT)


def frame_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    """A frame of these very arrays. Inferring their types would take ten times as long as making a small one."""
    if create_dataframe_from_blocks is None:
        return pd.DataFrame(columns, copy=False)
    blocks = [
        (column[None] if isinstance(column, np.ndarray) else column, np.array([place]))
        for place, column in enumerate(columns.values())
    ]
    rows = pd.RangeIndex(blocks[0][0].shape[-1])
    return create_dataframe_from_blocks(blocks, rows, _header(*columns).copy(deep=True))


@lru_cache(maxsize=64)
def _header(*names: str) -> pd.Index:
    return pd.Index(text_column(names))


def series_frame(times: ArrayLike, columns: Mapping[str, Floats], whole: Collection[str] = ()) -> pd.DataFrame:
    """A row for each record. Arrays [replicate, record] also give a `replicate` column. `whole` ones are integers."""
    shape = next(iter(columns.values())).shape
    front: dict[str, Any] = {"replicate": np.repeat(np.arange(shape[0]), shape[1])} if len(shape) == 2 else {}
    front["time"] = np.broadcast_to(np.asarray(times, dtype=np.float64), shape).flatten()
    data = {name: np.rint(v).astype(np.int64).ravel() if name in whole else v.flatten() for name, v in columns.items()}
    return frame_of(front | data)  # each column has just been copied, and may take gigabytes


def books_frame(scenario: Scenario, books: Floats, whole: bool = False) -> pd.DataFrame:
    columns = {name: books[..., index] for index, name in enumerate(BOOKS)}
    return series_frame(scenario.records, columns, BOOKS if whole else ())


def class_frames(times: ArrayLike | None, layout: Layout, values: Mapping[str, Floats]) -> dict[str, pd.DataFrame]:
    """The `density` table and, if pairs of traits were asked for, the `joint` one. `values` are [record, class].

    Without `times` there is one record, and no `time` column.
    """
    time = [] if times is None else ["time"]
    clock = np.asarray([0] if times is None else times, dtype=np.float64)
    single = [table for table in layout.tables if len(table.axes) == 1]
    pairs = [table for table in layout.tables if len(table.axes) == 2]
    density = _stacked(clock, single, values, [*time, "trait", "lower", "upper", *values, "state"])
    if not pairs:
        return {"density": density}
    axes = [f"{key}{end}" for end in ("", "2") for key in ("trait", "lower", "upper")]
    return {"density": density, "joint": _stacked(clock, pairs, values, [*time, *axes, *values, "state", "state2"])}


def class_labels(table: ClassTable) -> pd.DataFrame:
    """A row for each class: its trait, edges and state; those of a second trait end in 2."""
    return frame_of(_label_columns([table], 1))


def _label_columns(tables: list[ClassTable], repeats: int) -> dict[str, Any]:
    """Those of all their classes, so many times over. States are text only if every class has one."""
    parts = [_labels(table) for table in tables]
    columns: dict[str, Any] = {}
    for name in parts[0]:
        column = np.concatenate([part[name] for part in parts])
        if column.dtype == object and all(isinstance(part[name][0], str) for part in parts):
            column = text_column(column)
        columns[name] = column.take(np.tile(np.arange(len(column)), repeats)) if repeats != 1 else column
    return columns


def _labels(table: ClassTable) -> dict[str, Any]:
    places = np.unravel_index(np.arange(math.prod(table.shape)), table.shape)
    return {
        key + end: column[place]
        for axis, place, end in zip(table.axes, places, ("", "2"), strict=False)
        for key, column in _axis_labels(axis).items()
    }


def _axis_labels(axis: Trait) -> dict[str, Any]:
    # 15 digits turn an edge of 0.30000000000000004 into 0.3.
    bounds = np.array([np.nan if axis.states else float(f"{edge:.15g}") for edge in edges(axis).tolist()])
    states = np.array(axis.states or [np.nan] * axis.bins, dtype=object)
    names = np.full(axis.bins, axis.name, dtype=object)
    return {"trait": names, "lower": bounds[:-1], "upper": bounds[1:], "state": states}


def _stacked(clock: Floats, tables: list[ClassTable], values: Mapping[str, Floats], order: list[str]) -> pd.DataFrame:
    if not tables:
        return frame_of({name: np.zeros(0) for name in order})
    places = np.concatenate([np.arange(table.span.start, table.span.stop) for table in tables])
    columns = {**_label_columns(tables, len(clock)), "time": np.repeat(clock, len(places))}
    columns |= {name: array[:, places].ravel() for name, array in values.items()}
    return frame_of({name: columns[name] for name in order})


def free_name(name: str, taken: Container[str]) -> str:
    """The name, with as many _ after it as keep it apart from the others."""
    while name in taken:
        name += "_"
    return name


def labelled(frame: pd.DataFrame, labels: pd.DataFrame, cases: np.ndarray) -> pd.DataFrame:
    """The frame behind the `labels` of each row's case. A label whose name the frame has gets _ after it."""
    names: list[str] = []
    for name in labels:
        names.append(free_name(name, {*frame, *labels, *names}) if name in frame else name)
    return pd.concat([labels.set_axis(names, axis=1).take(cases).reset_index(drop=True), frame], axis=1)
