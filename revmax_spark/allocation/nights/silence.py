"""Detecting that followers' engagements are missing from the feed, as opposed to an ad that persuades nobody.

If the seeds' rows are loaded before their followers', or the feed is stuck, the ad looks very weak, and the money in
flight would be spent again. So an improbably long period without unpaid engagements, a *silence*, is treated as missing
data: the fit ignores it, and the followers may still engage.
"""

import numpy as np

from revmax_spark.allocation.nights.past_tries import PastTries
from revmax_spark.model.arrays import Array

_TOO_MANY_MISSING = 7.0  # Where so many engagements are expected, none comes less than once in a thousand times.
_BENEFIT_OF_THE_DOUBT = 0.1  # A silence is believed if this share of the likely delays explains it.


def lags_of_last_followers(past: PastTries) -> Array:
    """Return the time steps since each ad's last unpaid engagement, or the feed's whole length for an ad with none."""
    rows = past.rows
    lags = np.full(len(past.counts), rows.ages.max() + 1)
    np.minimum.at(lags, rows.ads[~rows.paid], rows.ages[~rows.paid])
    return lags


def lags_of_unloaded(past: PastTries, running: Array, pulls: Array, curves: Array) -> Array:
    """Return, for each ad, how many time steps at the feed's end to ignore, because its data seem to be missing.

    It is the time since the last unpaid engagement if so long a gap is improbable, and otherwise the time since the ad
    ended, or 0 if it is `running`. `pulls` (factors on arcs) and `curves` (of delay) must be fitted without those gaps.
    """
    unanswered = past.unanswered(pulls) * past.rows.explained
    since_last = lags_of_last_followers(past)
    lags = past.clock.lags
    whole_feed = np.maximum(since_last.min(), lags)
    missing = curves @ (past.exposures(lags, unanswered) - past.exposures(whole_feed, unanswered)).sum(axis=0)
    if since_last.min() and np.quantile(missing, _BENEFIT_OF_THE_DOUBT) > _TOO_MANY_MISSING:
        lags = np.where(np.bincount(past.rows.ads, minlength=len(lags)) > 0, whole_feed, lags)
    # While other ads' followers arrive, one creator's may be bought. A creator whose factor is exponential, and of whom
    # m successes are expected, has none with the chance 1 / (1 + m).
    surprise = np.log1p(unanswered)
    missing = curves @ (past.exposures(past.clock.lags, surprise) - past.exposures(since_last, surprise)).T
    unlikely = np.quantile(missing, _BENEFIT_OF_THE_DOUBT, axis=0) > _TOO_MANY_MISSING
    return np.where(running & unlikely, since_last, lags)
