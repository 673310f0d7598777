"""Runge-Kutta segments of an ODE in θ: a fish's drift, or the environment's."""

import math

from ibm._jit.language import Fixed, Floats, inlined
from ibm._theory.pde.kernel.state import Flow, SolveState, clamp, evaluate

_NODES = (0.5, 0.5, 1.0)
_FIRST_WEIGHT, _WEIGHTS = 1 / 6, (1 / 3, 1 / 3, 1 / 6)
_TOLERANCE = 0.02  # of a segment's own displacement, at the coarsest resolution
_RESTING = 1e-6  # of its value: a smaller displacement is judged as one of this size
_LANDING = 12.0  # error for each step of a segment that ends at a wall where the drift fades, and so shows none
SHORTEST = 1e-9  # of a step


@inlined
def try_segment(run: SolveState, flow: Flow, dims: Fixed, point: Floats, span: float) -> float:
    """The classical method, from the slope `flow.first`. Returns its error over that allowed; infinite at a bad value.

    Stages are kept within the walls, but `flow.end` is not.
    """
    stage = flow.stage
    slope = flow.slope
    end = flow.end
    for axis in range(dims):
        slope[axis] = flow.first[axis]
        end[axis] = point[axis] + span * _FIRST_WEIGHT * slope[axis]
    code = 0
    for index in range(3):
        for axis in range(dims):
            stage[axis] = clamp(point[axis] + span * _NODES[index] * slope[axis], flow.lower[axis], flow.upper[axis])
        stage[dims] = point[dims] + span * _NODES[index]
        code |= evaluate(run, flow.drift, stage, slope)
        for axis in range(dims):
            end[axis] += span * _WEIGHTS[index] * slope[axis]
    for axis in range(dims):
        stage[axis] = clamp(end[axis], flow.lower[axis], flow.upper[axis])
    code |= evaluate(run, flow.drift, stage, flow.last)
    worst = 0.0
    for axis in range(dims):
        size = span * (abs(flow.first[axis]) + abs(slope[axis])) / 2 + _RESTING * abs(point[axis]) + 1e-300
        worst = max(worst, span * abs(slope[axis] - flow.last[axis]) / size)
        if stage[axis] != end[axis] and 2 * abs(flow.last[axis]) < abs(flow.first[axis]):
            worst = max(worst, span * _LANDING)
    return math.inf if code else worst * (run.strictness * (_FIRST_WEIGHT / _TOLERANCE))


def shortened(span: float, error: float) -> float:
    return span * clamp(0.8 / math.sqrt(error), 0.2, 0.8)


def lengthened(span: float, error: float) -> float:
    return span * (2.0 if error < 0.08 else 1.2 if error < 0.4 else 1.0)


def between(flow: Flow, dims: Fixed, point: Floats, span: float, share: float, out: Floats) -> None:
    """Within the last segment, by Hermite's cubic."""
    for axis in range(dims):
        rise = flow.end[axis] - point[axis]
        bend = (1 - share) * (span * flow.first[axis] - rise) + share * (rise - span * flow.last[axis])
        out[axis] = clamp(point[axis] + share * (rise + (1 - share) * bend), flow.lower[axis], flow.upper[axis])
    out[dims] = point[dims] + share * span
