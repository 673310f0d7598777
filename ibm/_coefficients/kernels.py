"""Where random formulas land: the chance of each class, by quadrature over their draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ibm._formula.arrays import ArrayFunction, Floats, ProfileReader
from ibm._formula.build import call
from ibm._formula.draws import quantile
from ibm._formula.tree import Call, Draw, Formula, Kind, Node, Number, Symbol, replaced, walk
from ibm._scenario.bins import Bins

_SEGMENTS = 8192  # of one draw's quantile function
_REACH = 7.0  # in normal scores
_SOBOL_BITS = 16


def clipped(node: Node, limits: tuple[float, float]) -> Node:
    """An infinite value is a fault, so it becomes NaN and not the limit."""
    inside = call("min", call("max", node, Number(limits[0])), Number(limits[1]))
    return Call("+", (inside, Call("-", (node, node))))


def in_terms_of_draws(formulas: Mapping[str, Formula], limits: Mapping[str, tuple[float, float]]) -> dict[str, Node]:
    """A new fish's formulas, with the clipped values of its other traits written out. They come in order of need."""
    done: dict[Node, Node] = {}
    for name, formula in formulas.items():
        node = replaced(formula.node, done)
        done[Symbol(Kind.TRAIT, name)] = clipped(node, limits[name])
    return {name: done[Symbol(Kind.TRAIT, name)] for name in formulas}


@dataclass(frozen=True)
class _Rule:
    """Quantiles [draw, node] and their weights. With one draw, each node also stands for a segment with two `ends`."""

    shares: Floats
    weights: Floats
    ends: Floats | None = None


def _rule(draws: int) -> _Rule:
    if draws == 0:
        return _Rule(np.zeros((0, 1)), np.ones(1))
    if draws == 1:
        ends = ndtr(np.linspace(-_REACH, _REACH, _SEGMENTS + 1))[None]
        return _Rule((ends[:, 1:] + ends[:, :-1]) / 2, np.diff(ends[0]) / np.ptp(ends), ends)
    from scipy.stats import qmc

    points = qmc.Sobol(draws, seed=0).random_base2(_SOBOL_BITS).T + 0.5**31  # its 30 bits may give 0
    return _Rule(points, np.full(2**_SOBOL_BITS, 0.5**_SOBOL_BITS))


class Outcomes:
    """Some formulas, whose draws are integrated out together."""

    def __init__(self, nodes: Sequence[Node], profile: ProfileReader) -> None:
        self._draws = [node for node in walk(*nodes) if isinstance(node, Draw)]
        self._functions, self._profile = [ArrayFunction(node) for node in nodes], profile
        self._rule = _rule(len(self._draws))

    def mean(self, values: Mapping[Symbol, float]) -> float:
        return float(self._at(values, self._rule.shares)[0] @ self._rule.weights)

    def chances(self, values: Mapping[Symbol, float], bins: Sequence[Bins]) -> Floats:
        """The chance of each class, with an axis for each formula. It is NaN if a formula is."""
        rule, shape = self._rule, tuple(axis.count for axis in bins)
        middles = self._at(values, rule.shares)
        if np.isnan(middles).any():
            return np.full(shape, np.nan)
        if rule.ends is not None and len(bins) == 1 and not bins[0].trait.states:
            return _spread(self._at(values, rule.ends)[0], middles[0], rule.weights, bins[0])
        places = [axis.index(middle) for axis, middle in zip(bins, middles, strict=True)]
        return _counted(places, rule.weights, shape)

    def _at(self, values: Mapping[Symbol, float], shares: Floats) -> list[Floats]:
        def draw(node: Draw, args: list[Floats]) -> Floats:
            return quantile(node.name, shares[self._draws.index(node)], args)

        return [np.broadcast_to(function(values, draw, self._profile), shares.shape[1]) for function in self._functions]


def _counted(places: Sequence[NDArray[np.int64]], weights: Floats, shape: tuple[int, ...]) -> Floats:
    inside = np.ones(len(weights), bool)
    index = np.zeros(len(weights), np.int64)
    for place, count in zip(places, shape, strict=True):
        inside, index = inside & (place >= 0), index * count + place
    return np.bincount(index[inside], weights[inside], math.prod(shape)).astype(np.float64).reshape(shape)


def _spread(ends: Floats, middles: Floats, weights: Floats, bins: Bins) -> Floats:
    """A segment that crosses an edge is spread evenly between its ends, unless the formula jumps or rests in it."""
    low, high = np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])
    is_straight = np.abs(2 * middles - low - high) < (high - low) / 2
    crosses = is_straight & (bins.edges.searchsorted(low) != bins.edges.searchsorted(high))
    below = weights[crosses] @ np.clip((bins.edges - low[crosses, None]) / (high - low)[crosses, None], 0, 1)
    return _counted([bins.index(middles[~crosses])], weights[~crosses], (bins.count,)) + np.maximum(np.diff(below), 0)
