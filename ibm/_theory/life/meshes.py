"""A first field for a scenario, with edges at its thresholds and where fish enter, and ways to refine one."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ibm._errors import NotSolvableError
from ibm._formula.arrays import ROUNDING, Floats
from ibm._formula.build import clock_slack_for, settled
from ibm._formula.means import continuous_draws, has_draws
from ibm._formula.switches import equalities
from ibm._formula.tree import Call, Kind, Node, Number, Symbol, replaced, walk
from ibm._scenario.parts import Founders, Profile
from ibm._scenario.pulses import narrow_pulses
from ibm._theory.life.axis import ElementAxis
from ibm._theory.life.crossings import Ints, Level, crossings, levels_in, ragged
from ibm._theory.life.draws import DrawQuadrature, QuadratureRule
from ibm._theory.life.programs import ArrayProgram, Values, finite, keys_in, traits_in
from ibm._theory.life.space import LifeSpace
from ibm._theory.life.work import CrowdedError

_SAMPLES = np.unique(
    np.concatenate([np.linspace(0, 1, 200), np.geomspace(1e-12, 1, 50), 1 - np.geomspace(1e-9, 1, 20)])
)
_MOST_ANCHORS = 300
_MOST_JUMPS = 3
_MOST_VALUES = 400  # that a trait may take, and still be kept on points
_MOST_LINES = 256  # combinations of discrete states, in the search for thresholds
_GRADING = 6  # an element is at most about this many times as wide as the next
_LEAST_ELEMENTS = 3
_BUMP_SAMPLES = 4001
_PULSE_EDGES = np.array([-6, -3, -1, 1, 3, 6])  # in its widths
_CURVED = {"exp", "sin", "cos", "tanh", "^", "/"}  # a formula without these has no narrow bump
_PROBE_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37])


def probes(space: LifeSpace, shared: Values, count: int) -> dict[str, Any]:
    """Fish [count, 1] spread evenly over the traits' ranges and states. Sums that are not given are 0."""
    values: dict[str, Any] = dict.fromkeys(("N", "t", "died", *space.counters), np.float64(0))
    values |= {item.name: np.zeros_like if isinstance(item, Profile) else np.float64(0) for item in space.sums}
    values |= {name: value for name, value in shared.items() if not np.ndim(value)}
    for row, (name, trait) in enumerate(space.traits.items()):
        step = _PROBE_STEPS[row % len(_PROBE_STEPS)] + row // len(_PROBE_STEPS) / math.pi
        shares = ((np.arange(count)[:, None] + 0.5) * step) % 1
        values[name] = (
            np.floor(shares * len(trait.states)) if trait.states else trait.lower + shares * (trait.upper - trait.lower)
        )
    return values


def passages(levels: list[Level], name: str, values: Values, samples: Floats, lines: int = 1) -> dict[object, float]:
    """Where levels are passed as `name` goes through the samples, by label. `values` may differ between lines."""
    program = ArrayProgram(tree for tree, _ in levels)

    def table(line: Ints, places: Floats) -> Floats:
        read = {each: values[each][line] if np.ndim(values[each]) else values[each] for each in program.reads - {name}}
        return program.table({**read, name: places}, np.broadcast_shapes(line.shape, places.shape))

    found = np.zeros(0)
    # A window inside a floor or a kink may lie between samples, so a second search starts from what the first found.
    for _ in range(1 + any(bool(levels_in([tree], kinks=True)) for tree, _ in levels)):
        hair = 1e-9 * np.abs(found)
        places = np.union1d(samples, np.clip(np.concatenate([found - hair, found + hair]), samples[0], samples[-1]))
        level, line, found = crossings(table, [targets for _, targets in levels], lines, places, 1e-11)
    numbers = np.arange(len(found)) - np.searchsorted(level * lines + line, level * lines + line)
    return dict(zip(zip(level.tolist(), line.tolist(), numbers.tolist(), strict=True), found.tolist(), strict=True))


