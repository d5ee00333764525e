"""Forecasting the actions on one logged item with `allocate`'s estimator and simulator, plus spontaneous actions.

The item is treated as an ad, its first actors as the paid seeds, and its opening (its first K actions) as the feed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from revmax_spark.allocation.nights.belief import Priors, Scenario, learn
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.backtesting.openings import Case, Opening
from revmax_spark.estimation.curves import Delay
from revmax_spark.kernels.simulation.cascade import Cascade
from revmax_spark.kernels.simulation.forward_arcs import forward_arrays, forward_tables, out_arcs
from revmax_spark.kernels.simulation.runs import audiences_of, starts_of
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.learner import Learner
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.executors import Result, put
from revmax_spark.workdir.mapped_arrays import StoredArrays

_DRAWS = 64  # Of an item's strength. Runs come in sets of this many, one for each draw.
_ITEMS_IN_A_TASK = 32  # That is about a second of work on a small graph.
_MOMENTS = 32  # The number of time steps over which `_in_time` integrates.
_SECOND = 1e6  # A log's times are in microseconds.


def stored_graph(graph: Graph, scratch: Location) -> StoredArrays:
    """Write the graph's arcs to `scratch` in the simulator's layout, without probabilities, which each fit adds."""
    by_source = forward_arrays(replace(graph, probabilities=np.zeros((graph.arcs, 0), np.float32)))
    arrays = by_source | {"offsets": graph.offsets, "sources": graph.sources}
    return StoredArrays(scratch, {name: put(scratch, array) for name, array in arrays.items()}, scratch.name)


def _rows(work: Callable[[Case], Any], cases: Sequence[Case]) -> Result:
    return {"rows": [work(case) for case in cases]}


def by_item(
    learner: Learner, stage: str, works: Mapping[int, tuple[Callable[[Case], Any], Sequence[Case]]]
) -> dict[int, Array]:
    """Call each (function, items) pair of `works` on the executors. Return, by key, an array with one row per item.

    A row is the function's result for that item. The time taken is recorded under the name `stage`.
    """
    tasks = {
        key: [partial(_rows, work, cases[at : at + _ITEMS_IN_A_TASK]) for at in range(0, len(cases), _ITEMS_IN_A_TASK)]
        for key, (work, cases) in works.items()
    }
    with learner.stopwatch.stage(stage):
        answers = learner.passes.run("Forecasting", tasks)
    return {key: np.array([row for answer in answers[key] for row in answer["rows"]]) for key in works}


@dataclass(frozen=True)
class ItemOutlook:
    """The simulator's inputs for forecasting the rest of one item's cascade from its first actions (its opening).

    The *direct arrivals*, from whom the simulation starts, are the users in `tried` and `alone`.
    """

    arrays: Mapping[str, Array]
    diffusion: Diffusion
    tried: Pending
    """The users whom the opening's actors may still persuade, with their chances at the posterior mean strength."""
    alone: Pending
    """The users who may act spontaneously, with their chances at the item's posterior mean popularity."""
    strengths: Array
    popularity_shape: float
    in_time: float
    """The chance that a direct arrival acts early enough for a follower to react before the forecast's end."""
    seed: int

    @property
    def direct_arrivals(self) -> float:
        return float(self.tried.joined(self.alone).chances.sum())

    def later_actions(self, onward: Array, level: float = 1.0) -> Array:
        """Return simulated counts of the item's further actions: a row per factor in `onward`, and a column per run.

        `onward` scales the arcs out of users who have yet to act. `level` scales every rate, spontaneous ones too.
        """
        rng = np.random.default_rng(self.seed)
        evenly = (rng.random((len(onward), _DRAWS)).argsort() + rng.random((len(onward), 1))) / _DRAWS
        popularities = special.gammaincinv(self.popularity_shape, evenly) / self.popularity_shape
        tried = self.tried.chances.sum()
        alone = self.alone.chances.sum()
        arrivals = (tried * self.strengths / self.strengths.mean() + alone * popularities) / max(tried + alone, 1e-300)
        pulls = np.outer(level * onward * self.in_time, self.strengths).ravel()
        strongest = max(pulls.max(), 1e-9)
        scenarios = np.column_stack([pulls / strongest, level * arrivals.ravel(), np.ones(len(pulls))])
        return np.asarray(self._cascade(strongest).run(scenarios[:, None], self.seed).sizes.reshape(arrivals.shape))

    def _cascade(self, strongest: float) -> Cascade:
        """Return a simulator of the item's future actions. No run may scale its arcs by more than `strongest`."""
        pending = self.tried.joined(self.alone)
        falling = np.argsort(-pending.chances, kind="stable")
        starts = starts_of([np.zeros((3, 0))], [np.array([pending.users[falling], pending.chances[falling]])])
        no_spreads = np.zeros(len(self.arrays["starts"]) - 1, np.uint8)
        tables = forward_tables(self.arrays, [self.diffusion], [strongest], [no_spreads])
        return Cascade(tables, audiences_of([self.diffusion], tables.levels), starts, np.zeros(1))


