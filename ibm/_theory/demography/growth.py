"""Growth at zero density: r, R0, generation times, the stable population, reproductive value and sensitivities.

With births multiplied by β, the population grows at a rate r(β). Then r is r(1), and R0 is the 1/β at which that
rate is 0 (Diekmann, Heesterbeek and Metz 1990; Bacaër and Guernaoui 2006). The mean age of parents is d ln β / dr.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from ibm._errors import IbmError
from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import (
    adapted,
    at_level,
    cut_off_age,
    pathways,
    reached,
    with_model,
    with_older_cohorts,
)
from ibm._theory.demography.cycle import held, mean_counts, rate_of_change, young_per_time
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.search import without_fish
from ibm._theory.demography.spectra import Matrix, Mode, as_roots, dominant, solver
from ibm._theory.demography.stability import reads_ratios
from ibm._theory.demography.steady import Point, are_positive, corrected
from ibm._theory.demography.system import FAINT, System
from ibm._theory.life.crossings import Ints
from ibm._theory.life.linear import Operator, Solver

_MIX_ROUNDS = 100
_MIX_MEMORY = 3
_ADAPTING_ROUNDS = 40
_DIFFERENCE_STEP = 1e-5  # of a parameter, or of the fertility
_SAME_FERTILITY = 1e-10  # relative
_LAST_STEP = 1e-7  # in its logarithm: rounding may hide the effect of a shorter one
_SHIFT = 1e-9  # of the pace: it keeps a matrix from being singular
_GENERATIONS = 12  # in which R0 must settle, to serve as a first guess
_AGELESS = 1e7  # over the pace
_TAIL_DOUBT = 5.0  # times what those fish give, as their deaths may go on falling
_AT_LIMIT = 1e-4
_SMOOTH = 0.02  # a change in r, over the pace and for each unit of perturbation, past 1 / this is checked for a jump


class BarrenError(InapplicableError):
    def __init__(self) -> None:
        super().__init__("at zero density, no newborn's line goes on breeding.")


@dataclass(frozen=True)
class GrowthMode:
    """The dominant mode on the `fertile` nodes, which the young reach and which lead to more young."""

    point: Point  # without fish, or with a faint few where rates read their ratios
    fertile: Ints
    inhabited: Ints  # all the nodes that the young reach
    is_one_line: bool  # whether all the fertile lead to one another
    is_only_line: bool  # and no others could, were they there
    mode: Mode
    has_own_ratios: bool = True  # if not, ratios of totals that do not bear on r have not settled

    @property
    def system(self) -> System:
        return self.point.system

    @property
    def rate(self) -> float:
        return float(as_roots(self.mode.eigenvalue, self.system.model.period).real)

    def at_fertility(self, fertility: float, near: float | None = None) -> GrowthMode:
        point = replace(self.point, system=self.system.alike(fertility=fertility))
        return replace(self, point=point, mode=_mode(point.system, point.y, self.fertile, near))

    @cached_property
    def parent_age(self) -> float:
        """Their mean age at a birth."""
        system = self.system
        fertilities = system.fertility * (1 + _DIFFERENCE_STEP * np.array([1, -1]))
        if not self.is_one_line or self.point.living:
            more, fewer = (self.at_fertility(each, self.mode.eigenvalue).rate for each in fertilities)
            return 2 * _DIFFERENCE_STEP / np.float64(more - fewer)
        if period := system.model.period:
            more, fewer = (
                self.projected(replace(self.point, system=system.alike(fertility=each))) for each in fertilities
            )
            slope = float((more - fewer) / (2 * _DIFFERENCE_STEP * np.float64(1 + period * self.mode.eigenvalue)))
        else:
            fish, values = self._everywhere()
            births = system.fertile(system.frozen(system.model.stages[0], self.point.y, 0.0)[1])
            slope = sum(values @ (placing @ (young @ fish)) for placing, young in births)
        return float(self.mode.left @ self.mode.right / np.float64(slope))

    def _everywhere(self) -> Floats:
        """The right and the left vector, with 0 for all other unknowns."""
        vectors = np.zeros((2, self.system.size))
        vectors[:, self.fertile] = self.mode.right, self.mode.left
        return vectors

    def nearby_rate(self, point: Point) -> float:
        """In a slightly different system or environment, on the same nodes. To first order the eigenvectors give it."""
        change = (self.projected(point) - self.own_projection) / float(self.mode.left @ self.mode.right)
        return float(as_roots(self.mode.eigenvalue + change, self.system.model.period).real)

    @cached_property
    def _survival(self) -> tuple[Matrix, Solver]:
        system = self.system
        matrix = held(system.alike(fertility=0.0), self.point.y, self.fertile)
        return matrix, solver(matrix, _SHIFT * system.pace, system.work)

    @cached_property
    def is_mortal(self) -> bool:
        """Whether a fertile life has a finite length on average."""
        return bool(0 < -self._survival[1](self.mode.right).sum() * self.system.pace < 1e5)

    def cohort(self, like: GrowthMode | None = None) -> GrowthMode | None:
        """The mode at the fertility, 1 / R0, at which its rate is 0. None if R0 is infinite, or may be.

        Fish that hardly ever die have a rate of 0 at any fertility, and are known by the age of their parents.
        """
        found = self._at_replacement(like) if self.is_mortal else None
        return found if found and not abs(found.parent_age) * self.system.pace > _AGELESS else None

    def _at_replacement(self, like: GrowthMode | None) -> GrowthMode:
        known = 1 / like.system.fertility if like and like.system.fertility != 1 else None
        guess = self._next_generation() or known
        logarithm = -math.log(guess) if guess else float(np.clip(-self.rate * self.parent_age, -30, 2))
        before = 0.0
        found = self
        for _ in range(60):
            if abs(logarithm - before) < _SAME_FERTILITY:
                return found
            is_last = abs(logarithm - before) < _LAST_STEP
            rate = found.rate
            found = self.at_fertility(math.exp(logarithm), 0.0 if self.is_one_line else None)
            if is_last:
                return found
            step = found.rate * (logarithm - before) / np.float64(rate - found.rate)
            before = logarithm
            logarithm += 0.0 if math.isnan(step) else min(max(step, -3), 3)
        raise InapplicableError("the search for R0 failed.")

    def errors_of_tail(self) -> tuple[float, float]:
        """In a cohort's R0 and its mean age of parents, from fish beyond the age that is cut off."""
        system = self.system
        if not (top := cut_off_age(system)):
            return 0.0, 0.0
        worth = self._everywhere().prod(axis=0)[: system.fish_size].reshape(system.cohorts, -1)
        years = _TAIL_DOUBT * abs(system.life.field.lines("age", worth)[..., -1].sum() / worth.sum()) * self.parent_age
        return years / top / system.fertility, years

    def _next_generation(self) -> float | None:
        """The factor by which generations grow. It is R0 unless fish breed in the period of their birth."""
        survival, solve = self._survival
        if not isinstance(survival, Operator):
            return None
        matrix = held(self.system, self.point.y, self.fertile)
        lives = self.mode.right
        ratio = 0.0
        for _ in range(_GENERATIONS):
            before = ratio
            young = matrix @ lives - survival @ lives
            lives = -solve(young + _SHIFT * self.system.pace * ratio * lives)
            ratio = float(lives.sum())
            lives /= ratio
            if abs(ratio - before) < _SAME_FERTILITY * ratio:
                return ratio
        return None

    @cached_property
    def whole(self) -> tuple[Floats, Floats] | None:
        """The stable fish and their values at all nodes; None if fish that no longer breed outlast the rest."""
        system = self.system
        fish, values = self._everywhere()
        if len(self.inhabited) > len(self.fertile):
            barren = self.inhabited[np.bincount(self.fertile, minlength=system.size)[self.inhabited] == 0]
            matrix = held(system, self.point.y, np.arange(system.size))
            solve = solver(matrix.restricted(barren), self.mode.eigenvalue + _SHIFT * system.pace, system.work)
            fish[barren] = -solve((matrix @ fish)[barren])
            if not are_positive(system, (fish * (values == 0))[: system.fish_size]):
                return None
        return fish / fish.sum(), values

    def projected(self, point: Point) -> float:
        """The rate of change in the value of the fertile fish, were they in that system and environment."""
        y = point.y.copy()
        y[self.fertile] = FAINT * self.mode.right
        return float(self.mode.left @ rate_of_change(point.system, y)[self.fertile]) / FAINT

    @cached_property
    def own_projection(self) -> float:
        return self.projected(self.point)

    @cached_property
    def fish(self) -> Floats:
        """The stable fish or, failing those, the fertile ones."""
        return (self.whole or self._everywhere())[0]


