"""Every equilibrium that the search finds, refined to a tolerance, with its stability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, product
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.switches import switches
from ibm._formula.tree import Kind, replaced
from ibm._scenario.layout import Layout
from ibm._theory.demography.adaptation import first_system, with_axes
from ibm._theory.demography.classes import classes, settled_classes, without_ripples
from ibm._theory.demography.cycle import mean_counts
from ibm._theory.demography.derivatives import DIFFERENCING
from ibm._theory.demography.model import LongRunModel
from ibm._theory.demography.reduced import InapplicableError, lasting_formulas
from ibm._theory.demography.search import Search, is_same
from ibm._theory.demography.stability import Stability, invaders, stability
from ibm._theory.demography.steady import (
    UNTAKEN,
    Point,
    closure,
    corrected,
    felt_at_start,
    is_positive,
    refinements,
    resolved,
)
from ibm._theory.demography.structure import USELESS, Structure, settled
from ibm._theory.demography.system import System
from ibm._theory.life.programs import ONE, ZERO, ArrayProgram, keys_in
from ibm._theory.life.work import CrowdedError, Work

TOLERANCE = 5e-4  # between the last two levels
_NEUTRAL = 1e-9  # of the pace: a disturbance that fades more slowly does not count as fading
_ROUGH = 0.3  # of a root's real part: an error up to this still leaves its sign beyond doubt
_IMMORTAL = 1e7  # runs' lengths: arrivals that are fewer than the living by so much never leave


@dataclass(frozen=True)
class Equilibrium:
    """`point` is its state at the finest level. `root` is None if it was not asked for or did not settle."""

    point: Point
    structure: Structure
    error: float  # of N
    root: complex | None
    root_error: float
    roots: Any  # all those that were found of the members that are present, from the right, one of each pair

    @property
    def is_stable(self) -> bool | None:
        """Without feedback, a steady state that arrivals keep up is stable whatever its root."""
        system = self.point.system
        if self.root is None:
            return True if system.model.is_linear and system.model.is_stocked else None
        return self.root.real < -_NEUTRAL * system.pace


@dataclass(frozen=True)
class Equilibria:
    found: list[Equilibrium]
    nearest: Equilibrium | None  # with fish, to the guess or else the founders
    unsettled: int  # how many more were found that refinement did not bear out
    is_complete: bool  # whether every curve of the search could be followed to its end
    has_plateau: bool


@dataclass(frozen=True)
class _RootLevel:
    point: Point
    stability: Stability | None

    @property
    def system(self) -> System:
        return self.point.system


def require_no_counts(model: LongRunModel) -> None:
    for formula in lasting_formulas(model.space.scenario):
        if formula.reads(Kind.COUNTER):
            raise InapplicableError(f"{formula} reads a count so far, which never settles.")


def equilibria(
    core: LongRunModel,
    full: LongRunModel,
    guess: Mapping[str, float],
    work: Work,
    with_roots: bool = True,
    rate: tuple[float, float] | None = None,
) -> Equilibria:
    """The search is made on the `core` model, and its results refined on the `full` one.

    `rate` may give r and its error, which are then the root of an empty lake with no environment.
    """
    require_no_counts(core)
    search = Search(first_system(core, core.parameters, work), guess)
    found: list[Equilibrium] = []
    points = search.run()
    for point in points:
        is_known = rate and with_roots and not point.present.any() and not core.free
        refined = _refined(point, full, with_roots and not is_known)
        refined = (
            replace(refined, root=complex(rate[0]), root_error=rate[1]) if refined and rate and is_known else refined
        )
        is_new = refined and not any(_is_repeat(refined.point, other.point) for other in found)
        found += [refined] if refined and is_new else []
        points = [each for each in points if each is not point] if refined else points
    found.sort(key=lambda each: tuple(each.structure.columns.values()))
    start = felt_at_start(search.founders) if len(found) > 2 or core.is_stocked else {}
    wanted = guess or {name: value for name, value in start.items() if value or name in core.free}
    living = [each for each in found if each.structure.columns["N"] > 0]
    nearest = min(
        living, key=lambda each: (_distance(each.structure.columns, wanted), not each.is_stable), default=None
    )
    return Equilibria(found, nearest, len(points), not search.failures, any(point.is_edge for point in search.found))


def _is_repeat(first: Point, second: Point) -> bool:
    return first.system.model is second.system.model and is_same(first, second, 1e-5 if first.system.is_exact else 1e-3)


def _distance(columns: Mapping[str, float], wanted: Mapping[str, float]) -> float:
    """By ratios, with a value of 0 as far as a factor of a thousand."""
    pairs = np.abs([(columns[name], value) for name, value in wanted.items() if name in columns]).reshape(-1, 2)
    pairs += 1e-3 * pairs.max(axis=1, keepdims=True) + 1e-300
    return float((np.log(pairs[:, 0] / pairs[:, 1]) ** 2).sum())


def lifted(point: Point, model: LongRunModel) -> Point | None:
    """The same steady state in a model with further traits, none of which affects the rest."""
    old = point.system
    if model is old.model:
        return point
    system = first_system(model, old.parameters, old.work, old.level, felt_at_start(point))
    axes = [
        old.life.field.axes.get(name, axis) if name != "age" else axis for name, axis in system.life.field.axes.items()
    ]
    system = with_axes(system, axes, cohorts=max(system.cohorts, old.cohorts) if model.rules.sharp else 1)
    y = system.taken_from(old, point.y)
    present = closure(system, y, system.amounts(np.abs(y)) > 0)
    return resolved(replace(point, system=system, y=y, present=present))


def _refined(point: Point, full: LongRunModel, with_roots: bool) -> Equilibrium | None:
    """The root comes from the point's own model: a trait that affects nothing would add roots that no total shows."""
    levels = [_RootLevel(point, None)]
    root = None
    root_error = np.inf
    with suppress(CrowdedError, np.linalg.LinAlgError):
        levels, root, root_error = _refined_root(point) if with_roots else (levels, root, root_error)
    if not point.living and (point.system.is_exact or not point.system.model.period or not point.system.model.free):
        columns = dict.fromkeys(("N", *(item.name for item in full.space.scenario.totals)), 0.0) | felt_at_start(point)
        return Equilibrium(
            point,
            Structure({name: float(value) for name, value in columns.items()}),
            0.0,
            root,
            root_error,
            roots(levels),
        )
    try:
        start = levels[max(len(levels) - 2, 0)].point
        try:
            points, values, errors = _refined_columns(lifted(start, full) or start if point.living else start, levels)
        except CrowdedError:
            points, values, errors = _refined_columns(start, levels)
    except (CrowdedError, np.linalg.LinAlgError):
        return None
    last = points[-1]
    space = points[-1].system.model.space
    names = list(felt_at_start(last))
    if not (errors[0] <= USELESS * values[0] and is_positive(last)):
        return None
    columns = dict.fromkeys(("N", *(item.name for item in full.space.scenario.totals)), 0.0) if not point.living else {}
    columns |= {
        name: value
        for name, value, error in zip(names, values.tolist(), errors, strict=False)
        if error <= USELESS * _scales(values, len(names))[names.index(name)]
    }
    rates = dict(zip(space.counters, values[len(names) :].tolist(), strict=True))
    error = max(errors[0], UNTAKEN * values[0] * last.system.is_dear)
    return Equilibrium(last, Structure(columns, None, rates), float(error), root, root_error, roots(levels))


