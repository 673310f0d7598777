"""Fish on their way out of a piece: gathered into sources, and landed where they are born or jump to."""

import math

from ibm._jit.language import Floats, scratch
from ibm._theory.pde.kernel.cutting import begin_taped, next_taped
from ibm._theory.pde.kernel.parcels import (
    MASS,
    MOST_DIMS,
    NODE,
    STATE,
    TAG,
    add_point,
    append,
    append_copy,
    at,
    centre,
    close_last,
    row,
    total_mass,
)
from ibm._theory.pde.kernel.partner_tape import CLIPPED, NEW_STATE, PLACE, WEIGHT, note_landed, note_landing
from ibm._theory.pde.kernel.state import Channel, Parcels, SolveState, clear, evaluate, report, show_state
from ibm._theory.pde.kernel.tape import add_square, link, link_in_step, link_parcels, new_nodes

_GAUSS = math.sqrt(0.6)
_ROUNDING = 1e-15


def opened(run: SolveState, index: int) -> Channel:
    channel = run.channels[index]
    if not channel.is_open:
        channel.is_open = True
        channel.paired = channel.early = channel.middle = channel.late = 0
        clear(channel.source, at(run.dims + 1))
        channel.source[STATE] = run.state * channel.reads_state
        channel.source[NODE] = new_nodes(run, 2 + run.dims)
        channel.source[TAG] = index
        run.opened[run.open_count] = index
        run.open_count += 1
    return channel


def receive(run: SolveState, index: int, point: Floats, mass: float) -> Channel:
    channel = opened(run, index)
    seen = scratch(MOST_DIMS)
    for axis in range(run.dims + 1):
        seen[axis] = point[axis] * channel.reads[axis]
    add_point(channel.source, run.dims + 1, seen, mass)
    return channel


def receive_along(run: SolveState, index: int, nodes: Floats, fluxes: Floats) -> None:
    """Fluxes at a segment's start, middle and end. Where only their time matters, those of whole steps just add up."""
    channel = opened(run, index)
    is_whole_step = nodes[run.dims] == 0 and nodes[2 * MOST_DIMS + run.dims] >= 1 - _ROUNDING
    if channel.is_common and is_whole_step and _is_smooth(fluxes):
        channel.early += fluxes[0]
        channel.middle += fluxes[1]
        channel.late += fluxes[2]
    else:
        _gather(run, channel, nodes, fluxes)


def _rise_and_side(fluxes: Floats) -> tuple[float, float]:
    """Of the parabola through them, at Gauss's outer nodes."""
    bend = 3 * (fluxes[2] + fluxes[0]) - 1.5 * fluxes[1]
    return 3 * (fluxes[2] - fluxes[0]), 1.5 * fluxes[1] + _GAUSS * _GAUSS * bend


def _is_smooth(fluxes: Floats) -> bool:
    rise, side = _rise_and_side(fluxes)
    return side >= abs(rise) * _GAUSS


def _gather_whole_steps(run: SolveState, channel: Channel) -> None:
    nodes = scratch(3 * MOST_DIMS)
    fluxes = scratch(3)
    clear(nodes, 3 * MOST_DIMS)
    nodes[MOST_DIMS + run.dims] = 0.5
    nodes[2 * MOST_DIMS + run.dims] = 1
    fluxes[0] = channel.early
    fluxes[1] = channel.middle
    fluxes[2] = channel.late
    _gather(run, channel, nodes, fluxes)


def _gather(run: SolveState, channel: Channel, nodes: Floats, fluxes: Floats) -> None:
    """Simpson's three nodes would lose the skew of a flux that rises or falls, so it is moved to Gauss's three."""
    seen = scratch(MOST_DIMS)
    rise, side = _rise_and_side(fluxes)
    is_smooth = _is_smooth(fluxes)
    for node in range(3):
        place = (node - 1) * (_GAUSS if is_smooth else 1.0)
        for axis in range(run.dims + 1):
            first = nodes[axis]
            middle = nodes[MOST_DIMS + axis]
            last = nodes[2 * MOST_DIMS + axis]
            seen[axis] = (middle + place * (last - first + place * (first + last - 2 * middle)) / 2) * channel.reads[
                axis
            ]
        gaussian = 2 / 3 * fluxes[1] if node == 1 else 5 / 18 * (side + place * rise)
        add_point(channel.source, run.dims + 1, seen, gaussian if is_smooth else fluxes[node])


