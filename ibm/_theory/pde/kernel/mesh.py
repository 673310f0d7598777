"""Cells: parcels are cut at their edges and pooled, which keeps their moments. The edges follow the fish."""

import math

from ibm._jit.language import Fixed, Floats, bits_of, inlined, scratch
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_DIMS,
    MOST_WIDTH,
    NODE,
    STATE,
    TAG,
    add_parcel,
    append,
    at,
    covariance,
    empty,
    fit_within_walls,
    half_width,
    has_room,
    is_sharp,
    row,
    shape_along,
    swap,
    take_slice,
    tilt_of,
    total_mass,
    variance,
)
from ibm._theory.pde.kernel.state import Grid, Mesh, Parcels, Ruler, SolveState, clear, copy, spend
from ibm._theory.pde.kernel.tape import READS_LOG, decided, link, link_part, new_nodes, set_origin

_KEY = 2**62 - 1
_SCRAMBLE = 0x1E3779B97F4A7C15
_SAME_BITS = 10  # point cohorts whose places differ only in so many of the last bits are one
_SLIVER = 1e-6  # standard deviations: a thinner slice is not cut off
_FRESH = 2  # steps since the living were pooled, for which their edges are still a good guide
_FINER = 3  # bins for each cell, in which roughness is looked for
_ROUNDS = 5  # of placing edges from the mass between the last ones
_UNEVEN = 3.0  # edges are placed again if one old cell needs more than so many new ones
_BULK = 1e-4  # the share of fish at each end, beyond which cells widen geometrically
_DEEPEST = 1e-3  # of the median: on a logarithmic scale, cells are even below this
_BLEND = (0.4, 0.25, 0.45)  # of the needs for cells: see `_find_needs`
_SMOOTH = 0.1  # the sum of the roots of misfits, under which roughness draws few cells
_STAGGER = 0.382  # of a cell
_SLICE_WORK = 45.0


def locate(ruler: Ruler, place: float) -> int:
    """Parcels come nearly in order, so the search starts from the last cell found."""
    cell = min(ruler.last, ruler.count)
    while cell < ruler.count and ruler.edges[cell] <= place:
        cell += 1
    while cell > 0 and ruler.edges[cell - 1] > place:
        cell -= 1
    ruler.last = cell
    return cell


@inlined
def _scrambled(key: int) -> int:
    """Not linear, or a point at 0 in one state could get the key of a cell in the next."""
    key = (key + _SCRAMBLE & _KEY) * _SCRAMBLE & _KEY
    return (key ^ key >> 31) * _SCRAMBLE & _KEY


def partition(run: SolveState, grid: Grid, parcel: Floats, dims: Fixed, depth: int, key: int) -> None:
    """Cut a parcel at the edges of the rulers from `depth` on, and pool or count each slice."""
    if depth == grid.count:
        if grid.is_pool:
            _deposit(run, parcel, dims, key)
        else:
            run.counts[key] += parcel[MASS]
            link(run, run.class_node, run.tape.first_point + key, parcel[MASS])
        return
    ruler = grid.rulers[depth]
    axis = ruler.axis
    mean = parcel[at(axis)] + ruler.offset
    if is_sharp(parcel, axis):
        if grid.is_pool and parcel[MASS] >= run.mesh.lightest:
            bits = (bits_of(abs(mean)) >> _SAME_BITS - 1) + 1 >> 1
            partition(run, grid, parcel, dims, depth + 1, _scrambled(key + 2 * bits + (mean < 0)))
        else:
            partition(run, grid, parcel, dims, depth + 1, key + locate(ruler, mean) * ruler.stride & _KEY)
        return
    sd, skewness = shape_along(parcel, axis)
    tilt = tilt_of(skewness)
    low = -tilt - half_width(tilt)
    top = -tilt + half_width(tilt)
    cell = locate(ruler, mean + (low + _SLIVER) * sd)
    last_place = mean + (top - _SLIVER) * sd
    if cell == ruler.count or ruler.edges[cell] >= last_place:
        partition(run, grid, parcel, dims, depth + 1, key + cell * ruler.stride & _KEY)
        return
    direction = scratch(MOST_DIMS)
    part = scratch(MOST_WIDTH)
    for other in range(dims):
        direction[other] = covariance(parcel, axis, other) / sd
    while low < top:
        high = (ruler.edges[cell] - mean) / sd if cell < ruler.count and ruler.edges[cell] < last_place else top
        take_slice(parcel, dims, direction, skewness, tilt, low, high, part)
        if part[MASS] > 0:
            part[at(axis + 1) - 1] = max(variance(part, axis), 1e-2 * (high - low) * (high - low) * sd * sd)
            partition(run, grid, part, dims, depth + 1, key + cell * ruler.stride & _KEY)
        low = high
        cell += 1


