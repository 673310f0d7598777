"""The classes of a long-run population. They need finer elements and steps than its totals do."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.layout import Layout, class_limits
from ibm._theory.demography.adaptation import with_axes
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.structure import HasSystem
from ibm._theory.demography.system import System
from ibm._theory.life.axis import ElementAxis
from ibm._theory.life.meshes import split, with_edges
from ibm._theory.life.sums import in_classes
from ibm._theory.life.work import CrowdedError

T = TypeVar("T", bound=HasSystem)
CLASS_TOLERANCE = 2e-3  # of N, for the change in any class from one mesh to the next
_ROUGH = 0.25  # of that: an element whose highest term holds more is halved
_MOST_NODES, _MOST_COUPLED_NODES = 20_000, 1200
_ORDER = 5  # with one meshed trait, and 1 less for each
_ROUNDS = 10
_UNSETTLED = 2.0  # times the last change, if that was still over the tolerance
_WORK = 1.0  # past which no further round is begun


def settled_classes(
    state: T, layout: Layout, fish_of: Callable[[T], tuple[Floats, Floats]], on: Callable[[T, System], T | None]
) -> tuple[T, float]:
    """The state on a mesh that suits the classes, and their largest error as a share of N.

    `fish_of` gives a state's unknowns and its fish, and `on` finds the same state in another system.
    """
    if not (state.system.life.field.meshed and layout.tables):
        return state, 0.0
    start, shares, error = state.system.work.done, _shares(state.system, *fish_of(state), layout), None
    with suppress(CrowdedError, InapplicableError, np.linalg.LinAlgError):
        for turn in range(_ROUNDS):
            system = _finer(state.system, fish_of(state)[1], layout, is_first=not turn)
            if not (system and (found := on(state, system))):
                break
            finer = _shares(system, *fish_of(found), layout)
            state, shares, error = found, finer, float(max(np.abs(finer - shares).max(), -finer.min()))
            if error <= CLASS_TOLERANCE or system.work.done - start > _WORK:
                break
    if error is None:
        error = max(_roughness(state.system, axis, fish_of(state)[1]).max() for axis in state.system.life.field.meshed)
    return state, float(error * (_UNSETTLED if error > CLASS_TOLERANCE else 1))


def without_ripples(counts: Floats, layout: Layout, living: float) -> Floats:
    """With no class below 0, and each table adding up to the living."""
    counts = np.maximum(counts, 0)
    for table in layout.tables:
        counts[table.span] *= living / counts[table.span].sum()
    return counts


def _shares(system: System, y: Floats, fish: Floats, layout: Layout) -> Floats:
    return classes(system, y, [fish / system.fish(fish).sum()], layout)[0]


def _roughness(system: System, axis: ElementAxis, fish: Floats) -> Floats:
    """Of each element, as a share of N."""
    lines = system.life.field.lines(axis.name, system.fish(fish).sum(axis=0, keepdims=True))
    return axis.roughness(lines.reshape(-1, axis.size).sum(axis=0), of_fish=True) / system.fish(fish).sum()


def _finer(system: System, fish: Floats, layout: Layout, is_first: bool) -> System | None:
    """A class that is made of whole elements is counted exactly, however the fish pile up in it."""
    counted = {trait.name: trait for table in layout.tables for trait in table.axes}
    axes = list(system.life.field.axes.values())
    for place, axis in enumerate(axes):
        if axis.elements and axis.name in counted and is_first:
            edges = with_edges(axis.edges, class_limits(counted[axis.name]), 1e-3)
            axes[place] = replace(axis, edges=edges, order=min(axis.order, _ORDER - len(system.life.field.meshed)))
        elif axis.elements and axis.name in counted:
            roughness = _roughness(system, axis, fish)
            is_rough = roughness >= min(_ROUGH * CLASS_TOLERANCE, roughness.max() / 4)
            if system.model.period:  # cohorts pass through the elements between them
                is_rough[: np.flatnonzero(is_rough).max(initial=0)] = True
            axes[place] = split(axis, 1 + is_rough)
    most = _MOST_COUPLED_NODES if system.model.is_coupled else _MOST_NODES
    is_affordable = np.prod([axis.size for axis in axes]) * system.cohorts <= most
    return with_axes(system, axes, level=system.level + (not is_first)) if is_affordable else None


def classes(system: System, y: Floats, weights: Sequence[Floats], layout: Layout) -> Floats:
    """[weight, class] the sums of each of the weights [unknown], with the riding traits of y."""
    model = system.model
    kind, first = system.kinds
    values = system.felt(model.last, y, model.last.start, ()).values
    shape = (system.cohorts, system.life.field.size)
    centres = {name: np.broadcast_to(values[name], shape)[:, first].ravel() for name in model.rules.sharp}
    widths = dict.fromkeys(centres, np.zeros((0, system.cohorts * len(first))))
    own = kind == np.arange(len(first))[:, None]
    sheets = [(system.fish(each)[:, None] * own).reshape(-1, shape[1]) for each in weights]
    return np.array([in_classes(layout, system.life.field, fish, centres, widths) for fish in sheets])
