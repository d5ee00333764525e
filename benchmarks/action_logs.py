"""Simulated action logs, from a graph whose probabilities are known."""

import heapq
from dataclasses import dataclass

import numpy as np
import pandas as pd

from revmax_spark.model.arrays import Array

TOPICS = ("books", "games", "music")
START, HOUR, DAY = 1_600_000_000, 3600, 86_400


@dataclass(frozen=True)
class Habits:
    """How a timed log comes about. Its delays and strengths are log-normal, which the learner does not assume."""

    alone: float = 20
    """How many users come by themselves to a mean item. Items and users differ in this."""
    strength: float = 1
    strength_spread: float = 0
    seed_strength: float = 1
    delay: float = 2 * HOUR
    life: float = 2 * DAY
    """The mean age of an item when a user comes alone."""
    span: float = 60 * DAY
    """Items start evenly over this time, and the log is cut at its end."""
    tick: int = 1


@dataclass(frozen=True)
class World:
    """A graph with known probabilities. Its arcs are ordered by followee."""

    users: int
    src: Array
    dst: Array
    probabilities: Array

    @classmethod
    def random(cls, users: int, random_seed: int = 1) -> "World":
        """Some users are followed more, some are more persuasive, and each has one strong topic."""
        random = np.random.default_rng(random_seed)
        fame = random.pareto(2, users) + 1
        src, dst = random.choice(users, 6 * users, p=fame / fame.sum()), random.integers(users, size=6 * users)
        src, dst = np.unique(np.column_stack([src, dst])[src != dst], axis=0).T
        strong = random.integers(len(TOPICS), size=users)[:, None] == np.arange(len(TOPICS))
        means = random.uniform(0.3, 1, (users, 1)) * np.where(strong, 0.3, 0.04)
        return cls(users, src, dst, np.minimum(means[src] * random.gamma(3, 1 / 3, (len(src), len(TOPICS))), 0.9))

    def graph(self) -> pd.DataFrame:
        topics = {f"p_{topic}": column for topic, column in zip(TOPICS, self.probabilities.T, strict=True)}
        return pd.DataFrame({"src": self.src, "dst": self.dst, **topics})

    def log(self, items: int, random_seed: int = 1) -> pd.DataFrame:
        """An independent cascade for each item, from three random users. A step takes a minute."""
        random = np.random.default_rng(random_seed)
        topics, offsets = random.integers(len(TOPICS), size=items), np.searchsorted(self.src, np.arange(self.users + 1))
        newest = np.unique(np.repeat(np.arange(items), 3) * self.users + random.integers(self.users, size=3 * items))
        steps = []
        while len(newest):
            steps.append(newest)
            item, user = np.divmod(newest, self.users)
            degrees = np.diff(offsets)[user]
            arcs = np.repeat(offsets[user] - np.cumsum(degrees) + degrees, degrees) + np.arange(degrees.sum())
            item = np.repeat(item, degrees)
            live = random.random(len(arcs)) < self.probabilities[arcs, topics[item]]
            newest = np.unique(item[live] * self.users + self.dst[arcs[live]])
            for earlier in steps:  # Each is sorted.
                newest = newest[earlier.take(np.searchsorted(earlier, newest), mode="clip") != newest]
        item, user = np.divmod(np.concatenate(steps), self.users)
        seconds = 1_600_000_000 + 60 * (item + np.repeat(np.arange(len(steps)), list(map(len, steps))))
        return pd.DataFrame({"user": user, "item": item, "time": seconds, "topic": np.array(TOPICS)[topics[item]]})

    def timed_log(self, items: int, habits: Habits, random_seed: int = 1) -> pd.DataFrame:
        """One event at a time. `alone` marks the actions that needed no followee."""
        random, rows = np.random.default_rng(random_seed), []
        offsets = np.searchsorted(self.src, np.arange(self.users + 1))
        keenness = random.gamma(2, size=self.users)
        for item in range(items):
            topic, birth = random.integers(len(TOPICS)), random.uniform(0, habits.span)
            strength = habits.strength * random.lognormal(0, habits.strength_spread)
            comers = 1 + random.poisson(habits.alone * random.gamma(2, 1 / 2))
            times = birth + np.append(0, random.exponential(habits.life, comers - 1))
            users = random.choice(self.users, comers, p=keenness / keenness.sum())
            waiting, acted = sorted(zip(times, users, [True] * comers, strict=True)), set()
            while waiting and waiting[0][0] < habits.span:
                time, user, alone = heapq.heappop(waiting)
                if user in acted:
                    continue
                arcs = np.arange(offsets[user], offsets[user + 1])
                chances = self.probabilities[arcs, topic] * strength * (1 if acted else habits.seed_strength)
                for follower in self.dst[arcs[random.random(len(arcs)) < chances]]:
                    heapq.heappush(waiting, (time + habits.delay * random.lognormal(), follower, False))
                acted.add(user)
                rows.append((user, item, START + int(time // habits.tick) * habits.tick, TOPICS[topic], alone))
        return pd.DataFrame(rows, columns=["user", "item", "time", "topic", "alone"])
