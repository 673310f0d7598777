"""The map of one period and its derivative; and the residual of a steady state, with or without a period."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ibm._formula.arrays import Floats
from ibm._theory.demography.cohort_blocks import BlockExponential, CohortBlocks, is_by_cohort
from ibm._theory.demography.derivatives import Differences, linearised
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.spectra import Implicit, Matrix
from ibm._theory.demography.system import System
from ibm._theory.life.crossings import Ints
from ibm._theory.life.linear import MOST_DENSE, Exponential, Operator, typical_hazard

Factor = Callable[[Any, bool], Any]  # applies a matrix or, if told, its transpose
AnyExponential = Exponential | BlockExponential

_MOST_DENSE_LINEAR = 900  # unknowns, up to which the map of a flow without feedback is kept as a dense matrix
_ALWAYS_DENSE = 40  # unknowns, up to which that is quicker even for one vector
_UNDERFLOW = 1e-100  # smaller shares would slow a product of matrices
_FAR = 3  # steps: a level that will not be reached within so many is not looked at closely
_AT_ONCE = 1e-7  # of a flow: levels that are passed so close together, or so close to its ends, are passed at once
_SURE_SHARE, _LAST_SHARE = 0.9, 0.02  # of a wait; and of a step, within which all of one is taken
_MOST_PASSAGES = 400
_FIRST_STEPS = 8  # in a period
_FIRST_CONSTANT_STEPS = 12  # the same at constant rates. Those are of order 5, so a level adds only half as many


def chained(factors: list[Factor]) -> Factor:
    def apply(x: Any, transposed: bool = False) -> Any:
        for factor in factors[:: -1 if transposed else 1]:
            x = factor(x, transposed)
        return x

    return apply


def _factor(matrix: Any) -> Factor:
    return lambda x, transposed: (matrix.T if transposed else matrix) @ x


def _plus_one(operator: Operator) -> Factor:
    return lambda x, transposed: x + (operator.T if transposed else operator) @ x


def _plus_product(column: Floats, row: Floats) -> Factor:
    outer = np.multiply.outer
    return lambda x, transposed: x + (outer(row, column @ x) if transposed else outer(column, row @ x))


def residual(system: System, y: Floats, feedback: bool = True) -> tuple[Floats, Matrix]:
    """The mean rate of change of y over a period, and its derivative."""
    period = system.model.period
    if not period:
        return linearised(system, system.model.stages[0], y, 0.0, feedback)
    end, factors = _through_period(system, y, feedback, None, with_factors=True)
    flow = system.model.flow
    most = _MOST_DENSE_LINEAR if system.is_linear(flow) or flow.is_idle else MOST_DENSE
    if system.size <= (_MOST_DENSE_LINEAR if is_by_cohort(system, system.model.last) else most):
        return (end - y) / period, Operator((_dense(factors, system.size) - np.eye(system.size)) / period)
    factor = chained(factors)
    derivative = Implicit(lambda x, transposed: (factor(x, transposed) - x) / period, system.scales(y), system.work)
    return (end - y) / period, derivative


def held(system: System, y: Floats, nodes: Ints) -> Matrix:
    """That derivative among these nodes of fish, with the sums held as they are."""
    if system.model.period:
        label = ("held", system.fertility, system.is_rare, y.tobytes())
        return system.memo(label, lambda: residual(system, y, feedback=False)[1]).restricted(nodes)
    return system.frozen_matrix(system.model.stages[0], y, 0.0).restricted(nodes)


def rate_of_change(system: System, y: Floats) -> Floats:
    if system.model.period:
        return (after_period(system, y) - y) / system.model.period
    return system.change_in(system.model.stages[0], y, 0.0)


def _counts(system: System, y: Floats, rate: float) -> Floats:
    if not system.model.period:
        return system.counts(system.model.stages[0], y, 0.0)
    tally = Tally(rate)
    after_period(system, y, tally)
    counts = np.zeros(len(system.model.space.counters) + 1)
    for stage, state, time, weight in tally.visits:
        counts += weight * math.exp(-rate * time) * system.counts(stage, state, time)
    return counts / system.model.period


def mean_counts(system: System, y: Floats) -> Floats:
    """Events and tallies for a unit of time, from this state on. A bad value that the fish reach is raised."""
    return _counts(system, y, 0.0)[:-1]


def young_per_time(system: System, y: Floats, rate: float) -> float:
    """The same for births, discounted at this rate."""
    return float(_counts(system, y, rate)[-1])


@dataclass
class Tally:
    """The states whose counts, weighted and discounted at this `rate`, add up to a period's."""

    rate: float = 0.0
    visits: list[tuple[PeriodStage, Floats, float, float]] = field(default_factory=list)
    passages: list[float] = field(default_factory=list)  # the times at which levels were passed

    def add(self, stage: PeriodStage, y: Floats, time: float, weight: float = 1.0) -> None:
        self.visits.append((stage, y, time, weight))


