"""Inputs, work folder and runs on real S3 and Azure servers, with the credentials in the URL."""

import json

import psutil
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import revmax_spark
from revmax_spark.inputs.graph import builder, shards
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.progress import Stopwatch, every
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.spark.jobs import SparkExecutors
from revmax_spark.storage import Location
from revmax_spark.text import without_credentials
from revmax_spark.workdir.exchange import Crew, Shelf
from revmax_spark.workdir.workspace import Workspace
from tests.operations.object_stores import KEY, SECRET, azurite
from tests.operations.processes import beyond_loopback, listening_addresses


@pytest.fixture(scope="module")
def azure(tmp_path_factory):
    with azurite(tmp_path_factory.mktemp("azurite")) as store:
        yield store


@pytest.fixture(params=["azure", "s3"])
def store(request):
    return request.getfixturevalue(request.param)


def upload(folder, store, path):
    for file in folder.rglob("*"):
        if file.is_file():
            with store.files.open_output_stream(f"{path}/{file.relative_to(folder)}", compression=None) as stream:
                stream.write(file.read_bytes())


@pytest.mark.slow
def test_the_whole_nightly_round_works_and_shows_no_credentials(store, config, reference, revmax):
    upload(config.parent, store, "inputs")
    out, settings = ("--out", store.url("runs")), ("--config", store.url("inputs/settings.toml"))
    results = [revmax("allocate", *settings, *out)]
    assert results[0].returncode == 0, results[0].stderr
    first, files = store.read("runs/LATEST").decode().strip(), store.paths("runs")
    harmed = [next(path for path in files if path.endswith(end)) for end in ("graph-sources.bin", "0.parquet")]
    for path in harmed:
        store.files.open_output_stream(path).close()

    results += [revmax("allocate", *settings, *out), revmax("prune", *out, "--keep-runs", 1)]
    results += [
        revmax("evaluate", *settings, "--allocation", out[1], "--simulations", 20),
        revmax("runs", *out, "--json"),
    ]

    assert [result.returncode for result in results] == [0] * 5, [result.stderr for result in results]
    assert all(f"{store.shown}/{path} has 0 bytes" in results[1].stderr for path in harmed)
    run = store.read("runs/LATEST").decode().strip()
    assert pq.read_table(f"runs/{run}/allocation.parquet", filesystem=store.files).to_pylist() == reference.allocation
    summary = json.loads(store.read(f"runs/{run}/summary.json"))
    assert summary["changes"]["previous_run"] == first
    assert [(row["run"], row["state"]) for row in json.loads(results[-1].stdout)] == [(run, "latest")]
    stored = store.paths("runs")
    assert {path.split("/")[1] for path in stored} == {"LATEST", "_work", run}
    assert not [path for path in stored if "/active/" in path or path.endswith("partial")]
    texts = [store.read(path).decode() for path in stored if path.endswith((".json", ".html"))]
    assert not store.leaks(*texts, *(result.stdout + result.stderr for result in results))


@pytest.mark.slow
def test_a_reader_never_finds_part_of_a_file(store):
    file, versions, seen = Location.of(store.url("whole")) / "LATEST", [b"first\n", b"second\n"], []
    file.write(versions[0], durable=True)
    with every(0.002, lambda: seen.append(store.size("whole/LATEST"))):
        for version in versions[::-1] * 2:
            file.write(version, durable=True)
    assert set(seen) == set(map(len, versions))

    with pytest.raises(TypeError):
        file.write(b"thi", "a piece that ends the write", durable=True)
    assert (store.read("whole/LATEST"), store.paths("whole")) == (versions[0], ["whole/LATEST"])


@pytest.mark.slow
def test_a_partition_of_a_delta_table_gives_its_live_rows(store, tmp_path):
    write_deltalake(tmp_path, pa.table({"src": [1, 2], "dst": [3, 4], "day": ["a b"] * 2}), partition_by=["day"])
    DeltaTable(tmp_path).delete("src = 2")
    upload(tmp_path, store, "lake/follows")
    assert read_graph(GraphOptions(graph=store.url("lake/follows/day=a%2520b"))).ids.to_pylist() == [1, 3]


@pytest.mark.slow
def test_a_results_path_opens_again_with_the_keys_in_the_environment(s3, config, out, monkeypatch):
    result = revmax_spark.allocate(None, config=config, out=s3.url("a%20b%25"), work_dir=out / "_work")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    assert not s3.leaks(result.path)
    scored = revmax_spark.evaluate(None, config=config, allocation=result.path, simulations=20, work_dir=out / "_work")
    assert scored.summary["seeds"] == result.summary["seeds"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "bucket"),
    [("--out", "other"), ("--work-dir", "other"), ("--graph", "ads"), ("--config", "ads"), ("--alpha", "ads")],
)
def test_errors_name_the_place_without_its_credentials(option, bucket, store, config, tmp_path, revmax):
    url, shown = (text.replace("ads", bucket, 1) for text in (store.url("absent"), f"{store.shown}/absent"))
    result = revmax("allocate", "--config", config, "--out", tmp_path, option, url)
    assert result.returncode in (1, 2)
    assert shown in result.stderr
    assert "Traceback" not in result.stderr
    assert not store.leaks(result.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("secret", "words"), [("dummy/secret", "percent-encode"), ("x@dummy", "percent-encode"), ("dummy", "Cannot")]
)
def test_a_wrong_secret_key_is_refused_and_not_shown(secret, words, s3, config, revmax):
    result = revmax("allocate", "--config", config, "--out", s3.url("runs").replace("dummy%2Fsecret", secret))
    assert (result.returncode in (1, 2), words in result.stderr) == (True, True)
    assert not s3.leaks(result.stderr)


