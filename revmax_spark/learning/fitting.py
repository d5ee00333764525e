"""Fitting the influence model to an action log by EM. The executors run each E step, and the driver each M step."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from revmax_spark.estimation.curves import fitted_curve
from revmax_spark.estimation.factors import FIRST_SHAPE, Tally, common_scale, log_variance, next_shape
from revmax_spark.learning.background import Background
from revmax_spark.learning.baselines import probability
from revmax_spark.learning.calendar import PERIODS
from revmax_spark.learning.census import Census
from revmax_spark.learning.credit import Common, Credits, ItemEstimates, Rates, credit_piece
from revmax_spark.learning.evidence import Piece
from revmax_spark.learning.influence import Influence, UserFactors, first_shapes
from revmax_spark.learning.passes import Key, Passes, Work, discard, put_record, read_record
from revmax_spark.learning.time_bins import TimeBins
from revmax_spark.model.arrays import Array
from revmax_spark.model.traits import Traits
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result
from revmax_spark.workdir.manifests import Entry

_LEAST_EXPLAINED = 50  # With fewer actions put down to followees, the log cannot show how much items or users differ.
_MOST_PASSES = 40  # Real logs settle in 10 to 25.
_SETTLED_CREDIT = 0.001
"""A fit has converged only if its last two passes each move `explained` by at most this share of the successes."""
_SETTLED_SHAPE = 0.02
"""The same limit for the change in the variance of each kind of log factor, and in 2 ln(seed strength)."""
_MOMENTUM = 0.7
"""Each pass extrapolates the hazards by this share of the last step. Plain EM is very slow to lower them where most
actions are spontaneous."""
_CURVE_PRIOR = 0.5  # The prior's weight in successes. It is spread over the bins, so that none stays at 0.
_THIN_TAIL = 0.2
"""A floor on a bin's exposure, as a share of the largest, so that one success in a rare bin cannot dominate a curve."""


def _e_step(
    scratch: Location, bins: TimeBins, common: Common, entry: Entry, rates: Entry, items: Entry | None
) -> Result:
    piece = Piece(*read_record(scratch, entry))
    before = ItemEstimates(*read_record(scratch, items) if items else np.ones((4, len(piece.life))))
    credits, after = credit_piece(piece, bins, common, Rates(*read_record(scratch, rates)), before)
    return {"credits": put_record(scratch, credits), "items": put_record(scratch, after), "rates": rates}


def _refitted_curve(curve: Array, credit: Array, exposures: Array) -> Array:
    """Re-estimate a delay or age curve from `credit`, the actions attributed to each time bin. Zero bins stay 0.

    `exposures[period, bin]` is the credit to expect if the whole curve lay in that bin.
    """
    exposure = exposures.sum(axis=0)
    if not (credit.sum() > 0 and exposure @ curve > 0):
        return curve
    floored = np.maximum(exposure, _THIN_TAIL * exposure.max())
    prior = (curve > 0) * exposure / floored
    return fitted_curve(credit, floored, prior / prior.sum(), _CURVE_PRIOR)


def _ratio(new: Array, old: Array) -> float:
    return float(new.sum() / old.sum()) if old.sum() > 0 and new.sum() > 0 else 1.0


def _refitted_seed_strength(old: float, sums: Array) -> tuple[float, float]:
    """Return the new seed strength, and the factor by which replacing `old` changes the actions expected along arcs.

    Seed strength is the ratio of first actors' persuasiveness to later actors'. `sums` is the table `Credits.seeds`.
    """
    credit, expected = sums
    if not expected.sum() > 0:
        return old, 1.0
    later, first = Tally.of_counts(credit, expected * credit.sum() / expected.sum()).factors(FIRST_SHAPE)
    return float(first / later), float(expected @ [1, first / later] / (expected @ [1, old]))


