"""The resolved scenario: validated, immutable, and with every default filled in."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from ibm._formula.tree import Formula, Kind
from ibm._scenario.parts import (
    Environment,
    Event,
    Founders,
    FrozenMap,
    Interaction,
    Moment,
    Profile,
    Sum,
    Total,
    Trait,
)
from ibm._scenario.resolve import resolve_stored


@dataclass(frozen=True, repr=False)
class Scenario:
    """One life history, as `ibm.load` returns it.

    Only the attributes below, `columns` and `with_parameters` are public. The others serve the engine and the
    solvers, and may change between releases.

    Attributes
    ----------
    title
        The file's `title`.
    source
        The file or bundled name that it was read from.
    end
        The time at which a run ends.
    records
        The times at which results are recorded.
    parameters
        The value of each parameter that is not uncertain.

    Examples
    --------
    >>> scenario = ibm.load("birth_death")
    >>> scenario.end, scenario.records[:3], scenario.columns
    (5.0, (0.0, 0.5, 1.0), ('N', 'births', 'deaths'))
    """

    title: str
    source: str  # the file or bundled name, for messages
    end: float
    records: tuple[float, ...]
    step: float | None
    parameters: FrozenMap[float]  # the fixed ones
    uncertain: FrozenMap[Formula]  # drawn once for each replicate, each after those that it reads
    traits: tuple[Trait, ...]  # age is not among them
    correlation: tuple[tuple[float, ...], ...]  # between the traits' noises; positive semi-definite
    age_classes: Trait  # only for reporting: age has no walls
    totals: tuple[Total, ...]  # N is not among them
    profiles: tuple[Profile, ...]
    interactions: tuple[Interaction, ...]
    stages: tuple[tuple[Sum, ...], ...]  # totals, profiles and interactions; each reads only N and earlier stages
    environment: tuple[Environment, ...]
    founders: tuple[Founders, ...]
    events: tuple[Event, ...]
    tallies: tuple[str, ...]
    outputs: FrozenMap[Formula]  # in the file's order
    timeline: tuple[Moment, ...]  # from 0 to `end`: every record, scheduled event and row of a series
    sliders: FrozenMap[tuple[float, float]]  # the dashboard's ranges, for the parameters that are given one
    notes: tuple[str, ...]  # what the loader has to tell the user
    features: FrozenMap[str] = field(compare=False)  # each kind of key that it uses, with the first of that kind
    origin: str = field(compare=False)  # JSON of the file and the tables that it read, to resolve it again

    def __repr__(self) -> str:
        return f"<Scenario {self.source}: {self.title}>"

    @property
    def state_columns(self) -> tuple[str, ...]:
        """What the engine and the solvers record, in order: N, totals, environment, event counts, tallies."""
        declared: tuple[Total | Environment | Event, ...] = (*self.totals, *self.environment, *self.events)
        return ("N", *(item.name for item in declared), *self.tallies)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of `series.csv` after `replicate` and `time`."""
        hidden = {total.name for total in self.totals if total.hidden}
        return (*(name for name in self.state_columns if name not in hidden), *self.outputs, *self.uncertain)

    def dynamics(self) -> Iterator[Formula]:
        """The formulas that move the population on: drifts, noises and events. Totals and founders are left out."""
        movers: tuple[Trait | Environment, ...] = (*self.traits, *self.environment)
        for mover in movers:
            yield from (mover.drift, mover.noise)
        for event in self.events:
            yield from event.formulas()

    def formulas_in_a_run(self) -> list[Formula]:
        """Those, and the formulas of totals, profiles and interactions."""
        return [*self.dynamics(), *(item.of for stage in self.stages for item in stage)]

    def formulas_of_fish(self) -> list[Formula]:
        """Those, and the formulas of the founders' traits."""
        return [*self.formulas_in_a_run(), *(formula for group in self.founders for formula in group.traits.values())]

    def outputs_in_order(self) -> list[str]:
        """Each after those that it reads."""
        needs = {name: formula.reads(Kind.OUTPUT, Kind.CHANGE) for name, formula in self.outputs.items()}
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]

    def with_parameters(self, /, **values: float | str) -> Scenario:
        """The same scenario with other values for some of its parameters.

        Parameters
        ----------
        **values
            For each parameter to change, a number or a formula. Parameters that are formulas of it follow.

        Examples
        --------
        >>> ibm.load("birth_death").with_parameters(M="b / 2").parameters["M"]
        0.45
        """
        return Scenario(**resolve_stored(json.loads(self.origin), self.source, values, self.title))
