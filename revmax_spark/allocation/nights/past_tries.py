"""The tries that the delivered engagements imply: who had a chance at whom, for how long, and how many succeeded.

The feed says who engaged, and not who persuaded whom. That decides the delays, and some of the tries, since nobody
tries a user who has engaged already. So a history is drawn at random among those that lead to exactly this feed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.nights.clock import Clock
from revmax_spark.allocation.nights.observed import Engaged, Observed
from revmax_spark.allocation.nights.persuasion import breadth_first, live_arcs
from revmax_spark.model.arrays import Array

# Probabilities are binned only to find those that a strength takes past 1, which none does below 1/32.
_BINS_PER_HALVING, _LARGEST, _BINS = 16, 8.0, 130
_SURE = 1 - 1e-6
_FAINTEST = 1e-30  # A hazard of 0 could leave an engagement without a cause.
_MOST_SHOWN = 0.8  # So that one nearly sure try that failed stands for at most four that succeeded.
_LEAST_UNTRIED = 0.1  # Of the users. Where nearly all were tried, the rest say little about other channels.


@dataclass(frozen=True)
class Tries:
    """One ad's, in one history."""

    successes: Array
    """By bin of the delay."""
    watched: Array
    """By bin of the probability and bin of the delay, the tries whose success would have been seen.
    There are two layers: their number, and the sum of their probabilities."""

    def exposure(self, strength: float) -> Array:
        """For each bin, the successes to expect if every delay fell into it."""
        return np.minimum(strength * self.watched[1], self.watched[0]).sum(axis=0)

    def expected(self, strengths: Array, shares: Array) -> Array:
        """The successes that each strength predicts, if these shares of the delays fall into the bins."""
        number, chances = self.watched @ shares
        return np.minimum(strengths[:, None] * chances[number > 0], number[number > 0]).sum(axis=1)


class Census(NamedTuple):
    """One ad's unpaid engagements."""

    followers: int
    unexplained: int
    """Those to whom no chain of engaged users leads from a seed, in order of time. They teach nothing."""
    late: int
    """Those to whom every such chain takes time."""
    late_by_chance: float
    """How many would seem late because they came from elsewhere, and happen to follow an engaged user."""
    out_of_order: int
    """The unexplained to whom a chain would lead, but for the times."""


class _Arcs(NamedTuple):
    """Between engaged users, as positions among the group's."""

    sources: Array
    targets: Array
    chances: Array
    possible: Array
    """Whether it may be the cause of the target's engagement. Seeds and a rival's users only cut a try short."""


def _ends(chances: Array, places: Array, weights: Array | float, bins: int) -> Array:
    """Tries by their probability and the edge at which the watch ended. One between two edges is split."""
    rows = np.clip(np.ceil(-_BINS_PER_HALVING * np.log2(chances / np.float32(_LARGEST))), 0, _BINS - 1)
    edge = np.minimum(places.astype(np.int64), bins - 1)
    cells, size, past = rows.astype(np.int64) * (bins + 1) + edge, _BINS * (bins + 1), places - edge
    shares = (1 - past) * weights, past * weights
    layers = [
        np.bincount(cells, shares[0] * each, size) + np.bincount(cells + 1, shares[1] * each, size)
        for each in (1, chances)
    ]
    return np.reshape(layers, (2, _BINS, bins + 1))


