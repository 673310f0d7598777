"""Writing a scenario's formulas as functions of one point, and giving out the slots that they read."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache

from ibm._formula.means import if_valid
from ibm._formula.tree import AGE, TIME, Call, Draw, Formula, Kind, Lookup, Node, Number, Symbol
from ibm._jit.cache import programs_library
from ibm._jit.language import Struct
from ibm._jit.machine import Library
from ibm._jit.scalar import Function, Operand, Real, module_text
from ibm._theory.pde.kernel import state
from ibm._theory.pde.kernel.march import LOOK_UP
from ibm._theory.pde.pair_sums import DUE_SHARE, LONGEST_STEP
from ibm._theory.pde.space import IS_FIRST, ParcelSpace
from ibm._theory.pde.variates import STANDARD

LARGEST = sys.float_info.max
_ROUNDING = 1e-9  # by which a chance, or a rate times the run's length, may be out of bounds
_OVERSHOOT = 1e-4  # of its largest value: the same for a formula of what is foreseen, which is only so exact
_PROFILE_OVERSHOOT = 0.02  # the same for one that reads a profile, which is foreseen less well
_library = lru_cache(maxsize=64)(programs_library)


class Writer:
    """Collects the functions of one solver. The kernel's structures get their addresses once all are compiled."""

    def __init__(self, space: ParcelSpace) -> None:
        self.space = space
        self.size = state.FIXED_SLOTS
        self.checked: list[Formula] = []  # a function returns 1 + the place here of a formula with a bad value
        self.slots: dict[Node, int] = {IS_FIRST: state.IS_FIRST}
        self._constants: dict[Node, int] = {}
        self._texts: list[str] = []
        self._users: list[tuple[Struct, str]] = []
        parameters = [*space.scenario.parameters, *space.scenario.uncertain]
        self.first_parameter = self.assign(Symbol(Kind.PARAMETER, name) for name in parameters)
        self.first_digit = self.assign(Symbol(Kind.TRAIT, name) for name in space.radices)
        self.longest_step = self.assign([LONGEST_STEP])
        self.due_share = self.assign([DUE_SHARE])
        self.first_other_digit = self.assign(Symbol(Kind.OTHER, name) for name in space.radices)
        self.first_track = self.reserve(state.TRACK * len(space.shared))
        self.first_mode = self.assign(space.triggers)
        self.reserve(len(space.triggers))  # their bands
        self.fields: list[Lookup] = []
        self.first_delta = 0
        self.first_kick = self.reserve(len(space.shared))
        self.is_unperturbed = False
        self.is_two_sided = False  # whether the tape's perturbations go down as well as up

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def assign(self, nodes: Iterable[Node]) -> int:
        first = self.size
        self.slots |= {node: self.reserve(1) for node in nodes}
        return first

    def constant(self, node: Node) -> int:
        """The slot of a formula of parameters, which is worked out once."""
        if node not in self._constants:
            self._constants[node] = self.reserve(1)
        return self._constants[node]

    def add(
        self, user: Struct, field: str, scope: PointScope, results: Iterable[Operand] = (), code: Operand = 0.0
    ) -> float:
        """Finish a function, whose address is for this field. Returns its cost."""
        function = scope.function
        for place, result in enumerate(results):
            function.store("results", place, result)
        if scope.fault:
            code = scope.fault[0]
            function.store("slots", state.BAD_VALUE, scope.fault[1])
        self._texts.append(function.text(f"f{len(self._texts)}", code))
        self._users.append((user, field))
        return len(function) / 3 + 15 * (self._texts[-1].count("call ") - self._texts[-1].count("fmuladd"))

    def compile(self, run: Struct) -> Library:
        scope = PointScope(self, held={})
        scope.hoists = False
        for node, slot in self._constants.items():
            scope.function.store("slots", slot, scope(node))
        self.add(run, "constants", scope)
        library = _library(module_text(self._texts))
        for number, (user, field) in enumerate(self._users):
            setattr(user, field, library.address(f"f{number}"))
        return library


