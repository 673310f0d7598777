"""The renewal equation for the births of one step, B(t) = q(t) + ∫ φ(t, τ) B(τ) dτ (Jester et al. 1977, eq 7).

The integral is a sum over earlier cohorts, each with the net maternity φ that its survivors have in this step. The
step's own cohort stands on both sides, and is found generation by generation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.parts import Event
from ibm._theory.life.assignments import Assignment, Destination, Parents, Transfer
from ibm._theory.life.crossings import Ints
from ibm._theory.life.draws import picked
from ibm._theory.life.effects import EffectValues
from ibm._theory.life.faults import raise_faults
from ibm._theory.life.life import Recent
from ibm._theory.life.sheets import Sheets, summed_by
from ibm._theory.life.work import Work
from ibm._theory.renewal.broods import FASTEST, Broods, StepTooLongError
from ibm._theory.renewal.cohorts import (
    GENERATIONS,
    Cohorts,
    joined,
    next_generation,
    summed_over,
    up_to,
)
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.survival import COUNTERS, Ledger, NewbornBatch, Survival, Visit

_BLUR = 0.3
_MOST_ROUNDS = 300  # of young that meet a condition at birth, and so breed at once
_NEGLIGIBLE = 1e-7  # of a step's births


Felt = Callable[[Visit | None], FormulaContext]  # what births and tallies see on a visit, or for the population


class Births:
    """The young enter the field of `survival`, by one of two `targets`: at an event, or spread over a step."""

    def __init__(
        self, survival: Survival, targets: tuple[Destination, Destination], ledger: Ledger, work: Work
    ) -> None:
        self._survival = survival
        self._targets = targets
        self._ledger = ledger
        self._work = work
        space = self._space = survival.life.space
        self._arrivals = survival.programs.arrivals
        self._cascades = survival.programs.cascades
        self._transfers: Recent[Transfer] = Recent(4 * len(space.events))
        self._alike = list((survival.programs.alike or {}).values())
        self._newborn_reads = survival.programs.shared & frozenset().union(*(each.reads for each in self._alike))
        self._life_reads = survival.programs.reads | self._newborn_reads
        self._felt_reads = survival.programs.shared & survival.programs.ongoing[1].reads | self._newborn_reads
        self.reads = self._life_reads | self._felt_reads | self._arrivals.reads  # of shared values, in a step
        self._lives: Recent[list[tuple[Cohorts, Ledger]]] = Recent(2)
        self._broods: Recent[Broods] = Recent(2)
        self._arriving: Recent[EffectValues] = Recent(len(space.events))
        self._kinds_of: Recent[tuple[Sheets, Ints]] = Recent(len(space.events))
        self.young: list[tuple[Visit, float]] = []  # the visits of the last step's young, and how many made each

    def of_population(self, event: Event | None, setting: FormulaContext) -> None:
        """Count a population event, or with None those that have rates, and note their arrivals."""
        effects = self._survival.programs.effects(event) if event else self._arrivals
        if not effects.events:
            return
        span = 1.0 if event else setting.span
        label = (effects, setting.label(effects.reads))
        reading = self._arriving(label, lambda: effects(setting.at(setting.span / 2)))
        raise_faults(self._space.scenario, reading.faults, 1.0, 0.0)
        counts = self._ledger.counts
        counts[COUNTERS + effects.counters, 0] += span * reading.counts.ravel()
        if self._alike and not event:
            counts[len(counts) - len(reading.bears) :, 0] += span * reading.bears.ravel()
            return
        for bearer, young in zip(effects.bearers, span * reading.bears.ravel(), strict=True):
            if young:
                newborn = self._survival.life.rules.newborn(bearer)
                self._ledger.litters.append(self._parentless(newborn, np.array([0, young]), not event))

    def _parentless(self, newborn: Assignment, young: Floats, is_spread: bool) -> NewbornBatch:
        """Young [generation] that take nothing from their parents."""
        nowhere = Sheets.points(np.zeros((len(self._survival.life.rules.sharp) + 1, 1)))
        return NewbornBatch(self._survival, newborn, Cohorts(nowhere, young[None, None]), is_spread)

    def renewed(self, setting: FormulaContext, felt: Felt, depth: int) -> list[Cohorts]:
        """All the young of the ledger's visits and litters, and theirs, as they are at the end of the step.

        The living are of `depth` generations.
        """
        self.young = [] if setting.span else self.young
        cohorts = self._by_rounds(setting, felt)
        if self._alike and np.count_nonzero(first := self._ledger.counts[-len(self._alike) :, :depth]):
            cohorts += self._by_kinds(self.broods(setting, felt), first)
            first[:] = 0
        return cohorts

    def _by_rounds(self, setting: FormulaContext, felt: Felt) -> list[Cohorts]:
        """Each litter is followed through the step, and then each of its own."""
        ledger = self._ledger
        cohorts = list[Cohorts]()
        sizes = list[float]()
        for generation in range(_MOST_ROUNDS):
            visits, ledger.visits = ledger.visits, []
            self.young += [(visit, 1.0) for visit in visits] if generation and setting.span else []
            self.count(visits, felt)
            litters, ledger.litters = ledger.litters, []
            if not litters:
                return cohorts
            sizes.append(sum(abs(float(litter.parents.fish.sum())) for litter in litters))
            if sizes[-1] <= _NEGLIGIBLE * sizes[0] or (generation == 2 and not self._cascades):
                return cohorts
            factor = _for_later_generations(*sizes) if generation == 1 and not self._cascades else 1.0
            for litter in _pooled(litters):
                cohorts.append(self._lived(litter, factor, setting, felt))
        raise StepTooLongError

    def _lived(self, litter: NewbornBatch, factor: float, setting: FormulaContext, felt: Felt) -> Cohorts:
        return self._survival.lived(self._entered(litter, factor, felt(None)), setting, litter.is_spread)

    def _by_kinds(self, broods: Broods, first: Floats) -> list[Cohorts]:
        ledger = self._ledger
        born = up_to(broods.born(first), GENERATIONS)
        ledger.counts[: len(broods.counts), : born.shape[1]] += broods.counts @ born
        cohorts = []
        for young, own, generations in zip(broods.survivors, broods.ledgers, born, strict=True):
            if size := sum(generations.tolist()):
                ledger.born[: len(generations)] += generations
                ledger.doubts += [doubt._replace(fish=size * doubt.fish) for doubt in own.doubts]
                self.young += [(visit, size) for visit in own.visits]
                cohorts.append(Cohorts(young.sheets, young.fish * generations))
        self._work.spend(60)
        return cohorts

    def broods(self, setting: FormulaContext, felt: Felt) -> Broods:
        """Their lives are found anew only if what those read has changed, and likewise what they yield."""
        shared = felt(None)
        label = (setting.label(self._life_reads), shared.label(self._newborn_reads))

        def lived(newborn: Assignment) -> tuple[Cohorts, Ledger]:
            litter = self._parentless(newborn, np.ones(1), True)
            return self._ledger.aside(lambda: self._lived(litter, 1.0, setting, felt))

        def counted(own: Ledger) -> Ledger:
            more = self._ledger.aside(lambda: self.count(own.visits, felt))[1]
            return replace(own, counts=own.counts + more.counts, doubts=own.doubts + more.doubts)

        def made() -> Broods:
            lives = self._lives(label, lambda: [lived(each) for each in self._alike])
            return Broods([young for young, _ in lives], [counted(own) for _, own in lives])

        if self._felt_reads & self._survival.programs.interactions:
            return made()
        return self._broods((label, shared.label(self._felt_reads)), made)

    def count(self, visits: Sequence[Visit], felt: Felt) -> None:
        """Enter in the ledger what they yield."""
        for visit in visits:
            self._count(visit, felt(visit))

    def _count(self, visit: Visit, felt: FormulaContext) -> None:
        ledger = self._ledger
        leg = visit.leg
        yields = visit.survival.yields(leg, felt)
        visit.check(yields.faults, felt.span)
        ledger.counts[:, : visit.time.shape[2]] += summed_over(yields.table, visit.time)
        if self._alike:
            return
        for event, bears in zip(leg.yields.bearers, yields.bears, strict=True):
            young = bears[..., None] * visit.time
            newborn = self._survival.life.rules.newborn(event)
            young = young if newborn.traits else young.sum(axis=(0, 1), keepdims=True)
            if young.any():
                parents = Cohorts(leg.middle if newborn.traits else leg.middle[:1], next_generation(young))
                ledger.litters.append(NewbornBatch(visit.survival, newborn, parents, is_spread=felt.span > 0))

    def _entered(self, litter: NewbornBatch, factor: float, setting: FormulaContext) -> Cohorts:
        """The cohort that a litter is, as it enters."""
        life = self._survival.life
        assignment = litter.assignment
        ledger = self._ledger
        clock, spread = (setting.span / 2, setting.span) if litter.is_spread else _timing(litter.parents, setting.span)
        kinds, fish = self._kinds(litter, setting)
        shared = setting.at(clock)

        def transfer() -> Transfer:
            parents = self._parents(litter, kinds, spread, FormulaContext(shared, setting.slopes))
            found = assignment(parents, self._targets[litter.is_spread])
            self._work.spend(500 + len(found.weights) + parents.count * 30)
            found.sheets.x[-1] = clock
            return found

        label = (litter.source, life.label(assignment, shared), kinds.contents, clock, spread, litter.is_spread)
        found = self._transfers(label, transfer)
        self._survival.account(found, factor * fish)
        ledger.born[: fish.shape[1]] += factor * litter.is_born * fish.sum(axis=0)
        return Cohorts(found.sheets, (found.matrix @ (factor * fish)).reshape(len(found.sheets), life.field.size, -1))

    def _kinds(self, litter: NewbornBatch, setting: FormulaContext) -> tuple[Sheets, Floats]:
        """The parents' sheets that the young tell apart, and the young [kind of sheet × of node, generation]."""
        source = litter.source
        read = litter.assignment.traits
        sheets = litter.parents.sheets
        fish = litter.parents.fish
        names = [name for name in source.life.rules.sharp if name in read]
        if read & source.life.field.axes.keys():
            fish = source.life.field.summed(fish.swapaxes(1, 2), read).swapaxes(1, 2)
        else:
            fish = fish.sum(axis=1, keepdims=True)
        if not names:
            return Sheets.points(np.zeros((len(sheets.x), 1))), fish.sum(axis=0)
        rows = [source.life.rules.sharp.index(name) for name in names]
        span = setting.span * litter.is_spread
        if source.roster.has_tracks:
            label = (source, sheets.contents, span, *rows)
            kinds, kind = self._kinds_of(label, lambda: _told_apart(_halfway(litter, setting), rows, 1e-7))
        else:
            # In a step, parents are pooled to within about as far as they move in it. That keeps the scheme's order.
            blur = [[1e-7 + _BLUR * span / self._space.scenario.end * (name in self._space.moving)] for name in names]
            kinds, kind = _told_apart(sheets, rows, np.array(blur))
            if span and source.motion.moving:
                weights = np.abs(fish).sum(axis=(1, 2)) + 1e-300
                offsets = summed_by(kind, ((_halfway(litter, setting).x - kinds.x[:, kind]) * weights).T, len(kinds))
                kinds.x[rows] += (offsets.T / np.bincount(kind, weights))[rows]
        return kinds, summed_by(kind, fish, len(kinds)).reshape(-1, fish.shape[2])

    def _parents(self, litter: NewbornBatch, kinds: Sheets, spread: float, setting: FormulaContext) -> Parents:
        source = litter.source
        if spread and self._survival.motion.moving:
            passage = source.motion.velocity(kinds.x, setting) if litter.is_spread else np.eye(len(kinds.x))[:, -1:]
            kinds = kinds.with_edge(spread * passage + 0 * kinds.x)
        nodes = source.life.parents(litter.assignment.traits, setting.values)
        sheet, node = np.divmod(np.arange(len(kinds) * nodes.count), nodes.count)
        names = [*source.life.rules.sharp, "t"]
        values = {
            **picked(nodes.values, node),
            **dict(zip(names[:-1], source.motion.clipped(kinds.x)[:, sheet], strict=False)),
        }
        edges = dict(zip(names, kinds.edges[:, :, sheet].swapaxes(0, 1), strict=True))
        return Parents(len(sheet), values, nodes.field, None if nodes.nodes is None else nodes.nodes[node], edges)


