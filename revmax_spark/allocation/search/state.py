"""Converting a problem and its seed lists into the greedy kernel's arrays, and the kernel's picks back into lists."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.drafts import Draft, Room, planned_places
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.errors import option
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT, Barred, Cover, Heaps, Tracker
from revmax_spark.kernels.selection.coverage import slots_by_set
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.samples import Pool


def search_state(
    sample: RankedSample,
    problem: Problem,
    priority: Priority,
    queues: Sequence[Hashable],
    drafts: Sequence[Draft],
    rooms: Mapping[int, Room],
) -> kernel.Search:
    """Return the greedy kernel's initial state, in which the seeds that the drafts already have count as picked.

    `queues` has each ad's key in `sample.queues`. `PausingSearch` appends a second key for each ad.
    """
    rows, heaps = _rows_and_heaps(sample, queues)
    seed_slots = _shortlist(sample, problem, queues, drafts)
    state = kernel.Search(
        rows,
        heaps,
        _cover(sample, problem, priority, sample.ranking),
        _cover(sample, problem, priority, sample.held_out),
        _tracker(sample, problem) if priority.window else None,
        _windows(priority, len(problem.ads), len(rows)) if priority.window else None,
        Barred(np.zeros(problem.users, np.bool_), problem.excluded_pairs),
        _accounts(sample, problem, drafts, rooms),
        np.zeros((min(problem.users, len(rows)) + 1, 2), np.int64),
        priority.order,
    )
    for a, draft in enumerate(drafts):
        if seeds := draft.seeds:
            # Stacking gives writable arrays of one type, so that the kernel is compiled only once.
            incentives, acceptance = np.stack([seeds.incentives, seeds.acceptance])
            kernel.hire_seeds(state, a, seeds.users.astype(np.int64), seed_slots[a], incentives, acceptance)
        if draft.measured is not None:  # A measurement knows better, so the held-out pool charges only new seeds.
            state.accounts["revenue"][a] = draft.revenue
    return state


def drafts_of(state: kernel.Search, drafts: Sequence[Draft]) -> list[Draft]:
    """Return the `drafts` that a search started from, each extended by the seeds that it has picked for that ad."""
    picks = state.picks[1 : 1 + state.picks[0, 0]]
    longer = []
    for a, draft in enumerate(drafts):
        account = state.accounts[a]
        picked = state.rows[picks[picks[:, 0] == a, 1]]
        seeds = draft.seeds + Seeds(picked["user"], picked["incentive"], picked["acceptance"])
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


def _rows_and_heaps(sample: RankedSample, queues: Sequence[Hashable]) -> tuple[Array, Heaps]:
    """Return the distinct candidate queues concatenated, and a read position and empty heap for each key in `queues`.

    `sample.queues` is left with only these queues, as views of the concatenated array.
    """
    lengths = {key: len(sample.queues[key]) for key in queues}
    ends = dict(zip(lengths, np.cumsum(list(lengths.values())), strict=True))
    rows = np.concatenate([sample.queues[key] for key in lengths])
    sample.queues.clear()
    sample.queues.update({key: rows[end - lengths[key] : end] for key, end in ends.items()})
    # A heap has room for its whole queue, but only the pages that it fills take memory.
    starts = np.cumsum([0, *(lengths[key] + 1 for key in queues)])
    heaps = Heaps(
        cursor=np.array([ends[key] - lengths[key] for key in queues]),
        end=np.array([ends[key] for key in queues]),
        start=starts,
        size=np.zeros(len(queues), np.int64),
        priority=np.empty(starts[-1]),
        row=np.empty(starts[-1], np.int64),
    )
    return rows, heaps


def _shortlist(
    sample: RankedSample, problem: Problem, queues: Sequence[Hashable], drafts: Sequence[Draft]
) -> list[Array]:
    """Fetch the RR sets of all candidates and seeds. Return, for each ad, its seeds' positions in the shortlist.

    Each candidate's position is written into the `slot` field of its queue.
    """
    pool_of_queue = dict(zip(queues, np.resize(problem.pool_of, len(queues)), strict=True))
    is_listed = {key: rows["slot"] != LEFT_OUT for key, rows in sample.queues.items()}
    wanted = [[drafts[a].seeds.users for a in problem.sharing(pool)] for pool in range(len(sample.ranking))]
    for key, rows in sample.queues.items():
        wanted[pool_of_queue[key]].append(rows["user"][is_listed[key]])
    shortlist = sample.shortlist
    shortlist.fetch([np.concatenate(users) for users in wanted], sample.ranking, sample.held_out)
    for key, rows in sample.queues.items():
        rows["slot"] = np.where(is_listed[key], shortlist.slots(pool_of_queue[key], rows["user"]), LEFT_OUT)
    return [shortlist.slots(pool, draft.seeds.users) for pool, draft in zip(problem.pool_of, drafts, strict=True)]


def _accounts(sample: RankedSample, problem: Problem, drafts: Sequence[Draft], rooms: Mapping[int, Room]) -> Array:
    """Return each ad's record of money and seed cap for the kernel. An ad that is not in `rooms` picks no seeds."""
    accounts = np.zeros(len(problem.ads), kernel.ACCOUNT)
    for a, ad in enumerate(problem.ads):
        account = accounts[a]
        pool = problem.pool_of[a]
        room = rooms.get(a, Room(0, 0))
        # Value a set as if all users were billed. Otherwise broad ads would take the seeds that narrow ads need.
        # With mixed audiences on Epinions that adds 4% under linear prices, and costs 0.7% under constant ones.
        account["value"] = ad.cpe * problem.users / sample.ranking[pool].sets
        account["charge"] = ad.cpe * sample.held_out[pool].engagements(drafts[a].correction)
        account["ranking_charge"] = ad.cpe * sample.ranking[pool].engagements(drafts[a].correction)
        account["budget"] = ad.budget_free
        account["limit"] = room.limit
        account["small"] = room.small
        account["full"] = room.full
        account["cheapest"] = problem.cheapest[a]
        account["cap"] = planned_places(ad, problem.users)
        account["status"] = kernel.STALE if a in rooms and problem.can_spend(a) else kernel.FULL
    return accounts


