"""Fish that meet, restated as sums over the other fish, which the solver then reads as it reads profiles.

An interaction is one such sum. In a large population a partner is a draw from the density w(x, y) n(y) / W(x), where
W is the sum of the weights w. So what an event does on average is a ratio of sums, and the hazard of being eaten is
the sum Σ rate(x) w(x, y) / W(x) over the eaters x. Only where fish land is the draw itself needed.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce

from ibm._errors import NotSolvableError
from ibm._formula.build import call, settled
from ibm._formula.means import expectation
from ibm._formula.tree import (
    DIED,
    INTERACTION_KINDS,
    OTHER_KINDS,
    OWN_KINDS,
    PARENT_KINDS,
    PARTNER_DIED,
    TRAIT_KINDS,
    Call,
    Formula,
    Kind,
    Lookup,
    Node,
    Number,
    Symbol,
    reowned,
    replaced,
    symbols,
    walk,
)
from ibm._scenario.edit import derived, with_formulas
from ibm._scenario.factors import (
    Coordinates,
    as_own,
    coordinates_of,
    factors_of,
    fish_read,
    is_condition,
    with_logs_apart,
)
from ibm._scenario.feedback import timing
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, FrozenMap, Interaction, Profile

_ZERO = Number(0.0)
_ONE = Number(1.0)
_TINY = Number(1e-200)  # keeps 0 / 0 at 0, without a switch
LONGEST_STEP = Symbol(Kind.PARAMETER, "longest step")
DUE_SHARE = Symbol(Kind.ROW, "share of those due")  # that go ahead in one round: see `kernel/instants.py`
MOST_HAZARD = Number(2.0)  # of being eaten, in that step
TRACE = Number(0.02)  # of the meals in that step
_LEAST_HAZARD = Number(1e-7)  # (1 − exp(−H)) / H is lost in rounding below this


@dataclass(frozen=True)
class PairSum(Profile):
    """Σ weight(other) × kernel(fish, other). With `averaged`, it is instead the mean of that under these weights.

    Its lookup takes a gate, without which it is 0, and then the fish's coordinates. `of` is the weight, written so that
    it names all else that must be known of a fish.
    """

    factor: Node  # the rest of the formula, which reads no other fish
    kernel: Node
    averaged: Node | None
    own: Coordinates
    other: Coordinates
    lookup: Lookup
    weight: Node
    drawn: frozenset[str]  # the partner's traits, if it serves to draw one


def partners_name(event: Event, is_birth: bool) -> str:
    """Of the sum from which a partner is drawn, where the event's newborn or its changed fish read one."""
    return f"partners for {'births' if is_birth else 'jumps'} in {event.name}"


def due_digit(event: Event) -> Symbol:
    """1 in a fish that has met this event's condition, and is yet to choose its partner."""
    return Symbol(Kind.TRAIT, f"{event.name} is due")


def _deferred(event: Event) -> Event:
    """With `when`, it is restated as an event that all who are due take at once, at the end of each step."""
    if not (event.partner and event.when):
        return event
    digit, is_done = due_digit(event), replace(event.when, node=_ZERO)
    if not event.partner_dies:
        return replace(event, when=None, probability=replace(event.when, node=digit))
    chance = replace(event.when, node=_times(digit, DUE_SHARE))
    return replace(event, when=None, probability=chance, set=FrozenMap({**event.set, digit.name: is_done}))


def with_pair_sums(scenario: Scenario, refusal: Callable[[str], NotSolvableError]) -> tuple[Scenario, list[Event]]:
    """Its interactions become profiles, and only `set` and `newborn` still read a partner.

    An event's `partner` then names the sums to draw from. Its `partner_dies` is a fish's own rate or chance of being
    eaten. One with `when` gains a `probability`. Also returns the events with a partner before they became sums.
    """
    if not scenario.interactions and not any(event.partner for event in scenario.events):
        return scenario, []
    sums = _Sums(scenario)
    values = dict[Node, Node]()

    def written_out(formula: Formula) -> Formula:
        return replace(formula, node=replaced(formula.node, values))

    for item in (item for stage in scenario.stages for item in stage if isinstance(item, Interaction)):
        value = sums.total(item.of, written_out(item.of).node, item.name)
        for kind, kinds in zip(INTERACTION_KINDS, (OWN_KINDS, PARENT_KINDS, OTHER_KINDS), strict=True):
            values[Symbol(kind, item.name)] = reowned(value, OWN_KINDS, kinds)
    plain = with_formulas(scenario, written_out)
    meetings = {event.name: _deferred(event) for event in plain.events if event.partner}
    events = tuple(
        replace(_Meeting(meetings[event.name], sums, refusal).restated(), when=event.when) if event.partner else event
        for event in plain.events
    )
    stages = [tuple(sums.made.get(item.name, item) for item in stage) for stage in plain.stages]
    stages += [(item,) for item in list(sums.made.values())[len(scenario.interactions) :]]
    profiles = (*plain.profiles, *sums.made.values())
    restated = derived(plain, events=events, stages=tuple(stages), profiles=profiles, interactions=())
    return restated, list(meetings.values())


