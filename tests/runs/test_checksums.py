import hashlib
import json
import random
import shutil
import tarfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import revmax_spark
from revmax_spark.runs.published import Run, publish, read_latest
from revmax_spark.storage import Location

NAME = "20200101T020000000Z-abcdef"
USERS = ["=ann", "'bob", "c\ny", "007"]
SEEDS = pa.table(
    {
        "advertiser": ["+tea", "+tea", "shoes", "shoes"],
        "rank": [1, 2, 1, 2],
        "user": USERS,
        "incentive": [100.1, 13.3, 1 / 3, 0.0],
        "engagements": [9.5, 2.0, 1e-7, 1.0],
    }
)


def publish_run(out, checksums=True):
    rows = [
        {"advertiser": "+tea", "seeds": 2, "incentives": 113.4},
        {"advertiser": "shoes", "seeds": 2, "incentives": 1 / 3},
    ]
    summary = {"format_version": 1, "run": NAME, "revenue": 12.5, "seeds": 4, "inputs": {}, "advertisers": rows}
    publish(Location.of(out), Run(summary, SEEDS), "<html></html>")
    if not checksums:
        del summary["checksums"]
        (out / NAME / "summary.json").write_text(json.dumps(summary))
    return out / NAME


def committed(source):
    sheet = [("+tea", 500, 1), ("shoes", 500, 1)]
    graph = [{"src": user, "dst": "dee"} for user in USERS]
    return revmax_spark.check(None, graph, sheet, committed=source).summary["tables"]["committed"]["rows"]


def ways_in(run):
    return [run.parent, run, run / "allocation.parquet", run / "allocation.csv"]


def rewrite(run, table):
    pq.write_table(table, run / "allocation.parquet")


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


HARMS = {
    "a CSV cut at a line's end": lambda run: edit(run / "allocation.csv", '"shoes",2,"007",0,1\n', ""),
    "half the rows": lambda run: rewrite(run, SEEDS[:2]),
    "another incentive": lambda run: rewrite(run, SEEDS.set_column(3, "incentive", [[1.1, 4.3, 1 / 3, 0]])),
    "another user": lambda run: edit(run / "allocation.csv", "007", "006"),
    "another total": lambda run: edit(run / "summary.json", "113.4", "13.4"),
    "no summary": lambda run: (run / "summary.json").unlink(),
}


@pytest.mark.parametrize("checksums", [True, False])
@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_run_is_refused_by_every_way_in(tmp_path, harm, checksums):
    run = publish_run(tmp_path, checksums)
    assert [committed(source) for source in ways_in(run)] == [4] * 4
    HARMS[harm](run)
    for source in ways_in(run):
        with pytest.raises(revmax_spark.InputError, match=r"damaged: .* copy it out of the run's folder"):
            committed(source)
    assert read_latest(Location.of(tmp_path)) is None


def test_no_flipped_bit_changes_what_is_read(tmp_path):
    run, draw = publish_run(tmp_path), random.Random(1)
    whole = read_latest(Location.of(tmp_path))
    for file in sorted(run.iterdir()) * 50:
        data = bytearray(before := file.read_bytes())
        data[draw.randrange(len(data))] ^= 1 << draw.randrange(8)
        file.write_bytes(data)
        if read := read_latest(Location.of(tmp_path)):  # In the summary, a space or the key of the checksums.
            assert file.name == "summary.json"
            assert all(read.summary[key] == whole.summary[key] for key in whole.summary if key != "checksums")
        file.write_bytes(before)


def test_an_edited_copy_is_taken_and_a_link_is_no_copy(tmp_path):
    run = publish_run(tmp_path / "out")
    HARMS["a CSV cut at a line's end"](run)
    assert committed(shutil.copy(run / "allocation.csv", tmp_path)) == 3
    assert committed(shutil.copy(run / "allocation.csv", run / "edited.csv")) == 3
    (tmp_path / "link.csv").symlink_to(run / "allocation.csv")
    with pytest.raises(revmax_spark.InputError, match="damaged"):
        committed(tmp_path / "link.csv")


def test_the_checksums_are_plain_sha256(tmp_path):
    run = publish_run(tmp_path)
    recorded = json.loads((run / "summary.json").read_text())["checksums"]
    assert recorded["allocation.csv"] == hashlib.sha256((run / "allocation.csv").read_bytes()).hexdigest()


@pytest.mark.parametrize("release", ["release-0.1.0", "release-0.1.0-topics"])
def test_a_stored_run_without_checksums_opens_until_it_is_cut(tmp_path, release):
    with tarfile.open(Path(__file__).parents[1] / "operations" / f"{release}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    run = read_latest(Location.of(tmp_path / "out"))
    rewrite(tmp_path / "out" / run.summary["run"], run.allocation[:-1])
    assert read_latest(Location.of(tmp_path / "out")) is None
