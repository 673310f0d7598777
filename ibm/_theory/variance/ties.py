"""Totals that are always equal, in a `min` or `max` of three or more. Changed one by one, they count too often."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ibm._formula.arrays import Floats, evaluate
from ibm._formula.tree import TIME, Call, Kind, Node, Number, Symbol, rewrite, symbols, walk
from ibm._scenario.edit import derived, with_trees
from ibm._scenario.layout import NO_CLASSES
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FrozenMap
from ibm._scenario.path import Path
from ibm._theory.pde import solve_pde

_SHARED = (Kind.PARAMETER, Kind.TIME, Kind.TOTAL, Kind.ENVIRONMENT, Kind.COUNTER)
_SAME = 1e-9  # of the largest value


def without_ties(scenario: Scenario) -> Scenario:
    """Of two operands that are equal at every record, the first stands for both."""
    formulas = [*scenario.formulas_in_a_run(), *scenario.outputs.values()]
    choices = map(_operands, walk(*(formula.node for formula in formulas)))
    if not any(len(operands) > 2 and sum(map(_is_shared, operands)) > 2 for operands in choices):
        return scenario
    path = Path(scenario)
    columns = solve_pde(scenario, NO_CLASSES, path, tolerance=0.1).records.columns
    named: dict[str, Floats | float] = dict(zip(scenario.state_columns, columns.T, strict=True))
    named |= {**path.parameters(), TIME.name: np.array(scenario.records)}

    def are_equal(first: Node, second: Node) -> bool:
        if not (_is_shared(first) and _is_shared(second)):
            return False
        with np.errstate(all="ignore"):
            one, other = (evaluate(node, {s: named[s.name] for s in symbols(node)}) for node in (first, second))
            return bool(np.abs(one - other).max() < _SAME * np.abs(one).max())

    def untied(node: Node) -> Node:
        operands = _operands(node)
        kept = [each for k, each in enumerate(operands) if not any(are_equal(each, old) for old in operands[:k])]
        return node if kept == operands else reduce(lambda first, second: Call(node.name, (first, second)), kept)  # type: ignore[union-attr]

    outputs = {name: replace(formula, node=rewrite(formula.node, untied)) for name, formula in scenario.outputs.items()}
    return derived(with_trees(scenario, lambda root: rewrite(root, untied)), outputs=FrozenMap(outputs))


def _operands(node: Node, name: str | None = None) -> list[Node]:
    """Of a `min` or a `max`, through those like it."""
    if isinstance(node, Call) and node.name in ((name,) if name else ("min", "max")):
        return [operand for arg in node.args for operand in _operands(arg, node.name)]
    return [node]


def _is_shared(node: Node) -> bool:
    """Whether it reads columns, and nothing of one fish."""
    leaves = [part for part in walk(node) if not isinstance(part, Call | Number)]
    is_plain = all(isinstance(leaf, Symbol) and leaf.kind in _SHARED for leaf in leaves)
    return is_plain and any(leaf.kind not in (Kind.PARAMETER, Kind.TIME) for leaf in symbols(node))
