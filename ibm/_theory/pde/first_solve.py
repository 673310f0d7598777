"""The coarsest solve whose steps are short enough for its noise."""

from collections.abc import Callable
from dataclasses import replace

from ibm._theory.pde.solver import MeshResolution, Solve

_STIFF = 16  # substeps: a drift that still outruns them is left for the noise to carry


def least_rough(
    first: Solve, solve: Callable[[MeshResolution], Solve], may_carry: bool, has_work: Callable[[], bool]
) -> Solve:
    """From `first` on. It is still rough if the work ran out."""
    latest = first
    while latest.is_rough and latest.resolution.substeps < _STIFF and has_work():
        latest = solve(latest.resolution.scaled("substeps", 2))
    if latest.is_rough and may_carry and not (carried := solve(replace(first.resolution, carries=True))).is_rough:
        return carried
    while latest.is_rough and has_work():
        latest = solve(latest.resolution.scaled("substeps", 2))
    return latest
