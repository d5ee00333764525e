import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.cli import main
from tests.operations import every_command
from tests.operations.object_stores import seaweedfs
from tests.operations.processes import ROOT, environment, free_port, listens, run, spark_script, started, wait_for
from tests.operations.published import allocation_in, unpacked

# Three small blocks a pool, in two partitions.
SETTINGS = "probability = 0.03\ntolerance = 0.02\nmax_sets = 700_000\npartitions = 2\ncertificate = 'exact'\n"


@pytest.fixture(scope="session")
def config(tmp_path_factory):
    """A settings file that names a graph of 400 users and six advertisers."""
    folder = tmp_path_factory.mktemp("inputs")
    main(["generate", "--scale", "0.1", "--out", str(folder)])
    file = folder / "settings.toml"
    file.write_text(file.read_text() + SETTINGS)
    return file


@pytest.fixture(scope="session")
def reference(config, tmp_path_factory):
    """An undisturbed run on threads, which every other way of running must equal."""
    out = tmp_path_factory.mktemp("reference")
    revmax_spark.allocate(None, config=config, out=out, master="threads")
    allocation = allocation_in(out)
    assert len(allocation) > 20
    return SimpleNamespace(out=out, allocation=allocation)


@pytest.fixture(scope="session")
def on_threads(tmp_path_factory):
    """As `reference`, for what a plain run leaves out: topics, nights, rivals, simulation and the other commands."""
    folder = tmp_path_factory.mktemp("every-command")
    revmax_spark.generate(folder / "plain", scale=0.04)
    config = Path(revmax_spark.generate(folder / "topics", scale=0.1, topics=2).settings)
    config.write_text(config.read_text() + "tolerance = 0.05\nmax_sets = 300_000\npartitions = 2\n")
    results = every_command.play(None, folder, master="threads")
    assert all(results.values())
    return SimpleNamespace(folder=folder, results=results)


@pytest.fixture
def out(reference, tmp_path):
    """The reference's output folder with its work folder, to do harm to."""
    return Path(shutil.copytree(reference.out, tmp_path / "out"))


@pytest.fixture
def revmax(capsys):
    """The command, in this process: on the running session if the test has `spark`, and otherwise on threads."""

    def call(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments]) or 0
        except SystemExit as stop:
            status = stop.code
        return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())

    return call


@pytest.fixture
def schema(spark, config, tmp_path):
    """A schema that holds the inputs as the tables `graph` and `advertisers`."""
    spark.sql(f"CREATE DATABASE ads LOCATION '{tmp_path / 'warehouse'}'")
    arcs = pd.read_csv(config.parent / "graph.txt", sep="\t", comment="#", names=["src", "dst"])
    spark.createDataFrame(arcs).repartition(3).write.saveAsTable("ads.graph")
    sheet = spark.createDataFrame(pd.read_csv(config.parent / "advertisers.csv"))
    sheet.coalesce(1).write.saveAsTable("ads.advertisers")
    yield "ads"
    spark.sql("DROP DATABASE ads CASCADE")


@pytest.fixture
def first_release(tmp_path):
    return unpacked("release-0.1.0", tmp_path / "stored")


@pytest.fixture
def third_release(tmp_path):
    return unpacked("release-d9172c4", tmp_path / "stored")


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with seaweedfs(tmp_path_factory.mktemp("seaweedfs")) as store:
        yield store


@pytest.fixture(scope="session")
def connect_server(tmp_path_factory):
    pytest.importorskip("grpc", reason="needs the `ci` dependency group")
    folder, port = tmp_path_factory.mktemp("connect-server"), free_port()
    command = [
        *(spark_script("spark-submit"), "--master", "local[2,3]", "--conf", "spark.ui.enabled=false"),
        *("--conf", "spark.connect.grpc.binding.address=127.0.0.1"),
        *("--conf", f"spark.connect.grpc.binding.port={port}", "--conf", "spark.sql.shuffle.partitions=2"),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
    ]
    with started(command, folder, environment(SPARK_LOCAL_IP="127.0.0.1")) as server:
        wait_for(lambda: listens(port), server)
        yield f"sc://127.0.0.1:{port}"


@pytest.fixture
def connect_client(connect_server):
    """The environment of a driver that speaks only Spark Connect: it could not start a JVM if it tried."""
    return environment(SPARK_REMOTE=connect_server, JAVA_HOME="/no-java")


@pytest.fixture(scope="session")
def uv():
    found = pytest.importorskip("uv", reason="needs the `ci` dependency group").find_uv_bin()
    return lambda *arguments: run([found, *arguments], ROOT)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory, uv):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder)
    return next(folder.glob("*.whl"))
