"""The lazy greedy against a slow, obvious one that recounts every pair at every step."""

import dataclasses

import numpy as np
import pytest

from revmax_spark.allocation.drafts import Room, first_drafts
from revmax_spark.allocation.paper.pausing_search import PausingSearch
from revmax_spark.allocation.search.coverage import maximum_coverage
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.selection.greedy import BY_GAIN, BY_NEED, IN_TURN
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Purpose
from revmax_spark.workdir.blocks import Activity
from tests.instances import graph_of, problem_of, random_arcs, sets_of, store_for

USERS, MIXTURES = 90, [(0.9, 0.1), (0.2, 0.8)]
ARCS = random_arcs(np.random.default_rng(0), USERS, 400)
GRAPH = graph_of(USERS, ARCS, np.random.default_rng(1).random((400, 2)) * 0.4)
PRIORITIES = {
    "ratio": Priority(),
    "gain": Priority(cost_sensitive=False),
    "places priced": Priority(place_prices=[0.0, 2.0, 0.5, 2.0]),
    "by need": Priority(order=BY_NEED),
    "window": Priority(window=6),
    "ratio, waiting": Priority(),
    "window, waiting": Priority(window=3),
    "fixed by gain": Priority(cost_sensitive=False, order=BY_GAIN),
    "fixed in turn": Priority(cost_sensitive=False, order=IN_TURN),
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """A store, and for each purpose and mixture a small pool with its matrix of users by sets."""
    with store_for(GRAPH, tmp_path_factory.mktemp("work")) as store:
        pools, holds = {}, {}
        for key in [(purpose, mixture) for purpose in (Purpose.RANKING, Purpose.HELD_OUT) for mixture in MIXTURES]:
            pools[key] = dataclasses.replace(store.pool(Diffusion(key[1]), key[0], 1), block_sets=400)
            holds[key] = np.zeros((USERS, 400), bool)
            for number, own in enumerate(sets_of(*store.source(pools[key]).blocks(range(1), Activity()))):
                holds[key][own, number] = True
        yield store, pools, holds


def random_problem(rng):
    advertisers = [
        Advertiser(f"a{n}", rng.choice([0, 6, 25, 60, 500]), rng.uniform(0.5, 2), MIXTURES[rng.integers(2)], cap)
        for n, cap in enumerate(rng.choice([None, None, None, 0, 4], 4))
    ]
    prices = rng.exponential(1, (rng.choice([1, 4]), USERS)) * (rng.random(USERS) > 0.05)
    prices[:, rng.random(USERS) < 0.1] = np.nan
    committed = [Seeds(np.array([70 + n]), np.array([0.3])) if rng.random() < 0.2 else Seeds() for n in range(4)]
    pairs = np.unique(rng.integers(0, 4 * USERS, 30))
    return problem_of(GRAPH, advertisers, prices, committed, excluded=rng.integers(0, USERS, 3), excluded_pairs=pairs)


def obvious_greedy(problem, name, rule, rooms, holds):
    seeds = [ad.committed.users.tolist() for ad in problem.ads]
    spent = [float(ad.committed.incentives.sum()) for ad in problem.ads]
    dropped = {divmod(int(pair), USERS) for pair in problem.excluded_pairs}

    def proposal(a):
        own, prices, room = problem.ads[a].advertiser, problem.prices(a), rooms[a]
        ranking, held_out, money = (
            holds[Purpose.RANKING, own.mixture],
            holds[Purpose.HELD_OUT, own.mixture],
            own.cpe * USERS / 400,
        )
        gains, alone = (ranking & ~ranking[seeds[a]].any(axis=0)).sum(axis=1), ranking.sum(axis=1)
        charges = (held_out & ~held_out[seeds[a]].any(axis=0)).sum(axis=1) * money + prices
        payment = held_out[seeds[a]].any(axis=0).sum() * money + spent[a]
        if not problem.can_spend(a) or (own.max_seeds is not None and len(seeds[a]) >= own.max_seeds):
            return None
        if payment > room.full:
            return None
        divisors = prices + rule.place_price(a) + 1e-12 if rule.cost_sensitive else np.ones(USERS)
        priorities = rule.fixed_scores[problem.pool_of[a]] if rule.fixed_scores else gains / divisors
        ties = alone if rule.window else alone / divisors
        taken = {user for own_seeds in seeds for user in own_seeds}
        while True:
            users = [
                u for u in range(USERS) if u not in taken and (a, u) not in dropped and gains[u] and prices[u] >= 0
            ]
            users = sorted(users, key=lambda u: (-gains[u], -alone[u]))[: rule.window] if rule.window else users
            if not users:
                return None
            user = min(users, key=lambda u: (-priorities[u], -ties[u], u))
            most_revenue = room.limit - payment - prices[user]
            revenue = charges[user] - prices[user]
            if (revenue <= most_revenue / 2 or max(revenue, gains[user] * money) <= most_revenue) or charges[
                user
            ] <= room.small:
                places = (USERS + 1 if own.max_seeds is None else own.max_seeds) - len(seeds[a])
                bids = {
                    BY_GAIN: gains[user] * money,
                    IN_TURN: -len(seeds[a]),
                    BY_NEED: max(room.limit - payment, 0) / places,
                }
                key = bids.get(rule.order, priorities[user] * money)
                return key, -a, user
            if "waiting" in name and held_out[user].sum() * money + prices[user] <= own.budget:
                return None
            dropped.add((a, user))

    while proposals := [found for a in range(len(seeds)) if (found := proposal(a))]:
        _, minus_a, user = max(proposals)
        seeds[-minus_a].append(user)
        spent[-minus_a] += problem.prices(-minus_a)[user]
    return seeds


def lazy_greedy(sample, problem, name, priority, rooms, small=1 << 30, depth=1e6):
    """The seeds, and the depth that the queues ended with."""
    store, pools, _ = sample
    kinds = (
        [pools[purpose, own.mixture] for own in problem.diffusions] for purpose in (Purpose.RANKING, Purpose.HELD_OUT)
    )
    ranked = RankedSample.of(Shortlist(store, small), *kinds)
    ranked.depths[:] = [depth] * len(ranked.depths)
    if "waiting" in name:
        search = PausingSearch(ranked, problem, priority)
        search.accounts["limit"] = [room.limit for room in rooms.values()]
        while search.advance() is not None:
            pass
        drafts = search.drafts()
    else:
        drafts = Greedy(ranked, problem, priority).fill(first_drafts(problem), rooms)
    return [draft.seeds.users.tolist() for draft in drafts], max(ranked.depths)


@pytest.mark.parametrize("name", PRIORITIES)
def test_the_lazy_greedy_picks_what_the_obvious_one_does_with_a_tiny_shortlist_or_none(sample, name):
    extended = picked = 0
    for random_seed in range(12):
        rng = np.random.default_rng(random_seed)
        problem, priority = random_problem(rng), PRIORITIES[name]
        if name.startswith("fixed"):
            priority = dataclasses.replace(priority, fixed_scores=[rng.random(USERS) for _ in MIXTURES])
        limit, small = (0.8, 0.05) if random_seed % 2 else (1, -1)
        if "waiting" in name:  # The paper's algorithms know neither caps nor small seeds.
            uncapped = [dataclasses.replace(ad.advertiser, max_seeds=None) for ad in problem.ads]
            ads = [dataclasses.replace(ad, advertiser=row) for ad, row in zip(problem.ads, uncapped, strict=True)]
            problem, small = dataclasses.replace(problem, ads=ads), -1
        budgets = [ad.budget_free for ad in problem.ads]
        rooms = {a: Room(limit * budget, budget, small * budget) for a, budget in enumerate(budgets)}
        expected = obvious_greedy(problem, name, priority, rooms, sample[2])
        assert lazy_greedy(sample, problem, name, priority, rooms)[0] == expected
        seeds, depth = lazy_greedy(sample, problem, name, priority, rooms, small=0, depth=0.05)
        assert seeds == expected
        extended += depth > 0.05
        picked += sum(map(len, seeds))
    assert extended > 8
    assert picked > 100


@pytest.mark.parametrize("fetched_whole", [0, 1 << 30])
def test_a_list_ends_in_small_seeds_that_rank_behind_many_large_ones_with_no_longer_queue(fetched_whole, tmp_path):
    hubs = 200  # Each engages four followers, who engage nobody. All cost 1.
    graph = graph_of(5 * hubs, [(user % hubs, user) for user in range(hubs, 5 * hubs)], constant=1.0)
    problem = problem_of(graph, [Advertiser("a", 100, 1)], np.ones(graph.users))
    with store_for(graph, tmp_path) as store:
        kinds = ([store.pool(Diffusion(), purpose, 500_000)] for purpose in (Purpose.RANKING, Purpose.HELD_OUT))
        ranked = RankedSample.of(Shortlist(store, fetched_whole), *kinds, small_share=0.025)
        (draft,) = Greedy(ranked, problem, Priority()).fill(first_drafts(problem), {0: Room(0, 7, small=2.5)})
    assert (draft.seeds.users >= hubs).tolist() == [True] * 4
    assert ranked.depths == [3]


def test_the_driver_holds_only_the_sets_of_shortlisted_users(sample):
    store, pools, holds = sample
    problem = problem_of(GRAPH, [Advertiser("a", 1000, 1, MIXTURES[0], max_seeds=1)], np.ones(USERS))
    key = Purpose.RANKING, MIXTURES[0]
    ranked, counts = RankedSample.of(Shortlist(store, small=0), [pools[key]], [pools[key]]), holds[key].sum(axis=1)
    ranked.depths[0] = 0.2
    (draft,) = Greedy(ranked, problem, Priority(cost_sensitive=False)).fill(first_drafts(problem), {0: Room(1e3, 1e3)})
    assert draft.seeds.users.tolist() == [counts.argmax()]
    assert len(ranked.index.sets) == np.sort(counts)[-4:].sum() < counts.sum() / 2


def test_maximum_coverage_takes_the_largest_gain_each_time_and_no_excluded_user(sample):
    store, pools, holds = sample
    key = Purpose.RANKING, MIXTURES[0]
    uncovered = holds[key].copy()
    excluded = uncovered.sum(axis=1).argmax()
    uncovered[excluded] = False
    users, gains = maximum_coverage(store, pools[key], 10, np.array([excluded]))
    assert len(users) == 10
    for user, gain in zip(users, gains, strict=True):
        assert gain == uncovered[user].sum() == uncovered.sum(axis=1).max()
        uncovered[:, uncovered[user].copy()] = False
