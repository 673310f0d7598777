"""Errors of feedback that refinement may not show, because a step feels the population only as it was foreseen.

If food runs out, a total jumps or N passes a threshold within a step, two lengths of step can agree and be wrong.
"""

from collections.abc import Sequence

import numpy as np

from ibm._formula.arrays import Floats

_JUMP = 3.0  # times the speed in the steps on either side


class Lag:
    """It is told the state before and after each step."""

    def __init__(self, variables: int) -> None:
        self._variables = variables
        self._states: list[list[float]] = []
        self._levels: list[list[float]] = []
        self._totals: list[list[float]] = []

    def note_state(self, living: float, died: float, environment: Sequence[float], drivers: Sequence[float]) -> None:
        self._states.append([living, died, *environment, *drivers])

    def note_levels(self, time: float, levels: Sequence[float]) -> None:
        self._levels.append([time, *levels])

    def note_totals(self, time: float, totals: Sequence[float]) -> None:
        self._totals.append([time, *totals])

    def doubt(self) -> float:
        """A relative error."""
        kinds = ((self._of_environment, self._states), (_of_switches, self._levels), (_of_jumps, self._totals))
        return min(max((judge(np.nan_to_num(rows)) for judge, rows in kinds if rows), default=0.0), 1.0)

    def _of_environment(self, states: Floats) -> float:
        """The largest product of a step's births, its change in the environment and that in the sums which drive it.

        Each is a share of its largest value. The product is of order 3 once steps resolve them.
        """
        sizes, changes = np.abs(states).max(axis=0) + 1e-300, states[1::2] - states[::2]
        births = np.abs(changes[:, :2].sum(axis=1)) / sizes[0]
        environment, drivers = np.split(np.abs(changes / sizes)[:, 2:], [self._variables], axis=1)
        return float((births * environment.max(axis=1, initial=0) * drivers.max(axis=1)).max())


def _of_switches(levels: Floats) -> float:
    """The longest time that a step spent on the wrong side of a switch. Where a level jumps, that may be all of it.

    It is a share of the time so far for a switch's first throw, and of the run for later ones, which may be chatter.
    """
    ends, spans, changes, expected = _steps_of(levels)
    before, after = levels[::2, 1:], levels[1::2, 1:]
    is_thrown = (before > 0) != (after > 0)
    share = np.where(changes > _JUMP * expected, 1, np.minimum(np.abs(before), np.abs(after)) / (changes + 1e-300))
    return float((is_thrown * share * spans / np.where(is_thrown.cumsum(axis=0) == 1, ends, ends[-1])).max())


def _of_jumps(totals: Floats) -> float:
    """A formula of a total's mean over a step is not that formula's mean, by about the square of any jump in it."""
    ends, spans, changes, expected = _steps_of(totals)
    jumps = np.maximum(changes - _JUMP * expected, 0) / (np.abs(totals[:, 1:]).max(axis=0) + 1e-300)
    return float(((jumps**2 * spans).cumsum(axis=0) / ends).max())


def _steps_of(rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Each step's end, length and sizes of change, and the changes at the faster speed of its two neighbours."""
    ends, changes = rows[1::2, :1], np.abs(rows[1::2] - rows[::2])
    speeds = np.pad(changes[:, 1:] / (changes[:, :1] + 1e-300), ((1, 1), (0, 0)))
    return ends, changes[:, :1], changes[:, 1:], np.maximum(speeds[:-2], speeds[2:]) * changes[:, :1]
