"""Running replicates in batches, so that the class counts of all of them are never in memory together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm import _options as options
from ibm._engine import Engine
from ibm._errors import ScenarioError
from ibm._formula.arrays import Floats
from ibm._memory import in_words, usable_bytes
from ibm._progress import Advance
from ibm._scenario.layout import BOOKS, Layout, Records
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns, drawn_parameters
from ibm._scenario.path import Path

MAX_SERIES_CELLS = 300_000_000
_PEAK_BYTES_PER_CELL = 40  # five copies: as gathered, joined and framed, and the sorting for the summary; 37 measured
_CELLS_THAT_ALWAYS_FIT = 1_000_000
_BATCH_CELLS = 4_000_000
_BATCH_REPLICATES = 4096


@dataclass(frozen=True)
class ClassSums:
    """Sums over replicates of the fish in each class, and of their squares, as arrays [record, class].

    They are whole numbers, so they come out the same however the replicates were split up.
    """

    replicates: int
    scale: int
    counts: NDArray[np.uint64]
    squares: NDArray[np.uint64]  # modulo 2^64

    @classmethod
    def of(cls, classes: Floats, scale: int) -> ClassSums:
        counts = (classes if scale == 1 else np.rint(classes * scale)).astype(np.int64).view(np.uint64)
        return cls(len(classes), scale, counts.sum(axis=0), np.einsum("ijk,ijk->jk", counts, counts))

    def __add__(self, other: ClassSums) -> ClassSums:
        sums = self.counts + other.counts, self.squares + other.squares
        return ClassSums(self.replicates + other.replicates, self.scale, *sums)

    @property
    def mean(self) -> Floats:
        return self.counts / (self.replicates * self.scale)

    @property
    def sd(self) -> Floats:
        """The squares are taken about a whole number next to the mean, which undoes any overflow and loses no digit."""
        count = np.uint64(self.replicates)
        centre, rest = np.divmod(self.counts, count)
        squares = self.squares - centre * (count * centre + np.uint64(2) * rest)
        spread = squares - np.square(rest.astype(np.float64)) / self.replicates
        return np.sqrt(spread / (self.replicates - 1 or np.nan)) / self.scale


@dataclass(frozen=True)
class Ensemble:
    """Every replicate's columns and books, and the sums of the class counts."""

    columns: Floats  # [replicate, record, Scenario.state_columns]
    books: Floats  # [replicate, record, BOOKS]
    kept_classes: Floats  # [replicate, kept record, class]
    classes: ClassSums

    @classmethod
    def of(cls, records: Records, kept: Sequence[int] = (), scale: int = 1) -> Ensemble:
        sums = ClassSums.of(records.classes, scale)
        return cls(records.columns, records.books, records.classes[:, list(kept)], sums)

    @classmethod
    def joined(cls, batches: Iterable[Ensemble]) -> Ensemble:
        gathering = Gathering()
        for place, batch in enumerate(batches):
            gathering.add(place, batch)
        return gathering.whole()

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def class_mean(self) -> Floats:
        return self.classes.mean

    @property
    def class_sd(self) -> Floats:
        return self.classes.sd


class Gathering:
    """Batches that arrive in any order."""

    def __init__(self) -> None:
        self._parts: dict[int, tuple[Floats, ...]] = {}
        self._classes: ClassSums | None = None

    def add(self, place: int, batch: Ensemble) -> None:
        self._parts[place] = batch.columns, batch.books, batch.kept_classes
        self._classes = self._classes + batch.classes if self._classes else batch.classes

    def whole(self) -> Ensemble:
        """The batches so far, in the order of their places."""
        assert self._classes
        places = sorted(self._parts)
        if len(places) > 1:
            self._parts = {places[0]: tuple(map(np.concatenate, zip(*map(self._parts.get, places), strict=True)))}
        columns, books, kept = self._parts[places[0]]
        return Ensemble(columns, books, kept, self._classes)


def columns_of(scenario: Scenario, ensemble: Ensemble, seed: int) -> dict[str, Floats]:
    """Every column of `series.csv` as an array [replicate, record]."""
    paths = [Path(scenario, seed, replicate) for replicate in range(len(ensemble) if scenario.uncertain else 0)]
    return all_columns(scenario, ensemble.columns, drawn_parameters(scenario, paths))


def engine_options(method: str, scale: int, max_individuals: int) -> dict[str, Any]:
    """The user's options for an engine, checked."""
    return {
        "scale": options.whole_number("scale", scale, 1, options.MAX_SCALE),
        "method": options.one_of("method", method, ("step", "exact")),
        "max_individuals": options.whole_number("max-individuals", max_individuals, 1, 2**40),
    }


def cells_per_replicate(scenario: Scenario) -> int:
    return len(scenario.records) * (len(scenario.state_columns) + len(scenario.outputs) + len(BOOKS))


def require_room(scenario: Scenario, replicates: int) -> None:
    if replicates * cells_per_replicate(scenario) > MAX_SERIES_CELLS:
        raise ScenarioError(
            f"{scenario.source}: {replicates:,} replicates of {len(scenario.records):,} records is more than the "
            f"limit of {MAX_SERIES_CELLS:,} numbers. Use fewer replicates, or record less often."
        )
    require_memory(scenario, replicates, replicates * cells_per_replicate(scenario))


def require_memory(scenario: Scenario, replicates: int, cells: int) -> None:
    """Refuse now the replicates whose tables this machine could not hold once they had all been simulated."""
    needed = cells * _PEAK_BYTES_PER_CELL
    if cells > _CELLS_THAT_ALWAYS_FIT and needed > (usable := usable_bytes()):
        raise ScenarioError(
            f"{scenario.source}: the tables of {replicates:,} replicates of {len(scenario.records):,} records need "
            f"about {in_words(needed)} of memory, and this machine allows {in_words(usable)}. "
            f"Use at most {replicates * usable // needed:,} replicates, or record less often."
        )


def largest_batch(scenario: Scenario, layout: Layout) -> int:
    return min(max(_BATCH_CELLS // (len(scenario.records) * layout.classes + 1), 2), _BATCH_REPLICATES)


def batches(scenario: Scenario, layout: Layout, replicates: range) -> list[range]:
    require_room(scenario, len(replicates))
    size = largest_batch(scenario, layout)
    return [replicates[start : start + size] for start in range(0, len(replicates), size)]


def run_ensemble(
    engine: Engine, seed: int, replicates: range, workers: int, advance: Advance | None, kept: Sequence[int] = ()
) -> Ensemble:
    """`kept` are the records at which each replicate's own class counts are wanted."""
    parts = batches(engine.scenario, engine.layout, replicates)
    return Ensemble.joined(Ensemble.of(engine.run(seed, part, workers, advance), kept, engine.scale) for part in parts)
