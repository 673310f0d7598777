"""All that the kernel holds. `..model` fills these structures in, and writes the functions that they point to.

A point is a row of numbers: the continuous traits, then the share θ of the step that has passed, then any draws.
"""

from __future__ import annotations

import math

from ibm._jit.language import Floats, Ints, Struct, call_formulas

# The first slots, which every function of formulas can read.
PHASE = 0  # shared values are read at θ = PHASE + RUNNING × the point's own θ
RUNNING = 1
LENGTH = 2  # of the step
ROOT = 3  # the square root of the time for which noise acts
IS_FIRST = 4  # generation of the step
MAY_LAND = 5  # 0 in the last generation, which neither breeds nor jumps
TABLE = 6  # which of a profile's two tables is read
BAD_VALUE = 7
FINENESS = 8  # grows from 1/2 to 1 with the number of substeps
CARRIES = 9  # 1 if noises take their own traits' drifts with them, and else 0
SERVICE = 10  # three slots and the arguments, for `Function.ask_kernel`
MOST_ARGUMENTS = 8
FIXED_SLOTS = SERVICE + 3 + MOST_ARGUMENTS

DEGREE = 4  # of a track: a shared value through a step, as a polynomial in θ
TRACK = DEGREE + 2  # its coefficients, and the least value that it may take
TIME = 0  # the first shared value

OK, FULL, FAULT, TOO_LONG, ENDLESS, EXPLODED, TOO_COARSE, TOO_FAST, OUT_OF_WORK, HALTED, TAPE_FULL = range(11)
COMPARISON, FLOOR, DRAW = range(3)  # kinds of cut; the draws are numbered from `DRAW`
REAL_SHARE = 1e-7  # a bad value stops the solution only if more than this share of the fish meet it


class Parcels(Struct):
    """A list of the rows that `parcels.py` describes."""

    rows: Floats
    capacity: int  # in numbers
    count: int
    dims: int
    width: int


class Variate(Struct):
    """A draw in standard form, in strata that are parcels of one dimension. Python lists them for each `shape`."""

    number: int
    shape: Floats
    strata: Floats
    count: int
    is_continuous: bool
    lower: float  # of its values
    upper: float


class Cuts(Struct):
    """Where some formulas jump, and what they draw. A switch's *mode* is its value, which is held within a piece."""

    decide: int  # writes the modes at a point to the slots
    levels: int  # for each cut, the level of a switch, and the two shape arguments of a draw
    kinds: Ints
    count: int
    variates: list[Variate]
    variate_count: int
    draws: int  # further axes: those of the variates, and then a partner's
    keeps_skew: bool  # which is not worth a third point where noise soon smooths all
    cost: float  # the work at one point, with that of the formulas themselves


class Cutter(Struct):
    """Room to cut a parcel into pieces, and to spread each piece into points."""

    stack: Parcels
    piece: Floats
    is_whole: bool  # the piece is the parcel itself, and has not been looked at
    dims: int
    stride: int  # between points
    points: Floats
    weights: Floats
    count: int
    probes: int  # further points without weight, which give the tape slopes where the piece has no width
    rank: int
    lines: int  # the columns that are not far thinner than the first
    widest: float
    factor: Floats  # Cholesky's, a column after another
    skews: Floats
    scores: Floats  # two Gauss points for each column
    levels: Floats
    share: float  # of the population; a light parcel takes fewer strata of a draw


class PairTable(Struct):
    """The living at one time, as `pair_tables.py` lists them."""

    sources: Parcels  # in the coordinates of the other fish, weighted
    points: Floats
    point_count: int
    has_atoms: bool
    signed: int  # a bit for each coordinate of the other fish that is negative in some
    readers: Floats
    reader_count: int
    boxes: Floats  # and their coefficients
    used: int
    capacity: int  # of each of the three arrays
    partners: Parcels


