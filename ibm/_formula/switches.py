"""Switches: the comparisons and floors at which a formula jumps as what it reads changes smoothly."""

import math
from typing import TypeGuard

from ibm._formula.tree import Call, Node, Number, walk

COMPARISONS = ("<", "<=", ">", ">=")  # "==" is left only between states, which never change smoothly
SWITCHES = (*COMPARISONS, "floor")
_KINKS = ("min", "max", "abs")


def is_switch(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name in SWITCHES


def switches(*roots: Node) -> list[Call]:
    """Each distinct switch in these trees, after those that its arguments hold."""
    return [node for node in walk(*roots) if is_switch(node)]


def equalities(*roots: Node) -> list[Call]:
    """The tests of two numbers for equality, each of which is a pair of comparisons."""
    pairs = (node for node in walk(*roots) if isinstance(node, Call) and node.name == "and")
    return [node for node in pairs if _is_equality(*node.args)]


def _is_equality(low: Node, high: Node) -> bool:
    if not (is_switch(low) and is_switch(high) and (low.name, high.name) == (">=", "<=")):
        return False
    (value, least), (same, most) = low.args, high.args
    if isinstance(least, Number) and isinstance(most, Number):
        return value == same and math.isclose(least.value, most.value, rel_tol=1e-6, abs_tol=1e-300)
    return value == same and isinstance(least, Call) and isinstance(most, Call) and least.args == most.args


def switch_level(switch: Call) -> Node:
    """The value whose sign decides a comparison, or at whose whole numbers a floor jumps."""
    return switch.args[0] if switch.name == "floor" else Call("-", switch.args)


def is_kink(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name in _KINKS


def kink_level(kink: Call) -> Node:
    """The value at whose 0 it bends."""
    return kink.args[0] if kink.name == "abs" else Call("-", kink.args)


def kink_levels(*roots: Node) -> list[Node]:
    return [kink_level(node) for node in walk(*roots) if is_kink(node)]
