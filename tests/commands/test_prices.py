"""What seeds are paid, against spreads that are known exactly."""

import json

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark.kernels.pricing import precision as limits
from revmax_spark.model.incentives import rounded_up
from revmax_spark.workdir import spread_store
from tests.instances import exact_spreads, graph_of, random_arcs

SIZE, COPIES = 6, 500
RULES = {"linear": lambda s: s, "constant": lambda s: s * 0 + s.mean(), "sublinear": np.log, "superlinear": np.square}


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Many copies of one community, so a greedy can always find a user whom an error favours."""
    rng = np.random.default_rng(1)
    arcs = random_arcs(rng, SIZE, 14)
    chances = rng.uniform(0.1, 0.6, len(arcs)).round(2)
    exact = np.tile(exact_spreads(graph_of(SIZE, arcs, chances))[1 << np.arange(SIZE)], COPIES)
    sources, followers = np.concatenate([arcs + SIZE * copy for copy in range(COPIES)]).T
    graph = pd.DataFrame({"src": sources, "dst": followers, "p": np.tile(chances, COPIES)})
    quick = {"tolerance": 0.05, "max_sets": 1 << 18, "work_dir": tmp_path_factory.mktemp("work")}
    return {"graph": graph, "advertisers": [("tea", 150, 1), ("shoes", 80, 1)], **quick}, exact


@pytest.mark.parametrize("precision", [None, 1.0])
@pytest.mark.parametrize("model", RULES)
@pytest.mark.statistical
def test_the_hired_are_paid_what_the_rule_gives_on_exact_spreads(town, model, precision):
    given, exact = town
    run = revmax_spark.allocate(None, **given, incentives=model, spread_precision=precision)
    seeds = run.to_pandas()
    fair = 0.2 * RULES[model](exact)[seeds.user]
    assert len(seeds) > 40
    assert seeds.incentive.sum() == pytest.approx(fair.sum(), rel=0.02)
    assert np.allclose(seeds.incentive, fair, rtol=0.1)
    true_error = np.abs(seeds.incentive - fair).sum() / fair.sum()
    assert run.summary["prices"]["fee_error"] == pytest.approx(true_error, abs=0.01)
    assert run.summary["alerts"] == []


def test_a_fee_is_the_same_whatever_the_sheet_the_night_and_the_command(town):
    given, _ = town
    first = revmax_spark.allocate(None, **given).to_pandas().query("advertiser == 'tea'")
    other = given | {"advertisers": [("tea", 900, 2)], "work_dir": None, "strength": 0.5}
    score = revmax_spark.evaluate(
        None, allocation=first[["advertiser", "user"]], **without(other, "tolerance", "max_sets")
    )
    assert score.summary["incentives"] == pytest.approx(first.incentive.sum(), rel=1e-12)
    feed = pd.DataFrame({"advertiser": "tea", "user": range(0, 600, SIZE), "incentive": 1.0})
    kept = first[first.user >= 600]
    later = revmax_spark.allocate(None, **other, delivered=feed, committed=kept[["advertiser", "user"]]).to_pandas()
    assert later.incentive[: len(kept)].tolist() == kept.incentive.tolist()


def without(given, *names):
    return {name: value for name, value in given.items() if name not in names}


@pytest.mark.parametrize("model", ["linear", "constant"])
def test_the_fees_file_and_the_exported_spreads_explain_every_rounded_fee(town, model, tmp_path):
    given = town[0] | {"incentives": model, "round_incentives": 0.05}
    agreed, exported = [{"advertiser": "tea", "user": 3, "incentive": 1.234}], tmp_path / "spreads.parquet"
    run = revmax_spark.allocate(None, **given, committed=agreed, out=tmp_path / "runs", out_spreads=exported)
    fees = pd.read_csv(f"{run.path}/fees.csv")
    assert fees[["advertiser", "user", "incentive"]].equals(run.to_pandas()[["advertiser", "user", "incentive"]])
    assert (fees.incentive[0], fees.spread.isna().tolist()) == (1.234, [True] + [False] * (len(fees) - 1))
    assert fees.incentive[1:].tolist() == [round(np.ceil(4 * spread) / 20, 2) for spread in fees.spread[1:]]
    assert fees.spread_error[1:].between(0, 0.03).all()
    again = revmax_spark.allocate(None, **given, committed=agreed, spreads=exported)
    assert again.to_pandas().equals(run.to_pandas())
    assert again.summary["prices"]["fee_error"] is None
    (tmp_path / "runs" / run.summary["run"] / "fees.csv").write_text("edited")
    with pytest.raises(revmax_spark.InputError, match=r"fees\.csv is missing or not as published"):
        revmax_spark.allocate(None, **given, committed=run.path)


@pytest.mark.parametrize(
    ("price", "step", "rounded"),
    [
        (137.6328489780426, 0.01, 137.64),
        (0.2 * 3, 0.01, 0.6),
        (0.07, 0.01, 0.07),
        (0, 5, 0),
        (5.001, 5, 10),
        (1, 0.3, 1.2),
    ],
)
def test_a_price_is_rounded_up_to_a_number_that_prints_short(price, step, rounded):
    assert rounded_up(np.array([price]), step).tolist() == [rounded]


def test_a_sample_that_reaches_its_limit_raises_an_alert_with_the_measured_error(town, monkeypatch):
    for name in ("_FIRST_SETS", "_MOST_MEMBERS"):
        monkeypatch.setattr(limits, name, 1)
    monkeypatch.setattr(spread_store, "_BLOCKS_PER_STORED_BLOCK", 256)
    summary = revmax_spark.allocate(None, **town[0]).summary
    assert [(alert["code"], alert["advertiser"]) for alert in summary["alerts"]] == [
        ("fee-error", "tea"),
        ("fee-error", "shoes"),
    ]
    assert summary["prices"]["spread_error"] > 0.01


def test_stored_spreads_are_reused_and_damaged_ones_are_made_again(town, tmp_path, caplog):
    given = town[0] | {"work_dir": tmp_path}
    first, second = (revmax_spark.allocate(None, **given) for _ in range(2))
    assert second.summary["sampling"]["sets_drawn"] == 0 < second.summary["sampling"]["sets_reused"]
    for manifest in tmp_path.rglob("spreads-*.json"):
        file = manifest.with_name(json.loads(manifest.read_text())["files"]["spreads"]["name"])
        file.write_bytes(file.read_bytes()[::-1])
    assert revmax_spark.allocate(None, **given).to_pandas().equals(first.to_pandas())
    assert "fails its checksum; rebuilding it" in caplog.text
