"""Where the fluctuations reach a kink or a switch in a formula of the columns, so that no linear theory holds."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ibm._formula.arrays import ArrayFunction, Floats
from ibm._formula.means import has_draws
from ibm._formula.switches import COMPARISONS, kink_levels, switch_level, switches
from ibm._formula.tree import Formula, Kind, Node, symbols
from ibm._scenario.model import Scenario
from ibm._theory.variance import Variance
from ibm._theory.variance.fluctuations import slope_of, values_read

_NEAR, _ON = 3.0, 1.0  # standard deviations
_SOME_PATHS = 0.05
_FEWEST, _LEAST_SDS = 30, 4  # a count with a smaller mean, in fish or in its standard deviations, is far from normal
_TIED = 1e-8  # of the variances of its terms: a level with less is always 0
_OF_COLUMNS = (Kind.PARAMETER, Kind.TIME, Kind.TOTAL, Kind.ENVIRONMENT, Kind.COUNTER)


def rough_cells(scenario: Scenario, found: Variance, scale: int) -> NDArray[np.bool_]:
    """[record, column]: the outputs that have a threshold, are near a kink, or read one that is."""
    cells = np.tile([name in found.stepped for name in found.names], (len(scenario.records), 1))
    for name in (name for name in scenario.outputs_in_order() if name not in found.stepped):
        formula, own = scenario.outputs[name], cells[:, found.names.index(name)]
        for level in kink_levels(formula.node):
            is_near = _share_near(scenario, found, scale, level, _NEAR) > _SOME_PATHS
            own |= is_near & _reads_normals(scenario, found, scale, level)
        for read in formula.reads(Kind.OUTPUT, Kind.CHANGE) & scenario.outputs.keys():
            own |= cells[:, found.names.index(read)]
        for read in formula.reads(Kind.CHANGE) & scenario.outputs.keys():
            own[1:] |= cells[:-1, found.names.index(read)]
    return cells


def sat_on(scenario: Scenario, found: Variance, scale: int) -> Iterator[Formula]:
    """The rates and drifts with a kink or a switch on which the solution lies at two records in a row."""
    movers = [item.drift for item in (*scenario.traits, *scenario.environment)]  # type: ignore[attr-defined]
    for formula in (*movers, *(event.rate for event in scenario.events if event.rate)):
        levels = [switch_level(switch) for switch in switches(formula.node) if switch.name in COMPARISONS]
        for level in (*levels, *kink_levels(formula.node)) if not formula.profiles else ():
            if not has_draws(level) and all(symbol.kind in _OF_COLUMNS for symbol in symbols(level)):
                is_on = _share_near(scenario, found, scale, level, _ON) > 1 / 2
                if (is_on[1:] & is_on[:-1]).any() or (len(is_on) == 2 and is_on[1]):
                    yield formula


def _share_near(scenario: Scenario, found: Variance, scale: int, level: Node, reach: float) -> Floats:
    """At each record, of the paths on which the level is within so many standard deviations of 0."""
    if not any(symbol.name in found.names for symbol in symbols(level)):
        return np.zeros(len(scenario.records))
    weights, deviations = found.by_path()
    with np.errstate(all="ignore"):
        heights = ArrayFunction(level)(
            values_read(scenario, level, found.columns.mean + deviations, scenario.parameters)
        )
        return weights @ (heights**2 < reach**2 * _variances(scenario, found, scale, level))


def _variances(scenario: Scenario, found: Variance, scale: int, level: Node) -> Floats:
    """Within a path, at each record."""
    function, values = ArrayFunction(level), values_read(scenario, level, found.columns.mean, scenario.parameters)
    slopes = np.zeros((len(scenario.records), 2, len(found.names)))  # by the record before, and by this one
    for symbol in (symbol for symbol in values if symbol.name in found.names):
        slope = slope_of(function, values, symbol)[:, None]
        slopes[:, :, found.names.index(symbol.name)] += slope * [-(symbol.kind is Kind.CHANGE), 1]
    variances = []
    for record, own in enumerate(slopes.reshape(len(slopes), -1)):
        covariance = np.nan_to_num(found.within_over((max(record - 1, 0), record), scale))
        variance = own @ covariance @ own
        variances.append(variance * (variance > _TIED * own**2 @ np.diag(covariance)))
    return np.array(variances)


def _reads_normals(scenario: Scenario, found: Variance, scale: int, level: Node) -> NDArray[np.bool_]:
    """At each record, whether the counts behind the level are large enough for that."""
    read = symbols(level)
    counts = {symbol.name for symbol in read} & {event.name for event in scenario.events}
    counts |= {"N" for symbol in read if symbol.kind in (Kind.TOTAL, Kind.OUTPUT)}
    places = [found.names.index(name) for name in counts]
    means, variances = found.columns.mean[:, places], found.columns.within[:, places] / scale
    return np.all((scale * means >= _FEWEST) & (means**2 >= _LEAST_SDS**2 * variances), axis=1)