def _mode(system: System, y: Floats, nodes: Ints, near: float | None = None) -> Mode:
    return dominant(held(system, y, nodes), system.model.period, system.pace, system.work, near)


def _of_founders(system: System, y: Floats, nodes: Ints, mode: Mode) -> Mode:
    """Where separate lines grow alike, the mix of them that the founders lead to."""
    matrix = held(system, y, nodes)
    if not (isinstance(matrix, Operator) and system.founders[nodes].any()):
        return mode
    solve = solver(matrix, mode.eigenvalue + _SHIFT * system.pace, system.work)
    right = solve(solve(system.founders[nodes]))
    right /= right.sum()
    is_mode = np.abs(matrix @ right - mode.eigenvalue * right).sum() < 1e-6 * system.pace
    return replace(mode, right=right) if is_mode else mode


def _nodes(system: System, y: Floats) -> tuple[Ints, Ints, bool, bool]:
    """The fertile and the inhabited nodes. Where the founders' own lines breed, no other line counts."""
    graph = pathways(system, y)
    size = system.size
    _, part = csgraph.connected_components(graph, connection="strong")
    is_line = np.zeros(len(part), bool)
    is_line[part[size:]] = np.bincount(part)[part[size:]] > 1
    is_fertile = is_line[part[:-1]]
    is_only = is_line.sum() == 1
    if not is_only:
        is_reached = reached(graph, np.flatnonzero(system.founders))
        is_fertile &= is_reached | ~(is_fertile & is_reached).any()
    if not is_fertile.any():
        fish = (is_reached[:size] | ~is_reached.any()) * (np.arange(size) < system.fish_size)
        mean_counts(system, y + FAINT * fish)  # a value that is not allowed may be the reason
        raise BarrenError
    inhabited = np.flatnonzero(reached(graph, np.flatnonzero(is_fertile))[:size])
    return np.flatnonzero(is_fertile[:size]), inhabited, len(set(part[:-1][is_fertile].tolist())) == 1, bool(is_only)


