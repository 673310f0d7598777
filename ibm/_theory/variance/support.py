"""What the variance refuses before it starts."""

from collections.abc import Iterator

from ibm._errors import NotSolvableError
from ibm._formula.build import settled
from ibm._formula.means import has_draws
from ibm._formula.switches import switches
from ibm._formula.tree import INTERACTION_KINDS, TRAIT_KINDS, Call, Kind, Lookup, Node, Symbol, walk
from ibm._scenario.factors import is_condition
from ibm._scenario.features import CORE, LOG_CLASSES, PAIRS, Support
from ibm._scenario.layout import NO_CLASSES
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event
from ibm._theory.pde.space import ParcelSpace

SUPPORT = Support("the variance", CORE | LOG_CLASSES | PAIRS)

_ROUNDING = 1e-6  # a count that is compared with no more than this is compared with 0


def depends_on_population(space: ParcelSpace, nodes: list[Node]) -> bool:
    leaves = frozenset().union(*map(space.leaves, nodes))
    names = space.reads(nodes, *INTERACTION_KINDS) | (space.shared_read(nodes) & space.stochastic)
    return bool(names) or any(isinstance(leaf, Lookup) for leaf in leaves)


def refusal(scenario: Scenario, reason: str) -> NotSolvableError:
    return NotSolvableError(f"{scenario.source}: the variance cannot be predicted: {reason} Simulate it instead.")


def require_support(scenario: Scenario) -> ParcelSpace:
    """Returns the space of its columns."""
    SUPPORT.require(scenario)
    space = ParcelSpace(scenario, NO_CLASSES)
    for event in scenario.events:
        for reason in (*_faults(space, event), *_faults_of_meeting(scenario, space, event)):
            raise refusal(scenario, reason)
    return space


def _faults(space: ParcelSpace, event: Event) -> Iterator[str]:
    for formula in event.formulas():
        kinds = (Kind.TRAIT,) if formula in event.newborn.values() else ()
        levels = [node.args[0] for node in walk(formula.node) if isinstance(node, Lookup)]
        if has_draws(*levels) or space.reads(levels, *kinds):
            yield f"{formula} reads a profile at a draw, or at a newborn's own trait."
    for switch in switches(event.when.node) if event.when and not event.per_population else ():
        if moves_among_fish(space, switch):
            # Fish fire at the extremes of the level's random path, which no linear theory follows.
            yield f"{event.when} compares a trait with a level that moves with the population."


def _faults_of_meeting(scenario: Scenario, space: ParcelSpace, event: Event) -> Iterator[str]:
    for formula in event.formulas() if event.partner else ():
        for switch in switches(formula.node):
            is_drawn = has_draws(switch) and depends_on_population(space, [switch])
            if is_drawn or (moves_among_fish(space, switch) and not _asks_if_any(scenario, switch)):
                yield f"{formula}, in an event with a partner, has a threshold that moves with the population."


def moves_among_fish(space: ParcelSpace, switch: Call) -> bool:
    is_own = space.reads([switch], *TRAIT_KINDS) & set(space.places) or space.reads([switch], *INTERACTION_KINDS)
    return bool(is_own) and depends_on_population(space, [switch])


def _asks_if_any(scenario: Scenario, switch: Call) -> bool:
    """As `prey > 0` does, of an interaction that counts fish. No small change in their density throws it."""
    counts = {item.name for item in scenario.interactions if is_condition(item.of.node)}
    levels = [settled(side, scenario.parameters) for side in switch.args]
    is_count = any(isinstance(side, Symbol) and side.name in counts for side in switch.args)
    return is_count and any(level is not None and abs(level) < _ROUNDING for level in levels)
