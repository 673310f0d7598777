"""Whether a steady state lasts: the roots of what is present, and the growth of what is absent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.adaptation import adapted, pathways, reached
from ibm._theory.demography.cycle import held, residual
from ibm._theory.demography.moments import moments
from ibm._theory.demography.spectra import as_roots, dominant, polished, roots
from ibm._theory.demography.steady import Point, closure, corrected
from ibm._theory.demography.system import FAINT, System

_EMPTY = 1e-12  # of the fish: a cell with fewer holds no disturbance
_MIX_ROUNDS = 30


def own_roots(point: Point, hints: Sequence[complex] = ()) -> Any:
    """The leading roots, from the right and one of each pair, of disturbances that bring in no absent member."""
    system = point.system
    label = ("roots", system.fertility, point.y.tobytes(), point.present.tobytes())
    return system.memo(label, lambda: _own_roots(point, hints))


def _own_roots(point: Point, hints: Sequence[complex]) -> Any:
    system = point.system
    kept = point.kept
    if not len(kept):
        return np.zeros(0, complex)
    matrix = residual(system, point.y)[1]
    # A disturbance may carry fish into a cell that has none, as when the size at which growth stops is raised.
    is_kept = system.unknowns_of(point.present)
    stirred = np.abs(
        matrix @ (np.where(np.arange(system.size) < system.fish_size, point.y, system.scales(point.y)) * is_kept)
    )
    masses = system.in_cells(np.abs(point.y[: system.fish_size]) + stirred[: system.fish_size] / system.pace)
    is_kept[: system.fish_size] &= (masses > _EMPTY * abs(point.living))[system.cells]
    if not is_kept.any():
        return np.zeros(0, complex)
    matrix = matrix.restricted(np.flatnonzero(is_kept))
    found = roots(matrix, system.model.period, system.pace, system.work, hints)
    if any(event.when for event in system.model.space.fish_events):
        found[0] = polished(matrix, complex(found[0]), system.model.period, system.work)
    return found


def invaders(point: Point) -> list[np.ndarray]:
    """The sets of absent members that could come in together, the smallest first."""
    system = point.system
    absent = ~point.present
    if absent.sum() < 2:
        return [absent] if absent.any() else []
    everyone = np.ones(len(absent), bool)
    found = dict[bytes, np.ndarray]()
    is_fish = np.arange(len(absent)) < system.groups
    seeds = [*np.eye(len(absent), dtype=bool)[absent][:24], absent & is_fish]
    for seed in (seed for seed in seeds if seed.any()):
        choices = [closure(system, point.y, point.present | seed) & absent]
        if system.model.has_feedback and (absent & is_fish).sum() > 1 and (seed & is_fish).any():
            choices.append(closure(system, point.y, closure(system, point.y, seed, everyone) | point.present) & absent)
        found |= {members.tobytes(): members for members in choices}
    return sorted(found.values(), key=np.sum)


@dataclass(frozen=True)
class Invasion:
    """Some absent members, when they are rare: their rate of growth, and their make-up as a state that sums to 1."""

    members: np.ndarray
    rate: float
    shape: Floats
    is_fertile: bool = True


def invasion(point: Point, members: np.ndarray) -> Invasion:
    system = point.system
    model = point.system.model
    own = np.append(members, False)[system.member]
    signs = np.ones(system.size)
    signs[system.fish_size :][: len(model.free)] = [np.sign(system.initial[name]) or 1 for name in model.free]
    shape = own * signs / own.sum()
    is_fertile = True
    if own[: system.fish_size].any():
        own, is_fertile = inhabited(point, own, point.y + FAINT * shape)
        shape = own * signs / own.sum()
    kept = np.flatnonzero(own)
    rate = np.nan
    is_linear = not reads_ratios(system, point.y, own)
    if is_linear and not (point.present.any() or model.free or model.is_stocked):  # the lake is empty
        mode = dominant(held(system.alike(is_rare=True), point.y, kept), model.period, system.pace, system.work)
        shape[kept] = mode.right
        return Invasion(members, float(as_roots(mode.eigenvalue, model.period).real), shape, is_fertile)
    for _ in range(_MIX_ROUNDS):
        change, matrix = residual(system, point.y + FAINT * shape, feedback=not is_linear or bool(point.present.any()))
        matrix = matrix.restricted(kept)
        if np.abs(change[kept] / FAINT - rate * shape[kept]).sum() < 1e-6 * (abs(rate) + system.pace):
            break
        mode = dominant(matrix, model.period, system.pace, system.work)
        rate = mode.eigenvalue
        shape[kept] = mode.right * signs[kept]
        if is_linear or len(kept) == 1:
            break
    return Invasion(members, float(as_roots(rate, model.period).real), shape, is_fertile)


def reads_ratios(system: System, y: Floats, places: np.ndarray) -> bool:
    """Whether a faint few fish at these places change any rate, as they do one that reads a ratio of totals."""
    if not system.model.has_feedback:
        return False
    shape = np.where(places, 1 + np.sin(np.arange(system.size)) / 2, 0) / max(places.sum(), 1)
    fish = system.fish(shape)
    states = np.array([y, y + FAINT * shape])
    for stage, time, _, shift in (moment for moment in moments(system, y) if moment.stage.action.sums):
        none, few = system.change(stage.action, system.felt(stage, states + shift, time).values, fish, states)
        if np.abs(none - few)[: system.fish_size].sum() > 1e-12 * system.pace:
            return True
    return False


def inhabited(point: Point, own: np.ndarray, y: Floats) -> tuple[np.ndarray, bool]:
    """Of these unknowns, those that the young or the residents reach; failing that, those that the founders do."""
    system = point.system
    if system.fish_size == 1:
        return own, bool(system.model.flow.newborn) or any(stage.action.newborn for stage in system.model.stages)
    graph = pathways(system, y)
    is_fish = np.arange(system.size) < system.fish_size
    targets = graph.indices[: graph.indptr[system.size]][np.repeat(y != 0, np.diff(graph.indptr[: system.size + 1]))]
    starts = np.append(np.unique(targets[targets >= system.size]), np.flatnonzero(point.y * is_fish))
    for is_fertile in (True, False):
        starts = starts if is_fertile else np.flatnonzero(system.founders)
        if len(starts) and (found := reached(graph, starts)[: system.size] & own & is_fish).any():
            return found | (own & ~is_fish), is_fertile
    return own, False


def with_room_for(point: Point, members: np.ndarray, rows: Floats | None = None) -> tuple[Point, Invasion]:
    """The steady state on elements that suit these invaders too, and their invasion."""
    for _ in range(40):
        found = invasion(point, members)
        system = adapted(
            point.system, point.y, max(found.rate, 0) if found.is_fertile else 0, found.shape[: point.system.fish_size]
        )
        if system is point.system or not (moved := corrected(point.on(system), rows)):
            break
        point = moved
    return point, found


@dataclass(frozen=True)
class Stability:
    roots: Any
    invasions: list[Invasion]

    @property
    def leading(self) -> complex | None:
        """The root with the largest real part. Members that could only dwindle count if nothing else does."""
        rates = [each.rate for each in self.invasions if each.is_fertile] or [each.rate for each in self.invasions]
        return max([*map(complex, self.roots[:1]), *map(complex, rates)], key=lambda root: root.real, default=None)


def stability(
    point: Point, candidates: list[np.ndarray], rows: Floats | None = None, coarser: Stability | None = None
) -> tuple[Point, Stability]:
    """Also the same steady state, on elements that suit the invaders."""
    invasions = []
    for members in candidates:
        point, found = with_room_for(point, members, rows)
        invasions.append(found)
    return point, Stability(own_roots(point, list(map(complex, coarser.roots[:1])) if coarser else ()), invasions)
