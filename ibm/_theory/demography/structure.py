"""What is reported of a population: its totals, its classes, and its events in a unit of time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.layout import Layout, class_limits
from ibm._theory.demography.adaptation import with_axes
from ibm._theory.demography.system import System
from ibm._theory.life.meshes import with_edges
from ibm._theory.life.sums import in_classes
from ibm._theory.life.work import CrowdedError


class _HasSystem(Protocol):
    @property
    def system(self) -> System: ...


T = TypeVar("T", bound=_HasSystem)
USELESS = 0.01  # a number whose relative error may be larger is not given
_WORK = 2.0  # past which no further level is begun
_ROUNDING = 1e-9
_CHANCE_AGREEMENT = 6  # the first two levels must agree this many times as closely, as they may do so by chance
_MOST_LEVELS = 7
_MOST_CLASS_NODES = 20_000
_CLASS_ORDER = 5


@dataclass(frozen=True)
class Structure:
    """A population at a whole number of periods, after the events of that moment."""

    columns: Mapping[str, float]  # N, totals and environment variables
    classes: Floats | None = None  # [Layout.classes]
    rates: Mapping[str, float] = field(default_factory=dict)  # of events and tallies, averaged over a period


def settled(
    levels: Iterator[T],
    measure: Callable[[T], Floats],
    scales: Callable[[Floats], Floats],
    tolerance: float,
    most_work: float = _WORK,
) -> tuple[list[T], Floats, Floats]:
    """Levels until their measures agree to this share of their scales, or work is spent; the last one; its error."""
    found: list[T] = []
    measures: list[Floats] = []
    try:
        for level in levels:
            measures.append(measure(level))
            found.append(level)
            if len(found) == 1:
                start = level.system.work.done
                error = np.abs(measures[0]) * _ROUNDING if level.system.is_exact else np.full(len(measures[0]), np.inf)
                continue
            before = error
            error = np.abs(measures[-1] - measures[-2])
            allowed = tolerance * scales(measures[-1]) / (_CHANCE_AGREEMENT if len(found) == 2 else 1)
            # An error that falls slowly is larger than its last change.
            error = error * np.where(
                error > allowed / 10, np.clip(np.where(error < before, error / (before - error), 3), 1, 3), 1
            )
            if not (error > allowed).any() or len(found) >= _MOST_LEVELS or level.system.work.done - start > most_work:
                break
    except CrowdedError:
        if len(found) < 2:
            raise
    return found, measures[-1], error


def with_class_edges(system: System, layout: Layout) -> System:
    """A class that is made of whole elements is counted exactly, however the fish pile up in it."""
    counted = {trait.name: trait for table in layout.tables for trait in table.axes}
    axes = list(system.life.field.axes.values())
    for place, axis in enumerate(axes):
        if axis.elements and axis.name in counted:
            edges = with_edges(axis.edges, class_limits(counted[axis.name]), 1e-3)
            axes[place] = replace(
                axis, edges=edges, order=min(axis.order, _CLASS_ORDER - len(system.life.field.meshed))
            )
    if np.prod([axis.size for axis in axes]) * system.cohorts <= (
        _MOST_CLASS_NODES if not system.model.is_coupled else 1200
    ):
        with suppress(CrowdedError):
            return with_axes(system, axes)
    return system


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
