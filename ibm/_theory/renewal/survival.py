"""What becomes of cohorts in a step or at an event: they grow, jump and die. Their young are only noted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import Floats
from ibm._scenario.parts import Event
from ibm._theory.life.assignments import Assignment, Destination, Parents, Transfer
from ibm._theory.life.crossings import Ints
from ibm._theory.life.effects import EffectValues
from ibm._theory.life.faults import MESHED_SHARE, REAL_SHARE, Fault
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.life import Generator, LifeMatrices, Recent
from ibm._theory.life.linear import Exponential, Operator, typical_hazard
from ibm._theory.life.programs import Values, all_true, common_shape
from ibm._theory.life.sheets import Sheets
from ibm._theory.life.sums import FishGroup
from ibm._theory.life.work import Work
from ibm._theory.renewal.cohorts import (
    GENERATIONS,
    Cohorts,
    Pieces,
    all_generations,
    joined,
    next_generation,
    summed_over,
)
from ibm._theory.renewal.environment import FormulaContext
from ibm._theory.renewal.leg import Leg, Yields
from ibm._theory.renewal.programs import LifePrograms
from ibm._theory.renewal.roster import Roster

T = TypeVar("T")
DIED, CLIPPED, COUNTERS = range(3)  # the first rows of the ledger's counts
_MOST_BLOCK = 12  # nodes of a field whose matrices are worked out for all sheets at once
_STRETCHES = 8  # in a step, from one boundary to the next
_STALLED = 1e-4  # of a step: fish that still get no farther in their last stretches are held at a threshold
_CHAINED = 20  # rounds of `when` events that set one another off


@dataclass(slots=True)
class Visit:
    """The time [sheet, node, generation] that fish spent on a leg."""

    survival: "Survival"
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

    source: "Survival"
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

    def aside(self, action: Callable[[], T], columns: int = 1) -> tuple[T, "Ledger"]:
        """What the action gives, and its entries, which are kept out of this ledger."""
        own = Ledger(np.zeros((len(self.counts), columns)))
        self._swap(own)
        try:
            return action(), own
        finally:
            self._swap(own)

    def _swap(self, other: "Ledger") -> None:
        self.__dict__, other.__dict__ = other.__dict__, self.__dict__


class Survival:
    """The lives of fish on one field. If there is an `onward` one, those that jump leave for it."""

    def __init__(
        self,
        programs: LifePrograms,
        grid: NodeGrid,
        ledger: Ledger,
        work: Work,
        level: int,
        onward: "Survival | None" = None,
    ) -> None:
        life = self.life = LifeMatrices(programs.rules, grid)
        self.programs = programs
        self.motion = programs.motion
        self.roster = Roster(self.motion, grid.size, work)
        self._ledger = ledger
        self._work = work
        self._level = level
        self._onward = onward
        self._onward_rules = (onward or self).life.rules
        self._kinds = list((onward or self).programs.alike or ())
        self._described: Recent[tuple[Values, Values, dict[str, Floats | None]]] = Recent(8)
        self._readings: Recent[EffectValues] = Recent(2 * len(life.space.events))
        self._jumps: Recent[tuple[Transfer, Sheets]] = Recent(2 * len(life.space.events))
        self._legs: Recent[tuple[Leg, Callable[..., Any]]] = Recent(8)
        self._stretches: Recent[tuple[Pieces, Pieces, Floats, Ints | None]] = Recent(8)
        self._due: Recent[Ints | None] = Recent(8)
        self._cuts: Recent[Pieces | None] = Recent(2 * len(life.space.events) + 1)
        self._exponentials: Recent[Exponential] = Recent(
            max(8, 200_000 // life.field.size // len(life.field.shape or [1]) ** 4)
        )

    def values(self, sheets: Sheets, setting: FormulaContext) -> dict[str, Any]:
        return self.motion.columns(sheets.x, setting) | self.life.values

    def group(self, sheets: Sheets, fish: Floats, setting: FormulaContext) -> FishGroup:
        traits, widths, terms = self._described(sheets.contents, lambda: self._description(sheets))
        return FishGroup(self.life, {**setting.at(sheets.clock[:, None]), **traits}, fish, widths, known=terms)

    def _description(self, sheets: Sheets) -> tuple[Values, Values, dict[str, Floats | None]]:
        """Their traits, their boxes' widths, and room for the terms of the totals that read nothing else."""
        widths = dict(zip(self.life.rules.sharp, sheets.edges.swapaxes(0, 1), strict=False))
        return self.values(sheets, FormulaContext({})), widths, dict.fromkeys(self.programs.plain_totals)

    def check(self, faults: Sequence[Fault], fish: Floats, time: float = 1.0) -> None:
        if faults:
            share = MESHED_SHARE if self.life.field.meshed else REAL_SHARE
            self._ledger.doubts.append(Doubt(faults, fish, share, time))

    def lived(self, cohorts: Cohorts, setting: FormulaContext, is_spread: bool = False) -> Cohorts:
        """From each sheet's clock to the end of the step. A span of 0 only lets `when` events happen."""
        ends = list[Cohorts]()
        if not setting.span:
            cohorts = self._fired(cohorts, setting)
            return self._exposed(cohorts, None, setting) if self.programs.instant and len(cohorts.fish) else cohorts
        if not (self.motion.may_stop or self.programs.whens):
            return self._exposed(cohorts, None, setting, is_spread=is_spread)
        living = cohorts
        for stretch in range(_STRETCHES + 1):
            cohorts = self._fired(cohorts, setting)
            if not len(cohorts.fish):
                break
            label = (cohorts.sheets.contents, stretch < _STRETCHES - 1, setting.label(self.programs.reads))
            done, going, time, met = self._stretches(label, partial(self._stretch, cohorts.sheets, label[1], setting))
            ends += [cohorts.split(done)] if len(done[1]) else []
            if not len(time):
                break
            cohorts = cohorts.split(going)
            if stretch == _STRETCHES - 2 and self.motion.may_slide:
                self._refuse_sliding(cohorts.fish[time < _STALLED * setting.span].sum(), living)
            cohorts = self._exposed(cohorts, time, setting, met)
        return joined(ends or [cohorts[:0]])

    def _refuse_sliding(self, stalled: float, before: Cohorts) -> None:
        if stalled > REAL_SHARE * before.fish.sum():
            raise NotSolvableError(
                f"{self.life.space.scenario.source}: the renewal equation cannot follow fish that are held at a "
                "threshold, because the drifts on both sides of it lead back to it. Use the PDE."
            )

    def _stretch(
        self, sheets: Sheets, may_stop: bool, setting: FormulaContext
    ) -> tuple[Pieces, Pieces, Floats, Ints | None]:
        """The sheets that have reached the step's end; the others; and those ones' times and next boundaries."""
        motion = self.motion
        sheets = motion.in_step(sheets, setting)
        is_done = sheets.clock >= setting.span * (1 - 1e-9)
        done, going = ((sheets[each], each, np.ones(len(each))) for each in map(np.flatnonzero, (is_done, ~is_done)))
        if not (motion.may_stop and may_stop and len(going[1])):
            return done, going, setting.span - going[0].clock, None
        if parts := motion.parted(going[0], setting):
            going = (parts[0], going[1][parts[1]], parts[2])
        self._work.spend(600 + len(going[1]))
        return done, going, *motion.until_boundary(going[0], setting)

    def _exposed(
        self,
        cohorts: Cohorts,
        time: Floats | None,
        setting: FormulaContext,
        met: Ints | None = None,
        is_spread: bool = False,
    ) -> Cohorts:
        """The survivors of this time or, with None, of the rest of the step. In one of no span, rates are instant."""
        label = (cohorts.sheets.contents, time is None or time.tobytes(), is_spread, setting.label(self.programs.reads))
        leg, carry = self._legs(label, lambda: self._leg(cohorts.sheets, time, setting, met, is_spread))
        end, mean = carry(cohorts.fish, int(is_spread))
        spent = mean * leg.time[:, None, None]
        self._work.spend(60 + 0.015 * spent.size)
        self._ledger.visits.append(visit := Visit(self, leg, spent))
        visit.check(leg.faults, setting.span)
        for row, term in enumerate(self.programs.ongoing[0].terms if self._onward else ()):
            if term.kind == "jump" and leg.jumps is not None:
                event = next(event for event in self.life.space.events if event.name == term.names[0])
                movers = Cohorts(leg.middle, leg.jumps[row][..., None] * spent)
                self._ledger.litters.append(
                    NewbornBatch(self, self._onward_rules.jump(event, "all"), movers, True, False)
                )
        return Cohorts(leg.end, end)

    def _leg(
        self, sheets: Sheets, time: Floats | None, setting: FormulaContext, met: Ints | None, is_spread: bool
    ) -> tuple[Leg, Callable[..., Any]]:
        life = self.life
        motion = self.motion
        size = self.life.field.size
        effects, yields = self.programs.ongoing if setting.span or not self.programs.instant else self.programs.instant
        end = middle = exposed = sheets
        are_points = False
        time = setting.span - sheets.clock if time is None else time
        if not setting.span:
            time = np.full(len(sheets), life.space.scenario.end)
        elif self.programs.has_paths:
            end, middle, exposed = self._moved(sheets, time, setting, met)
            are_points = not (is_spread or sheets.edges.any())
        else:
            end, middle = (
                Sheets(np.vstack([sheets.x[:-1], sheets.clock + part * time]), sheets.edges) for part in (1, 0.5)
            )
            exposed = middle = sheets if is_spread else middle
        duration = time * (1 + is_spread)
        if are_points:
            course = np.stack([sheets.x, middle.x, sheets.x + exposed.edges[-1]], axis=1)
            found = self.programs.in_rates.passed(
                course, lambda some, share: motion.moved(middle[some], share * duration[some], setting)[0].x, setting
            )
        else:
            found = self.programs.in_rates.pieces(exposed, setting)
        if self.programs.bends and setting.span:
            whole = found or (exposed, np.arange(len(exposed)), np.ones(len(exposed)))
            curve = (4 * (sheets.x - middle.x) + 2 * exposed.edges[-1]) * are_points
            found = (
                self.programs.bends.divided(whole, curve[:, whole[1]] * whole[2] ** 2, setting, self._level) or found
            )
        pieces, owner, share = found or (exposed, None, np.ones(1))
        leg = Leg(end, middle, pieces, owner, share, duration, yields)
        values = self.values(pieces, setting)
        fate = effects(values, size)
        fate.faults.extend(motion.faults(pieces.x, values, setting))
        self._work.spend(
            250 + len(pieces) * (0.2 * len(pieces.edges) * len(pieces.x) + 0.02 * size * len(fate.coefficients))
        )
        coefficients = leg.averaged(fate.coefficients)
        if are_points and size == 1:
            leg = leg.by_survivors((fate.coefficients if self._onward else fate.dies)[0, :, 0])
        leg.faults = fate.faults
        leg.dies = leg.averaged(fate.dies)[0]
        if self._onward:
            leg.jumps = leg.averaged(fate.coefficients)
            return leg, Exponential(-(coefficients[0] * duration[:, None])[..., None])
        generator = life.generator(effects, setting.at(setting.span / 2))
        for row, (jump, transfer) in generator.jumps.items():
            leg.clipped = leg.clipped + life.at_nodes(jump, transfer, coefficients[row])[0]
            fate.faults.extend(life.at_nodes(jump, transfer, fate.coefficients[row] * setting.span)[1])
        return leg, self._carrier(generator, coefficients, duration, leg.dies)

    def _moved(
        self, sheets: Sheets, time: Floats, setting: FormulaContext, met: Ints | None
    ) -> tuple[Sheets, Sheets, Sheets]:
        """The sheets at the end, halfway, and as the boxes in space and time over which their rates are averaged."""
        sheets = self.motion.in_step(sheets, setting)
        end, middle, velocity = self.motion.moved(sheets, time, setting)
        passage = end.x - sheets.x
        # Within part of a step, a box would reach past its birth or its boundary. Its centre stands for it.
        exposed = Sheets(middle.x, middle.edges * (time >= setting.span * (1 - 1e-9))).with_edge(passage)
        end = end if met is None else self.motion.laid_along(end, velocity, met, setting)
        return self.motion.walled(end), middle, exposed

    def _carrier(self, generator: Generator, coefficients: Floats, time: Floats, deaths: Floats) -> Callable[..., Any]:
        """What takes fish through this time. Sheets with equal rates share the work."""
        size = self.life.field.size
        exponents = coefficients * (time[:1] if all_true(time == time[0]) else time)[:, None]
        if size <= _MOST_BLOCK:
            self._work.spend(exponents.shape[1] * (size**3 / 20 + size * (size > 1)))
            return Exponential(generator.blocks(exponents))
        rounded = exponents * 4097 - exponents * 4096
        groups: dict[bytes, list[int]] = {}
        for sheet in range(exponents.shape[1]):
            groups.setdefault(rounded[:, sheet].tobytes(), []).append(sheet)

        def factorised(sheet: int) -> Exponential:
            self._work.require(
                size
                * (2 + size ** (1 - 1 / max(len(self.life.field.meshed), 1)) * len(self.life.field.meshed) ** 2 / 2)
            )
            found = Exponential(
                Operator.of(size, generator.entries(exponents[:, sheet, None])),
                hazard=typical_hazard(deaths[min(sheet, len(deaths) - 1)] * time[sheet]),
                is_symmetric=self.programs.is_diffusion,
            )
            self._work.spend(found.cost)
            return found

        parts = [
            (self._exponentials((generator, label), partial(factorised, each[0])), each)
            for label, each in groups.items()
        ]

        def carry(fish: Floats, k: int) -> Any:
            self._work.spend(
                sum(40 + part.entries * 5e-4 for part, _ in parts) + parts[0][0].entries * fish.size / size * 1e-3
            )
            if len(parts) == 1:
                return parts[0][0](fish, k)
            results = np.empty((2, *fish.shape))
            for part, sheets in parts:
                results[:, sheets] = part(fish[sheets], k)
            return results

        return carry

    def yields(self, leg: Leg, felt: FormulaContext) -> Yields:
        if leg.yields.reads & self.programs.interactions:
            return self._yields(leg, felt)
        return leg.memo(felt.label(leg.yields.reads), lambda: self._yields(leg, felt))

    def _yields(self, leg: Leg, felt: FormulaContext) -> Yields:
        effects = leg.yields
        size = self.life.field.size
        self._work.spend(60 + 0.02 * len(leg.pieces) * size * len(effects.counters))
        reading = effects(self.values(leg.pieces, felt) if effects.reads else {}, size)
        counts, bears = leg.averaged(reading.counts), leg.averaged(reading.bears)
        shape = common_shape(counts.shape[1:], np.shape(leg.dies), np.shape(leg.clipped))
        table = np.zeros((len(self._ledger.counts), *shape))
        table[DIED], table[CLIPPED] = leg.dies, leg.clipped
        table[COUNTERS + effects.counters] = counts
        for event, young in zip(effects.bearers, bears, strict=True) if self._kinds else ():
            table[self._kinds.index(event.name) - len(self._kinds)] = young
        return Yields(table, bears, reading.faults)

    def _fired(self, cohorts: Cohorts, setting: FormulaContext) -> Cohorts:
        """After every `when` event on sharp traits whose condition holds."""
        rest = []
        for _ in range(_CHAINED + len(self.programs.whens) if self.programs.whens else 0):
            label = (cohorts.sheets.contents, setting.label(self.programs.reads))
            if (first := self._due(label, partial(self._first_due, cohorts.sheets, setting))) is None:
                break
            if not np.count_nonzero(cohorts.fish[first >= 0]):
                break
            rest.append(cohorts[first < 0])
            due = [(self.programs.whens[index], cohorts[first == index]) for index in np.unique(first[first >= 0])]
            cohorts = joined(
                [self.happened(event, part, self.values(part.sheets, setting), setting) for event, part in due]
            )
        return joined([*rest, cohorts])

    def _first_due(self, sheets: Sheets, setting: FormulaContext) -> Ints | None:
        """Each sheet's first `when` event whose condition holds, or −1; None if there is none for any."""
        holds = self.programs.conditions.table(self.motion.values(sheets.x, setting), (len(sheets),)) != 0
        return np.where(holds.any(axis=0), holds.argmax(axis=0), -1) if holds.any() else None

    def cut_for(self, event: Event | None, cohorts: Cohorts, setting: FormulaContext) -> Cohorts:
        """Cut at the thresholds of a scheduled event or, with None, of the sums."""
        thresholds = self.programs.in_event(event) if event else self.programs.in_sums
        if not (thresholds and len(cohorts.sheets.edges)):
            return cohorts
        label = (thresholds, cohorts.sheets.contents, setting.label(thresholds.program.reads))
        return cohorts.split(self._cuts(label, lambda: thresholds.pieces(cohorts.sheets, setting)))

    def happened(self, event: Event, cohorts: Cohorts, values: Values, setting: FormulaContext) -> Cohorts:
        """The survivors of an event that is put to all these fish, whose `values` it reads."""
        effects = self.programs.effects(event)
        label = (effects, cohorts.sheets.contents, setting.label(effects.reads))
        read = partial(effects, values, self.life.field.size)
        reading = read() if effects.reads & self.programs.interactions else self._readings(label, read)
        ledger = self._ledger
        fish = cohorts.fish
        self._work.spend(200 + 0.02 * fish.size)
        if reading.faults:
            self.check(reading.faults, all_generations(fish))
        if len(fish):
            ledger.counts[COUNTERS + effects.counters, : fish.shape[2]] += summed_over(reading.counts, fish)
            ledger.counts[DIED, : fish.shape[2]] += summed_over(reading.dies, fish)[0]
        if len(reading.bears) and (young := reading.bears[0][..., None] * cohorts.fish).any():
            ledger.litters.append(
                NewbornBatch(self, self._onward_rules.newborn(event), Cohorts(cohorts.sheets, next_generation(young)))
            )
        staying = Cohorts(cohorts.sheets, cohorts.fish * (1 - reading.coefficients[0])[..., None])
        if event.set and (jumping := reading.coefficients[1][..., None] * cohorts.fish).any():
            movers = Cohorts(cohorts.sheets, jumping).occupied()
            if self._onward:
                ledger.litters.append(NewbornBatch(self, self._onward_rules.jump(event, "all"), movers, is_born=False))
            else:
                staying = joined([staying, self._jumped(event, movers, setting)])
        return staying.occupied()

    def _jumped(self, event: Event, movers: Cohorts, setting: FormulaContext) -> Cohorts:
        life = self.life
        rules = self.life.rules
        sheets = movers.sheets
        fish = movers.fish
        if event.set.keys() & set(rules.gridded):
            jump = rules.jump(event)
            transfer = life.transfer(jump, setting.at(sheets.clock.mean()))
            kinds = life.field.summed(fish.swapaxes(1, 2), jump.traits)
            self.account(transfer, kinds.sum(axis=0).T)
            fish = (transfer.matrix @ kinds.reshape(-1, kinds.shape[-1]).T).reshape(-1, *kinds.shape[:2]).swapaxes(0, 1)
        if event.set.keys() & set(rules.sharp):
            label = (event.name, sheets.contents, setting.label(rules.jump(event, "sharp").reads))
            transfer, sheets = self._jumps(label, lambda: self._sharp_jump(event, movers.sheets, setting))
            self.account(transfer, fish.sum(axis=1))
            fish = fish[transfer.sources] * transfer.weights[:, None, None]
        return Cohorts(sheets, fish)

    def _sharp_jump(self, event: Event, sheets: Sheets, setting: FormulaContext) -> tuple[Transfer, Sheets]:
        """With the sheet that each of its entries leads to."""
        rules = self.life.rules
        edges = dict(zip(rules.sharp, sheets.edges.swapaxes(0, 1), strict=False))
        parents = Parents(len(sheets), self.motion.values(sheets.x, setting), edges=edges)
        transfer = rules.jump(event, "sharp")(parents, Destination(NodeGrid(), rules.sharp))
        before = sheets[transfer.sources]
        after = transfer.sheets[transfer.targets]
        after.x[-1] = before.clock
        after.edges[:, -1] = before.edges[:, -1]
        return transfer, after

    def account(self, transfer: Transfer, parents: Floats) -> None:
        """Add up the clipped values of a transfer from parents [kind, generation], and note its faults."""
        self._ledger.counts[CLIPPED, : parents.shape[1]] += transfer.clipped @ parents
        if transfer.faults:
            self._ledger.doubts.append(Doubt(transfer.faults, all_generations(parents), MESHED_SHARE, 0.0))
