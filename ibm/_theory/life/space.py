"""A scenario made ready for solving: its traits, with age and flags among them, and which of those are sharp."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ibm._formula import build
from ibm._formula.means import continuous_draws
from ibm._formula.switches import COMPARISONS
from ibm._formula.tree import Call, Formula, Kind, Node, Number, Symbol, replaced, symbols, walk, with_args
from ibm._scenario.edit import with_formulas
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, FrozenMap, Profile, Trait
from ibm._theory.life.programs import ONE, ZERO, keys_in, traits_in
from ibm._theory.marks import with_open_windows

_REARMS = " rearms"  # ends the name of an event that only lowers a flag


def bound(scenario: Scenario, parameters: Mapping[str, float]) -> Scenario:
    """The scenario with these parameters written into its formulas, so that one of 0 switches its term off."""
    known: dict[Node, Node] = {Symbol(Kind.PARAMETER, name): Number(value) for name, value in parameters.items()}

    def folded(node: Node) -> Node:
        if isinstance(node, Number | Symbol):
            return known.get(node, node)
        args = tuple(map(folded, node.args))
        if not isinstance(node, Call):
            return with_args(node, args)
        return ZERO if node.name == "*" and ZERO in args else build.call(node.name, *args)

    def bind(formula: Formula) -> Formula:
        return replace(formula, node=folded(formula.node)) if keys_in(formula.node) & parameters.keys() else formula

    return with_formulas(scenario, bind) if parameters else scenario


class LifeSpace:
    """The traits that matter, and the events and founders with only those.

    A trait matters if it is `reported`, or decides what happens. A `when` event whose condition can outlast it gets a
    flag: a trait that it raises, and that a further event lowers. So every condition turns false when its event fires.
    """

    def __init__(self, scenario: Scenario, reported: Collection[str] = ()) -> None:
        self.scenario = scenario = with_open_windows(scenario)
        self.sums = [item for stage in scenario.stages for item in stage]
        self.counters = (*(event.name for event in scenario.events), *scenario.tallies)
        every = {trait.name: trait for trait in (*scenario.traits, scenario.age_classes)}
        kept = self._mattering(every, reported)
        self.traits = {name: trait for name, trait in every.items() if name in kept}
        self.is_age_reported = "age" in reported
        events = [self._trimmed(event) for event in scenario.events]
        events = [each for event in events for each in self._flagged(event)]
        self.events = [replace(e, newborn=self._with_flags(e.newborn)) if e.offspring else e for e in events]
        self.founders = [replace(group, traits=self._with_flags(group.traits)) for group in scenario.founders]
        self.fish_events = [event for event in self.events if not event.per_population]
        self.continuous = {name for name, trait in self.traits.items() if not trait.states}
        self.noisy = {name for name, trait in self.traits.items() if trait.noise.node != ZERO}
        self.moving = self.noisy | {name for name, trait in self.traits.items() if trait.drift.node != ZERO}

    def _mattering(self, traits: Mapping[str, Trait], reported: Collection[str]) -> set[str]:
        events = self.scenario.events
        roots = [item.of.node for item in self.sums]
        for event in events:
            own = (event.rate, event.probability, event.when, event.dies, event.offspring, *event.tally.values())
            roots += [formula.node for formula in own if formula]
        kept = {*reported, *(item.trait for item in self.sums if isinstance(item, Profile))}
        more = kept | traits_in(*roots)
        tables = [table for event in events for table in (event.set, event.newborn)]
        tables += [group.traits for group in self.scenario.founders]
        while more:
            kept |= more
            roots = [formula.node for name in more for formula in (traits[name].drift, traits[name].noise)]
            roots += [table[name].node for table in tables for name in more if name in table]
            more = set(traits_in(*roots) - kept)
        return kept

    def _trimmed(self, event: Event) -> Event:
        if event.per_population or event.set.keys() <= self.traits.keys():
            return event
        return replace(event, set=FrozenMap({name: item for name, item in event.set.items() if name in self.traits}))

    def _with_flags(self, table: Mapping[str, Formula]) -> FrozenMap[Formula]:
        flags = {name: Formula(ZERO, name, "0") for name in self.traits if name not in table}
        return FrozenMap({name: formula for name, formula in table.items() if name in self.traits} | flags)

    def _flagged(self, event: Event) -> list[Event]:
        if event.per_population or not event.when or (event.dies and event.dies.equals(1)):
            return [event]
        after = replaced(event.when.node, {Symbol(Kind.TRAIT, name): item.node for name, item in event.set.items()})
        if not any(item.draws for item in event.set.values()) and build.settled(after, self.scenario.parameters) == 0:
            return [event]
        name = f"{event.name} flag"
        condition = event.when.node
        flag = Symbol(Kind.TRAIT, name)
        down, up = (Formula(node, name, "") for node in (ZERO, ONE))
        self.traits[name] = Trait(name, 0, 1, down, down, 2, states=("armed", "spent"))
        fires = replace(event.when, node=Call("and", (condition, Call("not", (flag,)))))
        rearms = replace(event.when, node=Call("and", (Call("not", (condition,)), flag)))
        nothing = FrozenMap[Formula]()
        return [
            replace(event, when=fires, set=FrozenMap({**event.set, name: up})),
            Event(
                event.name + _REARMS, False, None, None, rearms, None, FrozenMap({name: down}), None, nothing, nothing
            ),
        ]

    def formulas(self) -> Iterator[Formula]:
        """All that a living fish is put to."""
        yield from (formula for trait in self.traits.values() for formula in (trait.drift, trait.noise))
        yield from (formula for event in self.fish_events for formula in event.formulas())
        yield from (item.of for item in self.sums)

    @cached_property
    def own_trees(self) -> list[Node]:
        """Those trees with every trait as that of the living fish: a newborn's are written out in its parent's."""
        newborn = [formula for event in self.fish_events for formula in event.newborn.values()]
        trees = [formula.node for formula in self.formulas() if formula not in newborn]
        trees += [tree for event in self.fish_events for tree in self.written_out(event.newborn).values()]
        return list(dict.fromkeys(tree for tree in trees if traits_in(tree)))

    def written_out(self, table: Mapping[str, Formula]) -> dict[str, Node]:
        """A new fish's traits as trees in which a trait is its parent's."""
        trees: dict[str, Node] = {}
        for name, formula in table.items():
            changes: dict[Node, Node] = {}
            for symbol in symbols(formula.node) if traits_in(formula.node) else ():
                if symbol.kind is Kind.PARENT:
                    changes[symbol] = Symbol(Kind.TRAIT, symbol.name)
                elif symbol.kind is Kind.TRAIT:
                    changes[symbol] = self._clipped(symbol.name, trees[symbol.name])
            trees[name] = replaced(formula.node, changes)
        return trees

    def _clipped(self, name: str, tree: Node) -> Node:
        trait = self.traits[name]
        if trait.states:
            return tree
        inside = build.call("max", tree, Number(trait.lower))
        return inside if name == "age" else build.call("min", inside, Number(trait.upper))

    def walls(self, name: str) -> tuple[float, float]:
        trait = self.traits[name]
        return trait.lower, np.inf if name == "age" else trait.upper

    def correlation(self, first: str, second: str) -> float:
        names = [trait.name for trait in self.scenario.traits]
        return self.scenario.correlation[names.index(first)][names.index(second)]

    def oldest(self, parameters: Mapping[str, float]) -> float:
        """The age past which nothing tells fish apart, or infinity."""
        age = Symbol(Kind.TRAIT, "age")
        ages = [self.scenario.age_classes.upper if self.is_age_reported else 0.0]
        if age in self.own_trees or any(getattr(item, "trait", "") == "age" for item in self.sums):
            return np.inf
        for node in walk(*(tree for tree in self.own_trees if "age" in traits_in(tree))):
            if any(isinstance(arg, Symbol) and arg.name == "age" for arg in getattr(node, "args", ())):
                is_compared = isinstance(node, Call) and node.name in COMPARISONS
                level = build.settled(node.args[1], parameters) if is_compared else None  # type: ignore[union-attr]
                ages.append(np.inf if level is None else level)
        return max(ages)

    def spread(self, *, scatter: bool = False) -> set[str]:
        """The traits in which chance makes fish that were born alike differ without end.

        With `scatter`, also those that scheduled events or inheritance may split into ever more values.
        """
        spread = set(self.noisy)
        newborn = [(event, self.written_out(event.newborn)) for event in self.fish_events]
        while True:
            before = len(spread)
            spread |= {name for name, trait in self.traits.items() if traits_in(trait.drift.node) & spread}
            for event, young in newborn:
                is_ongoing = bool(event.rate or (event.when and traits_in(event.when.node) & spread))
                for name, formula in event.set.items():
                    read = traits_in(formula.node)
                    if is_ongoing or scatter or name in spread or read & spread or continuous_draws(formula.node):
                        spread |= {name, *read}
                for name, tree in young.items():
                    is_copy = tree == Symbol(Kind.TRAIT, name) and not (scatter and name in self.moving)
                    is_mixed = not is_copy and (is_ongoing or scatter or continuous_draws(tree))
                    if traits_in(tree) and (is_mixed or traits_in(tree) & spread):
                        spread.add(name)
            if len(spread) == before:
                return spread
