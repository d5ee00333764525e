"""Whom a paced night prefers."""

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark.allocation.nights.risk import _sure_engagements
from revmax_spark.model.diffusion import Diffusion
from tests.instances import arcs_with_chances, graph_of, random_arcs


@pytest.mark.parametrize("topics", [0, 2])
def test_sure_engagements_are_a_seeds_own_and_its_billed_followers(topics):
    rng = np.random.default_rng(topics)
    arcs, mixture = random_arcs(rng, 30, 120), (0.3, 0.7) if topics else (1.0,)
    graph, (gone, unbilled) = graph_of(30, arcs, rng.random((120, 2)) if topics else None), rng.random((2, 30)) < 0.3
    expected = (billed := ~gone & ~unbilled).astype(float)
    for source, follower, chance in arcs_with_chances(graph, mixture):
        expected[source] += billed[follower] * min(0.9 * 2 * chance, 1)
    found = _sure_engagements(graph, Diffusion.of(mixture, 0.9, 2, gone, unbilled))
    assert found == pytest.approx(expected, rel=2e-3)


def test_of_two_seeds_with_one_spread_a_last_night_takes_the_one_whose_own_followers_engage():
    """Each engages 6 users. The long shots are a little cheaper, so a run that is not paced takes them."""
    arcs, costs = [("old", "fan", 0.5)], {}
    for n in range(20):
        arcs += [(f"star{n}", f"fan{n}-{k}", 0.5) for k in range(10)]
        arcs += [(f"shot{n}", f"hub{n}", 0.1), *((f"hub{n}", f"crowd{n}-{k}", 1) for k in range(49))]
        costs |= {f"star{n}": 3, f"shot{n}": 2.8}
    given = {"costs": costs, "max_sets": 1 << 20, "tolerance": 0.02, "strength": 1}
    feed = pd.DataFrame({"advertiser": ["tea"], "user": ["old"], "incentive": [1.0]})
    once, paced = (revmax_spark.allocate(None, arcs, [("tea", 100, 1)], **given, delivered=own) for own in (None, feed))
    assert [set(run.to_pandas().user.str[:4]) for run in (once, paced)] == [{"shot"}, {"star"}]
    assert paced.summary["billable"] > 1.2 * once.summary["billable"]


def test_a_last_night_pays_more_for_sure_engagements_than_for_a_rare_cascade_that_would_be_given_away():
    """A long shot expects 21 engagements for next to nothing, and 99 times in 100 brings one."""
    arcs = [("old", "fan", 0.5), *(("hub", f"crowd{k}", 1) for k in range(1999))]
    arcs += [*((f"shot{n}", "hub", 0.01) for n in range(20)), *((f"sure{n}", "old", 0.5) for n in range(100))]
    costs = {f"shot{n}": 0.1 for n in range(20)} | {f"sure{n}": 0.6 for n in range(100)}
    feed = pd.DataFrame({"advertiser": ["tea"], "user": ["old"], "incentive": [1.0]})
    given = {"costs": costs, "max_sets": 1 << 17, "tolerance": 0.05, "strength": 1, "delivered": feed}
    assert revmax_spark.allocate(None, arcs, [("tea", 102, 1)], **given).summary["billable"] > 0.9 * 100 / 1.6
