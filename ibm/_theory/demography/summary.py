"""`demography`: every long-run quantity of a scenario, or the reason why it has none."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any

import numpy as np

from ibm._errors import counted
from ibm._formula.arrays import Floats
from ibm._formula.switches import switches
from ibm._scenario.features import CORE, LOG_CLASSES, Support
from ibm._scenario.layout import Layout
from ibm._scenario.model import Scenario
from ibm._theory.demography import growth as growing, random_environment
from ibm._theory.demography.adaptation import first_system
from ibm._theory.demography.classes import CLASS_TOLERANCE, classes, settled_classes, without_ripples
from ibm._theory.demography.equilibria import Equilibrium, equilibria, piles_up, with_classes
from ibm._theory.demography.growth import BarrenError, GrowthMode, growths
from ibm._theory.demography.model import LongRunModel, models, neutral_traits, with_cohorts_if_few, without_neutral
from ibm._theory.demography.reduced import (
    FAILURES,
    InapplicableError,
    breeds,
    chance_in,
    is_stocked,
    reason_for,
    reduced_scenario,
    require_fixed,
)
from ibm._theory.demography.steady import felt_at_start
from ibm._theory.demography.structure import USELESS, Structure, settled
from ibm._theory.life.space import bound
from ibm._theory.life.work import CrowdedError, Work, ticker

SUPPORT = Support("`ibm theory`", CORE | LOG_CLASSES | {"interactions"})

_TOLERANCE = 3e-4  # between the last two levels
_WORK_FOR_A_PART = 8.0  # in about seconds
_WORK_FOR_ALL = 28.0
_TAILS = 1e-4  # of a rate: the share of the far tails of draws, which no level has
_ROUNDING = 1e-13  # over the run's length: an r below this is 0
_DIFFERENCED = 1e-9  # of an age of parents: an error that all levels may share
_MOST_PARAMETERS = 100
_RATES = ("r", "R0", "mean_parent_age", "cohort_generation_time")
_RANDOM = ("r_mean", "r_typical")
_NAMES = {
    "stable": ("stable", "reproductive_value"),
    "sensitivity": ("sensitivity", "elasticity"),
    "equilibrium": ("equilibrium", "equilibria"),
    "stability": ("leading_root",),
}
PARTS = tuple(_NAMES)
_GROWTH = (*_RATES, "generation_time", *_NAMES["stable"], *_NAMES["sensitivity"], *_RANDOM)
_GUESS = "Try --guess with N, a total or the environment near one, or solve the PDE for a long time."


@dataclass(frozen=True)
class Demography:
    """What is None has its reason in `reasons`. `errors` has estimates of the absolute errors."""

    r: float | None = None
    R0: float | None = None
    generation_time: float | None = None  # ln(R0) / r
    cohort_generation_time: float | None = None  # the mean age at which a cohort gives birth
    mean_parent_age: float | None = None  # at a birth in the stable population
    r_mean: float | None = None  # in a random environment
    r_typical: float | None = None
    stable: Structure | None = None  # for N = 1
    reproductive_value: Floats | None = None  # [class], for a newborn's 1; NaN where there are no fish
    sensitivity: Mapping[str, float] | None = None  # dr/dp; NaN where r jumps
    elasticity: Mapping[str, float] | None = None  # (p / r) dr/dp
    equilibrium: Structure | None = None
    equilibria: list[Equilibrium] | None = None
    leading_root: complex | None = None
    period: float | None = None  # with which the scenario's rates repeat; None if they are constant
    reasons: Mapping[str, str] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class _Quantities:
    def __init__(self, scenario: Scenario, layout: Layout, tick: Callable[[], object], cohorts: bool) -> None:
        self.scenario = scenario
        self.layout = layout
        self.cohorts = cohorts
        self._work = Work(tick=tick)
        self.values: dict[str, Any] = {}
        self.reasons: dict[str, str] = {}
        self.errors: dict[str, float] = {}
        self.notes: list[str] = []
        self.rate: tuple[float, float] | None = None  # r and its error, if no other line could come in
        self._traits = tuple(dict.fromkeys(trait.name for table in layout.tables for trait in table.axes))
        self._models = cache(lambda arrivals, traits: models(scenario, arrivals, traits, cohorts=cohorts))

    def models(self, arrivals: bool, is_reported: bool) -> tuple[LongRunModel, LongRunModel]:
        return self._models(arrivals and is_stocked(self.scenario), self._traits if is_reported else None)

    def work(self, parts: float = 1) -> Work:
        """With room for so many more parts."""
        self._work.limit = min(self._work.done + parts * _WORK_FOR_A_PART, _WORK_FOR_ALL)
        return self._work

    @contextmanager
    def attempt(self, *names: str) -> Iterator[None]:
        """If the block fails, that is the reason for those of these names that it has not settled."""
        try:
            yield
        except FAILURES as error:
            self.reasons |= {
                name: reason_for(error) for name in names if name not in self.values and name not in self.reasons
            }

    def add(self, name: str, value: Any, error: float, scale: float) -> None:
        if error <= USELESS * scale:
            self.values[name] = value
            self.errors[name] = float(error)
        else:
            self.reasons[name] = f"refinement did not settle it to within {USELESS:.0%}."

    def add_class_error(self, name: str, whose: str, share: float, living: float) -> None:
        if share:
            self.errors[name] = share * living
        if share > CLASS_TOLERANCE:
            self.notes.append(
                f"A class of the {whose} may be off by {share:.1%} of N, as refinement reached its limit of work."
            )


def demography(
    scenario: Scenario,
    layout: Layout,
    parts: Collection[str] = PARTS,
    guess: Mapping[str, float] | None = None,
    advance: Callable[[float], object] | None = None,
) -> Demography:
    """r, R0 and the generation times, and those of `PARTS` that are asked for. `advance` is told of progress."""
    SUPPORT.require(scenario)
    tick = ticker(advance)
    return with_cohorts_if_few(lambda cohorts: _worked_out(_Quantities(scenario, layout, tick, cohorts), parts, guess))


def _worked_out(found: _Quantities, parts: Collection[str], guess: Mapping[str, float] | None) -> Demography:
    wanted = {*parts, *(["equilibrium"] if "stability" in parts else [])}
    found.reasons |= {name: "it was not asked for." for part in _NAMES.keys() - wanted for name in _NAMES[part]}
    with np.errstate(all="ignore"):
        with found.attempt(*_GROWTH):
            _growth(found)
        if "equilibrium" in wanted:
            with found.attempt(*_NAMES["equilibrium"], "leading_root"):
                _equilibria(found, guess or {})
    if not found.cohorts:
        _allow_for_smoothing(found)
    reasons = {item.name: found.reasons[item.name] for item in fields(Demography) if item.name in found.reasons}
    return Demography(**found.values, reasons=reasons, errors=found.errors, notes=tuple(found.notes))


def _allow_for_smoothing(found: _Quantities) -> None:
    """Elements blur the cohorts, and with them the whole number of periods at which one passes a threshold."""
    period = found.values.get("period")
    if period and switches(*(formula.node for formula in found.scenario.formulas_in_a_run())):
        found.notes.append(
            "The cohorts are too many to keep apart, so a threshold may act up to a period early or late."
        )
        if age := found.values.get("mean_parent_age"):
            share = period / age / 2
            for name, size in (("r", 1 / age), ("R0", found.values.get("R0", 0))):
                found.errors |= {name: max(found.errors[name], share * size)} if name in found.errors else {}


def _rate_scales(rates: Floats) -> Floats:
    """What errors are relative to. An r near 0 is held to a share of the pace of generations."""
    return np.array([max(abs(rates[0]), 0.1 / rates[2]), *np.abs(rates[1:4]) * [1, 4, 4]])


def _growth(found: _Quantities) -> None:
    scenario = found.scenario
    if not breeds(scenario):
        is_single = any(event.offspring and not event.per_population for event in scenario.events)
        raise InapplicableError("no fish has offspring" + (", but at single times." if is_single else "."))
    plain = reduced_scenario(
        bound(scenario, {name: 0.0 for name, value in scenario.parameters.items() if not value}),
        arrivals=False,
        reported=False,
    )
    if chance := chance_in(plain):
        require_fixed(plain, scenario)
        with found.attempt(*_RANDOM):
            _in_random_environment(found, random_environment.with_shared_traits(plain))
        raise InapplicableError(f"{chance}, so the population's growth differs from path to path.")
    found.reasons |= dict.fromkeys(_RANDOM, "the environment is not random.")
    core, full = found.models(False, "stable" not in found.reasons)
    found.values["period"] = core.period
    cohorts: list[GrowthMode | None] = [None]

    def measure(level: GrowthMode) -> Floats:
        if not level.system.level:
            growing.require_valid(level)
            growing.require_limit(level)
        cohorts.append(level.cohort(cohorts[-1]))
        ratio, age = (1 / cohorts[-1].system.fertility, cohorts[-1].parent_age) if cohorts[-1] else (math.nan,) * 2
        return np.array([level.rate, ratio, level.parent_age, age])

    try:
        levels, rates, errors = settled(
            growths(first_system(core, core.parameters, found.work())), measure, _rate_scales, _TOLERANCE
        )
    except BarrenError:
        found.add("R0", 0.0, 0.0, 0.0)
        raise
    errors[2:] = np.maximum(errors[2:], _DIFFERENCED * np.abs(rates[2:]))
    errors[1::2] += cohorts[-1].errors_of_tail() if cohorts[-1] else 0
    rates[0] *= abs(rates[0]) > _ROUNDING / scenario.end
    for name, value, error, scale in zip(_RATES, rates.tolist(), errors, _rate_scales(rates), strict=True):
        if math.isnan(value):
            found.reasons[name] = (
                "no finite sum over a life was found. Either fish breed without end and do not die out, or deaths "
                "vanish at an end of a trait's range: then narrow that range."
            )
        else:
            found.add(name, value, error, scale)
    _generation_time(found)
    if "r" not in found.values:
        raise InapplicableError(found.reasons["r"])
    found.rate = (found.values["r"], found.errors["r"]) if levels[-1].is_only_line else None
    with found.attempt(*_NAMES["stable"]):
        if "stable" not in found.reasons:
            _stable(found, levels if full is core else [], full)
    with found.attempt(*_NAMES["sensitivity"]):
        if "sensitivity" not in found.reasons:
            _sensitivity(found, levels[-1] if levels[-1].system.size < 150 else levels[-2])


def _in_random_environment(found: _Quantities, core: Scenario) -> None:
    work = found.work(2)
    paths = random_environment.along_paths(core, work, found.cohorts)
    found.add("r_typical", *paths.typical, math.inf)
    with suppress(*FAILURES) if paths.mean else nullcontext():
        if paths.meshed + len(paths.ranges) > 2 and paths.mean:
            raise CrowdedError
        _mean_in_random_environment(found, core, paths.ranges)
        _require_order(found)
        return
    found.add("r_mean", *paths.mean or (math.nan, math.nan), math.inf)


def _require_order(found: _Quantities) -> None:
    """By Jensen's inequality, a typical path grows no faster than the mean."""
    typical, mean = (found.values.get(name) for name in ("r_typical", "r_mean"))
    if typical is not None and mean is not None:
        slack = 3 * (found.errors["r_typical"] + found.errors["r_mean"]) + _TOLERANCE / found.scenario.end
        if typical > mean + slack:
            del found.values["r_typical"], found.errors["r_typical"]
            found.reasons["r_typical"] = "the steps along the paths were too long for its rates."


