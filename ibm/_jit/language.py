"""The few things that a kernel is written with. Each works as it stands; `native.py` and `translate.py` compile it."""

import ctypes
import typing
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Fixed = Annotated[int, "fixed"]  # an argument: `translate.py` writes the function anew for each constant that it is
Function = TypeVar("Function", bound=Callable[..., Any])

COMPILED: list[Callable[..., Any]] = []
INLINED: set[Callable[..., Any]] = set()
_INT = ctypes.c_int64
_NO_BYTES = ctypes.c_char * 0
PROGRAM = ctypes.CFUNCTYPE(_INT, *[_INT] * 7)
ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, *[_INT] * 4)  # as numba calls: result, exception, worker, task
PACK_WIDTH = 8
_LINE = 8  # cells in a line of the processor's cache
ENTRY_NAME = "ibm_enter"
REQUEST = ctypes.CFUNCTYPE(None, _INT, _INT)
_FORMULAS = ctypes.CFUNCTYPE(*[_INT] * 4)


def compiled(function: Function) -> Function:
    """Mark a function as part of the kernel."""
    COMPILED.append(function)
    return function


def inlined(function: Function) -> Function:
    """Have `translate.py` write a function out in its callers: a hot one, which LLVM would find too long for that."""
    INLINED.add(function)
    return function


def address_of(cells: NDArray[Any]) -> int:
    """Several times as quick as NumPy's way."""
    try:
        return ctypes.addressof(_NO_BYTES.from_buffer(cells))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or strided
        return cells.ctypes.data


def unshared(size: int, kind: type = np.float64) -> NDArray[Any]:
    """Zeros that start on a line of the processor's cache, and share none with what another thread may write."""
    cells: NDArray[Any] = np.zeros(size + 2 * _LINE, kind)
    return cells[-address_of(cells) // 8 % _LINE :][:size]


class Struct:
    """Annotated fields of 8 bytes each, which Python and compiled code both see.

    A field is an int, a bool, a float, a flat array, a Struct or a list of Structs. Compiled code holds a bare pointer
    to the last three, so an array or a list takes effect only when it is assigned.
    """

    if typing.TYPE_CHECKING:
        address: int

    def __init__(self, **values: Any) -> None:
        fields = fields_of(type(self))  # type: ignore[arg-type]
        cells = unshared(len(fields), np.int64)
        floats = cells.view(np.float64)
        self.__dict__.update(address=address_of(cells), _fields=fields, _ints=cells, _floats=floats, _pointers={})
        for name, value in values.items():
            setattr(self, name, value)

    if not typing.TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            try:
                place, kind = self._fields[name]
            except KeyError:
                raise AttributeError(name) from None
            return self._floats[place] if kind is float else self._ints.item(place)

        def __setattr__(self, name: str, value: Any) -> None:
            place, kind = self._fields[name]
            if kind is float:
                self._floats[place] = value
            elif kind is int or kind is bool:
                self._ints[place] = value
            else:
                self.__dict__[name] = value
                if isinstance(value, list):
                    value = self._pointers[name] = np.array([item.address for item in value], np.int64)
                self._ints[place] = value.address if isinstance(value, Struct) else address_of(value)


@cache
def fields_of(struct: type) -> dict[str, tuple[int, Any]]:
    """Each field's place and annotation."""
    return {name: (place, kind) for place, (name, kind) in enumerate(typing.get_type_hints(struct).items())}


def call_program(
    program: int, tile: Floats, count: int, shared: Floats, sums: Floats, desk: Floats, enter: int, worker: Any
) -> int:
    """Run the traced program at this address."""
    arrays = [array.ctypes.data for array in (shared, sums, desk)]
    return int(PROGRAM(program)(tile.ctypes.data, count, *arrays, enter, worker.address))


def call_formulas(function: int, point: Floats, slots: Floats, results: Floats) -> int:
    """Run the function of `scalar.py` at this address."""
    return int(_FORMULAS(function)(point.ctypes.data, slots.ctypes.data, results.ctypes.data))


def scratch(size: int) -> Floats:
    """Cells of no particular value, which last until the function returns. `size` is a constant."""
    return np.full(size, np.nan)


def bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def call_host(host: int, request: int, argument: int) -> None:
    """Call the Python function at this address."""
    REQUEST(host)(request, argument)


def call_entry(enter: int, worker: Any, task: int) -> None:
    """Call the kernel's entry point at this address."""
    unused = (_INT * 2)()
    ENTRY(enter)(ctypes.addressof(unused), ctypes.addressof(unused) + 8, worker.address, task)


def mark(marks: Ints, flags: Floats, first: int, count: int, low: float, high: float) -> int:
    """Note for `pack` which of `count` flags lie from `low` to `high`, and return how many do."""
    tested = flags[first : first + count]
    marks[:count] = (low <= tested) & (tested <= high)
    return int(marks[:count].sum())


def pack(target: Floats, to: int, source: Floats, start: int, marks: Ints, count: int) -> None:
    """Copy those of `count` numbers that are marked. The `PACK_WIDTH` cells after them may be overwritten."""
    chosen = source[start : start + count][marks[:count] != 0]
    target[to : to + len(chosen)] = chosen


def copy(target: Floats, to: int, source: Floats, start: int, count: int) -> None:
    """The two stretches do not overlap."""
    target[to : to + count] = source[start : start + count]


def prefetch(cells: Floats, place: int) -> None:
    """Tell the processor that this cell, which need not exist, will soon be read."""
