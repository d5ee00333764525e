"""The chance that an offer is taken up, learnt from the offers that have been answered.

An offer's chance is its prior chance times a scale, up to 1. Where large creators plainly answer otherwise than small
ones, the scale is a power of the user's size. Where that plainly misfits, each band of sizes has a factor too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from revmax_spark.model.arrays import Array

_LOGS = np.arange(-400, 301) * 0.01
"""The scales considered, as logarithms: from 0.02 to 20, with 1 among them."""
_SLOPES = np.arange(-40, 41) * 0.02
"""The powers of the size. At the ends, ten times the size is a sixth of the chance, or six times."""
_RISK_OF_SPLITTING, _RISK_OF_A_SLOPE = 1e-3, 1e-2  # The second is larger since missing a slope costs more.
_MOST_LIKELY = 0.999  # So that one refusal of a sure offer does not rule a scale out.
_DOUBT_OF_A_TABLE = 0.5  # In logarithms.
_CELLS_PER_UNIT = 20  # Offers whose log chances and log sizes agree to this precision are counted together.
_DOUBT_OF_A_BAND = 35  # In offers taken up. It lets a band differ from the curve by about a tenth.


class Answers(NamedTuple):
    """One advertiser's offers that were taken up or declined. Leave out commitments, which are sure."""

    accepted: Array
    chances: Array | float = 1.0
    """As expected beforehand."""
    sizes: Array | None = None
    """Such as each user's number of followers."""


@dataclass(frozen=True)
class Acceptance:
    """One way that offers may be answered."""

    scales: Array
    """For each advertiser, at the usual size."""
    slope: float = 0.0
    usual_size: float = 0.0
    """The mean of ln(1 + size) among the answers, whose least and greatest follow. The slope ends there."""
    sizes_seen: tuple[float, float] = (0.0, 0.0)
    bands: Array | None = None
    """A factor for each doubling of 1 + size, up to the greatest seen."""

    def chances(self, advertiser: int, prior: Array | float = 1.0, sizes: Array | float = 0.0) -> Array:
        above = np.clip(np.log1p(sizes), *self.sizes_seen) - self.usual_size
        factors = 1.0 if self.bands is None else self.bands[np.minimum(_band(sizes), len(self.bands) - 1)]
        return np.minimum(prior * self.scales[advertiser] * np.exp(self.slope * above) * factors, 1)


def _band(sizes: Array | float) -> Array:
    return np.asarray(np.frexp(np.add(sizes, 1.0))[1] - 1)


@dataclass(frozen=True)
class AcceptanceBelief:
    estimate: Acceptance
    """The posterior mean."""
    draws: Sequence[Acceptance]


def as_expected(advertisers: int, draws: int) -> AcceptanceBelief:
    """Each offer has its prior chance, without doubt."""
    known = Acceptance(np.ones(advertisers))
    return AcceptanceBelief(known, [known] * draws)


def _log_likelihood(accepted: Array, priors: Array, above: Array, slopes: Array) -> Array:
    """A row for each slope and a column for each scale."""
    keys = np.stack([accepted, *np.round(_CELLS_PER_UNIT * np.stack([np.log(priors), above]))], axis=1)
    cells, cell = np.unique(keys, axis=0, return_inverse=True)
    counts = np.bincount(cell.ravel())
    logs, sizes = (np.bincount(cell.ravel(), each) / counts for each in (np.log(priors), above))
    rows = []
    for slope in slopes:
        chances = np.minimum(np.exp(np.add.outer(_LOGS, logs + slope * sizes)), _MOST_LIKELY)
        rows.append(np.log(np.where(cells[:, 0], chances, 1 - chances)) @ counts)
    return np.array(rows)


def _plainly_better(gain: float, freedom: int, risk: float) -> bool:
    """A likelihood-ratio test."""
    return freedom > 0 and special.chdtrc(freedom, max(2 * gain, 0)) < risk


def _log_prior(chances: Array) -> Array:
    """Of the scale. A table is roughly trusted. Otherwise the chance is Jeffreys's, which lets few answers speak."""
    if np.ptp(chances):
        return -((_LOGS / _DOUBT_OF_A_TABLE) ** 2) / 2
    edges = np.minimum(chances[0] * np.exp(np.array([-np.inf, *(_LOGS[1:] - 0.005), np.inf])), 1)
    return np.log(np.maximum(np.diff(np.arcsin(np.sqrt(edges))), 1e-300))