def after_period(system: System, y: Floats, counts: Tally | None = None) -> Floats:
    return _through_period(system, y, True, counts, with_factors=False)[0]


def _dense(factors: list[Factor], size: int) -> Floats:
    if factors and isinstance(factors[0], _ConstantFlow):
        return chained(factors[1:])(factors[0].dense, False)
    return chained(factors)(np.eye(size), False)


def _through_period(
    system: System, y: Floats, feedback: bool, counts: Tally | None, *, with_factors: bool
) -> tuple[Floats, list[Factor]]:
    """Unless `with_factors`, those that would take further work are left out."""
    factors = []
    has_whens = any(event.when for event in system.model.space.fish_events)
    for stage in system.model.stages:
        if stage.span:
            y, factor = _flow(system, stage, y, feedback, counts)
            factors.append(factor)
            continue
        if stage.action.starts_cohort:
            shift = system.memo("shift", lambda: Operator.of(system.size, system.shift()))
            y = shift @ y
            factors = [*factors, _factor(shift)]
        if counts is not None:
            counts.add(stage, y, stage.start)
        if with_factors or system.is_linear(stage.action):
            change, derivative = _event(system, stage, y, feedback)
            factors.append(_plus_one(derivative))
        else:
            change = system.change_in(stage, y, stage.start)
        y = y + change
        if has_whens:
            y, factor = _settled(system, stage, y, counts)
            factors.append(factor)
    return y, factors


def _event(system: System, stage: PeriodStage, y: Floats, feedback: bool) -> tuple[Floats, Operator]:
    if not system.is_linear(stage.action) or stage.action.entries:
        return linearised(system, stage, y, stage.start, feedback)
    label = (stage, system.fertility if stage.action.newborn else 1)
    arrivals, derivative = system.memo(label, lambda: linearised(system, stage, np.zeros(system.size), stage.start))
    return arrivals + derivative @ y, derivative


def _settled(system: System, stage: PeriodStage, y: Floats, counts: Tally | None) -> tuple[Floats, Factor]:
    """After the `when` events that an event has set off: the instant rates alone act, for the length of the run."""
    instant = PeriodStage(system.model.instant, stage.start, 0.0, stage.births)
    time = system.model.space.scenario.end
    exponential = _exponential(system, system.frozen_matrix(instant, y, stage.start), time)
    end, mean = exponential(y)
    if counts is not None:
        counts.add(instant, np.append(mean[: system.fish_size], y[system.fish_size :]), stage.start, time)
    return end, lambda x, transposed: exponential(x, 0, transposed)[0]


def _flow(system: System, stage: PeriodStage, y: Floats, feedback: bool, counts: Tally | None) -> tuple[Floats, Factor]:
    """A flow without feedback is worked out once."""
    action = stage.action
    label = (stage, system.fertility if action.effects.bearers else 1)
    if system.is_linear(action) and not action.reads & {"t", *system.model.rules.sharp}:
        flow = system.memo(label, lambda: _ConstantFlow(system, stage))
        return flow.end(y, counts), flow
    if counts is not None or not system.is_linear(action):
        end, factor, own = system.memo(
            (*label, y.tobytes(), feedback, system.is_rare), lambda: _extrapolated(system, stage, y, feedback)
        )
        if counts is not None:
            counts.visits += own.visits
            counts.passages += own.passages
        return end, factor
    arrivals, factor, _ = system.memo(label, lambda: _extrapolated(system, stage, np.zeros(system.size), feedback))
    factor = (
        system.memo((*label, "dense"), lambda: _factor(factor(np.eye(system.size), False)))
        if system.size <= _MOST_DENSE_LINEAR
        else factor
    )
    return arrivals + factor(y, False), factor


