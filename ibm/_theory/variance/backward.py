"""The backward equation for all records at once, reduced to a small linear model of the fluctuations.

The responses to later records are nearly dependent, so at each record they are replaced by a basis. The cost then
grows with the number of records, and not with its square.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ibm._formula.arrays import Floats
from ibm._jit import language
from ibm._jit.cache import Kernel, is_interpreted
from ibm._jit.language import Ints
from ibm._theory.pde.kernel import tape as tape_kernel
from ibm._theory.pde.kernel.tape import NOBODY, NODE_MASK
from ibm._theory.pde.solver import OutOfWorkError
from ibm._theory.variance import sweep as kernel
from ibm._theory.variance.taping import TapedSolve, WorkMeter

KERNEL = Kernel("sweep", kernel.enter, [Path(kernel.__file__), Path(tape_kernel.__file__)])

_NEGLIGIBLE = 1e-13  # squared size, relative to a recorded column, below which a direction is dropped
_MOST_NUMBERS = 2**25  # in the rows of a sweep, and again in all its sums
_QUANTUM = 1e8  # of work, between returns to Python
_INTERVAL_WORK = 1.5e5


@dataclass(frozen=True)
class RecordInterval:
    """From one record to the next, ξ ← transitionᵀ ξ + noise. The last numbers of ξ are what is recorded there."""

    transition: Floats
    noise: Floats  # [sum, ξ, ξ]: the whole, and then each source's part if those were taped


class Sweeper:
    """Pulls responses back through a tape, which it prunes in place."""

    def __init__(self, tape: TapedSolve, meter: WorkMeter) -> None:
        self._meter = meter
        self._entry = 0 if is_interpreted() else KERNEL.entry()
        self._sweep = sweep = kernel.SweepState(
            keys=tape.keys, weights=tape.weights, is_read=np.zeros(tape.nodes, np.int64)
        )
        self._parcels = [
            (tape.keys[first:last] & NODE_MASK, tape.weights[first:last].copy()) for first, last in tape.ends
        ]
        self._ends, self._room = [0], 0
        for _, end in tape.ends:
            sweep.first, sweep.last = sweep.last, end
            self._enter(kernel.PRUNE)
            self._ends.append(sweep.kept)
        self._is_read = sweep.is_read.astype(bool)
        sweep.is_read[:] = 0

    def _enter(self, task: int) -> None:
        sweep = self._sweep
        sweep.work, sweep.pause = 0.0, _QUANTUM
        if is_interpreted():
            kernel.enter(sweep, task)
        else:
            language.call_entry(self._entry, sweep, task)
        self._meter.spend(sweep.work)

    def pull(self, record: int, nodes: Ints, values: Floats, sums: int = 0) -> tuple[Ints, Floats, Floats]:
        """From these nodes' values at a record, those at the record before, and the sums of products in between."""
        sweep, count = self._sweep, values.shape[1]
        width = sweep.width = count + -count % kernel.LANES
        self._meter.spend(_INTERVAL_WORK + sums * width * width)
        if sums * width * width > _MOST_NUMBERS:
            raise OutOfWorkError
        nodes, values = nodes[self._is_read[nodes]], values[self._is_read[nodes]]
        sweep.first, sweep.last = self._ends[record : record + 2]
        sweep.sums, sweep.sum_count = np.zeros(sums * width * width), sums
        self._make_room(sums, width)
        while True:
            self._load(nodes, values)
            while sweep.last > sweep.first and (sweep.spare_count or sweep.used < sweep.capacity):
                self._enter(kernel.APPLY)
            rows = np.flatnonzero(sweep.owners)
            nodes, values = sweep.owners[rows], sweep.rows.reshape(-1, width)[rows, :count]
            sweep.is_read[nodes] = 0
            if sweep.last == sweep.first:
                return nodes, values, sweep.sums.reshape(sums, width, width)[:, :count, :count]

    def _make_room(self, sums: int, width: int) -> None:
        """For rows that wait to be squared."""
        if sums * width > self._room:  # a sweeper's number of sums never changes
            sweep, self._room = self._sweep, 2 * sums * width
            sweep.waiting, sweep.waiting_weights = np.empty(self._room * kernel.BLOCK), np.empty(sums * kernel.BLOCK)
            sweep.waiting_counts = np.zeros(sums, np.int64)

    def _load(self, nodes: Ints, values: Floats) -> None:
        sweep, count = self._sweep, len(nodes)
        if 2 * count * sweep.width > _MOST_NUMBERS:
            raise OutOfWorkError
        sweep.used, sweep.spare_count = count, 0
        sweep.capacity = capacity = min(4 * count + 256, _MOST_NUMBERS // sweep.width)
        rows = np.empty((capacity, sweep.width))
        rows[:count, : values.shape[1]], rows[:count, values.shape[1] :] = values, 0
        sweep.rows, (sweep.owners, sweep.spare) = rows.ravel(), np.zeros((2, capacity), np.int64)
        sweep.owners[:count], sweep.is_read[nodes] = nodes, np.arange(1, count + 1)

    def importance(self, record: int, nodes: Ints) -> Floats:
        """The weight of each node's square in Σ u² over the living; −1 for those that are not theirs."""
        own, weights = self._parcels[record]
        lookup = self._sweep.is_read
        lookup[own] = np.arange(1, len(own) + 1)
        found = np.append(-1.0, weights)[lookup[nodes]]
        lookup[own] = 0
        return found


def _with_seeds(nodes: Ints, values: Floats, seeds: Ints) -> tuple[Ints, Floats]:
    """One more response for each of these nodes."""
    joined = np.zeros((len(nodes) + len(seeds), values.shape[1] + len(seeds)))
    joined[: len(nodes), : values.shape[1]], joined[len(nodes) :, values.shape[1] :] = values, np.eye(len(seeds))
    return np.append(nodes, seeds), joined


def intervals(tape: TapedSolve, recorded: range, meter: WorkMeter) -> list[RecordInterval]:
    """`recorded` are places among the state columns, which the classes follow."""
    sweeper, found, held = Sweeper(tape, meter), [], 0
    nodes, basis = np.zeros(0, np.int64), np.zeros((0, 0))
    for record in reversed(range(len(tape.seeds))):
        seeded = _with_seeds(nodes, basis, tape.seeds[record] + np.array(recorded))
        nodes, responses, sums = sweeper.pull(record, *seeded, tape.sums)
        if record:
            basis, transition = _basis(responses, basis.shape[1], sweeper.importance(record - 1, nodes), meter)
            transition = np.vstack([transition, np.zeros((len(recorded), responses.shape[1]))])
        else:
            transition = np.zeros((0, responses.shape[1]))
        noise = _by_source((sums + sums.swapaxes(1, 2)) / 2)
        held += noise.size + transition.size
        if held > _MOST_NUMBERS:
            raise OutOfWorkError
        found.append(RecordInterval(transition, noise))
    return found[::-1]


def _by_source(sums: Floats) -> Floats:
    """From the tape's two sums for each source. The first source's place goes to the whole."""
    products, squares = sums[2::2], sums[3::2]
    return np.concatenate([products.sum(axis=0, keepdims=True), (products + squares)[1:]])


def _basis(responses: Floats, older: int, importance: Floats, meter: WorkMeter) -> tuple[Floats, Floats]:
    """A basis and coordinates whose product is `responses`. The shared numbers are kept exactly.

    Each vector of the basis is as long as it matters, so that the response to a record fades with distance from it.
    """
    size, count = responses.shape
    if size <= kernel.LANES or size <= count // 2:
        return np.eye(size), responses
    meter.spend(0.2 * size * count**2 + 0.3 * count**3)
    is_shared = importance < 0
    shared = np.flatnonzero(is_shared & responses.any(axis=1))
    gram = np.nan_to_num((responses.T * np.maximum(importance, 0)) @ responses, posinf=1e300, neginf=-1e300)
    scales = np.sqrt(np.diag(gram))
    scales[:older] = np.where(responses[shared, :older].any(axis=0), scales[:older], np.maximum(scales[:older], 1))
    inverse = np.divide(1, scales, out=np.zeros(count), where=scales > 0)
    sizes, directions = np.linalg.eigh(gram * np.outer(inverse, inverse))
    directions = directions[:, sizes > _NEGLIGIBLE]
    basis = np.zeros((size, len(shared) + directions.shape[1]))
    basis[shared, np.arange(len(shared))] = 1
    basis[~is_shared, len(shared) :] = responses[~is_shared] @ (inverse[:, None] * directions)
    return basis, np.vstack([responses[shared], directions.T * scales])


def variances(model: list[RecordInterval], count: int) -> Floats:
    """[record, each of the `count` numbers that are recorded]."""
    covariance, found = np.zeros((0, 0)), []
    for interval in model:
        covariance = interval.transition.T @ covariance @ interval.transition + interval.noise[0]
        found.append(np.diag(covariance)[-count:])
    return np.array(found)


def hazard_of_survival(sweeper: Sweeper, tape: TapedSolve, nodes: Ints, values: Floats, is_recorded: bool) -> Floats:
    """−log P(no line survives), where these nodes hold chances of surviving; or to each record, if `is_recorded`."""
    for record in reversed(range(len(tape.seeds))):
        if is_recorded:
            nodes, values = _with_seeds(nodes, values, tape.seeds[record : record + 1])
        nodes, values, _ = sweeper.pull(record, nodes, values)
    return values[nodes == NOBODY].sum(axis=0)
