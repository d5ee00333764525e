"""Laying a search out as the greedy kernel takes it: queues, the shortlist's sets, and the seeds signed already."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from revmax_spark.allocation.search.queues import Candidates, Need, Queue, end_to_end, make_queue
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule, Terms
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT, Barred, Cover, Heaps, Rows, Tracker
from revmax_spark.kernels.selection.coverage import slots_by_set
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.samples import Index, Pool

LEFT_TO_TOP_UP = 0.05
"""Where a top-up follows, so little of a budget is not worth a pass for a longer shortlist."""
_ROWS_FOR_ALL = 1 << 19  # Among all pools, at a depth of 1, so that memory does not grow with their number.
_THREADS = 2  # For making queues, while the executors are idle. Each holds about 60 bytes a user.
_FEWER_SETS = "Lower --max-sets, or use fewer advertisers."


def search_state(
    sample: RankedSample, problem: Problem, rule: Rule, accounts: Array, signed: Sequence[Seeds]
) -> kernel.Search:
    shortlist, accounts = sample.shortlist, _reopened(sample, problem, rule, accounts)
    queues, queue_of = _queues(sample, problem, rule, accounts)
    wanted = [(queue.pool, queue.listed) for queue in queues]
    wanted += [(pool, seeds.users) for pool, seeds in zip(problem.pool_of, signed, strict=True)]
    if rule.small_payments and not (shortlist.serves(sample.ranking) and shortlist.holds(wanted)):
        spare, _ = _queues(sample, problem, replace(rule, only_small=True), accounts)
        wanted += [(queue.pool, queue.listed) for queue in spare]
    ranking, held_out = shortlist.fetch(wanted, sample.ranking, sample.held_out)
    rows, heaps = _rows_and_heaps(sample, queues, queue_of)
    state = kernel.Search(
        rows,
        heaps,
        _cover(sample, problem, rule, ranking, sample.ranking),
        _cover(sample, problem, rule, held_out, sample.held_out),
        _tracker(sample, problem, rule, ranking),
        _windows(rule, len(accounts), max(len(queue.users) for queue in queues)),
        Barred(np.zeros(problem.users, np.bool_), problem.excluded_pairs),
        accounts,
        np.zeros((min(problem.users, len(rows.user)) + 1, 2), np.int64),
        rule.contest,
        rule.drop,
    )
    for a, seeds in enumerate(signed):
        slots, terms = shortlist.slots(problem.pool_of[a], seeds.users), np.stack([seeds.incentives, seeds.acceptance])
        kernel.sign_seeds(state, a, seeds.users.astype(np.int64), slots, *terms)
    return state


def _reopened(sample: RankedSample, problem: Problem, rule: Rule, accounts: Array) -> Array:
    accounts = accounts.copy()
    for name, pools in (("value", sample.ranking), ("charge", sample.held_out)):
        accounts[name] = [
            ad.cpe * pools[p].engagements(1.0) for ad, p in zip(problem.ads, problem.pool_of, strict=True)
        ]
    accounts["charge"] *= rule.charge_factors or 1
    for name in ("seeds", "covered", "incentives"):
        accounts[name] = 0
    accounts["status"][accounts["status"] <= kernel.WAITING] = kernel.STALE
    return accounts


def _queues(sample: RankedSample, problem: Problem, rule: Rule, accounts: Array) -> tuple[list[Queue], list[int]]:
    """The distinct queues, and which one each heap reads. Without dropping, an ad has a second heap, by gain alone."""
    makers, keys = dict[Hashable, Callable[[], Queue]](), []
    for by_gain in (False,) if rule.drop else (False, True):
        for a, pool in enumerate(problem.pool_of):
            need, terms = _need(problem, rule, accounts, pool), (rule.queue_order, problem.terms_key(a), rule.terms(a))
            keys.append(key := (pool, need) if by_gain else (pool, need, *terms))
            makers.setdefault(key, partial(_queue, sample, problem, rule, a, need, by_gain))
    with ThreadPoolExecutor(_THREADS) as threads:
        found = threads.map(lambda key: sample.queues.get(key) or makers[key](), makers)
        made = dict(zip(makers, found, strict=True))
    sample.queues.update(made)
    for old in list(sample.queues)[: -2 * len(made)]:  # A top-up comes back to the last two.
        del sample.queues[old]
    numbers = {key: number for number, key in enumerate(made)}
    return list(made.values()), [numbers[key] for key in keys]


def _queue(sample: RankedSample, problem: Problem, rule: Rule, a: int, need: Need, by_gain: bool) -> Queue:
    pool, users = problem.pool_of[a], problem.users
    counted = pool, sample.ranking[pool], sample.counts[pool]
    if by_gain:
        return make_queue(Candidates(*counted, np.zeros(users), np.ones(users)), Order.GAIN, Terms(), need)
    scores, sure = (own[pool] if own else None for own in (rule.scores, rule.sure))
    everybody = Candidates(*counted, problem.prices(a), problem.chances(a), scores, sure, problem.reluctant)
    return make_queue(everybody, rule.queue_order, rule.terms(a), need)


def _need(problem: Problem, rule: Rule, accounts: Array, pool: int) -> Need:
    own, depth = accounts[problem.sharing(pool)], rule.depth_of(pool)
    # With many small pools a second pass is dear, and other mixtures want much the same users.
    wanting = accounts if rule.small_payments else own
    at_least = int(min(depth * (16 + (rule.window or 0) / 2), problem.users)) + 1
    seeds, times = depth * wanting["cap"].astype(float).sum(), depth * (LEFT_TO_TOP_UP if rule.only_small else 1)
    for_all = times * wanting["budget"].sum(), depth * _ROWS_FOR_ALL / len(problem.diffusions)
    return Need(at_least, seeds, times * own["budget"].sum(), own["value"].min(), *for_all)


def _rows_and_heaps(sample: RankedSample, queues: Sequence[Queue], queue_of: Sequence[int]) -> tuple[Rows, Heaps]:
    names = "users", "incentives", "acceptance", "divisors", "priorities"
    user, *terms = (end_to_end(queues, name) for name in names)
    bounds = np.cumsum([0, *(len(queue.users) for queue in queues)])
    slots = np.full(len(user), LEFT_OUT, np.int64)
    for queue, start in zip(queues, bounds, strict=False):
        slots[start : start + len(queue.listed)] = sample.shortlist.slots(queue.pool, queue.listed)
    first, end = bounds[:-1][queue_of], bounds[1:][queue_of]
    starts = np.cumsum([0, *(end - first + 1)])
    # A heap has room for its whole queue, but only the pages that it fills take memory.
    entries = np.empty(starts[-1]), np.empty(starts[-1], np.int64)
    return Rows(user, slots, *terms), Heaps(first, end, starts, np.zeros(len(queue_of), np.int64), *entries)


def _cover(sample: RankedSample, problem: Problem, rule: Rule, index: Index, pools: Sequence[Pool]) -> Cover:
    """Rivals who spread alike share what they have covered, so that each seed is chosen for the group's reach."""
    shape = len(problem.ads), max(pool.sets for pool in pools) // 8 + 1
    sample.shortlist.samples.require_memory(shape[0] * shape[1], "A bit for each advertiser and set", _FEWER_SETS)
    rows, first = np.arange(len(problem.ads)), dict[Hashable, int]()
    for group in () if rule.window else problem.rival_groups:
        for a in group:
            rows[a] = first.setdefault((group, problem.pool_of[a]), a)
    return Cover(index.starts, index.sets, np.zeros(shape, np.uint8), rows)