def switch_times(
    trees: list[Node], parameters: Values, end: float, space: LifeSpace | None = None, kinks: bool = False
) -> Floats:
    """The times up to `end` at which a switch on time alone is thrown; or on the discrete states of a `space` too."""
    timed = [tree for tree in trees if "t" in keys_in(tree)]
    known = parameters.keys() | (space.traits.keys() - space.continuous if space else ())
    levels = [
        level
        for level in levels_in(timed, kinks=kinks)
        if keys_in(level[0]) - known == {"t"} and not has_draws(level[0])
    ]
    states, lines = _all_states(space, levels) if space else ({}, 1)
    if lines > _MOST_LINES:
        raise CrowdedError
    found = passages(levels, "t", {**parameters, **states}, np.linspace(0, end, _BUMP_SAMPLES), lines) if levels else {}
    return _apart(np.zeros(0), np.array(list(found.values())), lambda times: 1e-9 * times + 10 * clock_slack_for(end))


@lru_cache(maxsize=64)
def threshold_levels(space: LifeSpace, name: str) -> list[Level]:
    """Those of the formulas, and the places from which a jump of fixed size lands on one."""
    trees = [tree for tree in space.own_trees if name in traits_in(tree)]
    levels = [level for level in levels_in(trees, kinks=True) if not has_draws(level[0])]
    jumps = [event.set[name].node for event in space.fish_events if name in event.set and not event.set[name].draws]
    own = Symbol(Kind.TRAIT, name)
    levels += [(replaced(tree, {own: jump}), targets) for jump in jumps[:_MOST_JUMPS] for tree, targets in levels]
    return [level for level in levels if traits_in(level[0]) & space.continuous == {name}]


def thresholds(space: LifeSpace, name: str, shared: Values, top: float) -> dict[object, float]:
    """The values of a trait, up to `top`, at which some formula jumps or bends, given these shared values."""
    known = {each for each, value in shared.items() if np.isscalar(value)} | space.traits.keys()
    levels = [level for level in threshold_levels(space, name) if keys_in(level[0]) <= known]
    states, lines = _all_states(space, levels)
    if not levels or lines > _MOST_LINES:
        return {}
    low = space.traits[name].lower
    return passages(levels, name, {**shared, **states}, low + (top - low) * _SAMPLES, lines)


def _all_states(space: LifeSpace, levels: list[Level]) -> tuple[dict[str, Floats], int]:
    """Every combination of the discrete traits that the levels read, unless there are too many; and their number."""
    names = sorted(traits_in(*(tree for tree, _ in levels)) - space.continuous)
    shape = [len(space.traits[each].states) for each in names]
    if (lines := math.prod(shape)) > _MOST_LINES:
        return {}, lines
    return dict(zip(names, np.indices(shape).reshape(len(shape), lines) * 1.0, strict=True)), lines


def survey_values(group: Founders) -> dict[str, Floats]:
    return {f"row.{name}": np.array(cells) for name, cells in group.survey.columns.items()} if group.survey else {}


def _entries(space: LifeSpace, name: str) -> Iterator[tuple[Node, Values]]:
    """The trees that give a trait a new value, each with the survey's cells that it may read."""
    for group in space.founders:
        yield space.written_out(group.traits)[name], survey_values(group)
    for event in space.events:
        if event.offspring:
            yield space.written_out(event.newborn)[name], {}
        if name in event.set and not event.per_population:
            yield event.set[name].node, {}


def _outcomes(space: LifeSpace, name: str, tree: Node, values: Values) -> tuple[Floats, Floats]:
    """A tree's values within the walls, and their chances."""
    quadrature = DrawQuadrature([tree])
    count = max((np.size(values[each]) for each in keys_in(tree)), default=1)
    outcomes = quadrature(values, count, dict.fromkeys(quadrature.draws, QuadratureRule(12, 2, 4.0)))
    found = quadrature.program.table(outcomes.values, outcomes.owner.shape)[0]
    return np.clip(found, *space.walls(name))[np.isfinite(found)], outcomes.chance[np.isfinite(found)]


