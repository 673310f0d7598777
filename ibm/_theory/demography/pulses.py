"""Smooth pulses and fronts so brief that the steps of a period could pass over them."""

from ibm._formula.tree import TIME
from ibm._scenario.edit import derived
from ibm._scenario.model import Scenario
from ibm._scenario.pulses import Pulse, narrow_pulses, passing_time

_BRIEF = 1 / 40  # of a period: the first levels of refinement see any longer pulse
_WIDE = 0.01  # of the range of time, age or a trait: the widest pulse that is looked for


def brief_pulses(core: Scenario, period: float) -> list[Pulse]:
    """One for each level that is 0 at a pulse."""
    span = period * _BRIEF / _WIDE
    in_time = [
        pulse for pulse in narrow_pulses(derived(core, end=span), narrow=_WIDE, fronts=True) if pulse.symbol == TIME
    ]
    in_life = narrow_pulses(derived(core, end=max(core.end, span)), narrow=_WIDE, fronts=True)
    found = {pulse.level: pulse for pulse in (*narrow_pulses(core, fronts=True), *in_life, *in_time)}
    return [pulse for pulse in found.values() if passing_time(core, pulse) < _BRIEF * period]
