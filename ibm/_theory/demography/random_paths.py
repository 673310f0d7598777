"""Many paths of a random environment, side by side."""

import math
from functools import cache

import numpy as np
from scipy import special

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.draws import quantile
from ibm._formula.tree import Formula, Node, symbols
from ibm._scenario.feedback import sums_needed, timing
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event
from ibm._theory.demography.system import System
from ibm._theory.life.programs import ONE, ZERO, ArrayProgram, Values, finite, key

GROUPS = 8  # of paths, independent of one another
_PATH_ENTRIES = 12_000  # paths × unknowns
_SURVEYED = 6  # rounds of chance, each with four times the noise's variance in the last
_IRRATIONALS = np.append((5**0.5 - 1) / 2, np.sqrt([2, 3, 7, 11, 13, 17, 19]) % 1)


def _path_formulas(core: Scenario) -> list[Formula]:
    jumps = [item for event in core.events if event.on_path for item in event.formulas()]
    return [*jumps, *(variable.noise for variable in core.environment)]


class RandomPaths:
    """Their random numbers are spread evenly over the paths, in the order of the environment.

    That is array-RQMC (L'Ecuyer, Lécot and Tuffin 2008), and leaves little error in the environment's own averages.
    """

    def __init__(self, core: Scenario, system: System, start: Floats, seed: int) -> None:
        self._system = system
        self._core = core
        self._rng = np.random.default_rng(seed)
        count = GROUPS * int(np.clip(_PATH_ENTRIES // (GROUPS * system.size), 4, 128))
        self._y = np.repeat([start], count, axis=0)
        self._free = slice(system.fish_size, system.fish_size + len(system.model.free))
        self._jumps = [event for event in core.events if event.on_path and event.rate]
        self._noises = ArrayProgram(variable.noise.node for variable in core.environment)
        self._is_noisy = any(root != ZERO for root in self._noises.roots)
        self._programs = cache(lambda tree: ArrayProgram([tree]))
        self._sums = sums_needed(core, [item.node for item in _path_formulas(core)])
        self._seen = [self._y[:, self._free].copy()]
        for event in core.events:
            if event.on_path and event.at == 0 and not event.every:
                self._occur(event, 0.0, 1.0)

    def survey(self) -> Floats:
        """[state, variable] some that noise and events lead to, however seldom."""
        for turn in range(_SURVEYED):
            self._shake(0.0, self._core.end / 4 ** (_SURVEYED - 1 - turn))
            for event in (event for event in self._core.events if event.on_path and (event.rate or event.every)):
                self._occur(event, 0.0, np.inf)
                self._seen.append(self._y[:, self._free].copy())
            self._seen.append(self._y[:, self._free].copy())
        return np.concatenate(self._seen)

    def _values(self, time: float) -> Values:
        return self._system.felt(self._system.model.last, self._y, time, self._sums).values

    def _by_path(self, tree: Node, values: Values) -> Floats:
        return self._programs(tree).table(values, (len(self._y), 1, 1)).ravel()

    def _shares(self, number: int) -> Floats:
        """A uniform number for each path, from a lattice that is shifted at random in each group."""
        ranks = self._y[:, self._free].sum(axis=1).reshape(GROUPS, -1).argsort(axis=1).argsort(axis=1)
        shares = (ranks * _IRRATIONALS[number % len(_IRRATIONALS)] + self._rng.random((GROUPS, 1))) % 1
        return shares.ravel().clip(1e-12, 1 - 1e-12)

    def _shake(self, time: float, span: float) -> None:
        system = self._system
        noises = self._noises.table(self._values(time), (len(self._y), 1, 1))[..., 0, 0] if self._is_noisy else ()
        for place, noise in enumerate(noises):
            if noise.any():
                self._y[:, system.fish_size + place] += (
                    finite(noise) * math.sqrt(span) * special.ndtri(self._shares(place))
                )

    def _occur(self, event: Event, time: float, span: float) -> None:
        """On each path, with the chance that it has in this time."""
        values = self._values(time)
        chance = timing(event).node
        is_sure = chance == ONE and not event.rate
        happens = True if is_sure else self._shares(0) < span * self._by_path(chance, values)
        numbers = {
            draw: index + (not is_sure)
            for index, draw in enumerate(draw for item in event.set.values() for draw in item.draws)
        }
        new = {
            name: self._by_path(item.node, values)
            if not numbers
            else evaluate(
                item.node,
                {each: values[key(each)] for each in symbols(item.node)},
                lambda draw, args: quantile(draw.name, self._shares(numbers[draw])[:, None, None], args),
            )
            for name, item in event.set.items()
        }
        for name, value in new.items():
            place = self._system.fish_size + self._system.model.free.index(name)
            self._y[:, place] = np.where(happens, value.ravel(), self._y[:, place])
