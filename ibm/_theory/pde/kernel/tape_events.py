"""Taping what events do at one point: its response, the variance that they add, and the chance that its line survives.

`run.sums` holds the action's table, summed along the point's path for one fish.
"""

import math

from ibm._jit.language import Floats
from ibm._theory.pde.kernel.channels import add_event_square, opened
from ibm._theory.pde.kernel.litters import link_rounded, sum_litter
from ibm._theory.pde.kernel.parcels import NODE
from ibm._theory.pde.kernel.state import Action, EventColumns, SolveState
from ibm._theory.pde.kernel.tape import (
    CHANCE,
    DETAIL,
    HAZARD,
    NOBODY,
    enter,
    link,
    new_nodes,
    paired_node,
    through,
)

# An event's columns: its flux, then the flux times its chance of death, the litter's mean and variance, and a
# binomial's n. Then for each tally, what it gains from the dead and from the survivors.
FLUX, DEATHS, BIRTHS, BIRTH_VARIANCE, TRIALS, TALLIES = range(6)
_STEEP = 0.9  # with more survivors, the response hardly varies along a path
ROUNDED, POISSON, BINOMIAL, LISTED = range(4)  # laws of a litter


def tape_point(
    run: SolveState,
    action: Action,
    own: int,
    point: Floats,
    mass: float,
    survival: float,
    stretch: float,
    lateness: float,
) -> int:
    """Returns the node of the response where the path ends, for the caller to link.

    For events with rates, `stretch` is the path's duration over its exposure, and `lateness` the exposure's mean time
    as a share of that duration.
    """
    end = new_nodes(run, 1)
    values = new_nodes(run, action.channel_count)
    if run.tape.is_lineage:
        _tape_line(run, action, own, end, values, point, survival, stretch, lateness)
    else:
        if mass > 0 and not run.tape.is_quiet:
            staying = new_nodes(run, 1) if action.is_rated and own else end if own else 0
            for index in range(action.effect_count):
                _tape_variance(run, action, action.effects[index], own, staying, values, mass)
            if action.is_rated and own and survival < _STEEP and run.tape.is_split:
                _tape_unevenness(run, action, own, end, mass, survival)
            if action.is_rated:  # the mean response along the path: exact if gains are in proportion to exposure
                link(run, staying, end, stretch * (1 - lateness) * survival)
                link(run, staying, own, stretch * lateness)
        link(run, own, end, survival)
        for index in range(action.counter_count):
            link(run, own, run.tape.shared_nodes[action.counters[index]], run.sums[1 + index])
    for index in range(action.channel_count):
        sums = run.sums[1 + action.counter_count + index * action.channel_width :]
        if sums[0] > 0:
            channel = opened(run, action.channels[index])
            link(run, 0 if run.tape.is_lineage else own, values + index, sums[0])
            link(run, values + index, int(channel.source[NODE]), 1)
            for axis in range(run.dims + 1):
                slope = int(channel.source[NODE]) + 1 + axis
                link(run, values + index, slope, channel.reads[axis] * sums[1 + axis] / sums[0])
    return end


def _tape_unevenness(run: SolveState, action: Action, own: int, end: int, mass: float, survival: float) -> None:
    """Those who leave take with them the variance of the response along the path too. It is exact at steady rates."""
    lost, rise = 1 - survival, new_nodes(run, 1)
    mean = -math.log(survival + 1e-300) * survival / lost
    for index in range(action.effect_count):
        event = action.effects[index]
        flux = run.sums[event.first + (FLUX if event.jump >= 0 else DEATHS)] * (event.source > 0)
        add_event_square(run, event.source, rise, mass * flux * (survival - mean * mean) / (lost * lost))
    enter(run, DETAIL, rise, end, 1)
    enter(run, DETAIL, rise, own, -1)


