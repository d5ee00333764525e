"""`revmax settle` on a large feed, beside PyArrow reading the same file and grouping it."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from benchmarks.measuring import python, show

ADVERTISERS, SEED_SHARE, REPEATED_SHARE = 20, 0.01, 0.02
FEEDS = {"integers.csv": (False, "time"), "uuids.csv": (True, "time"), "nights.parquet": (False, "night")}
"""Whether the ids are text, and the column that says when."""

PEAK = """
import json, resource, sys
usage = resource.getrusage(resource.RUSAGE_SELF)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
open(sys.argv[1], "w").write(json.dumps([peak, usage.ru_utime + usage.ru_stime]))
"""
SETTLE = "import sys; from revmax_spark.cli import main; main(['settle', *sys.argv[2:]])"
PYARROW = """
import sys, pyarrow.csv, pyarrow.parquet
feed = (pyarrow.csv.read_csv if sys.argv[2].endswith("csv") else pyarrow.parquet.read_table)(sys.argv[2])
pairs = feed.group_by(["advertiser", "user"]).aggregate([("incentive", "max")])
counts = pairs.group_by("advertiser").aggregate([("user", "count"), ("incentive_max", "sum")])
open(sys.argv[3], "w").write(str(sum(counts["user_count"].to_pylist())))
"""


def uuids(numbers):
    random = np.random.default_rng(2)
    digits = np.frombuffer(b"0123456789abcdef", np.uint8)[random.integers(0, 16, (numbers.max() + 1, 36), np.uint8)]
    digits[:, [8, 13, 18, 23]] = ord("-")
    return pa.array(digits.view("S36").ravel()).cast(pa.large_string()).take(numbers)


def write_feed(path, rows, text_ids, when):
    random, distinct = np.random.default_rng(1), round(rows * (1 - REPEATED_SHARE))
    users, seeded = random.integers(0, 2 * rows, distinct), random.random(distinct) < SEED_SHARE
    advertisers = random.integers(0, ADVERTISERS, distinct)
    _, first = np.unique(users[seeded], return_index=True)  # Nobody is paid twice.
    incentives = np.full(distinct, np.nan)
    incentives[np.flatnonzero(seeded)[first]] = random.integers(1, 5000, len(first)) / 100
    seconds = 1_772_323_200 + random.integers(0, 14 * 86_400, distinct)
    table = pa.table(
        {
            "advertiser": pa.array([f"brand {number}" for number in range(ADVERTISERS)]).take(advertisers),
            "user": uuids(users) if text_ids else users,
            "incentive": pa.array(incentives, from_pandas=True),
            when: pc.cast(pa.array(seconds, pa.timestamp("s")), pa.string()) if when == "time" else seconds // 86_400,
        }
    ).take(random.permutation(rows) % distinct)
    if path.suffix == ".csv":
        pacsv.write_csv(table, path, pacsv.WriteOptions(quoting_style="none"))
    else:
        pq.write_table(table, path)


def measure(scratch, program, *arguments):
    """Seconds by the clock and of the processor, and the peak of the resident set in GB."""
    seconds = python("-c", program + PEAK, scratch / "peak.json", *arguments).seconds
    peak, processor = json.loads((scratch / "peak.json").read_text())
    return seconds, processor, peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="the targets are for the default")
    parser.add_argument("--only", choices=FEEDS)
    parser.add_argument("--feed-folder", type=Path, help="keeps the feeds for the next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        sheet = scratch / "advertisers.csv"
        sheet.write_text("advertiser,budget,cpe\n" + "".join(f"brand {n},300000,0.35\n" for n in range(ADVERTISERS)))
        for name in [arguments.only] if arguments.only else FEEDS:
            feed = (arguments.feed_folder or scratch) / f"{arguments.rows}-{name}"
            if not feed.exists():  # In a process of its own, since a child inherits its parent's peak.
                call = f"write_feed(Path({str(feed)!r}), {arguments.rows}, *{FEEDS[name]})"
                python("-c", f"from benchmarks.settling import Path, write_feed; {call}")
            theirs = measure(scratch, PYARROW, feed, scratch / "count")
            ours = measure(scratch, SETTLE, "--advertisers", sheet, "--delivered", feed, "--out", scratch / "out")
            engagements = json.loads((scratch / "out" / "settlement.json").read_text())["engagements"]
            if engagements != int((scratch / "count").read_text()):
                raise SystemExit(f"{name}: settle and PyArrow count different engagements.")
            for who, (seconds, processor, peak) in {"PyArrow": theirs, "settle": ours}.items():
                print(f"# {name}, {who}: {seconds:.1f} s, {processor:.1f} s of processor, {peak:.2f} GB")
            show(f"{name}: time, of PyArrow's", ours[0] / theirs[0], at_most=3)
            show(f"{name}: peak memory (GB)", ours[2], at_most=2)


if __name__ == "__main__":
    main()
