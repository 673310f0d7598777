"""Errors of feedback that refinement may not show, because a step feels the population only as it was foreseen.

If food runs out or a threshold in N is passed within one step, two lengths of step can give the same wrong births.
"""

from collections.abc import Sequence

import numpy as np

from ibm._formula.arrays import Floats


class Lag:
    """It is told the state before and after each step."""

    def __init__(self, variables: int) -> None:
        self._variables = variables
        self._states: list[list[float]] = []
        self._levels: list[list[float]] = []

    def note_state(self, living: float, died: float, environment: Sequence[float], drivers: Sequence[float]) -> None:
        self._states.append([living, died, *environment, *drivers])

    def note_levels(self, time: float, levels: Sequence[float]) -> None:
        self._levels.append([time, *levels])

    def doubt(self) -> float:
        """A relative error."""
        through_environment = self._of_environment(np.nan_to_num(self._states)) if self._states else 0.0
        return min(max(through_environment, _of_switches(np.nan_to_num(self._levels)) if self._levels else 0.0), 1.0)

    def _of_environment(self, states: Floats) -> float:
        """The largest product of a step's births, its change in the environment and that in the sums which drive it.

        Each is a share of its largest value. The product is of order 3 once steps resolve them.
        """
        sizes, changes = np.abs(states).max(axis=0) + 1e-300, states[1::2] - states[::2]
        births = np.abs(changes[:, :2].sum(axis=1)) / sizes[0]
        environment, drivers = np.split(np.abs(changes / sizes)[:, 2:], [self._variables], axis=1)
        return float((births * environment.max(axis=1, initial=0) * drivers.max(axis=1)).max())


def _of_switches(levels: Floats) -> float:
    """The longest time that a step spent on the wrong side of a switch.

    It is a share of the time so far for a switch's first throw, and of the run for later ones, which may be chatter.
    """
    starts, ends = levels[::2, :1], levels[1::2, :1]
    before, after = levels[::2, 1:], levels[1::2, 1:]
    is_thrown = (before > 0) != (after > 0)
    share = np.where(is_thrown, np.minimum(np.abs(before), np.abs(after)) / (np.abs(before - after) + 1e-300), 0)
    return float((share * (ends - starts) / np.where(is_thrown.cumsum(axis=0) == 1, ends, ends[-1])).max())
