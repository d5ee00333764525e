"""Forecasts of logs with known causes, and what a forecast may see."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from benchmarks.action_logs import DAY, START, Habits, World
from revmax_spark import InputError
from revmax_spark.backtesting import backtester
from revmax_spark.backtesting.outcome import Outcome
from revmax_spark.report.backtest_page import render_backtest
from revmax_spark.report.backtest_words import describe_backtest, warnings_of
from revmax_spark.report.learnt_graph import timestamp
from tests.learning.in_process import stored

pytestmark = pytest.mark.statistical

WORLD = World.random(300)
FOLLOWS = WORLD.graph()[["src", "dst"]]
HABITS = Habits(alone=6, strength=0.7, strength_spread=0.4, seed_strength=2, delay=DAY / 4, span=20 * DAY)
SPLIT = START + 15 * DAY


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    def run(log, splits=(SPLIT,), first=5, shards=1, follows=FOLLOWS):
        with stored(tmp_path_factory.mktemp("work"), follows, log, shards) as learner:
            return Outcome(backtester.backtest(learner, [split * 10**6 for split in splits], first, timestamp))

    return run


@pytest.fixture(scope="module")
def outcome(backtest):
    return backtest(WORLD.timed_log(800, HABITS).drop(columns="alone"))


def summary_of(outcome):
    summary = {"first": 5, "end": timestamp(0), "notes": [], **outcome.entries(timestamp)}
    return summary | {"warnings": warnings_of(summary)}


def test_where_the_model_is_true_it_is_calibrated_by_itself_and_beats_past_sizes(outcome):
    """The log's end cuts most of these cascades short."""
    summary = summary_of(outcome)
    forecast, uncalibrated, baseline = summary["overall"]["models"]
    for own in (forecast, uncalibrated):
        assert own["predicted"] == pytest.approx(own["observed"], rel=0.2)
        assert 0.83 < own["inside_90"] < 0.96
        assert own["crps"] < 0.95 * baseline["crps"]
    assert not summary["warnings"]
    assert summary["splits"][0]["calibration"]["onward"] == 1
    assert summary["splits"][0]["calibration"]["level"] == 1
    assert "The forecast beats" in describe_backtest(summary)


def test_far_beyond_the_training_period_the_ranges_widen_and_the_baseline_is_matched(backtest):
    """Items draw actions for years, and the split comes after a tenth of the log."""
    habits = Habits(alone=60, strength=0.3, delay=10 * DAY, life=1000 * DAY, span=1000 * DAY)
    summary = summary_of(backtest(WORLD.timed_log(150, habits).drop(columns="alone"), [START + 120 * DAY]))
    forecast, uncalibrated, baseline = summary["overall"]["models"]
    assert uncalibrated["inside_90"] < 0.5
    assert forecast["inside_90"] >= 0.75
    assert forecast["crps"] <= baseline["crps"]


def test_learn_holds_runaway_cascades_to_the_log_and_a_backtest_scores_that_graph():
    """Popular items are never passed on, and obscure ones often. The model lets an item be both."""
    crowds = WORLD.timed_log(70, Habits(alone=60, strength=0))
    niches = WORLD.timed_log(150, Habits(alone=0.5, strength=2.5), random_seed=2)
    log, split_at = pd.concat([crowds, niches.assign(item=niches.item + 70)]).drop(columns="alone"), START + 56 * DAY
    learnt = revmax_spark.learn(None, FOLLOWS, log[log.time < split_at])
    (split,) = revmax_spark.backtest(None, FOLLOWS, log, split=split_at).summary["splits"]
    onward, seed_strength = learnt.summary["calibration"]["onward"], learnt.summary["traits"]["seed_strength"]
    assert seed_strength * onward == pytest.approx(split["traits"]["seed_strength"], rel=0.1)
    assert split["calibration"]["onward"] == pytest.approx(learnt.summary["calibration"]["onward"], abs=0.1)
    assert learnt.summary["calibration"]["onward"] < 0.9
    assert split["calibrated"]["predicted"] < 0.8 * split["models"][1]["predicted"]


