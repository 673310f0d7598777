"""The parts of a resolved scenario: validated, immutable, and with every default filled in."""

from __future__ import annotations

import math
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibm._formula.arrays import Floats
from ibm._formula.tree import Formula

FORMAT = 1
SAME_TIME = 1e-9  # times closer than this share of their size are one moment
V = TypeVar("V")


class FrozenMap(Mapping[str, V]):
    """An ordered, read-only mapping that can be hashed and pickled."""

    def __init__(self, items: Mapping[str, V] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    # The dictionary's own are several times as quick as those that `Mapping` would supply.
    def __contains__(self, key: object) -> bool:
        return key in self._items

    def keys(self) -> KeysView[str]:
        return self._items.keys()

    def values(self) -> ValuesView[V]:
        return self._items.values()

    def items(self) -> ItemsView[str, V]:
        return self._items.items()

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclass(frozen=True)
class Trait:
    """A continuous trait, dX = drift dt + noise dW between two walls, or a discrete one.

    A discrete trait has `states`. Its value is a state's index, and its drift and noise are 0.
    It is reported in `bins` classes, which are equal on its `class_scale`.
    """

    name: str
    lower: float
    upper: float
    drift: Formula
    noise: Formula
    bins: int
    unit: str = ""
    states: tuple[str, ...] = ()
    is_log: bool = False
    cuts: tuple[float, ...] = ()  # the edges between uneven classes, as a fit needs; no file can state them

    def class_scale(self, values: ArrayLike) -> Floats:
        """The values, or their logarithms if the classes are logarithmic."""
        values = np.asarray(values, np.float64)
        return np.log(np.maximum(values, math.ulp(0))) if self.is_log else values

    def shifted(self, values: ArrayLike, share: float) -> Floats:
        """The values moved by this share of the range, on the classes' scale."""
        lower, upper = self.class_scale([self.lower, self.upper])
        shift = share * (upper - lower)
        return np.multiply(values, math.exp(shift)) if self.is_log else np.add(values, shift)


@dataclass(frozen=True)
class Total:
    """A formula summed over the living. A `hidden` one serves an output and is left out of result files."""

    name: str
    of: Formula
    hidden: bool = False


@dataclass(frozen=True)
class Profile:
    """`of` summed over the living whose `trait` (a continuous one, or age) is strictly below the argument."""

    name: str
    trait: str
    of: Formula


@dataclass(frozen=True)
class Interaction:
    """For each fish, `of` summed over the living as the other fish, itself included."""

    name: str
    of: Formula


Sum = Total | Profile | Interaction


@dataclass(frozen=True)
class Series:
    """Values at rising times, the first at or before 0. The last value holds to the end."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolate: bool

    def at(self, times: ArrayLike) -> Floats:
        """The value at each time. A time that falls short of a row's by rounding alone counts as that row's."""
        knots, values, slopes = self._lines
        row = self._row(times)
        return values[row] + slopes[row] * np.maximum(np.asarray(times) - knots[row], 0)

    def slope(self, times: ArrayLike) -> Floats:
        """The rate of change from each time on."""
        return self._lines[2][self._row(times)]

    def _row(self, times: ArrayLike) -> NDArray[np.intp]:
        return np.maximum(self._lines[0].searchsorted(np.multiply(times, 1 + SAME_TIME), side="right") - 1, 0)

    @cached_property
    def _lines(self) -> tuple[Floats, Floats, Floats]:
        knots, values = np.array(self.times), np.array(self.values)
        slopes = np.append(np.diff(values) / np.diff(knots), 0.0) if self.interpolate else np.zeros(len(knots))
        return knots, values, slopes


@dataclass(frozen=True)
class Environment:
    """One number that all share: dE = drift dt + noise dW (Itô, no walls), or a series that no event sets.

    `initial` reads only parameters and `t`. With a series, all three formulas are 0.
    """

    name: str
    initial: Formula
    drift: Formula
    noise: Formula
    series: Series | None = None


@dataclass(frozen=True)
class FounderRows:
    """The cells that founders' formulas read, as numbers: one column for each `Kind.ROW` symbol, NaN if empty."""

    file: str
    lines: tuple[int, ...]
    columns: FrozenMap[tuple[float, ...]]


@dataclass(frozen=True)
class Founders:
    """One group of founders. With a survey, each of its rows gives `count` of them.

    `traits` holds every trait and age, each after those that it reads.
    """

    count: Formula
    traits: FrozenMap[Formula]
    survey: FounderRows | None = None


@dataclass(frozen=True)
class Event:
    """Something that happens at a moment. Exactly one of `rate`, `probability` (scheduled) and `when` is given.

    `set` is simultaneous, and names traits or age, or environment variables if `per_population`.
    With `offspring`, `newborn` holds every trait and age, each after those that it reads.
    `partner` is the weight by which one other fish is chosen. Without it, no formula reads the other fish.
    """

    name: str
    per_population: bool
    rate: Formula | None
    probability: Formula | None
    when: Formula | None
    dies: Formula | None
    set: FrozenMap[Formula]
    offspring: Formula | None
    newborn: FrozenMap[Formula]
    tally: FrozenMap[Formula]
    at: float | None = None
    every: float | None = None
    partner: Formula | None = None
    partner_dies: Formula | None = None

    @property
    def on_path(self) -> bool:
        """Whether it changes the environment, so that it happens once for all copies under `--scale`."""
        return self.per_population and bool(self.set)

    def formulas(self) -> Iterator[Formula]:
        optional = (self.rate, self.probability, self.when, self.partner, self.dies, self.partner_dies, self.offspring)
        yield from (formula for formula in optional if formula)
        for table in (self.set, self.newborn, self.tally):
            yield from table.values()


@dataclass(frozen=True)
class Moment:
    """A time at which a step must end: series take their new values, then `events` run, then the record is made."""

    time: float
    events: tuple[int, ...]  # indices into `Scenario.events`, in the file's order
    record: int | None  # index into `Scenario.records`
