import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from revmax_spark.errors import InputError, StorageError
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.synthetic import presets, social_graph, spilled_keys
from revmax_spark.synthetic.presets import competing_mixture, generate


def files(out, **options):
    return {key: Path(file.path) for key, file in generate(GenerateOptions(out=out, **options)).items()}


def read_arcs(path):
    return pd.read_csv(path, sep="\t", comment="#", names=["src", "dst"])


def mean_spread(arcs, probabilities, worlds=40):
    """The mean number reached from a user, over sampled worlds."""
    random, users, reached = np.random.default_rng(0), arcs.to_numpy().max() + 1, 0
    for _ in range(worlds):
        live = arcs[random.random(len(arcs)) < probabilities]
        world = sparse.csr_matrix((np.ones(len(live)), (live.src, live.dst)), (users, users))
        reached += np.isfinite(sparse.csgraph.dijkstra(world, indices=random.integers(users, size=200))).sum()
    return reached / worlds / 200


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory):
    return files(tmp_path_factory.mktemp("stand-in"), preset="livejournal", scale=0.004)


@pytest.fixture(scope="module")
def topical(tmp_path_factory):
    return files(tmp_path_factory.mktemp("topical"), preset="livejournal", scale=0.0004, topics=10)


def test_the_stand_in_has_exactly_its_share_of_users_and_distinct_arcs(stand_in):
    arcs = read_arcs(stand_in["graph"])
    assert np.array_equal(np.unique(arcs), np.arange(19_390))
    assert len(arcs) == len(arcs.drop_duplicates()) == 275_975
    assert (arcs.src != arcs.dst).all()
    assert "stand-in" in stand_in["graph"].read_text().splitlines()[0]


def test_the_stand_in_has_the_shape_of_a_social_graph(stand_in):
    arcs = read_arcs(stand_in["graph"])
    degrees = np.bincount(arcs.src)
    assert 4 <= np.median(degrees) <= 7
    assert degrees.max() > 100 * np.median(degrees)
    returned = arcs.merge(arcs, left_on=["src", "dst"], right_on=["dst", "src"])
    assert len(returned) / len(arcs) == pytest.approx(0.75, abs=0.02)
    assert abs(np.corrcoef(arcs.src, arcs.dst)[0, 1]) < 0.02  # Ids say nothing of who knows whom.


def test_communities_make_friends_of_friends_know_each_other(stand_in):
    def triangles_among_ordinary_users(src, dst):
        follows = sparse.csr_matrix((np.ones(len(src)), (src, dst)), (19_390, 19_390))[ordinary][:, ordinary]
        return (follows @ follows).multiply(follows).sum()

    arcs = read_arcs(stand_in["graph"])
    ordinary = np.flatnonzero(np.bincount(arcs.src) < 50)
    rewired = np.random.default_rng(0).permutation(arcs.dst.to_numpy())
    assert triangles_among_ordinary_users(arcs.src, arcs.dst) > 20 * triangles_among_ordinary_users(arcs.src, rewired)


def test_the_stand_in_comes_with_the_papers_settings(stand_in):
    sheet = pd.read_csv(stand_in["advertisers"])
    assert list(sheet) == ["advertiser", "budget", "cpe"]
    assert (sheet.advertiser.nunique(), set(sheet.budget), set(sheet.cpe)) == (20, {400}, {1})
    assert tomllib.loads(stand_in["settings"].read_text()) == {
        "graph": "graph.txt",
        "advertisers": "advertisers.csv",
        "spreads": "out-degree",
        "incentives": "linear",
        "alpha": 0.2,
    }


def test_advertisers_compete_in_pairs(topical):
    mixtures = pd.read_csv(topical["advertisers"]).filter(like="topic_").to_numpy()
    assert np.allclose(mixtures, np.repeat(0.01 + 0.9 * np.eye(10), 2, axis=0))
    assert competing_mixture(7, 3) == pytest.approx([0.91, 0.045, 0.045])
    assert competing_mixture(7, 1) == [1]


