"""The variance that chance adds to a response u: in a unit of time, or at a scheduled event.

Where g is the generator of one fish's life, the fish n add ⟨n, g(u²) − 2 u g(u)⟩, whether they diffuse, jump or die.
A birth adds the square of its litter's Σu, and twice that sum times the change in the parent's u.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.tree import Call, Draw, Lookup, Node
from ibm._scenario.parts import Event
from ibm._theory.demography.model import LongRunModel, StageAction
from ibm._theory.demography.reduced import InapplicableError
from ibm._theory.demography.system import System
from ibm._theory.life.assignments import as_matrix
from ibm._theory.life.crossings import Ints, sums
from ibm._theory.life.draws import DrawMean
from ibm._theory.life.effects import EventEffects
from ibm._theory.life.programs import Values, finite
from ibm._theory.stationary.shocks import Shock

RANDOM_ENVIRONMENT = "random environment"
_PAIRS = "pairs in a litter"

Form = Callable[[Floats], Floats]  # the variance [column] for responses [unknown, column]


class NoiseSources:
    """A model's sources of chance, for the average of `scale` copies of its population."""

    def __init__(self, model: LongRunModel, shocks: Sequence[Shock], scale: int) -> None:
        space = model.space
        self.scale = scale
        self._model = model
        self._shocks = [shock for shock in shocks if shock.variable in model.free]
        self._moments = {shock: _moments(shock.tree, Call("*", (shock.tree, shock.tree))) for shock in self._shocks}
        self._litters = {event.name: _litter(event.offspring.node) for event in space.events if event.offspring}
        self._alone = {e.name: model.rules.effects([e], is_ongoing=True, moves=False) for e in model.rules.ongoing}
        events = [e.name for e in space.scenario.events if e.offspring or e.dies or (e.set and not e.per_population)]
        noises = [f"{name} noise" for name in space.traits if name in space.noisy]
        self.names = [*events, *noises, *[RANDOM_ENVIRONMENT] * bool(self._shocks)]

    def at(self, system: System, action: StageAction, values: Values, fish: Floats) -> AddedNoise:
        """That of an action on these fish [cohort, node], under these values."""
        parts = [
            (event.name, self._of_event(system, action, event, values, fish.ravel())) for event in action.effects.events
        ]
        arrivals = zip(action.arrivals.bearers, action.arrivals(values).bears, strict=True) if action.arrivals else ()
        for event, bears in arrivals:
            litters = self._litters_of(system, action, event, values, bears)
            parts.append((event.name, _Occurrences(np.ones(1), None, litters, bool(action.event))))
        rows = {name: row for row, name in enumerate(self.names)}
        # An event that only lowers a flag has no row, and adds nothing but the discretisation's own noise.
        forms = [(rows.get(name, -1), form) for name, form in (*parts, *_motion(system, action, values, fish.ravel()))]
        return AddedNoise(system, len(rows), forms, self._noise_driven(system, action, values), self.scale)

    def _of_event(self, system: System, action: StageAction, event: Event, values: Values, fish: Floats) -> Form:
        effects = action.effects if action.event else self._alone[event.name]
        reading = effects(values, system.life.field.size)
        litters = self._litters_of(system, action, event, values, reading.bears[0]) if effects.bearers else None
        generator = _generator(system, effects, values, reading.coefficients)
        return _Occurrences(fish, generator, litters, bool(action.event))

    def _litters_of(self, system: System, action: StageAction, event: Event, values: Values, bears: Floats) -> _Litters:
        field, newborn = system.life.field, action.newborn[event.name]
        shape = (1, 1) if event.per_population else (system.cohorts, field.size)
        kinds = np.zeros(1, np.intp) if event.per_population else field.kinds(newborn.traits)[0]
        read = {**values, _PAIRS: _pairs}
        size, pairs = (np.broadcast_to(finite(mean(read)), shape).ravel() for mean in self._litters[event.name])
        sibs = np.divide(pairs, size, out=np.zeros(size.shape), where=size > 0)
        placing = system.life.transfer(newborn, values).matrix.T
        return _Litters(np.broadcast_to(bears, shape).ravel(), size, sibs, np.tile(kinds, shape[0]), placing)

    def _noise_driven(self, system: System, action: StageAction, values: Values) -> Floats:
        """The variance that each unknown is given by the environment's own chance."""
        variances = np.zeros(system.size)
        name = action.event.name if action.event else None
        for shock in (each for each in self._shocks if each.event == name and (name or action is self._model.flow)):
            if missing := self._moments[shock][0].reads - values.keys():
                raise InapplicableError(
                    f"the chance in '{shock.variable}' reads '{min(missing)}', which nothing else does."
                )
            mean, square = (moment(values).item() for moment in self._moments[shock])
            variances[system.fish_size + self._model.free.index(shock.variable)] = square - mean**2 * bool(name)
        return variances


