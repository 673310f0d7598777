"""The one way to make a scenario from another: its statement is edited, and the loader checks that like any file."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ibm._errors import ScenarioError, shorten, suggestion
from ibm._formula.medians import median
from ibm._formula.scope import PARAMETER
from ibm._formula.tree import Formula, Kind, Node, Number
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FrozenMap
from ibm._scenario.reader import Reader, in_order
from ibm._scenario.resolve import resolve_stored
from ibm._scenario.section import Section
from ibm._tables import Table

Document = dict[str, Any]


def document_of(scenario: Scenario) -> Document:
    """A copy of the scenario's TOML, as tables and lists."""
    return json.loads(scenario.origin)["document"]


def files_read(scenario: Scenario) -> list[str]:
    """The tables that the scenario reads, as its file names them."""
    return list(json.loads(scenario.origin)["tables"])


def tables_read(scenario: Scenario) -> dict[str, Table]:
    return {file: Table.from_json(saved) for file, saved in json.loads(scenario.origin)["tables"].items()}


def parameter_formulas(scenario: Scenario) -> dict[str, Node]:
    """Each parameter's tree as the file gives it, after those that it reads."""
    top = Section(scenario.source, "", document_of(scenario))
    section = top.table("parameters")
    if not any(isinstance(entry, str) for entry in section.entries.values()):
        return {name: Number(value) for name, value in scenario.parameters.items()}
    reader = Reader(top, tables_read(scenario).__getitem__)
    formulas = {name: reader.formula(section, name, PARAMETER) for name in section}
    order = in_order({name: formula.reads(Kind.PARAMETER) for name, formula in formulas.items()}, section)
    return {name: formulas[name].node for name in order}


def read_by_settings(scenario: Scenario) -> set[str]:
    """All the words in the traits' ranges and correlations and in the events' schedules, with shorthand written out."""
    document = document_of(scenario)
    tables = [*document.get("traits", {}).values(), *document.get("events", {}).values()]
    unread = [table.get(key) for table in tables for key in ("range", "correlation", "at", "every")]
    words: set[str] = set()
    while new := set(re.findall(r"[^\W\d]\w*", json.dumps(unread, ensure_ascii=False))) - words:
        unread = [document.get("define", {}).get(word) for word in new]
        words |= new
    return words


def restated(scenario: Scenario, document: Document, tables: Mapping[str, Table] | None = None) -> Scenario:
    """The scenario that `document` states. It may read these `tables`, and the files that `scenario` read."""
    stored = json.loads(scenario.origin)["tables"] | {file: table.to_json() for file, table in (tables or {}).items()}
    origin = {"document": json.loads(json.dumps(document, default=_plain)), "tables": stored}
    return Scenario(**resolve_stored(origin, scenario.source, {}, scenario.title))


def with_step(scenario: Scenario, step: float) -> Scenario:
    """The scenario with a step that ibm chose. Nothing else depends on the step, so nothing is resolved again."""
    origin = json.loads(scenario.origin)
    origin["document"]["time"]["step"] = step
    return replace(scenario, step=step, origin=json.dumps(origin))


def derived(scenario: Scenario, **fields: Any) -> Scenario:
    """A working copy with other resolved fields, which no file could state.

    It has no statement, so editing or repeating it fails rather than silently bringing the old fields back.
    """
    return replace(scenario, origin="null", **fields)


def with_formulas(scenario: Scenario, change: Callable[[Formula], Formula]) -> Scenario:
    """The scenario with every formula but its outputs changed."""

    def changed(item: object) -> object:
        if isinstance(item, Formula):
            return change(item)
        if isinstance(item, FrozenMap):
            return FrozenMap({name: changed(each) for name, each in item.items()})
        return item

    def parts(items: Iterable[object]) -> tuple[object, ...]:
        return tuple(type(item)(**{name: changed(each) for name, each in vars(item).items()}) for item in items)

    fields = {name: parts(getattr(scenario, name)) for name in ("traits", "environment", "founders", "events")}
    return with_sums(derived(scenario, **fields), [parts(stage) for stage in scenario.stages])


def with_trees(scenario: Scenario, change: Callable[[Node], Node]) -> Scenario:
    return with_formulas(scenario, lambda formula: replace(formula, node=change(formula.node)))


def with_sums(scenario: Scenario, stages: Iterable[Iterable[object]]) -> Scenario:
    """With these totals, profiles and interactions alone."""
    kept = tuple(stage for stage in map(tuple, stages) if stage)
    named = {item.name: item for stage in kept for item in stage}  # type: ignore[attr-defined]
    kinds = {
        kind: tuple(named[item.name] for item in getattr(scenario, kind) if item.name in named)
        for kind in ("totals", "profiles", "interactions")
    }
    return derived(scenario, stages=kept, **kinds)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise ScenarioError(f"{shorten(repr(value))} cannot stand in a scenario. Give a number or a formula.")


def timed(scenario: Scenario, end: float, record: float | list[float] | None = None) -> Scenario:
    """The scenario with another end and other records; by default, only 0 and the end."""
    document = document_of(scenario)
    document["time"] |= {"end": end, "record": end if record is None else record}
    return restated(scenario, document)


def central(scenario: Scenario) -> Scenario:
    """The scenario with each drawn parameter at its median. A parameter that is a formula of those follows them."""
    values = dict(scenario.parameters)
    for name, formula in scenario.uncertain.items():
        values[name] = median(formula.node, values)
    drawn = {name: values[name] for name, formula in scenario.uncertain.items() if formula.draws}
    return scenario.with_parameters(**drawn) if drawn else scenario


def extended(scenario: Scenario, **tables: Mapping[str, Any]) -> Scenario:
    """The scenario with further entries in its tables, as in `totals={"adults": "age >= 2"}`."""
    document = document_of(scenario)
    add_entries(scenario, document, **tables)
    return restated(scenario, document)


def add_entries(scenario: Scenario, document: Document, **tables: Mapping[str, Any]) -> None:
    for table, entries in tables.items():
        for name, entry in entries.items():
            if name in document.setdefault(table, {}):
                raise ScenarioError(
                    f"{scenario.source}: the analysis adds {table}.{name}, which is taken. Rename yours."
                )
            document[table][name] = entry


def require(scenario: Scenario, what: str, name: str, choices: Mapping[str, Any] | tuple[str, ...]) -> None:
    """Refuse a `name` that is not one of the scenario's columns, traits or the like."""
    if name not in choices:
        advice = suggestion(str(name), choices, f"{what}s")
        raise ScenarioError(f"{scenario.source}: there is no {what} '{shorten(str(name))}'. {advice}")
