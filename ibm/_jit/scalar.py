"""Formulas as LLVM functions of one point. `Function.apply` follows `ibm._formula.arrays.OPERATIONS`.

A function takes three arrays: the point, slots that it may read and write, and its results. Elementary functions are
the C library's, so that the solvers share no approximation with the engine.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from dataclasses import dataclass

from ibm._formula.arrays import ROUNDING

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_COMPARISONS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq"}
_LIBRARY = {"abs": "fabs", **{name: name for name in ("floor", "sqrt", "exp", "log", "log10", "sin", "cos")}}
_BYTES = struct.Struct(">d").pack
_LONGEST_PRODUCT = 16  # a whole power up to this is multiplied out
_DECLARATIONS = [
    *(f"declare double @llvm.{name}.f64(double)" for name in _LIBRARY.values()),
    "declare double @llvm.pow.f64(double, double)",
    "declare double @llvm.fmuladd.f64(double, double, double)",
    "declare double @tanh(double)",
]


@dataclass(slots=True, eq=False)  # a frozen one takes three times as long to make
class Real:
    """A number within a function. Arithmetic on it writes that function's code, and a comparison gives 1 or 0."""

    function: Function
    name: str

    def __add__(self, other: Operand) -> Real:
        return self.function.apply("+", self, other)

    def __sub__(self, other: Operand) -> Real:
        return self.function.apply("-", self, other)

    def __rsub__(self, other: float) -> Real:
        return self.function.apply("-", other, self)

    def __mul__(self, other: Operand) -> Real:
        return self.function.apply("*", self, other)

    def __truediv__(self, other: Operand) -> Real:
        return self.function.apply("/", self, other)

    def __gt__(self, other: Operand) -> Real:
        return self.function.apply(">", self, other)

    def __ge__(self, other: Operand) -> Real:
        return self.function.apply(">=", self, other)

    def __lt__(self, other: Operand) -> Real:
        return self.function.apply("<", self, other)

    def __le__(self, other: Operand) -> Real:
        return self.function.apply("<=", self, other)

    def __bool__(self) -> bool:
        raise TypeError("a traced number is not known yet: use Function.where")

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Real | float


