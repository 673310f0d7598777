"""Every kernel and the generated programs, compiled for other systems, call only what those systems have.

Nothing is run: LLVM loads a call to a name that it cannot find as a call to address 0, so the names are the risk.
"""

import ast
import importlib
import io
from functools import cache
from pathlib import Path

import llvmlite.binding as llvm
import pytest
from elftools.elf.elffile import ELFFile
from helpers import scenario
from macholib.MachO import MachO
from macholib.SymbolTable import SymbolTable

import ibm
from ibm._formula.arrays import OPERATIONS
from ibm._formula.draws import DISTRIBUTIONS
from ibm._jit import cache as jit_cache
from ibm._jit.machine import Machine, this_machine

# From C99's <math.h> and <string.h>, which Microsoft's UCRT, Apple's libSystem and glibc all export.
C_RUNTIME = {
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "sin", "sinh", "tan", "tanh"),
    *("exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "pow", "sqrt", "cbrt", "hypot", "frexp", "ldexp"),
    *("erf", "erfc", "lgamma", "tgamma", "fabs", "fma", "fmax", "fmin", "fmod", "copysign", "nextafter"),
    *("ceil", "floor", "nearbyint", "rint", "lrint", "llrint", "round", "trunc", "memcpy", "memmove", "memset"),
}
APPLE = {"__sincos_stret", "__exp10", "__bzero", "bzero", "memset_pattern16"}
# The oldest processor of each kind, as that leaves the most to library calls; and what else the system offers.
SYSTEMS = {
    "Windows": (Machine("x86_64-pc-windows-msvc-elf", "x86-64"), {"__chkstk"}),  # llvmlite loads ELF there
    "macOS on Intel": (Machine("x86_64-apple-darwin", "core2"), APPLE),
    "macOS on Apple silicon": (Machine("arm64-apple-darwin", "apple-m1"), APPLE),
    "Linux on aarch64": (Machine("aarch64-unknown-linux-gnu", "generic"), {"sincos", "exp10"}),
}
FUNCTIONS = [f"{name}(x)" for name in ("abs", "floor", "sqrt", "exp", "log", "log10", "sin", "cos", "tanh")]
DRAWS = [f"{name}({', '.join(['1'] * len(each.arguments))})" for name, each in DISTRIBUTIONS.items()]
EVERY_OPERATION = f"""
time = {{ end = 0.1, record = 0.1 }}
traits.x = {{ range = [1, 2], bins = 4, drift = "food - x^1.5 / max(x, 1.2)", noise = "0.1 * min(x, 1.5)" }}
environment.food = {{ initial = 1, drift = "-food" }}
totals.mixed = "where(x > 1.5 and not x > 1.9 or x <= 1.1, {" + ".join(FUNCTIONS)}, 0)"
initial = [{{ count = 10, traits.x = "uniform(1, 2)" }}]
events.deaths = {{ rate = "0.1 * x", dies = true }}
"""
EVERY_DRAW = f'events.births = {{ rate = 1, offspring = 1, newborn.x = "{" + ".join(DRAWS)}" }}'
PAIRS = """
time = { end = 0.1, record = 0.1 }
traits.x.range = [1, 2]
interactions.crowd = "exp(-(x - other.x)^2)"
initial = [{ count = 10, traits.x = "uniform(1, 2)" }]
events.deaths = { rate = "0.1 * crowd", dies = true }
"""


def kernels():
    """Each `Kernel` that the package makes, by its module and name."""
    found = {}
    package = Path(ibm.__file__).parent
    for file in sorted(package.rglob("*.py")):
        text = file.read_text(encoding="utf-8")
        calls = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)] if "Kernel(" in text else []
        made = sum(ast.unparse(call.func).rpartition(".")[2] == "Kernel" for call in calls)
        if made and "ibm._jit" in text:
            module = importlib.import_module(".".join(["ibm", *file.relative_to(package).with_suffix("").parts]))
            own = {name: value for name, value in vars(module).items() if isinstance(value, jit_cache.Kernel)}
            assert len(own) >= made, f"{file} must keep each of its kernels at the top level, to be tested here"
            found |= {f"{module.__name__}.{name}": kernel for name, kernel in own.items()}
    return found


