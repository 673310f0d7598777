"""Sums over the living: totals, profiles and classes."""

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.cutting import begin, next_piece
from ibm._theory.pde.kernel.mesh import partition
from ibm._theory.pde.kernel.pair_tables import list_pairs
from ibm._theory.pde.kernel.pair_tape import (
    link_inner_field,
    link_inner_value,
    link_knots,
    link_summed,
    list_readers,
    size_of_sum,
)
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_WIDTH,
    NODE,
    STATE,
    add_point,
    at,
    row,
    total_mass,
)
from ibm._theory.pde.kernel.profiles import finish_table, link_readers, set_row
from ibm._theory.pde.kernel.shifts import moved_parcel
from ibm._theory.pde.kernel.state import (
    CensusStage,
    CensusStages,
    SolveState,
    clear,
    evaluate,
    report,
    show_state,
    show_value,
    time_seen,
)
from ibm._theory.pde.kernel.tape import link, link_slope, new_nodes, paired_node

DIFFERENCE_STEP = 1e-5  # of a shared value, for derivatives by differences


def delta_of(run: SolveState, index: int) -> float:
    return DIFFERENCE_STEP * (abs(run.shared[index]) + 1e-4 * run.tape.scales[run.dims + index]) + 1e-290


def delta_below(run: SolveState, index: int) -> float:
    """The other end of that difference. It takes no sum below 0."""
    delta = delta_of(run, index)
    return 0.0 if run.tape.sides == 1 or 0 <= run.shared[index] < delta else -delta


def field_delta_below(run: SolveState, delta: float) -> float:
    return delta * (1 - run.tape.sides)


def take_census(run: SolveState, census: CensusStages) -> None:
    """Shared values must be frozen."""
    for index in range(census.count):
        stage = census.stages[index]
        if stage.profile >= 0:
            build_profile(run, stage)
            continue
        if stage.values:
            _sum_stage(run, stage, run.sums)
        else:
            run.sums[0] = run.sums[1] = run.size = total_mass(run.living)
        for total in range(stage.count):
            target = stage.targets[total]
            run.shared[target] = run.sums[total]
            run.gross[target] = run.sums[stage.count + total]
            show_value(run, target, run.sums[total])
        if run.tape.is_on and not (run.tape.is_quiet or run.tape.is_lineage or stage.is_unread):
            _tape_stage(run, stage)


def _sum_stage(run: SolveState, stage: CensusStage, sums: Floats) -> None:
    clear(sums, 2 * stage.count)
    for index in range(run.living.count):
        _sum_parcel(run, stage, row(run.living, index), sums)


def _sum_parcel(run: SolveState, stage: CensusStage, parcel: Floats, sums: Floats) -> None:
    """Add to each total, and then to each one's sum without signs."""
    cutter = run.cutter
    values = run.tables
    if not stage.values:
        sums[0] += parcel[MASS]
        return
    begin(run, cutter, stage.cuts, parcel, run.dims)
    while next_piece(run, cutter, stage.cuts):
        for index in range(cutter.count):
            point = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            report(run, evaluate(run, stage.values, point, values), point, mass)
            for total in range(stage.count):
                sums[total] += mass * values[total]
                sums[stage.count + total] += mass * abs(values[total])


def build_profile(run: SolveState, stage: CensusStage) -> None:
    if stage.is_paired:
        list_pairs(run, stage)
        return
    cutter = run.cutter
    profile = run.profiles[stage.profile]
    weighted = scratch(MOST_WIDTH)
    for index in range(run.living.count):
        clear(weighted, at(run.dims))
        amount = 0.0
        begin(run, cutter, stage.cuts, row(run.living, index), run.dims)
        while next_piece(run, cutter, stage.cuts):
            for place in range(cutter.count):
                point = cutter.points[place * cutter.stride :]
                mass = cutter.piece[MASS] * cutter.weights[place]
                report(run, evaluate(run, stage.values, point, run.tables), point, mass)
                amount += mass * run.tables[0]
                add_point(weighted, run.dims, point, mass * abs(run.tables[0]))
        set_row(run, profile, index, weighted, amount)
    finish_table(run, profile)


