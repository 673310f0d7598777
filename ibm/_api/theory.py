"""`ibm.theory`: the long run of a scenario, worked out without simulating it or solving it through time."""

from __future__ import annotations

import math
import numbers
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ibm import _options as options
from ibm._errors import ScenarioError, shorten, suggestion
from ibm._progress import progress_bar
from ibm._results.frames import frame_of, text_column
from ibm._results.result import Result, describe_run
from ibm._results.store import Content
from ibm._results.theory_tables import NEUTRAL, theory_tables, with_outputs
from ibm._scenario.edit import central as at_medians
from ibm._scenario.layout import Densities, Layout, further_densities, layout_for
from ibm._scenario.load import Source, as_scenario
from ibm._scenario.model import Scenario

if TYPE_CHECKING:
    from ibm._theory.demography import Demography

_MEANINGS = {
    "r": "growth rate at zero density",
    "R0": "offspring in a lifetime, at zero density",
    "generation_time": "ln(R0) / r",
    "cohort_generation_time": "mean age at which a cohort gives birth",
    "mean_parent_age": "mean age of parents in the stable population",
}
_RANDOM = {"r_mean": "growth rate of the mean over paths", "r_typical": "growth rate of a typical path"}
_OPTIONAL_TABLES = ("stable", "sensitivity", "equilibrium_density", "equilibria")
_IS_PLAIN = re.compile("not asked for|is not random")  # reasons that need no saying


