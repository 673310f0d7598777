"""Formulas restated with further switches and the same values, so that a solver cannot step over anything narrow.

Solvers find a threshold by the sign of its level at two ends, which misses one that is passed and passed back.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

from ibm._formula.build import settled
from ibm._formula.means import continuous_draws
from ibm._formula.switches import COMPARISONS, SWITCHES
from ibm._formula.tree import OTHER_KINDS, Call, Kind, Node, Number, Symbol, replaced, rewrite, symbols, walk
from ibm._scenario.edit import with_trees
from ibm._scenario.model import Scenario
from ibm._scenario.pulses import OTHER_WAVE, Pulse, narrow_pulses
from ibm._scenario.signs import is_never_negative

_ZERO = Number(0.0)
_SPACING = 1 / 4  # of a pulse's marks, which leaves an error of about 3e-5 of it
_WIDE_SPACING = 0.8  # the same where refinement divides what lies between them
_BROAD = 0.5  # a wave is above such a height, and below it, for at least a third of its period
_UNSETTLED = (Kind.TRAIT, Kind.PARENT, Kind.TIME, Kind.ENVIRONMENT)  # a total may settle on a switch, and chatter
_ANY = (*_UNSETTLED, Kind.TOTAL, Kind.COUNTER)
_MOST_FOLDS = 3  # in one comparison, each of which doubles it


def with_open_windows(scenario: Scenario) -> Scenario:
    """Each level then runs one way between switches: `abs(x - 5) < 1` has one at 4 and one at 6."""
    trees = [formula.node for formula in scenario.formulas_of_fish()]
    found = [node for node in walk(*trees) if isinstance(node, Call) and node.name in COMPARISONS]
    if all(_opened(scenario, node) == node for node in found):
        return scenario
    return with_trees(scenario, lambda root: rewrite(root, partial(_opened, scenario)))


def with_marked_pulses(scenario: Scenario) -> Scenario:
    """Steps and parcels then end all across each narrow pulse."""
    pulses = [pulse for pulse in narrow_pulses(scenario, scenario.formulas_of_fish()) if pulse.needs_marks]
    return with_trees(scenario, partial(_marked, pulses)) if pulses else scenario


def marks_of(pulse: Pulse) -> list[Node]:
    """Levels that pass 0 one after another, all across it."""
    return [Call("-", mark.args) for mark in _marks(pulse, _WIDE_SPACING)]


def _opened(scenario: Scenario, node: Node, folds: int = _MOST_FOLDS) -> Node:
    if not (isinstance(node, Call) and node.name in COMPARISONS and folds):
        return node
    node = _without_square(scenario, node)
    size, bound = node.args
    if isinstance(size, Call) and size.name == "abs" and _passes_zero(scenario, size.args[0], _ANY):
        edges = (_opened(scenario, Call(node.name, (side, bound)), folds - 1) for side in _fold(size)[1:])
        return Call("and" if node.name[0] == "<" else "or", tuple(edges))
    parts = list(_smooth_parts(*node.args))
    for part in parts:
        level, *sides = _fold(part)
        if sides and _passes_zero(scenario, level):
            cases = (_opened(scenario, replaced(node, {part: side}), folds - 1) for side in sides)
            return Call("where", (Call(">", (level, _ZERO)), *cases))
    if _is_broad_wave(scenario, node):
        return node
    turns = [level for part in parts for level in _turns(part) if _passes_zero(scenario, level)]
    return _with_switches(node, [Call(">", (level, _ZERO)) for level in dict.fromkeys(turns)])


def _smooth_parts(*nodes: Node) -> Iterator[Call]:
    """The calls in these trees, from the roots down to any switch."""
    for node in nodes:
        if isinstance(node, Call) and node.name not in SWITCHES:
            yield node
            yield from _smooth_parts(*node.args)


def _passes_zero(scenario: Scenario, level: Node, moving: tuple[Kind, ...] = _UNSETTLED) -> bool:
    """Whether it may, as symbols of these kinds change, or continuous draws."""
    kinds = {symbol.kind for symbol in symbols(level)}
    varies = not kinds.isdisjoint(moving) or bool(continuous_draws(level))
    return varies and kinds.isdisjoint(OTHER_KINDS) and not is_never_negative(scenario, level)


def _without_square(scenario: Scenario, comparison: Call) -> Call:
    """`u^2 < c` as `abs(u) < sqrt(c)`, where c is a positive number."""
    square, bound = comparison.args
    if not (isinstance(square, Call) and square.name == "^" and square.args[1] == Number(2.0)):
        return comparison
    is_positive = isinstance(bound, Number) and bound.value > 0
    if not (is_positive and _passes_zero(scenario, square.args[0], _ANY)):
        return comparison
    return Call(comparison.name, (Call("abs", square.args[:1]), Number(math.sqrt(bound.value))))  # type: ignore[union-attr]


def _is_broad_wave(scenario: Scenario, comparison: Call) -> bool:
    wave, bound = comparison.args
    height = settled(bound, scenario.parameters) if isinstance(wave, Call) and wave.name in OTHER_WAVE else None
    return height is not None and abs(height) <= _BROAD


def _turns(part: Call) -> list[Node]:
    """Levels that are 0 where this call turns back, or to either side of that."""
    if part.name in OTHER_WAVE:
        return [Call(OTHER_WAVE[part.name], part.args)]
    if part.name == "^" and isinstance(part.args[1], Number) and part.args[1].value % 2 == 0:
        return [part.args[0]]
    return list(part.args) if part.name == "*" and _move_together(*part.args) else []


def _fold(part: Call) -> tuple[Node, ...]:
    """At a kink where a call may turn back: a level, and the call's values above and below its 0."""
    if part.name == "abs":
        return part.args[0], part.args[0], Call("neg", part.args)
    if part.name in ("min", "max") and _move_together(*part.args):
        return Call("-", part.args), *part.args[:: 1 if part.name == "max" else -1]
    return (part,)


def _move_together(first: Node, second: Node) -> bool:
    return any(symbol.kind is not Kind.PARAMETER for symbol in symbols(first) & symbols(second))


def _with_switches(node: Node, switches: list[Call]) -> Node:
    if not switches:
        return node
    return Call("where", (reduce(lambda total, each: Call("+", (total, each)), switches), node, node))


def _marked(pulses: list[Pulse], root: Node) -> Node:
    if isinstance(root, Number | Symbol):
        return root
    node = replace(root, args=tuple(_marked(pulses, arg) for arg in root.args))
    return _with_switches(node, [mark for pulse in pulses if pulse.part == root for mark in _marks(pulse)])


def _marks(pulse: Pulse, spacing: float = _SPACING) -> list[Call]:
    """Evenly spaced in asinh(level / reach). Rounding the reach lets a sweep compile seldom."""
    reach = 2.0 ** round(math.log2(pulse.reach))
    count = math.ceil(math.asinh(pulse.extent * pulse.reach / reach) / spacing) + 1
    return [Call(">", (pulse.level, Number(reach * math.sinh(spacing * k)))) for k in range(-count, count + 1)]
