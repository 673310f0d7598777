"""The sheets that the living are kept on between steps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ibm._theory.life.assignments import as_matrix
from ibm._theory.life.crossings import Ints, distinct
from ibm._theory.life.life import Recent
from ibm._theory.life.sheets import Sheets, stacked
from ibm._theory.life.work import Work
from ibm._theory.renewal.characteristics import Characteristics
from ibm._theory.renewal.cohorts import Cohorts, alike, joined, joined_fish
from ibm._theory.renewal.environment import FormulaContext

_TRACE = 1e-30  # of the living: a sheet with fewer is dropped
_FEW_NODES = 12  # in a field whose sheets cost less than the search for those that are alike
_MOST_UNMERGED = 6  # steps without that search
_LEAST_AHEAD = 4  # equal steps that repay a track
_MOST_TRACKS = 40  # laid at once
_MOST_PLACES = 5000  # sheets × nodes on tracks
_TRIES = 5  # steps of track that may be laid for each step taken or to come


class Roster:
    """While the sheets stay the same, so does all that is worked out for them, and a step only moves numbers.

    Sheets that drift can stay the same if the list has, empty at first, all those on the *tracks* that they will
    follow. Each step then hands the fish on from one to the next, as a Leslie matrix does.
    """

    def __init__(self, motion: Characteristics, size: int, work: Work) -> None:
        self._motion = motion
        self._size = size
        self._work = work
        self._sheets: Sheets | None = None  # None while they change with every step
        self._tracked = 0  # how many of them, from the first, have their tracks among them
        self._span = 0.0  # of a step along those
        self._credit = 0  # steps of track that those taken have earned, less those laid
        self._distinct = 0  # at the last search for sheets that are alike
        self._unmerged = 0  # steps since
        self._placings: Recent[tuple[Any, Ints]] = Recent(8)

    @property
    def has_tracks(self) -> bool:
        return self._sheets is not None and bool(self._motion.moving)

    def with_tracks(self, cohorts: Cohorts, setting: FormulaContext, ahead: int) -> Cohorts:
        """Before a step, which is the first of so many that are alike."""
        self._credit += _TRIES
        if self._sheets is not None and setting.span != self._span:
            cohorts = self._untracked(cohorts)
        known = 0 if self._sheets is None else self._tracked
        new = len(cohorts.fish) - known
        if not new:
            return cohorts
        is_small = new <= _MOST_TRACKS and (known + new * ahead) * self._size <= _MOST_PLACES
        if not (is_small and (known or ahead >= _LEAST_AHEAD) and self._credit + (_TRIES - 1) * ahead >= 0):
            return self._untracked(cohorts) if known else cohorts
        self._credit -= ahead
        self._work.spend(300 + 60 * ahead)
        sheets = stacked([cohorts.sheets, self._motion.tracks(cohorts.sheets[known:], setting, ahead)])
        self._sheets = sheets[np.union1d(np.arange(len(cohorts.fish)), _identical(sheets)[0])]
        self._tracked = len(self._sheets)
        self._span = setting.span
        fish = np.zeros((self._tracked, *cohorts.fish.shape[1:]))
        fish[: len(cohorts.fish)] = cohorts.fish
        return Cohorts(self._sheets, fish)

    def _untracked(self, cohorts: Cohorts) -> Cohorts:
        self._sheets = None
        return cohorts.occupied()

    def gathered(self, parts: Sequence[Cohorts], merges: bool) -> Cohorts:
        """As one, at the start of a new step. An event that `merges` may have made sheets alike."""
        if self._sheets is not None and (cohorts := self._placed(self._sheets, parts)):
            self._sheets = cohorts.sheets
            return cohorts
        cohorts = joined(parts)
        cohorts = Cohorts(_rewound(cohorts.sheets), cohorts.fish)
        moves = self._motion.moving
        self._unmerged += 1
        is_due = self._unmerged > _MOST_UNMERGED or len(cohorts.fish) >= 1.2 * self._distinct + 8
        is_cheap = moves and not is_due and self._size < _FEW_NODES
        if len(cohorts.fish) > 1 and (merges or (not is_cheap and (len(parts) > 1 or moves))):
            self._work.spend(100 + 0.3 * len(cohorts.fish) + 0.02 * cohorts.fish.size)
            cohorts = cohorts.merged()
            sizes = np.abs(cohorts.fish).sum(axis=(1, 2))
            cohorts = cohorts if sizes.min() > _TRACE * sizes.sum() else cohorts[sizes > _TRACE * sizes.sum()]
            self._distinct, self._unmerged = len(cohorts.fish), 0
        self._sheets = None if moves else cohorts.sheets
        return cohorts

    def places(self, sheets: Sheets, others: Sheets) -> Ints:
        """Where each of the others is among the sheets or, if it is not, their number.

        Sheets that drift must agree to the last bit, or a slow one would be held where it was.
        """
        every = stacked([sheets, others])
        first, kind = _identical(every) if self._motion.moving else alike(every)
        return np.minimum(first[kind[len(sheets) :]], len(sheets))

    def _placed(self, sheets: Sheets, parts: Sequence[Cohorts]) -> Cohorts | None:
        """On these sheets. Those that have fish and are not among them are added if they can have tracks."""
        label = (sheets.contents, *[part.sheets.contents for part in parts])
        matrix, strays = self._placings(label, lambda: self._placing(sheets, parts))
        fish = joined_fish(parts)
        self._work.spend(0.004 * fish.size)
        has_strays = len(strays) and np.count_nonzero(fish[strays])
        if has_strays and not self._motion.moving:
            return None
        if matrix is None:
            return Cohorts(sheets, fish)
        lines = fish.reshape(len(fish), math.prod(fish.shape[1:]))
        placed = Cohorts(sheets, (matrix @ lines).reshape(len(sheets), *fish.shape[1:]))
        if not has_strays:
            return placed
        new = joined(parts)[strays].occupied().merged()
        return joined([placed, Cohorts(_rewound(new.sheets), new.fish)])

    def _placing(self, sheets: Sheets, parts: Sequence[Cohorts]) -> tuple[Any, Ints]:
        """The matrix that takes the parts' fish to these sheets, or None if they are there, and those it leaves out."""
        self._work.spend(100 + 0.5 * len(sheets))
        places = self.places(sheets, stacked([part.sheets for part in parts]))
        if np.array_equal(places, np.arange(len(sheets))):
            return None, places[:0]
        found = np.flatnonzero(places < len(sheets))
        matrix = as_matrix(places[found], found, np.ones(len(found)), (len(sheets), len(places)))
        return matrix, np.flatnonzero(places == len(sheets))


def _identical(sheets: Sheets) -> tuple[Ints, Ints]:
    edges = sheets.edges.reshape(len(sheets.edges) * len(sheets.x), len(sheets))
    return distinct(np.concatenate([sheets.x[:-1], edges]))


def _rewound(sheets: Sheets) -> Sheets:
    x = sheets.x.copy()
    x[-1] = 0
    return Sheets(x, sheets.edges)