@dataclass(frozen=True)
class Forecaster:
    """A fitted model, in the form that an executor's task needs in order to forecast an item."""

    arrays: StoredArrays
    """The graph, with the learnt `probabilities` and `background`."""
    kept: tuple[str, ...]
    traits: Traits
    delay: Delay
    ageing: Delay
    """The distribution of an item's age when a user acts on it spontaneously."""
    popularity_shape: float
    end: int
    """The last moment that the fit has seen."""
    onward_share: float
    """Of the actions after each item's first, the share that the fit attributes to persuasion by a non-seed user."""

    @classmethod
    def of(cls, fit: Fit, graph: StoredArrays) -> "Forecaster":
        """Build a forecaster from `fit`, writing its arrays into the folder of `graph` (from `stored_graph`)."""
        probabilities, traits = fit.probabilities()
        learnt = {"probabilities": probabilities.T, "background": fit.background.rates}
        files = {name: put(graph.folder, array) for name, array in learnt.items()}
        return cls(
            arrays=replace(graph, files={**graph.files, **files}),
            kept=fit.evidence.view.kept,
            traits=traits,
            delay=fit.evidence.view.bins.delay(fit.common.delay_curve),
            ageing=fit.evidence.view.bins.delay(fit.common.age_curve),
            popularity_shape=fit.common.popularity_shape,
            end=fit.evidence.view.end,
            onward_share=float(fit.credits.seeds[0, 0] / max(fit.census.sums.later_actions, 1)),
        )

    def _mixture(self, topic: str | None, topics: int) -> Array:
        """Return one-hot topic weights. An unknown `topic` maps to "other" if learnt, else to equal weights."""
        number = self.kept.index(topic) if topic in self.kept else len(self.kept)
        return np.eye(topics)[number] if number < topics else np.full(topics, 1 / topics)

    def _in_time(self, opening: Opening, end: int, tried: float, alone: float) -> float:
        """Return the chance that a user who acts next does so early enough for a follower to react before `end`.

        The simulator has no clock, so this scales its probabilities. It is averaged over two kinds of user, weighted by
        their expected numbers: `tried`, persuaded by the actors in `opening`, and `alone`, who act spontaneously.
        """
        times = opening.moment + (end - opening.moment) * np.append(0, np.geomspace(1e-6, 1, _MOMENTS))
        by_tries = self.delay.cdf((times - np.array(opening.times)[:, None]) / _SECOND).sum(axis=0)
        by_itself = self.ageing.cdf((times - opening.birth) / _SECOND)
        shares = np.array([np.diff(curve) / max(np.ptp(curve), 1e-300) for curve in (by_tries, by_itself)])
        shown = self.delay.cdf((end - (times[1:] + times[:-1]) / 2) / _SECOND)
        return float(np.array([tried, alone]) @ shares @ shown / max(tried + alone, 1e-300))

    def outlook(self, opening: Opening, end: int) -> ItemOutlook:
        """Estimate an item's strength and popularity from its first actions, ready to simulate the rest up to `end`."""
        arrays = self.arrays.map()
        mixture = self._mixture(opening.topic, len(arrays["background"]))
        rates = mixture @ arrays["background"]
        users = np.array(opening.users)
        ages = (np.array(opening.times) - opening.birth) / _SECOND
        aged, at_the_end = self.ageing.cdf(np.array([ages.max(), (end - opening.birth) / _SECOND]))
        arcs = out_arcs(arrays, users, Diffusion.of(tuple(mixture)))
        background = rates[users] * self.ageing.density(ages)
        feed = Engaged(users, ages == 0, lambda: arcs, ages, background=background, expected_alone=rates.sum() * aged)
        observed = Observed([feed], [[0]], len(rates))
        traits = self.traits
        priors = Priors(
            1.0, traits.strength_spread or 0.0, self.delay, traits.seed_strength or 1.0, self.popularity_shape
        )
        belief = learn(observed, priors, _DRAWS, stream("belief", opening.item))
        strengths = np.array([draw.strengths[0] for draw in belief.draws])
        at_the_mean = Scenario(strengths.mean(keepdims=True), self.delay)
        tried = OpenTries(observed, belief, 0).pending(at_the_mean, within=(end - opening.moment) / _SECOND)
        shape = self.popularity_shape + belief.alone[0]
        popularity = shape / (self.popularity_shape + feed.expected_alone)
        gone = np.bincount(users, minlength=len(rates)) > 0
        alone = Pending(np.flatnonzero(~gone), -np.expm1(-rates[~gone] * popularity * (at_the_end - aged)))
        in_time = self._in_time(opening, end, tried.chances.sum(), alone.chances.sum())
        diffusion = Diffusion.of(tuple(mixture), gone=gone)
        return ItemOutlook(arrays, diffusion, tried, alone, strengths, shape, in_time, stream("runs", opening.item))
