"""The parameters of one ad's cascade model for tonight (`Diffusion`), and the formula for an arc's probability."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from revmax_spark.model.advertisers import NO_TOPICS, Mixture
from revmax_spark.model.arrays import Array, no_users


@dataclass(frozen=True)
class Pending:
    """Users who may still engage even if no new seed is hired. `users[i]` does so, independently, with `chances[i]`."""

    users: Array = field(default_factory=no_users)
    chances: Array = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.users)

    def joined(self, other: "Pending") -> "Pending":
        """Return the users who are pending here or in `other`, each with the chance of engaging through either."""
        users = np.union1d(self.users, other.users)
        missed = np.ones(len(users))
        for part in (self, other):
            missed[np.searchsorted(users, part.users)] *= 1 - part.chances
        return Pending(users, 1 - missed)


@dataclass(frozen=True)
class Diffusion:
    """The parameters of how one ad spreads tonight: its topic weights, its strength, and who can engage or is billed.

    Ads with equal diffusions share RR sets. Arrays are held as bytes, to be hashable; `Diffusion.of` packs them.
    """

    mixture: Mixture = NO_TOPICS
    strength: float = 1.0
    """A multiplier on every arc's probability."""
    seed_strength: float = 1.0
    """A further multiplier on the probabilities of the arcs out of a paid seed."""
    gone_bits: bytes = field(default=b"", repr=False)
    """A bitmap of the users who cannot engage: they have engaged with the ad or a rival, or are never shown it."""
    unbilled_bits: bytes = field(default=b"", repr=False)
    """A bitmap of the users who can engage and pass the ad on, but whose engagements are not billed."""
    pending_rows: bytes = field(default=b"", repr=False)
    """The packed `Pending` users of the ad and its rivals. New seeds get no credit for users whom these would reach."""
    factor_rows: bytes = field(default=b"", repr=False)
    """Each user's learnt multiplier on the probabilities of their outgoing arcs, packed by `factor_rows_of`."""
    strangers: float = 0.0
    """The chance that an engagement also reaches one user picked at random, as through a recommender.

    Simulations follow these jumps. RR sets do not, so they can rank seeds under them but cannot certify.
    """

    @classmethod
    def of(
        cls,
        mixture: Mixture = NO_TOPICS,
        strength: float = 1.0,
        seed_strength: float = 1.0,
        gone: Array | None = None,
        unbilled: Array | None = None,
        pending: Pending | None = None,
    ) -> "Diffusion":
        """Return a diffusion with these arrays packed into bytes. `gone` and `unbilled` have a flag for each user."""
        rows = np.rec.fromarrays([pending.users, pending.chances], _PENDING).tobytes() if pending else b""
        return cls(tuple(mixture), float(strength), float(seed_strength), _packed(gone), _packed(unbilled), rows)

    def gone(self, users: int) -> Array:
        return _unpacked(self.gone_bits, users)

    def billed(self, users: int) -> Array:
        return ~_unpacked(self.unbilled_bits, users)

    def roots(self, users: int) -> Array:
        """Return a mask of the users who can still engage and are billed. RR sets are rooted only at these users."""
        return self.billed(users) & ~self.gone(users)

    def factors(self) -> Array:
        """Return each user's multiplier on their chance of persuading a follower, or an empty array if all are 1."""
        return np.frombuffer(self.factor_rows, _FACTOR).astype(np.float32)

    @property
    def pending(self) -> Pending:
        rows = np.frombuffer(self.pending_rows, _PENDING)
        return Pending(rows["user"], rows["chance"])

    @property
    def without_pending(self) -> "Diffusion":
        return replace(self, pending_rows=b"") if self.pending_rows else self

    @property
    def arcs_as_modelled(self) -> bool:
        """Whether RR sets use unadjusted probabilities: strengths and factors are 1, and nobody is gone or pending."""
        return replace(self, unbilled_bits=b"", strangers=0.0) == Diffusion(self.mixture)

    @property
    def parts(self) -> Mapping[str, bytes]:
        """The non-empty `bytes` fields, such as `gone_bits`, by field name."""
        return {name: part for name, part in vars(self).items() if isinstance(part, bytes) and part}

    @cached_property
    def key(self) -> Any:
        """A JSON value that tells this diffusion from every other. It names random streams and stored samples."""
        if self == Diffusion(self.mixture):
            return self.mixture
        hashes = {name: xxhash.xxh3_64_hexdigest(part) for name, part in self.parts.items()}
        key = [self.mixture, self.strength, self.seed_strength, hashes]
        return [*key, self.strangers] if self.strangers else key

    def weights(self, pull: float = 1.0) -> Array:
        """Return the topic weights that `arc_probability` takes: mixture * strength * an extra factor `pull`."""
        return (np.array(self.mixture) * (self.strength * pull)).astype(np.float32)


def arc_probability(by_topic: Array, by_rule: Array, weights: Array, follower: int, arc: int) -> Any:
    """Return an arc's probability: the dot product of `weights` and its topics' probabilities. Over 1 means certain.

    `by_topic` has a row for each arc. A graph without stored probabilities has `by_rule`, one for each follower.
    Kernels compile this function, and multiply its result by the source user's own factor.
    """
    if len(by_rule):
        return by_rule[follower] * weights[0]
    total = np.float32(0)
    for topic in range(len(weights)):
        total += weights[topic] * by_topic[np.uint64(arc), topic]
    return total


_PENDING = np.dtype([("user", "<i4"), ("chance", "<f4")])
_FACTOR = np.dtype("<f2")  # Three digits are more than any track record can show.


def factor_rows_of(factors: Array) -> bytes:
    """Pack each user's factor as float16 bytes, for diffusions to share as `factor_rows`. Empty if all are 1."""
    return factors.astype(_FACTOR).tobytes() if (factors != 1).any() else b""


def _packed(flags: Array | None) -> bytes:
    return np.packbits(flags).tobytes() if flags is not None and flags.any() else b""


def _unpacked(bits: bytes, users: int) -> Array:
    if not bits:
        return np.zeros(users, np.bool_)
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=users).view(np.bool_)
