"""The coarsest solve whose steps are short enough for its noise."""

from collections.abc import Callable
from dataclasses import replace

from ibm._theory.pde.solver import MeshResolution, Solve, Solver

_STIFF = (16, 128)  # substeps: a drift that still outruns them is left for a steady noise to carry, or one that varies


def least_rough(
    solver: Solver, first: Solve, solve: Callable[[MeshResolution], Solve], has_work: Callable[[], bool]
) -> Solve:
    """From `first` on. It is still rough if the work ran out."""
    latest, may_carry, stiff = first, bool(solver.model.carried), _STIFF[solver.model.has_varying_noise]
    while latest.is_rough and latest.resolution.substeps < stiff and has_work():
        latest = solve(latest.resolution.scaled("substeps", 2))
    if latest.is_rough and may_carry and not (carried := solve(replace(first.resolution, carries=True))).is_rough:
        return carried
    while latest.is_rough and has_work():
        latest = solve(latest.resolution.scaled("substeps", 2))
    return latest
