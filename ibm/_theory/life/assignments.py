"""New values of traits, at a jump or for a new fish, as linear maps onto sheets and nodes."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ibm._formula.arrays import Floats
from ibm._formula.means import continuous_draws
from ibm._formula.tree import Draw, Formula, Kind, Node, Symbol, walk
from ibm._theory.life.crossings import Ints, distinct, ragged, sums
from ibm._theory.life.draws import DrawOutcomes, DrawQuadrature, QuadratureRule, picked
from ibm._theory.life.faults import Fault
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.programs import Values, finite, keys_in, traits_in
from ibm._theory.life.sheets import Sheets
from ibm._theory.life.space import LifeSpace
from ibm._theory.life.work import require_room

_FEW_BOXES = QuadratureRule(12)
_DIFFERENCE_STEP = 1e-4  # of an edge, for slopes along it
_MOST_DENSE = 20_000  # entries of a matrix that is faster dense
_BEYOND = 1e-9  # of a wall's value: what lies farther out counts as clipped


@dataclass(frozen=True)
class Parents:
    """The kinds of fish whose traits the formulas read."""

    count: int
    values: Values  # arrays by kind, and shared numbers
    field: NodeGrid | None = None
    nodes: Ints | None = None  # each kind's node in that field
    edges: Mapping[str, Floats] = dataclasses.field(default_factory=dict)  # [edge, kind] of sharp traits and of "t"


@dataclass(frozen=True)
class Destination:
    """Where the fish go. Draws into a sharp trait give so many `boxes`, which are also cut at its `cuts`."""

    field: NodeGrid
    sharp: Sequence[str] = ()
    boxes: QuadratureRule = _FEW_BOXES
    cuts: Mapping[str, Floats] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Transfer:
    """A fish of kind `sources[i]` gives `weights[i]` at `targets[i]`, which is sheet × the field's size + node."""

    sheets: Sheets
    sources: Ints
    targets: Ints
    weights: Floats
    shape: tuple[int, int]
    clipped: Floats  # values, for a fish of each kind
    faults: list[Fault]

    @cached_property
    def matrix(self) -> Any:
        return as_matrix(self.targets, self.sources, self.weights, self.shape)


def as_matrix(rows: Ints, columns: Ints, weights: Floats, shape: tuple[int, int]) -> Any:
    """Dense if that is faster, and else sparse."""
    if shape[0] * shape[1] > _MOST_DENSE:
        return sparse.csr_array((weights, (rows, columns)), shape)
    return sums(rows * shape[1] + columns, weights, shape[0] * shape[1]).reshape(shape)


class Assignment:
    """Trees for some traits. Traits that share no draw are independent, and so are integrated apart."""

    def __init__(
        self, space: LifeSpace, formulas: Mapping[str, Formula], trees: Mapping[str, Node], sharp: Iterable[str]
    ):
        self.traits = traits_in(*trees.values())
        self.reads = keys_in(*trees.values())
        sharp = set(sharp)
        sets = list[tuple[set[object], list[str]]]()
        for name, tree in trees.items():
            ties: set[object] = {node for node in walk(tree) if isinstance(node, Draw)} | (
                {"sharp"} if name in sharp else set()
            )
            tied = [each for each in sets if each[0] & ties]
            sets = [each for each in sets if each not in tied]
            sets.append((ties.union(*(each[0] for each in tied)), [*(old for each in tied for old in each[1]), name]))
        self._groups = [_DrawGroup(space, {name: trees[name] for name in names}, formulas) for _, names in sets]

    @classmethod
    def of_jump(
        cls, space: LifeSpace, formulas: Mapping[str, Formula], names: Iterable[str], sharp: Iterable[str]
    ) -> "Assignment":
        """These traits after a `set`, which leaves some of them as they were."""
        trees = {name: formulas[name].node if name in formulas else Symbol(Kind.TRAIT, name) for name in names}
        return cls(space, formulas, trees, sharp)

    def __call__(self, parents: Parents, target: Destination) -> Transfer:
        sources = np.arange(parents.count)
        targets = np.zeros(parents.count, np.intp)
        weights = np.ones(parents.count)
        sheets = Sheets.points(np.zeros((1, 1)))
        clipped = np.zeros(parents.count)
        faults = []
        for group in self._groups:
            part, kind = group(parents, target)
            counts = np.bincount(part.sources, minlength=part.shape[1])
            entry, number = ragged(counts[kind[sources]])
            other = (np.cumsum(counts) - counts)[kind[sources[entry]]] + number
            sources = sources[entry]
            targets = targets[entry] + part.targets[other]
            weights = weights[entry] * part.weights[other]
            sheets = part.sheets if len(part.sheets.x) > 1 else sheets
            clipped = clipped + part.clipped[kind]
            faults += [Fault(each.formula, each.share[kind], each.value[kind], parents.values) for each in part.faults]
        return Transfer(
            sheets, sources, targets, weights, (len(sheets) * target.field.size, parents.count), clipped, faults
        )


