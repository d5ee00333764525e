"""Pools of RR sets, and the narrow interface through which the algorithms read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.arrays import Array


class Purpose(StrEnum):
    """What a pool is for. Pools of different purposes are independent."""

    SPREADS = "spreads"
    RANKING = "ranking"
    LEDGER = "ledger"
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
        """Whether a set counts for its root. A greedy needs that; a spread is known better as 1 plus the rest."""
        return self in (Purpose.RANKING, Purpose.KPT, Purpose.TIM)


@dataclass(frozen=True)
class Pool:
    """The first `blocks` blocks of an endless, repeatable sequence of RR sets."""

    mixture: Mixture
    purpose: Purpose
    blocks: int
    block_sets: int
    mean_size: float
    """The pilot's estimate."""

    @property
    def sets(self) -> int:
        return self.blocks * self.block_sets

    @property
    def members(self) -> float:
        return self.sets * self.mean_size


@dataclass(frozen=True)
class Index:
    """The sets that hold each shortlisted user. Slots run through the first pool's shortlist, then the next's."""

    starts: Array
    sets: Array


@dataclass(frozen=True)
class Tally:
    firsts: list[Array]
    """For each seed list and rank, the sets that no earlier seed of the list covers and this one does."""
    counts: Array
    """For each user, the sets that count for the user."""


class Samples(Protocol):
    users: int

    def pool(self, mixture: Mixture, purpose: Purpose, sets: float) -> Pool:
        """The smallest pool with at least this many sets. Only a pilot is drawn yet."""

    def counts(self, pools: Sequence[Pool], companions: Sequence[Pool] = ()) -> list[Array]:
        """For each pool, how many sets count for each user.

        Where that takes a pass, the companions of the same mixture are stored in it, so that one table serves all.
        """

    def index(self, pools: Sequence[Pool], shortlists: Sequence[Array]) -> Index:
        """The pools, each cut down to its ascending list of users."""

    def tally(self, pool: Pool, seed_lists: Sequence[Array]) -> Tally:
        """Coverage of every prefix of each of some disjoint seed lists."""

    def widths(self, pool: Pool) -> Array:
        """For each set, the number of arcs into its members."""

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Refuse if the driver cannot hold `size` more bytes."""

    def spare_bytes(self) -> tuple[float, float]:
        """What the driver's memory and the work folder's disk can still take."""
