"""A translated kernel does what its Python does."""

import math

import numpy as np
import pytest

from ibm._jit.language import ENTRY_NAME, Fixed, Floats, Ints, Struct, bits_of, call_entry, scratch
from ibm._jit.machine import Library, this_machine
from ibm._jit.translate import translate
from ibm._scenario.path import mix

WEIGHTS = (0.5, -1.25, 3)
SIZE = 4


class Part(Struct):
    gain: float
    is_used: bool


class Job(Struct):
    given: Floats
    found: Floats
    counts: Ints
    parts: list[Part]
    count: int


def divided(a: int, b: int) -> tuple[int, float]:
    return a // b, a % b


def factorial(n: int) -> int:
    return 1 if n < 2 else n * factorial(n - 1)


def note(job: Job, value: float) -> None:
    job.found[job.count] = value
    job.count += 1


def enter(job: Job, task: int) -> None:
    x, y = job.given[0], job.given[1:][0]
    whole, rest = divided(task, 3)
    note(job, whole / 2 + rest - factorial(task) * -x)
    note(job, min(x, y, 1) + max(task, 2) * abs(y) + np.floor(x) + int(y) + float(task))
    note(job, math.exp(x) + math.expm1(y) + math.log(math.sqrt(x * x + 1)) + math.erfc(y) + math.pow(2, x))
    note(job, (x < y <= 1) + 2 * (x > 0 or not y > 0) + 4 * (x != y and task == 5) + 8 * (task & 1 ^ task >> 1))
    local = scratch(SIZE)
    for place in range(SIZE - 1, -1, -1):
        local[place] = place * x
    for place in range(3):
        part = job.parts[place]
        if not part.is_used:
            continue
        part.gain *= WEIGHTS[place] + local[place]
        job.counts[place] -= 1
    turns = 0
    while True:
        turns += 2
        if turns > task:
            break
        if x < -math.inf:
            return
    note(job, turns + job.parts[2].gain + job.counts[0])
    note(job, int(mix(np.uint64(bits_of(abs(x)))) >> np.uint64(12)))


def compiled(function):
    machine = this_machine()
    return Library(machine.object_code(machine.optimised(translate(function))))


def test_compiled_and_interpreted_agree():
    library, rng = compiled(enter), np.random.default_rng(1)
    for task in rng.integers(0, 9, 200).tolist():
        given = rng.normal(0, 2, 2)
        plain, fast = (
            Job(
                given=given,
                found=np.zeros(6),
                counts=np.arange(3),
                parts=[Part(gain=2, is_used=k != 1) for k in range(3)],
            )
            for _ in range(2)
        )
        with np.errstate(over="ignore"):
            enter(plain, task)
        call_entry(library.address(ENTRY_NAME), fast, task)
        assert fast.count == plain.count == 6
        np.testing.assert_allclose(fast.found[:5], plain.found[:5], rtol=1e-12, atol=1e-12)
        assert fast.found[5] == plain.found[5]


def summed(job: Job, count: Fixed) -> float:
    total = 0.0
    for place in range(count):
        total += job.given[place]
    return total


def counted_down(count: Fixed) -> int:
    """Neither is a constant, though both start as one."""
    turns = 0
    while count > 0:
        count -= 2
        turns += 1
    return turns


def with_known_count(job: Job, task: int) -> None:
    count = job.count
    job.found[0], job.found[1], job.found[2] = summed(job, count), summed(job, count - 1), summed(job, task)
    job.found[3] = counted_down(count)


@pytest.mark.parametrize("known", [{}, {(Job, "count"): 3}])
def test_known_fields_and_fixed_arguments_change_no_result(known):
    machine, assembly = this_machine(), translate(with_known_count, known)
    library = Library(machine.object_code(machine.optimised(assembly)))
    job = Job(given=np.array([1.0, 10, 100, 1000]), found=np.zeros(4), count=3)
    call_entry(library.address(ENTRY_NAME), job, 4)
    assert job.found.tolist() == [111, 11, 1111, 2]
    assert sum("summed" in line for line in assembly.splitlines() if line.startswith("define")) == (3 if known else 1)


def changes_type(job: Job, task: int) -> None:
    total = 0
    total += job.given[task]


def makes_a_list(job: Job, task: int) -> None:
    job.count = len([task])


@pytest.mark.parametrize(("function", "line"), [(changes_type, "total += "), (makes_a_list, "len")])
def test_what_cannot_be_translated_is_refused_with_its_line(function, line):
    with pytest.raises(TypeError) as refusal:
        translate(function)
    assert line in refusal.value.__notes__[0]
