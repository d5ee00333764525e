"""What the feed shows of each booking, as plain arrays. Everything that a night learns starts from these."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Engaged:
    """The users who have engaged with one ad. `paid`, `times` and `nights` have an entry for each of them."""

    users: Array
    paid: Array
    """Whether the user is a paid seed."""
    out_arcs: Callable[[], tuple[Array, Array, Array]]
    """Returns the arcs out of these users: the position in `users`, the follower, and the modelled probability."""
    times: Array | None = None
    """When the user engaged, in seconds."""
    nights: Array | None = None
    """The index of the night on which the user engaged. It is used if there are no times."""
    background: Array | None = None
    """The user's rate per second of engaging without persuasion, where a log has shown it."""
    ended_at: float | None = None
    """When the booking ended, in seconds, or None while it runs. The feed says nothing of its tries after that."""
    size: float = 1.0
    """The engagements that the budget buys. Until the feed shows otherwise, organic arrivals are in proportion."""
    starts: float | None = None
    """When the booking starts, in seconds, if the sheet says so."""
    expected_alone: float = 0.0
    """How many users in the whole graph should have engaged by now without persuasion, at their background rates."""

    def began_after(self, other: "Engaged") -> bool:
        """Whether this ad started after `other` had ended. Without a start date, its first engagement is its start."""
        if other.ended_at is None:
            return False
        if self.starts is not None:
            return self.starts >= other.ended_at
        return self.times is not None and len(self.times) > 0 and bool(self.times.min() > other.ended_at)


@dataclass(frozen=True)
class Observed:
    """The feed as arrays, from which a night learns: who engaged with each ad and when, and which ads are rivals."""

    ads: Sequence[Engaged]
    groups: Sequence[Sequence[int]]
    """The ads that race for the same users. Each ad is in one group, by itself if it has no rival."""
    users: int
    """How many users the graph has."""
    now: float | None = None
    """When the feed was cut, in seconds. None stands for its latest time."""

    def rivals_of(self, a: int) -> list[int]:
        """Return the positions of ad `a`'s rivals that ran at the same time as it."""
        ad = self.ads[a]
        group = next(group for group in self.groups if a in group)
        return [b for b in group if b != a and not (ad.began_after(self.ads[b]) or self.ads[b].began_after(ad))]
