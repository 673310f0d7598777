"""The tables of a predicted variance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ibm._errors import ScenarioError
from ibm._fluctuations.levels import rough_cells
from ibm._fluctuations.rough_outputs import over_normals
from ibm._formula.arrays import Floats
from ibm._results.frames import class_frames, frame_of, text_column
from ibm._scenario.layout import Layout
from ibm._scenario.model import Scenario
from ibm._theory.variance import Variance

ENVIRONMENT = "random environment"
_MOST_COVARIANCES = 250_000  # rows of covariances.csv
_MOST_SIDE = 5000  # of a square frame


def spread_tables(
    scenario: Scenario, layout: Layout, found: Variance, scale: int
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables, and what the reader should know of them."""
    shown, notes = [found.names.index(name) for name in scenario.columns], []
    is_rough = rough_cells(scenario, found, scale)
    mean, variance = over_normals(scenario, found, scale, is_rough)
    linear = np.where(is_rough, np.nan, 1.0)
    if names := [name for place, name in enumerate(found.names) if is_rough[:, place].any()]:
        notes.append(
            f"For outputs with a threshold, or near a kink ({', '.join(names)}), the columns that they read are taken "
            f"to be normal{', with one spread for all paths' if found.paths > 1 else ''}."
        )
    values = {"mean": mean, "variance": variance, "error": found.columns.error(scale) * linear}
    values["mean_error"] = found.columns.mean_error * linear
    by_class = found.classes.variance(scale)
    tables = {
        "variance": _long(scenario, {"output": scenario.columns}, {key: v[:, shown] for key, v in values.items()}),
        "sources": _sources(scenario, found, scale, variance * linear, shown),
        **class_frames(
            scenario.records,
            layout,
            {
                "count": found.classes.mean,
                "sd": np.sqrt(by_class),
                "variance": by_class,
                "error": found.classes.error(scale),
            },
        ),
    }
    if found.parameter_shares:
        tables["parameter_sources"] = _parameter_sources(scenario, found, tables["sources"], shown)
    count = len(scenario.records)
    spans = [(record, count - 1) for record in range(count)]
    if count * (count + 1) / 2 * len(shown) ** 2 > _MOST_COVARIANCES:
        spans = [(record, record) for record in range(count)][-max(_MOST_COVARIANCES // len(shown) ** 2, 1) :]
        notes.append("covariances.csv is too long to pair different times. In Python, `covariance()` gives any pair.")
    return tables | {"covariances": _covariances(scenario, found, scale, spans, shown, linear)}, notes


def _long(scenario: Scenario, labels: dict[str, Sequence[str]], values: dict[str, Floats]) -> pd.DataFrame:
    """Arrays [record, *labels] as a row for each cell."""
    keys = {"time": np.array(scenario.records), **{key: text_column(names) for key, names in labels.items()}}
    places = np.indices([len(names) for names in keys.values()]).reshape(len(keys), -1)
    columns = {key: names.take(place) for (key, names), place in zip(keys.items(), places, strict=True)}
    return frame_of(columns | {name: array.flatten() for name, array in values.items()})


def _sources(scenario: Scenario, found: Variance, scale: int, variance: Floats, shown: list[int]) -> pd.DataFrame:
    parts, names = found.by_source / scale, list(found.sources)
    if found.paths > 1:
        parts, names = np.concatenate([parts, found.columns.between[:, None]], axis=1), [*names, ENVIRONMENT]
    total = parts.sum(axis=1, keepdims=True)
    shares = np.divide(parts, total, out=np.zeros_like(parts), where=total > 0)
    values = {"variance": shares * variance[:, None], "share": np.where(variance[:, None] > 0, shares, np.nan)}
    labels: dict[str, Sequence[str]] = {"output": scenario.columns, "source": names}
    return _long(scenario, labels, {key: array.swapaxes(1, 2)[:, shown] for key, array in values.items()})


def _parameter_sources(scenario: Scenario, found: Variance, sources: pd.DataFrame, shown: list[int]) -> pd.DataFrame:
    """The rows of the random environment, split further. Shares are still those of the whole variance."""
    shares = np.stack(list(found.parameter_shares.values()), axis=-1)[:, shown]
    rows = sources[sources["source"] == ENVIRONMENT]
    values = {key: shares * rows[key].to_numpy().reshape(*shares.shape[:2], 1) for key in ("variance", "share")}
    return _long(scenario, {"output": scenario.columns, "source": list(found.parameter_shares)}, values)


def _later(found: Variance, record: int, last: int, scale: int, linear: Floats) -> Floats:
    """`linear` is 1 for each record and column, but NaN where the linear theory does not apply."""
    return found.covariance_from(record, last, scale) * linear[record, :, None] * linear[record : last + 1, None, :]


def _covariances(
    scenario: Scenario, found: Variance, scale: int, spans: list[tuple[int, int]], shown: list[int], linear: Floats
) -> pd.DataFrame:
    values = np.concatenate([_later(found, first, last, scale, linear)[:, shown][:, :, shown] for first, last in spans])
    pairs = np.array([(first, later) for first, last in spans for later in range(first, last + 1)])
    pair, one, other = np.indices(values.shape).reshape(3, -1)
    (first, second), names = np.array(scenario.records)[pairs.T[:, pair]], text_column(scenario.columns)
    columns = {"time": first, "output": names.take(one), "time2": second, "output2": names.take(other)}
    return frame_of(columns | {"covariance": values.ravel()})


def covariance_frame(
    scenario: Scenario, found: Variance, scale: int, names: Sequence[str], records: Sequence[int]
) -> pd.DataFrame:
    """`records` must rise."""
    if len(names) * len(records) > _MOST_SIDE:
        raise ScenarioError(f"that is over {_MOST_SIDE:,} outputs × times. Ask for the covariance of fewer.")
    shown = [found.names.index(name) for name in names]
    linear = np.where(rough_cells(scenario, found, scale), np.nan, 1.0)
    square = np.zeros((len(names), len(records), len(names), len(records)))
    for first, record in enumerate(records):
        with_later = _later(found, record, records[-1], scale, linear)[:, shown][:, :, shown]
        for second in range(first, len(records)):
            block = with_later[records[second] - record]
            square[:, first, :, second], square[:, second, :, first] = block, block.T
    index = pd.MultiIndex.from_product([names, [scenario.records[k] for k in records]], names=["output", "time"])
    return pd.DataFrame(square.reshape(len(index), len(index)), index=index, columns=index)
