"""The eigenvalues of a steady state's derivative, and the roots that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import linalg

from ibm._formula.arrays import Floats
from ibm._theory.life.crossings import Ints
from ibm._theory.life.linear import Exponential, Operator, Solver
from ibm._theory.life.work import Work

_MOST_FOR_ALL = 600  # unknowns, up to which every eigenvalue is worked out
_MOST_FOR_DOMINANT = 70  # the same where only the dominant one is wanted
_LEADING = 8  # how many are sought otherwise
_RESTARTS = 20
_SHORTER = 10.0 ** np.arange(4)  # steps, in which disturbances are followed
_SAME_ROOT = 1e-5
_OFF_ROOT = 1e-9  # of an eigenvalue: the shift for inverse iteration


class Implicit:
    """A matrix that can only be applied. `scales` are sizes of the unknowns."""

    is_dense = False

    def __init__(self, apply: Callable[[Any, bool], Any], scales: Floats, work: Work) -> None:
        self._apply = apply
        self._scales = scales
        self._work = work
        self.size = len(scales)

    def __matmul__(self, x: Any) -> Any:
        return (
            self._apply(x.real, False) + 1j * self._apply(x.imag, False)
            if np.iscomplexobj(x)
            else self._apply(x, False)
        )

    @property
    def T(self) -> Implicit:
        return Implicit(lambda x, transposed: self._apply(x, not transposed), 1 / self._scales, self._work)

    def dense(self) -> Floats:
        return self @ np.eye(self.size)

    def restricted(self, kept: Ints) -> Implicit:
        def apply(x: Any, transposed: bool) -> Any:
            whole = np.zeros((self.size, *x.shape[1:]))
            whole[kept] = x
            return self._apply(whole, transposed)[kept]

        return Implicit(apply, self._scales[kept], self._work)

    def balanced(self, shift: Any = 0.0) -> linalg.LinearOperator:
        """In the unknowns' own sizes."""
        scales = self._scales
        return linalg.LinearOperator(
            (self.size,) * 2, lambda x: (self @ (x.ravel() * scales)) / scales - shift * x.ravel(), dtype=np.float64
        )

    def solver(self, shift: Any = 0.0) -> Solver:
        def solve(x: Floats, transposed: bool = False) -> Floats:
            own = self.T if transposed else self
            if x.ndim > 1:
                return np.column_stack([solve(column, transposed) for column in x.T])
            return (
                own._scales * linalg.gmres(own.balanced(shift), x / own._scales, rtol=1e-9, restart=150, maxiter=1)[0]
            )

        return solve


Matrix = Operator | Implicit


def as_roots(eigenvalues: Any, period: float | None) -> Any:
    """The rates at which disturbances grow, given the eigenvalues of `cycle.residual`'s derivative."""
    return np.log(1 + period * eigenvalues + (1e-300 + 0j)) / period if period else eigenvalues + 0j


def solver(matrix: Matrix, shift: Any, work: Work) -> Solver:
    solve = matrix.solver(shift)
    work.spend(getattr(solve, "cost", 0))
    return solve


def roots(matrix: Matrix, period: float | None, pace: float, work: Work, hints: Sequence[complex] = ()) -> Any:
    """The leading roots, from the right, with one of each complex pair. `pace` is a typical rate of the dynamics.

    `hints` may have those of a coarser level.
    """
    if matrix.size <= (_MOST_FOR_ALL if isinstance(matrix, Operator) else _LEADING * 4):
        eigenvalues = _all_eigenvalues(matrix, work)
    elif period:
        cost = 100 + 1e-3 * matrix.size**2 * matrix.is_dense
        eigenvalues = _lasting(matrix, lambda x: x + period * (matrix @ x), cost, work)
    else:
        assert isinstance(matrix, Operator)
        eigenvalues = _without_period(matrix, pace, work, hints)
    found = as_roots(eigenvalues, period)
    found = (
        found[found.imag >= 0]
        if len(found) == matrix.size
        else np.unique(np.round(found.real + 1j * np.abs(found.imag), 300))
    )
    return found[np.argsort(-found.real, kind="stable")]


def _lasting(
    matrix: Matrix, advance: Callable[[Floats], Floats], cost: float, work: Work, is_brief: bool = False
) -> Any:
    """The eigenvalues of the disturbances that a step in time leaves largest."""

    def apply(x: Floats) -> Floats:
        work.spend(cost)
        return advance(x)

    vectors = _arnoldi(apply, matrix.size, 2 if is_brief else _LEADING, "LM", 4 if is_brief else _RESTARTS)[1]
    return np.array([np.vdot(each, matrix @ each) / np.vdot(each, each) for each in vectors.T])


def _without_period(matrix: Operator, pace: float, work: Work, hints: Sequence[complex]) -> Any:
    """A long step damps a quick swing even if that grows, so shorter steps look for those."""
    found: list[complex] = []
    for turn, step in enumerate(0.5 / pace / _SHORTER):
        exponential = Exponential(matrix, step)
        work.spend(exponential.cost)
        with suppress(np.linalg.LinAlgError) if turn else nullcontext():
            cost = 100 + 2e-3 * exponential.entries
            found += list(_lasting(matrix, lambda x, own=exponential: own(x)[0], cost, work, turn > 0))  # type: ignore[misc]
    with suppress(np.linalg.LinAlgError):
        found += [_nearest_root(matrix, _nearest_root(matrix, hint, work), work) for hint in hints if hint.imag]
    roots = np.real(found) + 1j * np.abs(np.imag(found))
    is_repeat = np.tril(np.abs(roots[:, None] - roots) < _SAME_ROOT * (np.abs(roots) + pace), -1).any(axis=1)
    return roots[~is_repeat]


