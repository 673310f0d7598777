"""The scenario's own predictions, as the reference of a check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ibm._check.classes import ClassComparison, compared_records
from ibm._check.columns import PooledOutputs, births_block, state_block, state_units, variance_block
from ibm._check.gaps import QuantityBlock
from ibm._check.trials import ReplicateSample
from ibm._engine import Engine
from ibm._formula.arrays import Floats
from ibm._progress import Advance
from ibm._results.frames import class_labels
from ibm._running.ensemble import Ensemble, run_ensemble
from ibm._scenario.layout import Layout, Records
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import drawn_parameters
from ibm._scenario.path import Path

if TYPE_CHECKING:
    from ibm._check.trials import Finding
    from ibm._theory.pde import Solution


@dataclass(frozen=True)
class PredictedVariance:
    """The variance of each state column about its path's solution, at `--scale 1`: arrays [record, column]."""

    variance: Floats
    error: Floats
    exact: bool


@dataclass(frozen=True)
class OwnReference:
    scenario: Scenario
    layout: Layout
    replicates: int
    paths: Sequence[Path]  # one for each replicate, or one for all
    solutions: Sequence[Solution]  # along each path
    renewal: Solution | None
    variance: PredictedVariance | None
    follows_paths: bool = True

    @property
    def cell_widths(self) -> dict[str, float]:
        return {}

    @cached_property
    def kept(self) -> list[int]:
        return compared_records(len(self.scenario.records), self.layout.classes, self.replicates)

    def sample(
        self, engine: Engine, seed: int, replicates: range, workers: int, advance: Advance | None, shift_edges: bool
    ) -> ReplicateSample:
        """Shifted edges are in the engine's layout already."""
        return ReplicateSample(
            run_ensemble(engine, seed, replicates, workers, advance, self.kept), replicates, engine.scale
        )

    def review(self, finding: Finding, ensemble: Ensemble) -> dict[str, Any]:
        return {}

    def blocks(self, sample: ReplicateSample) -> Iterator[QuantityBlock]:
        scenario = self.scenario
        ensemble = sample.ensemble
        error = self.solutions[0].error
        followed = sample.replicates if len(self.paths) > 1 else range(1)
        predicted = self._along(followed)
        units = state_units(scenario, ensemble, predicted.columns, sample.scale)
        yield state_block("series", scenario, ensemble.columns, predicted.columns, error.columns, units)
        yield births_block("series", scenario, ensemble.books, predicted.books, error.books, sample.scale)
        outputs = PooledOutputs(scenario, drawn_parameters(scenario, [self.paths[index] for index in followed]))
        if outputs.names:
            yield outputs.block(ensemble.columns, predicted.columns, error.columns, units)
        yield from self._class_blocks(sample, predicted.classes, error.classes[self.kept])
        if self.renewal:
            second = self.renewal.records
            error = self.renewal.error
            yield state_block("renewal", scenario, ensemble.columns, second.columns[None], error.columns, units)
            yield births_block("renewal", scenario, ensemble.books, second.books[None], error.books, sample.scale)
        if self.variance:
            differences = ensemble.columns - predicted.columns
            known = self.variance
            yield variance_block(scenario, differences, known.variance, known.error, units, sample.scale, known.exact)

    def _along(self, followed: range) -> Records:
        records = [self.solutions[index].records for index in followed]
        return Records(
            np.stack([each.columns for each in records]),
            np.stack([each.books for each in records]),
            np.stack([each.classes[self.kept] for each in records]),
        )

    def _class_blocks(self, sample: ReplicateSample, predicted: Floats, error: Floats) -> Iterator[QuantityBlock]:
        simulated = sample.ensemble.kept_classes
        width = self.layout.classes
        for table in self.layout.tables:
            means = sample.ensemble.class_mean[self.kept].reshape(len(self.kept), -1, width)
            yield from ClassComparison(
                name=",".join(axis.name for axis in table.axes),
                classes=class_labels(table).filter(regex="lower|upper|state"),
                discrete=tuple(bool(axis.states) for axis in table.axes),
                shape=table.shape,
                times=np.asarray(self.scenario.records)[self.kept],
                simulated=simulated[..., table.span],
                shifted=means.swapaxes(0, 1)[1:, :, table.span],
                predicted=predicted[..., table.span],
                error=error[:, table.span],
                scale=sample.scale,
            ).blocks()
