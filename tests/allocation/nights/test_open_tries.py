"""What is pending, against every outcome of the tries on small graphs."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.world import World
from revmax_spark.allocation.nights.belief import Priors, learn
from revmax_spark.allocation.nights.observed import Observed
from revmax_spark.allocation.nights.open_tries import OpenTries
from revmax_spark.estimation.curves import Delay
from tests.allocation.nights.feeds import engaged
from tests.instances import arcs_with_chances, graph_of

EVEN = Delay(np.array([0.0, 1000]), np.array([0.0, 1]))


def pending(observed, priors, within=None):
    belief, chances = learn(observed, priors, 1, 1), np.zeros(observed.users)
    found = OpenTries(observed, belief, 0).pending(belief.estimate, within or np.inf)
    chances[found.users] = found.chances
    return chances


def enumerated(tries, within):
    """Each try (probability, age) has failed, shows within the horizon, or shows later. None has shown."""
    fates = [
        (1 - p, p * (min(age + within, 1000) - age) / 1000, p * max(1000 - age - within, 0) / 1000) for p, age in tries
    ]
    weights = {
        outcome: math.prod(own[fate] for own, fate in zip(fates, outcome, strict=True))
        for outcome in itertools.product(range(3), repeat=len(tries))
    }
    return sum(weight for outcome, weight in weights.items() if 1 in outcome) / sum(weights.values())


@pytest.mark.parametrize("within", [None, 150])
@pytest.mark.parametrize("number", range(6))
def test_the_chances_are_those_of_all_outcomes_in_which_nothing_has_shown(number, within):
    rng = np.random.default_rng(number)
    arcs = [arc for arc in itertools.permutations(range(8), 2) if rng.random() < 0.5]
    graph, times = graph_of(8, arcs, rng.choice([0, 0.1, 0.4, 0.7, 1], len(arcs))), rng.integers(0, 900, 4)
    ours = engaged(World(graph), range(4), [True, True, False, False], times=times)
    rival = engaged(World(graph), [4], [True], times=[100])
    found = pending(Observed([ours, rival], [[0, 1]], 8, 900), Priors(0.8, 0, EVEN, 1.5), within)
    strengths = 0.8 * np.array([1.5, 1.5, 1, 1])
    tries = [
        [(min(strengths[u] * p, 1), 900 - times[u]) for u, v, p in arcs_with_chances(graph) if v == user and u < 4]
        for user in range(5, 8)
    ]
    assert found == pytest.approx([0] * 5 + [enumerated(own, within or 1000) for own in tries], abs=1e-3)


def test_a_sure_try_that_is_long_overdue_is_given_up():
    seed = engaged(World(graph_of(2, [(0, 1)], [1.0])), [0], [True], times=[0])
    chances = [pending(Observed([seed], [[0]], 2, now), Priors(1, 0, EVEN))[1] for now in (0, 900, 999, 2000)]
    assert chances == pytest.approx([1, 1, 0.05, 0], abs=0.01)


def test_a_background_is_another_cause():
    world = World(graph_of(4, [(0, 1), (1, 2)], [1e-4, 0.5]))
    ad = replace(engaged(world, [0, 1], [False, False], times=[0, 500]), background=np.full(2, 1e-3))
    observed = Observed([ad], [[0]], 4, 500)
    assert pending(observed, Priors(1, 0, EVEN), 200) == pytest.approx([0, 0, 0.1, 0], abs=1e-4)
    belief = learn(observed, Priors(delay=EVEN), 1, 1)
    assert (belief.censuses[0].unexplained, belief.strengths[0].value) == (0, pytest.approx(1, abs=0.01))
