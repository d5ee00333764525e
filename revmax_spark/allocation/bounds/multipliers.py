"""Choosing the Lagrange multipliers of the joint bound. Any choice gives a true bound, so a rough search will do."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from revmax_spark.model.arrays import Array

_EVALUATIONS = 30


@dataclass(frozen=True)
class Market:
    """The relaxed problem on a sample of the users. Tables are advertisers by users."""

    revenues: Array
    incentives: Array
    """NaN where the pair is barred."""
    stands_for: Array
    """For each user, how many like it there are."""
    held: Array
    """For each advertiser, the revenue that it is granted before it hires anybody."""
    money: Array
    places: Array
    """Seeds that may still be hired; infinite without a cap."""


def fit_multipliers(market: Market, start: Array, scale: Array, softness: float) -> Array:
    """Two rows: the price of each advertiser's money, from 0 to 1, and of each place under its cap.

    The bound has a kink wherever two advertisers bid the same for a user, as those with one mixture always do. So
    the highest bid is replaced by a soft maximum, as wide as `softness` times the bid. `scale` is about what each
    advertiser earns.
    """
    barred, capped = np.isnan(market.incentives), np.isfinite(market.places)
    revenues, incentives = np.where(barred, 0, market.revenues), np.where(barred, 0, market.incentives)
    places, total = np.where(capped, market.places, 0), scale.sum()
    width = softness * np.maximum((1 - start[0])[:, None] * revenues, 1e-3 * revenues).max(axis=0) + 1e-12
    payments, penalty = (revenues + incentives) / width, np.where(barred, -np.inf, revenues / width)
    units = np.stack([np.ones(len(scale)), scale / np.maximum(places, 1)]) * np.sqrt(total / scale) / 10

    def bound_and_slopes(point: Array) -> tuple[float, Array]:
        on_money, on_place = point.reshape(2, -1) * units
        bids = penalty - on_money[:, None] * payments
        if capped.any():
            bids -= on_place[:, None] / width
        highest = np.maximum(bids.max(axis=0), 0)
        won = np.exp(np.maximum(bids - highest, -50))
        everybody = won.sum(axis=0) + np.exp(-np.minimum(highest, 50))
        won *= market.stands_for / everybody
        bound = np.sum(market.stands_for * width * (highest + np.log(everybody)))
        bound += np.sum((1 - on_money) * market.held + on_money * market.money + on_place * places)
        spent = np.einsum("au,au,u->a", won, payments, width)
        slopes = np.stack([market.money - market.held - spent, capped * (places - won.sum(axis=1))])
        return bound / total, (slopes * units).ravel() / total

    most = np.stack([np.ones(len(scale)), np.where(capped, np.inf, 0)])
    limits, options = optimize.Bounds(0, (most / units).ravel()), {"maxfun": _EVALUATIONS, "ftol": 1e-6}
    found = optimize.minimize(
        bound_and_slopes, (start / units).ravel(), jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return np.clip(found.x.reshape(2, -1) * units, 0, most)
