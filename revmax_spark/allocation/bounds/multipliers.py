"""Choosing the Lagrange multipliers of the joint bound. Any choice gives a true bound, so a rough search will do."""

from dataclasses import dataclass

import numpy as np

from revmax_spark.model.arrays import Array

_EVALUATIONS = 30  # Each round starts from the last one's multipliers, so one search need not converge.


@dataclass(frozen=True)
class Market:
    """The input for fitting the revenue bound's Lagrange multipliers. Its tables are indexed [ad, sampled user]."""

    revenues: Array
    incentives: Array
    """NaN marks a user whom the advertiser may not hire."""
    stands_for: Array
    """For each sampled user, how many users of the whole graph it represents."""
    granted: Array
    """For each advertiser, the constant term of its linear bound on revenue."""
    money: Array
    places: Array
    """For each advertiser, the seeds that it may still hire. Without a cap it is infinite."""


def fit_multipliers(market: Market, start: Array, scale: Array, softness: float) -> Array:
    """Return Lagrange multipliers that lower the revenue bound: a row for the ads' budgets, and one for seed caps.

    L-BFGS searches from `start`. The bound has a kink wherever two ads value a user equally, as ads with the same
    topics do, so the maximum is smoothed by a log-sum-exp of relative width `softness`. `scale` is each ad's rough
    revenue.
    """
    from scipy import optimize  # It is slow to import, and many runs need no joint bound.

    barred = np.isnan(market.incentives)
    capped = np.isfinite(market.places)
    revenues = np.where(barred, 0, market.revenues)
    incentives = np.where(barred, 0, market.incentives)
    places = np.where(capped, market.places, 0)
    # Bids are measured in each user's width of the soft maximum.
    width = softness * np.maximum((1 - start[0])[:, None] * revenues, 1e-3 * revenues).max(axis=0) + 1e-12
    payments = (revenues + incentives) / width
    unpriced_bids = np.where(barred, -np.inf, revenues / width)
    # In these units the bound curves about equally along every multiplier, which L-BFGS needs.
    total = scale.sum()
    units = np.stack([np.ones(len(scale)), scale / np.maximum(places, 1)]) * np.sqrt(total / scale) / 10

    def bound_and_slopes(point: Array) -> tuple[float, Array]:
        money_prices, place_prices = point.reshape(2, -1) * units
        bids = unpriced_bids - money_prices[:, None] * payments
        if capped.any():
            bids -= place_prices[:, None] / width
        highest = np.maximum(bids.max(axis=0), 0)
        won = np.exp(np.maximum(bids - highest, -50))
        normaliser = won.sum(axis=0) + np.exp(-np.minimum(highest, 50))  # The last term leaves the user to nobody.
        won *= market.stands_for / normaliser
        bound = np.sum(market.stands_for * width * (highest + np.log(normaliser)))
        bound += np.sum((1 - money_prices) * market.granted + money_prices * market.money + place_prices * places)
        spent = np.einsum("au,au,u->a", won, payments, width)
        slopes = np.stack([market.money - market.granted - spent, capped * (places - won.sum(axis=1))])
        return bound / total, (slopes * units).ravel() / total

    highest_prices = np.stack([np.ones(len(scale)), np.where(capped, np.inf, 0)])
    fitted = optimize.minimize(
        bound_and_slopes,
        (start / units).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, (highest_prices / units).ravel()),
        options={"maxfun": _EVALUATIONS, "ftol": 1e-6},
    )
    return np.clip(fitted.x.reshape(2, -1) * units, 0, highest_prices)