class Fit:
    """One EM fit of the model to a log. `works` returns the next E step's tasks, and `update` runs the M step."""

    influence: Influence
    credits: Credits

    def __init__(self, census: Census) -> None:
        """Start EM from uniform rates, assuming that every action that came soon after a followee's was influenced.

        So where the log cannot tell, as when everybody follows the first actor, the fit favours influence.
        """
        self.census = census
        self.evidence = census.evidence
        view = self.evidence.view
        graph = self.evidence.graph
        sums = census.sums
        hazard = (census.successes + 1) / (census.exposures + 2)
        ones = np.ones((view.topics, graph.users))
        alone = ones * (sums.later_actions - census.successes + 1) / (sums.items * graph.users)
        self.background = Background(alone, alone, ones[:1])
        self.shapes = first_shapes(view.topics)
        curves = view.bins.flat_curve(view.bins.delays), view.bins.flat_curve(len(view.bins) - 2)
        self.calendar = view.calendar
        self._landings = view.calendar.landings(view.bins)
        self.common = Common(
            *curves, np.ones((PERIODS, len(view.bins))), 1.0, FIRST_SHAPE, FIRST_SHAPE, alone.sum(axis=1)
        )
        by_cell = np.full(len(self.evidence.cells), hazard)
        self._rates = Rates(hazard * ones, ones, hazard * ones * graph.out_degrees(), alone, alone, by_cell)
        self._users = UserFactors(ones[:, :1], ones[:1], ones[:1])
        self.items: Sequence[Any] = [None] * len(self.evidence.pieces)
        """Each piece's stored `ItemEstimates`, after the first pass."""
        self.history: list[Array] = []

    def works(self) -> list[Work]:
        evidence = self.evidence
        step = partial(_e_step, evidence.passes.scratch, evidence.view.bins, self.common)
        rates = evidence.deal(self._rates[:-1], self._rates[-1:])
        return [partial(step, *entries) for entries in zip(evidence.pieces, rates, self.items, strict=True)]

    def _refit_times(self) -> tuple[Common, float, float]:
        """Re-estimate the time-dependent parameters: the delay curve, the item-age curve and `self.calendar`.

        Return an updated `self.common`, and the factors by which it changes the arcs' and the background's exposure.
        """
        old = self.common
        credits = self.credits
        delay_curve = _refitted_curve(old.delay_curve, credits.delay_credit, credits.delay_exposure * old.activity)
        age_curve = _refitted_curve(old.age_curve, credits.age_credit, credits.age_exposure * old.activity)
        by_arcs = credits.delay_exposure * delay_curve
        alone = credits.age_exposure * age_curve
        expected = by_arcs * _ratio(credits.delay_credit, by_arcs * old.activity)
        expected += alone * _ratio(credits.age_credit, alone * old.activity)
        self.calendar = self.calendar.refitted(credits.actions, np.tensordot(expected, self._landings), credits.births)
        activity = self._landings @ self.calendar.activity
        return (
            old._replace(delay_curve=delay_curve, age_curve=age_curve, activity=activity),
            _ratio(by_arcs * activity, credits.delay_exposure * old.delay_curve * old.activity),
            _ratio(alone * activity, credits.age_exposure * old.age_curve * old.activity),
        )

    def update(self, results: Sequence[Result]) -> None:
        """Run the M step: re-estimate the parameters from the `results` of the E step's tasks."""
        for stale in [*filter(None, self.items), *(result["rates"] for result in results)]:
            discard(self.evidence.passes.scratch, stale)
        self.items = [result["items"] for result in results]
        self.credits = credits = self.evidence.total(Credits, (result["credits"] for result in results))
        common, by_delay, by_age = self._refit_times()
        seed_strength, by_seeds = _refitted_seed_strength(common.seed_strength, credits.seeds)
        scale = by_delay * by_seeds / common_scale(credits.strength_centring)
        self.influence = arcs = Influence(self.evidence, credits, scale, self._users, self.shapes)
        self.background = alone = self.background.refitted(credits, by_age)
        self._users = arcs.users
        self.shapes = arcs.next_shapes
        ahead = ((self.explained + 1) / (self.history[-1][0] + 1)) ** _MOMENTUM if self.history else 1.0
        self._rates = Rates(arcs.followee, arcs.follower, arcs.audience, *alone[:2], ahead * arcs.hazard_alone)
        self.common = common._replace(
            seed_strength=seed_strength,
            strength_shape=next_shape(common.strength_shape, credits.strength_slopes),
            popularity_shape=next_shape(common.popularity_shape, credits.popularity_slopes),
            crowd=alone.rates.sum(axis=1),
        )
        shapes = np.array([self.common.strength_shape, *self.shapes.values()])
        self.history.append(np.array([self.explained, 2 * np.log(seed_strength), *log_variance(shapes)]))

    def item_estimates(self) -> Iterator[ItemEstimates]:
        """Yield the latest E step's per-item estimates, for one piece of the log at a time."""
        return (ItemEstimates(*read_record(self.evidence.passes.scratch, entry)) for entry in self.items)

    @property
    def explained(self) -> float:
        """The expected number of the log's actions that were caused by a followee, according to the latest E step."""
        return float(self.credits.cell_credit.sum())

    @property
    def settled(self) -> bool:
        if len(self.history) < 3:
            return False
        moves = np.abs(np.diff(self.history[-3:], axis=0)).max(axis=0)
        still = moves[0] <= _SETTLED_CREDIT * (self.census.successes + 1) and moves[1:].max() <= _SETTLED_SHAPE
        # Credit that overshot toward 0 comes back by steps that are tiny at first.
        recovering = self.history[-1][0] > (1 + _SETTLED_SHAPE) * self.history[-2][0]
        return bool(still and not recovering) or len(self.history) >= _MOST_PASSES

    @property
    def tuned(self) -> bool:
        """Whether enough actions are attributed to followees to estimate how much items and users vary."""
        return self.explained >= _LEAST_EXPLAINED

    def probabilities(self) -> tuple[Array, Traits]:
        """Return the arcs' probabilities, of shape (topics, arcs), and the fitted delay and strengths as `Traits`.

        The probabilities are for an item of median strength and a followee who is not its first actor. Item strengths
        are converted from a gamma to the log-normal of equal mean and variance. All strengths multiply hazards here but
        probabilities later, so they are raised to the power of the elasticity, d ln(probability) / d ln(hazard).
        """
        view = self.evidence.view
        variance = log_variance(self.common.strength_shape) if self.tuned else 0.0
        probabilities = np.empty((view.topics, self.evidence.graph.arcs), np.float32)
        response = np.zeros(2)
        for topic, hazards in enumerate(self.influence.hazards()):
            median = hazards * np.exp(-variance / 2)
            probabilities[topic] = probability(median)
            response += np.array([median * np.exp(-median), probabilities[topic]]) @ self.census.by_arc(topic)[0]
        if not self.census.successes:
            return probabilities, Traits()
        elasticity = response[0] / response[1]
        spread = np.sqrt(variance) * elasticity if variance else None
        traits = Traits(view.bins.median(self.common.delay_curve), spread, self.common.seed_strength**elasticity)
        return probabilities, traits.rounded()


def fit_all(passes: Passes, censuses: Mapping[Key, Census]) -> dict[Key, Fit]:
    """Run EM to convergence for each census, and return the fits. They share jobs, but each stops independently."""
    fits = {key: Fit(census) for key, census in censuses.items()}
    while works := {key: fit.works() for key, fit in fits.items() if not fit.settled}:
        for key, results in passes.run("Fitting", works).items():
            fits[key].update(results)
    return fits
