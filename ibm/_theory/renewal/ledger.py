"""What has happened to the fish so far, and what is still to be seen to in the present step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.life.assignments import Assignment
from ibm._theory.life.faults import Fault
from ibm._theory.life.sums import FishGroup
from ibm._theory.renewal.cohorts import GENERATIONS, Cohorts, all_generations
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.leg import Leg

if TYPE_CHECKING:
    from ibm._theory.renewal.survival import Survival

T = TypeVar("T")
DIED, CLIPPED, COUNTERS = range(3)  # the first rows of the counts


@dataclass(slots=True)
class Visit:
    """The time [sheet, node, generation] that fish spent on a leg."""

    survival: Survival
    leg: Leg
    time: Floats

    def check(self, faults: Sequence[Fault], span: float) -> None:
        if faults:
            self.survival.check(faults, self.leg.by_piece(all_generations(self.time)), span)

    def group(self, setting: FormulaContext, scale: float) -> FishGroup:
        return self.survival.group(self.leg.pieces, self.leg.by_piece(scale * all_generations(self.time)), setting)


@dataclass(frozen=True)
class NewbornBatch:
    """Fish about to enter by an assignment, counted by their parents' places and their own generation."""

    source: Survival
    assignment: Assignment
    parents: Cohorts
    is_spread: bool = False  # evenly over the step, rather than at their parents' clocks
    is_born: bool = True


class Doubt(NamedTuple):
    """Faults that are real if they reach more than a `share` of these fish, and of all the living over a `time`."""

    faults: Sequence[Fault]
    fish: Floats
    share: float
    time: float


@dataclass
class Ledger:
    """The rows of `counts` are the dead, clipped values, the counters, and the step's young that are born alike."""

    counts: Floats  # [row, the generation of the fish that it happened to]
    born: Floats = field(default_factory=lambda: np.zeros(GENERATIONS))
    visits: list[Visit] = field(default_factory=list)
    litters: list[NewbornBatch] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def aside(self, action: Callable[[], T], columns: int = 1) -> tuple[T, Ledger]:
        """What the action gives, and its entries, which are kept out of this ledger."""
        kept = dict(vars(self))
        own = Ledger(np.zeros((len(self.counts), columns)))
        vars(self).update(vars(own))
        result = action()
        vars(self).update(kept)
        return result, own
