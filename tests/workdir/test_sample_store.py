import dataclasses
import threading

import numpy as np
import pyarrow.parquet as pq
import pytest

from revmax_spark.errors import InputError
from revmax_spark.kernels.parallel import using_cores
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Purpose
from revmax_spark.storage import Location
from revmax_spark.workdir import merging, resources, tasks
from revmax_spark.workdir.blocks import Activity
from tests.instances import graph_of, random_arcs, seeds_of, sets_of, store_for

ARCS = random_arcs(np.random.default_rng(0), 60, 300)
GRAPH = graph_of(60, ARCS)


def small_pool(store, purpose, blocks=5, mixture=(1.0,)):
    return dataclasses.replace(store.pool(Diffusion(mixture), purpose, 1), blocks=blocks, block_sets=300)


def all_sets(store, pool):
    return [own for block in store.source(pool).blocks(range(pool.blocks), Activity()) for own in sets_of(block)]


@pytest.mark.parametrize("parts", [1, 3, 5])
def test_every_pass_equals_a_plain_loop_over_the_sets(tmp_path, parts, monkeypatch):
    monkeypatch.setattr(tasks, "_PIECE_MEMBERS", 100)
    monkeypatch.setattr(merging, "_PARTS_PER_SUM", 2)
    monkeypatch.setattr(merging, "_MEMBERS_PER_SLOT", 100)
    with store_for(GRAPH, tmp_path, parts=parts) as store:
        pools = [small_pool(store, Purpose.RANKING), small_pool(store, Purpose.SPREADS, 2)]
        lists, seed_lists = [np.array([0, 4, 59]), np.array([1, 4])], [[9, 0, 3], [], [2, 1]]
        fresh = small_pool(store, Purpose.CERTIFICATE)
        store.tally(
            small_pool(store, Purpose.CERTIFICATE, 2), list(map(seeds_of, seed_lists))
        )  # Its counts are built on.
        fresh_sets = all_sets(store, fresh)
        counts, index = store.counts(pools), store.index(pools, lists)
        tally, widths = store.tally(fresh, list(map(seeds_of, seed_lists))), store.widths(pools[0])
        (fresh_counts,) = store.counts([fresh])
        sets, spread_sets = all_sets(store, pools[0]), all_sets(store, pools[1])
    assert counts[0].tolist() == [sum(user in own for own in sets) for user in range(60)]
    assert counts[1].tolist() == [sum(user in own[1:] for own in spread_sets) for user in range(60)]
    assert fresh_counts.tolist() == [sum(user in own[1:] for own in fresh_sets) for user in range(60)]
    holding = [
        [number for number, own in enumerate(pool) if user in own]
        for pool, users in zip((sets, spread_sets), lists, strict=True)
        for user in users
    ]
    assert [part.tolist() for part in np.split(index.sets, index.starts[1:-1])] == holding
    for seeds, firsts in zip(seed_lists, tally, strict=True):
        covered = [sum(bool(set(own) & set(seeds[:rank])) for own in fresh_sets) for rank in range(len(seeds) + 1)]
        assert firsts.tolist() == np.diff(covered).tolist()
    assert widths.tolist() == [int(np.isin(ARCS[:, 1], own).sum()) for own in sets]


def test_users_take_turns_as_roots_of_the_ranking_pool(tmp_path):
    with store_for(GRAPH, tmp_path) as store:
        roots = [own[0] for own in all_sets(store, small_pool(store, Purpose.RANKING))]
    assert np.bincount(roots).tolist() == [25] * 60


def test_a_larger_pool_draws_only_its_new_blocks_and_a_later_run_draws_none(tmp_path):
    with store_for(GRAPH, tmp_path) as store:
        store.counts([small_pool(store, Purpose.RANKING, 2)])
        (grown,) = store.counts([small_pool(store, Purpose.RANKING, 4)])
        assert store.usage() == {"sets_drawn": 1200, "sets_reused": 0}
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")}
    with store_for(GRAPH, tmp_path) as store:
        pool = small_pool(store, Purpose.RANKING, 4)
        assert np.diff(store.index([pool], [np.arange(60)]).starts).tolist() == grown.tolist()
        assert store.usage() == {"sets_drawn": 0, "sets_reused": 1200}
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")} == written
    assert [(pq.read_table(path)["member"].to_numpy() < 0).sum() for path in written] == [300] * 4


