"""The running totals of one advertiser's engagements and incentives, night by night."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from revmax_spark.model.arrays import Array, no_users


@dataclass(frozen=True)
class History:
    """One advertiser's cumulative totals at each night or day in `labels`. Users outside the graph count too."""

    labels: Sequence[str] = ()
    engagements: Array = field(default_factory=no_users)
    """The billed engagements."""
    seed_engagements: Array = field(default_factory=no_users)
    """The part of `engagements` that is the paid seeds' own posts."""
    incentives: Array = field(default_factory=lambda: np.zeros(0))

    def final(self) -> tuple[int, int]:
        """Return the last totals of `engagements` and `seed_engagements`, or zeros if the history is empty."""
        return (int(self.engagements[-1]), int(self.seed_engagements[-1])) if self.labels else (0, 0)

    def entries(self, cpe: float) -> list[dict[str, Any]]:
        """Return a dict of totals for each night or day, for a run's summary. `payment` is not capped at the budget."""
        figures = self.engagements, self.seed_engagements, self.incentives, cpe * self.engagements + self.incentives
        keys = "label", "engagements", "seed_engagements", "incentives", "payment"
        rows = zip(self.labels, *(column.tolist() for column in figures), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]