def countable_values(space: LifeSpace, name: str, parameters: Values) -> Floats | None:
    """All the values that a trait can take, if it does not move and they are few."""
    entries = [] if name in space.moving else list(_entries(space, name))
    known = {*parameters, name, *(space.traits.keys() - space.continuous)}
    if not entries or any(continuous_draws(tree) or keys_in(tree) - known - set(cells) for tree, cells in entries):
        return None
    values = np.zeros(0)
    fresh = np.zeros(0)
    while len(fresh) or not len(values):
        found = [np.zeros(0)]
        for tree, cells in entries:
            read = sorted(traits_in(tree))
            choices = [fresh if each == name else np.arange(len(space.traits[each].states)) * 1.0 for each in read]
            if (name in read) == bool(len(values)):
                grids = {each: grid.ravel() for each, grid in zip(read, np.meshgrid(*choices), strict=True)}
                found.append(_outcomes(space, name, tree, {**parameters, **cells, **grids})[0])
        width = space.traits[name].upper - space.traits[name].lower
        fresh = _apart(values, np.concatenate(found), lambda places, width=width: 1e-9 * width + 0 * places)  # type: ignore[misc]
        values = np.union1d(values, fresh)
        if not 0 < len(values) <= _MOST_VALUES:
            return None
    return values


def _apart(old: Floats, new: Floats, gap: Any) -> Floats:
    """Those of the new places that are farther than `gap(places)` from the old ones and from one another."""
    new = np.unique(new)
    old = np.concatenate([[-np.inf], old, [np.inf]])
    after = old.searchsorted(new).clip(1, len(old) - 1)
    new = new[np.minimum(new - old[after - 1], old[after] - new) > gap(new)]
    return new[np.diff(new, prepend=-np.inf) > gap(new)]


def with_edges(edges: Floats, more: Floats, share: float = 0.02) -> Floats:
    """The edges and those further ones that would cut more than this share off an element, or off their own spacing."""
    more = np.unique(more[(more > edges[0]) & (more < edges[-1])])
    spacing = np.diff(np.concatenate([edges[:1], more, edges[-1:]]))

    def gap(places: Floats) -> Floats:
        own = np.maximum(spacing[:-1], spacing[1:])[more.searchsorted(places)]
        return np.maximum(
            share * np.minimum(np.diff(edges)[edges.searchsorted(places) - 1], own), 1e-7 * np.abs(places)
        )

    return np.union1d(edges, _apart(edges, more, gap))


def graded(edges: Floats) -> Floats:
    """With further edges, so that widths grow by degrees."""
    while True:
        widths = np.diff(edges)
        left = np.append(np.inf, widths[:-1]) * _GRADING / 2
        right = np.append(widths[1:], np.inf) * _GRADING / 2
        is_wide = widths > 2 * np.minimum(left, right)
        if not is_wide.any():
            return edges
        edges = np.union1d(edges, np.where(left < right, edges[:-1] + left, edges[1:] - right)[is_wide])


def first_axis(
    space: LifeSpace, name: str, shared: Values, order: int, oldest: float, time: float = 0.0
) -> ElementAxis:
    """`oldest` ends the axis of age. If a `time` is given, edges also mark how far fish go in it once they enter."""
    trait = space.traits[name]
    low = trait.lower
    high = oldest if name == "age" else trait.upper
    slack = clock_slack_for(space.scenario.end) if name == "age" else 0.0
    anchors = thresholds(space, name, shared, high)
    inner = _distinct_anchors(anchors, (low, high), slack)
    values = probes(space, shared, 16)
    motion = ArrayProgram([trait.drift.node, trait.noise.node])
    marks, atoms = entry_marks(space, name, shared)
    speed, noise = np.abs(finite(motion.table({**values, name: marks}, (16, len(marks))))).max(axis=1)
    reach = speed * time + noise * math.sqrt(time)
    edges = with_edges(np.union1d([low, high], inner), marks, 1e-3)
    edges = with_edges(
        edges, np.concatenate([marks - reach, marks + reach, _bump_marks(space, name, values, edges)]), 0.1
    )
    edges = with_edges(edges, _pulse_marks(space, name), 1e-3)
    edges = with_edges(graded(edges), np.linspace(low, high, _LEAST_ELEMENTS + 1), 0.3)
    axis = ElementAxis(
        name, edges, order, slack=slack, anchors={label: at for label, at in anchors.items() if at in inner}
    )
    if name not in space.moving:
        return replace(axis, points=np.union1d([low, high], atoms))
    speeds, noises = finite(motion.table({**values, name: np.array([low, high])}, (16, 2)))
    if name in space.noisy:
        return replace(axis, exact=tuple(~noises.any(axis=0)), least_size=float(np.abs(edges[edges != 0]).min()))
    catching = (bool(speeds[:, 0].max() <= 0), bool(speeds[:, 1].min() >= 0 or name == "age"))
    return replace(axis, points=np.array([low, high]), catching=catching)


