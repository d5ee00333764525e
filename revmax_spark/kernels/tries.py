"""Drawing the live arcs of the users that a search has reached, many at a time, from `ArcTables`.

A user's *turn* is the moment when all their arcs are tried, and a *hit* is an arc that turns out live. Hits are found
by dealing a Poisson number of *events* among the user's arcs, as `hazards` explains. A *strong* arc is too likely for
that, and gets a coin instead. Searches that share one queue each have a number, their *account*: a search is a
simulated run, one ad in a race of rivals, or an RR set.

Each step waits for main memory: the user's record, then a slot of their alias table, then the arc's end. So a step is
taken for some hundred users at once, and prefetches what the next step reads. The waits then overlap.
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
    """A search's queue of users who are to try their arcs, with buffers for the arcs that turn out live."""

    users: Array
    accounts: Array
    """Each queued user's account: the number of the search (a run, an ad in a race, or an RR set) that reached them."""
    row_of: Array
    """For each account, its row of the tables."""
    pulls: Array
    """For each account, a factor of at most 1 on the table's probabilities, which `thinned` applies."""
    controls: Array
    """For each account, a control variate: the summed spreads of the users hit, less what was expected."""
    variances: Array
    """For each account, the variance of its entry in `controls`, given which users tried their arcs."""
    hit_by: Array
    """For each hit, the position in `users` of the user whose arc it is."""
    hit: Array
    """For each hit, the user at the arc's far end."""
    surplus: Array
    """For each hit, the larger of 1 and its arc's chance in the table, which scaling may have taken above 1.

    Such an arc stays certain under any factor in `pulls` of at least 1 / surplus.
    """


def empty_frontier(tables: ArcTables, room: int, row_of: Array) -> Frontier:
    """Make a frontier that can queue `room` users. `row_of` has the row of the tables that each account uses."""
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
    """Try the arcs of some of the queued users from `head` to `tail`, and list the live ones in `hit_by` and `hit`.

    Return the place of the first user who is left, the number of hits and the random state. An arc may be listed twice.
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
    """Draw how many events each user gets, and repeat the user's place that often at the start of `hit_by`.

    Their strong arcs, which get a coin instead, are listed in the second half of `hit_by` and `hit`. Return the place
    of the first user who is left, the number of events, the end of the strong arcs, and the random state.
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
    """Return a Poisson count of mean `rate`, and the random state. `none` is exp(-rate), which is stored ready."""
    state += GOLDEN
    quantile = unit(scramble(state))
    one = none * rate
    two = one * rate * (1 / 2)
    three = two * rate * (1 / 3)
    if quantile >= none + one + two + three:  # This is rare, and the smaller counts take no branch.
        return poisson(rate, quantile, state)
    return (quantile >= none) + (quantile >= none + one) + (quantile >= none + one + two), state


@routine
def _aim(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Pick a random slot of the alias table of the event's user, and note it in `hit`."""
    place = frontier.hit_by[np.uint64(event)]
    record = _record_at(tables, frontier, place)
    slot = record.start + below(bits, record.degree)
    frontier.hit[np.uint64(event)] = slot
    prefetch(tables.slots, _row_at(frontier, place) * tables.slots.shape[1] + slot)


@routine
def _land(tables: ArcTables, frontier: Frontier, event: int, bits: Any) -> None:
    """Replace the event's slot in `hit` by the arc that it leads to, as a position in the tables' rows end to end."""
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
    """Toss a coin for each strong arc that `_count_events` listed, and append the live ones to the first `hits` hits.

    Return the new number of hits, and the random state.
    """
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
    """Return the factor on the table's probabilities above which hit `i` survives.

    Duplicate hits on one arc get the same draw, so they survive or fail together.
    """
    return coin(salt, frontier.hit_by[i], frontier.hit[i]) / frontier.surplus[i]


@routine
def thinned(tables: ArcTables, spread_at: Array, frontier: Frontier, hits: int, state: Any) -> tuple[int, Any]:
    """Drop some of the frontier's first `hits` hits at random. Return how many are left, and the random state.

    Each hit belongs to a search, such as one simulated run, whose number is its account. Afterwards an arc is live with
    the table's chance times that search's factor in `frontier.pulls`. So one table, built for the highest
    probabilities, serves weaker runs too. The search's control variate is corrected to match, using `spread_at`, which
    turns a user's level in `tables.levels` into a rough spread.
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