class PointScope:
    """Gives the value of a tree at a point, which is by default the function's own.

    `held` are nodes whose values are in slots. A scope that is not `tracked` serves only while shared values stand.
    """

    def __init__(
        self,
        writer: Writer,
        held: Mapping[Node, int],
        tracked: bool = True,
        draws: Sequence[Draw] = (),
        function: Function | None = None,
    ) -> None:
        self.writer = writer
        self.function = Function() if function is None else function
        self.fault: tuple[Operand, Operand] | None = None  # the code and the value
        self.values: dict[Node, Operand] = {}
        self.unperturbed_values: dict[Node, Operand] = {}
        self.theta_place = len(writer.space.axes)
        self.point: dict[int, Operand] = {}  # coordinates that are not the function's own
        self.variates: dict[Node, Real] = {}
        self.hoists = True  # formulas of parameters, out of the function
        self._held = held
        self.tracked = tracked
        self._draws = list(draws)

    def at(self, point: Mapping[int, Operand], held: Mapping[Node, int] | None = None) -> PointScope:
        """In the same function, at another point."""
        other = PointScope(self.writer, self._held if held is None else held, self.tracked, self._draws, self.function)
        other.hoists = self.hoists
        other.point = self.point | dict(point)
        return other

    def fresh(self, held: Mapping[Node, int]) -> PointScope:
        """In another function."""
        return PointScope(self.writer, held, self.tracked, self._draws)

    @contextmanager
    def unperturbed(self) -> Iterator[None]:
        """What any scope works out meanwhile is blind to the tape's perturbations."""
        values, self.values, self.writer.is_unperturbed = self.values, self.unperturbed_values, True
        yield
        self.values, self.writer.is_unperturbed = values, False

    def slot(self, index: int) -> Real:
        return self.function.load("slots", index)

    def coordinate(self, index: int) -> Real:
        return (
            self.function.apply("+", self.point[index], 0.0)
            if index in self.point
            else self.function.load("point", index)
        )

    def __call__(self, node: Node) -> Operand:
        if isinstance(node, Number):
            return node.value
        if node not in self.values:
            self.values[node] = self._evaluate(node)
        return self.values[node]

    def real(self, node: Node) -> Real:
        return self.function.apply("+", self(node), 0.0)

    def _evaluate(self, node: Node) -> Operand:
        writer = self.writer
        space = self.writer.space
        if node in self._held:
            return self.slot(self._held[node])
        if isinstance(node, Call) and self.hoists and space.is_constant(node):
            return self.slot(writer.constant(node))
        if node in writer.slots:
            return self.slot(writer.slots[node])
        if isinstance(node, Call):
            return self._guard(node) if node.name[0] == "?" else self.function.apply(node.name, *map(self, node.args))
        if isinstance(node, Draw):
            return self._draw(node)
        if isinstance(node, Lookup):
            profile = list(space.profiles).index(node.name)
            value = self.function.ask_kernel(state.SERVICE, LOOK_UP + profile, *map(self, node.args))
            if writer.is_unperturbed or node not in writer.fields:
                return value
            perturbed = value + self.slot(writer.first_delta + writer.fields.index(node))
            if not (writer.is_two_sided and space.is_sum_never_negative(node.name)):
                return perturbed
            return self.function.where(perturbed < 0.0, self.function.apply("min", value, 0.0), perturbed)
        assert isinstance(node, Symbol)
        if node.kind is Kind.OTHER:
            return self.coordinate(self.theta_place + 1 + len(self._draws) + space.places[node.name])
        if node == AGE:
            return self.function.apply("max", self.coordinate(space.places["age"]) + self(TIME), 0.0)
        return self.coordinate(space.places[node.name]) if node.kind is Kind.TRAIT else self._shared(node.name)

    def _shared(self, name: str) -> Real:
        first = self.writer.first_track + state.TRACK * self.writer.space.shared[name]
        degree = self.writer.space.degrees.get(name, 0) if self.tracked else 0
        value, fused = self.slot(first + degree), self.function.fused
        for power in reversed(range(degree)):
            theta = fused(self.slot(state.RUNNING), self.coordinate(self.theta_place), self.slot(state.PHASE))
            value = fused(value, theta, self.slot(first + power))
        if self.writer.is_unperturbed:
            value = value - self.slot(self.writer.first_kick + self.writer.space.shared[name])
        least = self.slot(first + state.TRACK - 1) if degree > 1 else None
        return value if least is None else self.function.where(value < least, least, value)

    def _guard(self, node: Call) -> Real:
        """See `guarded`."""
        return self.real(node.args[-1]) * self._validity(node.name[1:], node.args[:-1])

    def _validity(self, name: str, args: tuple[Node, ...]) -> Operand:
        """1 or NaN. Its comparisons are no switches of the model, and must not be mistaken for any that are held."""
        stand_ins = tuple(Symbol(Kind.OUTPUT, str(place)) for place in range(len(args)))
        plain = self.at({}, {})
        plain.values = {stand_in: self(arg) for stand_in, arg in zip(stand_ins, args, strict=True)}
        return plain(if_valid(name, stand_ins, Number(1.0)))

    def _draw(self, draw: Draw) -> Real:
        variate = (
            self.variates[draw]
            if draw in self.variates
            else self.coordinate(self.theta_place + 1 + self._draws.index(draw))
        )
        value: Real = STANDARD[draw.name].value(variate, *map(self, draw.args))
        return value * self._validity(draw.name, draw.args)

    def weight(self) -> Operand:
        """The chance of the outcomes that its Bernoulli draws have at the point."""
        weight: Operand = 1.0
        for draw in (draw for draw in self._draws if draw.name == "bernoulli"):
            chance = self.function.where(self._validity(draw.name, draw.args) > 0, self(draw.args[0]), 0.5)  # type: ignore[operator]
            outcome = self.coordinate(self.theta_place + 1 + self._draws.index(draw))
            weight = weight * self.function.where(outcome, chance, 1 - chance)
        return weight

    def checked(
        self, formula: Formula, node: Node, least: float = -LARGEST, most: float = LARGEST, matters: Operand = 1.0
    ) -> Operand:
        """The node's value, kept within bounds; 0 if it is not finite. That is the formula's fault, if it matters."""
        function = self.function
        value = self(node)
        if not isinstance(value, Real) and least <= value <= most:
            return value
        value = self.real(node)
        if least == -LARGEST:
            is_good = function.apply("abs", value) <= LARGEST
            good = value
        else:
            slack = self._slack(formula, value)
            is_good = function.apply("and", value >= least - slack, value <= (most + slack if most < LARGEST else most))
            good = function.apply("max", value, least)
            good = function.apply("min", good, most) if most < LARGEST else good
        self.writer.checked.append(formula)
        is_bad = function.apply("and", matters, function.apply("not", is_good))
        code, bad = self.fault or (0.0, 0.0)
        is_bad = function.apply("and", is_bad, function.apply("not", code)) if self.fault else is_bad
        self.fault = function.where(is_bad, float(len(self.writer.checked)), code), function.where(is_bad, value, bad)
        is_kept = function.apply("abs", value) <= LARGEST if most < LARGEST else is_good
        return function.where(is_kept, good, 0.0)

    def _slack(self, formula: Formula, value: Real) -> Operand:
        space = self.writer.space
        rounding = _ROUNDING / space.scenario.end if formula.key.endswith(".rate") else _ROUNDING
        rounding = float(f"{rounding:.0e}")  # so that a change of `end` seldom changes the code
        if not (formula.profiles or space.shared_read([formula.node]) & set(space.degrees) - {TIME.name}):
            return rounding
        slot = self.writer.reserve(1)
        peak = self.function.where(
            self.function.apply("and", value > self.slot(slot), value <= LARGEST), value, self.slot(slot)
        )
        self.function.store("slots", slot, peak)
        return peak * (_PROFILE_OVERSHOOT if formula.profiles else _OVERSHOOT) + rounding


def guarded(name: str, args: tuple[Node, ...], value: Node) -> Node:
    """The value where a draw can have these arguments, and NaN elsewhere; as `if_valid`, but without comparisons."""
    return Call(f"?{name}", (*args, value))
