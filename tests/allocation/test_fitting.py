"""The loop that fits and certifies, on stars whose exact engagements are known."""

import contextlib
import dataclasses
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from revmax_spark.allocation.certificates.interface import Check
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.fitting import fit_and_certify
from revmax_spark.allocation.search.caps import refill
from revmax_spark.allocation.search.greedy import Greedy
from revmax_spark.allocation.search.priority import Priority
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.allocation.sizing import Sizes
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion, factor_rows_of
from revmax_spark.model.problem import Ad
from tests.instances import graph_of, options_of, problem_of, seeds_of, simulator_for, solved, store_for

HUBS, FANS, LONERS, PRICE = 100, 8, 300, 0.25
STARS = graph_of(
    HUBS + LONERS + HUBS * FANS,
    [(fan % HUBS, HUBS + LONERS + fan) for fan in range(HUBS * FANS)],
    constant=0.5,
)
"""Each hub engages itself and half of its own fans, and each loner only itself. Fans are not for hire."""
PRICES = [PRICE] * (HUBS + LONERS) + [np.nan] * (HUBS * FANS)


def true_payment(seeds):
    return len(seeds) * (1 + PRICE) + (seeds.users < HUBS).sum() * FANS / 2


@contextlib.contextmanager
def fitting(folder, graph, problem, control_variate=True):
    """A function that fits the given lists of users, and the experiments of each job that it has run."""
    jobs = []
    with store_for(graph, folder / "sets") as store, simulator_for(graph, folder / "runs") as simulator:
        certificate = SimulatedCertificate(Sizes(store, problem, options_of(tolerance=0.02, max_sets=1 << 17)))
        greedy = Greedy(certificate.first_sample(), problem, Priority())
        recording = SimpleNamespace(run=lambda experiments: jobs.append(experiments) or simulator.run(experiments))
        simulations = Simulations(recording, problem, greedy.sample.rough_spreads(problem) if control_variate else {})

        def fit(*lists):
            drafts = [
                Draft(ad, seeds_of(users, problem.prices(a)[list(users)]), ad.budget_free)
                for a, (ad, users) in enumerate(zip(problem.ads, lists, strict=True))
            ]
            return fit_and_certify(certificate, simulations, drafts, partial(refill, greedy))

        yield fit, jobs


def test_long_short_and_empty_lists_all_come_to_their_budgets_in_two_jobs(tmp_path):
    problem = problem_of(STARS, [Advertiser(name, 100, 1) for name in "abc"], PRICES)
    with fitting(tmp_path, STARS, problem) as (fit, jobs):
        long, short, empty = drafts = fit(range(40), range(40, 45), [])
    assert [len(job) for job in jobs] == [3, 3]
    assert all(96 <= true_payment(draft.seeds) <= 100 for draft in drafts)
    assert long.seeds.users[:18].tolist() == list(range(18))
    assert short.seeds.users[:5].tolist() == list(range(40, 45))
    assert len({*long.seeds.users, *short.seeds.users, *empty.seeds.users}) == sum(len(d.seeds) for d in drafts)


def test_a_list_that_runs_past_its_budget_loses_small_seeds_and_no_hub(tmp_path):
    problem = problem_of(STARS, [Advertiser("a", 400, 1)], PRICES)
    with fitting(tmp_path, STARS, problem, control_variate=False) as (fit, jobs):
        (draft,) = fit(range(10))
    tested = jobs[-1][0].launches[0].seeds
    assert len(tested) > len(draft.seeds)
    assert tested.users[len(draft.seeds) :].min() >= HUBS


def test_rivals_are_tested_again_after_a_cut_and_their_last_test_is_of_the_final_seeds(tmp_path, monkeypatch):
    """Users 0 and 1 share a crowd of 20. Once the second is cut, the first wins all of it and cannot pay."""
    monkeypatch.setattr(SimulatedCertificate, "first_check", lambda _, group: Check(group, -1))
    graph = graph_of(24, [(hub, fan) for hub in (0, 1) for fan in range(4, 24)], constant=1.0)
    rivals = [Advertiser("a", 15, 1, rival_group="g"), Advertiser("b", 11.5, 1, rival_group="g")]
    problem = problem_of(graph, rivals, [0] * 4 + [np.nan] * 20)
    with fitting(tmp_path, graph, problem) as (fit, jobs):
        monkeypatch.setattr(Greedy, "fill", lambda _, drafts, rooms: drafts)
        drafts = fit([2, 0], [3, 1])
    assert [draft.seeds.users.tolist() for draft in drafts] == [[2], [3]]
    assert [draft.measurement.certified for draft in drafts] == [True, True]
    assert [launch.seeds.users.tolist() for launch in jobs[-1][0].launches] == [[2], [3]]
    assert len({job[0].stream for job in jobs}) == len(jobs) == 3


