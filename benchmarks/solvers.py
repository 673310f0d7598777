"""Time the solvers beside hand-written ones, and beside another checkout of ibm, in CPU seconds with warm caches.

python benchmarks/solvers.py [--other CHECKOUT] [--quick] [hand solve variance theory answers renewal check]
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import ibm

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
ACCURACY = 1e-3
# The scenario, its exact last N, and the most times the hand solver's time that ibm may take.
WORKLOADS = {"S1": ("grazers", 266.276, 100), "S2": ("trees", 912.269, 10), "S3": ("noisy_fishery", 669.798, 200)}


def theory_with_an_answer(scenario: ibm.Scenario) -> None:
    """`ibm.theory` refuses by giving None, which this turns into the error by which the other readings refuse."""
    found = ibm.theory(scenario)
    if found.r is None and found.equilibrium is None:
        raise ibm.IbmError("it has neither r nor an equilibrium")


# The call, and the least gain in speed.
READINGS: dict[str, tuple[Callable[[ibm.Scenario], object], int]] = {
    "solve": (ibm.solve, 20),
    "variance": (ibm.variance, 10),
    "theory": (ibm.theory, 10),
    "answers": (theory_with_an_answer, 10),
    "renewal": (partial(ibm.solve, method="renewal"), 5),
}
QUICK_STRIDE = 5  # with --quick, every fifth scenario in the order of their names
QUICK_SECONDS = 8  # and a call is stopped after this long
MOST_SECONDS = 120
REPEATED_SECONDS = 1.5  # a quicker call is made again, as the first may have compiled something


def best_time(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def beside_hand_solvers() -> bool:
    from hand_solvers import boxcar_train, finite_volumes

    solvers = [partial(boxcar_train, False, 4), partial(boxcar_train, True, 6), partial(finite_volumes, 2)]
    print("| | hand solver, ms | ibm, ms | ratio | target | error in the last N |\n" + "| --- " * 6 + "|")
    is_met = True
    for (name, (file, exact, target)), by_hand in zip(WORKLOADS.items(), solvers, strict=True):
        scenario = ibm.load(HERE / "workloads" / f"{file}.toml")
        error = abs(ibm.solve(scenario).series["N"].iloc[-1] / exact - 1)
        if abs(by_hand()[-1] / exact - 1) > ACCURACY:
            raise SystemExit(f"The hand solver of {name} is wrong.")
        theirs, ours = best_time(by_hand, 9), best_time(partial(ibm.solve, scenario), 5)
        print(f"| {name} | {1e3 * theirs:.2f} | {1e3 * ours:.0f} | {ours / theirs:.1f} | {target} | {error:.0e} |")
        is_met &= ours <= target * theirs and error <= ACCURACY
    return is_met


class StoppedError(BaseException):
    pass


def time_each(reading: str, files: list[str], limit: float) -> dict[str, float]:
    """In the checkout that is on the path. A refused scenario is left out, and a stopped one is given the limit."""

    def stop(*_: object) -> None:
        raise StoppedError

    call, times = READINGS[reading][0], {}
    call(ibm.load(ROOT / "tests" / "cases" / "steady_fishery.toml"))
    signal.signal(signal.SIGALRM, stop)  # a timer of CPU time would coarsen that clock to whole ticks
    for file in files:
        try:
            timed = partial(call, ibm.load(file))
            signal.setitimer(signal.ITIMER_REAL, limit)
            first = best_time(timed, 1)
            times[file] = min(first, best_time(timed, 1)) if first < REPEATED_SECONDS else first
        except StoppedError:
            times[file] = limit
        except ibm.IbmError:
            pass
        signal.setitimer(signal.ITIMER_REAL, 0)
    return times


def time_in(checkout: Path, reading: str, files: list[str], limit: float) -> dict[str, float]:
    command = [sys.executable, __file__, "--child", json.dumps([reading, files, limit])]
    settings = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE)
    return dict(json.loads(child.stdout.splitlines()[-1]))


def beside_checkout(other: Path, readings: list[str], is_quick: bool) -> bool:
    """Over the cases and the bundled scenarios that both have and solve. Stopping the other understates the gain."""
    paths = [*(ROOT / "tests" / "cases").glob("*.toml"), *(other / "scenarios").glob("*.toml")]
    files = [str(path) for path in sorted(paths, key=lambda path: path.name)][:: QUICK_STRIDE if is_quick else 1]
    limit = QUICK_SECONDS if is_quick else MOST_SECONDS
    print("| | scenarios | this, ms | the other, ms | times as fast | target | least gain | stopped: this, the other |")
    print("| --- " * 8 + "|")
    is_met = True
    for reading in readings:
        ours = time_in(ROOT, reading, files, limit)
        theirs = time_in(other, reading, list(ours), limit)
        gains = {Path(file).name: theirs[file] / ours[file] for file in theirs}
        own, others = (1e3 * geometric_mean(times[file] for file in theirs) for times in (ours, theirs))
        worst = min(gains, key=gains.__getitem__)
        stopped = ", ".join(str(sum(times[file] == limit for file in theirs)) for times in (ours, theirs))
        figures = f"{len(theirs)} | {own:.0f} | {others:.0f} | {others / own:.1f} | {READINGS[reading][1]}"
        print(f"| {reading} | {figures} | {gains[worst]:.1f} ({worst}) | {stopped} |", flush=True)
        is_met &= others >= READINGS[reading][1] * own
    return is_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all, or `hand` alone without --other")
    parser.add_argument("--other", type=Path, help="the checkout to compare with")
    parser.add_argument("--quick", action="store_true", help="a fifth of the scenarios, each for at most 8 s")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(time_each(*json.loads(arguments.child))))
        return 0
    known = ["hand", *READINGS, "check"] if arguments.other else ["hand"]
    parts = arguments.parts or known
    if not set(parts) <= set(known):
        parser.error(f"the parts are {', '.join(known)}" + ("" if arguments.other else ", or more with --other"))
    is_met = "hand" not in parts or beside_hand_solvers()
    if readings := [part for part in parts if part in READINGS]:
        is_met &= beside_checkout(arguments.other.resolve(), readings, arguments.quick)
    if "check" in parts:
        command = [sys.executable, str(HERE / "check_time.py"), str(arguments.other)]
        command += ["--repeats", "1"] * arguments.quick
        sys.stdout.flush()
        is_met &= subprocess.run(command, check=False).returncode == 0
    return 0 if is_met else 1


if __name__ == "__main__":
    raise SystemExit(main())
