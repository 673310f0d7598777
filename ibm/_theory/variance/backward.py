"""The backward equation for all records at once, reduced to a small linear model of the fluctuations.

At each record the responses give way to a basis, so the cost grows with the number of records, and not with its square.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ibm._formula.arrays import Floats
from ibm._jit import language
from ibm._jit.cache import Kernel, is_interpreted
from ibm._jit.language import Ints
from ibm._theory.pde.kernel import tape as tape_kernel
from ibm._theory.pde.kernel.tape import NOBODY
from ibm._theory.pde.solver import OutOfWorkError
from ibm._theory.variance.kernel import sweep as kernel
from ibm._theory.variance.kernel.rows import LANES, WAITING, SweepState, padded
from ibm._theory.variance.kernel.squares import BLOCK
from ibm._theory.variance.taping import TapedSolve, WorkMeter

KERNEL = Kernel("sweep", kernel.enter, [*sorted(Path(kernel.__file__).parent.glob("*.py")), Path(tape_kernel.__file__)])

_FIRST_NUMBERS, _MOST_NUMBERS = 2**16, 2**25  # in the rows of a sweep, and again in all its sums
_WIDEST = 2**13  # more responses than those sums could hold
_QUANTUM = 1e8  # of work, between returns to Python
_INTERVAL_WORK = 1.5e5


@dataclass(frozen=True)
class RecordInterval:
    """From one record to the next, ξ ← transitionᵀ ξ + noise.

    The last numbers of ξ are what is recorded there. They have no row in the next transition.
    """

    transition: Floats
    noise: Floats  # [sum, ξ, ξ]: the whole, and then each source's part if those were taped


class Sweeper:
    """Pulls responses back through a tape, which it prunes in place."""

    def __init__(self, tape: TapedSolve, meter: WorkMeter) -> None:
        self._meter = meter
        self._tape = tape
        self._entry = 0 if is_interpreted() else KERNEL.entry()
        records, sums = len(tape.seeds), kernel.FIRST_SUM + 2 * tape.sources
        self._sweep = sweep = SweepState(keys=tape.keys, weights=tape.weights, record_count=records)
        sweep.starts, sweep.counts = np.append(0, tape.ends), np.zeros(records + 1, np.int64)
        sweep.waiting_weights, sweep.waiting_counts = np.empty(sums * BLOCK), np.zeros(sums, np.int64)
        sweep.scales, sweep.pivots = np.empty(_WIDEST), np.empty(_WIDEST, np.int64)
        self._grow(_FIRST_NUMBERS, _FIRST_NUMBERS)
        sweep.places = np.zeros(tape.nodes, np.int64)
        self._enter(kernel.PRUNE)

    def _enter(self, task: int) -> None:
        sweep = self._sweep
        sweep.work, sweep.pause = 0.0, _QUANTUM
        if is_interpreted():
            kernel.enter(sweep, task)
        else:
            language.call_entry(self._entry, sweep, task)
        self._meter.spend(sweep.work)

    def _grow(self, rows: int, sums: int) -> None:
        """To hold at least so many numbers, and all that it has."""
        sweep = self._sweep
        if max(rows, sums) > _MOST_NUMBERS:
            raise OutOfWorkError
        if rows > sweep.row_room:
            room, used = min(max(rows, 4 * sweep.row_room), _MOST_NUMBERS), sweep.used
            sweep.held, sweep.importance = np.empty(room), np.empty(room // LANES)
            sweep.rows = self._larger("rows", room, used * sweep.width, float)
            sweep.owners = self._larger("owners", room // LANES, used, np.int64)
            sweep.spare, sweep.row_room = self._larger("spare", room // LANES, sweep.spare_count, np.int64), room
        if sums > sweep.sum_room:
            room, rows = min(max(sums, 4 * sweep.sum_room), _MOST_NUMBERS), sweep.sum_count * sweep.width
            sweep.sums = self._larger("sums", room, rows * sweep.width, float)
            sweep.waiting = self._larger("waiting", room, rows * BLOCK, float)
            sweep.model, sweep.sum_room = self._larger("model", room, sweep.written, float), room

    def _larger(self, field: str, size: int, used: int, kind: type) -> np.ndarray:
        cells: np.ndarray = np.empty(size, kind)
        if used:
            cells[:used] = getattr(self._sweep, field)[:used]
        return cells

    def _pull(self, nodes: Ints, values: Floats, seeded: range, sums: int) -> None:
        """From these nodes' values at the end, and the `seeded` places at each record, back to the start."""
        sweep, records = self._sweep, len(self._tape.seeds)
        self._meter.spend(_INTERVAL_WORK * records)
        sweep.places[sweep.owners[: sweep.used]] = WAITING
        sweep.used = sweep.spare_count = sweep.written = sweep.sum_count = sweep.rows_wanted = sweep.sums_wanted = 0
        sweep.count, sweep.width = values.shape[1], padded(values.shape[1])
        self._grow(len(nodes) * sweep.width, 0)
        for node, own in zip(nodes, values, strict=True):
            if sweep.places[node]:
                sweep.rows[sweep.used * sweep.width :][: sweep.width] = np.pad(own, (0, sweep.width - len(own)))
                sweep.owners[sweep.used] = node
                sweep.places[node] = sweep.used = sweep.used + 1
        sweep.seeds, sweep.seed_count, sweep.sum_count = self._tape.seeds + seeded.start, len(seeded), sums
        sweep.record, sweep.last = records, sweep.starts[records]
        while sweep.record >= 0:
            self._grow(sweep.rows_wanted, sweep.sums_wanted)
            self._enter(kernel.APPLY)

    def intervals(self, recorded: range) -> list[RecordInterval]:
        """`recorded` are places among the state columns, which the classes follow. They last until the next pull."""
        self._pull(np.zeros(0, np.int64), np.zeros((0, 0)), recorded, kernel.FIRST_SUM + 2 * self._tape.sources)
        model, counts, found = self._sweep.model[: self._sweep.written], self._sweep.counts.tolist()[:-1], []
        for count, rank in zip(counts, [0, *(count - len(recorded) for count in counts)], strict=False):
            middle = len(model) - rank * count
            start = middle - self._tape.sources * count * count
            noise = model[start:middle].reshape(-1, count, count)
            found.append(RecordInterval(model[middle:].reshape(rank, count), noise))
            model = model[:start]
        return found

    def hazard_of_survival(self, nodes: Ints, values: Floats, is_recorded: bool) -> Floats:
        """−log P(no line survives), where these nodes hold chances of surviving; or to each record, from the last."""
        self._pull(nodes, values, range(is_recorded), 0)
        sweep = self._sweep
        row = sweep.places[NOBODY] - 1
        return sweep.rows[row * sweep.width :][: sweep.count].copy() if row >= 0 else np.zeros(sweep.count)


def variances(model: list[RecordInterval], count: int) -> Floats:
    """[record, each of the `count` numbers that are recorded]."""
    covariance, found = np.zeros((0, 0)), []
    for interval in model:
        covariance = interval.transition.T @ covariance @ interval.transition + interval.noise[0]
        found.append(covariance.diagonal()[-count:])
        covariance = covariance[:-count, :-count]
    return np.array(found)
