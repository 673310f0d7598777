"""Events as the kernel takes them: tables of what they do, and channels for where fish then land."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from ibm._formula.means import expectation, has_draws
from ibm._formula.switches import is_switch, switch_level
from ibm._formula.tree import DIED, TIME, Call, Draw, Formula, Kind, Lookup, Node, Number, Symbol, replaced, walk
from ibm._jit.scalar import Operand, Real
from ibm._scenario.feedback import timing
from ibm._scenario.parts import Event
from ibm._theory.pde.formulas import PointScope, Writer, guarded
from ibm._theory.pde.kernel import state, tape_events
from ibm._theory.pde.kernel.cutting import MOST_CUTTER_DIMS
from ibm._theory.pde.kernel.parcels import at
from ibm._theory.pde.pair_sums import PairSum, partners_name
from ibm._theory.pde.space import book
from ibm._theory.pde.variates import STANDARD, stretched_draws

FOUNDERS = " founders"  # the name of the event that makes them
FIRST_EVENT_SOURCE = 2  # sources of variance are the rest, the founders, the events, and then the noises


def ints(values: Iterable[int]) -> np.ndarray:
    return np.array(list(values), np.int64)


@dataclass(frozen=True)
class Switching:
    """Some formulas' switches, with the slots of their modes, and their draws."""

    cuts: state.Cuts
    held: dict[Node, int]
    draws: list[Draw]
    steps: list[Node]  # both, in order


