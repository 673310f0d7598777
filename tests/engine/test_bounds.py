"""Compiled code stays within its arrays.

It holds bare pointers, of which numba's own check knows nothing. So the machine code is run between pages of memory
that it may not touch, and the kernel is run as Python, where NumPy checks each index.
"""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import ibm
from ibm._engine import Engine
from ibm._scenario.edit import timed
from ibm._scenario.files import bundled

# Between them: noise, states, profiles, conditions, an environment, and events on a schedule and on the path.
VARIED = ["bass", "predator_prey", "plaice", "random_environment", "reserves"]
ALL = [*bundled(), *map(str, sorted(ROOT.glob("tests/cases/pairs/*.toml")))]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")


def run_fenced(*words, code=None):
    script = Path(__file__).with_name("fenced.py")
    command = ["-c", f"import sys; sys.path.append({str(script.parent)!r}); {code}"] if code else [script, *words]
    return subprocess.run([sys.executable, *command], capture_output=True, text=True, check=False)


@posix
@pytest.mark.parametrize(
    ("side", "names"),
    [("after", VARIED), *(pytest.param(side, ALL, marks=pytest.mark.long) for side in ("after", "before"))],
)
def test_machine_code_touches_nothing_beside_its_arrays(side, names):
    done = run_fenced(side, *names)
    assert done.returncode == 0, done.stdout + done.stderr


@posix
def test_an_array_that_is_too_short_is_noticed():
    """The kernel writes the books of the last record, for which there is then no room."""
    code = (
        "import fenced, ibm; whole = fenced.fenced; fenced.fence_arrays('after'); "
        "fenced.fenced = lambda shape, *rest: whole((1, 11, 4) if shape == (1, 12, 4) else shape, *rest); "
        "ibm.simulate(fenced.timed(ibm.load('birth_death'), 11, 1), seed=1)"
    )
    done = run_fenced(code=code)
    assert done.returncode in (-signal.SIGSEGV, -signal.SIGBUS), done.stderr


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.long if name == "predator_prey" else ()) for name in VARIED]
)
def test_the_kernel_as_python_indexes_within_bounds(name, monkeypatch):
    scenario = ibm.load(name)
    scenario = timed(scenario, scenario.end / 10)
    monkeypatch.setattr(Engine, "bias", lambda *_: None)  # its trial only repeats the kernel, for hours as Python
    compiled = ibm.simulate(scenario, seed=1, workers=1)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert ibm.simulate(scenario, seed=1, workers=1).series.to_numpy() == pytest.approx(
        compiled.series.to_numpy(), nan_ok=True
    )
