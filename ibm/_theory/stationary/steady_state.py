"""The equilibrium about which fluctuations are found, or the reason why there is none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ibm._scenario.model import Scenario
from ibm._theory.demography.adaptation import first_system
from ibm._theory.demography.equilibria import Equilibria, Equilibrium, equilibria, has_moving_jump, piles_up
from ibm._theory.demography.model import LongRunModel, models
from ibm._theory.demography.reduced import InapplicableError, breeds
from ibm._theory.demography.stability import invaders, own_roots, stability
from ibm._theory.demography.steady import Point, resolved
from ibm._theory.life.work import Work
from ibm._theory.stationary.shocks import Shock

_NEUTRAL = 1e-4  # of the leading root: one that fades more slowly never does
_FADING = 7  # over the run's length: the fastest root that stands in for one which is not known
_ERROR_MARGIN = 3  # the most by which a root's error exceeds its last change


@dataclass(frozen=True)
class SteadyState:
    """Where all fish are gone by some age there may be no leading root. `root` then only sets the scale of time."""

    point: Point
    root: complex
    is_root_known: bool
    roots: list[complex]
    notes: list[str]


def steady_state(
    scenario: Scenario, shocks: Sequence[Shock], guess: Mapping[str, float], work: Work, cohorts: bool
) -> SteadyState:
    core, full = models(scenario, True, (), cohorts=cohorts)
    if not (core.has_feedback or core.is_stocked):
        raise InapplicableError("nothing feeds back on density and no fish arrive, so no number of fish is steady.")
    for model in dict.fromkeys((core, full)):
        _keep_noise_driven(model, shocks, work)
    may_be_unstable = bool(core.has_feedback or core.free or breeds(scenario))
    chosen, notes = _chosen(equilibria(core, full, guess, work, may_be_unstable), bool(guess))
    where = f"the equilibrium at N = {chosen.structure.columns['N']:.6g}"
    if chosen.point.is_edge or (core.is_stocked and piles_up(chosen)):
        raise InapplicableError(f"nothing draws a population back to {where}.")
    if chosen.root is not None and not chosen.is_stable:
        text = f"{chosen.root.real:.4g}" + f" ± {abs(chosen.root.imag):.4g}i" * bool(chosen.root.imag)
        raise InapplicableError(f"{where} is unstable or neutral: its leading root is {text}.")
    roots = [complex(each) for each in (chosen.roots if may_be_unstable else own_roots(chosen.point))]
    is_clear = roots and roots[0].real < -chosen.root_error / _ERROR_MARGIN and not has_moving_jump(chosen.point)
    if chosen.root is None and may_be_unstable and not is_clear:
        raise InapplicableError(f"the stability of {where} was not settled. `ibm theory` says more.")
    roots = [each for each in roots if np.isfinite(each) and each.real < 0]
    root = chosen.root or complex(max([-_FADING / scenario.end, *(each.real for each in roots)]))
    return SteadyState(_without_neutral_traits(chosen, core, root), root, chosen.root is not None, roots, notes)


def _keep_noise_driven(model: LongRunModel, shocks: Sequence[Shock], work: Work) -> None:
    """A variable that chance moves is never absent, although its mean may be 0."""
    noise_driven = {shock.variable for shock in shocks}
    for name in sorted(noise_driven & set(model.constants)):
        raise InapplicableError(f"'{name}' has noise and no drift, so it wanders without end.")
    if noise_driven:
        system = first_system(model, model.parameters, work)
        values = system.felt(model.last, system.empty(), 0.0, model.sums).values
        model.sizes |= {shock.variable: shock.size(values, model.space.scenario.end) for shock in shocks}
        vanishes = system.can_vanish[system.groups :]
        model.vanishing[:] = [may and name not in noise_driven for name, may in zip(model.free, vanishes, strict=True)]


def _chosen(result: Equilibria, is_guessed: bool) -> tuple[Equilibrium, list[str]]:
    """The one nearest the guess. Without a guess, a stable one serves if the one nearest the founders is not."""
    if result.nearest is None:
        raise InapplicableError("the search found no equilibrium with fish. If there is one, give --guess near it.")
    stable = [each for each in result.found if each.is_stable and each.structure.columns["N"] > 0]
    chosen = result.nearest if is_guessed or result.nearest.is_stable or not stable else stable[-1]
    others = ", ".join(f"{each.structure.columns['N']:.6g}" for each in stable if each is not chosen)
    return chosen, [f"There is also a stable equilibrium at N = {others}. Choose with --guess."] * bool(others)


def _without_neutral_traits(chosen: Equilibrium, core: LongRunModel, root: complex) -> Point:
    """A trait that affects nothing and is inherited drifts for ever, so the totals that read it are left out."""
    point = chosen.point
    if point.system.model is core:
        return point
    leading = stability(point, invaders(point))[1].leading
    if leading is None or leading.real < _NEUTRAL * root.real:
        return point
    system = first_system(core, core.parameters, point.system.work, point.system.level, chosen.structure.columns)
    y = system.taken_from(point.system, point.y)
    if (found := resolved(Point(system, y, system.amounts(np.abs(y)) > 0))) is None:
        raise np.linalg.LinAlgError
    return found
