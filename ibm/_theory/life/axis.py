"""One gridded trait: discontinuous spectral elements on Gauss–Lobatto nodes, and single points.

The unknown at a node is a number of fish. The matrices here act on a function u of the trait, as the generator of one
fish's life does; fish move by their transposes, which keeps their number and, up to the elements' degree, their
moments. See Hesthaven and Warburton (2008), chapters 3 and 7.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from ibm._formula.arrays import ROUNDING, Floats
from ibm._theory.life.crossings import Ints

Entries = tuple[Ints, Ints, Floats]  # fish go from a source to a target with a weight

_DIFFERENCE_STEP = 1e-8  # of an element: formulas are read this far inside its ends, so that each end sees its own side
_ON_EDGE = 1e-4  # of an element: a stall so near its start is not within it, or a difference would straddle the change
_LEAVING = 100  # fish leave a wall this many times as fast as they cross the node beside it


@dataclass(frozen=True)
class _Element:
    """The element from −1 to 1."""

    nodes: Floats
    weights: Floats
    slopes: Floats  # [node, basis function]
    powers: Floats  # [power, basis function]
    shares: Floats  # the same for each one's integral from −1, as a share of the whole
    top: Floats  # the coefficient of the highest Legendre polynomial, from values at the nodes


@cache
def element(order: int) -> _Element:
    highest = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1.0], np.sort(highest.deriv().roots().real), [1.0]])
    weights = 2 / (order * (order - 1) * highest(nodes) ** 2)
    powers = np.linalg.inv(np.vander(nodes, increasing=True))
    slopes = np.vander(nodes, order - 1, increasing=True) @ (powers[1:] * np.arange(1, order)[:, None])
    shares = np.polynomial.polynomial.polyint(powers, lbnd=-1) / weights
    return _Element(nodes, weights, slopes, powers, shares, np.linalg.inv(legendre.legvander(nodes, order - 1))[-1])


def _at(coefficients: Floats, places: Floats) -> Floats:
    """[..., basis function] polynomials at places in the element."""
    return (np.vander(places.ravel(), len(coefficients), increasing=True) @ coefficients).reshape(
        *places.shape, coefficients.shape[1]
    )


@dataclass(frozen=True, eq=False)
class ElementAxis:
    """The elements' nodes come first, and then the points.

    A trait that drifts without noise has its two walls as its points, where fish rest. A discrete one has only points.
    """

    name: str
    edges: Floats = field(default_factory=lambda: np.zeros(0))
    order: int = 0  # nodes in an element
    points: Floats = field(default_factory=lambda: np.zeros(0))
    catching: tuple[bool, ...] = ()  # for each point, whether a fish that is put just there stays; by default all
    exact: tuple[bool, bool] = (False, False)  # whether formulas are read at each wall itself
    slack: float = 0.0  # of comparisons, besides their share of the value
    least_size: float = 0.0  # beside which a width near 0 is judged: noise in too narrow an element rounds fish away
    anchors: dict[object, float] = field(default_factory=dict)  # the edges that lie on thresholds, by label

    @property
    def elements(self) -> int:
        return max(len(self.edges) - 1, 0)

    @property
    def inner(self) -> int:
        return self.elements * self.order

    @property
    def size(self) -> int:
        return self.inner + len(self.points)

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def cells(self) -> Ints:
        """Each node's element; every point is a further one."""
        return np.concatenate(
            [np.repeat(np.arange(self.elements), self.order), self.elements + np.arange(len(self.points))]
        )

    @cached_property
    def weights(self) -> Floats:
        return np.outer(self.widths / 2, element(self.order).weights).ravel()

    @cached_property
    def _deltas(self) -> Floats:
        sizes = np.maximum(np.abs(self.edges[:-1]), np.abs(self.edges[1:]))
        return np.minimum(_DIFFERENCE_STEP * self.widths + 20 * ROUNDING * sizes + 4 * self.slack, self.widths / 100)

    def values(self, side: int = 1) -> Floats:
        """Where formulas are read: just inside each element or, with a `side` of −1, just outside."""
        points = self.points * 2 + 4 * self.slack if self.name == "age" and self.elements else self.points
        if not self.elements:
            return points
        nodes = self.edges[:-1, None] + np.outer(self.widths / 2, element(self.order).nodes + 1)
        nodes[:, 0] += side * self._deltas
        nodes[:, -1] -= side * self._deltas
        for end, is_exact in zip((0, -1), self.exact, strict=True):
            if is_exact or side < 0:
                nodes[end, end] = self.edges[end]
        return np.concatenate([nodes.ravel(), points])

    def _located(self, places: Floats) -> tuple[Ints, Floats]:
        cell = self.edges[1:-1].searchsorted(places, "right")
        return cell, np.clip(2 * (places - self.edges[cell]) / self.widths[cell] - 1, -1, 1)

    def deposit(self, places: Floats) -> tuple[Ints, Floats]:
        """[place, k] the nodes among which a fish at each place is shared, and its shares."""
        if len(self.points):
            nearest = ((self.points[1:] + self.points[:-1]) / 2).searchsorted(places)
        if not self.elements:
            return nearest[:, None], np.ones((len(places), 1))
        cell, within = self._located(places)
        nodes = cell[:, None] * self.order + np.arange(self.order)
        shares = _at(element(self.order).powers, within)
        shares[np.abs(shares) < 1e-13] = 0
        if len(self.points):
            gaps = np.abs(np.clip(places, self.edges[0], self.edges[-1]) - self.points[nearest])
            is_caught = gaps <= ROUNDING * np.abs(self.points[nearest])
            is_caught &= np.array(self.catching)[nearest] if self.catching else True
            nodes[is_caught] = self.inner + nearest[is_caught, None]
            shares[is_caught] = np.eye(1, self.order)
        return nodes, shares

    def below(self, amounts: Floats, levels: Floats) -> Floats:
        """[..., level] the sums of amounts [..., node] that lie below the levels [..., level]."""
        sums = (amounts[..., None, self.inner :] * (self.points < levels[..., None])).sum(axis=-1)
        if not self.elements:
            return sums
        inner = amounts[..., : self.inner].reshape(*amounts.shape[:-1], self.elements, self.order)
        wholes = inner.sum(axis=-1)
        if levels.ndim == 1:
            cell, within = self._located(levels)
            parts = np.einsum("...lk,lk->...l", inner[..., cell, :], _at(element(self.order).shares, within))
            return sums + (np.cumsum(wholes, axis=-1) - wholes)[..., cell] + parts
        cell, within = self._located(np.broadcast_to(levels, sums.shape))
        inner = np.broadcast_to(inner, (*sums.shape[:-1], *inner.shape[-2:]))
        before = np.broadcast_to(np.cumsum(wholes, axis=-1) - wholes, inner.shape[:-1])
        parts = np.take_along_axis(inner, cell[..., None], -2) * _at(element(self.order).shares, within)
        return sums + np.take_along_axis(before, cell, -1) + parts.sum(axis=-1)

    def share_positive(self, levels: Floats) -> Floats:
        """The projection on the elements of whether levels [..., node] are above 0. It changes smoothly with them."""
        shares = (levels > 0).astype(np.float64)
        reference = element(self.order)
        inner = levels[..., : self.inner].reshape(*levels.shape[:-1], self.elements, self.order).copy()
        reach = self._deltas / (self.widths / 2 * (reference.nodes[1] + 1) - self._deltas)
        for end, beside in ((0, 1), (-1, -2)):
            inner[..., end] += reach * (inner[..., end] - inner[..., beside])
        crossed = np.nonzero(inner[..., 0] * inner[..., -1] < 0)
        cut = inner[crossed]
        rows = np.arange(len(crossed[0]))
        gap = np.argmax((cut[:, 1:] > 0) != (cut[:, :1] > 0), axis=1)
        first = cut[rows, gap]
        last = cut[rows, gap + 1]
        lower = _at(reference.shares, reference.nodes[gap] + np.diff(reference.nodes)[gap] * first / (first - last))
        smooth = shares[..., : self.inner].reshape(inner.shape)
        smooth[crossed] = np.where(cut[:, :1] > 0, lower, 1 - lower)
        shares[..., : self.inner] = smooth.reshape(*levels.shape[:-1], -1)
        return shares

    def unblocked(self, speeds: Floats) -> Floats:
        """Speeds [..., node] with 0 at the ends of elements that fish cannot leave: they rest there."""
        speeds = speeds.copy()
        lasts, firsts = (speeds[..., start : self.inner : self.order] for start in (self.order - 1, 0))
        is_open = (lasts[..., :-1] <= 0) | (firsts[..., 1:] >= 0)
        lasts[..., :-1] *= is_open
        firsts[..., 1:] *= is_open
        if not len(self.points):
            firsts[..., 0] = np.maximum(firsts[..., 0], 0)
            lasts[..., -1] = np.minimum(lasts[..., -1], 0)
        return speeds

    def stalled(self, speeds: Floats, first: Floats, second: Floats) -> Floats:
        """Speeds [..., node], which are those of two formulas on the two sides of a level.

        Where one slows to 0 within an element and the other is 0, as in max(g, 0), the first holds for all of it.
        No steady fish gets beyond, and this way nothing bends where they pile up.
        """
        shape = (*speeds.shape[:-1], self.elements, self.order)
        result, first, second = (each[..., : self.inner].reshape(shape) for each in (speeds, first, second))
        for slowing, resting in ((first, second), (second, first)):
            start, end = slowing[..., :1], slowing[..., -1:]
            stalls = (start > -_ON_EDGE * end) & (end < 0) & ~resting.any(axis=-1, keepdims=True)
            result = np.where(stalls, slowing, result)
        return np.concatenate([result.reshape(*shape[:-2], -1), speeds[..., self.inner :]], axis=-1)

    def slopes(self) -> Entries:
        """The derivative within each element."""
        nodes = np.arange(self.inner).reshape(-1, self.order)
        weights = element(self.order).slopes * (2 / self.widths)[:, None, None]
        return np.repeat(nodes.ravel(), self.order), np.tile(nodes, self.order).ravel(), weights.ravel()

    def flux(self, direction: int) -> Entries:
        """The passage of fish at unit speed to the next element up or down, or to and from a wall."""
        lasts = np.arange(self.order - 1, self.inner, self.order)
        firsts = np.arange(0, self.inner, self.order)
        sources, targets = (lasts[:-1], firsts[1:])[::direction]
        rates = 1 / self.weights[sources]
        if len(self.points):
            behind, ahead = (self.inner, self.inner + 1)[::direction]
            entry, outlet = (0, lasts[-1])[::direction]
            sources = np.append(sources, [outlet, behind])
            targets = np.append(targets, [ahead, entry])
            rates = np.append(rates, [1 / self.weights[outlet], _LEAVING / self.weights[entry]])
        return np.tile(sources, 2), np.concatenate([targets, sources]), np.concatenate([rates, -rates])

    @cached_property
    def derivatives(self) -> list[sparse.csr_array]:
        """The two one-sided derivatives, for a trait with noise."""
        both = map(self._derivative, (1, -1))
        return [sparse.csr_array((weights, (rows, columns)), (self.size,) * 2) for rows, columns, weights in both]

    def _derivative(self, direction: int) -> Entries:
        rows, columns, weights = self.slopes()
        sources, targets, rates = self.flux(direction)
        return np.append(rows, sources), np.append(columns, targets), np.append(weights, direction * rates)

    def adjoint(self, derivative: sparse.csr_array) -> sparse.csr_array:
        """The derivative of a flux that is 0 at both walls."""
        entries = derivative.tocoo()
        weights = -entries.data * self.weights[entries.row] / self.weights[entries.col]
        return sparse.csr_array((weights, (entries.col, entries.row)), derivative.shape)

    def curvature(self) -> Entries:
        """The second derivative between reflecting walls, by the local discontinuous Galerkin method."""
        up, down = map(self._derivative, (1, -1))
        rows = np.append(up[0], down[0] + self.size)
        weights = np.append(up[2], down[2]) * np.sqrt(self.weights[rows % self.size])
        both = sparse.csr_array((weights, (rows, np.append(up[1], down[1]))), (2 * self.size, self.size))
        squares = both.T @ both  # it is symmetric, so its rows serve as its columns
        rows = np.repeat(np.arange(self.size), np.diff(squares.indptr))
        return rows, squares.indices, -squares.data / (2 * self.weights[rows])

    def roughness(self, values: Floats, *, of_fish: bool = False) -> Floats:
        """[..., element] the size of the highest term of values [..., node]; for fish, as a number of them."""
        reference = element(self.order)
        inner = values[..., : self.inner].reshape(*values.shape[:-1], self.elements, self.order)
        return np.abs(inner @ (2 * reference.top / reference.weights if of_fish else reference.top))
