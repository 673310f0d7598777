"""Choosing a system's elements and cohorts to suit a state."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ibm._formula.arrays import Floats
from ibm._theory.demography.model import LongRunModel, ManyCohortsError
from ibm._theory.demography.moments import moments
from ibm._theory.demography.spectra import solver
from ibm._theory.demography.system import Products, System
from ibm._theory.life.axis import ElementAxis, Entries
from ibm._theory.life.crossings import Ints
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.life import LifeMatrices
from ibm._theory.life.linear import Operator
from ibm._theory.life.meshes import anchored, first_axes, first_axis, moved, split, thresholds
from ibm._theory.life.programs import Values
from ibm._theory.life.work import CrowdedError, Work

_ORDERS = {1: (4, 6, 8), 2: (3, 4, 5, 6), 3: (3, 4, 5)}  # by the number of meshed traits, at each level
_TOLERANCE = 3e-3  # of an element's indicator at level 0; it falls by `_TIGHTENING` at each level
_TIGHTENING = 8
_TAIL = 1e-3  # of that tolerance: what may be lost by joining the oldest fish
_OLDEST = 1e4  # runs' lengths, past which fish count as immortal
_MOST_COHORTS = 600
_FIRST_MOST_COHORTS = 150  # at level 0. Each level allows twice as many, so that what they lack shows as an error.
_MOST_LEFT = (1e-2, 1e-4)  # of a sum, in the last of those: at level 0, and later
_GROWN = 1e-4  # the relative change in a trait, over the last third of the cohorts
_MOST_UNKNOWNS = 60_000
_MOST_SHARED = 1500  # unknowns


def first_system(
    model: LongRunModel, parameters: Values, work: Work, level: int = 0, felt: Values | None = None
) -> System:
    """`felt` may have the environment and the totals, which otherwise are those at time 0."""
    if parameters is model.parameters and not felt:
        return model.systems((work, level), lambda: _first_system(model, parameters, work, level, {}))
    return _first_system(model, parameters, work, level, felt or {})


def _first_system(model: LongRunModel, parameters: Values, work: Work, level: int, felt: Values) -> System:
    space = model.space
    shared = {**parameters, **model.environment(parameters), **felt}
    oldest = space.oldest(parameters) if "age" in space.traits else 0.0
    top = oldest if 0 < oldest < np.inf else 2 * space.scenario.end
    axes = first_axes(space, model.points, parameters) if parameters is not model.parameters else model.points
    order = _ORDERS.get(len(model.rules.meshed), (0,))[0]
    field = NodeGrid([axis or first_axis(space, name, shared, order, top) for name, axis in axes.items()])
    if (cohorts := _fewest_cohorts(model, parameters)) > _MOST_COHORTS:
        raise ManyCohortsError
    work.spend(2000 * len(field.meshed))
    system = _within_limits(System(model, LifeMatrices(model.rules, field), parameters, work, cohorts))
    return at_level(system, level) if level else system


def _fewest_cohorts(model: LongRunModel, parameters: Values) -> int:
    """The last is past every age at which a formula jumps."""
    oldest = model.space.oldest(parameters) if "age" in model.space.traits else 0.0
    births = sum(stage.action.starts_cohort for stage in model.stages)
    laps = math.ceil(oldest / (model.period or 1)) + 1 if oldest < np.inf else 0
    return births * (max(laps, 8) if model.riding or oldest == np.inf else laps) + 1


def at_level(system: System, level: int) -> System:
    """Past the highest order, a further level halves every element, so that two levels never agree by being alike."""
    orders = _ORDERS.get(len(system.life.field.meshed), (0,))
    pieces = 2 if level > max(system.level, len(orders) - 1) else 1
    axes = [
        replace(split(axis, np.full(axis.elements, pieces)), order=orders[: level + 1][-1]) if axis.elements else axis
        for axis in system.life.field.axes.values()
    ]
    return with_axes(system, axes, level=level)


def with_axes(system: System, axes: list[ElementAxis], **changes: Any) -> System:
    """The same small system is made only once, as growth and the equilibria often need the same."""
    model = changes.get("model", system.model)

    def made() -> System:
        is_same = model is system.model and axes == list(system.life.field.axes.values())
        life = system.life if is_same else LifeMatrices(model.rules, NodeGrid(axes))
        return _within_limits(replace(system, life=life, **changes))

    level, cohorts = changes.get("level", system.level), changes.get("cohorts", system.cohorts)
    parameters = changes.get("parameters", system.parameters)
    if parameters is not model.parameters or cohorts * math.prod(axis.size for axis in axes) > _MOST_SHARED:
        return made()
    meshes = [(a.order, a.edges.tobytes(), a.points.tobytes(), a.catching, a.exact, *a.anchors.items()) for a in axes]
    shared = model.systems((system.work, level, cohorts, *meshes), made)
    return shared.alike(fertility=system.fertility, is_rare=system.is_rare)


def _within_limits(system: System) -> System:
    if system.fish_size > _MOST_UNKNOWNS or system.cohorts > _MOST_COHORTS:
        raise CrowdedError
    return system


def _walls(model: LongRunModel, axis: ElementAxis, parameters: Values) -> tuple[float, float]:
    if axis.name != "age":
        return model.space.walls(axis.name)
    oldest = model.space.oldest(parameters)
    return 0.0, oldest if 0 < oldest < np.inf else axis.edges[-1]


def with_model(system: System, model: LongRunModel, parameters: Values, *, keeps_nodes: bool) -> System | None:
    """The system for what `model.changed` gives, with its edges moved along; None if its nodes cannot be kept."""
    space = model.space
    axes = list[ElementAxis | None]()
    if list(model.points) != list(system.model.points) or model.rules.meshed != system.model.rules.meshed:
        return None
    if space.noisy - system.model.space.noisy:
        return None
    for name, axis in system.life.field.axes.items():
        if not axis.elements:
            points = axis if space.traits[name].states else first_axes(space, [name], parameters)[name]
            is_same = points and np.array_equal(points.points, axis.points)
            axes.append(
                axis if is_same else points if points and (points.size == axis.size or not keeps_nodes) else None
            )
        elif model is system.model and not model.shapes(name) & {
            n for n, v in parameters.items() if v != system.parameters[n]
        }:
            axes.append(axis)
        else:
            walls = _walls(model, axis, parameters)
            anchors = thresholds(space, name, parameters, walls[1])
            axes.append(
                moved(axis, anchors, walls, bool(model.varied))
                if keeps_nodes
                else anchored(axis, {**axis.anchors, **anchors}, walls)
            )
    if None in axes or (model.free, model.riding) != (system.model.free, system.model.riding):
        return None
    return with_axes(system, axes, parameters=parameters, model=model)  # type: ignore[arg-type]


def averaged(system: System, y: Floats) -> tuple[Entries, Products]:
    """The matrix of the fish, were all that happens in a period spread evenly over it."""
    parts = list[Entries]()
    products = Products()
    for stage, time, weight, shift in moments(system, y):
        entries, births = system.frozen(stage, y + shift, time)
        parts.append((*entries[:2], weight * entries[2]))
        products += system.fertile(births, weight)
        if stage.action.starts_cohort:
            sources, targets, ones = (array[: system.fish_size] for array in system.shift())
            parts += [(sources, targets, weight * ones), (sources, sources, -weight * ones)]  # type: ignore[list-item]
    if len(parts) == 1:
        return parts[0], products
    nothing = (np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))
    return tuple(map(np.concatenate, zip(nothing, *parts, strict=True))), products  # type: ignore[return-value]


def pathways(system: System, y: Floats) -> sparse.csr_array:
    """The graph of where fish can go. The nodes past the system's own are kinds of birth."""
    (sources, targets, _), products = averaged(system, y)
    pairs = [(sources, targets)]
    size = system.size
    for left, right in products:
        nodes, kinds = left.nonzero()
        own, parents = right.nonzero()
        pairs += [(size + kinds, nodes), (parents, size + own)]
        size += left.shape[1]
    sources, targets = map(np.concatenate, zip(*pairs, strict=True))
    links = np.sort(sources * (size + 1) + targets)
    sources, targets = np.divmod(links[np.diff(links, prepend=-1) > 0], size + 1)
    return _graph(targets, sources.searchsorted(np.arange(size + 2)))


