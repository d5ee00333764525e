import doctest
import itertools
import math
import random
from pathlib import Path

import networkx as nx
import pytest

from revmax_spark import theory
from revmax_spark.errors import InputError
from revmax_spark.theory import Advertiser, ExactSpread, Instance

AD = Advertiser("ad", 10, 1)


def random_arcs(draw, users):
    arcs = draw.sample(list(itertools.permutations(range(users), 2)), draw.randint(1, 5))
    return {arc: [draw.choice([0, 0.1, 0.5, 1, 1]) for _ in range(2)] for arc in arcs}


def random_instance(random_seed):
    """Topics, every incentive model and arbitrary prices, free users, unaffordable users and caps."""
    draw = random.Random(random_seed)
    count = draw.choice([1, 1, 2, 3])
    users = draw.randint(3, 7 - count)
    spread = ExactSpread(random_arcs(draw, users))
    advertisers = [
        Advertiser(
            f"ad{number}",
            budget=draw.uniform(1, 12),
            cpe=draw.choice([0.1, 1, 1, 2]),
            mixture=draw.choice([(1, 0), (0.25, 0.75)]),
            max_seeds=draw.choice([None, None, None, 2]),
        )
        for number in range(count)
    ]
    alpha = draw.choice([0.2, 1, 2])
    model = draw.choice([lambda s: s, lambda s: 1, lambda s: max(math.log(s), 0), lambda s: s * s, None])
    return Instance(
        range(users), advertisers, spread, lambda ad, u: alpha * model(spread(ad, {u})) if model else draw.randint(0, 4)
    )


def slow_spread(arcs, mixture, seeds):
    total = 0
    for lives in itertools.product([False, True], repeat=len(arcs)):
        world, chance = nx.DiGraph([("start", seed) for seed in seeds]), 1
        for (arc, by_topic), live in zip(arcs.items(), lives, strict=True):
            p = by_topic[0] * mixture[0] + by_topic[1] * mixture[1]
            chance *= p if live else 1 - p
            world.add_edges_from([arc] * live)
        total += chance * len(nx.descendants(world, "start"))
    return total


def is_feasible(instance, pairs):
    sets = {ad: [user for user, owner in pairs if owner == ad] for ad in instance.advertisers}
    return len({user for user, _ in pairs}) == len(pairs) and all(
        instance.payment(ad, seeds) <= ad.budget and len(seeds) <= (ad.max_seeds or 99) for ad, seeds in sets.items()
    )


def printed_greedy(instance, cost_sensitive):
    """Algorithm 1 as listed: take the best pair left, then test it."""

    def key(pair):
        user, ad = pair
        seeds = [seed for seed, owner in chosen if owner == ad]
        gain, paid = (f(ad, [*seeds, user]) - f(ad, seeds) for f in (instance.revenue, instance.payment))
        return 0 if gain < 1e-9 else round(gain / paid if cost_sensitive else gain, 9)

    chosen, left = [], list(instance.pairs)
    while left:
        left.remove(best := max(left, key=key))
        if is_feasible(instance, [*chosen, best]):
            chosen.append(best)
    return {ad.name: [user for user, owner in chosen if owner == ad] for ad in instance.advertisers}


def test_spreads_worked_out_by_hand():
    diamond = ExactSpread(dict.fromkeys([(3, 4), (1, 3), (2, 3), (0, 1), (0, 2)], 0.5))
    assert diamond(AD, {0}) == pytest.approx(1 + 2 * 0.5 + 1.5 * (1 - 0.75**2))
    assert diamond(AD, {4, "on no arc"}) == pytest.approx(2)
    assert diamond(AD, set()) == 0
    assert ExactSpread({(0, 1): (0.2, 0.6)})(Advertiser("ad", 1, 1, (0.25, 0.75)), {0}) == pytest.approx(1.5)
    assert ExactSpread({(user, user + 1): 1 for user in range(63)})(AD, {1, 63}) == 63


def test_spreads_agree_with_a_search_of_every_world():
    for random_seed in range(40):
        draw = random.Random(random_seed)
        arcs, seeds, mixture = random_arcs(draw, 4), draw.sample(range(5), draw.randint(1, 2)), (0.3, 0.7)
        found = ExactSpread(arcs)(Advertiser("ad", 1, 1, mixture), seeds)
        assert found == pytest.approx(slow_spread(arcs, mixture, seeds))


def test_the_greedy_algorithms_choose_as_the_listing_does():
    for instance in map(random_instance, range(100)):
        assert theory.ca_greedy(instance).seeds == printed_greedy(instance, cost_sensitive=False)
        assert theory.cs_greedy(instance).seeds == printed_greedy(instance, cost_sensitive=True)


def test_the_optimum_and_ranks_agree_with_their_definitions():
    for instance in map(random_instance, range(40)):
        subsets = [x for size in range(7) for x in itertools.combinations(instance.pairs, size)]
        feasible = {frozenset(x) for x in subsets if len(dict(x)) == len(x) and is_feasible(instance, x)}
        maximal = [len(x) for x in feasible if all(x | {pair} not in feasible for pair in set(instance.pairs) - x)]
        assert (theory.lower_rank(instance), theory.upper_rank(instance)) == (min(maximal), max(maximal))
        best = max(
            sum(instance.revenue(ad, [u for u, i in x if i == ad]) for ad in instance.advertisers) for x in feasible
        )
        assert theory.optimum(instance).revenue == pytest.approx(best)