def _tape_variance(
    run: SolveState, action: Action, event: EventColumns, own: int, staying: int, values: int, mass: float
) -> None:
    sums = run.sums[event.first :]
    if not (sums[FLUX] > 0 and event.source):
        return
    newborn = 0
    paired = 0
    if sums[BIRTHS] > 0:
        newborn = values + event.birth
        paired = _paired_newborn(run, action.channels[event.birth], newborn)
        link(run, paired - 1, newborn, mass * (sums[BIRTH_VARIANCE] - sums[BIRTHS]))
        add_event_square(run, event.source, newborn, mass * sums[BIRTH_VARIANCE])
    # An event of the population at an instant has no fish whose square its mean's could cancel against.
    chanciness = 1 - sums[FLUX] if action.per_population and not action.is_rated else 1.0
    expected = staying if action.is_rated else own
    for has_died in range(2):
        flux = sums[DEATHS] if has_died else sums[FLUX] - sums[DEATHS]
        if flux > 1e-15 * sums[FLUX]:
            after = 0 if has_died else values + event.jump if event.jump >= 0 else staying
            change = new_nodes(run, 1)
            gain = new_nodes(run, 1)
            add_event_square(run, event.source, change, mass * flux * chanciness)
            enter(run, DETAIL, change, gain, 1)
            enter(run, DETAIL, change, after, 1)
            enter(run, DETAIL, change, expected, -1)
            for is_making in range(2):  # the products read the gain, so they are written before its terms
                for term in range(event.tally_count + 2):
                    node, amount = _gain(run, event, term, paired, has_died, flux)
                    if is_making:
                        link(run, gain, newborn if node == paired else node, amount)
                    elif node:
                        link(run, node - 1, gain, mass * flux * amount * chanciness)
                        link(run, node - 1, after, 2 * mass * flux * amount)
    if own and not action.is_rated:
        change = new_nodes(run, 1)
        add_event_square(run, event.source, change, mass * (1 - sums[FLUX]))
        enter(run, DETAIL, change, staying, 1)
        enter(run, DETAIL, change, own, -1)


def _gain(
    run: SolveState, event: EventColumns, term: int, paired: int, has_died: int, flux: float
) -> tuple[int, float]:
    """A paired node that gains from an occurrence, and by how much: a tally's, the count's, or a newborn's."""
    sums = run.sums[event.first :]
    if term < event.tally_count:
        return run.tape.shared_nodes[event.tallies[term]], sums[TALLIES + 2 * term + 1 - has_died] / flux
    if term == event.tally_count:
        return run.tape.shared_nodes[event.counter], 1.0
    return paired, sums[BIRTHS] / sums[FLUX]


def _paired_newborn(run: SolveState, index: int, newborn: int) -> int:
    channel = opened(run, index)
    if not (channel.is_common and channel.paired):
        channel.paired = paired_node(run)
        link(run, channel.paired, newborn, 1)
    return channel.paired


def _tape_line(
    run: SolveState,
    action: Action,
    own: int,
    end: int,
    values: int,
    point: Floats,
    survival: float,
    stretch: float,
    lateness: float,
) -> None:
    """Here a response is the chance that a fish has a descendant alive. Independent lines add their hazards."""
    litters = new_nodes(run, action.effect_count)  # the chance that a line of each event's litter survives
    bred = new_nodes(run, 1) if action.is_rated else 0  # the hazard of such litters along the whole path
    untouched = survival if action.is_rated else 1 - run.sums[action.effects[0].first + FLUX]
    _link_union(run, own, untouched, end, 0, bred, 1)
    for index in range(action.effect_count):
        event = action.effects[index]
        sums = run.sums[event.first :]
        _link_union(run, own, sums[DEATHS], 0, litters + index, bred, lateness)
        if event.jump >= 0 or not action.is_rated:
            after = values + event.jump if event.jump >= 0 else end
            _link_union(run, own, sums[FLUX] - sums[DEATHS], after, litters + index, bred, lateness)
    for index in range(action.effect_count):
        event = action.effects[index]
        sums = run.sums[event.first :]
        if sums[BIRTHS] > 0:
            if action.per_population:
                link(run, NOBODY if action.is_rated else through(run, HAZARD, NOBODY, 1), litters + index, sums[FLUX])
            elif event.jump < 0:
                link(run, bred, litters + index, stretch * (sums[FLUX] - sums[DEATHS]))
            _link_litter(run, action, event, litters + index, values + event.birth, point)


def _link_union(run: SolveState, own: int, weight: float, first: int, second: int, bred: int, share: float) -> None:
    if own and weight > 0:
        hazard = through(run, CHANCE, own, weight)
        enter(run, HAZARD, hazard, first, 1)
        enter(run, HAZARD, hazard, second, 1)
        link(run, hazard, bred, share)


def _link_litter(
    run: SolveState, action: Action, event: EventColumns, survives: int, newborn: int, point: Floats
) -> None:
    sums = run.sums[event.first :]
    mean = sums[BIRTHS] / sums[FLUX]
    if event.law == POISSON:
        link(run, through(run, CHANCE, survives, 1), newborn, mean)
    elif event.law == BINOMIAL:
        trials = sums[TRIALS] / sums[FLUX]
        link(run, through(run, HAZARD, through(run, CHANCE, survives, 1), trials), newborn, mean / trials)
    else:
        hazard = new_nodes(run, 1)
        if event.law == LISTED:
            sum_litter(run, action.litters[event.litter], point, 0, survives, hazard)
        else:
            link_rounded(run, survives, hazard, mean, 1)
        enter(run, HAZARD, hazard, newborn, 1)