def test_the_risks_of_any_number_of_tests_stay_within_the_confidence():
    problem = problem_of(STARS, [Advertiser(name, 100, 1) for name in "abc"], PRICES)
    certificate = SimulatedCertificate(Sizes(None, problem, options_of(confidence=0.9)))
    risks = [certificate.risk(Check((a,), number)) for a in range(3) for number in range(50)]
    assert sum(risks) == pytest.approx(0.1)


def test_commitments_at_the_edge_of_their_budget_get_one_closer_look(tmp_path):
    committed = seeds_of(range(10), PRICE)
    problem = problem_of(STARS, [Advertiser("a", 1.0015 * true_payment(committed), 1)], PRICES, [committed])
    with fitting(tmp_path, STARS, problem, control_variate=False) as (fit, jobs):
        (draft,) = fit(range(10))
    _, test, closer_look = (job[0].runs for job in jobs)
    assert closer_look == pytest.approx(16 * test, rel=0.2)
    assert (len(draft.seeds), draft.measurement.certified) == (10, True)


@pytest.mark.parametrize("unseen", [{"strangers": 0.3}, {"seed_strength": 0.5}])
def test_a_budget_is_filled_where_rr_sets_misjudge_the_seeds(unseen, tmp_path):
    ad = Ad(Advertiser("a", 200, 1), dataclasses.replace(Diffusion(), **unseen))
    plan = solved(tmp_path, STARS, problem_of(STARS, [ad], PRICES), tolerance=0.02, max_sets=1 << 17)
    (measured,) = plan.measurements
    assert measured.certified
    assert measured.payment > 0.95 * 200


@pytest.mark.parametrize(
    "learnt",
    [
        {"strangers": 0.3},
        {"strength": 1.8},
        {"seed_strength": 1.8},
        {"factor_rows": factor_rows_of(np.full(1200, 1.8))},
    ],
    ids=lambda learnt: next(iter(learnt)),
)
def test_both_upper_bounds_count_all_that_a_night_has_learnt_to_expect(learnt, tmp_path):
    """As modelled, the 20 hubs that the cap allows engage 100."""
    ad = Ad(Advertiser("a", 1000, 1, max_seeds=20), Diffusion(**learnt))
    problem = problem_of(STARS, [ad], PRICES)
    plan = solved(tmp_path, STARS, problem, certificate="simulation", tolerance=0.02, max_sets=1 << 18)
    assert 115 < plan.measurements[0].engagements_low <= min(plan.upper_bound, plan.bounds[0].revenue)


def test_under_a_constant_price_a_small_budget_ends_in_cheap_seeds_and_not_in_a_hub_that_the_test_cuts(tmp_path):
    """Hubs cost 13 each, so the seventh only just fails to fit. Loners cost 9, far more than the tolerance."""
    problem = problem_of(STARS, [Advertiser("a", 91.05, 1)], np.where(np.isnan(PRICES), np.nan, 8.0))
    (measured,) = solved(tmp_path, STARS, problem, certificate="simulation", max_sets=1 << 17).measurements
    assert measured.payment > 0.95 * 91.05


def test_under_caps_large_seeds_are_dealt_out_so_that_no_ad_is_left_with_only_small_ones(tmp_path):
    """Four hubs engage 51 each, and 8 middling users 26. Both budgets are spent only if each ad gets two hubs."""
    fans = np.repeat(np.arange(12), [50] * 4 + [25] * 8)
    graph = graph_of(412, list(zip(fans, range(12, 412), strict=True)), constant=1.0)
    sheet = [Advertiser(name, 210, 1, max_seeds=6) for name in "ab"]
    plan = solved(tmp_path, graph, problem_of(graph, sheet, [0.1] * 12 + [np.nan] * 400))
    assert [len(measured.seeds) for measured in plan.measurements] == [6, 6]


def test_capped_rivals_who_share_their_fans_both_fill_their_budgets(tmp_path):
    """RR sets give the shared fans to the rival who picks first, so without a correction it would end far short."""
    rng = np.random.default_rng(0)
    followers = np.geomspace(40, 1, 200).astype(int)
    arcs = [(hub, 200 + fan) for hub in range(200) for fan in rng.choice(300, followers[hub], replace=False)]
    graph = graph_of(500, arcs, constant=0.4)
    rivals = [Advertiser(name, 130 * cpe, cpe, max_seeds=16, rival_group="g") for name, cpe in (("a", 2), ("b", 1))]
    problem = problem_of(graph, rivals, [*(0.05 * followers), *[np.nan] * 300])
    plan = solved(tmp_path, graph, problem, tolerance=0.02, max_sets=1 << 16)
    assert all(measured.certified for measured in plan.measurements)
    assert min(measured.payment / measured.ad.budget_free for measured in plan.measurements) > 0.94