def _mean_in_random_environment(found: _Quantities, core: Scenario, ranges: dict[str, tuple[float, float]]) -> None:
    rates = []
    for margin in (1, 3):  # the mean may come from far rarer states than any path has met
        model = LongRunModel(random_environment.as_traits(core, ranges, margin), cohorts=found.cohorts)
        levels = growths(first_system(model, model.parameters, found.work()), with_cohort=False)
        known, (rate,), (error,) = settled(
            levels, lambda level: np.array([level.rate]), lambda rate: np.abs(rate) + 0.1 / core.end, _TOLERANCE
        )
        if known[-1].point.living:
            raise InapplicableError("the rates depend on ratios of totals, so the mean has no equation of its own.")
        rates.append(rate)
        if not ranges.keys() & set(model.rules.meshed):
            break
    found.add(
        "r_mean",
        float(rate),
        error + abs(rate - rates[0]) + _TAILS * abs(rate) * bool(model.rules.meshed),
        abs(rate) + 0.1 / core.end,
    )


def _generation_time(found: _Quantities) -> None:
    for name in _RATES:
        if name in found.reasons:
            found.reasons["generation_time"] = found.reasons[name]
            return
    r, ratio, stable, cohort = (found.values[name] for name in _RATES)
    # ln(R0) / r is the mean of the age of parents over discount rates from 0 to r, which holds up where r is near 0.
    found.values["generation_time"] = math.log(ratio) / r if abs(r * stable) > 0.02 else (stable + cohort) / 2


