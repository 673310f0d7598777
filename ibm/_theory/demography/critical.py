"""Points at which a root crosses the imaginary axis, and their location to a tolerance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import at_level
from ibm._theory.demography.derivatives import DIFFERENCING
from ibm._theory.demography.stability import invasion, own_roots, with_room_for
from ibm._theory.demography.steady import Point, resolved
from ibm._theory.demography.structure import settled
from ibm._theory.demography.system import System
from ibm._theory.demography.tracing import Frame, located

_TOLERANCE = 5e-4  # of the parameter, between the last two levels
_PROBE = 1e-3  # of the scaled place: the secant method's first step
PRECISION = 1e-6  # and its last


def kind_of(root: complex, period: float | None) -> str:
    if root.imag <= 1e-7 * abs(root):
        return "fold"
    return "flip" if period and math.isclose(root.imag * period, math.pi, rel_tol=1e-7) else "hopf"


@dataclass(frozen=True, eq=False)
class Critical:
    """An invasion by some `members`, or else a crossing of this `root`, in a frame's steady state."""

    frame: Frame
    members: np.ndarray | None = None
    root: complex = 0j
    error: float = math.inf  # of the first parameter

    @property
    def point(self) -> Point:
        return self.frame.point

    @property
    def system(self) -> System:
        return self.point.system

    @property
    def kind(self) -> str:
        return "invasion" if self.members is not None else kind_of(self.root, self.system.model.period)

    def root_at(self, point: Point) -> complex:
        """The root that is followed, at a nearby steady state."""
        if self.members is not None:
            return complex(invasion(point, self.members).rate)
        roots = own_roots(point)
        return complex(roots[np.abs(roots - 1j * self.root.imag).argmin()])

    def test(self, point: Point) -> float:
        return self.root_at(point).real

    def at(self, point: Point, towards: Floats | None = None) -> Critical:
        frame = Frame.at(point, self.frame.scales, self.frame.heading if towards is None else towards)
        return replace(self, frame=frame, root=0j if self.members is not None else self.root_at(point))

    def suited(self, system: System) -> Critical | None:
        """On that system, with elements that suit the residents and the invaders."""
        point = resolved(self.point.on(system), self.frame.rows)
        if point and self.members is not None:
            point = with_room_for(point, self.members, self.frame.rows)[0]
        return self.at(point) if point else None

    def found(self, ahead: float = 0.0) -> Point | None:
        """Where the root crosses, on the frame's last axis; with two axes, so far ahead on the first."""
        frame = self.frame

        def at(offset: float) -> Point | None:
            return frame.moved(*[ahead][: len(frame.point.u) - 1], offset)

        points = [at(offset) for offset in (0.0, _PROBE)]
        if None in points:
            return None
        return located(
            at,
            self.test,
            [(offset, self.test(point)) for offset, point in zip((0.0, _PROBE), points, strict=True) if point],
            PRECISION,
        )


def refined(critical: Critical, size: float) -> Critical:
    """Located again at finer levels, until its parameter has settled. `size` is the least that counts as large."""

    def levels() -> Iterator[Critical]:
        found = critical
        level = critical.system.level
        while (suited := found.suited(at_level(found.system, level))) and (point := suited.found()):
            found = suited.at(point)
            level = level + 1
            yield found
            if found.system.is_exact:
                return

    try:
        found, _, errors = settled(
            levels(), lambda found: found.point.u[:1], lambda value: np.abs(value) + size, _TOLERANCE
        )
    except IndexError:
        return critical
    return replace(found[-1], error=float(max(errors[0], DIFFERENCING * abs(found[-1].point.u[0]))))
