"""What the solver must follow of a scenario: a parcel's axes and states, and the values that all fish share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

from ibm._errors import NotSolvableError
from ibm._formula.build import settled
from ibm._formula.means import has_draws
from ibm._formula.switches import equalities, is_switch, kink_levels
from ibm._formula.tree import (
    LIVING,
    TIME,
    TRAIT_KINDS,
    Call,
    Draw,
    Formula,
    Kind,
    Lookup,
    Node,
    Number,
    Symbol,
    rewrite,
    walk,
)
from ibm._scenario.feedback import fed_back, sums_needed, timing
from ibm._scenario.layout import BOOKS, Layout
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Environment, Event, FrozenMap, Profile, Total
from ibm._scenario.signs import is_never_negative
from ibm._theory.emptying import EmptyingWall, emptying_walls
from ibm._theory.marks import with_marked_pulses, with_open_windows
from ibm._theory.pde.pair_sums import PairSum, due_digit, with_pair_sums

MAX_CHANGING = 3  # continuous traits that change during a life, age among them
MAX_CONTINUOUS = 5  # with those that never change
MAX_STATES = 1_000_000  # combinations of discrete states
_MAX_CODES = 2**53  # with those of conditions, so that a float holds the state
IS_FIRST = Symbol(Kind.ROW, "is first generation")
_SHARED = (Kind.TIME, Kind.TOTAL, Kind.ENVIRONMENT, Kind.COUNTER)
_ARMED, _FIRED, _JUST_FIRED = map(Number, (0.0, 1.0, 2.0))


def made_up(node: Node) -> Formula:
    return Formula(node, "", "")


def book(name: str) -> str:
    return f"{name} so far"


def wait_of(event: Event) -> Symbol:
    """The hazard that must still be spent before the next occurrence of an event on the path."""
    return Symbol(Kind.ENVIRONMENT, f"wait for {event.name}")


def marking(event: Event, value: float, *, probability: Formula | None = None, when: Formula | None = None) -> Event:
    """A nameless event that only sets whether a fish is due for this one."""
    changes, blank = FrozenMap({due_digit(event).name: made_up(Number(float(value)))}), FrozenMap[Formula]()
    return Event("", False, None, probability, when, None, changes, None, blank, blank)


class ParcelSpace:
    """A parcel's axes are the continuous traits that matter. Age is held as age − t, which stays as it is.

    Its state has a digit for each discrete trait, and one for each `when` event that a fish can outlive.
    """

    def __init__(self, scenario: Scenario, layout: Layout) -> None:
        self.scenario = scenario
        scenario, self.meetings = with_pair_sums(with_open_windows(with_marked_pulses(scenario)), self.refusal)
        self.scenario = scenario
        self._leaves: dict[Node, frozenset[Node]] = {}
        self._hidden: dict[Node, Total] = {}
        self.profiles = {profile.name: profile for profile in scenario.profiles}
        self.events = [self._plain(event) if event.per_population else event for event in scenario.events]
        self.deferred = [event for event in self.events if event.partner and event.when]
        self.events = [replace(event, when=None) if event.partner else event for event in self.events]
        self.environment = [self._plain_variable(variable) for variable in scenario.environment]
        needed = self._needed_traits(layout)
        self.axes = [trait for trait in scenario.traits if not trait.states and trait.name in needed]
        self.axes += [replace(scenario.age_classes, lower=-1e300, upper=1e300)] * ("age" in needed)
        self.places = {axis.name: index for index, axis in enumerate(self.axes)}
        self.radices = {
            trait.name: len(trait.states) for trait in scenario.traits if trait.states and trait.name in needed
        }
        self._check_limits()
        self.radices |= {due_digit(event).name: 2 for event in self.deferred}
        self.conditions, self.firing_count = self._conditions()
        if math.prod(self.radices.values()) > _MAX_CODES:
            raise self.refusal("it has too many `when` events that a fish outlives; about 30 is the limit")
        self._find_shared()

    @cached_property
    def reads_single_values(self) -> bool:
        """Whether a trait or a draw is tested for equality with something."""
        tests = equalities(*(formula.node for formula in self.scenario.formulas_of_fish()))
        return has_draws(*tests) or not self.reads(tests, *TRAIT_KINDS).isdisjoint(self.places)

    @cached_property
    def emptying_walls(self) -> list[EmptyingWall]:
        return [wall for wall in emptying_walls(self.scenario) if wall.trait in self.places]

    def leaves(self, node: Node) -> frozenset[Node]:
        """The symbols, draws and lookups in a tree."""
        if node not in self._leaves:
            own = [node] if isinstance(node, Symbol | Draw | Lookup) else []
            self._leaves[node] = frozenset(own).union(*map(self.leaves, getattr(node, "args", ())))
        return self._leaves[node]

    def reads(self, nodes: Iterable[Node], *kinds: Kind) -> set[str]:
        leaves = frozenset().union(*map(self.leaves, nodes))
        return {leaf.name for leaf in leaves if isinstance(leaf, Symbol) and leaf.kind in kinds}

    def shared_read(self, nodes: Iterable[Node]) -> set[str]:
        return self.reads(nodes, *_SHARED)

    def is_constant(self, node: Node) -> bool:
        return all(isinstance(leaf, Symbol) and leaf.kind is Kind.PARAMETER for leaf in self.leaves(node))

    def is_zero(self, formula: Formula) -> bool:
        return formula.equals(0) or settled(formula.node, self.scenario.parameters) == 0

    def is_sum_never_negative(self, name: str) -> bool:
        """Of a profile, or a sum over pairs. Where that is 0 nobody adds to it, so its slope does not matter."""
        item = self.profiles[name]
        parts = [item.weight, item.factor, item.kernel, item.averaged] if isinstance(item, PairSum) else [item.of.node]
        return all(is_never_negative(self.scenario, part) for part in parts if part)

    def refusal(self, reason: str) -> NotSolvableError:
        return NotSolvableError(
            f"{self.scenario.source}: the PDE solver cannot take this scenario: {reason}. It can still be simulated."
        )

    def _as_total(self, node: Node) -> Node:
        """A profile that the population as a whole reads is one more total."""
        if not isinstance(node, Lookup) or not all(
            getattr(leaf, "kind", None) in (*_SHARED, Kind.PARAMETER) for leaf in self.leaves(node.args[0])
        ):
            return node
        profile = self.profiles[node.name]
        below = Call("<", (Symbol(Kind.TRAIT, profile.trait), node.args[0]))
        of = replace(profile.of, node=Call("where", (below, profile.of.node, Number(0.0))))
        return Symbol(Kind.TOTAL, self._hidden.setdefault(node, Total(f"{node.name} {len(self._hidden)}", of)).name)

    def _without_lookups(self, formula: Formula) -> Formula:
        return replace(formula, node=rewrite(formula.node, self._as_total)) if self.profiles else formula

    def _plain(self, event: Event) -> Event:
        single = {key: getattr(event, key) for key in ("rate", "probability", "when", "offspring")}
        tables = {key: getattr(event, key) for key in ("set", "newborn", "tally")}
        changed = {key: self._without_lookups(formula) for key, formula in single.items() if formula}
        for key, table in tables.items():
            changed[key] = FrozenMap({name: self._without_lookups(f) for name, f in table.items()})  # type: ignore[assignment]
        return replace(event, **changed)  # type: ignore[arg-type]

    def _plain_variable(self, variable: Environment) -> Environment:
        return replace(
            variable, drift=self._without_lookups(variable.drift), noise=self._without_lookups(variable.noise)
        )

    def _needed_traits(self, layout: Layout) -> set[str]:
        """Those that are reported or that anything reads, and those on which they depend."""
        scenario = self.scenario
        roots = [item.of.node for stage in scenario.stages for item in stage]
        for event in self.events:
            roots += [f.node for f in (timing(event), event.dies, event.offspring, *event.tally.values()) if f]
        roots += [event.when.node for event in self.deferred if event.when]
        needed = self.reads(roots, Kind.TRAIT) | {profile.trait for profile in scenario.profiles}
        needed |= {axis.name for table in layout.tables for axis in table.axes}
        while True:
            nodes = [f.node for trait in scenario.traits if trait.name in needed for f in (trait.drift, trait.noise)]
            nodes += [f.node for event in self.events for name, f in event.set.items() if name in needed]
            nodes += [node for event in self.events for node in self.newborn(event.newborn, needed)[0].values()]
            more = self.reads(nodes, Kind.TRAIT)
            if more <= needed:
                return needed
            needed |= more

    def newborn(
        self, formulas: Mapping[str, Formula], wanted: Iterable[str]
    ) -> tuple[dict[str, Node], dict[str, Node]]:
        """These traits in terms of the parent's and of draws; and every trait that they read, before it is clipped."""
        values: dict[Node, Node] = {}
        raw: dict[str, Node] = {}

        def resolved(node: Node) -> Node:
            if isinstance(node, Symbol) and node.kind is Kind.PARENT:
                return replace(node, kind=Kind.TRAIT)
            return values.get(node, node)

        used = set(wanted)
        for name in reversed(list(formulas)):
            used |= self.reads([formulas[name].node], Kind.TRAIT) if name in used else set()
        for name in (name for name in formulas if name in used):
            raw[name] = rewrite(formulas[name].node, resolved)
            values[Symbol(Kind.TRAIT, name)] = self.clipped(name, raw[name])
        return {name: values[Symbol(Kind.TRAIT, name)] for name in raw if name in set(wanted)}, raw

    def outside(self, name: str, value: Node) -> list[tuple[Node, Node]]:
        """For each wall that a new value of a trait may be beyond: whether it is, and the wall."""
        trait = next((trait for trait in self.scenario.traits if trait.name == name), None)
        if value == Symbol(Kind.TRAIT, name) or (trait.states if trait else name != "age"):
            return []
        walls = [("<", trait.lower), (">", trait.upper)] if trait else [("<", 0.0)]
        return [(Call(side, (value, Number(float(wall)))), Number(float(wall))) for side, wall in walls]

    def clipped(self, name: str, value: Node) -> Node:
        for is_beyond, wall in self.outside(name, value):
            value = Call("where", (is_beyond, wall, value))
        return value

    def _check_limits(self) -> None:
        jumping = {name for event in self.events for name in event.set} | {"age"}
        changing = [a for a in self.axes if a.name in jumping or not (self.is_zero(a.drift) and self.is_zero(a.noise))]
        for axes, limit, what in ((changing, MAX_CHANGING, "changing"), (self.axes, MAX_CONTINUOUS, "continuous")):
            if len(axes) > limit:
                names = ", ".join(axis.name for axis in axes)
                raise self.refusal(f"it has {len(axes)} {what} dimensions ({names}), and the limit is {limit}")
        if (states := math.prod(self.radices.values())) > MAX_STATES:
            raise self.refusal(f"it has {states:,} combinations of states, and the limit is {MAX_STATES:,}")

    def _conditions(self) -> tuple[list[Event], int]:
        """The `when` events of fish, and after them nameless ones that arm those again; and the number of the first.

        A fish that fires and stays at the level could seem to fire again through rounding, so it must wait for the
        next step.
        """
        firing = []
        arming = []
        marks = {event.name: marking(event, 1, when=event.when) for event in self.deferred}
        for name, event in ((event.name, marks.get(event.name, event)) for event in self.events):
            if not event.when or event.per_population:
                continue
            if event.dies and event.dies.equals(1):
                firing.append(event)
                continue
            digit = Symbol(Kind.TRAIT, f"{name} has fired")
            holds = event.when.node
            stays = not self.reads([holds], Kind.TRAIT) & set(event.set)
            self.radices[digit.name] = 2 + stays
            changes = FrozenMap({**event.set, digit.name: made_up(_JUST_FIRED if stays else _FIRED)})
            firing.append(replace(event, when=replace(event.when, node=_while(digit, _ARMED, holds)), set=changes))
            turns: list[tuple[Number, Node, Number]] = [(_FIRED, Call("not", (holds,)), _ARMED)]
            turns += [(_JUST_FIRED, IS_FIRST, _FIRED)] * stays
            for old, test, new in turns:
                blank = FrozenMap[Formula]()
                changes = FrozenMap({digit.name: made_up(new)})
                arming.append(
                    Event("", False, None, None, made_up(_while(digit, old, test)), None, changes, None, blank, blank)
                )
        return [*firing, *arming], len(firing)

    def _find_shared(self) -> None:
        scenario = self.scenario
        rated = [event for event in self.events if event.on_path and event.rate]
        self.moving = [
            v for v in self.environment if not (v.series or (self.is_zero(v.drift) and self.is_zero(v.noise)))
        ]
        self.alarms = {event.name: Call("<=", (wait_of(event), Number(0.0))) for event in rated}
        self.alarms |= {event.name: event.when.node for event in self.events if event.per_population and event.when}  # type: ignore[misc]
        self.ongoing = [f.node for mover in (*self.axes, *self.moving) for f in (mover.drift, mover.noise)]  # type: ignore[attr-defined]
        self.ongoing += [*self.alarms.values(), *(timing(event).node for event in rated)]
        self.ongoing += [event.when.node for event in self.deferred if event.when]
        self.ongoing_alone = list(self.ongoing)  # without the events that have a partner
        for event in self.events:
            if not event.probability and not (event.on_path or event.name in self.alarms):
                self.ongoing += self.event_nodes(event)
                self.ongoing_alone += [] if event.partner else self.event_nodes(event)
        self.felt_profiles = sorted({node.name for node in walk(*self.ongoing) if isinstance(node, Lookup)})
        gauges = [Total(f"all of {name}", _gauged(self.profiles[name])) for name in self.felt_profiles]
        hidden = [*self._hidden.values(), *gauges]
        self.stages: list[tuple[Total | Profile, ...]] = [*scenario.stages, *((total,) for total in hidden)]  # type: ignore[list-item]
        self.foreseen = sorted(self.reads(self.ongoing, Kind.TOTAL, Kind.COUNTER) | {gauge.name for gauge in gauges})
        self.felt = self.sums_behind([Symbol(Kind.TOTAL, name) for name in self.foreseen])
        self.feels_living = LIVING.name in self.felt or bool(self.profiles)
        self.felt.add(LIVING.name)
        self.felt_profiles += sorted(self.sums_behind(self.ongoing) & set(self.profiles) - set(self.felt_profiles))
        self.felt_profiles.sort(key=[item.name for stage in self.stages for item in stage].index)
        names = [TIME.name, *scenario.state_columns, *map(book, BOOKS), *(total.name for total in hidden)]
        self.shared = {name: index for index, name in enumerate([*names, *(wait_of(event).name for event in rated)])}
        self.degrees = dict.fromkeys(
            [TIME.name, *(v.name for v in self.environment if v.series and v.series.interpolate)], 1
        )
        self.degrees |= dict.fromkeys(
            [*self.foreseen, *(v.name for v in self.moving), *(wait_of(e).name for e in rated)], 4
        )
        felt = [item.of.node for stage in self.stages for item in stage if item.name in self.felt]
        self.triggers = [node for node in walk(*self.ongoing, *felt) if is_switch(node) and self._is_trigger(node)]
        self.stochastic = self._stochastic({total.name for total in hidden})

    def event_nodes(self, event: Event) -> list[Node]:
        """All that an event works out, as far as it matters."""
        kept = {*self.places, *self.radices}
        nodes = [f.node for f in (timing(event), event.dies, event.offspring, *event.tally.values()) if f]
        nodes += [formula.node for formula in (event.partner, event.partner_dies) if formula]
        nodes += [formula.node for name, formula in event.set.items() if name in kept or event.per_population]
        return [*nodes, *self.newborn(event.newborn, kept)[0].values()]

    def changes_of_state(self) -> list[Event]:
        """The events with rates that only put a fish in a state that its own state decides."""

        def is_plain(name: str, formula: Formula) -> bool:
            leaves = self.leaves(formula.node)
            return name in self.radices and all(
                isinstance(leaf, Symbol) and leaf.name not in self.places for leaf in leaves
            )

        events = [
            event for event in self.events if event.rate and event.set and not (event.per_population or event.offspring)
        ]
        return [e for e in events if not e.partner and all(is_plain(*change) for change in e.set.items())]

    def sums_behind(self, nodes: Iterable[Node]) -> set[str]:
        """The totals and profiles that these trees read, directly or through other sums."""
        nodes = list(nodes)
        needed = self.reads(nodes, Kind.TOTAL)
        for stage in reversed(self.stages[len(self.scenario.stages) :]):
            nodes += [item.of.node for item in stage if item.name in needed]
            needed = self.reads(nodes, Kind.TOTAL)
        return sums_needed(self.scenario, nodes)

    def shared_kinks(self) -> list[Node]:
        """Their levels."""
        return [level for level in dict.fromkeys(kink_levels(*self.ongoing)) if self._is_trigger(level)]

    def _is_trigger(self, switch: Node) -> bool:
        """Whether it can be thrown within a step, and for all fish at once."""
        is_shared = all(getattr(leaf, "kind", None) in (*_SHARED, Kind.PARAMETER) for leaf in self.leaves(switch))
        return is_shared and not self.shared_read([switch]).isdisjoint(self.degrees)

    def _stochastic(self, names: set[str]) -> set[str]:
        """The shared values that differ between the copies of one path."""
        names |= fed_back(self.scenario) - set(self.profiles)
        for event in self.events:
            if not event.on_path and not event.when and not (event.probability and event.probability.equals(1)):
                names |= {event.name, *event.tally}
        while True:
            more = {v.name for v in self.moving if self.shared_read([v.drift.node, v.noise.node]) & names}
            for event in (event for event in self.events if event.per_population):
                is_timed = bool(self.shared_read([timing(event).node]) & names)
                more |= {event.name, wait_of(event).name} if is_timed else set()
                changes = {**event.set, **event.tally}.items()
                more |= {name for name, formula in changes if is_timed or self.shared_read([formula.node]) & names}
            if more <= names:
                return names & set(self.shared)
            names |= more


def _gauged(profile: Profile) -> Formula:
    """What is summed to tell how fast a profile changes. A pair's weight may be rough where its sum is smooth."""
    return replace(profile.of, node=Number(1.0)) if isinstance(profile, PairSum) else profile.of


def _while(digit: Symbol, value: Number, test: Node) -> Node:
    return Call("and", (Call("==", (digit, value)), test))