class Pairs(Struct):
    """A sum over the other fish. Its kernel reads coordinates of each, of which the continuous ones come first."""

    columns: int  # gives a fish's weight, gate, factor and coordinates
    own: int
    own_continuous: int
    first_own: int  # in the slots
    other: int
    other_continuous: int
    term: int  # gives the kernel, what is averaged, and the level of each switch
    held_term: int  # the first two, within a piece
    cuts: Cuts
    uncut: Cuts
    whole: Cuts  # for a parcel of traits
    cutter: Cutter
    levels: Floats
    reads_per_fish: int  # how often each is expected to read a table
    is_mean: bool
    is_strict: bool  # its error is judged against its least value, as others are divided by it or it may be singular
    is_weight: bool  # of a partner, and so never negative
    fault: int
    is_drawn: bool  # a partner is
    reads: Floats  # as a channel's, of the partner
    reads_state: bool
    first_digit: int  # of the partner's state, in the slots
    tables: list[PairTable]  # for the start and the end of a step, and one for the tape


class Channel(Struct):
    """A way in which fish leave a piece: to be born, to jump, or to meet a condition."""

    source: Floats  # the parcel of those that have, with θ
    is_open: bool
    early: float  # Simpson's three fluxes over a whole step, summed until they are added to a common source
    middle: float
    late: float
    reads: Floats  # 1 for each trait of the fish that matters, and else 0
    reads_state: bool
    is_common: bool  # nothing of the fish matters, so one source serves them all
    is_pooled: bool  # only some traits matter
    roughness: int  # the tag of those that land
    keeps_place: bool  # it changes only the state
    is_jump: bool
    has_partners: bool  # whose traits follow the draws, in a point of its landing
    pairs: Pairs
    weights: int  # gives the sum of the partners' weights
    cuts: Cuts
    landing: int  # gives a weight, the count of clipped values, the state and the place
    event: int
    action: int  # for a condition, the number of what then happens; else −1
    paired: int  # on the tape
    set_aside: int  # on the tape, a node that stands for these newborns, which are then not followed


class LitterLaw(Struct):
    """A number of offspring whose law has no closed form."""

    cuts: Cuts
    outcome: int  # gives a weight and the number
    slot: int  # for its mean, and then its variance
    varies: bool
    is_known: bool


class EventColumns(Struct):
    """Where the tape finds one event in an action's table. `tape_events.py` lists the columns."""

    first: int
    counter: int
    tallies: Ints
    tally_count: int
    birth: int  # among the action's channels, or −1
    jump: int
    source: int  # of variance; 0 for an event with a partner, whose variance is taped apart
    law: int
    litter: int


class Action(Struct):
    """Events that act together. Their table holds the chance of leaving, counters' gains, and each channel's flux."""

    cuts: Cuts
    table: int
    width: int
    counters: Ints
    counter_count: int
    channels: Ints
    channel_count: int
    channel_width: int  # the flux, and for the tape the flux times each trait and θ
    litters: list[LitterLaw]
    litter_count: int
    effects: list[EventColumns]
    effect_count: int
    is_rated: bool
    per_population: bool


class Reads(Struct):
    """What some formulas read that chance can change."""

    shared: Ints
    count: int
    fields: Ints
    field_count: int


class Meeting(Struct):
    """An event with a partner, for the tape. `meetings.py` lists the living in its rows."""

    cuts: Cuts
    columns: int
    width: int
    reads: Reads
    readers: Ints  # for each field that it reads, the first of the parcels' nodes
    rows: Floats
    count: int
    capacity: int


class Happening(Struct):
    """An event at an instant, or a group of founders. Each time, it takes its next row of numbers, if it has rows."""

    number: int
    action: Action
    reads: Reads
    meeting: int  # 1 + its number among those, or 0
    needs_census: bool
    changes: int  # gives the new values of `targets`
    targets: Ints
    target_count: int
    rows: Floats
    row_width: int
    row_slot: int
    row_count: int
    turn: int


class Deferral(Struct):
    """An event with `when` and a partner. Its condition only sets a digit of the state."""

    happening: int
    clearing: int  # the happening that sets the digit to 0
    stride: int  # of the digit
    kills: bool
    share_slot: int


class Flow(Struct):
    """An ODE in θ, with room for one Runge-Kutta segment of it."""

    drift: int
    dims: int
    lower: Floats
    upper: Floats
    first: Floats  # the slope at the segment's start
    last: Floats
    end: Floats
    slope: Floats
    stage: Floats


