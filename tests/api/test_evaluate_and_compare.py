import pandas as pd
import pytest

import revmax_spark


def test_a_hand_made_list_is_scored_priced_and_flagged(spark):
    graph = pd.DataFrame([("ann", "bob", 0.9), ("bob", "cy", 0.5), ("dee", "cy", 0.0)], columns=["src", "dst", "p"])
    sheet = pd.DataFrame({"advertiser": ["tea", "shoes", "idle"], "budget": [5, 10, 1], "cpe": [2, 1, 1]})
    rows = [("tea", "ann"), ("tea", "ann"), ("shoes", "dee"), ("shoes", "nobody"), ("shoes", "cy"), ("gone", "bob")]
    allocation = pd.DataFrame(rows, columns=["advertiser", "user"])
    result = revmax_spark.evaluate(spark, graph, sheet, allocation, spreads="out-degree", alpha=0.5)
    tea, shoes, idle = result.summary["advertisers"]
    # Ann engages 1, 2 or 3 users, with probabilities 0.1, 0.45 and 0.45.
    assert tea["engagements_low"] < 2.35 < tea["engagements_high"] < tea["engagements_low"] + 0.05
    assert [tea[f"payment_p{share}"] for share in (5, 50, 95)] == [2.5, 4.5, 6.5]
    assert (shoes["payment_low"], shoes["payment_high"], idle["payment"]) == (3, 3, 0)
    flags = [result.summary[name] for name in ("overspent", "seeded_twice", "unknown_users", "unknown_advertisers")]
    assert flags == [["tea"], ["ann"], ["nobody"], ["gone"]]
    assert result.advertisers.count() == 3
    assert "overspent" in repr(result)


def test_a_comparison_sweeps_plots_and_resumes(files, tmp_path):
    options = {"spreads": "out-degree", "max_sets": 1 << 18, "out": tmp_path, "algorithms": ["cost-sensitive"]}
    sweeps = {"alphas": [0.2, "constant:1"], "windows": [1], "advertiser_counts": [4], "budgets": [30]}
    first = revmax_spark.compare(None, *files, **options, **sweeps)
    rows = first.to_pandas()
    assert rows.sweep.tolist() == ["alpha", "alpha", "window", "advertisers", "budget"]
    assert rows.revenue[0] > rows.revenue[2]
    assert (rows.revenue + rows.incentives).tolist() == pytest.approx([210, 210, 210, 270, 90], rel=0.08)
    assert rows.sets_drawn[0] > 0 == rows.sets_drawn[1]
    assert pd.read_csv(tmp_path / "comparison.csv").revenue.tolist() == pytest.approx(rows.revenue.tolist())
    assert len(first.plots) == 5
    assert all(
        (tmp_path / name).read_bytes() == png and png.startswith(b"\x89PNG") for name, png in first.plots.items()
    )

    options["algorithms"] = ["cost-sensitive", "cost-agnostic", "ti-csrm"]
    again = revmax_spark.compare(None, *files, **options).results
    assert again.seconds[0] == rows.seconds[0]
    # A window of one is the cost-agnostic rule, and both are judged on the same sets.
    assert again.revenue[1] == rows.revenue[2]
    assert "formula asks for" in again.refused[2]
