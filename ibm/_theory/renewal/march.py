"""One solution at one resolution: the renewal equation solved forward, from moment to moment of the timeline."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ibm._errors import RunError
from ibm._formula.switches import switches
from ibm._formula.tree import Kind
from ibm._scenario.feedback import sums_needed
from ibm._scenario.layout import Layout
from ibm._scenario.parts import Event
from ibm._scenario.path import Path
from ibm._theory.life.programs import keys_in
from ibm._theory.life.sums import FishGroup, count
from ibm._theory.life.work import Work
from ibm._theory.renewal.births import Births, Felt
from ibm._theory.renewal.environment import Course, FormulaContext, SharedState
from ibm._theory.renewal.lag import Lag
from ibm._theory.renewal.living import LivingCohorts
from ibm._theory.renewal.projection import MOST_STEPS, Projector
from ibm._theory.renewal.records import Trace, TraceRecorder
from ibm._theory.renewal.resolution import RenewalResolution
from ibm._theory.renewal.survival import COUNTERS, DIED, Visit

_MOST_STOPS = 200  # switches within one step, and `when` events at one moment
_MOST_FISH = 1e250
_MOST_BEND = 0.05  # of the environment in a step of level 0. Past that the step is halved.
_LEAST_STEP = 1e-5  # of a step, to which halving may go
_PROBE = 1e-3  # of a step


class RenewalMarch:
    """`tick` is told each step's share of the whole. `roughness` is what the elements have failed to resolve."""

    def __init__(
        self, resolution: RenewalResolution, layout: Layout, path: Path, work: Work, tick: Callable[[float], None]
    ):
        space = self._space = resolution.space
        scenario = self._scenario = space.scenario
        self._resolution = resolution
        self._tick = tick
        self._shared = SharedState(space, path, work)
        living = self._living = LivingCohorts(resolution, self._shared.now(), work)
        targets = (resolution.target(often=False), resolution.target(often=True))
        self._births = Births(living.main, targets, living.ledger, work)
        self._recorder = TraceRecorder(resolution, layout, living, work)
        self.roughness = self._recorder.roughness
        self.steps = 0
        self.lag = Lag(len(scenario.environment))
        self._events = {event.name: event for event in space.events}
        self._read_by: dict[str, Collection[str]] = {}
        ongoing = [item.node for e in space.events if not e.probability for item in e.formulas()]
        ongoing += [item.node for variable in scenario.environment for item in (variable.drift, variable.noise)]
        self._felt = sums_needed(scenario, ongoing)
        self._felt_interactions = [item.name for item in scenario.interactions if item.name in self._felt]
        self._drives = self._shared.reads & {*self._felt, *space.counters}
        self._is_trending = bool(
            self._drives or self._felt or any(item.reads(Kind.COUNTER) for item in scenario.dynamics())
        )
        self._read = keys_in(*(item.node for item in (*space.formulas(), *scenario.dynamics())), *ongoing)
        self._has_whens = any(event.when for event in space.fish_events)
        # A point cohort makes these jump as it passes a threshold.
        self._jumping = [
            t.name for t in scenario.totals if t.name in self._felt and (self._has_whens or switches(t.of.node))
        ]
        self._jumping += ["N"] * ("N" in self._felt and self._has_whens)
        has_alarms = any(event.per_population and event.when for event in space.events)
        self._is_watched = bool(self._shared.has_levels_in_sums or self._jumping or has_alarms)
        is_steady = self._shared.is_still and not self._is_trending and self._births.reads <= set(self._shared.names)
        self._projector = (
            Projector(living, self._births, work)
            if is_steady and not self._is_watched and Projector.suits(living)
            else None
        )
        self._is_jolted = True  # whether something has happened at an instant since the last whole step began
        self._is_counted = False  # whether the felt sums are known for the living as they now are

    def run(self) -> Trace:
        self._settle()
        for moment, steps, ahead in self._resolution.schedule():
            self._advance(moment.time, steps, ahead)
            for index in moment.events:
                self._happen(self._events[self._scenario.events[index].name])
                self._settle()
            if moment.record is not None:
                self._recorder.record(self._shared.now(), is_start=not self.steps)
        return self._recorder.trace()

    def _advance(self, end: float, steps: int, ahead: int) -> None:
        """In equal steps, which are the first of so many `ahead`."""
        start = self._shared.time
        ends = [*(start + (end - start) * index / steps for index in range(1, steps)), end][:steps]
        for done in range(0, steps, MOST_STEPS):
            some = ends[done : done + MOST_STEPS]
            if not self._projected(some, ahead - done):
                for index, target in enumerate(some, done):
                    self._step_to(target, ahead - index, target == end)
            self._tick((end - start) * len(some) / steps / self._scenario.end)

    def _projected(self, ends: list[float], ahead: int) -> bool:
        """Whether the steps that end at these times could be taken at once."""
        if not self._projector:
            return False
        course = self._shared.course(ends[0])
        self._living.lay_tracks(course.setting, ahead)
        if not self._projector.advanced(course.setting, len(ends), ahead):
            return False
        self._shared.follow(replace(course, end=ends[-1]))
        self.steps += len(ends)
        self._read_ledger()
        self._settle()
        return True

    def _step_to(self, end: float, ahead: int, is_last: bool) -> None:
        shared = self._shared
        stops, most_bend = 0, _MOST_BEND / 4**self._resolution.level
        if self._is_jolted and shared.has_levels_in_sums:  # a short step shows where the sums are heading
            self._step(shared.course(shared.time + _PROBE * (end - shared.time)), False)
        self._is_jolted = False
        while shared.time < end:
            stops += 1
            course = shared.course(end, may_stop=stops < _MOST_STOPS or shared.is_sudden)
            if course.bend > most_bend and course.setting.span > _LEAST_STEP * self._resolution.step:
                self._step_to((shared.time + course.end) / 2, 0, False)
                ahead = 0
                continue
            if not shared.may_stop:
                self._living.lay_tracks(course.setting, ahead)
            self._step(course, is_last)

    def _step(self, course: Course, is_last: bool) -> None:
        shared = self._shared
        setting = felt = course.setting
        before = dict(shared.known)
        self._note_lag()
        self._living.live(setting)
        groups: list[FishGroup] = []
        if self._is_trending:
            groups = self._present(setting)
            sums = count(groups, self._felt) if groups else self._living.counted(self._felt, shared.now())
            if self._drives:
                course = shared.course(course.end, may_stop=False, felt=sums, substeps=course.substeps)
            slopes = {name: slope for name, slope in course.setting.slopes.items() if name not in sums}
            felt = FormulaContext({**course.setting.values, **sums}, slopes, setting.span)
        self._births.of_population(None, felt)
        self._renew(setting, partial(self._felt_on, felt, groups))
        due = shared.follow(course)
        self.steps += 1
        if self._is_trending:
            self._recount(self._drives or self._is_watched)
        self._note_lag()
        if self._is_trending and setting.span > 1e-6 * self._resolution.step:
            shared.trend = {
                name: (shared.known[name] - old) / setting.span
                for name, old in before.items()
                if name in self._read and not callable(old) and shared.known[name] != old
            }
        for event in due:
            self._happen(event)
        self._settle(is_due=bool(due) or course.is_stopped or is_last or bool(shared.names))

    def _note_lag(self) -> None:
        shared, living = self._shared, self._living
        if self._drives:
            drivers = [shared.known[name] for name in self._drives]
            self.lag.note_state(living.number, living.ledger.counts[DIED].sum(), shared.values.tolist(), drivers)
        if self._jumping:
            self.lag.note_totals(shared.time, [shared.known[name] for name in self._jumping])
        if shared.has_levels_in_sums:
            self.lag.note_levels(shared.time, shared.levels_in_sums())

    def _present(self, setting: FormulaContext) -> list[FishGroup]:
        """The fish that count in a step's sums. Its own young are taken to come as fast as the last step's."""
        groups = [visit.group(setting, 1 / setting.span) for visit in self._living.ledger.visits]
        young = self._births.young if self._felt else []
        return groups + [
            visit.group(setting, number * setting.span / visit.leg.time.max() ** 2) for visit, number in young
        ]

    def _felt_on(self, felt: FormulaContext, groups: list[FishGroup], visit: Visit | None) -> FormulaContext:
        if not (visit and self._felt_interactions):
            return felt
        count([*groups, own := visit.group(felt, 0.0)], self._felt)
        return replace(felt, values={**felt.values, **{name: own.values[name] for name in self._felt_interactions}})

    def _renew(self, setting: FormulaContext, felt: Felt | None = None, merges: bool = False) -> None:
        """Add the young that the ledger has been told of."""
        young = self._births.renewed(setting, felt or (lambda _: setting), self._living.depth)
        self._living.verify(self._shared.time + setting.span / 2)
        self._living.take(young, merges)
        self._read_ledger()

    def _read_ledger(self) -> None:
        counts = np.add.reduce(self._living.ledger.counts, 1)
        self._is_counted = False
        self._shared.known.update(zip(self._space.counters, counts[COUNTERS:], strict=False))
        if not counts[DIED] + self._living.number < _MOST_FISH:
            problem = f"the predicted population passes {_MOST_FISH:g} at time {self._shared.time:g}"
            raise RunError(f"{self._scenario.source}: {problem}. Shorten the run, or add density dependence.")

    def _recount(self, is_needed: object) -> None:
        if is_needed and not self._is_counted:
            self._shared.known |= self._living.counted(self._felt, self._shared.now())
            self._is_counted = True

    def _happen(self, event: Event) -> None:
        """A scheduled event, or any population event."""
        shared = self._shared
        names = self._sums_read(event)
        self._is_jolted = True
        if event.per_population:
            shared.known |= self._living.counted(names, shared.now())
        else:
            groups = self._living.cut_for(event, FormulaContext(shared.now()), in_sums=bool(names))
            shared.known |= count(groups, names)
        changed = shared.occur(event) if event.on_path else shared.values
        if changed is None:
            return
        now = FormulaContext(shared.now())
        if event.per_population:
            self._births.of_population(self._events[event.name], now)  # whose newborns have their flags
        else:
            self._living.undergo(event, groups, now)
        if event.per_population and not event.offspring:
            self._read_ledger()
        else:
            self._renew(now, merges=bool(event.set or event.offspring))
        shared.values = changed
        self._recount(self._drives)

    def _sums_read(self, event: Event) -> Collection[str]:
        if event.name not in self._read_by:
            self._read_by[event.name] = sums_needed(self._scenario, [formula.node for formula in event.formulas()])
        return self._read_by[event.name]

    def _settle(self, is_due: bool = True) -> None:
        """Let every `when` event happen whose condition has turned true."""
        for _ in range(_MOST_STOPS):
            self._recount(self._is_watched or self._drives or (is_due and self._has_whens))
            if is_due and self._has_whens:
                now = FormulaContext(self._shared.now())
                self._living.live(now)
                self._renew(now)
                self._recount(self._is_watched)
            if not (event := self._shared.turned_true()):
                return
            self._happen(event)
            is_due = True
