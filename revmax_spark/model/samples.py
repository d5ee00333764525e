"""Pools of RR sets, and the narrow interface through which the algorithms read them.

An RR set holds a random user, its *root*, and everybody whose post would have reached them in one random cascade.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol, TypeVar

from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.problem import Seeds

Count = TypeVar("Count", float, Array)


class Purpose(StrEnum):
    """The use to which a sample of RR sets is put. Samples for different purposes are statistically independent."""

    SPREADS = "spreads"
    RANKING = "ranking"
    HELD_OUT = "ledger"  # As work folders name it.
    CERTIFICATE = "certificate"
    RETEST = "retest"
    JUDGE = "judge"
    KPT = "kpt"
    KPT_CHECK = "kpt-check"
    TIM = "tim"

    @property
    def stratified(self) -> bool:
        """Whether users take turns as RR sets' roots. That cuts variance, but confidence limits need random roots."""
        return self in (Purpose.SPREADS, Purpose.RANKING)

    @property
    def counts_roots(self) -> bool:
        """Whether an RR set's root is included when counting how many sets contain each user.

        A spread is estimated more precisely if roots are left out.
        """
        return self in (Purpose.RANKING, Purpose.KPT, Purpose.TIM)


@dataclass(frozen=True)
class Pool:
    """Identifies a sample of RR sets: the first `blocks` blocks of a reproducible stream, with `block_sets` in each."""

    diffusion: Diffusion
    purpose: Purpose
    blocks: int
    block_sets: int
    mean_size: float
    """The mean number of users in a set, as a small first sample estimated it."""
    roots: int
    """The number of users who can be the root of a set."""

    @property
    def sets(self) -> int:
        return self.blocks * self.block_sets

    @property
    def members(self) -> float:
        return self.sets * self.mean_size

    @property
    def even_sets(self) -> int:
        """The number of sets, rounded down to whole passes over the roots if roots are stratified."""
        return self.sets - self.sets % self.roots if self.purpose.stratified else self.sets

    def engagements(self, covered: Count, even: bool = False) -> Count:
        """Estimate the engagements of seeds that cover `covered` RR sets out of `sets`, or of `even_sets` if `even`."""
        return covered * (self.roots / (self.even_sets if even else self.sets))


@dataclass(frozen=True)
class Index:
    """An inverted index, in CSR form, from each candidate seed to the RR sets that contain that user.

    The pools' candidate lists are concatenated. Candidate s is in the sets `sets[starts[s] : starts[s + 1]]`.
    """

    starts: Array
    sets: Array


class Samples(Protocol):
    """The interface through which the algorithms have the executors draw, store and count samples of RR sets."""

    users: int

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        """Return the smallest `Pool` of whole blocks with at least `sets` RR sets, without drawing them.

        If a normal block has more than `most` sets, blocks are shortened to about `most`.
        """

    def counts(self, pools: Sequence[Pool], companions: Sequence[Pool] = ()) -> list[Array]:
        """Return an array for each pool, with the number of its RR sets that contain each user.

        If a pool's counts are not cached, any `companions` with the same diffusion are drawn and stored in the same
        job, which saves building that diffusion's sampling table again later.
        """

    def index(self, pools: Sequence[Pool], shortlists: Sequence[Array]) -> Index:
        """Return an index of the sets that hold each candidate. `shortlists` has each pool's candidates, ascending."""

    def tally(self, pool: Pool, seed_lists: Sequence[Seeds]) -> list[Array]:
        """Return each seed's marginal coverage: the RR sets that contain it and no earlier seed of the same list.

        Each list gets one array, and lists must be disjoint. A seed covers a set only with their chance of accepting.
        """

    def widths(self, pool: Pool) -> Array:
        """Return each RR set's width: the sum of its members' in-degrees."""

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Raise an error that names `what` and the `remedy`, if the driver cannot hold `size` more bytes."""

    def spare_bytes(self) -> tuple[float, float]:
        """Return how many more bytes the driver's memory and the work folder's disk can take."""
