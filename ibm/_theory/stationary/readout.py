"""The columns that have a stationary variance, with their values and their slopes by the state."""

from copy import copy

import numpy as np

from ibm._formula.arrays import Floats
from ibm._formula.switches import switches
from ibm._formula.tree import Kind, Node, symbols
from ibm._scenario.columns import column_tree
from ibm._scenario.feedback import sums_needed
from ibm._scenario.model import Scenario
from ibm._scenario.parts import Total
from ibm._theory.demography.derivatives import Differences
from ibm._theory.demography.model import LongRunModel, PeriodStage
from ibm._theory.demography.system import System
from ibm._theory.life.programs import ArrayProgram, Values, keys_in


class Readout:
    """N, the totals and the environment that a model has, and the outputs that read only those."""

    def __init__(self, scenario: Scenario, model: LongRunModel) -> None:
        known = {*model.sums, *model.free, *model.constants, *model.parameters}
        trees = {name: column_tree(scenario, name) for name in scenario.columns if name not in model.constants}
        trees = {name: tree for name, tree in trees.items() if keys_in(tree) <= known and _is_smooth(tree)}
        self.names = list(trees)
        self._program = ArrayProgram(trees.values())
        self._action = copy(model.flow)  # as one that needs these sums
        self._action.sums = sums_needed(model.space.scenario, trees.values())
        totals = ("N", *(item.name for item in model.space.sums if isinstance(item, Total)))
        self._action.totals = [name for name in totals if name in self._action.sums]

    def __call__(self, system: System, y: Floats, time: float = 0.0, births: int = 0) -> tuple[Floats, Floats]:
        """The values [output], and the responses [unknown, output]."""
        stage = PeriodStage(self._action, time, 0.0, births)

        def columns(values: Values, states: Floats) -> Floats:
            return self._program.table(values, (len(states), 1, 1))[..., 0, 0].T

        means, ((left, right),) = Differences(system, stage, y, time)(columns)
        return means, np.asarray(right.T @ left.T)


def _is_smooth(tree: Node) -> bool:
    """Whether it has a slope to go by: it reads no `change()`, and is no threshold or step of other columns."""
    return tree not in switches(tree) and not any(symbol.kind is Kind.CHANGE for symbol in symbols(tree))