def _stable(found: _Quantities, known: list[GrowthMode], model: LongRunModel) -> None:
    def whole(level: GrowthMode) -> tuple[Floats, Floats]:
        if not level.has_own_ratios:
            raise InapplicableError("the young's traits follow ratios of totals, which settle on no one value.")
        if (both := level.whole) is None:
            raise InapplicableError(
                "fish that no longer breed die more slowly than the rest decline, and so take over."
            )
        return both

    def columns(level: GrowthMode) -> dict[str, Any]:
        y = np.where(np.arange(level.system.size) < level.system.fish_size, whole(level)[0], level.point.y)
        totals = felt_at_start(replace(level.point, y=y))
        return {name: totals[name] for name in ("N", *(item.name for item in model.space.scenario.totals))}

    levels = (
        growing.continued(known[-2:])
        if known
        else growths(first_system(model, model.parameters, found.work()), with_cohort=False)
    )
    levels_found, means, errors = settled(
        levels,
        lambda level: np.array(list(columns(level).values())),
        lambda values: np.abs(values) + 1e-6,
        2 * _TOLERANCE,
    )
    last = levels_found[-1]
    if not known:
        growing.require_valid(last)
    structure = Structure(
        {
            name: mean
            for name, mean, error in zip(columns(last), means.tolist(), errors, strict=True)
            if error <= USELESS * abs(mean) + 1e-6
        }
    )
    found.values["stable"] = structure
    if any(trait.name not in model.space.traits for table in found.layout.tables for trait in table.axes):
        found.values.pop("stable")
        raise CrowdedError
    last, error = settled_classes(
        last, found.layout, lambda level: (level.point.y, whole(level)[0]), growing.on_other_nodes
    )
    found.add_class_error("stable", "stable population", error, 1.0)
    fish, values = whole(last)
    shares, worth = classes(
        last.system, last.point.y, [fish, fish * values / growing.newborn_value(last, fish, values)], found.layout
    )
    found.values["stable"] = replace(structure, classes=without_ripples(shares, found.layout, 1.0))
    found.values["reproductive_value"] = np.where(shares > 1e-7, np.maximum(worth / shares, 0), np.nan)


