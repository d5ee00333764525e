"""Places as text, and files on a local disk. No test here opens a URL."""

import errno
from pathlib import Path

import pytest

from revmax_spark.storage import Location

S3 = "endpoint_override=127.0.0.1:9000&scheme=http&region=us-east-1"


@pytest.mark.parametrize(
    ("given", "address"),
    [
        ("/data/runs", "/data/runs/night"),
        ("dbfs:/Volumes/ads/runs", "/Volumes/ads/runs/night"),
        ("file://localhost/ads/runs", "/ads/runs/night"),
        (f"s3a://KEY:se%2Fcret@ads/runs/?{S3}", f"s3://ads/runs/night?{S3}"),
        ("s3://ads?session_token=secret&endpoint_override=http://me:secret@127.0.0.1", "s3://ads/night"),
        (
            "abfss://ads@firm.dfs.core.windows.net/runs?sv=2024&sig=secret",
            "abfss://ads@firm.dfs.core.windows.net/runs/night",
        ),
        ("abfs://firm:secret@127.0.0.1:1/ads?enable_tls=false", "abfs://firm@127.0.0.1:1/ads/night?enable_tls=false"),
        ("abfs://firm@ads?tenant_id=t&client_id=c&client_secret=secret", "abfs://firm@ads/night"),
        ("abfs://firm@ads?client_id=c", "abfs://firm@ads/night?client_id=c"),
        ("gs://anonymous@ads/runs", "gs://anonymous@ads/runs/night"),
        ("hdfs:/user/ads", "hdfs:///user/ads/night"),
    ],
)
def test_an_address_keeps_where_and_how_but_no_credential(given, address):
    assert (Location.of(given) / "night").address == address


@pytest.mark.parametrize(
    ("given", "parent"),
    [("/a/b", "/a"), ("/", "/"), (f"s3://k:s@ads/a/b/?{S3}", f"s3://k:s@ads/a?{S3}"), ("s3://ads", "s3://ads")],
)
def test_a_parent_keeps_the_credentials_and_stops_at_the_top(given, parent):
    assert Location.of(given).parent == Location.of(parent)


@pytest.mark.parametrize(
    ("file", "written", "meant"),
    [
        ("/conf/a.toml", "..\\in\\graph.txt", "/conf/../in/graph.txt"),
        ("/conf/a.toml", "hdfs:/in/graph.txt", "hdfs:/in/graph.txt"),
        ("/conf/a.toml", "~/graph.txt", "~/graph.txt"),
        (f"s3://k:s@ads/conf/a.toml?{S3}", "../in/./my graph.txt", f"s3://k:s@ads/in/my%20graph.txt?{S3}"),
        ("hdfs:/conf/a.toml", "graph.txt", "hdfs:///conf/graph.txt"),
    ],
)
def test_a_relative_path_starts_from_the_file_that_holds_it(file, written, meant):
    assert Location.of(file).beside(written) == meant


@pytest.mark.parametrize("can_rename", [True, False])
def test_a_stream_is_written_whole_or_not_at_all(can_rename, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "no rename on this mount")

    def interrupted():
        yield b"half"
        raise KeyboardInterrupt

    if not can_rename:
        monkeypatch.setattr(Path, "replace", refuse)
    file = Location.of(tmp_path / "graph")
    file.write_stream(iter([b"one ", b"two"]))
    with pytest.raises(KeyboardInterrupt):
        file.write_stream(interrupted())
    assert {each.name: each.read_bytes() for each in tmp_path.iterdir()} == {"graph": b"one two"}
