"""What is learnt from logs with known causes, and from real ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from benchmarks.action_logs import DAY, TOPICS, Habits, World
from tests.learning.in_process import learnt_in_process

pytestmark = pytest.mark.statistical

WORLD = World.random(400)
FOLLOWS = WORLD.graph()[["src", "dst"]]
TRUTH = WORLD.probabilities[np.lexsort((WORLD.src, WORLD.dst))]
ITEMS = (600, 6_000, 60_000)
CIAO = Path(__file__).parents[2] / "conf" / "ciao"


@pytest.fixture(scope="module")
def learn(tmp_path_factory):
    def run(log, follows=FOLLOWS, **options):
        return learnt_in_process(tmp_path_factory.mktemp("work"), follows, log, **options)

    return run


@pytest.fixture(scope="module")
def fits(learn):
    return [learn(WORLD.log(items), max_delay=DAY) for items in ITEMS]


def by_topic(learnt):
    return learnt.probabilities[[learnt.survey.topics.index(topic) for topic in TOPICS]].T


def scores(learnt, name):
    return {row["model"]: row[name] for row in learnt.held_out["models"]}


def test_the_error_falls_as_the_log_grows(fits):
    errors = [np.sqrt(np.mean((by_topic(fit) - TRUTH) ** 2)) for fit in fits]
    for fit, error in zip(fits, errors, strict=True):
        print(f"{fit.counts['actions']:,} actions: root mean square error {error:.3f}")
    assert errors[0] < TRUTH.std()
    assert errors[1] < 0.8 * errors[0]
    assert errors[2] < 0.6 * errors[1]
    assert fits[0].probabilities.max() < 0.9


def test_topics_that_matter_win_on_the_held_out_period_and_are_calibrated(fits):
    losses = scores(fits[-1], "log_loss")
    assert losses["learnt"] < losses["topic-blind"] < losses["constant"] < losses["weighted cascade"]
    assert scores(fits[-1], "calibration_error")["learnt"] < 0.05 * scores(fits[-1], "observed")["learnt"]


def test_an_allocation_from_the_learnt_graph_earns_nine_tenths_of_one_from_the_truth(fits):
    weights = {f"topic_{topic}": row for topic, row in zip(TOPICS, np.eye(3), strict=True)}
    sheet = pd.DataFrame({"advertiser": TOPICS, "budget": [60, 80, 100], "cpe": 1, **weights})
    prices = pd.DataFrame({"user": range(WORLD.users), "incentive": 2.0})  # Only a well-chosen seed is worth this.

    def billable(graph):
        seeds = revmax_spark.allocate(None, graph, sheet, costs=prices, tolerance=0.02)
        judged = revmax_spark.evaluate(None, WORLD.graph(), sheet, seeds, costs=prices).summary["advertisers"]
        return sum(min(row["revenue"], row["budget"] - row["incentives"]) for row in judged)

    learnt = WORLD.graph().sort_values(["dst", "src"])
    learnt.iloc[:, 2:] = by_topic(fits[1])
    ours, best = billable(learnt), billable(WORLD.graph())
    print(f"Billable revenue: {ours:.1f} from the learnt graph, {best:.1f} from the truth")
    assert ours >= 0.9 * best


def test_the_held_out_period_changes_no_prediction_for_itself(learn):
    """A follower who is nobody's followee exposes nobody, so their actions are outcomes and nothing else."""
    log = WORLD.log(ITEMS[1])
    late = (log.time > log.time.quantile(0.85)) & (log.time < log.time.max()) & ~log.user.isin(WORLD.src)
    moved = log.assign(time=log.time.where(~late, log.time.max()))
    before, after = (learn(each, max_delay=600) for each in (log, moved))
    assert after.held_out["successes"] < before.held_out["successes"]
    assert after.held_out["constant"] == before.held_out["constant"]
    assert scores(after, "predicted") == pytest.approx(scores(before, "predicted"), rel=0.002)


@pytest.mark.parametrize(
    "habits",
    [
        Habits(strength=0.5),
        Habits(strength=0.5, delay=DAY, span=8 * DAY),  # The end cuts most cascades short.
        Habits(strength=0.5, delay=2 * DAY, life=6 * DAY, tick=DAY),
    ],
)
def test_where_most_users_come_alone_the_total_and_the_share_explained_are_right(learn, habits):
    log = WORLD.timed_log(600, habits)
    learnt = learn(log.drop(columns="alone"))
    assert log.alone.mean() > 0.7
    assert learnt.probabilities.sum() == pytest.approx(habits.strength * TRUTH.sum(), rel=0.15)
    assert learnt.verdict.explained * learnt.verdict.actions == pytest.approx((~log.alone).sum(), rel=0.15)
    assert learnt.traits.delay_seconds == pytest.approx(habits.delay, rel=0.25)
    assert learnt.verdict.survives


