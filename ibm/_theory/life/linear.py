"""Linear operators on nodes, their resolvents and their exponentials."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg
from scipy.special import exprel

from ibm._formula.arrays import Floats
from ibm._theory.life.axis import Entries
from ibm._theory.life.crossings import sums
from ibm._theory.life.fractions import CompiledFractions
from ibm._theory.life.work import CrowdedError

MOST_DENSE = 130  # nodes, up to which dense matrices are the faster
Solver = Callable[..., Any]  # of a right-hand side and, optionally, whether to transpose

_WORTH_COMPILING = 24  # columns, after which the factors are laid out for the kernel
_MOST_FILL = 500  # `entries` for each node, past which SuperLU's blocks solve one column as fast as the kernel
_MOST_HAZARD = 0.37  # in one part of a step, whose error is then 4e-7. A round number would often be met exactly.
_MOST_PARTS, _MOST_HALVINGS = 32, 6  # past which no fish is left, however roughly
_FAINT = 1e-100  # a row of less, as in the far tail of a pulse, would overflow when scaled
_SMALL = 1e-12  # rows of a border are scaled by this, so that they are the last to be chosen as pivots


class Operator:
    """A dense matrix, or a sparse one plus the product of thin ones.

    That product is kept as a border, [[sparse, left], [right, −I]], which has no more entries than its factors.
    """

    def __init__(self, matrix: Any, size: int | None = None) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0] if size is None else size
        self.is_dense = isinstance(matrix, np.ndarray)

    @classmethod
    def of(cls, size: int, entries: Entries, products: Sequence[tuple[Any, Any]] = (), dense: bool = False) -> Operator:
        sources, targets, weights = entries
        if dense or size <= MOST_DENSE:
            matrix = sums(targets * size + sources, weights, size * size).reshape(size, size)
            return cls(sum((_array(left) @ _array(right) for left, right in products), matrix))
        parts = [entries]
        whole = size
        for left, right in products:
            border = whole + np.arange(left.shape[1])
            kinds, nodes, shares = _entries(left)
            parents, own, young = _entries(right)
            parts += [
                (whole + kinds, nodes, shares),
                (parents, whole + own, young),
                (border, border, -np.ones(len(border))),
            ]
            whole += len(border)
        sources, targets, weights = map(np.concatenate, zip(*parts, strict=True))
        return cls(sparse.csr_array((weights, (targets, sources)), (whole, whole)), size)

    def __matmul__(self, x: Any) -> Any:
        if self.matrix.shape[0] == self.size:
            return self.matrix @ x
        padded = self._padded(x)
        padded[self.size :] = (self.matrix @ padded)[self.size :]
        return (self.matrix @ padded)[: self.size]

    def _padded(self, x: Any) -> Any:
        return np.concatenate([x, np.zeros((self.matrix.shape[0] - self.size, *x.shape[1:]), x.dtype)])

    @cached_property
    def T(self) -> Operator:
        return Operator(self.matrix.T, self.size)

    def dense(self) -> Floats:
        return self.matrix if self.is_dense else self @ np.eye(self.size)

    def restricted(self, kept: Any) -> Operator:
        """To the nodes at these places."""
        places = np.concatenate([kept, np.arange(self.size, self.matrix.shape[0])])
        part = self if len(kept) == self.size else Operator(self.matrix[places][:, places], len(kept))
        return Operator(part.dense()) if part.size <= MOST_DENSE else part

    @cached_property
    def _scaled(self) -> tuple[Any, Any, Floats]:
        """The matrix with rows of like size, the places of its diagonal's entries, and the rows' factors."""
        columns, rows, weights = _entries(self.matrix)
        nodes = np.arange(self.size)
        scales = np.zeros(self.matrix.shape[0])
        np.maximum.at(scales, rows, np.abs(weights))
        scales[scales < _FAINT] = 0
        scales = 1 / np.where(scales > 0, scales, scales.max() or 1)
        scales[self.size :] *= _SMALL
        places = (np.append(rows, nodes), np.append(columns, nodes))
        matrix = sparse.csc_array((np.append(weights * scales[rows], 0 * nodes), places), self.matrix.shape)
        diagonal = np.flatnonzero(matrix.indices == np.repeat(np.arange(len(scales)), np.diff(matrix.indptr)))
        return matrix, diagonal[: self.size], scales

    def solver(self, shift: complex | Floats = 0.0, *, is_symmetric: bool = False) -> Solver:
        """For this operator less the shift. If its pattern `is_symmetric`, as diffusion's is, the factors fill less."""
        if self.is_dense:
            dense = self.matrix.astype(np.result_type(shift, self.matrix), order="F")
            dense.T.reshape(-1)[:: self.size + 1] -= shift
            return _dense_solver(dense)
        shifted, diagonal, scales = self._scaled
        matrix = sparse.csc_array(
            (shifted.data.astype(np.result_type(shift, 1.0)), shifted.indices, shifted.indptr), shifted.shape
        )
        matrix.data[diagonal] -= shift * scales[: self.size]
        try:
            factors = linalg.splu(matrix, "MMD_AT_PLUS_A" if is_symmetric else "COLAMD", diag_pivot_thresh=0.1)
        except RuntimeError:
            raise np.linalg.LinAlgError from None
        except MemoryError:
            raise CrowdedError from None

        def solve(x: Any, transposed: bool = False) -> Any:
            x = self._padded(x.astype(matrix.dtype))
            solved = (factors.solve(x, "T").T * scales).T if transposed else factors.solve((x.T * scales).T)
            return solved[: self.size]

        solve.factors = factors  # type: ignore[attr-defined]
        return _with_cost(solve, factors.nnz, 700 + factors.nnz * (0.05 + 1e-4 * factors.nnz / len(scales)))


