"""`revmax backtest` as its user runs it."""

import json
from datetime import UTC, datetime

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.api.calls import options_of
from revmax_spark.cli import main
from revmax_spark.settings.learning import BacktestOptions


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "graph.csv").write_text("src,dst\nann,bob\nbob,cy\n")
    rows = [f"{user},{item},{100 * item + at}" for item in range(9) for at, user in enumerate(["ann", "bob", "cy"])]
    (tmp_path / "log.csv").write_text("\n".join(["user,item,time", *rows, "dee,8,900"]))
    return lambda *flags: main(["backtest", "--graph=graph.csv", "--actions=log.csv", "--out=out", *flags])


def test_it_writes_the_forecasts_the_summary_and_the_page(command, tmp_path, capsys):
    command("--split=600", "--split=1970-01-01T00:11:40Z", "--first=2", "--json")
    summary = json.loads(capsys.readouterr().out)
    table = pd.read_parquet("out/forecasts.parquet")
    assert list(table.columns) == ["item", "split", "observed", "expected", "p5", "p50", "p95"]
    assert list(zip(table.item, table.split.map(pd.Timestamp.timestamp), strict=True)) == [
        *((item, 600) for item in (6, 7, 8)),
        *((item, 700) for item in (7, 8)),
    ]
    assert (table.observed == 1).all()
    assert table.expected.between(0, 1, "right").all()
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["overall"]["models"][0]["predicted"] == pytest.approx(table.expected.mean())
    result = revmax_spark.Backtest(None, summary, None, None, (tmp_path / "out" / "report.html").read_text())
    assert "past sizes" in repr(result)
    assert "The error over time" in result._repr_html_()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--split=soon"], "--split: the time is 'soon'"),
        (["--first=0"], "--first is '0'"),
        (["--actions=out"], "would change the input --actions"),
    ],
)
def test_bad_options_are_refused_before_spark_starts(command, capsys, flags, words):
    with pytest.raises(SystemExit) as stop:
        command(*flags)
    assert stop.value.code == 2
    assert words in capsys.readouterr().err


def test_a_runs_report_is_not_overwritten(command, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("a run's")
    with pytest.raises(SystemExit):
        command()
    assert "not a backtest's" in capsys.readouterr().err
    assert (tmp_path / "out" / "report.html").read_text() == "a run's"


@pytest.mark.parametrize(
    ("given", "texts"),
    [
        (1510019794, ["1510019794"]),
        (datetime(2024, 5, 1, tzinfo=UTC), ["2024-05-01T00:00:00+00:00"]),
        (["2024-05-01,2024-06-01", "May 1,2024"], ["2024-05-01", "2024-06-01", "May 1,2024"]),
    ],
)
def test_a_split_may_be_one_time_or_several(given, texts):
    assert options_of(BacktestOptions, {"graph": "g", "actions": "a", "split": given}).split == texts
