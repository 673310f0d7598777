"""Narrow pulses are marked with switches that change no value. Steps and parcels then end all across each pulse."""

import math
from dataclasses import replace
from functools import reduce

from ibm._formula.tree import Call, Formula, Node, Number, Symbol
from ibm._scenario.edit import derived, with_formulas
from ibm._scenario.model import Scenario
from ibm._scenario.pulses import Pulse, narrow_pulses

_SPACING = 1 / 3  # leaves an error of about 1e-4 of a pulse


def with_marked_pulses(scenario: Scenario) -> Scenario:
    """One at the start of time or of life needs no marks, as every path is read at its ends."""
    pulses = [pulse for pulse in narrow_pulses(scenario) if not pulse.is_at_start]
    if not pulses:
        return scenario

    def marked(formula: Formula) -> Formula:
        return replace(formula, node=_marked(formula.node, pulses))

    environment = tuple(replace(each, drift=marked(each.drift)) for each in scenario.environment)
    return derived(with_formulas(scenario, marked), environment=environment)


def _marked(root: Node, pulses: list[Pulse]) -> Node:
    """A part becomes `where(mark, part, part)`, with each of its own parts marked first."""
    if isinstance(root, Number | Symbol):
        return root
    node: Node = replace(root, args=tuple(_marked(arg, pulses) for arg in root.args))
    for pulse in (pulse for pulse in pulses if pulse.part == root):
        node = Call("where", (_mark(pulse), node, node))
    return node


def _mark(pulse: Pulse) -> Node:
    """A sum of comparisons, evenly spaced in asinh(level / reach). Rounding the reach lets a sweep compile seldom."""
    reach, count = 2.0 ** round(math.log2(pulse.reach)), math.ceil(math.asinh(pulse.extent) / _SPACING)
    edges = (Number(reach * math.sinh(_SPACING * number)) for number in range(-count, count + 1))
    return reduce(lambda total, each: Call("+", (total, each)), (Call(">", (pulse.level, edge)) for edge in edges))
