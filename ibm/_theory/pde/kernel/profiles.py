"""Profiles: a sum over the fish below a level, read from the parcels in the order of their lower ends."""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_DIMS,
    STATE,
    at,
    centre,
    half_width,
    is_sharp,
    row,
    shape_along,
    tilt_of,
)
from ibm._theory.pde.kernel.sorting import rows_below, sort_rows
from ibm._theory.pde.kernel.state import (
    FULL,
    TABLE,
    ParcelProfile,
    ProfileReader,
    SolveState,
    clamp,
    evaluate,
    show_state,
    spend,
    stop,
    time_seen,
)
from ibm._theory.pde.kernel.tape import link

# A table's columns. BEFORE is the sum of the earlier rows, and FURTHEST the highest end of those and this one.
LOW, HIGH, LEAN, AMOUNT, OWNER, BEFORE, FURTHEST, COLUMNS = range(8)
_TIE = 1e-11  # of its value: a point cohort this close under a level is not below it
_ROW_WORK = 60.0


def table_of(run: SolveState, profile: ParcelProfile) -> Floats:
    return profile.tables[int(run.slots[TABLE]) * profile.capacity * COLUMNS :]


def set_row(run: SolveState, profile: ParcelProfile, index: int, weighted: Floats, amount: float) -> None:
    """`weighted` is a parcel of the living, weighted by the size of the profile's formula."""
    if index >= profile.capacity:
        stop(run, FULL)
        return
    own = table_of(run, profile)[index * COLUMNS :]
    offset = time_seen(run, 0) * (profile.axis == run.age_axis)
    mean = weighted[at(profile.axis)]
    own[LOW] = own[HIGH] = mean + offset + _TIE * (abs(mean) + offset)
    own[LEAN] = 0
    own[AMOUNT] = amount
    own[OWNER] = index
    if not is_sharp(weighted, profile.axis):
        sd, skewness = shape_along(weighted, profile.axis)
        tilt = tilt_of(skewness)
        own[LOW] = mean + offset - sd * (tilt + half_width(tilt))
        own[HIGH] = mean + offset - sd * (tilt - half_width(tilt))
        own[LEAN] = 3 * tilt / half_width(tilt)


def finish_table(run: SolveState, profile: ParcelProfile) -> None:
    """Sort its rows, and add them up."""
    table = table_of(run, profile)
    count = min(run.living.count, profile.capacity)
    profile.counts[int(run.slots[TABLE])] = count
    spend(run, _ROW_WORK * count)
    sort_rows(table, count, COLUMNS, BEFORE)
    before = 0.0
    furthest = -math.inf
    for index in range(count):
        own = table[index * COLUMNS :]
        furthest = max(furthest, own[HIGH] if own[AMOUNT] else -math.inf)
        own[BEFORE] = before
        own[FURTHEST] = furthest
        before += own[AMOUNT]


def _rows_below(run: SolveState, profile: ParcelProfile, level: float) -> int:
    return rows_below(table_of(run, profile), profile.counts[int(run.slots[TABLE])], COLUMNS, level)


def _share_above(own: Floats, level: float) -> float:
    if level >= own[HIGH]:
        return 0.0
    share = clamp((own[HIGH] - level) / (own[HIGH] - own[LOW]), 0, 1)
    return share * (1 + own[LEAN] * (1 - share))


def look_up(run: SolveState, profile: ParcelProfile, level: float) -> float:
    table = table_of(run, profile)
    index = _rows_below(run, profile, level) - 1
    if index < 0:
        return 0.0 if level == level else level
    amount = table[index * COLUMNS + BEFORE] + table[index * COLUMNS + AMOUNT]
    while index >= 0 and table[index * COLUMNS + FURTHEST] > level:
        amount -= table[index * COLUMNS + AMOUNT] * _share_above(table[index * COLUMNS :], level)
        run.work += _ROW_WORK / 10
        index -= 1
    return amount


def link_readers(run: SolveState, field: ProfileReader, readers: int, below: int, tilts: int) -> None:
    """The transpose of `look_up`, with each parcel reading at its centre. The last three start a node for each parcel.

    `readers` are the responses to what each reads. `below` become those to each one's amount, and `tilts` those to
    moving it.
    """
    profile = run.profiles[field.profile]
    point = scratch(MOST_DIMS)
    level = scratch(1)
    table = table_of(run, profile)
    count = run.living.count
    ranks = run.tape.nodes
    run.tape.nodes += count
    for rank in range(count):
        link(run, below + int(table[rank * COLUMNS + OWNER]), ranks + rank, 1)
        link(run, ranks + rank, ranks + rank + 1, rank + 1 < count)
    for reader in range(count):
        parcel = row(run.living, reader)
        centre(parcel, run.dims, point)
        point[run.dims] = 0
        show_state(run, int(parcel[STATE]))
        evaluate(run, field.argument, point, level)
        rank = _rows_below(run, profile, level[0]) - 1
        link(run, ranks + rank, readers + reader, rank >= 0 and parcel[MASS] > 0)
        while rank >= 0 and table[rank * COLUMNS + FURTHEST] > level[0]:
            own = table[rank * COLUMNS :]
            if level[0] < own[HIGH]:
                link(run, below + int(own[OWNER]), readers + reader, -_share_above(own, level[0]))
                link(run, tilts + int(own[OWNER]), readers + reader, -own[AMOUNT] / (own[HIGH] - own[LOW]))
            rank -= 1
