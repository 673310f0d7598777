"""What programs ask of the kernel, lane by lane: draws that take a loop, and look-ups in tables."""

import math

import numpy as np

from ibm._engine import tile
from ibm._engine.kernel import state
from ibm._engine.kernel.state import Worker, ask
from ibm._engine.tile import WIDTH
from ibm._jit.language import COMPILED, call_entry, compiled
from ibm._scenario.path import GOLDEN, mix

COMPILED.append(mix)
_STREAM = 4 * WIDTH  # where on the desk the lane's random stream is kept
_MOST_BY_INVERSION = 60.0  # the largest mean that is drawn by counting up, which keeps common random numbers in step


@compiled
def uniform(worker: Worker) -> float:
    worker.desk_words[_STREAM] += GOLDEN
    return ((mix(worker.desk_words[_STREAM]) >> np.uint64(12)) + 0.5) / 2.0**52


@compiled
def log_gamma_draw(worker: Worker, shape: float) -> float:
    """The logarithm of a gamma draw of scale 1, which does not underflow (Marsaglia and Tsang 2000)."""
    boost = math.log(uniform(worker)) / shape if shape < 1 else 0.0
    centre = shape + (shape < 1) - 1 / 3
    while True:
        normal = math.sqrt(-2 * math.log(uniform(worker))) * math.cos(2 * math.pi * uniform(worker))
        offset = normal / math.sqrt(9 * centre)
        if offset > -1:
            log_cube = 3 * math.log1p(offset)
            excess = 0.5 * normal * normal + centre * (log_cube - offset * (3 + offset * (3 + offset)))
            if centre > 1e12 or math.log(uniform(worker)) < excess:
                return math.log(centre) + log_cube + boost


@compiled
def beta(worker: Worker, a: float, b: float) -> float:
    return 1 / (1 + math.exp(min(log_gamma_draw(worker, b) - log_gamma_draw(worker, a), 700.0)))


@compiled
def count_up(worker: Worker, chance: float, top: float, fall: float) -> float:
    """Invert a distribution that has this chance of 0, and in which P(k + 1) / P(k) = (top − fall k) / (k + 1)."""
    count = 0.0
    left = uniform(worker) - chance
    while left > 0 and chance > 0:
        chance *= (top - fall * count) / (count + 1)
        count = count + (chance > 0)
        left = left - chance
    return count


@compiled
def binomial(worker: Worker, trials: float, chance: float) -> float:
    """Many trials are halved at their median's order statistic (Devroye 1986, section X.4)."""
    successes = 0.0
    while trials * min(chance, 1 - chance) > _MOST_BY_INVERSION:
        rank = np.floor(trials / 2) + 1
        median = beta(worker, rank, trials + 1 - rank)
        if median < chance:
            successes = successes + rank
            trials = trials - rank
            chance = (chance - median) / (1 - median)
        else:
            trials = rank - 1
            chance = chance / median
    rare = min(chance, 1 - chance)
    odds = rare / (1 - rare)
    count = min(count_up(worker, math.exp(trials * math.log1p(-rare)), trials * odds, odds), trials)
    return successes + (count if chance <= 0.5 else trials - count)


@compiled
def poisson(worker: Worker, mean: float) -> float:
    """A large mean is cut down by the time that most of its events take (Ahrens and Dieter 1974)."""
    count = 0.0
    while mean > _MOST_BY_INVERSION:
        most = np.floor(0.875 * mean)
        taken = math.exp(log_gamma_draw(worker, most))
        if taken > mean:
            return count + binomial(worker, most - 1, mean / taken)
        count = count + most
        mean = mean - taken
    return count + count_up(worker, math.exp(-mean), mean, 0.0)


@compiled
def sum_below(worker: Worker) -> None:
    """A binary search for each lane's level, all in step, so that none waits for another's memory."""
    desk = worker.desk
    firsts = worker.places
    table = worker.run.tables[int(desk[2 * WIDTH])]
    keys = table.keys
    length = table.size
    for lane in range(WIDTH):
        firsts[lane] = 0
    while length > 1:
        half = length >> 1
        for lane in range(WIDTH):
            gap = keys[firsts[lane] + half] + 0.0 - desk[WIDTH + lane]  # never −0
            firsts[lane] += int(0.5 * half * (1 - math.copysign(1.0, gap)))  # a comparison would become a branch
        length -= half
    for lane in range(WIDTH):
        level = desk[WIDTH + lane]
        below = table.weights[firsts[lane]] if length and keys[firsts[lane]] < level else 0.0
        desk[lane] = below / worker.run.scale if level == level else level


@compiled
def serve(worker: Worker, task: int) -> None:
    """The desk's first row says which lanes want an answer, and takes the answers. The next rows hold the arguments."""
    run = worker.run
    desk = worker.desk
    if task == tile.QUANTILE:
        ask(worker, state.QUANTILE_OF, 0)
        return
    if task == tile.INTERACTION:
        call_entry(run.sum_entry, worker, tile.LOOK_UP)
        return
    for lane in range(WIDTH):
        if desk[lane] and task == tile.PROFILE:
            sum_below(worker)
            return
        if desk[lane]:
            a = desk[WIDTH + lane]
            b = desk[2 * WIDTH + lane]
            worker.desk_words[_STREAM] = worker.desk_words[3 * WIDTH + lane]
            if task == tile.CELL:
                desk[lane] = run.cells[run.first_cell[int(b)] + int(a)]
            elif task == tile.GAMMA:
                desk[lane] = b * math.exp(log_gamma_draw(worker, a)) if a > 0 else 0.0
            elif task == tile.BETA:
                desk[lane] = beta(worker, a, b)
            elif task == tile.POISSON:
                desk[lane] = poisson(worker, a)
            else:
                desk[lane] = binomial(worker, np.floor(a), b)