def _cover(sample: RankedSample, problem: Problem, priority: Priority, pools: Sequence[Pool]) -> Cover:
    """Return the kernel's record of which RR sets each ad has covered: a bitmap of zeros, with the pools' index.

    Rivals that use the same pool share one bitmap, so that a seed is chosen for what it adds to the whole group.
    """
    ads = len(problem.ads)
    row_bytes = max(pool.sets for pool in pools) // 8 + 1
    _require_memory(sample, ads * row_bytes, "A bit for each advertiser and set")
    row_of = np.arange(ads)
    first_rival: dict[Hashable, int] = {}
    for group in () if priority.window else problem.rival_groups:
        for a in group:
            row_of[a] = first_rival.setdefault((group, problem.pool_of[a]), a)
    index = sample.shortlist.indexes[pools]
    return Cover(index.starts, index.sets, np.zeros((ads, row_bytes), np.uint8), row_of)


def _tracker(sample: RankedSample, problem: Problem) -> Tracker:
    """Return a table of how many RR sets each shortlisted user would add to each ad, and a set-to-users index.

    The kernel updates the table after each pick. Only `window`, which ranks just the users of largest gain, needs it.
    """
    index = sample.index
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


def _windows(priority: Priority, ads: int, candidates: int) -> Windows:
    shape = (ads, min(priority.window or 0, candidates + 1))
    row, user, gain = np.zeros((3, *shape), np.int64)
    place_prices = np.array([priority.place_price(a) for a in range(ads)], np.float64)
    return Windows(np.zeros(ads, np.int64), row, user, gain, np.zeros(shape), place_prices)


def _require_memory(sample: RankedSample, size: float, what: str) -> None:
    sample.shortlist.samples.require_memory(size, what, f"Lower {option('max_sets')}, or use fewer advertisers.")