class _Sums:
    """Makes each sum once, after those that it reads."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.made: dict[str, PairSum] = {}
        self._names: dict[tuple[Node, Node | None], str] = {}
        self._discrete = {trait.name for trait in scenario.traits if trait.states}
        self._discrete |= {due_digit(event).name for event in scenario.events}

    def total(self, formula: Formula, term: Node, name: str | None = None) -> Node:
        made = self.add(formula, term, None, name)
        return _times(made.factor, made.lookup)

    def mean(self, formula: Formula, weight: Node, value: Node) -> Node:
        """Over the partners of a fish that has any."""
        if Kind.OTHER not in fish_read(value):
            return value
        parts = factors_of(value, self.scenario)
        return _times(parts.factor, self.add(formula, weight, _times(parts.weight, parts.kernel)).lookup)

    def add(
        self, formula: Formula, term: Node, averaged: Node | None, name: str | None = None, drawn: Iterable[Node] = ()
    ) -> PairSum:
        name = name or self._names.setdefault((term, averaged), f"sum {len(self.made)}")
        if name in self.made:
            return self.made[name]
        parts = factors_of(with_logs_apart(term, self._is_positive), self.scenario)
        roots = [parts.kernel, *filter(None, [averaged])]
        own, other = (coordinates_of(roots, fish, self._discrete) for fish in (Kind.TRAIT, Kind.OTHER))
        gate = parts.factor if all(map(self._stays, walk(parts.factor))) else _ONE
        read = [symbol for symbol in symbols(parts.kernel, *drawn) if symbol.kind is Kind.OTHER] if drawn else []
        shared = [node for node in walk(*roots) if isinstance(node, Symbol | Lookup) and not fish_read(node)]
        needed = [parts.factor, *own.nodes, *map(as_own, (*other.nodes, *sorted(read, key=str))), *shared]
        weight = as_own(parts.weight)
        of = replace(formula, node=Call("where", (_ONE, weight, reduce(_plus, needed))))
        lookup = Lookup(name, (gate, *own.nodes))
        traits = frozenset(symbol.name for symbol in read)
        made = PairSum(name, "", of, parts.factor, parts.kernel, averaged, own, other, lookup, weight, traits)
        return self.made.setdefault(name, made)

    def _is_positive(self, node: Node) -> bool:
        """Whether it is plainly a product of powers of positive values."""
        if isinstance(node, Call) and node.name in ("*", "/", "^"):
            return all(map(self._is_positive, node.args[: 1 if node.name == "^" else 2]))
        if isinstance(node, Symbol) and node.kind in TRAIT_KINDS:
            return any(
                trait.name == node.name and not trait.states and trait.lower > 0 for trait in self.scenario.traits
            )
        return (settled(node, self.scenario.parameters) or 0) > 0

    def _stays(self, node: Node) -> bool:
        """Whether it is the same all along a fish's path through a step."""
        if isinstance(node, Symbol):
            return node.kind is Kind.PARAMETER or (node.kind is Kind.TRAIT and node.name in self._discrete)
        return not isinstance(node, Lookup)