def _picks(weights: Array, rng: np.random.Generator) -> Array:
    """A column from each row, with the rows' quantiles spread evenly."""
    shares = (rng.permutation(len(weights)) + 0.5) / max(len(weights), 1)
    return (np.cumsum(weights, axis=1) < shares[:, None]).sum(axis=1)


def learn_acceptance(answers: Sequence[Answers], draws: int, random_seed: int) -> AcceptanceBelief:
    """Without a table of refusals, use `as_expected`."""
    curve = _curve(answers, draws, random_seed)
    bands = _band_factors(answers, curve.estimate)
    return AcceptanceBelief(replace(curve.estimate, bands=bands), [replace(each, bands=bands) for each in curve.draws])


def _band_factors(answers: Sequence[Answers], curve: Acceptance) -> Array | None:
    """A last night hires mostly the smallest creators, so the curve must be right at its end, not only on average."""
    sizes = [np.zeros(len(each.accepted)) if each.sizes is None else each.sizes for each in answers]
    chances = np.concatenate([curve.chances(a, each.chances, sizes[a]) for a, each in enumerate(answers)])
    accepted, band = np.concatenate([each.accepted for each in answers]), _band(np.concatenate(sizes))
    taken, expected, variance = (
        np.bincount(band, own) for own in (accepted * (chances > 0), chances, chances * (1 - chances))
    )
    telling = variance > 5
    misfit = float(np.sum((taken - expected)[telling] ** 2 / variance[telling]))
    if not _plainly_better(misfit / 2, int(telling.sum()) - 1, _RISK_OF_A_SLOPE):
        return None
    return (taken + _DOUBT_OF_A_BAND) / (expected + _DOUBT_OF_A_BAND)


def _curve(answers: Sequence[Answers], draws: int, random_seed: int) -> AcceptanceBelief:
    """One scale for all advertisers, unless they plainly differ."""
    owners = np.repeat(np.arange(len(answers)), [len(each.accepted) for each in answers])
    priors = np.concatenate([np.broadcast_to(each.chances, len(each.accepted)) for each in answers])
    sizes = np.concatenate([np.zeros(len(each.accepted)) if each.sizes is None else each.sizes for each in answers])
    accepted, scalable = np.concatenate([each.accepted for each in answers]), priors > 0
    if not scalable.any():
        return as_expected(len(answers), draws)
    owners, priors, sizes, accepted = (each[scalable] for each in (owners, priors, np.log1p(sizes), accepted))
    above, asked = sizes - sizes.mean(), np.unique(owners)

    def likelihood(among: Array | slice, slopes: Array) -> Array:
        return _log_likelihood(accepted[among], priors[among], above[among], slopes)

    slopes = _SLOPES if np.ptp(sizes) else np.zeros(1)
    pooled = likelihood(slice(None), slopes)
    if not _plainly_better(pooled.max() - pooled[slopes == 0].max(), 1, _RISK_OF_A_SLOPE):
        slopes, pooled = np.zeros(1), pooled[slopes == 0]
    prior, rng = _log_prior(priors), np.random.default_rng(random_seed % 2**64)
    of_slopes = special.softmax(special.logsumexp(pooled + prior, axis=1))
    likeliest, scales = int(of_slopes.argmax()), np.exp(_LOGS)
    rows = np.append(likeliest, _picks(np.tile(of_slopes, (draws, 1)), rng))
    own = np.zeros((len(answers), len(_LOGS)))
    own[asked] = [likelihood(owners == a, slopes[[likeliest]])[0] for a in asked]

    def estimate_and_draws(log_weights: Array) -> Array:
        weights = special.softmax(log_weights, axis=1)
        return np.append(weights[0] @ scales, scales[_picks(weights[1:], rng)])

    if _plainly_better(own.max(axis=1).sum() - pooled[likeliest].max(), len(asked) - 1, _RISK_OF_SPLITTING):
        # Each leans toward the others, whose scales are also all that is known of an advertiser with no answer.
        means = special.softmax(own[asked] + prior, axis=1) @ _LOGS
        prior = np.where(prior > -600, -(((_LOGS - means.mean()) / max(means.std(ddof=1), 0.1)) ** 2) / 2, prior)
        found = np.transpose([estimate_and_draws(np.tile(each + prior, (draws + 1, 1))) for each in own])
    else:
        found = np.tile(estimate_and_draws(pooled[rows] + prior)[:, None], len(answers))
    usual, seen = float(sizes.mean()), (float(sizes.min()), float(sizes.max()))
    estimate, *drawn = (
        Acceptance(each, float(slopes[row]), usual, seen) for each, row in zip(found, rows, strict=True)
    )
    return AcceptanceBelief(estimate, drawn)
