"""The tables of growth at zero density and of the equilibrium."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm._formula.arrays import Floats
from ibm._results.frames import class_frames, frame_of, text_column
from ibm._scenario.layout import Layout
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns

if TYPE_CHECKING:
    from ibm._theory.demography import Demography

STABILITY = ("stable", "root_real", "root_imag")
NEUTRAL = 1e-9  # over the run's length: a disturbance that fades more slowly does not count as fading


def with_outputs(scenario: Scenario, known: Mapping[str, float]) -> dict[str, float]:
    """These columns, and the outputs that need no others."""
    if not scenario.outputs:
        return {name: float(known[name]) for name in scenario.columns if math.isfinite(known.get(name, math.nan))}
    state = np.array([[known.get(name, math.nan) for name in scenario.state_columns]])
    columns = all_columns(scenario, state, dict.fromkeys(scenario.uncertain, math.nan), times=[math.nan])
    return {name: float(values[0]) for name, values in columns.items() if math.isfinite(values[0])}


def theory_tables(scenario: Scenario, layout: Layout, found: Demography) -> dict[str, pd.DataFrame]:
    frames: dict[str, pd.DataFrame] = {}
    if found.stable and found.stable.classes is not None and found.reproductive_value is not None:
        values = {"share": found.stable.classes, "reproductive_value": found.reproductive_value}
        frames |= _by_class(layout, values, "stable", "stable_joint")
    if found.sensitivity is not None:
        frames["sensitivity"] = _sensitivities(scenario, found.sensitivity, found.elasticity or {})
    if found.equilibria is not None:
        states = [(scenario, each.structure.columns, each.root) for each in found.equilibria]
        stable = [each.is_stable for each in found.equilibria]
        verdicts = pd.array(stable, "boolean") if None in stable else np.array(stable, bool)
        frames["equilibria"] = frame_of(_state_columns(scenario, states, STABILITY) | {"stable": verdicts})
    if found.equilibrium and found.equilibrium.classes is not None:
        frames |= _by_class(layout, {"count": found.equilibrium.classes}, "equilibrium_density", "equilibrium_joint")
    return frames


def _sensitivities(scenario: Scenario, slopes: Mapping[str, float], elasticities: Mapping[str, float]) -> pd.DataFrame:
    numbers = {"value": scenario.parameters, "sensitivity": slopes, "elasticity": elasticities}
    if not slopes:
        return frame_of({column: np.zeros(0, object) for column in ("parameter", *numbers)})
    columns = {column: np.array([each.get(name) for name in slopes], float) for column, each in numbers.items()}
    return frame_of({"parameter": text_column(list(slopes)), **columns})


def column_name(name: str, own: Collection[str] = STABILITY) -> str:
    """A declared name as a table has it: with `_` after it, if the table has a column of its own by that name."""
    return name + "_" * (name in own)


def states_frame(
    scenario: Scenario,
    states: Sequence[tuple[Scenario, Mapping[str, float], complex | None]],
    own: Collection[str] = STABILITY,
) -> pd.DataFrame:
    """A row for each steady state, with its columns and its leading root. `stable` is empty where that is not known."""
    return pd.DataFrame(_state_columns(scenario, states, own))


def _state_columns(
    scenario: Scenario, states: Sequence[tuple[Scenario, Mapping[str, float], complex | None]], own: Collection[str]
) -> dict[str, Any]:
    rows = [with_outputs(each, columns) for each, columns, _ in states]
    names = [name for name in scenario.columns if name == "N" or any(name in row for row in rows)]
    roots = np.array([complex(math.nan, math.nan) if root is None else root for _, _, root in states], complex)
    is_stable = roots.real < -NEUTRAL / scenario.end
    return {
        **{column_name(name, own): np.array([row.get(name, math.nan) for row in rows], float) for name in names},
        "stable": pd.arrays.BooleanArray(is_stable, np.isnan(roots)) if np.isnan(roots).any() else is_stable,
        "root_real": roots.real,
        "root_imag": roots.imag,
    }


def _by_class(layout: Layout, values: dict[str, Floats], single: str, joint: str) -> dict[str, pd.DataFrame]:
    frames = class_frames(None, layout, {name: array[None] for name, array in values.items()})
    return dict(zip((single, joint), frames.values(), strict=False))
