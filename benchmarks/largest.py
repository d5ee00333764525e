"""A night on a graph near this machine's limit, beside the same night on LiveJournal's size.

    revmax generate --preset livejournal --out full
    revmax generate --preset livejournal --scale 10 --out large    # Or --preset twitter.
    python -m benchmarks.largest full/settings.toml large/settings.toml

Each night runs on threads. It is stopped before it can use up the machine's memory or disk.
"""

import argparse
import contextlib
import json
import shutil
import sys
import tempfile
import time

import psutil

from benchmarks.measuring import Measured, latest, show

LEAST_FREE_MEMORY = 1.5e9
LEAST_FREE_DISK = 3e9
SECONDS_BETWEEN_LOOKS = 2
"""Adding up the pages of so large a process takes a tenth of a second."""


def night(settings, scratch):
    """Run a night, and print its memory whenever that has moved by a gigabyte."""
    with tempfile.TemporaryDirectory(dir=scratch) as out:
        command = ["-m", "revmax_spark", "allocate", "--config", settings, "--out", out, "--master", "threads"]
        start = time.perf_counter()
        job = psutil.Popen([sys.executable, *command], stdout=sys.stderr)
        peak = private_peak = shown = cpu_seconds = 0
        while job.poll() is None:
            with contextlib.suppress(psutil.Error):
                memory = job.memory_full_info()
                private = memory.rss - memory.shared
                cpu_seconds = sum(job.cpu_times()[:2])
                peak = max(peak, memory.pss)
                private_peak = max(private_peak, private)
                if abs(memory.pss - shown) > 1e9:
                    shown = memory.pss
                    print(
                        f"# {cpu_seconds:.0f} CPU-s: {shown / 1e9:.1f} GB, {private / 1e9:.1f} not in files", flush=True
                    )
            if psutil.virtual_memory().available < LEAST_FREE_MEMORY or shutil.disk_usage(out).free < LEAST_FREE_DISK:
                job.kill()
                print("# Stopped, since the machine's memory or disk is nearly used up.")
            with contextlib.suppress(psutil.TimeoutExpired):
                job.wait(SECONDS_BETWEEN_LOOKS)
        seconds = time.perf_counter() - start
        if job.returncode:
            raise SystemExit(f"{settings} failed after {cpu_seconds:.0f} CPU-s, with a peak of {peak / 1e9:.1f} GB.")
        summary = json.loads((latest(out) / "summary.json").read_text())
        disk = sum(file.stat().st_size for file in latest(out).parent.rglob("*"))
    print(f"# {summary['graph']}, {summary['seeds']:,} seeds, revenue {summary['revenue']:,.0f}, {summary['seconds']}")
    show("seconds", seconds)
    show("CPU seconds", cpu_seconds)
    show("peak memory (GB)", peak / 1e9)
    show("peak memory that is not mapped from files (GB)", private_peak / 1e9)
    show("output and work folder (GB)", disk / 1e9)
    return Measured(seconds, peak / 1e9, cpu_seconds, summary)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("settings", nargs="+", help="each night's settings file; the others are compared to the first")
    parser.add_argument("--scratch", help="where the work folders go")
    arguments = parser.parse_args()
    first, *others = (night(settings, arguments.scratch) for settings in arguments.settings)
    for settings, other in zip(arguments.settings[1:], others, strict=True):
        show(f"{settings}: time over the first night's", other.seconds / first.seconds)
        show(f"{settings}: CPU time over the first night's", other.cpu_seconds / first.cpu_seconds)


if __name__ == "__main__":
    main()
