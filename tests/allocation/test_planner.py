"""Whole algorithms on tiny instances, against exact spreads and the exact optimum."""

import contextlib
import itertools

import numpy as np
import pytest

from revmax_spark.allocation.certificates import exact
from revmax_spark.allocation.planner import Planner
from revmax_spark.errors import InputError
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Seeds
from revmax_spark.workdir import pilot
from revmax_spark.workdir.sample_store import SampleStore
from tests.instances import exact_spreads, graph_of, mask_of, options_of, problem_of, random_arcs, solved, store_for

USERS, MIXTURES = 6, [(1.0, 0.0), (0.3, 0.7)]
ALGORITHMS = ["cost-sensitive", "cost-agnostic", "ti-csrm", "ti-carm", "pagerank-gr", "pagerank-rr"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pilot, "_PILOT_SETS", 64)
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 13)


def tiny_graph(rng):
    arcs = random_arcs(rng, USERS, 8)
    return graph_of(USERS, arcs, rng.choice([0, 0.2, 0.5, 0.9, 1], (len(arcs), 2)))


def exact_optimum(problem, spreads):
    barred = {divmod(int(pair), USERS) for pair in problem.excluded_pairs}
    earnings = []
    for a, (own, committed) in enumerate(
        zip([ad.advertiser for ad in problem.ads], [ad.committed for ad in problem.ads], strict=True)
    ):
        prices = problem.prices(a).copy()
        prices[[user for who, user in barred if who == a]] = np.nan
        prices[committed.users] = committed.incentives
        earnings.append({})
        for mask in range(1 << USERS):
            users, revenue = [u for u in range(USERS) if mask >> u & 1], own.cpe * spreads[own.mixture][mask]
            kept = set(committed.users) <= set(users) and (own.max_seeds is None or len(users) <= own.max_seeds)
            if kept and revenue + prices[users].sum() <= own.budget:
                earnings[a][mask] = revenue
    first, second = earnings
    return max((first[x] + second[y] for x, y in itertools.product(first, second) if not x & y), default=0.0)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_seeds_are_disjoint_budgets_hold_and_every_figure_is_sound(tmp_path, algorithm):
    reasons = set()
    for random_seed in range(10):
        rng = np.random.default_rng(random_seed)
        graph = tiny_graph(rng)
        advertisers = [
            Advertiser(f"a{n}", rng.choice([0, 0.5, 4, 8, 100]), rng.uniform(0.6, 2), MIXTURES[rng.integers(2)])
            for n in range(3)
        ]
        problem = problem_of(graph, advertisers, rng.choice([0, 0.3, 1, np.nan], (3, USERS)))
        solution = solved(tmp_path, graph, problem, algorithm, epsilon=0.3, max_sets=1 << 14)
        users = np.concatenate([campaign.seeds.users for campaign in solution.measurements])
        assert len(set(users)) == len(users)
        for a, (campaign, reason) in enumerate(zip(solution.measurements, solution.stopped_by, strict=True)):
            spread = exact_spreads(graph, campaign.ad.advertiser.mixture)[mask_of(campaign.seeds.users)]
            assert campaign.ad.cpe * spread + campaign.incentives <= campaign.ad.advertiser.budget
            assert 0 <= campaign.engagements_low <= min(spread + 1e-6, campaign.engagements)
            assert campaign.engagements_high >= max(spread - 1e-6, campaign.engagements)
            assert campaign.marginal_engagements.min(initial=0) >= 0
            assert campaign.seeds.incentives.tolist() == problem.prices(a)[campaign.seeds.users].tolist()
            assert campaign.ad.cpe * spread - 1e-6 <= solution.bounds[a].revenue <= campaign.ad.advertiser.budget
            assert campaign.ad.advertiser.budget > 0.5 or reason == "no_affordable_seed"
            reasons.add(reason)
    assert {"no_candidates", "no_affordable_seed"} < reasons


@pytest.mark.statistical
def test_the_upper_bound_is_above_the_exact_optimum_under_every_rule(tmp_path):
    tight = from_table = 0
    for random_seed in range(60):
        rng = np.random.default_rng(random_seed)
        graph = tiny_graph(rng)
        spreads = {mixture: exact_spreads(graph, mixture) for mixture in MIXTURES}
        caps = rng.choice([None, 1, 2], 2)
        advertisers = [Advertiser("a", rng.uniform(2, 9), rng.uniform(0.5, 2), MIXTURES[n], caps[n]) for n in range(2)]
        alone = np.array([spreads[mixture][1 << np.arange(USERS)] for mixture in MIXTURES])
        table = alone * rng.choice([1, 1, 0.6])  # An understated table must not be believed.
        committed = [Seeds(np.array([5]), np.array([0.05])) if rng.random() < 0.3 else Seeds(), Seeds()]
        rules = {"excluded": rng.integers(0, 5, rng.integers(2)), "excluded_pairs": np.unique(rng.integers(0, 12, 2))}
        problem = problem_of(graph, advertisers, np.maximum(0.5 * table, rng.choice([0, 0.8])), committed, **rules)
        columns = SharedColumns(list(table), [0, 1]) if random_seed % 2 else None
        solution = solved(tmp_path, graph, problem, table=columns, max_sets=1 << 15)
        bound, optimum = sum(bound.revenue for bound in solution.bounds), exact_optimum(problem, spreads)
        assert bound >= optimum - 1e-6
        tight += bound < 1.15 * optimum
        from_table += solution.bounds[0].from_table
        for campaign, cap, kept in zip(solution.measurements, caps, committed, strict=True):
            assert cap is None or len(campaign.seeds) <= cap
            assert campaign.seeds.users[: len(kept)].tolist() == kept.users.tolist()
            assert not set(campaign.seeds.users) & set(rules["excluded"])
    assert tight >= 10
    assert from_table >= 10


