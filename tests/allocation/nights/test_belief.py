"""The strength and the delay that are read from a feed, in worlds where both are known."""

import itertools

import numpy as np
import pandas as pd
import pytest

from benchmarks.timed_world import DAY
from benchmarks.world import World
from revmax_spark.allocation.nights.belief import Priors, learn
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.estimation.strength import Strength
from tests.allocation.nights.feeds import engaged, mutual_world, played, seen
from tests.instances import graph_of

pytestmark = pytest.mark.statistical


def belief_in(strengths, timing="times", priors=None, **shape):
    observed = seen(played(mutual_world(), strengths, np.random.default_rng(0), **shape), timing)
    belief = learn(observed, priors or Priors(), 32, 1)
    return belief, OpenTries(observed, belief, 0).pending(belief.estimate).chances.sum()


def calibration(strengths, campaigns, timing="times", priors=None, **shape):
    """A row for each campaign, about its first ad."""
    rng, rows = np.random.default_rng(1), []
    for number in range(campaigns):
        campaign = played(mutual_world(), strengths, rng, **shape)
        observed = seen(campaign, timing)
        belief, in_flight = learn(observed, priors or Priors(), 32, number), len(campaign.in_flight(0))
        tries, found = OpenTries(observed, belief, 0), belief.strengths[0]
        chances = [tries.pending(each).chances for each in belief.draws]
        counts = [np.count_nonzero(rng.random(len(each)) < each) for each in chances]
        rows.append(
            {
                "strength": found.value / strengths[0],
                "held": found.low <= strengths[0] <= found.high,
                "in_flight": in_flight,
                "pending": tries.pending(belief.estimate).chances.sum(),
                "pending_held": np.percentile(counts, 5) <= in_flight <= np.percentile(counts, 95),
                "median": belief.delay.median,
            }
        )
    return pd.DataFrame(rows).mean()


@pytest.mark.parametrize("strength", [0.7, 1.0, 1.3])
@pytest.mark.parametrize("ads", [1, 2], ids=["one ad", "rivals over three nights"])
def test_without_delay_the_estimate_has_little_bias_and_its_interval_holds_the_truth(ads, strength):
    found = calibration([strength] * ads, 15, "nights", rivals=True, nights=2 * ads - 1)
    assert found.strength == pytest.approx(1, abs=0.05)
    assert (found.held >= 0.8, found.pending, found["median"]) == (True, 0, 0)


@pytest.mark.parametrize("nights", [1, 4])
@pytest.mark.parametrize("delay", ["log-normal", "exponential", "pareto", "constant"])
def test_strength_delay_and_what_is_pending_are_learnt_together(delay, nights):
    campaigns = 8 if delay == "pareto" else 3  # Under a tail with no mean, one campaign's median is a third off.
    found = calibration([0.85] * 5, campaigns, delay=delay, median=0.7 * DAY, nights=nights, seeds=150)
    error = 0.25 if nights == 1 else 0.08
    assert found.strength == pytest.approx(1, abs=error)
    assert found["median"] == pytest.approx(0.7 * DAY, rel=2 * error)
    assert found.pending == pytest.approx(found.in_flight, rel=0.15 + error)
    assert min(found.held, found.pending_held) > 0.6


def test_rivals_who_take_most_users_cut_each_other_short_and_seeds_may_be_stronger():
    shape = {"delay": "log-normal", "median": DAY / 8, "nights": 2, "rivals": True, "seed_strength": 2}
    belief, _ = belief_in([1.6, 1.6], priors=Priors(seed_strength=2), **shape)
    assert (belief.strengths[0].value, belief.delay.median) == pytest.approx((1.6, DAY / 8), rel=0.08)


@pytest.mark.parametrize("median", [0.74 * DAY, 0.8 * DAY])
def test_tries_that_land_together_after_a_constant_delay_take_turns(median):
    belief, _ = belief_in([1.0] * 4, delay="constant", median=median, seeds=200)
    assert belief.strengths[0].value == pytest.approx(1, abs=0.04)


def test_the_first_night_of_a_slow_campaign_leaves_a_doubt_in_which_stronger_is_slower():
    belief, _ = belief_in([0.85] * 3, delay="log-normal", median=2 * DAY, seeds=100)
    strengths, shown = np.log([(each.strengths[0], each.delay.cdf(DAY)) for each in belief.draws]).T
    assert belief.strengths[0].high > 1.8 * belief.strengths[0].low
    assert np.corrcoef(strengths, shown)[0, 1] < -0.9


