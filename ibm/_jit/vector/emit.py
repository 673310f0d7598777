"""A traced program, written out as an LLVM function that loops over a tile, a vector of lanes at a time."""

import struct
from collections import ChainMap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ibm._jit import machine
from ibm._jit.lanes import LANES, WIDTH
from ibm._jit.vector.graph import BITS, FALSE, MASK, REAL, VALID, Value
from ibm._jit.vector.schedule import Merger, early_loops, in_order

_ARGUMENTS = "ptr noalias %tile, i64 %count, ptr noalias %shared, ptr noalias %sums, ptr %desk, ptr %enter, ptr %worker"
_ATTRIBUTES = f'nounwind "min-legal-vector-width"="{64 * WIDTH}"'
_NARROW = 4  # lanes in a vector without AVX-512: at twice that, LLVM spends a third of its code on reshaping masks
_SPANS = {_NARROW: 33, WIDTH: 60}  # cycles of a chain in one loop, by the lanes in a vector; found by trial
RARELY = '!{!"branch_weights", i32 1, i32 9999}'
ARITY = {"fabs": 1, "floor": 1, "sqrt": 1, "minnum": 2, "maxnum": 2, "fmuladd": 3, "sin": 1, "cos": 1}

Sum = tuple[int, Value, Value]  # the index of a sum, the lanes that add to it, and what they add


@dataclass
class Program:
    """What to do with each lane. All columns are read before any is written."""

    stores: dict[int, Value] = field(default_factory=dict)  # by column
    sums: list[Sum] = field(default_factory=list)
    again: Value = FALSE  # while it holds in any lane of a vector, that vector is run once more
    broken: Value = FALSE  # where it holds, the program writes only `report` and returns 1 + the vector's first lane
    report: dict[int, Value] = field(default_factory=dict)

    def columns_read(self) -> set[int]:
        return {value.detail for value in self.values() if value.op == "column"}

    def values(self) -> list[Value]:
        reported = () if self.broken is FALSE else (self.broken, *self.report.values())
        return in_order([*self.stores.values(), *_terms(self.sums), self.again, *reported])


def module_text(programs: Iterable[Program]) -> str:
    """LLVM assembly in which the programs are the functions `program0`, `program1`, ..."""
    lines = []
    for width in (_NARROW, WIDTH):
        reals = f"<{width} x double>"
        lines += [f"declare {reals} @llvm.{name}.v{width}f64({', '.join([reals] * n)})" for name, n in ARITY.items()]
        lines.append(f"declare double @llvm.vector.reduce.fadd.v{width}f64(double, {reals})")
    is_wide = "+avx512f" in machine.this_machine().features.split(",")
    for index, program in enumerate(programs):
        asks_kernel = any(value.op == "service" for value in program.values())  # which serves `WIDTH` lanes at once
        lines.append(_Writer(WIDTH if is_wide or asks_kernel else _NARROW).function(f"program{index}", program))
    return "\n".join(lines)


def _terms(sums: list[Sum]) -> list[Value]:
    return [value for _, mask, term in sums for value in (mask, term)]


