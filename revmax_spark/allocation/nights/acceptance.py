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

_LOG_STEP = 0.01
_LOG_SCALES = np.arange(-400, 301) * _LOG_STEP
"""The scales considered, as logarithms: from 0.02 to 20, with 1 among them."""
_SLOPES = np.arange(-40, 41) * 0.02
"""The powers of the size considered. At the ends, ten times the size is a sixth of the chance, or six times."""
_RISK_OF_SPLITTING = 1e-3
"""How often advertisers who are alike are given scales of their own."""
_RISK_OF_A_SLOPE = 1e-2
"""How often size is taken to matter where it does not. It is the larger risk, since missing a slope costs more."""
_MOST_LIKELY = 0.999  # One refusal of a sure offer must not rule a scale out.
_DOUBT_OF_A_TABLE = 0.5  # This is the deviation of the log scale: a table is trusted to within a factor of 1.6.
_CELLS_PER_UNIT = 20  # Offers whose log chances and log sizes agree to this precision are counted together.
_DOUBT_OF_A_BAND = 35  # This many offers taken up let a band differ from the curve by about a tenth.
_LEAST_VARIANCE = 5  # This is the usual condition for a chi-square test.
_IMPOSSIBLE = -600  # A log prior below this is that of a scale which gives a chance above 1.


class Answers(NamedTuple):
    """One advertiser's offers that were taken up or declined. Commitments are sure, and do not belong here."""

    accepted: Array
    chances: Array | float = 1.0
    """The chance of each, as expected beforehand."""
    sizes: Array | float = 0.0
    """Each user's number of followers."""
    weights: Array | float = 1.0
    """What each answer is worth as evidence."""


@dataclass(frozen=True)
class Acceptance:
    """The parameters that turn an offer's prior chance into its chance: the estimate, or one posterior draw."""

    scales: Array
    """Each advertiser's scale, at the usual size."""
    slope: float = 0.0
    """The power of 1 + size by which the chance grows. A user's size is their number of followers."""
    usual_size: float = 0.0
    """The mean of ln(1 + size) among the answers."""
    sizes_seen: tuple[float, float] = (0.0, 0.0)
    """The least and the greatest ln(1 + size) among the answers. The slope ends there."""
    bands: Array | None = None
    """A factor for each doubling of 1 + size, up to the greatest seen."""

    def chances(self, advertiser: int | Array, prior: Array | float = 1.0, sizes: Array | float = 0.0) -> Array:
        above_usual = np.clip(np.log1p(sizes), *self.sizes_seen) - self.usual_size
        factors = 1.0 if self.bands is None else self.bands[np.minimum(_band(sizes), len(self.bands) - 1)]
        return np.minimum(prior * self.scales[advertiser] * np.exp(self.slope * above_usual) * factors, 1)


@dataclass(frozen=True)
class AcceptanceBelief:
    estimate: Acceptance
    """The posterior mean."""
    draws: Sequence[Acceptance]
    """Equally likely draws from the posterior."""


@dataclass(frozen=True)
class _AllAnswers:
    """Every advertiser's answers, with an entry for each in every array."""

    advertisers: Array
    accepted: Array
    priors: Array
    sizes: Array
    weights: Array

    @classmethod
    def of(cls, answers: Sequence[Answers]) -> "_AllAnswers":
        """Join the lists. An offer that was given no chance is left out, since no scale explains its answer."""
        lists = [np.broadcast_arrays(a, *one_list) for a, one_list in enumerate(answers)]
        joined = cls(*map(np.concatenate, zip(*lists, strict=True)))
        return joined[joined.priors > 0]

    def __getitem__(self, which: Array) -> "_AllAnswers":
        return _AllAnswers(*(column[which] for column in vars(self).values()))

    def log_likelihood(self, slopes: Array, usual_size: float) -> Array:
        """Return the answers' log likelihood, with a row for each slope and a column for each of `_LOG_SCALES`."""
        log_priors = np.log(self.priors)
        above_usual = np.log1p(self.sizes) - usual_size
        rounded = np.round(_CELLS_PER_UNIT * np.stack([log_priors, above_usual]))
        cells, cell_of = np.unique(np.stack([self.accepted, *rounded], axis=1), axis=0, return_inverse=True)
        counts = np.bincount(cell_of.ravel(), self.weights)
        cell_priors = np.bincount(cell_of.ravel(), self.weights * log_priors) / counts
        cell_sizes = np.bincount(cell_of.ravel(), self.weights * above_usual) / counts
        rows = []
        for slope in slopes:
            chances = np.minimum(np.exp(np.add.outer(_LOG_SCALES, cell_priors + slope * cell_sizes)), _MOST_LIKELY)
            rows.append(np.log(np.where(cells[:, 0], chances, 1 - chances)) @ counts)
        return np.array(rows)


def as_expected(advertisers: int, draws: int) -> AcceptanceBelief:
    """Return the belief that each offer has its prior chance, without doubt."""
    known = Acceptance(np.ones(advertisers))
    return AcceptanceBelief(known, [known] * draws)


def learn_acceptance(answers: Sequence[Answers], draws: int, random_seed: int) -> AcceptanceBelief:
    """Learn from each advertiser's answers, which must include the refusals."""
    joined = _AllAnswers.of(answers)
    if not len(joined.accepted):
        return as_expected(len(answers), draws)
    curves = _curves(joined, len(answers), draws, np.random.default_rng(random_seed % 2**64))
    bands = _band_factors(joined, curves[0])
    estimate, *drawn = (replace(curve, bands=bands) for curve in curves)
    return AcceptanceBelief(estimate, drawn)