def test_a_companion_is_stored_in_the_pass_that_counts_its_mixture_and_is_not_counted(tmp_path):
    for expected in ({"sets_drawn": 1500, "sets_reused": 0}, {"sets_drawn": 0, "sets_reused": 600}):
        with store_for(GRAPH, tmp_path) as store:
            store.counts([small_pool(store, Purpose.RANKING, 2)], [small_pool(store, Purpose.HELD_OUT, 3)])
            assert store.usage() == expected
    assert len(list(tmp_path.rglob("ledger-*/*.parquet"))) == 3
    assert [path.parent.name.split("-")[0] for path in tmp_path.rglob("counts-*.bin")] == ["ranking"]


def test_another_graph_mixture_purpose_or_random_seed_reuses_nothing(tmp_path):
    chances = np.random.default_rng(1).random((len(ARCS), 2)) / 5
    nudged = chances.copy()
    nudged[0, 0] += 0.5
    runs = [
        (GRAPH, (1.0,), Purpose.HELD_OUT, 1),
        (GRAPH, (1.0,), Purpose.CERTIFICATE, 1),
        (GRAPH, (1.0,), Purpose.HELD_OUT, 2),
        (graph_of(60, ARCS[1:]), (1.0,), Purpose.HELD_OUT, 1),
        (graph_of(60, ARCS, constant=0.1), (1.0,), Purpose.HELD_OUT, 1),
        (graph_of(60, ARCS, chances), (0.5, 0.5), Purpose.HELD_OUT, 1),
        (graph_of(60, ARCS, chances), (0.5001, 0.4999), Purpose.HELD_OUT, 1),
        (graph_of(60, ARCS, nudged), (0.5, 0.5), Purpose.HELD_OUT, 1),
    ]
    seen = set()
    for graph, mixture, purpose, random_seed in runs:
        with store_for(graph, tmp_path, random_seed) as store:
            seen.add(store.counts([small_pool(store, purpose, 1, mixture)])[0].tobytes())
            assert store.usage() == {"sets_drawn": 300, "sets_reused": 0}
    assert len(seen) == len(runs)


def test_blocks_shrink_when_sets_are_as_large_as_the_graph(tmp_path):
    ring = graph_of(100_000, [(user, (user + 1) % 100_000) for user in range(100_000)])
    with store_for(ring, tmp_path) as store:
        pool = store.pool(Diffusion(), Purpose.RANKING, 1)
    assert (pool.mean_size, pool.block_sets) == (100_000, 32)


def test_an_index_that_would_not_fit_in_memory_is_refused(tmp_path, monkeypatch):
    with store_for(GRAPH, tmp_path) as store:
        monkeypatch.setattr(resources, "available_memory", lambda: 1000.0)
        with pytest.raises(InputError, match=r"driver's memory.*--max-sets"):
            store.index([small_pool(store, Purpose.RANKING)], [np.arange(60)])


def test_a_pool_that_must_be_small_is_one_short_block_with_counts_of_its_own(tmp_path):
    with store_for(GRAPH, tmp_path) as store:
        pools = [store.pool(Diffusion(), Purpose.RANKING, sets, most=sets) for sets in (1, 10_000, 300_000)]
        assert [(pool.blocks, pool.sets) for pool in pools] == [(1, 4096), (1, 12_288), (2, 1 << 19)]
        for pool in pools[:2]:
            assert store.counts([pool])[0].sum() == sum(map(len, all_sets(store, pool)))


def test_the_driver_reads_no_more_from_forty_tasks_than_from_two(tmp_path, monkeypatch):
    graph, read, sizes = graph_of(20_000, ARCS), Location.read, []

    def counting_read(location):
        data = read(location)
        if threading.current_thread() is threading.main_thread() and location.name.endswith(".bin"):
            sizes[-1] += len(data)
        return data

    monkeypatch.setattr(Location, "read", counting_read)
    for parts in (2, 40):
        sizes.append(0)
        with store_for(graph, tmp_path / str(parts), parts=parts) as store, using_cores(lambda: 1):
            store.counts([pool := small_pool(store, Purpose.RANKING, 40)])
            store.index([pool], [np.arange(20_000)])
            store.tally(small_pool(store, Purpose.CERTIFICATE, 40), [seeds_of([1, 2])])
    assert 60_000 < sizes[1] <= sizes[0]