class _Meeting:
    """One event with a partner."""

    def __init__(self, event: Event, sums: _Sums, refusal: Callable[[str], NotSolvableError]) -> None:
        assert event.partner
        self._event = event
        self._sums = sums
        self._refusal = refusal
        self._partner = event.partner
        self._kills = event.partner_dies.node if event.partner_dies else _ZERO
        self._success: Node = _ONE  # the chance that a kill is not lost to another fish
        self._weight = event.partner.node  # of the meetings that happen

    def restated(self) -> Event:
        event = self._event
        factor = factors_of(self._weight, self._sums.scenario).factor
        may_choose = factor if is_condition(factor) else call(">", call("abs", factor), _ZERO)
        if event.partner_dies and event.rate:
            may_choose = _times(may_choose, self._is_worth_hunting())
        eaten = self._eaten(event.partner_dies, may_choose) if event.partner_dies else None
        goes_ahead = _either(self._kills, self._success, _ONE)
        happens = _times(may_choose, call("min", self._sums.add(self._partner, self._weight, goes_ahead).lookup, _ONE))
        self._weight = _times(self._weight, goes_ahead)
        litter = self._litter(event.offspring) if event.offspring else _ZERO
        survives = call("-", _ONE, event.dies.node) if event.dies else _ONE
        drawn = [*self._draw(True, event.newborn, litter), *self._draw(False, event.set, survives)]
        clock = replace(timing(event), node=_times(timing(event).node, happens))
        return replace(
            event,
            rate=event.rate and clock,
            probability=event.probability and clock,
            dies=event.dies and self._mean(event.dies, event.dies.node),
            offspring=event.offspring and self._mean(event.offspring, litter),
            tally=FrozenMap({name: self._tally(formula) for name, formula in event.tally.items()}),
            partner=replace(self._partner, node=reduce(_plus, drawn) if drawn else _ZERO),
            partner_dies=eaten,
        )

    def _mean(self, formula: Formula, value: Node) -> Formula:
        return replace(formula, node=self._sums.mean(self._partner, self._weight, value))

    def _is_worth_hunting(self) -> Node:
        """It falls smoothly to 0 where a fish's prey are only a trace of what is eaten in a step."""
        whole = self._sums.add(self._partner, self._weight, None)
        term = reduce(_times, [reowned(whole.weight, OWN_KINDS, OTHER_KINDS), whole.kernel, self._kills])
        typical = self._sums.add(self._partner, self._weight, term).lookup
        demand = self._sums.total(timing(self._event), reowned(timing(self._event).node, OWN_KINDS, OTHER_KINDS))
        trace = call("/", reduce(_times, [TRACE, LONGEST_STEP, demand, typical]), _plus(whole.lookup, _TINY))
        return call("/", _ONE, _plus(_ONE, _times(trace, trace)))

    def _eaten(self, formula: Formula, may_choose: Node) -> Formula:
        """On a schedule, the number that would kill one fish is Poisson with mean H, and one of them succeeds.

        At a rate, H is infinite where prey run out. It is capped at what a step can follow, and the meals beyond that
        do not happen. So eaters get no more than there is, and the cap goes as the step is refined.
        """
        whole = self._sums.add(self._partner, self._weight, None)
        guarded = _plus(whole.lookup, _TINY)
        inverse = call("/", call("/", whole.lookup, guarded), guarded)
        factors = [may_choose, inverse, reowned(whole.weight, OWN_KINDS, OTHER_KINDS), whole.kernel, self._kills]
        term = reduce(_times, factors, timing(self._event).node)
        hazard = self._sums.total(formula, reowned(term, (*OWN_KINDS, *OTHER_KINDS), (*OTHER_KINDS, *OWN_KINDS)))
        if self._event.rate:
            cap = call("/", MOST_HAZARD, LONGEST_STEP)
            self._success = call("/", cap, reowned(call("max", hazard, cap), OWN_KINDS, OTHER_KINDS))
            return replace(timing(self._event), node=call("min", hazard, cap))
        least = reowned(call("max", hazard, _LEAST_HAZARD), OWN_KINDS, OTHER_KINDS)
        self._success = call("/", _any_of(least), least)
        return replace(formula, node=_any_of(hazard))

    def _litter(self, formula: Formula) -> Node:
        if Kind.OTHER not in fish_read(formula.node):
            return formula.node
        if (mean := expectation(formula.node)) is None:
            raise self._refusal(f"{formula} reads the partner, and its mean has no closed form")
        return mean

    def _tally(self, formula: Formula) -> Formula:
        node = formula.node
        if PARTNER_DIED in symbols(node):
            goes_ahead = _either(self._kills, self._success, _ONE)
            share = call("/", _times(self._kills, self._success), goes_ahead)
            node = _over(node, PARTNER_DIED, self._kills if self._kills in (_ZERO, _ONE) else share)
        return self._mean(formula, _over(node, DIED, self._event.dies.node if self._event.dies else _ZERO))

    def _draw(self, is_birth: bool, formulas: Mapping[str, Formula], number: Node) -> list[Node]:
        """A partner counts for as many fish as land after meeting it."""
        nodes = [formula.node for formula in formulas.values() if Kind.OTHER in fish_read(formula.node)]
        weight = _times(self._weight, number if Kind.OTHER in fish_read(number) else _ONE)
        name = partners_name(self._event, is_birth)
        return [self._sums.add(self._partner, weight, None, name, nodes).lookup] if nodes else []


def _times(first: Node, second: Node) -> Node:
    return second if first == _ONE else first if second == _ONE else call("*", first, second)


def _plus(first: Node, second: Node) -> Node:
    return call("+", first, second)


def _either(chance: Node, yes: Node, no: Node) -> Node:
    if yes == no or chance in (_ZERO, _ONE):
        return yes if chance == _ONE else no
    return _plus(_times(chance, yes), _times(call("-", _ONE, chance), no))


def _over(node: Node, outcome: Symbol, chance: Node) -> Node:
    """The mean of a tally over an outcome that is 1 with this chance."""
    return _either(chance, replaced(node, {outcome: _ONE}), replaced(node, {outcome: _ZERO}))


def _any_of(mean: Node) -> Node:
    """The chance that a Poisson count is not 0."""
    return call("-", _ONE, call("exp", call("neg", mean)))
