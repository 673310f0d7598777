"""What many tests share: scenarios from text, the cases with exact answers, and outside data."""

import tempfile
from pathlib import Path

import pandas as pd
import pytest

import ibm
from ibm._advice import foreign_flags
from ibm._cli import dispatch, main

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "tests" / "cases"
CASE_NAMES = sorted(path.stem for path in CASES.glob("*.toml"))
HARD_CASES = CASES / "hard"
HARD_NAMES = sorted(path.stem for path in HARD_CASES.glob("*.toml"))


def scenario(text, files=None, /, **parameters):
    """Load a scenario from TOML text. `files` maps the names of the files that it reads to their text."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in {"model.toml": text, **(files or {})}.items():
            Path(folder, name).write_text(content, encoding="utf-8")
        return ibm.load(Path(folder, "model.toml"), **parameters)


def last_solved(text, column, method="pde"):
    return ibm.solve(scenario(text), method).series[column].iloc[-1]


def last_variance(model, output="s"):
    return ibm.variance(model).variance.query("output == @output")["variance"].iloc[-1]


def case(name, /, **parameters):
    return ibm.load(CASES / f"{name}.toml", **parameters)


def expected(name):
    """A case's exact answers: time, column, mean, variance and deterministic value."""
    table = pd.read_csv(CASES / "expected.csv")
    return table[table["case"] == name]


def hard_case(name, /, **parameters):
    return ibm.load(HARD_CASES / f"{name}.toml", **parameters)


def hard_expected(name):
    """A hard case's exact answers: time, column, mean and variance (NaN where none is known).

    Under feedback (`quota`, `limit_cycle`, `near_threshold`) they are the large-population mean and the linear-noise
    variance.
    """
    table = pd.read_csv(HARD_CASES / "expected.csv")
    return table[table["case"] == name]


def hard_theory(name):
    """A hard case's exact r, R0, equilibrium and the like, by the name of the quantity."""
    table = pd.read_csv(HARD_CASES / "theory.csv")
    return table[table["case"] == name].set_index("quantity")["value"].to_dict()


def outside(relative):
    """The path of a file of others' data, which is not ours to ship. Skips the test where it is absent."""
    path = ROOT.parent / "shared" / "outside" / relative
    if not path.exists():
        pytest.skip(f"needs outside data that is not part of this project: ../shared/outside/{relative}")
    return path


def command(capsys, *words):
    """Run `ibm` with these words, in this process: its exit status, standard output and standard error."""
    status = main([str(word) for word in words])
    out, err = capsys.readouterr()
    if words and words[0] in dispatch._COMMANDS and "--help" not in words:
        flags = dict.fromkeys(map(str, words), ()) | dict(dispatch.flags_of(words[0]))
        advice = [line for line in (out + err).splitlines() if foreign_flags(line, flags)]
        assert not advice, f"`ibm {words[0]}` advises an option that it does not take: {advice}"
    return status, out, err
