"""A stretch of time for some sheets, and the averages of rates over it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from ibm._formula.arrays import Floats
from ibm._theory.life.crossings import Ints
from ibm._theory.life.effects import EventEffects
from ibm._theory.life.faults import Fault
from ibm._theory.life.life import Recent
from ibm._theory.life.sheets import Sheets


@dataclass(slots=True)
class Yields:
    """Rates [row, sheet, node] on a leg."""

    table: Floats  # by the rows of the ledger's counts
    bears: Floats  # by the leg's bearers
    faults: list[Fault]


@dataclass
class Leg:
    """Its rates are averages over `pieces`, none of which straddles a threshold."""

    end: Sheets
    middle: Sheets
    pieces: Sheets
    owner: Ints | None
    share: Floats
    time: Floats
    yields: EventEffects
    dies: Floats | float = 0.0
    clipped: Floats | float = 0.0  # the rate of values that are
    faults: Sequence[Fault] = ()
    jumps: Floats | None = None  # [term, sheet, node] the rates at which they leave for another field
    memo: Recent[Yields] = field(default_factory=lambda: Recent(1))

    def averaged(self, table: Floats) -> Floats:
        if self.owner is None or table.shape[1] == 1:
            return table
        return np.add.reduceat(table * self.share[:, None], self._firsts, axis=1)

    @cached_property
    def _firsts(self) -> Ints:
        return np.searchsorted(self.owner, np.arange(len(self.time)))  # type: ignore[arg-type]

    def by_survivors(self, leaving: Floats) -> "Leg":
        """For pieces that follow one another, with these rates: each weighted by the time that fish really spend in it.

        `time` is scaled by how much more that is than at their mean rate.
        """
        if self.owner is None:
            return self
        risks = leaving * self.share * self.time[self.owner]
        number = np.arange(len(risks)) - self._firsts[self.owner]
        table = np.zeros((len(self.time), number.max() + 2))
        table[self.owner, number + 1] = risks
        before = table.cumsum(axis=1)
        spent = np.exp(-before[self.owner, number]) * self.share * exprel(-risks)
        whole = np.add.reduceat(spent, self._firsts)
        return replace(self, share=spent / whole[self.owner], time=self.time * whole / exprel(-before[:, -1]))

    def by_piece(self, fish: Floats) -> Floats:
        return fish if self.owner is None else fish[self.owner] * self.share[:, None]
