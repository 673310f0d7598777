"""A replicate's path: the chance that stays when the population is infinite.

Every number is a pure function of the seed, the replicate and what it is for. So the engine and a solver
follow the same path on their own time grids, and so does every case of an experiment.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.build import settled
from ibm._formula.draws import quantile
from ibm._formula.tree import Draw, Kind, Symbol
from ibm._scenario.faults import value_error
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event

BRIDGE_LEVELS = 26  # halvings of [0, end] in Lévy's construction; the path is straight below that
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def is_random(scenario: Scenario) -> bool:
    """Whether paths differ between replicates."""
    fixed = scenario.parameters
    noisy = any(settled(variable.noise.node, fixed) != 0 for variable in scenario.environment)
    return noisy or bool(scenario.uncertain) or any(_adds_chance(event, fixed) for event in scenario.events)


def _adds_chance(event: Event, fixed: Mapping[str, float]) -> bool:
    if not event.on_path:
        return False
    chance = event.rate or event.probability
    known = settled(chance.node, fixed) if chance else 1
    return known != 0 and (event.rate is not None or known != 1 or bool(set_draws(event)))


def set_draws(event: Event) -> tuple[Draw, ...]:
    """The draws in an event's `set`, in the order of `Path.occurrences`."""
    return tuple(draw for formula in event.set.values() for draw in formula.draws)


@dataclass(frozen=True)
class Path:
    scenario: Scenario
    seed: int = 0
    replicate: int = 0

    def parameters(self) -> dict[str, float]:
        """Every parameter's value: the fixed ones, then this replicate's draws of the uncertain ones."""
        drawn = draw_parameters(self.scenario, [self])
        return {**self.scenario.parameters, **{name: float(values[0]) for name, values in drawn.items()}}

    def brownian(self, variable: str, times: ArrayLike) -> Floats:
        """W(t) of an environment variable, at any times in [0, end], by Lévy's midpoint construction."""
        share = np.clip(np.asarray(times, dtype=np.float64) / self.scenario.end, 0, 1)
        pieces = 2.0 ** np.arange(BRIDGE_LEVELS)
        position = share[..., None] * pieces
        piece = np.minimum(np.floor(position), pieces - 1)
        tents = (0.5 - np.abs(position - piece - 0.5)) / np.sqrt(pieces)
        wiggles = (tents * self._normals(variable, pieces + piece)).sum(axis=-1)
        return np.sqrt(self.scenario.end) * (share * self._normals(variable, np.zeros(1))[0] + wiggles)

    def occurrences(self, event: Event, first: int, count: int) -> Floats:
        """Uniform numbers for occurrences `first`, `first + 1`, ... of an event that is `on_path`, a row each.

        Column 0 times it. With a rate, the occurrence comes when the rate's integral since the last one reaches
        −log(u). On a schedule, rows count the scheduled times, and it happens if u < probability.
        The other columns are the quantiles at which `set_draws(event)` are taken.
        """
        width = 1 + len(set_draws(event))
        return self._uniforms(event.name, np.arange(first * width, (first + count) * width).reshape(count, width))

    def keys(self, purpose: str) -> NDArray[np.uint64]:
        """The two words that fix the stream named `purpose`, for compiled code that follows the path."""
        stream = np.random.SeedSequence(self.seed, spawn_key=(self.replicate, zlib.crc32(purpose.encode())))
        return np.asarray(stream.generate_state(2, np.uint64), dtype=np.uint64)

    def _normals(self, purpose: str, indices: ArrayLike) -> Floats:
        return quantile("normal", self._uniforms(purpose, indices), [np.zeros(()), np.ones(())])

    def _uniforms(self, purpose: str, indices: ArrayLike) -> Floats:
        """Numbers strictly between 0 and 1, at these places of the stream named `purpose`."""
        first, second = self.keys(purpose)
        bits = mix(mix(np.asarray(indices).astype(np.uint64) * GOLDEN + first) ^ second)
        return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def draw_parameters(scenario: Scenario, paths: Sequence[Path]) -> dict[str, Floats]:
    """Each uncertain parameter's value on each of these paths."""
    known: dict[Symbol, float | Floats] = {Symbol(Kind.PARAMETER, name): x for name, x in scenario.parameters.items()}
    for name, formula in scenario.uncertain.items():
        places = np.arange(len(formula.draws))
        uniforms = np.array([path._uniforms(name, places) for path in paths] if len(places) else [])
        shares = dict(zip(formula.draws, uniforms.reshape(len(paths), len(places)).T, strict=True))
        values = evaluate(formula.node, known, lambda draw, args, u=shares: quantile(draw.name, u[draw], args))  # type: ignore[misc]
        values = known[Symbol(Kind.PARAMETER, name)] = np.broadcast_to(values, len(paths))
        for value in values[~np.isfinite(values)][:1]:
            raise value_error(scenario, formula, float(value), 0.0)
    return {name: np.array(known[Symbol(Kind.PARAMETER, name)]) for name in scenario.uncertain}


def mix(bits: Any) -> Any:
    """The SplitMix64 finaliser (Steele, Lea and Flood 2014), on 64-bit words of any form."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
