"""Which creators each booking may hire tonight, and why it may not hire the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from revmax_spark.model.advertisers import EVERY_ADVERTISER, Advertiser, UserRows
from revmax_spark.model.arrays import Array
from revmax_spark.model.dates import Schedule
from revmax_spark.model.problem import Ad


class Bar(StrEnum):
    """Why a booking may not hire a creator."""

    EXCLUDED = "excluded"
    DECLINED = "declined"
    PAID = "paid"
    """This booking has paid them already."""
    RIVAL = "rival"
    """A rival that is still running has paid them."""
    OPEN_OFFER = "open_offer"
    COMMITTED = "committed"
    """They are under contract to a booking that has not started."""
    RESTING = "resting"
    """Their cool-down since a paid post is not over."""


PASSING_BARS = (Bar.RIVAL, Bar.OPEN_OFFER, Bar.COMMITTED, Bar.RESTING)
"""The reasons that come from another booking's claim on a creator, and that end by themselves."""


class Unavailable(NamedTuple):
    """Creators whom one booking may not hire, for one reason. A creator may be listed more than once."""

    reason: Bar
    users: Array
    until: Array | None = None
    """When each bar is expected to end, in seconds since 1970. It is infinite if no end is in sight."""
    booking: Array | None = None
    """The name of the booking that causes each bar."""


@dataclass(frozen=True)
class Roster:
    """The records that say whom each ad may not hire.

    Each DataFrame has the columns `advertiser`, `number` (a user's) and `until` (when the claim on that user ends).
    """

    users: int
    ads: Sequence[Ad]
    tonight: Schedule
    exclude: UserRows | None
    posts: pd.DataFrame
    """The paid posts. `until` is when the cool-down ends. `ends` and `rival_group` are those of the paying booking."""
    open_offers: pd.DataFrame
    commitments: pd.DataFrame
    """The creators who are under contract to bookings that are not among `ads`."""

    def unavailable(self, a: int) -> list[Unavailable]:
        """List, by reason, the creators whom ad `a` may not hire tonight, or at its start date if that is later."""
        return self._unavailable[a]

    @cached_property
    def _unavailable(self) -> list[list[Unavailable]]:
        return [list(self._bars_of(a)) for a in range(len(self.ads))]

    def _bars_of(self, a: int) -> Iterator[Unavailable]:
        ad = self.ads[a]
        when = self.tonight.first_hire(ad.advertiser)
        if self.exclude is not None:
            applies = np.isin(self.exclude.advertisers, (a, EVERY_ADVERTISER))
            yield Unavailable(Bar.EXCLUDED, self.exclude.users[applies])
        yield Unavailable(Bar.DECLINED, ad.delivery.declined)
        paid_by_ad = self.posts["advertiser"] == ad.name
        yield Unavailable(Bar.PAID, self.posts["number"][paid_by_ad].to_numpy())
        posts = self.posts[~paid_by_ad]
        yield _claimed(Bar.RIVAL, _rivals_posts(posts, ad.advertiser), when)
        # An offer that is past its expiry stays open until the feed has passed it too.
        yield _claimed(Bar.OPEN_OFFER, self.open_offers, when if when > self.tonight.now else -np.inf)
        yield _claimed(Bar.COMMITTED, self.commitments, when)
        yield _claimed(Bar.RESTING, posts, when)

    def barred(self, a: int) -> Array:
        flags = np.zeros(self.users, np.bool_)
        for group in self.unavailable(a):
            flags[group.users] = True
        return flags

    def free_from(self, a: int) -> Array:
        """Return, for each user, when ad `a` can first hire them, in seconds since 1970, or infinity for never."""
        times = np.full(self.users, self.tonight.now)
        for group in self.unavailable(a):
            np.maximum.at(times, group.users, np.inf if group.until is None else group.until)
        return times

    def exclusions(self) -> tuple[Array, Array]:
        """Return the users whom no ad may hire, and every other barred (ad, user) pair, coded as ad * users + user."""
        barred = [self.barred(a) for a in range(len(self.ads))]
        for_all = np.logical_and.reduce(barred)
        pairs = [a * self.users + np.flatnonzero(flags & ~for_all) for a, flags in enumerate(barred)]
        return np.flatnonzero(for_all), np.concatenate(pairs)


def _rivals_posts(posts: pd.DataFrame, advertiser: Advertiser) -> pd.DataFrame:
    """Return the `posts` that the advertiser's rival group paid for, with `until` set to the paying booking's end."""
    by_rivals = posts[posts["rival_group"] == advertiser.rival_group] if advertiser.rival_group else posts[:0]
    return by_rivals.assign(until=by_rivals["ends"])


def _claimed(reason: Bar, claims: pd.DataFrame, when: float) -> Unavailable:
    lasting = claims[claims["until"] > when]
    return Unavailable(reason, *(lasting[column].to_numpy() for column in ("number", "until", "advertiser")))