@inlined
def _deposit(run: SolveState, parcel: Floats, dims: Fixed, key: int) -> None:
    mesh = run.mesh
    bucket = key * _SCRAMBLE >> 30 & mesh.mask
    while mesh.buckets[2 * bucket + 1] and mesh.buckets[2 * bucket] != key:
        bucket = bucket + 1 & mesh.mask
    if not mesh.buckets[2 * bucket + 1]:
        if not has_room(run, mesh.out):
            return
        cell = append(run, mesh.out, parcel[STATE])
        cell[TAG] = parcel[TAG]
        cell[NODE] = new_nodes(run, 1 + dims)
        mesh.buckets[2 * bucket] = key
        mesh.buckets[2 * bucket + 1] = mesh.out.count
        mesh.used[mesh.out.count - 1] = bucket
    cell = row(mesh.out, mesh.buckets[2 * bucket + 1] - 1)
    add_parcel(cell, dims, parcel)
    spend(run, _SLICE_WORK * dims)
    if run.tape.is_on:
        link_part(run, parcel, int(cell[NODE]))


def pool(run: SolveState, parcels: Parcels, grid: Grid, cells: int) -> None:
    """Leave one parcel in each cell. Point cohorts stay apart, but for the lightest if they are too many."""
    mesh = run.mesh
    mesh.lightest = 0
    _pool(run, parcels, grid, cells)
    if decided(run, mesh.atoms > mesh.most_atoms):
        mesh.lightest = 2 * total_mass(parcels) / mesh.most_atoms
        _pool(run, parcels, grid, cells)


def _pool(run: SolveState, parcels: Parcels, grid: Grid, cells: int) -> None:
    mesh = run.mesh
    for axis in range(run.dims):
        ruler = grid.rulers[axis]
        if run.tape.log_mode != READS_LOG:
            _place_edges(run, parcels, ruler, mesh.main.rulers[axis], cells)
        ruler.count = int(decided(run, ruler.count))
        for edge in range(ruler.count if run.tape.log_mode else 0):
            ruler.edges[edge] = decided(run, ruler.edges[edge])
    if parcels.dims == run.dims:
        _fill_cells(run, parcels, grid, run.dims)
    else:
        _fill_cells(run, parcels, grid, run.dims + 1)


def _fill_cells(run: SolveState, parcels: Parcels, grid: Grid, dims: Fixed) -> None:
    mesh = run.mesh
    empty(mesh.out, dims)
    for index in range(parcels.count):
        parcel = row(parcels, index)
        if run.tape.is_on:
            set_origin(run, parcel, dims)
        key = _scrambled(_scrambled(int(parcel[STATE])) + int(parcel[TAG]))
        partition(run, grid, parcel, dims, 0, key)
    mesh.atoms = 0
    for index in range(mesh.out.count):
        mesh.buckets[2 * mesh.used[index] + 1] = 0
        cell = row(mesh.out, index)
        is_atom = False
        fit_within_walls(run, cell, dims)
        for axis in range(run.dims):
            is_atom = is_atom or is_sharp(cell, axis)
        mesh.atoms += is_atom
    swap(parcels, mesh.out)


def remesh(run: SolveState) -> None:
    pool(run, run.living, run.mesh.main, run.cells)
    run.mesh.crowd = run.living.count * 3 // 2 + (run.cells if run.dims else 0)
    run.mesh.stretch = 1
    run.mesh.pooled_at = run.stepper.steps