KERNELS = kernels()


@pytest.fixture(params=SYSTEMS)
def system(request):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(SYSTEMS[request.param][0].triple)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite cannot compile for {request.param}")
    return SYSTEMS[request.param]


def needed_names(code, folder):
    """The symbols that an object file uses and does not define."""
    if code.startswith(b"\x7fELF"):
        symbols = ELFFile(io.BytesIO(code)).get_section_by_name(".symtab").iter_symbols()
        return {symbol.name for symbol in symbols if symbol.name and symbol["st_shndx"] == "SHN_UNDEF"}
    (folder / "code.o").write_bytes(code)
    return {name.decode().removeprefix("_") for _, name in SymbolTable(MachO(str(folder / "code.o"))).undefsyms}


def unresolved(system, assembly, folder, effort=0):
    machine, offered = system
    return needed_names(machine.object_code(assembly, effort), folder) - C_RUNTIME - offered


@cache
def optimised_plainly(name):
    """Without this processor's features: LLVM aborts on AVX-512's packing where the target has none."""
    return Machine(this_machine().triple).optimised(KERNELS[name].assembly())


@pytest.fixture(scope="module")
def programs():
    """All the assembly that the engine and the solvers generate for a scenario that uses every function and draw."""
    assert {name for name in OPERATIONS if name.isalnum() and name not in EVERY_OPERATION} == {"neg", "below", "above"}
    texts, original = [], jit_cache._file

    def note_programs(kind, *depends_on):
        if kind == "programs":
            texts.append(depends_on[0])
        return original(kind, *depends_on)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit_cache, "_file", note_programs)
        ibm.simulate(scenario(EVERY_OPERATION + EVERY_DRAW), seed=1)
        ibm.simulate(scenario(PAIRS), seed=1, method="exact")
        for method in ("pde", "renewal"):
            ibm.solve(scenario(EVERY_OPERATION), method, tolerance=0.5)
    assert texts
    return texts


def test_the_search_finds_the_kernel_of_the_engine():
    assert "ibm._engine.compiled.KERNEL" in KERNELS


@pytest.mark.parametrize("name", [name for name, kernel in KERNELS.items() if not kernel._known])
def test_a_kernel_needs_only_the_c_runtime(name, system, tmp_path):
    """Optimised once, and then compiled with the least effort: a tenth of the cost of the long test, which has all."""
    assert unresolved(system, optimised_plainly(name), tmp_path) == set()


def test_generated_programs_need_only_the_c_runtime(programs, system, tmp_path):
    assert set().union(*(unresolved(system, text, tmp_path) for text in programs)) == set()


@pytest.mark.long
def test_all_code_as_each_system_compiles_it(programs, system, tmp_path):
    machine = system[0]
    texts = [*programs, *(machine.optimised(kernel.assembly(machine.features)) for kernel in KERNELS.values())]
    assert set().union(*(unresolved(system, text, tmp_path, effort=2) for text in texts)) == set()


@pytest.mark.long
@pytest.mark.parametrize(("processor", "features"), [("haswell", "+avx2"), ("skylake-avx512", "+avx2,+avx512f")])
@pytest.mark.parametrize("system", ["Windows"], indirect=True)
def test_the_kernels_for_wide_vectors(system, processor, features, tmp_path):
    machine = Machine(system[0].triple, processor, features)
    texts = [machine.optimised(kernel.assembly(features)) for kernel in KERNELS.values()]
    assert set().union(*(unresolved((machine, system[1]), text, tmp_path, effort=2) for text in texts)) == set()


def test_a_call_outside_the_c_runtime_is_found(system, tmp_path):
    """One that the assembly names, one that LLVM adds for long division, and a probe that Windows takes for a name."""
    assembly = """
        declare double @numba_gamma(ptr, i128)
        define double @f(i128 %a, i128 %b) "probe-stack"="inline-asm" {
            %frame = alloca [10000 x double]
            %ratio = udiv i128 %a, %b
            %value = call double @numba_gamma(ptr %frame, i128 %ratio)
            ret double %value
        }"""
    probe = {"inline-asm"} if "windows" in system[0].triple else set()
    assert unresolved(system, assembly, tmp_path) == {"numba_gamma", "__udivti3"} | probe
