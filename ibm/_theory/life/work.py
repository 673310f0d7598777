"""Limits on size and work. Work is counted, not timed, so that results are the same on any machine."""

import itertools
import math
from collections.abc import Callable

_MOST_ENTRIES = 12_000_000  # of one array


class CrowdedError(Exception):
    """There are more nodes or steps than time and memory allow."""


def require_room(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise CrowdedError


class Work:
    """Work done so far, in units of about a second. `tick` is called now and then, and may raise to stop it."""

    def __init__(self, limit: float = math.inf, tick: Callable[[], object] = lambda: None) -> None:
        self.done = 0.0
        self.limit = limit
        self._tick = tick
        self._next_tick = 0.1

    def require(self, microseconds: float) -> None:
        """Refuse beforehand a task that would pass the limit."""
        if self.done + 1e-6 * microseconds > self.limit:
            raise CrowdedError

    def spend(self, microseconds: float) -> None:
        self.done += 1e-6 * microseconds
        if self.done > self.limit:
            raise CrowdedError
        if self.done >= self._next_tick:
            self._next_tick = (10 * self.done // 1 + 1) / 10
            self._tick()


def ticker(advance: Callable[[float], object] | None, share: float = 0.02) -> Callable[[], object]:
    """A tick for work whose size is not known: each advances a progress of 1 by this share of what is left."""
    parts = (share * (1 - share) ** number for number in itertools.count())
    return lambda: advance and advance(next(parts))
