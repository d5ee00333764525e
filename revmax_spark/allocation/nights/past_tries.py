"""The expectation (E) step of EM on a feed: the probability that each engagement was caused by each earlier one.

That probability is the earlier engagement's *credit*.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import DAY, Clock
from revmax_spark.allocation.nights.feed_graph import feed_graph
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.estimation.credit import Waits, first_hit, share_credit
from revmax_spark.estimation.factors import Tally
from revmax_spark.estimation.ties import generations
from revmax_spark.model.arrays import Array

_HALF_LIFE_DAYS = 180
"""Evidence of this age counts half. Audiences change over seasons, and a creator is hired only every few weeks."""
_SURE = 1 - 1e-6  # A certain try would have an infinite hazard.
_FAINTEST = 1e-30  # A hazard of 0 could leave an engagement without a cause.
_MOST_SHOWN = 0.8  # So that one nearly sure try that failed stands for at most four that succeeded.
_NEAR_CERTAINTY = 0.2  # In logarithms. Over this width around 1, an arc stops answering to a greater strength.
_LEAST_ELASTICITY = 0.1  # Where every arc is certain, the feed must still be able to move the strength.


class Tries(NamedTuple):
    """An estimate of who persuaded whom in a feed (the E step). The first three fields have an entry per engagement."""

    by_row: Tally
    """The followers whom the row's user persuaded, and how many the estimates predict in the time watched."""
    alone: Array
    """The probability that nobody persuaded the user."""
    weights: Array
    """The engagement's weight in the fit. It falls with age, and is 0 if no chain explains the engagement."""
    delays: Array
    """For each bin of the delay, the weighted number of users who were persuaded after such a delay."""
    exposures: Array
    """For each ad and bin of the delay, the weighted credit to expect if every delay fell into that bin."""


