"""`predict_stationary`: the fluctuations about an equilibrium, refined to a tolerance."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._scenario.features import CORE, LOG_CLASSES, Support
from ibm._scenario.model import Scenario
from ibm._theory.demography.adaptation import at_level
from ibm._theory.demography.model import with_cohorts_if_few
from ibm._theory.demography.reduced import FAILURES, InapplicableError, reason_for
from ibm._theory.demography.steady import Point, refinements, resolved
from ibm._theory.demography.structure import settled
from ibm._theory.life.work import Work, ticker
from ibm._theory.stationary.constant import about_a_point
from ibm._theory.stationary.fluctuations import SteadyFluctuations
from ibm._theory.stationary.noise import RANDOM_ENVIRONMENT, NoiseSources
from ibm._theory.stationary.periodic import SAME_PHASE, about_a_cycle
from ibm._theory.stationary.readout import Readout
from ibm._theory.stationary.shocks import without_shocks
from ibm._theory.stationary.steady_state import SteadyState, steady_state

SUPPORT = Support("`ibm variance --stationary`", CORE | LOG_CLASSES | {"interactions"})

_SEARCH_WORK = 20.0  # in about seconds
_MOST_WORK = 90.0
_WORK_BEFORE_A_LEVEL = 15.0  # past which no further one is begun
_MEMORIES = 7  # that the lags reach, each the time in which the leading root fades by a factor e
_LAGS = 400  # within the run's length, at most; and as many beyond it
_MOST_PERIODS = 2000
_PHASES = (4, 24)  # the fewest and the most
_NEGLIGIBLE = 1e-6  # of a variance at another phase
_NO_SPREAD = 1e-9  # of a mean: a smaller standard deviation is rounding error


@dataclass(frozen=True)
class StationaryPrediction:
    found: SteadyFluctuations
    outputs: list[str]
    sources: dict[str, Floats]  # [phase, output]
    phases: list[float]
    lags: Floats
    errors: Floats  # [phase, output] of the variances, as shares of them
    error: float  # the largest, also of the autocorrelations and the peaks' power
    steady: SteadyState
    period: float | None
    is_exact: bool

    @property
    def has_random_environment(self) -> bool:
        return RANDOM_ENVIRONMENT in self.sources


def predict_stationary(
    scenario: Scenario,
    guess: Mapping[str, float],
    scale: int,
    tolerance: float,
    advance: Callable[[float], object] | None,
) -> StationaryPrediction:
    SUPPORT.require(scenario)
    try:
        with np.errstate(all="ignore"):
            tick = ticker(advance)
            return with_cohorts_if_few(
                lambda cohorts: _predicted(scenario, guess, scale, tolerance, Work(_SEARCH_WORK, tick), cohorts)
            )
    except FAILURES as error:
        raise NotSolvableError(f"{scenario.source}: no stationary variance is given: {reason_for(error)}") from None


def _predicted(
    scenario: Scenario, guess: Mapping[str, float], scale: int, tolerance: float, work: Work, cohorts: bool
) -> StationaryPrediction:
    calm, shocks = without_shocks(scenario)
    steady = steady_state(calm, shocks, guess, work, cohorts)
    work.limit = work.done + _MOST_WORK
    point = steady.point
    model = point.system.model
    sources, readout = NoiseSources(model, shocks, scale), Readout(scenario, model)
    phases, lags = _phases(scenario, model.period), _lags(scenario, model.period, steady.root)

    def level(point: Point) -> SteadyFluctuations:
        if model.period:
            return about_a_cycle(point, sources, readout, phases, lags)
        return about_a_point(point, sources, readout, [steady.root, *steady.roots], lags, tolerance)

    levels = map(level, _resolutions(point))
    (*_, found), _, errors = settled(levels, _measures, np.ones_like, tolerance / 2, _WORK_BEFORE_A_LEVEL)
    if not np.isfinite(errors).all():
        raise InapplicableError("the equilibrium was lost on finer elements, so the error is not known.")
    is_exact = model.is_linear and not model.free
    own = errors[: found.means.size].reshape(found.means.shape)
    parts = _by_source(sources.names, found)
    return StationaryPrediction(
        found, readout.names, parts, phases, lags, own, float(errors.max()), steady, model.period, is_exact
    )


def _resolutions(point: Point) -> Iterator[Point]:
    """From one level under that of the equilibrium, as finer ones cost much more."""
    system, coarser = point.system, None
    with suppress(*FAILURES):
        coarser = resolved(point.on(at_level(system, system.level - 1))) if system.level == 1 else None
    yield from [coarser] if coarser else []
    yield from refinements(point)


def _measures(found: SteadyFluctuations) -> Floats:
    """Those whose changes are relative errors: the logarithms of the variances and peaks, and the autocorrelations."""
    rounding = np.square(_NO_SPREAD * np.nan_to_num(found.means)).max(axis=0) + np.finfo(float).tiny
    floor = rounding + _NEGLIGIBLE * found.variances.max(axis=0)
    variances = np.abs(found.variances) + floor
    peaks = found.power.max(axis=0) + floor / found.frequencies[1]
    return np.concatenate([np.log(variances).ravel(), np.log(peaks), (found.autocovariance / variances[0]).ravel()])


def _by_source(names: Sequence[str], found: SteadyFluctuations) -> dict[str, Floats]:
    """What the discretisation moved out of the fish's own sources is shared out among them again."""
    own = np.array([name != RANDOM_ENVIRONMENT for name in names], bool)
    parts = np.maximum(found.sources[:-1], 0)
    held, wanted = parts[own].sum(axis=0), np.maximum(found.variances - parts[~own].sum(axis=0), 0)
    parts[own] *= np.divide(wanted, held, out=np.zeros_like(held), where=held > 0)
    return dict(zip(names, parts, strict=True))


