"""The search for every equilibrium, stable or not.

From each one that is known, every set of absent members is let in, under an extra death rate that holds it steady. That
rate starts as their rate of invasion, and changes as they become common. Wherever it passes 0 there is an equilibrium.
Newton's method is also started from the founders, from a guess, and from the end of a solution.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import adapted
from ibm._theory.demography.cycle import held, residual
from ibm._theory.demography.moments import moments
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.spectra import dominant
from ibm._theory.demography.stability import Invasion, inhabited, invaders, invasion, own_roots, with_room_for
from ibm._theory.demography.steady import (
    LOOSE,
    Drain,
    Point,
    Varying,
    advanced,
    closure,
    corrected,
    felt_at_start,
    is_positive,
    is_steady,
    on_edge,
    resolved,
)
from ibm._theory.demography.system import FAINT, System
from ibm._theory.demography.tracing import Frame, Tracer, located
from ibm._theory.life.work import CrowdedError

_MOST_EQUILIBRIA = 64
_MOST_STEPS = 120
_SHORT = 0.3  # step, where the extra death rate is near 0 and steps are cheap
_RARE = 0.02  # of the amount at which invaders begin to tell: where they start
_FAR = 300  # times that amount: where the search ends, if they can then no longer grow
_OUTNUMBERED = 0.7  # where steps are dear, it also ends once this share of their deaths is no longer made good
_BARREN = 0.97  # the share at which it ends in any case, as births have all but stopped
_AMOUNTS = 10.0 ** np.arange(-24, 24.1, 0.5)


def without_fish(system: System) -> Point:
    """The environment as it settles when there are no fish."""
    present = np.arange(system.members) >= system.groups
    point = Point(system, system.empty(), present)
    end = system.model.space.scenario.end
    if system.size == system.fish_size:
        return point
    for duration in (0, end, 30 * end, 1000 * end):
        point = advanced(point, duration) if duration else point
        for start in _faces_near(point, is_first=not duration):
            found = corrected(start)
            if found and _is_settled(found, point, is_first=not duration):
                return found
    names = ", ".join([*system.model.free, *system.model.riding])
    what = "the environment" if system.model.free else "the course of a cohort"
    raise InapplicableError(f"without fish, {what} ({names}) does not settle anywhere that the search reached.")


def _faces_near(point: Point, is_first: bool) -> Iterator[Point]:
    """The point without the variables that are dying out, and as it is."""
    system = point.system
    amounts = system.amounts(point.y)
    changes = system.amounts(residual(system, point.y, False)[0])
    is_dying = np.array(system.can_vanish) & point.present & (amounts * changes <= 0)
    if is_dying.any():
        yield replace(point, y=point.y * system.unknowns_of(~is_dying), present=point.present & ~is_dying)
    yield point


def _is_settled(found: Point, start: Point, is_first: bool) -> bool:
    """Whether it is stable and, if no time has been let pass, the only steady state that there could be."""
    system = found.system
    absent = np.eye(system.members, dtype=bool)[start.present & ~found.present & (system.amounts(start.y) != 0)]
    rates = [*own_roots(found).real[:1], *(invasion(found, members).rate for members in absent)]
    if is_first and system.model.free:
        matrices = [
            residual(system, each.y, False)[1].restricted(start.kept[: len(system.model.free)]).dense()
            for each in (found, start)
        ]
        if not np.allclose(matrices[0], matrices[1], rtol=1e-4, atol=0):
            return False
    return max(rates, default=-np.inf) < -1e-8 * system.pace


def telling_amount(point: Point, found: Invasion, pace: float) -> float | None:
    """The amount of invaders at which they change some rate by about this pace; None if they never do."""
    amount = _telling_amount(point, found.shape, pace)
    if amount is None and point.system.model.period:  # they may tell only in states that they take later in a period
        everywhere = np.append(found.members, False)[point.system.member]
        return _telling_amount(point, everywhere / everywhere.sum(), pace)
    return amount


def _telling_amount(point: Point, shape: Floats, pace: float) -> float | None:
    system = point.system
    effects = np.zeros(len(_AMOUNTS))
    is_own = shape != 0
    for chunk in np.array_split(np.arange(len(_AMOUNTS)), 1 + len(_AMOUNTS) * system.size // 100_000):
        amounts = np.append(FAINT, _AMOUNTS[chunk])[:, None]
        states = point.y + amounts * shape
        sizes = np.where(is_own, amounts, system.scales(point.y))
        for stage, time, weight, shift in moments(system, point.y):
            if not stage.action.is_linear:
                rates = (
                    system.change(
                        stage.action, system.felt(stage, states + shift, time).values, system.fish(states), states
                    )
                    / sizes
                )
                effects[chunk] += weight * np.abs(rates[1:] - rates[0])[:, point.is_kept | is_own].sum(axis=1)
    telling = np.flatnonzero(np.nan_to_num(effects) > 0.5 * pace)
    if not len(telling) and effects.max() > 1e-6 * pace:
        telling = np.flatnonzero(effects > effects.max() / 3)
    return float(_AMOUNTS[telling[0]]) if len(telling) else None


def scales_of(system: System, place: Floats, largest: Floats) -> Floats:
    """Sizes for the members' amounts along a curve."""
    amounts = np.maximum(np.abs(place), 0.05 * largest)[: system.members]
    amounts[: system.groups] = np.maximum(
        amounts[: system.groups],
        0.1 * amounts[: system.groups].max() * (amounts[: system.groups] < 1e-6 * amounts[: system.groups].max()),
    )
    floors = [
        0 if vanishes else 1e-2 * abs(system.initial[name])
        for name, vanishes in zip(system.model.free, system.can_vanish[system.groups :], strict=True)
    ]
    amounts = np.maximum(amounts, np.append(np.zeros(system.groups), floors))
    return np.where(amounts > 0, amounts, 1.0)


