"""The engagements that the graph does not explain, and how many more of them to expect.

Organic arrivals come at a steady rate, as when users find an ad by themselves. Strangers come in proportion to recent
engagements, as when a recommender shows what is popular. The feed tells the two apart by when they came.
"""

from dataclasses import dataclass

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
_MOST_ALIKE = 25.0  # The greatest shape of the ads' rates: a new ad's may always be a fifth off the others'.


@dataclass(frozen=True)
class OutsideArrivals:
    """The rates at which users engage without a followee's persuasion."""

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


def _by_period(past: PastTries, tries: Tries, delay: Delay, lags: Array) -> tuple[Array, Array, Array]:
    """Return three arrays by ad and period: the arrivals from outside, the period's seconds, and its *echoes*.

    The echoes are the expected number of engagements whose delay ends in the period, and so could bring a stranger.
    """
    rows = past.rows
    ads = len(lags)
    watched = rows.ages - lags[rows.ads]
    lives = np.zeros(ads)
    np.maximum.at(lives, rows.ads, watched + 1)
    edges = np.rint(np.outer(lives, np.linspace(0, 1, _PERIODS + 1)))  # In ticks before the end of the watch.
    arrivals = np.zeros((ads, _PERIODS + 1))
    echoes = np.zeros((ads, _PERIODS + 1))
    for period in range(_PERIODS):
        ages = watched - edges[rows.ads, period] + 0.5
        arrivals[:, period] = np.bincount(rows.ads, tries.alone * (ages > 0), ads)
        echoes[:, period] = np.bincount(rows.ads, delay.cdf(ages * past.clock.tick), ads)
    return -np.diff(arrivals), np.diff(edges) * past.clock.tick, np.maximum(-np.diff(echoes), 0)


def _fit(arrivals: Array, seconds: Array, echoes: Array) -> tuple[float, Array, float]:
    """Divide the arrivals into organic ones and strangers by EM. The arguments are the results of `_by_period`.

    Zeros for `seconds` or `echoes` leave that channel out. Return the penalised log-likelihood, each ad's organic
    arrivals, and the strangers per engagement.
    """
    lives = seconds.sum(axis=1)
    periods = np.arange(arrivals.size)
    to_strangers = np.full(arrivals.shape, 0.5)
    for _ in range(_EM_STEPS):
        organic = (arrivals * (1 - to_strangers)).sum(axis=1) * (lives > 0)
        strangers = float((arrivals * to_strangers).sum() / echoes.sum()) if echoes.any() else 0.0
        by_itself = seconds * (organic / np.maximum(lives, 1e-30))[:, None] + 1e-9
        to_strangers = share_credit(periods, strangers * echoes.ravel(), by_itself.ravel())[0].reshape(arrivals.shape)
    expected = by_itself + strangers * echoes
    cost = _COST_OF_A_CHANNEL * (int(seconds.any()) + int(echoes.any())) + np.count_nonzero(lives)
    return float((special.xlogy(arrivals, expected) - expected).sum() - cost), organic, strangers


def outside_arrivals(past: PastTries, tries: Tries, delay: Delay, lags: Array, sizes: Array) -> OutsideArrivals:
    """Return the rates of organic arrivals and of strangers, which are 0 unless the feed plainly shows them.

    `lags` has the ticks at the feed's end that are ignored, and `sizes` the engagements that the budget buys, by ad.
    """
    rows = past.rows
    nothing = OutsideArrivals.none(len(lags))
    if rows.orphans.sum() < max(_LEAST_ARRIVALS, _LEAST_SHARE * np.count_nonzero(~rows.paid)):
        return nothing
    arrivals, seconds, echoes = _by_period(past, tries, delay, lags)
    if arrivals.max(axis=1).sum() >= _BURST * arrivals.sum():
        return nothing
    fits = [_fit(arrivals, *channels) for channels in ((seconds, 0 * echoes), (0 * seconds, echoes), (seconds, echoes))]
    _, organic, strangers = max(fits, key=lambda fit: fit[0])
    if not organic.any():
        return OutsideArrivals(nothing.organic, nothing.organic_doubts, strangers)
    lives = seconds.sum(axis=1)
    usual = sizes * organic.sum() / (sizes @ lives)
    tally = Tally.of_counts(organic, usual * lives)
    shape = min(tally.plain_shape(), _MOST_ALIKE)
    return OutsideArrivals(usual * tally.factors(shape), (organic + shape) ** -0.5, strangers)
