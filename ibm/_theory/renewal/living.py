"""All the living fish, from the founders on, and sums over them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.means import continuous_draws
from ibm._scenario.parts import Event
from ibm._theory.life.faults import raise_faults
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.founders import placed
from ibm._theory.life.programs import Values, keys_in
from ibm._theory.life.sheets import Sheets
from ibm._theory.life.sums import FishGroup, count
from ibm._theory.life.work import Work
from ibm._theory.renewal.cohorts import GENERATIONS, Cohorts, all_generations, joined, up_to, without_empty_generations
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.resolution import RenewalResolution
from ibm._theory.renewal.survival import CLIPPED, COUNTERS, Ledger, Survival


class LivingCohorts:
    """Founders that are alike stay apart from the `main` field until they jump: elements cannot hold a moving point.

    `shared` has the values at time 0. `number` is that at the start of the present step or event.
    """

    def __init__(self, resolution: RenewalResolution, shared: Values, work: Work) -> None:
        self._space = resolution.space
        self._work = work
        rows = COUNTERS + len(self._space.counters) + len(resolution.programs.alike or ())
        self.ledger = Ledger(np.zeros((rows, GENERATIONS)))
        self.main = Survival(resolution.programs, resolution.field, self.ledger, work, resolution.level)
        self.cohorts = self._founded(resolution, shared)
        self.number = self.founders = self._size()
        self._repeating = [each for each in self.cohorts if self._repeats(each)]

    def _founded(self, resolution: RenewalResolution, shared: Values) -> dict[Survival, Cohorts]:
        space = self._space
        rules = self.main.life.rules
        nobody = Cohorts(Sheets.points(np.zeros((len(rules.sharp) + 1, 0))), np.zeros((0, resolution.field.size, 1)))
        parts = {self.main: [nobody]}
        apart = None
        for group in space.founders:
            survival, target = self.main, resolution.target(often=False)
            trees = space.written_out(group.traits)
            if resolution.unspread and not continuous_draws(*(trees[name] for name in rules.meshed)):
                apart = apart or Survival(
                    resolution.unspread, NodeGrid(), self.ledger, self._work, resolution.level, self.main
                )
                survival, target = apart, resolution.points()
            sheets, fish, clipped = placed(space, group, shared, target)
            self._work.spend(800 + fish.size)
            self.ledger.counts[CLIPPED, 0] += clipped
            parts.setdefault(survival, []).append(Cohorts(sheets, fish[..., None]))
        return {survival: joined(each).merged() for survival, each in parts.items()}

    def _repeats(self, survival: Survival) -> bool:
        """Whether its sheets drift in the same way at all times, and empty ones would not give rise to further ones."""
        rules = self.main.life.rules
        bearers = [event for event in self._space.fish_events if event.offspring and (event.rate or event.when)]
        if survival is self.main:
            begets = any(rules.newborn(event).traits & set(rules.sharp) for event in bearers)
        else:
            begets = bool(self._space.continuous & set(rules.sharp))
        return bool(survival.motion.moving) and not (survival.programs.reads or begets)

    def _size(self) -> float:
        return float(sum([np.add.reduce(cohorts.fish, None) for cohorts in self.cohorts.values()]))

    def lay_tracks(self, setting: FormulaContext, ahead: int) -> None:
        """Before a step, which is the first of so many that are alike."""
        for survival in self._repeating:
            self.cohorts[survival] = survival.roster.with_tracks(self.cohorts[survival], setting, ahead)

    @property
    def depth(self) -> int:
        """The number of generations."""
        return self.cohorts[self.main].fish.shape[2]

    def live(self, setting: FormulaContext) -> None:
        for survival, cohorts in self.cohorts.items():
            if len(cohorts.fish):
                self.cohorts[survival] = survival.lived(cohorts, setting)

    def cut_for(self, event: Event, now: FormulaContext, in_sums: bool) -> list[FishGroup]:
        """Cut the boxes at an event's thresholds, and if asked at those of the sums."""
        for survival, cohorts in self.cohorts.items():
            cohorts = survival.cut_for(event, cohorts.occupied(), now)
            self.cohorts[survival] = survival.cut_for(None, cohorts, now) if in_sums else cohorts
        return [each.group(one.sheets, all_generations(one.fish), now) for each, one in self.cohorts.items()]

    def undergo(self, event: Event, groups: list[FishGroup], now: FormulaContext) -> None:
        for (survival, cohorts), group in zip(self.cohorts.items(), groups, strict=True):
            self.cohorts[survival] = survival.happened(event, cohorts, group.values, now)

    def take(self, young: list[Cohorts], merges: bool = False) -> None:
        """Add the young, and start a new step. An event that `merges` may have made sheets alike."""
        depth = self.depth
        young = [Cohorts(each.sheets, without_empty_generations(each.fish, depth, self.number)) for each in young]
        for survival, cohorts in self.cohorts.items():
            parts = [cohorts, *young] if survival is self.main else [cohorts]
            self.cohorts[survival] = survival.roster.gathered(parts, merges)
        self.number = self._size()
        self._work.spend(80)

    def become(self, fish: Floats) -> None:
        """On the sheets that the main field has."""
        fish = up_to(without_empty_generations(fish, self.depth, 0.0), GENERATIONS)
        self.cohorts[self.main] = Cohorts(self.cohorts[self.main].sheets, fish)
        self.number = self._size()

    def verify(self, time: float) -> None:
        """Raise the first of the ledger's faults that is real. It may have been found before this time."""
        doubts = self.ledger.doubts
        for faults, fish, share, span in doubts:
            dated = (
                each if "t" in keys_in(each.formula.node) else replace(each, values={**each.values, "t": time})
                for each in faults
            )
            raise_faults(self._space.scenario, dated, fish, share * max(self.number * span, abs(fish.sum())))
        doubts.clear()

    def groups(self, now: FormulaContext) -> list[FishGroup]:
        """Ready for sums."""
        groups = []
        for survival, cohorts in self.cohorts.items():
            cohorts = survival.cut_for(None, Cohorts(cohorts.sheets, all_generations(cohorts.fish)[..., None]), now)
            groups.append(survival.group(cohorts.sheets, cohorts.fish[..., 0], now))
        return groups

    def counted(self, names: Collection[str], shared: Values) -> dict[str, Any]:
        self._work.spend(100 * bool(names))
        return count(self.groups(FormulaContext(shared)), names) if names else {}