class _ConstantFlow:
    """Its steps are all alike. Once it has been put to a matrix, it is kept as a dense one."""

    def __init__(self, system: System, stage: PeriodStage) -> None:
        self._system = system
        self._stage = stage
        share = stage.span / (system.model.period or stage.span)
        self._steps = max(math.ceil(_FIRST_CONSTANT_STEPS * 1.5**system.level * share - 1e-6), 2 + system.level)
        self._span = float(f"{stage.span / self._steps:.12g}")

        label = (self._span, system.fertility if stage.action.newborn else 1)
        self._step: _ConstantStep = system.memo(label, lambda: _ConstantStep(system, stage, self._span))
        self._dense: Floats | None = None

    def end(self, y: Floats, counts: Tally | None) -> Floats:
        if counts is None and not self._step.source.any():
            return self(y, False)
        entered = self._step.exponential(self._step.source, 1)
        means = []
        for _ in range(self._steps):
            y, mean = np.add(self._step.exponential(y), entered)
            means.append(mean)
        if counts and counts.rate:
            for step, mean in enumerate(means):
                counts.add(self._stage, mean, self._stage.start + self._span * (step + 0.5), self._span)
        elif counts:
            counts.add(self._stage, np.mean(means, axis=0), self._stage.start, self._stage.span)
        return y

    @property
    def dense(self) -> Floats:
        if self._dense is None:
            self._dense = self._step.power(self._steps)
        return self._dense

    def __call__(self, x: Any, transposed: bool) -> Any:
        if self._dense is not None or (x.ndim > 1 and len(x) <= _MOST_DENSE_LINEAR) or len(x) <= _ALWAYS_DENSE:
            return (self.dense.T if transposed else self.dense) @ x
        return chained([self._step.factor] * self._steps)(x, transposed)


class _ConstantStep:
    def __init__(self, system: System, stage: PeriodStage, span: float) -> None:
        self._system = system
        source, operator = linearised(system, stage, np.zeros(system.size), stage.start)
        self.source = source * span
        self.exponential = _exponential(system, operator, span)
        self.factor = _stepper(system, self.exponential)

    @cached_property
    def _blocks(self) -> list[tuple[Any, Floats]]:
        """Its matrix within each set of nodes that no fish leaves or joins, such as a sex, and the places of those."""
        size = self._system.size
        matrix = self.factor(np.eye(size), False)
        matrix[np.abs(matrix) < _UNDERFLOW] = 0
        if size <= MOST_DENSE:
            return [(..., matrix)]
        is_linked = np.equal.outer(self._system.member, np.arange(self._system.members + 1)) * 1.0
        count, labels = csgraph.connected_components(is_linked.T @ np.abs(matrix) @ is_linked > 0)
        nodes = [np.flatnonzero(labels[self._system.member] == label) for label in range(count)]
        return [(places := np.ix_(each, each), matrix[places]) for each in nodes]

    def power(self, steps: int) -> Floats:
        matrix = np.zeros((self._system.size,) * 2)
        for places, block in self._blocks:
            self._system.work.spend(1e-4 * len(block) ** 3 * math.log2(2 * steps))
            matrix[places] = np.linalg.matrix_power(block, steps)
        return matrix


def _steps(system: System, stage: PeriodStage) -> int:
    """Those of a level halve those of the last."""
    return max(math.ceil(_FIRST_STEPS * stage.span / (system.model.period or stage.span) - 1e-6), 2) << system.level


def _exponential(system: System, matrix: Operator | CohortBlocks, time: float) -> AnyExponential:
    exponential: AnyExponential
    if isinstance(matrix, Operator):
        gains = system.fish(matrix.T @ (np.arange(system.size) < system.fish_size).astype(float))
        exponential = Exponential(matrix, time, hazard=typical_hazard(-time * gains) if system.model.period else 0.0)
    else:
        exponential = BlockExponential(matrix, time)
    system.work.spend(exponential.cost)
    return exponential


def _stepper(system: System, exponential: AnyExponential) -> Factor:
    def step(x: Any, transposed: bool) -> Any:
        per_entry = 3e-4 if len(x) <= MOST_DENSE else 1.5e-3
        system.work.spend(60 + per_entry * exponential.entries * (x.size / len(x)))
        return exponential(x, 0, transposed)[0]

    return step