def _sensitivity(found: _Quantities, level: GrowthMode) -> None:
    parameters = found.scenario.parameters
    r = found.values["r"]
    if len(parameters) > _MOST_PARAMETERS:
        raise InapplicableError(f"there are more than {_MOST_PARAMETERS} parameters.")
    found.work(0.5)
    slopes = found.values["sensitivity"] = growing.sensitivities(level)
    if abs(r) <= max(10 * found.errors["r"], 1e-9 * level.system.pace):
        raise InapplicableError("r is 0, so it has no relative change.")
    found.values["elasticity"] = {name: slope * parameters[name] / r + 0.0 for name, slope in slopes.items()}


def _equilibria(found: _Quantities, guess: Mapping[str, float]) -> None:
    is_possible = breeds(found.scenario) or is_stocked(found.scenario)
    core, full = found.models(True, is_possible)
    work = found.work(2)
    result = equilibria(
        core,
        full,
        guess,
        work,
        "leading_root" not in found.reasons and (is_possible or not core.rules.meshed),
        found.rate,
    )
    found.values["period"] = core.period
    kept = [each for each in result.found if not (core.is_stocked and piles_up(each))]

    def sure(structure: Structure) -> Structure:
        columns, rates = (without_neutral(each, core, full) for each in (structure.columns, structure.rates))
        return replace(structure, columns=columns, rates=rates)

    found.values["equilibria"] = [replace(each, structure=sure(each.structure)) for each in kept]
    if result.unsettled:
        found.notes.append(
            f"The search found {counted(result.unsettled, 'more steady state')}, which refinement did not bear out."
        )
    for each in result.found:
        if each.root and each.root_error > USELESS * (abs(each.root) + 0.01 / found.scenario.end):
            count = each.structure.columns["N"]
            found.notes.append(f"The root at N = {count:.4g} is known only to within {each.root_error:.1g}.")
    if result.has_plateau:
        found.notes.append("Some states are steady at any greater number of fish too. Only the least is listed.")
    if not result.is_complete:
        found.notes.append(f"Part of the search for equilibria failed, so there may be others. {_GUESS}")
    nearest = result.nearest
    if nearest is None or nearest not in kept:
        raise InapplicableError(_why_none(found, core, is_possible, nearest is not None))
    neutral = sorted(neutral_traits(core, full))
    found.notes += [
        f"'{name}' is inherited and affects nothing, so its shares depend on the past. What reads it is left out of "
        "the equilibria, as are the classes."
        for name in neutral
    ]
    structure = nearest.structure if neutral else with_classes(nearest, found.layout)
    if structure.classes is not None:
        found.add_class_error("equilibrium_density", "equilibrium", structure.class_error, structure.columns["N"])
    found.add("equilibrium", sure(structure), nearest.error, math.inf)
    if nearest.root is None:
        raise InapplicableError("refinement did not settle it, or a drift jumps at a level that feedback moves.")
    found.add("leading_root", nearest.root, nearest.root_error, math.inf)


def _why_none(found: _Quantities, model: LongRunModel, is_possible: bool, is_endless: bool) -> str:
    """Only without feedback is it shown that there is none."""
    if is_endless:
        return "some fish pile up without end."
    if not is_possible and model.has_feedback:
        return "no fish are born or arrive."
    if not (model.has_feedback or model.is_stocked):
        return "nothing feeds back on density, and no fish arrive."
    if not model.has_feedback and found.values.get("r", -1) >= 0:
        return "the population grows without limit."
    return f"the search found none with fish, which does not show that there is none. {_GUESS}"
