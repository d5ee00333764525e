"""`shown_to` and `pays_for`, as a user gives them."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from tests.instances import graph_of
from tests.worlds import exact_campaigns

ARCS, CHANCES = [(0, 2), (1, 2), (2, 3), (0, 4), (3, 5), (1, 5), (4, 5)], [0.6, 0.5, 0.9, 0.4, 0.5, 0.3, 0.8]
GRAPH, TABLE = graph_of(6, ARCS, CHANCES), [(*arc, p) for arc, p in zip(ARCS, CHANCES, strict=True)]
GIVEN = {
    "advertisers": [{"advertiser": "beer", "budget": 9, "cpe": 1, "shown_to": "adults", "pays_for": "north"}],
    "audiences": {"adults": [0, 1, 2, 3, 5], "north": [2, 4, 5]},
    "costs": {0: 0.1, 1: 0.1, 4: 0.0},
}


@pytest.mark.parametrize("certificate", ["exact", "simulation"])
def test_only_adults_see_the_ad_and_only_the_north_is_billed(certificate):
    run = revmax_spark.allocate(None, TABLE, **GIVEN, certificate=certificate, tolerance=0.02, max_sets=1 << 18)
    score = revmax_spark.evaluate(None, TABLE, **GIVEN, allocation=run)
    exact = exact_campaigns(GRAPH, (1.0,), {0: 1, 1: 1}, gone=[4], billed=[2, 4, 5])
    assert sorted(run.to_pandas().user) == [0, 1]
    for (row,) in (run.summary["advertisers"], score.summary["advertisers"]):
        assert (row["engagements"], row["reach"]) == pytest.approx(
            (exact.mean(), exact.chances @ exact.reach), rel=0.02
        )
    assert exact.mean() <= run.summary["upper_bound"] <= 2


def test_a_seed_outside_the_audience_is_never_published_or_counted_in_silence():
    run = revmax_spark.allocate(None, TABLE, **GIVEN, committed=[("beer", 4, 1.0)], tolerance=0.05, max_sets=1 << 18)
    score = revmax_spark.evaluate(None, TABLE, **GIVEN, allocation={"beer": [4]})
    assert (4 in set(run.to_pandas().user), score.summary["advertisers"][0]["reach"]) == (False, 0)
    assert [[alert["code"] for alert in each.summary["alerts"]] for each in (run, score)] == [
        ["commitment-not-shown"],
        ["seed-not-shown"],
    ]


def test_an_audience_that_has_all_engaged_buys_nothing_more():
    feed = pd.DataFrame({"advertiser": "beer", "user": [0, 2, 3, 5], "incentive": [0.1, None, None, None]})
    (row,) = revmax_spark.allocate(None, TABLE, **GIVEN, delivered=feed, max_sets=1 << 18).summary["advertisers"]
    assert (row["seeds"], row["delivered"]["engagements"], row["forecast"]["billable"]) == (0, 2, 2)


def test_advertisers_with_one_mixture_and_audience_share_their_samples(tmp_path):
    sheet = pd.DataFrame({"advertiser": list("abc"), "budget": 3, "cpe": 1, "pays_for": ["north", "north", "adults"]})
    revmax_spark.allocate(
        None, TABLE, **GIVEN | {"advertisers": sheet}, work_dir=tmp_path, tolerance=0.05, max_sets=1 << 18
    )
    assert len(list(tmp_path.rglob("ranking-*"))) == 2


def test_a_budget_that_the_audience_cannot_use_is_called_saturation():
    ring = [(user, (user + 1) % 300, 0.5) for user in range(300)]
    runs = (
        revmax_spark.allocate(
            None, ring, [("tea", budget, 1)], costs=dict.fromkeys(range(300), 0.5), tolerance=0.02, max_sets=1 << 18
        )
        for budget in (100, 3000)
    )
    assert [[alert["code"] for alert in run.summary["alerts"]] for run in runs] == [[], ["saturation"]]


@pytest.mark.parametrize("algorithm", ["ti-csrm", "pagerank-rr"])
def test_an_algorithm_that_cannot_keep_to_an_audience_refuses(algorithm):
    with pytest.raises(revmax_spark.InputError, match="cannot keep to the audiences"):
        revmax_spark.allocate(None, TABLE, **GIVEN, algorithm=algorithm)


@pytest.mark.parametrize("column", ["shown_to", "pays_for"])
@pytest.mark.parametrize("mark", ["N/A", "NULL", "\\N"])
def test_a_mark_of_a_missing_value_is_not_read_as_everybody(column, mark):
    with pytest.raises(revmax_spark.InputError, match="leave the cell blank"):
        revmax_spark.check(None, TABLE, **GIVEN | {"advertisers": [GIVEN["advertisers"][0] | {column: mark}]})


def test_a_comparison_runs_the_default_algorithms_that_can_and_refuses_a_named_one_that_cannot():
    points = revmax_spark.compare(None, TABLE, **GIVEN, tolerance=0.05).summary["points"]
    assert [each["algorithm"] for each in points if each["revenue"]] == ["cost-sensitive", "cost-agnostic"]
    assert ["cannot keep to the audiences" in each["refused"] for each in points[2:]] == [True, True]
    with pytest.raises(revmax_spark.InputError, match="pagerank-gr cannot keep"):
        revmax_spark.compare(None, TABLE, **GIVEN, algorithms=["cost-sensitive", "pagerank-gr"])


def test_a_comparison_honours_audiences_and_invents_no_rivals():
    sheet = [{"advertiser": name, "budget": 9, "cpe": 1, "pays_for": "north", "rival_group": name} for name in "ab"]
    given = GIVEN | {
        "advertisers": sheet,
        "costs": {0: 0.1, 1: 0.1},
        "max_seeds": 1,
        "tolerance": 0.02,
        "max_sets": 1 << 18,
    }
    given["advertisers"] = sheet[:1]
    rows = revmax_spark.compare(None, TABLE, **given, algorithms=["cost-sensitive"], advertiser_counts=[2]).to_pandas()
    apart = np.sum([exact_campaigns(GRAPH, (1.0,), {seed: 1}, billed=[2, 4, 5]).mean() for seed in (0, 1)])
    assert rows.revenue.tolist() == pytest.approx([apart], rel=0.02)


def test_an_ad_for_everybody_leaves_a_narrow_one_some_of_the_few_users_whom_it_can_bill():
    """The north is a little cheaper, so by ratio alone the ad that pays more would take all of it first."""
    loners, costs = [(user, user) for user in range(400)], {user: 0.1 + 0.01 * (user >= 40) for user in range(400)}
    sheet = pd.DataFrame(
        {"advertiser": ["wide", "few"], "budget": [130, 22.5], "cpe": [2, 1], "pays_for": [None, "north"]}
    )
    given = {"audiences": {"north": list(range(40))}, "costs": costs, "max_sets": 1 << 20, "tolerance": 0.02}
    wide, narrow = revmax_spark.allocate(None, [*loners, (398, 399)], sheet, **given).summary["advertisers"]
    assert (wide["seeds"], narrow["seeds"]) == (pytest.approx(60, abs=2), pytest.approx(19.5, abs=1))


def test_creators_who_are_not_billed_themselves_fill_a_small_budget_closely():
    """Each creator has one follower, who is billed. Large ones bring 0.9 engagements, and small ones 0.05."""
    chances = [0.9] * 20 + [0.05] * 40
    graph = [(creator, 100 + creator, chance) for creator, chance in enumerate(chances)]
    costs = {creator: 0.001 if chance > 0.5 else 0.002 for creator, chance in enumerate(chances)}
    sheet = [{"advertiser": "tea", "budget": 5, "cpe": 1, "pays_for": "followers"}]
    run = revmax_spark.allocate(None, graph, sheet, costs=costs, audiences={"followers": list(range(100, 160))})
    assert 4.9 < sum(chances[user] + costs[user] for user in run.to_pandas().user) <= 5
