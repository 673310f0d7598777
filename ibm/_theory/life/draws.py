"""Trees with random draws, integrated by quadrature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ibm._formula.arrays import Floats
from ibm._formula.draws import COUNTS, DISTRIBUTIONS
from ibm._formula.tree import Call, Draw, Node, Number, Symbol, walk, with_args
from ibm._theory.life.crossings import Ints, Level, crossings, levels_in, ragged, sums
from ibm._theory.life.programs import ArrayProgram, Values, extra, key
from ibm._theory.life.work import require_room

_LEAST_CHANCE = 1e-14  # of a count that is listed
_PRECISION = 1e-5  # of a cut, as a share of its stratum
_INSIDE = 1e-4  # of a box: its ends are read this far in, on its own side of a cut


@dataclass(frozen=True)
class QuadratureRule:
    """A continuous draw is cut into `strata` of equal width in normal scores, and again at every level.

    Each piece gives Gauss's `points` or, with none, one box.
    """

    strata: int
    points: int = 0
    scores: float = 7.0  # the strata reach this far on either side


@dataclass(frozen=True)
class DrawOutcomes:
    owner: Ints
    chance: Floats
    values: dict[str, Any]  # the owners' and the draws', by outcome

    def split(self, source: Ints, chance: Floats, new: Values) -> "DrawOutcomes":
        require_room(len(source) * 3)
        return DrawOutcomes(self.owner[source], self.chance[source] * chance, {**picked(self.values, source), **new})


def picked(values: Values, which: Ints) -> dict[str, Any]:
    return {name: value[which] if getattr(value, "ndim", 0) else value for name, value in values.items()}


def _symbol(draw: Draw) -> Symbol:
    """It holds a count itself, or else the share at which the quantile is taken."""
    return extra(f"draw {draw.label}")


def _without_draws(node: Node) -> Node:
    if isinstance(node, Number | Symbol):
        return node
    args = tuple(map(_without_draws, node.args))
    if not isinstance(node, Draw):
        return with_args(node, args)
    return _symbol(node) if node.name in COUNTS else Call(node.name, (_symbol(node), *args))


def _draws_in(*roots: Node) -> list[Draw]:
    return [node for node in walk(*roots) if isinstance(node, Draw)]


class DrawQuadrature:
    """`program` gives the trees at the outcomes. `watched` are those that are also cut at levels given later."""

    def __init__(self, roots: Sequence[Node], watched: Sequence[Node] = ()) -> None:
        draws = _draws_in(*roots)
        self.draws = sorted(draws, key=lambda draw: any(each.name not in COUNTS for each in _draws_in(draw)))
        self.program = ArrayProgram(map(_without_draws, roots))
        self._arguments = {draw: ArrayProgram(map(_without_draws, draw.args)) for draw in draws if draw.name in COUNTS}
        levels: list[Level] = levels_in(roots, kinks=True) if len(self._arguments) < len(draws) else []
        self._targets = [targets for _, targets in levels]
        trees = [*(tree for tree, _ in levels), *watched]
        last = [max(_draws_in(tree), key=self.draws.index, default=None) for tree in trees]
        self._levels = {draw: [index for index, each in enumerate(last) if each == draw] for draw in draws}
        self._cutters = {
            draw: ArrayProgram(_without_draws(trees[index]) for index in indices)
            for draw, indices in self._levels.items()
        }

    def __call__(
        self, values: Values, count: int, rules: Mapping[Draw, QuadratureRule], cuts: Sequence[Floats] = ()
    ) -> DrawOutcomes:
        """The outcomes for `count` owners. `cuts` are the levels of the watched trees."""
        read = {name: values[name] for name in self.reads if name in values}
        outcomes = DrawOutcomes(np.arange(count), np.ones(count), read)
        targets = [*self._targets, *cuts]
        for draw in self.draws:
            if draw.name in COUNTS:
                arguments = self._arguments[draw].table(outcomes.values, outcomes.owner.shape)
                source, chance, counts = _counts(draw.name, arguments)
                outcomes = outcomes.split(source, chance, {key(_symbol(draw)): counts})
            else:
                outcomes = self._stratified(outcomes, draw, rules[draw], [targets[i] for i in self._levels[draw]])
        return outcomes

    @property
    def reads(self) -> frozenset[str]:
        return self.program.reads.union(*(program.reads for program in self._arguments.values()))

    def _stratified(
        self, outcomes: DrawOutcomes, draw: Draw, rule: QuadratureRule, targets: list[Floats | None]
    ) -> DrawOutcomes:
        name = key(_symbol(draw))
        count = len(outcomes.owner)
        is_uniform = draw.name == "uniform"
        require_room(count * rule.strata * (1 + len(targets)))
        bounds = np.linspace(0, 1, rule.strata + 1) if is_uniform else np.linspace(-1, 1, rule.strata + 1) * rule.scores
        share = (lambda places: places) if is_uniform else special.ndtr
        source = np.repeat(np.arange(count), len(bounds))
        places = np.tile(bounds, count)

        def levels(line: Ints, at: Floats) -> Floats:
            values = {**picked(outcomes.values, line), name: share(at)}
            return self._cutters[draw].table(values, np.broadcast_shapes(line.shape, at.shape))

        if targets:
            _, lines, cuts = crossings(levels, targets, count, bounds, _PRECISION)
            source = np.concatenate([source, lines])
            places = np.concatenate([places, cuts])
            order = np.lexsort((places, source))
            source = source[order]
            places = places[order]
        piece = np.flatnonzero(np.diff(places) > 1e-9 * (bounds[1] - bounds[0]))
        source = source[piece]
        low = places[piece]
        high = places[piece + 1]
        chance = high - low if is_uniform else _normal_chance(low, high) / _normal_chance(bounds[0], bounds[-1])
        if rule.points:
            points, weights = _gauss(rule.points)
            at = low[:, None] + (high - low)[:, None] * points
            weights = weights * (np.ones_like(at) if is_uniform else np.exp(-(at**2) / 2))
            chance = (chance / weights.sum(axis=1))[:, None] * weights
            return outcomes.split(np.repeat(source, rule.points), chance.ravel(), {name: share(at.ravel())})
        means = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / (np.sqrt(2 * np.pi) * _normal_chance(low, high))
        middle = (low + high) / 2 if is_uniform else np.where(high - low > 1e-4, means, (low + high) / 2)
        ends = {f"{name} {side}": share(low + (high - low) * abs(side - _INSIDE)) for side in (0, 1)}
        return outcomes.split(source, chance, {name: share(middle), **ends})

    def edges(self, outcomes: DrawOutcomes) -> list[Floats]:
        """For each draw that gave boxes, the trees' changes [tree, outcome] across them."""
        values = outcomes.values
        edges = []
        for name in (key(_symbol(draw)) for draw in self.draws):
            if f"{name} 0" in values:
                ends = ({**values, name: values[f"{name} {side}"]} for side in (0, 1))
                low, high = (self.program.table(end, outcomes.owner.shape) for end in ends)
                edges.append((high - low) / (1 - 2 * _INSIDE))
        return edges


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _normal_chance(low: Floats, high: Floats) -> Floats:
    side = np.where(low > 0, -1, 1)  # the nearer tail has the more digits
    return side * (special.ndtr(side * high) - special.ndtr(side * low))


