"""Sheets: groups of fish that are alike in their sharp traits.

Each is a small box: a centre, and edges along which its fish are spread evenly. The last row is its clock, the time
that it has reached within the present step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.life.crossings import Ints, distinct, sums

SLIVER = 1e-6  # of a box: less than this is not cut off


@dataclass(eq=False)
class Sheets:
    x: Floats  # [row, sheet]
    edges: Floats  # [edge, row, sheet]

    @classmethod
    def points(cls, x: Floats) -> "Sheets":
        return cls(x, np.zeros((0, *x.shape)))

    def __len__(self) -> int:
        return self.x.shape[1]

    def __getitem__(self, which: object) -> "Sheets":
        return Sheets(self.x[:, which], self.edges[:, :, which])  # type: ignore[index]

    @property
    def clock(self) -> Floats:
        return self.x[-1]

    @cached_property
    def contents(self) -> tuple[bytes, bytes]:
        return self.x.tobytes(), self.edges.tobytes()

    def with_edge(self, edge: Floats) -> "Sheets":
        return Sheets(self.x, np.concatenate([self.edges, edge[None]]))

    def alike(self, rows: Sequence[int], precision: Floats | float) -> tuple[Ints, Ints]:
        """A sheet of each kind, and every sheet's kind: their boxes agree in these rows to a relative precision."""
        if len(self) < 2 or not len(rows):
            return np.arange(min(len(self), 1)), np.zeros(len(self), np.intp)
        centres = self.x[rows]
        sizes = np.abs(centres) + 1e-6 * np.abs(centres).max(axis=1, keepdims=True) + 1e-300
        widths = np.abs(self.edges[:, rows]).sum(axis=0) / sizes
        places = np.rint(np.concatenate([np.log(sizes) / precision, np.sign(centres), widths / (10 * precision)]) + 0.1)
        hashes = places.astype(np.int64) * (np.arange(1, len(places) + 1)[:, None] ** 7 * 0x1E3779B97F4A7C15 | 1)
        return distinct((hashes ^ hashes >> 29).sum(axis=0, keepdims=True))


def stacked(parts: Sequence[Sheets]) -> Sheets:
    if len(parts) == 1:
        return parts[0]
    x = np.concatenate([part.x for part in parts], axis=1)
    edges = np.zeros((max(len(part.edges) for part in parts), *x.shape))
    start = 0
    for part in parts:
        edges[: len(part.edges), :, start : start + len(part)] = part.edges
        start += len(part)
    return Sheets(x, edges)


def summed_by(kind: Ints, array: Floats, count: int) -> Floats:
    if count == 1:
        return array.sum(axis=0, keepdims=True)
    width = math.prod(array.shape[1:])
    places = kind[:, None] * width + np.arange(width)
    return sums(places.ravel(), array.ravel(), count * width).reshape(count, *array.shape[1:])


def share_below(level: Floats, widths: Floats) -> Floats:
    """The chance that a sum of centred uniform numbers of these widths [edge, ...] is below the level.

    It is exact for two of them, which keeps neighbouring boxes from leaving gaps. Further ones widen the second.
    """
    wide = widths.max(axis=0, initial=1e-300)
    narrow = wide * np.minimum(np.sqrt(np.maximum(((widths / wide) ** 2).sum(axis=0) - 1, 0)), 1)
    inside = np.maximum((wide + narrow) / 2 - np.abs(level), 0)
    corner = np.minimum(inside, narrow)
    tail = (inside - corner + corner * (corner / (2 * np.maximum(narrow, 1e-300)))) / wide
    return np.where(level < 0, tail, 1 - tail)


def cut(sheets: Sheets, levels: Floats, slopes: Floats) -> tuple[Sheets, Ints, Floats] | None:
    """Boxes cut where levels [k, sheet], which change by `slopes` [edge, k, sheet], pass 0; None if none does.

    It gives the pieces in the order of their owners, each one's owner, and its share of that. All cuts of one box
    are made across one direction, which is exact where the levels are those of one trait.
    """
    straddles = np.abs(levels) < np.abs(slopes).sum(axis=0) * (0.5 - SLIVER)
    which = np.flatnonzero(straddles.any(axis=0))
    if not len(which):
        return None
    straddles = straddles[:, which]
    levels = levels[:, which]
    slopes = slopes[:, :, which]
    lead = slopes[:, straddles.argmax(axis=0), np.arange(len(which))]
    lead = lead / np.abs(lead).max(axis=0)
    direction = lead / (lead**2).sum(axis=0)
    widths = np.abs(lead)
    reach = widths.sum(axis=0) / 2
    places = np.where(straddles, -levels / (slopes * direction[:, None]).sum(axis=0), -np.inf)
    places = np.concatenate([[-reach], np.sort(np.minimum(np.maximum(places, -reach), reach), axis=0), [reach]])
    below = share_below(places, widths[:, None])
    shares = below[1:] - below[:-1]
    middles = (places[1:] + places[:-1]) / 2
    middles -= (shares * middles).sum(axis=0)  # which keeps the box's mean
    box, piece = np.nonzero(shares.T > 0)
    counts = np.ones(len(sheets), np.intp)
    counts[which] = np.bincount(box, minlength=len(which))
    owner = np.repeat(np.arange(len(sheets)), counts)
    is_cut = np.zeros(len(sheets), bool)
    is_cut[which] = True
    pieces = sheets[owner]
    share = np.ones(len(owner))
    changed = np.flatnonzero(is_cut[owner])
    share[changed] = shares[piece, box]
    edges = pieces.edges[:, :, changed]
    length = (places[piece + 1, box] - places[piece, box]) / (2 * reach[box])
    pieces.x[:, changed] += (edges * (direction[:, box] * middles[piece, box])[:, None]).sum(axis=0)
    pieces.edges[:, :, changed] = edges * (1 - widths[:, box] * (1 - length))[:, None]
    return pieces, owner, share
