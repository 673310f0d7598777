"""Where rates repeat: each output's response is carried back, period after period, until it has faded.

The noise of all that time adds up to the variance at the output's phase. The Fourier transform of the responses over
the periods, carried back through one more, gives the spectrum of a census that is taken once in each.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.derivatives import linearised
from ibm._theory.demography.flows import FIRST_STEPS, Factor, FlowRun, RosenbrockStep
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.steady import Point
from ibm._theory.demography.system import System
from ibm._theory.life.linear import Exponential, Operator
from ibm._theory.life.work import require_room
from ibm._theory.stationary.fluctuations import SteadyFluctuations
from ibm._theory.stationary.noise import AddedNoise, NoiseSources
from ibm._theory.stationary.readout import Readout

# Takes responses back across one step or event, and gives the variance [source, column] that was added there.
Link = Callable[[Floats], tuple[Floats, Floats | float]]

SAME_PHASE = 1e-7  # of the period
_GAUSS = 1 / math.sqrt(12)  # how far Gauss's two points lie from a step's middle, in its lengths
_MOST_HALVINGS = 14
_HALVINGS_AT_LEVELS = 5
_INSTANT = 1e8  # over the run's length: a faster rate stands for a `when` event
_FADED = 1e-7  # of its largest square, a response that is left out
_MOST_DENSE = 200  # unknowns, up to which many periods are taken at once
_PERIODS_AT_ONCE = 16
_BATCH_ENTRIES = 300_000
_FEWEST_FREQUENCIES = 256


class _PeriodLinks:
    """One period as a row of links, from just after the events at time 0. `marks` are the phases' places in it."""

    def __init__(self, point: Point, sources: NoiseSources, readout: Readout, phases: Sequence[float]) -> None:
        self._system, model = point.system, point.system.model
        self._sources = sources
        self._readout = readout
        self._period = model.period or 0.0
        self._waiting = [*phases[1:], self._period]
        self._sums = model.sums
        self._has_whens = any(event.when for event in model.space.fish_events)
        self._y, self._births = point.y, 0
        self.links: list[Link] = []
        self.marks: list[tuple[int, Floats, Floats]] = []  # with the means and the responses there
        for stage in model.stages:
            if stage.span:
                self._add_flow(stage)
            else:
                self._add_event(stage)
        self._mark_before(math.inf)
        self.marks.insert(0, self.marks.pop())

    def _mark_before(self, time: float) -> None:
        while self._waiting and self._waiting[0] < time:
            self.marks.append(
                (len(self.links), *self._readout(self._system, self._y, self._waiting.pop(0), self._births))
            )

    def _noise(self, stage: PeriodStage, y: Floats, time: float, fish: Floats) -> AddedNoise:
        values = self._system.felt(stage, y, time, self._sums).values
        return self._sources.at(self._system, stage.action, values, self._system.fish(fish))

    def _add_event(self, stage: PeriodStage) -> None:
        system = self._system
        self._mark_before(stage.start - SAME_PHASE * self._period)
        self._births = stage.births
        if stage.action.starts_cohort:
            shift = Operator.of(system.size, system.shift())
            self._y = shift @ self._y
            self.links.append(lambda responses: (shift.T @ responses, 0.0))
        noise = self._noise(stage, self._y, stage.start, self._y)
        change, derivative = linearised(system, stage, self._y, stage.start)
        self.links.append(lambda responses: (responses + derivative.T @ responses, noise(responses)))
        self._y = self._y + change
        if self._has_whens:
            self._add_instant(PeriodStage(system.model.instant, stage.start, 0.0, stage.births))

    def _add_instant(self, stage: PeriodStage) -> None:
        """The `when` events that an event has set off. Their instant rates alone act, for the length of the run."""
        system, time = self._system, self._system.model.space.scenario.end
        exponential = Exponential(system.frozen_matrix(stage, self._y, stage.start), time)
        end, mean = exponential(self._y)
        noise = self._noise(stage, self._y, stage.start, mean * time)
        self.links.append(lambda responses: (earlier := exponential(responses, 0, True)[0], noise(earlier)))
        self._y = end

    def _add_flow(self, stage: PeriodStage) -> None:
        near, end = SAME_PHASE * self._period, stage.start + stage.span
        cuts = [stage.start, *(phase for phase in self._waiting if stage.start + near < phase < end - near), end]
        for start, stop in pairwise(cuts):
            self._mark_before(start + near)
            piece = PeriodStage(stage.action, start, stop - start, stage.births)
            run = _LinkedRun(self._system, piece, partial(self._link_of, piece))
            self._y = run.along(self._y, self._step_ends(piece))
            self.links += run.links()

    def _step_ends(self, piece: PeriodStage) -> Floats:
        """The last step is halved again and again, as fast rates act on a response only just before it is read."""
        system, end = self._system, piece.start + piece.span
        steps = math.ceil(FIRST_STEPS * piece.span / self._period - SAME_PHASE) << system.level
        jacobian = linearised(system, piece, self._y, piece.start + piece.span / 2)[1]
        rates = np.abs(jacobian.matrix.diagonal()[: system.size])
        fastest = rates[rates < _INSTANT * system.pace].max(initial=0) * piece.span / steps * 2**system.level
        halvings = max(math.ceil(math.log2(max(fastest, 1))), _HALVINGS_AT_LEVELS * self._has_whens)
        last = end - piece.span / steps / 2.0 ** np.arange(1, min(halvings, _MOST_HALVINGS) + 1)
        return np.concatenate([np.linspace(piece.start, end, steps + 1)[1:-1], last, [end]])

    def _link_of(self, piece: PeriodStage, step: RosenbrockStep, y: Floats, time: float, span: float) -> Link:
        """By Gauss's rule. Fish that leave a node almost at once count at the earlier point alone."""
        system = self._system
        rise = _GAUSS * (step.end - y)
        fish = np.clip(rise, -np.abs(step.mean), np.abs(step.mean))
        rise[: system.fish_size] = fish[: system.fish_size]
        states = {side: step.mean + side * rise for side in (-1, 1)}
        noises = {side: self._noise(piece, at, time + span * (0.5 + side * _GAUSS), at) for side, at in states.items()}

        def link(later: Floats) -> tuple[Floats, Floats]:
            system.work.spend(40 + 1.5e-3 * step.exponential.entries * later.shape[1])
            earlier, mean = step.exponential(later, 0, True)
            added = [noise(mean + side * _GAUSS * (later - earlier)) for side, noise in noises.items()]
            return earlier, span / 2 * (added[0] + added[1])

        return link

    def back(self, responses: Floats, reads: bool = False) -> tuple[Floats, Floats]:
        """Through the period. If it `reads`, each phase's responses join in their own columns as it passes."""
        added = np.zeros((len(self._sources.names) + 1, responses.shape[1]))
        for place in range(len(self.links), -1, -1):
            if reads:
                responses = responses + np.hstack([slopes * (mark == place) for mark, _, slopes in self.marks])
            if place:
                responses, more = self.links[place - 1](responses)
                added += more
        return responses, added


