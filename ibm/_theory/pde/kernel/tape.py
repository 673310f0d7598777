"""The tape: how the response of any output to one more fish follows from the responses a moment later.

A *node* holds one such response. A parcel has 1 + d nodes, a and b in u(x) = a + b·x; one that starts within a step has
a last node for the slope in θ. An *entry* adds a function of one node to another, and `variance/kernel` applies the
entries from the last to the first. So an entry is written before all those that complete the node that it reads.

The variance is Σ over pairs of fish with a common origin, and over what counters gain, of the products of responses
(the second factorial moment). Each such product is of a *paired* node and the one before it.
"""

import math

from ibm._jit.language import Fixed, Floats, scratch
from ibm._theory.pde.kernel.parcels import MASS, MOST_DIMS, NODE, at, centre, covariance, row, variance
from ibm._theory.pde.kernel.state import TAPE_FULL, Cutter, Parcels, SolveState, clear, copy, stop

# DETAIL is linear too; it and SQUARE serve only the split by source. HAZARD is −log(1 − v), and CHANCE its inverse.
# SQUARE and PRODUCT add to sums, two for each source from 2 on. WEIGHT adds nothing: see `mark_record`.
LINEAR, DETAIL, SQUARE, PRODUCT, HAZARD, CHANCE, WEIGHT = range(7)
KIND_SHIFT = 60
ROW_SHIFT = 29
NODE_MASK = 2**ROW_SHIFT - 1
NOBODY = 1  # the node of −log P(no fish is alive). Node 0 is none.
MARKS = 2  # for each record
NO_LOG, WRITES_LOG, READS_LOG = range(3)
LOG_SIZE = 2**16
_PROBE = 1e-6  # of a trait's value: the width of a point cohort, for the slope of its response
_THIN = 1e-9  # of a variance: what is left after regressing on earlier axes is rounding error


def new_nodes(run: SolveState, count: int) -> int:
    tape = run.tape
    if not tape.is_on:
        return 0
    tape.nodes += count
    return tape.nodes - count


def enter(run: SolveState, kind: int, target: int, source: int, weight: float) -> None:
    tape = run.tape
    if not tape.is_on or target == 0 or source == 0 or weight == 0 or (tape.is_quiet and kind != LINEAR):
        return
    if DETAIL <= kind <= SQUARE and not tape.is_split:
        return
    if tape.count == tape.capacity or tape.nodes > NODE_MASK:
        stop(run, TAPE_FULL)
        return
    tape.keys[tape.count] = kind << KIND_SHIFT | target << ROW_SHIFT | source
    tape.weights[tape.count] = weight
    tape.count += 1


def note_place(run: SolveState) -> int:
    """For `rewind`. Returns the number of entries."""
    for index in range(run.shared_count if run.tape.is_on else 0):
        run.tape.starts[index] = run.tape.shared_nodes[index]
    return run.tape.count


def rewind(run: SolveState, entries: int) -> None:
    """Forget a step that has failed."""
    run.tape.count = entries
    for index in range(run.shared_count if run.tape.is_on else 0):
        run.tape.shared_nodes[index] = run.tape.starts[index]


def link(run: SolveState, target: int, source: int, weight: float) -> None:
    enter(run, LINEAR, target, source, weight)


def through(run: SolveState, kind: int, target: int, weight: float) -> int:
    """A new node, of which the target gains a function."""
    node = new_nodes(run, 1)
    enter(run, kind, target, node, weight)
    return node


def link_at(run: SolveState, target: int, parcel_node: int, point: Floats, weight: float) -> None:
    """To a parcel's response at a point."""
    link(run, target, parcel_node, weight)
    for axis in range(run.dims):
        link(run, target, parcel_node + 1 + axis, weight * point[axis])


def link_in_step(run: SolveState, target: int, parcel_node: int, point: Floats, weight: float) -> None:
    """The same for a parcel that starts within a step."""
    link_at(run, target, parcel_node, point, weight)
    link(run, target, parcel_node + 1 + run.dims, weight * point[run.dims])


def link_parcels(run: SolveState, target: int, source: int, dims: Fixed) -> None:
    for term in range(1 + dims):
        link(run, target + term, source + term, 1)


