"""A few moments that stand for a whole period, in finding out what leads to what."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ibm._formula.arrays import Floats
from ibm._theory.demography.cycle import after_period
from ibm._theory.demography.flows import Tally
from ibm._theory.demography.model import PeriodStage
from ibm._theory.demography.system import PARTS_OF_A_FLOW, System


class PeriodMoment(NamedTuple):
    stage: PeriodStage
    time: float
    weight: float  # in a mean rate
    shift: Floats | float  # of the state since the period began; that of the fish is left at 0


def moments(system: System, y: Floats) -> list[PeriodMoment]:
    """From this state on, with one between any two levels that are passed, however soon one follows the other."""
    model = system.model
    if not model.period or not (model.flow.levels or system.size > system.fish_size):
        return [PeriodMoment(*sample, 0.0) for sample in system.samples]
    is_apart = system.is_rare or system.size == system.fish_size
    y = y * (np.arange(system.size) >= system.fish_size) if is_apart else y
    return system.memo(("moments", y.tobytes()), lambda: _visited(system, y))


def _visited(system: System, y: Floats) -> list[PeriodMoment]:
    tally, period = Tally(), system.model.period or 1.0
    after_period(replace(system, level=0) if system.level else system, y, tally)
    is_rest = np.arange(system.size) >= system.fish_size

    def piece(visit: tuple[PeriodStage, Floats, float, float]) -> tuple[PeriodStage, int, int]:
        stage, _, time, _ = visit
        part = int(PARTS_OF_A_FLOW * (time - stage.start) / (stage.span or 1))
        return stage, part, int(np.searchsorted(tally.passages, time))

    found = []
    for _, group in groupby((visit for visit in tally.visits if visit[0] in system.model.stages), piece):
        visits = list(group)
        stage, state, time, _ = visits[len(visits) // 2]
        weight = sum(visit[-1] for visit in visits) / period
        found.append(PeriodMoment(stage, time, weight, np.nan_to_num(state - y, posinf=0, neginf=0) * is_rest))
    return found
