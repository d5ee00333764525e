"""The engagements that the graph does not explain, and how many more of them to expect.

Organic arrivals come at a steady rate, as when users find an ad by themselves. Strangers come in proportion to recent
engagements, as when a recommender shows what is popular. The feed tells the two apart by when they came.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.allocation.nights.past_tries import PastTries, Tries
from revmax_spark.estimation.credit import share_credit
from revmax_spark.estimation.curves import Delay
from revmax_spark.estimation.factors import Tally
from revmax_spark.model.arrays import Array

_PERIODS = 24  # Each ad's life is cut into so many periods, which keeps a week's bursts of hiring apart.
_LEAST_ARRIVALS = 15  # Fewer arrivals from outside are taken for wrong rows.
_LEAST_SHARE = 0.01  # So are arrivals that make up less than this share of the unpaid engagements.
_BURST = 0.6  # Where this share of the arrivals lies in one period of each ad, they are an import, and show no rate.
_COST_OF_A_CHANNEL = 3.0  # In log-likelihood. A rate for each ad costs 1 more for each, twice what chance would gain.
_EM_STEPS = 60  # The two channels are much alike, so credit passes between them slowly.
_MOST_STRANGERS = 0.5  # Near 1, strangers would keep each other coming for ever, which a steady rate explains better.
_MOST_ALIKE = 25.0  # The greatest shape of the ads' rates: a new ad's may always be a fifth off the others'.


@dataclass(frozen=True)
class OutsideArrivals:
    """The rates at which users engage with an ad without being persuaded by anybody whom they follow."""

    organic: Array
    """For each ad, how many users find it by themselves per second."""
    organic_doubts: Array
    """For each ad, the relative standard deviation of that rate."""
    strangers: float = 0.0
    """How many users each engagement brings in other than along an arc."""

    @classmethod
    def none(cls, ads: int) -> "OutsideArrivals":
        return cls(np.zeros(ads), np.zeros(ads))

    def __bool__(self) -> bool:
        return bool(self.strangers or self.organic.any())


class _Periods(NamedTuple):
    """Unprompted engagements over time. Each array has a row for each ad and a column for each slice of its life."""

    arrivals: Array
    """The users who came from outside the graph."""
    seconds: Array
    echoes: Array
    """The engagements, each shifted by a random delay, expected in the period. Strangers come in proportion to them."""
    echoes_of_others: Array
    """`echoes` less a typical arrival's own part in it, since nobody brings themselves."""


def _periods(past: PastTries, tries: Tries, delay: Delay, lags: Array) -> _Periods:
    rows = past.rows
    ads = len(lags)
    watched = rows.ages - lags[rows.ads]
    lives = np.zeros(ads)
    np.maximum.at(lives, rows.ads, watched + 1)
    edges = np.rint(np.outer(lives, np.linspace(0, 1, _PERIODS + 1)))  # In ticks before the end of the watch.
    arrivals, of_arrivals, echoes_by_then = np.zeros((3, ads, _PERIODS + 1))
    for period in range(_PERIODS):
        ages = watched - edges[rows.ads, period] + 0.5
        shown = delay.cdf(ages * past.clock.tick)
        arrived = tries.alone * (ages > 0) * (watched < edges[rows.ads, period + 1])
        arrivals[:, period] = np.bincount(rows.ads, arrived, ads)
        of_arrivals[:, period] = np.bincount(rows.ads, arrived * shown, ads)
        echoes_by_then[:, period] = np.bincount(rows.ads, shown, ads)
    echoes = np.maximum(-np.diff(echoes_by_then), 0)
    of_others = np.maximum(echoes - (of_arrivals / np.maximum(arrivals, 1e-30))[:, :-1], 0)
    return _Periods(arrivals[:, :-1], np.diff(edges) * past.clock.tick, echoes, of_others)


def _fit(periods: _Periods, with_organic: bool, with_strangers: bool) -> tuple[float, Array, float]:
    """Fit unprompted engagements by EM, as a steady rate (organic), a number per engagement (strangers), or both.

    Return the penalised log-likelihood, each ad's total of organic arrivals, and the strangers per engagement.
    """
    arrivals, seconds, echoes, echoes_of_others = periods
    lives = np.maximum(seconds.sum(axis=1, keepdims=True), 1e-30)
    cells = np.arange(arrivals.size)
    to_strangers = np.full(arrivals.shape, 0.5)
    for _ in range(_EM_STEPS):
        organic = with_organic * (arrivals * (1 - to_strangers)).sum(axis=1)
        strangers = with_strangers * min(
            float((arrivals * to_strangers).sum() / (echoes.sum() + 1e-9)), _MOST_STRANGERS
        )
        alone = organic[:, None] * seconds / lives + 1e-9
        brought = strangers * echoes_of_others
        to_strangers = share_credit(cells, brought.ravel(), alone.ravel())[0].reshape(arrivals.shape)
    likelihood = special.xlogy(arrivals, alone + brought).sum() - organic.sum() - strangers * echoes.sum()
    cost = _COST_OF_A_CHANNEL * (with_organic + with_strangers) + with_organic * np.count_nonzero(seconds.any(axis=1))
    return float(likelihood - cost), organic, strangers


def outside_arrivals(past: PastTries, tries: Tries, delay: Delay, lags: Array, sizes: Array) -> OutsideArrivals:
    """Estimate the rates of the engagements that the graph does not explain. They are 0 unless the evidence is clear.

    For each ad, `lags` has the time steps to ignore at the feed's end, and `sizes` the engagements its budget buys.
    """
    rows = past.rows
    nothing = OutsideArrivals.none(len(lags))
    if rows.orphans.sum() < max(_LEAST_ARRIVALS, _LEAST_SHARE * np.count_nonzero(~rows.paid)):
        return nothing
    periods = _periods(past, tries, delay, lags)
    if periods.arrivals.max(axis=1).sum() >= _BURST * periods.arrivals.sum():
        return nothing
    fits = [_fit(periods, *channels) for channels in ((True, False), (False, True), (True, True))]
    _, organic, strangers = max(fits, key=lambda fit: fit[0])
    if not organic.any():
        return OutsideArrivals(nothing.organic, nothing.organic_doubts, strangers)
    lives = periods.seconds.sum(axis=1)
    usual = sizes * organic.sum() / (sizes @ lives)
    tally = Tally.of_counts(organic, usual * lives)
    shape = min(tally.plain_shape(), _MOST_ALIKE)
    return OutsideArrivals(usual * tally.factors(shape), (organic + shape) ** -0.5, strangers)