class _DrawGroup:
    def __init__(self, space: LifeSpace, trees: Mapping[str, Node], formulas: Mapping[str, Formula]) -> None:
        self._space = space
        self._trees = trees
        self._formulas = formulas
        self._watched = [name for name, tree in trees.items() if name in space.continuous and continuous_draws(tree)]

    @cached_property
    def _quadrature(self) -> DrawQuadrature:
        return DrawQuadrature(list(self._trees.values()), [self._trees[name] for name in self._watched])

    def __call__(self, parents: Parents, target: Destination) -> tuple[Transfer, Ints]:
        """The transfer from the kinds that these trees tell apart, with its entries in their order, and each kind's."""
        (name, tree), *others = self._trees.items()
        axis = target.field.axes.get(name)
        if (
            not others
            and tree == Symbol(Kind.TRAIT, name)
            and parents.field
            and parents.field.axes.get(name) is axis is not None
        ):
            nodes = np.arange(axis.size)
            entries = (nodes, nodes * target.field.strides[name], np.ones(axis.size))
            same = Transfer(Sheets.points(np.zeros((1, 1))), *entries, (0, axis.size), np.zeros(axis.size), [])
            return same, parents.field.indices[name][parents.nodes]
        read = {name: parents.values[name] for name in self._quadrature.reads if name in parents.values}
        edges = {name: edge for name, edge in parents.edges.items() if name in read or name == "t"}
        varying = [value for value in read.values() if getattr(value, "ndim", 0)]
        first = np.zeros(1, np.intp)
        kind = np.zeros(parents.count, np.intp)
        if varying:
            rows = np.vstack([*varying, *edges.values()])
            first, kind = distinct(np.where(np.isnan(rows), np.inf, rows))
        cuts = [self._cuts(name, target) for name in self._watched]
        outcomes = self._quadrature(picked(read, first), len(first), self._rules(target, len(first)), cuts)
        edges = {name: edge[:, first[outcomes.owner]] for name, edge in edges.items()}
        return self._placed(outcomes, edges, target, len(first)), kind.ravel()

    def _cuts(self, name: str, target: Destination) -> Floats:
        axis = target.field.axes.get(name)
        return axis.edges if axis else np.union1d(target.cuts.get(name, ()), self._space.walls(name))

    def _rules(self, target: Destination, count: int) -> dict[Draw, QuadratureRule]:
        """Fewer strata serve each of several draws, whose outcomes multiply, and the draws of many owners."""
        draws = continuous_draws(*self._trees.values())
        boxed = continuous_draws(*(tree for name, tree in self._trees.items() if name in target.sharp))
        order = max((axis.order for name, axis in target.field.axes.items() if name in self._trees), default=0)
        rule = QuadratureRule((16 if len(draws) > 1 else 28) * max(order, 4) // 4, max(2, (order + 2) // 2))
        strata = target.boxes.strata if len(boxed) < 2 else round(12 * (target.boxes.strata / 12) ** (1 / len(boxed)))
        box = QuadratureRule(min(strata, max(target.boxes.strata // 8, 100 * strata // count)), 0, target.boxes.scores)
        return {draw: box if draw in boxed else rule for draw in draws}

    def _placed(self, outcomes: DrawOutcomes, edges: Mapping[str, Floats], target: Destination, count: int) -> Transfer:
        names = list(self._trees)
        owner = outcomes.owner
        raw = self._quadrature.program.table(outcomes.values, owner.shape)
        faults = [
            Fault(
                self._formulas[name],
                sums(owner, outcomes.chance * ~good, count),
                np.full(count, row[~good][0]),
                {},
            )
            for name, row, good in zip(names, raw, np.isfinite(raw), strict=True)
            if not good.all()
        ]
        lower, upper = np.array([self._space.walls(name) for name in names]).T[..., None]
        raw = finite(raw)
        values = np.clip(raw, lower, upper)
        outside = (np.abs(raw - values) > _BEYOND * np.abs(values)).sum(axis=0)
        sheets, sheet = self._sheets(outcomes, raw, values, edges, target)
        targets = sheet[:, None] * target.field.size
        weights = outcomes.chance[:, None]
        for name, row in zip(names, values, strict=True):
            if name in target.field.axes:
                nodes, shares = target.field.axes[name].deposit(row)
                require_room(targets.size * nodes.shape[1])
                targets = (targets[:, :, None] + nodes[:, None] * target.field.strides[name]).reshape(len(owner), -1)
                weights = (weights[:, :, None] * shares[:, None]).reshape(len(owner), -1)
        size = len(sheets) * target.field.size
        place = (owner[:, None] * size + targets).ravel()
        is_dense = count * size < 8 * len(place)
        places, place = (np.arange(count * size), place) if is_dense else np.unique(place, return_inverse=True)
        weights = sums(place, weights.ravel(), len(places))
        kept = weights != 0
        clipped = sums(owner, outcomes.chance * outside, count)
        return Transfer(
            sheets, places[kept] // size, places[kept] % size, weights[kept], (size, count), clipped, faults
        )

    def _sheets(
        self, outcomes: DrawOutcomes, raw: Floats, values: Floats, inherited: Mapping[str, Floats], target: Destination
    ) -> tuple[Sheets, Ints]:
        """The distinct sheets, and each outcome's. They inherit their parents' edges, but not their clocks."""
        names = list(self._trees)
        count = len(outcomes.owner)
        if not set(target.sharp) & set(names):
            return Sheets.points(np.zeros((1, 1))), np.zeros(count, np.intp)
        edges = []
        for index in range(max((len(edge) for edge in inherited.values()), default=0)):
            moved = {
                name: outcomes.values[name] + _DIFFERENCE_STEP * edge[index]
                for name, edge in inherited.items()
                if name in outcomes.values
            }
            edges.append((self._quadrature.program.table(outcomes.values | moved, (count,)) - raw) / _DIFFERENCE_STEP)
        edges += self._quadrature.edges(outcomes)
        rows = [names.index(name) for name in target.sharp]
        boxes = Sheets(np.zeros((len(rows) + 1, count)), np.zeros((len(edges), len(rows) + 1, count)))
        boxes.x[:-1] = values[rows]
        for index, edge in enumerate(edges):
            boxes.edges[index, :-1] = (finite(edge) * (raw == values))[rows]
        if "t" in inherited:
            boxes.edges[: len(inherited["t"]), -1] = inherited["t"]
        first, sheet = boxes.alike(list(range(len(rows))), 1e-9)
        return boxes[first], sheet
