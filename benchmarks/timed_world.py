"""A plain world in which tries take time and offers may be declined. It shares no sampling code with the package.

When a user engages, a coin and a delay are drawn for each arc out of them, and the successes wait in one queue.
"""

import heapq
from dataclasses import dataclass

import numpy as np
import pandas as pd

DAY, START = 86_400.0, 1_735_689_600
DELAYS = {
    "none": lambda rng, count: np.zeros(count),
    "constant": lambda rng, count: np.ones(count),
    "log-normal": lambda rng, count: rng.lognormal(0, 1, count),
    "exponential": lambda rng, count: rng.exponential(1 / np.log(2), count),
    "pareto": lambda rng, count: rng.pareto(0.8, count) / (2 ** (1 / 0.8) - 1),
    "two-humped": lambda rng, count: rng.lognormal(0, 0.5, count) * rng.choice([1 / 8, 8], count),
}
"""Each has a median of 1, but for the first. The Pareto delay (Lomax's form) has no mean."""


@dataclass(frozen=True)
class Ad:
    name: str
    strength: float = 1.0
    mixture: tuple = (1.0,)
    rival_group: str | None = None
    shown_to: np.ndarray | None = None
    """A mask over the users, as is `pays_for`. None is everybody."""
    pays_for: np.ndarray | None = None


def willing_users(world, share, rng, large_share=None):
    """Who accepts offers, from any advertiser. With `large_share`, the chance falls to that, evenly in the logarithm
    of the number of followers, from one follower to a hundred."""
    size = np.clip(np.log10(np.maximum(np.diff(world.starts), 1)) / 2, 0, 1)
    return rng.random(world.graph.users) < share + (0 if large_share is None else (large_share - share) * size)


class TimedWorld:
    """One campaign on a `World`. Times are seconds, and the users are numbered as the graph's."""

    def __init__(self, world, ads, rng, delay="none", median=DAY, willing=None, seed_strength=1.0, start=0.0):
        self.world, self.ads, self.now, self._rng = world, ads, start, rng
        self._delay, self._median, self._willing, self._seed_strength = DELAYS[delay], median, willing, seed_strength
        self._chances = {mixture: world.chances(mixture) for mixture in {ad.mixture for ad in ads}}
        groups = {}
        self._taken = [groups.setdefault(ad.rival_group or a, set()) for a, ad in enumerate(ads)]
        self._queue, self.rows, self.refusals = [], [], []

    def _engage(self, a, user, time, incentive=np.nan, generation=0):
        ad, arcs = self.ads[a], slice(self.world.starts[user], self.world.starts[user + 1])
        self._taken[a].add(user)
        self.rows.append((a, user, incentive, time))
        strength = ad.strength * (1 if np.isnan(incentive) else self._seed_strength)
        chances = self._chances[ad.mixture][arcs]
        hits = self.world.followers[arcs][self._rng.random(len(chances)) < strength * chances]
        if ad.shown_to is not None:
            hits = hits[ad.shown_to[hits]]
        if len(hits):
            times = time + self._median * self._delay(self._rng, len(hits))
            # Ties go to the earlier generation, and then by lot, as in a race without delays.
            for at, lot, follower in zip(times, self._rng.random(len(hits)), hits.tolist(), strict=True):
                heapq.heappush(self._queue, (float(at), generation + 1, lot, a, follower))

    def offer(self, a, users, incentives):
        """The willing post now. One whom the ad or a rival has reached meanwhile lets the offer lapse."""
        shown_to = self.ads[a].shown_to
        for user, incentive in zip(np.asarray(users).tolist(), incentives, strict=True):
            willing = (self._willing is None or self._willing[user]) and (shown_to is None or shown_to[user])
            if willing and user not in self._taken[a]:
                self._engage(a, user, self.now, incentive)
            else:
                self.refusals.append((a, user))

    def run(self, seconds=np.inf):
        """By default, until everything has arrived."""
        self.now += seconds
        while self._queue and self._queue[0][0] <= self.now:
            time, generation, _, a, user = heapq.heappop(self._queue)
            if user not in self._taken[a]:
                self._engage(a, user, time, generation=generation)

    def in_flight(self, a):
        """The users at whom a try has succeeded, and not yet shown."""
        return {user for *_, ad, user in self._queue if ad == a and user not in self._taken[a]}

    def engagements(self):
        """The ad's position, the user's number, the incentive or NaN, and the time."""
        rows = pd.DataFrame(self.rows, columns=["ad", "user", "incentive", "time"])
        return rows.astype({"ad": int, "user": int, "incentive": float, "time": float})

    def _named(self, rows):
        names, ids = np.array([ad.name for ad in self.ads]), self.world.graph.ids.to_numpy(zero_copy_only=False)
        return rows.assign(ad=names[rows.ad], user=ids[rows.user]).rename(columns={"ad": "advertiser"})

    def feed(self):
        """The table for --delivered, in whole seconds."""
        rows = self._named(self.engagements())
        return rows.assign(time=np.floor(rows.time).astype(np.int64))

    def declined(self):
        return self._named(pd.DataFrame(self.refusals, columns=["ad", "user"], dtype=int))

    def accounts(self, cpes, budgets):
        """A row for each ad. `payment` is what it would owe without a budget, and the excess is given away."""
        return self._accounts(cpes, budgets, [[own.user] for own in self._by_ad()])

    def endings(self, cpes, budgets, count):
        """The accounts once everything has arrived, in many continuations from now. Without rivals, who is reached
        does not depend on when, so these are played without a clock. This world is left as it is."""
        engaged = []
        for a, (ad, own) in enumerate(zip(self.ads, self._by_ad(), strict=True)):
            if ad.rival_group or ad.shown_to is not None:
                raise ValueError("Endings are for ads without rivals that are shown to everybody.")
            chances, coming = ad.strength * self._chances[ad.mixture][None], sorted(self.in_flight(a))
            owner = self.world.nobody_engaged()
            owner[own.user] = 0
            ends = (self.world.play(chances, [coming], owner.copy(), self._rng) for _ in range(count))
            engaged.append([np.append(own.user, reached) for reached in ends])
        return self._accounts(cpes, budgets, engaged)

    def _by_ad(self):
        rows = self.engagements()
        return [rows[rows.ad == a] for a in range(len(self.ads))]

    def _accounts(self, cpes, budgets, engaged):
        names, found = [], []
        for ad, own, cpe, budget, cases in zip(self.ads, self._by_ad(), cpes, budgets, engaged, strict=True):
            for users in cases:
                engagements = len(users) if ad.pays_for is None else int(ad.pays_for[users].sum())
                revenue, incentives = cpe * engagements, own.incentive.sum()
                billed = max(min(revenue, budget - incentives), 0)
                found.append((engagements, revenue, incentives, revenue + incentives, billed, revenue - billed))
            names += [ad.name] * len(cases)
        columns = ["engagements", "revenue", "incentives", "payment", "billed", "given_away"]
        return pd.DataFrame(found, names, columns)