def close_channels(run: SolveState, with_common: bool) -> None:
    """Queue what they have gathered."""
    kept = 0
    for place in range(run.open_count):
        channel = run.channels[run.opened[place]]
        if channel.is_common and not with_common:
            run.opened[kept] = run.opened[place]
            kept += 1
            continue
        channel.is_open = False
        if channel.is_common:
            _gather_whole_steps(run, channel)
        if channel.source[MASS] > 0:
            queue = run.due if channel.action >= 0 else run.kin if channel.is_pooled else run.sources
            append_copy(run, queue, channel.source)
    run.open_count = kept


def land_all(run: SolveState, sources: Parcels) -> None:
    """Into the next generation."""
    mass = total_mass(sources)
    for index in range(sources.count):
        source = row(sources, index)
        channel = run.channels[int(source[TAG])]
        run.cutter.share = 1.0 if channel.is_common else source[MASS] / mass
        if channel.set_aside:
            link(run, int(source[NODE]), channel.set_aside, 1)
        elif channel.keeps_place:
            _change_state(run, channel, source)
        elif not channel.has_partners:
            land(run, channel, source, run.dims + 1)
    sources.count = 0


def _change_state(run: SolveState, channel: Channel, source: Floats) -> None:
    point = scratch(MOST_DIMS)
    landing = run.tables
    centre(source, run.dims + 1, point)
    show_state(run, int(source[STATE]))
    report(run, evaluate(run, channel.landing, point, landing), point, source[MASS] * run.per_step)
    landed = append_copy(run, run.wave, source)
    landed[STATE] = landing[NEW_STATE]
    landed[TAG] = channel.roughness
    landed[NODE] = new_nodes(run, 2 + run.dims)
    link_parcels(run, int(source[NODE]), int(landed[NODE]), run.dims + 1)


def land(run: SolveState, channel: Channel, source: Floats, source_dims: int) -> None:
    cutter = run.cutter
    landing = run.tables
    dims = run.dims
    is_drawn = run.tape.is_on and channel.cuts.draws > 0 and channel.event > 0
    if is_drawn:  # the variance that the draws add is the mean square of the responses less the square of their mean
        mean = new_nodes(run, 1)
        add_event_square(run, channel.event, mean, -source[MASS])
        centre(source, dims + 1, landing)
        link_in_step(run, mean, int(source[NODE]), landing, 1)
    begin_taped(run, channel.cuts, source, source_dims)
    while next_taped(run, channel.cuts):
        landed = append(run, run.wave, 0)
        node = new_nodes(run, 2 + dims)
        landed[NODE] = node
        landed[TAG] = channel.roughness
        for index in range(cutter.count + cutter.probes):
            point = cutter.points[index * cutter.stride :]
            mass = cutter.piece[MASS] * cutter.weights[index]
            code = evaluate(run, channel.landing, point, landing)
            report(run, code, point, mass * run.per_step)
            landing[PLACE + dims] = point[dims]
            landed[STATE] = landing[NEW_STATE]
            add_point(landed, dims + 1, landing[PLACE:], mass * landing[WEIGHT])
            run.shared[run.clipped] += mass * landing[WEIGHT] * landing[CLIPPED]
            if run.tape.is_on and landing[WEIGHT] > 0:
                add_event_square(run, channel.event, run.tape.first_point + index, is_drawn * mass / landing[WEIGHT])
                link_in_step(run, run.tape.first_point + index, node, landing[PLACE:], landing[WEIGHT])
            if run.tape.is_joining and landing[WEIGHT] > 0:
                note_landing(run, channel, point, landing, mass)
        count = run.wave.count - 1
        close_last(run, run.wave)
        if channel.has_partners and run.tape.has_meetings:
            note_landed(run, count)


def add_event_square(run: SolveState, source: int, node: int, weight: float) -> None:
    """Noise is given all the variance that arises while it acts, so an event that it sets off takes its part back."""
    add_square(run, source, node, weight)
    if run.tape.source:
        add_square(run, run.tape.source, node, -weight)
