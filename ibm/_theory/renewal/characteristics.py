"""The motion of sheets along characteristics, and the thresholds that they meet on the way."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.means import has_draws
from ibm._formula.switches import switches
from ibm._formula.tree import Kind, Node, Number, Symbol, replaced
from ibm._theory.life.crossings import Ints, bracketed_roots, levels_in
from ibm._theory.life.faults import Bounds, Fault
from ibm._theory.life.life import Recent, Rules
from ibm._theory.life.programs import ArrayProgram, all_true, extra, finite, key, keys_in, traits_in
from ibm._theory.life.sheets import SLIVER, Sheets, cut, stacked
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.turns import may_turn

_DIFFERENCE_STEP = 1e-4  # of an edge, for slopes along it
_OVERSHOOT = 1e-7  # of a step, so that a threshold is surely passed
_JUST_TURNED = 1e-3  # of a step: a turn that comes so soon is the one at which the last move ended
_WINDOW = 256  # sheets of a track that are moved at once
_PAST_OLDEST = 1.25  # ages rest at this many times the last that matters, so that old cohorts share a sheet


def _with_neighbours(sheets: Sheets) -> Floats:
    """[row, 1 + edge, sheet] the centres, and points a little way along each edge."""
    if not len(sheets.edges):
        return sheets.x[:, None]
    return np.concatenate([sheets.x[:, None], sheets.x[:, None] + _DIFFERENCE_STEP * sheets.edges.swapaxes(0, 1)], 1)


def _risen(sheets: Sheets, rise: Floats) -> Sheets:
    """After those points have moved so far."""
    if not len(sheets.edges):
        return Sheets(sheets.x + rise[:, 0], sheets.edges)
    return Sheets(sheets.x + rise[:, 0], sheets.edges + (rise[:, 1:] - rise[:, :1]).swapaxes(0, 1) / _DIFFERENCE_STEP)


class Thresholds:
    """The levels of the switches in some trees that read one of `names`, for every state of the gridded traits."""

    def __init__(self, rules: Rules, trees: Iterable[Node], names: Iterable[str], only_turning: bool = False) -> None:
        self._sharp = rules.sharp
        space = rules.space
        wanted = set(names)
        unknown = {"died", *(item.name for item in space.sums if item not in space.scenario.totals)}
        unknown |= space.continuous - set(rules.sharp)
        levels: dict[Node, bool] = {}
        for tree, targets in levels_in(tree for tree in trees if traits_in(tree) & wanted):
            read = frozenset() if only_turning and not may_turn(space.scenario, tree) else keys_in(tree)
            if read & wanted and not (read & unknown or has_draws(tree) or any("." in name for name in read)):
                others = sorted(traits_in(tree) - set(rules.sharp))
                for states in product(*(range(len(space.traits[name].states)) for name in others)):
                    changes = {
                        Symbol(Kind.TRAIT, name): Number(state) for name, state in zip(others, states, strict=True)
                    }
                    levels[replaced(tree, changes)] = targets is None
        self.program = ArrayProgram(levels)
        self._repeats = np.array(list(levels.values()), bool)[:, None]
        self._has_repeats = any(levels.values())

    def __bool__(self) -> bool:
        return bool(self.program)

    def at(self, x: Floats, setting: FormulaContext) -> Floats:
        values = setting.of(self.program.reads, x[-1])
        for row, name in enumerate(self._sharp):
            values[name] = x[row]
        return self.program.table(values, x.shape[1:])

    def nearest(self, levels: Floats) -> Floats:
        """The value of each level at its nearest switch."""
        return self._repeats * np.rint(levels) if self._has_repeats else np.zeros(levels.shape)

    def levels(self, sheets: Sheets, setting: FormulaContext) -> tuple[Floats, Floats]:
        """The distance [threshold, sheet] to each threshold, and its changes [edge, threshold, sheet]."""
        table = self.at(_with_neighbours(sheets), setting)
        return table[:, 0] - self.nearest(table[:, 0]), finite(
            (table[:, 1:] - table[:, :1]).swapaxes(0, 1) / _DIFFERENCE_STEP
        )

    def pieces(self, sheets: Sheets, setting: FormulaContext) -> tuple[Sheets, Ints, Floats] | None:
        return cut(sheets, *self.levels(sheets, setting)) if self and len(sheets.edges) else None

    def passed(
        self, course: Floats, reach: Callable[[Ints, Floats], Floats], setting: FormulaContext
    ) -> tuple[Sheets, Ints, Floats] | None:
        """The same for points whose `course` [row, 3, sheet] has their start, middle and end: pieces of time, in order.

        `reach` gives the places of some of them at shares of that time from its middle.
        """
        if not self or (crossings := self._crossings(course, reach, setting)) is None:
            return None
        ends = np.full((1, course.shape[-1]), 0.5)
        places = np.sort(np.concatenate([-ends, crossings, ends]).T)
        owner, piece = np.nonzero(places[:, 1:] > places[:, :-1])
        share = places[owner, piece + 1] - places[owner, piece]
        offset = places[owner, piece] + share / 2
        middle, slope, bend = _parabola(course[..., owner])
        centres = middle + offset * (slope + offset * bend)
        return Sheets(centres, (share * (slope + 2 * offset * bend))[None]), owner, share

    def _crossings(
        self, course: Floats, reach: Callable[[Ints, Floats], Floats], setting: FormulaContext
    ) -> Floats | None:
        """[threshold, sheet] from the middle of the time, or else 1/2: a parabola's root, and a step of Newton's."""
        levels = self.at(course, setting)
        targets = self.nearest(levels[:, 1])
        first, last = levels[:, 0] - targets, levels[:, 2] - targets
        level, sheet = np.nonzero(np.abs(first + last) < np.abs(last - first) * (1 - 2 * SLIVER))
        if not len(sheet):
            return None
        middle, slope, bend = (each[level, sheet] for each in _parabola(levels - targets[:, None]))
        steepness = np.sign(slope) * np.sqrt(np.maximum(slope**2 - 4 * bend * middle, 0))
        roots = finite(-2 * middle / (slope + steepness)).clip(-0.5, 0.5)
        misses = self.at(reach(sheet, roots), setting)[level, np.arange(len(sheet))] - targets[level, sheet]
        crossings = np.full(targets.shape, 0.5)
        crossings[level, sheet] = (roots - finite(misses / steepness)).clip(-0.5, 0.5)
        return crossings


def _parabola(values: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients of that through values [row, 3, ...] at −1/2, 0 and 1/2."""
    first, middle, last = values.swapaxes(0, 1)
    return middle, last - first, 2 * (first + last) - 4 * middle


