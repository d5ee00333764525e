"""A timed world that breaks the model in ways that real platforms do. It shares no sampling code with the package."""

import copy
import heapq
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.timed_world import DAY, TimedWorld
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions


@dataclass(frozen=True)
class Quirks:
    organic: float = 0.0
    """Each day, this share of budget / cpe users find the ad by themselves, and pass it on."""
    strangers: float = 0.0
    """Each engagement reaches this many random users, as a recommender would."""
    fatigue: float = 0.0
    """Probabilities fall by exp(-fatigue * the ad's age in days)."""
    hubs: float = 0.0
    """Tries scale with followers ** -hubs, at the same total."""
    onward: float = 1.0
    """The factor on unpaid users' tries."""
    dormant: float = 0.0
    """This share of the users is never persuaded, and the rest 1 + dormant times as often."""
    bought: float = 0.0
    """This share of the users have bought their followers, so their tries are a tenth as likely."""
    uneven: float = 0.0
    """The deviation of a log-normal factor on each user's tries."""
    times: float = 1.0
    """A factor on every probability."""

    def chances(self, world, rng):
        """Return the true probability of each arc, in the world's order, for a paid seed of a new ad."""
        users, degrees, modelled = world.graph.users, np.diff(world.starts), world.chances()
        by_size = np.repeat(np.maximum(degrees, 1) ** -self.hubs, degrees)
        by_size *= modelled.sum() / (modelled * by_size).sum()
        by_creator = np.where(rng.random(users) < self.bought, 0.1, 1) * rng.lognormal(0, self.uneven, users)
        by_follower = np.where(rng.random(users) < self.dormant, 0, 1 + self.dormant)
        return self.times * modelled * by_size * np.repeat(by_creator, degrees) * by_follower[world.followers]


class QuirkyWorld(TimedWorld):
    """`sizes` has each ad's budget / cpe. Delays are log-normal, with a median of 0.4 days."""

    def __init__(self, world, ads, rng, quirks, chances, sizes, start=0.0):
        super().__init__(world, ads, rng, "log-normal", 0.4 * DAY, start=start)
        self._quirks, self._true_chances, self._sizes, self._start = quirks, chances, sizes, start

    def _engage(self, a, user, time, incentive=np.nan, generation=0):
        quirks, rng, arcs = self._quirks, self._rng, slice(self.world.starts[user], self.world.starts[user + 1])
        self._taken[a].add(user)
        self.rows.append((a, user, incentive, time))
        factor = np.exp(-quirks.fatigue * (time - self._start) / DAY) * (quirks.onward if np.isnan(incentive) else 1)
        chances = factor * self._true_chances[arcs]
        hits = self.world.followers[arcs][rng.random(len(chances)) < chances].tolist()
        hits += rng.integers(self.world.graph.users, size=rng.poisson(quirks.strangers)).tolist()
        for follower, delay in zip(hits, self._median * self._delay(rng, len(hits)), strict=True):
            heapq.heappush(self._queue, (time + delay, generation + 1, 0.0, a, follower))

    def pass_a_day(self):
        """Users find an ad by themselves only on the days of its campaign."""
        for a, size in enumerate(self._sizes):
            for user in self._rng.integers(self.world.graph.users, size=self._rng.poisson(self._quirks.organic * size)):
                heapq.heappush(self._queue, (self.now + DAY * self._rng.random(), 0, 0.0, a, int(user)))
        self.run(DAY)

    def copy(self):
        """Return a world with the same past and the same tries under way, which goes on by itself."""
        twin = copy.copy(self)
        twin._taken, twin._queue, twin.rows = list(map(set, self._taken)), list(self._queue), list(self.rows)
        return twin


def flixster(data, folder):
    """Write the Flixster graph under p = 0.8 / in-degree. Return the file, and the graph as a plain world."""
    arcs = pd.read_csv(data / "flixster" / "flixster_plain.txt", sep=" ", names=["src", "dst"])
    arcs = arcs[arcs.src != arcs.dst].drop_duplicates()
    arcs.assign(p=0.8 / arcs.groupby("dst").src.transform("size")).to_parquet(path := folder / "flixster.parquet")
    return path, World(read_graph(GraphOptions(graph=path)))
