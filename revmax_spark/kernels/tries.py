"""The live arcs of the users that a search has reached, drawn many at a time from `ArcTables`.

Each step of a try waits for main memory: the user's record, then a slot of their alias table, then the arc's end. So a
step is taken for some hundred users at once, and prefetches what the next step reads. The waits then overlap.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, coin, prefetch, scramble, unit
from revmax_spark.kernels.sampling.live_arcs import STRIDE, poisson, repeat
from revmax_spark.model.arrays import Array


class Frontier(NamedTuple):
    """The users reached, in the order of their turns, and the buffers for their tries."""

    users: Array
    accounts: Array
    """What each user's turn belongs to: a run of a cascade, an ad in a race, or an RR set."""
    row_of: Array
    """For each account, its row of the tables."""
    pulls: Array
    """For each account, how likely its tries are against the table's: at most 1. See `thinned`."""
    controls: Array
    """For each account, the spreads of the users hit, less their expectation. Its mean is exactly zero."""
    variances: Array
    """For each account, the variance of that sum, given who tried."""
    hit_by: Array
    """For each hit, the place in `users` of the one who tried."""
    hit: Array
    """For each hit, the user at the arc's far end."""
    surplus: Array
    """For each hit, its arc's probability if that is above 1, and else 1."""


def empty_frontier(tables: ArcTables, room: int, row_of: Array) -> Frontier:
    """Make a frontier for `room` turns. Only the pages that a search writes to take memory."""
    tries = 2 * STRIDE + tables.most_events
    return Frontier(
        users=np.empty(room + tries, np.uint32),
        accounts=np.empty(room + tries, np.uint16),
        row_of=row_of,
        pulls=np.ones(len(row_of)),
        controls=np.zeros(len(row_of)),
        variances=np.zeros(len(row_of)),
        hit_by=np.empty(2 * tries, np.int64),
        hit=np.empty(2 * tries, np.int64),
        surplus=np.empty(2 * tries, np.float32),
    )


@routine
def take_turns(tables: ArcTables, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, Any]:
    """Let some users from `head` on try. Return the new head, the entries in `hit_by` and `hit`, and the state.

    One arc may have two entries.
    """
    head, events, strong_end, state = _count_events(tables, frontier, head, min(tail, head + STRIDE), state)
    for event in range(events):
        _aim(tables, frontier, event, scramble(state + np.uint64(2 * event + 1) * GOLDEN))
    for event in range(events):
        _land(tables, frontier, event, scramble(state + np.uint64(2 * event + 2) * GOLDEN))
    state += np.uint64(2 * events) * GOLDEN
    for event in range(events):
        user = tables.slots[0, np.uint64(frontier.hit[event])].end  # The rows lie end to end.
        frontier.hit[event] = user
        frontier.surplus[event] = 1
        _prefetch_record(tables, _row_at(frontier, frontier.hit_by[event]), user)  # Most who are hit get a turn soon.
    hits, state = _toss_strong_arcs(tables, frontier, events, strong_end, state)
    return head, hits, state


@routine
def _row_at(frontier: Frontier, place: Any) -> Any:
    return frontier.row_of[frontier.accounts[np.uint64(place)]]


@routine
def _record_at(tables: ArcTables, frontier: Frontier, place: Any) -> Any:
    return tables.records[np.uint64(_row_at(frontier, place)), frontier.users[np.uint64(place)]]


@routine
def _prefetch_record(tables: ArcTables, row: Any, user: Any) -> None:
    prefetch(tables.records, row * tables.records.shape[1] + user)


@routine
def _count_events(tables: ArcTables, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, int, Any]:
    """Give each user their events, at the start of `hit_by`, and list their strong arcs in its second half.

    Return the new head, the number of events, where the strong arcs end, and the state.
    """
    half = len(frontier.hit) // 2
    events_by = frontier.hit_by[:half]
    count = 0
    strong_end = half
    for place in range(head, tail):
        _prefetch_record(tables, _row_at(frontier, place), frontier.users[np.uint64(place)])
    while head < tail and count + strong_end - half < STRIDE:
        account = frontier.accounts[np.uint64(head)]
        record = _record_at(tables, frontier, head)
        pull = frontier.pulls[account]
        frontier.controls[account] -= pull * record.reach
        frontier.variances[account] += pull * pull * record.variance
        events, state = _event_count(np.float64(record.rate), np.float64(record.none), state)
        count = repeat(events_by, count, head, events)
        prefetch(tables.strong, record.strong_start * (record.strong_count > 0))
        for nth in range(2):  # Writing two whatever their number avoids an unpredictable branch.
            frontier.hit_by[np.uint64(strong_end + nth)] = head
            frontier.hit[np.uint64(strong_end + nth)] = record.strong_start + nth
        for nth in range(2, record.strong_count):
            frontier.hit_by[strong_end + nth] = head
            frontier.hit[strong_end + nth] = record.strong_start + nth
        strong_end += record.strong_count
        head += 1
    return head, count, strong_end, state


