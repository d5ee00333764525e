"""How one ad spreads tonight."""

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
    """The users who will engage without any new seed, each independently and with a chance."""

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
    """A mixture of topics under tonight's conditions. Ads with equal diffusions share their samples.

    Its arrays are held as bytes, so that a diffusion can be compared and hashed. `Diffusion.of` packs them.
    """

    mixture: Mixture = NO_TOPICS
    strength: float = 1.0
    """A factor on the probability of every try."""
    seed_strength: float = 1.0
    """A further factor on the tries of a paid seed."""
    gone_bits: bytes = field(default=b"", repr=False)
    """The users who neither engage nor try: they have engaged with the ad or a rival, or are never shown it."""
    unbilled_bits: bytes = field(default=b"", repr=False)
    """The users who engage and try, but whose engagements are not billed."""
    pending_rows: bytes = field(default=b"", repr=False)
    """The packed `Pending` users of the ad and its rivals. Whom those users would reach is not a new seed's gain."""
    factor_rows: bytes = field(default=b"", repr=False)
    """Each user's track record, as a factor on the probability of their own tries. `factor_rows_of` packs it."""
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
        """Flag the users who can still bring a billed engagement. Only they are roots of RR sets."""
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
        """Whether RR sets grow as under the topic mixture alone: at most the billed users and `strangers` differ."""
        return replace(self, unbilled_bits=b"", strangers=0.0) == Diffusion(self.mixture)

    @property
    def parts(self) -> Mapping[str, bytes]:
        """The packed arrays that are not empty, by the name of their field."""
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
        """Return each topic's weight in an arc's probability: its share, times the strength and the factor `pull`."""
        return (np.array(self.mixture) * (self.strength * pull)).astype(np.float32)


def arc_probability(by_topic: Array, by_rule: Array, weights: Array, follower: int, arc: int) -> Any:
    """Return an arc's probability: the sum over topics of `weights` times the topic's probability. Over 1 is certain.

    A graph has either a row of `by_topic` for each arc, or an entry of `by_rule` for each follower.
    Kernels compile this function, and multiply its result by the pull of the arc's source.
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
    """Pack a factor for each user, once for all the diffusions that share them."""
    return factors.astype(_FACTOR).tobytes() if (factors != 1).any() else b""


def _packed(flags: Array | None) -> bytes:
    return np.packbits(flags).tobytes() if flags is not None and flags.any() else b""


def _unpacked(bits: bytes, users: int) -> Array:
    if not bits:
        return np.zeros(users, np.bool_)
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=users).view(np.bool_)
