"""A scenario prepared for splitting: it stops often, shows what its fish are like, and notes its first passage."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ibm._errors import NotSolvableError
from ibm._fluctuations.conditions import Flags, RiskCondition
from ibm._formula.arrays import Floats
from ibm._formula.build import settled
from ibm._formula.tree import TIME, TRAIT_KINDS, Call, Formula, Kind, Node, Number, Symbol, rewrite, symbols
from ibm._scenario.columns import column_tree, is_symbol
from ibm._scenario.edit import add_entries, derived, document_of, restated
from ibm._scenario.feedback import timing
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns
from ibm._scenario.parts import SAME_TIME, FrozenMap
from ibm._scenario.period import Influences, common_period, influences

_MOST_MOMENTS = 24  # sums over the fish, as each is worked out at every stop
_NEVER = Number(-1e300)  # the threshold once the passage has come, so that the engine stops looking for it


def is_between_records(scenario: Scenario, name: str) -> bool:
    """Whether the column has a value at every time. One that reads `change()` has one only at records."""
    return not any(symbol.kind is Kind.CHANGE for symbol in symbols(column_tree(scenario, name)))


def influences_on(scenario: Scenario, conditions: Iterable[RiskCondition]) -> Influences:
    """What affects the fish or these conditions."""
    names = [condition.column for condition in conditions]
    own = [scenario.outputs.get(name) or Formula(Number(0.0), name, name) for name in names]
    trees = [_without_changes(scenario, column_tree(scenario, name)) for name in names]
    return influences(scenario, [replace(formula, node=tree) for formula, tree in zip(own, trees, strict=True)])


def least_spacing(scenario: Scenario, conditions: Iterable[RiskCondition]) -> float:
    """If chance acts only at scheduled events, the shortest time between them: closer stops would see nothing new."""
    relevant = influences_on(scenario, conditions)
    noises = [trait.noise for trait in scenario.traits]
    noises += [variable.noise for variable in scenario.environment if variable.name in relevant.names]
    unscheduled = [timing(event) for event in relevant.events if event.at is None]
    if any(settled(formula.node, scenario.parameters) != 0 for formula in (*noises, *unscheduled)):
        return 0.0
    gaps = np.diff([moment.time for moment in scenario.timeline if moment.events])
    return float(gaps.min()) if len(gaps) else 0.0


def _without_changes(scenario: Scenario, node: Node) -> Node:
    """With each column in place of its `change()`."""

    def column(part: Node) -> Node:
        if not is_symbol(part, Kind.CHANGE):
            return part
        return TIME if part.name == TIME.name else _without_changes(scenario, column_tree(scenario, part.name))

    return rewrite(node, column)


class Watch:
    """`scenario` has a record at each of `times`. A population *passes* when it first meets any of the conditions.

    With `locates`, a `when` event has the engine find that moment. Otherwise it is seen only at those times.
    """

    def __init__(self, base: Scenario, conditions: Sequence[RiskCondition], times: Floats, locates: bool) -> None:
        self.base = base
        self.conditions = conditions
        self.thresholds = [condition.threshold for condition in conditions]
        self._influences = influences_on(base, conditions)
        self._period = _period_or_end(base, self._influences)
        self._prefix = _unused_prefix(base)
        self._passage = f"{self._prefix}passage" if locates else None
        self.scenario = self._prepared(times)
        self.times = np.array(self.scenario.records)
        self.records = [int(index) for index in self.times.searchsorted(np.multiply(base.records, 1 - SAME_TIME))]
        self.looks_back = 0 if all(is_between_records(base, each.column) for each in conditions) else len(base.outputs)
        self._place = {name: place for place, name in enumerate(self.scenario.state_columns)}
        self._informative = [self._place[name] for name in self._informative_columns()]

    def _prepared(self, times: Floats) -> Scenario:
        document = document_of(self.base)
        document["time"] |= {"end": times[-1], "record": times}
        moments = {
            f"{self._prefix}moment_{place}": of for place, of in enumerate(_moments(self.base, self._influences))
        }
        add_entries(self.base, document, totals=moments)
        if not self._passage:
            return restated(self.base, document)
        # No file could state this condition, which may read outputs or a noisy variable. So it is put in afterwards.
        event = {"per": "population", "when": "N < 0", "tally": {f"{self._passage}_time": "t"}}
        levels = {f"{self._prefix}level_{place}": each.threshold for place, each in enumerate(self.conditions)}
        add_entries(self.base, document, events={self._passage: event}, parameters=levels)
        stated = restated(self.base, document)
        when = Formula(self._first_passage(stated, levels), "the condition", self.label)
        return derived(stated, events=(*stated.events[:-1], replace(stated.events[-1], when=when)))

    @property
    def label(self) -> str:
        return " or ".join(condition.label for condition in self.conditions)

    def _first_passage(self, scenario: Scenario, levels: Iterable[str]) -> Node:
        """The state before the scheduled events of time 0 does not count."""
        is_waiting: Node = Call("<=", (Symbol(Kind.COUNTER, str(self._passage)), Number(0.0)))
        if scenario.timeline[0].events:
            is_waiting = Call("and", (is_waiting, Call(">", (TIME, Number(0.0)))))
        thresholds = (Call("where", (is_waiting, Symbol(Kind.PARAMETER, level), _NEVER)) for level in levels)
        values = (column_tree(scenario, condition.column) for condition in self.conditions)
        tests = (Call("<", pair) for pair in zip(values, thresholds, strict=True))
        return reduce(lambda either, other: Call("or", (either, other)), tests)

    def _informative_columns(self) -> list[str]:
        moments = [total.name for total in self.scenario.totals if total.name.startswith(self._prefix)]
        return [name for name in self.scenario.state_columns if name in ("N", *moments, *self._influences.names)]

    def values(self, states: Floats, times: Floats, drawn: Floats) -> Floats:
        """[condition, population], from `states` [population, the last few records and now, state column]."""
        names = [condition.column for condition in self.conditions]
        if all(name in self._place for name in names):
            return states[:, -1, [self._place[name] for name in names]].T
        parameters = FrozenMap({name: drawn[:, [place]] for place, name in enumerate(self.scenario.uncertain)})
        columns = all_columns(self.scenario, states, parameters, times)
        return np.array([columns[name][:, -1] for name in names])

    def is_met(self, values: Floats) -> Flags:
        return np.any([each.is_met(row) for each, row in zip(self.conditions, values, strict=True)], axis=0)

    def passage_times(self, columns: Floats) -> Floats:
        """As the engine has found them; infinite where it has found none."""
        times = np.full(len(columns), np.inf)
        if self._passage:
            count, total = (columns[:, self._place[name]] for name in (self._passage, f"{self._passage}_time"))
            np.divide(total, count, out=times, where=count > 0)
        return times

    def features(self, columns: Floats) -> Floats:
        """[feature, population]: the columns from which a population's future is forecast."""
        return columns[:, self._informative].T

    def clock(self, time: float) -> float:
        """What the time says of the future: the phase of a period, the share of a run that has none, or nothing."""
        return (time / self._period + SAME_TIME) % 1 - 1 if self._period else 0.0

    def event_counts(self, columns: Floats) -> Floats:
        """How many events each population has had."""
        return columns[:, [self._place[event.name] for event in self.base.events]].sum(axis=1)

    def unseen_events(self, columns: Floats) -> list[str]:
        """Notes on the events of the whole population that matter and are possible, but that none of these has had."""
        stochastic = [event for event in self._influences.events if event.per_population and not event.when]
        possible = [event for event in stochastic if settled(timing(event).node, self.base.parameters) != 0]
        return [
            f"events.{event.name} never happened in a pilot of {len(columns):,} populations. Splitting cannot make it "
            "happen, so what it would lead to may be missing."
            for event in possible
            if (event.at or 0) <= self.times[-1] and not columns[:, self._place[event.name]].any()
        ]


def _period_or_end(scenario: Scenario, relevant: Influences) -> float | None:
    try:
        return common_period(scenario, relevant)
    except NotSolvableError:
        return scenario.end * (1 + 1e-6)


def _unused_prefix(scenario: Scenario) -> str:
    prefix = "risk_"
    while prefix in scenario.origin:
        prefix = f"risk_{prefix}"
    return prefix


def _moments(scenario: Scenario, relevant: Influences) -> list[str]:
    """What to sum over the fish, to describe the traits that matter."""
    read = {name for formula in relevant.formulas for name in formula.reads(*TRAIT_KINDS)}
    read |= {profile.trait for profile in scenario.profiles if profile.name in relevant.names}
    traits = [trait for trait in (*scenario.traits, scenario.age_classes) if trait.name in read]
    powers = [f"{trait.name}^{power}" for power in (1, 2) for trait in traits if not trait.states]
    states = [f"{trait.name} == {state!r}" for trait in traits for state in trait.states[1:] if state.isidentifier()]
    return [*powers, *states][:_MOST_MOMENTS]
