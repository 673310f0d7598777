"""Steady states: Newton's method along a family of systems, and refinement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import adapted, at_level, with_model
from ibm._theory.demography.cycle import after_period, rate_of_change, residual
from ibm._theory.demography.flows import RosenbrockStep
from ibm._theory.demography.moments import moments
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.spectra import Matrix, solver
from ibm._theory.demography.system import FILLS, System
from ibm._theory.life.crossings import Ints, sums
from ibm._theory.life.linear import Solver

TIGHT, LOOSE = 1e-6, 2e-3  # Newton's last step; the error that it leaves is about its square
UNTAKEN = 1e-8  # a last step that is not worth integrating through another period
_NEAR = 1e-2  # a step after which the same derivative serves again
_NEUTRAL = 1e-11  # of the pace: a shift that leaves what neither grows nor fades as it is
_BELOW_EDGE = 1e-7  # so that slopes are those of the side that has any
_NEGLIGIBLE = 1e-8  # of the fish, as in a state that is empty at the start of a period
_DIFFERENCE_STEP = 1e-6
_DAMPED_TURNS = 20
_ROUNDS = 40  # of adapting the elements
_MOST_UNDONE = 2  # times that a moving threshold may swallow an edge: splitting can put it back without end


class Drain:
    """A family in which some members lose an extra share of themselves, its one parameter, in a unit of time."""

    def __init__(self, members: np.ndarray) -> None:
        self._members = np.append(members, False)

    def system(self, system: System, u: Floats) -> System | None:
        return system

    def sizes(self, point: Point) -> Floats:
        return np.abs(point.u) + point.system.pace

    def linearised(self, point: Point) -> tuple[Floats, Matrix, Floats, Floats]:
        drained = self._members[point.system.member]
        change, matrix = residual(point.system, point.y)
        return change - point.u[0] * drained * point.y, matrix, point.u[0] * drained, -(drained * point.y)[:, None]


class Varying:
    """A family in which these parameters vary. `sizes` are their typical sizes."""

    def __init__(self, names: Sequence[str] = (), sizes: Sequence[float] = ()) -> None:
        self.names = names
        self._sizes = sizes

    def system(self, system: System, u: Floats) -> System | None:
        values = dict(zip(self.names, u.tolist(), strict=True))
        is_same = all(system.parameters[name] == value for name, value in values.items())
        return system if is_same else with_model(system, *system.model.changed(values), keeps_nodes=True)

    def sizes(self, point: Point) -> Floats:
        return np.abs(point.u) + 1e-3 * np.array(self._sizes)

    def linearised(self, point: Point) -> tuple[Floats, Matrix, Floats, Floats]:
        change, matrix = residual(point.system, point.y)
        columns = np.zeros((len(change), len(point.u)))
        for index, delta in enumerate(_DIFFERENCE_STEP * self.sizes(point)):
            if (other := self.system(point.system, point.u + delta * np.eye(len(point.u))[index])) is None:
                raise np.linalg.LinAlgError
            columns[:, index] = (rate_of_change(other, point.y) - change) / delta
        return change, matrix, np.zeros(len(change)), columns


@dataclass(frozen=True, eq=False)
class Point:
    """A state in which only the `present` members may differ from 0. Once it is solved, `slopes` has dy/du."""

    system: System
    y: Floats
    present: np.ndarray
    family: Drain | Varying = field(default_factory=Varying)
    u: Floats = field(default_factory=partial(np.zeros, 0))
    slopes: Floats = field(default_factory=partial(np.zeros, (0, 0)))
    is_edge: bool = False  # whether any greater number of fish would be steady too

    @property
    def is_kept(self) -> np.ndarray:
        return self.system.unknowns_of(self.present)

    @property
    def kept(self) -> Ints:
        return np.flatnonzero(self.is_kept)

    @cached_property
    def place(self) -> Floats:
        """The members' amounts and the parameters, which are the same whatever the elements."""
        return np.concatenate([self.system.amounts(self.y), self.u])

    @property
    def living(self) -> float:
        return float(self.y[: self.system.fish_size].sum())

    @property
    def pinned(self) -> Floats:
        """The row of the place that is its last parameter."""
        return np.eye(self.system.members + len(self.u))[-1:]

    def only(self, members: np.ndarray) -> Point:
        return replace(self, y=self.y * self.system.unknowns_of(members), present=members)

    def on(self, system: System) -> Point:
        return self if system is self.system else replace(self, system=system, y=system.taken_from(self.system, self.y))

    @cached_property
    def directions(self) -> Floats:
        """[place, parameter] how the place moves with each parameter."""
        return np.concatenate([np.array([self.system.amounts(each) for each in self.slopes.T]).T, np.eye(len(self.u))])


