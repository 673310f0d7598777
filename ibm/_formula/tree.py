"""A resolved formula: a tree of numbers, symbols and calls in which every value is a float.

Shorthand from `[define]` is already written out, and a state's name has become its index.
Equal nodes have equal values, so a writer may work each out once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

from ibm._errors import shorten


class Kind(Enum):
    """What a symbol stands for."""

    PARAMETER = "parameter"
    TIME = "time"
    TRAIT = "trait"  # the individual's own, age included; in `newborn`, the newborn's
    PARENT = "parent"  # the parent's trait or age
    OTHER = "other"  # the other fish's trait or age, in an interaction or an event with a partner
    INTERACTION = "interaction"  # its value for the individual
    PARENT_INTERACTION = "parent's interaction"
    OTHER_INTERACTION = "other's interaction"
    TOTAL = "total"  # N included
    ENVIRONMENT = "environment"
    COUNTER = "counter"  # an event's count so far, or a tally so far
    ROW = "row"  # a numeric column of the founders' survey
    DIED = "died"
    PARTNER_DIED = "partner died"
    OUTPUT = "output"  # only in other outputs
    CHANGE = "change"  # a column's rise since the last record; only in outputs

    __hash__ = object.__hash__  # several times as quick as that of `Enum`


# What belongs to one fish, as its own formulas, its newborns' and another fish's name it. The three run in step.
OWN_KINDS = (Kind.TRAIT, Kind.INTERACTION)
PARENT_KINDS = (Kind.PARENT, Kind.PARENT_INTERACTION)
OTHER_KINDS = (Kind.OTHER, Kind.OTHER_INTERACTION)
TRAIT_KINDS, INTERACTION_KINDS = zip(OWN_KINDS, PARENT_KINDS, OTHER_KINDS, strict=True)


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Symbol:
    kind: Kind
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or function of `arrays.OPERATIONS`, which defines what each one means."""

    name: str
    args: tuple[Node, ...]
    _hash: int = field(init=False, repr=False, compare=False)  # kept, or each look-up would visit the whole tree
    _below: tuple[Node, ...] = field(default=(), init=False, repr=False, compare=False)  # kept once it is walked

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.name, self.args)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type[Call], tuple[str, tuple[Node, ...]]]:
        """Another process hashes text differently, so the hash must not travel."""
        return Call, (self.name, self.args)


@dataclass(frozen=True, slots=True)
class Draw:
    """A random draw of `draws.DISTRIBUTIONS`. Each one written in a scenario has its own `label`."""

    name: str
    args: tuple[Node, ...]
    label: int


@dataclass(frozen=True, slots=True)
class Lookup:
    """The profile `name` at its one argument."""

    name: str
    args: tuple[Node, ...]


Node = Number | Symbol | Call | Draw | Lookup
_LEAVES = (Number, Symbol)

TIME = Symbol(Kind.TIME, "t")
AGE = Symbol(Kind.TRAIT, "age")
LIVING = Symbol(Kind.TOTAL, "N")
DIED = Symbol(Kind.DIED, "died")
PARTNER_DIED = Symbol(Kind.PARTNER_DIED, "partner_died")


def walk(*roots: Node) -> Iterator[Node]:
    """Each distinct node once, arguments before the node that uses them."""
    if len(roots) == 1:
        return iter((*_below(roots[0]), roots[0]))
    return iter(dict.fromkeys([node for root in roots for node in (*_below(root), root)]))


def _below(root: Node) -> tuple[Node, ...]:
    if not isinstance(root, Call):
        return () if isinstance(root, _LEAVES) else tuple(_walked(root.args))
    if not root._below:
        object.__setattr__(root, "_below", tuple(_walked(root.args)))
    return root._below


def _walked(roots: tuple[Node, ...]) -> Iterator[Node]:
    seen: set[Node] = set()
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, has_args_done = pending.pop()
        if has_args_done:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if not isinstance(node, _LEAVES):
                pending += [(arg, False) for arg in reversed(node.args)]


def with_args(node: Call | Draw | Lookup, args: tuple[Node, ...]) -> Node:
    if all(map(operator.is_, args, node.args)):
        return node
    return Call(node.name, args) if isinstance(node, Call) else replace(node, args=args)


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with `change` applied to every node, from the leaves up."""
    if not isinstance(node, _LEAVES):
        node = with_args(node, tuple(rewrite(arg, change) for arg in node.args))
    return change(node)


def replaced(root: Node, changes: Mapping[Any, Node]) -> Node:
    """The tree with these nodes in place of those, from the root down."""
    if root in changes:
        return changes[root]
    return root if isinstance(root, _LEAVES) else with_args(root, tuple(replaced(arg, changes) for arg in root.args))


def reowned(node: Node, old: tuple[Kind, ...], new: tuple[Kind, ...]) -> Node:
    """The tree with one fish in place of another: from `OTHER_KINDS` to `OWN_KINDS`, `other.length` is `length`."""
    kinds = dict(zip(old, new, strict=True))

    def moved(part: Node) -> Node:
        return Symbol(kinds[part.kind], part.name) if isinstance(part, Symbol) and part.kind in kinds else part

    return rewrite(node, moved)


def symbols(*roots: Node) -> frozenset[Symbol]:
    return frozenset(node for node in walk(*roots) if isinstance(node, Symbol))


@dataclass(frozen=True)
class Formula:
    """A tree with the key and text that it came from, for messages."""

    node: Node
    key: str
    text: str

    def __str__(self) -> str:
        return f'{self.key} = "{shorten(self.text)}"'

    def reads(self, *kinds: Kind) -> frozenset[str]:
        """The names of the symbols of these kinds that the formula reads."""
        return frozenset(symbol.name for symbol in self._symbols if symbol.kind in kinds)

    @cached_property
    def _symbols(self) -> frozenset[Symbol]:
        return symbols(self.node)

    @property
    def draws(self) -> tuple[Draw, ...]:
        """Its draws, each after those that its arguments use."""
        return tuple(node for node in walk(self.node) if isinstance(node, Draw))

    @property
    def profiles(self) -> frozenset[str]:
        return frozenset(node.name for node in walk(self.node) if isinstance(node, Lookup))

    def equals(self, value: float) -> bool:
        """Whether it is this very number, whatever the parameters are."""
        return self.node == Number(value)
