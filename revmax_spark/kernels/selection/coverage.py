"""Scans over blocks of RR sets, and the inverted index that the greedy reads.

A block is one array of users. Each set starts with its root, whose bits are inverted to mark the start, so that
`member ^ (member >> 31)` is the user either way.

A *slot* is a user's position in a list of wanted users, such as a shortlist or the seeds.
"""

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, kernel
from revmax_spark.kernels.primitives import prefetch
from revmax_spark.model.arrays import Array

_AHEAD = 24  # Entries between a prefetch and its use, which is about one trip to main memory.


@in_place_kernel
def add_counts(members: Array, counts: Array, with_roots: bool) -> None:
    """Add to each user's count the number of a block's sets that hold the user. Roots count only if `with_roots`."""
    last = len(members) - 1
    for i in range(len(members)):
        prefetch(counts, members[np.uint64(min(i + _AHEAD, last))])
        member = members[i]
        counts[np.uint32(member ^ (member >> 31))] += with_roots | (member >= 0)


@in_place_kernel
def cut_down(members: Array, first_set: int, wanted: Array, slot_of: Array, slots: Array, sets: Array) -> int:
    """Filter a block of RR sets to the `wanted` users, as pairs (`slots[i]`, `sets[i]`). Return the number of pairs.

    A pair is the user's position in the wanted list, from `slot_of`, and the set's number, counted from `first_set`.
    `wanted` is a bitmap that fits in the cache. `slot_of` does not fit, so it is read only for wanted members.
    """
    count = 0
    current = first_set - 1
    for member in members:
        current += member < 0
        user = np.uint32(member ^ (member >> 31))
        # Every member is written, and the next overwrites it unless it is wanted. That needs no branch.
        slots[np.uint64(count)] = user
        sets[np.uint64(count)] = current
        count += (wanted[user >> 3] >> (user & 7)) & 1
    for i in range(count):
        slots[i] = slot_of[slots[i]]
    return count


@kernel
def group_by_slot(slots: Array, sets: Array, slot_count: int) -> tuple[Array, Array]:
    """Sort `sets` by the keys in `slots`, with a stable counting sort. Return each key's count, and the sorted sets."""
    sizes = np.zeros(slot_count, np.uint32)
    for slot in slots:
        sizes[slot] += 1
    ends = np.empty(slot_count, np.uint32)
    total = 0
    for slot in range(slot_count):
        ends[slot] = total
        total += sizes[slot]
    grouped = np.empty(len(sets), np.uint32)
    for i in range(len(slots)):
        prefetch(grouped, ends[slots[np.uint64(min(i + _AHEAD, len(slots) - 1))]])
        grouped[ends[slots[i]]] = sets[i]
        ends[slots[i]] += 1
    return sizes, grouped


@in_place_kernel
def append_groups(sizes: Array, grouped: Array, ends: Array, index: Array) -> None:
    """Append a result of `group_by_slot` to the CSR `index`. Slot s's sets go to `ends[s]`, which then advances."""
    read = 0
    for slot in range(len(sizes)):
        for i in range(sizes[slot]):
            index[np.uint64(ends[slot] + i)] = grouped[np.uint64(read + i)]
        read += sizes[slot]
        ends[slot] += sizes[slot]


@kernel
def add_first_covers(slots: Array, sets: Array, owner: Array, owners: int, histogram: Array) -> None:
    """Add to `histogram[s]` the number of RR sets that seed s covers and no earlier seed of the same list does.

    Seed `slots[i]` is in set `sets[i]`, and `sets` is sorted. `owner[s]` is seed s's list, from 0 to `owners` - 1.
    """
    last_set = np.full(owners, -1, np.int64)
    credited = np.zeros(owners, np.int64)
    for i in range(len(slots)):
        slot = np.int64(slots[i])
        who = owner[slot]
        if last_set[who] == sets[i]:
            if credited[who] < slot:
                continue
            histogram[credited[who]] -= 1
        histogram[slot] += 1
        last_set[who] = sets[i]
        credited[who] = slot


def set_widths(members: Array, sets: int, offsets: Array) -> Array:
    """Return each RR set's *width*, the sum of its members' in-degrees, for the first `sets` sets of a block."""
    users = members ^ (members >> 31)
    return np.add.reduceat(offsets[users + 1] - offsets[users], np.flatnonzero(members < 0)[:sets], dtype=np.int64)


@kernel
def slots_by_set(starts: Array, index: Array, first_slots: Array, first_sets: Array) -> tuple[Array, Array]:
    """Transpose a CSR index from users to RR sets. Return the offsets and the values of the index from sets to users.

    The user in slot s is in the sets `index[starts[s] : starts[s + 1]]`. Pool p's slots start at `first_slots[p]`. In
    the result, its sets are numbered from `first_sets[p]` and its slots from 0.
    """
    bounds = np.zeros(first_sets[-1] + 2, np.uint32)
    for pool in range(len(first_sets) - 1):
        for i in range(starts[first_slots[pool]], starts[first_slots[pool + 1]]):
            bounds[first_sets[pool] + index[i] + 2] += 1
    for i in range(2, len(bounds)):
        bounds[i] += bounds[i - 1]
    slots = np.empty(len(index), np.uint32)
    for pool in range(len(first_sets) - 1):
        for slot in range(first_slots[pool], first_slots[pool + 1]):
            for i in range(starts[slot], starts[slot + 1]):
                place = first_sets[pool] + index[i] + 1
                slots[bounds[place]] = slot - first_slots[pool]
                bounds[place] += 1
    return bounds, slots
