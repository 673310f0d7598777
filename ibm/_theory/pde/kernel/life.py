"""A parcel's life through a step: its points follow their characteristics, and meet events at their rates.

A path goes in segments, which end where it throws a switch. Within one, survival is an exponential, and exposure is
summed by Simpson's rule. So a step is of order 4 but for what the fish share.
"""

import math

from ibm._jit.language import Fixed, Floats, inlined, scratch
from ibm._theory.pde.kernel.channels import close_channels, receive
from ibm._theory.pde.kernel.cutting import begin_taped, next_taped
from ibm._theory.pde.kernel.events import LEAVING, SIMPSON, count_events, expose_along, tabulate
from ibm._theory.pde.kernel.flow import SHORTEST, between, lengthened, shortened, try_segment
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_DIMS,
    NODE,
    SHARP,
    STATE,
    TAG,
    add_point,
    append,
    at,
    close_last,
    is_sharp,
    variance,
)
from ibm._theory.pde.kernel.state import (
    LENGTH,
    OK,
    REAL_SHARE,
    TABLE,
    Cuts,
    MotionFunctions,
    SolveState,
    clamp,
    clear,
    copy,
    evaluate,
    report,
    spend,
)
from ibm._theory.pde.kernel.tape import gentler, link, link_at, new_nodes
from ibm._theory.pde.kernel.tape_events import tape_point
from ibm._theory.pde.kernel.turning import is_close, vertex

_HALVINGS = 38  # to find where a switch is thrown
_BEFORE = 1e-6  # of a segment: how far inside it a formula is read that has no value at its very end
_MOST_HAZARD = 1.0  # of leaving in one segment, at the coarsest resolution
_MOST_BEND = 0.2  # of that hazard, likewise
_DEEPEST = 20.0  # hazard whose survivors may still matter, as those of eggs do
_SLIGHT_HAZARD = 0.1
_CHATTER = 3  # switches thrown in a row without moving on: the drifts on both sides of one lead back to it
_SLIDING_SPAN = 1 / 16  # such a point goes on in segments of this length, which do not stop at switches
_LEAST_TURN = 1 / 64  # of a step
_NARROWED = 0.3  # of a noisy trait's variance: to keep less, a step is too long for splitting
_FEW_LEFT = 1e-100
_BLINK = 1e-9  # of the run: for so long a comparison may hold early, as it has a slack
_SEGMENT_WORK = 70.0
# Of a path so far. The tape takes it in legs, from one switch to the next, and the others are of the last leg.
SURVIVAL, EXPOSURE, LATENESS, LEG_NODE, LEG_SURVIVAL, LEG_START = range(6)


def live(run: SolveState, cuts: Cuts, parcel: Floats, dims: Fixed, shift: Floats) -> None:
    """Survivors join the result. `shift` is how far the parcel moved in the step's last pass, and is updated."""
    cutter = run.cutter
    moved = scratch(MOST_DIMS)
    point = scratch(MOST_DIMS)
    path = scratch(LEG_START + MOST_DIMS)
    clear(moved, run.dims)
    begin_taped(run, cuts, parcel, dims)
    while next_taped(run, cuts):
        survivors = append(run, run.result, parcel[STATE])
        survivors[TAG] = parcel[TAG]
        survivors[NODE] = new_nodes(run, 1 + run.dims)
        for index in range(cutter.count + cutter.probes):
            start = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            copy(point, start, run.dims)
            point[run.dims] = clamp(start[run.dims], 0, 1)
            if run.field_count and index >= cutter.count:
                _hold_probed_fields(run, cutter.points, point, shift)
            elif run.field_count:
                _hold_fields(run, point, shift)
            path[LEG_NODE] = run.tape.first_point + index
            due = _walk(run, point, mass, path)
            count_events(run, run.rated, mass)
            target = survivors
            if due:
                target = receive(run, run.first_condition + due - 1, point, mass * path[SURVIVAL]).source
            else:
                add_point(survivors, run.dims, point, mass * path[SURVIVAL])
            for axis in range(run.dims):
                moved[axis] += mass * (point[axis] - start[axis])
            if run.tape.is_on:
                end = _tape_leg(run, point, mass, path)
                link_at(run, end, int(target[NODE]), point, 1)
                link(run, end, int(target[NODE]) + 1 + run.dims, point[run.dims] if due else 0.0)
        _note_stretch(run, cutter.piece, survivors)
        close_last(run, run.result)
        close_channels(run, False)
    for axis in range(run.dims):
        shift[axis] = moved[axis] / parcel[MASS]


