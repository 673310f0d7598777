"""Young that take nothing from their parents. One of each kind is followed through a step, and stands for all."""

from collections.abc import Sequence

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.renewal.cohorts import Cohorts
from ibm._theory.renewal.survival import Ledger

FASTEST = 0.5  # young for each one born in the same step


class StepTooLongError(Exception):
    """A generation is shorter than a step."""


class Broods:
    """For one fish of each kind, born evenly over the step: its `survivors`, and its `ledgers` with all counted."""

    def __init__(self, survivors: Sequence[Cohorts], ledgers: Sequence[Ledger]) -> None:
        self.survivors = survivors
        self.ledgers = ledgers
        counts = np.concatenate([ledger.counts for ledger in ledgers], axis=1)
        self.counts, maternity = counts[: -len(ledgers)], counts[-len(ledgers) :]  # [row, kind]
        if maternity.sum(axis=0).max() > FASTEST:
            raise StepTooLongError
        self._later = None
        if np.count_nonzero(maternity):
            is_one = len(ledgers) == 1
            rest = np.eye(len(ledgers)) - maternity
            self._later = maternity / rest if is_one else np.linalg.solve(rest, maternity)

    def born(self, first: Floats) -> Floats:
        """[kind, generation] the step's births, from the `first` by their parents' generation.

        The young of the step's young stand for all later generations too. It adds two generations.
        """
        born = np.zeros((len(first), first.shape[1] + 2))
        born[:, 1:-1] = first
        if self._later is not None:
            born[:, 2:] += self._later @ first
        return born
