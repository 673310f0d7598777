"""One solution at one resolution: the renewal equation solved forward, from moment to moment of the timeline."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats
from ibm._formula.tree import Kind
from ibm._scenario.feedback import sums_needed
from ibm._scenario.layout import Layout
from ibm._scenario.parts import Event
from ibm._scenario.path import Path
from ibm._theory.life.assignments import Destination
from ibm._theory.life.faults import raise_faults
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.founders import placed
from ibm._theory.life.life import LifeMatrices
from ibm._theory.life.sheets import Sheets
from ibm._theory.life.space import continuous_draws
from ibm._theory.life.sums import FishGroup, count, in_classes
from ibm._theory.life.work import Work
from ibm._theory.renewal.births import Births
from ibm._theory.renewal.cohorts import GENERATIONS, Cohorts, all_generations, joined, up_to
from ibm._theory.renewal.environment import Course, FormulaContext, SharedState
from ibm._theory.renewal.resolution import RenewalResolution
from ibm._theory.renewal.roster import Roster
from ibm._theory.renewal.survival import CLIPPED, COUNTERS, DIED, Ledger, Survival, Visit

_MOST_STOPS = 200  # switches within one step, and `when` events at one moment
_MOST_FISH = 1e250
_LAST_GENERATION = 1e-11  # of the living: later generations with fewer are added to the one before


@dataclass(frozen=True)
class Trace:
    """Arrays [record, ...]."""

    columns: Floats
    sizes: Floats  # the columns, were no terms of a total to cancel
    books: Floats
    classes: Floats
    generations: Floats
    births: Floats


class RenewalMarch:
    """Founders that are alike stay apart from the field until they jump, as elements cannot hold a moving point.

    `tick` is told each step's share of the whole. `roughness` is what the elements have failed to resolve.
    """

    def __init__(
        self, resolution: RenewalResolution, layout: Layout, path: Path, work: Work, tick: Callable[[float], None]
    ):
        space = self._space = resolution.space
        self._resolution = resolution
        self._layout = layout
        self._work = work
        self._tick = tick
        self._scenario = space.scenario
        self._shared = SharedState(space, path, work)
        self._ledger = Ledger(np.zeros(COUNTERS + len(space.counters)))
        self._main = Survival(LifeMatrices(resolution.rules, resolution.field), self._ledger, work)
        self._births = Births(
            self._main, (resolution.target(often=False), resolution.target(often=True)), self._ledger, work
        )
        self._living = self._founded()
        self._founders = self._size()
        self.steps = 0
        self._alive = 0.0  # at the start of the step
        self._rosters = {each: Roster(each.motion, each.life.field.size, work) for each in self._living}
        inherited = {
            name
            for e in space.fish_events
            if e.offspring and (e.rate or e.when)
            for name in resolution.rules.newborn(e).traits
        }
        self._has_tracks = bool(self._main.motion.moving) and not (
            self._main.reads or self._shared.may_stop or inherited & set(resolution.rules.sharp)
        )
        self._has_whens = any(event.when for event in space.fish_events)
        self._events = {event.name: event for event in space.events}
        self._read_by: dict[str, Collection[str]] = {}
        ongoing = [item.node for e in space.events if not e.probability for item in e.formulas()]
        self._felt = sums_needed(
            self._scenario, [*ongoing, *(item.node for v in self._scenario.environment for item in (v.drift, v.noise))]
        )
        self._drives = self._shared.reads & {*self._felt, *space.counters}
        self._is_trending = bool(
            self._drives or self._felt or any(item.reads(Kind.COUNTER) for item in self._scenario.dynamics())
        )
        self._is_watched = any(event.per_population and event.when for event in space.events)
        self.roughness = {axis.name: np.zeros((2, axis.elements)) for axis in resolution.field.meshed}

    def _founded(self) -> dict[Survival, Cohorts]:
        space = self._space
        resolution = self._resolution
        now = self._shared.now()
        points = Destination(NodeGrid(), list(space.traits), resolution.target(often=False).boxes, resolution.cuts)
        meshed = resolution.rules.meshed
        apart = None
        parts: dict[Survival, list[Cohorts]] = {self._main: [_nobody(self._main)]}
        for group in space.founders:
            survival = self._main
            target = resolution.target(often=False)
            if resolution.unspread and not continuous_draws(
                *(space.written_out(group.traits)[name] for name in meshed)
            ):
                apart = apart or Survival(
                    LifeMatrices(resolution.unspread, NodeGrid()), self._ledger, self._work, self._main
                )
                survival = apart
                target = points
            sheets, fish, clipped = placed(space, group, now, target)
            self._work.spend(800 + fish.size)
            self._ledger.counts[CLIPPED] += clipped
            parts.setdefault(survival, []).append(Cohorts(sheets, fish[..., None]))
        return {survival: joined(each).merged() for survival, each in parts.items()}

    def _size(self) -> float:
        return float(sum(cohorts.fish.sum() for cohorts in self._living.values()))

    def run(self) -> Trace:
        rows = []
        self._settle()
        for moment, steps, ahead in self._resolution.schedule():
            self._advance(moment.time, steps, ahead)
            for index in moment.events:
                self._happen(self._events[self._scenario.events[index].name])
                self._settle()
            if moment.record is not None:
                rows.append(self._record())
        return Trace(*(np.array(column) for column in zip(*rows, strict=True)))

    def _advance(self, end: float, steps: int, ahead: int) -> None:
        shared = self._shared
        start = self._shared.time
        for index in range(1, steps + 1):
            target = end if index == steps else start + (end - start) * index / steps
            stops = 0
            while shared.time < target:
                stops += 1
                course = shared.course(target, may_stop=stops < _MOST_STOPS or shared.is_sudden)
                if self._has_tracks:
                    cohorts = self._living[self._main]
                    self._living[self._main] = self._rosters[self._main].with_tracks(
                        cohorts, course.setting, ahead - index + 1
                    )
                self._step(course, index == steps)
            self._tick((end - start) / steps / self._scenario.end)

    def _step(self, course: Course, is_last: bool) -> None:
        shared = self._shared
        ledger = self._ledger
        setting = course.setting
        before = dict(shared.known)
        self._alive = self._size()
        self._living = {
            each: each.lived(cohorts, setting) if len(cohorts.fish) else cohorts
            for each, cohorts in self._living.items()
        }
        felt = setting
        if self._is_trending:
            # The step's own young count in its totals. They are taken to be as the last step's were.
            groups = [_group(visit, setting, 1 / setting.span) for visit in ledger.visits]
            groups += [
                _group(visit, setting, number / visit.leg.time.max())
                for visit, number in self._births.young
                if self._felt
            ]
            sums = count(groups, self._felt) if groups else self._counted(self._felt)
            if self._drives:
                course = shared.course(course.end, may_stop=False, felt=sums, substeps=course.substeps)
            slopes = {name: slope for name, slope in course.setting.slopes.items() if name not in sums}
            felt = FormulaContext({**course.setting.values, **sums}, slopes, setting.span)

        def felt_on(visit: Visit | None) -> FormulaContext:
            if not (visit and self._felt & {item.name for item in self._scenario.interactions}):
                return felt
            count([*groups, own := _group(visit, felt, 0.0)], self._felt)
            return replace(
                felt,
                values={
                    **felt.values,
                    **{item.name: own.values.get(item.name) for item in self._scenario.interactions},
                },
            )

        self._births.of_population(None, felt)
        self._take(self._births.renewed(setting, felt_on))
        due = shared.follow(course)
        self.steps += 1
        if self._is_trending:
            shared.known |= self._counted(self._felt) if self._drives or self._is_watched else {}
        if self._is_trending and setting.span > 1e-6 * self._resolution.step:
            shared.trend = {
                name: (shared.known[name] - old) / setting.span
                for name, old in before.items()
                if not callable(old) and shared.known[name] != old
            }
        for event in due:
            self._happen(event)
        self._settle(is_due=bool(due) or course.is_stopped or is_last or bool(shared.names))

    def _happen(self, event: Event) -> None:
        """A scheduled event, or any population event."""
        shared = self._shared
        now = FormulaContext(self._shared.now())
        self._alive = self._size()
        names = self._sums_read(event)
        if not event.per_population:
            self._living = {
                each: each.cut_for(event, cohorts.occupied(), now) for each, cohorts in self._living.items()
            }
            self._living = {
                each: each.cut_for(None, cohorts, now) if names else cohorts for each, cohorts in self._living.items()
            }
        groups = self._groups(now, is_cut=not event.per_population) if names or not event.per_population else []
        shared.known |= count(groups, names) if names else {}
        changed = shared.occur(event) if event.on_path else shared.values
        if changed is None:
            return
        now = FormulaContext(shared.now())
        if event.per_population:
            self._births.of_population(event, now)
        else:
            parts = zip(self._living.items(), groups, strict=True)
            self._living = {each: each.happened(event, cohorts, group.values, now) for (each, cohorts), group in parts}
        self._take(self._births.renewed(now, lambda _: now), merges=bool(event.set or event.offspring))
        shared.values = changed
        shared.known |= self._counted(self._felt) if self._drives else {}

    def _sums_read(self, event: Event) -> Collection[str]:
        if event.name not in self._read_by:
            self._read_by[event.name] = sums_needed(self._scenario, [formula.node for formula in event.formulas()])
        return self._read_by[event.name]

    def _settle(self, is_due: bool = True) -> None:
        """Let every `when` event happen whose condition has turned true."""
        has_whens = self._has_whens
        for _ in range(_MOST_STOPS):
            if self._is_watched or self._drives or (is_due and has_whens):
                self._shared.known |= self._counted(self._felt)
            if is_due and has_whens:
                now = FormulaContext(self._shared.now())
                self._living = {each: each.lived(cohorts, now) for each, cohorts in self._living.items()}
                self._take(self._births.renewed(now, lambda _, now=now: now))  # type: ignore[misc]
                self._shared.known |= self._counted(self._felt) if self._is_watched else {}
            if not (event := self._shared.turned_true()):
                return
            self._happen(event)
            is_due = True

    def _take(self, young: list[Cohorts], merges: bool = False) -> None:
        """Add the young to the living, and start a new step."""
        self._verify()
        depth = self._living[self._main].fish.shape[2]
        young = [self._without_empty_generations(each, depth) for each in young]
        for survival, cohorts in self._living.items():
            parts = [cohorts, *young] if survival is self._main else [cohorts]
            self._living[survival] = self._rosters[survival].gathered(parts, merges)
        self._shared.known.update(zip(self._space.counters, self._ledger.counts[COUNTERS:], strict=True))
        self._work.spend(80)
        if not self._ledger.born.sum() < _MOST_FISH:
            problem = f"the predicted population passes {_MOST_FISH:g} at time {self._shared.time:g}"
            raise RunError(f"{self._scenario.source}: {problem}. Shorten the run, or add density dependence.")

    def _verify(self) -> None:
        for faults, fish, share, time in self._ledger.doubts:
            raise_faults(self._scenario, faults, fish, share * max(self._alive * time, abs(fish.sum())))
        self._ledger.doubts.clear()

    def _without_empty_generations(self, young: Cohorts, depth: int) -> Cohorts:
        """The living have `depth` of them already."""
        if young.fish.shape[2] <= depth:
            return young
        sizes = young.fish.sum(axis=(0, 1)).tolist()
        least = _LAST_GENERATION * (self._alive + sum(sizes))
        while len(sizes) > depth and abs(sizes[-1]) < least:
            sizes.pop()
        return Cohorts(young.sheets, up_to(young.fish, len(sizes)))

    def _groups(self, now: FormulaContext, is_cut: bool = False) -> list[FishGroup]:
        groups = []
        for survival, cohorts in self._living.items():
            cohorts = Cohorts(cohorts.sheets, all_generations(cohorts.fish)[..., None])
            cohorts = cohorts if is_cut else survival.cut_for(None, cohorts, now)
            widths = dict(zip(survival.life.rules.sharp, cohorts.sheets.edges.swapaxes(0, 1), strict=False))
            groups.append(FishGroup(survival.life, survival.values(cohorts.sheets, now), cohorts.fish[..., 0], widths))
        return groups

    def _counted(self, names: Collection[str]) -> dict[str, Any]:
        self._work.spend(100 * bool(names))
        return count(self._groups(FormulaContext(self._shared.now())), names) if names else {}

    def _record(self) -> tuple[Floats, ...]:
        ledger = self._ledger
        now = FormulaContext(self._shared.now())
        groups = self._groups(now)
        self._alive = self._size()
        values = {**now.values, **count(groups, {"N", *(item.name for item in self._space.sums)})}
        classes = np.zeros(self._layout.classes)
        generations = np.zeros(GENERATIONS)
        for (survival, cohorts), group in zip(self._living.items(), groups, strict=True):
            survival.check(group.faults, group.fish)
            centres = dict(zip(survival.life.rules.sharp, survival.motion.clipped(cohorts.sheets.x), strict=False))
            widths = dict(zip(centres, cohorts.sheets.edges.swapaxes(0, 1), strict=False))
            classes += in_classes(self._layout, survival.life.field, cohorts.fish.sum(axis=2), centres, widths)
            generations[: cohorts.fish.shape[2]] += cohorts.fish.sum(axis=(0, 1))
            self._work.spend(300 + 0.3 * cohorts.fish[..., 0].size)
        self._verify()
        gross = {
            item.name: sum(np.abs(g.terms[item.name] * g.fish).sum() for g in groups) for item in self._scenario.totals
        }
        if not self.steps and self._resolution.blurs_founders:
            classes = self._classes_of_founders()
        else:
            self._note_roughness(groups[0].fish.sum(axis=0))
        columns = self._scenario.state_columns
        books = [self._founders, ledger.born.sum(), ledger.counts[DIED], ledger.counts[CLIPPED]]
        sizes = [gross.get(name, values[name]) for name in columns]
        return (
            np.array([values[name] for name in columns]),
            np.array(sizes),
            np.array(books),
            classes,
            generations,
            ledger.born.copy(),
        )

    def _classes_of_founders(self) -> Floats:
        space = self._space
        resolution = self._resolution
        classes = np.zeros(self._layout.classes)
        points = Destination(NodeGrid(), list(space.traits), resolution.target(often=False).boxes, resolution.cuts)
        for group in space.founders:
            sheets, fish, _ = placed(space, group, self._shared.now(), points)
            centres, widths = (
                dict(zip(space.traits, rows, strict=False)) for rows in (sheets.x, sheets.edges.swapaxes(0, 1))
            )
            classes += in_classes(self._layout, points.field, fish, centres, widths)
        return classes

    def _note_roughness(self, fish: Floats) -> None:
        field = self._main.life.field
        living = max(self._alive, 1e-300)
        for axis in field.meshed:
            lines = field.lines(axis.name, fish / living)
            present = np.abs(lines[..., : axis.inner]).sum(axis=(0, 1)).reshape(axis.elements, -1).sum(axis=1)
            seen = np.array([present, axis.roughness(lines, of_fish=True).sum(axis=(0, 1))])
            self.roughness[axis.name] = np.maximum(self.roughness[axis.name], seen)


def _nobody(survival: Survival) -> Cohorts:
    rows = len(survival.life.rules.sharp) + 1
    size = survival.life.field.size
    return Cohorts(Sheets.points(np.zeros((rows, 0))), np.zeros((0, size, 1)))


def _group(visit: Visit, setting: FormulaContext, scale: float) -> FishGroup:
    survival = visit.survival
    pieces = visit.leg.pieces
    widths = dict(zip(survival.life.rules.sharp, pieces.edges.swapaxes(0, 1), strict=False))
    return FishGroup(
        survival.life, survival.values(pieces, setting), visit.leg.by_piece(scale * all_generations(visit.time)), widths
    )
