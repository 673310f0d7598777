"""Sums over the living: totals, profiles, interactions and the counts in classes."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ibm._formula.arrays import Floats
from ibm._scenario.layout import ClassTable, Layout, class_limits
from ibm._scenario.parts import Interaction, Profile, Trait
from ibm._theory.life.axis import ElementAxis
from ibm._theory.life.crossings import Ints, ragged
from ibm._theory.life.faults import Fault
from ibm._theory.life.field import NodeGrid
from ibm._theory.life.life import LifeMatrices
from ibm._theory.life.programs import Values, all_true, finite
from ibm._theory.life.sheets import share_below, summed_by
from ibm._theory.life.work import require_room


@dataclass
class FishGroup:
    """Some of the living. Counting adds the sums to `values`, and notes each total's terms and any faults."""

    life: LifeMatrices
    values: dict[str, Any]
    fish: Floats  # [..., sheet, node]
    widths: Mapping[str, Floats] = field(default_factory=dict)  # [edge, sheet] of the sharp traits' boxes
    terms: dict[str, Floats] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    known: dict[str, Floats | None] = field(default_factory=dict)  # the terms that outlast the group, once found


def count(groups: Sequence[FishGroup], names: Collection[str], offsets: Values | None = None) -> dict[str, Any]:
    """These totals and profiles, N among them. `offsets` are added to totals, for derivatives."""
    found: dict[str, Any] = {}

    def add(name: str, value: Any) -> None:
        found[name] = value + offsets[name] if offsets and name in offsets else value
        for group in groups:
            group.values[name] = found[name]

    if "N" in names:
        add("N", sum(_summed(group.fish) for group in groups))
    for item in groups[0].life.space.sums if groups else ():
        if item.name not in names:
            continue
        if isinstance(item, Interaction):
            for group in groups:
                group.values[item.name] = sum(_interaction(item, group, other) for other in groups)
            continue
        amounts = [_terms(item.name, group, group.values) * group.fish for group in groups]
        if isinstance(item, Profile):
            readers = [_profile(item.trait, group, each) for group, each in zip(groups, amounts, strict=True)]
            add(item.name, lambda levels, readers=readers: sum(read(np.asarray(levels)) for read in readers))
        else:
            add(item.name, sum(map(_summed, amounts)))
    return found


def _summed(amounts: Floats) -> Any:
    return amounts.sum(axis=(-2, -1), keepdims=True) if amounts.ndim > 2 else np.add.reduce(amounts, None)


def _terms(name: str, group: FishGroup, values: Values) -> Floats:
    if (known := group.known.get(name)) is not None:
        group.terms[name] = known
        return known
    program, bounds = group.life.rules.sums[name]
    terms, written = program(values)
    if not all_true(np.isfinite(written)):
        faults = bounds.faults(np.asarray(written)[None], values)
        group.faults += [fault for fault in faults if values is group.values]
    elif name in group.known:
        group.known[name] = finite(np.asarray(terms))
    group.terms[name] = finite(np.asarray(terms))
    return group.terms[name]


def _interaction(item: Interaction, group: FishGroup, other: FishGroup) -> Floats:
    """The kernel is an array [..., sheet, node, the other's sheet, the other's node]."""
    require_room(math.prod(group.fish.shape[-2:]) * math.prod(other.fish.shape[-2:]))
    values: dict[str, Any] = {}
    for name in group.life.rules.sums[item.name][0].reads:
        if name.startswith("other."):
            value = other.values[name.removeprefix("other.")]
            values[name] = value[..., None, None, :, :] if np.ndim(value) > 1 else value
        elif callable(value := (other if " " in name else group).values[name]):
            values[name] = value if " " in name else partial(_in_pairs, value)
        else:
            values[name] = value[..., None, None] if np.ndim(value) else value
    if any(np.ndim(value) > 4 for value in values.values()):
        factors = group.life.rules.factors[item.name](values)
        if all(all_true(np.isfinite(factor)) for factor in factors):
            return _by_factors(factors, other.fish)
    return _over_others(_terms(item.name, group, values), other.fish)


def _by_factors(factors: Sequence[Any], fish: Floats) -> Floats:
    """In a batch of states, the part that reads both fish is often the same for all, and then one matrix serves."""
    own: Any = 1.0
    kernel: Any = np.ones(())
    for factor in factors:
        factor = np.reshape(factor, (1,) * (4 - np.ndim(factor)) + np.shape(factor))
        if factor.shape[-2:] == (1, 1):
            own = own * factor[..., 0, 0]
        elif factor.shape[-4:-2] == (1, 1):
            fish = fish * factor[..., 0, 0, :, :]
        else:
            kernel = kernel * factor
    return own * _over_others(kernel, fish)


def _over_others(kernel: Floats, fish: Floats) -> Floats:
    if kernel.ndim > 4:
        return (kernel * fish[..., None, None, :, :]).sum(axis=(-2, -1))
    kernel = kernel.reshape((1,) * (4 - kernel.ndim) + kernel.shape)
    return np.tensordot(fish, np.broadcast_to(kernel, (*kernel.shape[:2], *fish.shape[-2:])), ([-2, -1], [2, 3]))


