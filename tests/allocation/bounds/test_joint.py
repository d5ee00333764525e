"""The joint bound against exact optima, and against a linear program solved by SciPy."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from revmax_spark.allocation.bounds import joint as module
from revmax_spark.allocation.bounds.alone import Bound
from revmax_spark.allocation.bounds.joint import Relaxation, affordable_rounds, joint_bound
from revmax_spark.allocation.drafts import first_drafts
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.search.queues import queues_for
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.shortlist import Shortlist
from revmax_spark.allocation.search.state import search_state
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.problem import Seeds
from revmax_spark.model.samples import Purpose
from revmax_spark.workdir import pilot
from tests.instances import exact_spreads, graph_of, options_of, problem_of, random_arcs, solved, store_for

USERS, MIXTURES = 6, [(1.0, 0.0), (0.3, 0.7)]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pilot, "_PILOT_SETS", 64)
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 14)


def after_a_search(store, problem, sets=1, purpose=Purpose.RANKING, whole=True, **options):
    """The arguments of `joint_bound`, with nothing earned and only the budgets as the advertisers' own bounds."""
    pools = [store.pool(diffusion, purpose, sets) for diffusion in problem.diffusions]
    sample = RankedSample.of(Shortlist(store) if whole else Shortlist(store, small=0), pools, pools)
    sample.depths[:] = [3 if whole else 0.01] * len(pools)
    queues = queues_for(sample, problem, Priority())
    search_state(sample, problem, Priority(), queues, first_drafts(problem), {})
    bounds = [Bound(min(ad.budget_free, ad.cpe * problem.users), False) for ad in problem.ads]
    return sample, problem, options_of(**options), [0.0] * len(bounds), bounds


def lowest_of(arguments, rounds):
    sample, problem, options, *rest = arguments
    return min(itertools.islice(Relaxation(sample, problem, options.confidence, *rest).bounds(), rounds))


