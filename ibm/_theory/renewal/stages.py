"""Stages of life that may be briefer than a step.

Within a step, growth takes one move and tallies go by the mean number alive. For a stage within it, all levels of
refinement would then agree, however far off that is.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.means import has_draws
from ibm._formula.switches import switches
from ibm._formula.tree import Node, replaced
from ibm._theory.life.meshes import entry_marks, probes, thresholds
from ibm._theory.life.programs import ONE, ArrayProgram, Values, finite, keys_in, traits_in
from ibm._theory.life.space import LifeSpace

_STANDS_OUT = 3.0  # times the rate on either side
_SAME = 1e-6  # of a trait's value or of the run: thresholds any closer differ only by rounding


def briefest_stage(space: LifeSpace, sharp: Collection[str], shared: Values) -> float:
    """The least time in which fish pass a window in a drift, or in young or tallies, that change meanwhile."""
    moving = space.moving & set(sharp)
    rated = [event for event in space.fish_events if event.rate and (event.offspring or event.tally)]
    trees = [e.rate.node for e in rated if e.rate and _change_smoothly(space, [f.node for f in e.formulas()])]
    trees += [drift for name in moving if _change_smoothly(space, [drift := space.traits[name].drift.node])]
    names = traits_in(*switches(*trees)) & moving
    return min((time for name in names for time in _windows(space, name, trees, shared)), default=math.inf)


def _change_smoothly(space: LifeSpace, trees: list[Node]) -> bool:
    flat = dict.fromkeys(switches(*trees), ONE)
    return not space.moving.isdisjoint(traits_in(*(replaced(tree, flat) for tree in trees)))


def _windows(space: LifeSpace, name: str, trees: list[Node], shared: Values) -> Iterator[float]:
    """Their durations. One may also start where fish enter."""
    trait, values = space.traits[name], probes(space, shared, 16)
    top = max(trait.upper, 2 * space.scenario.end) if name == "age" else trait.upper
    levels = np.array(list(thresholds(space, name, shared, top).values()))
    ends = np.union1d(levels, entry_marks(space, name, shared)[0])
    rates = ArrayProgram(tree for tree in trees if keys_in(tree) <= values.keys() and not has_draws(tree))

    def at(program: ArrayProgram, places: Floats) -> Floats:
        return np.abs(finite(program.table({**values, name: places}, (16, len(places)))))

    low, high, widths = ends[:-1], ends[1:], np.diff(ends)
    before, after = (
        at(rates, end + side * widths / 100) * np.isin(end, levels) for end, side in ((low, -1), (high, 1))
    )
    is_window = (at(rates, low + widths / 2) > _STANDS_OUT * np.maximum(before, after)).any(axis=(0, 1))
    is_window &= (np.isin(low, levels) | np.isin(high, levels)) & (widths > _SAME * (np.abs(high) + space.scenario.end))
    speeds = at(ArrayProgram([trait.drift.node]), low + widths / 2).max(axis=(0, 1))
    yield from (widths / speeds)[is_window].tolist()
