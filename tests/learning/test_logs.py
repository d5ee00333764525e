"""Untidy logs, against a count that looks at every arc and item."""

import json
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark import InputError
from revmax_spark.cli import main
from revmax_spark.learning import shards

DAY, START = 86_400, 1_700_000_000
TOPICS = ["a.b `c`", "x'); --", "Sport", "rare", "other", ""]


@pytest.fixture(scope="module")
def follows():
    pairs = np.random.default_rng(1).integers(25, size=(120, 2))
    return pd.DataFrame([(f"u{a}", f"u{b}") for a, b in pairs], columns=["src", "dst"])


@pytest.fixture(scope="module")
def log():
    """With repeats, equal times, unknown users, and items in several topics or in none."""
    random, rows = np.random.default_rng(2), []
    for item in range(120):
        usual = random.choice(TOPICS, p=[0.3, 0.25, 0.25, 0.05, 0.1, 0.05])
        for user in random.integers(28, size=12):
            topic = "Sport" if random.random() < 0.02 else usual
            topic = "sport" if topic == "Sport" and random.random() < 0.3 else topic
            rows.append((f"u{user}", f"i{item}", START + DAY * int(item // 4 + random.integers(8)), str(topic)))
    return pd.DataFrame(rows, columns=["user", "item", "time", "topic"])


@pytest.fixture(scope="module")
def learnt(follows, log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("learnt")
    follows.to_csv(folder / "follows.csv", index=False)
    log.to_csv(folder / "log.csv", index=False)
    options = {"max_topics": 3, "max_delay": "3d", "out": folder / "graph.parquet"}
    return revmax_spark.learn(None, folder / "follows.csv", folder / "log.csv", **options, master="threads")


def slow_trials(follows, log, start=0, end=math.inf):
    """The exposures from `start` in the log as it stood at `end`: the exposers of each success, and other counts."""
    first = log[log.time < end].groupby(["user", "item"]).time.min().to_dict()
    arcs = {(src, dst) for src, dst in zip(follows.src, follows.dst, strict=True) if src != dst}
    exposers, counts = Counter(), Counter()
    for (user, item), time in first.items():
        for follower in (dst for src, dst in arcs if src == user and time >= start):
            delay = first.get((follower, item), math.inf) - time
            counts.update(follower_acted_first=int(delay < 0), equal_times=int(delay == 0), exposures=int(delay > 0))
            counts["too_late"] += 3 * DAY < delay < math.inf
            if 0 < delay <= 3 * DAY:
                exposers[follower, item] += 1
    return list(exposers.values()), {**counts, "successes": len(exposers)}


def test_every_treatment_is_counted(learnt, follows, log):
    known = log[log.user.isin({*follows.src, *follows.dst})]
    named = log[log.topic != ""]
    expected = slow_trials(follows, log)[1] | {
        "rows": len(log),
        "times_as_seconds": len(log),
        "rows_of_unknown_users": len(log) - len(known),
        "unknown_users": 3,
        "rows_without_topic": len(log) - len(named),
        "repeats_merged": known.duplicated(["user", "item"]).sum(),
        "items_in_several_topics": (named.topic.str.lower().groupby(named.item).nunique() > 1).sum(),
    }
    assert all(expected.values())
    assert {name: learnt.summary["counts"][name] for name in expected} == expected


def test_the_largest_topics_are_kept_and_the_rest_pooled(learnt, log):
    named = log[log.topic != ""]
    topics = named.topic.replace("sport", "Sport").groupby(named.item).agg(lambda own: own.mode()[0])
    actions = log[~log.user.isin(["u25", "u26", "u27"])].drop_duplicates(["user", "item"])
    sizes = actions.item.map(topics).value_counts().drop("other")[:3]
    assert learnt.summary["topics"] == [*sizes.index, "other"]
    assert learnt.summary["counts"]["actions_pooled"] == len(actions) - sizes.sum()


def test_the_constant_is_fitted_before_the_split_and_scored_after_it(learnt, follows, log):
    held_out = learnt.summary["held_out"]
    split = pd.Timestamp(held_out["from"]).timestamp()

    def loss(p, exposers, counts):
        failures = counts["exposures"] - sum(exposers)
        return -(failures * math.log(1 - p) + sum(math.log(1 - (1 - p) ** k) for k in exposers)) / counts["exposures"]

    seen, unseen = slow_trials(follows, log, end=split), slow_trials(follows, log, start=split)
    best = min(np.arange(0.01, 0.5, 0.0001), key=lambda p: loss(p, *seen))
    constant = next(row for row in held_out["models"] if row["model"] == "constant")
    assert (log.time >= split).mean() == pytest.approx(0.2, abs=0.04)
    assert (held_out["exposures"], held_out["successes"]) == (unseen[1]["exposures"], unseen[1]["successes"])
    assert held_out["constant"] == pytest.approx(best, abs=0.0001)
    assert constant["log_loss"] == pytest.approx(loss(held_out["constant"], *unseen))


def test_a_spark_table_stays_on_the_executors_and_gives_the_same_graph(spark, learnt, follows, log, monkeypatch):
    """Nor do the engine, the order of rows, the form of the times or the shards change anything."""
    rows = log.sample(frac=1, random_state=1).values.tolist()
    frame = spark.createDataFrame(rows, "user string, `the.item` string, time long, topic string").repartition(3)
    frame.selectExpr("topic", "timestamp_seconds(time) time", "`the.item`", "user").createOrReplaceTempView("actions")
    monkeypatch.setattr(
        "revmax_spark.inputs.sources.typed_tables.arrow_batches", lambda _: pytest.fail("The log was collected.")
    )
    monkeypatch.setattr(shards, "_ROWS_IN_A_SHARD", 500)
    again = revmax_spark.learn(spark, follows, "table:actions", max_topics=3, max_delay="72h", columns="item=the.item")
    pd.testing.assert_frame_equal(again.to_pandas(), learnt.to_pandas(), rtol=1e-5)
    for ours, theirs in zip(*(each.summary["held_out"]["models"] for each in (again, learnt)), strict=True):
        assert (ours["log_loss"], ours["auc"]) == pytest.approx((theirs["log_loss"], theirs["auc"]), rel=1e-4)


def test_allocate_takes_the_file_and_the_frame_with_odd_topic_names(learnt):
    sheet = pd.DataFrame({"advertiser": ["tea"], "budget": [9], "cpe": [1], f"topic_{TOPICS[0]}": [1.0]})
    runs = [revmax_spark.allocate(None, graph, sheet, tolerance=0.1) for graph in (learnt.path, learnt.graph)]
    assert runs[0].summary["revenue"] == runs[1].summary["revenue"] > 0
    assert revmax_spark.check(None, learnt.path).summary["traits"] == learnt.summary["traits"]
    assert "x&#x27;); --" in learnt._repr_html_()


def test_a_star_with_billions_of_exposures_and_an_item_that_everybody_has(tmp_path, capsys):
    fans = np.arange(1, 50_001)
    pd.DataFrame({"src": 0, "dst": fans, "weight": 5}).to_parquet(tmp_path / "star.parquet")
    star = pd.DataFrame({"user": 0, "item": fans, "time": START})
    pd.concat([star, pd.DataFrame({"user": fans, "item": 1, "time": START + 1})]).to_parquet(tmp_path / "log.parquet")
    files = {"graph": "star", "actions": "log", "out": "learnt"}
    main(["learn", "--json", *(f"--{option}={tmp_path / name}.parquet" for option, name in files.items())])
    summary = json.loads(capsys.readouterr().out)
    assert (summary["counts"]["exposures"], summary["counts"]["successes"]) == (50_000**2, 50_000)
    assert pd.read_parquet(tmp_path / "learnt.parquet").p_all.between(0, 0.001, "neither").all()
    assert summary["held_out"] is None
    assert "Nothing was held out" in summary["warnings"][0]
    assert not list((tmp_path / "_work" / "active").rglob("*.bin"))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([("u1", "a", "yesterday")], "the time is 'yesterday'"),
        ([("ann", "a", "1")], "no row is for a user of the graph. It names users such as 'ann'"),
        ([("u1", "a", "1"), ("u2", "a", "1")], "holds no exposure"),
    ],
)
def test_a_log_that_teaches_nothing_is_refused(spark, rows, words):
    actions = spark.createDataFrame(rows, "user string, item string, time string")
    with pytest.raises(InputError, match=words):
        revmax_spark.learn(spark, pd.DataFrame({"src": ["u1"], "dst": ["u2"]}), actions)