def _counts(name: str, args: Floats) -> tuple[Ints, Floats, Floats]:
    """Each outcome's owner, chance and count; NaN for arguments that are not valid."""
    is_valid = DISTRIBUTIONS[name].is_valid(*args) & np.isfinite(args).all(axis=0)
    args = np.where(is_valid, args, 0.0)
    trials = np.floor(args[0]) if name == "binomial" else np.full(args.shape[1], np.inf if name == "poisson" else 1)
    mean = args[0] if name == "poisson" else trials * args[-1]
    chance = np.zeros_like(mean) if name == "poisson" else args[-1]
    reach = 8 * np.sqrt(mean * (1 - chance)) + 14
    least = np.floor(np.maximum(mean - reach, 0))
    lengths = np.minimum(np.minimum(mean + reach, trials) - least + 1, 1e9).astype(np.intp)
    owner, number = ragged(lengths)
    counts = least[owner] + number
    # Each chance comes from the one before, which stays exact for a million million trials.
    odds = np.clip(chance / np.maximum(1 - chance, 1e-100), 1e-100, None)[owner] * (trials[owner] - counts + 1)
    ratios = np.maximum(mean[owner], 1e-100) if name == "poisson" else odds
    logs = np.cumsum(np.where(number > 0, np.log(ratios / np.maximum(counts, 1)), 0))
    starts = np.flatnonzero(number == 0)
    chances = np.exp(logs - np.maximum.reduceat(logs, starts)[owner])
    chances /= np.add.reduceat(chances, starts)[owner]
    kept = chances > _LEAST_CHANCE
    return owner[kept], chances[kept], np.where(is_valid[owner], counts, np.nan)[kept]


class DrawMean:
    """The mean of a tree over its draws."""

    _STRATA = (0, 32, 12, 6)  # by the number of continuous draws

    def __init__(self, root: Node) -> None:
        self._quadrature = DrawQuadrature([root])
        continuous = [draw for draw in self._quadrature.draws if draw.name not in COUNTS]
        self._rules = dict.fromkeys(continuous, QuadratureRule(self._STRATA[min(len(continuous), 3)], 3))
        self.reads = frozenset(name for name in self._quadrature.reads if not name.startswith("row.draw "))

    def __call__(self, values: Values) -> Floats:
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in self.reads))
        read = {name: values[name] for name in self.reads}
        read |= {name: np.broadcast_to(value, shape).ravel() for name, value in read.items() if np.ndim(value)}
        outcomes = self._quadrature(read, int(np.prod(shape)), self._rules)
        results = self._quadrature.program.table(outcomes.values, outcomes.owner.shape)[0]
        return sums(outcomes.owner, outcomes.chance * results, int(np.prod(shape))).reshape(shape)
