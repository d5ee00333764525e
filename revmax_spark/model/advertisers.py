"""An advertiser's booking, and the parsed input tables whose rows each name a user and perhaps an advertiser."""

from dataclasses import dataclass

from revmax_spark.model.arrays import Array

Mixture = tuple[float, ...]
"""A weight for each topic of the graph, in the graph's order, summing to 1."""

NO_TOPICS: Mixture = (1.0,)
EVERY_ADVERTISER = -1


@dataclass(frozen=True)
class Advertiser:
    name: str
    budget: float
    cpe: float
    mixture: Mixture = NO_TOPICS
    max_seeds: int | None = None
    nights_left: int | None = None
    rival_group: str | None = None
    shown_to: str | None = None
    """The name of the audience (a set of users) to which the ad is restricted. None means everybody."""
    pays_for: str | None = None
    """The audience whose engagements are billed. None is everybody."""
    ends: float | None = None
    """The last moment at which an engagement counts, in seconds since 1970."""
    starts: float | None = None
    """The first moment at which a creator is hired or an engagement counts, in seconds since 1970."""


@dataclass(frozen=True)
class UnmatchedRow:
    """A row that names a user who is not in the graph, or an advertiser who is not in the sheet."""

    advertiser: str | None
    user: str
    value: float | None
    unknown_user: bool
    unknown_advertiser: bool


@dataclass(frozen=True)
class UserRows:
    """An input table of spreads, costs, exclusions or seeds, with users and advertisers as indices, in input order."""

    users: Array
    """Each row's user, as int32."""
    advertisers: Array
    """Each row's advertiser as an int32 position in the sheet, or EVERY_ADVERTISER.

    A row that names an advertiser overrides the same user's row for EVERY_ADVERTISER.
    """
    values: Array
    """Each row's spread, incentive or acceptance as float64, or NaN where the table gives none."""
    unmatched: tuple[UnmatchedRow, ...] = ()
    """The rows that name an unknown user or advertiser, and so are not in the arrays."""
