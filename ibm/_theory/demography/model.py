"""A scenario's long run as programs: one period as a row of stages, and which traits ride on cohorts.

A scenario in which nothing depends on time has one stage, and no period.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ibm._formula.means import has_draws
from ibm._formula.switches import COMPARISONS, is_kink, is_switch, kink_level, switches
from ibm._formula.tree import TIME, TRAIT_KINDS, Call, Draw, Kind, Node, Number, Symbol, replaced, walk
from ibm._scenario.edit import derived, parameter_formulas, read_by_settings
from ibm._scenario.feedback import sums_needed, timing
from ibm._scenario.kinks import has_joint_kink
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, FrozenMap, Profile, Total
from ibm._theory.demography.pulses import brief_pulses
from ibm._theory.demography.reduced import (
    FAILURES,
    InapplicableError,
    chance_in,
    is_stocked,
    lasting_formulas,
    period_of,
    reduced_scenario,
    require_fixed,
)
from ibm._theory.life.crossings import levels_in
from ibm._theory.life.effects import EventEffects
from ibm._theory.life.life import Recent, Rules
from ibm._theory.life.meshes import first_axes, probes, switch_times, threshold_levels
from ibm._theory.life.programs import ONE, ZERO, ArrayProgram, Values, keys_in, traits_in
from ibm._theory.life.space import LifeSpace, bound
from ibm._theory.marks import marks_of

T = TypeVar("T")
_MOST_MESHED = 3
_SAME_PHASE = 1e-7  # of the period
_PI = Number(math.pi)


class ManyCohortsError(Exception):
    """Births come so often in a life that elements do better than cohorts."""


class StageAction:
    """What happens together: all that has a rate or, with an `event`, that alone.

    An action that `is_instant` has only the `when` events.
    """

    def __init__(self, model: "LongRunModel", event: Event | None, is_instant: bool = False) -> None:
        space = model.space
        rules = model.rules
        self.event = event
        events = (
            [event]
            if event
            else [*rules.ongoing, *(e for e in space.events if e.rate and e.per_population and not e.set)]
        )
        events = [e for e in events if e.when or not is_instant]
        self.effects = rules.effects(
            [e for e in events if not e.per_population], is_ongoing=not event, moves=not is_instant
        )
        arriving = [e for e in events if e.per_population]
        self.arrivals = EventEffects(space, arriving) if arriving else None
        bearers = [*self.effects.bearers, *(self.arrivals.bearers if self.arrivals else ())]
        self.newborn = {e.name: rules.newborn(e, rules.gridded) for e in bearers}
        self.starts_cohort = bool(event and self.newborn and rules.sharp)
        movers = {v.name: v.drift for v in space.scenario.environment} | {n: t.drift for n, t in space.traits.items()}
        changes = {
            name: formula.node for name, formula in (event.set if event else {} if is_instant else movers).items()
        }
        self.changed = [
            name
            for name in (*model.free, *model.riding)
            if changes.get(name, ZERO) != ZERO or (event and name in changes)
        ]
        self.changes = ArrayProgram(changes[name] for name in self.changed)
        self.entries = (
            ArrayProgram(event.newborn[name].node for name in model.riding) if event and self.starts_cohort else None
        )
        assignments = [*self.newborn.values(), *(rules.jump(e) for e in events if e.set and not e.per_population)]
        self.placing = frozenset().union(*(each.reads - each.traits for each in assignments))
        self.reads = self.placing.union(
            *(each.reads for each in (self.effects, self.arrivals, self.changes, self.entries) if each)
        )
        named = [Symbol(Kind.TOTAL, name) for name in self.reads & model.sums]
        self.sums = sums_needed(space.scenario, named) if named else set()
        summed = [item for item in space.sums if item.name in self.sums]
        self.reads |= keys_in(*(item.of.node for item in summed))
        self.totals = [
            name for name in self.sums if name == "N" or name in (i.name for i in summed if isinstance(i, Total))
        ]
        self.totals.sort()
        self.is_linear_if_rare = not (self.changed or self.reads & {*model.free, *model.riding})
        self.is_linear = self.is_linear_if_rare and not self.sums
        self.is_idle = not (events or self.changed or self.effects.terms[1:])
        trees = [*(item.node for e in events for item in e.formulas()), *changes.values(), *(i.of.node for i in summed)]
        self._model = model
        self._trees = [] if event else trees

    @cached_property
    def levels(self) -> ArrayProgram:
        """Those that a population passes all at once: they read the time, shared values or a cohort's traits."""
        return ArrayProgram(self._levels(self._model))

    def _levels(self, model: "LongRunModel") -> Iterator[Node]:
        moving = {*model.free, *model.rules.sharp, *self.totals}
        known = {
            *moving,
            *model.parameters,
            *model.constants,
            "t",
            *(set(model.rules.gridded) - set(model.rules.meshed)),
        }

        def is_followed(tree: Node) -> bool:
            """One that reads the time alone ends a stage."""
            read = keys_in(tree) - model.parameters.keys()
            return bool(read & moving or read > {"t"}) and read <= known and not has_draws(tree)

        for tree, targets in levels_in([model.without_kinks(tree) for tree in self._trees]):
            if is_followed(tree):
                yield tree if targets is not None else Call("sin", (Call("*", (tree, _PI)),))
        forced = {
            v.name
            for v in model.space.scenario.environment
            if keys_in(v.drift.node) <= {v.name, "t", *model.parameters}
        }
        kinks = (kink_level(node) for node in walk(*self._trees) if is_kink(node))
        yield from (tree for tree in kinks if is_followed(tree) and keys_in(tree) & moving <= forced)
        parts = set(walk(*self._trees)) if model.pulses else set()
        for pulse in (pulse for pulse in model.pulses if pulse.part in parts):
            yield from filter(is_followed, marks_of(pulse))


