"""The loops over users and RR sets that compute an upper bound on the revenue of all advertisers together.

Each RR set has a *weight*, a byte that stands for 0 to 1. A *slot* is a user's position in an index, and their sets are
`sets[starts[slot] : starts[slot + 1]]`.
"""

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel
from revmax_spark.model.arrays import Array


@in_place_kernel
def weighted_counts(starts: Array, sets: Array, weights: Array, counts: Array) -> None:
    """Write into `counts`, for each slot, the sum of the weights of its RR sets."""
    for slot in range(len(counts)):
        total = 0
        for i in range(starts[slot], starts[slot + 1]):
            total += weights[sets[np.uint64(i)]]
        counts[slot] = total


@in_place_kernel
def add_to_sets(starts: Array, sets: Array, amounts: Array, totals: Array) -> None:
    """Add each slot's amount to the total of each of its sets."""
    for slot in range(len(amounts)):
        if amounts[slot] > 0:
            for i in range(starts[slot], starts[slot + 1]):
                totals[sets[np.uint64(i)]] += amounts[slot]


@in_place_kernel
def bid(counts: Array, prices: Array, rates: Array, advertiser: int, highest: Array, bidder: Array) -> None:
    """Make one advertiser's bid for every user, and where it beats `highest`, record it there and in `bidder`.

    The bid is rates[0] * count - rates[1] * price - rates[2]: the worth of the user's RR sets, less the cost of the
    money and of one of the limited number of seeds. A price of NaN makes no bid.
    """
    for user in range(len(counts)):
        offer = rates[0] * counts[user] - rates[1] * prices[user] - rates[2]
        if offer > highest[user]:
            highest[user] = offer
            bidder[user] = advertiser
