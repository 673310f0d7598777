"""The records of one solution. Classes are counted for many records at once."""

from dataclasses import dataclass

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.layout import Layout
from ibm._theory.life.crossings import Ints
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.founders import placed
from ibm._theory.life.programs import Values
from ibm._theory.life.sheets import Sheets
from ibm._theory.life.sums import count, in_classes_by
from ibm._theory.life.work import Work
from ibm._theory.renewal.cohorts import GENERATIONS, Cohorts, all_generations, joined
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.living import LivingCohorts
from ibm._theory.renewal.resolution import RenewalResolution
from ibm._theory.renewal.survival import CLIPPED, DIED, Survival

_MOST_WAITING = 20_000  # nodes and classes, of the records whose classes are still to be counted


@dataclass(frozen=True)
class Trace:
    """Arrays [record, ...]."""

    columns: Floats
    sizes: Floats  # the columns, were no terms of a total to cancel
    books: Floats
    classes: Floats
    generations: Floats
    births: Floats


class TraceRecorder:
    """`roughness` is what the elements have failed to resolve."""

    def __init__(self, resolution: RenewalResolution, layout: Layout, living: LivingCohorts, work: Work) -> None:
        self._resolution = resolution
        self._layout = layout
        self._living = living
        self._work = work
        scenario = self._scenario = resolution.space.scenario
        self._sums = {"N", *(item.name for item in resolution.space.sums)}
        self._columns = scenario.state_columns
        widths = (len(self._columns), len(self._columns), 4, layout.classes, GENERATIONS, GENERATIONS)
        self._trace = Trace(*(np.zeros((len(scenario.records), width)) for width in widths))
        self._waiting: dict[Survival, list[Cohorts]] = {survival: [] for survival in living.cohorts}
        self._numbers: list[float] = []  # of the living at those records
        self._load = 0
        self._next = 0
        self.roughness = {axis.name: np.zeros((2, axis.elements)) for axis in resolution.field.meshed}

    def record(self, shared: Values, is_start: bool) -> None:
        living, ledger, trace, row = self._living, self._living.ledger, self._trace, self._next
        groups = living.groups(FormulaContext(shared))
        values = {**shared, **count(groups, self._sums)}
        for (survival, cohorts), group in zip(living.cohorts.items(), groups, strict=True):
            survival.check(group.faults, group.fish)
            trace.generations[row, : cohorts.fish.shape[2]] += cohorts.fish.sum(axis=(0, 1))
            self._waiting[survival].append(Cohorts(cohorts.sheets, all_generations(cohorts.fish)[..., None]))
            self._load += group.fish.size + self._layout.classes
            self._work.spend(300 + 0.3 * group.fish.size)
        living.verify(shared["t"])
        trace.columns[row] = [values[name] for name in self._columns]
        for item in self._scenario.totals:
            values[item.name] = sum([np.abs(group.terms[item.name] * group.fish).sum() for group in groups])
        trace.sizes[row] = [values[name] for name in self._columns]
        trace.books[row] = living.founders, ledger.born.sum(), *ledger.counts[DIED : CLIPPED + 1].sum(axis=1)
        trace.births[row] = ledger.born
        self._numbers.append(max(living.number, 1e-300))
        self._next += 1
        if is_start and self._resolution.blurs_founders:
            trace.classes[row] = self._classes_of_founders(shared)
            self._clear()
        elif self._load > _MOST_WAITING:
            self._count_classes()

    def trace(self) -> Trace:
        if self._numbers:
            self._count_classes()
        return self._trace

    def _count_classes(self) -> None:
        records = len(self._numbers)
        for survival, parts in self._waiting.items():
            cohorts = joined(parts)
            record = np.repeat(np.arange(records), [len(part.fish) for part in parts])
            kept = np.flatnonzero(cohorts.fish.any(axis=(1, 2)))
            sheets = Sheets(survival.motion.clipped(cohorts.sheets.x), cohorts.sheets.edges)[kept]
            classes = self._classes(
                survival.life.field, survival.life.rules.sharp, sheets, cohorts.fish[kept, :, 0], record[kept], records
            )
            self._trace.classes[self._next - records : self._next] += classes
        if self.roughness:
            fish = np.array([part.fish.sum(axis=(0, 2)) for part in self._waiting[self._living.main]])
            self._note_roughness(fish / np.array(self._numbers)[:, None])
        self._clear()

    def _clear(self) -> None:
        self._waiting = {survival: [] for survival in self._waiting}
        self._numbers = []
        self._load = 0

    def _classes(
        self, field: NodeGrid, sharp: list[str], sheets: Sheets, fish: Floats, record: Ints, records: int
    ) -> Floats:
        centres, widths = (dict(zip(sharp, rows, strict=False)) for rows in (sheets.x, sheets.edges.swapaxes(0, 1)))
        return in_classes_by(record, records, self._layout, field, fish, centres, widths)

    def _classes_of_founders(self, shared: Values) -> Floats:
        space = self._resolution.space
        points = self._resolution.points()
        classes = np.zeros(self._layout.classes)
        for group in space.founders:
            sheets, fish, _ = placed(space, group, shared, points)
            classes += self._classes(points.field, list(space.traits), sheets, fish, np.zeros(len(fish), np.intp), 1)[0]
        return classes

    def _note_roughness(self, shares: Floats) -> None:
        """Of the living [record, node]."""
        field = self._resolution.field
        for axis in field.meshed:
            lines = field.lines(axis.name, shares)
            present = np.abs(lines[..., : axis.inner]).sum(axis=(1, 2)).reshape(len(shares), axis.elements, -1)
            seen = np.array([present.sum(axis=2), axis.roughness(lines, of_fish=True).sum(axis=(1, 2))])
            self.roughness[axis.name] = np.maximum(self.roughness[axis.name], seen.max(axis=1))
