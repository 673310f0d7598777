"""What a reading of a scenario supports.

Each key of the format is a feature, named as in `events.NAME.rate`. A reading lists those that it takes into account,
so that a key added to the format is refused by name, and never ignored, until the reading has learnt it.
"""

from dataclasses import dataclass

from ibm._errors import NotSolvableError
from ibm._scenario.model import Scenario

# The keys that every reading takes. A new key is never added here: each reading that learns it lists it for itself.
CORE = frozenset(
    {
        *("title", "format", "time", "parameters", "traits", "age", "define"),
        *("totals", "outputs", "profiles", "environment", "initial", "events"),
        *(f"time.{key}" for key in ("end", "record", "step")),
        *(f"traits.NAME.{key}" for key in ("range", "drift", "noise", "correlation", "bins", "unit", "states")),
        *(f"age.{key}" for key in ("range", "bins", "unit")),
        *(f"profiles.NAME.{key}" for key in ("trait", "of")),
        *(f"environment.NAME.{key}" for key in ("initial", "drift", "noise", "series", "interpolate")),
        *(f"initial.{key}" for key in ("count", "traits", "file")),
        *(f"events.NAME.{key}" for key in ("rate", "at", "every", "probability", "when", "per")),
        *(f"events.NAME.{key}" for key in ("dies", "set", "offspring", "newborn", "tally")),
    }
)
PAIRS = frozenset({"interactions", "events.NAME.partner", "events.NAME.partner_dies"})
LOG_CLASSES = frozenset({"traits.NAME.spacing"})
_NO_READING = frozenset({"sliders"})  # these change no number


@dataclass(frozen=True)
class Support:
    """The features of one reading, which `name` calls as a message would: "the renewal equation"."""

    name: str
    features: frozenset[str]
    advice: str = "Simulate it instead, with `ibm run`."

    def require(self, scenario: Scenario) -> None:
        """Refuse the first key of the scenario that the reading would ignore."""
        for feature, key in scenario.features.items():
            if feature not in self.features and feature not in _NO_READING:
                raise NotSolvableError(f"{scenario.source}: {self.name} does not support `{key}`. {self.advice}")
