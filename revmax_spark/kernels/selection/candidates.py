"""The priority queue of the lazy greedy, which finds an advertiser's best candidate while recounting few gains.

A candidate's *gain* is the number of their RR sets that no seed covers yet. A *queue* is an array with a *row* for
each candidate, sorted by priority before any hire. Advertisers with the same pool and prices share a queue. Gains only
fall, so an advertiser needs just a cursor into its queue and a max-heap of the rows that the cursor has passed.
Ties go to the earlier row.

A *slot* is a user's position in the index of RR sets. The argument `heap` is the number of a cursor and its heap, which
is usually the advertiser's number.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import routine
from revmax_spark.model.arrays import Array

NOBODY = -1
"""In place of a row: no candidate is left."""
LEFT_OUT = -2
"""In place of a row or a slot: a user whose sets were not fetched, and who may be the best."""


ROW = np.dtype(
    [
        ("user", "i8"),
        ("slot", "i8"),  # Where the user's sets are in a `Cover`, or LEFT_OUT for the row at which a queue was cut.
        ("incentive", "f8"),
        ("acceptance", "f8"),
        ("divisor", "f8"),  # The priority is the gain divided by this. 0 marks a priority that never changes.
        ("priority", "f8"),  # The priority before any seed is hired, which bounds every later one.
    ]
)
"""One candidate of a queue. The kernels take all queues joined into one array, `rows`."""


class Cover(NamedTuple):
    """An index from each candidate to the RR sets that hold them, and bitmaps of the sets that seeds already cover."""

    starts: Array
    sets: Array
    """The user in slot s is in `sets[starts[s] : starts[s + 1]]`."""
    bits: Array
    row: Array
    """Each advertiser's row of `bits`. Rivals share one."""


class Tracker(NamedTuple):
    """Every candidate's count of uncovered RR sets, updated at each hire. Only the search in `window` needs it."""

    gains: Array
    """A row for each advertiser, and a column for each slot of its pool."""
    bounds: Array
    slots: Array
    """The users of set t are in `slots[bounds[t] : bounds[t + 1]]`. All pools' sets are numbered in one sequence."""
    first_slot: Array
    """For each advertiser, the first slot of its pool."""
    first_set: Array
    """For each advertiser, the number of its pool's first set."""


class Heaps(NamedTuple):
    """The lazy greedy's cursors into the sorted candidates, each with a max-heap of the candidates it has passed."""

    cursor: Array
    end: Array
    """For each heap, the next row of its queue, and the row after the last."""
    start: Array
    size: Array
    """For each heap, its offset and length in `priority` and `row`."""
    priority: Array
    """The priority that each entry had when its gain was last counted."""
    row: Array


class Barred(NamedTuple):
    """The users who cannot be picked."""

    taken: Array
    """A flag for each user who is a seed already."""
    pairs: Array
    """The users whom one advertiser may not hire, as the sorted numbers advertiser * users + user."""


@routine
def uncovered(cover: Cover, advertiser: int, slot: int) -> int:
    """Count the RR sets that hold the user in `slot` and that the advertiser's seeds do not cover yet."""
    bits = cover.bits[cover.row[advertiser]]
    covered = 0
    for i in range(cover.starts[slot], cover.starts[slot + 1]):
        rr_set = cover.sets[np.uint64(i)]
        covered += (bits[rr_set >> 3] >> (rr_set & 7)) & 1
    return cover.starts[slot + 1] - cover.starts[slot] - covered


@routine
def gain(cover: Cover, tracker: Tracker | None, advertiser: int, slot: int) -> int:
    """Return how many of the advertiser's uncovered RR sets hold the user in `slot`. A `tracker` caches this count."""
    if tracker is None:
        return uncovered(cover, advertiser, slot)
    return tracker.gains[advertiser, slot - tracker.first_slot[advertiser]]


@routine
def _is_ahead(priority: float, row: int, other_priority: float, other_row: int) -> bool:
    return priority > other_priority or (priority == other_priority and row < other_row)