def roots(levels: list[_RootLevel]) -> Any:
    return levels[-1].stability.roots if levels[-1].stability else np.zeros(0)


def _scales(values: Floats, columns: int) -> Floats:
    """A total may be small by cancelling, and a rate by being rare."""
    return np.maximum(
        np.abs(values),
        1e-6
        * np.append(
            np.full(columns, values[0]), np.full(len(values) - columns, np.abs(values[columns:]).max(initial=0))
        ),
    )


def _refined_columns(point: Point, known: list[_RootLevel]) -> tuple[list[Point], Floats, Floats]:
    def measure(level: Point) -> Floats:
        return np.append(list(felt_at_start(level).values()), mean_counts(level.system, level.y))

    is_known = len(known) > 1 and point is known[-2].point
    levels = chain([point], refinements(known[-1].point)) if is_known else refinements(point)
    count = len(felt_at_start(point))
    return settled(levels, measure, lambda values: _scales(values, count), TOLERANCE)


def _refined_root(point: Point) -> tuple[list[_RootLevel], complex | None, float]:
    candidates = invaders(point)
    pace = point.system.pace

    def levels() -> Iterator[_RootLevel]:
        finer: Point | None = point
        found = None
        while finer:
            finer, found = stability(finer, candidates, coarser=found)
            yield _RootLevel(finer, found)
            finer = next(islice(refinements(finer), 1, None), None)

    def measure(level: _RootLevel) -> Floats:
        root = level.stability and level.stability.leading
        return np.array([np.nan if root is None else root])  # type: ignore[return-value]

    found, (root,), (error,) = settled(levels(), measure, lambda roots: np.abs(roots) + 0.01 * pace, TOLERANCE)
    allowed = max(USELESS * (abs(root) + 0.01 * pace), _ROUGH * abs(root.real) * point.system.model.has_feedback)
    is_known = error <= allowed and not has_moving_jump(found[-1].point)
    return found, complex(root) if is_known else None, float(max(error, DIFFERENCING * abs(root)))


def has_moving_jump(point: Point) -> bool:
    """Whether a drift or a noise jumps at a level that feedback moves. The elements' derivative is then wrong."""
    system = point.system
    model = point.system.model
    for axis in system.life.field.meshed:
        trait = model.space.traits[axis.name]
        soft = [
            call
            for item in (trait.drift, trait.noise)
            for call in switches(item.node)
            if axis.name in keys_in(call) and keys_in(call) & {*model.free, *model.flow.sums}
        ]
        for call, formula in product(soft, (trait.drift, trait.noise)):
            values = system.felt(model.last, point.y, 0.0, model.flow.sums).values
            sides = ArrayProgram(
                [call, formula.node, *(replaced(formula.node, {call: side}) for side in (ZERO, ONE))]
            ).table(values, (1, system.life.field.size))
            lines = system.life.field.lines(axis.name, sides)[..., : axis.inner]
            jumps = np.abs(lines[2] - lines[3])[..., 1:][lines[0][..., 1:] != lines[0][..., :-1]]
            if jumps.max(initial=0) > 0.02 * np.abs(lines[1]).max():
                return True
    return False


def with_classes(found: Equilibrium, layout: Layout) -> Structure:
    system = found.point.system
    if not all(trait.name in system.model.space.traits for table in layout.tables for trait in table.axes):
        return found.structure
    point, error = settled_classes(
        found.point, layout, lambda point: (point.y, point.y), lambda point, system: corrected(point.on(system))
    )
    counts = without_ripples(classes(point.system, point.y, [point.y], layout)[0], layout, found.structure.columns["N"])
    return replace(found.structure, classes=counts, class_error=error)


def piles_up(found: Equilibrium) -> bool:
    rates = [found.structure.rates.get(event.name, 0) for event in found.point.system.model.space.events]
    return found.structure.columns["N"] * found.point.system.pace > _IMMORTAL * max(rates, default=0)