def _halfway(litter: NewbornBatch, setting: FormulaContext) -> Sheets:
    """The parents of young that are spread over a step, as they are at its middle."""
    sheets = litter.parents.sheets
    if not litter.is_spread:
        return sheets
    lag = sheets.clock - setting.span / 2
    return Sheets(sheets.x - lag * litter.source.motion.velocity(sheets.x, setting), sheets.edges)


def _told_apart(sheets: Sheets, rows: list[int], precision: Floats | float) -> tuple[Sheets, Ints]:
    """The kinds that differ in these rows, without their clocks, and each sheet's kind."""
    first, kind = sheets.alike(rows, precision)
    kinds = sheets[first]
    kinds.x[-1] = 0
    kinds.edges[:, -1] = 0
    return kinds, kind


def _for_later_generations(first: float, second: float) -> float:
    """The young of the step's young stand for all later generations too, as a geometric series."""
    if second > FASTEST * first:
        raise StepTooLongError
    return first / (first - second) if second else 1.0


def _pooled(litters: Sequence[NewbornBatch]) -> list[NewbornBatch]:
    groups: dict[object, list[NewbornBatch]] = {}
    for litter in litters:
        groups.setdefault(
            (litter.source, litter.assignment, litter.is_spread, litter.parents.fish.shape[1]), []
        ).append(litter)
    return [
        replace(group[0], parents=joined([each.parents for each in group])) if group[1:] else group[0]
        for group in groups.values()
    ]


def _timing(parents: Cohorts, span: float) -> tuple[float, float]:
    """The mean time in the step of births that come when parents meet a condition, and their spread."""
    if not span:
        return 0.0, 0.0
    sheets = parents.sheets
    young = np.abs(parents.fish).sum(axis=(1, 2))
    mean = np.average(sheets.clock, weights=young)
    variance = np.average(12 * (sheets.clock - mean) ** 2 + (sheets.edges[:, -1] ** 2).sum(axis=0), weights=young)
    return float(mean), min(float(np.sqrt(variance)), span) * bool(variance > (1e-5 * span) ** 2)
