"""`maximize` and `spread`: one message on a graph, with no advertisers and no budgets."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.influence import best_seeds
from revmax_spark.allocation.scoring import spread_of
from revmax_spark.commands.setup import Setup, open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.audiences import read_audiences
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.graph.objects import Network
from revmax_spark.inputs.reading import Reading
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.model.advertisers import NO_TOPICS, Advertiser, Mixture
from revmax_spark.model.arrays import Array, to_arrow
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph
from revmax_spark.progress import log
from revmax_spark.results import Maximization, Spread
from revmax_spark.settings.influence import InfluenceOptions, MaximizeOptions, SpreadOptions
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.workdir.sample_store import SampleStore
from revmax_spark.workdir.simulation import ExecutorSimulator
from revmax_spark.workdir.workspace import work_folder

_PERCENTILES = (5, 25, 50, 75, 95)
_ROUNDING = 0.02  # Weights such as three of 0.33 are meant to sum to 1.


def run_maximization(options: MaximizeOptions, spark: "sql.SparkSession | None" = None) -> Maximization:
    with open_setup(options, spark, prefer_threads=True) as setup:
        snapshot = setup.snapshot(options, work_folder(options.work_dir, None))
        graph = snapshot.graph
        diffusion = _diffusion(options, graph, setup)
        eligible = ~diffusion.gone(graph.users)
        if options.exclude is not None:
            excluded, unknown = _users(options.exclude, "exclude", options, graph, setup)
            eligible[excluded] = False
            if unknown:
                log.warning("%s If that is a misspelling, the user whom you meant may be chosen.", unknown)
        if options.k > (candidates := int(eligible.sum())):
            raise InputError(f"{option('k')} is {options.k:,}, but only {counted(candidates, 'user')} can be seeds.")
        samples = SampleStore(snapshot, setup.executors, options.random_seed, setup.stopwatch)
        best = best_seeds(samples, diffusion, options.k, eligible, options.tolerance, options.confidence)
        return Maximization(
            seeds=_labels(options, graph, best.users),
            gains=best.gains.tolist(),
            spread=float(best.gains.sum()),
            interval=best.interval,
            upper_bound=best.upper_bound,
            confidence=options.confidence,
        )


def run_spread(options: SpreadOptions, spark: "sql.SparkSession | None" = None) -> Spread:
    seeds = options.seeds
    if isinstance(seeds, str) and ("," in seeds or not (seeds.startswith("table:") or Location.of(seeds).exists())):
        seeds = pa.table({"user": [user.strip() for user in seeds.split(",")]})
    with open_setup(options, spark, prefer_threads=True) as setup:
        snapshot = setup.snapshot(options, work_folder(options.work_dir, None))
        graph = snapshot.graph
        diffusion = _diffusion(options, graph, setup)
        users, unknown = _users(seeds, "seeds", options, graph, setup)
        if unknown:
            raise InputError(unknown)
        simulator = ExecutorSimulator(snapshot, setup.executors, options.random_seed, setup.stopwatch)
        risk = (1 - options.confidence) / 2
        measured = spread_of(simulator, graph.users, diffusion, users, options.simulations, risk)
    assert measured.campaigns
    percentiles = np.percentile(measured.campaigns.sizes, _PERCENTILES, method="inverted_cdf").tolist()
    return Spread(
        mean=measured.engagements,
        interval=(measured.engagements_low, measured.engagements_high),
        percentiles=dict(zip(_PERCENTILES, percentiles, strict=True)),
        simulations=measured.trials,
        confidence=options.confidence,
    )


def _reading(options: InfluenceOptions) -> ReadingOptions:
    return ReadingOptions(**{name: value for name, value in options if name in ReadingOptions.model_fields})


def _diffusion(options: InfluenceOptions, graph: Graph, setup: Setup) -> Diffusion:
    """Build the `Diffusion` from the options: the topic mixture, who is shown the message, and who is counted."""
    if (options.audiences is None) == bool(options.shown_to or options.pays_for):
        raise InputError(
            f"{option('audiences')} lists the users of each audience, and {option('shown_to')} or "
            f"{option('pays_for')} names one of them. Give both."
        )
    message = Advertiser("message", 1, 1, shown_to=options.shown_to, pays_for=options.pays_for)
    outside = {}
    for name, members in read_audiences(Reading(_reading(options), setup.reader), [message], [graph.ids]).items():
        if not len(members):
            raise InputError(f"Nobody in the audience {name!r} is in the graph. List its users by the graph's ids.")
        outside[name] = np.bincount(members, minlength=graph.users) == 0
    return Diffusion.of(
        _mixture(options.mixture, graph.topics),
        seed_strength=(graph.traits and graph.traits.seed_strength) or 1.0,
        gone=outside.get(options.shown_to or ""),
        unbilled=outside.get(options.pays_for or ""),
    )


def _mixture(weights: dict[str, float], topics: tuple[str, ...]) -> Mixture:
    """Turn weights by topic name into a tuple in the order of `topics`. Refuse unknown topics or a sum far from 1."""
    if not weights and len(topics) <= 1:
        return NO_TOPICS
    if not topics:
        raise InputError(f"The graph has no probabilities by topic. Leave {option('mixture')} out.")
    total = sum(weights.values())
    if not (weights.keys() <= set(topics) and math.isclose(total, 1, abs_tol=_ROUNDING)):
        example = option("mixture", {topics[0]: 1})
        raise InputError(f"The graph has the topics {listed(topics)}. Give them weights that sum to 1: {example}.")
    return tuple(weights.get(topic, 0) / total for topic in topics)


def _users(source: Any, name: str, options: InfluenceOptions, graph: Graph, setup: Setup) -> tuple[Array, str]:
    """Read the user table of option `name`. Return its distinct users, and a message naming unknown ones, or ""."""
    rows = read_user_rows(source, name, graph, [Advertiser("message", 1, 1)], _reading(options), setup.reader)
    unknown = list(dict.fromkeys(row.user for row in rows.unmatched if row.unknown_user))
    sentence = f"{option(name)} names {counted(len(unknown), 'user')} not in the graph: {listed(unknown)}."
    return np.unique(rows.users).astype(np.int64), sentence if unknown else ""


def _labels(options: InfluenceOptions, graph: Graph, users: Array) -> list[Hashable]:
    """Convert user indices to the graph's ids, or to the caller's node labels if the graph was a Python object."""
    if isinstance(options.graph, Network):
        return [options.graph.labels[node] for node in options.graph.order[users]]
    return graph.ids.take(to_arrow(users)).to_pylist()