def _arnoldi(
    apply: Callable[[Floats], Floats], size: int, count: int, which: str, restarts: int = _RESTARTS
) -> tuple[Any, Any]:
    operator = linalg.LinearOperator((size, size), lambda x: apply(x.ravel()), dtype=np.float64)
    start = apply(1 + np.sin(np.arange(size)) / 2)
    if not start.any():
        return np.zeros(1), np.ones((size, 1))
    try:
        return linalg.eigs(
            operator, count, which=which, v0=start, ncv=min(size, 14 + 4 * count), tol=1e-9, maxiter=restarts
        )
    except linalg.ArpackNoConvergence as failure:
        if not len(failure.eigenvalues):
            raise np.linalg.LinAlgError from None
        return failure.eigenvalues, failure.eigenvectors
    except linalg.ArpackError:
        raise np.linalg.LinAlgError from None


@dataclass(frozen=True)
class Mode:
    """An eigenvalue with its right and left vectors; the right one sums to 1."""

    eigenvalue: float
    right: Floats
    left: Floats


def dominant(matrix: Matrix, period: float | None, pace: float, work: Work, near: float | None = None) -> Mode:
    """The real eigenvalue farthest to the right, of a matrix that moves fish, or else the one `near` a value."""
    if isinstance(matrix, Implicit) and matrix.size > _MOST_FOR_DOMINANT:
        (value, right), (_, left) = (_rightmost(each, period or 1 / pace) for each in (matrix, matrix.T))
        return Mode(float(value[0].real), (right[:, 0] / right.sum()).real, (left[:, 0] / left.sum()).real)
    matrix = Operator(matrix.dense()) if isinstance(matrix, Implicit) else matrix
    if matrix.size == 1:
        return Mode(float(matrix.dense()[0, 0]), np.ones(1), np.ones(1))
    if near is not None and (mode := _nearest(matrix, near, pace, work)).left.min() > -0.05:
        return mode
    with suppress(np.linalg.LinAlgError):
        if matrix.size > _MOST_FOR_DOMINANT:
            near = _rightmost(matrix, period)[0][0].real if period else _from_the_right(matrix, pace, work)
            return _nearest(matrix, near, pace, work)
    eigenvalues = _all_eigenvalues(matrix, work)
    real = eigenvalues.real[np.abs(eigenvalues.imag) <= 1e-3 * (np.abs(eigenvalues) + pace)]
    return _nearest(matrix, float(real.max() if len(real) else eigenvalues.real.max()), pace, work)


def _rightmost(matrix: Matrix, period: float) -> tuple[Any, Any]:
    """From the map of a period itself, as ARPACK's tolerance is relative, and could not be met at a rate of 0."""
    values, vectors = _arnoldi(lambda x: x + period * (matrix @ x), matrix.size, 1, "LR")
    return (values - 1) / period, vectors


def _all_eigenvalues(matrix: Matrix, work: Work) -> Any:
    work.spend(100 + 0.3 * matrix.size**2 + 2e-3 * matrix.size**3)
    return np.linalg.eigvals(matrix.dense())


def _nearest(matrix: Operator, estimate: float, pace: float, work: Work) -> Mode:
    """By inverse iteration from both sides, with Rayleigh's quotient. The left vector's largest entry is 1."""
    right = left = np.ones(matrix.size)
    for _ in range(8):
        shift = estimate + _OFF_ROOT * (abs(estimate) + pace)
        solve = solver(matrix, shift, work)
        for _ in range(3):
            before = right
            right = solve(right)
            left = solve(left, True)
            estimate = shift + float((left @ before) / (left @ right))
            right = right / right.sum()
            left = left / left[np.abs(left).argmax()]
        if not abs(estimate - shift) > 1e-4 * (abs(estimate) + pace):
            break
    return Mode(estimate, right, left)


def _from_the_right(matrix: Operator, pace: float, work: Work) -> float:
    """Beyond the dominant eigenvalue, every fish has a positive discounted future, and no other is nearer."""
    shift = pace
    ones = np.ones(matrix.size)
    for _ in range(30):
        solve = solver(matrix, shift, work)
        futures = -solve(ones, True)
        if futures.min() > -0.01 * np.abs(futures).mean():
            break
        shift *= 4
    value = _arnoldi(solve, matrix.size, 1, "LM")[0][0]
    return shift + float((1 / value).real)


def polished(matrix: Matrix, root: complex, period: float | None, work: Work) -> complex:
    """A root free of the rounding error that very fast rates put into all eigenvalues."""
    if period or not isinstance(matrix, Operator) or matrix.size < 2:
        return root
    try:
        estimate = _nearest_root(matrix, root, work)
    except np.linalg.LinAlgError:
        return root
    return estimate if abs(estimate - root) < 0.01 * abs(root) else root


def _nearest_root(matrix: Operator, root: complex, work: Work) -> complex:
    shift = (root if root.imag else root.real) * (1 + 1e-6)
    solve = solver(matrix, shift, work)
    start = np.ones(matrix.size, type(shift))
    before = solve(solve(start))
    left = solve(solve(start, True), True)
    return complex(shift + (left @ before) / (left @ solve(before)))
