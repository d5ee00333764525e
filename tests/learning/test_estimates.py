"""The learner's arithmetic, against loops over every user and item, and general-purpose optimisers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from revmax_spark.estimation.factors import FIRST_SHAPE, Tally, next_shape
from revmax_spark.learning import evidence
from revmax_spark.learning.actions import Actions
from revmax_spark.learning.calendar import PERIODS, Calendar
from revmax_spark.learning.credit import Common, ItemEstimates, Rates, credit_piece
from revmax_spark.learning.time_bins import TimeBins, gap_histogram, tick_of
from tests.instances import graph_of

USERS, ITEMS, END, DAY = 12, 15, 40, 86_400


def random_case(random):
    """Some users follow more users than an item has, and some fewer."""
    arcs = {(u, v) for u, v in itertools.permutations(range(USERS), 2) if random.random() < v / USERS}
    times = [{user: random.integers(END) for user in np.unique(random.integers(USERS, size=6))} for _ in range(ITEMS)]
    user, time = np.array([each for own in times for each in own.items()]).T
    items = pd.DataFrame({"name": list(map(str, range(ITEMS))), "topic": None})
    return graph_of(USERS, sorted(arcs)), times, Actions(user, time, np.cumsum([0, *map(len, times)]), items)


def pieces(graph, actions, bins):
    view = evidence.View(None, (), 1, bins, None, 0, END, END)
    return list(evidence.pieces_of(view, {"offsets": graph.offsets, "sources": graph.sources}, actions))


@pytest.mark.parametrize("random_seed", range(3))
def test_credits_and_exposures_agree_with_a_loop_over_every_user_and_item(random_seed):
    random, bins = np.random.default_rng(random_seed), TimeBins.covering(END, 1, None)
    graph, times, actions = random_case(random)
    ends = list(zip(graph.sources, np.repeat(range(USERS), np.diff(graph.offsets)), strict=True))
    followee, follower, alone = random.uniform(0.1, 0.5, (3, USERS))
    hazards = np.array([followee[u] * follower[v] for u, v in ends])
    delays, ages = (np.pad(random.dirichlet(np.ones(len(bins) - 2)), 1) for _ in range(2))
    (piece,) = pieces(graph, actions, bins)
    by_user = np.array([followee, follower, np.bincount(graph.sources, hazards, USERS), alone, alone])
    common = Common(
        delays, ages, np.ones((PERIODS, len(bins))), 2.0, 1e12, 1e12, np.array([alone.sum()])
    )  # Such shapes keep items' factors at 1.
    rates = Rates(*by_user[:, piece.pairs], hazards[piece.cells])
    found, _ = credit_piece(piece, bins, common, rates, ItemEstimates(*np.ones((4, ITEMS))))

    credit, exposure, own_credit, own_exposure = (np.zeros(size) for size in (len(ends), len(ends), USERS, USERS))
    for acted, user in itertools.product(times, range(USERS)):
        birth, until, pulls = min(acted.values()), acted.get(user, END), np.zeros(len(ends))
        own_exposure[user] += (np.cumsum(ages) - ages / 2)[bins.of(until - birth)]
        for arc, (src, dst) in enumerate(ends):
            if dst == user and acted.get(src, END) < until:
                boost, delay = 2 if acted[src] == birth else 1, bins.of(until - acted[src])
                within = boost * hazards[arc] * delays[delay]
                lasted = stats.truncexpon(within).mean() / within if user in acted else 0.5
                exposure[arc] += boost * (delays[:delay].sum() + lasted * delays[delay])
                pulls[arc] = boost * hazards[arc] * bins.density(delays)[delay]
        if acted.get(user, birth) > birth:
            own = alone[user] * bins.density(ages)[bins.of(until - birth)]
            credit += pulls / (own + pulls.sum())
            own_credit[user] += own / (own + pulls.sum())

    def dense(keys, values, size):
        return np.bincount(keys, values, size)

    whole = dense(piece.pairs, found.pair_exposure, USERS)[graph.sources]
    assert dense(piece.cells, found.cell_credit, len(ends)) == pytest.approx(credit)
    assert whole - dense(piece.cells, found.cell_unused, len(ends)) == pytest.approx(exposure, rel=1e-4)
    assert dense(piece.pairs, found.pair_credit, USERS) == pytest.approx(own_credit)
    assert found.background_exposure - dense(piece.pairs, found.pair_unused, USERS) == pytest.approx(own_exposure)
    assert (
        found.delay_exposure.sum(axis=0) @ delays
        == pytest.approx(hazards @ exposure, rel=1e-4)
        == found.seeds[1] @ [1, 2]
    )
    assert found.age_exposure.sum(axis=0) @ ages == pytest.approx(alone @ own_exposure)


def test_pieces_hold_whole_items_and_every_match_once(monkeypatch):
    graph, _, actions = random_case(np.random.default_rng(1))
    (whole,) = pieces(graph, actions, TimeBins.covering(END, 1, None))
    monkeypatch.setattr(evidence, "_MATCHES_IN_A_PIECE", 20)
    parts = pieces(graph, actions, TimeBins.covering(END, 1, None))
    assert len(parts) > 2
    for of in (lambda p: p.cells[p.cell], lambda p: p.pairs[p.pair[p.cause]], lambda p: p.life[p.item[p.effect]]):
        assert np.concatenate([of(part) for part in parts]).tolist() == of(whole).tolist()


def test_the_placebo_keeps_each_items_users_and_times():
    _, times, actions = random_case(np.random.default_rng(2))
    placebo = actions.shuffled()
    assert [sorted(own) for own in np.split(placebo.time, actions.starts[1:-1])] == [sorted(t.values()) for t in times]
    assert (placebo.time != actions.time).mean() > 0.5


def settled_shape(tally):
    shape = FIRST_SHAPE
    for _ in range(30):
        shape = next_shape(shape, tally.slopes(shape))
    return shape


@pytest.mark.parametrize("truth", [0.7, 3, 10])
def test_with_sure_credits_the_shape_is_the_negative_binomials(truth):
    random = np.random.default_rng(1)
    expected = random.uniform(0.5, 5, 5000)
    counts = random.poisson(expected * random.gamma(truth, 1 / truth, 5000)).astype(float)
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(counts, k, k / (k + expected)).sum(), bounds=(0.1, 100), method="bounded"
    )
    assert settled_shape(Tally(counts, counts, expected)) == pytest.approx(best.x, rel=0.06)


def test_one_lucky_exposure_moves_a_factor_a_little_and_does_not_vouch_for_itself():
    tally = Tally(np.ones(1), np.ones(1), np.full(1, 0.01))
    assert tally.factors(1.0) == pytest.approx(2 / 1.01)
    assert tally.factors(1.0) * tally.without_own(1.0) == pytest.approx(1 / 1.01)


def test_waits_land_in_the_periods_that_random_ones_do():
    random, bins, calendar = np.random.default_rng(1), TimeBins.covering(6300, 1, None), Calendar.covering(0, 6300, 1)
    for period, wait in ((0, 3), (10, 15), (40, 22), (60, 16)):
        starts = calendar.start + calendar.length * (period + random.random(100_000))
        ends = starts + random.uniform(*bins.true_edges[wait - 1 : wait + 1], len(starts))
        seen = np.bincount(calendar.periods_of(ends[ends <= 6300.5]), minlength=PERIODS)
        assert calendar.landings(bins)[period, wait] == pytest.approx(seen / seen.sum(), abs=0.01)


def test_months_of_any_length_and_days_with_a_clock_change_are_one_tick():
    months = DAY * np.array([28, 30, 31, 31, 59, 61, 62] * 10)
    bins = TimeBins.covering(1000 * DAY, tick_of(gap_histogram(months)), None)
    assert bins.of(DAY * np.array([0, 28, 31, 59])).tolist() == [0, 1, 1, 2]
    assert tick_of(gap_histogram(np.array([3600] + [DAY] * 200))) == DAY
