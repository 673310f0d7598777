"""`bifurcations`: the branches, critical points and curves of a scenario, as plain rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ibm._errors import NotSolvableError, RunError
from ibm._scenario.model import Scenario
from ibm._theory.demography.continuation import BranchFollower, Range
from ibm._theory.demography.critical import Critical
from ibm._theory.demography.curves import curves
from ibm._theory.demography.cycle import mean_counts
from ibm._theory.demography.equilibria import has_moving_jump, lifted, require_no_counts
from ibm._theory.demography.model import LongRunModel, models, with_cohorts_if_few, without_neutral
from ibm._theory.demography.reduced import FAILURES, InapplicableError, reason_for
from ibm._theory.demography.steady import Point, Varying, felt_at_start
from ibm._theory.demography.summary import SUPPORT
from ibm._theory.life.work import CrowdedError, Work

_WORK = 30.0  # in about seconds, for one parameter; two have twice as much


@dataclass(frozen=True)
class BranchState:
    parameters: Mapping[str, float]
    columns: Mapping[str, float]
    root: complex | None = None


@dataclass(frozen=True)
class Bifurcation:
    kind: str
    state: BranchState
    period: float  # of the swings that set in; NaN if there are none
    error: float  # of the first parameter


@dataclass(frozen=True)
class Bifurcations:
    branches: list[list[BranchState]]
    points: list[Bifurcation]
    curves: list[list[Bifurcation]]
    period: float | None
    error: float
    notes: list[str]


def bifurcations(
    scenario: Scenario,
    vary: Mapping[str, tuple[float, float]],
    guess: Mapping[str, float],
    advance: Callable[[float], object],
) -> Bifurcations:
    """The branches are over the first parameter, with the second at its own value or else the middle of its range."""
    replace(SUPPORT, name="`ibm continuation`").require(scenario)
    ranges = [Range(name, *ends) for name, ends in vary.items()]
    own = {each.name: scenario.parameters.get(each.name, math.nan) for each in ranges}
    start = {each.name: own[each.name] if each.low < own[each.name] < each.high else each.at(0.5) for each in ranges}
    start |= {each.name: own[each.name] for each in ranges[1:] if each.low <= own[each.name] <= each.high}
    try:
        with np.errstate(all="ignore"):
            return with_cohorts_if_few(
                partial(_bifurcations, scenario.with_parameters(**start), ranges, guess, advance)
            )
    except FAILURES as error:
        reason = reason_for(error).removeprefix(f"{scenario.source}: ")
        raise NotSolvableError(f"{scenario.source}: its equilibria cannot be followed, because {reason}") from None


def _bifurcations(
    scenario: Scenario,
    ranges: Sequence[Range],
    guess: Mapping[str, float],
    advance: Callable[[float], object],
    cohorts: bool,
) -> Bifurcations:
    core, full = models(scenario, True, (), [each.name for each in ranges], cohorts)
    require_no_counts(core)
    for each in ranges:
        if not core.depends_on(each.name):
            raise InapplicableError(f"nothing that lasts depends on '{each.name}'. Vary another parameter.")
    work = Work(_WORK * len(ranges), lambda: advance(0))
    first = ranges[0]
    shares = [
        float(first.share(scenario.parameters[first.name])),
        0.98,
        0.02,
        *([0.25, 0.5, 0.75] * (not core.rules.meshed and not core.period)),
    ]
    diagram = BranchFollower(core, first, work, guess).run(shares, lambda part: advance(part / (2 * len(ranges) - 1)))
    found = curves(core, ranges, diagram, work, guess, lambda part: advance(2 * part / 3)) if ranges[1:] else []
    work.limit = math.inf
    nodes = [node for branch in diagram.branches for node in branch]
    if not nodes and work.done > _WORK:
        raise CrowdedError
    if not nodes:
        raise InapplicableError("the search found none, which does not show that there is none. Try --guess.")
    if any(has_moving_jump(node.point) for node in nodes[:: len(nodes) // 10 + 1]):
        raise InapplicableError("a drift or a noise jumps at a level that feedback moves. Solve the PDE instead.")
    branches = [[_state(node.point, full, node.stability.leading) for node in branch] for branch in diagram.branches]
    notes = [*diagram.notes, *_faults([node.point for node in nodes[:: len(nodes) // 20 + 1]], first.name)]
    points = [_bifurcation(critical, full) for critical in diagram.points]
    lines = [[_bifurcation(critical, core) for critical in curve.points] for curve in found]
    return Bifurcations(branches, points, lines, core.period, diagram.error, notes)


def _faults(points: list[Point], name: str) -> list[str]:
    """A note on the first value that a simulation would stop at."""
    for point in points:
        try:
            mean_counts(point.system, point.y)
        except RunError as error:
            where = f"At {name} = {point.u[0]:.4g}"
            return [f"{where} a simulation would stop. The value counts as the nearest that is allowed. {error}"]
    return []


def _state(point: Point, full: LongRunModel, root: complex | None = None) -> BranchState:
    parameters = {name: float(value) for name, value in point.system.parameters.items()}
    columns = felt_at_start(point)
    if full.space.traits.keys() != point.system.model.space.traits.keys() or len(full.space.sums) > len(
        point.system.model.space.sums
    ):
        columns = (
            dict.fromkeys((total.name for total in full.space.scenario.totals), 0.0 if not point.living else math.nan)
            | columns
        )
        with suppress(*FAILURES):
            model = full.changed({name: parameters[name] for name in full.varied_names})[0]
            whole = lifted(replace(point, family=Varying(), u=np.zeros(0)), model) if point.living else None
            columns = felt_at_start(whole) | felt_at_start(point) if whole else columns
    columns = without_neutral(columns, point.system.model, full)
    return BranchState(parameters, {name: float(value) for name, value in columns.items()}, root)


def _bifurcation(critical: Critical, full: LongRunModel) -> Bifurcation:
    period = 2 * math.pi / critical.root.imag if critical.kind in ("hopf", "flip") else math.nan
    return Bifurcation(critical.kind, _state(critical.point, full), period, critical.error)
