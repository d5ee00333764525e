"""A *pilot* is a small first sample of RR sets. Their mean size decides block sizes, and the memory and disk needed."""

import math
from dataclasses import dataclass

import numpy as np

from revmax_spark.kernels.chances import arcs_under, mean_set_size
from revmax_spark.kernels.sampling.rr_sets import random_roots
from revmax_spark.kernels.sampling.sampler import Sampler, follows_rule
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.progress import log
from revmax_spark.workdir.blocks import stream
from revmax_spark.workdir.mapped_arrays import StoredArrays

_PILOT_SETS = 1 << 16
_PILOT_MEMBERS = 1 << 22
"""A pilot stops at either limit, after at most a tenth of a second."""
_BLOCK_SETS = 1 << 18
_BLOCK_MEMBERS = 1 << 22
"""A block has at most this many sets and about this many members: 16 MB, which suits an object store."""


@dataclass(frozen=True)
class Pilot:
    """The result of a small first sample of one diffusion's RR sets: their mean size, and how many suit one block."""

    mean_size: float
    block_sets: int
    roots: int
    """The number of users who may be roots."""


def run_pilot(graph: StoredArrays, diffusion: Diffusion, random_seed: int) -> Pilot:
    """Draw a few RR sets on the driver, to estimate their mean size and choose how many sets go in a block."""
    users = graph.files["offsets"]["shape"][0] - 1
    names = (random_seed, "pilot", diffusion.key)
    roots = np.flatnonzero(diffusion.roots(users))
    if not len(roots):
        return Pilot(1.0, _BLOCK_SETS, 1)  # Its blocks will be empty.
    if follows_rule(graph.files, diffusion):
        mean_size = _sampled_size(Sampler(graph.map(), diffusion), roots, users, names)
    else:
        mean_size = mean_set_size(arcs_under(graph.map(), diffusion), roots, np.uint64(stream(*names)))
        mean_size = min(mean_size * max(diffusion.seed_strength, 1), users)
    log.debug("Pilot: an RR set holds %s of the %s users on average", f"{mean_size:,.1f}", f"{users:,}")
    power_of_two = 1 << max(int(math.log2(_BLOCK_MEMBERS / mean_size)), 0)
    return Pilot(mean_size, min(_BLOCK_SETS, power_of_two), len(roots))


def _sampled_size(sampler: Sampler, roots: Array, users: int, names: tuple[object, ...]) -> float:
    """Return the mean size of a small sample of RR sets, rooted at random among `roots`. `names` seed the sample.

    One set may hold all the graph's `users`, so the sample starts with a single set and grows geometrically.
    """
    sets = members = 0
    while sets < _PILOT_SETS and members < _PILOT_MEMBERS:
        drawn = roots[random_roots(len(roots), 1 + sets // 2, stream(*names, sets, "roots"))]
        members += len(sampler.draw(drawn, stream(*names, sets), (members + users) / (sets + 1)))
        sets += len(drawn)
    return members / sets
