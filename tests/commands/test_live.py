"""Campaigns that do not wait: what is in flight, offers, and what is not known, as a user asks for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import revmax_spark
from benchmarks.timed_world import DAY, Ad, TimedWorld, willing_users
from benchmarks.world import World
from tests.instances import graph_of, random_arcs
from tests.worlds import exact_campaigns

START, QUICK = 1_735_689_600, {"max_sets": 1 << 18, "tolerance": 0.02}
ARCS, CHANCES = [(0, 2), (1, 2), (2, 3), (0, 4), (3, 5), (1, 5)], [0.6, 0.5, 0.9, 0.4, 0.5, 0.3]
GRAPH, TABLE = graph_of(6, ARCS, CHANCES), [(*arc, p) for arc, p in zip(ARCS, CHANCES, strict=True)]
JUST_HIRED = pd.DataFrame({"advertiser": ["tea"], "user": [0], "incentive": [0.5], "time": [START]})


def codes(result):
    return [(alert["code"], alert["advertiser"]) for alert in result.summary["alerts"]]


def after_hiring_user_0(command, budget, **options):
    given = {"costs": {1: 0.25}, "delivered": JUST_HIRED, "now": START + 1, "delay": "1d", "strength": 1}
    return command(None, TABLE, [("tea", budget, 1)], **given | options)


@pytest.mark.parametrize("command", ["allocate", "evaluate"])
def test_a_new_seed_gets_no_credit_for_whom_open_tries_will_reach(command):
    options = QUICK if command == "allocate" else {"allocation": {"tea": [1]}}
    (row,) = after_hiring_user_0(getattr(revmax_spark, command), 6, **options).summary["advertisers"]
    alone, both = (exact_campaigns(GRAPH, (1.0,), dict.fromkeys(seeds, 1)) for seeds in ([0], [0, 1]))
    assert (row["seeds"], row["in_flight"]["engagements"]) == (1, pytest.approx(alone.mean() - 1, rel=0.03))
    assert row["engagements"] == pytest.approx(both.mean() - alone.mean(), rel=0.03)
    assert row["forecast"]["engagements"] == pytest.approx(both.mean(), rel=0.02)
    assert row["forecast"]["billable"] == pytest.approx(both.chances @ np.minimum(both.billed, 5.25), rel=0.02)
    assert row["overrun_chance"] == pytest.approx(both.chances @ (both.billed > 5.25), abs=0.02)


def test_the_acceptance_that_is_reported_leaves_out_commitments():
    given = {"costs": {0: 0.5, 1: 0.25}, "committed": {"tea": [0]}, "acceptance": 0.5}
    planned = revmax_spark.allocate(None, TABLE, [("tea", 50, 1)], **given, **QUICK)
    scored = revmax_spark.evaluate(None, TABLE, [("tea", 50, 1)], planned, **given)
    rows = [each.summary["advertisers"][0] for each in (planned, scored)]
    assert [(row["seeds"], row["acceptance"]) for row in rows] == [(2, 0.5)] * 2


@pytest.mark.parametrize("latest", ["2062-03-01", "9999-12-31"])
def test_a_stray_time_does_not_stand_for_now(latest):
    feed = pd.DataFrame({"advertiser": "tea", "user": [0, 2], "incentive": [1, None], "time": ["2026-03-01", latest]})
    with pytest.raises(revmax_spark.InputError, match=latest):
        revmax_spark.check(None, TABLE, [("tea", 50, 1)], delivered=feed)


def test_a_feed_of_seeds_who_await_their_followers_is_sound():
    feed = pd.DataFrame({"advertiser": "tea", "user": [0, 1], "incentive": [1, 2], "time": START})
    assert revmax_spark.check(None, TABLE, [("tea", 50, 1)], delivered=feed).summary["warnings"] == []


def test_check_shows_the_given_delay():
    assert "In use: median delay 2h" in repr(revmax_spark.check(None, TABLE, [("tea", 50, 1)], delay="2h"))


def test_budget_is_kept_for_what_is_in_flight():
    """User 1 would fit what is left, were nothing more to come."""
    waited, hasty = (after_hiring_user_0(revmax_spark.allocate, 4.5, **QUICK, delay=delay) for delay in ("1d", "0"))
    assert (waited.summary["seeds"], hasty.summary["seeds"], waited.summary["certified"]) == (0, 1, True)
    assert (waited.summary["delay"]["basis"], hasty.summary["delay"]["basis"]) == ("estimated", "none")
    over = after_hiring_user_0(revmax_spark.allocate, 2.5, **QUICK)
    assert (over.summary["certified"], over.summary["advertisers"][0]["stopped_by"]) == (False, "in_flight")
    assert codes(over) == [("in-flight-past-budget", "tea")]


def test_a_spread_of_strengths_widens_the_bill_and_leaves_the_certificate():
    fans = [(0, fan, 0.2) for fan in range(1, 201)]
    known, unsure = (
        revmax_spark.allocate(None, fans, [("tea", 50, 1)], costs={0: 0}, **QUICK, strength_spread=spread).summary
        for spread in (0, 0.4)
    )
    strengths = np.exp(0.4 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    chances = stats.binom.pmf(np.arange(201)[:, None], 200, np.minimum(0.2 * strengths, 1)).mean(axis=1)
    (row,), sizes = unsure["advertisers"], 1 + np.arange(201)
    assert row["revenue"] == known["revenue"] == pytest.approx(41, rel=0.01)
    assert row["billable"] == pytest.approx(chances @ np.minimum(sizes, 50), rel=0.015)
    assert row["overrun_chance"] == pytest.approx(chances[sizes > 50].sum(), abs=0.02)
    percentiles = sizes[np.searchsorted(np.cumsum(chances), [0.05, 0.95])]
    assert [row["payment_p5"], row["payment_p95"]] == pytest.approx(percentiles, abs=3)
    assert any("certificate holds at the estimates" in note for note in unsure["notes"])


def test_a_seeds_strength_counts_in_its_price():
    given = {"allocation": {"tea": [0]}, "alpha": 1, "spread_precision": 0.01, "seed_strength": 1.5}
    (row,) = revmax_spark.evaluate(None, TABLE, [("tea", 20, 1)], **given).summary["advertisers"]
    spread = exact_campaigns(GRAPH, (1.0,), {0: 1}, seed_strength=1.5).mean()
    assert (row["engagements"], row["incentives"]) == pytest.approx((spread, spread), rel=0.02)


def test_an_offer_that_is_in_neither_table_is_open_and_an_ended_ad_is_left_in_peace(tmp_path):
    sheet = pd.DataFrame({"advertiser": ["tea", "coffee"], "budget": 9, "cpe": 1})
    given = QUICK | {"costs": [("tea", 0, 0.5), ("coffee", 1, 0.5)], "out": tmp_path, "strength": 1}
    given["costs"] = pd.DataFrame(given["costs"], columns=["advertiser", "user", "incentive"])
    assert revmax_spark.allocate(None, TABLE, sheet, **given, nights_left=2).summary["seeds"] == 2
    latest, given = (
        (tmp_path / "LATEST").read_text(),
        given | {"delivered": JUST_HIRED, "now": START + 9 * DAY, "delay": "0"},
    )
    with pytest.raises(revmax_spark.RevmaxError, match=r"open-offer.*'coffee'"):
        revmax_spark.allocate(None, TABLE, sheet, **given, declined=[], fail_on=["open-offer"])
    assert (tmp_path / "LATEST").read_text() == latest
    for changes in ({"declined": [("coffee", 1)]}, {"advertisers": sheet.assign(ends=[None, "2025-01-02"])}):
        (tmp_path / "LATEST").write_text(latest)
        later = revmax_spark.allocate(None, TABLE, **given | {"advertisers": sheet} | changes)
        assert (later.summary["seeds"], {code for code, _ in codes(later)}) == (0, {"under-delivery"})
    assert later.summary["advertisers"][1]["stopped_by"] == "ended"


def played(nights, random_seed, tell=True, **world):
    """Six budgets on 4,000 users, told only of the feed. Returns the accounts, and the last run's summary."""
    rng = np.random.default_rng(0)
    arcs = random_arcs(rng, 4000, 16_000)
    graph, names, rng = graph_of(4000, arcs, constant=0.12), list("abcdef"), np.random.default_rng(random_seed)
    plain = World(graph)
    willing = willing_users(plain, world.pop("acceptance", 1), rng)
    campaign = TimedWorld(
        plain,
        [Ad(name, world.get("strength", 1)) for name in names],
        rng,
        world.get("delay", "none"),
        DAY,
        willing,
        start=START,
    )
    given = {
        "probability": 0.12,
        "spreads": "out-degree",
        "alpha": 0.05,
        "max_seeds": 25,
        "tolerance": 0.03,
        "max_sets": 1 << 18,
    }
    ids = pd.DataFrame(np.vstack([arcs, np.repeat(np.arange(4000), 2).reshape(-1, 2)]), columns=["src", "dst"])
    for night in range(nights):
        feed = (
            {"delivered": campaign.feed(), "declined": campaign.declined(), "now": int(campaign.now)} if night else {}
        )
        run = revmax_spark.allocate(
            None,
            ids,
            [(name, 150, 1) for name in names],
            **given,
            **feed,
            nights_left=nights - night,
            delay=None if tell else "0",
        )
        for name, own in run.to_pandas().groupby("advertiser"):
            campaign.offer(names.index(name), own.user, own.incentive)
        campaign.run(DAY)
    campaign.run()
    return campaign.accounts([1] * 6, [150] * 6), run.summary


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("revmax_spark.workdir.pilot._BLOCK_SETS", 1 << 15)


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
def test_pacing_raises_the_bill_where_ads_are_weak_and_offers_are_declined():
    (once, _), (paced, last) = (played(nights, 1, strength=0.8, acceptance=0.6) for nights in (1, 3))
    assert paced.billed.sum() > 1.3 * once.billed.sum()
    assert np.mean([row["acceptance"] for row in last["advertisers"]]) == pytest.approx(0.6, abs=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("small_blocks")
def test_slow_followers_are_not_taken_for_a_weak_ad():
    (blind, _), (accounts, last) = (played(3, 1, tell, delay="log-normal") for tell in (False, True))
    assert accounts.given_away.sum() < 0.5 * blind.given_away.sum()
    assert last["delay"]["median_seconds"] == pytest.approx(DAY, rel=0.5)
    assert sum(row["forecast"]["billable"] for row in last["advertisers"]) == pytest.approx(
        accounts.billed.sum(), rel=0.1
    )


def test_evaluate_weighs_each_offer_by_its_chance_and_a_declined_one_by_nothing():
    given = {"costs": {0: 0.5, 1: 0.25}, "acceptance": 0.6, "declined": [("tea", 1)]}
    score = revmax_spark.evaluate(None, TABLE, [("tea", 20, 1)], {"tea": [0, 1]}, **given)
    (row,), spread = score.summary["advertisers"], exact_campaigns(GRAPH, (1.0,), {0: 1}).mean()
    assert (row["engagements"], row["incentives"]) == pytest.approx((0.6 * spread, 0.6 * 0.5), rel=0.02)
    assert codes(score) == [("seed-declined", "tea")]
