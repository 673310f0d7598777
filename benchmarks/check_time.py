"""Time the whole process of `ibm check bass`, beside another copy of ibm, with warm caches and with empty ones.

python benchmarks/check_time.py OTHER_CHECKOUT [--repeats 5] [--cold-repeats 1]
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TARGETS = {"warm": 0.45, "cold": 1.25}


def timed(source: Path, folder: Path, is_cold: bool) -> tuple[float, float]:
    """Seconds on the wall, and of CPU. Python's own byte code stays, as it does after an installation."""
    caches = folder / "caches"
    if is_cold:
        shutil.rmtree(caches, ignore_errors=True)
    settings = {"PYTHONPATH": str(source), "IBM_CACHE": str(caches / "ibm"), "NUMBA_CACHE_DIR": str(caches / "numba")}
    settings["PYTHONDONTWRITEBYTECODE"] = ""
    command = [sys.executable, "-P", "-m", "ibm", "check", "bass", "--seed", "1"]
    start = time.perf_counter()
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cold-repeats", type=int, default=1)
    arguments = parser.parse_args()
    print("| caches | this, s | the other, s | ratio | ratio of CPU time | target |\n" + "| --- " * 6 + "|")
    is_met = True
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        sides = [(ROOT, Path(ours)), (arguments.other.resolve(), Path(theirs))]
        for state, repeats in (("cold", arguments.cold_repeats), ("warm", arguments.repeats)):
            rounds = [[timed(*side, state == "cold") for side in sides] for _ in range(repeats)]
            (wall, cpu), (other_wall, other_cpu) = (min(times) for times in zip(*rounds, strict=True))
            ratios = f"{wall / other_wall:.2f} | {cpu / other_cpu:.2f}"
            print(f"| {state} | {wall:.1f} | {other_wall:.1f} | {ratios} | {TARGETS[state]} |", flush=True)
            is_met &= wall <= TARGETS[state] * other_wall
    return 0 if is_met else 1


if __name__ == "__main__":
    raise SystemExit(main())
