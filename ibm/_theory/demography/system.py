"""The long run at one resolution, as a system of equations in one vector.

The vector holds the fish [cohort, node], the environment variables that change, and the riding traits [trait, cohort,
kind of fixed states]. A *member* is a part of it that may be absent: the fish in one combination of discrete states,
or an environment variable.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats
from ibm._theory.demography.model import LongRunModel, PeriodStage, StageAction
from ibm._theory.life.assignments import Assignment, Destination, as_matrix
from ibm._theory.life.axis import Entries
from ibm._theory.life.crossings import Ints, sums
from ibm._theory.life.effects import EffectValues
from ibm._theory.life.faults import MESHED_SHARE, REAL_SHARE, Bounds, raise_faults
from ibm._theory.life.founders import placed
from ibm._theory.life.life import LifeMatrices, Recent
from ibm._theory.life.linear import Operator
from ibm._theory.life.meshes import survey_values
from ibm._theory.life.programs import ArrayProgram, Values, common_shape, finite, keys_in, traits_in
from ibm._theory.life.sums import FishGroup, count
from ibm._theory.life.work import CrowdedError, Work

FAINT = 1e-30  # the number of fish that stands for none, so that ratios of totals keep their limits
FILLS = np.array([1e-3, 1e2, 1e7])  # numbers of fish with which to find out what leads to what
PARTS_OF_A_FLOW = 3  # each of which is sampled, if its rates change
_MOST_LINES = 12  # values of a trait that are told apart as members

Products = list[tuple[Any, Any]]


@dataclass(eq=False)
class System:
    """Each `level` has finer elements and half the step. Births are multiplied by `fertility`.

    Where the fish are so few that no sum of them tells, it `is_rare`.
    """

    model: LongRunModel
    life: LifeMatrices
    parameters: Values
    work: Work
    cohorts: int = 1
    level: int = 0
    fertility: float = 1.0
    is_rare: bool = False

    def __post_init__(self) -> None:
        self.memo = Recent[Any](64)
        self.recent = Recent[Any](8)  # for what is quickly made, and holds for one state or time
        self.fish_size = self.cohorts * self.life.field.size
        self.size = self.fish_size + len(self.model.free) + len(self.model.riding) * self.cohorts * len(self.kinds[1])

    def alike(self, **changes: Any) -> System:
        """With another `fertility` or `is_rare`. It shares what has been worked out, whose labels allow for those."""
        if all(getattr(self, name) == value for name, value in changes.items()):
            return self
        other = object.__new__(System)
        vars(other).update(vars(self), **changes)
        return other

    def is_linear(self, action: StageAction) -> bool:
        return action.is_linear or (self.is_rare and action.is_linear_if_rare)

    @property
    def pace(self) -> float:
        """A rate beside which others can be called small."""
        return 1 / self.model.space.scenario.end

    @property
    def is_exact(self) -> bool:
        """Whether there is nothing to refine."""
        return not (self.life.field.meshed or self.is_endless or self.is_dear)

    @property
    def is_endless(self) -> bool:
        """Whether cohorts go on changing at any age."""
        model = self.model
        return bool(model.riding or (model.rules.sharp and model.space.oldest(self.parameters) == np.inf))

    @property
    def is_dear(self) -> bool:
        """Whether each residual has to be integrated through a period."""
        return bool(self.model.period) and not self.model.flow.is_idle

    @cached_property
    def cells(self) -> Ints:
        """Each fish node's element or point, numbered through the cohorts."""
        cells = self.life.field.cells
        return (cells + (cells[-1] + 1) * np.arange(self.cohorts)[:, None]).ravel()

    def in_cells(self, fish: Floats) -> Floats:
        return sums(self.cells, fish, 1)

    @property
    def founders(self) -> Floats:
        """As a state with nothing else. All are in the youngest cohort."""
        return self.memo("founders", self._placed_founders)

    def _placed_founders(self) -> Floats:
        y = np.zeros(self.size)
        space = self.model.space
        shared = {**self.parameters, "t": np.float64(0), **self.initial}
        for group in space.founders:
            read = keys_in(group.count.node, *(item.node for item in group.traits.values()))
            if read <= {*space.traits, *shared, *survey_values(group)}:
                with suppress(RunError, CrowdedError):
                    self.fish(y)[0] += placed(space, group, shared, Destination(self.life.field))[1].sum(axis=0)
        self.work.spend(1000 * len(space.founders))
        return y

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """The nodes' kinds, as the riding traits tell them apart."""
        programs = [each for stage in self.model.stages for each in (stage.action.changes, stage.action.entries)]
        trees = [tree for each in programs if each and self.model.riding for tree in each.roots]
        return self.life.field.kinds(traits_in(*trees))

    def fish(self, y: Floats) -> Floats:
        return y[..., : self.fish_size].reshape(*y.shape[:-1], self.cohorts, -1)

    def rides(self, y: Floats) -> Floats:
        shape = (*y.shape[:-1], len(self.model.riding), self.cohorts, len(self.kinds[1]))
        return y[..., self.fish_size + len(self.model.free) :].reshape(shape)

    @cached_property
    def member(self) -> Ints:
        """Each unknown's member. The riding traits are one more, which is never absent."""
        field = self.life.field
        traits = self.model.space.traits
        few = [
            name
            for name, axis in field.axes.items()
            if traits[name].states or axis.size == len(axis.points) <= _MOST_LINES
        ]
        kind, first = field.kinds([name for name in few if " " not in name])
        rest = np.minimum(np.arange(self.size - self.fish_size), len(self.model.free))
        return np.concatenate([*[kind] * self.cohorts, len(first) + rest])

    @cached_property
    def groups(self) -> int:
        """How many members are fish."""
        return int(self.member[: self.fish_size].max()) + 1

    @cached_property
    def members(self) -> int:
        return self.groups + len(self.model.free)

    def unknowns_of(self, members: np.ndarray) -> np.ndarray:
        """Which unknowns belong to these members, or are riding traits."""
        return np.concatenate([members, [True]])[self.member]

    def amounts(self, y: Floats) -> Floats:
        return sums(self.member, y, self.members + 1)[:-1]

    @cached_property
    def initial(self) -> dict[str, np.float64]:
        return self.model.environment(self.parameters)

    @cached_property
    def _shared(self) -> dict[str, Any]:
        return {**self.parameters, **self.model.counters, **self.initial, **self.life.values}

    def empty(self) -> Floats:
        """No fish, the environment as at time 0, and riding traits in the middle of their ranges."""
        y = np.zeros(self.size)
        y[self.fish_size :][: len(self.model.free)] = [self.initial[name] for name in self.model.free]
        for place, (lower, upper) in enumerate(map(self.model.space.walls, self.model.riding)):
            self.rides(y)[place] = (lower + upper) / 2
        return y

    @cached_property
    def _cohort_birthdays(self) -> Floats:
        """[births so far in the period, cohort, 1] when each was of age 0."""
        stages = [stage for stage in self.model.stages if stage.action.starts_cohort]
        ages = ArrayProgram(stage.action.event.newborn["age"].node for stage in stages if stage.action.event)
        first = np.array([stage.start for stage in stages]) - np.maximum(ages(self.parameters), 0)
        laps, last = np.divmod(np.arange(len(first) + 1)[:, None] - 1 - np.arange(self.cohorts), len(first))
        return (first[last] + laps * self.model.period)[..., None]

    @cached_property
    def plain_nodes(self) -> Ints:
        """One node of each combination of the traits that are not on elements."""
        return self.life.field.kinds(set(self.model.rules.gridded) - set(self.model.rules.meshed))[1]

    def felt(
        self,
        stage: PeriodStage,
        y: Floats,
        time: float,
        names: Collection[str] | None = None,
        offsets: Values | None = None,
        fish: Floats | None = None,
    ) -> FishGroup:
        """What formulas read in this state, or these states [batch, unknown], with the sums that the stage needs."""
        model = self.model
        values = {**self._shared, "t": np.float64(time)}
        for place, name in enumerate(model.free, self.fish_size):
            values[name] = y[place] if y.ndim == 1 else y[:, place, None, None]
        for place, name in enumerate(model.riding):
            lower, upper = model.space.walls(name)
            values[name] = np.minimum(np.maximum(self.rides(y)[..., place, :, :], lower), upper)[..., self.kinds[0]]
        if "age" in model.rules.sharp:
            values["age"] = time - self._cohort_birthdays[stage.births]
        group = FishGroup(self.life, values, self.fish(y) if fish is None else fish)
        if names := stage.action.sums if names is None else names:
            count([group], names, offsets)
        return group

    def change(
        self, action: StageAction, values: Values, fish: Floats, y: Floats, reading: EffectValues | None = None
    ) -> Floats:
        """What an action does to these fish and to the rest of y, under these values: in a unit of time, or at once.

        `reading` may have its effects, if those are known.
        """
        lead = common_shape(fish.shape[:-2], y.shape[:-1], *[np.shape(values[name])[:-2] for name in action.totals])
        if lead and any(np.ndim(values[name]) for name in action.placing):
            fish = np.broadcast_to(fish, (*lead, *fish.shape[-2:]))
            y = np.broadcast_to(y, (*lead, self.size))
            return np.array(
                [self.change(action, _one_of(values, row, lead[0]), fish[row], y[row]) for row in range(lead[0])]
            )
        life = self.life
        reading = reading or action.effects(values, self.life.field.size)
        self.work.spend(220 + 0.02 * math.prod(lead) * self.fish_size * (len(reading.coefficients) + 8))
        result = np.zeros((*lead, self.size))
        changes = self.fish(result)
        changes += life.generator(action.effects, values)(reading.coefficients, fish)
        for event, bears in zip(action.effects.bearers, reading.bears, strict=True):
            newborn = action.newborn[event.name]
            young = life.field.summed((bears * fish).sum(axis=-2), newborn.traits)
            changes[..., 0, :] += self.fertility * (life.transfer(newborn, values).matrix @ young.T).T
        if action.arrivals:
            changes[..., 0, :] += self.arriving(action, values)
        if action.changed or action.entries:
            self._add_rest(action, values, y, result)
        return result

    def arriving(self, action: StageAction, values: Values) -> Floats:
        """[..., node] the fish that it brings from outside."""
        fish = np.zeros(self.life.field.size)
        if action.arrivals:
            for event, young in zip(action.arrivals.bearers, action.arrivals(values).bears, strict=True):
                placing = self.life.transfer(action.newborn[event.name], values)
                fish = fish + young[..., 0, :] * sums(placing.targets, placing.weights, self.life.field.size)
        return fish

    def change_in(self, stage: PeriodStage, y: Floats, time: float) -> Floats:
        """That of a stage in this state, or these states."""
        return self.change(stage.action, self.felt(stage, y, time).values, self.fish(y), y)

    def _add_rest(self, action: StageAction, values: Values, y: Floats, result: Floats) -> None:
        model = self.model
        lead = result.shape[:-1]

        def by_kind(value: Floats) -> Floats:
            return np.full((*lead, self.cohorts, self.life.field.size), finite(np.asarray(value)))[..., self.kinds[1]]

        for name, value in zip(action.changed, action.changes(values), strict=True):
            if name in model.free:
                place = self.fish_size + model.free.index(name)
                result[..., place] = (value[..., 0, 0] if np.ndim(value) else value) - bool(action.event) * y[
                    ..., place
                ]
                continue
            lower, upper = model.space.walls(name)
            place = model.riding.index(name)
            old = self.rides(y)[..., place, :, :]
            new = by_kind(value)
            moves = np.where(new > 0, old < upper, old > lower)
            self.rides(result)[..., place, :, :] = np.clip(new, lower, upper) - old if action.event else new * moves
        for place, value in enumerate(action.entries(values) if action.entries else ()):
            new = np.clip(by_kind(value)[..., 0, :], *model.space.walls(model.riding[place]))
            self.rides(result)[..., place, 0, :] = new - self.rides(y)[..., place, 0, :]

    def parts(self, action: StageAction, values: Values, reading: EffectValues) -> tuple[Entries, Products]:
        """The matrix of an action under fixed values: the entries of survival, and births at a fertility of 1."""
        life = self.life
        coefficients = reading.coefficients
        if coefficients.shape[1] < self.cohorts:
            coefficients = coefficients.repeat(self.cohorts, axis=1)
        entries = life.generator(action.effects, values).entries(coefficients)
        self.work.spend(220 + 0.1 * len(entries[0]))
        newborn = [action.newborn[event.name] for event in action.effects.bearers]
        return entries, [self._births(*each, values) for each in zip(newborn, reading.bears, strict=True)]

    def _births(self, newborn: Assignment, bears: Floats, values: Values) -> tuple[Any, Any]:
        """[unknown, kind] where the young of each kind of parent go, and [kind, unknown] how many there are."""
        transfer = self.life.transfer(newborn, values)
        shape = (self.size, transfer.shape[1])
        placing = self.recent(transfer, lambda: as_matrix(transfer.targets, transfer.sources, transfer.weights, shape))
        kind = self.life.field.kinds(newborn.traits)[0][None].repeat(self.cohorts, axis=0).ravel()
        young = bears.repeat(self.cohorts // len(bears), axis=0).ravel()
        return placing, as_matrix(kind, np.arange(self.fish_size), young, shape[::-1])

    def fertile(self, births: Products, weight: float = 1.0) -> Products:
        weight *= self.fertility
        return births if weight == 1 else [(placing, young * weight) for placing, young in births]

    def frozen(self, stage: PeriodStage, y: Floats, time: float) -> tuple[Entries, Products]:
        """The `parts` of a stage, under what is felt in this state."""

        def made() -> tuple[Entries, Products]:
            values = self.felt(stage, y, time).values
            return self.parts(stage.action, values, stage.action.effects(values, self.life.field.size))

        return self.recent(("frozen", stage, time, stage.action.is_linear or y.tobytes()), made)

    def frozen_matrix(self, stage: PeriodStage, y: Floats, time: float) -> Operator:
        entries, births = self.frozen(stage, y, time)
        return Operator.of(self.size, entries, self.fertile(births))

    def scales(self, y: Floats) -> Floats:
        """For each unknown, a size against which it can be judged."""
        sizes = sums(self.member, np.abs(y), self.members + 1)
        fish = sizes[: self.groups]
        np.maximum(fish, np.where(fish > FAINT * 1e6, 1e-4 * fish.sum(), FAINT), out=fish)
        for place, name in enumerate(self.model.free, self.groups):
            least = max(1e-3 * abs(self.initial[name]), self.model.sizes.get(name, 0.0)) or 1e-3
            sizes[place] = max(sizes[place], FAINT if self.can_vanish[place] else least)
        scales = sizes[self.member]
        for place, (lower, upper) in enumerate(map(self.model.space.walls, self.model.riding)):
            self.rides(scales)[place] = upper - lower
        return scales

    @property
    def can_vanish(self) -> list[bool]:
        """For each member, whether it may be absent: fish, and variables that stay at 0 once they are there."""
        known = self.model.vanishing
        known += [] if known else [not self.changes_at_zero(name).any() for name in self.model.free]
        return [True] * self.groups + known

    def changes_at_zero(self, name: str) -> Floats:
        """What each stage would add to an environment variable that is 0, among few fish and among many."""
        place = self.fish_size + self.model.free.index(name)
        states = np.repeat([self.empty()], len(FILLS), axis=0)
        states[states == 0] = 0.37
        states[:, : self.fish_size] = FILLS[:, None] / self.fish_size
        states[:, place] = 0
        return np.array([self.change_in(stage, states, time)[:, place] for stage, time, _ in self.samples])

    @cached_property
    def samples(self) -> list[tuple[PeriodStage, float, float]]:
        """Stages and times that stand for the whole period, each with its weight in a mean rate."""
        period = self.model.period or 1.0
        found = []
        for stage in self.model.stages:
            count = PARTS_OF_A_FLOW if stage.span and self.model.period and stage.action.reads & {"t", "age"} else 1
            found += [
                (stage, stage.start + stage.span * (k + 0.5) / count, (stage.span or 1) / period / count)
                for k in range(count)
            ]
        return found

    def shift(self) -> Entries:
        """What makes room for a new cohort: each moves up by one, and the oldest two join."""
        nodes = np.arange(self.size)
        size = self.life.field.size
        targets = np.where(nodes < self.fish_size - size, nodes + size, nodes)
        rides = self.rides(nodes)  # type: ignore[arg-type]
        sources = nodes.copy()
        self.rides(sources)[:, 1:] = rides[:, :-1]  # type: ignore[arg-type]
        return sources, targets, np.ones(self.size)

    def counts(self, stage: PeriodStage, y: Floats, time: float) -> Floats:
        """What a stage adds to the counters, and last its births. A bad value that these fish reach is raised."""
        action = stage.action
        life = self.life
        space = self.model.space
        group = self.felt(stage, y, time)
        counts = np.zeros(len(space.counters) + 1)
        reading = action.effects(group.values, life.field.size)
        counts[action.effects.counters] += (reading.counts * group.fish).sum(axis=(1, 2))
        counts[-1] = (reading.bears * group.fish).sum()
        births = list(zip(action.effects.bearers, reading.bears, strict=True))
        share = MESHED_SHARE if life.field.meshed else REAL_SHARE
        faults = [*reading.faults, *group.faults]
        raise_faults(space.scenario, faults, group.fish, share * abs(group.fish.sum()))
        if action.arrivals:
            arrivals = action.arrivals(group.values)
            counts[action.arrivals.counters] += arrivals.counts.ravel()
            raise_faults(space.scenario, arrivals.faults, 1.0, 0.0)
            births += zip(action.arrivals.bearers, arrivals.bears, strict=True)
        if drifts := [space.traits[name].drift for name in action.changed if name in space.traits and not action.event]:
            table = ArrayProgram(drift.node for drift in drifts).table(group.values, group.fish.shape)
            raise_faults(
                space.scenario,
                Bounds(space.scenario, drifts).faults(table, group.values),
                group.fish,
                share * abs(group.fish.sum()),
            )
        moves = [
            (*pair, reading.coefficients[row])
            for row, pair in life.generator(action.effects, group.values).jumps.items()
        ]
        for event, bears in births:
            moves.append((action.newborn[event.name], life.transfer(action.newborn[event.name], group.values), bears))
        for assignment, transfer, chance in (move for move in moves if move[1].faults):
            flux = chance * group.fish
            raise_faults(
                space.scenario, life.at_nodes(assignment, transfer, np.ones(1))[1], flux, share * abs(flux.sum())
            )
        return counts

    def mortality(self, y: Floats, members: np.ndarray) -> float:
        """The mean rate at which the fish of these members die."""
        fish = self.fish(y * np.append(members, False)[self.member])
        deaths = (
            weight * stage.action.effects(self.felt(stage, y, time).values, fish.shape[-1]).dies * fish
            for stage, time, weight in self.samples
        )
        return float(sum(each.sum() for each in deaths) / fish.sum())

    def taken_from(self, other: System, y: Floats) -> Floats:
        """Another system's state in this one."""
        new = self.empty()
        shared = min(self.cohorts, other.cohorts)
        if other.fish(y).any():
            fish = self.life.field.taken_from(other.life.field, other.fish(y))
            self.fish(new)[:shared] = fish[:shared]
            self.fish(new)[-1] += fish[shared:].sum(axis=0)
        for place, name in enumerate(self.model.free, self.fish_size):
            new[place] = y[other.fish_size + other.model.free.index(name)] if name in other.model.free else new[place]
        for place, name in enumerate(self.model.riding):
            if name in other.model.riding:
                old = other.rides(y)[other.model.riding.index(name)][np.minimum(np.arange(self.cohorts), shared - 1)]
                self.rides(new)[place] = old if old.shape[1] == len(self.kinds[1]) else old.mean(axis=1, keepdims=True)
        return new


def _one_of(values: Values, row: int, batch: int) -> Values:
    """The values of one state of a batch."""

    def own(value: Any) -> Any:
        if callable(value):
            return lambda levels: found[row] if np.ndim(found := value(levels)) == 3 and len(found) == batch else found
        return value if np.ndim(value) < 3 else value[row] if value[row].size > 1 else value[row, 0, 0]

    return {name: own(value) for name, value in values.items()}
