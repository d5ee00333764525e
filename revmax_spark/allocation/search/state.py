"""Laying a search out as the arrays that the greedy kernel takes, and reading the seed lists back from them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.drafts import Draft, Room, planned_places
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.queues import end_to_end
from revmax_spark.allocation.search.ranked_sample import Queue, RankedSample
from revmax_spark.errors import option
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT, Barred, Cover, Heaps, QueueRows, Tracker
from revmax_spark.kernels.selection.coverage import slots_by_set
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.samples import Index


def search_state(
    sample: RankedSample,
    problem: Problem,
    priority: Priority,
    queues: Sequence[Queue],
    drafts: Sequence[Draft],
    rooms: Mapping[int, Room],
) -> kernel.Search:
    """Return a greedy search that is ready to run, with the drafts' seeds hired. Ad `a` picks from `queues[a]`."""
    wanted = [(queue.pool, queue.listed) for queue in dict.fromkeys(queues)]
    wanted += [(pool, draft.seeds.users) for pool, draft in zip(problem.pool_of, drafts, strict=True)]
    ranking, held_out = sample.shortlist.fetch(wanted, sample.ranking, sample.held_out)
    rows, heaps = _rows_and_heaps(sample, queues)
    state = kernel.Search(
        rows,
        heaps,
        _cover(sample, problem, priority, ranking, max(pool.sets for pool in sample.ranking)),
        _cover(sample, problem, priority, held_out, max(pool.sets for pool in sample.held_out)),
        _tracker(sample, problem, ranking) if priority.window else None,
        _windows(priority, len(problem.ads), max(len(queue.users) for queue in queues)) if priority.window else None,
        Barred(np.zeros(problem.users, np.bool_), problem.excluded_pairs),
        _accounts(sample, problem, drafts, rooms),
        np.zeros((min(problem.users, len(rows.user)) + 1, 2), np.int64),
    )
    for a, draft in enumerate(drafts):
        users = draft.seeds.users.astype(np.int64)
        slots = sample.shortlist.slots(problem.pool_of[a], users)
        # Stacking gives writable arrays of one type, so that the kernel is compiled only once.
        incentives, acceptance = np.stack([draft.seeds.incentives, draft.seeds.acceptance])
        kernel.hire_seeds(state, a, users, slots, incentives, acceptance)
        if draft.measured is not None:  # A measurement knows better, so the held-out pool charges only new seeds.
            state.accounts["revenue"][a] = draft.revenue
    return state


def drafts_of(state: kernel.Search, drafts: Sequence[Draft]) -> list[Draft]:
    """Return the drafts that the search started from, with its picks added."""
    rows = state.rows
    picks = state.picks[1 : 1 + state.picks[0, 0]]
    longer = []
    for a, draft in enumerate(drafts):
        account = state.accounts[a]
        picked = picks[picks[:, 0] == a, 1]
        seeds = draft.seeds + Seeds(rows.user[picked], rows.incentive[picked], rows.acceptance[picked])
        stopped_by = _stopped_by(account) if len(picked) or draft.measured is None else draft.stopped_by
        engagements = float(account["revenue"]) / draft.ad.cpe
        longer.append(replace(draft, seeds=seeds, engagements=engagements, stopped_by=stopped_by))
    return longer


def payments(accounts: Array) -> Array:
    return accounts["revenue"] + accounts["incentives"]


def _stopped_by(account: Array) -> str:
    if account["seeds"] >= account["cap"] and (payments(account) < account["limit"] or account["seeds"] == 0):
        return "max_seeds"
    ran_out = account["status"] == kernel.EXHAUSTED and account["dropped"] == 0
    return "no_candidates" if ran_out or np.isinf(account["cheapest"]) else "budget"


