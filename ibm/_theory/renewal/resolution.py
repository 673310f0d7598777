"""How fine the steps, the boxes and the elements are at each level of refinement."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._formula.build import clock_slack_for
from ibm._formula.tree import Call, Kind
from ibm._scenario.bumps import step_for_bumps
from ibm._scenario.layout import Layout, class_limits
from ibm._scenario.parts import Moment
from ibm._scenario.pulses import narrow_pulses
from ibm._theory.life.assignments import Destination
from ibm._theory.life.axis import ElementAxis
from ibm._theory.life.crossings import levels_in
from ibm._theory.life.draws import QuadratureRule
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.life import Rules
from ibm._theory.life.meshes import first_axes, first_axis, probes, split, switch_times, thresholds, with_edges
from ibm._theory.life.programs import ZERO, ArrayProgram, Values, finite, keys_in, traits_in
from ibm._theory.life.space import LifeSpace
from ibm._theory.life.work import CrowdedError
from ibm._theory.marks import marks_of
from ibm._theory.renewal.programs import LifePrograms
from ibm._theory.renewal.stages import briefest_stage

MAX_MESHED_TRAITS = 3
MOST_FIRST_STEPS = 10_000
_LEAST_STEPS = 8
_CHANGE_PER_STEP = 0.5  # a typical rate of birth or relaxation × the step, at level 0
_WIDEST_FRONT = 0.01  # of the run
_MOST_CLASS_EDGES = 400
_FIRST_ORDERS = (3, 4, 3)  # nodes in an element, by the number of meshed traits
_HIGHEST_ORDER = 6
_HIGHEST_IF_SMOOTH = 9  # with noise in several traits, where it costs the most to split every element
_JUMPS_THAT_SPREAD = 10  # before the first record, which leave no point to keep apart
_EMPTY = 1e-13  # of the living: an element that never holds more is not split


@dataclass(frozen=True)
class RenewalResolution:
    """Each level halves the step and the boxes of a draw, raises the elements' order, and splits the rough ones."""

    programs: LifePrograms
    unspread: LifePrograms | None  # for founders that are kept apart from the field
    field: NodeGrid
    cuts: Mapping[str, Floats]  # the thresholds in traits, at which boxes are cut from the start
    timeline: tuple[Moment, ...]
    longest: float  # step, at level 0
    blurs_founders: bool = False  # whether the field cannot give their classes at time 0
    highest_order: int = _HIGHEST_ORDER
    level: int = 0

    @property
    def space(self) -> LifeSpace:
        return self.programs.rules.space

    @property
    def step(self) -> float:
        return self.longest / 2**self.level

    def schedule(self) -> list[tuple[Moment, int, int]]:
        """Each moment, the equal steps that lead to it, and those with all the like ones that follow.

        The steps of a level halve those of the last.
        """
        found = []
        ahead, later = 0, 0.0
        starts = [0.0, *(moment.time for moment in self.timeline)]
        for moment, start in zip(self.timeline[::-1], starts[-2::-1], strict=True):
            span = moment.time - start
            steps = max(span > 0, math.ceil(span / self.longest - 1e-6)) << self.level * (span > 1e-6 * self.longest)
            step = span / steps if steps else later
            ahead, later = steps + ahead * math.isclose(step, later, rel_tol=1e-11), step
            found.append((moment, steps, ahead))
        return found[::-1]

    def target(self, often: bool) -> Destination:
        """Fewer boxes serve a draw that is made `often`, in every step, or that each have a field of their own."""
        strata = (12 if often or self.field.meshed else 96) << self.level
        return Destination(
            self.field, self.programs.rules.sharp, QuadratureRule(strata, 0, min(6 + self.level * 0.75, 8)), self.cuts
        )

    def points(self) -> Destination:
        """For founders with all their traits sharp."""
        return Destination(NodeGrid(), list(self.space.traits), self.target(often=False).boxes, self.cuts)

    def with_shorter_steps(self) -> "RenewalResolution":
        if self.space.scenario.end / self.step > MOST_FIRST_STEPS:
            raise CrowdedError
        return replace(self, longest=self.longest / 2)

    def finer(self, roughness: Mapping[str, Floats] | None = None, tolerance: float = 0.0) -> "RenewalResolution":
        axes = []
        for name, axis in self.field.axes.items():
            if axis.elements:
                present, rough = (roughness or {}).get(name, np.outer([1, 0], np.ones(axis.elements)))
                is_rough = rough > tolerance * 10 ** len(self.field.meshed)
                is_highest = axis.order == self.highest_order
                pieces = 1 + (is_rough | (is_highest & (present > _EMPTY)))
                pieces += 2 * (rough > 0.02) * (len(self.field.meshed) == 1)
                axis = replace(split(axis, pieces), order=axis.order + (not is_highest))
            axes.append(axis)
        return replace(self, field=NodeGrid(axes), level=self.level + 1)