def _entries(matrix: Any) -> Entries:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return columns, rows, matrix[rows, columns]
    lines = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    return (matrix.indices, lines, matrix.data) if matrix.format == "csr" else (lines, matrix.indices, matrix.data)


def _array(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _dense_solver(matrix: Any) -> Solver:
    """It overwrites the matrix."""
    is_complex = np.iscomplexobj(matrix)
    sizes = np.abs(matrix.real) + np.abs(matrix.imag) if is_complex else np.abs(matrix)
    scales = 1 / np.maximum(sizes.max(axis=1, initial=0), 1e-300)
    factorise, substitute = (lapack.zgetrf, lapack.zgetrs) if is_complex else (lapack.dgetrf, lapack.dgetrs)
    matrix *= scales[:, None]
    factors, pivots, is_singular = factorise(matrix, overwrite_a=True)
    if is_singular:
        raise np.linalg.LinAlgError

    def solve(x: Any, transposed: bool = False) -> Any:
        if transposed:
            return (substitute(factors, pivots, x, trans=1)[0].T * scales).T
        return substitute(factors, pivots, (x.T * scales).T)[0]

    return _with_cost(solve, matrix.size, 40 + 0.02 * matrix.size + 5e-5 * len(matrix) ** 3)


def _with_cost(solve: Any, entries: int, cost: float) -> Solver:
    """With the number of its factors' entries, and the work that finding them took."""
    solve.entries = entries
    solve.cost = cost
    return solve


def _partial_fractions() -> tuple[list[complex], Any]:
    """Poles, and residues [k, pole] of φ₀, φ₁ and φ₂, in Padé's (2, 3) approximation: L-stable, and of order 5."""
    denominator = [-1 / 60, 3 / 20, -3 / 5, 1]
    numerators = [[1 / 20, 2 / 5, 1], [1 / 60, -1 / 10, 1], [1 / 60, -2 / 15, 1 / 2]]
    poles = np.roots(denominator)
    poles = poles[np.argsort(poles.imag)[1:]]  # the real one, and one of a pair that counts twice
    residues = [np.polyval(each, poles) / np.polyval(np.polyder(denominator), poles) * [1, 2] for each in numerators]
    return [poles[0].real, poles[1]], np.array(residues)


_POLES, _RESIDUES = _partial_fractions()


class Exponential:
    """φ₀(A) = exp(A), φ₁(A) = (exp(A) − 1) / A and φ₂(A) = (φ₁(A) − 1) / A.

    Over a step whose generator, times its length, is A, fish end as φ₀ and are φ₁ on average. Those that enter evenly
    during the step end as φ₁ and are φ₂ on average. A is an `Operator`, or small blocks [..., node, node].

    Shorter steps do not lessen the `hazard` of a stage that is briefer than they are, so an operator's step is divided
    for it.
    """

    def __init__(
        self, exponent: Operator | Floats, time: float = 1.0, *, hazard: float = 0.0, is_symmetric: bool = False
    ) -> None:
        self._parts = math.ceil(min(hazard / _MOST_HAZARD, _MOST_PARTS)) if hazard > _MOST_HAZARD else 1
        self._time = time = time / self._parts
        self._blocks = list[Floats]()
        self._solvers = list[Solver]()
        self._sparse: tuple[Floats, int] | None = None  # the rows' scales, and the size
        self._compiled = dict[bool, CompiledFractions]()
        self._columns = 0  # that it has been put to
        if isinstance(exponent, Operator):
            self._sparse = None if exponent.is_dense else (exponent._scaled[2], exponent.size)
            self._solvers = [exponent.solver(pole / time, is_symmetric=is_symmetric) for pole in _POLES]
        elif exponent.shape[-1] == 1:
            self._blocks = _of_numbers(exponent * time)
        else:
            self._blocks = _of_blocks(exponent * time)
        self.entries = sum(3 * self._parts * solve.entries for solve in self._solvers)  # type: ignore[attr-defined]
        self.cost = sum(2 * solve.cost for solve in self._solvers)  # type: ignore[attr-defined]

    def __call__(self, x: Floats, k: int = 0, transposed: bool = False) -> tuple[Floats, Floats]:
        """φ_k and φ_(k+1) of x [..., node, column]."""
        if self._blocks:
            first, second = self._blocks[k : k + 2]
            return (first * x, second * x) if first.shape[-1] == 1 else (first @ x, second @ x)
        columns = x if x.ndim < 3 else x.swapaxes(0, 1).reshape(x.shape[1], -1)
        first, second = self._in_parts(columns, k, transposed)
        if x.ndim < 3:
            return first, second
        return tuple(each.reshape(x.shape[1], len(x), -1).swapaxes(0, 1) for each in (first, second))  # type: ignore[return-value]

    def _in_parts(self, x: Floats, k: int, transposed: bool) -> tuple[Floats, Floats]:
        first = end, mean = self._fractions(x, _RESIDUES[k : k + 2] / self._time, transposed)
        if self._parts == 1:
            return end, mean
        for _ in range(self._parts - 1):
            end, more = self._fractions(end, _RESIDUES[:2] / self._time, transposed)
            end, mean = end + k * first[0], mean + more + k * first[1]
        return end / self._parts**k, mean / self._parts ** (k + 1)

    def _fractions(self, x: Floats, residues: Any, transposed: bool) -> Any:
        self._columns += x.size // len(x) + 1
        is_blocked = x.size == len(x) and self.entries > _MOST_FILL * len(x)
        if not self._sparse or self._columns < _WORTH_COMPILING or is_blocked:
            real, pair = (solve(x, transposed) for solve in self._solvers)
            return [a.real * real + (b * pair).real for a, b in residues]
        if transposed not in self._compiled:
            factors = [solve.factors for solve in self._solvers]  # type: ignore[attr-defined]
            self._compiled[transposed] = CompiledFractions(factors, *self._sparse, transposed)
        return self._compiled[transposed](x, residues)


def _of_blocks(z: Floats) -> list[Floats]:
    """By scaling and squaring (Skaflestad and Wright 2009)."""
    size = np.abs(np.diagonal(z, axis1=-2, axis2=-1)).max(initial=0)
    halvings = math.ceil(min(math.log2(size / _MOST_HAZARD), _MOST_HALVINGS)) if size > _MOST_HAZARD else 0
    inverses = [np.linalg.inv(z / 2**halvings - pole * np.eye(z.shape[-1])) for pole in _POLES]
    whole, first, second = (real.real * inverses[0] + (pair * inverses[1]).real for real, pair in _RESIDUES)
    for _ in range(halvings):
        whole, first, second = whole @ whole, (whole @ first + first) / 2, (whole @ second + first + second) / 4
    return [whole, first, second]


def typical_hazard(hazards: Floats) -> float:
    """Of hazards [sheet, node], the median of the worst sheet. Nodes that few fish reach may have far more."""
    return float(np.median(hazards, axis=-1).max()) if hazards.max(initial=0) > _MOST_HAZARD else 0.0


def _of_numbers(z: Floats) -> list[Floats]:
    is_small = np.abs(z) < 1e-3
    first = exprel(z)
    second = (first - 1) / (z + is_small)
    return [np.exp(z), first, np.where(is_small, 1 / 2 + z * (1 / 6 + z / 24), second) if is_small.any() else second]