class Function:
    """Straight-line code, in which equal operations are done once."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._known: dict[str, str] = {}
        self._tests: dict[str, str] = {}  # the bit behind each number that is 1 or 0

    def __len__(self) -> int:
        return len(self._lines)

    def load(self, array: str, index: int) -> Real:
        """A cell of `point` or `slots`, as it was when the function first read it."""
        return Real(self, self._emit(f"load double, ptr {self._cell(array, index)}"))

    def store(self, array: str, index: int, value: Operand) -> None:
        self._lines.append(f"store double {_text(value)}, ptr {self._cell(array, index)}")

    def where(self, test: Operand, yes: Operand, no: Operand) -> Real:
        return self._select(self._truth(test), yes, no)

    def apply(self, name: str, *args: Operand) -> Real:
        first = _text(args[0])
        last = _text(args[-1])
        if name == "*" and _ONE in (first, last):
            return Real(self, last if first == _ONE else first)
        if name == "+" and _ZERO in (first, last):
            return Real(self, last if first == _ZERO else first)
        if name in _ARITHMETIC:
            return Real(self, self._emit(f"{_ARITHMETIC[name]} double {first}, {last}"))
        if name in _COMPARISONS:
            return self._indicator(f"fcmp {_COMPARISONS[name]} double {first}, {last}")
        if name in _LIBRARY:
            return Real(self, self._emit(f"call double @llvm.{_LIBRARY[name]}.f64(double {first})"))
        return self._composite(name, *args)

    def fused(self, first: Operand, second: Operand, added: Operand) -> Real:
        """The product plus `added`, perhaps rounded only once."""
        operands = ", ".join(f"double {_text(operand)}" for operand in (first, second, added))
        return Real(self, self._emit(f"call double @llvm.fmuladd.f64({operands})"))

    def _composite(self, name: str, *args: Operand) -> Real:
        first = args[0]
        last = args[-1]
        match name:
            case "neg":
                return Real(self, self._emit(f"fneg double {_text(first)}"))
            case "tanh":
                return Real(self, self._emit(f"call double @tanh(double {_text(first)})"))
            case "^":
                return self._power(first, last)
            case "and" | "or":
                return self._indicator(f"{name} i1 {self._truth(first)}, {self._truth(last)}")
            case "not":
                return self._indicator(f"xor i1 {self._truth(first)}, true")
            case "where":
                return self.where(*args)
            case "min" | "max":  # NaN passes, from either side
                extreme = self.where(self.apply(">" if name == "min" else "<", first, last), last, first)
                is_constant = not _text(last).startswith("%")
                return extreme if is_constant else self.where(self.apply("==", last, last), extreme, last)
        sign = {"below": -1.0, "above": 1.0}[name]
        factor = self.where(self.apply(">", first, 0.0), 1 + sign * ROUNDING, 1 - sign * ROUNDING)
        return self.apply("+" if name == "above" else "-", factor * first, last)

    def _power(self, base: Operand, exponent: Operand) -> Real:
        if isinstance(exponent, Real) or not (float(exponent).is_integer() and 0 < abs(exponent) <= _LONGEST_PRODUCT):
            return Real(self, self._emit(f"call double @llvm.pow.f64(double {_text(base)}, double {_text(exponent)})"))
        if exponent < 0:
            return self.apply("/", 1.0, self._power(base, -exponent))
        even = self._power(self.apply("*", base, base), exponent // 2) if exponent > 1 else 1.0
        return self.apply("*", even, base if exponent % 2 else 1.0)

    def ask_kernel(self, first_slot: int, task: int, *args: Operand) -> Real:
        """The kernel's answer to a task. The slots hold its entry point, its worker, the answer and the arguments."""
        question = repr((task, *map(_text, args)))
        if question not in self._known:
            entry, worker = (self._pointer(self.load("slots", first_slot + place)) for place in range(2))
            for place, argument in enumerate(args):
                self.store("slots", first_slot + 3 + place, argument)
            self._lines.append(f"call i32 {entry}(ptr null, ptr null, ptr {worker}, i64 {task})")
            answer = self._cell("slots", first_slot + 2)
            self._known[question] = self._emit(f"load double, ptr {answer} ; for {question}")
        return Real(self, self._known[question])

    def text(self, name: str, code: Operand = 0.0) -> str:
        """Its assembly. `code` is the whole number that it returns."""
        returned = self._emit(f"fptosi double {_text(code)} to i64")
        opening = f"define i64 @{name}(ptr %point, ptr %slots, ptr %results) nounwind {{"
        return "\n".join([opening, *self._lines, f"ret i64 {returned}", "}"])

    def _emit(self, instruction: str) -> str:
        if instruction not in self._known:
            self._known[instruction] = name = f"%v{len(self._lines)}"
            self._lines.append(f"{name} = {instruction}")
        return self._known[instruction]

    def _cell(self, array: str, index: int) -> str:
        return self._emit(f"getelementptr double, ptr %{array}, i64 {index}")

    def _pointer(self, address: Real) -> str:
        return self._emit(f"inttoptr i64 {self._emit(f'bitcast double {address.name} to i64')} to ptr")

    def _truth(self, value: Operand) -> str:
        return self._tests.get(_text(value)) or self._emit(f"fcmp une double {_text(value)}, 0.0")

    def _select(self, bit: str, yes: Operand, no: Operand) -> Real:
        return Real(self, self._emit(f"select i1 {bit}, double {_text(yes)}, double {_text(no)}"))

    def _indicator(self, instruction: str) -> Real:
        bit = self._emit(instruction)
        number = self._select(bit, 1.0, 0.0)
        self._tests[number.name] = bit
        return number


def module_text(functions: Iterable[str]) -> str:
    return "\n".join([*_DECLARATIONS, *functions])


def _text(value: Operand) -> str:
    return value.name if isinstance(value, Real) else "0x" + _BYTES(value).hex()


_ZERO = _text(0.0)
_ONE = _text(1.0)