@routine
def _event_count(rate: Any, none: Any, state: Any) -> tuple[Any, Any]:
    """Draw a Poisson count, given its mean and its chance of zero. A count below four takes no branch."""
    state += GOLDEN
    quantile = unit(scramble(state))
    one = none * rate
    two = one * rate * (1 / 2)
    three = two * rate * (1 / 3)
    if quantile >= none + one + two + three:
        return poisson(rate, quantile, state)
    return (quantile >= none) + (quantile >= none + one) + (quantile >= none + one + two), state


@routine
def _aim(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Pick a slot of the user's alias table."""
    place = frontier.hit_by[np.uint64(event)]
    record = _record_at(tables, frontier, place)
    slot = record.start + below(bits, record.degree)
    frontier.hit[np.uint64(event)] = slot
    prefetch(tables.slots, _row_at(frontier, place) * tables.slots.shape[1] + slot)


@routine
def _land(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Turn the slot into an arc, counted through all rows."""
    place = frontier.hit_by[np.uint64(event)]
    slot = frontier.hit[np.uint64(event)]
    record = _record_at(tables, frontier, place)
    row = _row_at(frontier, place)
    entry = np.int64(tables.slots[np.uint64(row), np.uint64(slot)].alias)
    arc = row * tables.slots.shape[1] + hazards.aliased(
        entry, slot, np.int64(record.start), record.degree, np.int64(bits)
    )
    frontier.hit[np.uint64(event)] = arc
    prefetch(tables.slots, arc)


@routine
def _toss_strong_arcs(tables: ArcTables, frontier: Frontier, hits: int, strong_end: int, state: Any) -> tuple[int, Any]:
    """Toss a coin for each strong arc that `_count_events` listed, and add the live ones to the hits."""
    for i in range(len(frontier.hit) // 2, strong_end):
        arc = tables.strong[np.uint64(frontier.hit[i])]
        state += GOLDEN
        frontier.hit_by[np.uint64(hits)] = frontier.hit_by[i]  # Writing first and counting after takes no branch.
        frontier.hit[np.uint64(hits)] = arc.end
        frontier.surplus[np.uint64(hits)] = max(arc.chance, 1)
        hits += unit(scramble(state)) < arc.chance
    return hits, state


@routine
def pull_needed(frontier: Frontier, i: int, salt: Any) -> float:
    """Return the least pull at which a hit still stands. Two events on one arc share a coin, so they are one chance."""
    return coin(salt, frontier.hit_by[i], frontier.hit[i]) / frontier.surplus[i]


@routine
def thinned(tables: ArcTables, spread_at: Array, frontier: Frontier, hits: int, state: Any) -> tuple[int, Any]:
    """Keep the hits that stand at their account's pull, which gives each arc exactly min(1, pull * probability).

    So one table, built for the strongest tries, serves every run's own strength and a seed's.
    """
    state += GOLDEN
    salt = scramble(state)
    kept = 0
    for i in range(hits):
        account = frontier.accounts[np.uint64(frontier.hit_by[i])]
        pull = frontier.pulls[account]
        spread = spread_at[tables.levels[frontier.row_of[account], frontier.hit[i]]]
        stays = min(pull * frontier.surplus[i], 1.0)
        frontier.controls[account] -= (stays - pull) * spread
        frontier.variances[account] += stays * (1 - stays) * spread * spread
        stands = pull_needed(frontier, i, salt) < pull
        frontier.hit_by[kept] = frontier.hit_by[i]
        frontier.hit[kept] = frontier.hit[i]
        kept += stands
    return kept, state