class MotionFunctions(Struct):
    """The functions for fish that drift, or that one source of noise shakes."""

    cuts: Cuts
    decide: int  # as that of `Cuts`, and returns 1 + the first condition that is due
    is_stale: int  # returns whether a mode no longer holds
    turning: int  # the levels of the switches that may be thrown and thrown back
    turning_count: int
    has_race: bool  # one of those may turn though no trait does
    column: int  # the standard deviation of each trait's change
    drift: int  # the same time's drift along the axis, if the noise can carry that
    axis: int
    varies: bool
    source: int  # of variance


class Ruler(Struct):
    """Cells or classes along one axis."""

    axis: int
    edges: Floats
    count: int
    stride: int
    origin: float  # from which the fish may spread over decades; else infinite
    focus: float  # where a drift gathers the fish just beyond a threshold
    focus_width: float  # from there to that threshold; or 0
    narrowest: float  # of its values: a spread under this is not cut into all its cells
    offset: float  # added to the coordinate
    last: int  # the cell found last


class Grid(Struct):
    rulers: list[Ruler]
    count: int
    is_pool: bool
    first: int  # for a table of classes, where it starts, and the stride of each discrete trait
    strides: Ints


class Mesh(Struct):
    main: Grid  # for the living
    passing: Grid  # for those that land within a step
    landmarks: Floats  # [axis and place]: where densities may jump
    landmark_count: int
    bins: Floats
    masses: Floats
    needs: Floats
    buckets: Ints  # a hash table of the cells in use: [key, 1 + row]
    mask: int
    used: Ints
    out: Parcels
    lightest: float  # a lighter point cohort is pooled with its neighbours
    atoms: int  # parcels kept apart as point cohorts
    shuns_levels: bool  # whether no edge may lie at a median, where a level that moves with the fish would move none
    most_atoms: int
    crowd: int  # with more parcels, it is time to pool them
    pooled_at: int  # the step
    stretch: float  # by how much a variance may have grown since then


class CensusStage(Struct):
    """Totals that can be summed together, or one profile."""

    cuts: Cuts
    values: int
    targets: Ints
    count: int
    profile: int  # −1 for totals
    is_paired: bool
    is_unread: bool  # by any formula, so that the tape can do without it
    pairs: Pairs
    reads: Reads


class CensusStages(Struct):
    stages: list[CensusStage]
    count: int


class ParcelProfile(Struct):
    """Two tables, for the start and the end of a step. `profiles.py` lists their columns."""

    axis: int
    stage: CensusStage
    tables: Floats
    capacity: int  # rows of each
    counts: Ints


class ProfileReader(Struct):
    """A profile as fish read it. The slots hold its values at both ends of the step, and a perturbation."""

    profile: int
    argument: int


class Wiener(Struct):
    """A variable of the environment that has noise, and its path."""

    variable: int
    keys: Ints
    chosen: Floats
    chosen_count: int
    pieces: Ints
    normals: Floats
    last: float
    next: float


class EnvironmentState(Struct):
    flow: Flow
    targets: Ints  # its variables among the shared values
    point: Floats
    samples: Floats
    peaks: Floats
    roughness: float  # of its tracks, relative to its size
    noise: int
    shakes: Floats
    wieners: list[Wiener]
    wiener_count: int
    finest: float  # share of a step, near a switch
    series: Ints
    series_count: int
    series_rows: Floats  # [moment, series, value and slope]


class Triggers(Struct):
    """The switches that all fish share. Their modes are held through a step, which ends where one is thrown."""

    decide: int
    is_stale: int  # returns whether any mode no longer holds, and gives 1 for each that does not
    levels: int
    alarm: int  # returns 1 + the first event of the population whose condition has turned true
    count: int
    kinds: Ints
    may_slide: Ints
    may_turn: bool
    first_mode: int  # in the slots; the bands of hysteresis follow
    modes: Floats
    thrown: Floats  # when, last
    thrown_speeds: Floats
    speeds: Floats
    before: Floats  # the levels at the start of the step
    levels_seen: Floats
    levels_looked_at: Floats  # all through a step
    kink_levels: int  # of a `min`, `max` or `abs` that all fish share. A step ends near one, but holds no mode.
    kink_count: int
    lever_count: int  # of its results: the kinks' levels, and then those of switches in totals
    is_kinked: bool  # whether one has cut this step short
    kinked_steps: int  # in a row
    reads: Reads


