"""Cohorts: the fish on some sheets, by node and generation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.life.crossings import Ints
from ibm._theory.life.programs import all_true
from ibm._theory.life.sheets import Sheets, stacked, summed_by
from ibm._theory.life.work import require_room

GENERATIONS = 100  # the last also holds all later ones
_LAST_GENERATION = 1e-11  # of the living
_ONES = np.ones(GENERATIONS)

Pieces = tuple[Sheets, Ints, Floats]  # with each one's owner, and its share of that


@dataclass(slots=True)
class Cohorts:
    sheets: Sheets
    fish: Floats  # [sheet, node, generation]

    def __getitem__(self, which: Any) -> "Cohorts":
        return Cohorts(self.sheets[which], self.fish[which])

    def split(self, pieces: Pieces | None) -> "Cohorts":
        return self if pieces is None else Cohorts(pieces[0], self.fish[pieces[1]] * pieces[2][:, None, None])

    def occupied(self) -> "Cohorts":
        has_fish = np.logical_or.reduce(self.fish, (1, 2))
        return self if all_true(has_fish) else self[has_fish]

    def merged(self) -> "Cohorts":
        """With each distinct sheet once."""
        first, kind = alike(self.sheets)
        return self if len(first) == len(kind) else Cohorts(self.sheets[first], summed_by(kind, self.fish, len(first)))


def alike(sheets: Sheets) -> tuple[Ints, Ints]:
    """The first sheet of each kind, to within rounding and whatever its clock, and every sheet's kind."""
    return sheets.alike(list(range(len(sheets.x) - 1)), 1e-8)


def joined(parts: Sequence[Cohorts]) -> Cohorts:
    return parts[0] if len(parts) == 1 else Cohorts(stacked([part.sheets for part in parts]), joined_fish(parts))


def joined_fish(parts: Sequence[Cohorts]) -> Floats:
    if len(parts) == 1:
        return parts[0].fish
    shapes = [part.fish.shape for part in parts]
    shape = (sum([each[0] for each in shapes]), shapes[0][1], max([each[2] for each in shapes]))
    require_room(math.prod(shape))
    fish = np.zeros(shape)
    start = 0
    for part, (count, _, depth) in zip(parts, shapes, strict=True):
        fish[start : start + count, :, :depth] = part.fish
        start += count
    return fish


def all_generations(fish: Floats) -> Floats:
    """The sum over the last axis, which `sum` is slow at."""
    depth = fish.shape[-1]
    if depth == 1:
        return fish[..., 0]
    if fish.size < 200 or depth > GENERATIONS:
        return np.add.reduce(fish, -1)
    return (fish.reshape(-1, depth) @ _ONES[:depth]).reshape(fish.shape[:-1])


def summed_over(table: Floats, fish: Floats) -> Floats:
    """[row, generation] the sums of a table [row, sheet or 1, node] over the fish."""
    fish = fish if table.shape[1] == len(fish) else fish.sum(axis=0, keepdims=True)
    places = fish.shape[0] * fish.shape[1]
    return table.reshape(len(table), places) @ fish.reshape(places, -1)


def next_generation(parents: Floats) -> Floats:
    young = np.zeros((*parents.shape[:-1], parents.shape[-1] + 1))
    young[..., 1:] = parents
    return up_to(young, GENERATIONS)


def without_empty_generations(fish: Floats, depth: int, living: float) -> Floats:
    """Past the first `depth`, late generations with next to none of these fish and the living are added to earlier."""
    if fish.shape[-1] <= depth:
        return fish
    sizes = np.add.reduce(fish.reshape(-1, fish.shape[-1])).tolist()
    least = _LAST_GENERATION * (living + sum(sizes))
    while len(sizes) > depth and abs(sizes[-1]) <= least:
        sizes.pop()
    return up_to(fish, len(sizes))


def up_to(fish: Floats, depth: int) -> Floats:
    """With the later generations added to the last of so many."""
    if fish.shape[-1] <= depth:
        return fish
    kept = fish[..., :depth].copy()
    kept[..., -1] += np.add.reduce(fish[..., depth:], -1)
    return kept