def test_nights_and_whole_days_show_late_engagements_alike():
    found = calibration([0.85] * 5, 3, "nights", delay="log-normal", median=DAY / 2, nights=4, seeds=150)
    assert found.strength == pytest.approx(1, abs=0.12)
    assert found.pending == pytest.approx(found.in_flight, rel=0.4)
    nights, days = (belief_in([0.85], timing, delay="log-normal", nights=2)[0] for timing in ("nights", "days"))
    assert (nights.late_without_times, days.late_without_times, nights.strengths) == (True, False, days.strengths)


@pytest.mark.parametrize("timing", ["times", "days", "nights", None])
def test_a_feed_with_no_sign_of_delay_has_nothing_pending(timing):
    belief, pending = belief_in([0.7, 0.7], timing, nights=3 if timing else 1, seeds=150)
    assert (belief.delay_basis, belief.delay.p90, pending, belief.late_without_times) == ("none", 0, 0, False)
    assert belief.strengths[0].value == pytest.approx(0.7, rel=0.08)


def test_an_expected_delay_counts_until_the_feed_corrects_it():
    assert belief_in([1], "nights", Priors(delay=DAY), delay="log-normal")[1] > 30
    belief, pending = belief_in([0.7], priors=Priors(delay=DAY), delay="exponential", median=600, seeds=150)
    assert (belief.delay.median, pending) == (pytest.approx(600, rel=0.2), pytest.approx(0, abs=2))


def test_a_given_strength_is_kept_and_a_wrong_one_is_not_taken_for_a_delay():
    belief, pending = belief_in([0.6], priors=Priors(1.2), delay="log-normal", median=600, seeds=150)
    assert (belief.strengths, {each.strengths[0] for each in belief.draws}) == ([Strength(1.2)], {1.2})
    assert pending < 5


