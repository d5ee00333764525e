"""Bills against the exact distribution of a campaign's engagements."""

from types import SimpleNamespace

import numpy as np
import pytest

from revmax_spark.allocation.billing import bill_of, bills
from revmax_spark.allocation.measurement import Basis, Campaigns, Measurement
from revmax_spark.allocation.scoring import scored
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Ad, Scenarios, Seeds
from tests.instances import graph_of, problem_of, random_arcs, simulator_for
from tests.worlds import as_it_stands, exact_outcomes


def measured_as(ad, seeds, engagements):
    return Measurement(ad, seeds, np.zeros(0), engagements, engagements, engagements, Basis.EXACT, 1)


def instance(random_seed):
    """Two rivals and an advertiser alone. For each, the sizes that a campaign can have, and their probabilities."""
    rng = np.random.default_rng(random_seed)
    arcs, mixtures = random_arcs(rng, 8, 20), [(1.0, 0.0), (0.3, 0.7), (0.0, 1.0)]
    graph = graph_of(8, arcs, rng.uniform(0.05, 0.7, (len(arcs), 2)))
    seeds = [Seeds(np.array([user]), rng.uniform(0, 1, 1)) for user in range(3)]
    advertisers = [
        Advertiser(f"a{a}", rng.uniform(2, 8), rng.uniform(0.7, 1.5), mixtures[a], rival_group="g" if a < 2 else None)
        for a in range(3)
    ]
    graphs = [as_it_stands(graph, mixture) for mixture in mixtures]
    race, alone = exact_outcomes(graphs[:2], [[0], [1]]), [exact_outcomes([graphs[a]], [[a]]) for a in range(3)]
    apart = [np.bincount([sizes[0] for sizes in each], list(each.values()), 9) for each in alone]
    raced = [np.bincount([sizes[a] for sizes in race], list(race.values()), 9) for a in range(2)]
    return graph, problem_of(graph, advertisers, np.ones(8)), seeds, [*raced, apart[2]], apart


def assert_bill(bill, own, seeds, chances, precision):
    earned, incentives = own.cpe * np.arange(len(chances)), seeds.incentives.sum()
    assert bill.billable == pytest.approx(chances @ np.clip(earned, 0, own.budget - incentives), rel=precision)
    assert bill.overrun_chance == pytest.approx(chances[earned + incentives > own.budget].sum(), abs=0.015)
    for share in (5, 50, 95):
        low, high = np.searchsorted(np.cumsum(chances), [share / 100 - 0.015, share / 100 + 0.015])
        assert getattr(bill, f"payment_p{share}") in (earned + incentives)[low : high + 1]


@pytest.mark.parametrize("random_seed", range(5))
def test_the_bill_the_overrun_the_percentiles_and_the_loss_to_rivals_are_the_exact_ones(random_seed, tmp_path):
    graph, problem, seeds, chances, apart = instance(random_seed)
    means = np.array(chances) @ np.arange(9)
    with simulator_for(graph, tmp_path) as simulator:
        found = bills(Simulations(simulator, problem), list(map(measured_as, problem.ads, seeds, means)))
    for a, own in enumerate(ad.advertiser for ad in problem.ads):
        assert found[a].bill.billable <= own.cpe * means[a] * 1.005  # Before a summary holds it to the revenue.
        assert_bill(found[a].bill, own, seeds[a], chances[a], precision=0.01)
        loss = pytest.approx(own.cpe * (apart[a] @ np.arange(9) - means[a]), abs=0.1)
        assert found[a].bill.lost_to_rivals == (loss if own.rival_group else None)


def test_a_scored_list_gets_the_exact_bill_and_an_interval_that_holds_the_exact_mean(tmp_path):
    graph, problem, seeds, chances, _ = instance(5)
    with simulator_for(graph, tmp_path) as simulator:
        measured = scored(Simulations(simulator, problem), seeds, 50_001, 1e-4)
        billings = bills(Simulations(simulator, problem), measured)
    for a, (campaign, billing) in enumerate(zip(measured, billings, strict=True)):
        assert campaign.trials == 50_001
        assert campaign.engagements_low < chances[a] @ np.arange(9) < campaign.engagements_high
        assert_bill(billing.bill, campaign.ad.advertiser, seeds[a], chances[a], precision=0.01)