def relaxed_optimum(problem, spreads):
    """The most that min(cpe * spread, budget - incentives) adds up to, over every way to deal out the users."""
    owners = np.array(list(itertools.product(range(len(problem.ads) + 1), repeat=USERS)))
    total = np.zeros(len(owners))
    for a, (own, committed) in enumerate(
        zip([ad.advertiser for ad in problem.ads], [ad.committed for ad in problem.ads], strict=True)
    ):
        prices, hired = problem.prices(a).copy(), owners == a
        prices[[pair % USERS for pair in problem.excluded_pairs if pair // USERS == a]] = np.nan
        prices[committed.users] = committed.incentives
        spread = spreads[own.mixture][hired @ (1 << np.arange(USERS))]
        total += np.minimum(own.cpe * spread, own.budget - np.where(hired, prices, 0).sum(axis=1))
        cap = USERS if own.max_seeds is None else max(own.max_seeds, len(committed))
        total[~hired[:, committed.users].all(axis=1) | (hired.sum(axis=1) > cap)] = np.nan
    return np.nanmax(total)


def test_every_round_is_above_the_exact_optimum_and_most_come_close(tmp_path):
    ratios = []
    for random_seed in range(40):
        rng = np.random.default_rng(random_seed)
        arcs = random_arcs(rng, USERS, 8)
        graph = graph_of(USERS, arcs, rng.choice([0, 0.2, 0.5, 0.9, 1], (len(arcs), 2)))
        advertisers = [
            Advertiser("", budget, rng.uniform(0.5, 2), MIXTURES[rng.integers(2)], rng.choice([None, None, 1, 2]))
            for budget in rng.choice([3, 5, 8, 12, 1e30], rng.integers(1, 4))
        ]
        count, committed = len(advertisers), [Seeds()] * len(advertisers)
        if random_seed % 2:
            users = rng.permutation(USERS)[: rng.integers(1, 3)]
            committed[rng.integers(count)] = Seeds(users, rng.uniform(0, 1, len(users)))
        rules = {
            "excluded": rng.integers(0, USERS, rng.integers(2)),
            "excluded_pairs": np.unique(rng.integers(0, count * USERS, count)),
        }
        prices = rng.choice([0, 0.3, 1, 2, np.nan], (rng.choice([1, count]), USERS))
        problem = problem_of(graph, advertisers, prices, committed, **rules)
        with store_for(graph, tmp_path, parts=1) as store:
            purpose = Purpose.TIM if random_seed % 5 == 0 else Purpose.RANKING
            bound = lowest_of(after_a_search(store, problem, purpose=purpose, whole=random_seed % 3 > 0), rounds=6)
        ratios.append(bound / relaxed_optimum(problem, {m: exact_spreads(graph, m) for m in MIXTURES}))
    assert min(ratios) >= 1
    assert np.median(ratios) < 1.12


def test_without_its_margin_a_small_sample_often_falls_below_the_optimum(tmp_path, monkeypatch):
    """Only user 0 is for hire, so the bound is an upper confidence limit on a spread of 1 + 5 * 0.5."""
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 64)
    graph = graph_of(USERS, [(0, user) for user in range(1, USERS)], constant=0.5)
    problem, failures = problem_of(graph, [Advertiser("a", 100, 1)], [0] + [np.nan] * 5), np.zeros(2)
    for random_seed in range(30):
        with store_for(graph, tmp_path, random_seed, parts=1) as store, monkeypatch.context() as patch:
            arguments = after_a_search(store, problem)
            failures[0] += lowest_of(arguments, rounds=1) < 3.5
            patch.setattr(module, "_tangent", lambda *_: (1.0, 0.0))
            failures[1] += lowest_of(arguments, rounds=1) < 3.5
    assert failures[0] == 0
    assert failures[1] >= 8


def test_it_comes_close_to_the_linear_program_from_a_sample_of_the_users(tmp_path, monkeypatch):
    """Arcs that are certain make each root's RR set known, so the program is exact."""
    monkeypatch.setattr(module, "_SAMPLED_PAIRS", 200)
    monkeypatch.setattr(module, "_FEWEST_SAMPLED_USERS", 100)
    rng, users = np.random.default_rng(0), 200
    arcs = np.unique(np.stack([rng.zipf(1.3, 500) % 60, rng.integers(60, users, 500)], 1), axis=0)
    graph, prices, reaches = graph_of(users, arcs, constant=1.0), rng.uniform(2, 8, users), np.eye(users)
    reaches[arcs[:, 1], arcs[:, 0]] = 1
    advertisers = [Advertiser("a", 150, 1), Advertiser("b", 400, 2, max_seeds=4)]
    with store_for(graph, tmp_path, parts=1) as store:
        first, last = (
            lowest_of(after_a_search(store, problem_of(graph, advertisers, prices), 1 << 19), n) for n in (1, 8)
        )
    # For each advertiser: the share of each user that is hired, the share that is engaged, and the revenue.
    none, one, rows, limits = np.zeros(users), np.ones(users), [], []
    for a, own in enumerate(advertisers):
        block = np.vstack(
            [
                np.hstack([-reaches, np.eye(users), none[:, None]]),
                [[*none, *(-own.cpe * one), 1], [*prices, *none, 1], [*one, *none, 0]],
            ]
        )
        rows.append(np.kron(np.eye(2)[a], block))
        limits += [*none, 0, own.budget, own.max_seeds or users]
    hired_once = np.tile(np.eye(users, 2 * users + 1), 2)
    ranges, revenue = ([(0, 1)] * 2 * users + [(0, None)]) * 2, np.tile([*none, *none, 1], 2)
    program = -optimize.linprog(-revenue, np.vstack([*rows, hired_once]), [*limits, *one], bounds=ranges).fun
    assert program <= last <= 1.05 * program < first


@pytest.mark.parametrize("budget", [100, 1e30])
def test_a_user_is_hired_once_however_many_advertisers_want_it(tmp_path, budget):
    graph = graph_of(11, [(0, user) for user in range(1, 11)], constant=1.0)
    problem = problem_of(graph, [Advertiser(name, budget, 1) for name in "abc"], [2.0] + [np.nan] * 10)
    solution = solved(tmp_path, graph, problem)
    assert sum(bound.revenue for bound in solution.bounds) == pytest.approx(33)
    assert 11 <= solution.upper_bound < 12.5


def test_a_pool_in_which_some_users_were_never_roots_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 8)
    graph = graph_of(11, [(0, 1)], constant=1.0)
    problem = problem_of(graph, [Advertiser("a", 10, 1, max_seeds=1)], np.ones(11))
    with store_for(graph, tmp_path, parts=1) as store:
        arguments = after_a_search(store, problem, sets=8)
        assert (affordable_rounds(*arguments[:2]), joint_bound(*arguments)) == (0, 10)
        assert affordable_rounds(*after_a_search(store, problem, sets=16)[:2]) > 0
