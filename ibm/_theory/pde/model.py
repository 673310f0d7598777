"""A scenario made ready for the kernel: its formulas compiled, and the structures that refer to them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ibm._formula.switches import switch_level, switches as switches_in
from ibm._formula.tree import TIME, Call, Draw, Formula, Kind, Lookup, Node, Number, Symbol, walk
from ibm._jit.scalar import Operand, Real
from ibm._scenario.correlation import cholesky_factor
from ibm._scenario.feedback import timing
from ibm._scenario.kinks import has_joint_kink
from ibm._scenario.layout import Layout
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Event, Founders, FrozenMap, Profile, Total
from ibm._scenario.path import BRIDGE_LEVELS, set_draws
from ibm._theory.emptying import EmptyingWall
from ibm._theory.pde.actions import FIRST_EVENT_SOURCE, FOUNDERS, Actions, Switching, ints, kind_of
from ibm._theory.pde.formulas import PointScope, Writer
from ibm._theory.pde.kernel import state
from ibm._theory.pde.kernel.noise import NEAR
from ibm._theory.pde.meeting_form import MeetingForm
from ibm._theory.pde.pair_formulas import write_pairs
from ibm._theory.pde.pair_sums import PairSum, due_digit
from ibm._theory.pde.space import ParcelSpace, book, made_up, marking, wait_of
from ibm._theory.turns import is_race, may_turn

_ONE = Number(1.0)
_HAZARDS = (12.0, 7.5, 4.5, 2.5, 1.0)  # two or three Gauss points follow survival from each of these to the next
_STAGE_HAZARD = 16.0  # where a deadly stage may end, its last survivors matter, so each whole one up to this is a cut
_FIRST_HAZARDS = (2.4, 1.6, 1.0, 0.5)  # over √substeps: between these the survivors' density is nearly straight


class CompiledModel:
    """`run` is all that the kernel sees. With `is_taped`, tables also hold what the variance needs.

    With `mixes`, changes of state go by matrix exponentials.
    """

    def __init__(self, scenario: Scenario, layout: Layout, is_taped: bool = False, mixes: bool = False) -> None:
        self.space = space = ParcelSpace(scenario, layout)
        self.writer = writer = Writer(space)
        writer.is_two_sided = is_taped and has_joint_kink(space.scenario, space.stochastic)
        self.actions = actions = Actions(writer, is_taped)
        self.run = run = state.SolveState(dims=len(space.axes), end=scenario.end, age_axis=space.places.get("age", -1))
        self.happenings: list[Event | Founders] = []
        meetings = sorted(space.meetings, key=lambda event: not event.rate) if is_taped else []
        self.meetings = [MeetingForm(event, space) for event in meetings]
        self._find_fields()
        self.carried = self._find_carried()
        self._write_life(space.changes_of_state() if mixes else [])
        self._write_noises()
        self.has_varying_noise = any(noise.varies for noise in run.noises)
        self._write_censuses()
        self._write_environment()
        self._write_happenings()
        self._write_meetings()
        self._write_triggers()
        self._describe_space()
        run.channels = actions.channels
        self._library = writer.compile(run)

    def _describe_space(self) -> None:
        run = self.run
        space = self.space
        scenario = self.space.scenario
        run.lower = np.array([axis.lower for axis in space.axes], float)
        run.upper = np.array([axis.upper for axis in space.axes], float)
        run.flow.lower = run.lower
        run.flow.upper = run.upper
        run.radices = ints(space.radices.values())
        run.digits = len(space.radices)
        run.first_digit = self.writer.first_digit
        run.first_track = self.writer.first_track
        run.shared_count = len(space.shared)
        run.column_count = len(scenario.state_columns)
        run.counter_count = len(scenario.events) + len(scenario.tallies)
        run.first_counter = 1 + run.column_count - run.counter_count
        run.clipped = space.shared[book("clipped")]
        run.stepper = state.StepControl(
            foreseen=ints(space.shared[name] for name in space.foreseen), count=len(space.foreseen)
        )
        run.stepper.has_sources = self._has_sources
        run.stepper.reads = self._reads(space.ongoing_alone)
        run.stepper.may_join_noise = bool(run.noise_count) and not space.foreseen

    def _reads(self, nodes: Sequence[Node], also: Iterable[str] = ()) -> state.Reads:
        space = self.space
        names = (space.shared_read(nodes) & space.stochastic) | set(also)
        leaves = frozenset().union(*map(space.leaves, nodes))
        fields = [index for index, field in enumerate(self.writer.fields) if field in leaves]
        shared = ints(sorted(space.shared[name] for name in names))
        return state.Reads(shared=shared, count=len(shared), fields=ints(fields), field_count=len(fields))

    def _find_fields(self) -> None:
        """Profiles as a fish reads them, apart from at a draw. Those that act within a step come first."""
        space = self.space
        writer = self.writer
        run = self.run
        others = [node for event in space.events for node in space.event_nodes(event)] if space.profiles else []
        others += [item.of.node for stage in space.stages for item in stage]
        others += [column for form in self.meetings for column in form.columns]
        found = (node for node in walk(*space.ongoing, *others) if isinstance(node, Lookup)) if space.profiles else ()
        writer.fields = [node for node in found if not any(isinstance(leaf, Draw) for leaf in space.leaves(node))]
        writer.fields = [node for node in writer.fields if not space.reads([node], Kind.OTHER)]
        writer.first_delta = run.first_delta = writer.reserve(len(writer.fields))
        run.fields = [state.ProfileReader(profile=list(space.profiles).index(field.name)) for field in writer.fields]
        for field, own in zip(writer.fields, run.fields, strict=True):
            scope = PointScope(writer, {})
            writer.add(own, "argument", scope, map(scope, field.args))

    def _find_carried(self) -> set[str]:
        """The traits whose noise can carry their drift: it is their own, and both are smooth along the trait."""
        space = self.space
        scenario = self.space.scenario
        carried = set()
        for trait, row in zip(scenario.traits, scenario.correlation, strict=True):
            if trait.name not in space.places or space.is_zero(trait.noise) or space.is_zero(trait.drift):
                continue
            rough = switches_in(trait.noise.node, trait.drift.node)
            is_plain = trait.name not in space.reads(rough, Kind.TRAIT) and not (
                trait.drift.profiles or trait.noise.profiles
            )
            if is_plain and np.count_nonzero(row) == 1:
                carried.add(trait.name)
        return carried

    def _write_life(self, mixed: Sequence[Event]) -> None:
        space = self.space
        writer = self.writer
        actions = self.actions
        run = self.run
        rated = [event for event in space.events if event.rate and not event.per_population and event not in mixed]
        drifts = [axis.drift.node for axis in space.axes if axis.name != "age"]
        conditions = [timing(event).node for event in space.conditions]
        switching = actions.switching([*drifts, *actions.roots(rated), *conditions], in_time=True)
        meetings = [event for event in rated if event.partner and actions.is_taped]
        alone = actions.roots([event for event in rated if event not in meetings])
        fields, perturbed = self._write_fields([*drifts, *alone, *conditions], actions.roots(meetings))

        def on_path(held: dict[Node, int]) -> PointScope:
            scope = PointScope(writer, held)
            for index, field in enumerate(fields):
                start, end = (scope.slot(run.first_field + index + side * len(fields)) for side in range(2))
                value = start + scope.coordinate(run.dims) * (end - start)
                scope.values.setdefault(field, value)
                if index >= perturbed:
                    scope.unperturbed_values[field] = value
            return scope

        run.flow = new_flow(run.dims)
        scope = on_path(switching.held)
        switching.cuts.cost += writer.add(run.flow, "drift", scope, self._drifts(scope, is_checked=True))
        run.rated = actions.action(rated, switching, on_path(switching.held), None, is_rated=True)
        run.life = self._mover(switching, on_path({}), on_path(switching.held), list(switching.held))
        self._write_turning(run.life, on_path({}), switching.held)
        scope = actions.scope(switching)
        actions.write_cuts(switching, scope, self._cuts_ahead(scope, switching))
        later = replace(
            switching, cuts=state.Cuts(variates=[], keeps_skew=switching.cuts.keeps_skew, cost=switching.cuts.cost)
        )
        scope = actions.scope(switching)
        run.later_cuts = later.cuts
        actions.write_cuts(later, scope, [*self._cuts_ahead(scope, switching), *self._cuts_in_survival(scope, rated)])
        arrivals = [event for event in space.events if event.rate and event.per_population and not event.on_path]
        nothing = actions.switching([])
        run.arrivals = (
            actions.action(arrivals, nothing, actions.scope(nothing), None, True) if arrivals else state.Action()
        )
        switching = actions.switching(actions.roots(mixed))
        actions.write_cuts(switching, actions.scope(switching))
        run.mixing = actions.action(mixed, switching, actions.scope(switching), None, True) if mixed else state.Action()
        self._write_conditions()
        self._has_sources = any(channel.roughness for channel in actions.channels)

    def _write_fields(self, roots: Sequence[Node], unperturbed: Sequence[Node]) -> tuple[list[Node], int]:
        """The fields that these trees read, and how many of them are for the former."""
        writer = self.writer
        fields, more = (
            [node for node in walk(*trees) if node in writer.fields] if writer.fields else []
            for trees in (roots, unperturbed)
        )
        self.run.field_count = len(fields) + len(more)
        self.run.first_field = writer.reserve(2 * self.run.field_count)
        scope = PointScope(writer, {})
        values = list(map(scope, fields))
        with scope.unperturbed():
            values += map(scope, more)
        if values:
            writer.add(self.run, "field_values", scope, values)
        return [*fields, *more], len(fields)

    def _write_meetings(self) -> None:
        actions = self.actions
        meetings = []
        for form in self.meetings:
            switching = actions.switching(form.columns)
            actions.write_cuts(switching, actions.scope(switching, False))
            meeting = state.Meeting(cuts=switching.cuts, width=len(form.columns), reads=self._reads(form.nodes))
            meeting.readers = np.zeros(meeting.reads.field_count, np.int64)
            scope = actions.scope(switching, False)
            switching.cuts.cost += self.writer.add(meeting, "columns", scope, map(scope, form.columns))
            meetings.append(meeting)
        self.run.meetings = meetings
        self.run.rated_meetings = sum(bool(form.event.rate) for form in self.meetings)

    def _write_conditions(self) -> None:
        space = self.space
        actions = self.actions
        run = self.run
        run.actions = [actions.single(event, _ONE, tracked=True) for event in space.conditions]
        run.first_condition = len(actions.channels)
        run.condition_count = len(space.conditions)
        run.firing_count = space.firing_count
        for number in range(len(space.conditions)):
            actions.new_channel(0, [*space.places, *space.radices]).action = number

    def _drifts(self, scope: PointScope, is_checked: bool = False) -> list[Operand]:
        """For each unit of θ."""
        drifts: list[Operand] = []
        for axis in self.space.axes:
            if axis.name == "age" or axis.drift.equals(0):
                drifts.append(0.0)
            else:
                drift = scope.checked(axis.drift, axis.drift.node) if is_checked else scope(axis.drift.node)
                if axis.name in self.carried:
                    is_carried = scope.function.apply("and", scope.slot(state.CARRIES), scope(axis.noise.node))
                    drift = scope.function.where(is_carried, 0.0, drift)
                drifts.append(scope.slot(state.LENGTH) * drift)
        return drifts

    def _mover(
        self, switching: Switching, free: PointScope, held: PointScope, watched: Sequence[Node]
    ) -> state.MotionFunctions:
        """`free` holds no modes. A path stops where one of the `watched` switches is thrown."""
        mover = state.MotionFunctions(cuts=switching.cuts)
        due = 0.0
        for number, event in reversed(list(enumerate(self.space.conditions, 1))):
            due = free.function.where(free(timing(event).node), float(number), due)  # type: ignore[assignment]
        self.writer.add(mover, "decide", self.actions.decided(switching, free), code=due)
        if watched:
            self.writer.add(mover, "is_stale", held, code=sum((_is_stale(held, node) for node in watched), 0.0))
        return mover

    def _write_turning(self, mover: state.MotionFunctions, scope: PointScope, switches: Iterable[Node]) -> None:
        scenario = self.space.scenario
        levels = [switch_level(node) for node in switches if isinstance(node, Call) and may_turn(scenario, node)]
        mover.turning_count = len(levels)
        mover.has_race = any(is_race(scenario, level) for level in levels)
        if levels:
            self.writer.add(mover, "turning", scope, map(scope, levels))

    def _cuts_ahead(self, scope: PointScope, switching: Switching) -> list[tuple[int, Operand]]:
        """Parcels are also cut where their fish will end the step at a switch or a wall, by the midpoint rule."""
        dims = self.run.dims
        slopes = self._drifts(scope)
        moving = [axis for axis, slope in enumerate(slopes) if isinstance(slope, Real)]
        left = 1 - scope.coordinate(dims)
        emptying = [self._cut_at_emptying(scope, wall, slopes, left) for wall in self.space.emptying_walls]
        middle = self._within_walls(
            scope, {axis: scope.coordinate(axis) + left * slopes[axis] * 0.5 for axis in moving}
        )
        slopes = self._drifts(scope.at(middle | {dims: 1 - left * 0.5}))
        end = {axis: scope.coordinate(axis) + left * slopes[axis] for axis in moving}
        return self._cuts_at(scope, end, switching.held, {dims: 1.0}) + emptying

    def _cut_at_emptying(
        self, scope: PointScope, wall: EmptyingWall, slopes: Sequence[Operand], left: Real
    ) -> tuple[int, Operand]:
        """The midpoint rule never reaches such a wall, but distance^(1 − power) falls evenly."""
        axis, apply = self.space.places[wall.trait], scope.function.apply
        gap = apply("max", (scope.coordinate(axis) - wall.place) * float(wall.inward), 1e-300)
        ahead = gap + left * slopes[axis] * ((1 - wall.power) * wall.inward)
        return state.COMPARISON, ahead * apply("^", gap, -wall.power)

    def _cuts_in_survival(self, scope: PointScope, rated: Sequence[Event]) -> list[tuple[int, Operand]]:
        """Where fish leave far faster than a step, only the last to start are left. Points would miss them."""
        leaving: Operand = 0.0
        for event in rated:
            leaving += scope.real(timing(event).node) * (
                1.0 if event.set else scope(event.dies.node) if event.dies else 0.0
            )
        hazard = scope.slot(state.LENGTH) * (1 - scope.coordinate(self.run.dims)) * leaving
        fineness = scope.slot(state.FINENESS)
        scaled, apply = hazard * fineness, scope.function.apply
        cuts: list[tuple[int, Operand]] = [(state.COMPARISON, scaled - level) for level in _HAZARDS]
        stages = switches_in(*(timing(event).node for event in rated if event.dies))
        if not self.space.reads(stages, Kind.TRAIT).isdisjoint(self.space.places):
            whole = apply("min", apply("max", scaled, 0.5), _STAGE_HAZARD + 0.5)
            cuts = [(state.COMPARISON, scaled - _STAGE_HAZARD), (state.FLOOR, whole)]
        return cuts + [(state.COMPARISON, scaled - (1 - fineness) * level) for level in _FIRST_HAZARDS]

    def _within_walls(self, scope: PointScope, place: dict[int, Real]) -> dict[int, Operand]:
        axes = self.space.axes
        apply = scope.function.apply
        return {
            k: apply("min", apply("max", x, self._wall(scope, k, 0)), self._wall(scope, k, 1))
            for k, x in place.items()
            if axes
        }

    def _wall(self, scope: PointScope, axis: int, side: int) -> Operand:
        return float((self.space.axes[axis].lower, self.space.axes[axis].upper)[side])

    def _cuts_at(
        self, scope: PointScope, place: dict[int, Real], switches: Iterable[Node], also: dict[int, Operand]
    ) -> list[tuple[int, Operand]]:
        there = scope.at({**place, **also}, {})
        cuts = [(kind_of(node), there(switch_level(node))) for node in switches if isinstance(node, Call)]
        return cuts + [
            (state.COMPARISON, x - self._wall(scope, k, side)) for k, x in place.items() for side in range(2)
        ]

    def _write_noises(self) -> None:
        """A source for each column of Cholesky's factor of the correlations."""
        space = self.space
        traits = self.space.scenario.traits
        noisy = [k for k, trait in enumerate(traits) if trait.name in space.places and not space.is_zero(trait.noise)]
        factor = (
            cholesky_factor(np.array(space.scenario.correlation)[np.ix_(noisy, noisy)]) if noisy else np.zeros((0, 0))
        )
        noises = []
        for index, column in zip(noisy, factor.T, strict=True):
            shares = {
                space.places[traits[k].name]: float(share) for k, share in zip(noisy, column, strict=True) if share
            }
            if shares:
                noises.append(self._noise(shares))
                noises[-1].source = FIRST_EVENT_SOURCE + len(space.events) + index
        self.run.noises = noises
        self.run.noise_count = len(noises)

    def _noise(self, shares: dict[int, float]) -> state.MotionFunctions:
        space = self.space
        actions = self.actions
        formulas = {axis: space.axes[axis].noise for axis in shares}
        names = {space.axes[axis].name for axis in shares}
        nodes = [formula.node for formula in formulas.values()]
        drift = space.axes[min(shares)].drift if names <= self.carried else None
        roots = [*nodes, *(timing(event).node for event in space.conditions), *([drift.node] if drift else [])]
        switching = actions.switching(roots)
        watched = [node for node in switching.held if space.reads([node], Kind.TRAIT) & names]
        mover = self._mover(switching, PointScope(self.writer, {}), actions.scope(switching), watched)
        mover.axis = min(shares)
        mover.varies = bool(space.reads(nodes, Kind.TRAIT) & names)
        scope = actions.scope(switching)
        column = {k: scope.slot(state.ROOT) * shares[k] * scope.checked(f, f.node) for k, f in formulas.items()}
        switching.cuts.cost += self.writer.add(
            mover, "column", scope, [column.get(k, 0.0) for k in range(self.run.dims)]
        )
        if drift:
            scope = actions.scope(switching)
            duration = scope.slot(state.ROOT) * scope.slot(state.ROOT)
            self.writer.add(mover, "drift", scope, [duration * scope.checked(drift, drift.node)])
        scope = actions.scope(switching)
        more = []
        for distance in (-NEAR, NEAR):
            reach = scope.slot(state.ROOT) * distance
            place = {k: scope.coordinate(k) + reach * shares[k] * scope(f.node) for k, f in formulas.items()}
            more += self._cuts_at(scope, place, watched, {})
        actions.write_cuts(switching, scope, more)
        return mover

    def _write_censuses(self) -> None:
        space = self.space
        run = self.run
        living = {"targets": ints([space.shared["N"]]), "count": 1, "reads": self._reads([]), "cuts": state.Cuts()}
        profiles = {name: self._stage([profile]) for name, profile in space.profiles.items()}
        run.profiles = [
            state.ParcelProfile(axis=space.places.get(p.trait, 0), stage=profiles[n], counts=ints([0, 0]))
            for n, p in space.profiles.items()
        ]
        run.felt_profiles = ints(list(profiles).index(name) for name in space.felt_profiles)
        run.felt_profile_count = len(space.felt_profiles)
        felt = [state.CensusStage(**living, profile=-1, is_unread=not space.feels_living)]
        everything = [state.CensusStage(**living, profile=-1)]
        for stage in space.stages:
            for is_felt in (True, False):
                items = [item for item in stage if (item.name in space.felt) == is_felt]
                totals = [item for item in items if isinstance(item, Total)]
                stages = [profiles[item.name] for item in items if item.name in profiles] + (
                    [self._stage(totals)] if totals else []
                )
                everything += stages
                felt += stages if is_felt else []
        run.felt, run.everything = (
            state.CensusStages(stages=stages, count=len(stages)) for stages in (felt, everything)
        )

    def _stage(self, items: Sequence[Total | Profile]) -> state.CensusStage:
        space = self.space
        nodes = [item.of.node for item in items]
        is_profile = isinstance(items[0], Profile)
        switching = self.actions.switching(nodes)
        self.actions.write_cuts(switching, self.actions.scope(switching, is_profile))
        stage = state.CensusStage(cuts=switching.cuts, count=len(items), reads=self._reads(nodes))
        stage.profile = list(space.profiles).index(items[0].name) if is_profile else -1
        stage.targets = ints(0 if is_profile else space.shared[item.name] for item in items)
        scope = self.actions.scope(switching, is_profile)
        switching.cuts.cost += self.writer.add(stage, "values", scope, [scope.checked(i.of, i.of.node) for i in items])
        self.actions.widest = max(self.actions.widest, len(items) * (2 + self.run.dims))
        if isinstance(items[0], PairSum):
            stage.is_paired = True
            stage.pairs = write_pairs(self.actions, items[0], switching)
        return stage

    def _write_environment(self) -> None:
        space = self.space
        rated = [event for event in space.events if event.on_path and event.rate]
        symbols = [*(Symbol(Kind.ENVIRONMENT, variable.name) for variable in space.moving), *map(wait_of, rated)]
        environment = self.run.environment = state.EnvironmentState(flow=new_flow(len(symbols)))
        environment.targets = ints(space.shared[symbol.name] for symbol in symbols)
        environment.series = ints(space.shared[v.name] for v in space.environment if v.series)
        environment.series_count = len(environment.series)

        def on_itself() -> PointScope:
            scope = PointScope(self.writer, {})
            scope.theta_place = len(symbols)
            scope.values = {symbol: scope.coordinate(place) for place, symbol in enumerate(symbols)}
            return scope

        if symbols:
            scope = on_itself()
            drifts = [scope.checked(variable.drift, variable.drift.node) for variable in space.moving]
            drifts += [-1.0 * scope.checked(timing(event), timing(event).node, 0) for event in rated]
            self.writer.add(environment.flow, "drift", scope, [scope.slot(state.LENGTH) * drift for drift in drifts])
        noisy = [place for place, variable in enumerate(space.moving) if not space.is_zero(variable.noise)]
        environment.wieners = [state.Wiener(variable=place, normals=np.zeros(BRIDGE_LEVELS + 1)) for place in noisy]
        environment.wiener_count = len(noisy)
        if noisy:
            scope = on_itself()
            noises = [scope.checked(variable.noise, variable.noise.node) for variable in space.moving]
            self.writer.add(environment, "noise", scope, [*noises, *[0.0] * len(rated)])

    def _write_happenings(self) -> None:
        space = self.space
        run = self.run
        events = [event for event in space.events if event.probability or event.name in space.alarms]
        run.deferrals = [self._deferral(event, events) for event in space.deferred]
        run.deferral_count = len(space.deferred)
        run.first_founders = len(events)
        run.happenings = [*map(self._happening, events), *map(self._founders, space.scenario.founders)]
        run.happening_count = len(run.happenings)
        self.happenings = [*events, *space.scenario.founders]
        for number, happening in enumerate(run.happenings):
            happening.number = number
        numbers = {event.name: number for number, event in enumerate(events)}
        timeline = space.scenario.timeline
        names = [event.name for event in space.events]
        run.times = np.array([moment.time for moment in timeline])
        run.moment_count = len(timeline)
        run.records = ints(-1 if moment.record is None else moment.record for moment in timeline)
        run.first_events = np.cumsum([0, *(len(moment.events) for moment in timeline)], dtype=np.int64)
        run.events = ints(numbers[names[index]] for moment in timeline for index in moment.events)

    def _deferral(self, event: Event, events: list[Event]) -> state.Deferral:
        """It adds one to the events, for those who found no partner."""
        digit, digits = due_digit(event), list(self.space.radices)
        events.append(marking(event, 0, probability=made_up(digit)))
        return state.Deferral(
            happening=[each.name for each in events].index(event.name),
            clearing=len(events) - 1,
            stride=math.prod(self.space.radices[name] for name in digits[: digits.index(digit.name)]),
            kills=event.partner_dies is not None,
            share_slot=self.writer.due_share,
        )

    def _happening(self, event: Event) -> state.Happening:
        space = self.space
        nodes = self.space.event_nodes(event)
        happening = state.Happening(needs_census=bool(space.sums_behind(nodes)))
        happening.meeting = sum(k for k, form in enumerate(self.meetings, 1) if form.event.name == event.name)
        is_timed = event.name in space.alarms and TIME.name in space.shared_read(nodes[1:])
        happening.reads = self._reads(
            nodes[not event.probability :], [*(space.stochastic & set(event.set)), *[TIME.name] * is_timed]
        )
        chance: Node | None = None if event.probability else _ONE
        if event.on_path:
            chance = self._on_path(event, happening)
        happening.action = self.actions.single(event, chance)
        return happening

    def _on_path(self, event: Event, happening: state.Happening) -> Node:
        """Whether it happens. A row holds a uniform number that times the event, and the variates of its `set`."""
        draws = set_draws(event)
        uniform = Symbol(Kind.ROW, f"uniform of {event.name}")
        happening.row_slot = self.writer.assign([uniform])
        happening.row_width = 1 + len(draws)
        scope = PointScope(self.writer, {}, tracked=False)
        scope.variates = {draw: scope.slot(self.writer.reserve(1)) for draw in draws}
        happens: Node = _ONE
        if event.probability:
            scope.checked(event.probability, event.probability.node, 0, 1)
            happens = Call("<", (uniform, event.probability.node))
        changes = {}
        for name, formula in event.set.items():
            value = scope.checked(formula, formula.node, matters=scope(happens))
            changes[name] = scope.function.where(scope(happens), value, scope(Symbol(Kind.ENVIRONMENT, name)))
        if event.rate:
            changes[wait_of(event).name] = scope(wait_of(event)) - scope.function.apply("log", scope(uniform))
        happening.targets = ints(self.space.shared[name] for name in changes)
        happening.target_count = len(changes)
        self.actions.widest = max(self.actions.widest, len(changes))
        self.writer.add(happening, "changes", scope, changes.values())
        return happens

    def _founders(self, group: Founders) -> state.Happening:
        """They are the offspring of an event of the population, which happens for each row of a survey."""
        happening = state.Happening(row_count=1, reads=self._reads([]))
        blank = FrozenMap[Formula]()
        if group.survey:
            happening.row_slot = self.writer.assign(Symbol(Kind.ROW, name) for name in group.survey.columns)
            happening.rows = np.array(list(group.survey.columns.values()), float).T.ravel()
            happening.row_width = len(group.survey.columns)
            happening.row_count = len(group.survey.lines)
        event = Event(FOUNDERS, True, None, made_up(_ONE), None, None, blank, group.count, group.traits, blank)
        happening.action = self.actions.single(event, _ONE)
        return happening

    def _write_triggers(self) -> None:
        space = self.space
        writer = self.writer
        switches = space.triggers
        triggers = self.run.triggers = state.Triggers(count=len(switches), first_mode=writer.first_mode)
        noisy = {variable.name for variable in space.moving if not space.is_zero(variable.noise)}
        sliding = (
            set(space.degrees)
            - noisy
            - {TIME.name, *(variable.name for variable in space.environment if variable.series)}
        )
        read = [space.shared_read([node]) for node in switches]
        triggers.kinds = ints(map(kind_of, switches))
        triggers.may_slide = ints(
            node.name != "floor" and bool(names & sliding) and not names & noisy
            for node, names in zip(switches, read, strict=True)
        )
        triggers.may_turn = not noisy and any(may_turn(space.scenario, node) for node in switches)
        triggers.reads = self._reads(switches)
        self.actions.widest = max(self.actions.widest, len(switches))
        if switches:
            scope = PointScope(writer, {})
            writer.add(triggers, "levels", scope, [scope(switch_level(node)) for node in switches])
            scope = PointScope(writer, {})
            stale = [
                scope.function.apply("not", scope.function.apply("==", self._thrown(scope, node), scope(node)))
                for node in switches
            ]
            writer.add(triggers, "is_stale", scope, stale, sum(stale, 0.0))
            scope = PointScope(writer, {})
            for node in switches:
                scope.values[node] = self._thrown(scope, node)
                scope.function.store("slots", writer.slots[node], scope(node))
            writer.add(triggers, "decide", scope)
        kinks = space.shared_kinks()
        felt = (node for node, names in zip(switches, read, strict=True) if names & set(space.foreseen))
        levels = [*kinks, *(switch_level(node) for node in felt if node.name != "floor")]
        if levels and not noisy:
            scope, triggers.kink_count, triggers.lever_count = PointScope(writer, {}), len(kinks), len(levels)
            writer.add(triggers, "kink_levels", scope, list(map(scope, levels)))
            self.actions.widest = max(self.actions.widest, len(levels))
        if space.alarms:
            self._write_alarms()

    def _thrown(self, scope: PointScope, switch: Call) -> Real:
        """The mode that a shared switch should have. Its band of hysteresis favours the one that it has."""
        args = [scope(arg) for arg in switch.args]
        slot = self.writer.slots[switch]
        if switch.name != "floor":
            push = scope.slot(slot + len(self.space.triggers)) * (scope.slot(slot) * 2.0 - 1.0)
            args[0] = args[0] + (push if switch.name[0] == ">" else push * -1.0)
        return scope.function.apply(switch.name, *args)

    def _write_alarms(self) -> None:
        """The first event of the population whose condition has turned true is marked as fired."""
        scope = PointScope(self.writer, {})
        where = scope.function.where
        due = 0.0
        for number, event in enumerate(self.happenings, 1):
            if isinstance(event, Event) and event.name in self.space.alarms:
                slot = self.writer.reserve(1)
                holds = scope(self.space.alarms[event.name])
                fires = where(due, 0.0, where(holds, 1 - scope.slot(slot), 0.0))
                scope.function.store("slots", slot, where(holds, scope.slot(slot) + fires, 0.0) if event.when else 0.0)
                due = where(fires, float(number), due)  # type: ignore[assignment]
        self.writer.add(self.run.triggers, "alarm", scope, code=due)


def _is_stale(scope: PointScope, switch: Node) -> Real:
    assert isinstance(switch, Call)
    apply = scope.function.apply
    return apply("abs", apply(switch.name, *map(scope, switch.args)) - scope(switch)) > 0.0


def new_flow(dims: int) -> state.Flow:
    flow = state.Flow(dims=dims, lower=np.full(dims, -np.inf), upper=np.full(dims, np.inf))
    flow.first, flow.last, flow.end, flow.slope, flow.stage = np.zeros((5, dims + 1))
    return flow
