"""`maximize` and `spread`: one message on a graph, with no advertisers and no budgets."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.influence import best_seeds, cascade_sizes, mean_of
from revmax_spark.commands.setup import Setup, open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.graph.objects import Network
from revmax_spark.inputs.side_tables import Tables, read_tables
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.progress import log
from revmax_spark.results import Maximization, Spread
from revmax_spark.settings.influence import InfluenceOptions, MaximizeOptions, SpreadOptions
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Executors
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.simulation import ExecutorSimulator
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.workspace import work_folder

_PERCENTILES = (5, 25, 50, 75, 95)


def run_maximization(options: MaximizeOptions, spark: "sql.SparkSession | None" = None) -> Maximization:
    with _open_message(options, spark) as message:
        graph = message.snapshot.graph
        eligible = ~message.diffusion.gone(graph.users)
        if message.tables.exclude is not None:
            eligible[message.tables.exclude.users] = False
        if options.k > (candidates := int(eligible.sum())):
            raise InputError(f"{option('k')} is {options.k:,}, but only {counted(candidates, 'user')} can be seeds.")
        samples = SampleStore(message.snapshot, message.executors, options.random_seed, message.setup.stopwatch)
        best = best_seeds(samples, message.diffusion, options.k, eligible, options.tolerance, options.confidence)
        return Maximization(
            seeds=_labels(options, graph, best.users),
            gains=best.gains.tolist(),
            spread=best.spread.mean,
            interval=(best.spread.low, best.spread.high),
            upper_bound=best.upper_bound,
            confidence=options.confidence,
        )


def run_spread(options: SpreadOptions, spark: "sql.SparkSession | None" = None) -> Spread:
    with _open_message(options, spark) as message:
        users = _seeds(options, message)
        simulator = ExecutorSimulator(message.snapshot, message.executors, options.random_seed, message.setup.stopwatch)
        sizes = cascade_sizes(simulator, message.diffusion, users, options.simulations)
    estimate = mean_of(sizes, options.confidence)
    percentiles = np.percentile(sizes, _PERCENTILES, method="inverted_cdf")
    return Spread(
        mean=estimate.mean,
        interval=(estimate.low, estimate.high),
        percentiles=dict(zip(_PERCENTILES, percentiles.tolist(), strict=True)),
        simulations=len(sizes),
        confidence=options.confidence,
    )


@dataclass(frozen=True)
class _Message:
    """The one ad that both commands are about, with what it takes to sample it."""

    setup: Setup
    snapshot: Snapshot
    executors: Executors
    tables: Tables
    diffusion: Diffusion


@contextlib.contextmanager
def _open_message(options: InfluenceOptions, spark: "sql.SparkSession | None") -> Iterator[_Message]:
    with open_setup(options, spark, prefer_threads=True) as setup:
        snapshot = setup.snapshot(options, work_folder(options.work_dir, None))
        graph = snapshot.graph
        tables = read_tables(_as_campaign(options, graph), graph, setup.reader)
        for note in tables.notes:
            log.info("%s", note)
        (advertiser,) = tables.advertisers
        diffusion = Diffusion.of(
            advertiser.mixture,
            seed_strength=(graph.traits and graph.traits.seed_strength) or 1.0,
            gone=tables.outside(advertiser.shown_to, graph.users),
            unbilled=tables.outside(advertiser.pays_for, graph.users),
        )
        yield _Message(setup, snapshot, setup.executors(snapshot, options.partitions), tables, diffusion)


def _as_campaign(options: InfluenceOptions, graph: Graph) -> ReadingOptions:
    """Describe the message as a sheet of one advertiser, so that its topics and audiences are read as any ad's are."""
    if len(graph.topics) > 1 and not options.mixture:
        example = option("mixture", {graph.topics[0]: 1})
        raise InputError(f"The graph has the topics {listed(list(graph.topics))}. Weigh them, as in {example}.")
    if options.audiences is not None and not (options.shown_to or options.pays_for):
        raise InputError(f"Say which of the audiences to use, with {option('shown_to')} or {option('pays_for')}.")
    row = {"advertiser": "message", "budget": 1, "cpe": 1, "shown_to": options.shown_to, "pays_for": options.pays_for}
    row |= {f"topic_{topic}": weight for topic, weight in options.mixture.items()}
    sheet = pa.Table.from_pylist([{name: value for name, value in row.items() if value is not None}])
    shared = {name: value for name, value in options if name in ReadingOptions.model_fields}
    return ReadingOptions(advertisers=sheet, **shared)


def _seeds(options: SpreadOptions, message: _Message) -> Array:
    """Return the user numbers of the distinct seeds. Text that has a comma, or names no table, is a list of ids."""
    graph, source = message.snapshot.graph, options.seeds
    if isinstance(source, str) and ("," in source or not (source.startswith("table:") or Location.of(source).exists())):
        source = pa.table({"user": [user.strip() for user in source.split(",")]})
    reading = _as_campaign(options, graph)
    rows = read_user_rows(source, "seeds", graph, message.tables.advertisers, reading, message.setup.reader)
    if unknown := list(dict.fromkeys(row.user for row in rows.unmatched)):
        raise InputError(
            f"{option('seeds')} names {counted(len(unknown), 'user')} not in the graph: {listed(unknown)}."
        )
    return np.unique(rows.users).astype(np.int64)


def _labels(options: InfluenceOptions, graph: Graph, users: Array) -> list[Hashable]:
    """Return the users' ids, or for a graph object the caller's own labels."""
    ids = graph.ids.take(users).to_pylist()
    if not isinstance(options.graph, Network):
        return ids
    label_of = dict(zip(options.graph.ids(), options.graph.labels, strict=True))
    return [label_of[user] for user in ids]
