"""A stage's derivative by the state: exact in the fish that it acts on, and by differences in what they feel."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.system import FAINT, Products, System
from ibm._theory.life.assignments import as_matrix
from ibm._theory.life.crossings import Ints
from ibm._theory.life.effects import EffectValues
from ibm._theory.life.linear import Operator
from ibm._theory.life.programs import Values, finite
from ibm._theory.life.work import CrowdedError

DIFFERENCE_STEP = 1e-7
DIFFERENCING = 1e-6  # the relative error that this leaves in a root, at any level
_MOST_COUPLED = 1500  # unknowns, where a profile or an interaction ties each to all
_BATCH_ENTRIES = 200_000
_JUMP = 100.0  # times the change on the other side
_KINKED = 1e-3  # of the largest change: a gap between the two sides of a difference

Function = Callable[[Values, Floats], Floats]  # [batch, result], of what is felt in states [batch, unknown]


def linearised(
    system: System, stage: PeriodStage, y: Floats, time: float, feedback: bool = True
) -> tuple[Floats, Operator]:
    """A stage's change, and its derivative by y. Without `feedback`, the sums are held as they are."""
    action = stage.action
    if system.is_linear(action) and not action.entries:
        label = (stage, time, system.fertility if action.newborn else 1)
        arrivals, operator = system.recent(label, lambda: _affine(system, stage, time))
        return arrivals + operator @ y, operator
    differences = Differences(system, stage, y, time, feedback and not system.is_rare)
    group = differences.group
    readings = list[EffectValues]()

    def change(values: Values, states: Floats) -> Floats:
        readings.append(action.effects(values, system.life.field.size))
        return system.change(action, values, group.fish, states, readings[-1])

    own, slopes = differences(change)
    entries, births = system.parts(action, group.values, _first_of(readings[0]))
    return own, Operator.of(system.size, entries, system.fertile(births) + slopes, dense=differences.is_coupled)


def _affine(system: System, stage: PeriodStage, time: float) -> tuple[Floats, Operator]:
    """A linear stage's arrivals, and its matrix."""
    nobody, arrivals = np.zeros((2, system.size))
    if stage.action.arrivals:
        system.fish(arrivals)[0] = system.arriving(stage.action, system.felt(stage, nobody, time).values)
    return arrivals, system.frozen_matrix(stage, nobody, time)


def _first_of(reading: EffectValues) -> EffectValues:
    """The effects in the first state of a batch."""
    if reading.dies.ndim < 4:
        return reading
    return EffectValues(reading.coefficients[:, 0], reading.dies[:, 0], reading.bears[:, 0], reading.counts[:, 0], [])


class Differences:
    """One for each input of a stage: its totals, and then the unknowns that are not fish.

    Where a profile or an interaction couples the fish, the inputs are all the unknowns.
    """

    def __init__(self, system: System, stage: PeriodStage, y: Floats, time: float, feedback: bool = True) -> None:
        action = stage.action
        self.is_coupled = feedback and len(action.totals) < len(action.sums)
        if self.is_coupled and system.size > _MOST_COUPLED:
            raise CrowdedError
        self._may_jump = may_jump(system, stage) and not self.is_coupled
        self._system = system
        self._y = y
        self._felt = partial(system.felt, stage, time=time)
        self.group = self._felt(y)
        self._totals = action.totals if feedback and not self.is_coupled else []
        self._first = 0 if self.is_coupled else system.fish_size  # of the unknowns that are inputs
        terms = np.empty((len(self._totals), *self.group.fish.shape))
        for row, name in enumerate(self._totals):
            terms[row] = self.group.terms.get(name, 1.0)
        self._terms = terms.reshape(len(terms), system.fish_size)
        scales = system.scales(y)[self._first :] if self._first < system.size else ()
        self._deltas = DIFFERENCE_STEP * np.concatenate([self._sizes_of_totals(), scales])

    def _sizes_of_totals(self) -> list[float]:
        """Downwards, as a rate that crowding brings to 0 has no slope beyond that."""
        terms = np.abs(self._terms)
        fish = np.abs(self._y[: self._system.fish_size])
        return [
            -gross if gross > 0 else own.max(initial=FAINT) * max(1e-3 * fish.sum(), FAINT)
            for own, gross in zip(terms, (terms @ fish).tolist(), strict=True)
        ]

    def __call__(self, function: Function) -> tuple[Floats, Products]:
        """The function's value, and its derivative by y."""
        deltas = self._deltas
        found = self._values(function, np.arange(-1, len(deltas)), deltas)
        if not len(deltas):
            return found[0], []
        changes = finite(found[1:] - found[0])
        if len(self._totals) > 1 and self._system.model.has_joint_kink:
            own = np.flatnonzero(deltas[: len(self._totals)] < 0)  # an empty total can only rise
            if len(own) > 1:
                changes[own] = _along_kinks(changes[own], finite(found[0] - self._values(function, own, -deltas)))
        if self._may_jump:
            own = np.arange(len(self._totals), len(deltas))
            changes[own] = beside_jumps(changes[own], finite(found[0] - self._values(function, own, -deltas)))
        return found[0], [(finite(changes.T / deltas), self._inputs())]

    def _values(self, function: Function, inputs: Ints, deltas: Floats) -> Floats:
        """With each of these inputs moved in turn. That numbered −1 is none."""
        most = max(2, _BATCH_ENTRIES // self._system.size)
        if len(inputs) > most:
            batches = (inputs[start : start + most] for start in range(0, len(inputs), most))
            return np.concatenate([self._values(function, batch, deltas) for batch in batches])
        moves = (inputs[:, None] == np.arange(len(deltas))) * deltas
        states = self._y[None].repeat(len(inputs), axis=0)
        states[:, self._first :] += moves[:, len(self._totals) :]
        offsets = {name: moves[:, index, None, None] for index, name in enumerate(self._totals)}
        fish = None if self.is_coupled else self.group.fish
        return function(self._felt(states, offsets=offsets, fish=fish).values, states)

    def _inputs(self) -> Floats:
        """Their derivative [input, unknown]."""
        size = self._system.size
        row, column = self._terms.nonzero()
        places = np.arange(self._first, size)
        rows = np.concatenate([row, places + (len(self._totals) - self._first)])
        weights = np.concatenate([self._terms[row, column], np.ones(len(places))])
        return as_matrix(rows, np.concatenate([column, places]), weights, (len(self._deltas), size))


def may_jump(system: System, stage: PeriodStage) -> bool:
    """Whether a difference in a cohort's trait or the environment may straddle a level, as steps end on those."""
    model = system.model
    return bool(model.period and stage.span and stage.action.levels.reads & {*model.free, *model.riding})


def beside_jumps(forward: Floats, backward: Floats) -> Floats:
    return np.where(np.abs(forward) > _JUMP * np.abs(backward), backward, forward)


def _along_kinks(one_side: Floats, other_side: Floats) -> Floats:
    """Changes [total, value]: the mean of both sides where those differ for several totals. See `_scenario.kinks`."""
    is_kinked = np.abs(one_side - other_side) > _KINKED * np.maximum(np.abs(one_side), np.abs(other_side)).max(axis=0)
    return np.where(is_kinked.sum(axis=0) > 1, (one_side + other_side) / 2, one_side)