class PastTries:
    """A feed's engagements and the arcs out of their users, from which `count` estimates who persuaded whom.

    A *row* is one engagement, and a *link* an arc between two rows. A row's *pull* is the factor on its arcs'
    probabilities. A *place* is a delay measured in histogram bins: 2.5 is the middle of the third bin.
    """

    def __init__(self, observed: Observed, clock: Clock) -> None:
        self.clock = clock
        self.edges = clock.edges()
        self.rows, self._links, self._unanswered, self.counts = feed_graph(observed, clock)
        self._recency = 0.5 ** (self.rows.ages * (clock.tick / DAY / _HALF_LIFE_DAYS))
        self._doubts_strays = np.array([ad.background is None for ad in observed.ads])[self.rows.ads]
        gaps = self.rows.ages[self._links.sources] - self.rows.ages[self._links.targets]
        self._tied = gaps == 0
        self._bins = np.searchsorted(self.edges, gaps) - 1
        # A constant delay is not spread over its bin, so the tries of exactly that age meet the bin's whole share.
        bunched = gaps == self._constant_gap(gaps)
        self._start = np.where(bunched, self._bins, self._place(gaps - 0.5))
        self._length = np.where(bunched, 1, 1 / np.diff(self.edges)[self._bins])

    def _constant_gap(self, gaps: Array) -> int:
        """Detect a fixed delay: return the commonest of `gaps`, in ticks, if it fits most followers, or else -1."""
        possible = self._links.possible
        if not possible.any():
            return -1
        values, counts = np.unique(gaps[possible], return_counts=True)
        common = int(values[counts.argmax()])
        explained = len(np.unique(self._links.targets[possible & (gaps == common)]))
        return common if 2 * explained > np.count_nonzero(~self.rows.paid & ~self.rows.orphans) else -1

    def _place(self, ticks: Array) -> Array:
        return np.asarray(np.interp(ticks, self.edges, np.arange(len(self.edges))))

    def _waits(self, ads: Array, places: Array) -> Waits:
        bins = np.minimum(places.astype(np.intp), len(self.edges) - 2)
        return Waits((len(self.counts), len(self.edges) - 1), ads, bins, places - bins)

    def _watched(self, lags: Array) -> Array:
        """Return how long the feed has observed each engagement's followers, as a fractional index of the delay bins.

        A time that `lags` cuts short is rounded up to a whole bin, or that bin would seem nearly all successes.
        """
        whole = self._place(self.rows.ages - self.clock.lags[self.rows.ads] + 0.5)
        return np.minimum(np.ceil(self._place(self.rows.ages - lags[self.rows.ads] + 0.5)), whole)

    def unanswered(self, pulls: Array) -> Array:
        """Return how many followers each engaged user is expected to persuade, among those who have not engaged.

        `pulls` has each engaged user's factor on their arcs' probabilities.
        """
        sources, chances, counts = self._unanswered
        return np.bincount(sources, counts * np.minimum(pulls[sources] * chances, 1), len(pulls))

    def exposures(self, lags: Array, unanswered: Array) -> Array:
        """Return an ads-by-delay-bins array: the successes expected by now if every delay fell in that bin.

        `unanswered` has each engagement's expected successes, and `lags` each ad's ticks to ignore at the feed's end.
        """
        return self._waits(self.rows.ads, self._watched(lags)).exposure(unanswered)

    def _credit(
        self, chances: Array, curve: Array, alone: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Share the credit for each engagement among its possible causes, and return three arrays.

        They are the probability that each link (an arc between engaged users) caused its target, the probability that
        each engagement was unprompted, and the share of its target's tick for which each link could still succeed.
        Users who engaged in the same tick are put in random generations, and each can persuade only the next.
        """
        sources, targets, _, possible = self._links
        silent = 1 - chances * self._waits(self.rows.ads[sources], self._start).passed(curve)
        hazards = -np.log1p(-np.minimum(chances * curve[self._bins] * self._length / silent, _SURE))
        hazards = np.maximum(hazards, _FAINTEST) * possible
        alone = np.maximum(alone, _FAINTEST) * ~self.rows.paid
        entries = alone + np.bincount(targets, hazards * ~self._tied, len(alone))
        ties = self._tied & possible
        turns = generations(sources[ties], targets[ties], hazards[ties], entries, rng)
        earlier = turns[targets] - 1 - turns[sources] * self._tied
        hazards *= earlier == 0
        credit, alone_credit = share_credit(targets, hazards, alone * (turns == 1))
        racing = first_hit(np.bincount(targets, hazards, len(alone)))[targets]
        return credit, alone_credit, np.where(earlier == 0, racing, earlier > 0)

    def count(self, pulls: Array, curve: Array, alone: Array, lags: Array, rng: np.random.Generator) -> Tries:
        """Estimate who persuaded each engaged user, and how many each should have persuaded by now (the E step).

        For each engagement, `pulls` has the factor on its arcs, and `alone` its chance per tick of being unprompted.
        `curve` has the share of the delays in each bin, and `lags` the ticks at the feed's end to ignore for each ad.
        """
        rows = self.rows
        sources = self._links.sources
        chances = np.minimum(pulls[sources] * self._links.chances, _SURE)
        credit, alone_credit, lasted = self._credit(chances, curve, alone, rng)
        # A row that no seed led to may be wrong, or of a user who passes nothing on.
        weights = self._recency * rows.explained * (1 - alone_credit * self._doubts_strays)
        watched = self._watched(lags)
        whole = self._waits(rows.ads, watched)
        cut = self._waits(rows.ads[sources], np.minimum(self._start + lasted * self._length, watched[sources]))
        shown = cut.passed(curve)
        # A success is watched until now, although somebody else might have got there first had it failed. So each
        # try that was cut short stands for as many such successes as the odds that it would have shown by then.
        short = chances * (1 - credit) / (1 - np.minimum(chances * shown, _MOST_SHOWN))
        to_the_end = self.unanswered(pulls) + np.bincount(sources, chances - short, len(pulls))
        expected = to_the_end * whole.passed(curve) + np.bincount(sources, short * shown, len(pulls))
        return Tries(
            by_row=Tally.of(sources, credit, np.maximum(expected, 0)),
            alone=alone_credit,
            weights=weights,
            delays=np.bincount(self._bins, weights[sources] * credit * (credit > 1e-6), len(curve)),
            exposures=np.maximum(whole.exposure(weights * to_the_end) + cut.exposure(weights[sources] * short), 0),
        )

    def elasticities(self, pulls: Array) -> Array:
        """Return each ad's d ln(users persuaded) / d ln(strength). It is under 1 if probabilities hit their cap."""
        sources, _, chances, _ = self._links
        totals = []
        for factor in np.exp([_NEAR_CERTAINTY / 2, -_NEAR_CERTAINTY / 2]):
            linked = np.bincount(sources, np.minimum(factor * pulls[sources] * chances, 1), len(pulls))
            by_ad = np.bincount(self.rows.ads, self.unanswered(factor * pulls) + linked, len(self.counts))
            totals.append(by_ad + factor * _FAINTEST)
        return np.maximum(np.log(totals[0] / totals[1]) / _NEAR_CERTAINTY, _LEAST_ELASTICITY)