class PeriodStage(NamedTuple):
    action: StageAction
    start: float
    span: float  # 0 for an event
    births: int = 0  # how many cohorts have started in this period, its own included


class LongRunModel:
    """`reported` names further traits to keep, with all totals and tallies. The `varied` parameters may be changed.

    Where all births are scheduled, the fish are in cohorts, one for each birth. Age and the `riding` traits, in which
    the fish of a cohort and a fixed state are alike, are then exact numbers. Every other trait is gridded,
    as all are without `cohorts`.
    """

    def __init__(
        self,
        whole: Scenario,
        *,
        arrivals: bool = True,
        reported: Collection[str] | None = None,
        varied: Collection[str] = (),
        cohorts: bool = True,
    ) -> None:
        self.whole = whole
        self._options = {"arrivals": arrivals, "reported": reported, "varied": varied, "cohorts": cohorts}
        self.parameters = {name: np.float64(value) for name, value in whole.parameters.items()}
        self.varied_names = varied
        self.varied = self.moved_by(varied) if varied else set()
        self._zeros = {name: 0.0 for name, value in whole.parameters.items() if not value and name not in self.varied}
        core = reduced_scenario(bound(whole, self._zeros), arrivals=arrivals, reported=reported is not None)
        require_fixed(core, whole)
        if chance := chance_in(core):
            raise InapplicableError(f"{chance}, so the population's course differs from path to path.")
        space = self.space = LifeSpace(core, reported or ())
        self.sums = {"N", *(item.name for item in space.sums)}
        self.period = period_of(space.scenario)
        self.pulses = brief_pulses(space.scenario, self.period) if self.period else []
        setters = [event for event in space.events if event.per_population and event.every]
        self.free = [v.name for v in core.environment if v.drift.node != ZERO or any(v.name in e.set for e in setters)]
        self.constants = [variable.name for variable in core.environment if variable.name not in self.free]
        sharp = self._cohort_traits() if cohorts else set()
        self.riding = [name for name in space.traits if name in sharp and name != "age"]
        self.points = first_axes(space, space.traits.keys() - sharp, self.parameters)
        meshed = [name for name, axis in self.points.items() if axis is None]
        if len(meshed) > _MOST_MESHED:
            raise InapplicableError(f"it depends on {len(meshed)} continuous traits, and the limit is {_MOST_MESHED}.")
        self.rules = Rules(space, self.points, meshed, {*self.parameters, *self.constants} - self.varied)
        self.rules.ongoing = [event for event in space.fish_events if event.rate or event.when]
        self.rules.is_steady = not self.period
        self._require_supported()
        self.flow = StageAction(self, None)
        self.stages = self._laid_out(self.period) if self.period else [PeriodStage(self.flow, 0.0, 1.0)]
        self.vanishing: list[bool] = []  # what `System.can_vanish` has found of the environment
        self.sizes: dict[str, float] = {}  # of variables that chance moves about a mean which may be 0
        self.systems = Recent[Any](16)  # the small ones at its own parameters, which all parts of the work share
        self.last = PeriodStage(self.flow, self.period or 0.0, 0.0, self.stages[-1].births if self.stages else 0)
        self.has_feedback = any(stage.action.sums for stage in self.stages)
        self.is_linear = all(stage.action.is_linear for stage in self.stages) and not self.riding
        self.is_coupled = any(len(stage.action.totals) < len(stage.action.sums) for stage in self.stages)
        self.is_stocked = is_stocked(core)
        self.counters = dict.fromkeys((*(event.name for event in whole.events), *whole.tallies), np.float64(0))

    @cached_property
    def has_joint_kink(self) -> bool:
        return has_joint_kink(self.whole, {"N", *(total.name for total in self.whole.totals)})

    def _cohort_traits(self) -> set[str]:
        space = self.space
        births = [event for event in space.events if event.offspring]
        if not (births and all(event.every for event in births)):
            return set()
        jumps = [event for event in space.fish_events if event.set]
        fixed = {name for name in space.traits.keys() - space.continuous if not any(name in e.set for e in jumps)}
        sharp = space.continuous - space.noisy - {getattr(item, "trait", "") for item in space.sums}
        while True:
            gridded = {name for name in sharp if not self._can_ride(name, sharp | fixed, births, jumps)}
            for event in (*births, *jumps):
                trees = [item.node for name, item in event.set.items() if name not in sharp and name in space.traits]
                trees += (
                    [tree for name, tree in space.written_out(event.newborn).items() if name not in sharp]
                    if event.offspring
                    else []
                )
                gridded |= traits_in(*trees) & sharp
            if not gridded:
                return sharp if sharp & space.moving or any(sharp & event.set.keys() for event in jumps) else set()
            sharp -= gridded

    def _can_ride(self, name: str, known: set[str], births: list[Event], jumps: list[Event]) -> bool:
        entries = [event.newborn[name].node for event in births]
        setters = [event for event in jumps if name in event.set]
        if name == "age":
            return not (setters or has_draws(*entries) or keys_in(*entries) - self.parameters.keys())
        trees = [self.space.traits[name].drift.node, *entries, *(event.set[name].node for event in setters)]
        is_sure = all(event.probability and event.probability.node == ONE for event in setters)
        is_own = not any("." in each for each in keys_in(*trees)) and not traits_in(*entries) & self.space.continuous
        is_even = not keys_in(*trees) & {item.name for item in self.space.scenario.interactions}
        return is_sure and is_own and is_even and traits_in(*trees) <= known and not has_draws(*trees)

    def _require_supported(self) -> None:
        still = {*self.parameters, *self.constants}
        lookups = {item.name for item in self.space.sums if not isinstance(item, Total)}
        for event in self.space.events:
            for formula in (*event.newborn.values(), *(() if event.per_population else event.set.values())):
                if {name.removeprefix("parent.") for name in keys_in(formula.node)} & lookups:
                    raise InapplicableError(f"{formula} reads a profile or an interaction. Solve the PDE instead.")
            for level, _ in levels_in([event.when.node] if event.when else []):
                read = keys_in(level)
                if (
                    read & set(self.rules.meshed)
                    and len(read - still - (self.space.traits.keys() - self.space.continuous)) > 1
                ):
                    raise InapplicableError(
                        f"the level of {event.when} is not fixed in one trait. Solve the PDE instead."
                    )

    def _laid_out(self, period: float) -> list[PeriodStage]:
        """From just after the events at time 0 to just after those at the period's end."""
        trees = [formula.node for formula in lasting_formulas(self.space.scenario)]
        trees += [Call(">", (mark, ZERO)) for pulse in self.pulses for mark in marks_of(pulse)]
        marks: list[tuple[float, int, Event | None]] = [(period, -1, None)]
        for index, event in enumerate(self.space.events):
            for repeat in range(round(period / event.every) if event.every else 0):
                time = ((event.at or 0) + repeat * (event.every or 0)) % period
                marks.append((period if min(time, period - time) < _SAME_PHASE * period else time, index, event))
        marks += [
            (time, -1, None)
            for time in switch_times(trees, self.parameters, period, kinks=True)
            if time > _SAME_PHASE * period
        ]
        moments: list[list[tuple[float, int, Event | None]]] = []
        for mark in sorted(marks, key=lambda mark: mark[0]):
            is_new = not moments or mark[0] - moments[-1][-1][0] > _SAME_PHASE * period
            moments += [[mark]] if is_new else []
            moments[-1] += [] if is_new else [mark]
        stages: list[PeriodStage] = []
        actions: dict[str, StageAction] = {}
        start = 0.0
        births = 0
        for moment in moments:
            time = period if moment is moments[-1] else max(moment, key=lambda mark: mark[1])[0]
            stages += [] if self.flow.is_idle else [PeriodStage(self.flow, start, time - start, births)]
            for _, _, due in sorted(moment, key=lambda mark: mark[1]):
                if due:
                    actions[due.name] = actions.get(due.name) or StageAction(self, due)
                    births += actions[due.name].starts_cohort
                    stages.append(PeriodStage(actions[due.name], time, 0.0, births))
            start = time
        return stages

    def without_kinks(self, tree: Node) -> Node:
        """Without the switches at which it bends but does not jump, as in `(x < top) * (top - x)`."""
        for call in (call for call in switches(tree) if call.name in COMPARISONS):
            for own, level in (call.args, call.args[::-1]):
                if isinstance(own, Symbol) and own.kind in TRAIT_KINDS and not traits_in(level) and not has_draws(tree):
                    either = [replaced(tree, {call: side}) for side in (ZERO, ONE)]
                    sides = ArrayProgram([*either, *(replaced(each, {own: level}) for each in either)])
                    values = {**probes(self.space, self.parameters, 64), **self._anywhere}
                    table = sides.table(values) if sides.reads <= values.keys() else np.arange(4)
                    is_seen, jumps = (not np.allclose(table[k], table[k + 1], rtol=1e-9, atol=0) for k in (0, 2))
                    if is_seen and not jumps:
                        tree = replaced(tree, {call: ONE})
        return tree

    @cached_property
    def _anywhere(self) -> dict[str, np.ndarray]:
        """Values of no particular size for all that may change."""
        totals = [item.name for item in self.space.sums if not isinstance(item, Profile)]
        names = sorted({*self.varied, *self.free, *self.constants, *totals, "N", "t"})
        return dict(
            zip(names, 10 ** (9 * (np.arange(64 * len(names)) * math.e % 1) - 4).reshape(-1, 64, 1), strict=True)
        )

    @cached_property
    def instant(self) -> StageAction:
        return StageAction(self, None, is_instant=True)

    @cached_property
    def _formulas(self) -> dict[str, Node]:
        """Those of the parameters that read others."""
        return {name: tree for name, tree in parameter_formulas(self.whole).items() if keys_in(tree)}

    def moved_by(self, names: Collection[str]) -> set[str]:
        """These parameters, and those that are formulas of them."""
        moved = set(names)
        for name, tree in self._formulas.items():
            if not moved.isdisjoint(keys_in(tree)):
                moved.add(name)
        return moved

    @cached_property
    def _read(self) -> frozenset[str]:
        core = self.space.scenario
        return keys_in(
            *(
                item.node
                for item in (*self.space.formulas(), *core.dynamics(), *(each.initial for each in core.environment))
            )
        )

    def depends_on(self, name: str) -> bool:
        return bool(self.moved_by({name}) & (self._read | self.structural))

    def shapes(self, trait: str) -> frozenset[str]:
        """The shared values that the thresholds in a trait read."""
        return keys_in(*(tree for tree, _ in threshold_levels(self.space, trait))) - self.space.traits.keys()

    def is_bounded(self, name: str) -> bool:
        """Whether a parameter bears on a probability, which may be as high as it can be."""
        return bool(self._read_by_chances & self.moved_by({name}))

    @cached_property
    def _read_by_chances(self) -> frozenset[str]:
        chances = [item.node for event in self.space.events for item in (event.probability, event.dies) if item]
        nodes = walk(*(item.node for item in self.space.formulas()))
        draws = [node for node in nodes if isinstance(node, Draw) and node.name in ("bernoulli", "binomial")]
        return keys_in(*chances, *draws)

    @cached_property
    def _settings(self) -> set[str]:
        return read_by_settings(self.whole)

    @cached_property
    def structural(self) -> set[str]:
        """The parameters that shape the stages or the axes."""
        waves = [
            node
            for formula in lasting_formulas(self.space.scenario)
            if "t" in keys_in(formula.node)
            for node in walk(formula.node)
        ]
        waves = [
            node for node in waves if is_switch(node) or is_kink(node) or getattr(node, "name", "") in ("sin", "cos")
        ]
        timed = keys_in(*(node for node in waves if keys_in(node) - self.parameters.keys() == {"t"}))
        timed |= keys_in(*(pulse.part for pulse in self.pulses if pulse.symbol == TIME))
        zeros = self._zeros.keys() & keys_in(*(item.node for item in lasting_formulas(self.whole)))
        return {*self._settings, *timed, *zeros}

    def changed(self, values: Mapping[str, float]) -> tuple["LongRunModel", dict[str, np.float64]]:
        """The model that serves these values of some parameters, which may be this one, and all the parameters."""
        parameters = {**self.parameters, **{name: np.float64(value) for name, value in values.items()}}
        moved = self.moved_by(values)
        for name, tree in self._formulas.items():
            if name in moved and name not in values and name in parameters:
                parameters[name] = np.float64(ArrayProgram([tree])(parameters)[0])
        if not any(parameters[name] != self.parameters[name] for name in moved & self.structural & parameters.keys()):
            return self, parameters
        # The loader has nothing more to work out or to refuse, unless a setting or a `when` event is at stake.
        is_plain = not (self.varied or moved & self._settings or any(event.when for event in self.whole.events))
        fixed = FrozenMap({name: float(value) for name, value in parameters.items()})
        whole = derived(self.whole, parameters=fixed) if is_plain else self.whole.with_parameters(**values)
        model = LongRunModel(whole, **self._options)  # type: ignore[arg-type]
        model._formulas = {name: tree for name, tree in self._formulas.items() if name not in values}
        model._settings = self._settings
        return model, parameters

    def environment(self, parameters: Values) -> dict[str, np.float64]:
        """Every variable at time 0."""
        values = {**parameters, "t": np.float64(0)}
        for variable in self.space.scenario.environment:
            values[variable.name] = (
                variable.series.at(0.0)[()] if variable.series else ArrayProgram([variable.initial.node])(values)[0]
            )
        for event in self.space.events:
            if event.on_path and event.at == 0 and not event.every:
                values |= dict(
                    zip(event.set, ArrayProgram(item.node for item in event.set.values())(values), strict=True)
                )
        return {variable.name: np.float64(values[variable.name]) for variable in self.space.scenario.environment}


