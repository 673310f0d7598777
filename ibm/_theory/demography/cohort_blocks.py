"""A flow in which cohorts do not affect one another. Its derivative is one small block for each."""

from functools import cached_property

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.derivatives import DIFFERENCE_STEP, beside_jumps, may_jump
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.system import System
from ibm._theory.life.crossings import Ints
from ibm._theory.life.linear import Exponential
from ibm._theory.life.programs import finite

_WIDEST = 16  # unknowns of a cohort


def is_by_cohort(system: System, stage: PeriodStage) -> bool:
    model = system.model
    is_apart = model.rules.sharp and not model.free and (system.is_rare or not stage.action.sums)
    return bool(is_apart) and system.size <= _WIDEST * system.cohorts


class CohortBlocks:
    """A flow's `change` and its derivative, from one batch in which the same unknown of every cohort is moved."""

    def __init__(self, system: System, stage: PeriodStage, y: Floats, time: float) -> None:
        self.places, units = system.memo("blocks", lambda: _layout(system))
        nodes = system.life.field.size
        moves = DIFFERENCE_STEP * system.scales(y) * units[nodes:]
        sides = [moves, -moves] if may_jump(system, stage) else [moves]
        states = y + np.concatenate([np.zeros((1 + nodes, system.size)), *sides])
        fish = system.fish(states).copy()
        fish[1 : 1 + nodes] = system.fish(units[:nodes])
        changes = system.change(stage.action, system.felt(stage, states, time).values, fish, states)
        changes[1 : 1 + nodes, system.fish_size :] = 0
        rises = (changes[1 + nodes :] - changes[0]).reshape(len(sides), len(moves), system.size)
        changes = changes[: 1 + len(units)]
        changes[1 + nodes :] = finite(beside_jumps(rises[0], -rises[-1]) / moves.max(axis=1, keepdims=True))
        self.change = changes[0]
        self.blocks = changes[1:].T[self.places]

    def __matmul__(self, x: Floats) -> Floats:
        return _joined(self.places, self.blocks @ x[self.places, None], x.shape)


class BlockExponential:
    """As `Exponential`, for vectors of all the unknowns."""

    def __init__(self, derivative: CohortBlocks, time: float) -> None:
        self._derivative = derivative
        self._time = time
        self._forward = Exponential(derivative.blocks, time)
        self.entries = 3 * derivative.blocks.size
        self.cost = 150 + 0.1 * self.entries

    @cached_property
    def _backward(self) -> Exponential:
        return Exponential(self._derivative.blocks.swapaxes(1, 2), self._time)

    def __call__(self, x: Floats, k: int = 0, transposed: bool = False) -> tuple[Floats, Floats]:
        places = self._derivative.places
        first, second = (self._backward if transposed else self._forward)(x[places].reshape(*places.shape, -1), k)
        return _joined(places, first, x.shape), _joined(places, second, x.shape)


def _layout(system: System) -> tuple[Ints, Floats]:
    """[cohort, own] the places of each one's fish and riding traits, and [own, unknown] which are at each."""
    every = np.arange(system.size)
    rides = every[system.fish_size :].reshape(-1, system.cohorts, len(system.kinds[1])).swapaxes(0, 1)
    places = np.hstack([every[: system.fish_size].reshape(system.cohorts, -1), rides.reshape(system.cohorts, -1)])
    units = np.zeros((places.shape[1], system.size))
    units[np.arange(len(units)), places] = 1
    return places, units


def _joined(places: Ints, parts: Floats, shape: tuple[int, ...]) -> Floats:
    whole = np.empty(shape)
    whole[places] = parts.reshape(*places.shape, *shape[1:])
    return whole