def _reach(mesh: Mesh, parcel: Floats, axis: int) -> float:
    """Half the width of a box like it; negative for a point cohort that needs no cell."""
    if is_sharp(parcel, axis) and parcel[MASS] >= mesh.lightest:
        return -1.0
    return math.sqrt(3 * variance(parcel, axis))


def _place_edges(run: SolveState, parcels: Parcels, ruler: Ruler, guide: Ruler, cells: int) -> None:
    """Give each cell the same need, as the mass between the guide's edges shows it."""
    mesh = run.mesh
    axis = ruler.axis
    low = math.inf
    high = -math.inf
    for index in range(parcels.count):
        parcel = row(parcels, index)
        reach = _reach(mesh, parcel, axis)
        if reach >= 0:
            low = min(low, parcel[at(axis)] - reach)
            high = max(high, parcel[at(axis)] + reach)
    least = ruler.narrowest * min(max(abs(low), abs(high)), run.upper[axis] - run.lower[axis]) / run.cells
    if not high - low > 2 * least:
        ruler.count = 0
        return
    cells = min(cells, int((high - low) / least))
    is_fresh = run.stepper.steps - mesh.pooled_at <= _FRESH
    for turn in range(_ROUNDS):
        count = _choose_bins(mesh, guide, low, high)
        _weigh_bins(run, parcels, axis, count)
        unevenness = _find_needs(mesh, count, ruler) * count + _UNEVEN * (count < 4)
        if turn == _ROUNDS - 1 or (unevenness < _UNEVEN and (turn or is_fresh)):
            break
        _equalise(mesh, ruler, count, cells if is_fresh else _FINER * cells)
        guide = ruler
    if is_fresh and not turn:  # each move of the edges blurs the density a little, so they move only as they must
        haste = (unevenness - 1) * (unevenness - 1) / (_UNEVEN * _UNEVEN)
        for cell in range(count):
            mesh.needs[cell] = haste * mesh.needs[cell] + (1 - haste) / count
    _equalise(mesh, ruler, count, cells)
    for mark in range(mesh.landmark_count):
        place = mesh.landmarks[2 * mark + 1]
        if mesh.landmarks[2 * mark] == axis and low < place < high and ruler.count:
            cell = locate(ruler, place)
            if cell == ruler.count or (cell and place - ruler.edges[cell - 1] < ruler.edges[cell] - place):
                cell -= 1
            ruler.edges[cell] = place


def _choose_bins(mesh: Mesh, guide: Ruler, low: float, high: float) -> int:
    count = 0
    mesh.bins[0] = low
    for edge in range(guide.count):
        if mesh.bins[count] < guide.edges[edge] < high:
            count += 1
            mesh.bins[count] = guide.edges[edge]
    mesh.bins[count + 1] = high
    return count + 1


def _weigh_bins(run: SolveState, parcels: Parcels, axis: int, count: int) -> None:
    mesh = run.mesh
    bins = mesh.bins
    masses = mesh.masses
    clear(masses, count)
    spend(run, _SLICE_WORK * (parcels.count / 2 + count))
    cell = 0
    for index in range(parcels.count):
        parcel = row(parcels, index)
        reach = _reach(mesh, parcel, axis)
        if reach < 0:
            continue
        start = parcel[at(axis)] - reach
        end = parcel[at(axis)] + reach
        while cell > 0 and bins[cell] > start:
            cell -= 1
        while cell < count - 1 and bins[cell + 1] <= start:
            cell += 1
        left = parcel[MASS]
        while cell < count - 1 and bins[cell + 1] < end:
            part = left * (bins[cell + 1] - start) / (end - start)
            masses[cell] += part
            left -= part
            cell += 1
            start = bins[cell]
        masses[cell] += max(left, 0)


def _quantile(mesh: Mesh, count: int, mass: float) -> float:
    for cell in range(count):
        if mesh.masses[cell] >= mass:
            return mesh.bins[cell] + (mesh.bins[cell + 1] - mesh.bins[cell]) * mass / (mesh.masses[cell] + 1e-300)
        mass -= mesh.masses[cell]
    return mesh.bins[count]


