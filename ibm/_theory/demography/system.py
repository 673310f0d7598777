"""The long run at one resolution, as a system of equations in one vector.

The vector holds the fish [cohort, node], the environment variables that change, and the riding traits [trait, cohort,
kind of fixed states]. A *member* is a part of it that may be absent: the fish in one combination of discrete states,
or an environment variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats
from ibm._theory.demography.model import LongRunModel, PeriodStage, StageAction
from ibm._theory.life.assignments import Destination, as_matrix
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
_DIFFERENCE_STEP = 1e-7
DIFFERENCING = 1e-6  # the relative error that this leaves in a root, at any level
_MOST_COUPLED = 1500  # unknowns, where a profile or an interaction ties each to all
_BATCH_ENTRIES = 200_000
_KINKED = 1e-3  # of the largest change: a gap between the two sides of a difference
_MOST_LINES = 12  # values of a trait that are told apart as members

Products = list[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class System:
    """Each `level` has finer elements and half the step. Births are multiplied by `fertility`."""

    model: LongRunModel
    life: LifeMatrices
    parameters: Values
    work: Work
    cohorts: int = 1
    level: int = 0
    fertility: float = 1.0
    memo: Recent[Any] = field(default_factory=lambda: Recent(64))

    def changed(self, **changes: Any) -> System:
        return replace(self, memo=Recent(64), **changes)

    def with_fertility(self, fertility: float) -> System:
        """It shares what has been worked out, whose labels name the fertility where that matters."""
        return replace(self, fertility=fertility)

    @property
    def pace(self) -> float:
        """A rate beside which others can be called small."""
        return 1 / self.model.space.scenario.end

    @property
    def is_exact(self) -> bool:
        """Whether there is nothing to refine."""
        model = self.model
        is_endless = model.riding or (model.rules.sharp and model.space.oldest(self.parameters) == np.inf)
        return not (self.life.field.meshed or is_endless or self.is_dear)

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

    @cached_property
    def founders(self) -> Floats:
        """As a state with nothing else. All are in the youngest cohort."""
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
    def fish_size(self) -> int:
        return self.cohorts * self.life.field.size

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """The nodes' kinds, as the riding traits tell them apart."""
        model = self.model
        trees = [
            tree
            for stage in model.stages
            for each in (stage.action.changes, stage.action.entries)
            if each
            for tree in each.roots
        ]
        return self.life.field.kinds(traits_in(*trees) if model.riding else ())

    @cached_property
    def size(self) -> int:
        return self.fish_size + len(self.model.free) + len(self.model.riding) * self.cohorts * len(self.kinds[1])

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
        return np.concatenate([np.tile(kind, self.cohorts), len(first) + rest])

    @cached_property
    def groups(self) -> int:
        """How many members are fish."""
        return int(self.member[: self.fish_size].max()) + 1

    @property
    def members(self) -> int:
        return self.groups + len(self.model.free)

    def unknowns_of(self, members: np.ndarray) -> np.ndarray:
        """Which unknowns belong to these members, or are riding traits."""
        return np.append(members, True)[self.member]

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
    def _birthdays(self) -> Floats:
        """When the cohorts of the first period are of age 0."""
        stages = [stage for stage in self.model.stages if stage.action.starts_cohort]
        ages = ArrayProgram(stage.action.event.newborn["age"].node for stage in stages if stage.action.event)
        return np.array([stage.start for stage in stages]) - np.maximum(ages(self.parameters), 0)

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
            values[name] = self.rides(y)[..., place, :, :].clip(*model.space.walls(name))[..., self.kinds[0]]
        if "age" in model.rules.sharp:
            laps, last = np.divmod(stage.births - 1 - np.arange(self.cohorts)[:, None], len(self._birthdays))
            values["age"] = time - self._birthdays[last] - laps * model.period
        group = FishGroup(self.life, values, self.fish(y) if fish is None else fish)
        count([group], stage.action.sums if names is None else names, offsets)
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
        for event, young in zip(
            action.arrivals.bearers, action.arrivals(values).bears if action.arrivals.bearers else (), strict=True
        ):
            changes[..., 0, :] += young[..., 0, :] * (
                life.transfer(action.newborn[event.name], values).matrix @ np.ones(1)
            )
        self._add_rest(action, values, y, result)
        return result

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

    def frozen(
        self, action: StageAction, values: Values, weight: float = 1.0, reading: EffectValues | None = None
    ) -> tuple[Entries, Products]:
        """The matrix of an action under fixed values: the entries of survival, and births as products."""
        life = self.life
        size = self.life.field.size
        reading = reading or action.effects(values, size)
        coefficients = reading.coefficients * np.full((self.cohorts, 1), weight)
        products = []
        for event, bears in zip(action.effects.bearers, reading.bears, strict=True):
            transfer = life.transfer(action.newborn[event.name], values)
            kind = life.field.kinds(action.newborn[event.name].traits)[0][None].repeat(self.cohorts, axis=0).ravel()
            young = (bears * (weight * self.fertility) + np.zeros((self.cohorts, 1))).ravel()
            spread = as_matrix(transfer.targets, transfer.sources, transfer.weights, (self.size, transfer.shape[1]))
            products.append((spread, as_matrix(kind, np.arange(self.fish_size), young, (transfer.shape[1], self.size))))
        entries = life.generator(action.effects, values).entries(coefficients)
        self.work.spend(220 + 0.1 * len(entries[0]))
        return entries, products

    def linearised(self, stage: PeriodStage, y: Floats, time: float, feedback: bool = True) -> tuple[Floats, Operator]:
        """A stage's change, and its derivative by y. Without `feedback`, the sums are held as they are."""
        action = stage.action
        group = self.felt(stage, y, time)
        reading = action.effects(group.values, self.life.field.size)
        entries, products = self.frozen(action, group.values, reading=reading)
        change = self.change(action, group.values, group.fish, y, reading)
        if not action.is_linear or action.entries:
            products += self.slopes(
                stage, y, time, group, lambda v, ys: self.change(action, v, group.fish, ys), change, feedback
            )
        return change, Operator.of(
            self.size, entries, products, dense=feedback and len(action.totals) < len(action.sums)
        )

    def slopes(
        self,
        stage: PeriodStage,
        y: Floats,
        time: float,
        group: FishGroup,
        function: Callable[[Values, Floats], Floats],
        base: Floats,
        feedback: bool = True,
    ) -> Products:
        """The derivative by y of a function of what is felt, by a difference for each of its inputs."""
        action = stage.action
        is_coupled = feedback and len(stage.action.totals) < len(stage.action.sums)
        if is_coupled and self.size > _MOST_COUPLED:
            raise CrowdedError
        totals = action.totals if feedback and not is_coupled else []
        places = np.arange(0 if is_coupled else self.fish_size, self.size)
        rows = np.array([np.full(group.fish.shape, group.terms.get(name, 1.0)) for name in totals])
        rows = rows.reshape(len(totals), self.fish_size)
        gross = np.abs(rows) @ np.abs(y[: self.fish_size])
        # Downwards, as a rate that crowding brings to 0 has no slope beyond that.
        gross = np.where(
            gross > 0, -gross, np.abs(rows).max(axis=1, initial=FAINT) * max(1e-3 * np.abs(group.fish).sum(), FAINT)
        )
        deltas = _DIFFERENCE_STEP * np.concatenate([gross, self.scales(y)[places]])

        def changes(own: Ints, deltas: Floats) -> Floats:
            states = np.repeat(y[None], len(own), axis=0)
            is_place = own >= len(totals)
            states[is_place, places[own[is_place] - len(totals)]] += deltas[own[is_place]]
            offsets = {name: ((own == index) * deltas[index])[:, None, None] for index, name in enumerate(totals)}
            values = self.felt(stage, states, time, None, offsets, None if is_coupled else group.fish).values
            return finite(function(values, states) - base)

        if not len(deltas):
            return []
        batches = np.array_split(np.arange(len(deltas)), math.ceil(len(deltas) / max(1, _BATCH_ENTRIES // self.size)))
        found = np.concatenate([changes(own, deltas) for own in batches])
        if len(totals) > 1 and self.model.has_joint_kink:
            own = np.flatnonzero(deltas[: len(totals)] < 0)  # an empty total can only rise
            found[own] = _along_kinks(found[own], -changes(own, -deltas)) if len(own) > 1 else found[own]
        row, column = np.nonzero(rows)
        entries = (np.append(row, len(totals) + np.arange(len(places))), np.append(column, places))
        right = as_matrix(*entries, np.append(rows[row, column], np.ones(len(places))), (len(deltas), self.size))
        return [(finite(found / deltas[:, None]).T, right)]

    def scales(self, y: Floats) -> Floats:
        """For each unknown, a size against which it can be judged."""
        sizes = sums(self.member, np.abs(y), self.members + 1)
        sizes[: self.groups] = np.maximum(
            sizes[: self.groups], np.where(sizes[: self.groups] > FAINT * 1e6, 1e-4 * sizes[: self.groups].sum(), FAINT)
        )
        for place, name in enumerate(self.model.free, self.groups):
            sizes[place] = max(
                sizes[place], FAINT if self.can_vanish[place] else 1e-3 * abs(self.initial[name]) or 1e-3
            )
        scales = sizes[self.member]
        for place, (lower, upper) in enumerate(map(self.model.space.walls, self.model.riding)):
            self.rides(scales)[place] = upper - lower
        return scales

    @cached_property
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
        changes = (
            self.change(stage.action, self.felt(stage, states, time).values, self.fish(states), states)
            for stage, time, _ in self.samples
        )
        return np.array([change[:, place] for change in changes])

    @cached_property
    def samples(self) -> list[tuple[PeriodStage, float, float]]:
        """Stages and times that stand for the whole period, each with its weight in a mean rate."""
        period = self.model.period or 1.0
        found = []
        for stage in self.model.stages:
            count = 3 if stage.span and self.model.period and stage.action.reads & {"t", "age"} else 1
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
        arrivals = action.arrivals(group.values)
        counts[action.effects.counters] += (reading.counts * group.fish).sum(axis=(1, 2))
        counts[-1] = (reading.bears * group.fish).sum()
        counts[action.arrivals.counters] += arrivals.counts.ravel()
        share = MESHED_SHARE if life.field.meshed else REAL_SHARE
        faults = [*reading.faults, *group.faults]
        raise_faults(space.scenario, faults, group.fish, share * abs(group.fish.sum()))
        raise_faults(space.scenario, arrivals.faults, 1.0, 0.0)
        if not action.event:
            drifts = [space.traits[name].drift for name in action.changed if name in space.traits]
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
        for event, bears in (
            *zip(action.effects.bearers, reading.bears, strict=True),
            *zip(action.arrivals.bearers, arrivals.bears, strict=True),
        ):
            moves.append((action.newborn[event.name], life.transfer(action.newborn[event.name], group.values), bears))
        for assignment, transfer, chance in moves:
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


def _along_kinks(one_side: Floats, other_side: Floats) -> Floats:
    """Changes [total, value]: the mean of both sides where those differ for several totals. See `_scenario.kinks`."""
    is_kinked = np.abs(one_side - other_side) > _KINKED * np.maximum(np.abs(one_side), np.abs(other_side)).max(axis=0)
    return np.where(is_kinked.sum(axis=0) > 1, (one_side + other_side) / 2, one_side)
