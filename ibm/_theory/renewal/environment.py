"""The clock and the environment along one path, and the times at which a step must end for them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.draws import quantile
from ibm._formula.tree import Formula, symbols
from ibm._scenario.bumps import ongoing_formulas
from ibm._scenario.faults import value_error
from ibm._scenario.parts import Event
from ibm._scenario.path import Path, set_draws
from ibm._scenario.rules import broken_rule
from ibm._theory.life.crossings import levels_in
from ibm._theory.life.faults import Bounds, raise_faults
from ibm._theory.life.life import Recent
from ibm._theory.life.programs import ZERO, ArrayProgram, Values, all_true, finite, key, keys_in, traits_in
from ibm._theory.life.space import LifeSpace
from ibm._theory.life.work import Work
from ibm._theory.turns import may_turn

_NOISY_SUBSTEPS = 4  # in a step
_NEAR_SUBSTEPS = 48  # the same where noise may carry the environment past the level of a `when`
_READ_AHEAD = 32  # substeps of noise
_SAME_TIME = 1e-9  # of a substep
_MOST_SUBSTEPS = 400
_OVERSHOOT = 1e-6  # of a step, so that a switch is surely passed


@dataclass(slots=True)
class FormulaContext:
    """What all fish share during a step: values that run straight from its start."""

    values: Values
    slopes: Values = field(default_factory=dict)
    span: float = 0.0

    def at(self, clock: Any) -> dict[str, Any]:
        values = dict(self.values)
        for name, slope in self.slopes.items():
            values[name] = values[name] + slope * clock
        return values

    def of(self, names: frozenset[str], clock: Any) -> dict[str, Any]:
        """The same, for those of these names that are shared."""
        values, slopes = self.values, self.slopes
        return {n: values[n] + slopes[n] * clock if n in slopes else values[n] for n in names if n in values}

    def label(self, names: frozenset[str]) -> tuple[object, ...]:
        return (self.span, *map(self.values.get, names), *map(self.slopes.get, names))


@dataclass(slots=True)
class Course:
    """The environment over one step."""

    end: float
    setting: FormulaContext
    values: Floats  # of the variables, at the end
    risks: Floats  # the integrals of the rates of the events on the path
    substeps: int = 0
    is_stopped: bool = False
    bend: float = 0.0  # how far it strays from the straight line that the fish see, as a share of its size


class SharedState:
    """`known` holds the sums and counters as last worked out, and `trend` their rates of change."""

    def __init__(self, space: LifeSpace, path: Path, work: Work) -> None:
        scenario = self._scenario = space.scenario
        self._path = path
        self._work = work
        self._variables = scenario.environment
        self.names = [variable.name for variable in self._variables]
        self.time = 0.0
        self.known: dict[str, Any] = dict.fromkeys(
            ("N", *(item.name for item in scenario.totals), *space.counters), np.float64(0)
        )
        self.trend: dict[str, Any] = {}
        self.values = np.array([self._value(variable.initial, {"t": 0.0}) for variable in self._variables])
        self._noisy = [index for index, variable in enumerate(self._variables) if variable.noise.node != ZERO]
        self._by_rate = [event for event in scenario.events if event.on_path and event.rate]
        self._by_when = [event for event in scenario.events if event.per_population and event.when]
        self._occurrences = {event.name: 0 for event in scenario.events}
        self._budgets = np.array([self._budget(event) for event in self._by_rate])
        self.is_sudden = bool(self._by_rate)  # whether a step must always stop for what happens in it
        self._spent: set[str] = set()
        movers = [
            *(variable.drift for variable in self._variables),
            *(event.rate for event in self._by_rate if event.rate),
        ]
        noises = [variable.noise for variable in self._variables]
        self._drift, self._noise = (ArrayProgram(item.node for item in each) for each in (movers, noises))
        self._bounds = Bounds(scenario, [*movers, *noises])
        self.reads = self._drift.reads | self._noise.reads
        self._outside = self.reads - set(self.names)
        self._is_level = not (self._noisy or self._drift.reads)
        self._curving = self._smooth_and_felt(space)
        self._low = self._high = self.values[self._curving]
        self._levels, self._repeats, self._is_noise_driven = self._watched(space)
        self._in_sums = ArrayProgram(tree for tree in self._levels.roots if keys_in(tree) & self.known.keys())
        self.has_levels_in_sums = bool(self._in_sums)
        self._may_turn = not self._noisy and any(may_turn(scenario, tree) for tree in self._levels.roots)
        self.may_stop = bool(self._by_rate or self._levels)
        self._series = [(index, each.series) for index, each in enumerate(self._variables) if each.series]
        moves = bool(self._noisy or self._series or any(each.drift.node != ZERO for each in self._variables))
        self.is_still = not (moves or self.may_stop)
        self._is_waiting = not (moves or self._levels) and self.reads <= set(self.names)
        self._rates: Recent[Floats] = Recent(1)
        self._walk = (np.zeros(0), np.zeros((0, 0)))  # some times to come, and the Brownian motions at those
        self._read_series()

    def _smooth_and_felt(self, space: LifeSpace) -> list[int]:
        """The variables with a drift that fish or events read within a step, and that no noise reaches."""
        rough = {self.names[index] for index in self._noisy}
        for _ in self._variables if rough else ():
            rough |= {variable.name for variable in self._variables if keys_in(variable.drift.node) & rough}
        ongoing = (item for event in space.events if event.rate for item in event.formulas())
        felt = keys_in(*(item.node for item in (*space.formulas(), *ongoing))) - rough
        return [index for index, each in enumerate(self._variables) if each.name in felt and each.drift.node != ZERO]

    def _watched(self, space: LifeSpace) -> tuple[ArrayProgram, Floats, bool]:
        """Switches in a smooth environment, in sums and of `when` events. The timeline has those in t alone."""
        noisy = {self.names[index] for index in self._noisy}
        smooth = {"t", *self.names} - noisy
        formulas = [*space.formulas(), *self._scenario.dynamics()]
        levels = [level for level in levels_in(item.node for item in formulas) if keys_in(level[0]) <= smooth]
        ongoing = [item.node for item in ongoing_formulas(self._scenario)]
        levels += [level for level in levels_in(ongoing) if keys_in(level[0]) <= {*smooth, *self.known}]
        curving = {self.names[index] for index in self._curving}
        kinks = levels_in(ongoing, kinks=True) if curving else []
        levels += [level for level in kinks if keys_in(level[0]) <= smooth and keys_in(level[0]) & curving]
        levels += levels_in(event.when.node for event in self._scenario.events if event.when)
        levels = list(
            {tree: (tree, at) for tree, at in levels if keys_in(tree) - {"t"} and not traits_in(tree)}.values()
        )
        program = ArrayProgram(tree for tree, _ in levels)
        return program, np.array([at is None for _, at in levels])[:, None], bool(program.reads & noisy)

    def now(self) -> dict[str, Any]:
        values = {**self.known, "t": np.float64(self.time)}
        if self.names:
            values.update(zip(self.names, self.values, strict=True))
        return values

    def levels_in_sums(self) -> list[float]:
        return list(self._in_sums(self.now()))

    def course(self, end: float, *, may_stop: bool = True, felt: Values | None = None, substeps: int = 0) -> Course:
        """The step to `end`, or to the first switch or event on the path before it. `felt` has its mean sums."""
        span = float(f"{end - self.time:.11g}")  # so that equal steps are equal to the last bit
        values = self.now()
        slopes = {"t": 1.0, **self.trend}
        for name, value in felt.items() if felt else ():
            if self.has_levels_in_sums:  # the ends of a step may lie just across a switch
                slopes.pop(name, None)
            values[name] = value - slopes[name] * span / 2 if name in slopes else value
        setting = FormulaContext(values, slopes, span)
        if self.is_still:
            return Course(end, setting, self.values, self._budgets)
        if self._is_waiting:
            return self._wait(end, setting, may_stop)
        substeps = substeps or max(self._substeps(setting), 2 * self._may_turn)
        states, means = self._integrated(setting, substeps)
        size = len(self.names)
        if may_stop and self._is_noise_driven and substeps < _NEAR_SUBSTEPS and self._is_near(states, setting):
            return self.course(end, substeps=_NEAR_SUBSTEPS)
        if may_stop and self._may_turn and substeps < _MOST_SUBSTEPS and self._turns_near(states, setting):
            return self.course(end, substeps=_MOST_SUBSTEPS)
        share = self._first_stop(states, setting) if may_stop and self.may_stop else 1
        if self._stops_at(share, span):
            shorter = self.course(self.time + share * span, may_stop=False, substeps=math.ceil(share * substeps - 1e-9))
            return replace(shorter, is_stopped=True)
        # The fish see the straight line that has the course's mean and rise.
        rises = states[-1, :size] - self.values
        values |= {name: mean - rise / 2 for name, mean, rise in zip(self.names, means, rises, strict=False) if rise}
        slopes |= {name: rise / span for name, rise in zip(self.names, rises, strict=True) if rise}
        bend = self._bend(states[:, :size], means[:size])
        return Course(end, setting, states[-1, :size], states[-1, size:], substeps, bend=bend)

    def _bend(self, states: Floats, means: Floats) -> float:
        """A variable's size is its range so far, or a tenth of its value if that is more."""
        if not self._curving:
            return 0.0
        states, means = states[:, self._curving], means[self._curving]
        self._low, self._high = np.fmin(self._low, states.min(axis=0)), np.fmax(self._high, states.max(axis=0))
        line = means + np.linspace(-0.5, 0.5, len(states))[:, None] * (states[-1] - states[0])
        size = np.maximum(self._high - self._low, np.maximum(self._high, -self._low) / 10) + 1e-300
        return float((np.abs(states - line) / size).max())

    def _wait(self, end: float, setting: FormulaContext, may_stop: bool) -> Course:
        """The course where only events on the path change the environment, so that their rates are constant."""
        rates = self._rates(self.values.tobytes(), lambda: self._checked(setting.values)[len(self.names) :])
        risks = rates * setting.span
        share = float(np.min(self._budgets / risks, where=risks > self._budgets, initial=1.0)) if may_stop else 1.0
        if self._stops_at(share, setting.span):
            return replace(self.course(self.time + share * setting.span, may_stop=False), is_stopped=True)
        return Course(end, setting, self.values, risks)

    def _stops_at(self, share: float, span: float) -> bool:
        return share < 1 - 10 * _OVERSHOOT and self.time + share * span > self.time

    def _substeps(self, setting: FormulaContext) -> int:
        """Enough to keep each well within the environment's fastest relaxation."""
        if not self._drift.reads & set(self.names):
            return _NOISY_SUBSTEPS if self._noisy else 1
        deltas = 1e-6 * np.where(self.values == 0, 1e-6, np.abs(self.values))
        moved = self.values[:, None] + np.concatenate([np.zeros((len(deltas), 1)), np.diag(deltas)], axis=1)
        drifts = self._drift.table({**setting.values, **dict(zip(self.names, moved, strict=True))}, moved.shape[1:])
        slopes = finite((drifts[: len(deltas), 1:] - drifts[: len(deltas), :1]) / deltas)
        pace = math.sqrt(np.abs(slopes * slopes.T).max())
        return math.ceil(min(max(4 * pace * setting.span, _NOISY_SUBSTEPS if self._noisy else 1), _MOST_SUBSTEPS))

    def _integrated(self, setting: FormulaContext, count: int) -> tuple[Floats, Floats]:
        """The variables and risks [substep, ...], and their means, by Runge and Kutta's rule.

        A series' slope, and noise with Milstein's term, are a constant push within each substep.
        """
        size = len(self.names)
        dt = setting.span / count
        states = np.zeros((count + 1, size + len(self._by_rate)))
        states[0, :size] = self.values
        push = np.zeros(size + len(self._by_rate))
        for index, series in self._series:
            push[index] = series.slope(self.time)
        kicks = self._kicks(dt, count) if self._noisy else None
        area = 0.0

        def at(clock: float, state: Floats) -> Values:
            return setting.of(self._outside, clock) | dict(zip(self.names, state, strict=False))

        drift = self._checked({"t": np.float64(self.time), **at(0.0, states[0])})
        self._work.spend(40 + 50 * count + 300 * len(self._noisy))
        for step in range(count):
            start = states[step]
            forcing = push.copy()
            if kicks is not None:
                forcing[:size] += self._shock(at(step * dt, start), kicks[step], dt) / dt
            stages = [start]
            speeds = [(self._drift(at(step * dt, start)) if step else drift) + forcing]
            for share in (0.5, 0.5, 1.0):
                stages.append(start + share * dt * speeds[-1])
                speeds.append(
                    speeds[0] if self._is_level else self._drift(at((step + share) * dt, stages[-1])) + forcing
                )
            states[step + 1] = start + dt / 6 * (speeds[0] + 2 * (speeds[1] + speeds[2]) + speeds[3])
            area = area + stages[0] + 2 * (stages[1] + stages[2]) + stages[3]
            if not all_true(np.isfinite(states[step + 1])):
                for stage in stages:
                    self._checked({**setting.at(step * dt), **at(step * dt, stage)})
        return states, area / (6 * count)  # type: ignore[return-value]

    def _kicks(self, dt: float, count: int) -> Floats:
        """[substep, variable] the rises of the Brownian motions. They are read ahead, as if the substeps went on."""
        times, walk = self._walk
        first = times.searchsorted(self.time - _SAME_TIME * dt)
        wanted = self.time + dt * np.arange(count + 1)
        known = times[first : first + count + 1]
        if len(known) <= count or np.abs(known - wanted).max() > _SAME_TIME * dt:
            times = self.time + dt * np.arange(count * max(_READ_AHEAD // count, 1) + 1)
            walk, first = np.zeros((len(times), len(self.names))), np.intp(0)
            for index in self._noisy:
                walk[:, index] = self._path.brownian(self.names[index], times)
            self._walk = (times, walk)
        return walk[first + 1 : first + count + 1] - walk[first : first + count]

    def _shock(self, values: Values, kicks: Floats, dt: float) -> Floats:
        noise = np.array(self._noise(values))
        shock = noise * kicks
        delta = 1e-4 * math.sqrt(dt)
        for index in self._noisy if self._noise.reads else ():
            moved = self._noise({**values, self.names[index]: values[self.names[index]] + delta * noise[index]})
            shock[index] += np.nan_to_num(moved[index] - noise[index]) / delta * (kicks[index] ** 2 - dt) / 2
        return shock

    def _checked(self, values: Values) -> Floats:
        """The drifts, and the rates of the events on the path."""
        table = np.array([*self._drift(values), *self._noise(values)])
        raise_faults(self._scenario, self._bounds.faults(table, values), 1.0, 0.0)
        return table[: len(self._drift)]

    def _table(self, states: Floats, setting: FormulaContext) -> Floats:
        clock = np.linspace(0, setting.span, len(states))
        return self._levels.table({**setting.at(clock), **dict(zip(self.names, states.T, strict=False))}, clock.shape)

    def _is_near(self, states: Floats, setting: FormulaContext) -> bool:
        levels = self._table(states, setting)
        return bool((np.abs(levels).min(axis=1) < 3 * np.abs(np.diff(levels)).max(axis=1)).any())

    def _turns_near(self, states: Floats, setting: FormulaContext) -> bool:
        """Whether a level bends enough to pass its switch and come back between two substeps."""
        levels = self._table(states, setting)
        gaps = np.abs(levels - self._repeats * np.rint(levels)).min(axis=1)
        return bool((gaps < np.abs(np.diff(levels, 2)).max(axis=1) / 4).any())

    def _first_stop(self, states: Floats, setting: FormulaContext) -> float:
        """The share of the step at which a level is passed or an event on the path is due; 1 if there is none."""
        knots = np.linspace(0, 1, len(states))
        shares = [
            np.interp(budget, risks, knots)
            for budget, risks in zip(self._budgets, states.T[len(self.names) :], strict=True)
        ]
        if self._levels:
            levels = self._table(states, setting)
            sides = np.where(self._repeats, np.floor(levels), levels > 0)
            for row, gap in zip(*np.nonzero(sides[:, 1:] != sides[:, :-1]), strict=True):
                first, last = levels[row, gap : gap + 2] - self._repeats[row] * sides[row, gap : gap + 2].max()
                within = (
                    1 if self._is_noise_driven or not np.isfinite(first - last) else first / (first - last) + _OVERSHOOT
                )
                shares.append((gap + within) / (len(states) - 1))
        return float(min(shares, default=1.0))

    def follow(self, course: Course) -> list[Event]:
        """Move on to the course's end. Returns the events on the path whose time has come."""
        self.time = course.end
        self.values = course.values
        self._read_series()
        if not self._by_rate:
            return []
        self._budgets = self._budgets - course.risks
        return [
            event
            for event, left, risk in zip(self._by_rate, self._budgets, course.risks, strict=True)
            if left <= 1e-4 * risk
        ]

    def _read_series(self) -> None:
        for index, series in self._series:
            self.values = np.where(np.arange(len(self.names)) == index, series.at(self.time), self.values)

    def turned_true(self) -> Event | None:
        """The first population event whose condition has turned true."""
        for event in self._by_when:
            if event.when and not self._value(event.when, self.now()):
                self._spent.discard(event.name)
            elif event.name not in self._spent:
                self._spent.add(event.name)
                return event
        return None

    def occur(self, event: Event) -> Floats | None:
        """The environment after an event on the path, or None if chance has it not happen."""
        now = self.now()
        timer, *shares = self._path.occurrences(event, self._occurrences[event.name], 1)[0]
        self._occurrences[event.name] += 1
        if event.rate:
            self._budgets[self._by_rate.index(event)] = self._budget(event)
        if event.probability and timer >= self._value(event.probability, now):
            return None
        now |= {draw.label: share for draw, share in zip(set_draws(event), shares, strict=True)}  # type: ignore[misc]
        return np.array([self._value(event.set[name], now) if name in event.set else now[name] for name in self.names])

    def _budget(self, event: Event) -> float:
        return -math.log(self._path.occurrences(event, self._occurrences[event.name], 1)[0, 0])

    def _value(self, formula: Formula, now: Any) -> float:
        """`now` has the shares of the formula's draws, by their labels."""
        known = {symbol: now[key(symbol)] for symbol in symbols(formula.node)}
        value = float(
            evaluate(
                formula.node,
                known,
                lambda draw, args: quantile(draw.name, now[draw.label], args),
                lambda name, at: now[name](at),
            )
        )
        if broken_rule(formula, value):
            raise value_error(self._scenario, formula, value, self.time)
        return value
