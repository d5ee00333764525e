"""Running a command under a clock and a memory gauge, and printing figures beside their targets."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    """The peak of the proportional set size (PSS), summed over the command and all its descendants."""
    cpu_seconds: float
    """Of the command and all its descendants."""
    summary: dict | None = None


def _memory(process, cpu_seconds):
    """It also notes each process's CPU time so far, since Spark's workers end without being waited for."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for each in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                total += each.memory_full_info().pss
                cpu_seconds[each.pid] = sum(each.cpu_times()[:2])
    return total


def python(*arguments, checkout=None):
    """`checkout` holds another version of the package, to run instead."""
    elsewhere = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}} if checkout else {}
    with tempfile.TemporaryFile("w+") as output:
        start, peak, cpu_seconds = time.perf_counter(), 0, {}
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=output, stderr=subprocess.STDOUT, **elsewhere
        )
        while process.poll() is None:
            peak = max(peak, _memory(process, cpu_seconds))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.5)
        seconds = time.perf_counter() - start
        if process.returncode:
            output.seek(0)
            raise SystemExit(f"{arguments} failed:\n{output.read()}")
    return Measured(seconds, peak / 1e9, sum(cpu_seconds.values()))


def revmax(*arguments, checkout=None):
    return python("-m", "revmax_spark", *arguments, checkout=checkout)


def latest(out):
    return Path(out) / (Path(out) / "LATEST").read_text().strip()


def allocate(label, out, *arguments, master="local[2]", checkout=None, module="revmax_spark"):
    run = python("-m", module, "allocate", "--out", out, "--master", master, *arguments, checkout=checkout)
    summary = json.loads((latest(out) / "summary.json").read_text())
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items() if seconds >= 0.05)
    print(f"# {label}: {run.seconds:.1f} s, {run.gigabytes:.2f} GB, {summary['seeds']:,} seeds ({stages})", flush=True)
    return Measured(run.seconds, run.gigabytes, run.cpu_seconds, summary)


def show(measure, value, at_most=None, at_least=None):
    target = ", ".join(f"at {end} {limit:,}" for end, limit in (("least", at_least), ("most", at_most)) if limit)
    missed = (at_most and value > at_most) or (at_least and value < at_least)
    print(
        f"{measure:<68}{value:>12,.{0 if abs(value) >= 1000 else 3}f}  {target}{'  MISSED' * bool(missed)}", flush=True
    )
