"""Every bundled scenario gets from each deterministic reading a result that can be printed and saved, or a refusal."""

from functools import partial

import pytest

import ibm
from ibm._scenario.files import bundled

READINGS = {"variance": ibm.variance, "theory": ibm.theory, "renewal": partial(ibm.solve, method="renewal")}
# Each has an output of another kind, and is quick.
QUICK = ("delayed_recruitment", "size_structure", "spawn_once", "starter")


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.long] * (n not in QUICK)) for n in bundled()])
def test_a_result_or_a_refusal(name, reading, tmp_path):
    try:
        result = READINGS[reading](name)
    except ibm.NotSolvableError as refusal:
        result = refusal
    else:
        result.save(tmp_path / "out")
        assert (tmp_path / "out" / "run.json").exists()
    assert name in str(result) or ibm.load(name).title in str(result)