@routine
def push(heaps: Heaps, heap: int, priority: float, row: int) -> None:
    priorities = heaps.priority[heaps.start[heap] :]
    rows = heaps.row[heaps.start[heap] :]
    place = heaps.size[heap]
    heaps.size[heap] += 1
    while place > 0:
        parent = (place - 1) >> 1
        if not _is_ahead(priority, row, priorities[parent], rows[parent]):
            break
        priorities[place] = priorities[parent]
        rows[place] = rows[parent]
        place = parent
    priorities[place] = priority
    rows[place] = row


@routine
def pop(heaps: Heaps, heap: int) -> None:
    priorities = heaps.priority[heaps.start[heap] :]
    rows = heaps.row[heaps.start[heap] :]
    heaps.size[heap] -= 1
    last = heaps.size[heap]
    place = 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        if child + 1 < last and _is_ahead(priorities[child + 1], rows[child + 1], priorities[child], rows[child]):
            child += 1
        if not _is_ahead(priorities[child], rows[child], priorities[last], rows[last]):
            break
        priorities[place] = priorities[child]
        rows[place] = rows[child]
        place = child
    priorities[place] = priorities[last]
    rows[place] = rows[last]


@routine
def _is_barred(barred: Barred, advertiser: int, user: int) -> bool:
    if len(barred.taken) == 0:
        return False
    if barred.taken[user]:
        return True
    pair = advertiser * len(barred.taken) + user
    low = 0
    high = len(barred.pairs)
    while low < high:
        middle = (low + high) >> 1
        if barred.pairs[middle] < pair:
            low = middle + 1
        else:
            high = middle
    return low < len(barred.pairs) and barred.pairs[low] == pair


@routine
def ceiling(rows: Array, heaps: Heaps, barred: Barred, heap: int) -> float:
    """Return an upper bound on the priority of the best candidate left in this heap or its queue, with no recount.

    As a side effect, the queue's cursor moves past users who are seeds already.
    """
    cursor = heaps.cursor[heap]
    while cursor < heaps.end[heap] and rows[cursor].slot != LEFT_OUT and barred.taken[rows[cursor].user]:
        cursor += 1
    heaps.cursor[heap] = cursor
    top = heaps.priority[heaps.start[heap]] if heaps.size[heap] else 0.0
    return max(top, rows[cursor].priority) if cursor < heaps.end[heap] else top


@routine
def best_row(
    rows: Array, heaps: Heaps, cover: Cover, tracker: Tracker | None, barred: Barred, heap: int, advertiser: int
) -> tuple[int, int]:
    """Return the `rows` index of the advertiser's best allowed candidate, and how many uncovered RR sets they add.

    This is lazy evaluation: the leading candidate is recounted and pushed onto the heap, until one still leads after
    its recount. That one stays on top of the heap. The index is NOBODY if no candidate is left, or LEFT_OUT if the best
    may be a user whose sets were not fetched.
    """
    top = heaps.start[heap]
    recounted_row = NOBODY
    recounted_gain = 0
    while True:
        cursor = heaps.cursor[heap]
        if heaps.size[heap] and (cursor == heaps.end[heap] or heaps.priority[top] >= rows[cursor].priority):
            row = heaps.row[top]
            if row == recounted_row:
                return row, recounted_gain
            pop(heaps, heap)
        elif cursor == heaps.end[heap]:
            return NOBODY, 0
        elif rows[cursor].slot == LEFT_OUT:
            return LEFT_OUT, 0
        else:
            row = cursor
            heaps.cursor[heap] += 1
        if not _is_barred(barred, advertiser, rows[row].user):
            count = gain(cover, tracker, advertiser, rows[row].slot)
            if count > 0:
                recounted_row = row
                recounted_gain = count
                push(heaps, heap, count / rows[row].divisor if rows[row].divisor else rows[row].priority, row)