def _find_needs(mesh: Mesh, count: int, ruler: Ruler) -> float:
    """Each bin's share of the cells, and the largest of those. It is a blend of three needs.

    Cells go where the fish are, and where their density is rough. They are also spread evenly over their bulk,
    and ever more thinly far into the tails, whose fish may come to matter.
    """
    bins = mesh.bins
    masses = mesh.masses
    needs = mesh.needs
    total = 0.0
    for cell in range(count - 1, -1, -1):
        total += masses[cell]
        needs[3 * cell] = total
    middle = _quantile(mesh, count, total / 2)
    least = _quantile(mesh, count, _BULK * total)
    scale = (_quantile(mesh, count, (1 - _BULK) * total) - least) / 2 + 1e-300
    unit = scale
    if ruler.focus_width:
        middle = ruler.focus
        unit = ruler.focus_width
    elif ruler.origin <= bins[0] + scale:
        middle, unit = ruler.origin, max(least - ruler.origin, _DEEPEST * (middle - ruler.origin)) + 1e-300
    sums = scratch(3)
    below = 0.0
    start = _stretched((bins[0] - middle) / unit)
    sums[0] = 1e-300
    sums[1] = 1e-300
    sums[2] = _SMOOTH
    for cell in range(count):
        own = needs[3 * cell :]
        share = masses[cell] / total
        end = _stretched((bins[cell + 1] - middle) / unit)
        below += masses[cell]
        inner = max(min(cell, count - 2) - 1, 0)
        own[0] = (end - start) * math.sqrt(math.sqrt(math.sqrt(math.sqrt(min(below, own[0]) / total))))
        own[1] = math.sqrt(share * math.sqrt(share * (bins[cell + 1] - bins[cell]) / scale))
        own[2] = math.sqrt(_misfit(bins[inner:], masses[inner:]) / total) if count > 2 else 0.0
        for kind in range(3):
            sums[kind] += own[kind]
        start = end
    blend = 0.0
    for cell in range(count):
        need = 0.0
        for kind in range(3):
            need += _BLEND[kind] * needs[3 * cell + kind] / sums[kind]
        masses[cell] = need
        blend += need
    largest = 0.0
    for cell in range(count):
        needs[cell] = masses[cell] / blend
        largest = max(largest, needs[cell])
    return largest


def _misfit(bins: Floats, masses: Floats) -> float:
    """Of the middle one of three bins: how far its mass is from that of a straight density through the other two."""
    before = bins[1] - bins[0]
    width = bins[2] - bins[1]
    after = bins[3] - bins[2]
    straight = (masses[0] / before * (width + after) + masses[2] / after * (width + before)) / (
        before + 2 * width + after
    )
    return min(abs(masses[1] - straight * width), masses[0] + masses[1] + masses[2])


def _stretched(place: float) -> float:
    return math.log1p(place) if place > 0 else -math.log1p(-place)


def _equalise(mesh: Mesh, ruler: Ruler, count: int, cells: int) -> None:
    ruler.count = 0
    passed = 0.0
    for cell in range(count):
        need = mesh.needs[cell] * (cells - _STAGGER * mesh.shuns_levels)
        start = mesh.bins[cell]
        while ruler.count < cells - 1 and passed + need > ruler.count + 1:
            ruler.edges[ruler.count] = start + (mesh.bins[cell + 1] - start) * (ruler.count + 1 - passed) / need
            ruler.count += 1
        passed += need


def save_edges(run: SolveState, saved: Floats) -> None:
    for axis in range(run.dims):
        ruler = run.mesh.main.rulers[axis]
        own = saved[axis * (run.cells + 1) :]
        own[0] = ruler.count
        copy(own[1:], ruler.edges, ruler.count)


def restore_edges(run: SolveState, saved: Floats) -> None:
    for axis in range(run.dims):
        ruler = run.mesh.main.rulers[axis]
        own = saved[axis * (run.cells + 1) :]
        ruler.count = int(own[0])
        copy(ruler.edges, own[1:], ruler.count)
