"""Which shared values depend on the population, and which formulas read them."""

from collections.abc import Iterable, Iterator

from ibm._formula.tree import INTERACTION_KINDS, Formula, Kind, Lookup, Node, Number, Symbol, walk
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event


def shared_names(formula: Formula) -> frozenset[str]:
    if isinstance(formula.node, Number):
        return frozenset()
    return formula.reads(Kind.TOTAL, Kind.ENVIRONMENT, Kind.COUNTER, *INTERACTION_KINDS) | formula.profiles


def reads_any(formulas: Iterable[Formula | None], names: Iterable[str]) -> bool:
    wanted = set(names)
    return any(formula and shared_names(formula) & wanted for formula in formulas)


def timing(event: Event) -> Formula:
    """The formula that says whether the event happens."""
    return next(formula for formula in (event.rate, event.probability, event.when) if formula)


def fed_back(scenario: Scenario) -> set[str]:
    """The totals, profiles and interactions, and the counters and environment variables that depend on the fish."""
    names = {"N", *(item.name for stage in scenario.stages for item in stage)}
    while True:
        more = {item.name for item in scenario.environment if reads_any((item.drift, item.noise), names)}
        for event in scenario.events:
            is_fed = not event.per_population or reads_any([timing(event)], names)
            changed = {**event.tally, **(event.set if event.per_population else {})}
            more |= {name for name, formula in changed.items() if is_fed or reads_any([formula], names)}
            more |= {event.name} if is_fed else set()
        if more <= names:
            return names
        names |= more


def life_formulas(scenario: Scenario) -> Iterator[Formula]:
    """Those that decide how a fish grows, jumps and dies, as against those of its births and tallies."""
    for trait in scenario.traits:
        yield from (trait.drift, trait.noise)
    for event in scenario.events:
        if not event.per_population and (event.dies or event.partner_dies or event.set or event.when):
            yield from (timing(event), *event.set.values())
            yield from filter(None, (event.partner, event.dies, event.partner_dies))


def has_feedback(scenario: Scenario) -> bool:
    """Whether anything depends on the population as a whole. If not, the prediction is the exact mean at any size."""
    formulas = [*scenario.dynamics(), *(total.of for total in scenario.totals)]
    is_read = any(
        formula.profiles or formula.reads(Kind.TOTAL, Kind.COUNTER, *INTERACTION_KINDS) for formula in formulas
    )
    return is_read or any(event.partner for event in scenario.events)


def sums_read(nodes: Iterable[Node]) -> set[str]:
    """The totals, profiles and interactions that these trees name, N among them."""
    return {
        node.name
        for node in walk(*nodes)
        if isinstance(node, Lookup) or (isinstance(node, Symbol) and node.kind in (Kind.TOTAL, *INTERACTION_KINDS))
    }


def sums_needed(scenario: Scenario, nodes: Iterable[Node]) -> set[str]:
    """The totals, profiles and interactions that these trees read, directly or through other sums."""
    needed = sums_read(nodes)
    for stage in reversed(scenario.stages):
        needed |= sums_read(item.of.node for item in stage if item.name in needed)
    return needed
