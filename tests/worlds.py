"""Cascades and races from the model's definition: every outcome of a small one, and one outcome of a large one."""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.instances import arcs_with_chances, graph_of


def as_it_stands(graph, mixture=(1.0,), strength=1.0, engaged=()):
    """A graph of one topic with the probabilities scaled, and no arc into or out of an engaged user."""
    arcs = list(arcs_with_chances(graph, mixture))
    chances = [0 if {source, follower} & set(engaged) else min(strength * p, 1) for source, follower, p in arcs]
    return graph_of(graph.users, [arc[:2] for arc in arcs], chances)


def _winners(tries):
    """From a user's tries (ad, probability) in one step: the chance that each ad, or None, keeps the user."""
    chances = collections.Counter()
    for outcome in itertools.product([False, True], repeat=len(tries)):
        weight = math.prod(p if hit else 1 - p for (_, p), hit in zip(tries, outcome, strict=True))
        successful = [ad for (ad, _), hit in zip(tries, outcome, strict=True) if hit] or [None]
        for ad in successful:
            chances[ad] += weight / len(successful)
    return [(ad, chance) for ad, chance in chances.items() if chance > 0]


def exact_outcomes(graphs, seed_lists, billed=None, arriving=()):
    """The probability of each tuple of engagements, when ads race, each on its own graph of one topic.

    `billed` has the users who count, for each ad. `arriving` has (user, ad, chance) for tries beside the seeds' own.
    """
    arcs, ads = [list(arcs_with_chances(graph)) for graph in graphs], range(len(graphs))

    @functools.cache
    def onwards(taken, tries):
        if not tries:
            return {(0,) * len(ads): 1.0}
        by_user, outcomes = collections.defaultdict(list), collections.Counter()
        for user, ad, p in tries:
            by_user[user].append((ad, p))
        for step in itertools.product(*map(_winners, by_user.values())):
            won = {user: ad for user, (ad, _) in zip(by_user, step, strict=True) if ad is not None}
            gone, counts = (
                taken.union(won),
                collections.Counter(ad for user, ad in won.items() if not billed or user in billed[ad]),
            )
            following = [(v, ad, p) for ad in ads for u, v, p in arcs[ad] if won.get(u) == ad and v not in gone and p]
            following += [each for each in arriving if not taken and each[0] not in gone]
            for later, chance in onwards(gone, tuple(sorted(following))).items():
                outcomes[tuple(later[ad] + counts[ad] for ad in ads)] += chance * math.prod(p for _, p in step)
        return outcomes

    seeds = tuple((int(user), ad, 1.0) for ad in ads for user in seed_lists[ad])
    return onwards(frozenset(), seeds) if seeds else onwards(frozenset([None]), tuple(arriving))


def exact_means(graphs, seed_lists):
    return sum(chance * np.array(sizes) for sizes, chance in exact_outcomes(graphs, seed_lists).items())


def assert_drawn_from(sizes, outcomes):
    """`sizes` has a row for each run."""
    seen = collections.Counter(map(tuple, sizes.tolist()))
    assert set(seen) <= set(outcomes)
    counts, chances = np.array([(seen[outcome], min(chance, 1)) for outcome, chance in outcomes.items()]).T
    tails = np.minimum(stats.binom.cdf(counts, len(sizes), chances), stats.binom.sf(counts - 1, len(sizes), chances))
    assert tails.min() > 1e-6


def one_race(graph, chances, seed_lists, rng, engaged=()):
    """Each ad's users in one campaign. `chances` has a row for each ad, in the graph's order of arcs."""
    followers, nobody = np.repeat(np.arange(graph.users), np.diff(graph.offsets)), len(seed_lists)
    owners = np.full(graph.users, -1)
    owners[np.array(engaged, int)] = nobody
    for ad, seeds in enumerate(seed_lists):
        owners[seeds] = ad
    fresh = (owners >= 0) & (owners < nobody)
    while fresh.any():
        tried = np.flatnonzero(fresh[graph.sources] & (owners[followers] < 0))
        hits = rng.permutation(tried[rng.random(len(tried)) < chances[owners[graph.sources[tried]], tried]])
        owners[followers[hits]] = owners[graph.sources[hits]]
        fresh = np.bincount(followers[hits], minlength=graph.users) > 0
    return [np.flatnonzero(owners == ad) for ad in range(nobody)]


def chances_of(graph, mixture=(1.0,)):
    return np.array([p for _, _, p in arcs_with_chances(graph, mixture)])


class Campaigns(NamedTuple):
    """Every way that one ad's campaign can end, with its probability."""

    chances: np.ndarray
    billed: np.ndarray
    reach: np.ndarray
    accepted: np.ndarray
    """A column for each offer."""

    def mean(self):
        return float(self.chances @ self.billed)

    def outcomes(self):
        return {(size,): chance for size, chance in enumerate(np.bincount(self.billed, self.chances)) if chance > 0}


def exact_campaigns(graph, mixture, offers, strength=1.0, seed_strength=1.0, pending=None, gone=(), billed=None):
    """By flipping every coin. `offers` and `pending` give a chance for each user that they name."""
    starts = [*offers.items(), *(pending or {}).items()]
    arcs = [arc for arc in arcs_with_chances(graph, mixture) if not set(arc[:2]) & set(gone)]
    live = np.array(list(itertools.product([False, True], repeat=len(arcs)))).reshape(1 << len(arcs), -1)
    counted, found = np.isin(range(graph.users), range(graph.users) if billed is None else billed), []
    for on in itertools.product([False, True], repeat=len(starts)):
        weight = math.prod(p if hit else 1 - p for (_, p), hit in zip(starts, on, strict=True))
        seeds = set(itertools.compress(offers, on))
        chances = np.array([min(p * strength * (seed_strength if u in seeds else 1), 1) for u, _, p in arcs])
        engaged = np.zeros((len(live), graph.users), bool)
        engaged[:, [user for user, _ in itertools.compress(starts, on) if user not in gone]] = True
        for _, (arc, (source, follower, _)) in itertools.product(range(graph.users), enumerate(arcs)):
            engaged[:, follower] |= engaged[:, source] & live[:, arc]
        weights = weight * np.where(live, chances, 1 - chances).prod(axis=1)
        found.append(
            (weights, engaged[:, counted].sum(axis=1), engaged.sum(axis=1), np.tile(on[: len(offers)], (len(live), 1)))
        )
    return Campaigns(*map(np.concatenate, zip(*found, strict=True)))
