"""Choosing the step: a small run from a fixed seed shows where the fish go, and `step_size.py` what that takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ibm._engine import shards, tile
from ibm._engine.errors import TooManyError
from ibm._engine.inputs import KernelInputs
from ibm._engine.instance import KernelInstance, KernelOptions, set_step_and_scale
from ibm._engine.sample_points import GOLDEN_SHARE, SAMPLE, PilotSnapshot, stand_in
from ibm._engine.step_size import longest_step
from ibm._engine.threads import supervise
from ibm._errors import RunError
from ibm._formula.arrays import evaluate
from ibm._formula.tree import AGE, TIME, Formula, Kind, Node, Number, Symbol, symbols
from ibm._limits import MAX_STEPS
from ibm._scenario.bumps import step_for_bumps
from ibm._scenario.model import Scenario
from ibm._scenario.parts import FounderRows
from ibm._scenario.path import is_random

_FREE_STEPS = 10  # in a run whose result does not depend on the step
_FEWEST_STEPS = 40
_MOST_PILOT_STEPS = 10_000
_MOST_REHEARSAL_STEPS = 1000
_FISH = 1000  # in a pilot
_MOST_FISH = 1_000_000
_SNAPSHOTS = 20
_PATHS = 3
_LADDER = (1.0, 1.6, 2.5, 4.0, 6.3, 10.0)  # few values, so that the cases of a sweep mostly share their step


def chosen_step(kernel_inputs: KernelInputs) -> float:
    """It depends on the scenario alone, and on whether that is run live."""
    scenario = kernel_inputs.scenario
    memory = kernel_inputs.memory
    is_live = kernel_inputs.is_live
    if not depends_on_step(kernel_inputs):
        return scenario.end / _FREE_STEPS
    longest = min(scenario.end / _FEWEST_STEPS, _step_for_pulses(scenario))
    step = max(longest, scenario.end / _MOST_PILOT_STEPS)
    shortest = scenario.end / MAX_STEPS
    while True:  # a step that is far too long misleads the pilot itself
        flights = [_fly(kernel_inputs, step, path) for path in range(_PATHS if is_random(scenario) else 1)]
        wanted = min(longest, *(longest_step(memory, snapshots, scenario, is_live) for snapshots in flights))
        is_hopeless = wanted < shortest and longest_step(memory, flights[0][:1], scenario, is_live) < shortest
        if wanted > step / 4 or step <= scenario.end / _MOST_PILOT_STEPS or is_hopeless:
            break
        step = max(2 * wanted, step / 16, scenario.end / _MOST_PILOT_STEPS)
    if wanted < shortest:
        raise RunError(
            f"{scenario.source}: something changes so fast that the run would need more than the limit of "
            f"{MAX_STEPS:,} steps from time 0 to {scenario.end:g}. Look for a rate or drift that is far too large, "
            "or set time.step."
        )
    return _rounded(wanted)


def depends_on_step(kernel_inputs: KernelInputs) -> bool:
    memory = kernel_inputs.memory
    return bool((memory.is_coupled and not kernel_inputs.is_live) or memory.path_rated or memory.movers)


@dataclass(frozen=True)
class Rehearsal:
    """What one pilot shows of a run whose step is already settled."""

    called_for: float  # the longest step that the formulas allow
    chosen: float  # about the step that the engine would choose
    fish: float  # the mean number living, at scale 1


def rehearse(kernel_inputs: KernelInputs, step: float) -> Rehearsal:
    scenario = kernel_inputs.scenario
    longest = scenario.end / _FEWEST_STEPS
    snapshots = _fly(kernel_inputs, min(max(step, scenario.end / _MOST_REHEARSAL_STEPS), longest), 0)
    allowed = longest_step(kernel_inputs.memory, snapshots, scenario, kernel_inputs.is_live)
    called_for = min(_step_for_pulses(scenario), allowed)
    fish = sum(item.living / item.scale for item in snapshots) / max(len(snapshots), 1)
    return Rehearsal(called_for, _rounded(max(min(called_for, longest), scenario.end / MAX_STEPS)), fish)


def _step_for_pulses(scenario: Scenario) -> float:
    return step_for_bumps(scenario, scenario.parameters, of_events=False)


def _rounded(wanted: float) -> float:
    power = 10.0 ** math.floor(math.log10(0.85 * wanted))
    return float(f"{min(_LADDER, key=lambda rung: abs(math.log(rung * power / (0.85 * wanted)))) * power:.3g}")


def _fly(kernel_inputs: KernelInputs, step: float, path: int) -> list[PilotSnapshot]:
    """What a pilot saw until it ended, or stopped: the real run will report why."""
    scale = _FISH / _rough_count(kernel_inputs.scenario)
    snapshots = list[PilotSnapshot]()
    for _ in range(3):
        instance = KernelInstance(kernel_inputs, KernelOptions(step, scale, _MOST_FISH, is_rough=True))
        seen = list[PilotSnapshot]()
        try:
            instance.prepare(0, range(path, path + 1))
            supervise([instance], lambda instance, seen=seen: seen.extend(_snapshots(instance)))  # type: ignore[misc]
        except TooManyError:
            scale = scale / 30
            snapshots = max(snapshots, seen, key=len)
            continue
        except RunError:
            pass
        return max(snapshots, seen, key=len)
    return snapshots


def pilot_options(scenario: Scenario, step: float) -> KernelOptions:
    return KernelOptions(step, _FISH / _rough_count(scenario), _MOST_FISH, is_rough=True)


def _rough_count(scenario: Scenario) -> float:
    """The founders, and those who arrive before the first snapshots. Whatever is not yet known counts as 1."""

    def guess(formula: Formula | None, survey: FounderRows | None = None) -> float:
        known = {**scenario.parameters, **(survey.columns if survey else {})}
        node = formula.node if formula else Number(1.0)
        values = {symbol: np.asarray(known.get(symbol.name, 1.0)) for symbol in symbols(node)}
        sizes = np.broadcast_to(evaluate(node, values, stand_in, lambda *_: 1.0), len(survey.lines) if survey else 1)
        return float(np.sum(np.abs(sizes), where=np.isfinite(sizes)))

    count = sum(guess(group.count, group.survey) for group in scenario.founders)
    for event in (event for event in scenario.events if event.per_population and event.offspring):
        count += guess(event.offspring) * (guess(event.rate) * scenario.end / _SNAPSHOTS if event.rate else 1)
    return min(max(count, 1), 1e15)


def _snapshots(instance: KernelInstance) -> Iterator[PilotSnapshot]:
    """At uneven times, so that no season hides between them, and twice early, when change is often fastest."""
    run = instance.run
    end = instance.kernel_inputs.scenario.end
    instance.do(tile.BEGIN)
    run.cuts_steps = True
    times = [end * (index - index * GOLDEN_SHARE % 1) / _SNAPSHOTS for index in range(_SNAPSHOTS + 1)]
    for time in sorted([*times, 0.375 * run.step, 2 * run.step]):
        run.until = time
        instance.do(tile.ADVANCE)
        if run.halted:
            return
        yield _snapshot(instance)
        if run.living > 4 * _FISH:
            _thin(instance, run.living // (2 * _FISH))


def _snapshot(instance: KernelInstance) -> PilotSnapshot:
    run = instance.run
    memory = instance.kernel_inputs.memory
    fish = shards.all_fish(run)[:, :: max(run.living // SAMPLE, 1)]
    own: dict[Node, np.ndarray] = {node: fish[column - tile.CLOCK] for node, column in memory.traits.items()}
    own |= {unit: fish[value - tile.CLOCK] for unit, (value, _) in memory.readings.items()}
    own[AGE] = np.maximum(run.time - fish[tile.BIRTH - tile.CLOCK], 0)
    shared: dict[Node, float] = {node: run.shared[tile.VALUES + index] for node, index in memory.variables.items()}
    shared |= {
        Symbol(Kind.PARAMETER, name): run.shared[memory.constants["parameter", name]] for name in memory.form.parameters
    }
    shared[TIME] = run.time
    trends = {node: abs(run.trends[index]) for node, index in memory.variables.items()}
    trends |= {
        unit: np.abs(fish[slope - tile.CLOCK]).sum() / max(fish.shape[1], 1)
        for unit, (_, slope) in memory.readings.items()
    }
    speeds = {unit: np.abs(fish[memory.readings[unit][1] - tile.CLOCK]) for unit in memory.shapes}
    return PilotSnapshot(own, shared, trends, run.living, run.scale, min(run.last_length, run.step), speeds)


def _thin(instance: KernelInstance, factor: int) -> None:
    """Keep one fish in `factor`, each standing for that many."""
    run = instance.run
    shards.put(run, shards.all_fish(run)[:, ::factor])
    run.amounts[:] /= factor
    set_step_and_scale(run, run.step, run.scale / factor)
    instance.do(tile.CENSUS)