class SavedStep(Struct):
    living: Parcels
    shared: Floats
    edges: Floats
    owed: float
    crowd: int
    pooled_at: int
    stretch: float


class StepControl(Struct):
    nominal: float
    stride: float
    foreseen: Ints  # the totals and counters that act within a step
    count: int
    past: Floats  # [age, time and each value]
    known: int
    peaks: Floats
    is_signed: Ints
    ends: Floats  # what they came to, in a pass of `end_length`
    end_length: float
    tracks: Floats
    saved: SavedStep  # the start of the step
    owed: float  # noise that is left over from the last step
    may_join_noise: bool
    meets_barrier: bool
    has_thrown: bool  # whether the last step ended at a switch, or at a moment of the timeline
    spell_step: float  # the longest until the next switch
    stiffness: float  # the fastest rate at which a carried drift has drawn fish together or apart
    is_curved: bool  # whether such a drift is not linear along its trait, or its noise not constant
    jolted: float  # when an event or a switch last put fish out of balance
    has_sources: bool  # of rough parcels, for noise to smooth
    joins_noise: bool  # this step's second half of noise may wait for the next one's first
    shifts: Floats  # how far each parcel moved in the last pass
    has_passed: bool
    is_final: bool  # the step has been found, and is only being taken again
    is_rejected: bool
    generations: int
    perturbed: int
    delta: float
    reads: Reads
    steps: int


class Tape(Struct):
    """The linearised solution, as `tape.py` describes it."""

    is_on: bool
    is_wanted: bool
    is_quiet: bool  # only the responses are taped, and no variance
    is_perturbed: bool  # an operation is being run again
    is_lineage: bool
    is_split: bool  # by source
    keys: Ints
    weights: Floats
    count: int
    capacity: int
    nodes: int
    shared_nodes: Ints
    is_stochastic: Ints
    source: int  # of the operation in hand
    seeds: Ints  # see `tape.mark_record`
    scales: Floats  # of the traits, and then of the shared values
    is_steered: bool
    has_seams: bool  # see `shifts.py`
    seam_kinds: Ints
    seams: int  # their first node, in the operation in hand; or 0
    sides: int  # of the differences that give feedback: 2 where the solution may lie on a kink, and else 1
    origin: Floats
    dims: int  # of the origin
    inverse: Floats
    floors: Floats
    probe_axes: Ints
    probed: Floats  # room for two sets of fields or columns
    first_point: int
    base: SavedStep  # the end of the operation in hand
    starts: Ints  # the nodes, at its start, of what it reads
    deltas: Floats
    gains: Floats
    matrix: Floats
    log: Floats
    log_count: int
    log_mode: int
    delay: int  # the node of the change in a trigger's time
    delay_sign: float
    first_kick: int  # in the slots: by how much each shared value is perturbed
    has_meetings: bool
    is_joining: bool  # see `partner_tape.py`
    first_landed: int
    joined: Floats
    moments: Floats
    owed: float  # time for which meetings have yet to be taped
    is_answered: bool  # by the host


