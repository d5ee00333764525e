"""Small instances, exact answers for them, and the sample store and the simulator without a JVM."""

import contextlib
import dataclasses
import itertools
from unittest import mock

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.algorithms import Demands
from revmax_spark.allocation.planner import Planner
from revmax_spark.commands import setup
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem, Seeds
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.allocation import SelectionOptions
from revmax_spark.spark.session import SessionSource
from revmax_spark.storage import Location
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.simulation import ExecutorSimulator
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.threads import THREADS, ThreadExecutors
from revmax_spark.workdir.workspace import Workspace


@contextlib.contextmanager
def spark_session(master=None, light=False):
    """A session as the commands start it. With `light`, its JVM is set up only to schedule tasks."""
    with SessionSource(master, {}, light, tables=False) as source:
        yield source.open()


@contextlib.contextmanager
def threads_by_default():
    """In here, a command that is given no session and no master runs on threads, as where Spark is missing."""
    with mock.patch.object(setup, "default_master", return_value=(THREADS, None)):
        yield None


@contextlib.contextmanager
def snapshot_of(graph, folder):
    with Workspace(Location.of(folder)) as workspace:
        yield Snapshot.open(workspace, None, lambda: graph)


@contextlib.contextmanager
def store_for(graph, folder, random_seed=1, parts=2):
    with snapshot_of(graph, folder) as snapshot:
        yield SampleStore(snapshot, ThreadExecutors(2, parts), random_seed, Stopwatch())


@contextlib.contextmanager
def simulator_for(graph, folder, random_seed=1, parts=2):
    with snapshot_of(graph, folder) as snapshot:
        yield ExecutorSimulator(snapshot, ThreadExecutors(2, parts), random_seed, Stopwatch())


def solved(folder, graph, problem, algorithm="cost-sensitive", random_seed=1, table=None, parts=1, **options):
    """Unless told otherwise, every pool has one block, and the certificate is exact where it can be."""
    with snapshot_of(graph, folder) as snapshot:
        arguments = snapshot, ThreadExecutors(2, parts), random_seed, Stopwatch()
        kind = "auto" if Demands.of(problem.ads, False, False).need_simulation else "exact"
        options = options_of(**{"max_sets": 1 << 18, "certificate": kind, **options})
        planner = Planner(SampleStore(*arguments), ExecutorSimulator(*arguments), graph, options, Stopwatch())
        return planner.plan(problem, algorithm, table, billed=False)


def options_of(**given):
    return SelectionOptions(graph="unused", **given)


def graph_of(users, arcs, probabilities=None, constant=None):
    """`probabilities` has a number, or a row of them by topic, for each arc (source, follower)."""
    arcs = np.array(arcs, np.int64).reshape(-1, 2)
    order = np.lexsort((arcs[:, 0], arcs[:, 1]))
    offsets = np.searchsorted(arcs[order, 1], np.arange(users + 1))
    topics = ()
    if probabilities is not None:
        probabilities = np.array(probabilities, np.float32).reshape(len(arcs), -1)[order]
        topics = tuple(f"t{z}" for z in range(probabilities.shape[1])) if probabilities.shape[1] > 1 else ()
    sources = arcs[order, 0].astype(np.int32)
    return Graph(pa.array(np.arange(users)), offsets, sources, probabilities, constant, topics)


def random_arcs(rng, users, arcs):
    """Distinct arcs whose sources have very uneven degrees."""
    weights = 1 / np.arange(1, users + 1) ** 0.8
    pairs = np.stack([rng.choice(users, 4 * arcs, p=weights / weights.sum()), rng.integers(0, users, 4 * arcs)], 1)
    return rng.permutation(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0))[:arcs]


def problem_of(graph, advertisers, prices, committed=None, **rules):
    """`advertisers` may be whole ads. `prices` is one column for everybody, or one for each."""
    ads = [own if isinstance(own, Ad) else Ad(own, Diffusion(own.mixture)) for own in advertisers]
    ads = [dataclasses.replace(ad, committed=own) for ad, own in zip(ads, committed, strict=True)] if committed else ads
    return Problem(graph.users, ads, columns_of(prices, len(ads)), **rules)


def columns_of(values, advertisers):
    values = np.atleast_2d(np.array(values, float))
    return SharedColumns(list(values), list(range(advertisers)) if len(values) > 1 else [0] * advertisers)


def seeds_of(users, incentives=0.0, acceptance=1.0):
    users = np.array(users, np.int64)
    return Seeds(users, np.zeros(len(users)) + incentives, np.zeros(len(users)) + acceptance)


def flags_of(users, count):
    return np.isin(np.arange(count), list(users))


def arcs_with_chances(graph, mixture=(1.0,)):
    """(source, follower, probability), from the definition of the model."""
    for follower in range(graph.users):
        own = range(graph.offsets[follower], graph.offsets[follower + 1])
        for arc in own:
            if graph.probabilities is not None:
                chance = sum(weight * float(p) for weight, p in zip(mixture, graph.probabilities[arc], strict=True))
            else:
                chance = 1 / len(own) if graph.constant is None else graph.constant
            yield int(graph.sources[arc]), follower, chance


def exact_rr_sets(graph, mixture=(1.0,)):
    """The probability of each (root, members as a bit mask), by enumerating the possible worlds."""
    arcs, users = list(arcs_with_chances(graph, mixture)), graph.users
    worlds = np.array(list(itertools.product([0, 1], repeat=len(arcs))), np.int64).reshape(1 << len(arcs), -1)
    chances = np.array([p for _, _, p in arcs])
    weights = np.where(worlds, chances, 1 - chances).prod(axis=1)
    reaching = np.tile(1 << np.arange(users), (len(worlds), 1))
    for _ in range(users):
        for arc, (source, follower, _) in enumerate(arcs):
            reaching[:, follower] |= reaching[:, source] * worlds[:, arc]
    return np.stack([np.bincount(reaching[:, root], weights, 1 << users) for root in range(users)]) / users


def exact_spreads(graph, mixture=(1.0,)):
    """The spread of every seed set, indexed by its bit mask."""
    masks = np.arange(1 << graph.users)
    return graph.users * ((masks[:, None] & masks) != 0) @ exact_rr_sets(graph, mixture).sum(axis=0)


def mask_of(users):
    return sum(1 << int(user) for user in users)


def sets_of(members):
    """A block as a list of sets, each a list that starts with its root."""
    return [part.tolist() for part in np.split(members ^ (members >> 31), np.flatnonzero(members < 0)[1:])]