def _hold_fields(run: SolveState, point: Floats, shift: Floats) -> None:
    """What a fish reads of a profile runs straight from the step's start to its end, where the fish then is.

    So a cohort is never below itself.
    """
    place = scratch(MOST_DIMS)
    values = run.slots[run.first_field :]
    copy(place, point, run.dims)
    place[run.dims] = 0
    evaluate(run, run.field_values, place, values)
    if run.stepper.has_passed:
        for axis in range(run.dims):
            place[axis] += shift[axis]
        place[run.dims] = 1
        run.slots[TABLE] = 1
    evaluate(run, run.field_values, place, values[run.field_count :])
    run.slots[TABLE] = 0


def _hold_probed_fields(run: SolveState, first: Floats, probe: Floats, shift: Floats) -> None:
    """The probe lies beside the first point. A sum may jump there, at the cohort itself, which would move with it."""
    place = scratch(MOST_DIMS)
    values = run.slots[run.first_field :]
    count = 2 * run.field_count
    _hold_fields(run, first, shift)
    copy(run.tape.probed, values, count)
    for axis in range(run.dims):
        place[axis] = 2 * first[axis] - probe[axis]
    _hold_fields(run, place, shift)
    copy(run.tape.probed[count:], values, count)
    _hold_fields(run, probe, shift)
    for index in range(count):
        middle = run.tape.probed[index]
        values[index] = middle + gentler(values[index] - middle, middle - run.tape.probed[count + index])


def _note_stretch(run: SolveState, before: Floats, after: Floats) -> None:
    if after[MASS] > REAL_SHARE * run.size and run.cutter.dims == run.dims:
        for axis in range(run.dims):
            if variance(after, axis) > run.widening * variance(before, axis) and not is_sharp(before, axis):
                run.widening = variance(after, axis) / variance(before, axis)
        for noise in range(run.noise_count):
            axis = run.noises[noise].axis
            rounding = SHARP * after[at(axis)]  # fish that leave a wall together have no real variance to lose
            run.narrowing += after[MASS] * (
                variance(after, axis) + rounding * rounding < _NARROWED * variance(before, axis)
            )


def _start_leg(run: SolveState, point: Floats, path: Floats) -> None:
    path[EXPOSURE] = path[LATENESS] = 0
    path[LEG_SURVIVAL] = path[SURVIVAL]
    copy(path[LEG_START:], point, run.dims + 1)
    clear(run.sums, run.rated.width)


def _tape_leg(run: SolveState, end: Floats, mass: float, path: Floats) -> int:
    """Returns the node of the response at its end. Its sums become those of one fish that began it."""
    middle = scratch(MOST_DIMS)
    living, duration = path[LEG_SURVIVAL], end[run.dims] - path[LEG_START + run.dims]
    for axis in range(run.dims + 1):
        middle[axis] = (path[LEG_START + axis] + end[axis]) / 2
    for column in range(run.rated.width if living < 1 else 0):
        run.sums[column] /= living
    stretch = duration * living / (path[EXPOSURE] + 1e-300)
    lateness = path[LATENESS] / (path[EXPOSURE] * duration + 1e-300)
    own = int(path[LEG_NODE])
    return tape_point(run, run.rated, own, middle, mass * living, path[SURVIVAL] / living, stretch, lateness)


