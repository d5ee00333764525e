"""The loops over users and RR sets that compute an upper bound on the revenue of all advertisers together.

Each RR set has a *weight*, a byte that stands for 0 to 1. A *slot* is a user's position in an index, and their sets are
`sets[starts[slot] : starts[slot + 1]]`.
"""

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel
from revmax_spark.model.arrays import Array


@in_place_kernel
def weighted_counts(starts: Array, sets: Array, weights: Array, counts: Array) -> None:
    """Set `counts[u]` to the total weight of the RR sets that hold user u, `sets[starts[u] : starts[u + 1]]`."""
    for slot in range(len(counts)):
        total = 0
        for i in range(starts[slot], starts[slot + 1]):
            total += weights[sets[np.uint64(i)]]
        counts[slot] = total


@in_place_kernel
def add_to_sets(starts: Array, sets: Array, amounts: Array, totals: Array) -> None:
    """Add each positive `amounts[u]` to `totals` at every RR set of user u, `sets[starts[u] : starts[u + 1]]`."""
    for slot in range(len(amounts)):
        if amounts[slot] > 0:
            for i in range(starts[slot], starts[slot + 1]):
                totals[sets[np.uint64(i)]] += amounts[slot]


@in_place_kernel
def bid(counts: Array, prices: Array, rates: Array, advertiser: int, highest: Array, bidder: Array) -> None:
    """Update each user's `highest` bid and its `bidder` with one advertiser's bids, for the Lagrangian revenue bound.

    A bid is rates[0] * count - rates[1] * price - rates[2]: the worth of the user's RR sets, less the shadow prices of
    the budget and of the cap on seeds that hiring them uses. A price of NaN makes no bid.
    """
    for user in range(len(counts)):
        offer = rates[0] * counts[user] - rates[1] * prices[user] - rates[2]
        if offer > highest[user]:
            highest[user] = offer
            bidder[user] = advertiser
