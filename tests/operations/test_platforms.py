"""What real platforms do to a job: tables that grow, mounts that cannot be mapped, and stores that go away."""

import errno
import mmap
import os
from types import SimpleNamespace

import pyarrow as pa
import pytest

from revmax_spark.errors import RevmaxError
from revmax_spark.spark import frames, local_jvm
from revmax_spark.storage import outages
from tests.operations.published import allocation_in


@pytest.fixture
def growing_feed(spark, tmp_path):
    """A table that has gained ten rows whenever Spark reads it again, as a Delta table may."""
    rows = tmp_path / "rows"
    rows.write_text("1000")

    def read(batches):
        count = int(rows.read_text())
        rows.write_text(str(count + 10))
        yield pa.record_batch([pa.array(range(count))], names=["id"])

    return spark.range(0, 1, 1, 1).mapInArrow(read, "id long")


@pytest.mark.parametrize("piece_bytes", [None, 3000], ids=["whole", "in pieces"])
def test_a_table_that_grows_while_it_is_read_is_read_as_it_stood_at_one_moment(growing_feed, piece_bytes):
    table = pa.Table.from_batches(frames.arrow_batches(growing_feed, piece_bytes))
    assert sorted(table["id"].to_pylist()) == list(range(1010))


def test_pieces_of_several_moments_are_refused(growing_feed, monkeypatch):
    monkeypatch.setattr(frames, "_by_partition", frames._by_hash)  # Connect's way works on classic Spark too.
    with pytest.raises(RevmaxError, match="changed between queries"):
        list(frames.arrow_batches(growing_feed, piece_bytes=3000))


def test_a_mount_that_refuses_mmap_gets_a_local_copy_of_the_graph(config, reference, out, revmax, monkeypatch):
    refused = []

    class DirectIo(mmap.mmap):
        def __new__(cls, descriptor, *arguments, **keywords):
            if descriptor >= 0 and (path := os.readlink(f"/proc/self/fd/{descriptor}")).startswith(str(out)):
                refused.append(path)
                raise OSError(errno.ENODEV, "No such device")
            return super().__new__(cls, descriptor, *arguments, **keywords)

    monkeypatch.setattr(mmap, "mmap", DirectIo)
    result = revmax("allocate", "--config", config, "--out", out)
    assert result.returncode == 0, result.stderr
    assert refused
    assert allocation_in(out) == reference.allocation


@pytest.mark.parametrize(("status", "is_missing"), [(0, False), (1, True)])
def test_the_java_that_every_mac_has_counts_only_if_it_runs(status, is_missing, monkeypatch):
    monkeypatch.setattr(local_jvm, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(local_jvm.shutil, "which", lambda *_, **__: "/usr/bin/java")
    monkeypatch.setattr(local_jvm.subprocess, "run", lambda *_, **__: SimpleNamespace(returncode=status))
    assert bool(local_jvm.missing_java()) == is_missing


@pytest.mark.parametrize(
    ("error", "outage", "waited", "succeeds"),
    [
        ("AWS Error NETWORK_CONNECTION during GetObject", 30, 31.5, True),
        ("AWS Error SLOW_DOWN during PutObject", 1000, outages.PATIENCE_SECONDS, False),
        ("AWS Error ACCESS_DENIED during PutObject", 30, 0, False),
    ],
)
def test_only_an_outage_is_waited_for_and_not_for_ever(error, outage, waited, succeeds, monkeypatch):
    pauses = []
    monkeypatch.setattr(outages, "time", SimpleNamespace(monotonic=lambda: sum(pauses), sleep=pauses.append))

    def request():
        if sum(pauses) < outage:
            raise OSError(error)
        return True

    try:
        outcome = outages.through_outages(request)
    except OSError:
        outcome = False
    assert (outcome, sum(pauses)) == (succeeds, waited)
