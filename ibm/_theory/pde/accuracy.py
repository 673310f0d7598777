"""Error estimates from the change between two resolutions, and what errors are measured against."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.layout import Records
from ibm._theory.pde.solver import MeshResolution, Solve
from ibm._theory.sizes import least_sizes

_SMALL = 0.01  # a value under this share of its column's largest is judged against that share
_ROUNDING = 1e-8  # the slack of comparisons and of landing on switches, which no refinement shows
_TAILS = 1e-10  # of a column's largest value: what the far tails of a density may add, which parcels cut short
_ASSUMED_ORDER = 1.2  # until three resolutions have been seen
_ORDERS = (0.75, 3.0)  # the least and the most that is then believed
_CAUTION = 0.25  # by how much the order that is believed falls short of that which is seen, or of the method's
_COLUMN_CAUTION = 1.75  # the order is seen in the worst number, which is seldom a column
_FAIR_GAIN, _LEAST_GAIN = 0.5, 0.025  # in the number of steps: the change from a smaller gain is scaled up
_NEIGHBOURS = 0.75  # of their change, which a number takes on if its own is less
_KINSHIP = (0.1, 0.04)  # of the worst relative error of any column and of any class, which every column takes on
_MOST_KINSHIP = 1e-4
_COARSE_KINSHIP = 0.5
_AT_BARRIERS = 2e-4  # with one substep: from the shapes of parcels there, it falls too slowly for changes to show it


def flat(records: Records) -> Floats:
    """[record, columns and books and classes]."""
    return np.hstack([records.columns, records.books, records.classes])


def unflat(values: Floats, like: Records) -> Records:
    columns = like.columns.shape[1]
    books = like.books.shape[1]
    return Records(values[:, :columns], values[:, columns : columns + books], values[:, columns + books :])


def scale_of(solve: Solve) -> Floats:
    """What errors are measured against: for a column its own value, and for a class the number living.

    Terms of both signs can cancel, so a total is measured against its sum without signs. The books follow the rest.
    """
    records = solve.records
    columns = np.maximum(np.abs(records.columns), solve.gross)
    is_signed = (records.columns.min(axis=0) < 0) & (records.columns.max(axis=0) > 0)
    columns = np.maximum(columns, np.where(is_signed, 1 / _SMALL, 1) * least_sizes(columns, _SMALL, solve.totals))
    columns[:, solve.counts] = np.maximum(columns[:, solve.counts], 1e-7 * columns[:, 0].max())
    classes = np.broadcast_to(columns[:, :1], records.classes.shape)
    return np.hstack([columns, np.full(records.books.shape, np.inf), classes]) + 1e-300


@dataclass(eq=False)
class Direction:
    """One way to refine, with what its latest refinement changed."""

    name: str  # a field of `MeshResolution`
    factor: float
    method_order: float  # a change that shrinks much faster has done so by chance
    measured_at: MeshResolution = field(default_factory=lambda: MeshResolution(1, 1))
    growth: float = 2.0  # of the work, in its latest refinement
    change: Floats = field(default_factory=lambda: np.zeros(0))
    sizes: dict[int, float] = field(default_factory=dict)  # the largest relative change on reaching each level
    column_size: float = 0.0  # the latest of those, without the classes
    _most_order: float = math.inf
    _latest: Floats | None = None
    _earlier: Floats | None = None

    def learn(self, coarse: Solve, fine: Solve, share: float = 1.0) -> None:
        """This `share` of the change is its own."""
        level = getattr(fine.resolution, self.name)
        scale = scale_of(fine)
        if level not in self.sizes:
            self._earlier = self._latest
        if self.name == "substeps":  # where the solver shortens steps by itself, twice as many may change little
            share *= _FAIR_GAIN / min(max(fine.steps / max(coarse.steps, 1) - 1, _LEAST_GAIN), _FAIR_GAIN)
        self.change = self._latest = share * np.abs(flat(fine.records) - flat(coarse.records))
        if level not in self.sizes and self.order is not None:  # a sudden rise in order is luck too
            self._most_order = max(self.order, 0) + 1
        if self._earlier is not None:  # but a solve that was simply too coarse says nothing
            self.change = np.maximum(
                self.change, np.minimum(self._earlier, scale / 10) / self.factor ** (self.most_order + 0.5)
            )
        if (fine.has_met_barrier or fine.resolution.carries) and self.name == "substeps":
            self.change = np.maximum(self.change, _AT_BARRIERS / math.sqrt(level) * np.abs(flat(fine.records)))
        relative = (self.change / scale).max(axis=0)
        self.sizes[level] = float(relative.max())
        self.column_size = float(relative[: fine.records.columns.shape[1]].max())

    @property
    def most_order(self) -> float:
        return min(self.method_order, self._most_order)

    @property
    def order(self) -> float | None:
        """As last seen, if three resolutions have been."""
        sizes = list(self.sizes.values())[-2:]
        return math.log(sizes[0] / sizes[1], self.factor) if len(sizes) == 2 and min(sizes) > 10 * _ROUNDING else None

    @property
    def weight(self) -> float:
        """The error left for each unit of the latest change (Richardson), at a lower order than was seen."""
        seen = _ASSUMED_ORDER + _CAUTION if self.order is None else self.order
        order = min(max(min(seen, self.most_order) - _CAUTION, _ORDERS[0]), _ORDERS[1])
        return float(1 / (self.factor**order - 1))

    @property
    def size(self) -> float:
        return list(self.sizes.values())[-1]

    @property
    def foreseen(self) -> float:
        """The size of the next change, at the method's order."""
        return self.size / self.factor**self.method_order if self.sizes else 1.0

    @property
    def error(self) -> float:
        return self.weight * self.size


def estimate(changes: Iterable[Floats], solve: Solve) -> Floats:
    """From each direction's weighted change. One can vanish by chance, so each number takes on some of the others'."""
    values = np.abs(flat(solve.records))
    count = solve.records.columns.shape[1]
    classes = values.shape[1] - solve.records.classes.shape[1]
    error = _ROUNDING * values + sum(changes)
    error[:, :count] *= _COLUMN_CAUTION
    _share_with_neighbours(error[:, :classes], values[:, :classes])
    _share_with_neighbours(error[:, classes:].T, values[:, classes:].T)
    relative = error / scale_of(solve)
    worst = min(max(_KINSHIP[0] * relative[:, :count].max(), _KINSHIP[1] * relative.max()), _MOST_KINSHIP)
    np.maximum(error[:, :count], worst * values[:, :count], out=error[:, :count])
    error[1:, :count] += _TAILS * values[:, :count].max(axis=0)
    return error


def widen_for_classes(error: Floats, solve: Solve) -> None:
    """Two coarse meshes can agree on a class in a tail, and both be wrong. Each takes on some of the worst error."""
    classes = error[:, error.shape[1] - solve.records.classes.shape[1] :]
    worst = classes.max(axis=1, keepdims=True, initial=0)
    np.maximum(classes, _COARSE_KINSHIP * np.minimum(worst, solve.records.classes), out=classes)


def _share_with_neighbours(error: Floats, values: Floats) -> None:
    """Along the first axis, scaled down where the value is smaller than theirs."""
    larger = np.maximum(values[1:], values[:-1]) + 1e-300
    onward = _NEIGHBOURS * error[:-1] * (values[1:] / larger)
    back = _NEIGHBOURS * error[1:] * (values[:-1] / larger)
    np.maximum(error[1:], onward, out=error[1:])
    np.maximum(error[:-1], back, out=error[:-1])