class SolveState(Struct):
    """One solve."""

    status: int
    work: float
    pause: float  # the kernel returns to Python at this much work
    most_work: float
    host: int
    cells: int
    substeps: int
    strictness: float  # by which the allowed errors of segments, generations and forecasts are divided
    fineness: float  # the same for the hazard in a segment
    longest: float
    end: float

    dims: int
    lower: Floats
    upper: Floats
    age_axis: int
    radices: Ints
    digits: int
    first_digit: int
    state: int  # the one whose digits are in the slots

    slots: Floats
    first_track: int
    shared: Floats  # the time, the state columns, the books, and hidden values
    gross: Floats  # of each total: its sum without signs
    shared_count: int
    first_counter: int
    counter_count: int
    clipped: int
    constants: int

    living: Parcels
    result: Parcels
    wave: Parcels  # the generation in hand
    sources: Parcels
    kin: Parcels  # sources that are pooled before they land
    due: Parcels
    spare: Parcels
    size: float
    fired: float
    near_barrier: float  # the fish that noise has brought there
    is_smooth: bool  # the parcel in hand is part of a density that noise has smoothed
    is_slight: bool  # the noise, beside the width of the piece in hand
    per_step: float  # turns a flux in this step into that in a nominal one
    narrowing: float  # the mass of the parcels whose variance has all but vanished
    widening: float  # of a variance, at most, in the operation in hand
    cutter: Cutter
    litter_cutter: Cutter
    sums: Floats
    tables: Floats
    products: Floats
    channels: list[Channel]
    opened: Ints
    open_count: int
    first_condition: int  # among the channels
    firing_count: int  # the other conditions only arm these again
    condition_count: int

    flow: Flow
    life: MotionFunctions
    later_cuts: Cuts  # for those who start within a step
    rated: Action
    arrivals: Action
    mixing: Action
    noises: list[MotionFunctions]
    noise_count: int
    actions: list[Action]
    happenings: list[Happening]
    first_founders: int
    happening_count: int
    deferrals: list[Deferral]
    deferral_count: int
    meetings: list[Meeting]
    rated_meetings: int  # which come first
    felt: CensusStages
    everything: CensusStages
    profiles: list[ParcelProfile]
    felt_profiles: Ints
    felt_profile_count: int
    fields: list[ProfileReader]
    field_values: int  # gives those that act within a step, at a point
    field_count: int
    first_field: int
    first_delta: int
    mesh: Mesh
    environment: EnvironmentState
    triggers: Triggers
    stepper: StepControl
    tape: Tape

    times: Floats
    records: Ints  # of each moment, or −1
    first_events: Ints
    events: Ints
    moment: int
    moment_count: int
    grids: list[Grid]
    grid_count: int
    class_count: int
    column_count: int
    recorded: Floats  # [record, shared values and then their gross]
    classes: Floats
    counts: Floats  # the classes in hand
    spare_counts: Floats
    class_node: int
    most_parcels: int
    is_rough: bool  # noise has been taken in steps far too long for its barriers, or for a drift that holds it back
    has_met_barrier: bool
    peaks: Floats  # the largest mean size of each trait, and then the largest size of each shared value
    is_guessing: bool  # this pass holds profiles at their first values, so its bad values prove nothing
    fault: int
    fault_point: Floats  # then the time, the state, the value and the survey's row
    row: int


def evaluate(run: SolveState, function: int, point: Floats, results: Floats) -> int:
    """Nonzero if a value was not allowed; it is then replaced by 0 or its bound."""
    return call_formulas(function, point, run.slots, results)


def stop(run: SolveState, status: int) -> None:
    if run.status == OK:
        run.status = status


def report(run: SolveState, code: int, point: Floats, mass: float) -> None:
    """Stop for a bad value, if enough fish meet it. One that a perturbation has pushed past a bound stays there."""
    if code and run.tape.is_perturbed and abs(run.slots[BAD_VALUE]) < math.inf:
        return
    if code and mass > REAL_SHARE * run.size and run.status == OK and not run.is_guessing:
        run.status = FAULT
        run.fault = code
        dims = run.dims
        copy(run.fault_point, point, dims)
        run.fault_point[dims] = time_seen(run, point[dims])
        run.fault_point[dims + 1] = run.state
        run.fault_point[dims + 2] = run.slots[BAD_VALUE]
        run.fault_point[dims + 3] = run.row


def time_seen(run: SolveState, theta: float) -> float:
    track = run.slots[run.first_track :]
    return track[0] + track[1] * (run.slots[PHASE] + run.slots[RUNNING] * theta)


def spend(run: SolveState, work: float) -> None:
    """Work is counted in about nanoseconds."""
    run.work += work
    if run.work > run.most_work:
        stop(run, OUT_OF_WORK)


def show_state(run: SolveState, state: int) -> None:
    if state != run.state:
        run.state = state
        for digit in range(run.digits):
            run.slots[run.first_digit + digit] = state % run.radices[digit]
            state //= run.radices[digit]


def show_value(run: SolveState, index: int, value: float) -> None:
    track = run.slots[run.first_track + TRACK * index :]
    track[0] = track[TRACK - 1] = value


def freeze(run: SolveState) -> None:
    """Let formulas see the shared values as they now are."""
    for index in range(run.shared_count):
        show_value(run, index, run.shared[index])
    run.slots[PHASE] = 0
    run.slots[RUNNING] = 0


def copy(target: Floats, source: Floats, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


def clear(cells: Floats, count: int) -> None:
    for index in range(count):
        cells[index] = 0


def clamp(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)
