"""A kernel's Python, written out as LLVM assembly line by line.

Numba infers types, and takes about a second for 70 lines. This reads them from annotations instead, and is a hundred
times as quick, which lets the solvers be compiled without slowing the first run. It takes only plain loops:

- Values are ints, floats, bools, `np.uint64`, flat arrays, `Struct`s and lists of them; tuples only to return several.
- A variable keeps the type that it is first given. `//` and `%` are for ints that are not negative.
- `cells[start:]` is a view. Nothing checks bounds, but for running the kernel as the Python that it is.
- Calls go to other plain functions, to `min`, `max`, `abs`, `int` and `float`, to `math`, and to `language`.

Whole numbers that are known in advance are worked out here, so that LLVM can unroll the loops over them.
"""

import ast
import inspect
import math
import operator as operators
import struct
import textwrap
import typing
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ibm._jit import language
from ibm._jit.language import Fixed, Floats, Ints, Struct, fields_of

_WORD = np.uint64
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "sdiv", ast.Mod: "srem"}
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.LShift: "shl", ast.RShift: "lshr"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_FOLDED = {ast.Add: operators.add, ast.Sub: operators.sub, ast.Mult: operators.mul}
_MATHS: dict[Any, str] = {
    **{getattr(math, name): name for name in ("expm1", "log1p", "erf", "erfc", "lgamma")},
    **{getattr(math, name): f"llvm.{name}.f64" for name in ("sqrt", "exp", "log", "sin", "cos", "pow")},
    np.floor: "llvm.floor.f64",
    np.ceil: "llvm.ceil.f64",
}
_PREAMBLE = """
declare double @llvm.fabs.f64(double)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare i64 @llvm.fptosi.sat.i64.f64(double)
!0 = !{!"memory"}
!1 = !{!"llvm.loop.unroll.runtime.disable"}
!2 = !{!"llvm.loop.vectorize.enable", i1 false}
"""


class _Value(NamedTuple):
    kind: Any  # its annotation; a bool is an int, and a tuple's text is its items
    text: Any

    def __str__(self) -> str:
        return f"{_llvm_type(self.kind)} {self.text}"

    @property
    def is_known(self) -> bool:
        return self.kind is int and isinstance(self.text, int)


KnownFields = Mapping[tuple[type, str], int]


def translate(enter: Callable[..., None], known: KnownFields | None = None) -> str:
    """The assembly of a kernel whose entry point takes a `Struct` and the number of a task.

    It serves only where the `known` fields of structures have those values.
    """
    module = _Module(known or {})
    name = module.function(enter, [_Value(kind, "") for kind in typing.get_type_hints(enter).values()][:2])[0]
    while module.waiting:
        module.lines.append(module.waiting.pop()())
    entry = f"define i32 @{language.ENTRY_NAME}(ptr %result, ptr %error, ptr %worker, i64 %task) {{"
    return "\n".join([_PREAMBLE, *module.lines, entry, f"call void {name}(ptr %worker, i64 %task)", "ret i32 0", "}"])


@cache
def _hints(function: Callable[..., Any]) -> list[Any]:
    return list(typing.get_type_hints(function, include_extras=True).values())


def _kind(annotation: Any) -> Any:
    if typing.get_origin(annotation) is tuple:
        return tuple(map(_kind, typing.get_args(annotation)))
    return int if annotation in (bool, Fixed) else annotation


def _llvm_type(kind: Any) -> str:
    if isinstance(kind, tuple):
        return "{" + ", ".join(map(_llvm_type, kind)) + "}"
    return {int: "i64", _WORD: "i64", float: "double", type(None): "void"}.get(kind, "ptr")


def _constant(number: Any) -> _Value:
    if isinstance(number, float):
        return _Value(float, "0x" + struct.pack(">d", number).hex())
    return _Value(_WORD, int(number.astype(np.int64))) if type(number) is _WORD else _Value(int, int(number))


@cache
def _definition(function: Callable[..., Any]) -> ast.FunctionDef:
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    return definition