class Actions:
    def __init__(self, writer: Writer, is_taped: bool) -> None:
        self.writer = writer
        self.space = writer.space
        self.is_taped = is_taped
        self.channels: list[state.Channel] = []
        # With its name, how many share its parcels, and whether it is stretched into tails
        self.variates: list[tuple[state.Variate, str, int, bool]] = []
        self.litters: list[state.LitterLaw] = []
        self.births: dict[str, state.Channel] = {}
        self.pairs: dict[str, state.Pairs] = defaultdict(state.Pairs)
        self.widest = 8  # table, or list of levels
        self.most_draws = 0
        self._is_smooth = all(self.space.is_zero(axis.noise) for axis in self.space.axes)

    def switching(self, roots: Iterable[Node], in_time: bool = False) -> Switching:
        """With `in_time`, also the switches that only time throws, but not for all fish at once."""
        nodes = list(walk(*roots))
        steps = [node for node in nodes if isinstance(node, Draw) or self._is_own_switch(node, in_time)]
        draws = [node for node in steps if isinstance(node, Draw)]
        held: dict[Node, int] = {node: self.writer.reserve(1) for node in steps if not isinstance(node, Draw)}
        if len(self.space.axes) + 1 + len(draws) > MOST_CUTTER_DIMS:
            raise self.space.refusal(f"one of its events makes {len(draws)} draws")
        self.most_draws = max(self.most_draws, len(draws))
        spread = sum(draw.name != "bernoulli" for draw in draws)
        variates = [state.Variate(number=len(self.variates) + k, shape=np.zeros(2)) for k in range(len(draws))]
        stretched = stretched_draws(nodes) if draws else set()
        for variate, draw in zip(variates, draws, strict=True):
            variate.lower, variate.upper = STANDARD[draw.name].support
            self.variates.append((variate, draw.name, spread, draw in stretched))
        cuts = state.Cuts(variates=variates, variate_count=len(draws), draws=len(draws), keeps_skew=self._is_smooth)
        return Switching(cuts, held, draws, steps)

    def _is_own_switch(self, node: Node, in_time: bool) -> bool:
        if not is_switch(node) or node in self.space.triggers:
            return False
        leaves = self.space.leaves(node)
        is_spread = any(not isinstance(leaf, Symbol) or leaf.name in self.space.places for leaf in leaves)
        return is_spread or (in_time and not self.space.shared_read([node]).isdisjoint(self.space.degrees))

    def scope(self, switching: Switching, tracked: bool = True) -> PointScope:
        return PointScope(self.writer, switching.held, tracked, switching.draws)

    def write_cuts(self, switching: Switching, scope: PointScope, more: Sequence[tuple[int, Operand]] = ()) -> None:
        """`more` are the kinds and levels of further cuts, in the same scope."""
        kinds: list[int] = []
        levels: list[Operand] = []
        for node in switching.steps:
            if isinstance(node, Draw):
                kinds.append(state.DRAW + switching.draws.index(node))
                shapes = node.args[: STANDARD[node.name].shapes] if node.name != "bernoulli" else ()
                levels += [*map(scope, shapes), 0.0, 0.0][:2]
            else:
                assert isinstance(node, Call)
                kinds.append(kind_of(node))
                levels += [scope(switch_level(node)), 0.0]
        cuts = switching.cuts
        cuts.kinds = ints([*kinds, *(kind for kind, _ in more)])
        cuts.count = len(kinds) + len(more)
        self.widest = max(self.widest, 2 * cuts.count)
        if cuts.count:
            cuts.cost += self.writer.add(
                cuts, "levels", scope, [*levels, *(x for _, level in more for x in (level, 0.0))]
            )
        if switching.held:
            self.writer.add(cuts, "decide", self.decided(switching, scope.fresh({})))

    def decided(self, switching: Switching, scope: PointScope) -> PointScope:
        """Let a scope that holds none of the modes write them all."""
        for node, slot in switching.held.items():
            scope.function.store("slots", slot, scope(node))
        return scope

    def roots(self, events: Sequence[Event], is_certain: bool = False) -> list[Node]:
        """What a table works out."""
        roots = [] if is_certain else [timing(event).node for event in events]
        for event in events:
            roots += [formula.node for formula in (event.dies, event.partner_dies) if formula]
            roots += [node for formula in event.tally.values() for node in _outcomes(formula.node)]
            if event.offspring:
                mean = expectation(event.offspring.node, guarded)
                roots += [mean] if mean else [node for node in walk(event.offspring.node) if not has_draws(node)]
        return roots

    def single(self, event: Event, chance: Node | None = None, tracked: bool = False) -> state.Action:
        """An event at an instant. A `chance` stands for its own."""
        switching = self.switching([] if event.per_population else self.roots([event], chance is not None))
        self.write_cuts(switching, self.scope(switching, tracked))
        return self.action([event], switching, self.scope(switching, tracked), chance, is_rated=False)

    def action(
        self, events: Sequence[Event], switching: Switching, scope: PointScope, chance: Node | None, is_rated: bool
    ) -> state.Action:
        table = _Table(self, scope, is_rated)
        for event in events:
            with scope.unperturbed() if self.is_taped and event.partner else nullcontext():
                table.add(event, chance)
        action = table.finish(switching.cuts)
        action.per_population = any(event.per_population for event in events)
        return action

    def channel(self, event: Event, is_birth: bool, tracked: bool) -> int | None:
        """None for a jump that changes nothing that matters."""
        space = self.space
        kept = [*self.space.places, *self.space.radices]
        formulas = event.newborn if is_birth else {name: f for name, f in event.set.items() if name in kept}
        if is_birth:
            values, raw = space.newborn(formulas, kept)
            values |= {digit: Number(0.0) for digit in space.radices if digit not in values}  # those of conditions
        elif formulas and not event.per_population:
            raw = {name: formula.node for name, formula in formulas.items()}
            values = {name: space.clipped(name, node) for name, node in raw.items()}
        else:
            return None
        outside = [is_beyond for name, node in raw.items() for is_beyond, _ in space.outside(name, node)]
        partners = space.profiles.get(partners_name(event, is_birth))
        kernel = partners.kernel if isinstance(partners, PairSum) else Number(1.0)
        switching = self.switching([kernel, *values.values(), *outside])
        self.write_cuts(switching, self.scope(switching, tracked))
        read = space.reads([kernel, *values.values()], Kind.TRAIT) if is_birth else set(kept)
        channel = self.new_channel(source_of(space.events, event), read)
        channel.cuts = switching.cuts
        channel.is_common = is_birth and not read
        channel.is_pooled = is_birth and bool(read) and not read >= set(kept)
        channel.keeps_place = not (is_birth or partners or switching.steps or set(values) & set(space.places))
        noises = [axis.noise.node for axis in space.axes if not space.is_zero(axis.noise)]
        channel.roughness = len(noises) * (
            not channel.keeps_place or bool(space.reads(noises, Kind.TRAIT) & set(values))
        )
        scope = self.scope(switching, tracked)
        weight = scope.weight()
        if isinstance(partners, PairSum):
            self._join_partners(channel, partners, is_birth, tracked)
            weight = weight * scope.function.apply("abs", scope(kernel))
        for name, node in raw.items():
            scope.values[node] = (
                scope.checked(formulas[name], node, matters=weight) if not isinstance(node, Number) else node.value
            )
        results = [weight, sum(map(scope, outside), 0.0), *self._landing(scope, values)]
        switching.cuts.cost += self.writer.add(channel, "landing", scope, results)
        if is_birth:
            self.births[event.name] = channel
        return len(self.channels) - 1

    def _join_partners(self, channel: state.Channel, partners: PairSum, is_birth: bool, tracked: bool) -> None:
        channel.has_partners = True
        channel.is_jump = not is_birth
        channel.pairs = self.pairs[partners.name]
        channel.cuts.draws += len(self.space.axes)
        if len(self.space.axes) + 1 + channel.cuts.draws > MOST_CUTTER_DIMS:
            raise self.space.refusal(f"{partners.of} is in an event with too many draws and traits")
        self.most_draws = max(self.most_draws, channel.cuts.draws)
        scope = PointScope(self.writer, {}, tracked)
        self.writer.add(channel, "weights", scope, [scope(partners.lookup)])

    def _landing(self, scope: PointScope, values: Mapping[str, Node]) -> list[Operand]:
        """The new state and place."""
        code: Operand = 0.0
        for name, radix in reversed(self.space.radices.items()):
            code = code * float(radix) + scope(values.get(name, Symbol(Kind.TRAIT, name)))
        place = [
            scope.real(values[name]) if name in values else scope.coordinate(k) for name, k in self.space.places.items()
        ]
        if "age" in values:
            place[self.space.places["age"]] -= scope(TIME)
        return [code, *place]

    def new_channel(self, source: int, read: Iterable[str]) -> state.Channel:
        read = set(read)
        channel = state.Channel(source=np.zeros(at(len(self.space.axes) + 1)), event=source, action=-1)
        channel.reads = np.array([*(float(name in read) for name in self.space.places), 1.0])
        channel.reads_state = not read.isdisjoint(self.space.radices)
        self.channels.append(channel)
        return channel

    def litter(self, formula: Formula, tracked: bool) -> state.LitterLaw:
        switching = self.switching([formula.node])
        self.write_cuts(switching, self.scope(switching, tracked))
        varies = any(
            isinstance(leaf, Lookup) or getattr(leaf, "kind", Kind.PARAMETER) is not Kind.PARAMETER
            for leaf in self.space.leaves(formula.node)
        )
        litter = state.LitterLaw(cuts=switching.cuts, slot=self.writer.reserve(2), varies=varies)
        scope = self.scope(switching, tracked)
        weight = scope.weight()
        switching.cuts.cost += self.writer.add(
            litter, "outcome", scope, [weight, scope.checked(formula, formula.node, 0, matters=weight)]
        )
        self.litters.append(litter)
        return litter