class Search:
    """`found` has the equilibria at the system's level, and `failures` counts the curves that could not be followed."""

    def __init__(self, system: System, guess: Mapping[str, float]) -> None:
        self._system = system
        self._guess = guess
        self.found: list[Point] = []
        self.failures = 0

    @cached_property
    def founders(self) -> Point:
        return Point(self._system, self._system.empty() + self._system.founders, np.ones(self._system.members, bool))

    def run(self) -> list[Point]:
        """It may use half of the work that is left."""
        work = self._system.work
        limit = work.limit
        work.limit = (work.done + limit) / 2
        try:
            self._run()
        except CrowdedError:
            if not self.found:
                raise
            self.failures += 1
        finally:
            work.limit = limit
        return self.found

    def _run(self) -> None:
        system = self._system
        model = self._system.model
        with suppress(InapplicableError):
            self._from_nobody()
        done = self._climbed(0)
        if not model.has_feedback:
            return
        for start in self._starts():
            self._add_with_neighbours(start and resolved(start))
            done = self._climbed(done)
        if self.founders.living and not any(point.living and own_roots(point)[0].real < 0 for point in self.found):
            with suppress(np.linalg.LinAlgError, InapplicableError):
                late = advanced(self._faced(self.founders), system.model.space.scenario.end)
                self._add_with_neighbours(resolved(self._faced(late)))
        self._climbed(done)

    def _faced(self, point: Point) -> Point:
        return replace(point, present=closure(point.system, point.y, point.system.amounts(np.abs(point.y)) > 0))

    def _from_nobody(self) -> None:
        system = self._system
        nobody = Point(system, system.empty(), ~np.array(system.can_vanish))
        with suppress(InapplicableError):
            settled = without_fish(system) if not system.model.is_stocked else nobody
            nobody = replace(nobody, y=settled.y * system.unknowns_of(nobody.present))
            self._add(settled if not system.model.is_stocked else None)
        if not system.model.is_stocked:
            self._add(corrected(nobody) if not self.found or (self.found[0].present != nobody.present).any() else None)
            return
        stocked = self._faced(replace(nobody, y=system.empty()))
        if not system.model.has_feedback:
            self._add(resolved(stocked))
            return
        fish = stocked.present & (np.arange(system.members) < system.groups)
        pace = max(abs(invasion(nobody, fish).rate), system.pace)
        self._follow(replace(stocked, family=Drain(fish), u=np.array([100 * pace])), fish, None, pace)

    def _starts(self) -> Iterator[Point | None]:
        """The founders and the guess, each with the make-up that its rates would lead to."""
        system = self._system
        start = self._faced(self.founders)
        if start.living:
            yield start if system.fish_size == system.groups else self._reshaped(start, {})
        if self._guess:
            y = start.y + (not start.living) * (np.arange(system.size) < system.fish_size) / system.fish_size
            for place, name in enumerate(system.model.free, system.fish_size):
                y[place] = self._guess.get(name, y[place])
            yield self._reshaped(self._faced(replace(start, y=y)), self._guess)

    def _reshaped(self, point: Point, wanted: Mapping[str, float]) -> Point | None:
        """With its fish in their stable make-up, in numbers that come near to the wanted totals."""
        for _ in range(3):
            system = point.system
            try:
                point = self._scaled_to(_in_stable_shape(point), wanted)
            except np.linalg.LinAlgError:
                return None
            point = point.on(adapted(system, point.y))
            if point.system is system and not wanted:
                break
        return point

    def _scaled_to(self, point: Point, wanted: Mapping[str, float]) -> Point:
        """With each group of fish scaled, as little as may be, to give the wanted totals."""
        system = point.system
        names = [name for name in wanted if name in felt_at_start(point) and name not in system.model.free]
        if not names or system.groups > 64:
            return point
        groups = [
            replace(point, y=point.y * ((system.member == group) | (system.member >= system.groups)))
            for group in range(system.groups)
        ]
        parts = np.array([[felt_at_start(group)[name] for group in groups] for name in names])
        targets = np.array([wanted[name] for name in names])
        factors = np.ones(system.groups)
        for _ in range(200):  # iterative proportional fitting
            for row, target in zip(parts, targets, strict=True):
                factors *= np.where((row != 0) & (target * (row @ factors) >= 0), target / (row @ factors or 1), 1)
        return self._faced(replace(point, y=point.y * np.append(factors, np.ones(system.members + 1))[system.member]))

    def _add(self, point: Point | None) -> None:
        if point is None or len(self.found) >= _MOST_EQUILIBRIA:
            return
        if not self.found and not point.present.any():
            self.found.append(point)
        elif is_positive(point):
            self._add_positive(point)

    def _add_positive(self, point: Point) -> None:
        system = point.system
        amounts = point.system.amounts(point.y)
        sizes = np.abs(system.amounts(system.empty()))
        is_there = np.abs(amounts) > 1e-9 * np.append(
            np.full(system.groups, max(point.living, 1e-3)), sizes[system.groups :]
        )
        present = (
            closure(system, point.y * system.unknowns_of(is_there), is_there) & point.present
            if (is_there != point.present).any()
            else point.present
        )
        point = replace(point, y=point.y * system.unknowns_of(present), present=present)
        if point.living and not system.model.is_stocked and is_steady(point, 1.01):
            point = on_edge(point)
        if not any(is_same(point, other) for other in self.found):
            self.found.append(point)

    def _add_with_neighbours(self, point: Point | None) -> None:
        """If no curve has led to it, its own is followed both ways: to fewer fish, and to more."""
        count = len(self.found)
        self._add(point)
        if len(self.found) > count and (point := self.found[-1]).living and not point.is_edge:
            system = point.system
            fish = point.present & (np.arange(system.members) < system.groups)
            start = replace(point, family=Drain(fish), u=np.zeros(1))
            pace = max(system.mortality(point.y, fish), system.pace)
            for direction in (-1, 1):
                with suppress(np.linalg.LinAlgError):
                    self._follow(start, fish, point.living, pace, direction)

    def _climbed(self, done: int) -> int:
        """Let invaders into each equilibrium from this one on, and into those that they lead to."""
        while done < len(self.found):
            point = self.found[done]
            done = done + 1
            tried: list[np.ndarray] = []
            for members in invaders(point) if point.system.model.has_feedback or members_vanish(point.system) else ():
                try:
                    suited, found = with_room_for(point, members)
                    gaining = np.abs(suited.system.amounts(found.shape)) > 1e-9
                    if not any((gaining <= smaller).all() for smaller in tried):  # else it is that one's curve
                        self._invade(suited, found)
                except np.linalg.LinAlgError:
                    self.failures += 1
                tried.append(members)
        return done

    def _invade(self, point: Point, found: Invasion) -> None:
        """From a few invaders or, where so few cannot be held steady, as under an Allee effect, from more."""
        pace = max(abs(found.rate), point.system.pace) if np.isfinite(found.rate) else point.system.pace
        if not (found.is_fertile and (amount := telling_amount(point, found, pace))):
            return
        shape = found.shape
        rate = np.expm1(found.rate * period) / period if (period := point.system.model.period) else found.rate
        for share in (_RARE, 1.0, 30.0):
            for _ in range(2 * (share > _RARE)):
                shape, rate = _make_up(point.system, point.y + share * amount * shape, found.members)
            y = point.y + share * amount * shape
            start = Point(point.system, y, point.present | found.members, Drain(found.members), np.array([rate]))
            if self._follow(start, found.members, amount, pace):
                if share > _RARE:
                    self._follow(start, found.members, amount, pace, direction=-1)
                return
        self.failures += 1

    def _follow(self, start: Point, members: np.ndarray, amount: float | None, pace: float, direction: int = 1) -> bool:
        """Let the members become common. Without an `amount` they are arrivals, held down by a high death rate."""
        rising = np.append(members * np.sign(start.place[:-1] + 1e-300), 0) if amount else -np.eye(len(members) + 1)[-1]
        point = resolved(start, rising[None], LOOSE)
        if point is None or not is_positive(point):
            return False
        if amount and direction > 0 and point.u[0] * start.u[0] < 0:
            self._crossed(replace(point, y=point.y * np.append(~members, True)[point.system.member], u=start.u), point)

        def sizes(place: Floats, largest: Floats) -> Floats:
            return np.append(scales_of(start.system, place, largest), 3 * max(abs(place[-1]), pace))

        tracer = Tracer(point, direction * rising, sizes, 1.0, 3.0)
        count = len(self.found)
        for _ in range(_MOST_STEPS):
            if not start.system.is_dear:
                tracer.length = min(tracer.length, max(_SHORT, 3 * abs(tracer.frame.point.u[0]) / pace))
            if (frame := tracer.step()) is None:
                self.failures += 1
                break
            is_level = abs(frame.point.u[0]) < 1e-12 * pace
            if is_level or frame.point.u[0] * tracer.frame.point.u[0] <= 0:
                self._crossed(tracer.frame.point, frame.point)
            else:
                self._grazed(tracer.frame, frame, tracer.taken)
            size = np.abs(frame.point.place[:-1] @ members)
            rate = frame.point.u[0]
            amount = amount or (size if rate < pace else None)
            if (
                is_level
                or not is_positive(frame.point)
                or not 1e-6 * (direction < 0) <= size / (amount or size) <= 1e12
            ):
                break
            if (
                amount
                and rate < 0
                and frame.heading[-1] <= 0
                and self._is_hopeless(frame.point, members, size / amount, len(self.found) > count)
            ):
                break
            tracer.accept(frame)
        return True

    def _is_hopeless(self, point: Point, members: np.ndarray, ratio: float, has_crossed: bool) -> bool:
        """For members that decline ever faster, at this many times the amount at which they began to tell."""
        system = point.system
        if ratio < _RARE or (
            ratio > _FAR and point.living >= 10 * self.founders.living * members[: system.groups].any()
        ):
            return True
        if not members[: system.groups].any() or (system.model.period and not has_crossed):
            return False
        share = _BARREN if system.is_exact or not has_crossed else _OUTNUMBERED / (7 if system.is_dear else 1)
        return -point.u[0] > share * min(system.mortality(point.y, members), 1 / (system.model.period or 1e-300))

    def _grazed(self, before: Frame, after: Frame, length: float) -> None:
        """Where the rate nears 0 and turns back within a step, it may have passed 0 twice, as it does near a fold."""
        rate = before.point.u[0]

        def slope(point: Point) -> float:
            return float(Frame.at(point, before.scales, before.heading).heading[-1])

        if before.heading[-1] * rate < 0 < after.heading[-1] * rate:
            turn = located(before.moved, slope, [(0.0, before.heading[-1]), (length, after.heading[-1])], 1e-3)
            if turn and turn.u[0] * rate < 0:
                for end in (before.point, after.point):  # near its turn the rate is a parabola
                    self._crossed(turn, end, power=0.5)

    def _crossed(self, before: Point, after: Point, power: float = 1.0) -> None:
        share = (before.u[0] / (before.u[0] - after.u[0])) ** power
        self._add(resolved(replace(after, y=before.y + share * (after.y - before.y), family=Varying(), u=np.zeros(0))))


