"""The map of one period and its derivative; and the residual of a steady state, with or without a period."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ibm._formula.arrays import Floats
from ibm._theory.demography.cohort_blocks import is_by_cohort
from ibm._theory.demography.derivatives import linearised
from ibm._theory.demography.flows import FIRST_STEPS, Factor, FlowRun, Tally, exponential_of, stepper
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.spectra import Implicit, Matrix
from ibm._theory.demography.system import System
from ibm._theory.life.crossings import Ints
from ibm._theory.life.linear import MOST_DENSE, Operator

_MOST_DENSE_LINEAR = 900  # unknowns, up to which the map of a flow without feedback is kept as a dense matrix
_ALWAYS_DENSE = 40  # unknowns, up to which that is quicker even for one vector
_UNDERFLOW = 1e-100  # smaller shares would slow a product of matrices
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
    exponential = exponential_of(system, system.frozen_matrix(instant, y, stage.start), time)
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
        self.exponential = exponential_of(system, operator, span)
        self.factor = stepper(system, self.exponential)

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
    return max(math.ceil(FIRST_STEPS * stage.span / (system.model.period or stage.span) - 1e-6), 2) << system.level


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
