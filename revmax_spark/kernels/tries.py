"""The live arcs of the users that a search has reached, drawn many at a time.

Memory latency is the limit, so the work is done in short passes that prefetch for each other.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels import hazards
from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, coin, prefetch, scramble, unit
from revmax_spark.kernels.sampling.live_arcs import STRIDE, poisson, repeat
from revmax_spark.model.arrays import Array

_AHEAD = 12


class Frontier(NamedTuple):
    """The users reached, in the order of their turns, and the buffers for their tries."""

    users: Array
    accounts: Array
    """What each belongs to: a run of a cascade, an ad in a race, or an RR set."""
    row_of: Array
    """For each account, its row of the tables."""
    pulls: Array
    """For each account, how likely its tries are against the table's: at most 1. See `thinned`."""
    controls: Array
    """For each account, the spreads of the followers hit, less their expectation. Its mean is exactly zero."""
    variances: Array
    """For each account, the variance of that sum, given who tried."""
    hit_by: Array
    hit: Array
    surplus: Array
    """For each hit, its arc's probability if that is above 1, and else 1."""


def empty_frontier(tables: ArcTables, room: int, row_of: Array) -> Frontier:
    tries = 2 * STRIDE + tables.most_events
    queues = np.empty(room + tries, np.uint32), np.empty(room + tries, np.uint16)  # Only written pages take memory.
    (controls, variances), (hit_by, hit) = np.zeros((2, len(row_of))), np.empty((2, 2 * tries), np.int64)
    return Frontier(*queues, row_of, np.ones(len(row_of)), controls, variances, hit_by, hit, np.empty(2 * tries, "f4"))


@routine
def _record_at(tables: ArcTables, frontier: Frontier, place: int) -> Any:
    row = frontier.row_of[frontier.accounts[np.uint64(place)]]
    return tables.records[np.uint64(row), frontier.users[np.uint64(place)]]


@routine
def _prefetch_record(tables: ArcTables, frontier: Frontier, place: int) -> None:
    row = frontier.row_of[frontier.accounts[np.uint64(place)]]
    prefetch(tables.records, row * tables.records.shape[1] + frontier.users[np.uint64(place)])


@routine
def _count_events(tables: ArcTables, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, int, Any]:
    """Events fill `hit_by` from its start, and the strong arcs that get a coin instead fill its second half."""
    half = len(frontier.hit) // 2
    events_by, count, strong = frontier.hit_by[:half], 0, half
    for place in range(head, min(head + _AHEAD, tail)):
        _prefetch_record(tables, frontier, place)
    while head < tail and count + strong - half < STRIDE:
        _prefetch_record(tables, frontier, min(head + _AHEAD, tail - 1))
        account, record = frontier.accounts[np.uint64(head)], _record_at(tables, frontier, head)
        pull = frontier.pulls[account]
        frontier.controls[account] -= pull * record.reach
        frontier.variances[account] += pull * pull * record.variance
        state += GOLDEN
        chance, rate, none = unit(scramble(state)), np.float64(record.rate), np.float64(record.none)
        one = none * rate
        two = one * rate * (1 / 2)
        three = two * rate * (1 / 3)
        events: Any = (chance >= none) + (chance >= none + one) + (chance >= none + one + two)
        if chance >= none + one + two + three:
            events, state = poisson(rate, chance, state)
        count = repeat(events_by, count, head, events)
        prefetch(tables.strong, record.strong_start * (record.strong_count > 0))
        for nth in range(2):  # Writing two whatever their number avoids an unpredictable branch.
            frontier.hit_by[np.uint64(strong + nth)] = head
            frontier.hit[np.uint64(strong + nth)] = record.strong_start + nth
        for nth in range(2, record.strong_count):
            frontier.hit_by[strong + nth], frontier.hit[strong + nth] = head, record.strong_start + nth
        strong += record.strong_count
        head += 1
    return head, count, strong, state


@routine
def _aim(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Pick a slot of the user's alias table."""
    place = frontier.hit_by[np.uint64(event)]
    record, row = _record_at(tables, frontier, place), frontier.row_of[frontier.accounts[np.uint64(place)]]
    frontier.hit[np.uint64(event)] = slot = record.start + below(bits, record.degree)
    prefetch(tables.slots, row * tables.slots.shape[1] + slot)


@routine
def _land(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Turn the slot into an arc, counted through all rows."""
    place, slot = frontier.hit_by[np.uint64(event)], frontier.hit[np.uint64(event)]
    record, row = _record_at(tables, frontier, place), frontier.row_of[frontier.accounts[np.uint64(place)]]
    entry = np.int64(tables.slots[np.uint64(row), np.uint64(slot)].alias)
    arc = hazards.aliased(entry, slot, np.int64(record.start), record.degree, np.int64(bits))
    frontier.hit[np.uint64(event)] = arc = row * tables.slots.shape[1] + arc
    prefetch(tables.slots, arc)


@routine
def take_turns(tables: ArcTables, frontier: Frontier, head: int, tail: int, state: Any) -> tuple[int, int, Any]:
    """Let some users from `head` on try. Returns the new head, the entries in `hit_by` and `hit`, and the state.

    One arc may have two entries.
    """
    head, count, strong, state = _count_events(tables, frontier, head, tail, state)
    hit_by, hit = frontier.hit_by, frontier.hit
    for event in range(count + _AHEAD if count else 0):  # One event's arithmetic hides the wait for another's entry.
        if event < count:
            _aim(tables, frontier, event, scramble(state + np.uint64(2 * event + 1) * GOLDEN))
        if event >= _AHEAD:
            _land(tables, frontier, event - _AHEAD, scramble(state + np.uint64(2 * (event - _AHEAD) + 2) * GOLDEN))
    state += np.uint64(2 * count) * GOLDEN
    for event in range(count):
        hit[event] = tables.slots[0, np.uint64(hit[event])].end  # The rows lie end to end.
        frontier.surplus[event] = 1
    for i in range(len(hit) // 2, strong):
        arc, state = tables.strong[np.uint64(hit[i])], state + GOLDEN
        hit_by[np.uint64(count)], hit[np.uint64(count)] = hit_by[i], arc.end
        frontier.surplus[np.uint64(count)] = max(arc.chance, 1)
        count += unit(scramble(state)) < arc.chance
    return head, count, state


@routine
def pull_needed(frontier: Frontier, i: int, salt: Any) -> float:
    """The least pull at which a hit still stands. Two events on one arc share a coin, so they are one chance."""
    return coin(salt, frontier.hit_by[i], frontier.hit[i]) / frontier.surplus[i]


@routine
def thinned(tables: ArcTables, spread_at: Array, frontier: Frontier, hits: int, state: Any) -> tuple[int, Any]:
    """Keep the hits that stand at their account's pull, which gives each arc exactly min(1, pull * probability).

    So one table, built for the strongest tries, serves every run's own strength and a seed's.
    """
    kept, state = 0, state + GOLDEN
    salt = scramble(state)
    for i in range(hits):
        account = frontier.accounts[np.uint64(frontier.hit_by[i])]
        pull, spread = frontier.pulls[account], spread_at[tables.levels[frontier.row_of[account], frontier.hit[i]]]
        stays = min(pull * frontier.surplus[i], 1.0)
        frontier.controls[account] -= (stays - pull) * spread
        frontier.variances[account] += stays * (1 - stays) * spread * spread
        stands = pull_needed(frontier, i, salt) < pull
        frontier.hit_by[kept], frontier.hit[kept] = frontier.hit_by[i], frontier.hit[i]
        kept += stands
    return kept, state
