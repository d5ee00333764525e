"""The benchmarks still run, at a size that proves nothing about speed."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "figures"),
    [
        ("scale --scale 0.001 night", 1),
        ("mixtures --scale 0.001 time fees", 7),
        ("settling --rows 2000 --only uuids.csv", 2),
        ("sampler --scale 0.001 --only stand-in", 2),
    ],
)
def test_a_small_benchmark_prints_its_figures(command, figures):
    name, *arguments = command.split()
    run = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    printed = subprocess.run(run, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True, check=True).stdout
    values = [float(line[68:80].replace(",", "")) for line in printed.splitlines() if not line.startswith("#")]
    assert len(values) == figures
    assert min(values) > 0