def overspending_share(folder, confidence):
    """Each budget lies just below the true payment of all its seeds, which is where a certificate is most fragile."""
    failures, trials = 0, 200
    for random_seed in range(trials):
        rng = np.random.default_rng(random_seed)
        arcs = random_arcs(rng, USERS, 5)
        graph = graph_of(USERS, arcs, rng.uniform(0.1, 0.6, len(arcs)))
        spreads, prices = exact_spreads(graph), np.full((2, USERS), np.nan)
        prices[0, :2] = prices[1, 2:4] = 0.1
        advertisers = [Advertiser("a", spreads[mask] + 0.2 - 1e-6, 1.0) for mask in (0b0011, 0b1100)]
        # So wide a tolerance lets any seed run past the budget, which leaves the certificate alone to hold it.
        options = {"confidence": confidence, "tolerance": 0.99, "max_sets": 1 << 13}
        solution = solved(folder, graph, problem_of(graph, advertisers, prices), random_seed=random_seed, **options)
        failures += any(
            campaign.ad.cpe * spreads[mask_of(campaign.seeds.users)] + campaign.incentives
            > campaign.ad.advertiser.budget
            for campaign in solution.measurements
        )
    return failures / trials


ALLOWED = 0.2 + 2.5 * (0.2 * 0.8 / 200) ** 0.5


@pytest.mark.statistical
def test_budgets_fail_no_more_often_than_the_confidence_allows(tmp_path):
    assert 0.05 < overspending_share(tmp_path, confidence=0.8) <= ALLOWED


@pytest.mark.statistical
def test_without_the_margin_they_fail_far_more_often(tmp_path, monkeypatch):
    monkeypatch.setattr(exact, "upper_limit", lambda covered, sets, risk: covered / sets)
    assert overspending_share(tmp_path, confidence=0.8) > 1.5 * ALLOWED


def stars_and_bargains():
    """Users 0 to 2 engage 11 users each for an incentive of 2. Users 3 to 42 engage only themselves, for 0.01."""
    graph = graph_of(73, [(hub, 43 + 10 * hub + leaf) for hub in range(3) for leaf in range(10)], constant=1.0)
    return graph, [2.0] * 3 + [0.01] * 40 + [np.nan] * 30


def test_a_cap_changes_who_is_chosen_instead_of_cutting_the_list_short(tmp_path):
    graph, prices = stars_and_bargains()
    chosen = {}
    for cap in (None, 5):
        problem = problem_of(graph, [Advertiser("a", 30, 1, max_seeds=cap)], prices)
        chosen[cap] = solved(tmp_path, graph, problem, max_sets=1 << 17).measurements[0].seeds.users
    assert chosen[None].min() >= 3
    assert (len(chosen[5]), (chosen[5] < 3).sum()) == (5, 2)


def test_commitments_beyond_the_budget_are_kept_and_not_certified(tmp_path):
    graph, prices = stars_and_bargains()
    problem = problem_of(graph, [Advertiser("a", 20, 1)], prices, [Seeds(np.array([1, 0]), np.array([1.0, 1.5]))])
    solution = solved(tmp_path, graph, problem)
    (campaign,) = solution.measurements
    assert (campaign.seeds.users.tolist(), campaign.incentives) == ([1, 0], 2.5)
    assert (campaign.certified, campaign.length_within(20), solution.stopped_by) == (False, 1, ["commitments"])


def test_the_refined_budget_holds_back_money_that_the_plain_one_spends(tmp_path):
    graph, prices = stars_and_bargains()
    problem = problem_of(graph, [Advertiser("a", 30.8, 1)], prices)
    refined, plain = (
        solved(tmp_path, graph, problem, "ti-csrm", epsilon=0.1, refined_budget=on, max_sets=None)
        for on in (True, False)
    )
    # Each bargain costs 1.01. With 26 seeds eta is capped at the 73 users, so 0.05 * 73 = 3.65 is held back.
    assert [len(each.measurements[0].seeds) for each in (refined, plain)] == [26, 30]
    assert refined.stopped_by + plain.stopped_by == ["refined_budget", "budget"]
    assert len(refined.history) > 1


