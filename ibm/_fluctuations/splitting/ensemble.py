"""Populations with weights, which at each stop are copied where they are wanted and thinned where they are not.

A population's copies share its weight, and one that is kept in place of others takes theirs. So the weight that meets
a condition estimates its chance without bias, however they are chosen. The choice decides only the precision.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ibm._engine.branching import Brancher, Populations
from ibm._fluctuations.conditions import Flags
from ibm._fluctuations.splitting.watch import Watch
from ibm._formula.arrays import Floats
from ibm._jit.language import Ints
from ibm._scenario.outputs import drawn_parameters
from ibm._scenario.path import Path

_BIN_WIDTH = 0.7  # in the logarithm of importance: weights within a bin differ by about a factor of 2
_LEAST_WEIGHT = 1e-200  # of a whole ensemble, well clear of underflow


@dataclass(frozen=True)
class WeightedEnsemble:
    """The populations at the stop `index` of a watch's times. Each array has an entry for each population."""

    index: int
    populations: Populations
    weights: Floats
    parents: Ints  # at the stop before
    drawn: Floats  # [population, uncertain parameter]
    recorded: tuple[tuple[float, Floats], ...]  # the times and columns of the last few records, for `change()`
    values: Floats  # [condition, population]
    features: Floats  # [feature, population]: those values, and all else from which the future is forecast
    is_met: Flags
    passage_times: Floats  # infinite until it has passed

    @property
    def has_passed(self) -> Flags:
        return np.isfinite(self.passage_times)

    def reweighted(self, weights: Floats) -> WeightedEnsemble:
        return replace(self, weights=weights)


@dataclass(frozen=True)
class Priority:
    """The logarithm of each population's importance, and a number that tells apart those that should not be merged."""

    depth: Floats
    kind: Ints


Prioritise = Callable[[WeightedEnsemble], Priority]


def evenly(ensemble: WeightedEnsemble) -> Priority:
    """No splitting: a population is copied only to replace one that has been dropped."""
    return Priority(np.zeros(len(ensemble.weights)), np.zeros(len(ensemble.weights), np.int64))


def resample(weights: Floats, priority: Priority, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """The parents and weights of about `count` populations. Each bin keeps its weight, and at least one population."""
    kept = np.flatnonzero(weights)
    order = kept[np.lexsort((priority.depth[kept], priority.kind[kept]))]
    weights, depth, kind = weights[order], priority.depth[order], priority.kind[order]
    is_first = np.r_[True, (np.diff(depth // _BIN_WIDTH) != 0) | (np.diff(kind) != 0)]
    bins = np.cumsum(is_first) - 1
    bin_weights, importance = np.bincount(bins, weights), np.bincount(bins, weights * np.exp(depth))
    quotas = np.maximum(np.round(count * importance / importance.sum()), 1)
    # Systematic resampling: each gets the number of copies that it expects, rounded up or down.
    expected = quotas[bins] * weights / bin_weights[bins]
    copies = np.diff(np.floor(np.r_[0, np.cumsum(expected)] + rng.random())).astype(np.int64)
    return np.repeat(order, copies), np.repeat((bin_weights / quotas)[bins], copies)


@dataclass
class EnsembleStepper:
    """Takes one ensemble of about `count` populations through the stops of a watch."""

    brancher: Brancher
    watch: Watch
    count: int
    rng: np.random.Generator
    drops_passed: bool  # if so, a run ends early once all have passed
    reached: int = 0  # the latest stop

    def started(self) -> WeightedEnsemble:
        """Fresh replicates at time 0."""
        scenario, seed, replicates = self.watch.scenario, int(self.rng.integers(2**63)), range(self.count)
        populations = self.brancher.start(seed, replicates, 0.0)
        drawn = drawn_parameters(scenario, [Path(scenario, seed, replicate) for replicate in replicates])
        parameters = np.hstack([np.empty((self.count, 0)), *drawn.values()])
        return self._seen(0, populations, np.full(self.count, 1 / self.count), np.array(replicates), parameters, ())

    def unsplit(self) -> Iterator[WeightedEnsemble]:
        """The ensemble at every stop, without splitting."""
        first = self.started()
        yield first
        yield from self.evolved(first, evenly)

    def evolved(self, ensemble: WeightedEnsemble, prioritise: Prioritise) -> Iterator[WeightedEnsemble]:
        """The ensemble at each later stop."""
        for index in range(ensemble.index + 1, len(self.watch.times)):
            if self.drops_passed:
                ensemble = ensemble.reweighted(np.where(ensemble.has_passed, 0.0, ensemble.weights))
            if not ensemble.weights.sum() > _LEAST_WEIGHT:
                return
            parents, weights = resample(ensemble.weights, prioritise(ensemble), self.count, self.rng)
            populations = self.brancher.go_on(ensemble.populations, parents, self.rng, self.watch.times[index])
            recorded = tuple((time, columns[parents]) for time, columns in self._recorded(ensemble))
            later = self._seen(index, populations, weights, parents, ensemble.drawn[parents], recorded)
            ensemble = replace(later, passage_times=np.minimum(later.passage_times, ensemble.passage_times[parents]))
            self.reached = index
            yield ensemble

    def _recorded(self, ensemble: WeightedEnsemble) -> tuple[tuple[float, Floats], ...]:
        if not (self.watch.looks_back and ensemble.index in self.watch.records):
            return ensemble.recorded
        return (*ensemble.recorded, (ensemble.populations.time, ensemble.populations.columns))[-self.watch.looks_back :]

    def _seen(
        self,
        index: int,
        populations: Populations,
        weights: Floats,
        parents: Ints,
        drawn: Floats,
        recorded: tuple[tuple[float, Floats], ...],
    ) -> WeightedEnsemble:
        watch, columns = self.watch, populations.columns
        times, states = zip(*recorded, (populations.time, columns), strict=True)
        values = watch.values(np.stack(states, axis=1), np.array(times), drawn)
        features = np.nan_to_num(np.vstack([values, watch.features(columns), drawn.T]), nan=0.0)
        is_met = watch.is_met(values) & (not watch.looks_back or index in watch.records)
        passages = np.minimum(watch.passage_times(columns), np.where(is_met, populations.time, np.inf))
        return WeightedEnsemble(
            index, populations, weights, parents, drawn, recorded, values, features, is_met, passages
        )
