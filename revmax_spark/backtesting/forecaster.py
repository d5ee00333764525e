"""One item's forecast, by a live night's estimator and simulator, with the learnt background beside them.

The item is an ad, its first actors are the paid seeds, and its opening (its first K actions) is the feed.
"""

from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.nights.belief import Priors, Scenario, learn
from revmax_spark.allocation.nights.delay import Delay, delay_of
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.backtesting.openings import Opening
from revmax_spark.backtesting.outlook import DRAWS, ItemOutlook
from revmax_spark.kernels.simulation.forward_arcs import forward_arrays, out_arcs
from revmax_spark.learning.calendar import Calendar
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.probabilities import probabilities_of
from revmax_spark.learning.time_bins import TimeBins
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import put
from revmax_spark.workdir.mapped_arrays import StoredArrays

_ROUNDS = 4  # Of sharing the opening's credit between the arcs and the background, which is nearly always clear.
_MOMENTS = 32  # At which arrivals are weighed, to see how much of their own tries the end cuts off.
_SECOND = 1e6

Arcs = tuple[Array, Array, Array]
"""The arcs out of an opening's users: the position among them, the follower, and the probability."""


def stored_graph(graph: Graph, scratch: Location) -> StoredArrays:
    """Store the arcs as the simulator takes them, ready for each fit's probabilities."""
    by_source = forward_arrays(replace(graph, probabilities=np.zeros((graph.arcs, 0), np.float32)))
    arrays = by_source | {"offsets": graph.offsets, "sources": graph.sources}
    return StoredArrays(scratch, {name: put(scratch, array) for name, array in arrays.items()}, scratch.name)


