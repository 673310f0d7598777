"""What is reported of a population: its totals, its classes, and its events in a unit of time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.system import System
from ibm._theory.life.work import CrowdedError


class HasSystem(Protocol):
    @property
    def system(self) -> System: ...


T = TypeVar("T", bound=HasSystem)
USELESS = 0.01  # a number whose relative error may be larger is not given
_WORK = 2.0  # past which no further level is begun
_ROUNDING = 1e-9
_CHANCE_AGREEMENT = 6  # the first two levels must agree this many times as closely, as they may do so by chance
_MOST_LEVELS = 7


@dataclass(frozen=True)
class Structure:
    """A population at a whole number of periods, after the events of that moment."""

    columns: Mapping[str, float]  # N, totals and environment variables
    classes: Floats | None = None  # [Layout.classes]
    rates: Mapping[str, float] = field(default_factory=dict)  # of events and tallies, averaged over a period
    class_error: float = 0.0  # the largest, as a share of N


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
