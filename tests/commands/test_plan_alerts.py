"""What a run says, or refuses, about its own plan."""

import pytest

import revmax_spark
from revmax_spark.allocation.bounds import alone

STAR = [("hub", f"fan{n}", 0.5) for n in range(20)]


def test_a_bound_below_the_revenue_is_not_hidden(monkeypatch):
    def run():
        summary = revmax_spark.allocate(None, STAR, [("tea", 50, 1)], costs={"hub": 1}, tolerance=0.02).summary
        return summary["upper_bound"] / summary["revenue"], {alert["code"] for alert in summary["alerts"]}

    assert run() == (pytest.approx(1.01, abs=0.01), set())
    monkeypatch.setattr(alone, "chernoff_upper", lambda count, _: 0.8 * count)
    assert run() == (1, {"bound-below-revenue"})


@pytest.mark.parametrize("algorithm", ["cost-sensitive", "ti-carm", "pagerank-rr"])
def test_the_exact_certificate_is_refused_for_rivals_before_anything_is_sampled(algorithm, tmp_path):
    sheet = {name: {"budget": 9, "cpe": 1, "rival_group": "drinks"} for name in ("tea", "coffee")}
    with pytest.raises(revmax_spark.InputError, match="certified by simulation"):
        revmax_spark.allocate(None, STAR, sheet, algorithm=algorithm, certificate="exact", work_dir=tmp_path)
    assert not list(tmp_path.rglob("samples"))


def test_a_margin_that_a_small_sample_widens_is_reported_and_an_ample_one_is_not():
    def alerts(sets):
        given = {"costs": {"hub": 1}, "tolerance": 0.002, "certificate": "exact", "max_sets": sets}
        run = revmax_spark.allocate(None, STAR, [("tea", 15, 1)], **given)
        return [alert["code"] for alert in run.summary["alerts"]]

    assert (alerts(1 << 13), alerts(1 << 21)) == (["wide-margin"], [])