class _Writer:
    """Writes what is the same in all lanes first, and then loops over the queue of vectors that are still to run."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._vectors = LANES // width
        self._reals = self._vector(REAL)
        self._allocations = [f"%queue = alloca [{self._vectors} x i64]", "%unused = alloca i64"]
        self._before: list[str] = []
        self._loop: list[str] = []
        self._loop_text: list[str] = []  # of the earlier loops
        self._first = ""  # the vector's first lane
        self._repeats = False
        self._merge = Merger()
        self._names: dict[Value, str] = {}  # within the loop that is being written
        self._kept: dict[Value, str] = {}  # by an earlier loop, at this address
        self._count = 0

    def function(self, name: str, program: Program) -> str:
        sums = [(index, mask & VALID, term) for index, mask, term in program.sums]
        masks = [mask & VALID for mask in (program.again, program.broken) if mask is not FALSE]
        roots = [self._merge(value) for value in (*program.stores.values(), *_terms(sums), *masks)]
        loops = early_loops(roots, _SPANS[self._width])
        self._repeats = program.again is not FALSE
        for index, values in enumerate(loops):
            self._open(index)
            self._keep(values)
            self._close(index)
        after = self._last_loop(len(loops), program, roots, sums)
        lines = [*self._allocations, *self._before, *self._head(len(loops)), *self._loop_text, *self._loop, *after]
        return "\n".join([f"define i64 @{name}({_ARGUMENTS}) {_ATTRIBUTES} {{", "entry:", *lines, "}"])

    def _head(self, last: int) -> list[str]:
        everyone = ", ".join(f"i64 {self._width * place}" for place in range(self._vectors))
        return [
            f"store <{self._vectors} x i64> <{everyone}>, ptr %queue, align 8" if self._repeats else "",
            f"%padded = add i64 %count, {self._width - 1}",
            f"%vectors = udiv i64 %padded, {self._width}",
            "br label %ready",
            "ready:",
            "br label %start0",
            "start0:",
            f"%queued = phi i64 [%vectors, %ready], [%holds, %start{last + 1}]",
        ]

    def _last_loop(self, index: int, program: Program, roots: list[Value], sums: list[Sum]) -> list[str]:
        """Write the loop that checks and stores, and return the blocks that follow it."""
        self._open(index)
        self._loop.insert(1, f"%held = phi i64 [0, %start{index}], [%holds, %tail{index}]")
        for value in roots:
            self._name(value)
        halt = self._halt(program)
        self._store(program.stores)
        totals = [line for term in sums for line in self._accumulate(index, *term)]
        self._requeue(program.again)
        self._close(index)
        assert not (sums and self._repeats), "a lane that is run again would be summed again"
        leave = ["%is_over = icmp eq i64 %holds, 0", "br i1 %is_over, label %done, label %start0"]
        return [*totals, *leave, *halt, "done:", "ret i64 0"]

    def _open(self, index: int) -> None:
        self._loop_text += [*self._loop, f"br label %loop{index}"]
        self._loop = [f"loop{index}:", f"%turn{index} = phi i64 [0, %start{index}], [%next{index}, %tail{index}]"]
        place = self._add(self._loop, f"getelementptr i64, ptr %queue, i64 %turn{index}")
        self._first = self._add(
            self._loop, f"load i64, ptr {place}" if self._repeats else f"mul i64 %turn{index}, {self._width}"
        )
        self._forget_lanes()

    def _close(self, index: int) -> None:
        self._loop += [f"br label %tail{index}", f"tail{index}:", f"%next{index} = add i64 %turn{index}, 1"]
        more = self._add(self._loop, f"icmp slt i64 %next{index}, %queued")
        self._loop += [f"br i1 {more}, label %loop{index}, label %start{index + 1}", f"start{index + 1}:"]

    def _forget_lanes(self) -> None:
        self._names = {value: name for value, name in self._names.items() if not value.varies}

    def _keep(self, values: list[Value]) -> None:
        for value, text in [(value, self._typed(value)) for value in values]:
            self._kept[value] = self._add(self._allocations, f"alloca [{LANES} x {self._cell(value)}], align 64")
            if self._is_widened(value):
                text = f"{self._vector(BITS)} {self._add(self._loop, f'sext {text} to {self._vector(BITS)}')}"
            self._loop.append(f"store {text}, ptr {self._kept_address(value)}, align 2")

    def _recall(self, value: Value) -> str:
        kind = self._vector(BITS if self._is_widened(value) else value.type)
        name = self._add(self._loop, f"load {kind}, ptr {self._kept_address(value)}, align 2")
        return self._add(self._loop, f"icmp slt {kind} {name}, zeroinitializer") if self._is_widened(value) else name

    def _is_widened(self, value: Value) -> bool:
        """Whether it is a mask that the processor holds in whole lanes, and so is best stored that way."""
        return value.type == MASK and self._width == _NARROW

    def _cell(self, value: Value) -> str:
        return BITS if self._is_widened(value) else "i8" if value.type == MASK else value.type

    def _kept_address(self, value: Value) -> str:
        return self._add(self._loop, f"getelementptr {self._cell(value)}, ptr {self._kept[value]}, i64 {self._first}")

    def _requeue(self, again: Value) -> None:
        place = self._add(self._loop, "getelementptr i64, ptr %queue, i64 %held")
        repeats = self._add(self._loop, f"zext i1 {self._any(again)} to i64")
        self._loop += [f"store i64 {self._first}, ptr {place}"] * (again is not FALSE)
        self._loop.append(f"%holds = add i64 %held, {repeats}")

    def _halt(self, program: Program) -> list[str]:
        """Branch off where a lane is broken, and return the block that reports it."""
        self._loop += [f"br i1 {self._any(program.broken)}, label %halt, label %sound", "sound:"]
        sound = self._loop
        names = dict(self._names)
        halt = self._loop = ["halt:"]
        self._store({} if program.broken is FALSE else program.report)
        self._loop = sound
        self._names = {**names, **{key: name for key, name in self._names.items() if not key.varies}}
        return [*halt, f"%code = add i64 {self._first}, 1", "ret i64 %code"]

    def _any(self, mask: Value) -> str:
        if mask is FALSE:
            return "false"
        bits = self._add(self._loop, f"bitcast {self._typed(mask & VALID)} to i{self._width}")
        return self._add(self._loop, f"icmp ne i{self._width} {bits}, 0")

    def _store(self, stores: dict[int, Value]) -> None:
        for index, text in [(index, self._typed(value)) for index, value in stores.items()]:
            self._loop.append(f"store {text}, ptr {self._address(self._loop, self._lanes(), index * LANES)}, align 8")

    def _lanes(self) -> str:
        return self._add(self._loop, f"getelementptr double, ptr %tile, i64 {self._first}")

    def _accumulate(self, loop: int, index: int, mask: Value, term: Value) -> list[str]:
        """Keep a running sum for each lane, and return the lines that add these to the result in a fixed order."""
        reals = self._reals
        so_far = f"%sum{len(self._loop)}"
        wanted = self._add(self._loop, f"select {self._typed(mask)}, {self._typed(term)}, {reals} zeroinitializer")
        running = self._add(self._loop, f"fadd {reals} {so_far}, {wanted}")
        self._loop.insert(1, f"{so_far} = phi {reals} [zeroinitializer, %start{loop}], [{running}, %tail{loop}]")
        after: list[str] = []
        place = self._address(after, "%sums", index)
        start = self._add(after, f"load double, ptr {place}")
        reduction = f"@llvm.vector.reduce.fadd.v{self._width}f64(double {start}, {reals} {running})"
        result = self._add(after, f"call reassoc double {reduction}")
        return [*after, f"store double {result}, ptr {place}"]

    def _typed(self, value: Value) -> str:
        return f"{self._vector(value.type)} {self._name(value)}"

    def _name(self, root: Value) -> str:
        root = self._merge(root)
        for value in in_order([root], ChainMap(self._names, self._kept)):
            self._names[value] = self._write(value, self._loop if value.varies else self._before)
        if root not in self._names:
            self._names[root] = self._recall(root)
        return self._names[root]

    def _write(self, value: Value, lines: list[str]) -> str:
        typed = [self._typed(arg) for arg in value.args]
        match value.op:
            case "constant":
                return self._literal(value)
            case "column":
                return self._load(lines, self._lanes(), value.detail * LANES)
            case "slot":
                number = self._add(lines, f"load double, ptr {self._address(lines, '%shared', value.detail)}")
                return self._spread(lines, REAL, number)
            case "valid":
                left = self._add(lines, f"sub i64 %count, {self._first}")
                places = ", ".join(f"i64 {lane}" for lane in range(self._width))
                return self._add(lines, f"icmp sgt {self._vector(BITS)} {self._spread(lines, BITS, left)}, <{places}>")
            case "service":
                return self._serve(lines, value.detail, typed)
            case "intrinsic":
                return self._call(lines, value.detail, *typed)
            case "library":
                return self._call_library(lines, value, typed)
            case "bitcast":
                return self._add(lines, f"bitcast {typed[0]} to {self._vector(value.type)}")
            case "select" | "fneg":
                return self._add(lines, f"{value.op} {', '.join(typed)}")
        return self._add(lines, f"{value.op} {typed[0]}, {self._name(value.args[1])}")

    def _serve(self, lines: list[str], task: int, typed: list[str]) -> str:
        """Lay the arguments on the desk, call the kernel as numba would, and read the answers from the first row."""
        lines.append(f"store {typed[0]}, ptr %desk, align 8")
        wanted = f"{self._vector(MASK)} {self._add(lines, f'fcmp one {typed[0]}, zeroinitializer')}"
        with self._if_any(lines, wanted):
            for row, text in enumerate(typed[1:], 1):
                lines.append(f"store {text}, ptr {self._address(lines, '%desk', row * WIDTH)}, align 8")
            self._add(lines, f"call i32 %enter(ptr %unused, ptr %unused, ptr %worker, i64 {task})")
        return self._load(lines, "%desk", 0)

    def _call(self, lines: list[str], name: str, *typed: str) -> str:
        return self._add(lines, f"call {self._reals} @llvm.{name}.v{self._width}f64({', '.join(typed)})")

    def _call_library(self, lines: list[str], value: Value, typed: list[str]) -> str:
        mask, argument, otherwise = typed
        cell = self._add(self._allocations, f"alloca {self._reals}")
        lines.append(f"store {otherwise}, ptr {cell}")
        with self._if_any(lines, mask, f", !prof {RARELY}"):
            result = self._call(lines, value.detail, argument)
            chosen = self._add(lines, f"select {mask}, {self._reals} {result}, {otherwise}")
            lines.append(f"store {self._reals} {chosen}, ptr {cell}")
        return self._add(lines, f"load {self._reals}, ptr {cell}")

    @contextmanager
    def _if_any(self, lines: list[str], mask: str, hint: str = "") -> Iterator[None]:
        """What is written within is skipped unless the mask holds in some lane."""
        bits = self._add(lines, f"bitcast {mask} to i{self._width}")
        test = self._add(lines, f"icmp ne i{self._width} {bits}, 0")
        label = self._count
        lines += [f"br i1 {test}, label %then{label}, label %after{label}{hint}", f"then{label}:"]
        yield
        lines += [f"br label %after{label}", f"after{label}:"]

    def _vector(self, type: str) -> str:
        return f"<{self._width} x {type}>"

    def _literal(self, value: Value) -> str:
        if value.type == REAL:
            number = "0x" + struct.pack(">d", value.detail).hex()
        else:
            number = str(value.detail - 2**64 * (value.detail >= 2**63))
        return "<" + ", ".join([f"{value.type} {number}"] * self._width) + ">"

    def _load(self, lines: list[str], base: str, offset: int) -> str:
        return self._add(lines, f"load {self._reals}, ptr {self._address(lines, base, offset)}, align 8")

    def _address(self, lines: list[str], base: str, offset: int) -> str:
        return self._add(lines, f"getelementptr double, ptr {base}, i64 {offset}")

    def _spread(self, lines: list[str], type: str, number: str) -> str:
        kind = self._vector(type)
        first = self._add(lines, f"insertelement {kind} undef, {type} {number}, i32 0")
        return self._add(lines, f"shufflevector {kind} {first}, {kind} undef, {self._vector('i32')} zeroinitializer")

    def _add(self, lines: list[str], instruction: str) -> str:
        self._count += 1
        lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"