def test_topic_probabilities_are_uneven_and_cascade_like_the_weighted_cascade(topical):
    table = pd.read_parquet(topical["graph"])
    topics = table.filter(like="p_")
    sheet = pd.read_csv(topical["advertisers"]).filter(like="topic_")
    assert [name.removeprefix("p_") for name in topics] == [name.removeprefix("topic_") for name in sheet]
    assert set(topics.dtypes) == {np.dtype("float32")}
    assert np.allclose(topics.groupby(table.dst).sum(), 1, atol=1e-4)
    even = 1 / table.groupby("dst").src.transform("size").to_numpy()
    assert np.quantile(topics.p_t1 / even, 0.99) > 10 * np.median(topics.p_t1 / even)
    assert abs(np.corrcoef(topics.p_t1 / even, topics.p_t2 / even)[0, 1]) < 0.1
    arcs, mixed = table[["src", "dst"]], topics.to_numpy() @ competing_mixture(0, 10)
    assert 0.4 < mean_spread(arcs, mixed) / mean_spread(arcs, even) < 2.5


def test_batches_do_not_change_the_graph(tmp_path, monkeypatch):
    whole = pd.read_parquet(files(tmp_path / "whole", scale=0.1, topics=3)["graph"])
    monkeypatch.setattr(social_graph, "_BATCH_VALUES", 1500)
    monkeypatch.setattr(social_graph, "_PIECE_USERS", 70)
    monkeypatch.setattr(spilled_keys, "_BUCKET_KEYS", 300)
    assert pd.read_parquet(files(tmp_path / "pieces", scale=0.1, topics=3)["graph"]).equals(whole)
    assert np.array_equal(read_arcs(files(tmp_path / "text", scale=0.1)["graph"]), whole[["src", "dst"]])


def test_the_random_seed_decides_the_graph(tmp_path):
    first, again, other = (
        read_arcs(files(tmp_path / name, scale=0.1, random_seed=random_seed)["graph"])
        for name, random_seed in [("first", 5), ("again", 5), ("other", 2**70)]
    )
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("preset", "scale", "arcs"),
    [("demo", 0.025, 1_000), ("livejournal", 0.000021, 1_449), ("twitter", 0.0000024, 3_524)],
)
def test_the_smallest_graphs_are_still_exact(tmp_path, preset, scale, arcs):
    for random_seed in range(5):
        found = read_arcs(
            files(tmp_path / str(random_seed), preset=preset, scale=scale, random_seed=random_seed)["graph"]
        )
        assert len(found) == len(found.drop_duplicates()) == arcs


@pytest.mark.parametrize("topics", [0, 2])
def test_generating_again_restores_what_is_missing(tmp_path, topics):
    written = files(tmp_path, scale=0.1, topics=topics)
    written["settings"].unlink()
    assert files(tmp_path, scale=0.1, topics=topics) == written
    assert set(tmp_path.iterdir()) == set(written.values())


@pytest.mark.parametrize("name", ["graph.txt", "advertisers.csv", "settings.toml"])
def test_a_different_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} already exists"):
        files(tmp_path, scale=0.1)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


def test_a_failed_write_leaves_no_graph(tmp_path, monkeypatch):
    def full_disk(graph, heading):
        yield b"0\t1\n"
        raise OSError("No space left on device")

    monkeypatch.setattr(presets, "_graph_text", full_disk)
    with pytest.raises(StorageError, match="No space left"):
        files(tmp_path, scale=0.1)
    assert not list(tmp_path.iterdir())


def test_impossible_requests_say_what_to_change(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="gives 4 users"):
        files(tmp_path, scale=0.001)
    monkeypatch.setattr(presets, "_TEMPORARY_BYTES_PER_ARC", 10**12)
    with pytest.raises(InputError, match="set TMPDIR"):
        files(tmp_path)
    monkeypatch.setattr(presets, "_BYTES_PER_USER", 10**12)
    with pytest.raises(InputError, match="B of memory"):
        files(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="must name a folder"):
        files(tmp_path / "file")