def test_too_many_sets_are_refused_before_they_are_drawn_with_an_epsilon_that_fits(tmp_path):
    graph, prices = stars_and_bargains()
    problem = problem_of(graph, [Advertiser("a", 30, 1)], prices)
    with pytest.raises(InputError, match=r"asks for [\d,]+ RR sets") as refusal:
        solved(tmp_path, graph, problem, "ti-csrm", epsilon=0.01, max_sets=100_000)
    assert not list(tmp_path.rglob("tim-*"))
    epsilon = float(str(refusal.value).split("--epsilon ")[1].split()[0])
    assert len(solved(tmp_path, graph, problem, "ti-csrm", epsilon=epsilon, max_sets=100_000).measurements[0].seeds) > 0


def test_a_job_whose_sets_are_as_large_as_the_graph_is_refused_before_any_is_stored(tmp_path):
    ring = graph_of(200_000, [(user, (user + 1) % 200_000) for user in range(200_000)])
    problem = problem_of(ring, [Advertiser("a", 5000, 1)], np.ones(200_000))
    with pytest.raises(InputError, match=r"holds 200,000 of the 200,000 users.*--probability"):
        solved(tmp_path, ring, problem, max_sets=None, certificate="exact")
    assert not list(tmp_path.rglob("*.parquet"))


def test_a_lone_seed_that_all_but_fills_the_budget_is_signed(tmp_path):
    graph, _ = stars_and_bargains()
    problem = problem_of(graph, [Advertiser("a", 100, 1)], [np.nan] * 3 + [98.0] + [np.nan] * 69)
    (campaign,) = solved(tmp_path, graph, problem).measurements
    assert (campaign.seeds.users.tolist(), campaign.certified) == ([3], True)


def test_commitments_stay_certified_and_do_not_creep_up_as_the_sample_changes(tmp_path):
    graph = graph_of(400, random_arcs(np.random.default_rng(0), 400, 400), constant=0.05)
    advertisers, options = [Advertiser("a", 60, 1), Advertiser("b", 90, 1)], {"tolerance": 0.2, "max_sets": None}
    seeds, retested = None, 0
    for night in range(6):
        problem = problem_of(graph, advertisers, np.full(400, 0.01), seeds)
        solution = solved(tmp_path, graph, problem, random_seed=night, **options)
        assert all(campaign.certified for campaign in solution.measurements)
        assert night == 0 or [len(campaign.seeds) for campaign in solution.measurements] == list(map(len, seeds))
        seeds = [campaign.seeds for campaign in solution.measurements]
        retested += any(campaign.trials > solution.certificate_sets for campaign in solution.measurements)
    assert retested > 0


def test_huge_budgets_and_caps_give_a_plain_bound(tmp_path):
    graph, prices = stars_and_bargains()
    solution = solved(tmp_path, graph, problem_of(graph, [Advertiser("a", 1e30, 2, max_seeds=10**20)], prices))
    assert (solution.bounds[0].revenue, solution.stopped_by) == (pytest.approx(2 * 73), ["no_candidates"])


def test_auto_takes_the_exact_certificate_only_where_its_sets_are_cheap_and_allowed(tmp_path):
    graph = graph_of(400, random_arcs(np.random.default_rng(0), 400, 800), constant=0.1)
    problem = problem_of(graph, [Advertiser("a", 60, 1)], np.full(400, 0.1))

    def basis(**options):
        with store_for(graph, tmp_path) as store:
            return Planner(store, None, graph, options_of(**options), None).certificate(problem).basis

    assert [basis(tolerance=0.02), basis(tolerance=0.02, max_sets=1 << 20)] == ["exact", "exact"]
    assert [basis(tolerance=0.02, max_sets=1), basis(tolerance=0.0001)] == ["simulation", "simulation"]


def test_the_papers_samples_do_not_depend_on_the_machines_free_memory(tmp_path, monkeypatch):
    graph, prices = stars_and_bargains()
    problem, found = problem_of(graph, [Advertiser("a", 60, 1)], prices), []
    for memory in np.geomspace(3e7, 1e5, 40):
        monkeypatch.setattr(SampleStore, "spare_bytes", lambda _, memory=memory: (memory, 1e12))
        with contextlib.suppress(InputError):
            found.append(
                [each.sets for each in solved(tmp_path, graph, problem, "ti-csrm", epsilon=0.1, max_sets=None).history]
            )
            continue
        break
    assert 5 < len(found) < 40
    assert len(found[0]) > 1
    assert all(sets == found[0] for sets in found)


@pytest.mark.parametrize("algorithm", ["ti-csrm", "ti-carm"])
def test_the_papers_algorithms_spend_their_budgets_by_default_and_are_certified(algorithm, tmp_path):
    """Every user engages exactly itself, so a list overspends if it has more than 30 seeds."""
    graph = graph_of(400, [(0, 1)], constant=1e-9)
    problem = problem_of(graph, [Advertiser("a", 30.01, 1)], np.zeros(400))
    (trimmed,) = solved(tmp_path, graph, problem, algorithm, epsilon=0.5, max_sets=1 << 20).measurements
    assert trimmed.certified
    assert 24 <= len(trimmed.seeds) <= 30
