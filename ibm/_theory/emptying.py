"""Walls that fish reach in a finite time though their drift vanishes there, as a gut that empties at the rate √x.

A path meets such a wall at a tangent, so an error ε in the trait is one of about √ε in the time of arrival.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ibm._formula.arrays import evaluate
from ibm._formula.tree import Call, Kind, Lookup, Symbol, symbols, walk
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Trait

_GAPS = np.array([[1e-10], [1e-8]])  # of the range
_OTHERS = np.array([0, 0.3, 1, 3, 30])  # values that are tried for all else that a drift reads
_POWERS = (0.05, 0.95)


@dataclass(frozen=True)
class EmptyingWall:
    """Near it, the speed goes as a `power` of the distance."""

    trait: str
    place: float
    inward: int  # +1 at the lower wall, and −1 at the upper
    power: float


def emptying_walls(scenario: Scenario) -> Iterator[EmptyingWall]:
    for trait in filter(_has_root, scenario.traits):
        for place, inward in ((trait.lower, 1), (trait.upper, -1)):
            values = {symbol: scenario.parameters.get(symbol.name, _OTHERS) for symbol in symbols(trait.drift.node)}
            values[Symbol(Kind.TRAIT, trait.name)] = place + inward * _GAPS * (trait.upper - trait.lower)
            with np.errstate(all="ignore"):
                near, far = -inward * evaluate(trait.drift.node, values)
                powers = np.log(far / near) / np.log(_GAPS[1] / _GAPS[0])
            for power in powers[(near > 0) & (powers > _POWERS[0]) & (powers < _POWERS[1])][:1]:
                yield EmptyingWall(trait.name, place, inward, round(float(power), 2))


def _has_root(trait: Trait) -> bool:
    if not trait.noise.equals(0) or trait.name not in trait.drift.reads(Kind.TRAIT):
        return False
    nodes = list(walk(trait.drift.node))
    has_power = any(isinstance(node, Call) and node.name in ("sqrt", "^") for node in nodes)
    return has_power and not any(isinstance(node, Lookup) for node in nodes)
