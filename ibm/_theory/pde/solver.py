"""One instance of the kernel: its memory, the path that it follows, and a solve at a given resolution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path as FilePath
from typing import Any, Self

import numpy as np

from ibm._errors import RunError
from ibm._formula.arrays import Floats, evaluate
from ibm._formula.draws import quantile
from ibm._formula.tree import Draw, Kind, Symbol
from ibm._jit import language
from ibm._jit.cache import Kernel, is_interpreted
from ibm._scenario import path as path_module
from ibm._scenario.bumps import step_for_bumps
from ibm._scenario.chosen_path import ChosenPath
from ibm._scenario.faults import value_error
from ibm._scenario.layout import BOOKS, ClassTable, Layout, Records, class_limits
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, Founders
from ibm._scenario.path import BRIDGE_LEVELS, Path, set_draws
from ibm._scenario.pulses import briefest_noise
from ibm._theory.pde.actions import ints
from ibm._theory.pde.kernel import march, state
from ibm._theory.pde.kernel.cutting import LIST_STRATA
from ibm._theory.pde.kernel.mixing import MOST_STATES
from ibm._theory.pde.kernel.parcels import MOST_DIMS, at
from ibm._theory.pde.kernel.profiles import COLUMNS
from ibm._theory.pde.kernel.stepping import LOOKS
from ibm._theory.pde.kernel.tracks import MEMORY
from ibm._theory.pde.landmarks import Landmarks
from ibm._theory.pde.model import CompiledModel
from ibm._theory.pde.pair_formulas import new_table
from ibm._theory.pde.space import wait_of
from ibm._theory.pde.variates import STANDARD, strata, variate_at

_SOURCES = [*sorted((FilePath(__file__).parent / "kernel").glob("*.py")), FilePath(path_module.__file__)]
KERNEL = Kernel("pde", march.enter, _SOURCES)
# For the usual numbers of continuous traits, over which the loops can then be unrolled
LINE_KERNEL = Kernel("pde-line", march.enter, _SOURCES, {(state.SolveState, "dims"): 1})
PLANE_KERNEL = Kernel("pde-plane", march.enter, _SOURCES, {(state.SolveState, "dims"): 2})

MOST_CELLS = 4096
_LEAST_STEPS = 12  # over the whole run, at the coarsest resolution
_FIRST_CAPACITY = 2**18  # numbers in a list of parcels
_MOST_CAPACITY = 2**24
_STACK = 2**13  # parcels
_ATOMS = 64  # point cohorts for each cell along an axis, beyond those of a survey
_MOST_SURVEYED = 30_000  # rows whose fish stay apart
_OUTCOMES = 2048  # at the coarsest resolution, of all the draws of one event together
_OCCURRENCES = 64  # rows of an event on the path that are made at once
_NARROWEST = 1e-7  # of a trait's values: the least spread that is cut into all its cells
_DRAWN_TOGETHER = 1e-3
_STRICTEST = 200.0  # so short are the steps by then that the allowed errors within them need hardly fall further
_QUANTUM = 1e8  # of work, between returns to Python
_BETWEEN_RECORDS = 0.01  # of an environment variable's peak: a smaller value is judged as one of this size
_HOST_WORK = 1e5  # of a call to Python
_STRIDES = (0x2545F4914F6CDD1D, 0x1B873593CC9E2D51, 0x27D4EB2F165667C5, 0x3C6EF372FE94F82B, 0x165667B19E3779F9)

Watcher = Callable[[float], object]  # is told the share of the run that is done


class OutOfWorkError(Exception):
    """A solve would pass its limit of work or of memory."""


class LongStepsError(Exception):
    """Its steps are too long to give even a rough answer."""


@dataclass(frozen=True)
class MeshResolution:
    cells: int  # along each continuous axis
    substeps: int  # into which each of the longest allowed steps is divided
    carries: bool = False  # whether noises take their traits' drifts with them, where they can

    def scaled(self, name: str, factor: float) -> Self:
        """With so many times the cells or the substeps."""
        level: Any = max(round(getattr(self, name) * factor), 1)
        return replace(self, **{name: level})


@dataclass(frozen=True)
class Solve:
    resolution: MeshResolution
    records: Records
    gross: Floats  # [record, column]: a total's sum without signs
    totals: int  # columns, which follow N
    counts: slice  # the columns that count events
    steps: int
    parcels: int
    work: float
    is_rough: bool  # its steps are far too long for its noise
    has_met_barrier: bool
    sizes: Floats  # the largest mean size of each axis, and then the largest size of each shared value, without signs


class Solver:
    """It serves one thread, for any number of paths and resolutions."""

    def __init__(self, scenario: Scenario, layout: Layout, is_taped: bool = False, mixes: bool = False) -> None:
        self.scenario = scenario
        self.layout = layout
        self.is_taped = is_taped
        self.model = CompiledModel(scenario, layout, is_taped, mixes)
        self.space = self.model.space
        self.run = self.model.run
        self.spent = 0.0
        self._landmarks = Landmarks(self.space)
        self._raised: BaseException | None = None
        self._host = language.REQUEST(self._serve)
        self.run.host = _address(self._host)
        self._allocate()
        self._allocate_lists(_FIRST_CAPACITY)
        self._enter = language.ENTRY(self._interpret)
        kernel = {1: LINE_KERNEL, 2: PLANE_KERNEL}.get(self.run.dims, KERNEL)
        self._entry = _address(self._enter) if is_interpreted() else kernel.entry()

    def twin(self) -> Self:
        """For another thread."""
        return type(self)(self.scenario, self.layout, self.is_taped, bool(self.run.mixing.table))

    def _interpret(self, _: int, __: int, ___: int, task: int) -> int:
        march.enter(self.run, task)
        return 0

    def _allocate(self) -> None:
        run = self.run
        actions = self.model.actions
        scenario = self.scenario
        dims = run.dims
        shared = run.shared_count
        widest = actions.widest + MOST_DIMS
        run.slots = np.zeros(self.model.writer.size)
        run.shared, run.gross = np.zeros((2, shared))
        run.sums = np.zeros(widest)
        run.tables = np.zeros(MOST_STATES * widest)
        run.products = np.zeros(widest**2)
        run.cutter, run.litter_cutter = (_new_cutter(dims + 1 + actions.most_draws, widest) for _ in range(2))
        for pairs in actions.pairs.values():
            pairs.cutter = _new_cutter(dims + 1 + pairs.other, 2 * pairs.cuts.count + 2)
        run.opened = np.zeros(len(actions.channels), np.int64)
        run.fault_point = np.zeros(dims + 4)
        run.peaks = np.zeros(dims + run.shared_count)
        run.grids = [self._class_grid(table) for table in self.layout.tables]
        run.grid_count = len(self.layout.tables)
        run.class_count = self.layout.classes
        run.spare_counts = np.zeros(self.layout.classes)
        run.mesh = state.Mesh(main=self._new_pool(), passing=self._new_pool())
        run.mesh.bins, run.mesh.masses, run.mesh.needs = np.empty((3, 9 * MOST_CELLS + 6))
        run.tape = state.Tape(shared_nodes=np.zeros(shared, np.int64), is_stochastic=np.zeros(shared, np.int64))
        run.tape.scales = np.zeros(dims + shared)
        run.tape.first_kick = self.model.writer.first_kick
        stepper = run.stepper
        triggers = run.triggers
        environment = run.environment
        stepper.past = np.zeros(MEMORY * (stepper.count + 1))
        stepper.tracks = np.zeros(state.TRACK * shared)
        stepper.peaks, stepper.ends = np.zeros((2, stepper.count))
        stepper.is_signed = np.zeros(stepper.count, np.int64)
        triggers.modes, triggers.thrown, triggers.thrown_speeds, triggers.speeds, triggers.before = np.zeros(
            (5, triggers.count)
        )
        triggers.levels_seen = np.zeros(2 * triggers.count)
        triggers.levels_looked_at = np.zeros((LOOKS + 1) * triggers.count)
        environment.point, environment.peaks, environment.shakes, environment.samples = np.zeros(
            (4, 5 * environment.flow.dims + 1)
        )
        series = [variable.series for variable in scenario.environment if variable.series]
        environment.series_rows = (
            np.array([(s.at(run.times), s.slope(run.times)) for s in series]).transpose(2, 0, 1).ravel()
            if series
            else np.zeros(0)
        )

    def _allocate_lists(self, capacity: int) -> None:
        run = self.run
        rows = capacity // at(self.run.dims)
        self._capacity = capacity

        def parcels() -> state.Parcels:
            return state.Parcels(rows=np.empty(capacity), capacity=capacity)

        def snapshot() -> state.SavedStep:
            edges = np.empty(run.dims * (MOST_CELLS + 1))
            return state.SavedStep(living=parcels(), shared=np.zeros(run.shared_count), edges=edges)

        for name in ("living", "result", "wave", "sources", "kin", "due", "spare"):
            setattr(run, name, parcels())
        run.stepper.saved = snapshot()
        run.tape.base = snapshot()
        run.mesh.out = parcels()
        run.stepper.shifts = np.zeros(rows * run.dims if run.field_count else 0)
        run.mesh.mask = 2 ** math.ceil(math.log2(1.3 * rows)) - 1
        run.mesh.buckets = np.zeros(2 * run.mesh.mask + 2, np.int64)
        run.mesh.used = np.empty(rows, np.int64)
        for pairs in self.model.actions.pairs.values():
            pairs.tables = [new_table(capacity) for _ in range(3)]
        for profile in run.profiles:
            profile.tables = np.empty(2 * rows * COLUMNS)
            profile.capacity = rows

    def _new_pool(self) -> state.Grid:
        """A drift that draws fish together leaves them a spread of rounding and truncation errors."""
        rulers = []
        for place, axis in enumerate(self.space.axes):
            narrowest = _DRAWN_TOGETHER if self.space.is_zero(axis.noise) and not axis.drift.equals(0) else _NARROWEST
            edges = np.empty(3 * MOST_CELLS)
            rulers.append(state.Ruler(axis=place, edges=edges, stride=_STRIDES[place], narrowest=narrowest))
            is_log = axis.is_log or (axis.name in axis.noise.reads(Kind.TRAIT) and axis.lower == 0)
            rulers[-1].origin = 0.0 if is_log else math.inf
        return state.Grid(rulers=rulers, count=len(rulers), is_pool=True)

    def _class_grid(self, table: ClassTable) -> state.Grid:
        strides = {axis.name: math.prod(table.shape[place + 1 :]) for place, axis in enumerate(table.axes)}
        rulers = [
            state.Ruler(
                axis=self.space.places[axis.name],
                edges=class_limits(axis),
                count=axis.bins - 1,
                stride=strides[axis.name],
            )
            for axis in table.axes
            if not axis.states
        ]
        by_digit = ints(strides.get(name, 0) for name in self.space.radices)
        return state.Grid(rulers=rulers, count=len(rulers), first=table.start, strides=by_digit)

    def follow(self, path: Path, longest: float | None = None) -> None:
        """Take this path's parameters and chances. `longest` is the coarsest step, if that is known."""
        run = self.run
        space = self.space
        scenario = self.scenario
        self._path = path
        self._parameters = parameters = path.parameters()
        self._known: dict[Symbol, float] = {Symbol(Kind.PARAMETER, name): value for name, value in parameters.items()}
        self._blocks: dict[tuple[int, int], Floats] = {}
        run.longest = longest or min(
            scenario.end / _LEAST_STEPS,
            2 * step_for_bumps(scenario, parameters, are_marked=True),
            briefest_noise(space.scenario),  # a noise is read only at the ends of a step
        )
        self._initial = np.zeros(run.shared_count)
        for variable in scenario.environment:
            value = float(evaluate(variable.initial.node, {**self._known, Symbol(Kind.TIME, "t"): 0.0}))
            if not math.isfinite(value):
                raise value_error(scenario, variable.initial, value, 0.0)
            self._initial[space.shared[variable.name]] = value
        for event in (event for event in scenario.events if event.on_path and event.rate):
            self._initial[space.shared[wait_of(event).name]] = -math.log(path.occurrences(event, 0, 1)[0, 0])
        for wiener in run.environment.wieners:
            name = space.moving[wiener.variable].name
            wiener.keys = path.keys(name).view(np.int64)
            wiener.pieces = np.full(BRIDGE_LEVELS + 1, -1, np.int64)
            wiener.chosen = path.chosen(name) if isinstance(path, ChosenPath) else np.zeros(0)
            wiener.chosen_count = len(wiener.chosen)
        marks = self._landmarks.edges(self._known)
        run.mesh.landmarks = np.array(marks, float).ravel()
        run.mesh.landmark_count = len(marks)
        for axis, (main, passing) in enumerate(zip(run.mesh.main.rulers, run.mesh.passing.rulers, strict=True)):
            main.focus, main.focus_width = passing.focus, passing.focus_width = self._landmarks.focus(axis, self._known)

    def solve(self, resolution: MeshResolution, limit: float, watch: Watcher | None = None) -> Solve:
        """Along the path that it follows, within a limit of work."""
        run = self.run
        while True:
            self._reset(resolution, limit)
            self._march(watch)
            self.spent += run.work
            if run.status != state.FULL or self._capacity >= _MOST_CAPACITY:
                break
            limit -= run.work
            self._allocate_lists(8 * self._capacity)
        self._raise_for_status()
        values, gross = run.recorded.reshape(-1, 2, run.shared_count).transpose(1, 0, 2)
        columns = slice(1, 1 + run.column_count)
        classes = run.classes.reshape(len(values), -1)
        records = Records(values[:, columns], values[:, columns.stop : columns.stop + len(BOOKS)], classes)
        peaks = run.peaks[run.dims :]
        sizes = np.concatenate([run.peaks[: run.dims], np.maximum(gross.max(axis=0), peaks)])
        moving = run.environment.targets[: run.environment.flow.dims]
        gross[:, moving] = np.maximum(gross[:, moving], _BETWEEN_RECORDS * peaks[moving])
        counts = slice(run.first_counter - 1, run.first_counter - 1 + len(self.scenario.events))
        return Solve(
            resolution,
            records,
            gross[:, columns],
            len(self.scenario.totals),
            counts,
            run.stepper.steps,
            run.most_parcels,
            run.work,
            bool(run.is_rough),
            bool(run.has_met_barrier),
            sizes,
        )

    def _march(self, watch: Watcher | None) -> None:
        run = self.run
        task = march.START
        while run.status == state.OK and run.moment < run.moment_count:
            run.pause = run.work + _QUANTUM
            if is_interpreted():
                march.enter(run, task)
            else:
                language.call_entry(self._entry, run, task)
            task = march.RESUME
            if watch and run.status == state.OK:
                try:
                    watch(run.shared[state.TIME] / run.end)
                except BaseException:
                    self.spent += run.work
                    raise

    def _reset(self, resolution: MeshResolution, limit: float) -> None:
        run = self.run
        scenario = self.scenario
        run.cells = resolution.cells
        run.substeps = resolution.substeps
        run.strictness = min(run.substeps**3, _STRICTEST * math.sqrt(run.substeps))
        run.fineness = math.sqrt(run.substeps)
        run.near_barrier = 0.0
        run.is_rough = run.has_met_barrier = False
        run.status = run.moment = run.most_parcels = 0
        run.work = 0.0
        run.most_work = limit
        run.size = 0.0
        run.state = -1
        run.shared[:] = self._initial
        run.slots[:] = run.peaks[:] = run.gross[:] = 0
        run.slots[state.CARRIES] = resolution.carries
        run.slots[self.model.writer.longest_step] = run.longest / run.substeps
        first = self.model.writer.first_parameter
        run.slots[first : first + len(self._parameters)] = list(self._parameters.values())
        run.slots.view(np.int64)[state.SERVICE : state.SERVICE + 2] = self._entry, run.address
        run.recorded = np.zeros(2 * len(scenario.records) * run.shared_count)
        run.classes = np.zeros(len(scenario.records) * self.layout.classes)
        stepper = run.stepper
        mesh = run.mesh
        stepper.known = stepper.steps = stepper.is_final = stepper.has_passed = stepper.delta = stepper.owed = 0  # type: ignore[assignment]
        stepper.stride = math.inf
        stepper.nominal = run.longest
        stepper.peaks[:] = stepper.is_signed[:] = run.environment.peaks[:] = run.triggers.speeds[:] = 0
        run.triggers.thrown[:] = -math.inf
        surveyed = sum(len(group.survey.lines) for group in scenario.founders if group.survey)
        mesh.most_atoms = min(surveyed, _MOST_SURVEYED) + _ATOMS * resolution.cells * (
            resolution.cells // 2 if run.dims > 1 else 1
        )
        mesh.most_atoms = resolution.cells if run.mixing.table else mesh.most_atoms  # mixing itself makes them
        mesh.stretch = 1
        mesh.pooled_at = -_LEAST_STEPS
        for variate, *_ in self.model.actions.variates:
            variate.count = 0
        for litter in self.model.actions.litters:
            litter.is_known = False
        self._turns = [0] * run.first_founders
        for happening, owner in zip(run.happenings, self.model.happenings, strict=True):
            happening.turn = 0
            happening.row_count = happening.row_count if isinstance(owner, Founders) else 0

    def _serve(self, request: int, number: int) -> None:
        """An error here cannot pass through the kernel, which halts when it finds no answer."""
        try:
            self._answer(request, number)
        except BaseException as error:
            self._raised = error

    def _answer(self, request: int, number: int) -> None:
        (self._list_strata if request == LIST_STRATA else self._more_rows)(number)

    def _list_strata(self, number: int) -> None:
        run = self.run
        variate, name, spread, has_tails = self.model.actions.variates[number]
        outcomes = _OUTCOMES * (run.cells / 16) ** max(run.dims, 2) if run.dims < 3 else 8 * run.cells**run.dims
        count = int(
            np.clip(outcomes ** (1 / max(spread, 1)), 2, run.cells * (2 if run.dims > 1 and spread == 1 else 1))
        )
        count |= run.mesh.shuns_levels
        shape = tuple(variate.shape[: STANDARD[name].shapes])
        is_listed = spread == 1 and self.space.reads_single_values
        rows, variate.is_continuous = strata(name, shape, count, is_listed, has_tails)
        variate.strata = rows.ravel()
        variate.count = len(rows)
        run.work += _HOST_WORK

    def _more_rows(self, number: int) -> None:
        """Many at once, unless the shape of a draw depends on what has happened."""
        event = self.model.happenings[number]
        happening = self.run.happenings[number]
        first = self._turns[number]
        assert isinstance(event, Event)
        shapes = [arg for draw in set_draws(event) for arg in draw.args[: STANDARD[draw.name].shapes]]
        is_fixed = all(map(self.space.is_constant, shapes))
        if not is_fixed or (number, first) not in self._blocks:
            self._blocks[number, first] = self._rows(event, first, _OCCURRENCES if is_fixed else 1)
        rows = self._blocks[number, first]
        self._turns[number] += len(rows)
        happening.rows = rows.ravel()
        happening.turn = 0
        happening.row_count = len(rows)
        self.run.work += _HOST_WORK

    def _rows(self, event: Event, first: int, count: int) -> Floats:
        shares = self._path.occurrences(event, first, count + 1)
        columns = dict(zip(set_draws(event), shares[:-1, 1:].T, strict=True))
        shared = {name: self.run.shared[index] for name, index in self.space.shared.items()}
        values = {
            s: self._known.get(s, shared.get(s.name, 0.0))
            for draw in columns
            for s in self.space.leaves(draw)
            if isinstance(s, Symbol)
        }

        def drawn(draw: Draw, args: list[Floats]) -> Floats:
            return quantile(draw.name, columns[draw], args)

        shapes = {
            draw: [evaluate(arg, values, drawn) for arg in draw.args[: STANDARD[draw.name].shapes]] for draw in columns
        }
        variates = [variate_at(draw.name, columns[draw], shapes[draw]) for draw in columns]
        return np.column_stack([shares[1:, 0] if event.rate else shares[:-1, 0], *variates])

    def _raise_for_status(self) -> None:
        status = self.run.status
        time = self.run.shared[state.TIME]
        if status == state.HALTED:
            raise self._raised or KeyboardInterrupt
        if status in (state.OUT_OF_WORK, state.FULL, state.TAPE_FULL):
            raise OutOfWorkError
        if status == state.TOO_COARSE:
            raise LongStepsError
        if status == state.FAULT:
            raise self._fault()
        if status == state.EXPLODED:
            raise RunError(
                f"{self.scenario.source}: the population grows without bound by time {time:g}. "
                "Lower the birth rates, add density dependence, or end the run sooner."
            )
        if status == state.ENDLESS:
            raise self.space.refusal(f"its `when` events set each other off without end at time {time:g}")
        if status != state.OK:
            raise self.space.refusal(f"its rates or drifts are too fast to follow at time {time:g}")

    def _fault(self) -> RunError:
        run = self.run
        space = self.space
        formula = self.model.writer.checked[run.fault - 1]
        *place, time, code, value, row = run.fault_point.tolist()
        traits = {name: place[index] + time * (name == "age") for name, index in space.places.items()}
        for name, radix in space.radices.items():
            code, traits[name] = divmod(code, radix)
        is_new = formula.key.startswith("initial") or ".newborn." in formula.key
        read = formula.reads(Kind.PARENT) if is_new else formula.reads(Kind.TRAIT)
        group = next((g for g in self.scenario.founders if formula in (g.count, *g.traits.values())), None)
        line = f"{group.survey.file}, line {group.survey.lines[int(row)]}" if group and group.survey else None
        return value_error(self.scenario, formula, value, time, {n: x for n, x in traits.items() if n in read}, line)


def _address(function: object) -> int:
    return int(np.frombuffer(function, np.int64)[0])  # type: ignore[call-overload]


def _new_cutter(dims: int, widest: int) -> state.Cutter:
    points = 2 ** (dims + 1) + dims
    cutter = state.Cutter(stack=state.Parcels(rows=np.empty(_STACK * at(dims)), capacity=_STACK * at(dims)), share=1)
    cutter.piece, cutter.factor, cutter.skews, cutter.scores = np.zeros((4, at(dims) + dims * dims))
    cutter.points = np.zeros(points * dims)
    cutter.weights = np.zeros(points)
    cutter.levels = np.empty(points * widest)
    return cutter