def solved(matrix: Floats, vector: Floats) -> Floats:
    """Most families have one parameter, for which this is a division."""
    return vector / matrix[0] if len(vector) == 1 and matrix[0, 0] else np.linalg.solve(matrix, vector).astype(float)


def corrected(point: Point, rows: Floats | None = None, tolerance: float = TIGHT, turns: int = 8) -> Point | None:
    """The nearby steady state, by Newton's method, that differs from this place only where `rows` of it do not.

    Without parameters, steps are damped so that nothing changes its sign, and more turns are allowed.
    """
    place = point.place
    solve: Solver | None = None
    last = np.inf
    damped = 0
    for _ in range(turns if len(point.u) else _DAMPED_TURNS):
        system = point.system
        try:
            is_reused = solve is not None
            point, step, moves, solve = _newton_step(point, rows, place, solve)
        except (np.linalg.LinAlgError, InapplicableError):
            return None
        scales = system.scales(point.y)
        scales[: system.fish_size] += _NEGLIGIBLE * abs(point.living)
        size = max(
            sums(system.member, np.abs(step) / scales, 1).max(),
            np.abs(moves / point.family.sizes(point)).max(initial=0),
        )
        share = 1.0 if len(point.u) else _damping(system, point.y, step)
        damped = damped + 1 if share < 1 else 0
        is_diverging = not np.isfinite(size) or damped > turns or (len(point.u) and size > max(last, 1e-2))
        if is_diverging or (moved := point.family.system(system, point.u + moves)) is None:
            return None
        share *= not (point.is_edge and size < 3 * _BELOW_EDGE)
        share *= not (system.is_dear and size < UNTAKEN)  # so the period that has just been integrated is its own
        point = replace(point, system=moved, y=point.y + share * step, u=point.u + moves)
        is_solved = size < tolerance and not (is_reused and size**2 / last > 10 * tolerance**2)
        is_near = size < min(_NEAR, last / 10) and not (len(point.u) or point.is_edge or system.is_dear)
        solve = solve if is_near and share == 1 else None
        last = size
        if point.is_edge and is_steady(point, 1.0):
            point = on_edge(point)
            last = np.inf
        elif is_solved or (system.model.is_linear and not len(point.u) and share == 1):
            return point
    return None


def _newton_step(
    point: Point, rows: Floats | None, place: Floats, solve: Solver | None
) -> tuple[Point, Floats, Floats, Solver | None]:
    """The point with its slopes, the step in y and that in the parameters, by block elimination; and the solver.

    That of an earlier step may be given, where there are no parameters.
    """
    system = point.system
    kept = point.kept
    steps = np.zeros((system.size, 1 + len(point.u)))
    if solve:
        steps[kept, 0] = -solve(rate_of_change(system, point.y)[kept])
    elif len(kept):
        change, matrix, shift, columns = point.family.linearised(point)
        matrix = matrix.restricted(kept) if len(kept) < system.size else matrix
        solve = solver(matrix, shift[kept] + _NEUTRAL * system.pace, system.work)
        steps[kept] = -solve(np.concatenate([change[:, None], columns], axis=1)[kept])
    gap = place - point.place
    point = replace(point, slopes=steps[:, 1:])
    if rows is None:
        return point, steps[:, 0], np.zeros(0), solve
    gap[: system.members] -= system.amounts(steps[:, 0])
    moves = solved(rows @ point.directions, rows @ gap)
    return point, steps[:, 0] + point.slopes @ moves, moves, solve


def _scaled(point: Point, share: float) -> Floats:
    return point.y * np.where(np.arange(point.system.size) < point.system.fish_size, share, 1)


def is_steady(point: Point, share: float) -> bool:
    """Whether nothing at all would change, were there this many times as many fish."""
    changes = rate_of_change(point.system, _scaled(point, share)) / point.system.scales(point.y)
    return bool(np.abs(changes).sum() < 1e-14 * point.system.pace)


def on_edge(point: Point) -> Point:
    """Where crowding stops all births and deaths, the fewest fish that are steady."""
    low = 0.0
    high = 1.01
    while high - low > _BELOW_EDGE / 10:
        low, high = (low, (low + high) / 2) if is_steady(point, (low + high) / 2) else ((low + high) / 2, high)
    return replace(point, y=_scaled(point, low * (1 - _BELOW_EDGE)), is_edge=True)


def _damping(system: System, y: Floats, step: Floats) -> float:
    if system.model.is_linear:
        return 1.0
    amounts = system.amounts(y)
    changes = system.amounts(step)
    is_held = np.array(system.can_vanish) & (
        np.abs(amounts) > 1e-3 * np.abs(amounts[: system.groups]).sum() * (np.arange(len(amounts)) < system.groups)
    )
    ratios = changes[is_held] / amounts[is_held]
    return float(1 / max(1, -ratios.min(initial=0) / 0.8, ratios.max(initial=0) / 9))