class Theory(Result):
    """The long run of a scenario, as `ibm.theory` returns it. What does not apply is None, and `reasons` says why.

    Attributes
    ----------
    r
        The growth rate at zero density.
    R0
        Offspring in a lifetime, at zero density.
    generation_time
        ln(R0) / r.
    cohort_generation_time
        The mean age at which a cohort gives birth.
    mean_parent_age
        The mean age of parents at a birth in the stable population.
    r_mean, r_typical
        In a random environment, the growth rates at zero density of the mean over paths and of a typical path.
    period
        The period with which the scenario's schedules and formulas repeat.
    stable_means
        The totals and outputs of a stable population with N = 1.
    equilibrium
        N, the totals, the outputs and the environment at the equilibrium with fish that is nearest to the guess, or
        else to the founders.
    equilibrium_rates
        Its events and tallies, per unit of time.
    equilibria
        A frame of every equilibrium that was found, with `stable`, `root_real` and `root_imag`.
    leading_root
        The complex rate of the disturbance of the equilibrium that lasts longest.
    reasons
        For each quantity that is None, why.
    errors
        Estimates of the absolute errors.
    summary
        r, R0 and the generation times, as a frame.
    stable
        Each class's `share` of the stable population, and its `reproductive_value`.
    stable_joint
        The same by two traits, if `densities` named a pair.
    sensitivity
        Each parameter's `sensitivity`, dr/dp, and `elasticity`.
    equilibrium_density
        The `count` in each class at the equilibrium.
    equilibrium_joint
        The same by two traits, if `densities` named a pair.

    Examples
    --------
    >>> result = ibm.theory("birth_death", parts=())
    >>> result.equilibrium is None, "equilibrium" in result.reasons
    (True, True)
    """

    r: float | None
    R0: float | None
    generation_time: float | None
    cohort_generation_time: float | None
    mean_parent_age: float | None
    r_mean: float | None
    r_typical: float | None
    period: float | None
    stable_means: dict[str, float] | None
    equilibrium: dict[str, float] | None
    equilibria: pd.DataFrame | None
    equilibrium_rates: dict[str, float] | None
    leading_root: complex | None
    reasons: dict[str, str]
    errors: dict[str, float]
    summary: pd.DataFrame
    stable: pd.DataFrame | None
    stable_joint: pd.DataFrame
    sensitivity: pd.DataFrame | None
    equilibrium_density: pd.DataFrame | None
    equilibrium_joint: pd.DataFrame

    def __init__(
        self, scenario: Scenario, layout: Layout, found: Demography, guess: Mapping[str, float] | None = None
    ) -> None:
        for name in (*_MEANINGS, *_RANDOM, "period", "leading_root"):
            setattr(self, name, getattr(found, name))
        self.stable_means = with_outputs(scenario, found.stable.columns) if found.stable else None
        self.equilibrium = with_outputs(scenario, found.equilibrium.columns) if found.equilibrium else None
        self.equilibrium_rates = dict(found.equilibrium.rates) if found.equilibrium else None
        self.reasons = dict(found.reasons)
        self.errors = dict(found.errors)
        tables = {"summary": self._summary(), **theory_tables(scenario, layout, found)}
        for name in _OPTIONAL_TABLES:
            setattr(self, name, tables.get(name))
        run = describe_run(
            "theory", scenario, found.notes, densities=further_densities(scenario, layout), guess=guess or None
        )
        super().__init__(scenario, tables, run)

    @property
    def is_stable(self) -> bool | None:
        """Whether small disturbances of the equilibrium fade."""
        return None if self.leading_root is None else self.leading_root.real < -NEUTRAL / self.scenario.end

    @property
    def cycle_period(self) -> float | None:
        """The period with which they swing, or None if they do not."""
        root = self.leading_root
        return 2 * math.pi / root.imag if root and root.imag > 1e-6 * abs(root) else None

    def to_dict(self) -> dict[str, Any]:
        """What `ibm theory --json` prints.

        Examples
        --------
        >>> round(ibm.theory("birth_death", parts=()).to_dict()["r"], 3)
        0.2
        """
        root = self.leading_root
        frames = dict.fromkeys(_OPTIONAL_TABLES) | {name: _rows(frame) for name, frame in self.tables.items()}
        del frames["summary"]
        return {
            **{name: getattr(self, name) for name in (*_MEANINGS, *_RANDOM, "period", "stable_means")},
            **{name: getattr(self, name) for name in ("equilibrium", "equilibrium_rates", "is_stable", "cycle_period")},
            "leading_root": None if root is None else {"real": root.real, "imaginary": root.imag},
            "reasons": self.reasons,
            "errors": self.errors,
            **frames,
        }

    def _summary(self) -> pd.DataFrame:
        names = [*_MEANINGS, *(name for name in _RANDOM if getattr(self, name) is not None)]
        values = np.array([getattr(self, name) for name in names], float)
        errors = np.array([self.errors.get(name) for name in names], float)
        reasons = [self.reasons.get(name, "") for name in names]
        return frame_of(
            {"quantity": text_column(names), "value": values, "error": errors, "reason": text_column(reasons)}
        )

    def _documents(self) -> dict[str, Content]:
        return {"theory.json": self.to_dict()}

    def _headline(self) -> str:
        known = [
            f"{name} = {getattr(self, name):.6g}" for name in ("r", "R0", *_RANDOM) if getattr(self, name) is not None
        ]
        return f"{self.scenario.title}: {', '.join(known) or 'no growth rate'}"

    def __str__(self) -> str:
        given = [name for name in _MEANINGS if getattr(self, name) is not None]
        lines = [self.scenario.title, *(f"  {n:<23}{getattr(self, n):<13.6g}{_MEANINGS[n]}" for n in given)]
        for name in (name for name in _RANDOM if getattr(self, name) is not None):
            lines.append(f"  {name:<23}{getattr(self, name):<13.6g}{_RANDOM[name]}, ± {self.errors[name]:.1g}")
        when = f" at multiples of time {self.period:g}" if self.period else ""
        if self.stable_means and len(self.stable_means) > 1:
            lines += _section(f"The stable population{when}, for N = 1:", self.stable_means)
        if self.sensitivity is not None and (felt := self.sensitivity.query("sensitivity != 0")).size:
            table = felt.to_string(float_format="{:.3g}".format, na_rep="", index=False)
            lines += ["The sensitivity of r:", textwrap.indent(table, "  ")]
        if self.equilibrium:
            lines += _section(f"The equilibrium{when}:", self.equilibrium)
            lines += _section("Its events and tallies, per unit of time:", self.equilibrium_rates or {})
        return "\n".join(
            [*lines, *self._verdict(), *self._others(), *self._gaps(), *(f"Note: {note}" for note in self.notes)]
        )

    def _verdict(self) -> list[str]:
        if self.leading_root is None:
            return []
        course = "stable: disturbances fade" if self.is_stable else "unstable: disturbances grow"
        swing = f", swinging with a period of {self.cycle_period:.4g}" if self.cycle_period else ""
        return [f"It is {course} at the rate {abs(self.leading_root.real):.4g}{swing}."]

    def _others(self) -> list[str]:
        if self.equilibria is None or len(self.equilibria) < 2:
            return []
        table = self.equilibria.to_string(float_format="{:.6g}".format, na_rep="", index=False)
        return ["Every equilibrium that was found:", textwrap.indent(table, "  ")]

    def _gaps(self) -> list[str]:
        """Each reason once, under the first quantity that it rules out."""
        first = {reason: name for name, reason in reversed(self.reasons.items()) if not _IS_PLAIN.search(reason)}
        return [f"No {name.replace('_', ' ')}: {reason}" for reason, name in reversed(first.items())]


