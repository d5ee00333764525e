"""What a campaign has delivered so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.history import History


@dataclass(frozen=True)
class Delivery:
    """One advertiser's engagements. The arrays have an entry for each engaged user of the graph, ascending, once."""

    users: Array = field(default_factory=no_users)
    incentives: Array = field(default_factory=lambda: np.zeros(0))
    """What the user was paid as a seed, in all; NaN for one who was no seed."""
    nights: Array = field(default_factory=no_users)
    """The place of the row's night among the table's nights, from 0. Without nights, all are 0."""
    unknown_engagements: int = 0
    """Engaged users who are not in the graph."""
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
    """Seeds whose rows are all after the advertiser's end. They are paid, but are not among the engaged."""
    late_incentives: float = 0.0
    history: History = field(default_factory=History)

    @property
    def seeded(self) -> Array:
        return ~np.isnan(self.incentives)

    @property
    def reach(self) -> int:
        """All who engaged, billed or not."""
        return len(self.users) + self.unknown_engagements

    @property
    def engagements(self) -> int:
        """Those that are billed."""
        return self.reach if self.billed is None else int(self.billed.sum()) + self.unknown_billed

    @property
    def seeds(self) -> int:
        return int(self.seeded.sum()) + self.unknown_seeds + self.late_seeds

    @property
    def paid(self) -> float:
        return float(np.nansum(self.incentives)) + self.unknown_incentives + self.late_incentives

    def figures(self, cpe: float) -> dict[str, float]:
        """The `delivered` entry of a summary."""
        revenue = cpe * self.engagements
        figures = {"engagements": self.engagements, "seeds": self.seeds, "incentives": self.paid, "revenue": revenue}
        return figures if self.billed is None else figures | {"reach": self.reach}


@dataclass(frozen=True)
class Delivered:
    advertisers: Sequence[Delivery]
    """In the sheet's order."""
    hired_by_others: Array = field(default_factory=no_users)
    """The paid seeds who are in no delivery: their advertiser has left the sheet, or had ended by then."""
    now: float | None = None
    """When the feed was cut, in seconds since 1970: --now, or else its latest time."""