def _set_once(definition: ast.FunctionDef) -> set[str]:
    """The variables that only one place assigns. An argument's is its call."""
    names = [node.id for node in ast.walk(definition) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    return {name for name, count in Counter([*names, *(a.arg for a in definition.args.args)]).items() if count == 1}


class _Module:
    def __init__(self, known: KnownFields) -> None:
        self.known = known
        self.lines: list[str] = []
        self.waiting: list[Callable[[], str]] = []  # functions that are called, and not yet written
        self._names: dict[Any, Any] = {}

    def once(self, key: Any, define: Callable[[int], str]) -> int:
        """A number for the key, with its definition added on first use."""
        if key not in self._names:
            self._names[key] = number = len(self._names) + 10
            self.lines.append(define(number))
        return int(self._names[key])

    def access(self, place: Any) -> str:
        """Tells LLVM that a store to an array changes no field, nor one to a field any other."""
        node = self.once(("memory", place), lambda number: f'!{number} = !{{!"{number}", !0, i64 0}}')
        return f"!tbaa !{self.once(('access', place), lambda number: f'!{number} = !{{!{node}, !{node}, i64 0}}')}"

    def function(self, function: Callable[..., Any], given: list[_Value]) -> tuple[str, list[Any], Any]:
        """Its name, and the kinds of its arguments and result. `Any` stands for the kind of the first argument."""
        hints = [given[0].kind if hint is Any else _kind(hint) for hint in _hints(function)]
        fixed = {
            place: value
            for place, (value, hint) in enumerate(zip(given, _hints(function), strict=False))
            if hint == Fixed and value.is_known
        }
        suffix = "".join(f".{place}_{value.text}" for place, value in fixed.items())
        name = f'@"{function.__module__}.{function.__name__}{suffix}"'
        if name not in self._names:
            self._names[name] = name
            self.waiting.append(lambda: _Function(self, function, hints[-1]).text(name, hints[:-1], fixed))
        return name, hints[:-1], hints[-1]


class _Function:
    def __init__(self, module: _Module, function: Callable[..., Any], result: Any) -> None:
        self._module = module
        self._function = function
        self._result = result
        self._head: list[str] = []
        self._body: list[str] = []
        self._variables: dict[str, _Value] = {}
        self._constants: dict[str, _Value] = {}  # variables that hold a known whole number throughout
        self._set_once = _set_once(_definition(function))
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` lead
        self._count = 0

    def text(self, name: str, kinds: list[Any], fixed: Mapping[int, _Value]) -> str:
        definition = _definition(self._function)
        arguments = [_Value(kind, f"%argument{place}") for place, kind in enumerate(kinds)]
        for place, (parameter, argument) in enumerate(zip(definition.args.args, arguments, strict=True)):
            self._assign(ast.Name(parameter.arg), fixed.get(place, argument))
        self._block(definition.body)
        self._body.append("ret void" if self._result is type(None) else "unreachable")
        marks = "nounwind alwaysinline" if self._function in language.INLINED else "nounwind"
        opening = f"define internal {_llvm_type(self._result)} {name}({', '.join(map(str, arguments))}) {marks} {{"
        return "\n".join([opening, *self._head, *self._body, "}"])

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _emit(self, kind: Any, instruction: str) -> _Value:
        name = f"%{self._name()}"
        self._body.append(instruction if kind is type(None) else f"{name} = {instruction}")
        return _Value(kind, name)

    def _allocate(self, kind: Any, space: str = "") -> _Value:
        name = f"%{self._name()}"
        self._head.append(f"{name} = alloca {space or _llvm_type(kind)}")
        return _Value(kind, name)

    def _jump(self, to: str, then: str = "", note: str = "") -> None:
        self._body += [f"br label %{to}{note}", f"{then or self._name()}:"]

    def _branch(self, test: _Value, otherwise: str) -> None:
        """Carry on if it holds."""
        holds, onward = self._truth(test), self._name()
        self._body += [f"br i1 {holds}, label %{onward}, label %{otherwise}", f"{onward}:"]

    def _truth(self, value: _Value) -> str:
        return str(self._emit(int, f"fcmp une {value}, 0.0" if value.kind is float else f"icmp ne {value}, 0").text)

    def _as(self, kind: Any, value: _Value) -> _Value:
        if value.kind is int and kind is float:
            return self._emit(float, f"sitofp {value} to double")
        if value.kind != kind:
            raise TypeError(f"{value.kind} is used as {kind}")
        return value

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (TypeError, KeyError, AttributeError) as error:
                error.add_note(
                    f"in {self._function.__name__}: {ast.unparse(ast.fix_missing_locations(statement)).splitlines()[0]}"
                )
                raise

    def _statement(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                result = self._value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, operator, value):
                self._assign(target, self._value(ast.BinOp(target, operator, value)))
            case ast.If(test, body, orelse):
                otherwise, end = self._name(), self._name()
                self._branch(self._value(test), otherwise)
                self._block(body)
                self._jump(end, otherwise)
                self._block(orelse)
                self._jump(end, end)
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), body, lambda: None)
            case ast.For(target, ast.Call(ast.Name("range"), bounds), body, []):
                self._count_through(target, [self._as(int, self._value(bound)) for bound in bounds], body)
            case ast.Continue() | ast.Break():
                self._jump(self._loops[-1][isinstance(statement, ast.Break)])
            case ast.Return(value):
                self._body += [f"ret {self._returned(value) if value else 'void'}", f"{self._name()}:"]
            case _:
                raise TypeError("a kernel cannot hold this statement")

    def _returned(self, expression: ast.expr) -> _Value:
        value = self._value(expression)
        if not isinstance(self._result, tuple):
            return self._as(self._result, value)
        whole = _Value(self._result, "undef")
        for place, (kind, item) in enumerate(zip(self._result, value.text, strict=True)):
            whole = self._emit(self._result, f"insertvalue {whole}, {self._as(kind, item)}, {place}")
        return whole

    def _loop(
        self, test: Callable[[], _Value], body: list[ast.stmt], step: Callable[[], object], is_fixed: bool = False
    ) -> None:
        """Most loops turn once or twice, so LLVM may unroll only those of a known length, and vectorise fewer."""
        start, onward, end = self._name(), self._name(), self._name()
        self._jump(start, start)
        self._branch(test(), end)
        self._loops.append((onward, end))
        self._block(body)
        self._loops.pop()
        self._jump(onward, onward)
        step()
        hint = self._module.once((self, start), lambda number: f"!{number} = distinct !{{!{number}, !1, !2}}")
        self._jump(start, end, "" if is_fixed else f", !llvm.loop !{hint}")

    def _count_through(self, target: ast.expr, bounds: list[_Value], body: list[ast.stmt]) -> None:
        start, stop, stride = [*([_constant(0)] if len(bounds) == 1 else []), *bounds, _constant(1)][:3]
        counter = ast.Name(f"counter {self._name()}")
        self._assign(counter, start)
        is_falling = isinstance(stride.text, int) and stride.text < 0

        def test() -> _Value:
            return self._compare(ast.Gt if is_falling else ast.Lt, self._value(counter), stop)

        def step() -> None:
            self._assign(counter, self._emit(int, f"add nsw {self._value(counter)}, {stride.text}"))

        is_fixed = all(isinstance(bound.text, int) for bound in bounds)
        self._loop(test, [ast.Assign([target], counter), *body], step, is_fixed)

    def _assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, value.text, strict=True):
                self._assign(part, item)
        elif not (isinstance(target, ast.Name) and target.id == "_"):
            if isinstance(target, ast.Name) and target.id not in self._variables:
                self._variables[target.id] = self._allocate(value.kind)
            if isinstance(target, ast.Name) and target.id in self._set_once and value.is_known:
                self._constants[target.id] = value
            kind, place = self._place(target)
            self._body.append(f"store {self._as(kind, value)}, {place}")

    def _place(self, expression: ast.expr) -> tuple[Any, str]:
        """What a variable, a field or a cell holds, and where."""
        if isinstance(expression, ast.Name):
            variable = self._variables[expression.id]
            return variable.kind, f"ptr {variable.text}"
        assert isinstance(expression, ast.Attribute | ast.Subscript)
        owner = self._value(expression.value)
        if isinstance(expression, ast.Attribute):
            offset, kind = fields_of(owner.kind)[expression.attr]
            cell = self._offset(owner, _constant(offset))
        else:
            kind = {Floats: float, Ints: int}.get(owner.kind) or typing.get_args(owner.kind)[0]
            cell = self._offset(owner, self._value(expression.slice))
        access = (owner.kind, expression.attr) if isinstance(expression, ast.Attribute) else kind
        return _kind(kind), f"{cell}, {self._module.access(access)}"

    def _offset(self, cells: _Value, index: _Value) -> _Value:
        return self._emit(cells.kind, f"getelementptr i64, {cells}, {self._as(int, index)}")

    def _outer(self, expression: ast.expr) -> Any:
        """What a name from outside the function stands for, or None."""
        if isinstance(expression, ast.Name) and expression.id not in self._variables:
            return (self._function.__builtins__ | self._function.__globals__)[expression.id]  # type: ignore[attr-defined]
        if isinstance(expression, ast.Attribute) and (owner := self._outer(expression.value)) is not None:
            return getattr(owner, expression.attr)
        return None

    def _value(self, expression: ast.expr) -> _Value:
        if (known := self._outer(expression)) is not None:
            return self._table(known) if isinstance(known, tuple) else _constant(known)
        match expression:
            case ast.Constant(number):
                return _constant(number)
            case ast.Tuple(items):
                return _Value(tuple, [self._value(item) for item in items])
            case ast.Subscript(cells, ast.Slice(ast.expr() as start, None, None)):
                return self._offset(self._value(cells), self._value(start))
            case ast.Name(name) if name in self._constants:
                return self._constants[name]
            case ast.Attribute(ast.Name(name), field) if (self._variables[name].kind, field) in self._module.known:
                return _constant(self._module.known[self._variables[name].kind, field])
            case ast.Name() | ast.Attribute() | ast.Subscript():
                kind, place = self._place(expression)
                return self._emit(kind, f"load {_llvm_type(kind)}, {place}")
            case ast.BinOp(left, operator, right):
                return self._binary(type(operator), self._value(left), self._value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return self._compare(ast.Eq, self._value(operand), _constant(0))
            case ast.UnaryOp(ast.USub(), operand):
                return self._negative(self._value(operand))
            case ast.Compare(left, [operator], [right]):
                return self._compare(type(operator), self._value(left), self._value(right))
            case ast.Compare(left, [operator, *operators], [right, *others]):
                links: list[ast.expr] = [ast.Compare(left, [operator], [right]), ast.Compare(right, operators, others)]
                return self._value(ast.BoolOp(ast.And(), links))
            case ast.BoolOp(operator, [first, *others]):
                rest = ast.BoolOp(operator, others) if others[1:] else others[0]
                if isinstance(operator, ast.And):
                    return self._choice(first, rest, ast.Constant(False))
                return self._choice(first, ast.Constant(True), rest)
            case ast.IfExp(test, body, orelse):
                return self._choice(test, body, orelse)
            case ast.Call(function, arguments, []):
                return self._call(self._outer(function), [self._value(argument) for argument in arguments])
        raise TypeError("a kernel cannot hold this expression")

    def _table(self, numbers: tuple[float, ...]) -> _Value:
        cells = f"[{len(numbers)} x double] [{', '.join(str(_constant(float(number))) for number in numbers)}]"
        return _Value(Floats, f"@table{self._module.once(numbers, lambda n: f'@table{n} = internal constant {cells}')}")

    def _choice(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> _Value:
        result = ast.Name(f"choice {self._name()}")
        self._statement(ast.If(test, [ast.Assign([result], yes)], [ast.Assign([result], no)]))
        return self._value(result)

    def _negative(self, value: _Value) -> _Value:
        if isinstance(value.text, int):
            return _constant(-value.text)
        return self._emit(value.kind, f"fneg {value}" if value.kind is float else f"sub i64 0, {value.text}")

    def _alike(self, left: _Value, right: _Value) -> tuple[_Value, _Value]:
        kind = float if float in (left.kind, right.kind) else left.kind
        return self._as(kind, left), self._as(kind, right)

    def _binary(self, operator: Any, left: _Value, right: _Value) -> _Value:
        left, right = self._alike(self._as(float, left) if operator is ast.Div else left, right)
        if operator in _FOLDED and left.is_known and right.is_known:
            return _constant(_FOLDED[operator](left.text, right.text))
        if left.kind is float:
            name = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}[operator]
            return self._emit(float, f"{name} contract {left}, {right.text}")
        return self._emit(left.kind, f"{(_ARITHMETIC | _BITWISE)[operator]} {left}, {right.text}")

    def _compare(self, operator: Any, left: _Value, right: _Value) -> _Value:
        left, right = self._alike(left, right)
        name = _COMPARISONS[operator]
        if left.kind is float:
            test = "fcmp une" if name == "ne" else f"fcmp o{name}"
        else:
            test = f"icmp {name}" if name in ("eq", "ne") else f"icmp s{name}"
        return self._emit(int, f"zext i1 {self._emit(int, f'{test} {left}, {right.text}').text} to i64")

    def _select(self, test: _Value, yes: _Value, no: _Value) -> _Value:
        return self._emit(yes.kind, f"select i1 {self._truth(test)}, {yes}, {no}")

    def _call(self, function: Any, arguments: list[_Value]) -> _Value:
        first = arguments[0]
        if function in _MATHS:
            reals = [self._as(float, argument) for argument in arguments]
            name = _MATHS[function]
            self._module.once(name, lambda _: f"declare double @{name}({', '.join('double' for _ in reals)})")
            return self._emit(float, f"call double @{name}({', '.join(map(str, reals))}) memory(none)")
        if function in (min, max):
            for other in arguments[1:]:
                first, other = self._alike(first, other)
                first = self._select(self._compare(ast.Lt if function is min else ast.Gt, other, first), other, first)
            return first
        if function is abs and first.kind is float:
            return self._emit(float, f"call double @llvm.fabs.f64({first})")
        if function is int and first.kind is float:
            return self._emit(int, f"call i64 @llvm.fptosi.sat.i64.f64({first})")
        if function in (int, _WORD):
            return _Value(function, first.text)
        if function is float:
            return self._as(float, first)
        if function.__module__ == language.__name__:
            return self._primitive(function, arguments)
        return self._call_own(function, arguments)

    def _call_own(self, function: Callable[..., Any], arguments: list[_Value]) -> _Value:
        name, kinds, result = self._module.function(function, arguments)
        given = [self._as(kind, argument) for kind, argument in zip(kinds, arguments, strict=True)]
        value = self._emit(result, f"call {_llvm_type(result)} {name}({', '.join(map(str, given))})")
        if not isinstance(result, tuple):
            return value
        return _Value(tuple, [self._emit(kind, f"extractvalue {value}, {place}") for place, kind in enumerate(result)])

    def _primitive(self, function: Callable[..., Any], arguments: list[_Value]) -> _Value:
        first = arguments[0]
        if function is language.scratch:
            return self._allocate(Floats, f"[{first.text:d} x double]")
        if function is language.bits_of:
            return self._emit(int, f"bitcast {first} to i64")
        if function is language.copy:
            target, source = self._offset(first, arguments[1]), self._offset(arguments[2], arguments[3])
            size = self._emit(int, f"shl {self._as(int, arguments[4])}, 3")
            return self._emit(type(None), f"call void @llvm.memcpy.p0.p0.i64({target}, {source}, {size}, i1 false)")
        if function not in (language.call_formulas, language.call_host, language.call_program):
            raise TypeError(f"a translated kernel cannot call {function.__name__}")
        address = self._emit(Struct, f"inttoptr {first} to ptr")
        return self._emit(int, f"call i64 {address.text}({', '.join(map(str, arguments[1:]))})")