def theory(
    scenario: Scenario | Source,
    *,
    densities: Densities = (),
    parts: Iterable[str] | str | None = None,
    guess: Mapping[str, float] | None = None,
    central: bool = False,
    progress: bool = False,
) -> Theory:
    """Work out the long run without simulating: growth at zero density and, under feedback, the equilibrium.

    Parameters
    ----------
    scenario
        A `Scenario`, the path of a scenario file, or a bundled name.
    densities
        Further classes to count fish in: "age", or pairs of traits such as ("length", "age").
    parts
        To save time, what is wanted beyond r, R0 and the generation times: any of "stable", "sensitivity",
        "equilibrium" and "stability". By default all.
    guess
        Values of N, totals or environment variables near an equilibrium. The search also starts from there.
    central
        Whether to put each uncertain parameter at its median.
    progress
        Whether to show that work is being done.

    Returns
    -------
    Theory
        r, R0, generation times, the stable population, reproductive value, sensitivities and the equilibrium.

    Examples
    --------
    >>> result = ibm.theory("birth_death", parts=())
    >>> print(f"{result.r:.3f} {result.R0:.3f}")  # b − M and b / M
    0.200 1.286
    """
    from ibm._theory.demography import PARTS, demography

    scenario = at_medians(as_scenario(scenario)) if central else as_scenario(scenario)
    asked = PARTS if parts is None else [parts] if isinstance(parts, str) else parts
    layout = layout_for(scenario, densities)
    chosen = [options.one_of("parts", part, list(PARTS)) for part in asked]
    guessed = checked_guess(scenario, guess)
    with progress_bar("Working out the long run", 1, progress) as advance:
        return Theory(scenario, layout, demography(scenario, layout, chosen, guessed, advance), guessed)


def checked_guess(scenario: Scenario, guess: Mapping[str, float] | None) -> dict[str, float]:
    if not isinstance(guess, Mapping | None):
        raise ScenarioError(f"guess is {shorten(repr(guess))}. Give names with values, as in {{'N': 500}}.")
    names = (
        "N",
        *(total.name for total in scenario.totals if not total.hidden),
        *(each.name for each in scenario.environment),
    )
    for name, value in (guess or {}).items():
        if name not in names:
            raise ScenarioError(
                f"{scenario.source}: '{shorten(str(name))}' is not N, a total or an environment variable, "
                f"so it cannot be guessed. {suggestion(str(name), names)}"
            )
        if not isinstance(value, numbers.Real) or not math.isfinite(value) or (name == "N" and value < 0):
            raise ScenarioError(
                f"the guess for {name} is {shorten(repr(value))}. Give a number, and for N one that is not negative."
            )
    return {name: float(value) for name, value in (guess or {}).items()}


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _section(title: str, values: dict[str, float]) -> list[str]:
    width = max([22, *map(len, values)])
    return [title, *(f"  {name:<{width}} {value:.6g}" for name, value in values.items())] if values else []