def growth(point: Point, like: GrowthMode | None = None) -> GrowthMode:
    """From the environment without fish. If it is `like` another, its rate is near that one's."""
    system = point.system
    y = point.y * (np.arange(point.system.size) >= point.system.fish_size)
    is_fish = np.arange(system.size) < system.fish_size
    if reads_ratios(system, y, is_fish):
        shape = is_fish * (1 + np.sin(np.arange(system.size)) / 2) / system.fish_size
        return _with_own_ratios(replace(point, system=system.alike(is_rare=False), y=y), shape)
    system = system.alike(is_rare=True)
    if like and _has_same_nodes(system, like.system):
        nodes = (like.fertile, like.inhabited, like.is_one_line, like.is_only_line)
    else:
        nodes = _nodes(system, y)
    mode = _mode(system, y, nodes[0], like.mode.eigenvalue if like and nodes[2] else None)
    mode = mode if nodes[2] else _of_founders(system, y, nodes[0], mode)
    return GrowthMode(replace(point, system=system, y=y), *nodes, mode)


def _has_same_nodes(system: System, other: System) -> bool:
    """Whether it differs only in its parameters."""
    is_alike = system.life.field.shape == other.life.field.shape and system.size == other.size
    return is_alike and system.model is other.model and system.parameters is not other.parameters


def _with_own_ratios(point: Point, shape: Floats) -> GrowthMode:
    """The mode under the ratios of totals that it has itself, by Anderson's (1965) mixing."""
    system = point.system
    nodes = _nodes(system, point.y + FAINT * shape)
    shapes, gaps, rates = list[Floats](), list[Floats](), list[float]()
    for turn in range(_MIX_ROUNDS):
        y = point.y + FAINT * shape
        found = GrowthMode(replace(point, y=y), *nodes, _mode(system, y, nodes[0]))
        shapes.append(shape)
        gaps.append(found.fish - shape)
        rates.append(found.rate)
        if np.abs(gaps[-1]).sum() < 1e-10:
            return found
        if turn > _MIX_MEMORY and np.ptp(rates) < 1e-9 * (abs(found.rate) + system.pace):
            return replace(found, has_own_ratios=False)
        shape = shape + gaps[-1] / (1 if turn < _MIX_MEMORY else 2)
        if turn > 2 * _MIX_MEMORY:
            moves, changes = (np.diff(each[-_MIX_MEMORY:], axis=0).T for each in (shapes, gaps))
            mixed = shape - (moves + changes / 2) @ np.linalg.lstsq(changes, gaps[-1], rcond=1e-8)[0]
            shape = mixed if (system.amounts(mixed) >= system.amounts(shape) / 4).all() else shape
    raise InapplicableError("the rates depend on ratios of totals, and the search for those at low density failed.")


def _on(point: Point, system: System) -> Point:
    empty = replace(point, y=point.y * (np.arange(point.system.size) >= point.system.fish_size)).on(system)
    return (corrected(empty) if system.size > system.fish_size else empty) or without_fish(system)


def on_other_nodes(found: GrowthMode, system: System) -> GrowthMode:
    return growth(_on(found.point, system), found) if system is not found.system else found


def continued(known: list[GrowthMode]) -> Iterator[GrowthMode]:
    """These levels, and finer ones."""
    yield from known
    if not (system := known[-1].system).is_exact:
        yield from growths(at_level(system, system.level + 1), with_cohort=False)