def test_both_greedy_results_respect_their_bounds():
    short_of_the_optimum = 0
    for random_seed in range(600):
        instance = random_instance(random_seed)
        best, bounds = theory.optimum(instance).revenue, theory.guarantees(instance)
        assert bounds.cost_agnostic >= 1 / max(theory.upper_rank(instance), 1) - 1e-9
        for solve, bound in [(theory.ca_greedy, bounds.cost_agnostic), (theory.cs_greedy, bounds.cost_sensitive)]:
            found = solve(instance)
            assert bound * best - 1e-9 <= found.revenue <= best + 1e-9, random_seed
            assert all(found.payments[ad.name] <= ad.budget + 1e-9 for ad in instance.advertisers)
            short_of_the_optimum += found.revenue < best - 1e-9
    assert short_of_the_optimum > 100  # The instances are hard enough to mean something.


def test_the_tightness_instance_gives_3_and_6():
    instance = theory.tightness_instance()
    assert theory.ca_greedy(instance) == theory.Solution({"ad": ["b"]}, 3, {"ad": 7})
    assert theory.optimum(instance) == theory.cs_greedy(instance) == theory.Solution({"ad": ["a", "c"]}, 6, {"ad": 7})
    assert (theory.lower_rank(instance), theory.upper_rank(instance), theory.revenue_curvature(instance)) == (1, 2, 1)
    # Beside the others, a adds 1 + 0.5 of its 3.5 alone. Payments alone run from 3 to 7.
    assert theory.payment_curvature(instance) == pytest.approx(1 - 1.5 / 3.5)
    bounds = theory.guarantees(instance)
    assert (bounds.cost_agnostic_as_printed, bounds.cost_agnostic) == (0.5, 0.5)
    assert bounds.cost_sensitive == pytest.approx(9 / 107)


def test_the_printed_bound_for_ca_greedy_fails_on_the_counterexample():
    instance = theory.counterexample_instance()
    assert all(instance.admits((), pair) for pair in instance.pairs)
    assert (theory.lower_rank(instance), theory.upper_rank(instance), theory.free_rank(instance)) == (2, 2, 1)
    greedy, best, bounds = theory.ca_greedy(instance), theory.optimum(instance), theory.guarantees(instance)
    assert (greedy.seeds, best.seeds) == ({"ad": ["a", "x"]}, {"ad": ["b", "y"]})
    assert (greedy.revenue, best.revenue) == pytest.approx((2.1, 3))
    assert bounds.cost_agnostic == 0.5 < greedy.revenue / best.revenue < bounds.cost_agnostic_as_printed == 0.75


def test_under_a_cap_alone_the_free_rank_is_the_cap():
    instance = Instance(range(5), [Advertiser("ad", 99, 1, max_seeds=3)], ExactSpread({(0, 1): 1}), lambda *_: 0)
    assert theory.free_rank(instance) == 3
    assert theory.guarantees(instance).cost_agnostic == pytest.approx(19 / 27)


def test_curvatures_worked_out_by_hand():
    def covered(members):
        return len(set().union(*members))

    assert theory.curvature(covered, ["abcd", "de"]) == 0.5
    assert theory.average_curvature(covered, ["abcd", "de"]) == pytest.approx(1 - 4 / 6)
    assert theory.curvature(covered, ["ab", "cd", ""]) == theory.average_curvature(covered, []) == 0
    assert theory.curvature(covered, ["ab", "b"]) == 1


@pytest.mark.parametrize(
    ("curvature", "lower", "upper", "expected"),
    [(1, 1, 2, 0.5), (0.5, 2, 4, 15 / 32), (0, 3, 4, 0.75), (1e-15, 3, 4, 0.75), (1, 10**5, 10**5, 1 - 1 / math.e)],
)
def test_the_cost_agnostic_formula(curvature, lower, upper, expected):
    found = theory.cost_agnostic_bound(curvature=curvature, lower_rank=lower, upper_rank=upper)
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_cost_sensitive_and_deteriorated_formulas():
    payments = {"upper_rank": 3, "min_payment": 2, "max_payment": 5}
    assert theory.cost_sensitive_bound(curvature=0.5, **payments) == pytest.approx(1 / 16)
    assert theory.cost_sensitive_bound(curvature=1, **payments) == 0
    promised = theory.deteriorated_bound(optimum=100, beta=0.5, epsilon=0.1, cpes=[1, 2], best_spreads=[30, 40])
    assert promised == pytest.approx(39)


def test_any_oracle_will_do_and_a_payment_may_just_fill_the_budget():
    instance = Instance(range(100), [Advertiser("ad", 0.3, 0.1)], lambda _, seeds: len(seeds), lambda *_: 0)
    assert theory.cs_greedy(instance).seeds == {"ad": [0, 1, 2]}
    with pytest.raises(InputError, match=r"100 users.*allows 18"):
        theory.optimum(instance)


@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        ({(0, user): 0.5 for user in range(1, 18)}, "allow 16 arcs"),
        ({(0, user): 1 for user in range(1, 65)}, "allow 64 users"),
        ({(0, 1): 1.5}, "not between 0 and 1"),
        ({(0, 1): (0.5, 0.5)}, "must have 2 weights"),
    ],
)
def test_a_graph_that_cannot_be_enumerated_is_refused(arcs, message):
    with pytest.raises(InputError, match=message):
        ExactSpread(arcs)(AD, {0})


def test_the_problems_of_an_instance_are_reported_together():
    with pytest.raises(InputError, match=r"(?s)name of its own.*cpe above 0.*is -1"):
        Instance([0], [AD, Advertiser("ad", 1, 0)], ExactSpread({}), lambda *_: -1)


def test_the_examples_in_the_manual_run():
    result = doctest.testfile(str(Path(__file__).parents[2] / "docs" / "paper.md"), False, encoding="utf-8")
    assert result.attempted > 10
    assert result.failed == 0