def test_a_rush_at_the_end_of_the_log_is_not_taken_for_the_usual_level(learn):
    usual = Habits(alone=10, strength=0.3, life=DAY / 4, span=50 * DAY)
    rush = WORLD.timed_log(200, replace(usual, alone=30, strength=0.9, span=6 * DAY), random_seed=2)
    log = pd.concat([WORLD.timed_log(900, usual), rush.assign(item=rush.item + 900, time=rush.time + 50 * DAY)])
    assert (~rush.alone).sum() > 0.5 * (~log.alone).sum()
    assert learn(log.drop(columns="alone")).probabilities.sum() == pytest.approx(0.3 * TRUTH.sum(), rel=0.2)


@pytest.mark.parametrize("days", [0, 10])
def test_items_that_start_together_or_early_do_not_pass_for_a_platform_that_falls_quiet(learn, days):
    log = WORLD.timed_log(600, Habits(strength=0.5, span=10**9)).drop(columns="alone")
    log["time"] += log.item * days * DAY // 600 - log.groupby("item").time.transform("min")
    assert learn(log).probabilities.sum() == pytest.approx(0.5 * TRUTH.sum(), rel=0.15)


def test_a_short_log_does_not_make_those_who_follow_many_too_easy_to_persuade(learn):
    """Under the weighted cascade they decide whether a cascade dies out."""
    world = World(WORLD.users, *np.array(sorted(zip(WORLD.dst, WORLD.src, strict=True))).T, WORLD.probabilities)
    degrees = np.bincount(world.dst)
    world = replace(world, probabilities=np.tile(0.7 / degrees[world.dst, None], len(TOPICS)))
    learnt = learn(world.log(150).drop(columns="topic"), world.graph()[["src", "dst"]])
    many = np.repeat(degrees, degrees) >= 12
    assert learnt.probabilities[0, many].sum() == pytest.approx(0.7 * (degrees >= 12).sum(), rel=0.15)


def test_a_nearly_sure_arc_is_found_in_a_log_of_whole_steps(learn):
    rows = [(user, i, 1000 * i + wait) for i in range(200) for user, wait in (("a", 0), ("b" if i % 10 else "c", 5))]
    learnt = learn(pd.DataFrame(rows, columns=["user", "item", "time"]), pd.DataFrame({"src": "a", "dst": ["b", "c"]}))
    assert learnt.probabilities[0] == pytest.approx([0.9, 0.1], abs=0.03)


def test_without_influence_little_is_learnt_and_the_verdict_says_so(learn):
    learnt = learn(WORLD.timed_log(600, Habits(strength=0)).drop(columns="alone"))
    assert learnt.probabilities.sum() < 0.05 * TRUTH.sum()
    assert not learnt.verdict.survives


def test_shared_taste_looks_like_influence_but_does_not_survive_the_placebo(learn):
    """Those whom a cascade reached act at random times."""
    log = WORLD.timed_log(600, Habits(alone=5)).drop(columns="alone")
    log["time"] = log.groupby("item").time.transform(np.random.default_rng(1).permutation)
    verdict = learn(log).verdict
    assert verdict.explained > 0.2
    assert not verdict.survives


def test_the_traits_are_found_and_the_seed_strength_is_not_in_the_probabilities_too(learn):
    plain = Habits(alone=3, strength=0.4)
    for habits in (plain, replace(plain, strength_spread=0.5, seed_strength=2.5)):
        learnt = learn(WORLD.timed_log(2500, habits).drop(columns="alone"))
        assert learnt.traits.strength_spread == pytest.approx(habits.strength_spread, abs=0.15)
        assert learnt.traits.seed_strength == pytest.approx(habits.seed_strength, rel=0.15)
        assert learnt.probabilities.sum() == pytest.approx(habits.strength * TRUTH.sum(), rel=0.15)


@pytest.mark.parametrize(("name", "survives"), [("melcup", True), ("lastfm", False)])
def test_the_verdict_on_real_logs(learn, data, name, survives):
    assert learn(data / name / "actions.csv.gz", data / name / "follows.csv.gz").verdict.survives == survives


def test_on_ciao_the_learnt_probabilities_beat_the_baselines(learn, data):
    learnt = learn(data / "ciao" / "actions.csv.gz", data / "ciao" / "follows.csv.gz")
    losses = scores(learnt, "log_loss")
    assert losses["learnt"] < min(losses["constant"], losses["scaled weighted cascade"], losses["weighted cascade"])
    sheet = pd.read_csv(CIAO / "advertisers.csv")
    assert list(sheet.columns[3:]) == [f"topic_{topic}" for topic in learnt.survey.topics[:10]]
