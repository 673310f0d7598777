"""Draws in standard form, and their strata: a draw is a function of its arguments and of one variate."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.draws import DISTRIBUTIONS, quantile
from ibm._formula.tree import Call, Draw, Node, Number, walk
from ibm._theory.pde.kernel.cutting import STRATUM
from ibm._theory.pde.kernel.parcels import HEAD, MASS

_REACH = 7.5  # the normal score of the outermost stratum's inner edge; a share nearer to 1 is lost in rounding
_CROWDING = 1.8  # of strata towards the middle, where they are then 0.6 times their mean width
_GAUSS = np.polynomial.legendre.leggauss(5)
_FAR = 1e300
_REALS = (-_FAR, _FAR)
_OUTCOMES = 256  # of a count, or eight for each stratum if that is more; beyond that, neighbours share a stratum
_LISTED_OUTCOMES = 4096
_NORMAL_SD = 3000.0  # a count with more spread is normal, to a few parts in a million


@dataclass(frozen=True)
class Standard:
    """The first `shapes` arguments shape the variate, and `rest` stands for the others."""

    shapes: int
    rest: tuple[float, ...]
    value: Callable[..., Any]  # of the variate and all the arguments
    support: tuple[float, float] = (0.0, _FAR)  # of the variate


STANDARD = {
    "uniform": Standard(0, (0, 1), lambda variate, low, high: low + variate * high - variate * low, (0.0, 1.0)),
    "normal": Standard(0, (0, 1), lambda variate, mean, sd: mean + variate * sd, _REALS),
    "lognormal": Standard(
        0, (0, 1), lambda variate, mu, sigma: variate.function.apply("exp", mu + variate * sigma), _REALS
    ),
    "exponential": Standard(0, (1,), lambda variate, mean: variate * mean),
    "gamma": Standard(1, (1,), lambda variate, _, scale: variate * scale),
    "beta": Standard(2, (), lambda variate, *_: variate, (0.0, 1.0)),
    "poisson": Standard(1, (), lambda variate, *_: variate),
    "binomial": Standard(2, (), lambda variate, *_: variate),
    "bernoulli": Standard(1, (), lambda variate, *_: variate),
}


def variate_at(name: str, shares: Floats, args: list[Floats]) -> Floats:
    """The variate of a draw with these arguments, at these quantiles."""
    standard = STANDARD[name]
    shapes = [*args[: standard.shapes], *map(np.asarray, standard.rest)]
    return quantile("normal" if name == "lognormal" else name, shares, shapes)


def stretched_draws(nodes: Iterable[Node]) -> set[Draw]:
    """Those that a logarithm, a divisor or a negative power may stretch into a long tail, as Pareto's is written."""
    poles = []
    for node in nodes:
        match node:
            case Call("^", (_, Number(power))) if power >= 0:
                pass
            case Call("log" | "log10" | "^", (pole, *_)) | Call("/", (_, pole)):
                poles.append(pole)
    return {node for node in walk(*poles) if isinstance(node, Draw)}


@lru_cache(maxsize=256)
def strata(name: str, shape: tuple[float, ...], count: int, is_listed: bool, has_tails: bool) -> tuple[Floats, bool]:
    """Parcels of one dimension, and whether neighbours may be merged. A Bernoulli draw's chances are its user's job.

    A count that `is_listed` keeps far more outcomes apart. A uniform draw that `has_tails` crowds to its ends.
    """
    args = (*shape[: STANDARD[name].shapes], *STANDARD[name].rest)
    if name == "bernoulli":
        return _parcels(np.array([[0.0], [1.0]]), np.ones((2, 1))), False
    if not (all(map(math.isfinite, args)) and DISTRIBUTIONS[name].is_valid(*args)):
        return _parcels(np.zeros((1, 1)), np.ones((1, 1))), False  # the draw's value is NaN anyway
    if name in ("poisson", "binomial"):
        return _count_strata(name, args, count, _LISTED_OUTCOMES if is_listed else _OUTCOMES)
    if name == "uniform" and not has_tails:
        return _parcels(*_nodes(np.linspace(0, 1, count + 1))), True
    scores, weights = _normal_nodes(count)
    if name in ("normal", "lognormal"):
        return _parcels(scores, weights), True
    shares = np.vectorize(math.erfc)(-scores / math.sqrt(2)) / 2
    return _parcels(variate_at(name, np.minimum(shares, 1 - 2.0**-53), list(map(np.asarray, args))), weights), True


def _nodes(edges: Floats) -> tuple[Floats, Floats]:
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _GAUSS[0]), half * _GAUSS[1]


def _normal_nodes(count: int) -> tuple[Floats, Floats]:
    """[stratum, node]. A few strata reach less far, so that they resolve the middle."""
    reach = min(_REACH, 2 * math.log2(count) - 2) if count > 2 else 0.0
    inner = reach * np.sinh(_CROWDING * np.linspace(-1, 1, count - 1)) / math.sinh(_CROWDING)
    tail = reach + np.array([0, 1, 2.5, 7]) * min(1.0, 2 / (reach + 1e-9))
    edges = np.concatenate([[-tail[-1]], inner, [tail[-1]]])
    thirds = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 4)
    thirds[0] = -tail[::-1]
    thirds[-1] = tail
    scores, weights = (np.reshape(part, (count, -1)) for part in zip(*map(_nodes, thirds), strict=True))
    weights = weights * np.exp(-(scores**2) / 2)
    return scores, weights / weights.sum()


def _count_strata(name: str, args: tuple[float, ...], count: int, most: int) -> tuple[Floats, bool]:
    """By the ratios of neighbouring chances, which stay exact for any number of trials."""
    trials, chance = (math.inf, 0.0) if name == "poisson" else (math.floor(args[0]), args[1])
    mean = args[0] if name == "poisson" else trials * chance
    sd = math.sqrt(mean * (1 - chance))
    if sd == 0 or sd > _NORMAL_SD:
        scores, weights = _normal_nodes(count)
        return (_parcels(mean + sd * scores, weights) if sd else _parcels(np.array([[mean]]), np.ones((1, 1)))), True
    values = np.arange(max(math.floor(mean - 8 * sd - 12), 0), min(math.ceil(mean + 8 * sd + 12), trials) + 1.0)
    odds = mean if name == "poisson" else (trials - values[:-1]) * chance / (1 - chance)
    logs = np.concatenate([[0], np.cumsum(np.log(odds / values[1:]))])
    weights = np.exp(logs - logs.max())
    values = values[weights > 1e-16]
    weights = weights[weights > 1e-16] / weights.sum()
    together = 1 if len(values) <= max(most, 8 * count) else math.ceil(len(values) / count)
    padded = (np.pad(part, (0, -len(part) % together)).reshape(-1, together) for part in (values, weights))
    return _parcels(*padded), together > 1


def _parcels(values: Floats, weights: Floats) -> Floats:
    """From the weighted nodes of each stratum."""
    rows = np.zeros((len(values), STRATUM))
    rows[:, MASS] = weights.sum(axis=1)
    shares = weights / rows[:, MASS, None]
    rows[:, HEAD] = values[:, 0] + (shares * (values - values[:, :1])).sum(axis=1)
    gaps = values - rows[:, HEAD, None]
    rows[:, HEAD + 1] = (shares * gaps**3).sum(axis=1)
    rows[:, HEAD + 2] = (shares * gaps**2).sum(axis=1)
    return rows
