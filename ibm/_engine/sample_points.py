"""A pilot's snapshots, as sample points at which formulas are evaluated and differenced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ibm._engine.programs.memory_layout import MemoryLayout
from ibm._formula.arrays import ArrayFunction, Floats
from ibm._formula.tree import AGE, PARTNER_DIED, TIME, Draw, Kind, Node, Number, Symbol, replaced, symbols
from ibm._scenario.factors import as_own

SAMPLE = 128  # points for each snapshot
GOLDEN_SHARE = 0.618034  # its multiples fill a circle evenly


@dataclass(frozen=True)
class PilotSnapshot:
    own: Mapping[Node, Floats]  # a sample's traits, ages and readings
    shared: Mapping[Node, float]  # the time, the parameters and the variables
    trends: Mapping[Node, float]  # how fast each variable or reading changed in the last step
    living: int
    scale: float
    last_step: float
    speeds: Mapping[Node, Floats]  # how fast each interaction changed for each fish of the sample


def stand_in(_: Draw, args: list[Floats]) -> Floats:
    """A number of about a draw's size, that changes with its arguments."""
    return np.maximum(np.abs(args[0]), np.abs(args[-1]))


class SamplePoints:
    """Points at which formulas are evaluated: the fish of all snapshots, or the population at each.

    A snapshot's points are spread over the time until the next, so that a brief season is not missed.
    """

    def __init__(self, memory: MemoryLayout, snapshots: Sequence[PilotSnapshot], of_fish: bool) -> None:
        self._units = {
            unit: Symbol(Kind.TOTAL, f"unit {index}") for index, unit in enumerate([*memory.readings, *memory.gauges])
        }
        alike = SAMPLE if TIME in symbols(*memory.continuous) else 1
        self._counts = np.array([len(snapshot.own[AGE]) if of_fish else alike for snapshot in snapshots])
        self._owner = np.repeat(np.arange(len(snapshots)), self._counts)
        values = {
            node: np.array([item.shared[node] for item in snapshots])[self._owner] for node in snapshots[0].shared
        }
        if of_fish:
            values |= {node: np.concatenate([item.own[node] for item in snapshots]) for node in snapshots[0].own}
        times = [item.shared[TIME] for item in snapshots]
        delays = np.diff(times, append=times[-1])[self._owner] * (np.arange(len(self._owner)) * GOLDEN_SHARE % 1)
        values |= {clock: values[clock] + delays for clock in (TIME, AGE) if clock in values}
        self.values: dict[Symbol, Floats] = {self.symbol(node): value for node, value in values.items()}
        self._functions: dict[Node, tuple[ArrayFunction, frozenset[Symbol]]] = {}

    def symbol(self, node: Node) -> Symbol:
        return node if isinstance(node, Symbol) else self._units[node]

    def _function(self, node: Node) -> tuple[ArrayFunction, frozenset[Symbol]]:
        if node not in self._functions:
            own = replaced(as_own(node), {PARTNER_DIED: Number(1.0)})  # it meets its like
            plain = _with_units(own, self._units) if self._units else own
            self._functions[node] = ArrayFunction(plain), symbols(plain)
        return self._functions[node]

    def __call__(self, node: Node, shifts: Mapping[Symbol, Floats | float] | None = None) -> Floats:
        values = {**self.values, **{key: self.values[key] + shift for key, shift in (shifts or {}).items()}}
        result = self._function(node)[0](values, stand_in, lambda _, level: np.ones_like(level))
        return np.broadcast_to(np.where(np.isfinite(result), result, np.nan), self._owner.shape)

    def change(self, node: Node, shifts: Mapping[Symbol, Floats | float], power: int = 1) -> Floats:
        """The size of the first or second difference. It is taken on the smoother side, so a jump does not count."""
        if not self._function(node)[1] & shifts.keys():
            return np.zeros(self._owner.shape)
        times = range(-power, power + 1)
        values = [self(node, {key: time * shift for key, shift in shifts.items()}) for time in times]
        differences = np.abs(np.diff(values, power, axis=0))
        return np.nan_to_num(np.minimum(differences[0], differences[-1]))

    def means(self, values: Floats) -> Floats:
        """For each snapshot."""
        return np.bincount(self._owner, np.nan_to_num(values), len(self._counts)) / np.maximum(self._counts, 1)

    def peak(self, values: Floats) -> float:
        """The root mean square in the snapshot where it is largest."""
        return np.sqrt(self.means(values**2).max())


def _with_units(node: Node, units: Mapping[Node, Symbol]) -> Node:
    for unit in sorted(units, key=lambda unit: -len(repr(unit))):
        node = replaced(node, {unit: units[unit]})
    return node
