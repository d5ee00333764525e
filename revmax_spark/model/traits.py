"""The delay and strength parameters that `learn` estimates besides arc probabilities, kept in the graph's metadata."""

import json
import math
from dataclasses import asdict, astuple, dataclass, fields

from revmax_spark.errors import InputError

TRAITS_KEY = "revmax.traits"


@dataclass(frozen=True)
class Traits:
    """Defaults for --delay, --strength-spread and --seed-strength, as learnt from an action log. None if unknown."""

    delay_seconds: float | None = None
    """The median time from a user's action to that of a follower whom it persuaded."""
    strength_spread: float | None = None
    """The standard deviation of ln(strength) among items. The probabilities are those of the median item."""
    seed_strength: float | None = None
    """The factor on the arcs out of the first user to act on an item. The graph's probabilities are for later users."""

    def overridden(self, *given: float | None) -> "Traits":
        """Return a copy with the fields replaced by `given`, in field order. A None in `given` keeps the old value."""
        return Traits(*(old if new is None else new for old, new in zip(astuple(self), given, strict=True)))

    def rounded(self) -> "Traits":
        """Return a copy rounded to three significant digits, since the values become options' defaults."""
        return Traits(*(None if value is None else float(f"{value:.3g}") for value in astuple(self)))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str, label: str) -> "Traits":
        """Parse the output of `to_json`, ignoring unknown keys. Invalid text raises an `InputError` naming `label`."""
        try:
            stored = json.loads(text)
            values = {field.name: stored.get(field.name) for field in fields(cls)}
            traits = cls(**{name: None if value is None else float(value) for name, value in values.items()})
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
            traits = None
        if traits is None or not traits._is_possible():
            raise InputError(f"{label} has damaged metadata under {TRAITS_KEY}: {text!r:.120}. Run `learn` again.")
        return traits

    def _is_possible(self) -> bool:
        known = [value for value in asdict(self).values() if value is not None]
        return all(0 <= value < math.inf for value in known) and 0 not in (self.delay_seconds, self.seed_strength)

    def words(self) -> str:
        return ", ".join(
            f"{name} {form(value)}"
            for name, value, form in (
                ("median delay", self.delay_seconds, _in_a_fitting_unit),
                ("strength spread", self.strength_spread, "{:.3g}".format),
                ("seed strength", self.seed_strength, "{:.3g}".format),
            )
            if value is not None
        )


def _in_a_fitting_unit(seconds: float) -> str:
    unit, size = next((pair for pair in (("d", 86400), ("h", 3600), ("m", 60)) if seconds >= pair[1]), ("s", 1))
    return f"{float(f'{seconds / size:.3g}'):g}{unit}"
