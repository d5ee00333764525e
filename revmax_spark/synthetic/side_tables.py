"""An action log, audiences and a rate card for a synthetic graph."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.csv as pacsv

from revmax_spark.model.advertisers import NO_TOPICS
from revmax_spark.model.graph import Graph
from revmax_spark.synthetic.social_graph import SyntheticGraph
from revmax_spark.synthetic.world import FIRST_DAY, Engagement, World, WorldAd, coins

_AUDIENCES = {"adults": 0.7, "north": 0.35}
"""Each audience holds this share of the users."""
_USERS_PER_ITEM = 8
_MOST_COINS = 30_000_000  # Each item takes a random draw for every arc, so a large graph gets fewer items.
_LOG_SECONDS = 60 * 86_400
_DELAY = 6 * 3600
_STRENGTH_SPREAD = 0.2
"""The items of the action log differ this much in ln(strength), which is enough for `learn` to notice."""


def _csv(table: pa.Table) -> bytes:
    text = io.BytesIO()
    pacsv.write_csv(table, text, pacsv.WriteOptions(include_header=False, quoting_style="none"))
    return f"{','.join(table.column_names)}\n".encode() + text.getvalue()


def audiences_csv(users: int, random_seed: int) -> bytes:
    """Return a CSV table `audience, user`, with random users in each audience."""
    everybody = np.arange(users)
    members = [everybody[coins(everybody, random_seed, name) < share] for name, share in _AUDIENCES.items()]
    names = np.repeat(list(_AUDIENCES), list(map(len, members)))
    return _csv(pa.table({"audience": names, "user": np.concatenate(members)}))


def rates_csv(synthetic: SyntheticGraph) -> bytes:
    """Return a CSV rate card on which each user asks 20 cents, and 30 more for each follower."""
    followers = _as_graph(synthetic).out_degrees()
    return _csv(pa.table({"user": np.arange(synthetic.users), "incentive": (20 + 30 * followers) / 100}))


def _as_graph(synthetic: SyntheticGraph) -> Graph:
    sources, followers, *topics = (column.to_numpy() for column in pa.Table.from_batches(synthetic.batches()).columns)
    order = np.argsort(followers, kind="stable")
    offsets = np.searchsorted(followers[order], np.arange(synthetic.users + 1))
    probabilities = np.transpose(topics)[order] if topics else None
    return Graph(pa.array(np.arange(synthetic.users)), offsets, sources[order], probabilities, None, synthetic.topics)


def actions_csv(synthetic: SyntheticGraph, random_seed: int) -> bytes:
    """Return a CSV action log, a simulated cascade per item. Authors are drawn in proportion to their followers."""
    graph = _as_graph(synthetic)
    items = np.arange(min(graph.users // _USERS_PER_ITEM, _MOST_COINS // graph.arcs + 1))
    world = World(graph, random_seed, _DELAY, strength_spread=_STRENGTH_SPREAD)
    rows = []
    authors = graph.sources[(graph.arcs * coins(items, random_seed, "author")).astype(np.int64)]
    times = FIRST_DAY - (_LOG_SECONDS * coins(items, random_seed, "posted")).astype(np.int64)
    for item, author, time in zip(items.tolist(), authors.tolist(), np.sort(times).tolist(), strict=True):
        topic = graph.topics[item % len(graph.topics)] if graph.topics else None
        ad = WorldAd(f"item-{item + 1}", tuple(float(name == topic) for name in graph.topics) or NO_TOPICS)
        first = Engagement(0, author, time, True)
        actions = [first, *world.race([ad], [first], time, FIRST_DAY)]
        rows += [(action.user, ad.name, action.time, topic) for action in actions]
    names = ["user", "item", "time", "topic"][: 4 if graph.topics else 3]
    return _csv(pa.table(dict(zip(names, map(list, zip(*rows, strict=True)), strict=False))))