def _phases(scenario: Scenario, period: float | None) -> list[float]:
    """Those of the records, with the quarters if they are few, or even ones if they are too many."""
    if not period:
        return [0.0]
    fewest, most = _PHASES
    digits = round(-math.log10(SAME_PHASE)) + 2
    shares = {0.0, *(round(time / period % 1, digits) % 1 for time in scenario.records)}
    shares |= {part / fewest for part in range(fewest)} if len(shares) < fewest else set()
    shares = shares if len(shares) <= most else {2 * part / most for part in range(most // 2)}
    ordered = np.array(sorted(shares))
    is_apart = (np.diff(ordered, prepend=-1) > 4 * SAME_PHASE) & (ordered < 1 - 4 * SAME_PHASE)
    return [float(f"{share * period:.8g}") for share in ordered[is_apart]]


def _lags(scenario: Scenario, period: float | None, root: complex) -> Floats:
    """Whole periods, or else whole parts of the time between records; until the run's end and the memory's."""
    reach = max(scenario.end, _MEMORIES / -root.real)
    if period:
        return period * np.arange(min(math.ceil(reach / period), _MOST_PERIODS) + 1, dtype=np.float64)
    interval = float(np.diff(scenario.records)[0]) if len(scenario.records) > 1 else scenario.end
    step = interval / 2.0 ** max(math.floor(math.log2(_LAGS * interval / scenario.end)), 0)
    within = np.arange(min(math.ceil(scenario.end / step - 1e-6), _MOST_PERIODS) + 1)
    stride = math.ceil((reach / step - within[-1]) / _LAGS)
    beyond = np.arange(within[-1] + stride, reach / step + stride, stride) if stride > 0 else np.zeros(0)
    early = np.arange(_LAGS) / 2 ** math.ceil(math.log2(max(step * abs(root) * 8, 1)))  # for a memory that is short
    return step * np.unique(np.concatenate([within, beyond, early[early * step < _MEMORIES / -root.real]]))
