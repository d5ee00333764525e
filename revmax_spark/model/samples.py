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
    """What a pool is for. Pools of different purposes are independent."""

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
        """Whether users take turns as roots. That lowers the noise, but confidence limits need independent roots."""
        return self in (Purpose.SPREADS, Purpose.RANKING)

    @property
    def counts_roots(self) -> bool:
        """Whether the count of the sets that hold a user includes those rooted at that user.

        A spread is estimated more precisely without them.
        """
        return self in (Purpose.RANKING, Purpose.KPT, Purpose.TIM)


@dataclass(frozen=True)
class Pool:
    """The first `blocks` blocks of an endless, repeatable sequence of RR sets."""

    diffusion: Diffusion
    purpose: Purpose
    blocks: int
    block_sets: int
    mean_size: float
    """The mean number of users in a set, as a small first sample estimated it."""
    roots: int
    """How many users its roots are drawn from."""

    @property
    def sets(self) -> int:
        return self.blocks * self.block_sets

    @property
    def members(self) -> float:
        return self.sets * self.mean_size

    @property
    def even_sets(self) -> int:
        """The number of leading sets among which every root comes equally often. With random roots, it is all sets."""
        return self.sets - self.sets % self.roots if self.purpose.stratified else self.sets

    def engagements(self, covered: Count, even: bool = False) -> Count:
        """Return the expected engagements of seeds that cover `covered` sets: of all, or if `even` of `even_sets`."""
        return covered * (self.roots / (self.even_sets if even else self.sets))


@dataclass(frozen=True)
class Index:
    """An index from each user on a shortlist of candidate seeds to the RR sets that hold that user.

    The shortlists of all the pools are joined into one. Its s-th user is in `sets[starts[s] : starts[s + 1]]`.
    """

    starts: Array
    sets: Array


class Samples(Protocol):
    """Draws, stores and scans pools of RR sets."""

    users: int

    def pool(self, diffusion: Diffusion, purpose: Purpose, sets: float, most: float = math.inf) -> Pool:
        """Describe the smallest pool with at least this many sets, without drawing it.

        If one whole block would have more than `most` sets, the pool is one short block.
        """

    def counts(self, pools: Sequence[Pool], companions: Sequence[Pool] = ()) -> list[Array]:
        """Return, for each pool, how many of its sets hold each user.

        If a pool has to be scanned, the `companions` of its diffusion are drawn and stored too, which saves building
        their table of arcs again later.
        """

    def index(self, pools: Sequence[Pool], shortlists: Sequence[Array]) -> Index:
        """Return an index of the sets that hold each candidate. `shortlists` has each pool's candidates, ascending."""

    def tally(self, pool: Pool, seed_lists: Sequence[Seeds]) -> list[Array]:
        """Count, for each seed of some disjoint lists, the sets that it covers and no earlier seed of its list does.

        A seed who may decline counts as covering a set only with their chance of accepting.
        """

    def widths(self, pool: Pool) -> Array:
        """Return, for each set, the number of arcs into its members."""

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Raise an error that names `what` and the `remedy`, if the driver cannot hold `size` more bytes."""

    def spare_bytes(self) -> tuple[float, float]:
        """Return how many more bytes the driver's memory and the work folder's disk can take."""
