"""The sizes by which a tape's perturbations are measured."""

from collections.abc import Mapping

import numpy as np

from ibm._formula.arrays import OPERATIONS, Floats
from ibm._formula.tree import Call, Draw, Kind, Lookup, Node, Number
from ibm._scenario.factors import is_condition
from ibm._theory.pde.space import ParcelSpace

_CANCELLED = 1e-6  # of its terms' size: a value that stays smaller is only what they leave as they cancel


def tape_scales(space: ParcelSpace, sizes: Floats, parameters: Mapping[str, float]) -> Floats:
    """From a solve's `sizes`. A variable or tally that stays at 0 while its terms do not takes on their size."""
    names = [*space.places, *space.shared]
    known = {**parameters, **dict(zip(names, sizes.tolist(), strict=True))}
    terms = {item.name: _gross(item.drift.node, known) * space.scenario.end for item in space.moving}
    for event in space.events:
        for name, formula in event.tally.items():
            terms[name] = terms.get(name, 0.0) + known.get(event.name, 0.0) * _gross(formula.node, known)
    gross = np.nan_to_num([terms.get(name, 0.0) for name in names], posinf=0)
    return np.where(sizes < _CANCELLED * gross, gross, np.where(sizes > 0, sizes, 1.0))


def _gross(node: Node, sizes: Mapping[str, float]) -> float:
    """About the size that it would have if no terms cancelled."""
    if isinstance(node, Number):
        return abs(node.value)
    if isinstance(node, Draw | Lookup) or is_condition(node):
        return 1.0
    if not isinstance(node, Call):
        return 1.0 if node.kind is Kind.DIED else abs(sizes.get(node.name, 1.0))
    parts = [np.float64(_gross(arg, sizes)) for arg in node.args]
    if node.name in ("*", "/", "^", "sqrt"):
        return float(OPERATIONS[node.name](*parts))
    return float(max(parts[node.name == "where" :])) if node.name in ("+", "-", "neg", "abs", "where") else 1.0
