"""What a campaign has delivered so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.history import History


@dataclass(frozen=True)
class Delivery:
    """One advertiser's engagements. `users` lists the graph's engaged users once each, in ascending order.

    `incentives`, `nights`, `times` and `billed` have one entry for each of them.
    """

    users: Array = field(default_factory=no_users)
    incentives: Array = field(default_factory=lambda: np.zeros(0))
    """What the user was paid as a seed, in all; NaN for one who was no seed."""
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
    """Those of the `unknown_engagements` that are billed."""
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
        """Return the `delivered` entry of a summary, at this cost per engagement."""
        revenue = cpe * self.engagements
        figures = {"engagements": self.engagements, "seeds": self.seeds, "incentives": self.paid, "revenue": revenue}
        return figures if self.billed is None else figures | {"reach": self.reach}


@dataclass(frozen=True)
class Posts:
    """The last paid post of each creator in the graph for each booking, whether or not the sheet has the booking."""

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
    """When the feed was cut, in seconds since 1970: the option `now`, or else the latest `time`."""
    latest: float | None = None
    """When the feed's newest row happened, in seconds: its `time`, or else its `night` if that is a date."""
    rows: int = 0
    """The number of engagements, billed or not, including those of advertisers that the sheet lacks."""
    strangers: Mapping[str, float] = field(default_factory=dict)
    """Each advertiser in the feed that the sheet lacks, with the time of its newest row or NaN."""
