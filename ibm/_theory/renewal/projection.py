"""A step that repeats exactly, as a projection matrix on the living."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.life.assignments import as_matrix
from ibm._theory.life.sheets import Sheets, summed_by
from ibm._theory.life.work import Work
from ibm._theory.renewal.births import Births
from ibm._theory.renewal.broods import Broods
from ibm._theory.renewal.cohorts import GENERATIONS, Cohorts, up_to
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.living import LivingCohorts

MOST_STEPS = 8  # taken at once
_MOST_PLACES = 1000
_LEAST_AHEAD = 4  # equal steps that repay the smallest matrix
_ENTRIES_FOR_A_STEP = 8000  # of the matrix, that take as long to find


@dataclass(frozen=True)
class _Projection:
    """A *place* is a node of a sheet. The *flows* are the rows of the ledger's counts, after one of fish that stray."""

    survival: Any  # [place, place]
    flows: Floats  # [flow, place]
    maternity: Floats  # [kind, place]
    arrivals: Floats  # [flow and kind]
    broods: Broods | None
    entry: Floats  # [place, kind] the young at the end of their first step
    young_flows: Floats  # [flow, kind]

    def __call__(self, start: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
        """The fish [place, generation] after these steps, the flows in them, and the births [generation]."""
        depth = start.shape[1] + 2 * steps * bool(self.broods)
        fish, lived = np.zeros((2, len(start), depth))
        births = np.zeros((len(self.maternity), depth))
        fish[:, : start.shape[1]] = start
        arrivals = self.arrivals[len(self.flows) :]
        for _ in range(steps):
            lived += fish
            before, fish = fish, self.survival @ fish
            if self.broods:
                first = self.maternity @ before[:, :-2]
                first[:, 0] += arrivals
                born = self.broods.born(first)
                births += born
                fish += self.entry @ born
        flows = self.flows @ lived + self.young_flows @ births
        flows[:, 0] += steps * self.arrivals[: len(self.flows)]
        return fish, flows, np.add.reduce(births)


class Projector:
    """Takes several steps at once, where nothing that they read changes and the sheets stay the same.

    The matrix is found by taking one ordinary step with a fish at every place, each in a generation of its own.
    """

    def __init__(self, living: LivingCohorts, births: Births, work: Work) -> None:
        self._living = living
        self._births = births
        self._work = work
        self._label: object = None
        self._projection: _Projection | None = None

    @staticmethod
    def suits(living: LivingCohorts) -> bool:
        main = living.main
        is_plain = main.programs.alike is not None and not (main.programs.instant or main.life.field.meshed)
        return is_plain and len(living.cohorts) == 1

    def advanced(self, setting: FormulaContext, steps: int, ahead: int) -> bool:
        """Whether it could take these steps, the first of so many `ahead`."""
        living = self._living
        cohorts = living.cohorts[living.main]
        places = cohorts.fish.shape[0] * cohorts.fish.shape[1]
        label = (cohorts.sheets.contents, setting.label(self._births.reads))
        if label != self._label:
            is_worth = 0 < places <= _MOST_PLACES and ahead >= _LEAST_AHEAD + places**2 / _ENTRIES_FOR_A_STEP
            if not is_worth or (living.main.motion.moving and not living.main.roster.has_tracks):
                return False
            self._label, self._projection = label, self._found(cohorts.sheets, places, setting)
        if not self._projection:
            return False
        fish, flows, births = self._projection(cohorts.fish.reshape(places, -1), steps)
        self._work.spend(100 + steps * (25 + 0.004 * fish.size))
        if np.count_nonzero(flows[0]):
            return False
        living.become(fish.reshape(*cohorts.fish.shape[:2], -1))
        living.ledger.counts[: len(flows) - 1, : min(len(births), GENERATIONS)] += up_to(flows[1:], GENERATIONS)
        living.ledger.born[: len(births)] += up_to(births, GENERATIONS)
        return True

    def _found(self, sheets: Sheets, places: int, setting: FormulaContext) -> _Projection | None:
        """None if some fish could meet a bad value, which only an ordinary step can weigh."""
        ledger, main = self._living.ledger, self._living.main
        self._work.spend(300 + 0.01 * places**2)

        def lived() -> Cohorts:
            survivors = main.lived(Cohorts(sheets, np.eye(places).reshape(len(sheets), -1, places)), setting)
            self._births.count(ledger.visits, lambda _: setting)
            return survivors

        survivors, own = ledger.aside(lived, places)
        arrivals = ledger.aside(lambda: self._births.of_population(None, setting))[1].counts[:, 0]
        broods = self._births.broods(setting, lambda _: setting) if main.programs.alike else None
        if any(each.doubts for each in (own, *(broods.ledgers if broods else ()))):
            return None
        rows = len(broods.counts) if broods else len(own.counts)
        survival, strays = self._placed(sheets, survivors)
        entry, young_flows = np.zeros((places, len(own.counts) - rows)), np.zeros((1 + rows, len(own.counts) - rows))
        for kind, young in enumerate(broods.survivors if broods else ()):
            entry[:, kind : kind + 1], young_flows[:1, kind] = self._placed(sheets, young)
            young_flows[1:, kind] = broods.counts[:, kind]  # type: ignore[union-attr]
        targets, sources = np.nonzero(survival)
        matrix = as_matrix(targets, sources, survival[targets, sources], (places, places))
        flows = np.vstack([strays, own.counts[:rows]])
        return _Projection(matrix, flows, own.counts[rows:], np.append(0, arrivals), broods, entry, young_flows)

    def _placed(self, sheets: Sheets, cohorts: Cohorts) -> tuple[Floats, Floats]:
        """Their fish [place, column] on these sheets, and those [column] that are on others."""
        fish = summed_by(self._living.main.roster.places(sheets, cohorts.sheets), cohorts.fish, len(sheets) + 1)
        return fish[:-1].reshape(-1, fish.shape[2]), np.abs(fish[-1]).sum(axis=0)
