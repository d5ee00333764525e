"""A synthetic social graph: heavy-tailed degrees, communities, mostly mutual follows and shuffled ids.

The arcs are kept in temporary files, so memory use grows with the number of users and not of arcs.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.random import PCG64, RandomState
from scipy.special import ndtri

from revmax_spark.kernels import synthetic as kernels
from revmax_spark.kernels.parallel import slices
from revmax_spark.kernels.synthetic import GUIDE_STEP, USER_BITS, USER_MASK, Lottery
from revmax_spark.model.arrays import Array
from revmax_spark.synthetic.spilled_keys import SpilledKeys

_DEGREE_SIGMA = 1.55
"""The standard deviation of ln(degree). At LiveJournal's size the median degree is then 5, and the largest 13,000."""
_ARCS_PER_PAIR = 1.6
"""The mean arcs between two linked users. Three pairs in five are mutual, as on LiveJournal."""
_LOCAL_SHARE = 0.7
"""This share of a user's partners comes from their own community, if that is large enough."""
_SMALLEST_COMMUNITY = 30
_LARGEST_COMMUNITY = 20_000
_ENOUGH_PAIRS = 0.995
"""Drawing stops at this share of the linked pairs wanted. More are then made mutual, to reach the number of arcs."""
_PIECE_USERS = 1 << 19
_BATCH_VALUES = 1 << 23
"""Pairs are drawn for this many users at a time, and written this many values at a time, to keep memory flat."""


def _stream(random: RandomState) -> np.uint64:
    return np.uint64(random.randint(2**63, dtype=np.int64))


def _rounded(values: Array, random: RandomState) -> Array:
    """Round each value up or down at random, so that its expectation is the value itself."""
    return (values + random.random_sample(len(values))).astype(np.int64)


def _community_bounds(users: int, random: RandomState) -> Array:
    """Split the users into consecutive communities of Pareto-distributed sizes, and return the CSR offsets."""
    sizes = _SMALLEST_COMMUNITY * (1 + random.pareto(1.1, users // _SMALLEST_COMMUNITY + 1))
    sizes = np.maximum(np.minimum(sizes, min(_LARGEST_COMMUNITY, users / 4)), _SMALLEST_COMMUNITY)
    ends = np.cumsum(sizes.astype(np.int64))
    return np.concatenate([[0], ends[ends < users], [users]])


def _lottery(weights: Array, group_bounds: Array, random: RandomState) -> Lottery:
    """Return a lookup table for sampling a user from within a group, with probability proportional to `weights`.

    A user of weight w gets about w numbered tickets, and a draw picks a ticket. `group_bounds` are CSR offsets.
    """
    first_tickets = np.concatenate([[0], np.cumsum(_rounded(weights, random))])
    group_of = np.repeat(np.arange(len(group_bounds) - 1, dtype=np.int32), np.diff(group_bounds))
    guided_tickets = np.diff(-(-first_tickets // GUIDE_STEP))
    guide = np.repeat(np.arange(len(weights), dtype=np.int32), guided_tickets)
    return Lottery(weights, group_of, first_tickets[group_bounds], first_tickets, guide)


def _lotteries(users: int, pairs: int, random: RandomState) -> list[Lottery]:
    """Draw log-normal degrees, and return two tables that sample users by them: within a community, and graph-wide."""
    weights = np.exp(_DEGREE_SIGMA * ndtri((random.permutation(users) + 0.5) / users))
    weights *= 2 * pairs / weights.sum()
    bounds = _community_bounds(users, random)
    sizes = np.diff(bounds)
    local = np.minimum(_LOCAL_SHARE * weights, np.repeat(sizes, sizes) / 3)  # A hub outgrows its community.
    return [_lottery(local, bounds, random), _lottery(weights - local, np.array([0, users]), random)]


def _first_pairs(ids: Array, random: RandomState) -> Array:
    """Return one link per user, to a user shortly before them in `ids`, so none is isolated. A link is one int64."""
    partners = ids[np.arange(len(ids)) - random.randint(1, _SMALLEST_COMMUNITY, len(ids), dtype=np.int64)]
    return np.minimum(ids, partners).astype(np.int64) << USER_BITS | np.maximum(ids, partners)


def _pairs(users: int, wanted: int, random: RandomState) -> tuple[SpilledKeys, int]:
    """Draw about `wanted` distinct undirected links between users. Return the links and their count."""
    ids = random.permutation(users).astype(np.int32)
    lotteries = _lotteries(users, wanted, random)
    pairs = SpilledKeys(users, 2 * wanted)  # A pair's smaller id comes first, so low buckets get twice their share.
    pairs.add(_first_pairs(ids, random))
    while (count := pairs.sort_and_drop_repeats()) < _ENOUGH_PAIRS * wanted:
        for lottery in lotteries:
            draws = _rounded((wanted - count) / (2 * wanted) * lottery.weights, random)
            state = _stream(random)
            for piece in slices(users, _PIECE_USERS):
                drawn, state = kernels.draw_pairs(lottery, ids, piece.start, draws[piece], np.uint64(state))
                pairs.add(drawn)
    return pairs, count


def _arcs(users: int, wanted: int, random: RandomState) -> SpilledKeys:
    """Draw exactly `wanted` arcs, sorted by source."""
    pairs, pairs_left = _pairs(users, round(wanted / _ARCS_PER_PAIR), random)
    arcs = SpilledKeys(users, wanted)
    arcs_left = wanted
    state = _stream(random)
    for bucket in pairs.buckets():
        directed, state = kernels.direct_pairs(bucket, pairs_left, arcs_left - pairs_left, np.uint64(state))
        arcs.add(directed)
        pairs_left -= len(bucket)
        arcs_left -= len(directed)
    arcs.sort_and_drop_repeats()
    return arcs


class SyntheticGraph:
    """A random graph of `users` users and exactly `arcs` distinct arcs, with no self-loops and no isolated users."""

    def __init__(self, users: int, arcs: int, topics: tuple[str, ...], random_seed: int) -> None:
        self.users = users
        self.arcs = arcs
        self.topics = topics
        self.schema = pa.schema(
            [("src", pa.int32()), ("dst", pa.int32()), *((f"p_{topic}", pa.float32()) for topic in topics)]
        )
        random = RandomState(PCG64(random_seed))  # Unlike Generator, it draws the same in every NumPy version.
        self._arcs = _arcs(users, arcs, random)
        self._topic_stream = _stream(random)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the arcs as Arrow batches of src, dst and a probability for each topic, sorted by src."""
        total_pulls = np.zeros((self.users, len(self.topics)))
        for bucket in self._arcs.buckets() if self.topics else ():
            kernels.add_pulls(bucket, total_pulls, self._topic_stream)
        for bucket in self._arcs.buckets():
            for rows in slices(len(bucket), _BATCH_VALUES // len(self.schema)):
                arcs = bucket[rows]
                columns = [(arcs >> USER_BITS).astype(np.int32), (arcs & USER_MASK).astype(np.int32)]
                if self.topics:
                    columns.extend(kernels.topic_probabilities(arcs, total_pulls, self._topic_stream))
                yield pa.record_batch(columns, schema=self.schema)