@pytest.mark.slow
def test_the_servers_listen_and_talk_on_loopback_only(store):
    listening = listening_addresses(store.process)
    peers = {each.raddr for each in psutil.Process(store.process.pid).net_connections() if each.raddr}
    assert listening
    assert not beyond_loopback(listening | peers)


def test_hdfs_is_asked_for_its_default_host_and_written_by_renaming(tmp_path, monkeypatch):
    """A local folder stands in for HDFS. Like it, it shows a file as soon as that is opened, and it renames."""
    hosts = []

    def connect(host, port):
        hosts.append(host)
        return pafs.SubTreeFileSystem(str(tmp_path), pafs.LocalFileSystem())

    monkeypatch.setattr(pafs, "HadoopFileSystem", connect)
    monkeypatch.setattr(Location, "path", property(lambda self, path=Location.path: path.fget(self).lstrip("/")))
    (tmp_path / "runs").mkdir()
    file = Location.of("hdfs:/runs") / "graph.json"
    file.write(b"first")
    with pytest.raises(TypeError):
        file.write(b"sec", "a piece that ends the write")
    assert hosts == ["default"]
    assert {each.name: each.read_bytes() for each in (tmp_path / "runs").iterdir()} == {"graph.json": b"first"}


def test_an_executors_unexpected_error_reaches_spark_without_credentials(spark, tmp_path):
    url = f"s3://{KEY}:dummy@ads/work?endpoint_override=127.0.0.1:1"

    class Failing:
        steps, table = 1, None

        def run(self):
            raise ValueError(f"no luck with {url}")

    with Workspace(Location.of(tmp_path)) as workspace:
        workspace.claim("0" * 24)
        with pytest.raises(Exception, match="no luck with s3://ads/work") as caught:
            SparkExecutors(lambda: spark, workspace.scratch, None, Stopwatch()).run("Failing", [Failing()])
    assert KEY not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:a/b+c@bucket/x", "s3://bucket/x"),
        ("s3://key:a@b/c?d@bucket/x", "s3://bucket/x"),
        ("see 'https://token@host/x?sig=abc&se=1'.", "see 'https://host/x'."),
        ("sc://host:443/;token=abc;use_ssl=true failed", "sc://host:443/ failed"),
        ("abfss://ads@firm.dfs.core.windows.net/x?sig=abc", "abfss://ads@firm.dfs.core.windows.net/x"),
        ("abfs://firm:key@host/ads", "abfs://host/ads"),
        ("s3://bucket/me@example.org.csv", "s3://bucket/me@example.org.csv"),
    ],
)
def test_credentials_are_taken_out_of_text(text, shown):
    assert without_credentials(text) == shown


@pytest.mark.slow
def test_a_settlement_that_was_cut_short_is_completed_and_the_next_period_follows_it(store, monkeypatch):
    feed = [("tea", "ann", 1, "2026-01-05"), ("tea", "bob", None, "2026-01-06"), ("tea", "cy", None, "2026-02-01")]
    sheet, january, write = [("tea", 9, 1)], store.url("bills/january"), Location.write
    revmax_spark.settle(None, [*sheet, ("jam", 9, 1)], feed[:1], out=january)

    def cut_short(place, *pieces, **keywords):
        if place.parts == ("payouts.csv",):
            raise KeyboardInterrupt
        write(place, *pieces, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", cut_short)
        with pytest.raises(KeyboardInterrupt):
            revmax_spark.settle(None, sheet, feed[:2], out=january)
    assert "bills/january/settlement.json" not in store.paths("bills/january")
    february = revmax_spark.settle(None, sheet, feed, previous=january, out=store.url("bills/february"))
    assert (february.summary["total"], february.summary["unspent"]) == (1, 5)
    assert json.loads(store.read("bills/january/settlement.json"))["total"] == 3
    assert len(store.paths("bills/january")) == len(store.paths("bills/february")) == 9
    assert not store.leaks(json.dumps(february.summary), february.path)


@pytest.mark.slow
def test_executors_build_a_graph_from_a_store_and_through_it(spark, s3, config, monkeypatch, caplog):
    monkeypatch.setattr(builder, "_PIECE_BYTES", 10_000)
    monkeypatch.setattr(shards, "_SHARD_CELLS", 1000)
    upload(config.parent, s3, "pieces")
    with Workspace(Location.of(s3.url("building"))) as workspace, caplog.at_level("INFO", "revmax_spark"):
        workspace.begin()
        crew = Crew(SparkExecutors(lambda: spark, workspace.scratch, None, Stopwatch()), Shelf(workspace.scratch), 3)
        graph = read_graph(GraphOptions(graph=s3.url("pieces/graph.txt")), cluster=crew)
    assert "The driver reads the graph itself" not in caplog.text
    expected = read_graph(GraphOptions(graph=config.parent / "graph.txt"))
    assert (graph.offsets.tolist(), graph.sources.tolist()) == (expected.offsets.tolist(), expected.sources.tolist())