def neutral_traits(core: LongRunModel, full: LongRunModel) -> set[str]:
    """Those that affect nothing and are handed on unchanged, so that their shares depend on the population's past."""
    space = full.space
    return {
        name
        for name in space.traits.keys() - core.space.traits.keys() - space.moving - space.noisy
        if not full.is_stocked
        and not any(name in event.set for event in space.fish_events)
        and all(event.newborn[name].node == Symbol(Kind.PARENT, name) for event in space.events if event.offspring)
    }


def without_neutral(columns: Mapping[str, float], core: LongRunModel, full: LongRunModel) -> dict[str, float]:
    """These totals or rates, less those that read a neutral trait, directly or not."""
    unsure = neutral_traits(core, full)
    for item in full.space.sums:
        unsure |= {item.name} if {name.removeprefix("other.") for name in keys_in(item.of.node)} & unsure else set()
    for event in full.space.events:
        unsure |= {event.name, *event.tally} if keys_in(timing(event).node) & unsure else set()
        unsure |= {name for name, item in event.tally.items() if keys_in(item.node) & unsure}
    return {name: value for name, value in columns.items() if name not in unsure or columns.get("N") == 0}


def with_cohorts_if_few(work_out: Callable[[bool], T]) -> T:
    """It is told whether its models may have cohorts."""
    try:
        return work_out(True)
    except ManyCohortsError:
        return work_out(False)


def models(
    scenario: Scenario,
    arrivals: bool,
    reported: Collection[str] | None,
    varied: Collection[str] = (),
    cohorts: bool = True,
) -> tuple[LongRunModel, LongRunModel]:
    """The model of all that affects the fish, and that of all that is reported too; one if their traits agree."""
    model = partial(LongRunModel, scenario, arrivals=arrivals, varied=varied, cohorts=cohorts)
    if reported is None:
        return (model(),) * 2
    try:
        full = model(reported=reported)
    except FAILURES:
        return (model(),) * 2
    if not full.space.traits:
        return full, full
    core = LifeSpace(reduced_scenario(full.space.scenario, arrivals=arrivals, reported=False))
    is_alike = list(full.space.traits) == list(core.traits) and "age" not in reported
    return full if is_alike else model(), full