class Characteristics:
    """The switches in drifts keep their side for a whole move, which ends at a `boundary`: one of those or a `when`.

    It also ends where one of their levels, or of those in the `rates`, turns back near its switch.
    """

    def __init__(self, rules: Rules, rates: Iterable[Node]) -> None:
        space = rules.space
        self._names = rules.sharp
        self._rows = [row for row, name in enumerate(rules.sharp) if name in space.moving]
        self.moving = [rules.sharp[row] for row in self._rows]
        drifts = [space.traits[name].drift for name in self.moving]
        found = switches(*(drift.node for drift in drifts))
        sides = {switch: extra(f"side {index}") for index, switch in enumerate(found)}
        self._drift = ArrayProgram(replaced(drift.node, sides) for drift in drifts)
        self._bounds = Bounds(space.scenario, drifts)
        self._sides = [(key(side), ArrayProgram([switch]), bool(traits_in(switch))) for switch, side in sides.items()]
        whens = [event.when.node for event in space.fish_events if event.when]
        trees, names = [*(drift.node for drift in drifts), *whens], space.continuous & set(rules.sharp)
        self.boundaries = Thresholds(rules, trees, names)
        self._turning = Thresholds(rules, [*trees, *rates], names, only_turning=True)
        self.may_stop = bool(self.boundaries or self._turning)
        self.may_slide = any(is_own for *_, is_own in self._sides)
        self.reads = keys_in(*(drift.node for drift in drifts)) | self.boundaries.program.reads
        self._walls = np.array([*map(space.walls, rules.sharp), (-np.inf, np.inf)]).T
        if "age" in rules.sharp:
            self._walls[1, rules.sharp.index("age")] = _PAST_OLDEST * space.oldest({}) + 1e-6 * space.scenario.end
        self._lower, self._upper = self._walls[..., None]
        self._moves: Recent[tuple[Sheets, Sheets, Floats]] = Recent(1)  # the search for boundaries makes it first
        self._drifting_with = [(row, name) for row, name in enumerate(rules.sharp) if name in self._drift.reads]

    def clipped(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self._lower), self._upper)

    def values(self, x: Floats, setting: FormulaContext) -> dict[str, Any]:
        return {**setting.at(x[-1]), **dict(zip(self._names, self.clipped(x), strict=False))}

    def columns(self, x: Floats, setting: FormulaContext) -> dict[str, Any]:
        """The same as [sheet, 1]."""
        return {**setting.at(x[-1, :, None]), **dict(zip(self._names, self.clipped(x)[..., None], strict=False))}

    def _frozen(self, x: Floats, setting: FormulaContext) -> dict[str, Any]:
        if not self._sides:
            return {}
        values = (setting.at(setting.span / 2), self.values(x, setting))
        return {name: program(values[is_own])[0] for name, program, is_own in self._sides}

    def _velocity(self, x: Floats, setting: FormulaContext, sides: dict[str, Any]) -> Floats:
        values = setting.of(self._drift.reads, x[-1]) | sides
        for row, name in self._drifting_with:
            values[name] = np.minimum(np.maximum(x[row], self._walls[0, row]), self._walls[1, row])
        velocity = np.zeros(x.shape)
        velocity[-1] = 1
        for row, speed in zip(self._rows, self._drift(values), strict=True):
            velocity[row] = speed
        return finite(velocity)

    def velocity(self, x: Floats, setting: FormulaContext) -> Floats:
        return self._velocity(x, setting, self._frozen(x, setting))

    def faults(self, x: Floats, values: dict[str, Any], setting: FormulaContext) -> list[Fault]:
        """`values` are those at x, as columns."""
        if not self._drift.reads:
            return []
        values = values | {name: np.reshape(side, (-1, 1)) for name, side in self._frozen(x, setting).items()}
        return self._bounds.faults(self._drift.table(values, (x.shape[1], 1)), values)

    def moved(self, sheets: Sheets, time: Floats, setting: FormulaContext) -> tuple[Sheets, Sheets, Floats]:
        """The sheets after this time and after half of it, were there no walls, and their last velocity."""
        label = (sheets.contents, time.tobytes(), setting.label(self.reads))
        return self._moves(label, lambda: self._moved(sheets, time, setting))

    def _moved(self, sheets: Sheets, time: Floats, setting: FormulaContext) -> tuple[Sheets, Sheets, Floats]:
        rise, moves, first, last = self._rise(sheets, time, setting)
        half = rise / 2 + time / 8 * (first - last)
        return _risen(sheets, rise * moves), _risen(sheets, half * moves), last[:, 0]

    def _rise(self, sheets: Sheets, time: Floats | float, setting: FormulaContext) -> tuple[Floats, ...]:
        """By Runge and Kutta's rule; whether no wall holds it back; and the first and last velocities."""
        sides = self._frozen(sheets.x, setting)
        start = _with_neighbours(sheets)
        speeds = [self._velocity(start, setting, sides)]
        for part in (time / 2, time / 2, time):
            speeds.append(self._velocity(start + part * speeds[-1], setting, sides) if self._drift.reads else speeds[0])
        rise = time / 6 * (speeds[0] + 2 * (speeds[1] + speeds[2]) + speeds[3])
        moves = np.not_equal(np.where(rise[:, 0] > 0, self._upper, self._lower), sheets.x)
        return rise, moves[:, None], speeds[0], speeds[3]

    def tracks(self, sheets: Sheets, setting: FormulaContext, count: int) -> Sheets:
        """The sheets after each of so many steps, to the last bit, or until all have met a boundary.

        A guess at many steps is moved at once, and its rises added up (Picard's iteration). That settles those at its
        head which it leaves as they were, and one more.
        """
        width = len(sheets)
        window = max(_WINDOW // width, 1)
        sides = self.boundaries.at(sheets.x, setting)[:, None] > 0
        parts = [sheets]
        guess = sheets[np.tile(np.arange(width), min(window, count))]
        while count:
            after = self._summed(guess, width, setting)
            is_same = (after.x[:, :-width] == guess.x[:, width:]).all(axis=0)
            is_same &= (after.edges[..., :-width] == guess.edges[..., width:]).all(axis=(0, 1))
            settled = int(np.append(is_same, False).argmin()) // width + 1
            count -= settled
            parts.append(after[: settled * width])
            crossed = (self.boundaries.at(parts[-1].x, setting).reshape(len(sides), settled, width) > 0) != sides
            if crossed.any(axis=(0, 1)).all():
                break
            steps = np.minimum(settled - 1 + np.arange(min(window, count)), len(after) // width - 1)
            guess = after[(width * steps[:, None] + np.arange(width)).ravel()]
        return stacked(parts)

    def _summed(self, guess: Sheets, width: int, setting: FormulaContext) -> Sheets:
        """The first `width` sheets, after the rises of each step's `width` in turn."""
        rise, moves, *_ = self._rise(guess, setting.span, setting)
        rise *= moves
        rise[-1] = 0
        changes = [rise[:, 0], (rise[:, 1:] - rise[:, :1]).swapaxes(0, 1) / _DIFFERENCE_STEP]
        for change, start in zip(changes, (guess.x, guess.edges), strict=True):
            change[..., :width] += start[..., :width]
        shape = (len(guess) // width, width)
        sums = (each.reshape(*each.shape[:-1], *shape).cumsum(axis=-2).reshape(each.shape) for each in changes)
        return self.walled(Sheets(*sums))

    def walled(self, sheets: Sheets) -> Sheets:
        """Boxes that have wholly passed a wall, as points on it."""
        inside = self.clipped(sheets.x)
        if all_true(inside == sheets.x):
            return sheets
        is_past = np.abs(sheets.x - inside) > np.abs(sheets.edges).sum(axis=0) / 2
        return Sheets(np.where(is_past, inside, sheets.x), sheets.edges * ~is_past) if is_past.any() else sheets

    def in_step(self, sheets: Sheets, setting: FormulaContext) -> Sheets:
        """The same boxes with all their fish at one time: those that began earlier have drifted farther."""
        lag = sheets.edges[:, -1:]
        if not lag.any():
            return sheets
        edges = sheets.edges - lag * self.velocity(sheets.x, setting)
        return Sheets(sheets.x, edges[edges.any(axis=(1, 2))])

    def parted(self, sheets: Sheets, setting: FormulaContext) -> tuple[Sheets, Ints, Floats] | None:
        """Cut off the part of each box that meets a boundary in this step from the part that does not."""
        if not (len(sheets.edges) and self.boundaries):
            return None
        before = self.boundaries.at(sheets.x, setting)
        end = self.moved(sheets, setting.span - sheets.clock, setting)[0]
        levels, slopes = self.boundaries.levels(end, setting)
        before -= self.boundaries.at(end.x, setting) - levels
        return cut(sheets, levels, slopes * (before * (levels - before) < 0))

    def _until_turn(self, sheets: Sheets, setting: FormulaContext) -> Floats:
        left = setting.span - sheets.clock
        if not self._turning:
            return left
        end, middle, _ = self.moved(sheets, left, setting)
        level, slope, bend = _parabola(self._turning.at(np.stack([sheets.x, middle.x, end.x], axis=1), setting))
        vertex = -slope / (2 * bend)
        peak = level + vertex * slope / 2
        times = (vertex + 0.5) * left
        is_near = (np.abs(peak - self._turning.nearest(peak)) < np.abs(bend)) & (times > _JUST_TURNED * setting.span)
        return np.minimum(np.min(times, axis=0, where=is_near, initial=np.inf), left)

    def until_boundary(self, sheets: Sheets, setting: FormulaContext) -> tuple[Floats, Ints]:
        """The time until just after each centre meets a boundary or else its move ends, and that boundary or −1."""
        centres = Sheets.points(sheets.x)
        left = self._until_turn(sheets, setting)
        boundaries = self.boundaries
        before, after = (boundaries.at(x, setting) for x in (sheets.x, self.moved(sheets, left, setting)[0].x))
        target = boundaries.nearest(before + np.clip(after - before, -1, 1) / 2)
        before = before - target
        after = after - target
        shares = np.where(before * after < 0, before / (before - after), np.inf)
        which = np.flatnonzero(shares.min(axis=0, initial=np.inf) < np.inf)
        if not len(which):
            return left, np.full(len(left), -1)
        first = shares.argmin(axis=0)

        def excess(some: Ints, time: Floats) -> Floats:
            own = which[some]
            return (
                boundaries.at(self._moved(centres[own], time, setting)[0].x, setting)[first[own], np.arange(len(own))]
                - target[first[own], own]
            )

        ends = (before[first[which], which], left[which], after[first[which], which])
        times = left.copy()
        met = np.full(len(left), -1)
        times[which] = np.minimum(
            bracketed_roots(excess, np.zeros(len(which)), *ends, 1e-8) + _OVERSHOOT * setting.span, left[which]
        )
        met[which] = first[which]
        return times, met

    def laid_along(self, sheets: Sheets, velocity: Floats, met: Ints, setting: FormulaContext) -> Sheets:
        """Boxes laid along the boundaries that they have met, so that their edges run in time instead.

        With `in_step` on the far side, this stretches a box as a switch of the drift or a jump does.
        """
        if not len(sheets.edges) or (met < 0).all():
            return sheets
        ahead = velocity * setting.span
        slopes = self.boundaries.levels(sheets.with_edge(ahead), setting)[1][:, met, np.arange(len(met))]
        return Sheets(sheets.x, sheets.edges - (finite(slopes[:-1] / slopes[-1]) * (met >= 0))[:, None] * ahead)
