"""The parsed feed: who has really engaged with each ad so far, which seeds were paid, and who declined an offer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.history import History


@dataclass(frozen=True)
class Delivery:
    """One advertiser's actual engagements, paid seeds and declined offers so far.

    `users` has the graph's engaged users, sorted and distinct. `incentives`, `nights`, `times` and `billed` match it.
    """

    users: Array = field(default_factory=no_users)
    incentives: Array = field(default_factory=lambda: np.zeros(0))
    """The total paid to each user as a seed, or NaN for a user who was not a seed."""
    nights: Array = field(default_factory=no_users)
    """The night on which each user engaged, numbered from 0 among the feed's nights. All are 0 if it has none."""
    unknown_engagements: int = 0
    """How many engaged users are not in the graph. Every `unknown_` field is about users whom the graph lacks."""
    unknown_seeds: int = 0
    unknown_incentives: float = 0.0
    times: Array | None = None
    """When each user first engaged, in seconds since 1970, and never NaN. None if the feed has no usable times."""
    billed: Array | None = None
    """Whether each user is in the advertiser's `pays_for`. None if it pays for everybody."""
    unknown_billed: int = 0
    """How many of the `unknown_engagements` are billed."""
    declined: Array = field(default_factory=no_users)
    """The users of the graph who declined an offer and were not paid, ascending."""
    unknown_declined: int = 0
    late_seeds: int = 0
    """Seeds whose rows are all outside the booking's dates. They are paid, but are not among the engaged."""
    late_incentives: float = 0.0
    history: History = field(default_factory=History)

    @property
    def seeded(self) -> Array:
        return ~np.isnan(self.incentives)

    @property
    def reach(self) -> int:
        """The number of users who engaged, billed or not."""
        return len(self.users) + self.unknown_engagements

    @property
    def engagements(self) -> int:
        """The number of engagements that are billed."""
        return self.reach if self.billed is None else int(self.billed.sum()) + self.unknown_billed

    @property
    def seeds(self) -> int:
        return int(self.seeded.sum()) + self.unknown_seeds + self.late_seeds

    @property
    def paid(self) -> float:
        return float(np.nansum(self.incentives)) + self.unknown_incentives + self.late_incentives

    def figures(self, cpe: float) -> dict[str, float]:
        """Return the engagements, seeds, incentives and revenue so far, for the `delivered` entry of a summary."""
        revenue = cpe * self.engagements
        figures = {"engagements": self.engagements, "seeds": self.seeds, "incentives": self.paid, "revenue": revenue}
        return figures if self.billed is None else figures | {"reach": self.reach}


@dataclass(frozen=True)
class Posts:
    """The time of each graph user's last paid post for each booking, including bookings that the sheet lacks."""

    advertisers: Array = field(default_factory=lambda: np.zeros(0, object))
    """The bookings' names."""
    users: Array = field(default_factory=no_users)
    times: Array = field(default_factory=lambda: np.zeros(0))
    """When each was posted, in seconds since 1970, or NaN if unknown. A bare date counts as its last second."""


@dataclass(frozen=True)
class Delivered:
    """The contents of the feed and of the table of declined offers, for all advertisers."""

    advertisers: Sequence[Delivery]
    """Each advertiser's engagements, in the sheet's order."""
    posts: Posts = field(default_factory=Posts)
    now: float | None = None
    """The time up to which the feed reports, in seconds since 1970: the option `now`, or else the latest `time`."""
    latest: float | None = None
    """When the feed's newest row happened, in seconds: its `time`, or else its `night` if that is a date."""
    rows: int = 0
    """The number of engagements, billed or not, including those of advertisers that the sheet lacks."""
    strangers: Mapping[str, float] = field(default_factory=dict)
    """Each advertiser in the feed that the sheet lacks, with the time of its newest row or NaN."""
