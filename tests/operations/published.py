"""Reading an output folder as an operator would, without the product's own readers."""

import json
import os
import tarfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import decode
from revmax_spark.workdir.manifests import read_file, read_manifest

FIRST_RUN_FILES = {"allocation.csv", "allocation.parquet", "report.html", "summary.json"}
RUN_FILES = FIRST_RUN_FILES | {"fees.csv", "fees.parquet"}


def unpacked(release, folder):
    """Unpack the archive of what a release stored."""
    with tarfile.open(Path(__file__).with_name(f"{release}.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4 on.
        archive.extractall(folder)
    return folder


def latest(out):
    return out / (out / "LATEST").read_text().strip()


def summary_in(out):
    return json.loads((latest(out) / "summary.json").read_text())


def allocation_in(out, files=RUN_FILES):
    """The rows of the latest run, which must be whole."""
    listed = set(summary_in(out).get("checksums", files))  # The first releases listed none.
    assert {file.name for file in latest(out).iterdir()} == listed >= files
    rows = pq.read_table(latest(out) / "allocation.parquet").to_pylist()
    assert len(rows) == summary_in(out)["seeds"]
    return rows


def contents(folder, without="_work"):
    """Every file's bytes, by its path in the folder."""
    paths = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
    return {str(path): (folder / path).read_bytes() for path in paths if without not in path.parts}


def pool(out, purpose):
    (found,) = out.glob(f"_work/graphs/*/samples/{purpose}-*")
    return found


def leave_only_the_last_certificate_block(out):
    """A task that reaches the file that this returns has drawn and stored the blocks before it in its share."""
    *earlier, last = sorted(pool(out, "certificate").glob("block-*.parquet"))
    assert len(earlier) >= 2
    for block in earlier:
        block.unlink()
        block.with_suffix(".json").unlink()
    return last


def age(path, days):
    """Make a file, or all of a folder, look as if it had been written that long ago."""
    then = time.time() - days * 86400
    for each in (path, *path.rglob("*")):
        os.utime(each, (then, then))


def assert_every_manifest_holds(work):
    """And that its blocks decode. This alone uses the product's readers, since it is they that must manage."""
    blocks = 0
    for path in work.rglob("*.json"):
        folder = Location.of(work) if path.parent == work else Location.of(work) / str(path.parent.relative_to(work))
        manifest = read_manifest(folder / path.name)
        files = {name: read_file(folder, entry) for name, entry in manifest["files"].items()}
        if "sets" in files:
            assert np.count_nonzero(decode(files["sets"]) < 0) == manifest["sets"]
            blocks += 1
    assert blocks
