import pyarrow as pa
import pytest

from revmax_spark import HeldBackError, InputError
from revmax_spark.cli import main
from revmax_spark.inputs.sources.run_folders import latest_name
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.runs.gate import check_fail_on
from revmax_spark.runs.listing import list_runs
from revmax_spark.runs.published import Run, publish
from revmax_spark.settings.housekeeping import RunsOptions
from revmax_spark.storage import Location

SEEDS = pa.table({"advertiser": ["tea"], "rank": [1], "user": ["ann"], "incentive": [0.5], "engagements": [2.0]})


def night(out, day, fail_on, table):
    name = f"202001{day:02}T020000000Z-abcdef"
    summary = {
        **{"format_version": 1, "run": name, "revenue": 2.0, "seeds": 1, "incentives": 0.5, "inputs": {}},
        "advertisers": [{"advertiser": "tea", "seeds": 1, "incentives": 0.5}],
        "alerts": [Alert(Code.LATE_FEED, "The feed is late.", "tea").entry()],
        "settings": {"fail_on": fail_on},
    }
    out = Location.of(out)
    return publish(out, Run(summary, SEEDS), "<html></html>", [lambda: table.append(day)], latest_name(out))


def test_a_named_alert_keeps_latest_and_the_table_as_they_were(tmp_path):
    table = []
    first = night(tmp_path, 1, ["input-*", "past-budget"], table)
    with pytest.raises(HeldBackError, match="late-feed: The feed is late") as held:
        night(tmp_path, 2, ["late-*"], table)
    assert ((tmp_path / "LATEST").read_text().strip(), table) == (first.name, [1])
    assert (tmp_path / held.value.path / "report.html").exists()
    assert [row["state"] for row in list_runs(RunsOptions(out=tmp_path))] == ["latest", "held back"]


def test_held_runs_displace_no_published_one_from_what_is_kept(tmp_path):
    for day in (1, 2, 3):
        night(tmp_path, day, None, [])
    for day in (4, 5, 6):
        with pytest.raises(HeldBackError):
            night(tmp_path, day, ["*"], [])
    main(["prune", "--out", str(tmp_path), "--keep-runs", "2"])
    assert sorted(int(run.name[6:8]) for run in tmp_path.glob("2020*")) == [2, 3, 5, 6]


def test_a_mistyped_code_is_refused():
    check_fail_on(["late-feed", "input-*"])
    with pytest.raises(InputError, match=r"'late_feed', which is no alert's code\. Did you mean 'late-feed'"):
        check_fail_on(["past-budget", "late_feed"])


def test_a_readers_warning_is_the_feeds_and_the_other_tables_codes_are_still_accepted():
    assert [alert.code for alert in input_alerts(["Delivered: odd."])] == ["input-delivered"]
    check_fail_on(["input-graph", "input-topic-weights", "input-other"])