def entry_marks(space: LifeSpace, name: str, shared: Values) -> tuple[Floats, Floats]:
    """Where fish enter a trait: the extremes and middle of each source, and the single values among those."""
    marks = [np.zeros(0)]
    atoms = [np.zeros(0)]
    for tree, cells in _entries(space, name):
        values = {**{each: value for each, value in shared.items() if np.isscalar(value)}, **cells}
        if keys_in(tree) <= values.keys() - space.traits.keys():
            found, chances = _outcomes(space, name, tree, values)
            order = np.argsort(found)
            distinct = np.unique(found)
            if len(distinct) > 6:
                distinct = np.interp([1e-3, 0.5, 1 - 1e-3], np.cumsum(chances[order]) / chances.sum(), found[order])
            marks.append(distinct)
            atoms += [] if continuous_draws(tree) else [np.unique(found)[:_MOST_VALUES]]
    return np.concatenate(marks), np.concatenate(atoms)


def _bump_marks(space: LifeSpace, name: str, values: Values, edges: Floats) -> Floats:
    """Edges about each peak or dip of a formula that is narrow enough to fall between nodes."""
    known = values.keys()
    trees = [
        tree
        for tree in space.own_trees
        if name in traits_in(tree) and keys_in(tree) <= known and _is_curved(tree, name)
    ]
    if not trees:
        return np.zeros(0)
    places = np.linspace(edges[0], edges[-1], _BUMP_SAMPLES)
    few = {each: value[:3] if np.ndim(value) else value for each, value in values.items()}
    curves = finite(ArrayProgram(trees).table({**few, name: places}, places.shape)).reshape(-1, len(places))
    rises = np.diff(curves)
    cells = edges.searchsorted(places)
    curve, peak = np.nonzero((rises[:, 1:] * rises[:, :-1] < 0) & (cells[2:] == cells[:-2]))
    widths = np.sqrt(np.ptp(curves, axis=1)[curve] / np.abs(np.diff(rises)[curve, peak])) * (places[1] - places[0])
    is_narrow = widths < (edges[-1] - edges[0]) / 20
    return (places[peak + 1, None] + widths[:, None] * [-3, -1, 1, 3])[is_narrow][:_MOST_ANCHORS].ravel()


def _pulse_marks(space: LifeSpace, name: str) -> Floats:
    """Edges about each pulse so narrow that the samples of `_bump_marks` may miss it."""
    pulses = [pulse for pulse in narrow_pulses(space.scenario) if pulse.symbol == Symbol(Kind.TRAIT, name)]
    return np.ravel([pulse.place + pulse.width * _PULSE_EDGES for pulse in pulses])


def _is_curved(tree: Node, name: str) -> bool:
    curves = (node for node in walk(tree) if isinstance(node, Call) and node.name in _CURVED)
    return not has_draws(tree) and any(name in traits_in(node.args[-1 if node.name == "/" else 0]) for node in curves)


def first_axes(space: LifeSpace, gridded: Collection[str], parameters: Values) -> dict[str, ElementAxis | None]:
    """An axis of points for each trait that has few values, and None for those that need elements."""
    axes: dict[str, ElementAxis | None] = {}
    for name in (name for name in space.traits if name in gridded):
        states = space.traits[name].states
        points = np.arange(len(states), dtype=np.float64) if states else countable_values(space, name, parameters)
        if points is None:
            _require_no_single_values(space, name)
        axes[name] = None if points is None else ElementAxis(name, points=points)
    return axes