def _in_stable_shape(point: Point) -> Point:
    """As many fish, in the make-up to which they would settle at their present rates."""
    system = point.system
    is_fish = np.arange(system.size) < system.fish_size
    own = point.is_kept & is_fish
    if system.fish_size == system.groups or not own.any():
        return point
    y = point.y * ~is_fish
    nodes = np.flatnonzero(inhabited(replace(point, y=y), own, y + FAINT * own / own.sum())[0])
    y[nodes] = (
        point.living * dominant(held(system, point.y, nodes), system.model.period, system.pace, system.work).right
    )
    return replace(point, y=y)


def _make_up(system: System, y: Floats, members: np.ndarray) -> tuple[Floats, float]:
    """The shape to which these members would settle at the rates of this state, and their rate of increase."""
    own = np.flatnonzero(np.append(members, False)[system.member])
    mode = dominant(residual(system, y, False)[1].restricted(own), system.model.period, system.pace, system.work)
    shape = np.zeros(system.size)
    shape[own] = mode.right
    return shape, mode.eigenvalue


def members_vanish(system: System) -> bool:
    return any(system.can_vanish[system.groups :])


def is_same(first: Point, second: Point, precision: float | None = None) -> bool:
    one, other = (each.system.amounts(each.y) for each in (first, second))
    precision = precision or (1e-5 if first.system.is_exact else 1e-2)
    sizes = scales_of(first.system, one, np.abs(other))
    return bool((first.present == second.present).all() and (np.abs(one - other) <= precision * sizes).all())
