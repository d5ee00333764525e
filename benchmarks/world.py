"""A plain simulator that shares no sampling code with the package: a coin for each arc, step by step."""

import numba
import numpy as np


@numba.njit(cache=True)
def _spread(starts, followers, chances, rows, seeds, ads, owner, reached, rng):
    """One race. Users with an owner are out of it. Returns how many it wrote into `reached` and `owner`."""
    tail, tries = 0, {0: 0}
    for at in range(len(seeds)):
        if owner[seeds[at]] < 0:
            owner[seeds[at]], reached[tail], tail = ads[at], seeds[at], tail + 1
    head, racing = 0, len(rows) > 1
    while head < tail:
        step = tail
        tries.clear()
        for user in reached[head:step]:
            ad = owner[user]
            own = chances[rows[ad]]
            for arc in range(starts[user], starts[user + 1]):
                if rng.random() < own[arc]:
                    follower = np.int64(followers[arc])
                    if owner[follower] < 0:
                        owner[follower], reached[tail], tail = ad, follower, tail + 1
                        if racing:
                            tries[follower] = 1
                    elif racing and follower in tries:  # The k-th successful try of a step wins with chance 1 / k.
                        tries[follower] += 1
                        if rng.random() * tries[follower] < 1:
                            owner[follower] = ad
        head = step
    return tail


class World:
    """A graph's arcs by source. Its users are numbered as the graph's."""

    def __init__(self, graph):
        self.graph, self._order = graph, np.argsort(graph.sources, kind="stable").astype(np.uint32)
        self.starts = np.append(0, np.cumsum(np.bincount(graph.sources, minlength=graph.users)))
        self.followers = np.repeat(np.arange(graph.users, dtype=np.int32), np.diff(graph.offsets))[self._order]
        self._reached = np.empty(graph.users, np.int64)

    def chances(self, mixture=(1.0,)):
        if self.graph.constant is not None and self.graph.probabilities is None:
            return np.full(self.graph.arcs, self.graph.constant, np.float32)
        if self.graph.probabilities is None:
            return (1 / np.diff(self.graph.offsets)[self.followers]).astype(np.float32)
        return (self.graph.probabilities @ np.array(mixture, np.float32))[self._order]

    def numbers(self, ids):
        return np.searchsorted(self.graph.ids.to_numpy(), ids)

    def nobody_engaged(self):
        return np.full(self.graph.users, -1, np.int8)

    def play(self, chances, seed_lists, owner, rng):
        """Run the ads as rivals, noting in `owner` whom each wins. `chances` has one row for all, or one for each."""
        rows, ads = np.arange(len(seed_lists)) % len(chances), np.arange(len(seed_lists))
        seeds, ads = np.concatenate(seed_lists).astype(np.int64), np.repeat(ads, [len(each) for each in seed_lists])
        count = _spread(self.starts, self.followers, chances, rows, seeds, ads, owner, self._reached, rng)
        return self._reached[:count].copy()

    def sizes(self, chances, seed_lists, runs, rng):
        """A row for each run and a column for each ad."""
        owner, found = self.nobody_engaged(), np.empty((runs, len(seed_lists)))
        for run in range(runs):
            reached = self.play(chances, seed_lists, owner, rng)
            found[run], owner[reached] = np.bincount(owner[reached], minlength=len(seed_lists)), -1
        return found
