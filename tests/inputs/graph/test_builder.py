"""The builder against a dictionary of arcs, with pieces and shards small enough to have many edges."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from revmax_spark.errors import InputError
from revmax_spark.inputs.graph import builder, shards, user_numbers
from revmax_spark.inputs.graph.builder import Builder, Lines
from revmax_spark.inputs.table import Batch, Places
from revmax_spark.inputs.values.distinct import sorted_order
from revmax_spark.kernels.parallel import slices
from revmax_spark.storage import Location
from revmax_spark.workdir.exchange import Crew, Shelf
from revmax_spark.workdir.threads import ThreadExecutors


@pytest.fixture(autouse=True)
def small_pieces_and_shards(monkeypatch):
    monkeypatch.setattr(builder, "_PIECE_CELLS", 1)
    monkeypatch.setattr(user_numbers, "_SAMPLE_STEP", 3)


@pytest.fixture(params=["in memory", "through files"])
def crew(request, tmp_path):
    with contextlib.closing(ThreadExecutors(2)) as executors:
        yield Crew() if request.param == "in memory" else Crew(executors, Shelf(Location.of(tmp_path)), 3)


def built(crew, src, dst, probabilities, both_ways, batch_rows):
    """Ids that are text become integers in any batch that can have them, as in a file."""

    def ids(column):
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
        return column

    def convert(batch):
        rows = batch.where.numbers
        return Lines(*map(ids, batch.columns), probabilities[rows], both_ways[rows])

    batches = [
        Batch([pa.array(src[rows]), pa.array(dst[rows])], Places("line", range(len(src))[rows]))
        for rows in slices(len(src), batch_rows)
    ]
    rows = SimpleNamespace(batches=batches.copy, pieces=lambda size: [[batch].copy for batch in batches])
    arcs = Builder("arcs", convert, probabilities.shape[1], crew)
    arcs.add_table(rows, skipped_rows=0)
    return arcs.finish()


@pytest.mark.parametrize("seed", range(30))
def test_the_graph_holds_each_arc_once_in_order_with_its_own_probabilities(seed, crew, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(shards, "_SHARD_CELLS", int(rng.choice([500, 1 << 19])))
    monkeypatch.setattr(user_numbers, "_WAITING_IDS", int(rng.choice([1, 1 << 19])))
    users, topics = rng.choice([5, 60, 2000]), rng.choice([0, 1, 3])
    src, dst = (users * rng.random((2, 1500)) ** 2).astype(np.int64)
    by_pair = rng.random((997, topics), np.float32)[(src * dst + src + dst) % 997]
    src, dst = (np.array([src, dst]) * rng.choice([1, 3, 10**12]) + rng.choice([0, -7, 2**40])).tolist()
    if seed % 4 == 0:
        src, dst = [*map(str, src[:700]), "ann", *map(str, src[701:])], list(map(str, dst))
    both_ways = rng.random(len(src)) < rng.choice([0, 0.3])

    graph = built(crew, src, dst, by_pair, both_ways, rng.choice([137, 5000]))

    lines = [line for line in zip(src, dst, by_pair.tolist(), both_ways, strict=True) if line[0] != line[1]]
    arcs = [(b, a, p) for a, b, p, _ in lines] + [(a, b, p) for a, b, p, both in lines if both]
    expected = sorted({(target, source): p for target, source, p in arcs}.items())
    ids = graph.ids.to_numpy(zero_copy_only=False)
    assert ids.tolist() == sorted({*src, *dst})
    pairs = zip(np.repeat(ids, np.diff(graph.offsets)), ids[graph.sources], strict=True)
    assert list(zip(pairs, graph.probabilities.tolist() if topics else [[]] * graph.arcs, strict=True)) == expected
    assert (graph.self_loops_dropped, graph.repeats_merged) == (len(src) - len(lines), len(arcs) - len(expected))


@pytest.mark.parametrize("shard_cells", [3, 1000])
def test_the_earliest_disagreement_is_named_whichever_shard_holds_it(monkeypatch, shard_cells):
    monkeypatch.setattr(shards, "_SHARD_CELLS", shard_cells)
    src, dst = np.array([(1, 0), (2, 2), (7, 9), (3, 8), (7, 9), (3, 4), (7, 9), (3, 8), (1, 0), (7, 9)]).T.copy()
    chances = np.array([[0.1, 0.1, 0.5, 0.1, 0.5, 0.1, 0.25, 0.2, 0.2, 0.2]], np.float32).T
    with pytest.raises(InputError, match=r"from .?7.? to .?9.? .* 0\.5 \(line 2\) and 0\.25 \(line 6\)"):
        built(Crew(), src, dst, chances, np.zeros(10, bool), 3)


@pytest.mark.parametrize("bits", [3, 52, 53, 62])
def test_values_of_any_width_are_put_in_order(bits):
    values = np.random.default_rng(bits).integers(0, 1 << bits, 1500)
    assert (values[sorted_order(values)] == np.sort(values)).all()
