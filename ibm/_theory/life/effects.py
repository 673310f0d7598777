"""What motion and events do for each fish at a node, on average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ibm._formula import build
from ibm._formula.arrays import Floats
from ibm._formula.means import expectation
from ibm._formula.tree import (
    DIED,
    Call,
    Formula,
    Kind,
    Lookup,
    Node,
    Number,
    Symbol,
    replaced,
    symbols,
    walk,
)
from ibm._scenario.parts import Event, Trait
from ibm._theory.life.draws import DrawMean
from ibm._theory.life.faults import Bounds, Fault
from ibm._theory.life.programs import (
    ONE,
    ZERO,
    ArrayProgram,
    Values,
    complement,
    extra,
    finite,
    key,
    keys_in,
    product,
    total,
)
from ibm._theory.life.space import LifeSpace

INSTANT = extra("instant rate")  # at which a `when` event happens to the fish at nodes where its condition holds


@dataclass(frozen=True)
class GeneratorTerm:
    """A fixed matrix, of this `kind` and for these traits or this event, that a coefficient multiplies."""

    kind: str
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class EffectValues:
    """Arrays [row, ..., sheet, node], for each fish and, where events have rates, for a unit of time."""

    coefficients: Floats  # of the terms
    dies: Floats  # one row
    bears: Floats  # by the events that give birth
    counts: Floats  # by the counters that these events add to
    faults: list[Fault]


class EventEffects:
    """The effects of events that act together, and of the motion of `meshed` traits.

    `fate` is what they do to the fish itself, and `yields` its young and its counts. `soften` is put to every tree.
    """

    def __init__(
        self,
        space: LifeSpace,
        events: Sequence[Event],
        soften: Callable[[Node], Node] = lambda tree: tree,
        speed: Callable[[str, Node], Node] = lambda _, drift: drift,
        *,
        meshed: Sequence[str] = (),
        is_ongoing: bool = False,
        moves: bool = True,
        fate: bool = True,
        yields: bool = True,
    ) -> None:
        self._space = space
        self.events = tuple(events)
        self._means: dict[str, DrawMean] = {}
        self._checked: dict[Formula, Node] = {}
        self._free: Node = ONE  # where no `when` event is due
        chances = [(event, self._chance(event, is_ongoing, meshed)) for event in events]
        motion = self._motion(meshed, soften, speed) if fate and moves else {}
        fates, dies = self._fates(chances, soften) if fate else ({}, ZERO)
        bears, counts = self._yields(chances) if yields else ({}, {})
        self.terms = [*motion, *fates]
        self.bearers = [event for event in events if event.name in bears]
        self.counters = np.array([space.counters.index(name) for name in counts], np.intp)
        rows = [*motion.values(), *fates.values(), *map(soften, [dies, *bears.values(), *counts.values()])]
        used = keys_in(*rows)
        checked = {formula: tree for formula, tree in self._checked.items() if keys_in(tree) <= used or tree in rows}
        self._bounds = Bounds(space.scenario, list(checked))
        self._program = ArrayProgram([*rows, *checked.values()])
        self._ends = np.cumsum([len(self.terms), 1, len(bears), len(counts)]).tolist()
        self.reads = self._program.reads.union(*(mean.reads for mean in self._means.values()))

    def __call__(self, values: Values, size: int = 1) -> EffectValues:
        """At a field's nodes, of which there are `size`."""
        if self._means:
            values = {**values, **{name: mean(values) for name, mean in self._means.items()}}
        table = self._program.table(values, (1, size))
        terms, dies, bears, counts = self._ends
        faults = self._bounds.faults(table[counts:], values)
        table = finite(table[:counts])
        return EffectValues(table[:terms], table[terms:dies], table[dies:bears], table[bears:], faults)

    def _valid(self, formula: Formula, where: Node = ONE, tree: Node | None = None) -> Node:
        """The formula's tree, kept within its bounds. It is checked, but only where its event can happen."""
        tree = tree or formula.node
        if isinstance(tree, Number) and formula.key.endswith(("drift", "noise", "when")):
            return tree
        self._checked[formula] = build.call("where", where, tree, ZERO)
        role = formula.key.rpartition(".")[2] if formula.key.count(".") == 2 else ""
        if formula.key.startswith("events.") and role in ("rate", "probability", "dies", "offspring"):
            tree = build.call("max", tree, ZERO)
            tree = build.call("min", tree, ONE) if role in ("probability", "dies") else tree
        return build.call("where", where, tree, ZERO)

    def _chance(self, event: Event, is_ongoing: bool, meshed: Sequence[str]) -> Node:
        timing = event.rate or event.probability
        if timing or not is_ongoing or not event.when:
            return self._valid(timing) if timing and not event.on_path else ONE  # the path has settled that
        # A noisy fish at the level itself has met it, whichever side its node stands for.
        holds = build.call("or", self._valid(event.when), ZERO)
        outside = {Symbol(Kind.TRAIT, name): extra(f"outside {name}") for name in meshed if name in self._space.noisy}
        holds = Call("or", (holds, replaced(event.when.node, outside))) if outside else holds
        chance = product(INSTANT, holds, self._free)
        self._free = product(self._free, complement(holds))
        return chance

    def _motion(
        self, meshed: Sequence[str], soften: Callable[[Node], Node], taken: Callable[[str, Node], Node]
    ) -> dict[GeneratorTerm, Node]:
        space = self._space
        rows = dict[GeneratorTerm, Node]()
        for name in meshed:
            if space.traits[name].drift.node != ZERO:
                drift = self._valid(space.traits[name].drift, tree=_with_limit_at_0(space.traits[name]))
                speed = product(taken(name, drift), self._free)
                speed = Lookup("finite part", (speed,))
                rows[GeneratorTerm("slopes", (name,))] = Lookup(f"unblocked {name}", (speed,))
                rows[GeneratorTerm("up", (name,))] = Call("max", (speed, ZERO))
                rows[GeneratorTerm("down", (name,))] = Call("max", (Call("neg", (speed,)), ZERO))
        noises = {name: self._valid(space.traits[name].noise) for name in meshed if name in space.noisy}
        for name, noise in noises.items():
            rows[GeneratorTerm("curvature", (name,))] = product(soften(product(Number(0.5), noise, noise)), self._free)
        for pair in combinations(noises, 2):
            if correlation := space.correlation(*pair):
                covariance = product(Number(correlation / 2), *(noises[name] for name in pair))
                rows[GeneratorTerm("mixed", pair)] = product(soften(covariance), self._free)
        return rows

    def _fates(
        self, chances: list[tuple[Event, Node]], soften: Callable[[Node], Node]
    ) -> tuple[dict[GeneratorTerm, Node], Node]:
        kills = []
        jumps = {}
        for event, chance in chances:
            dies = self._valid(event.dies, chance) if event.dies else ZERO
            kills.append(product(chance, dies))
            if event.set and not event.per_population:
                jumps[GeneratorTerm("jump", (event.name,))] = soften(product(chance, complement(dies)))
        return {GeneratorTerm("leaving"): total([soften(total(kills)), *jumps.values()]), **jumps}, total(kills)

    def _yields(self, chances: list[tuple[Event, Node]]) -> tuple[dict[str, Node], dict[str, Node]]:
        bears = {}
        counts = dict[str, Node]()
        for event, chance in chances:
            if event.name in self._space.counters:
                counts[event.name] = chance
            if event.offspring and event.offspring.node != ZERO:
                mean = self._mean(event.offspring.node)
                bears[event.name] = product(chance, self._valid(event.offspring, chance, mean))
            for name, formula in event.tally.items():
                amount = self._valid(formula, chance, _over_death(formula.node, event))
                counts[name] = total([counts.get(name, ZERO), product(chance, amount)])
        return bears, counts

    def _mean(self, tree: Node) -> Node:
        if (mean := expectation(tree)) is not None:
            return mean
        symbol = extra(f"mean {len(self._means)}")
        self._means[key(symbol)] = DrawMean(tree)
        return symbol


def _with_limit_at_0(trait: Trait) -> Node:
    """A lattice has a node at the wall, where a drift such as Gompertz's x log x has a limit but no value."""
    drift, own = trait.drift.node, Symbol(Kind.TRAIT, trait.name)
    logs = [node for node in walk(drift) if isinstance(node, Call) and node.name in ("log", "log10")]
    if trait.lower != 0 or own not in symbols(*logs):
        return drift
    near, nearer = (replaced(drift, {own: Number(place)}) for place in (1e-100, 1e-200))
    has_limit = Call("<=", (Call("abs", (Call("-", (near, nearer)),)), Number(1e-40)))
    return Call("where", (Call("and", (Call("<=", (own, ZERO)), has_limit)), nearer, drift))


def _over_death(tally: Node, event: Event) -> Node:
    """A tally's mean over whether the fish dies."""
    if DIED not in symbols(tally):
        return tally
    dies = event.dies.node if event.dies else ZERO
    return total(
        build.call("where", chance, product(chance, replaced(tally, {DIED: died})), ZERO)
        for died, chance in ((ONE, dies), (ZERO, complement(dies)))
    )