class _LinkedRun(FlowRun):
    """A run that keeps a link for each step. Its other factors are those of the levels that were passed."""

    def __init__(
        self, system: System, stage: PeriodStage, link_of: Callable[[RosenbrockStep, Floats, float, float], Link]
    ) -> None:
        super().__init__(system, stage, True, None, 1.0)
        self._link_of = link_of
        self._links: dict[Factor, Link] = {}

    def _took(self, step: RosenbrockStep, y: Floats, time: float, span: float) -> None:
        super()._took(step, y, time, span)
        self._links[self.factors[-1]] = self._link_of(step, y, time, span)

    def links(self) -> list[Link]:
        return [self._links.get(factor) or partial(_noiseless, factor) for factor in self.factors]


def _noiseless(factor: Factor, responses: Floats) -> tuple[Floats, float]:
    return factor(responses, True), 0.0


def about_a_cycle(
    point: Point, sources: NoiseSources, readout: Readout, phases: Sequence[float], lags: Floats
) -> SteadyFluctuations:
    """`phases` start with 0, and `lags` are the first whole numbers of periods."""
    system, outputs = point.system, len(readout.names)
    cycle = _PeriodLinks(point, sources, readout, phases)
    responses, parts = cycle.back(np.zeros((system.size, len(phases) * outputs)), reads=True)
    past = [cycle.marks[0][2]]
    for block, added in _earlier_periods(cycle, point, responses):
        past += [each[:, :outputs].copy() for each in block]
        parts += added
        require_room(len(past) * past[0].size)
    covariances = _autocovariance(cycle, np.array(past))
    count = max(4 * len(covariances), _FEWEST_FREQUENCIES)
    period = system.model.period or 0.0
    power = 2 * period * (2 * np.fft.rfft(covariances, 2 * count, axis=0).real - covariances[0])
    return SteadyFluctuations(
        system,
        np.array([means for _, means, _ in cycle.marks]),
        parts.reshape(-1, len(phases), outputs),
        np.pad(covariances, ((0, len(lags)), (0, 0)))[: len(lags)],
        np.linspace(0, 0.5 / period, count + 1),
        power,
    )


def _earlier_periods(cycle: _PeriodLinks, point: Point, responses: Floats) -> Iterator[tuple[list[Floats], Floats]]:
    """The responses at the ends of some periods, and the variance that those periods add, until they have faded."""
    system, columns = point.system, responses.shape[1]
    weights = np.abs(point.y) / np.abs(point.y[: system.fish_size]).sum()
    weights[system.fish_size :] = (system.scales(point.y)[system.fish_size :] / abs(point.living)) ** 2
    monodromy = cycle.back(np.eye(system.size))[0] if system.size <= _MOST_DENSE else None
    largest = np.max([weights @ np.tile(slopes, len(cycle.marks)) ** 2 for _, _, slopes in cycle.marks], axis=0)
    total = np.zeros(columns)
    while True:
        block = [responses]
        while monodromy is not None and len(block) < _PERIODS_AT_ONCE:
            block.append(monodromy @ block[-1])
        earlier, added = cycle.back(np.hstack(block))
        added = added.reshape(len(added), len(block), columns)
        yield block, added.sum(axis=1)
        responses, total = earlier[:, -columns:], total + np.abs(added).sum(axis=(0, 1))
        largest = np.maximum(largest, size := weights @ responses**2)
        is_faded = (size <= _FADED * largest) & (np.abs(added[:, -1]).sum(axis=0) <= _FADED * (total + largest))
        if is_faded.all():
            return


def _autocovariance(cycle: _PeriodLinks, past: Floats) -> Floats:
    """[lag, output], from the responses [period, unknown, output]. Padding keeps the lags from wrapping round."""
    transform = np.fft.rfft(past, 2 * len(past), axis=0)
    columns = np.hstack([*transform.real, *transform.imag])
    batches = np.array_split(columns, math.ceil(columns.size / _BATCH_ENTRIES), axis=1)
    added = np.concatenate([cycle.back(batch)[1].sum(axis=0) for batch in batches if batch.size])
    return np.fft.irfft(added.reshape(2, len(transform), -1).sum(axis=0), axis=0)[: len(past)]
