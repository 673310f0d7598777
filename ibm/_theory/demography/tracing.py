"""Following a curve of steady states by pseudo-arclength (Keller 1977), and locating points on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import adapted, first_system
from ibm._theory.demography.steady import LOOSE, TIGHT, Point, corrected, felt_at_start, resolved, solved

_SHORTEST = 1e-6  # step, in the scaled place
_NEAR_ZERO = 1e-4  # of a variable's largest size: from here it may change its sign
_STRAIGHT = 0.9  # the least cosine between one step's direction and the next
_CROWDED = 1.7  # times the size of a fresh system: one that has grown past this is built anew


@dataclass(frozen=True)
class Frame:
    """A steady state with orthonormal `axes` [place, parameter] along its family, in the place over `scales`."""

    point: Point
    scales: Floats
    axes: Floats

    @classmethod
    def at(cls, point: Point, scales: Floats, towards: Floats | None = None) -> Frame:
        """The first axis points as nearly as it can `towards` a change of place."""
        axes = point.directions / scales[:, None]
        if len(point.u) == 1 and towards is not None:
            side = np.sign(axes[:, 0] @ (towards / scales)) or np.nan
            return cls(point, scales, axes * side / np.linalg.norm(axes))
        axes = np.linalg.qr(axes)[0]
        if towards is not None:
            along = axes.T @ (towards / scales)
            along /= np.linalg.norm(along)
            axes = axes @ np.array([[along[0], -along[1]], [along[1], along[0]]])
        return cls(point, scales, axes)

    @property
    def heading(self) -> Floats:
        return self.axes[:, 0] * self.scales

    @property
    def rows(self) -> Floats:
        return self.axes.T / self.scales

    def distance(self, point: Point) -> float:
        return float(np.linalg.norm((point.place - self.point.place) / self.scales))

    def guess(self, offsets: Floats) -> Point | None:
        point = self.point
        moves = solved(self.rows @ point.directions, offsets)
        system = point.family.system(point.system, point.u + moves)
        return replace(point, system=system, y=point.y + point.slopes @ moves, u=point.u + moves) if system else None

    def moved(self, *offsets: float, tolerance: float = TIGHT) -> Point | None:
        """The steady state so far along each axis."""
        guess = self.guess(np.array(offsets))
        return guess and corrected(guess, self.rows, tolerance)


class Tracer:
    """Steps along a curve. `sizes` gives the scales of a place, from the largest that have been seen."""

    def __init__(
        self,
        point: Point,
        towards: Floats,
        sizes: Callable[[Floats, Floats], Floats],
        first: float,
        longest: float,
        largest: Floats | float = 0.0,
    ) -> None:
        self._sizes = sizes
        self._longest = longest
        self._fresh = point.system.size  # when it was last built anew
        self.largest = np.maximum(np.abs(point.place), largest)
        self.length = self.taken = first  # of the next step, and of the last
        self.frame = Frame.at(point, sizes(point.place, self.largest), towards)

    def step(self) -> Frame | None:
        """The next frame, `length` on from the present one, which stays until it is accepted; None if there is none."""
        frame = self.frame
        system = self.frame.point.system
        # A formula may have a pole just past 0, as a saturating intake does. So 0 is neared by degrees.
        place, heading = (each[system.groups : system.members] for each in (frame.point.place, frame.heading))
        is_falling = (place * heading < 0) & (np.abs(place) > _NEAR_ZERO * self.largest[system.groups : system.members])
        is_falling &= ~np.array(system.can_vanish[system.groups :], bool)
        self.length = min(self.length, 0.8 * np.abs(place[is_falling] / heading[is_falling]).min(initial=np.inf))
        while self.length > _SHORTEST:
            if point := frame.moved(self.length, tolerance=LOOSE):
                ahead = Frame.at(point, frame.scales, frame.heading)
                strayed = np.linalg.norm(
                    (point.place - frame.point.place) / frame.scales - self.length * frame.axes[:, 0]
                )
                if ahead.axes[:, 0] @ frame.axes[:, 0] > _STRAIGHT and strayed < 0.3 * self.length:
                    self.taken = self.length
                    return ahead
            self.length /= 2.5
        return self._past_corner()

    def _past_corner(self) -> Frame | None:
        """Where a formula bends, so does the curve. It may go on if the parameter does."""
        frame = self.frame
        rows = frame.point.pinned
        for self.length in (1e-3, 1e-2) if len(frame.point.u) == 1 else ():
            guess = frame.guess(np.array([self.length]))
            point = guess and corrected(replace(guess, y=frame.point.y), rows, turns=12)
            if point and frame.distance(point) < 0.2:
                self.taken = self.length
                return Frame.at(point, frame.scales, rows[0] * frame.heading)
        return None

    def accept(self, frame: Frame) -> None:
        """Go on from there, on elements that suit it."""
        point = frame.point
        turn = 1 - frame.axes[:, 0] @ self.frame.axes[:, 0]
        system = adapted(point.system, point.y, precision=LOOSE)
        is_fresh = system.size > _CROWDED * self._fresh
        if is_fresh:
            system = first_system(system.model, system.parameters, system.work, system.level, felt_at_start(point))
        if system is not point.system:
            point = resolved(point.on(system), frame.rows, LOOSE) or point
        self._fresh = point.system.size if is_fresh else self._fresh
        self.largest = np.maximum(self.largest, np.abs(point.place))
        self.frame = Frame.at(point, self._sizes(point.place, self.largest), frame.heading)
        self.length = min(self.length * (2.5 if turn < 0.005 else 1.4 if turn < 0.02 else 1), self._longest)

    def go_on_from(self, point: Point) -> None:
        """From the same steady state on other elements."""
        if point is not self.frame.point:
            self.frame = Frame.at(point, self.frame.scales, self.frame.heading)
            self._fresh = max(self._fresh, point.system.size)


def located(
    at: Callable[[float], Point | None],
    test: Callable[[Point], float],
    ends: list[tuple[float, float]],
    precision: float,
) -> Point | None:
    """The point `at` some offset where a test is 0, by the secant method from two offsets with their values.

    If those differ in sign, it keeps between them.
    """
    (a, at_a), (b, at_b) = ends
    for _ in range(30):
        if at_a == at_b or not np.isfinite(at_a - at_b):
            return None
        guess = b - at_b * (b - a) / (at_b - at_a)
        if (point := at(guess)) is None or abs(guess - b) < precision:
            return point
        value = test(point)
        if at_a * at_b < 0 and value * at_b > 0:
            at_a *= 1 - value / at_b if value / at_b < 1 else 0.5  # Anderson and Björck's rule
        else:
            a = b
            at_a = at_b
        b = guess
        at_b = value
    return None
