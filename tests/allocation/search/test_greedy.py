"""The lazy greedy against a slow, obvious one that recounts every pair at every step."""

import dataclasses

import numpy as np
import pytest

from revmax_spark.allocation.search.greedy import Room, search, top_up
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule, open_accounts
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.kernels.selection.greedy import BY_GAIN, IN_TURN
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Purpose
from revmax_spark.workdir.blocks import Activity
from tests.instances import graph_of, problem_of, random_arcs, sets_of, store_for

USERS, MIXTURES = 90, [(0.9, 0.1), (0.2, 0.8)]
ARCS = random_arcs(np.random.default_rng(0), USERS, 400)
GRAPH = graph_of(USERS, ARCS, np.random.default_rng(1).random((400, 2)) * 0.4)
RULES = {
    "ratio": Rule(Order.RATIO),
    "gain": Rule(Order.GAIN),
    "surcharged": Rule(Order.RATIO, surcharges=[0.0, 2.0, 0.5, 2.0]),
    "window": Rule(Order.RATIO, window=6),
    "ratio, waiting": Rule(Order.RATIO, drop=False),
    "window, waiting": Rule(Order.RATIO, window=3, drop=False),
    "fixed by gain": Rule(Order.FIXED, contest=BY_GAIN),
    "fixed in turn": Rule(Order.FIXED, contest=IN_TURN),
}


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """A store, and for each purpose and mixture a small pool with its matrix of users by sets."""
    with store_for(GRAPH, tmp_path_factory.mktemp("work")) as store:
        pools, holds = {}, {}
        for key in [(purpose, mixture) for purpose in (Purpose.RANKING, Purpose.HELD_OUT) for mixture in MIXTURES]:
            pools[key] = dataclasses.replace(store.pool(Diffusion(key[1]), key[0], 1), block_sets=400)
            holds[key] = np.zeros((USERS, 400), bool)
            for number, own in enumerate(sets_of(store.source(pools[key]).get(0, Activity()))):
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


def obvious_greedy(problem, rule, accounts, holds):
    seeds = [own.users.tolist() for own in problem.committed]
    spent = [float(own.incentives.sum()) for own in problem.committed]
    dropped = {divmod(int(pair), USERS) for pair in problem.excluded_pairs}

    def proposal(a):
        own, prices, account = problem.ads[a].advertiser, problem.prices(a), accounts[a]
        ranking, held_out, money = (
            holds[Purpose.RANKING, own.mixture],
            holds[Purpose.HELD_OUT, own.mixture],
            own.cpe * USERS / 400,
        )
        gains, alone = (ranking & ~ranking[seeds[a]].any(axis=0)).sum(axis=1), ranking.sum(axis=1)
        charges = (held_out & ~held_out[seeds[a]].any(axis=0)).sum(axis=1) * money + prices
        payment = held_out[seeds[a]].any(axis=0).sum() * money + spent[a]
        if not problem.can_spend(a) or len(seeds[a]) >= account["cap"] or payment > account["full"]:
            return None
        divisors = prices + rule.surcharge(a) + 1e-12 if rule.order == Order.RATIO else np.ones(USERS)
        priorities = rule.scores[problem.pool_of[a]] if rule.scores else gains / divisors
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
            if payment + charges[user] <= account["limit"] or charges[user] <= account["small"]:
                key = {BY_GAIN: gains[user] * money, IN_TURN: -len(seeds[a])}.get(
                    rule.contest, priorities[user] * money
                )
                return key, -a, user
            if not rule.drop and held_out[user].sum() * money + prices[user] <= own.budget:
                return None
            dropped.add((a, user))

    while proposals := [found for a in range(len(seeds)) if (found := proposal(a))]:
        _, minus_a, user = max(proposals)
        seeds[-minus_a].append(user)
        spent[-minus_a] += problem.prices(-minus_a)[user]
    return seeds


def lazy_greedy(sample, problem, rule, accounts, **shortlisting):
    store, pools, _ = sample
    kinds = (
        [pools[purpose, own.mixture] for own in problem.diffusions] for purpose in (Purpose.RANKING, Purpose.HELD_OUT)
    )
    ranked = RankedSample.of(Shortlist(store, shortlisting.get("small", 1 << 30)), *kinds)
    found = search(ranked, problem, dataclasses.replace(rule, depth=shortlisting.get("depth", 1e6)), accounts)
    return [own.users.tolist() for own in found.seeds], found.rule.depth


@pytest.mark.parametrize("name", RULES)
def test_the_lazy_greedy_picks_what_the_obvious_one_does_with_a_tiny_shortlist_or_none(sample, name):
    extended = picked = 0
    for random_seed in range(12):
        rng = np.random.default_rng(random_seed)
        problem, rule = random_problem(rng), RULES[name]
        if rule.order == Order.FIXED:
            rule = dataclasses.replace(rule, scores=[rng.random(USERS) for _ in MIXTURES])
        accounts = open_accounts(problem)
        if random_seed % 2:
            accounts["limit"], accounts["small"] = 0.8 * accounts["budget"], 0.05 * accounts["budget"]
        expected = obvious_greedy(problem, rule, accounts, sample[2])
        assert lazy_greedy(sample, problem, rule, accounts)[0] == expected
        seeds, depth = lazy_greedy(sample, problem, rule, accounts, small=0, depth=0.05)
        assert seeds == expected
        extended += np.max(depth) > 0.05
        picked += sum(map(len, seeds))
    assert extended > 8
    assert picked > 100


@pytest.mark.parametrize("fetched_whole", [0, 1 << 30])
def test_a_top_up_finds_small_seeds_that_rank_behind_many_large_ones(fetched_whole, tmp_path):
    hubs = 200  # Each engages four followers, who engage nobody. All cost 1.
    graph = graph_of(5 * hubs, [(user % hubs, user) for user in range(hubs, 5 * hubs)], constant=1.0)
    problem, small = problem_of(graph, [Advertiser("a", 100, 1)], np.ones(graph.users)), 2.5
    with store_for(graph, tmp_path) as store:
        kinds = ([store.pool(Diffusion(), purpose, 500_000)] for purpose in (Purpose.RANKING, Purpose.HELD_OUT))
        ranked, rule = (
            RankedSample.of(Shortlist(store, fetched_whole), *kinds),
            Rule(Order.RATIO, small_payments=[small]),
        )
        (seeds,) = top_up(ranked, problem, rule, [Seeds()], {0: Room(0, 7, small)}).seeds
    assert (seeds.users >= hubs).tolist() == [True] * 4


def test_the_driver_holds_only_the_sets_of_shortlisted_users(sample):
    store, pools, holds = sample
    problem = problem_of(GRAPH, [Advertiser("a", 1000, 1, MIXTURES[0], max_seeds=1)], np.ones(USERS))
    key = Purpose.RANKING, MIXTURES[0]
    ranked, counts = RankedSample.of(Shortlist(store, small=0), [pools[key]], [pools[key]]), holds[key].sum(axis=1)
    (seeds,) = search(ranked, problem, Rule(Order.GAIN, depth=0.2), open_accounts(problem)).seeds
    assert seeds.users.tolist() == [counts.argmax()]
    assert len(ranked.shortlist.index(ranked.ranking).sets) == np.sort(counts)[-4:].sum() < counts.sum() / 2
