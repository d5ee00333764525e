"""Learning the probability that a creator accepts an offer, from the offers that have been accepted or declined.

It is a prior probability times a fitted scale, capped at 1. If the evidence is significant, the scale also depends on
the creator's *size* (number of followers), by a power law and a factor for each band of sizes, and on the advertiser.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.estimation.factors import Tally
from revmax_spark.estimation.likely_curves import evenly_drawn
from revmax_spark.model.arrays import Array

_LOG_STEP = 0.01
_LOG_SCALES = np.arange(-400, 301) * _LOG_STEP
"""The scales considered, as logarithms: from 0.02 to 20, with 1 among them."""
_SLOPES = np.arange(-40, 41) * 0.02
"""The candidate exponents of the size. At the extremes, ten times the size multiplies the chance by 1/6 or by 6."""
_COST_OF_A_SLOPE = 3.3  # In log-likelihood. Chance alone gains as much once in a hundred times.
_MOST_LIKELY = 0.999  # One refusal of a sure offer must not rule a scale out.
_DOUBT_OF_A_TABLE = 0.5  # This is the deviation of the log scale: a table is trusted to within a factor of 1.6.
_CELLS_PER_UNIT = 20  # Offers whose log chances and log sizes agree to this precision are counted together.
_LEAST_REFUSED = 0.1  # Floors the binomial variance: where nearly all accept, a few refusals must not seem significant.


class Answers(NamedTuple):
    """One advertiser's answered offers, with an entry for each. Creators under contract are left out."""

    accepted: Array
    chances: Array | float = 1.0
    """Each offer's chance of being accepted, as expected beforehand."""
    sizes: Array | float = 0.0
    """Each user's number of followers."""
    weights: Array | float = 1.0
    """Each answer's weight in the likelihood."""


@dataclass(frozen=True)
class Acceptance:
    """The fitted parameters that rescale an offer's prior probability of acceptance, by advertiser and creator size."""

    scales: Array
    """Each advertiser's factor on the prior chance, for a user with the usual number of followers."""
    slope: float = 0.0
    """The power of 1 + size by which the chance grows. A user's size is their number of followers."""
    usual_size: float = 0.0
    """The mean of ln(1 + size) among the answers."""
    sizes_seen: tuple[float, float] = (0.0, 0.0)
    """The least and the greatest ln(1 + size) among the answers. A size outside them counts as the nearer one."""
    bands: Array = field(default_factory=lambda: np.ones(1))
    """A factor for each doubling of 1 + size, up to the greatest seen."""

    def chances(self, advertiser: int | Array, prior: Array | float = 1.0, sizes: Array | float = 0.0) -> Array:
        by_size = np.exp(self.slope * (np.clip(np.log1p(sizes), *self.sizes_seen) - self.usual_size))
        return np.minimum(prior * self.scales[advertiser] * by_size * self.bands.take(_band(sizes), mode="clip"), 1)


@dataclass(frozen=True)
class AcceptanceBelief:
    estimate: Acceptance
    """The posterior mean."""
    draws: Sequence[Acceptance]
    """Equally likely draws from the posterior."""


def as_expected(advertisers: int, draws: int) -> AcceptanceBelief:
    """Return a belief that learns nothing: its estimate and all its draws keep the prior acceptance probabilities."""
    known = Acceptance(np.ones(advertisers))
    return AcceptanceBelief(known, [known] * draws)