class _Table:
    """The columns of an action, as `kernel.state.Action` and `kernel.tape_events` list them."""

    def __init__(self, actions: Actions, scope: PointScope, is_rated: bool) -> None:
        self._actions = actions
        self._scope = scope
        self._is_rated = is_rated
        self._leaving: Operand = 0.0
        self._gains: dict[str, Operand] = {}
        self._fluxes: dict[int, Real] = {}
        self._litters: list[state.LitterLaw] = []
        self._effects: list[tuple[state.EventColumns, list[Operand]]] = []

    def add(self, event: Event, chance: Node | None) -> None:
        scope = self._scope
        actions = self._actions
        birth = actions.channel(event, True, scope.tracked) if event.offspring else None
        jump = actions.channel(event, False, scope.tracked)
        often = scope(chance) if chance else scope.checked(timing(event), timing(event).node, *_bounds(event))
        flux = scope.function.apply("+", 0.0, often)
        if self._is_rated:
            is_held_back = (birth is not None or jump is not None) and not event.per_population
            flux = flux * scope.slot(state.LENGTH) * (scope.slot(state.MAY_LAND) if is_held_back else 1.0)
        dead = flux * scope.checked(event.dies, event.dies.node, 0, 1, flux) if event.dies else None
        alive = flux if dead is None else flux - dead
        effects = state.EventColumns(source=source_of(actions.space.events, event), birth=-1, jump=-1)
        litter = self._litter(event.offspring, flux, effects) if event.offspring else [0.0, 0.0, 0.0]
        tallies = [self._tally(formula, 0.0 if dead is None else dead, alive) for formula in event.tally.values()]
        self._leaving += flux if jump is not None else 0.0 if dead is None else dead
        gains = {name: gain[0] + gain[1] for name, gain in zip(event.tally, tallies, strict=True)}
        gains |= {event.name: flux} if event.name in actions.space.shared else {}
        gains |= {} if dead is None else {book("died"): dead}
        if event.partner_dies:
            eaten = self._eaten(event.partner_dies, 0.0 if dead is None else dead, flux if jump is not None else dead)
            gains[book("died")] = gains.get(book("died"), 0.0) + eaten[0]
            alive = alive * eaten[1]
        if birth is not None:
            gains[book("founders" if event.name == FOUNDERS else "born")] = self._fluxes[birth] = flux * litter[0]
            effects.birth = len(self._fluxes) - 1
        if jump is not None:
            self._fluxes[jump] = alive
            effects.jump = len(self._fluxes) - 1
        for name, gain in gains.items():
            self._gains[name] = self._gains.get(name, 0.0) + gain
        effects.counter = actions.space.shared.get(event.name, actions.space.shared[book("born")])
        effects.tallies = ints(actions.space.shared[name] for name in event.tally)
        effects.tally_count = len(tallies)
        moments = [flux * value for value in litter] if actions.is_taped else []
        self._effects.append(
            (effects, [flux, 0.0 if dead is None else dead, *moments, *(x for pair in tallies for x in pair)])
        )

    def _eaten(self, formula: Formula, dead: Operand, gone: Operand | None) -> tuple[Operand, Operand]:
        """The deaths as another's partner, and the share of its own event's survivors that are spared."""
        scope = self._scope
        eaten = scope.checked(formula, formula.node, 0)
        if self._is_rated:
            self._leaving += scope.slot(state.LENGTH) * eaten
            return scope.slot(state.LENGTH) * eaten, 1.0
        self._leaving += eaten * (1.0 if gone is None else 1 - gone)
        return eaten * (1 - dead), 1 - eaten

    def _tally(self, formula: Formula, dead: Operand, alive: Operand) -> list[Operand]:
        """What it gains from the dead and from the survivors."""
        pairs = zip((dead, alive), _outcomes(formula.node), strict=True)
        return [
            flux * self._scope.checked(formula, node, matters=flux) if isinstance(flux, Real) else 0.0
            for flux, node in pairs
        ]

    def _litter(self, formula: Formula, flux: Real, effects: state.EventColumns) -> list[Operand]:
        """Its mean; and for the tape its variance, and a binomial's number of trials."""
        scope = self._scope
        node = formula.node
        known = expectation(node, guarded)
        mean = scope.function.apply("+", 0.0, scope.checked(formula, known, 0, matters=flux)) if known else None
        if mean is not None and not self._actions.is_taped:
            return [mean]
        law = (
            node.name
            if isinstance(node, Draw) and not has_draws(*node.args)
            else "listed"
            if has_draws(node)
            else "rounded"
        )
        if mean is not None and law == "poisson":
            effects.law = tape_events.POISSON
            return [mean, mean, 0.0]
        if mean is not None and isinstance(node, Draw) and law == "binomial":
            effects.law = tape_events.BINOMIAL
            trials = scope(Call("floor", node.args[:1]))
            return [
                mean,
                scope.function.where(mean > 0, mean - mean * mean / trials, 0.0),
                scope.function.where(mean > 0, trials, 0.0),
            ]
        if mean is not None and law in ("rounded", "bernoulli"):
            fraction = mean - scope.function.apply("floor", mean)
            return [mean, fraction * (1 - fraction), 0.0]
        effects.law = tape_events.LISTED
        effects.litter = len(self._litters)
        self._litters.append(self._actions.litter(formula, scope.tracked))
        return [
            scope.slot(self._litters[-1].slot) if mean is None else mean,
            scope.slot(self._litters[-1].slot + 1),
            0.0,
        ]

    def finish(self, cuts: state.Cuts) -> state.Action:
        actions = self._actions
        scope = self._scope
        axes = range(len(actions.space.axes) + 1 if actions.is_taped else 0)
        columns = [self._leaving, *self._gains.values()]
        for flux in self._fluxes.values():
            columns += [flux, *(flux * scope.coordinate(axis) for axis in axes)]
        for effects, own in self._effects if actions.is_taped else ():
            effects.first = len(columns)
            columns += own
        action = state.Action(cuts=cuts, width=len(columns), is_rated=self._is_rated, channel_width=1 + len(axes))
        action.counters = ints(actions.space.shared[name] for name in self._gains)
        action.counter_count = len(self._gains)
        action.channels = ints(self._fluxes)
        action.channel_count = len(self._fluxes)
        action.litters = self._litters
        action.litter_count = len(self._litters)
        action.effects = [effects for effects, _ in self._effects]
        action.effect_count = len(self._effects)
        cuts.cost += actions.writer.add(action, "table", scope, columns)
        actions.widest = max(actions.widest, len(columns))
        return action


def kind_of(switch: Call) -> int:
    return state.FLOOR if switch.name == "floor" else state.COMPARISON


def source_of(events: Sequence[Event], event: Event) -> int:
    names = [each.name for each in events]
    if event.partner:
        return 0
    return FIRST_EVENT_SOURCE + names.index(event.name) if event.name in names else int(event.name == FOUNDERS)


def _bounds(event: Event) -> tuple[float, ...]:
    return (0,) if event.rate else (0, 1)


def _outcomes(tally: Node) -> list[Node]:
    """For a fish that dies, and for one that does not."""
    return [replaced(tally, {DIED: Number(value)}) for value in (1.0, 0.0)]
