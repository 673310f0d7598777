"""What events do at a point, whether they come at a rate, on a schedule or on a condition."""

import math

from ibm._jit.language import Fixed, Floats, inlined, scratch
from ibm._theory.pde.kernel.channels import close_channels, receive, receive_along
from ibm._theory.pde.kernel.cutting import begin_taped, next_taped
from ibm._theory.pde.kernel.litters import sum_litter
from ibm._theory.pde.kernel.parcels import MASS, MOST_DIMS, NODE, STATE, TAG, add_point, append, close_last
from ibm._theory.pde.kernel.state import Action, SolveState, clear, copy, evaluate, report, spend
from ibm._theory.pde.kernel.tape import link_at, new_nodes
from ibm._theory.pde.kernel.tape_events import tape_point

LEAVING = 0  # the first column of a table
SIMPSON = (1 / 6, 4 / 6, 1 / 6)


def tabulate(run: SolveState, action: Action, point: Floats, mass: float, table: Floats) -> int:
    for index in range(action.litter_count):
        if not action.litters[index].is_known:
            sum_litter(run, action.litters[index], point, mass, 0, 0)
    return evaluate(run, action.table, point, table)


def flux_column(action: Action, channel: int) -> int:
    return 1 + action.counter_count + channel * action.channel_width


def expose(run: SolveState, action: Action, point: Floats, mass: float) -> None:
    """At an instant, by the first table."""
    copy(run.sums, run.tables, action.width)
    for index in range(action.channel_count):
        if run.tables[flux_column(action, index)] > 0:
            receive(run, action.channels[index], point, mass * run.tables[flux_column(action, index)])


@inlined
def expose_along(run: SolveState, action: Action, nodes: Floats, exposures: Floats, mass: float) -> None:
    """Each of `mass` fish has these exposures at the start, middle and end of a segment, whose tables are there."""
    sums = run.sums
    first = run.tables
    middle = run.tables[action.width :]
    last = run.tables[2 * action.width :]
    early, halfway, late = exposures[0], exposures[1], exposures[2]
    for column in range(action.width):
        sums[column] += early * first[column] + halfway * middle[column] + late * last[column]
    fluxes = scratch(3)
    for index in range(action.channel_count):
        for node in range(3):
            fluxes[node] = mass * exposures[node] * run.tables[node * action.width + flux_column(action, index)]
        if fluxes[0] + fluxes[1] + fluxes[2] > 0:
            receive_along(run, action.channels[index], nodes, fluxes)


def count_events(run: SolveState, action: Action, mass: float) -> None:
    for index in range(action.counter_count):
        run.shared[action.counters[index]] += mass * run.sums[1 + index]


def happen(run: SolveState, action: Action, parcel: Floats, dims: Fixed) -> None:
    """An event at an instant. Those whom it leaves in place join the result."""
    cutter = run.cutter
    table = run.tables
    begin_taped(run, action.cuts, parcel, dims)
    while next_taped(run, action.cuts):
        stayers = append(run, run.result, parcel[STATE])
        stayers[TAG] = parcel[TAG]
        stayers[NODE] = new_nodes(run, 1 + run.dims)
        for index in range(cutter.count + cutter.probes):
            point = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            report(run, tabulate(run, action, point, mass, table), point, mass)
            expose(run, action, point, mass)
            count_events(run, action, mass)
            add_point(stayers, run.dims, point, mass * (1 - table[LEAVING]))
            if run.tape.is_on:
                end = tape_point(run, action, run.tape.first_point + index, point, mass, 1 - table[LEAVING], 0, 0)
                link_at(run, end, int(stayers[NODE]), point, 1)
        close_last(run, run.result)
        close_channels(run, False)


def happen_to_population(run: SolveState, action: Action) -> None:
    """At an instant, or through the step by Simpson's rule."""
    nodes = scratch(3 * MOST_DIMS)
    for node in range(3 if action.is_rated else 1):
        point = nodes[node * MOST_DIMS :]
        clear(point, run.dims)
        point[run.dims] = node / 2
        report(run, tabulate(run, action, point, math.inf, run.tables[node * action.width :]), point, math.inf)
    if action.is_rated:
        clear(run.sums, action.width)
        expose_along(run, action, nodes, SIMPSON, 1)  # type: ignore[arg-type]
    else:
        expose(run, action, nodes, 1)
    count_events(run, action, 1)
    spend(run, 3 * action.cuts.cost)
    if run.tape.is_on:
        tape_point(run, action, 0, nodes[action.is_rated * MOST_DIMS :], 1, 0, 0, 0)
