"""What a feed shows beyond the strength and the delay, in worlds that break the model one way at a time."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.quirky_world import Quirks, QuirkyWorld
from benchmarks.timed_world import DAY, Ad
from benchmarks.world import World
from revmax_spark.allocation.nights.belief import Priors, learn
from revmax_spark.allocation.nights.effects import AD_DAYS, FOLLOWERS, _plain_slopes
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from tests.allocation.nights.feeds import engaged, mutual_world, played, seen
from tests.instances import graph_of, random_arcs

pytestmark = pytest.mark.statistical
USERS, ADS, SIZE = 20_000, 4, 1000


@functools.cache
def plain_world():
    return World(graph_of(USERS, random_arcs(np.random.default_rng(0), USERS, 120_000), constant=0.08))


@functools.cache
def week_in(quirks):
    """Return the belief after six nights of hiring among the larger creators, and each user's true factor."""
    world, rng = plain_world(), np.random.default_rng(1)
    chances, largest = quirks.chances(world, rng), np.argsort(-np.diff(world.starts), kind="stable")[20:500]
    campaign = QuirkyWorld(world, [Ad(str(a)) for a in range(ADS)], rng, quirks, chances, [SIZE] * ADS)
    for hired in (90, 10, 50, 5, 30, 5):
        for a in range(ADS):
            campaign.offer(a, rng.choice(largest, hired, replace=False), np.ones(hired))
        campaign.pass_a_day()
    factors = np.append(chances, 0)[world.starts[:-1]] / 0.08
    return learn(seen(campaign), Priors(), 8, 1), factors


def lessons(belief):
    effects = belief.effects
    return {
        "paid": effects.paid_factor,
        "fading": effects.fading_per_day,
        "followers": effects.slopes[FOLLOWERS],
        "organic": belief.outside.organic.mean() * DAY,
        "strangers": belief.outside.strangers,
        "records": effects.records.shape < np.inf,
    }


NOTHING = {"paid": 1, "fading": 0, "followers": 0, "organic": 0, "strangers": 0, "records": False}


@pytest.mark.parametrize(
    ("quirks", "shown"),
    [
        (Quirks(), {}),
        (Quirks(onward=0.5), {"paid": 2}),
        (Quirks(fatigue=0.15), {"fading": 0.15}),
        (Quirks(hubs=0.25), {"followers": -0.25}),
        (Quirks(organic=0.05), {"organic": 50}),
        (Quirks(strangers=0.15), {"strangers": 0.15}),
        (Quirks(bought=0.3), {"records": True}),
    ],
    ids=["as modelled", "onward", "fatigue", "hubs", "organic", "strangers", "bought"],
)
def test_each_effect_is_learnt_where_it_is_and_the_others_stay_at_exactly_nothing(quirks, shown):
    belief, _ = week_in(quirks)
    assert lessons(belief) == NOTHING | {name: pytest.approx(value, rel=0.2) for name, value in shown.items()}
    assert not belief.unloaded.any()


def test_effects_that_are_clear_only_together_are_learnt_and_a_near_miss_leaves_doubt():
    deviations = np.array([0.1, 0.03, 0.05])
    together = 2.4 * deviations * [1, -1, -1]
    assert _plain_slopes(together, np.diag(deviations**2))[0] == pytest.approx(together)
    slopes, doubt = _plain_slopes(together * [0, 1, 0], np.diag(deviations**2))
    assert not slopes.any()
    assert np.sqrt(doubt[AD_DAYS, AD_DAYS]) > deviations[AD_DAYS]


def test_track_records_find_the_bought_and_their_intervals_hold():
    belief, truth = week_in(Quirks(bought=0.25, uneven=0.5))
    records = belief.effects.records
    tried = records.evidence.expected > 5
    true = truth[records.users] / np.average(truth[records.users], weights=records.evidence.expected)
    assert tried.sum() > 50
    assert np.corrcoef(records.factors()[tried], true[tried])[0, 1] > 0.8
    assert (
        0.75
        < np.mean(
            (records.evidence.quantiles(records.shape, 0.05) < true)
            & (true < records.evidence.quantiles(records.shape, 0.95)),
            where=tried,
        )
        < 0.98
    )
    untried = np.setdiff1d(np.arange(USERS), records.users)
    assert (belief.effects.of_users(np.diff(plain_world().starts))[untried] == 1).all()


def stars_feed(successes_by_day, now):
    """Twenty creators have 100 fans each, at a probability of 0.2. Each day is one ended booking that paid them all."""
    world = World(
        graph_of(2020, [(star, 20 + 100 * star + fan) for star in range(20) for fan in range(100)], constant=0.2)
    )
    ads = []
    for day, successes in successes_by_day.items():
        users = [*range(20), *(20 + 100 * star + fan for star in range(20) for fan in range(successes[star]))]
        booking = engaged(world, users, np.less(users, 20), times=np.full(len(users), day * DAY))
        ads.append(replace(booking, ended_at=(day + 1) * DAY))
    ads.append(engaged(world, [], [], times=[]))
    return learn(Observed(ads, [[a] for a in range(len(ads))], 2020, now * DAY), Priors(), 8, 1)


