"""Another solver's results, as the reference of a check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm._against.census import ClassCounter
from ibm._against.convergence import orders
from ibm._against.fields import ComparedDensity
from ibm._against.flags import flags_and_verdict
from ibm._against.results import OutsideResults, OutsideSeries
from ibm._check.classes import ClassComparison
from ibm._check.columns import PooledOutputs, flat, labels, state_block, state_units
from ibm._check.gaps import QuantityBlock
from ibm._check.trials import Finding, ReplicateSample
from ibm._engine import Engine, Observer
from ibm._errors import ScenarioError
from ibm._formula.arrays import Floats
from ibm._progress import Advance
from ibm._running.ensemble import Ensemble, batches
from ibm._scenario.edit import derived
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import drawn_parameters
from ibm._scenario.path import Path, is_random

_LABELS = "lower|upper|state"


@dataclass(frozen=True)
class CountedSample(ReplicateSample):
    """With what `ClassCounter.result` gives."""

    counts: list[Floats]
    shifted: list[Floats]


@dataclass(frozen=True)
class OutsideReference:
    scenario: Scenario  # with a record at each time that is compared
    own_records: tuple[float, ...]  # those of the scenario as it was written
    results: Sequence[OutsideResults]  # all that were given
    fields: Sequence[ComparedDensity]  # the densities and series that are tested
    series: Sequence[OutsideSeries]
    seed: int
    tolerance: float
    follows_paths: bool = False

    @property
    def cell_widths(self) -> dict[str, float]:
        axes = [axis for field in self.fields for axis in field.density.axes if not axis.is_discrete]
        return {axis.name: float(np.median(axis.bins.widths)) for axis in axes if axis.name != "age"}

    def sample(
        self, engine: Engine, seed: int, replicates: range, workers: int, advance: Advance | None, shift_edges: bool
    ) -> ReplicateSample:
        census = ClassCounter(self.fields, replicates, shift_edges)
        observer = Observer(individuals=census.take) if self.fields else None
        parts = (
            engine.run(seed, part, workers, advance, observer)
            for part in batches(self.scenario, engine.layout, replicates)
        )
        ensemble = Ensemble.joined(Ensemble.of(records, scale=engine.scale) for records in parts)
        return CountedSample(ensemble, replicates, engine.scale, *census.result(engine.scale))

    def blocks(self, sample: ReplicateSample) -> Iterator[QuantityBlock]:
        assert isinstance(sample, CountedSample)
        for series in self.series:
            yield from self._series_blocks(series, sample)
        for field, counts, shifted in zip(self.fields, sample.counts, sample.shifted, strict=True):
            yield from self._class_blocks(field, counts, shifted, sample.scale)

    def review(self, finding: Finding, ensemble: Ensemble) -> dict[str, Any]:
        living = dict(zip(self.scenario.records, ensemble.columns[..., 0].mean(axis=0), strict=True))
        found = flags_and_verdict(self.results, self.fields, finding, living, self.tolerance)
        return found | {"convergence": orders(self.results, self.fields, self.series, finding.trials[-1].gaps)}

    def _class_blocks(
        self, field: ComparedDensity, simulated: Floats, shifted: Floats, scale: int
    ) -> Iterator[QuantityBlock]:
        density = field.density
        counts = ClassComparison(
            name=density.name,
            classes=field.labels().filter(regex=_LABELS),
            discrete=tuple(axis.is_discrete for axis in density.axes),
            shape=field.shape,
            times=density.times,
            simulated=simulated,
            shifted=shifted,
            predicted=field.counts[None],
            error=field.error,
            scale=scale,
        )
        classes, *shapes = counts.blocks()
        # A grid's error in a far tail is large beside the tail, so the tolerance is a share of the fullest class.
        beyond_own = self.tolerance * (np.abs(field.counts).max(axis=1, keepdims=True) - np.abs(field.counts))
        blocks = [replace(classes, doubt=classes.doubt + beyond_own.ravel()), *shapes]
        if field.conversion.any():  # every quantity is linear in the counts, so it takes their change with its sign
            changes = replace(counts, simulated=field.conversion[None], shifted=shifted[:0]).blocks()
            blocks = [_converted(block, change.simulated[0]) for block, change in zip(blocks, changes, strict=True)]
        yield blocks[0].only(np.tile(field.given, len(density.times)))
        yield from blocks[1:]

    def _series_blocks(self, series: OutsideSeries, sample: ReplicateSample) -> Iterator[QuantityBlock]:
        scenario = self.scenario
        simulated = sample.ensemble.columns
        given, error = _on_records(series, scenario.records, scenario.state_columns)
        predicted = np.where(np.isnan(given), simulated.mean(axis=0), given)[None]
        units = state_units(scenario, sample.ensemble, predicted, sample.scale)
        yield state_block("series", scenario, simulated, predicted, error, units).only(~np.isnan(given).ravel())
        if series.columns.keys() & scenario.outputs.keys():
            yield self._output_block(series, sample, units)

    def _output_block(self, series: OutsideSeries, sample: ReplicateSample, units: Floats) -> QuantityBlock:
        """`change()` reaches back to the scenario's last record; or, in a series at other times, to its last row."""
        times = self.own_records if np.isin(series.times, self.own_records).all() else tuple(series.times)
        records = np.searchsorted(self.scenario.records, times)
        paths = [Path(self.scenario, self.seed, replicate) for replicate in sample.replicates]
        outputs = PooledOutputs(derived(self.scenario, records=times), drawn_parameters(self.scenario, paths))
        states = sample.ensemble.columns[:, records]
        samples = outputs.samples(states)
        single = outputs.at(states)
        given, error = _on_records(series, times, outputs.names)
        _refuse_empty_cells(series, times, outputs.names, np.isnan(given) & np.isfinite(single).all(axis=0))
        doubt = np.zeros(given.shape)
        if series.is_mean or is_random(self.scenario):  # it may be a mean of ratios, not the ratio of the means
            doubt = np.nan_to_num(
                np.abs(np.ma.masked_invalid(single).mean(axis=0).filled(np.nan) - samples.mean(axis=0))
            )
        unit = outputs.moved_by(states.mean(axis=0), units[records])
        named = labels("output", outputs.names, times)
        block = QuantityBlock(
            named, flat(samples), flat(given[None]), given.ravel(), error.ravel(), unit.ravel(), doubt.ravel()
        )
        return block.only(~np.isnan(given).ravel())


def _on_records(series: OutsideSeries, records: Sequence[float], names: Sequence[str]) -> tuple[Floats, Floats]:
    """Values and their errors as arrays [record, name], with NaN for a value that is not given."""
    values = np.full((len(records), len(names)), np.nan)
    errors = np.zeros((len(records), len(names)))
    rows = np.searchsorted(records, series.times)
    for column, name in enumerate(names):
        if name in series.columns:
            values[rows, column] = series.columns[name]
            errors[rows, column] = series.errors[name]
    return values, errors


def _refuse_empty_cells(
    series: OutsideSeries, times: Sequence[float], names: list[str], is_due: NDArray[np.bool_]
) -> None:
    """An output may be empty, as 0/0 is, but not where every replicate has a value."""
    for record, column in np.argwhere(is_due):
        if names[column] in series.columns and times[record] in series.times and not series.is_mean:
            raise ScenarioError(
                f"{series.places[series.times.searchsorted(times[record])]}, column '{names[column]}': the value is "
                "empty or NaN, but the simulation has one. Give a number, or remove the row."
            )


def _converted(block: QuantityBlock, change: Floats) -> QuantityBlock:
    return replace(block, labels=block.labels.assign(conversion=change), doubt=block.doubt + np.abs(change))