def _extrapolated(system: System, stage: PeriodStage, y: Floats, feedback: bool) -> tuple[Floats, Factor, Tally]:
    """Richardson's extrapolation of two runs of order 2. One serves level 0."""
    counts = Tally()
    if not system.level:
        run = FlowRun(system, stage, feedback, counts, 1.0)
        return run.through(y, _steps(system, stage)), chained(run.factors), counts
    coarse, fine = (FlowRun(system, stage, feedback, counts, weight) for weight in (-1 / 3, 4 / 3))
    ends = [run.through(y, _steps(system, stage) * share // 2) for run, share in ((coarse, 1), (fine, 2))]
    first = chained(coarse.factors)
    second = chained(fine.factors)
    end = (4 * ends[1] - ends[0]) / 3
    return end, lambda x, transposed: (4 * second(x, transposed) - first(x, transposed)) / 3, counts


@dataclass(frozen=True)
class RosenbrockStep:
    """An exponential Rosenbrock step (Hochbruck, Ostermann and Schweitzer 2009), linearised about its middle."""

    end: Floats
    mean: Floats
    exponential: AnyExponential

    @classmethod
    def of(
        cls,
        system: System,
        stage: PeriodStage,
        y: Floats,
        middle: Floats,
        time: float,
        span: float,
        feedback: bool = True,
    ) -> RosenbrockStep:
        derivative: Operator | CohortBlocks
        if is_by_cohort(system, stage):
            derivative = CohortBlocks(system, stage, middle, time + span / 2)
            change = derivative.change
        else:
            change, derivative = linearised(system, stage, middle, time + span / 2, feedback)
        exponential = _exponential(system, derivative, span)
        rise, mean = exponential(span * (change + derivative @ (y - middle)), 1)
        return cls(y + rise, y + mean, exponential)


class FlowRun:
    """The steps of one flow. They end where a level is passed, whose moving time adds to the derivative."""

    def __init__(self, system: System, stage: PeriodStage, feedback: bool, counts: Tally | None, weight: float) -> None:
        self._system = system
        self._stage = stage
        self._feedback = feedback
        self._counts = counts
        self._weight = weight
        self.factors: list[Factor] = []
        self._velocity: Floats | None = None
        self._reads_state = bool(
            stage.action.levels.reads & {*system.model.sums, *system.model.free, *system.model.riding}
        )
        self._may_bend = self._reads_state or "t" in stage.action.levels.reads
        self._latest: tuple[float, Floats] | None = None  # a time, and the levels then
        self._latest_rates: tuple[float, Floats] | None = None  # the same, with their rates of change

    def through(self, y: Floats, steps: int) -> Floats:
        return self.along(y, np.linspace(self._stage.start, self._stage.start + self._stage.span, steps + 1)[1:])

    def along(self, y: Floats, targets: Floats) -> Floats:
        """With steps that end at these times, the last of which is the flow's end.

        However soon one level follows another, the time between them is divided as finely as a quarter of the period.
        """
        stage = self._stage
        near = _AT_ONCE * self._stage.span
        time = stage.start
        end, step = stage.start + stage.span, stage.span / len(targets)
        share = step / min((self._system.model.period or math.inf) * 2 / _FIRST_STEPS, stage.span)
        passages, longest = 0, 0.0
        sides = np.sign(self._levels(y, time + near))
        for target in targets:
            while time < target - near:
                waits = self._waits(y, time, sides, target - time)
                wait = max(float(waits.min(initial=np.inf)), 0.0)
                longest = longest or max(share * min(wait, end - time), 2 * near)
                span = min(self._approach(wait, step), target - time, longest if len(sides) else math.inf)
                if span > near:
                    y = self._stepped(y, time, span)
                    time = time + span
                if wait <= span + near and time < end - near:
                    self._pass(y, time, int(waits.argmin()))
                    sides[waits <= wait + near] *= -1
                    passages, longest = passages + 1, 0.0
                if passages > _MOST_PASSAGES:
                    raise InapplicableError("a switch holds the population at its threshold. Solve the PDE instead.")
        return y

    def _approach(self, wait: float, step: float) -> float:
        """A wait is foreseen only roughly, so a long one is cut short and foreseen again."""
        return max(_SURE_SHARE * wait, min(wait, _LAST_SHARE * step)) if self._may_bend else wait

    def _stepped(self, y: Floats, time: float, span: float) -> Floats:
        system = self._system
        stage = self._stage
        if system.is_linear(stage.action):
            middle = y
        elif self._velocity is None:
            middle = RosenbrockStep.of(system, stage, y, y, time, span / 2, self._feedback).end
        else:
            middle = y + self._velocity * span / 2
        step = RosenbrockStep.of(system, stage, y, middle, time, span, self._feedback)
        self._velocity = (step.end - y) / span
        self._took(step, y, time, span)
        return step.end

    def _took(self, step: RosenbrockStep, y: Floats, time: float, span: float) -> None:
        self.factors.append(_stepper(self._system, step.exponential))
        if self._counts:
            self._counts.add(self._stage, step.mean, time + span / 2, self._weight * span)

    def _table(self, values: Any, lead: tuple[int, ...] = ()) -> Floats:
        system = self._system
        table = self._stage.action.levels.table(values, (*lead, system.cohorts, system.life.field.size))
        return table.swapaxes(0, len(lead))[..., system.plain_nodes].reshape(*lead, -1)

    def _levels(self, y: Floats, time: float) -> Floats:
        action = self._stage.action
        if not action.levels:
            return np.zeros(0)
        sums = action.sums if action.levels.reads & action.sums else ()
        return self._table(self._system.felt(self._stage, y, time, sums).values)

    def _change(self, y: Floats, time: float) -> Floats:
        return self._system.change_in(self._stage, y, time)

    def _rates(self, y: Floats, time: float, levels: Floats, moves: bool = True) -> tuple[Floats, Floats]:
        """The rates of change of the levels, and of y if it `moves`."""
        delta = _AT_ONCE * self._stage.span
        change = self._change(y, time + delta) if moves else 0 * y
        return (self._levels(y + delta * change, time + delta) - levels) / delta, change

    def _waits(self, y: Floats, time: float, sides: Floats, span: float) -> Floats:
        """Until each level is passed. Where their last changes show that none is near, there are no waits."""
        if not len(sides):
            return sides
        levels = self._levels(y, time)
        latest, self._latest = self._latest, (time, levels)
        if latest and time - latest[0] > span / 2:
            gaps = levels * sides
            changes = (gaps - latest[1] * sides) * span / (time - latest[0])
            if (gaps > np.maximum(-_FAR * changes, changes / 2)).all():
                return np.zeros(0)
        rates = self._rates(y, time, levels, self._reads_state)[0]
        sides[sides == 0] = np.sign(rates[sides == 0])
        waits, (then, earlier), self._latest_rates = -levels / rates, self._latest_rates or (time, rates), (time, rates)
        bends = np.nan_to_num((1 - earlier / rates) * waits / (2 * (time - then)))  # for Halley's method
        return np.where(rates * sides < 0, waits / (1 + np.clip(bends, -0.5, 0.5)), np.inf)

    def _pass(self, y: Floats, time: float, which: int) -> None:
        """The saltation matrix (di Bernardo and others 2008)."""
        system = self._system
        stage = self._stage
        self._velocity = None
        self._latest = self._latest_rates = None
        if self._counts:
            self._counts.passages.append(time)
        if system.is_linear(stage.action):
            return
        levels = self._levels(y, time)
        rates, change = self._rates(y, time, levels)
        reach = min(2 * abs(levels[which] / rates[which]), 0.01 * stage.span) + 10 * _AT_ONCE * stage.span
        if not stage.action.sums:  # the fish then throw no switch, and may be far too stiff to look ahead with
            change[: system.fish_size] = 0
        before, after = (self._change(y + side * reach * change, time + side * reach) for side in (-1, 1))
        rate = (self._levels(y + reach * before, time + reach) - levels)[which] / reach

        def level(values: Any, states: Floats) -> Floats:
            return self._table(values, states.shape[:1])[:, [which]]

        for left, right in Differences(system, stage, y, time, self._feedback)(level)[1]:
            self.factors.append(_plus_product((after - before) / rate, (left @ right)[0]))
