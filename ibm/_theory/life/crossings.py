"""Where functions of one variable cross given levels, for many at once."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibm._formula.arrays import Floats
from ibm._formula.switches import is_kink, is_switch, kink_level, switch_level
from ibm._formula.tree import Node, walk
from ibm._theory.life.work import require_room

Ints = NDArray[np.intp]
Level = tuple[Node, Floats | None]  # a tree, and the values at which something changes; None for all whole numbers

AT_ZERO = np.zeros(1)
_MOST_WHOLE = 1e6  # a floor of more than this counts as smooth


def levels_in(roots: Iterable[Node], *, kinks: bool = False) -> list[Level]:
    """The levels of the switches in these trees and, if asked, those at which they bend."""
    found: dict[tuple[Node, bool], None] = {}
    for node in walk(*roots):
        if is_switch(node):
            found[switch_level(node), node.name == "floor"] = None
        elif kinks and is_kink(node):
            found[kink_level(node), False] = None
    return [(node, None if repeats else AT_ZERO) for node, repeats in found]


def ragged(counts: Ints) -> tuple[Ints, Ints]:
    """For so many items of each owner: every item's owner, and its number among that one's."""
    require_room(counts.sum())
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def sums(owner: Ints, amounts: Floats, count: int) -> Floats:
    return np.bincount(owner, amounts, count).astype(np.float64, copy=False)


def distinct(rows: NDArray[Any]) -> tuple[Ints, Ints]:
    """The first column of each kind, in sorted order, and each column's kind: `np.unique`, several times as fast."""
    order = np.lexsort(rows[::-1])
    ordered = rows.take(order, axis=1)
    is_new = np.ones(len(order), bool)
    is_new[1:] = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    kind = np.empty(len(order), np.intp)
    kind[order] = is_new.cumsum() - 1
    return order[is_new], kind


def crossings(
    function: Callable[[Ints, Floats], Floats],
    targets: list[Floats | None],
    lines: int,
    samples: Floats,
    precision: float,
) -> tuple[Ints, Ints, Floats]:
    """The level, the line and the place of each crossing between samples.

    `function(line, place)` gives every level [level, ...] at those places of those lines.
    """
    table = function(np.arange(lines)[:, None], samples[None])
    parts = []
    for index, (values, wanted) in enumerate(zip(table, targets, strict=True)):
        ranks = np.floor(np.clip(values, -_MOST_WHOLE, _MOST_WHOLE)) if wanted is None else wanted.searchsorted(values)
        line, gap = np.nonzero((ranks[:, 1:] != ranks[:, :-1]) & np.isfinite(values[:, 1:] + values[:, :-1]))
        first = ranks[line, gap].astype(np.intp)
        last = ranks[line, gap + 1].astype(np.intp)
        owner, number = ragged(np.abs(last - first))
        rank = np.minimum(first, last)[owner] + number
        parts.append(
            (np.full(len(owner), index), line[owner], gap[owner], rank + 1.0 if wanted is None else wanted[rank])
        )
    level, line, gap, target = map(np.concatenate, zip(*parts, strict=True))

    def excess(which: Ints, places: Floats) -> Floats:
        return function(line[which], places)[level[which], np.arange(len(which))] - target[which]

    ends = [(samples[gap + side], table[level, line, gap + side] - target) for side in (0, 1)]
    return level, line, bracketed_roots(excess, *ends[0], *ends[1], precision)


def bracketed_roots(
    function: Callable[[Ints, Floats], Floats], a: Floats, at_a: Floats, b: Floats, at_b: Floats, precision: float
) -> Floats:
    """By the Illinois method, to this share of each bracket. Every third step bisects, which finds jumps too."""
    roots = a.copy()
    which = np.arange(len(a))
    width = precision * np.abs(b - a)
    rise = precision * np.abs(at_b - at_a)
    for turn in range(round(-10 * np.log10(precision))):
        if not len(which):
            break
        guess = (a + b) / 2 if turn > 3 and turn % 3 else b - at_b * (b - a) / (at_b - at_a)
        roots[which] = guess
        value = function(which, guess)
        is_past = np.sign(value) != np.sign(at_b)
        a = np.where(is_past, b, a)
        at_a = np.where(is_past, at_b, at_a / 2)
        goes_on = (np.abs(value) > rise[which]) & (np.abs(guess - a) > width[which])
        which = which[goes_on]
        a, at_a, b, at_b = (array[goes_on] for array in (a, at_a, guess, value))
    return roots
