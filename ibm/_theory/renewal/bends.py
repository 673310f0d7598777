"""Dividing a step's pieces where a rate bends sharply along them.

Read at their middles alone, a steep front or a kink would act at the nearest end of a piece, at one level of refinement
as at the next.
"""

import math
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.switches import switches
from ibm._formula.tree import Call, Node, replaced, walk
from ibm._theory.life.crossings import Ints
from ibm._theory.life.life import Rules
from ibm._theory.life.meshes import probes
from ibm._theory.life.programs import ONE, ArrayProgram, finite, keys_in
from ibm._theory.life.sheets import Sheets
from ibm._theory.renewal.cohorts import Pieces
from ibm._theory.renewal.environment import FormulaContext

_MOST_BEND = (
    0.1  # of a curve's size, along one piece at level 0. Like a smooth curve's, it falls fourfold at each level.
)
_LEAST_BEND = 1e-6  # the same, for a piece that is shorter than the step to be read at two points
_NEGLIGIBLE = 1e-6  # of a curve's largest value
_MOST_HALVINGS, _MOST_PIECES = 14, 20_000
_ENDS = np.array([-0.4999, 0.0, 0.4999])[:, None]
_HALVES, _GAUSS = 0.25, 0.5 / math.sqrt(3)
_LINEAR = ("+", "-", "neg")


class Bends:
    """The largest parts of some trees that read only sharp traits and these `shared` values, and change smoothly."""

    def __init__(self, rules: Rules, trees: Iterable[Node], shared: Collection[str]) -> None:
        space = rules.space
        self._sharp = rules.sharp
        changing = (space.moving & set(rules.sharp)) | (set(shared) - {"t"})
        parts = (part for tree in trees for part in _parts(tree, {*rules.sharp, *shared}))
        self._program = ArrayProgram(dict.fromkeys(part for part in parts if _may_bend(part, changing)))
        self.reads = self._program.reads
        if self:
            values = probes(space, dict.fromkeys(shared, np.float64(1)), 64)
            self._floors = _NEGLIGIBLE * np.abs(finite(self._program.table(values, (64, 1)))).max(axis=1)

    def __bool__(self) -> bool:
        return bool(self._program)

    def divided(self, pieces: Pieces, curve: Floats, setting: FormulaContext, level: int) -> Pieces | None:
        """None if they will do. Each runs along its last edge, off which it strays by `curve` times the square."""
        first = pieces
        for _ in range(_MOST_HALVINGS):
            bends = self._bends(pieces[0], curve, setting)
            is_sharp = bends > _MOST_BEND / 4**level
            if not is_sharp.any() or len(bends) > _MOST_PIECES:
                break
            pieces, curve = _halved(pieces, curve, is_sharp, _HALVES)
        else:
            bends = self._bends(pieces[0], curve, setting)
        is_brief = (bends > _LEAST_BEND) & (pieces[0].edges[-1, -1] < 0.45 * setting.span)
        pieces = _halved(pieces, curve, is_brief, _GAUSS)[0] if is_brief.any() else pieces
        return None if pieces is first else pieces

    def _bends(self, sheets: Sheets, curve: Floats, setting: FormulaContext) -> Floats:
        x = sheets.x[:, None] + _ENDS * (sheets.edges[-1][:, None] + _ENDS * curve[:, None])
        values = setting.of(self.reads, x[-1]) | dict(zip(self._sharp, x, strict=False))
        table = finite(self._program.table(values, x.shape[1:]))
        sizes = np.maximum(np.abs(table).max(axis=1), self._floors) + 1e-300
        return (np.abs(table[:, 0] - 2 * table[:, 1] + table[:, 2]) / sizes).max(axis=0)


def _parts(tree: Node, known: set[str]) -> Iterator[Node]:
    if isinstance(tree, Call) and keys_in(tree) <= known and all(map(_is_plain, walk(tree))):
        yield tree
    else:
        for arg in getattr(tree, "args", ()):
            yield from _parts(arg, known)


def _is_plain(node: Node) -> bool:
    return isinstance(node, Call) or not hasattr(node, "args")


def _may_bend(tree: Node, changing: set[str]) -> bool:
    smooth = replaced(tree, dict.fromkeys(switches(tree), ONE))
    return any(
        isinstance(node, Call) and node.name not in _LINEAR and keys_in(node) & changing for node in walk(smooth)
    )


def _halved(pieces: Pieces, curve: Floats, which: np.ndarray, offset: float) -> tuple[Pieces, Floats]:
    """These in two, whose centres lie at the `offset` to either side."""
    sheets, owner, share = pieces
    parent: Ints = np.repeat(np.arange(len(owner)), 1 + which)
    is_half = which[parent]
    offsets = offset * is_half * np.where(np.diff(parent, prepend=-1) > 0, -1, 1)
    sheets, curve, width = sheets[parent], curve[:, parent], 1 - is_half / 2
    sheets.x += offsets * (sheets.edges[-1] + offsets * curve)
    sheets.edges[-1] = width * (sheets.edges[-1] + 2 * offsets * curve)
    return (sheets, owner[parent], share[parent] * width), curve * width**2
