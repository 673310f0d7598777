"""Which levels of switches may turn back within a step, and so be passed and passed back between its ends."""

from ibm._formula.tree import Kind, Lookup, Node, Symbol, walk
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Environment, Trait

_STEADY = (Kind.PARAMETER, Kind.DIED, Kind.PARTNER_DIED)


def _changing(scenario: Scenario, node: Node) -> set[Symbol | Lookup]:
    """What it reads that can change smoothly."""
    still = {Symbol(Kind.TRAIT, trait.name) for trait in scenario.traits if trait.drift.equals(0)}
    still |= {Symbol(Kind.ENVIRONMENT, v.name) for v in scenario.environment if v.drift.equals(0) and not v.series}
    read = (part for part in walk(node) if isinstance(part, Symbol | Lookup))
    return {part for part in read if isinstance(part, Lookup) or part.kind not in _STEADY} - still


def is_race(scenario: Scenario, level: Node) -> bool:
    """Whether it sets things that change against each other, so that it may turn while none of them does."""
    return len(_changing(scenario, level)) > 1


def may_turn(scenario: Scenario, level: Node) -> bool:
    """Time and age never turn, nor does anything whose drift reads nothing else that changes."""
    changing = _changing(scenario, level)
    if len(changing) != 1:
        return bool(changing)
    (only,) = changing
    if not isinstance(only, Symbol) or only.kind in (Kind.TOTAL, Kind.INTERACTION):
        return True
    movers: tuple[Trait | Environment, ...] = (*scenario.traits, *scenario.environment)
    return any(_changing(scenario, mover.drift.node) - changing for mover in movers if mover.name == only.name)
