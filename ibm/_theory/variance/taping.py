"""The PDE's solver with its tape running. `pde/kernel/tape.py` says what that holds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.draws import COUNTS
from ibm._formula.switches import switches
from ibm._formula.tree import TRAIT_KINDS, Draw, Kind, Node
from ibm._jit.language import Ints
from ibm._scenario.layout import Layout
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Trait
from ibm._scenario.path import Path
from ibm._theory.pde.actions import FIRST_EVENT_SOURCE, ints
from ibm._theory.pde.first_solve import least_rough
from ibm._theory.pde.kernel import state
from ibm._theory.pde.kernel.cutting import TAPE_MEETING
from ibm._theory.pde.kernel.parcels import MOST_WIDTH
from ibm._theory.pde.kernel.shifts import NO_SEAMS, SLANTED, STRAIGHT
from ibm._theory.pde.kernel.tape import LOG_SIZE, MARKS, NOBODY
from ibm._theory.pde.solver import MeshResolution, OutOfWorkError, Solve, Solver
from ibm._theory.pde.space import ParcelSpace
from ibm._theory.variance.scales import tape_scales
from ibm._theory.variance.support import depends_on_population, moves_among_fish

SECOND = 1e9  # of work
_FIRST_CELLS = (16, 16, 8, 5, 4, 3)  # by the number of continuous axes
_ROUGH_WORK = 0.2 * SECOND  # may go to finding steps that are short enough for the noise
_FIRST_ENTRIES, _MOST_ENTRIES = 2**22, 3 * 2**24  # of 16 bytes each
_GROWTH = 4  # of a tape, at most, from one resolution to the next
_ENTRY_WORK, _SOLVE_WORK = 8.0, 3e5
_TRIAL_ENTRIES, _TRIAL_WORK = 2**22, 0.5 * SECOND  # after so much, the whole solve is foretold
_ATOMS, _MOST_ATOMS = 128, 8192  # point cohorts for each cell along an axis, and in all; lighter ones are pooled
_MEETING_ATOMS = 4  # the first of those where fish meet; it is 1 where each pair of cohorts keeps making another


@dataclass
class WorkMeter:
    """Counts work, in about nanoseconds, and passes it on to a `parent` if it has one."""

    limit: float
    parent: "WorkMeter | None" = None
    report: Callable[[float], object] | None = None  # is told the share that is used, and may raise
    used: float = field(default=0.0, init=False)

    @property
    def left(self) -> float:
        return min(self.limit - self.used, self.parent.left if self.parent else np.inf)

    def spend(self, work: float) -> None:
        self.used += work
        if self.report:
            self.report(self.used / self.limit)
        if self.parent:
            self.parent.spend(work)
        if self.used > self.limit:
            raise OutOfWorkError

    def part(self, share: float) -> "WorkMeter":
        """For a job that may take this share of what is left."""
        return WorkMeter(share * self.left, self)


@dataclass(frozen=True)
class TapedSolve:
    """It is good until its solver tapes again."""

    solve: Solve
    keys: Ints
    weights: Floats
    nodes: int
    sources: int  # of variance, or 1 if they are not kept apart
    seeds: Ints  # each record's first node
    ends: Ints  # of each record's entries


def _makes_cohorts(space: ParcelSpace, node: Node) -> bool:
    """Whether pairs of point cohorts land on others. Their responses are then read beside them too."""
    is_spread = any(isinstance(leaf, Draw) and leaf.name not in COUNTS for leaf in space.leaves(node))
    return not is_spread and not space.reads([node], Kind.OTHER).isdisjoint(space.places)


def _seam_kind(space: ParcelSpace, axis: Trait) -> int:
    """See `kernel/shifts.py`."""
    tables = [table for event in space.events for table in (event.set, event.newborn)]
    moves = [axis.drift.node, *(table[axis.name].node for table in tables if axis.name in table)]
    others = space.places.keys() - {axis.name}
    if not (depends_on_population(space, moves) or space.reads(moves, Kind.TRAIT, Kind.PARENT) & others):
        return NO_SEAMS
    formulas = [*space.scenario.dynamics(), *(item.of for stage in space.stages for item in stage)]
    ongoing = {
        *(each.drift for each in space.axes),
        *(f for e in space.scenario.events if e.rate for f in e.formulas()),
    }
    jumping = set[str]()
    for formula in formulas:  # age never stalls, so the response does not jump at an age where a rate does
        jumping |= space.reads(switches(formula.node), *TRAIT_KINDS) - ({"age"} if formula in ongoing else set())
    return STRAIGHT if jumping & others else SLANTED


def _has_moving_level(space: ParcelSpace) -> bool:
    found = switches(*(formula.node for formula in space.scenario.formulas_in_a_run()))
    return any(moves_among_fish(space, switch) for switch in found)


class TapedSolver(Solver):
    def __init__(self, scenario: Scenario, layout: Layout, is_taped: bool = True, mixes: bool = False) -> None:
        super().__init__(scenario, layout, is_taped, mixes)
        run, space, tape = self.run, self.space, self.run.tape
        dims, shared = run.dims, run.shared_count
        run.mesh.shuns_levels = _has_moving_level(space)
        self.drop_tape()
        tape.seeds = np.zeros(MARKS * len(scenario.records), np.int64)
        tape.is_stochastic = np.array([name in space.stochastic for name in space.shared], np.int64)
        tape.origin, tape.inverse, tape.floors, tape.matrix = np.zeros((4, (dims + 2) * (dims + 6)))
        tape.probe_axes, tape.starts = np.zeros(dims + 1, np.int64), np.zeros(shared, np.int64)
        tape.deltas, tape.gains, tape.log = np.zeros(len(run.fields)), np.zeros(2 * shared**2), np.empty(LOG_SIZE)
        tape.joined, tape.moments = np.zeros(MOST_WIDTH), np.zeros((dims + 2) ** 2)
        tape.probed = np.zeros(max([4 * run.field_count, *(meeting.width for meeting in run.meetings)]))
        moves = [formula.node for axis in space.axes for formula in (axis.drift, axis.noise)]
        for event in space.events:
            moves += [f.node for name, f in (*event.set.items(), *event.newborn.items()) if name in space.places]
        tape.is_steered = depends_on_population(space, moves) or run.triggers.reads.count > 0
        tape.sides = 1 + self.model.writer.is_two_sided
        may_have_seams = tape.is_steered and not run.noise_count  # noise pools in every step
        tape.seam_kinds = ints(_seam_kind(space, axis) if may_have_seams else NO_SEAMS for axis in space.axes)
        tape.has_seams = any(tape.seam_kinds)
        self._meetings = None
        if self.model.meetings:
            from ibm._theory.variance.meetings.taping import MeetingTaper

            self._meetings, tape.has_meetings = MeetingTaper(self.model), True
            tape.is_steered |= any(_makes_cohorts(space, node) for node in moves)
        self.source_count = FIRST_EVENT_SOURCE + len(scenario.events) + len(scenario.traits)
        self.set_aside_nodes = np.zeros(0, np.int64)
        self._sizes: Floats | None = None

    def drop_tape(self) -> None:
        """Its memory would else be held until Python next looks for cycles."""
        tape = self.run.tape
        tape.keys = np.empty(0, np.int64)
        tape.weights = np.empty(0)
        tape.capacity = 0

    def follows_only(self, space: ParcelSpace) -> bool:
        """Whether its parcels have no more traits than those of this space."""
        return (space.axes, space.radices) == (self.space.axes, self.space.radices)

    def set_aside(self, births: list[str]) -> None:
        """The newborns of these events are not followed. A node stands for those of each."""
        self.set_aside_nodes = NOBODY + 1 + np.arange(len(births))
        for name, node in zip(births, self.set_aside_nodes, strict=True):
            self.model.actions.births[name].set_aside = int(node)

    @property
    def parameters(self) -> dict[str, float]:
        """Those of the path that it follows."""
        return self._parameters

    @property
    def costly_dims(self) -> int:
        """The axes by whose cells its work grows. Landing with a partner at a rate makes one axis cost as two."""
        forms = self.model.meetings
        has_landings = any(form.event.rate and (form.after or form.newborn) for form in forms)
        return 2 if has_landings and self.run.dims == 1 else self.run.dims

    @property
    def is_exact(self) -> bool:
        """Whether nothing reads what chance in the population can change."""
        space = self.space
        nodes = [*space.ongoing, *(node for event in space.events for node in space.event_nodes(event))]
        nodes += [item.of.node for stage in space.stages for item in stage]
        return not depends_on_population(space, nodes)

    def follow(self, path: Path, longest: float | None = None) -> None:
        super().follow(path, longest)
        self._sizes = self._sizes if longest else None

    def metered(self, resolution: MeshResolution, meter: WorkMeter, with_classes: bool = True) -> Solve:
        """A solve, which is taped only by way of `tape`."""
        run, before = self.run, self.spent
        limit = meter.left
        told = 0.0
        run.class_count = self.layout.classes * with_classes

        def watch(done: float) -> None:
            nonlocal told
            work = self.spent - before + run.work + _ENTRY_WORK * run.tape.count
            meter.spend(work - told)
            told = work
            is_too_long = run.tape.count > max(_TRIAL_ENTRIES, 2 * _MOST_ENTRIES * done)
            if is_too_long or work > max(_TRIAL_WORK, 2 * limit * done):
                raise OutOfWorkError

        meter.spend(_SOLVE_WORK)
        try:
            return self.solve(resolution, limit, watch)
        except OutOfWorkError:
            meter.spend(max(self.spent - before - told, 0))
            raise

    def coarsest(self, meter: WorkMeter, substeps: int = 1, cells: int = 0) -> Solve:
        """Untaped, at a resolution worth taping along the path that it follows. By default its cells are the fewest."""
        before = meter.used

        def solve(resolution: MeshResolution) -> Solve:
            return self.metered(resolution, meter, False)

        first = solve(MeshResolution(cells or _FIRST_CELLS[self.costly_dims], substeps))
        found = least_rough(self, first, solve, lambda: meter.used - before < _ROUGH_WORK)
        self._sizes = found.sizes
        return found

    def tape(
        self,
        resolution: MeshResolution,
        meter: WorkMeter,
        *,
        classes: bool = False,
        split: bool = False,
        lines: bool = False,
    ) -> TapedSolve:
        """With the `classes`, or `split` by source; or for `lines` of descent in place of the variance."""
        tape = self.run.tape
        if self._sizes is None:
            self._sizes = self.metered(resolution, meter, False).sizes
        tape.scales = tape_scales(self.space, self._sizes, self._parameters)
        tape.is_wanted, tape.is_split, tape.is_lineage = True, split, lines
        try:
            solve = self._with_room(resolution, meter, classes)
        finally:
            tape.is_wanted = False
        if self._meetings:
            self._meetings.require_linear(resolution)
        marks = tape.seeds.reshape(-1, MARKS).copy()
        sources = self.source_count if split else 1
        return TapedSolve(solve, tape.keys, tape.weights, tape.nodes, sources, marks[:, 0], marks[:, 1])

    def _with_room(self, resolution: MeshResolution, meter: WorkMeter, with_classes: bool) -> Solve:
        """Memory is only used as the tape grows, but some systems count all that is asked for."""
        tape = self.run.tape
        least = max(tape.capacity, min(_GROWTH * tape.count, _MOST_ENTRIES))
        for capacity in (_FIRST_ENTRIES, _MOST_ENTRIES):
            if capacity < least:
                continue
            if tape.capacity < capacity:
                tape.keys, tape.weights, tape.capacity = np.empty(capacity, np.int64), np.empty(capacity), capacity
            try:
                return self.metered(resolution, meter, with_classes)
            except OutOfWorkError:
                if self.run.status != state.TAPE_FULL:
                    raise
        raise OutOfWorkError

    def _answer(self, request: int, number: int) -> None:
        if request != TAPE_MEETING:
            super()._answer(request, number)
        elif self._meetings:
            self._meetings.tape(number)
            self.run.tape.is_answered = True

    def _reset(self, resolution: MeshResolution, limit: float) -> None:
        super()._reset(resolution, limit)
        tape, mesh = self.run.tape, self.run.mesh
        tape.is_on, tape.is_quiet = tape.is_wanted, False
        tape.count = tape.source = tape.delay = tape.log_mode = 0
        tape.nodes = NOBODY + 1 + len(self.set_aside_nodes)
        mesh.most_atoms = min(mesh.most_atoms, _ATOMS * resolution.cells ** min(self.run.dims, 2), _MOST_ATOMS)
        tape.owed, tape.is_joining = 0.0, False
        if self._meetings:
            self._meetings.begin(self._parameters)
            atoms = 1 if any(form.event.rate and form.after for form in self.model.meetings) else _MEETING_ATOMS
            mesh.most_atoms = min(mesh.most_atoms, atoms * resolution.cells ** min(self.run.dims, 2))