def growths(
    system: System, with_cohort: bool = True, is_settled: bool = True, held_at: Floats | None = None
) -> Iterator[GrowthMode]:
    """At ever finer levels, each on elements that suit the stable population and, if asked, a cohort.

    Unless the environment `is_settled`, it need only be steady, or else stays as it was at time 0. It may instead be
    `held_at` any values.
    """
    point = Point(system, system.empty(), np.arange(system.members) >= system.groups)
    found = None
    point = without_fish(system) if is_settled else corrected(point) or point
    while True:
        for _ in range(_ADAPTING_ROUNDS):
            if held_at is not None:
                point.y[point.system.fish_size :][: len(held_at)] = held_at
            try:
                found = growth(point, found)
            except BarrenError:  # its cohorts may all be too young to breed
                if not (older := with_older_cohorts(point.system, point.y)):
                    raise
                point = _on(point, older)
                continue
            system = point.system
            if system.is_exact and not system.model.rules.sharp:
                break
            fish = found.fish[: system.fish_size]
            suited = adapted(system, found.point.y, found.rate, fish)
            if suited is system and with_cohort and found.rate > 0 and found.is_mortal:
                suited = adapted(system, found.point.y, 0.0, fish, is_cohort=True)
            if suited is system:
                break
            point = _on(point, suited)
        assert found
        yield found
        if system.is_exact:
            return
        point = _on(point, at_level(system, system.level + 1))


def require_limit(found: GrowthMode) -> None:
    """A rate that reads a power of a total may be far from its limit among the few fish that stand for none."""
    if found.point.living:
        y = found.point.y * np.where(np.arange(found.system.size) < found.system.fish_size, FAINT, 1)
        fainter = as_roots(_mode(found.system, y, found.fertile).eigenvalue, found.system.model.period).real
        if not abs(fainter - found.rate) < _AT_LIMIT * (abs(found.rate) + found.system.pace):
            raise InapplicableError(f"the rates are still changing when as few as {FAINT:g} fish are left.")


def require_valid(found: GrowthMode) -> None:
    """Raise a bad value that the stable population reaches."""
    mean_counts(found.system, found.point.y * (found.fish == 0) + FAINT * found.fish)


def newborn_value(found: GrowthMode, fish: Floats, values: Floats) -> float:
    """The mean value of the young, each at its own moment.

    The mean age of parents is the value of all fish over that of a unit of time's young (Bienvenu and Legendre 2015).
    """
    system = found.system
    y = found.point.y * (fish == 0) + FAINT * fish
    return float(fish @ values) / found.parent_age / (young_per_time(system, y, found.rate) / FAINT)


def sensitivities(found: GrowthMode) -> dict[str, float]:
    """dr/dp for each parameter; NaN where r jumps, or the parameter cannot be changed."""
    model = found.system.model
    return {
        name: _slope(found, name, value) if model.depends_on(name) else 0.0
        for name, value in model.whole.parameters.items()
    }


def _slope(found: GrowthMode, name: str, value: float) -> float:
    for delta in _DIFFERENCE_STEP * (abs(value) or 1e-2) * np.array([1, -1]):  # a probability of 1 can only fall
        with suppress(IbmError, InapplicableError, np.linalg.LinAlgError):
            return _change_in_rate(found, name, value, delta) / delta
    return math.nan


def _change_in_rate(found: GrowthMode, name: str, value: float, delta: float) -> float:
    """NaN if a quarter of the change in the parameter has half of the effect, or more."""
    system = found.system
    scale = abs(found.rate) + system.pace
    rate, other = _rate_with(found, found, {name: value + delta})
    change = rate - found.rate
    if abs(change) < 1e-13 * scale:
        return 0.0
    if system.model.rules.sharp or name in system.model.structural or abs(change) > _DIFFERENCE_STEP / _SMOOTH * scale:
        quarter = _rate_with(found, other, {name: value + delta / 4})[0] - found.rate
        return change if abs(quarter) < abs(change) / 2 + 1e-11 * system.pace else math.nan
    return change


def _rate_with(found: GrowthMode, like: GrowthMode, values: dict[str, float]) -> tuple[float, GrowthMode]:
    """r at these values of parameters, and the mode that it came from. That `like` it lends its model and nodes."""
    system = like.system
    model, parameters = system.model.changed(values)
    moved = with_model(system, model, parameters, keeps_nodes=True)
    if moved and model is found.system.model and found.is_one_line and not found.point.living:
        point = replace(found.point, system=moved)
        if any(map(model.is_bounded, values)):
            for stage, time, _ in moved.samples:
                moved.counts(stage, point.y + FAINT * (found.fish != 0), time)
        if steady := (corrected(point) if moved.size > moved.fish_size else point):
            return found.nearby_rate(steady), found
    if like is found or not moved:
        moved = with_model(system, model, parameters, keeps_nodes=False)
    if moved is None:
        raise InapplicableError("the change switches on a new kind of chance.")
    other = growth(_on(like.point, moved), like)
    if like is found:
        require_valid(other)
    return other.rate, other