def _curves(answers: _AllAnswers, advertisers: int, draws: int, rng: np.random.Generator) -> list[Acceptance]:
    """Return the estimate and then the draws. All advertisers share one scale, unless they plainly differ."""
    log_sizes = np.log1p(answers.sizes)
    usual_size = float(log_sizes.mean())
    slopes = _SLOPES if np.ptp(log_sizes) else np.zeros(1)
    pooled = answers.log_likelihood(slopes, usual_size)
    if not _plainly_better(pooled.max() - pooled[slopes == 0].max(), 1, _RISK_OF_A_SLOPE):
        pooled = pooled[slopes == 0]
        slopes = np.zeros(1)
    prior = _log_prior(answers.priors)
    slope_weights = special.softmax(special.logsumexp(pooled + prior, axis=1))
    likeliest = int(slope_weights.argmax())
    slope_of_curve = np.append(likeliest, _picks(np.tile(slope_weights, (draws, 1)), rng))

    asked = np.unique(answers.advertisers)
    apart = np.zeros((advertisers, len(_LOG_SCALES)))
    apart[asked] = [answers[answers.advertisers == a].log_likelihood(slopes[[likeliest]], usual_size)[0] for a in asked]
    if _plainly_better(apart.max(axis=1).sum() - pooled[likeliest].max(), len(asked) - 1, _RISK_OF_SPLITTING):
        prior = _prior_from_the_others(apart[asked], prior)
        scales = np.transpose([_scales(np.tile(likelihood + prior, (draws + 1, 1)), rng) for likelihood in apart])
    else:
        scales = np.tile(_scales(pooled[slope_of_curve] + prior, rng)[:, None], advertisers)
    sizes_seen = float(log_sizes.min()), float(log_sizes.max())
    return [
        Acceptance(scales[curve], float(slopes[slope]), usual_size, sizes_seen)
        for curve, slope in enumerate(slope_of_curve)
    ]


def _plainly_better(gain: float, freedom: int, risk: float) -> bool:
    """Say whether a gain in log likelihood, on `freedom` degrees of freedom, is significant at the level `risk`."""
    return freedom > 0 and special.chdtrc(freedom, max(2 * gain, 0)) < risk


def _log_prior(chances: Array) -> Array:
    """Return the log prior of each of `_LOG_SCALES`, given the offers' prior `chances`.

    Chances that vary come from a table, which is roughly trusted. One chance for all gets Jeffreys's prior.
    """
    if np.ptp(chances):
        return -((_LOG_SCALES / _DOUBT_OF_A_TABLE) ** 2) / 2
    edges = np.minimum(chances[0] * np.exp(np.array([-np.inf, *(_LOG_SCALES[1:] - _LOG_STEP / 2), np.inf])), 1)
    return np.log(np.maximum(np.diff(np.arcsin(np.sqrt(edges))), 1e-300))


def _prior_from_the_others(likelihoods: Array, prior: Array) -> Array:
    """Return a log prior that follows the advertisers' scales. It is all that is known of one with no answer."""
    means = special.softmax(likelihoods + prior, axis=1) @ _LOG_SCALES
    deviation = max(means.std(ddof=1), 0.1)
    return np.where(prior > _IMPOSSIBLE, -(((_LOG_SCALES - means.mean()) / deviation) ** 2) / 2, prior)


def _scales(log_posteriors: Array, rng: np.random.Generator) -> Array:
    """Return the mean scale of the first posterior, and a draw from each of the others."""
    weights = special.softmax(log_posteriors, axis=1)
    scales = np.exp(_LOG_SCALES)
    return np.append(weights[0] @ scales, scales[_picks(weights[1:], rng)])


def _picks(weights: Array, rng: np.random.Generator) -> Array:
    """Draw a column number for each row of probabilities, using quantiles that are spread evenly over the rows."""
    quantiles = (rng.permutation(len(weights)) + 0.5) / max(len(weights), 1)
    return (np.cumsum(weights, axis=1) < quantiles[:, None]).sum(axis=1)


def _band(sizes: Array | float) -> Array:
    return np.asarray(np.frexp(np.add(sizes, 1.0))[1] - 1)


def _band_factors(answers: _AllAnswers, curve: Acceptance) -> Array | None:
    """Return a factor for each band of sizes, or None unless the curve plainly misfits.

    A last night hires mostly the smallest creators, so the curve must be right at its end, and not only on average.
    """
    chances = curve.chances(answers.advertisers, answers.priors, answers.sizes)
    bands = _band(answers.sizes)
    taken_up = np.bincount(bands, answers.weights * answers.accepted)
    expected = np.bincount(bands, answers.weights * chances)
    variance = np.bincount(bands, answers.weights * chances * (1 - chances))
    telling = variance > _LEAST_VARIANCE
    misfit = float(np.sum((taken_up - expected)[telling] ** 2 / variance[telling]))
    if not _plainly_better(misfit / 2, int(telling.sum()) - 1, _RISK_OF_A_SLOPE):
        return None
    return (taken_up + _DOUBT_OF_A_BAND) / (expected + _DOUBT_OF_A_BAND)