@dataclass(frozen=True)
class AddedNoise:
    system: System
    count: int  # of sources
    forms: list[tuple[int, Form]]
    noise_driven: Floats
    scale: int

    def __call__(self, responses: Floats) -> Floats:
        """[source, column], with the discretisation's own noise last."""
        added = np.zeros((self.count + 1, responses.shape[1]))
        for row, form in self.forms:
            added[row] += form(responses[: self.system.fish_size]) / self.scale
        if self.noise_driven.any():
            added[-2] += self.noise_driven @ responses**2
        self.system.work.spend(len(self.forms) * (15 + 0.01 * responses.size))
        return added


@dataclass(frozen=True)
class _Litters:
    """Arrays by parent."""

    births: Floats  # in a unit of time, or at the event
    size: Floats  # of a litter, on average
    sibs: Floats  # of a newborn, on average: E k(k − 1) / E k
    kinds: Ints
    placing: Any  # [kind of parent, node]


@dataclass(frozen=True)
class _Occurrences:
    """The chance in one event, or in motion. At a scheduled event each fish has just one try, so its mean is known."""

    fish: Floats
    generator: Any
    litters: _Litters | None = None
    is_scheduled: bool = False

    def __call__(self, responses: Floats) -> Floats:
        fish, litters, change = self.fish, self.litters, np.zeros((1, 1))
        added = np.zeros(responses.shape[1])
        if self.generator is not None:
            change = self.generator @ responses
            added += fish @ (self.generator @ responses**2 - 2 * responses * change)
        if litters:
            youngest = responses[: litters.placing.shape[1]]
            young = (litters.placing @ youngest)[litters.kinds]
            born = fish * litters.births
            added += sums(litters.kinds, born, litters.placing.shape[0]) @ (litters.placing @ youngest**2)
            added += (born * litters.sibs) @ young**2 + 2 * (fish * litters.size) @ (young * change)
            change = change + litters.births[:, None] * young
        return added - fish @ change**2 if self.is_scheduled else added


def _motion(system: System, action: StageAction, values: Values, fish: Floats) -> list[tuple[str, Form]]:
    """Each noise's. Drift has none, but what the elements smear must be counted to keep the number of fish right."""
    owners = {"curvature": "{} noise", "mixed": "{} noise", "slopes": "", "up": "", "down": ""}
    names = [owners[term.kind].format(term.names[0]) if term.kind in owners else None for term in action.effects.terms]
    if not (moving := [name for name in dict.fromkeys(names) if name is not None]):
        return []
    coefficients = action.effects(values, system.life.field.size).coefficients
    part = partial(_generator, system, action.effects, values)
    masks = [np.array([each == name for each in names])[:, None, None] for name in moving]
    return [(name, _Occurrences(fish, part(coefficients * mask))) for name, mask in zip(moving, masks, strict=True)]


def _generator(system: System, effects: EventEffects, values: Values, coefficients: Floats) -> Any:
    """The matrix that acts on a response."""
    coefficients = np.broadcast_to(coefficients, (len(coefficients), system.cohorts, system.life.field.size))
    entries = system.life.generator(effects, values).entries(coefficients)
    system.work.spend(300 + 0.1 * len(entries[0]))
    return as_matrix(*entries, (system.fish_size,) * 2)


def _moments(*trees: Node) -> list[DrawMean]:
    return [DrawMean(tree) for tree in trees]


def _litter(offspring: Node) -> list[DrawMean]:
    """E k and E k(k − 1)."""
    if isinstance(offspring, Draw) and offspring.name == "poisson":
        return _moments(offspring.args[0], Call("*", offspring.args * 2))
    return _moments(offspring, Lookup(_PAIRS, (offspring,)))


def _pairs(size: Floats) -> Floats:
    """E k(k − 1), where k is this size rounded at random."""
    fraction = size % 1
    return size * (size - 1) + fraction * (1 - fraction)
