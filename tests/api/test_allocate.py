import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality

import revmax_spark
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.outside import outside_cascades

QUICK = {"spreads": "out-degree", "max_sets": 1 << 18, "certificate": "exact"}


@pytest.fixture(scope="module")
def night(spark, files, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return out, revmax_spark.allocate(spark, *files, out=out, tolerance=0.02, spread_precision=0.02)


def test_a_run_is_published_whole(spark, night):
    out, result = night
    folder = Path(result.path)
    assert folder.parent == out
    assert {file.name for file in folder.iterdir()} == {
        "allocation.csv",
        "allocation.parquet",
        "fees.csv",
        "fees.parquet",
        "offers.parquet",
        "offers_before.parquet",
        "report.html",
        "standings.parquet",
        "summary.json",
    }
    assert json.loads((folder / "summary.json").read_text()) == result.summary
    assert_df_equality(result.allocation, spark.read.parquet(str(folder / "allocation.parquet")))
    assert result.allocation.columns == ["advertiser", "rank", "user", "incentive", "engagements"]
    pd.testing.assert_frame_equal(pd.read_csv(folder / "allocation.csv"), result.to_pandas())
    assert "shoes" in result._repr_html_()


def test_the_summary_adds_up_from_the_allocation(night):
    summary, seeds = night[1].summary, night[1].to_pandas()
    rows = night[1].advertisers.toPandas().set_index("advertiser")
    sums = seeds.groupby("advertiser")[["engagements", "incentive"]].sum().reindex(rows.index, fill_value=0)
    assert rows.payment.tolist() == pytest.approx((sums.engagements * rows.cpe + sums.incentive).tolist())
    assert summary["revenue"] == pytest.approx((sums.engagements * rows.cpe).sum())
    assert summary["revenue_low"] < summary["revenue"] < summary["revenue_high"]
    assert summary["alerts"] == []  # One of them is for a bound that came out below the revenue.
    assert (summary["seeds"], seeds.user.nunique()) == (len(seeds), len(seeds))
    assert rows.stopped_by.tolist() == ["budget", "budget", "no_affordable_seed"]
    assert (rows.payment_high <= rows.budget).all()
    assert (rows.payment[:2] > 0.96 * rows.budget[:2]).all()


def test_an_outside_simulator_confirms_the_engagements_and_the_sampled_prices(night, files):
    graph, seeds = read_graph(GraphOptions(graph=files[0])), night[1].to_pandas()
    seeds["number"] = np.searchsorted(graph.ids.to_numpy(), seeds.user)
    for row in night[1].summary["advertisers"][:2]:
        judged = outside_cascades(graph, (1.0,), seeds.number[seeds.advertiser == row["advertiser"]], 100_000)
        assert row["engagements_low"] < judged.mean() < row["engagements_high"]
    for seed in seeds.nlargest(3, "incentive").itertuples():
        alone = outside_cascades(graph, (1.0,), [seed.number], 100_000).mean()
        assert seed.incentive == pytest.approx(0.2 * alone, rel=4 * 0.02)


def test_stored_samples_read_as_a_row_for_each_set(night, arcs):
    from pyspark.sql import functions

    sets = night[1].samples().where("purpose = 'ledger' and `set` < 2000").toPandas()
    assert sorted(sets["set"]) == list(range(2000))
    followers = arcs.groupby("src").dst.agg(set)
    for root, members in zip(sets.root, sets.members, strict=True):
        assert members[0] == root
        assert all(followers[user] & set(members[:place]) for place, user in enumerate(members) if place)
    certificate = night[1].samples().where(functions.col("purpose") == "certificate")
    assert certificate.count() == night[1].summary["sampling"]["certificate_sets"]


def test_a_second_night_with_commitments_keeps_every_seed_and_draws_nothing(spark, night, files):
    out, first = night
    second = revmax_spark.allocate(spark, *files, out=out, tolerance=0.02, spread_precision=0.02, committed=first.path)
    assert (out / "LATEST").read_text() == second.summary["run"] + "\n"
    columns = ["advertiser", "rank", "user", "incentive"]
    assert len(first.to_pandas()[columns].merge(second.to_pandas()[columns])) == first.summary["seeds"]
    assert (second.summary["changes"]["kept"], second.summary["changes"]["dropped"]) == (first.summary["seeds"], 0)
    assert (second.summary["certified"], second.summary["warnings"]) == (True, [])
    assert second.summary["sampling"]["sets_drawn"] == 0 < second.summary["sampling"]["sets_reused"]


def test_the_form_of_the_inputs_and_the_partitions_change_nothing(spark, files, arcs, sheet):
    options = {"spreads": "out-degree", "max_sets": 1 << 20}
    from_files = revmax_spark.allocate(spark, *files, partitions=1, **options)
    shuffled = spark.createDataFrame(arcs.sample(frac=1, random_state=0)).repartition(3)
    from_frames = revmax_spark.allocate(spark, shuffled, sheet, partitions=3, **options)
    assert_df_equality(from_files.allocation, from_frames.allocation)
    assert from_files.summary["advertisers"] == from_frames.summary["advertisers"]


def test_an_operators_rules_are_kept_and_broken_commitments_are_named(arcs, sheet):
    everyone = pd.DataFrame({"user": np.unique(arcs), "incentive": 0.01})
    exclude = pd.DataFrame({"user": [1000, 1001, 1002, 1003], "advertiser": [None, "tea", "shoes", None]})
    rows = [("shoes", 1003, 0.05), ("broke", 1200, 0.1), ("gone", 1201, 1), ("tea", 7, 1)]
    committed = pd.DataFrame(rows, columns=["advertiser", "user", "incentive"])
    rules = {"exclude": exclude, "committed": committed, "min_incentive": 0.25, "max_seeds": 4}
    result = revmax_spark.allocate(
        None, arcs, sheet.assign(budget=[1000, 1000, 0.5], max_seeds=[2, None, None]), costs=everyone, **rules, **QUICK
    )
    seeds = result.to_pandas().set_index("user")
    assert seeds.advertiser.value_counts().to_dict() == {"shoes": 4, "tea": 2, "broke": 1}
    assert seeds.incentive[seeds.incentive != 0.25].to_dict() == {1200: 0.1}
    assert 1003 not in seeds.index, "an exclusion wins over a commitment"
    assert not {(1000, "tea"), (1000, "shoes"), (1001, "tea"), (1002, "shoes")} & set(seeds.advertiser.items())
    assert not result.summary["certified"]
    for words in (
        ["'broke'", "exceeded", "1200"],
        ["'1201'", "'gone'"],
        ["'7'", "not in the graph"],
        ["1003", "`exclude`", "left out"],
    ):
        assert any(all(word in warning for word in words) for warning in result.summary["warnings"]), words


@pytest.mark.parametrize(
    ("algorithm", "rule", "named"),
    [
        ("ti-csrm", {"max_seeds": 3}, "max_seeds"),
        ("pagerank-rr", {"max_seeds": 3}, "max_seeds"),
        ("ti-carm", {"committed": pd.DataFrame({"advertiser": ["tea"], "user": [1000]})}, "`committed`"),
    ],
)
def test_a_rule_that_an_algorithm_cannot_keep_is_refused(files, algorithm, rule, named):
    with pytest.raises(revmax_spark.InputError, match=f"{algorithm} cannot .*{named}"):
        revmax_spark.allocate(None, *files, algorithm=algorithm, **rule)


@pytest.mark.parametrize("algorithm", ["cost-sensitive", "ti-carm"])
def test_with_ten_topics_each_advertisers_engagements_agree_with_forward_simulation(arcs, algorithm):
    rng = np.random.default_rng(5)
    graph = arcs.assign(**{f"p_{z}": rng.random(len(arcs)) ** (3 + z) for z in range(10)})
    weights = {f"topic_{z}": [0.91 if z == own else 0.01 for own in (0, 0, 9, 4)] for z in range(10)}
    sheet = pd.DataFrame({"advertiser": list("abcd"), "budget": 120, "cpe": 1, **weights})
    options = {"algorithm": algorithm, "epsilon": 0.3, "spread_precision": 0.2, "max_sets": 1 << 19}
    result = revmax_spark.allocate(None, graph, sheet, **options)
    judged = revmax_spark.evaluate(None, graph, sheet, result, simulations=40_000).summary
    assert result.summary["sampling"]["mixtures"] == 3
    for ours, theirs in zip(result.summary["advertisers"], judged["advertisers"], strict=True):
        assert ours["seeds"] > 0
        assert ours["engagements_low"] < theirs["engagements_high"]
        assert theirs["engagements_low"] < ours["engagements_high"]
        assert theirs["engagements_high"] - theirs["engagements_low"] < 0.03 * theirs["engagements"]
        assert ours["incentives"] == pytest.approx(theirs["incentives"])


def test_epinions_earns_its_target_by_an_outside_simulator(data):
    graph = data / "soc-Epinions1.txt.gz"
    options = {"spreads": data / "epinions-spreads.csv.gz", "alpha": 0.5}
    result = revmax_spark.allocate(None, graph, data / "epinions-advertisers.csv", **options)
    graph, seeds, judged = read_graph(GraphOptions(graph=graph)), result.to_pandas(), 0
    for number, row in enumerate(result.summary["advertisers"]):
        users = np.searchsorted(graph.ids.to_numpy(), seeds.user[seeds.advertiser == row["advertiser"]])
        judged += row["cpe"] * outside_cascades(graph, (1.0,), users, 1500, number).mean()
    assert judged >= 62_400
    assert result.summary["revenue"] == pytest.approx(judged, rel=0.005)
    assert round(result.summary["upper_bound"]) == 63_333