@pytest.mark.parametrize(
    ("budget", "sizes", "billable", "overrun"),
    [
        (0.2, [1, 3], 0, 1),
        (0.3, [1, 3], 0, 1),
        (0.5, [1, 3], 0.15, 0.5),
        (0.5, [3, 3], 0.2, 1),
        (0.6, [1, 3], 0.2, 0),
        (0.6, [3, 3], 0.3, 0),
        (9.0, [0, 0], 0, 0),
    ],
)
def test_a_bill_is_never_negative_and_a_budget_met_exactly_is_not_overrun(budget, sizes, billable, overrun):
    seeds = Seeds(np.arange(2), np.array([0.1, 0.2]))
    measured, none = measured_as(Ad(Advertiser("a", budget, 0.1), Diffusion()), seeds, np.mean(sizes)), np.zeros(2)
    bill = bill_of(measured, Campaigns(np.array(sizes), none, none + seeds.incentives.sum(), none, 0.0)).bill
    assert (bill.billable, bill.overrun_chance) == (pytest.approx(billable), overrun)


def test_a_rare_huge_cascade_adds_to_the_revenue_and_hardly_to_the_bill(tmp_path):
    graph = graph_of(2002, [(0, 1)] + [(1, user) for user in range(2, 2002)], [0.002] + [1] * 2000)
    problem, seeds = problem_of(graph, [Advertiser("a", 10, 1)], np.ones(2002)), Seeds(np.array([0]), np.zeros(1))
    with simulator_for(graph, tmp_path) as simulator:
        measured = measured_as(problem.ads[0], seeds, 1 + 0.002 * 2001)
        bill = bills(Simulations(simulator, problem), [measured])[0].bill
    assert (bill.billable, bill.payment_p95) == (pytest.approx(1 + 0.002 * 9, rel=0.005), 1)
    assert bill.overrun_chance == pytest.approx(0.002, abs=0.0012)


def test_a_simulated_certificates_runs_give_the_exact_bill_with_no_new_run(tmp_path):
    graph, problem, seeds, chances, _ = instance(6)
    ad, longer = problem.ads[2], seeds[2] + seeds[0]
    alone = problem_of(graph, [ad], np.ones(8))
    with simulator_for(graph, tmp_path) as simulator:
        trial = Trial((0,), [longer], 30_000, 4, ("test",), [1], 20_000)
        cut = Simulations(simulator, alone).run([trial])[0][0].at(0)
    (found,) = bills(
        Simulations(SimpleNamespace(run=lambda asked: asked and pytest.fail("simulated again")), alone),
        [cut],
    )
    assert_bill(found.bill, ad.advertiser, seeds[2], chances[2], precision=0.015)


def test_an_ad_that_may_go_viral_is_not_run_as_often_as_its_small_estimate_would_allow(tmp_path, monkeypatch):
    """At twice the strength nearly all 4,000 users engage, and at the estimate about three."""
    monkeypatch.setattr("revmax_spark.allocation.billing._WORST_ENGAGEMENTS", 1 << 20)
    graph = graph_of(4000, [(user, user + 1) for user in range(3999)], [0.6] * 3999)
    ad = Ad(Advertiser("a", 10, 1), Diffusion(), scenarios=Scenarios(strength=np.array([1.0, 2.0])))
    measured, runs = measured_as(ad, Seeds(np.array([0]), np.zeros(1)), 2.5), []
    with simulator_for(graph, tmp_path) as simulator:
        counted = SimpleNamespace(run=lambda asked: runs.extend(each.runs for each in asked) or simulator.run(asked))
        (found,) = bills(Simulations(counted, problem_of(graph, [ad], np.ones(4000))), [measured])
    assert runs[0] * 4000 <= 1.01 * 2**20
    assert found.bill.billable == pytest.approx((10 + (1 - 0.6**10) / 0.4) / 2, rel=0.03)
