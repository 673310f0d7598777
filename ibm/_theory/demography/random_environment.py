"""Growth at zero density in a random environment: that of the mean, and that of a typical path.

The mean obeys a linear equation in which the environment is one more trait of each fish, which its young inherit
(the Feynman–Kac formula). The typical rate is a Lyapunov exponent (Tuljapurkar and Orzack 1980), found along paths.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice
from typing import Any

import numpy as np
from scipy import special

from ibm._formula.arrays import Floats
from ibm._formula.means import has_draws
from ibm._formula.tree import Call, Formula, Kind, Node, Number, Symbol, replaced
from ibm._scenario.edit import derived, with_trees
from ibm._scenario.feedback import timing
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Environment, Event, Founders, FrozenMap, Trait
from ibm._theory.demography.adaptation import first_system
from ibm._theory.demography.cycle import held
from ibm._theory.demography.derivatives import linearised
from ibm._theory.demography.growth import BarrenError, GrowthMode, growths
from ibm._theory.demography.model import LongRunModel, PeriodStage
from ibm._theory.demography.moments import moments
from ibm._theory.demography.random_paths import GROUPS, RandomPaths
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.spectra import roots
from ibm._theory.demography.system import FAINT, System
from ibm._theory.life.linear import Exponential, Operator
from ibm._theory.life.programs import ONE, ZERO, ArrayProgram, finite, keys_in, traits_in
from ibm._theory.life.work import Work

_STEPS = 160  # along the coarser paths, of which the first quarter are left out
_MOST_STEPS = 1000  # the same, where the seasons need more steps than the environment does
_CHANGE_PER_STEP = 0.3  # the environment's fastest rate × the step
_PILOT_JUMPS = 6  # in which the rates of the environment's jumps are surveyed
_LEAD = 0.4  # of the sd of paths' rates: about how far the luckiest of some separate lines runs ahead
_SEASONS = 6  # steps in a period at least, along the coarser paths, if rates change through it
_INSIDE = 1e-4  # of a step: its first rates are read so late, as it may start on a level
_MOST_TRIED = 40  # environments
_MOST_FINE = 300  # unknowns


@dataclass(frozen=True)
class Estimates:
    """Rates with their errors. That of the mean is None where a few paths would make up most of it."""

    typical: tuple[float, float]
    mean: tuple[float, float] | None
    ranges: dict[str, tuple[float, float]]  # of the environment along the paths
    meshed: int  # how many traits are on elements


def _is_sure(event: Event) -> bool:
    return not event.rate and timing(event).node == ONE and not any(item.draws for item in event.set.values())


def _calmed(core: Scenario) -> Scenario:
    """Without its chance, but with every variable free to change and every scheduled event in its place."""

    def calmed(event: Event) -> Event:
        same = {name: replace(item, node=Symbol(Kind.ENVIRONMENT, name)) for name, item in event.set.items()}
        return replace(event, set=FrozenMap(same), probability=replace(timing(event), node=ONE))

    events = [
        event if not event.on_path or _is_sure(event) else calmed(event)
        for event in core.events
        if not (event.on_path and event.rate)
    ]
    variables = [
        replace(
            each,
            noise=replace(each.noise, node=ZERO),
            drift=replace(each.drift, node=Call("+", (each.drift.node, ZERO))),
        )
        for each in core.environment
    ]
    return derived(core, events=tuple(events), environment=tuple(variables))


def _with_replaced(core: Scenario, changes: Mapping[Any, Node]) -> Scenario:
    return with_trees(core, partial(replaced, changes=changes))


def with_shared_traits(core: Scenario) -> Scenario:
    """A trait in which all fish start alike, stay alike and have young that are alike is a part of the environment."""
    for place, trait in enumerate(core.traits):
        own = Symbol(Kind.TRAIT, trait.name)
        first = {group.traits[trait.name].node for group in core.founders}
        is_handed_on = all(
            e.newborn[trait.name].node == Symbol(Kind.PARENT, trait.name) for e in core.events if e.offspring
        )
        is_steady = (
            trait.noise.node == ZERO
            and traits_in(trait.drift.node) == {trait.name}
            and not any(trait.name in e.set for e in core.events)
        )
        is_plain = len(first) == 1 and keys_in(*first) <= core.parameters.keys() and not has_draws(*first)
        if is_handed_on and is_steady and is_plain and not any(item.trait == trait.name for item in core.profiles):
            shared = Symbol(Kind.ENVIRONMENT, trait.name)
            inside = Call("min", (Call("max", (shared, Number(trait.lower))), Number(trait.upper)))
            changes = {own: inside, Symbol(Kind.PARENT, trait.name): inside}
            variable = Environment(trait.name, core.founders[0].traits[trait.name], trait.drift, trait.noise)
            correlation = np.delete(np.delete(core.correlation, place, 0), place, 1)
            traits = tuple(each for each in core.traits if each is not trait)
            rest = derived(
                core,
                traits=traits,
                environment=(*core.environment, variable),
                correlation=tuple(map(tuple, correlation)),
            )
            return with_shared_traits(_with_replaced(rest, changes))
    return core


def along_paths(core: Scenario, work: Work, cohorts: bool = True) -> Estimates:
    """Twice: the second time in steps half as long and, if they are few, on finer elements."""
    model = LongRunModel(_calmed(core), arrivals=False, cohorts=cohorts)
    levels = _calm_growths(core, first_system(model, model.parameters, work))
    fine = _PathEnsemble(core, levels[-1] if levels[-1].system.size < _MOST_FINE else levels[0], 1)
    rough = _typical(*_PathEnsemble(core, levels[0], 0).logs())
    logs, lap = fine.logs()
    rates = _typical(logs, lap)
    halves = [_typical(part, lap) for part in np.array_split(logs, 2)]
    if np.std(rates) > 1e-6 * levels[0].system.pace and np.min(np.corrcoef(halves)) > 0.6:
        raise InapplicableError("the environment does not forget its past, so each path has a growth rate of its own.")
    bias = abs(rates.mean() - rough.mean()) / 2 + abs(levels[-1].rate - levels[0].rate) * (fine.found is levels[0])
    slowness = 0.0 if _mixes(levels[0], lap * len(logs)) else _LEAD * float(np.std(rates))
    typical = (float(rates.mean()), _error(rates) + bias + slowness)
    near, far = (_of_mean(logs, lap, len(logs) // parts) for parts in (8, 5))
    is_sure = np.var(logs[2 * (len(logs) // 5)] - logs[0]) < 1
    mean = (float(far.mean()), _error(far) + bias + abs(far.mean() - near.mean())) if is_sure else None
    return Estimates(typical, mean, fine.ranges, len(model.rules.meshed))


def _calm_growths(core: Scenario, system: System) -> list[GrowthMode]:
    """Two levels, in the calm environment; or in one that chance leads to, if fish breed only there."""
    for held_at in _environments(core, system):
        with suppress(BarrenError):
            return list(islice(growths(system, with_cohort=False, is_settled=False, held_at=held_at), 2))
    raise InapplicableError("no newborn's line goes on breeding in any of the environments that were tried.")


def _environments(core: Scenario, system: System) -> Iterator[Floats | None]:
    yield None
    seen = np.unique(RandomPaths(core, system, system.empty(), 0).survey(), axis=0)
    distances = np.abs((seen - seen.mean(axis=0)) / (np.ptp(seen, axis=0) + 1e-300)).sum(axis=1)
    yield from seen[np.argsort(distances)[np.unique(np.linspace(0, len(seen) - 1, _MOST_TRIED).astype(int))]]


def _mixes(found: GrowthMode, duration: float) -> bool:
    """Whether the population forgets its make-up in this time, as salmon of odd and even years do not."""
    system = found.system
    matrix = held(system, found.point.y, found.fertile)
    rates = roots(matrix, system.model.period, system.pace, system.work).real
    return len(rates) < 2 or (rates[0] - rates[1]) * duration > 10


def _typical(logs: Floats, lap: float) -> Floats:
    return np.diff(logs, axis=0).mean(axis=0) / lap


def _of_mean(logs: Floats, lap: float, window: int) -> Floats:
    """For each group, from the mean growth over one window and over two."""
    starts = len(logs) - 2 * window
    growths = [logs[span : span + starts] - logs[:starts] for span in (window, 2 * window)]
    first, second = (special.logsumexp(each.reshape(starts, GROUPS, -1), axis=(0, 2)) for each in growths)
    return (second - first) / (window * lap)


def _error(values: Floats) -> float:
    """Two standard errors of the mean."""
    return float(2 * values.reshape(GROUPS, -1).mean(axis=1).std(ddof=1) / math.sqrt(GROUPS))


class _PathEnsemble(RandomPaths):
    """The fish along those paths."""

    def __init__(self, core: Scenario, found: GrowthMode, halvings: int) -> None:
        super().__init__(core, found.system, found.point.y * (found.fish == 0) + FAINT * found.fish, halvings)
        self.found = found
        self._halvings = halvings
        self._logs = np.zeros(len(self._y))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        seen = np.concatenate(self._seen)
        return dict(zip(self._system.model.free, zip(seen.min(axis=0), seen.max(axis=0), strict=True), strict=True))

    def logs(self) -> tuple[Floats, float]:
        """[lap, path] the logarithm of N once the start is forgotten, and the length of a lap."""
        system = self._system
        period = self._system.model.period
        step = _CHANGE_PER_STEP / self._pace()
        generations = 20 * min(abs(self.found.parent_age), 1e3 * step)
        pieces = list(self._pieces(step))
        steps = sum(count for stage, _, count in pieces if stage.span)
        longest = _MOST_STEPS * period / steps if period and steps else math.inf
        duration = max(min(_STEPS * step, longest), generations * (len(self.found.fertile) > 1), 40 * (period or 0))
        laps = 8 * math.ceil(duration / (period or step) / 8)
        lap = [(stage, count << self._halvings) for stage, _, count in pieces]
        halves = {
            stage: self._half_step(stage, state, stage.span / (count << self._halvings))
            for stage, state, count in pieces
            if stage.span
        }
        system.work.require(
            laps * sum(count * halves[stage][2] * (500 + 0.8 * self._y.size) for stage, count in lap if stage.span)
        )
        marks = []
        for _ in range(laps + 1):
            marks += [self._logs.copy()]
            for stage, count in lap:
                for index in range(count if stage.span else 0):
                    self._step(stage, stage.start + stage.span * index / count, stage.span / count, *halves[stage])
                if not stage.span:
                    self._happen(stage)
            sizes = np.abs(self._y[:, : system.fish_size].sum(axis=1)) / FAINT
            self._logs += np.log(sizes)
            self._y[:, : system.fish_size] /= sizes[:, None]
            self._seen.append(self._y[:, self._free].copy())
        return np.array(marks[laps // 4 :]), period or step

    def _pieces(self, step: float) -> Iterator[tuple[PeriodStage, Floats, int]]:
        """Of a lap, each with the calm state in it and its steps. They end where the calm population passes a level."""
        system, y = self._system, self.found.point.y
        if not (period := system.model.period):
            yield from ((stage._replace(span=step), y, 1) for stage in system.model.stages)
            return
        if system.model.flow.reads & {"t", *system.model.rules.sharp}:
            step = min(step, period / _SEASONS)
        for stage, own in groupby(moments(system, y), lambda moment: moment.stage):
            start = stage.start
            for _, _, weight, shift in own:
                span = weight * period if stage.span else 0.0
                yield stage._replace(start=start, span=span), y + shift, max(1, math.ceil(span / step - 1e-6))
                start += span

    def _pace(self) -> float:
        """The fastest rate at which the environment jumps or relaxes."""
        system = self._system
        start = self._y.copy()
        pace = 0.0
        for _ in range(_PILOT_JUMPS):
            values = self._values(0.0)
            pace = max(pace, sum(self._by_path(timing(event).node, values).mean() for event in self._jumps))
            for event in self._jumps:
                self._occur(event, 0.0, 1 / (pace or 1))
        self._y = start
        if system.model.stages and not system.model.flow.is_idle:
            derivative = linearised(system, system.model.last, self._y[0], 0.0, False)[1]
            pace += np.abs(np.diag(derivative.restricted(np.arange(system.size)[self._free]).dense())).max(initial=0)
        return max(pace, 2 * abs(self.found.rate), system.pace)

    def _half_step(self, stage: PeriodStage, state: Floats, span: float) -> tuple[Operator, Exponential, int]:
        """The fish's matrix in the calm environment, which takes the stiff part; and the substeps of the rest."""
        system = self._system
        matrix = system.frozen_matrix(stage, state, stage.start + stage.span / 2)
        speeds = sum(
            axis.order**2 * np.abs(finite(self._drift(axis.name, stage))).max() / axis.widths.min()
            for axis in system.life.field.meshed
            if keys_in(system.model.space.traits[axis.name].drift.node) & {"t", *system.model.free}
        )
        return (
            matrix,
            Exponential(matrix.dense() if matrix.is_dense else matrix, span / 2),
            math.ceil(0.1 * speeds * span + 1e-9),
        )

    def _drift(self, name: str, stage: PeriodStage) -> Floats:
        return ArrayProgram([self._system.model.space.traits[name].drift.node]).table(
            self._system.felt(stage, self.found.point.y, stage.start).values
        )

    def _step(
        self, stage: PeriodStage, time: float, span: float, matrix: Operator, half: Exponential, substeps: int
    ) -> None:
        """A step's chance comes at its start. Then Strang's splitting, with Heun's rule of order 3 in the middle."""
        system = self._system
        self._shake(time, span)
        for event in self._jumps:
            self._occur(event, time, span)

        def rest(y: Floats, at: float) -> Floats:
            return system.change_in(stage, y, at) - (matrix @ y.T).T

        def halfway(y: Floats) -> Floats:
            """The environment is kept from its rounding, which would throw a switch at 0."""
            return np.hstack([half(y.T)[0].T[:, : system.fish_size], y[:, system.fish_size :]])

        y = halfway(self._y)
        dt = span / substeps
        for at in time + dt * np.arange(substeps):
            first = rest(y, at + _INSIDE * dt)
            y = y + dt / 4 * (first + 3 * rest(y + 2 * dt / 3 * rest(y + dt / 3 * first, at + dt / 3), at + 2 * dt / 3))
        self._y = halfway(y)
        system.work.spend(400 + 3e-3 * half.entries * len(y))

    def _happen(self, stage: PeriodStage) -> None:
        system = self._system
        event = next(each for each in self._core.events if stage.action.event and each.name == stage.action.event.name)
        if event.on_path and not _is_sure(event):
            self._occur(event, stage.start, 1.0)
            return
        y = (Operator.of(system.size, system.shift()) @ self._y.T).T if stage.action.starts_cohort else self._y
        self._y = y + system.change_in(stage, y, stage.start)