def is_positive(point: Point) -> bool:
    """Whether no variable has passed 0 that cannot, and no more fish are negative than ripples explain."""
    system = point.system
    amounts = point.system.amounts(point.y)
    for place, name in enumerate(system.model.free, system.groups):
        sign = np.sign(system.initial[name]) or 1
        if sign * amounts[place] < 0 and (sign * system.changes_at_zero(name) >= 0).all():
            return False
    return amounts[: system.groups].min() >= -1e-6 * abs(point.living) and are_positive(
        system, point.y[: system.fish_size]
    )


def are_positive(system: System, fish: Floats) -> bool:
    cells = system.in_cells(fish)
    return bool(cells.sum() >= 0.7 ** max(len(system.life.field.meshed), 0.01) * np.abs(cells).sum())


def resolved(point: Point, rows: Floats | None = None, tolerance: float = TIGHT) -> Point | None:
    """The steady state, on elements that suit it."""
    found = corrected(point, rows, tolerance)
    undone = 0
    has_split = False
    for _ in range(_ROUNDS):
        if found is None or (system := adapted(found.system, found.y, precision=tolerance)) is found.system:
            break
        undone += system.size < found.system.size
        if undone > _MOST_UNDONE or (has_split and system.size < found.system.size and tolerance >= LOOSE):
            break
        has_split |= system.size > found.system.size
        found = corrected(found.on(system), rows, tolerance)
    return found


def refinements(point: Point, rows: Floats | None = None) -> Iterator[Point]:
    """The steady state at ever finer levels, for as long as it can be found."""
    found: Point | None = point
    while found:
        yield found
        if found.system.is_exact:
            return
        finer = at_level(found.system, found.system.level + 1)
        # The cohorts that it will need are known beforehand. The elements are not.
        found = resolved(found.on(finer if finer.life.field.meshed else adapted(finer, found.y)), rows)


def closure(system: System, y: Floats, members: np.ndarray, felt: np.ndarray | None = None) -> np.ndarray:
    """These members and all that they give rise to, at the rates under those that are `felt`; by default the same."""

    def filled(which: np.ndarray) -> Floats:
        states = np.repeat(y[None], len(FILLS), axis=0)
        is_filled = np.append(which, False)[system.member]
        states[:, is_filled & (y == 0)] = 1e-3
        states[:, : system.fish_size] += np.outer(FILLS, is_filled[: system.fish_size]) / system.fish_size
        return states

    members = members | ~np.array(system.can_vanish)
    while not members.all():
        states = filled(members)
        gains = np.zeros(system.size)
        for stage, time, _, shift in moments(system, y):
            values = system.felt(stage, (states if felt is None else filled(felt)) + shift, time).values
            gains += np.abs(system.change(stage.action, values, system.fish(states), states)).sum(axis=0)
        more = members | (system.amounts(np.nan_to_num(gains)) > 0)
        if (more == members).all():
            break
        members = more
    return members


def advanced(point: Point, duration: float, tolerance: float = 0.05, most_steps: int = 100) -> Point:
    """The state after this time, roughly, or as far as so many steps or periods go."""
    system = point.system
    y = point.y
    time = 0.0
    if period := system.model.period:
        for _ in range(min(most_steps // 2, max(1, round(duration / period)))):
            y = after_period(system, y)
        return replace(point, y=y)
    stage = system.model.stages[0]
    span = duration / 100
    for _ in range(most_steps):
        first = RosenbrockStep.of(system, stage, y, y, 0.0, span).end
        second = RosenbrockStep.of(system, stage, y, (y + first) / 2, 0.0, span).end * point.is_kept
        scales = system.scales(
            y + np.abs(second) * (system.amounts(y) == 0)[np.minimum(system.member, system.members - 1)]
        )
        error = np.abs(system.amounts((second - first) / scales)).max() / tolerance
        growth = system.amounts((second - y) / scales)[system.can_vanish]
        error = max(error, growth.max() / 2, -growth.min() / 0.95) if np.isfinite(second).all() else np.inf
        if error <= 1:
            y = second
            time += span
        span = min(span * np.clip(0.8 / max(error, 1e-9) ** 0.5, 0.1, 4), duration - time)
        if span <= 1e-9 * duration * (time > duration / 2):
            break
    return replace(point, y=y)


def felt_at_start(point: Point) -> dict[str, Any]:
    """N, every total and the environment, at a whole number of periods."""
    system = point.system
    model = point.system.model
    values = system.felt(model.last, point.y, model.period or 0.0, model.sums).values
    core = model.space.scenario
    names = ("N", *(total.name for total in core.totals), *(variable.name for variable in core.environment))
    return {name: values[name] for name in names}