def link_slope(run: SolveState, parcel_node: int, axis: int, mean: float, source: int, weight: float) -> None:
    """Tilt a parcel's response about its mean."""
    link(run, parcel_node + 1 + axis, source, weight)
    link(run, parcel_node, source, -weight * mean)


def gentler(first: float, second: float) -> float:
    """Of the differences on either side of a point, the one that is not across a jump."""
    return first if abs(first) <= abs(second) or second != second else second


def paired_node(run: SolveState) -> int:
    node = new_nodes(run, 2) + 1
    if not run.tape.is_lineage:
        enter(run, PRODUCT, 2 + 2 * run.tape.source * run.tape.is_split, node, 1)
    return node


def add_square(run: SolveState, source: int, node: int, weight: float) -> None:
    enter(run, SQUARE, 3 + 2 * source, node, weight)


def add_squares(run: SolveState, parcels: Parcels, sign: float) -> None:
    """Σ u² over the parcels, for the source in hand."""
    if run.tape.is_on and run.tape.is_split and not run.tape.is_quiet:
        mean = scratch(MOST_DIMS)
        for index in range(parcels.count):
            parcel = row(parcels, index)
            own = int(parcel[NODE])
            value = new_nodes(run, 1 + run.dims)
            centre(parcel, run.dims, mean)
            factorise(run, parcel, run.dims)
            for column in range(1 + run.dims):
                add_square(run, run.tape.source, value + column, sign * parcel[MASS])
            enter(run, DETAIL, value, own, 1)
            for axis in range(run.dims):
                enter(run, DETAIL, value, own + 1 + axis, mean[axis])
                for column in range(axis + 1):
                    if run.tape.floors[column] == 0:
                        enter(
                            run, DETAIL, value + 1 + column, own + 1 + axis, run.tape.matrix[axis * run.dims + column]
                        )


def mark_record(run: SolveState, record: int, seeds: int) -> None:
    """Note its first node and its end. Its last entries give the weight of each living node's square in Σ u²."""
    tape = run.tape
    marks = run.tape.seeds[MARKS * record :]
    marks[0] = seeds
    for index in range(run.living.count):
        parcel = row(run.living, index)
        enter(run, WEIGHT, NOBODY, int(parcel[NODE]), parcel[MASS])
        for axis in range(run.dims):
            size = abs(parcel[at(axis)]) + 0.1 * tape.scales[axis]
            enter(
                run, WEIGHT, NOBODY, int(parcel[NODE]) + 1 + axis, parcel[MASS] * (size * size + variance(parcel, axis))
            )
    marks[1] = tape.count


def factorise(run: SolveState, parcel: Floats, dims: Fixed) -> None:
    """Cholesky's factor of its covariance, with a little width added to each axis that has none of its own."""
    tape = run.tape
    factor = tape.matrix
    for axis in range(dims):
        for other in range(axis + 1):
            rest = covariance(parcel, axis, other)
            for column in range(other):
                rest -= factor[axis * dims + column] * factor[other * dims + column]
            if other < axis:
                factor[axis * dims + other] = rest / factor[other * dims + other]
            else:
                least = _PROBE * (abs(parcel[at(axis)]) + 0.1 * tape.scales[axis] if axis < run.dims else 1.0)
                is_thin = rest <= _THIN * variance(parcel, axis) + 0.01 * least * least
                tape.floors[axis] = least if is_thin else 0.0
                factor[axis * dims + axis] = math.sqrt(max(rest, 0) + tape.floors[axis] * tape.floors[axis])


def set_origin(run: SolveState, parcel: Floats, dims: Fixed) -> None:
    """Its response is the regression on x of those of its parts, which the next entries are for."""
    tape = run.tape
    tape.dims = dims
    copy(tape.origin, parcel, at(dims))
    factorise(run, parcel, dims)
    for column in range(dims):
        solution = tape.inverse[column * dims :]
        clear(solution, dims)
        solution[column] = 1
        for axis in range(dims):
            for other in range(axis):
                solution[axis] -= tape.matrix[axis * dims + other] * solution[other]
            solution[axis] /= tape.matrix[axis * dims + axis]
        for axis in range(dims - 1, -1, -1):
            for other in range(axis + 1, dims):
                solution[axis] -= tape.matrix[other * dims + axis] * solution[other]
            solution[axis] /= tape.matrix[axis * dims + axis]


