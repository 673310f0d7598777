"""The part of a scenario that decides its long run, and the period with which that repeats."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ibm._errors import NotSolvableError, RunError
from ibm._formula.tree import Formula, Kind
from ibm._scenario.edit import derived, with_sums
from ibm._scenario.feedback import reads_any, shared_names, timing
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, FrozenMap
from ibm._scenario.period import Influences, common_period
from ibm._theory.life.programs import ONE, ZERO, keys_in
from ibm._theory.life.work import CrowdedError


class InapplicableError(Exception):
    """A quantity does not exist for this scenario, or could not be found. The message says why."""


FAILURES = (InapplicableError, CrowdedError, RunError, np.linalg.LinAlgError)


def reason_for(error: Exception) -> str:
    if isinstance(error, np.linalg.LinAlgError):
        return "the search for it failed."
    return str(error) or "it needs more nodes or steps than the limit of work allows."


def is_stocked(scenario: Scenario) -> bool:
    """Whether fish go on arriving."""
    return any(event.per_population and _has_young(event) for event in _lasting(scenario))


def breeds(scenario: Scenario) -> bool:
    return any(not event.per_population and event.offspring for event in _lasting(scenario))


def _lasting(scenario: Scenario) -> list[Event]:
    return [event for event in scenario.events if event.at is None or event.every]


def _has_young(event: Event) -> bool:
    return bool(event.offspring) and all(item.node != ZERO for item in (timing(event), event.offspring) if item)


def reduced_scenario(scenario: Scenario, *, arrivals: bool, reported: bool) -> Scenario:
    """The scenario without what passes (single events) or affects no fish; `arrivals` keeps those.

    With `reported`, it keeps the totals, tallies and mere counts that read nothing more than is kept anyway.
    """
    lasting = _lasting(scenario)
    lives = [e for e in lasting if not e.per_population and (e.dies or e.set or e.offspring)]
    stocking = [event for event in lasting if event.per_population and event.offspring and arrivals]
    formulas = [item for trait in scenario.traits for item in (trait.drift, trait.noise)]
    formulas += [item for event in lives for item in _without(event.formulas(), event.tally)]
    formulas += [item for event in stocking for item in _without(event.formulas(), event.tally, event.set)]
    needed = _needed(scenario, formulas)
    shown = needed | {"N"}
    for item in (item for stage in scenario.stages for item in stage) if reported else ():
        shown |= {item.name} if _is_plain(item.of, shown) else set()
    totals = [item for item in scenario.totals if item.name in shown]
    shown = needed | _needed(scenario, [item.of for item in totals]) | {item.name for item in totals}
    counted = [e for e in lasting if reported and not e.per_population and _is_plain(timing(e), shown | {"N"})]
    kept = [
        e
        for e in scenario.events
        if e in (*lives, *stocking) or (e in counted and not e.every) or needed & e.set.keys()
    ]
    tallies = [
        name
        for name in scenario.tallies
        if reported
        and all(e in kept and _is_plain(e.tally[name], shown | {"N"}) for e in scenario.events if name in e.tally)
    ]

    def trimmed(event: Event) -> Event:
        if not (event.per_population or event.tally):
            return event
        tally = FrozenMap({name: item for name, item in event.tally.items() if name in tallies})
        if not event.per_population:
            return replace(event, tally=tally)
        changes = FrozenMap({name: item for name, item in event.set.items() if name in needed})
        return replace(event, tally=tally, set=changes, offspring=event.offspring if event in stocking else None)

    environment = tuple(variable for variable in scenario.environment if variable.name in needed)
    core = derived(scenario, environment=environment, events=tuple(map(trimmed, kept)), tallies=tuple(tallies))
    stages = [tuple(item for item in stage if item.name in shown) for stage in scenario.stages]
    return core if tuple(stages) == scenario.stages else with_sums(core, stages)


def _without(formulas: Iterable[Formula], *tables: Mapping[str, Formula]) -> list[Formula]:
    left_out = {id(item) for table in tables for item in table.values()}
    return [item for item in formulas if id(item) not in left_out]


def _is_plain(formula: Formula, known: set[str]) -> bool:
    return shared_names(formula) <= known and not formula.reads(Kind.TIME)


def _needed(scenario: Scenario, formulas: Iterable[Formula]) -> set[str]:
    """The sums, counters and environment variables that these formulas read, directly or not."""
    sources: dict[str, list[Formula]] = {item.name: [item.of] for stage in scenario.stages for item in stage}
    for variable in scenario.environment:
        setters = [event for event in scenario.events if variable.name in event.set]
        jumps = [item for event in setters for item in (timing(event), event.set[variable.name])]
        sources[variable.name] = [variable.drift, variable.noise, *jumps]
    needed: set[str] = set()
    while formulas:
        more = {name for formula in formulas for name in shared_names(formula)} - needed
        needed |= more
        formulas = [formula for name in more for formula in sources.get(name, ())]
    return needed


def lasting_formulas(core: Scenario) -> list[Formula]:
    return [*core.dynamics(), *(item.of for stage in core.stages for item in stage)]


def require_fixed(core: Scenario, whole: Scenario) -> None:
    """Refuse a reduced scenario that is uncertain or never settles. `whole` is the scenario that it came from."""
    counted = [name for event in whole.events if event.per_population for name in (event.name, *event.tally)]
    formulas = (*lasting_formulas(core), *(variable.initial for variable in core.environment))
    for formula in formulas if counted or core.uncertain else ():
        for name in sorted(keys_in(formula.node) & core.uncertain.keys()):
            raise InapplicableError(
                f"the parameter '{name}' is uncertain. Put it at its median with --central, or fix it with --set."
            )
        if counted and reads_any([formula], counted):
            raise InapplicableError(f"{formula} reads a count of population events, which never settles.")
    for variable in core.environment:
        if variable.series and len(set(variable.series.values)) > 1:
            raise InapplicableError(f"'{variable.name}' follows a series, so the rates do not repeat.")
    for event in core.events:
        if event.per_population and (event.when or (event.set and not (event.rate or event.every or event.at == 0))):
            raise InapplicableError(f"the event '{event.name}' does not act at regular times.")


def chance_in(core: Scenario) -> str | None:
    """What makes the environment of a reduced scenario random, as a message would say it."""
    for variable in core.environment:
        if variable.noise.node != ZERO:
            return f"'{variable.name}' is noisy"
    for event in (event for event in core.events if event.on_path and timing(event).node != ZERO):
        if event.rate or timing(event).node != ONE or any(item.draws for item in event.set.values()):
            return f"the event '{event.name}' acts by chance"
    return None


def period_of(core: Scenario) -> float | None:
    """The least time after which all of a reduced scenario repeats; None if nothing depends on time."""
    try:
        return common_period(core, Influences(tuple(lasting_formulas(core)), core.events, frozenset()))
    except NotSolvableError as error:
        raise InapplicableError(str(error).removeprefix(f"{core.source}: ")) from None