def _require_no_single_values(space: LifeSpace, name: str) -> None:
    """Elements spread the fish of a trait that counts, so that none has any one value but that of a wall."""
    trees = [] if name in space.moving else [tree for tree, _ in _entries(space, name)]
    if name not in traits_in(*trees) or continuous_draws(*trees):
        return
    own = Symbol(Kind.TRAIT, name)
    for test in (test for test in equalities(*space.own_trees) if name in traits_in(test)):
        at_walls = (replaced(test, {own: Number(wall)}) for wall in space.walls(name))
        if any(settled(each, space.scenario.parameters) for each in at_walls):
            continue
        raise NotSolvableError(
            f"{space.scenario.source}: a formula tests '{name}' for equality, but it can take more than the "
            f"{_MOST_VALUES} values that this method keeps apart. Narrow its range."
        )


def split(axis: ElementAxis, pieces: Ints) -> ElementAxis:
    """With each element in so many equal pieces, unless those would be narrower than rounding allows."""
    sizes = np.maximum(np.abs(axis.edges[1:]), axis.least_size)
    pieces = np.where(axis.widths > 1e-6 * sizes + 1e3 * axis.slack, pieces, 1)
    owner, number = ragged(pieces)
    return replace(
        axis, edges=np.append(axis.edges[owner] + axis.widths[owner] * number / pieces[owner], axis.edges[-1])
    )


def anchored(
    axis: ElementAxis, anchors: Mapping[object, float], walls: tuple[float, float], precision: float = 1e-7
) -> ElementAxis:
    """With these walls and anchors, and as many of its other edges as can stay; itself if it has them so precisely."""
    inner = _distinct_anchors(anchors, walls, axis.slack)
    required = np.union1d(walls, inner)
    had = np.union1d(axis.edges[[0, -1]], list(axis.anchors.values()))
    if len(had) == len(required) and (np.abs(had - required) <= precision * np.abs(required)).all():
        return axis
    edges = with_edges(required, np.setdiff1d(axis.edges, had), 0.05)
    points = np.concatenate(
        [
            walls[:1],
            axis.points[(axis.points > max(walls[0], had[0])) & (axis.points < min(walls[1], had[-1]))],
            walls[1:],
        ]
    )
    kept = {label: at for label, at in anchors.items() if at in inner}
    return replace(axis, edges=edges, points=points if len(axis.points) else axis.points, anchors=kept)


def _distinct_anchors(anchors: Mapping[object, float], walls: tuple[float, float], slack: float) -> Floats:
    places = np.array([at for at in anchors.values() if walls[0] < at < walls[1]])
    inner = _apart(np.array(walls), places, lambda at: 1e3 * ROUNDING * np.abs(at) + 20 * slack)
    if len(inner) > _MOST_ANCHORS:
        raise CrowdedError
    return inner


def moved(
    axis: ElementAxis, anchors: Mapping[object, float], walls: tuple[float, float], is_soft: bool
) -> ElementAxis | None:
    """The same elements between these walls, and with their anchors at these values; None if two would meet.

    Unless their switches are soft, it is also None if two that shared an edge would part.
    """
    places = {old: anchors.get(label, old) for label, old in reversed(axis.anchors.items())}
    old = np.array([axis.edges[0], *sorted(places), axis.edges[-1]])
    new = np.array([walls[0], *(places[each] for each in sorted(places)), walls[1]])
    gaps = [np.abs(new - at).min() - 1e3 * ROUNDING * abs(at) - 20 * axis.slack for at in anchors.values()]
    if max(gaps, default=0) > 0 and not is_soft:
        return None
    if (old == new).all():
        return axis
    if (np.diff(new) < 1e-3 * np.diff(old)).any():
        return None
    edges, points = (np.interp(each, old, new) for each in (axis.edges, axis.points))
    # Fish that enter on another edge would else fall into the next element, which is a jump in any difference.
    alone = np.where(np.isin(axis.edges, old), edges, axis.edges)
    if not is_soft and (np.diff(alone) > axis.widths / 2).all():
        edges, points = alone, np.where(np.isin(axis.points, old), points, axis.points)
    return replace(axis, edges=edges, points=points, anchors={label: places[at] for label, at in axis.anchors.items()})