def test_ended_bookings_teach_a_new_one_and_old_evidence_fades():
    first_bought, second_bought = [1, 10] + [10] * 14 + [1, 19] * 2, [10, 1] + [10] * 14 + [1, 19] * 2
    belief = stars_feed({0: first_bought, 2: first_bought, 700: second_bought, 702: second_bought}, now=704)
    factors = belief.effects.records.factors()
    assert belief.strengths[-1].value == pytest.approx(0.48, abs=0.03)
    assert (factors[0], factors[1]) == (pytest.approx(1, abs=0.12), pytest.approx(0.25, abs=0.12))


def test_the_time_after_a_booking_has_ended_is_no_failure_of_its_tries():
    campaign = played(mutual_world(), [0.8] * 4, np.random.default_rng(0), seeds=150, delay="log-normal", median=DAY)
    running = seen(campaign)
    ended = replace(running, ads=[replace(ad, ended_at=campaign.now) for ad in running.ads], now=campaign.now + 9 * DAY)
    before, after = (learn(observed, Priors(), 8, 1) for observed in (running, ended))
    assert after.strengths[0].value == pytest.approx(before.strengths[0].value, rel=0.1)


def test_one_burst_of_rows_from_elsewhere_is_no_rate():
    campaign = played(mutual_world(), [0.7], np.random.default_rng(0), nights=3, delay="log-normal", median=DAY / 4)
    rows = campaign.engagements()
    imported = rows.iloc[[-1] * 100].assign(user=np.setdiff1d(np.arange(2000), rows.user)[-100:], time=1.5 * DAY)
    rows = type(rows)(np.vstack([rows, imported.assign(incentive=np.nan)]), columns=rows.columns).astype(rows.dtypes)
    assert not learn(seen(campaign, rows=rows), Priors(), 8, 1).outside


@pytest.mark.parametrize("delay", [None, 60, DAY / 2])
@pytest.mark.parametrize("regular", [True, False])
def test_a_steady_trickle_of_unrelated_users_is_organic_and_they_do_not_bring_each_other(regular, delay):
    world = World(graph_of(2000, [(user, user + 1) for user in range(0, 2000, 2)], constant=0.3))
    gaps = np.full(60, DAY / 12) if regular else np.random.default_rng(1).exponential(DAY / 12, 60)
    times = np.append(0, np.cumsum(gaps))
    ad = engaged(world, [0, *range(3, 123, 2)], times == 0, times=times)
    outside = learn(Observed([ad], [[0]], 2000, times[-1]), Priors(delay=delay), 8, 1).outside
    assert (outside.strangers, outside.organic[0] * times[-1]) == (0, pytest.approx(60, rel=0.05))


def in_flight(observed, belief):
    return [OpenTries(observed, belief, a).pending(belief.estimate).chances.sum() for a in range(len(observed.ads))]


@pytest.mark.parametrize("timing", ["times", "nights", None])
def test_seeds_whose_followers_are_not_loaded_teach_nothing_and_stay_in_flight(timing):
    campaign = played(mutual_world(), [1, 1], np.random.default_rng(0), seeds=150)
    rows = campaign.engagements()
    observed = seen(campaign, timing, rows[rows.incentive.notna()])
    belief = learn(observed, Priors(delay=None if timing != "times" else 600), 8, 1)
    assert (belief.unloaded.all(), belief.strengths[0].value) == (True, 1)
    for ad, pending in zip(observed.ads, in_flight(observed, belief), strict=True):
        _, followers, chances = ad.out_arcs()
        missed = np.exp(np.bincount(followers, np.log1p(-0.999999 * chances), 2000))
        assert pending == pytest.approx(np.delete(1 - missed, ad.users).sum(), rel=0.01)
    assert not learn(observed, Priors(strength=0.005), 8, 1).unloaded.any()


def test_one_bookings_missing_followers_leave_the_others_alone():
    campaign = played(mutual_world(), [0.8] * 3, np.random.default_rng(0), 3, 150, delay="log-normal", median=DAY / 8)
    rows = campaign.engagements()
    belief = learn(
        seen(campaign, rows=rows[(rows.ad != 1) | rows.incentive.notna() | (rows.time < 2 * DAY)]), Priors(), 8, 1
    )
    assert belief.unloaded.tolist() == [False, True, False]
    assert [strength.value for strength in belief.strengths] == pytest.approx([0.8] * 3, rel=0.1)


def test_a_stuck_feed_keeps_in_flight_what_was_open_when_it_stopped():
    campaign = played(mutual_world(), [0.8] * 3, np.random.default_rng(0), 3, 150, delay="log-normal", median=DAY / 2)
    fresh = seen(campaign)
    stuck = replace(fresh, now=campaign.now + 2 * DAY)
    then, later = learn(fresh, Priors(), 8, 1), learn(stuck, Priors(), 8, 1)
    assert (then.unloaded.any(), later.unloaded.all()) == (False, True)
    assert sum(in_flight(stuck, later)) == pytest.approx(sum(in_flight(fresh, then)), rel=0.3)


@pytest.mark.parametrize("delay", ["log-normal", "exponential", "constant"])
@pytest.mark.parametrize("median", [600, DAY / 4, 2 * DAY])
def test_a_sound_feed_is_never_taken_for_unloaded_once_followers_have_shown(delay, median):
    campaign = played(mutual_world(), [0.8] * 3, np.random.default_rng(2), 3, 90, delay=delay, median=median)
    assert not learn(seen(campaign), Priors(), 8, 1).unloaded.any()
