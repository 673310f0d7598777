"""Which formulas can be seen from their form never to be negative."""

from ibm._formula.tree import TRAIT_KINDS, Call, Kind, Lookup, Node, Number, Symbol
from ibm._scenario.factors import is_condition
from ibm._scenario.model import Scenario

_COUNTS = (Kind.TIME, Kind.DIED, Kind.PARTNER_DIED)


def is_never_negative(scenario: Scenario, node: Node) -> bool:
    """False if that is not known."""
    if isinstance(node, Number):
        return node.value >= 0
    if isinstance(node, Call):
        return _is_so_by_call(node, [is_never_negative(scenario, arg) for arg in node.args])
    if isinstance(node, Lookup) or (isinstance(node, Symbol) and node.kind is Kind.TOTAL):
        sums = (item for stage in scenario.stages for item in stage if item.name == node.name)
        return all(is_never_negative(scenario, item.of.node) for item in sums)
    if isinstance(node, Symbol) and node.kind in TRAIT_KINDS:
        return node.name == "age" or any(trait.name == node.name and trait.lower >= 0 for trait in scenario.traits)
    if isinstance(node, Symbol) and node.kind is Kind.PARAMETER:
        return scenario.parameters.get(node.name, -1) >= 0
    return isinstance(node, Symbol) and node.kind in _COUNTS


def _is_so_by_call(node: Call, of_args: list[bool]) -> bool:
    if node.name == "^":
        exponent = node.args[1]
        return of_args[0] or (isinstance(exponent, Number) and exponent.value % 2 == 0)
    if node.name in ("+", "*", "/", "min", "floor", "tanh", "where"):
        return all(of_args[node.name == "where" :])
    return node.name in ("exp", "sqrt", "abs") or is_condition(node) or (node.name == "max" and any(of_args))