def test_where_items_have_been_shrinking_the_graph_has_the_level_that_a_backtest_finds():
    large = WORLD.timed_log(100, Habits(alone=30, span=20 * DAY))
    small = WORLD.timed_log(100, Habits(alone=6, strength=0.3, span=20 * DAY), random_seed=2)
    log = pd.concat([large, small.assign(item=small.item + 100, time=small.time + 20 * DAY)]).drop(columns="alone")
    before = log[log.time < START + 36 * DAY]
    learnt = revmax_spark.learn(None, FOLLOWS, before)
    (split,) = revmax_spark.backtest(None, FOLLOWS, log, split=int(before.time.max()) + 1).summary["splits"]
    level = learnt.summary["calibration"]["level"]
    assert level == pytest.approx(split["calibration"]["level"], abs=0.03)
    assert level < 0.9
    assert split["calibrated"]["predicted"] <= 1.05 * level * split["models"][1]["predicted"]


def test_where_the_world_changes_at_the_split_it_says_that_the_baseline_wins(backtest):
    """Before it, an opening by the two stars leads to a crowd. After it, only the other openings do."""
    follows = pd.DataFrame([(star, fan) for star in (0, 1) for fan in range(4, 40)] + [(2, 3)], columns=["src", "dst"])
    random, rows = np.random.default_rng(1), []
    for item in range(120):
        crowd = (4 + random.permutation(36)[:20]).tolist() if item % 2 == (item >= 80) else []
        rows += [(user, item, 1000 * item + at) for at, user in enumerate([2 * (item % 2), 2 * (item % 2) + 1, *crowd])]
    summary = summary_of(backtest(pd.DataFrame(rows, columns=["user", "item", "time"]), [80_000], 2, follows=follows))
    assert summary["warnings"][0].startswith("The baseline wins")
    page = render_backtest(summary)
    assert "does not beat a guess from past sizes" in page
    assert page.count("data:image/png") == 3


def test_no_forecast_moves_when_the_future_is_deleted(backtest):
    """Nor with the shards. Later rows name other topics, and outnumber the earlier ones."""
    log = WORLD.timed_log(90, HABITS, random_seed=2).drop(columns="alone")
    log["time"] -= log.time % (4 * 3600)  # So that some act at the very moment of the fifth.
    moments = log.groupby("item").time.transform(lambda own: np.sort(own)[min(4, len(own) - 1)])
    log.loc[(log.time >= SPLIT) & (log.time > moments), "topic"] = "news"
    whole = backtest(log, shards=3).table().to_pandas().set_index("item")

    later = log[log.groupby("item").time.transform("min") >= SPLIT].groupby("item").filter(lambda own: len(own) >= 5)
    observed = (later.time > moments[later.index]).groupby(later.item.astype(str)).sum()
    assert whole.observed.to_dict() == observed.to_dict()
    assert (later.groupby("item").size().to_numpy() - observed[later.item.astype(str).unique()] > 5).any()

    end = pd.DataFrame({"user": 0, "item": -1, "time": [log.time.max()]})
    for item in whole.observed.nlargest(2).index:
        seen = log[(log.time < SPLIT) | ((log.item == int(item)) & (log.time <= moments))]
        cut = backtest(pd.concat([seen, end])).table().to_pandas().set_index("item")
        assert (cut.index.tolist(), cut.observed[item]) == ([item], 0)
        figures = ["expected", "p5", "p50", "p95"]
        assert cut.loc[item, figures].tolist() == whole.loc[item, figures].tolist()


@pytest.fixture
def small():
    rows = [(user, item, 100 * item + user) for item in range(6) for user in range(3)]
    return pd.DataFrame(rows, columns=["user", "item", "time"])


def test_default_splits_roll_and_an_item_that_opens_at_the_end_has_nothing_to_come(backtest, small):
    outcome = backtest(small, splits=[], first=3)
    table = outcome.table().to_pandas()
    assert table.groupby(table.split.map(pd.Timestamp.timestamp)).size().to_dict() == {200: 4, 300: 3, 400: 2}
    assert (table[table.item == "5"][["expected", "p95"]] == 0).all(axis=None)
    assert "to calibrate on" in summary_of(outcome)["warnings"][-1]


@pytest.mark.parametrize(
    ("splits", "first", "words"),
    [([0], 2, "no action is before it"), ([501], 2, "no item that starts from then on"), ([], 4, "too few items")],
)
def test_a_split_with_nothing_on_one_side_is_refused(backtest, small, splits, first, words):
    with pytest.raises(InputError, match=words):
        backtest(small, splits, first)
