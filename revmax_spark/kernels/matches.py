"""Finding *matches* in an action log: arcs whose follower and followee both acted on the same item.

The users who acted on an item, and a user's followees, are both sorted, so each entry of the shorter list is found in
the longer by binary search. That keeps the cost low for a user who follows a million others, or a very popular item.
"""

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.model.arrays import Array


@routine
def _place(values: Array, start: int, stop: int, wanted: int) -> int:
    """Return the index of `wanted` in `values`, by binary search of the sorted `values[start:stop]`, or -1."""
    low = start
    high = stop
    while low < high:
        middle = (low + high) // 2
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if low < stop and values[low] == wanted else -1


@kernel
def find_matches(
    offsets: Array, sources: Array, users: Array, starts: Array, first_item: int, enough: int
) -> tuple[int, Array]:
    """Find the arcs whose two users acted on the same item, from `first_item` on, until at least `enough` are found.

    `offsets` and `sources` are the graph in CSR form, and `starts` the CSR offsets of each item's `users`. Return the
    next item to do, and a row for each find: (followee's index in `users`, follower's index in `users`, arc).
    """
    matches = np.empty((1024, 3), np.int64)
    count = 0
    item = first_item
    while item < len(starts) - 1 and count < enough:
        start = starts[item]
        stop = starts[item + 1]
        for action in range(start, stop):
            first_arc = offsets[users[action]]
            last_arc = offsets[users[action] + 1]
            by_arc = last_arc - first_arc < stop - start
            tries = min(last_arc - first_arc, stop - start)
            if count + tries > len(matches):
                matches = np.concatenate((matches, np.empty((len(matches) + tries, 3), np.int64)))
            for step in range(tries):
                arc = first_arc + step if by_arc else _place(sources, first_arc, last_arc, users[start + step])
                other = _place(users, start, stop, sources[arc]) if by_arc else start + step
                if arc >= 0 and other >= 0:
                    matches[count, 0] = other
                    matches[count, 1] = action
                    matches[count, 2] = arc
                    count += 1
        item += 1
    return item, matches[:count]