@pytest.mark.parametrize(("delay", "timing"), [("log-normal", "times"), ("none", "nights")])
def test_other_channels_and_wrong_times_do_not_wreck_the_fit(delay, timing):
    rng = np.random.default_rng(0)
    campaign = played(mutual_world(20_000), [0.8], rng, nights=4, seeds=400, delay=delay, median=DAY / 4)
    rows = campaign.engagements()
    others = rng.choice(np.setdiff1d(np.arange(20_000), rows.user), len(rows) // 10, replace=False)
    dirty = pd.concat([rows, pd.DataFrame({"ad": 0, "user": others, "time": rng.uniform(0, 4 * DAY, len(others))})])
    dirty.iloc[rng.choice(len(rows), 5), 3] = [0, 0, DAY, 3 * DAY, -1e9 * (timing == "times")]
    clean, found = (learn(seen(campaign, timing, each), Priors(), 1, 1) for each in (rows, dirty))
    assert found.strengths[0].value == pytest.approx(clean.strengths[0].value, rel=0.06)
    assert found.delay.p90 == pytest.approx(clean.delay.p90, rel=0.25)


def test_times_that_are_not_those_of_engaging_are_left_aside():
    campaign = played(mutual_world(), [0.7], np.random.default_rng(0), seeds=150)
    rows = campaign.engagements()
    belief = learn(seen(campaign, rows=rows.assign(time=rows.incentive.notna() * 3600.0)), Priors(), 1, 1)
    assert (belief.clock.timing, belief.strengths[0].value) == ("none", pytest.approx(0.7, rel=0.1))


def test_thin_evidence_leans_toward_the_model_and_says_how_thin_it_is():
    world = mutual_world()
    seed = engaged(world, np.flatnonzero(np.diff(world.starts) == 2)[:1], [True])
    (found,) = learn(Observed([seed], [[0]], 2000), Priors(), 1, 1).strengths
    assert found.low < 0.65 < 0.85 < found.value <= 1 < 1.4 < found.high


def test_ads_share_a_strength_unless_they_plainly_differ_or_a_spread_is_given():
    alike, unlike, spread = (
        [each.value for each in belief_in(strengths, None, priors, seeds=150)[0].strengths]
        for strengths, priors in [([0.8] * 3, None), ([0.5, 0.9, 1.4], None), ([0.8] * 3, Priors(None, 0.2))]
    )
    assert (len(set(alike)), len(set(spread)), alike[0]) == (1, 3, pytest.approx(0.8, rel=0.08))
    assert unlike == pytest.approx([0.5, 0.9, 1.4], rel=0.2)


def test_an_ad_with_no_evidence_is_one_more_of_the_population():
    observed = seen(played(mutual_world(), [0.6] * 6, np.random.default_rng(0), seeds=100), None)
    ads = [*observed.ads, engaged(mutual_world(), [], [])]
    new = learn(Observed(ads, [[a] for a in range(7)], 2000), Priors(strength_spread=0.2), 1, 1).strengths[6]
    assert new.value == pytest.approx(0.62, rel=0.08)
    assert np.log(new.high / new.low) / 3.92 == pytest.approx(0.2 * (1 + 1 / 6) ** 0.5, rel=0.1)


def test_before_any_delivery_the_draws_are_the_prior():
    nothing = Observed([engaged(mutual_world(), [], [])] * 2, [[0], [1]], 2000)
    belief, plain = learn(nothing, Priors(0.8, 0.25, 7200), 200, 1), learn(nothing, Priors(), 4, 1)
    logs = np.log([each.strengths for each in belief.draws])
    assert (np.exp(logs.mean()), logs.std(), belief.delay.median) == pytest.approx((0.8, 0.25, 7200), rel=0.02)
    assert np.percentile([each.delay.median for each in belief.draws], [25, 75]) == pytest.approx([5e3, 1e4], rel=0.25)
    assert {(*each.strengths, each.delay.p90) for each in plain.draws} == {(1, 1, 0)}


def test_users_whom_no_chain_reaches_are_counted_and_teach_nothing():
    world = World(graph_of(6, [(0, 1), (0, 2), (3, 4), (4, 3), (4, 5)], constant=0.5))
    plain, stray = (
        learn(Observed([engaged(world, users, np.equal(users, 0))], [[0]], 6), Priors(), 1, 1)
        for users in ([0, 1], [0, 1, 3, 4])
    )
    assert (plain.censuses[0][:2], stray.censuses[0][:2], plain.strengths) == ((1, 0), (3, 2), stray.strengths)


def test_a_user_whom_two_rivals_both_claim_is_explained_for_each():
    world = World(graph_of(3, [(0, 2), (1, 2)], constant=0.5))
    belief = learn(Observed([engaged(world, [seed, 2], [True, False]) for seed in (0, 1)], [[0, 1]], 3), Priors(), 1, 1)
    assert [each[:2] for each in belief.censuses] == [(1, 0), (1, 0)]


def test_mutual_followers_with_a_faint_way_in_are_explained():
    world = World(graph_of(4, [(0, 1), (1, 2), (2, 1), (3, 0)], [0.05, 0.5, 0.5, 0.1]))
    observed = Observed([engaged(world, [0, 1, 2], [True, False, False])], [[0]], 4)
    assert len({learn(observed, Priors(), 1, number).strengths[0].value for number in range(10)}) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", range(24))
def test_any_small_history_gives_a_sound_belief_and_the_same_one_again(number):
    rng = np.random.default_rng(number)
    arcs = [(0, 1), *(arc for arc in itertools.permutations(range(7), 2) if arc != (0, 1) and rng.random() < 0.4)]
    world, ads = World(graph_of(7, arcs, rng.choice([0, 1e-6, 0.05, 0.5, 1], len(arcs)))), []
    for users in (rng.permutation(7)[: rng.integers(8)] for _ in range(2)):
        when = rng.integers(0, 1 + number % 3, len(users))
        timing = [{}, {"nights": when}, {"times": when * rng.choice([0.5, DAY])}, {}][number % 4]
        ads.append(engaged(world, users, rng.random(len(users)) < 0.3, **timing))
    observed = Observed(ads, [[1, 0]] if rng.random() < 0.5 else [[1], [0]], 7, rng.choice([None, 3 * DAY]))
    priors = Priors(rng.choice([None, 0.7]), rng.choice([0, 0.3]), rng.choice([None, None, 600]), rng.choice([1, 3]))
    belief = learn(observed, priors, 3, number)
    for scenario, ad in itertools.product((belief.estimate, *belief.draws), range(2)):
        users, chances = vars(OpenTries(observed, belief, ad).pending(scenario)).values()
        assert 0 < scenario.strengths[ad] < 25
        assert 0 <= scenario.delay.median <= scenario.delay.p90 < np.inf
        assert ((chances > 0) & (chances <= 1) & ~np.isin(users, ads[ad].users)).all()
    if number < 4:
        assert learn(observed, priors, 3, number).draws[2].strengths.tolist() == belief.draws[2].strengths.tolist()
