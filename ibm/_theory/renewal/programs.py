"""The programs that a cohort's life is worked out with. Every level of refinement uses the same."""

from collections.abc import Sequence
from functools import cached_property

from ibm._formula.tree import Node
from ibm._scenario.feedback import has_feedback
from ibm._scenario.parts import Event
from ibm._theory.life.assignments import Assignment
from ibm._theory.life.effects import EventEffects
from ibm._theory.life.life import Rules
from ibm._theory.life.programs import ArrayProgram, keys_in
from ibm._theory.renewal.bends import Bends
from ibm._theory.renewal.characteristics import Characteristics, Thresholds


class LifePrograms:
    """`reads` has the shared values that lives depend on. With none, they are the same at all times."""

    def __init__(self, rules: Rules) -> None:
        space = rules.space
        self.rules = rules
        self.ongoing = self._fate_and_yields(rules.ongoing, True)
        instant = [event for event in rules.ongoing if event.when]
        self.instant = self._fate_and_yields(instant, False) if instant else None
        self.whens = [event for event in space.fish_events if event.when and event not in rules.ongoing]
        self.conditions = ArrayProgram(event.when.node for event in self.whens if event.when)
        sums = [item.of.node for item in space.sums]
        sharp = set(rules.sharp) & space.continuous
        self.in_sums = Thresholds(rules, sums, sharp)
        rates = [*_rates(rules), *(sums if has_feedback(space.scenario) else ())]
        self.in_rates = Thresholds(rules, rates, sharp)
        self.motion = Characteristics(rules, rates)
        self.shared = frozenset(
            ["t", "N", *space.counters, *(item.name for item in (*space.sums, *space.scenario.environment))]
        )
        self.interactions = {item.name for item in space.scenario.interactions}  # which differ from fish to fish
        self.plain_totals = {item.name for item in space.scenario.totals if not keys_in(item.of.node) & self.shared}
        self.reads = self.shared & self.motion.reads.union(
            self.in_rates.program.reads,
            self.ongoing[0].reads,
            keys_in(*(item.node for event in self.whens for item in event.formulas())),
            keys_in(*(item.node for event in rules.ongoing for item in event.set.values())),
        )
        weather = self.reads & {"t", *(variable.name for variable in space.scenario.environment)}
        self.bends = Bends(rules, _rates(rules), weather)
        self.has_paths = bool(self.motion.moving or self.bends or self.in_rates.program.reads & weather)
        self.is_diffusion = len(rules.meshed) > 1 and set(rules.meshed) <= space.noisy  # in several traits
        self.cascades = any(event.when and event.offspring for event in space.fish_events)
        self._effects: dict[str, EventEffects] = {}
        self._thresholds: dict[str, Thresholds] = {}

    def _fate_and_yields(self, events: Sequence[Event], moves: bool) -> tuple[EventEffects, EventEffects]:
        fateful = [event for event in events if event.dies or event.set or event.when]
        fate = self.rules.effects(fateful, is_ongoing=True, moves=moves, yields=False)
        return fate, self.rules.effects(events, is_ongoing=True, fate=False)

    @cached_property
    def arrivals(self) -> EventEffects:
        """Of the population events that go on at a rate."""
        space = self.rules.space
        return EventEffects(space, [e for e in space.events if e.per_population and e.rate and not e.on_path])

    @cached_property
    def alike(self) -> dict[str, Assignment] | None:
        """The young of each event that gives birth at a rate, unless some inherit or may breed at once."""
        bearers = (*self.ongoing[1].bearers, *self.arrivals.bearers)
        young = {event.name: self.rules.newborn(event) for event in bearers}
        return None if self.cascades or any(each.traits for each in young.values()) else young

    def effects(self, event: Event) -> EventEffects:
        """Of one that happens at a moment."""
        if event.name not in self._effects:
            self._effects[event.name] = self.rules.effects([event])
        return self._effects[event.name]

    def in_event(self, event: Event) -> Thresholds:
        if event.name not in self._thresholds:
            trees = [item.node for item in event.formulas() if item not in event.newborn.values()]
            self._thresholds[event.name] = Thresholds(self.rules, trees, self.rules.space.continuous)
        return self._thresholds[event.name]


def _rates(rules: Rules) -> list[Node]:
    """The trees that act on fish all the time, other than the drifts of sharp traits."""
    traits = [rules.space.traits[name] for name in rules.gridded]
    formulas = [item for e in rules.ongoing for item in (e.rate, e.dies, e.offspring, *e.tally.values())]
    return [item.node for item in (*formulas, *(each for t in traits for each in (t.drift, t.noise))) if item]