def learn_acceptance(answers: Sequence[Answers], draws: int, random_seed: int) -> AcceptanceBelief:
    """Fit the probability of acceptance to each advertiser's `answers`. Return the estimate and posterior draws."""
    table = np.hstack([np.broadcast_arrays(a, *one_list) for a, one_list in enumerate(answers)])
    table = table[:, table[2] > 0]  # No scale explains the answer to an offer that was given no chance.
    if not table.size:
        return as_expected(len(answers), draws)
    rng = np.random.default_rng(random_seed % 2**64)
    advertisers = table[0].astype(np.intp)
    accepted, priors, sizes, weights = table[1:]
    curves = _size_curves(Answers(*table[1:]), len(answers), draws, rng)

    def tally(groups: Array, count: int, estimate: Acceptance) -> Tally:
        """Return the observed and expected acceptances in each of `count` groups, given each offer's group."""
        worth = weights / max(1 - np.average(accepted, weights=weights), _LEAST_REFUSED)
        chances = estimate.chances(advertisers, priors, sizes)
        return Tally.of_counts(
            np.bincount(groups, worth * accepted, count), np.bincount(groups, worth * chances, count)
        )

    by_advertiser = tally(advertisers, len(answers), curves[0])
    shape = by_advertiser.plain_shape()
    factors = [
        by_advertiser.factors(shape),
        *(by_advertiser.quantiles(shape, rng.random(len(answers))) for _ in curves[1:]),
    ]
    curves = [replace(curve, scales=curve.scales * factor) for curve, factor in zip(curves, factors, strict=True)]
    # A last night hires mostly the smallest creators, so the curve must be right at its end, and not only on average.
    by_band = tally(_band(sizes), 1, curves[0])
    bands = by_band.factors(by_band.plain_shape())
    estimate, *drawn = (replace(curve, bands=bands) for curve in curves)
    return AcceptanceBelief(estimate, drawn)


def _size_curves(answers: Answers, advertisers: int, draws: int, rng: np.random.Generator) -> list[Acceptance]:
    """Fit the chance of accepting to the number of followers, for all advertisers together.

    Return the estimate, followed by `draws` draws from the posterior.
    """
    log_sizes = np.log1p(answers.sizes)
    usual_size = float(log_sizes.mean())
    slopes = _SLOPES if np.ptp(log_sizes) else np.zeros(1)
    likelihood = _log_likelihood(answers, slopes, log_sizes - usual_size)
    if likelihood.max() < likelihood[slopes == 0].max() + _COST_OF_A_SLOPE:
        likelihood[slopes != 0] = -np.inf
    posterior = likelihood + _log_prior(np.asarray(answers.chances))
    likeliest = special.softmax(posterior).sum(axis=1).argmax()
    rows, columns = np.divmod(evenly_drawn(posterior.ravel(), draws, rng), len(_LOG_SCALES))
    scales = np.append(special.softmax(posterior[likeliest]) @ np.exp(_LOG_SCALES), np.exp(_LOG_SCALES[columns]))
    sizes_seen = float(log_sizes.min()), float(log_sizes.max())
    return [
        Acceptance(np.full(advertisers, scale), float(slope), usual_size, sizes_seen)
        for scale, slope in zip(scales, slopes[np.append(likeliest, rows)], strict=True)
    ]


def _log_likelihood(answers: Answers, slopes: Array, log_sizes: Array) -> Array:
    """Return the log-likelihood of the offers' answers on a grid: a row for each slope, a column for each scale."""
    logs = np.stack([np.log(answers.chances), log_sizes])
    cells, cell_of = np.unique([answers.accepted, *np.round(_CELLS_PER_UNIT * logs)], axis=1, return_inverse=True)
    counts = np.bincount(cell_of.ravel(), answers.weights)
    cell_priors, cell_sizes = (np.bincount(cell_of.ravel(), answers.weights * row) / counts for row in logs)
    rows = []
    for slope in slopes:
        chances = np.minimum(np.exp(np.add.outer(_LOG_SCALES, cell_priors + slope * cell_sizes)), _MOST_LIKELY)
        rows.append(np.log(np.where(cells[0], chances, 1 - chances)) @ counts)
    return np.array(rows)


def _log_prior(chances: Array) -> Array:
    """Return the log prior of each candidate scale in `_LOG_SCALES`, by which the offers' `chances` are multiplied.

    It is normal around 0 if the chances vary, as they do in a table. One chance for all gets Jeffreys's prior.
    """
    if np.ptp(chances):
        return -((_LOG_SCALES / _DOUBT_OF_A_TABLE) ** 2) / 2
    edges = np.minimum(chances[0] * np.exp(np.array([-np.inf, *(_LOG_SCALES[1:] - _LOG_STEP / 2), np.inf])), 1)
    return np.log(np.maximum(np.diff(np.arcsin(np.sqrt(edges))), 1e-300))


def _band(sizes: Array | float) -> Array:
    """Return floor(log2(1 + size)) for each number of followers: 0 gives band 0, 1-2 band 1, and 3-6 band 2."""
    return np.asarray(np.frexp(np.add(sizes, 1.0))[1] - 1)