def _walk(run: SolveState, point: Floats, mass: float, path: Floats) -> int:
    """Move the point to the step's end, or to where a condition is due. Returns 1 + that condition."""
    flow = run.flow
    dims = run.dims
    width = run.rated.width
    nodes = scratch(3 * MOST_DIMS)
    path[SURVIVAL] = 1
    _start_leg(run, point, path)
    due = evaluate(run, run.life.decide, point, run.tables) if run.life.is_stale or run.condition_count else 0
    span = 1.0
    spent = 0.0
    stalls = 0
    code = 0
    is_fresh = True
    while not due and point[dims] < 1 and run.slots[LENGTH] > 0 and path[SURVIVAL] > 0 and run.status == OK:
        alive = mass * path[SURVIVAL]
        spend(run, _SEGMENT_WORK + 3 * run.life.cuts.cost)
        if is_fresh:
            report(run, evaluate(run, flow.drift, point, flow.first), point, alive)
            code = tabulate(run, run.rated, point, alive, run.tables)
            is_fresh = False
        left = 1 - point[dims]
        span = min(span, left, _SLIDING_SPAN if stalls >= _CHATTER else 1.0)
        error = try_segment(run, flow, dims, point, span)
        if error > 1 and span > SHORTEST and (error < math.inf or alive > REAL_SHARE * run.size):
            span = shortened(span, error)
            continue
        reach = _stale_turn(run, point, span) if run.life.turning_count and stalls < _CHATTER else 1.0
        if reach == 0:
            span /= 2
            continue
        is_thrown = reach < 1 or _is_stale(run, run.life, flow.stage)
        if is_thrown and stalls < _CHATTER:
            reach = _crossing(run, point, span, reach)
        _tabulate_segment(run, point, span, reach, nodes, code, alive)
        excess = _excess(run, span * reach, spent)
        if excess > 1:
            span *= reach * clamp(0.9 / excess, 1e-3, 0.5)
            continue
        spent += _expose_segment(run, nodes, span * reach, mass, path)
        between(flow, dims, point, span, reach, point)
        if span * reach >= left:
            point[dims] = 1
        if stalls < _CHATTER:
            stalls = stalls + 1 if is_thrown and span * reach < _BEFORE else 0
        span = lengthened(span, error)
        if run.tape.is_on and is_thrown and point[dims] < 1 and stalls < _CHATTER and path[SURVIVAL] > _FEW_LEFT:
            count_events(run, run.rated, mass)
            path[LEG_NODE] = _tape_leg(run, point, mass, path)
            _start_leg(run, point, path)
        if is_thrown or error == math.inf:
            due = evaluate(run, run.life.decide, point, run.tables)
            is_fresh = True
        else:
            copy(flow.first, flow.last, dims)
            copy(run.tables, run.tables[2 * width :], width)
            code = 0
    return due


def _is_stale(run: SolveState, mover: MotionFunctions, point: Floats) -> bool:
    return mover.is_stale != 0 and evaluate(run, mover.is_stale, point, run.sums) != 0


def _stale_turn(run: SolveState, point: Floats, span: float) -> float:
    """The first share of the segment at which a level turns back beyond its switch, or 1.

    It is 0 if one falls short by so little that only a shorter segment can tell.
    """
    flow = run.flow
    life = run.life
    may_turn = life.has_race
    for axis in range(run.dims):
        may_turn = may_turn or flow.first[axis] * flow.last[axis] < 0
    if not may_turn:
        return 1.0
    place = scratch(MOST_DIMS)
    spend(run, _SEGMENT_WORK)
    for node in range(3):
        between(flow, run.dims, point, span, node / 2, place)
        evaluate(run, life.turning, place, run.cutter.levels[node * life.turning_count :])
    first = 1.0
    for index in range(life.turning_count):
        share = vertex(run.cutter.levels[index:], life.turning_count)
        if 0 < share < first:
            between(flow, run.dims, point, span, share, place)
            if _is_stale(run, life, place):
                first = share
            elif span > _LEAST_TURN and is_close(run.cutter.levels[index:], life.turning_count):
                return 0.0
    return first


