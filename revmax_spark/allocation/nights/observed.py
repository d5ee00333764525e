"""What has been seen of a campaign, as plain arrays: the input of everything that is learnt from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Engaged:
    """The users who have engaged with one ad. `paid`, `times` and `nights` have an entry for each of them."""

    users: Array
    paid: Array
    """Whether the user is a paid seed."""
    out_arcs: Callable[[], tuple[Array, Array, Array]]
    """For each arc out of them: the position in `users`, the follower, and the probability as modelled."""
    times: Array | None = None
    """In seconds."""
    nights: Array | None = None
    """The place of the night among the feed's nights. They serve where there are no times."""
    background: Array | None = None
    """For each user of the graph, the rate a second of engaging with nobody's persuasion, where that is known."""

    def tries(self, seed_strength: float) -> tuple[Array, Array, Array]:
        """The arcs that can succeed, with a paid seed's probabilities multiplied, and not yet limited to 1."""
        sources, followers, chances = self.out_arcs()
        if not chances.all():
            sources, followers, chances = (each[chances > 0] for each in (sources, followers, chances))
        return sources, followers, chances * np.where(self.paid, seed_strength, 1).astype(np.float32)[sources]


@dataclass(frozen=True)
class Observed:
    ads: Sequence[Engaged]
    groups: Sequence[Sequence[int]]
    """The ads that race for the same users. Each ad is in one group, by itself if it has no rival."""
    users: int
    """How many the graph has."""
    now: float | None = None
    """When the feed was cut, in seconds. None stands for its latest time."""