def as_traits(core: Scenario, ranges: dict[str, tuple[float, float]], margin: float) -> Scenario:
    """The scenario in which each fish has an environment of its own, which it hands on to its young.

    Each variable's range reaches past those given by `margin` times their width.
    """
    own = {Symbol(Kind.ENVIRONMENT, name): Symbol(Kind.TRAIT, name) for name in ranges}
    core = _with_replaced(core, own)
    traits = []
    first = {}
    for variable in core.environment:
        low, high = ranges[variable.name]
        reach = margin * (high - low) or 1 + abs(high)
        traits.append(Trait(variable.name, low - reach, high + reach, variable.drift, variable.noise, 1))
        first[variable.name] = (
            variable.initial
            if not variable.series
            else replace(variable.initial, node=Number(variable.series.values[0]))
        )
    for event in (event for event in core.events if event.on_path and event.at == 0 and not event.every):
        before = {Symbol(Kind.TRAIT, name): formula.node for name, formula in first.items()}
        first |= {name: replace(item, node=replaced(item.node, before)) for name, item in event.set.items()}
    copies = {name: replace(formula, node=Symbol(Kind.PARENT, name)) for name, formula in first.items()}
    events = [
        replace(
            event,
            per_population=False,
            newborn=FrozenMap({**copies, **event.newborn, **copies} if event.offspring else {}),
        )
        for event in core.events
        if event.at is None or event.every
    ]
    lowest = {trait.name: Formula(Number(trait.lower), trait.name, "") for trait in (*core.traits, core.age_classes)}
    groups = core.founders or (Founders(Formula(ONE, "initial", ""), FrozenMap(lowest)),)
    founders = tuple(replace(group, traits=FrozenMap({**first, **group.traits, **first})) for group in groups)
    correlation = np.eye(len(core.traits) + len(traits))
    correlation[: len(core.traits), : len(core.traits)] = core.correlation
    return derived(
        core,
        traits=(*core.traits, *traits),
        environment=(),
        events=tuple(events),
        founders=founders,
        correlation=tuple(map(tuple, correlation)),
    )