def _graph(targets: Ints, pointers: Ints) -> sparse.csr_array:
    arrays = (np.ones(len(targets)), targets.astype(np.int32), pointers.astype(np.int32))
    return sparse.csr_array(arrays, (len(pointers) - 1,) * 2)


def reached(graph: sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    """Which nodes can be reached from these. The graph's last node is spare."""
    targets = np.concatenate([graph.indices, starts])
    joined = _graph(targets, np.concatenate([graph.indptr[:-1], [len(targets)]]))
    found = np.zeros(graph.shape[0], bool)
    found[csgraph.breadth_first_order(joined, graph.shape[0] - 1, return_predecessors=False)] = True
    return found[:-1]


def adapted(
    system: System,
    y: Floats,
    rate: float = 0.0,
    fish: Floats | None = None,
    is_cohort: bool = False,
    precision: float = 1e-6,
) -> System:
    """The system with edges on the thresholds of this state, and split where the error arises; itself if it will do.

    That is where many fish pass, and both their density and their futures are rough (Becker and Rannacher 2001).
    The futures are sums over the rest of a life, discounted at `rate`. `fish` stands in for those of y; if
    `is_cohort`, the lives of their young do. Edges follow thresholds to a tenth of the state's own `precision`.
    """
    model = system.model
    field = system.life.field
    tolerance = _TOLERANCE / _TIGHTENING**system.level
    fish = system.fish(y).ravel() if fish is None else fish
    if model.varied and model.rules.sharp and system.cohorts < (fewest := _fewest_cohorts(model, system.parameters)):
        return with_axes(system, list(field.axes.values()), cohorts=fewest)
    if not (field.meshed or model.rules.sharp) or not fish.any():
        return system
    axes = _reanchored(system, y, precision / 10)
    if not all(new is old for new, old in zip(axes, field.axes.values(), strict=True)):
        return with_axes(system, axes)
    if not (field.meshed or is_cohort):
        return _with_enough_cohorts(system, y, _by_cohort(system, y, fish), _TAIL * tolerance)
    sums = _primal_and_dual(system, y, rate, fish, is_cohort)
    for place, axis in enumerate(axes):
        if axis.elements:
            axes[place] = _refined(system, axis, tolerance, *(field.lines(axis.name, each) for each in sums))
    return _with_enough_cohorts(
        with_axes(system, axes) if axes != list(field.axes.values()) else system,
        y,
        _by_cohort(system, y, sums[0].ravel() if is_cohort else fish),
        _TAIL * tolerance,
    )


def _reanchored(system: System, y: Floats, precision: float) -> list[ElementAxis]:
    model = system.model
    axes = list(system.life.field.axes.values())
    values = system.parameters if model.period else system.felt(model.stages[0], y, 0.0).values
    for place, axis in enumerate(axes):
        if axis.elements and model.shapes(axis.name) - model.parameters.keys() | model.varied:
            anchors = thresholds(model.space, axis.name, values, axis.edges[-1])
            axes[place] = anchored(axis, anchors, (axis.edges[0], axis.edges[-1]), precision)
    return axes


def _primal_and_dual(
    system: System, y: Floats, rate: float, fish: Floats, is_cohort: bool
) -> tuple[Floats, Floats, Floats]:
    """[cohort, node] the fish and their flux, and [sum, cohort, node] each one's future as a share of the whole."""
    model = system.model
    size = system.fish_size
    entries, products = averaged(system, y)
    solve = solver(Operator.of(size, entries), rate + 1e-6 / model.space.scenario.end, system.work)
    if model.period or is_cohort:
        state = np.append(fish, np.zeros(system.size - size))
        entering = sum((left @ (right @ state) for left, right in products), np.zeros(system.size))[:size]
        if model.is_stocked or not entering.any():
            entering += 0.1 * fish / (model.period or model.space.scenario.end)
        fish = -solve(entering)
        fish += system.fish(y).ravel() if model.is_stocked else 0
    weights = _worths(system, y, products)
    sizes = np.abs(weights) @ np.abs(fish)
    futures = solve((weights[sizes > 0] / sizes[sizes > 0, None]).T, True).T
    is_diagonal = entries[0] == entries[1]
    flux = np.abs(fish) * (np.bincount(entries[0][is_diagonal], np.abs(entries[2][is_diagonal]), size) + abs(rate))
    return (
        fish.reshape(system.cohorts, -1),
        flux.reshape(system.cohorts, -1),
        futures.reshape(len(futures), system.cohorts, -1),
    )


def _worths(system: System, y: Floats, products: Products) -> Floats:
    """[sum, unknown] what a fish adds to N, to its member's births, and to each total."""
    model, size = system.model, system.fish_size
    group = system.felt(model.last, y, model.last.start, model.sums)
    terms = [group.terms[item.name] + 0 * group.fish for item in model.space.scenario.totals]
    young = sum((np.asarray(abs(right).sum(axis=0)).ravel()[:size] for _, right in products), np.zeros(size))
    by_member = (
        [young * (system.member[:size] == member) for member in range(system.groups)] if system.groups < 9 else [young]
    )
    return np.array([np.ones(size), *by_member, *(each.ravel() for each in terms)])


def _refined(
    system: System, axis: ElementAxis, tolerance: float, fish: Floats, flux: Floats, futures: Floats
) -> ElementAxis:
    space = system.model.space

    def by_element(values: Floats) -> Floats:
        return values[..., : axis.inner].reshape(*values.shape[:-1], axis.elements, -1).sum(axis=-1)

    rough = axis.roughness(fish, of_fish=True)
    passing = by_element(flux) * np.minimum(rough / (by_element(np.abs(fish)) + 1e-300) + 0.1, 1) / axis.order
    errors = (passing * axis.roughness(futures)).sum(axis=(1, 2, 3)).max(axis=0)
    if axis.name in space.noisy or axis.name not in space.moving:
        errors += 0.03 * rough.sum(axis=(0, 1, 2)) / np.abs(fish).sum()
    if errors.max() > tolerance:
        axis = split(axis, 1 + (errors > tolerance) + (errors > 100 * tolerance))
    elif (
        axis.name == "age"
        and space.oldest(system.parameters) == np.inf
        and axis.edges[-1] < _OLDEST * space.scenario.end
    ):
        tail = (
            (flux[..., -1] * np.abs(futures[..., -1] - futures[..., axis.inner - axis.order])).sum(axis=(1, 2, 3)).max()
        )
        if tail + 0.1 * np.abs(fish[..., -1]).sum() / np.abs(fish).sum() > _TAIL * tolerance:
            edges = np.append(axis.edges, axis.edges[-1] * np.array([2, 4]))
            return replace(axis, edges=edges, points=edges[[0, -1]])
    return axis


def cut_off_age(system: System) -> float | None:
    """The age from which fish are taken to change no more, if that had to stop short of where they cease to matter."""
    axis = system.life.field.axes.get("age")
    is_cut = axis and axis.elements and axis.edges[-1] >= _OLDEST * system.model.space.scenario.end
    return float(axis.edges[-1]) if axis and is_cut else None


def _by_cohort(system: System, y: Floats, fish: Floats) -> Floats:
    """[sum, cohort] their parts in the `_worths`, and in the fish past their second period, whom eggs would hide."""
    if not system.is_endless:
        return np.zeros((0, system.cohorts))
    parts = np.abs(_worths(system, y, averaged(system, y)[1]) * fish)
    parts = parts.reshape(len(parts), system.cohorts, -1).sum(axis=2)
    return np.vstack([parts, parts[0] * (np.arange(system.cohorts) >= 2 * system.model.last.births)])


def _with_enough_cohorts(system: System, y: Floats, parts: Floats, tolerance: float) -> System:
    """So many that the last, which holds all older fish too, hardly matters to any sum."""
    tails = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]
    tails = tails[tails[:, -1] > tolerance * tails[:, 0]]
    most, half = _FIRST_MOST_COHORTS << system.level, system.cohorts // 2
    if system.cohorts >= most and (tails[:, -1] > _MOST_LEFT[system.level > 0] * tails[:, 0]).any():
        _require_grown(system, y)
    if not len(tails) or system.cohorts >= most:
        return system
    falls = np.log(tails[:, half] / tails[:, -1]) / (system.cohorts - 1 - half)
    more = (np.log(3 * tails[:, -1] / tails[:, 0] / tolerance) / np.maximum(falls, 1e-9)).max()
    cohorts = math.ceil(min(system.cohorts + more, 8 * system.cohorts, most))
    return with_axes(system, list(system.life.field.axes.values()), cohorts=cohorts)


def _require_grown(system: System, y: Floats) -> None:
    """The last cohort stands for all older fish, so it must have stopped changing."""
    rides = system.rides(y)
    is_aging = system.model.space.oldest(system.parameters) == np.inf if "age" in system.model.space.traits else False
    if is_aging or not np.allclose(rides[:, -1], rides[:, system.cohorts * 2 // 3], rtol=_GROWN, atol=0):
        raise ManyCohortsError


def with_older_cohorts(system: System, y: Floats) -> System | None:
    """As many as the first level allows; None if it has those already, or if they would be no different."""
    if not system.is_endless:
        return None
    if system.cohorts >= _FIRST_MOST_COHORTS:
        _require_grown(system, y)
        return None
    return with_axes(system, list(system.life.field.axes.values()), cohorts=_FIRST_MOST_COHORTS)