class History:
    """What one advertiser, or one group of rivals, has delivered, laid on the graph."""

    def __init__(self, observed: Observed, group: Sequence[int], clock: Clock, edges: Array, seed_strength: float):
        ads, self._edges, self._bins = [observed.ads[a] for a in group], edges, len(edges) - 1
        self._owners = np.repeat(np.arange(len(ads)), [len(ad.users) for ad in ads])
        self._ages, size = np.concatenate([clock.ages[a] for a in group]), len(self._owners)
        self._paid, self._watch = np.concatenate([ad.paid for ad in ads]), self._place(self._ages + 0.5)
        self._explained, self._background = np.zeros(size, np.bool_), np.zeros(size)
        self._unanswered_by = np.zeros(size)
        self._doubts_strays = np.array([ad.background is None for ad in ads])[self._owners]
        positions = np.full(observed.users, -1, np.int32)
        positions[np.concatenate([ad.users for ad in ads])] = np.arange(size)
        parts, self._unanswered, self.censuses = zip(
            *(self._lay(ad, number, positions, clock.tick, seed_strength) for number, ad in enumerate(ads)), strict=True
        )
        # Other channels are one more user, the last, with an arc to each follower.
        open_to = np.flatnonzero(self._explained & ~self._paid & (self._background > 0)).astype(np.int32)
        elsewhere = _Arcs(np.full_like(open_to, size), open_to, np.ones(len(open_to), np.float32), open_to >= 0)
        arcs = _Arcs(*map(np.concatenate, zip(*parts, elsewhere, strict=True)))
        # Tries that land in one tick take turns in this order, which must favour no rival.
        order = np.argsort(arcs.targets + np.random.default_rng(0).random(len(arcs.targets)) / 2)
        self._arcs = _Arcs(*(each[order] for each in arcs))
        gaps = np.append(self._ages, 0)[self._arcs.sources] - self._ages[self._arcs.targets]
        self._tied = (gaps == 0) & (self._arcs.sources < size)
        self._before, self._after = self._place(gaps - 0.5), self._place(gaps + 0.5)
        # A constant delay is not spread over its bin, so the tries of exactly that age meet the bin's whole share.
        self._bunched = gaps == self._constant_gap(gaps)
        self._before[self._bunched] = np.floor(self._before[self._bunched])
        self._after[self._bunched] = self._before[self._bunched] + 1

    def _constant_gap(self, gaps: Array) -> int:
        """The gap that could explain most followers, or -1."""
        causes = self._arcs.possible & (self._arcs.sources < len(self._owners))
        if not causes.any():
            return -1
        values, counts = np.unique(gaps[causes], return_counts=True)
        common = int(values[counts.argmax()])
        explained = len(np.unique(self._arcs.targets[causes & (gaps == common)]))
        return common if 2 * explained > np.count_nonzero(self._explained & ~self._paid) else -1

    def _place(self, ticks: Array) -> Array:
        """Among the edges: 2.5 is the middle of the third bin."""
        return np.interp(ticks, self._edges, np.arange(self._bins + 1)).astype(np.float32)

    def _lay(
        self, ad: Engaged, number: int, positions: Array, tick: float, seed_strength: float
    ) -> tuple[_Arcs, Array, Census]:
        """One ad's arcs to users who engaged no earlier, its tries at users who have not engaged, and its counts."""
        own = self._owners == number
        sources, followers, chances = ad.tries(seed_strength)
        sources, targets = sources + np.int32(np.searchsorted(self._owners, number)), positions[followers]
        inside, unpaid = targets >= 0, own & ~self._paid
        arcs = _Arcs(sources[inside], targets[inside], chances[inside], unpaid[targets[inside]])
        gaps, roots = self._ages[arcs.sources] - self._ages[arcs.targets], own & self._paid

        def reached(among: Array) -> Array:
            return breadth_first(arcs.sources[among], arcs.targets[among], roots)[0] >= 0

        if ad.background is not None:
            self._background[own] = ad.background[ad.users] * tick
            roots |= own & (self._background > 0)
        causes = arcs.possible & (gaps >= 0)
        explained, by_chance = reached(causes), 0.0
        self._explained |= explained
        if ad.background is None and (orphans := unpaid.sum() - len(np.unique(arcs.targets[causes]))):
            tried = np.count_nonzero(np.bincount(followers))
            share = orphans / max(len(positions) - tried, _LEAST_UNTRIED * len(positions))
            self._background[own], by_chance = share / (np.quantile(self._ages[own], 0.99) + 1), share * tried
        unexplained = int(np.count_nonzero(unpaid & ~explained))
        census = Census(
            int(unpaid.sum()),
            unexplained,
            int(np.count_nonzero(explained & ~reached(causes & (gaps == 0)))),
            float(by_chance),
            int(np.count_nonzero(reached(arcs.possible) & ~explained)) if unexplained else 0,
        )
        outside = ~inside & explained[sources]
        unanswered = _ends(chances[outside], self._watch[sources[outside]], 1.0, self._bins)
        self._unanswered_by += np.bincount(sources[outside], chances[outside], len(own))
        arcs = arcs._replace(possible=causes & explained[arcs.targets])
        return _Arcs(*(each[gaps >= 0] for each in arcs)), unanswered, census

    def _outcomes(self, hazards: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Which arcs caused an engagement, and which had their turn in the target's tick before it engaged."""
        arcs, size = self._arcs, len(self._owners)
        if not arcs.possible.any():
            return arcs.possible, arcs.possible
        # Only ties can form a cycle. Every other arc might as well come from one root.
        sources, roots = np.where(self._tied, arcs.sources, size), np.append(self._paid | ~self._explained, True)
        live = np.flatnonzero(arcs.possible)
        live = live[live_arcs(sources[live], arcs.targets[live], hazards[live], roots, rng)]
        turns, parents = breadth_first(sources[live], arcs.targets[live], roots)
        live = live[sources[live] == parents[arcs.targets[live]]]
        winners = live[np.diff(arcs.targets[live], prepend=-1) > 0]
        turns = turns[sources].astype(np.int64) * len(sources) + np.arange(len(sources))
        last = np.full(size, -1, np.int64)
        last[arcs.targets[winners]] = turns[winners]
        return turns == last[arcs.targets], turns <= last[arcs.targets]

    def tries(self, strengths: Array, shares: Array, rng: np.random.Generator) -> list[Tries]:
        """For each ad, in one history drawn at these strengths and with these shares of the delays in the bins."""
        arcs, cdf = self._arcs, np.append(0, np.cumsum(shares))
        bins = np.minimum(self._before.astype(np.int64), self._bins - 1)
        chances = np.minimum(strengths[self._owners[arcs.targets]] * arcs.chances, _SURE)
        waiting = 1 - chances * (cdf[bins] + shares[bins] * (self._before - bins))
        landing = np.where(self._bunched, shares[bins], (shares / np.diff(self._edges))[bins])
        hazards = -np.log1p(-np.minimum(chances * landing / waiting, _SURE))
        hazards = np.where(arcs.sources < len(self._owners), hazards, self._background[arcs.targets])
        won, tried = self._outcomes(np.maximum(hazards, _FAINTEST), rng)
        # A row that came from elsewhere may be wrong, or of a user who passes nothing on, so its tries are left out.
        teaches, strays = self._explained.copy(), arcs.targets[won & (arcs.sources == len(self._owners))]
        teaches[strays[self._doubts_strays[strays]]] = False
        teachers, found = np.append(np.where(teaches, self._owners, -1), -1)[arcs.sources], []
        for ad, table in enumerate(self._unanswered):
            own, users = np.flatnonzero(teachers == ad), self._owners == ad
            unanswered = table * (1 - self._unanswered_by[users & ~teaches].sum() / max(table[1].sum(), _FAINTEST))
            modelled, watch, succeeded = arcs.chances[own], self._watch[arcs.sources[own]], won[own]
            cut = np.where(tried[own], self._after[own], self._before[own])
            # A success is watched until now, although somebody else might have got there first had it failed. Each
            # try that was cut short stands for as many such successes as the odds that it would have shown by then.
            shown = np.minimum(strengths[ad] * modelled, 1) * np.interp(cut, np.arange(len(cdf)), cdf)
            short = np.where(succeeded, 0, 1 / (1 - np.minimum(shown, _MOST_SHOWN)))
            ends = unanswered + _ends(modelled, cut, short, self._bins) + _ends(modelled, watch, 1 - short, self._bins)
            watched = np.maximum(np.cumsum(ends[..., :0:-1], axis=-1)[..., ::-1], 0)
            found.append(Tries(np.bincount(bins[own[succeeded]], minlength=self._bins), watched))
        return found
