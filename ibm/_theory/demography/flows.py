"""Steps through one flow of a period, which end wherever the population passes a level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.cohort_blocks import BlockExponential, CohortBlocks, is_by_cohort
from ibm._theory.demography.derivatives import Differences, linearised
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.system import System
from ibm._theory.life.linear import MOST_DENSE, Exponential, Operator, typical_hazard

Factor = Callable[[Any, bool], Any]  # applies a matrix or, if told, its transpose
AnyExponential = Exponential | BlockExponential

_FAR = 3  # steps: a level that will not be reached within so many is not looked at closely
_AT_ONCE = 1e-7  # of a flow: levels that are passed so close together, or so close to its ends, are passed at once
_SURE_SHARE, _LAST_SHARE = 0.9, 0.02  # of a wait; and of a step, within which all of one is taken
_MOST_PASSAGES = 400
FIRST_STEPS = 8  # in a period


@dataclass
class Tally:
    """The states whose counts, weighted and discounted at this `rate`, add up to a period's."""

    rate: float = 0.0
    visits: list[tuple[PeriodStage, Floats, float, float]] = field(default_factory=list)
    passages: list[float] = field(default_factory=list)  # the times at which levels were passed

    def add(self, stage: PeriodStage, y: Floats, time: float, weight: float = 1.0) -> None:
        self.visits.append((stage, y, time, weight))


def exponential_of(system: System, matrix: Operator | CohortBlocks, time: float) -> AnyExponential:
    exponential: AnyExponential
    if isinstance(matrix, Operator):
        gains = system.fish(matrix.T @ (np.arange(system.size) < system.fish_size).astype(float))
        exponential = Exponential(matrix, time, hazard=typical_hazard(-time * gains) if system.model.period else 0.0)
    else:
        exponential = BlockExponential(matrix, time)
    system.work.spend(exponential.cost)
    return exponential


def stepper(system: System, exponential: AnyExponential) -> Factor:
    def step(x: Any, transposed: bool) -> Any:
        per_entry = 3e-4 if len(x) <= MOST_DENSE else 1.5e-3
        system.work.spend(60 + per_entry * exponential.entries * (x.size / len(x)))
        return exponential(x, 0, transposed)[0]

    return step


def _plus_product(column: Floats, row: Floats) -> Factor:
    outer = np.multiply.outer
    return lambda x, transposed: x + (outer(row, column @ x) if transposed else outer(column, row @ x))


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
        exponential = exponential_of(system, derivative, span)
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
        share = step / min((self._system.model.period or math.inf) * 2 / FIRST_STEPS, stage.span)
        passages, longest = 0, 0.0
        sides = np.sign(self._levels(y, time + near))
        for target in targets:
            while time < target - near:
                waits = self._waits(y, time, sides, target - time)
                wait = max(float(waits.min(initial=np.inf)), 0.0)
                longest = longest or max(share * min(wait, end - time), 2 * near)
                span = min(self._approach(wait, step), target - time, longest if len(sides) else math.inf)
                if span > near:
                    y, span = self._stepped(y, time, span, sides * (waits > span + near if len(waits) else 1), step)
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

    def _stepped(self, y: Floats, time: float, span: float, sides: Floats, nominal: float) -> tuple[Floats, float]:
        """The end, and the span: it is halved while a level leaves these sides unforeseen, as one that turns does."""
        step = self._step(y, time, span)
        while self._may_bend and span > _LAST_SHARE * nominal:
            if not (self._levels(step.end, time + span - _AT_ONCE * self._stage.span) * sides < 0).any():
                break
            span /= 2
            step = self._step(y, time, span)
        self._velocity = (step.end - y) / span
        self._took(step, y, time, span)
        return step.end, span

    def _step(self, y: Floats, time: float, span: float) -> RosenbrockStep:
        system = self._system
        stage = self._stage
        if system.is_linear(stage.action):
            middle = y
        elif self._velocity is None:
            middle = RosenbrockStep.of(system, stage, y, y, time, span / 2, self._feedback).end
        else:
            middle = y + self._velocity * span / 2
        return RosenbrockStep.of(system, stage, y, middle, time, span, self._feedback)

    def _took(self, step: RosenbrockStep, y: Floats, time: float, span: float) -> None:
        self.factors.append(stepper(self._system, step.exponential))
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
