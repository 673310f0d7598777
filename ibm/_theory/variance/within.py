"""The variance along one path, of the columns and of the classes, at one resolution."""

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.model import Scenario
from ibm._theory.pde.solver import MeshResolution
from ibm._theory.variance.backward import Sweeper, variances
from ibm._theory.variance.fluctuations import Fluctuations, column_names, linearise
from ibm._theory.variance.refining import BackwardPass
from ibm._theory.variance.taping import TapedSolver, WorkMeter

GONE = 1e-6  # expected fish; with fewer, totals, outputs and classes are not worth refining
MEAN, VARIANCE, SOURCES = range(3)  # the first axis of a pass's values; then come the record, and the column or class
_SMALL = 0.01  # a variance under this share of its column's largest is judged against that share
_STEADY = 1e-3  # the same of a Poisson count's, for a column that counts
_SOURCE_SLACK = 3  # times the tolerance of the whole
_CLASS_SLACK = 2  # times the tolerance of the columns, and relative to the largest class
_ROUNDING, _TOTALS_ROUNDING = 1e-9, 1e-7  # a variance below this share of a Poisson count's is 0
_CONSERVED, _SOURCELESS = 0.01, 0.05  # of that count's, and of the whole: see `_with_conserved`
_NOISE_CLAIM = 30  # times as much of what the sources lack goes to a noise as to another source of its size
_RECORD_WORK = 5e4


def column_pass(
    solver: TapedSolver, split: bool, resolution: MeshResolution, meter: WorkMeter
) -> BackwardPass[Fluctuations]:
    scenario, tape = solver.scenario, solver.tape(resolution, meter, split=split)
    model = Sweeper(tape, meter).intervals(range(len(scenario.state_columns)))
    columns = linearise(scenario, tape.solve.records.columns, solver.parameters)
    mean = columns.means
    meter.spend(sum(_RECORD_WORK + len(part.noise) * (len(part.transition) + 2 * mean.shape[1]) ** 3 for part in model))
    found = Fluctuations(model, columns)
    variance, living = found.variances[:, 0], mean[:, :1]
    rounding = np.full(mean.shape, _ROUNDING / (living.max() + 1e-300))
    rounding[:, : 1 + len(scenario.totals)] = _TOTALS_ROUNDING / (living + 1e-300)
    variance = np.where(np.abs(variance) < rounding * mean**2, 0, variance)
    if split and _has_meals(scenario):
        variance = _with_conserved(variance, found.variances[:, 1:].sum(axis=1), mean)
    size = np.nan_to_num(np.abs(mean)).max(axis=0) + np.sqrt(np.abs(variance).max(axis=0)) + 1e-300
    own = judged_against(scenario, mean, variance)
    sizes = np.array([np.where(np.isinf(own), np.inf, size), own])
    parts = found.variances[:, 1:].swapaxes(0, 1)
    if split and solver.run.noise_count >= solver.run.dims > 0:
        parts = _with_lost_noise(variance, parts, len(scenario.traits))
    parts = scaled_to(variance, parts)
    sizes = np.concatenate([sizes, np.broadcast_to(_SOURCE_SLACK * sizes[VARIANCE], parts.shape)])
    return BackwardPass(np.array([mean, variance, *parts]), sizes, found)


def _has_meals(scenario: Scenario) -> bool:
    return any(event.rate and event.partner_dies for event in scenario.events)


def _with_conserved(whole: Floats, by_source: Floats, mean: Floats) -> Floats:
    """Where meals conserve a total, its whole variance is only the error of large terms, but no source has any."""
    poisson = mean**2 / mean[:, :1]
    is_sourceless = by_source < _SOURCELESS * np.maximum(np.abs(whole), _CONSERVED**2 * poisson)
    is_steady = (np.abs(whole) < _CONSERVED * poisson) & is_sourceless
    return np.where(is_steady, 0, whole)


def judged_against(scenario: Scenario, mean: Floats, variance: Floats, scale: float = 1) -> Floats:
    """The size against which the error of each variance [record, column] is judged, in the order of `column_names`.

    One far below the column's largest, or below a Poisson count's as under a quota, need not be relatively exact.
    Totals and outputs count only while fish are left.
    """
    variance, most = np.abs(variance), np.nan_to_num(np.abs(mean)).max(axis=0)
    is_count = np.isin(column_names(scenario), ["N", *(event.name for event in scenario.events)])
    least = (
        _SMALL * np.fmax.reduce(variance)
        + _STEADY * is_count * np.abs(mean) / scale
        + (1e-5 * np.fmax(np.abs(mean), 1e-3 * most)) ** 2
        + 1e-300
    )
    if _has_meals(scenario):
        totals = slice(1, 1 + len(scenario.totals))
        least[:, totals] += _STEADY * mean[:, totals] ** 2 / (mean[:, :1] + GONE) / scale
    sizes, is_gone = np.fmax(variance, least), mean[:, 0] < GONE
    sizes[is_gone, : 1 + len(scenario.totals)] = sizes[is_gone, len(scenario.state_columns) :] = np.inf
    return sizes


def _with_lost_noise(whole: Floats, parts: Floats, traits: int) -> Floats:
    """What the sources lack of the whole goes mostly to the noises, which come last, unless they have next to nothing.

    Parcels cannot hold the jump that a total's threshold puts in the response, and it is noise that smooths it away.
    """
    parts = np.maximum(parts, 0)
    claims = parts * np.where(np.arange(len(parts)) < len(parts) - traits, 1, _NOISE_CLAIM)[:, None, None]
    return parts + scaled_to(whole - parts.sum(axis=0), claims)


def scaled_to(whole: Floats, parts: Floats) -> Floats:
    """The sources converge more slowly than the whole, so they are made to add up to it."""
    parts = np.maximum(parts, 0)
    total = parts.sum(axis=0)
    return np.divide(parts * np.nan_to_num(whole), total, out=np.zeros_like(parts), where=total > 0)


def class_pass(solver: TapedSolver, resolution: MeshResolution, meter: WorkMeter) -> BackwardPass[None]:
    """The tape holds what pairs of fish add to a class's variance. Each fish's own part makes up the class's count."""
    tape, first, count = solver.tape(resolution, meter, classes=True), solver.run.column_count, solver.layout.classes
    mean, living = tape.solve.records.classes, tape.solve.records.columns[:, :1]
    variance = mean + variances(Sweeper(tape, meter).intervals(range(first, first + count)), count)
    variance[np.abs(variance) < _ROUNDING * mean] = 0
    largest = np.maximum(variance.max(axis=1, keepdims=True), _SMALL * mean.max(axis=1, keepdims=True))
    sizes = np.broadcast_to(np.where(living < GONE, np.inf, _CLASS_SLACK * largest), mean.shape)
    return BackwardPass(np.array([mean, variance]), np.array([np.full_like(mean, np.inf), sizes]), None)
