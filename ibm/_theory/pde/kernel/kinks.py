"""The levels of the kinks and switches that all fish share: where a step passes one, and how near it comes."""

from ibm._jit.language import scratch
from ibm._theory.pde.kernel.parcels import MOST_DIMS
from ibm._theory.pde.kernel.state import SolveState, clear, copy, evaluate, freeze, show_value, spend

_LOOKS = 16
_NEAR_END = 0.02  # of a step, at the coarsest resolution
_NUDGE = 1e-4
_MOST_LEVERAGE = 100.0


def first_kink(run: SolveState) -> float:
    """The share of the step at which it first passes a kink, or 1. One that is near either end does no harm."""
    triggers = run.triggers
    place = scratch(MOST_DIMS)
    near = _NEAR_END / run.substeps
    spend(run, _LOOKS * 10 * triggers.lever_count)
    for look in range(_LOOKS + 1):
        place[run.dims] = near + (1 - 2 * near) * look / _LOOKS
        copy(run.sums, run.tables, triggers.kink_count)
        evaluate(run, triggers.kink_levels, place, run.tables)
        back = 0.0
        for index in range(triggers.kink_count if look else 0):
            if run.sums[index] * run.tables[index] < 0:
                back = max(back, run.tables[index] / (run.tables[index] - run.sums[index]))
        if back > 0:
            return place[run.dims] - back * (1 - 2 * near) / _LOOKS
    return 1.0


def leverage(run: SolveState) -> float:
    """How many times a relative miss in a total grows in a level, as it does in `max(0, B - 990)` where B is 1000."""
    triggers = run.triggers
    stepper = run.stepper
    if not (triggers.lever_count and stepper.count):
        return 1.0
    place = scratch(MOST_DIMS)
    clear(place, run.dims + 1)
    freeze(run)
    evaluate(run, triggers.kink_levels, place, run.sums)
    most = 1.0
    for turn in range(stepper.count):
        index = stepper.foreseen[turn]
        show_value(run, index, run.shared[index] * (1 + _NUDGE))
        evaluate(run, triggers.kink_levels, place, run.tables)
        show_value(run, index, run.shared[index])
        for level in range(triggers.lever_count):
            growth = abs(run.tables[level] - run.sums[level]) / (_NUDGE * abs(run.sums[level]) + 1e-300)
            most = growth if growth > most else most
    return min(most, _MOST_LEVERAGE)
