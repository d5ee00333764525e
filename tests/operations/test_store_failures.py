"""Failures that may pass are told from bad input, against a stand-in for S3 on loopback."""

import gzip
import io
import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq
import pytest

from revmax_spark.errors import InputError, StorageError
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.storage import Location, location, outages, whole_files

ARCS = b"src,dst\n1,2\n2,3\n"


def packed(kind):
    sink = io.BytesIO()
    if kind == "parquet":
        pq.write_table(pa.table({"src": [1, 2], "dst": [2, 3]}), sink)
    elif kind == "zip":
        with zipfile.ZipFile(sink, "w") as archive:
            archive.writestr("arcs.csv", ARCS)
    return sink.getvalue() or (gzip.compress(ARCS) if kind == "gzip" else ARCS)


@pytest.fixture(scope="module")
def bucket():
    """It holds one object, `arcs`, and refuses every read once `reads_left` have been served."""
    state = SimpleNamespace(data=b"", reads_left=0)

    class Handler(BaseHTTPRequestHandler):
        def answer(self, status, body):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        def do_HEAD(self):
            self.answer(200, state.data)

        def do_GET(self):
            state.reads_left -= 1
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            refusal = b"<Error><Code>ExpiredToken</Code><Message>Ask again.</Message></Error>"
            self.answer(*((206, state.data[first : last + 1]) if state.reads_left >= 0 else (400, refusal)))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        where = f"endpoint_override=127.0.0.1:{server.server_port}&scheme=http&region=us-east-1"
        state.options = GraphOptions(graph=f"s3://DUMMY:dummy@ads/arcs?{where}")
        yield state
        server.shutdown()


@pytest.mark.parametrize("kind", ["text", "gzip", "zip", "parquet"])
def test_whichever_read_a_store_refuses_the_job_may_be_retried(bucket, kind, monkeypatch):
    monkeypatch.setattr(outages, "PATIENCE_SECONDS", 0)  # The client takes the refusal of a tiny read for an outage.
    bucket.data, bucket.reads_left = packed(kind), 100
    assert read_graph(bucket.options).arcs == 2
    for served in range(100 - bucket.reads_left):
        bucket.reads_left = served
        with pytest.raises(StorageError, match="Cannot read s3://ads/arcs"):
            read_graph(bucket.options)


@pytest.mark.parametrize("kind", ["text", "gzip", "zip", "parquet"])
def test_whichever_read_meets_an_outage_the_graph_is_read_once_it_is_over(bucket, kind, monkeypatch):
    pauses = []

    def come_back(seconds):
        pauses.append(seconds)
        bucket.reads_left = 100

    # A real outage would first cost the client's own six seconds of retries, so this refusal stands in for one.
    monkeypatch.setattr(outages, "_MAY_PASS", re.compile("during GetObject"))
    monkeypatch.setattr(outages, "time", SimpleNamespace(monotonic=lambda: 0, sleep=come_back))
    bucket.data, bucket.reads_left = packed(kind), 100
    read_graph(bucket.options)
    reads = 100 - bucket.reads_left
    for served in range(reads):
        bucket.reads_left = served
        assert read_graph(bucket.options).sources.tolist() == [0, 1]
    assert len(pauses) == reads > 1


@pytest.mark.parametrize("kind", ["gzip", "zip", "parquet"])
def test_a_file_that_arrives_cut_short_is_bad_input(bucket, kind):
    bucket.data, bucket.reads_left = packed(kind)[:-12], 100
    with pytest.raises(InputError, match="truncated or damaged"):
        read_graph(bucket.options)


@pytest.mark.parametrize(
    ("said", "error"),
    [
        ("When resolving region for bucket 'ads': AWS Error NETWORK_CONNECTION", StorageError),
        ("Bucket 'ads' not found", InputError),
    ],
)
def test_a_failed_look_up_of_the_region_may_pass(monkeypatch, said, error):
    def from_uri(_):
        raise OSError(said)

    monkeypatch.setattr(location, "pafs", SimpleNamespace(FileSystem=SimpleNamespace(from_uri=from_uri)))
    with pytest.raises(error, match="cannot be opened"):
        _ = Location.of("s3://never-opened/arcs").path


def test_a_file_too_large_for_s3_to_copy_still_gets_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(whole_files, "_LARGEST_S3_COPY", 5)
    disk = pafs.LocalFileSystem()
    without_move = {name: getattr(disk, name) for name in ("open_output_stream", "open_input_stream", "delete_file")}
    whole_files.write_whole(SimpleNamespace(type_name="s3", **without_move), f"{tmp_path}/g", [b"abc", b"def"], True)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"g": b"abcdef"}
