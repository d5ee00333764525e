"""One advertiser's candidates, best first, with gains recounted only when they matter.

A queue lists candidates by their priority alone, and advertisers with the same pool and prices share it. Gains only
fall, so an advertiser needs only a cursor into the queue and a heap of the rows that it has passed.
Ties go to the earlier row.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import routine
from revmax_spark.model.arrays import Array

NOBODY, LEFT_OUT = -1, -2


class Rows(NamedTuple):
    """Every queue, end to end. A queue that was cut short ends with the best row left out, whose slot is LEFT_OUT."""

    user: Array
    slot: Array
    incentive: Array
    acceptance: Array
    divisor: Array
    """Priority is gain / divisor. A divisor of 0 marks a priority that does not depend on gain."""
    priority: Array


class Cover(NamedTuple):
    """The sets that hold each shortlisted user, and a bit for each advertiser and set that says "covered"."""

    starts: Array
    sets: Array
    bits: Array
    row: Array
    """Each advertiser's row of `bits`. Rivals share one."""


class Tracker(NamedTuple):
    """Gains that are kept current, for a window. Otherwise `gains` has no columns."""

    gains: Array
    bounds: Array
    slots: Array
    first_slot: Array
    first_set: Array


class Heaps(NamedTuple):
    cursor: Array
    end: Array
    start: Array
    size: Array
    priority: Array
    row: Array


class Barred(NamedTuple):
    taken: Array
    pairs: Array
    """Sorted: advertiser * users + user."""


@routine
def uncovered(cover: Cover, advertiser: int, slot: int) -> int:
    bits, covered = cover.bits[cover.row[advertiser]], 0
    for i in range(cover.starts[slot], cover.starts[slot + 1]):
        which = cover.sets[np.uint64(i)]
        covered += (bits[which >> 3] >> (which & 7)) & 1
    return cover.starts[slot + 1] - cover.starts[slot] - covered


@routine
def gain(cover: Cover, tracker: Tracker, advertiser: int, slot: int) -> int:
    if tracker.gains.shape[1]:
        return tracker.gains[advertiser, slot - tracker.first_slot[advertiser]]
    return uncovered(cover, advertiser, slot)


@routine
def _ahead(priority: float, row: int, other_priority: float, other_row: int) -> bool:
    return priority > other_priority or (priority == other_priority and row < other_row)


@routine
def push(heaps: Heaps, heap: int, priority: float, row: int) -> None:
    keys, rows = heaps.priority[heaps.start[heap] :], heaps.row[heaps.start[heap] :]
    place = heaps.size[heap]
    heaps.size[heap] += 1
    while place > 0 and _ahead(priority, row, keys[(place - 1) >> 1], rows[(place - 1) >> 1]):
        keys[place], rows[place] = keys[(place - 1) >> 1], rows[(place - 1) >> 1]
        place = (place - 1) >> 1
    keys[place], rows[place] = priority, row


@routine
def pop(heaps: Heaps, heap: int) -> None:
    keys, rows = heaps.priority[heaps.start[heap] :], heaps.row[heaps.start[heap] :]
    heaps.size[heap] -= 1
    size, place = heaps.size[heap], 0
    priority, row = keys[size], rows[size]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _ahead(keys[child + 1], rows[child + 1], keys[child], rows[child]):
            child += 1
        if not _ahead(keys[child], rows[child], priority, row):
            break
        keys[place], rows[place] = keys[child], rows[child]
        place = child
    keys[place], rows[place] = priority, row


@routine
def _is_barred(barred: Barred, advertiser: int, user: int) -> bool:
    if len(barred.taken) == 0:
        return False
    if barred.taken[user]:
        return True
    pair, low, high = advertiser * len(barred.taken) + user, 0, len(barred.pairs)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if barred.pairs[middle] < pair else (low, middle)
    return low < len(barred.pairs) and barred.pairs[low] == pair


@routine
def ceiling(rows: Rows, heaps: Heaps, barred: Barred, heap: int) -> float:
    """A bound on the heap's best priority that costs no recount."""
    cursor = heaps.cursor[heap]
    while cursor < heaps.end[heap] and rows.slot[cursor] != LEFT_OUT and barred.taken[rows.user[cursor]]:
        cursor += 1
    heaps.cursor[heap] = cursor
    top = heaps.priority[heaps.start[heap]] if heaps.size[heap] else 0.0
    return max(top, rows.priority[cursor]) if cursor < heaps.end[heap] else top


@routine
def best_row(
    rows: Rows, heaps: Heaps, cover: Cover, tracker: Tracker, barred: Barred, heap: int, advertiser: int
) -> tuple[int, int]:
    """The best row, now on top of the heap, and its gain. The row is NOBODY, or LEFT_OUT if that may be best."""
    top, fresh, fresh_gain = heaps.start[heap], NOBODY, 0
    while True:
        cursor = heaps.cursor[heap]
        if heaps.size[heap] and (cursor == heaps.end[heap] or heaps.priority[top] >= rows.priority[cursor]):
            row, known = heaps.row[top], heaps.priority[top]
            if row == fresh:
                return row, fresh_gain
            pop(heaps, heap)
        elif cursor == heaps.end[heap]:
            return NOBODY, 0
        elif rows.slot[cursor] == LEFT_OUT:
            return LEFT_OUT, 0
        else:
            row, known = cursor, rows.priority[cursor]
            heaps.cursor[heap] += 1
        if not _is_barred(barred, advertiser, rows.user[row]):
            count = gain(cover, tracker, advertiser, rows.slot[row])
            if count > 0:
                fresh, fresh_gain = row, count
                push(heaps, heap, count / rows.divisor[row] if rows.divisor[row] else known, row)