def _crossing(run: SolveState, point: Floats, span: float, high: float) -> float:
    """The share of the segment after which a switch has just been thrown, as one has by `high`."""
    place = scratch(MOST_DIMS)
    low = 0.0
    spend(run, _HALVINGS * _SEGMENT_WORK / 3)
    while high - low > 1 / (1 << _HALVINGS):
        between(run.flow, run.dims, point, span, (low + high) / 2, place)
        if _is_stale(run, run.life, place):
            high = (low + high) / 2
        else:
            low = (low + high) / 2
    return high


def _tabulate_segment(
    run: SolveState, point: Floats, span: float, reach: float, nodes: Floats, code: int, mass: float
) -> None:
    """At its start, middle and end. The first table is already there, and `code` says if it held a bad value."""
    action = run.rated
    copy(nodes, point, run.dims + 1)
    for node in range(3):
        place = nodes[node * MOST_DIMS :]
        table = run.tables[node * action.width :]
        if node:
            between(run.flow, run.dims, point, span, reach * node / 2, place)
            code = tabulate(run, action, place, mass, table)
        if code:
            inside = clamp(_BLINK * run.end / (span * reach * run.slots[LENGTH]), _BEFORE, 1 / 2)
            between(run.flow, run.dims, point, span, reach * (node / 2 + (1 - node) * inside), place)
            report(run, tabulate(run, action, place, mass, table) * (inside < 1 / 2), place, mass)


def _excess(run: SolveState, span: float, spent: float) -> float:
    """Of the hazard of leaving over what one segment may hold, if it may be over 1. That grows as the fish dwindle."""
    first = run.tables[LEAVING]
    middle = run.tables[run.rated.width]
    last = run.tables[2 * run.rated.width]
    hazard = span * (first + 4 * middle + last) * run.fineness * (1 / (6 * _MOST_HAZARD))
    bend = span * abs(first - 2 * middle + last) * run.strictness * (1 / _MOST_BEND)
    if hazard <= 1 and bend <= 1:
        return 0.0
    return max(hazard / (1 + spent), math.sqrt(bend) / (1 + max(spent - _DEEPEST, 0)) if bend > 1 else 0.0)


@inlined
def _lost_at(hazard: float) -> float:
    """1 − exp(−hazard). Taylor's series gives a slight one to 1e-15, in a fraction of the library's time."""
    if hazard > _SLIGHT_HAZARD:
        return -math.expm1(-hazard)
    square = hazard * hazard
    first = 1 - hazard * (1 / 2) + square * (1 / 6 - hazard * (1 / 24))
    rest = 1 / 120 - hazard * (1 / 720) + square * (1 / 5040 - hazard * (1 / 40320) + square * (1 / 362880))
    return hazard * (first + square * square * rest)


def _expose_segment(run: SolveState, nodes: Floats, span: float, mass: float, path: Floats) -> float:
    """Returns its hazard. Exposures are scaled so that those who leave are exactly those who do not survive."""
    action = run.rated
    exposures = scratch(3)
    first = run.tables[LEAVING]
    middle = run.tables[action.width]
    last = run.tables[2 * action.width]
    hazard = span * (first + 4 * middle + last) * (1 / 6)
    lost = 0.0
    scale = 1.0
    halfway = 1.0
    if hazard > 0:
        lost = _lost_at(hazard)
        halfway = 1 - _lost_at(span * max(5 * first + 8 * middle - last, 0) * (1 / 24))
        scale = 6 * lost / (span * (first + 4 * middle * halfway + last * (1 - lost)))
    scale *= path[SURVIVAL] * span
    exposures[0] = scale * SIMPSON[0]
    exposures[1] = scale * SIMPSON[1] * halfway
    exposures[2] = scale * SIMPSON[2] * (1 - lost)
    expose_along(run, action, nodes, exposures, mass)
    for node in range(3):
        path[EXPOSURE] += exposures[node]
        path[LATENESS] += exposures[node] * (nodes[node * MOST_DIMS + run.dims] - path[LEG_START + run.dims])
    path[SURVIVAL] *= 1 - lost if hazard < 1 else math.exp(-hazard)
    return hazard