def coarsest(space: LifeSpace, layout: Layout, spread: set[str], shared: Values) -> RenewalResolution:
    """Level 0. `shared` has the environment at time 0."""
    scenario = space.scenario
    axes = first_axes(space, spread, {})
    meshed = [name for name, axis in axes.items() if axis is None]
    if len(meshed) > MAX_MESHED_TRAITS:
        raise NotSolvableError(
            f"{scenario.source}: chance spreads a cohort over {len(meshed)} continuous traits ({', '.join(meshed)}), "
            f"and the limit is {MAX_MESHED_TRAITS}. It can still be simulated."
        )
    oldest = min(space.oldest({}), 10 * (scenario.age_classes.upper + scenario.end))
    gap = min((time for time in scenario.records if time), default=scenario.end)
    values = {**shared, **space.scenario.parameters}
    for name in meshed:
        axis = first_axis(space, name, values, _FIRST_ORDERS[len(meshed) - 1], oldest, gap)
        is_counted = any(trait.name == name for table in layout.tables for trait in table.axes)
        axes[name] = _with_classes(axis, space) if len(meshed) == 1 and is_counted else axis
    sharp = sorted(space.continuous - set(meshed))
    cuts = {
        name: np.array(
            list(thresholds(space, name, {}, oldest if name == "age" else space.traits[name].upper).values())
        )
        for name in sharp
    }
    step = _first_step(space, spread, shared)
    has_whens = any(event.when for event in space.fish_events)
    moves_points = bool(set(meshed) & space.moving) and not (space.noisy or has_whens or scenario.interactions)
    moves_points = moves_points and _jump_rate(space, shared) * gap < _JUMPS_THAT_SPREAD
    is_first_plain = not (scenario.timeline[0].events or has_whens or any(event.when for event in space.events))
    is_blurred = len(meshed) > 1 or any(space.traits[name].bins > _MOST_CLASS_EDGES for name in meshed)
    programs = LifePrograms(Rules(space, spread, meshed))
    is_smooth = not any(traits_in(tree) & set(meshed) for tree, _ in levels_in(space.own_trees, kinks=True))
    return RenewalResolution(
        programs,
        LifePrograms(Rules(space, (), ())) if moves_points else None,
        NodeGrid([axis for axis in axes.values() if axis]),
        cuts,
        _timeline(space, step),
        step,
        is_blurred and is_first_plain,
        _HIGHEST_IF_SMOOTH if programs.is_diffusion and is_smooth else _HIGHEST_ORDER,
    )


def _jump_rate(space: LifeSpace, shared: Values) -> float:
    """The least rate at which a fish jumps."""
    rates = ArrayProgram(event.rate.node for event in space.fish_events if event.rate and event.set)
    return float(finite(rates.table(probes(space, shared, 64))).sum(axis=0).min())


def _with_classes(axis: ElementAxis, space: LifeSpace) -> ElementAxis:
    """A class that is made of whole elements is counted exactly."""
    trait = space.traits[axis.name]
    limits = class_limits(trait)[:: math.ceil(trait.bins / _MOST_CLASS_EDGES)]
    required = np.union1d(axis.edges[[0, -1]], list(axis.anchors.values()))
    return replace(axis, edges=with_edges(with_edges(required, limits, 1e-4), axis.edges, 0.2))


def _timeline(space: LifeSpace, step: float) -> tuple[Moment, ...]:
    """The scenario's moments, those just after each switch or kink in time, and some across each steep front."""
    scenario = space.scenario
    slack = clock_slack_for(space.scenario.end)
    known = np.array([moment.time for moment in scenario.timeline])
    trees = [item.node for item in (*space.formulas(), *scenario.dynamics())]
    widest = min(step / 4 / scenario.end, _WIDEST_FRONT)
    timed = [formula for formula in scenario.dynamics() if formula.reads(Kind.TIME)]
    fronts = [pulse for share in (widest, widest / 10) for pulse in narrow_pulses(scenario, timed, share, fronts=True)]
    trees += [Call(">", (mark, ZERO)) for pulse in {p.level: p for p in fronts}.values() for mark in marks_of(pulse)]
    times = switch_times(trees, {}, scenario.end, space, kinks=True) + slack / 2
    gaps = (
        times - known[np.abs(times[:, None] - known).argmin(axis=1)]
        if len(times) * len(known) < 1e7
        else np.inf + times
    )
    is_new = (np.abs(gaps) > 10 * slack + 1e-9 * times) | ((gaps > 0) & any(event.when for event in space.events))
    stops = [Moment(float(time), (), None) for time in times[is_new & (times < scenario.end)]]
    return tuple(sorted([*scenario.timeline, *stops], key=lambda moment: moment.time))


def _first_step(space: LifeSpace, spread: set[str], shared: Values) -> float:
    """A step that divides the usual gap between moments, and so is the same throughout."""
    scenario = space.scenario
    gaps = np.diff([moment.time for moment in scenario.timeline]) / scenario.end
    gaps, counts = np.unique(gaps.astype(np.float32), return_counts=True)
    usual = gaps[counts >= counts.max() / 2]
    longest = float(usual[0] if usual[0] > usual[-1] / 8 else usual[-1]) * scenario.end
    limit = min(scenario.end / _LEAST_STEPS * 1.001, 2 * step_for_bumps(scenario, {}))
    limit = min(limit, _CHANGE_PER_STEP / max(_pace(space, spread, shared), 1e-300))
    limit = min(limit, briefest_stage(space, space.continuous - spread, shared) / 2)
    return longest / 2 ** min(max(math.ceil(math.log2(longest / limit)), 0), 40)


def _pace(space: LifeSpace, spread: set[str], shared: Values) -> float:
    """A typical rate of relaxation in a sharp trait. Refinement finds out what else is fast."""
    values = probes(space, shared, 64)
    pace = 0.0
    for name in space.moving - spread:
        trait = space.traits[name]
        drift = ArrayProgram([space.traits[name].drift.node])
        if name in drift.reads and keys_in(trait.drift.node) <= values.keys():
            delta = 1e-6 * (trait.upper - trait.lower)
            slopes = finite((drift({**values, name: values[name] + delta})[0] - drift(values)[0]) / delta)
            pace = max(pace, float(np.quantile(np.abs(slopes), 0.8)))
    return pace
