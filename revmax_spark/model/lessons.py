"""The entries of a run's summary that say what it learnt. The fields' names are published keys, and must not change."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FeedEffects:
    """The effects on an ad's spread that were learnt from the feed, besides strength and delay. Defaults mean none."""

    track_records: bool = False
    """Whether creators' results differ by more than chance, so that each gets a multiplier on their outgoing arcs."""
    paid_factor: float = 1.0
    """The multiplier on the probabilities of a paid seed's outgoing arcs, on top of the seed strength."""
    fading_per_day: float = 0.0
    """Every probability is multiplied by exp(-this * the ad's age in days)."""
    followers_power: float = 0.0
    """The probabilities of a user's outgoing arcs scale with their number of followers to this power."""
    organic_per_day: float = 0.0
    """How many users a day find a running booking by themselves, summed over those bookings."""
    strangers: float = 0.0
    """How many users each engagement brings in other than along an arc."""


@dataclass(frozen=True)
class ForecastRecord:
    """How accurate earlier nights' forecasts were, and the log-normal correction that tonight's forecast gets."""

    forecasts: int = 0
    """The number of forecasts whose outcome is now known."""
    inside_90: int = 0
    """How many of those forecasts had the real payment inside their 90% range."""
    shift: float = 0.0
    """The logarithm of the mean factor by which the engagements that are still to come are corrected."""
    spread: float = 0.0
    """The standard deviation of the logarithm of that factor, which widens tonight's ranges."""