def _regress(run: SolveState, source: int, share: float, moments: Floats) -> None:
    """A node adds `share` to the origin's mean response, and `moments` to its covariance with x."""
    tape = run.tape
    dims = run.tape.dims
    node = int(tape.origin[NODE])
    for axis in range(dims):
        slope = 0.0
        for other in range(dims):
            slope += tape.inverse[axis * dims + other] * moments[other]
        link(run, node + 1 + axis, source, slope)
        share -= slope * tape.origin[at(axis)]
    link(run, node, source, share)


def _centre_of_points(cutter: Cutter, axis: int) -> float:
    """Not their piece's, if a wall has moved some: about that one, a level response would have a slope."""
    offset = 0.0
    for index in range(1, cutter.count):
        offset += cutter.weights[index] * (cutter.points[index * cutter.stride + axis] - cutter.points[axis])
    return cutter.points[axis] + offset


def link_points(run: SolveState, cutter: Cutter) -> None:
    """Give each point of a piece its node, from `tape.first_point` on."""
    tape = run.tape
    dims = run.tape.dims
    first = tape.first_point = new_nodes(run, cutter.count + cutter.probes)
    share = cutter.piece[MASS] / tape.origin[MASS]
    moments = scratch(MOST_DIMS)
    centres = scratch(MOST_DIMS)
    for axis in range(dims):
        centres[axis] = tape.origin[at(axis)] + (_centre_of_points(cutter, axis) - cutter.piece[at(axis)])
    for index in range(cutter.count):
        weight = share * cutter.weights[index]
        for axis in range(dims):
            gap = cutter.points[index * cutter.stride + axis] - centres[axis]
            moments[axis] = weight * gap if covariance(tape.origin, axis, axis) > 0 else 0.0
        _regress(run, first + index, weight, moments)
    for probe in range(cutter.probes):
        axis = tape.probe_axes[probe]
        index = cutter.count + probe
        clear(moments, dims)
        moments[axis] = share * (cutter.points[index * cutter.stride + axis] - cutter.points[axis])
        _regress(run, first + index, 0, moments)
        moments[axis] *= -1
        _regress(run, first, 0, moments)


def add_probes(run: SolveState, cutter: Cutter) -> None:
    """Beside the first point, along each axis in which the origin has no width. Below it, as a profile is strict."""
    tape = run.tape
    for axis in range(tape.dims if tape.is_steered else 0):
        if tape.floors[axis] > 0:
            index = cutter.count + cutter.probes
            point = cutter.points[index * cutter.stride :]
            copy(point, cutter.points, cutter.stride)
            wall = run.lower[axis] if axis < run.dims else 0.0
            point[axis] += tape.floors[axis] * (1 if point[axis] - tape.floors[axis] < wall else -1)
            cutter.weights[index] = 0
            tape.probe_axes[cutter.probes] = axis
            cutter.probes += 1


def link_part(run: SolveState, part: Floats, target: int) -> None:
    """A part of the origin has joined the parcel of this node."""
    tape = run.tape
    dims = run.tape.dims
    share = part[MASS] / tape.origin[MASS]
    if share == 1:
        link_parcels(run, int(tape.origin[NODE]), target, dims)
        return
    gaps = scratch(MOST_DIMS)
    moments = scratch(MOST_DIMS)
    for axis in range(dims):
        gaps[axis] = share * (part[at(axis)] - tape.origin[at(axis)])
    _regress(run, target, share, gaps)
    for column in range(dims):
        mean = part[at(column)]
        for axis in range(dims):
            moments[axis] = gaps[axis] * mean + share * covariance(part, axis, column)
        moments[column] += share * tape.floors[column] * tape.floors[column]
        _regress(run, target + 1 + column, share * mean, moments)


def decided(run: SolveState, value: float) -> float:
    """A choice of the solver's. A step that is run again, with a value perturbed, makes the same ones."""
    tape = run.tape
    if tape.log_mode == NO_LOG or tape.log_count == LOG_SIZE:
        return value
    if tape.log_mode == WRITES_LOG:
        tape.log[tape.log_count] = value
    tape.log_count += 1
    return tape.log[tape.log_count - 1]