def _tracker(sample: RankedSample, problem: Problem, rule: Rule, index: Index) -> Tracker:
    pool_of, first_slots = problem.pool_of, sample.shortlist.first_slots
    first_sets = np.cumsum([0, *(pool.sets for pool in sample.ranking)])
    gains = np.zeros((len(pool_of), 0), np.int64)
    bounds = slots = np.zeros(0, np.uint32)
    if rule.window:
        shape = len(pool_of), int(np.diff(first_slots).max()) + 1
        size = 8 * shape[0] * shape[1] + 4 * (first_sets[-1] + len(index.sets)) if len(index.sets) < 1 << 32 else np.inf
        sample.shortlist.samples.require_memory(size, "The window", _FEWER_SETS)
        gains, alone = np.zeros(shape, np.int64), np.split(np.diff(index.starts), first_slots[1:-1])
        for a, pool in enumerate(pool_of):
            gains[a, : len(alone[pool])] = alone[pool]
        bounds, slots = slots_by_set(index.starts, index.sets, first_slots, first_sets)
    return Tracker(gains, bounds, slots, first_slots[pool_of], first_sets[pool_of])


def _windows(rule: Rule, ads: int, longest_queue: int) -> Windows:
    shape = ads, min(rule.window or 0, longest_queue + 1)
    row, user, gain = (np.zeros(shape, np.int64) for _ in range(3))
    surcharges = np.array([rule.surcharge(a) for a in range(ads)], np.float64)
    return Windows(np.zeros(ads, np.int64), row, user, gain, np.zeros(shape), surcharges)
