"""Comparing earlier nights' forecasts with their outcomes, and correcting tonight's forecast for their errors.

A night forecasts a booking's engagements if nobody more is hired. The outcome is what the next night that hires finds
delivered or in flight. A consistent bias shifts tonight's forecast, and errors larger than the published ranges allowed
widen tonight's ranges. This covers the effects that the model lacks.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from revmax_spark.estimation.strength import normal_scores
from revmax_spark.model.arrays import Array
from revmax_spark.model.lessons import FeedEffects, ForecastRecord
from revmax_spark.model.problem import Ad

Entry = Mapping[str, Any]
"""A part of a run's summary."""

_RANGE_IN_DEVIATIONS = 3.29  # Of a normal distribution, from its 5th to its 95th percentile.
_LEAST_TO_COME = 10  # Engagements. The error of a smaller forecast is mostly rounding.
_LEAST_RESOLVED = 0.5  # Until this share of a forecast has come, the later figure is mostly the same model again.
_SETTLED = 0.9  # Once this share has come, the forecast's range has held or failed.
_HALF_LIFE_NIGHTS = 14  # The estimates improve, so an old error says less about tonight's.
_LEAST_NIGHTS = 3  # One night's errors share their cause, so only several nights can show a lasting fault.
_LEAST_ERROR = 0.05  # In logarithms. No forecast counts as more precise, so that no large booking decides alone.
_PRIOR_FORECASTS = 3.0  # So many forecasts are taken to have needed no correction.
_MOST_ERROR = 1.0  # In logarithms. A cascade that took off is one error among others.


class ForecastError(NamedTuple):
    """How far one night's forecast of a booking's engagements, before any bias correction, was from the outcome."""

    night: int
    error: float
    """ln(actual / expected engagements), where the actual ones include those still in flight."""
    variance: float
    """The variance of `error` that the forecast's range implied."""
    settled: bool
    inside: bool
    """Whether the payment lies in the range that was published."""


def _error(night: int, run: Entry, then: Entry, later: Entry) -> ForecastError | None:
    """Compare a booking's forecast in `then`, its entry in the summary `run`, with the outcome in its `later` entry.

    Return None if the two cannot be compared: offers were open, the seeds paid in between were not that night's, or too
    little was forecast or has come.
    """
    before = then["delivered"]
    after = later["delivered"]
    forecast = then["forecast"]
    if then.get("open_offers") or later.get("open_offers") or not 0 < after["seeds"] - before["seeds"] <= then["seeds"]:
        return None
    correction = run.get("forecast_record") or {"shift": 0.0, "spread": 0.0}
    published = forecast["engagements"] - before["engagements"]
    expected = published / np.exp(correction["shift"])
    came = after["engagements"] - before["engagements"]
    in_flight = later["in_flight"]["engagements"]
    resolved = came / max(came + in_flight, 1e-30)
    if expected < _LEAST_TO_COME or resolved < _LEAST_RESOLVED:
        return None
    error = np.clip(np.log((came + in_flight) / expected), -_MOST_ERROR, _MOST_ERROR)
    deviation = (forecast["payment_p95"] - forecast["payment_p5"]) / (_RANGE_IN_DEVIATIONS * then["cpe"] * published)
    variance = max(deviation**2 - correction["spread"] ** 2, 0.0) * resolved
    payment = then["cpe"] * (after["engagements"] + in_flight) + after["incentives"]
    inside = forecast["payment_p5"] - 0.005 <= payment <= forecast["payment_p95"] + 0.005
    return ForecastError(night, float(error), variance, resolved >= _SETTLED, inside)


def _errors(earlier: Sequence[Entry], tonight: Sequence[Ad]) -> Iterator[ForecastError]:
    hirings: dict[str, list[tuple[int, Entry]]] = {}
    for night, run in enumerate(earlier):
        for row in run["advertisers"]:
            if row["seeds"] and row.get("forecast") and row.get("in_flight"):
                hirings.setdefault(row["advertiser"], []).append((night, row))
    for ad in tonight:
        row = {"delivered": ad.delivery.figures(ad.cpe), "in_flight": {"engagements": ad.in_flight}}
        hirings.get(ad.name, []).append((len(earlier), row))
    for rows in hirings.values():
        for (night, then), (_, later) in itertools.pairwise(rows):
            if error := _error(night, earlier[night], then, later):
                yield error


def _shift(nights: Array, errors: Array, weights: Array) -> float:
    """Estimate the forecasts' bias: the weighted mean of the `errors`, shrunk toward 0, and 0 if not significant.

    `nights` has each error's night, by which the standard error is clustered.
    """
    numbers, positions = np.unique(nights, return_inverse=True)
    mean = float(np.average(errors, weights=weights))
    by_night = np.bincount(positions, weights * (errors - mean)) / weights.sum()
    variance = max(float(by_night @ by_night) * len(numbers) / (len(numbers) - 1), 1 / weights.sum())
    by_chance = float(special.stdtrit(len(numbers) - 1, 0.975)) ** 2 * variance
    return mean * max(1 - by_chance / max(mean**2, 1e-30), 0.0)


def _first_with_todays_effects(earlier: Sequence[Entry]) -> int:
    """Return the index of the first run in `earlier` whose model had all the effects now in use, such as fading.

    An effect is in use if both of the last two runs learnt it. Errors made without it must not widen tonight's ranges.
    """
    nothing = vars(FeedEffects())
    shown = [
        {name for name, value in (run.get("learnt") or {}).items() if value != nothing.get(name)} for run in earlier
    ]
    return next((night for night, effects in enumerate(shown) if effects >= shown[-1] & shown[-2:][0]), 0)


def forecast_record(earlier: Sequence[Entry], tonight: Sequence[Ad]) -> ForecastRecord:
    """Return how many past forecasts' 90% ranges contained the real payment, and a correction for tonight's forecast.

    `earlier` has the runs' summaries, oldest first. `tonight` has the ads whose rows in the feed can be trusted.
    """
    judged = list(_errors(earlier, tonight))
    held = [forecast.inside for forecast in judged if forecast.settled]
    # A forecast made before any evidence was wrong by what the estimates have since put right.
    informed = [forecast for forecast in judged if earlier[forecast.night].get("strength_basis") != "model"]
    first_night = _first_with_todays_effects(earlier)
    informed = [forecast for forecast in informed if forecast.night >= first_night]
    if len({forecast.night for forecast in informed}) < _LEAST_NIGHTS:
        return ForecastRecord(len(held), sum(held))
    nights, errors, variances, _, _ = np.array(informed, np.float64).T
    recency = 0.5 ** ((len(earlier) - nights) / _HALF_LIFE_NIGHTS)
    precisions = 1 / (variances + _LEAST_ERROR**2)
    shift = _shift(nights, errors, recency * precisions)
    weights = recency * precisions / precisions.mean()
    excess = weights @ ((errors - shift) ** 2 - variances) / (weights.sum() + _PRIOR_FORECASTS)
    return ForecastRecord(len(held), sum(held), round(shift, 3) or 0.0, round(float(np.sqrt(max(excess, 0))), 3))


def outcome_factors(record: ForecastRecord, draws: int, a: int) -> Array:
    """Return `draws` log-normal factors on ad `a`'s engagements, with the bias and spread of past forecast errors."""
    scores = normal_scores(draws, 1, np.random.default_rng([a, 1]))[:, 0]
    return np.asarray(np.exp(record.shift + record.spread * scores - record.spread**2 / 2))