def _tape_stage(run: SolveState, stage: CensusStage) -> None:
    """Each total gets a node λ, and every fish's response u gains λ g. The variance gains Σ (u + λ g)² − u²."""
    count = stage.count
    first = run.tape.nodes + 1
    for total in range(count):
        run.tape.shared_nodes[stage.targets[total]] = paired_node(run)
    _link_shared(run, stage, first)
    for index in range(stage.reads.field_count):
        field = stage.reads.fields[index]
        readers = link_field(run, field)
        delta = field_delta(run, field)
        for parcel in range(run.living.count):
            _link_perturbed(run, stage, row(run.living, parcel), field, delta, readers + parcel, first)
    clear(run.products, count * count)
    for index in range(run.living.count):
        _link_sums(run, stage, row(run.living, index), first)
    _link_products(run, count, first)


def _link_products(run: SolveState, count: int, first: int) -> None:
    for total in range(count):
        for other in range(count):
            link(run, first + 2 * total - 1, first + 2 * other, run.products[total * count + other])


def _link_shared(run: SolveState, stage: CensusStage, first: int) -> None:
    for place in range(stage.reads.count):
        index = stage.reads.shared[place]
        above = delta_of(run, index)
        below = delta_below(run, index)
        for side in range(2 if below else 1):
            show_value(run, index, run.shared[index] + (below if side else above))
            _sum_stage(run, stage, run.sums)
            show_value(run, index, run.shared[index])
            for total in range(stage.count):
                change = run.sums[total] - run.shared[stage.targets[total]]
                link(run, run.tape.shared_nodes[index], first + 2 * total, (1 - 2 * side) * change / (above - below))


def _link_perturbed(
    run: SolveState, stage: CensusStage, parcel: Floats, field: int, delta: float, reader: int, first: int
) -> None:
    below = field_delta_below(run, delta)
    for is_above in range(2):
        run.slots[run.first_delta + field] = delta if is_above else below
        clear(run.sums, 2 * stage.count)
        _sum_parcel(run, stage, parcel, run.sums)
        for total in range(stage.count):
            link(run, reader, first + 2 * total, (2 * is_above - 1) * run.sums[total] / (delta - below))
    run.slots[run.first_delta + field] = 0


def field_delta(run: SolveState, field: int) -> float:
    stage = run.profiles[run.fields[field].profile].stage
    size = size_of_sum(run, stage) if stage.is_paired else 0.0
    if size == 0:
        _sum_stage(run, stage, run.products)
        size = run.products[1]
    return DIFFERENCE_STEP * size + 1e-290


def link_field(run: SolveState, field: int) -> int:
    """A node for each parcel, of the response to what it reads of a profile. The fish that make that up gain by it."""
    profile = run.profiles[run.fields[field].profile]
    count = run.living.count
    if profile.stage.is_paired:
        return _link_pairs(run, profile.stage, field)
    readers = new_nodes(run, count)
    below = new_nodes(run, count)
    tilts = new_nodes(run, count)
    _link_inner(run, profile.stage, below)
    for index in range(count):
        parcel = row(run.living, index)
        paired = paired_node(run)
        link_slope(run, int(parcel[NODE]), profile.axis, parcel[at(profile.axis)], tilts + index, 1 / parcel[MASS])
        run.products[0] = 0
        _link_sums(run, profile.stage, parcel, paired)
        _link_products(run, 1, paired)
        link(run, paired, below + index, 1)
    link_readers(run, run.fields[field], readers, below, tilts)
    return readers


def _link_inner(run: SolveState, stage: CensusStage, below: int) -> None:
    """What a profile's own formula reads. `below` starts the nodes of each parcel's amount."""
    for place in range(stage.reads.field_count):
        inner = link_field(run, stage.reads.fields[place])
        delta = field_delta(run, stage.reads.fields[place])
        for index in range(run.living.count):
            _link_perturbed(
                run, stage, row(run.living, index), stage.reads.fields[place], delta, inner + index, below + index
            )
    for place in range(stage.reads.count):
        shared = stage.reads.shared[place]
        span = delta_of(run, shared) - delta_below(run, shared)
        for index in range(run.living.count):
            clear(run.sums, 4)
            show_value(run, shared, run.shared[shared] + delta_of(run, shared))
            _sum_parcel(run, stage, row(run.living, index), run.sums)
            show_value(run, shared, run.shared[shared] + delta_below(run, shared))
            _sum_parcel(run, stage, row(run.living, index), run.sums[2:])
            link(run, run.tape.shared_nodes[shared], below + index, (run.sums[0] - run.sums[2]) / span)
        show_value(run, shared, run.shared[shared])


