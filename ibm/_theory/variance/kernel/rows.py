"""All that a sweep holds, and its rows: the values of one node, for many responses at once.

A node has a row only from the first entry that adds to it until the last that reads it, so the rows in use are few,
and an entry that reads a node without one costs nothing.
"""

from ibm._jit.language import Floats, Ints, Struct, inlined, scratch

LANES = 8  # a row's length is a multiple of this
WAITING = -1  # the place of a node that some entry reads, while it has no row


class SweepState(Struct):
    keys: Ints
    weights: Floats
    starts: Ints  # the first entry of the interval before each record, and then the end of the last
    record_count: int
    seeds: Ints  # at each record, the first of the nodes that gain a response of their own
    seed_count: int
    record: int  # the interval in hand ends there
    last: int  # its entries before this one have yet to be applied

    places: Ints  # of each node: 1 + its row, or `WAITING`, or 0
    count: int  # of responses
    width: int
    rows: Floats
    held: Floats  # the same, in the next interval's basis
    owners: Ints  # of each row, its node or 0
    importance: Floats  # of each row, the weight of its square in Σ u² over the living; −1 if it is not theirs
    spare: Ints  # rows that are free again
    spare_count: int
    used: int

    sums: Floats  # [sum, response, response], of which only the symmetric part counts
    sum_count: int  # with none, the responses keep their basis
    waiting: Floats  # [sum, block, response]: rows that have yet to be squared
    waiting_weights: Floats
    waiting_counts: Ints
    scales: Floats  # of each response
    pivots: Ints
    model: Floats  # for each interval from the last, its noises and then its transition
    written: int
    counts: Ints  # of responses, in each interval

    row_room: int  # in numbers, of `rows` and of `held`
    sum_room: int  # the same, of `sums`, `waiting` and `model`
    rows_wanted: int  # the kernel returns to Python if either room is less than this
    sums_wanted: int
    work: float
    pause: float  # and at this much work


def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inlined
def row_of(sweep: SweepState, node: int) -> Floats:
    return sweep.rows[(sweep.places[node] - 1) * sweep.width :]


@inlined
def new_row(sweep: SweepState, node: int) -> Floats:
    """Of no particular values."""
    if sweep.spare_count:
        sweep.spare_count -= 1
        row = sweep.spare[sweep.spare_count]
    else:
        row = sweep.used
        sweep.used += 1
    sweep.places[node], sweep.owners[row] = row + 1, node
    return sweep.rows[row * sweep.width :]


@inlined
def release(sweep: SweepState, node: int) -> None:
    row = sweep.spare[sweep.spare_count] = sweep.places[node] - 1
    sweep.spare_count += 1
    sweep.places[node], sweep.owners[row] = WAITING, 0


@inlined
def clear(target: Floats, width: int) -> None:
    for start in range(0, width, LANES):
        own = target[start:]
        for lane in range(LANES):
            own[lane] = 0


@inlined
def add(target: Floats, source: Floats, weight: float, width: int) -> None:
    """By way of a few cells of its own, which lets the compiler use vectors."""
    sums = scratch(LANES)
    for start in range(0, width, LANES):
        own, added = target[start:], source[start:]
        for lane in range(LANES):
            sums[lane] = own[lane] + weight * added[lane]
        for lane in range(LANES):
            own[lane] = sums[lane]


@inlined
def scale(target: Floats, source: Floats, weight: float, width: int) -> None:
    products = scratch(LANES)
    for start in range(0, width, LANES):
        own, given = target[start:], source[start:]
        for lane in range(LANES):
            products[lane] = weight * given[lane]
        for lane in range(LANES):
            own[lane] = products[lane]