def _accounts(sample: RankedSample, problem: Problem, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> Array:
    """Return each ad's record of money and places for the kernel. An ad without a room picks no seeds."""
    accounts = np.zeros(len(problem.ads), kernel.ACCOUNT)
    for a, ad in enumerate(problem.ads):
        account = accounts[a]
        ranking = sample.ranking[problem.pool_of[a]]
        room = rooms.get(a, Room(0, 0))
        account["value"] = ad.cpe * ranking.engagements(1.0) * _scarcity(ranking.roots, problem.users)
        account["charge"] = ad.cpe * sample.held_out[problem.pool_of[a]].engagements(drafts[a].correction)
        account["budget"] = ad.budget_free
        account["limit"] = room.limit
        account["small"] = room.small
        account["full"] = room.full
        account["cheapest"] = problem.cheapest[a]
        account["cap"] = planned_places(ad, problem.users)
        account["status"] = kernel.STALE if a in rooms else kernel.FULL
    return accounts


def _scarcity(billable_users: int, users: int) -> float:
    """Return the factor on an ad's priority against other ads, which is larger the fewer users it can bill.

    Without it an ad for everybody, whose gains are larger, takes the users whom an ad for a few needs far more.
    With mixed audiences on Epinions it adds 4% under linear prices, and costs 0.7% under constant ones.
    """
    return users / billable_users


def _rows_and_heaps(sample: RankedSample, queues: Sequence[Queue]) -> tuple[QueueRows, Heaps]:
    """Return all distinct queues joined into one table, and for each entry of `queues` a cursor and an empty heap."""
    distinct = list(dict.fromkeys(queues))
    slots: list[Array] = []
    first_row: dict[Queue, int] = {}
    for queue in distinct:
        first_row[queue] = sum(map(len, slots))
        listed = sample.shortlist.slots(queue.pool, queue.listed)
        slots.append(listed if queue.left_out is None else np.insert(listed, queue.left_out, LEFT_OUT))
    rows = QueueRows(
        user=end_to_end(distinct, "users"),
        slot=np.concatenate(slots),
        incentive=end_to_end(distinct, "incentives"),
        acceptance=end_to_end(distinct, "acceptance"),
        divisor=end_to_end(distinct, "divisors"),
        priority=end_to_end(distinct, "priorities"),
    )
    cursors = np.array([first_row[queue] for queue in queues], np.int64)
    lengths = np.array([len(queue.users) for queue in queues], np.int64)
    starts = np.cumsum([0, *(lengths + 1)])
    # A heap has room for its whole queue, but only the pages that it fills take memory.
    heaps = Heaps(
        cursor=cursors,
        end=cursors + lengths,
        start=starts,
        size=np.zeros(len(queues), np.int64),
        priority=np.empty(starts[-1]),
        row=np.empty(starts[-1], np.int64),
    )
    return rows, heaps


def _cover(sample: RankedSample, problem: Problem, priority: Priority, index: Index, sets: int) -> Cover:
    """Return the kernel's record of covered sets: `index`, and a cleared bit for each ad and each of `sets` sets.

    Rivals with one pool share their bits, so that a seed is chosen for what it adds to the whole group.
    """
    ads = len(problem.ads)
    row_bytes = sets // 8 + 1
    _require_memory(sample, ads * row_bytes, "A bit for each advertiser and set")
    row_of = np.arange(ads)
    first_rival: dict[Hashable, int] = {}
    for group in () if priority.window else problem.rival_groups:
        for a in group:
            row_of[a] = first_rival.setdefault((group, problem.pool_of[a]), a)
    return Cover(index.starts, index.sets, np.zeros((ads, row_bytes), np.uint8), row_of)


def _tracker(sample: RankedSample, problem: Problem, index: Index) -> Tracker:
    """Return a table of every shortlisted user's gain, with the index that keeps it current. A window needs that."""
    pool_of = problem.pool_of
    first_slots = sample.shortlist.first_slots
    first_sets = np.cumsum([0, *(pool.sets for pool in sample.ranking)])
    most_slots = int(np.diff(first_slots).max()) + 1
    size = 8 * len(pool_of) * most_slots + 4 * (first_sets[-1] + len(index.sets))
    _require_memory(sample, size if len(index.sets) < 1 << 32 else np.inf, "The window")
    gains = np.zeros((len(pool_of), most_slots), np.int64)
    first_gains = np.split(np.diff(index.starts), first_slots[1:-1])
    for a, pool in enumerate(pool_of):
        gains[a, : len(first_gains[pool])] = first_gains[pool]
    bounds, slots = slots_by_set(index.starts, index.sets, first_slots, first_sets)
    return Tracker(gains, bounds, slots, first_slots[pool_of], first_sets[pool_of])


def _windows(priority: Priority, ads: int, longest_queue: int) -> Windows:
    shape = (ads, min(priority.window or 0, longest_queue + 1))
    return Windows(
        size=np.zeros(ads, np.int64),
        row=np.zeros(shape, np.int64),
        user=np.zeros(shape, np.int64),
        gain=np.zeros(shape, np.int64),
        priority=np.zeros(shape),
        place_price=np.array([priority.place_price(a) for a in range(ads)], np.float64),
    )


def _require_memory(sample: RankedSample, size: float, what: str) -> None:
    sample.shortlist.samples.require_memory(size, what, f"Lower {option('max_sets')}, or use fewer advertisers.")