def _in_pairs(profile: Any, levels: Floats) -> Floats:
    levels = levels.reshape((1,) * (4 - levels.ndim) + levels.shape)
    sums = profile(levels.reshape(*levels.shape[:-4], 1, -1))
    return sums.reshape(*sums.shape[:-2], *levels.shape[-4:])


def _profile(trait: str, group: FishGroup, amounts: Floats) -> Any:
    """The function that gives the sum of amounts [..., sheet, node] below levels."""
    if axis := group.life.field.axes.get(trait):
        return partial(_below_on_axis, axis, group.life.field.summed(amounts.sum(axis=-2), [trait]))
    centres = group.values[trait].ravel()
    widths = np.abs(group.widths[trait]).max(axis=0, initial=0) + 1e-9 * np.abs(centres).max(initial=1e-290)
    starts = np.where(np.abs(group.widths[trait]).any(axis=0), centres - widths / 2, centres)
    knots = np.concatenate([starts, starts + widths])
    slopes = np.outer([1, -1], amounts.sum(axis=-1) / widths).ravel()
    order = np.argsort(knots)
    sums = np.concatenate([[0], np.cumsum(np.cumsum(slopes[order])[:-1] * np.diff(knots[order]))])
    sums = sums.clip(amounts[amounts < 0].sum(), amounts[amounts > 0].sum())  # steep slopes leave rounding errors
    return lambda levels: np.interp(levels, knots[order], sums) if len(knots) else 0.0


def _below_on_axis(axis: ElementAxis, amounts: Floats, levels: Floats) -> Floats:
    levels = levels.reshape((1,) * (2 - levels.ndim) + levels.shape)
    sums = axis.below(amounts, levels.reshape(*levels.shape[:-2], -1))
    return sums.reshape(*sums.shape[:-1], *levels.shape[-2:])


def in_classes(layout: Layout, field: NodeGrid, fish: Floats, centres: Values, widths: Values) -> Floats:
    """The classes of fish [sheet, node]. Sharp traits have `centres` [sheet] and `widths` [edge, sheet]."""
    return in_classes_by(np.zeros(len(fish), np.intp), 1, layout, field, fish, centres, widths)[0]


def in_classes_by(
    group: Ints, groups: int, layout: Layout, field: NodeGrid, fish: Floats, centres: Values, widths: Values
) -> Floats:
    """[group, class] the same, for each sheet's `group` apart."""
    counts = np.zeros((groups, layout.classes))
    for table in layout.tables if len(fish) else ():
        counts[:, table.span] = _in_table(group, groups, table, field, fish, centres, widths).reshape(groups, -1)
    return counts


def _in_table(
    place: Ints, groups: int, table: ClassTable, field: NodeGrid, fish: Floats, centres: Values, widths: Values
) -> Floats:
    traits = {trait.name: trait for trait in table.axes}
    gridded = [name for name in field.axes if name in traits]
    sharp = [name for name in traits if name not in field.axes]
    owner = np.arange(len(fish))
    share = np.ones(len(fish))
    for name in sharp:
        source, index, part = _boxes_in_classes(traits[name], centres[name][owner], np.abs(widths[name][:, owner]))
        owner = owner[source]
        place = place[source] * traits[name].bins + index
        share = share[source] * part
    shape = [groups, *(traits[name].bins for name in sharp)]
    counts = summed_by(place, share[:, None] * field.summed(fish, gridded)[owner], math.prod(shape))
    counts = counts.reshape(*shape, *(field.axes[name].size for name in gridded))
    for place_of_axis, name in enumerate(gridded, len(shape)):
        if not traits[name].states:
            lines = np.moveaxis(counts, place_of_axis, -1)
            below = field.axes[name].below(lines, class_limits(traits[name]))
            counts = np.moveaxis(np.diff(below, prepend=0, append=lines.sum(axis=-1, keepdims=True)), -1, place_of_axis)
    return counts.transpose([0, *(1 + [*sharp, *gridded].index(name) for name in traits)])


def _boxes_in_classes(trait: Trait, centres: Floats, widths: Floats) -> tuple[Ints, Ints, Floats]:
    """Each box's share of each class that it touches."""
    if trait.states:
        return np.arange(len(centres)), np.rint(centres).astype(np.intp), np.ones(len(centres))
    limits = class_limits(trait)
    reach = widths.sum(axis=0) / 2
    first, last = (limits.searchsorted(centres + side * reach, "right") for side in (-1, 1))
    owner, number = ragged(last - first + 1)
    index = first[owner] + number
    upper = np.append(limits, trait.upper)[index] - centres[owner]
    below = np.where(index == last[owner], 1, share_below(upper, widths[:, owner]))
    return owner, index, below - np.where(number > 0, np.roll(below, 1), 0)