@dataclass(frozen=True)
class Forecaster:
    """What one fit has learnt, in the form in which a task needs it to forecast an item."""

    arrays: StoredArrays
    """The graph, with the learnt `probabilities` and `background`."""
    kept: tuple[str, ...]
    traits: Traits
    bins: TimeBins
    delay_curve: Array
    age_curve: Array
    calendar: Calendar
    popularity_shape: float
    end: int
    """The last moment that the fit has seen."""
    arcs: int
    onward_share: float
    """The share of the actions, other than the items' first, that the fit puts down to later actors' tries."""

    @classmethod
    def of(cls, fit: Fit, graph: StoredArrays) -> "Forecaster":
        """Store a fit's arrays beside a graph from `stored_graph`."""
        probabilities, traits = probabilities_of(fit)
        learnt = {"probabilities": probabilities.T, "background": fit.background.rates}
        files = {name: put(graph.folder, array) for name, array in learnt.items()}
        return cls(
            arrays=replace(graph, files={**graph.files, **files}),
            kept=fit.evidence.view.kept,
            traits=traits,
            bins=fit.evidence.view.bins,
            delay_curve=fit.common.delay_curve,
            age_curve=fit.common.age_curve,
            calendar=fit.calendar,
            popularity_shape=fit.common.popularity_shape,
            end=fit.evidence.view.end,
            arcs=fit.evidence.graph.arcs,
            onward_share=float(fit.credits.seeds[0, 0] / max(fit.census.sums.later_actions, 1)),
        )

    def _mixture(self, topic: str | None, topics: int) -> Array:
        """Return the item's weight on each learnt topic. A topic that the fit never saw is an even mix of them."""
        number = self.kept.index(topic) if topic in self.kept else len(self.kept)
        return np.eye(topics)[number] if number < topics else np.full(topics, 1 / topics)

    def _popularity(self, opening: Opening, rates: Array, arcs: Arcs) -> tuple[float, float]:
        """Return the shape and the rate of the gamma posterior of the item's popularity."""
        sources, followers, chances = arcs
        bins = self.bins
        times = np.array(opening.times)
        ages = times - opening.birth
        among = np.isin(followers, opening.users)
        sources = sources[among]
        targets = np.searchsorted(opening.users, followers[among])
        pulls = chances[among] * bins.density(self.delay_curve)[bins.of(times[targets] - times[sources])]
        pulled = np.bincount(targets, pulls * np.where(ages[sources], 1, self.traits.seed_strength or 1), len(times))
        alone = rates[opening.users] * bins.density(self.age_curve)[bins.of(ages)]
        shape = self.popularity_shape
        credit = np.zeros(len(times))
        rate = shape + rates.sum() * float(bins.share_by(self.age_curve, ages.max()))
        for _ in range(_ROUNDS):
            by_itself = alone * (shape + credit.sum() - credit) / rate
            credit = by_itself / np.maximum(by_itself + pulled, 1e-300)
        return shape + credit.sum(), rate

    def _timing(self, opening: Opening, delay: Delay, end: int, tried: float, alone: float) -> tuple[float, float]:
        """Return the factors on the direct arrivals and on their own tries, which stand for time in the simulator.

        Both allow for the calendar, where it is known, and the second for the tries that `end` cuts off. `tried` and
        `alone` are the users expected through the opening's tries, and by themselves.
        """
        times = opening.moment + (end - opening.moment) * np.append(0, np.geomspace(1e-6, 1, _MOMENTS))
        by_tries = delay.cdf((times - np.array(opening.times)[:, None]) / _SECOND).sum(axis=0)
        by_itself = self.bins.share_by(self.age_curve, times - opening.birth)
        shares = np.array([np.diff(curve) / max(np.ptp(curve), 1e-300) for curve in (by_tries, by_itself)])
        arrivals = np.array([tried, alone]) @ shares * self.calendar.mean(times)
        starts = (times[1:, None] + times[:-1, None]) / 2
        answers = np.minimum(starts + self.bins.edges, end)
        shown = (np.diff(delay.cdf((answers - starts) / _SECOND)) * self.calendar.mean(answers)).sum(axis=1)
        return arrivals.sum() / max(tried + alone, 1e-300), shown @ arrivals / max(arrivals.sum(), 1e-300)

    def _belief(
        self, opening: Opening, arcs: Arcs, alone: Array, delay: Delay, horizon: float
    ) -> tuple[Array, Pending]:
        """Return draws of the item's strength, and the users whom its open tries may reach within `horizon` seconds.

        Those users' chances are at the mean draw. `alone` is each user's rate of acting unprompted.
        """
        users = np.array(opening.users)
        times = np.array(opening.times)
        ages = times - opening.birth
        background = alone[users] * self.bins.density(self.age_curve)[self.bins.of(ages)] * _SECOND
        observed = Observed(
            [Engaged(users, ages == 0, lambda: arcs, times / _SECOND, None, background)], [[0]], len(alone)
        )
        traits = self.traits
        priors = Priors(1.0, traits.strength_spread or 0.0, delay, traits.seed_strength or 1.0)
        belief = learn(observed, priors, DRAWS, stream("belief", opening.item))
        strengths = np.array([draw.strengths[0] for draw in belief.draws])
        tries = OpenTries(observed, belief, 0)
        return strengths, tries.pending(Scenario(strengths.mean(keepdims=True), delay), within=horizon)

    def outlook(self, opening: Opening, end: int) -> ItemOutlook:
        """Return the outlook for the actions after the opening, up to `end`."""
        arrays = self.arrays.map()
        horizon = (end - opening.moment) / _SECOND
        mixture = self._mixture(opening.topic, len(arrays["background"]))
        users = np.array(opening.users)
        rates = mixture @ arrays["background"]
        arcs = out_arcs(arrays, users, Diffusion.of(tuple(mixture)))
        shape, rate = self._popularity(opening, rates, arcs)
        delay = delay_of(self.delay_curve[1:-1], self.bins.edges / _SECOND)
        strengths, tried = self._belief(opening, arcs, rates * shape / rate, delay, horizon)
        gone = np.bincount(users, minlength=len(rates)) > 0
        to_come = np.ptp(self.bins.share_by(self.age_curve, np.array([opening.moment, end]) - opening.birth))
        alone = Pending(np.flatnonzero(~gone), -np.expm1(-rates[~gone] * shape / rate * to_come))
        timing = self._timing(opening, delay, end, tried.chances.sum(), alone.chances.sum())
        diffusion = Diffusion.of(tuple(mixture), gone=gone)
        return ItemOutlook(arrays, diffusion, tried, alone, strengths, shape, *timing, stream("runs", opening.item))
