"""Held-out scores and baselines, against loops over single exposures."""

import math

import numpy as np
import pytest
from scipy import stats

from revmax_spark.learning import baselines, scores

ARCS, TOPICS = 6, 2
FOLLOWERS = np.array([0, 0, 0, 1, 1, 2])


def random_trials(random_seed, items=150):
    """For each follower and item: the arcs that exposed it, the topic, and whether the follower acted."""
    random = np.random.default_rng(random_seed)
    truth, trials = random.uniform(0.02, 0.4, (ARCS, TOPICS)), []
    for _ in range(items):
        topic = int(random.integers(TOPICS))
        for follower in range(3):
            if arcs := [arc for arc in np.flatnonzero(follower == FOLLOWERS) if random.random() < 0.5]:
                trials.append((arcs, topic, any(random.random() < truth[arc, topic] for arc in arcs)))
    return trials


def outcomes_of(p, trials):
    """An Outcomes for each topic."""
    sums = np.zeros((TOPICS, 4, ARCS))
    for arcs, topic, acted in trials:
        sums[topic, 0, arcs] += 1
        if acted:
            shares = scores.success_shares(-np.log(1 - p[arcs, topic]), np.zeros(len(arcs), int))
            sums[topic][1:, arcs] += [np.ones(len(arcs)), *shares]
    return [scores.Outcomes(*own) for own in sums]


def scores_of(p, trials):
    found = scores.Scores(FOLLOWERS)
    for own, outcomes in zip(p.T, outcomes_of(p, trials), strict=True):
        found.add(-np.log(1 - own), outcomes)
    return found


def tally_of(trials):
    degrees = np.bincount(FOLLOWERS)[FOLLOWERS]
    failures = np.bincount([arc for arcs, _, acted in trials for arc in arcs if not acted])
    successes = np.array([(degrees[arcs[0]], len(arcs)) for arcs, _, acted in trials if acted])
    return np.vstack([baselines.failures_tally(degrees, failures), baselines.successes_tally(*successes.T)])


def slow_loss(p, trials):
    resisted = [(math.prod(1 - p[arc, topic] for arc in arcs), acted) for arcs, topic, acted in trials]
    return -sum(math.log(1 - chance if acted else chance) for chance, acted in resisted)


@pytest.mark.parametrize("random_seed", range(3))
def test_scores_agree_with_a_loop_over_exposures(random_seed):
    trials = random_trials(random_seed)
    p = np.random.default_rng(random_seed).choice([0.005, 0.05, 0.2, 0.25, 0.6], (ARCS, TOPICS))
    found = scores_of(p, trials).entry()
    rows = [
        (p[arc, topic], acted, acted * p[arc, topic] / (1 - np.prod(1 - p[arcs, topic])))
        for arcs, topic, acted in trials
        for arc in arcs
    ]
    predicted, acted, credited = map(np.array, zip(*rows, strict=True))
    ranked = stats.mannwhitneyu(predicted[acted], predicted[~acted]).statistic
    assert found["log_loss"] == pytest.approx(slow_loss(p, trials) / len(rows))
    assert found["auc"] == pytest.approx(ranked / acted.sum() / (~acted).sum())
    assert sum(band["exposures"] for band in found["calibration"]) == len(rows)
    for band in found["calibration"]:
        inside = (band["from"] <= predicted) & (predicted < band["to"])
        assert (band["predicted"], band["observed"]) == pytest.approx(
            (predicted[inside].mean(), credited[inside].mean())
        )


def test_no_other_constant_or_scale_fits_better_than_the_baselines():
    trials = random_trials(2)
    tally, ones = tally_of(trials), np.ones((ARCS, TOPICS))
    cascade = ones / np.array([3, 3, 3, 2, 2, 1])[:, None]
    for scale, shape in ((baselines.best_constant(tally), ones), (baselines.best_cascade_scale(tally), cascade)):
        others = [slow_loss(other * shape, trials) for other in np.linspace(0.01, 0.99, 50)]
        assert slow_loss(scale * shape, trials) <= min(others)


def test_the_gain_has_the_standard_error_of_a_sum_over_followers():
    trials = random_trials(3)
    blind, aware = np.full((ARCS, TOPICS), 0.2), np.tile([0.1, 0.3], (ARCS, 1))
    own = [[trial for trial in trials if FOLLOWERS[trial[0][0]] == follower] for follower in range(3)]
    saved = [slow_loss(blind, each) - slow_loss(aware, each) for each in own]
    expected = {"log_loss": sum(saved) / 100, "standard_error": 3 * stats.sem(saved) / 100}
    assert scores.gain(scores_of(blind, trials).losses - scores_of(aware, trials).losses, 100) == pytest.approx(
        expected
    )