def _link_pairs(run: SolveState, stage: CensusStage, field: int) -> int:
    knots = new_nodes(run, run.living.count)
    for place in range(stage.reads.field_count):
        inner = stage.reads.fields[place]
        inner_readers = link_field(run, inner)
        list_readers(run, stage, run.fields[field])
        delta = field_delta(run, inner)
        link_inner_field(run, stage, knots, inner, inner_readers, field_delta_below(run, delta), delta)
    list_readers(run, stage, run.fields[field])
    for place in range(stage.reads.count):
        shared = stage.reads.shared[place]
        link_inner_value(run, stage, knots, shared, delta_below(run, shared), delta_of(run, shared))
    link_summed(run, stage, knots)
    readers = new_nodes(run, run.living.count)
    link_knots(run, stage, knots, readers)
    return readers


def _link_sums(run: SolveState, stage: CensusStage, parcel: Floats, first: int) -> None:
    """A parcel's part in totals whose paired nodes start at `first`. Slopes come from moving it, to see thresholds."""
    count = stage.count
    node = int(parcel[NODE])
    moved = scratch(MOST_WIDTH)
    sums = run.sums
    for move in range(1 + 2 * run.dims if stage.values else 1):
        weight = moved_parcel(run, parcel, move, moved)
        if weight:
            clear(sums, 2 * count)
            _sum_parcel(run, stage, moved, sums)
            for total in range(count):
                _link_moved(run, parcel, move, first + 2 * total, weight * sums[total])
    cutter = run.cutter
    values = run.tables
    clear(sums, count * (1 + run.dims))
    begin(run, cutter, stage.cuts, parcel, run.dims)
    while next_piece(run, cutter, stage.cuts):
        for index in range(cutter.count):
            point = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            values[0] = 1
            if stage.values:
                evaluate(run, stage.values, point, values)
            for total in range(count):
                sums[total] += mass * values[total]
                for axis in range(run.dims):
                    sums[(1 + axis) * count + total] += mass * values[total] * point[axis]
                for other in range(count):
                    run.products[total * count + other] += mass * values[total] * values[other]
    for total in range(count):
        for term in range(1 + run.dims):
            link(run, first + 2 * total - 1, node + term, 2 * sums[term * count + total])


def _link_moved(run: SolveState, parcel: Floats, move: int, source: int, weight: float) -> None:
    if move:
        link_slope(run, int(parcel[NODE]), (move - 1) // 2, parcel[at((move - 1) // 2)], source, weight)
    else:
        link(run, int(parcel[NODE]), source, weight)


def count_classes(run: SolveState, counts: Floats, first_node: int) -> None:
    """With a `first_node`, each class has its own on the tape."""
    moved = scratch(MOST_WIDTH)
    run.counts = counts
    run.tape.first_point = first_node
    for index in range(run.living.count):
        parcel = row(run.living, index)
        show_state(run, int(parcel[STATE]))
        for move in range(1 + 2 * run.dims if first_node else 1):
            weight = moved_parcel(run, parcel, move, moved)
            if weight:
                run.class_node = new_nodes(run, 1) if first_node else 0
                _link_moved(run, parcel, move, run.class_node, weight)
                run.counts = run.spare_counts if move else counts
                _count_parcel(run, moved)


def _count_parcel(run: SolveState, parcel: Floats) -> None:
    for table in range(run.grid_count):
        grid = run.grids[table]
        key = grid.first
        for digit in range(run.digits):
            key += grid.strides[digit] * int(run.slots[run.first_digit + digit])
        for ruler in range(grid.count):
            grid.rulers[ruler].offset = time_seen(run, 0) * (grid.rulers[ruler].axis == run.age_axis)
        partition(run, grid, parcel, run.dims, 0, key)
