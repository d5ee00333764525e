"""What a first run pays for compiling: the same small job with an empty cache of kernels, and then with a full one."""

import os
import tempfile
from pathlib import Path

from benchmarks.measuring import revmax, show

MOST_SECONDS = 8


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        revmax("generate", "--out", folder)
        jobs = {
            "allocate on threads": ["allocate", "--master", "threads"],
            "allocate on Spark": ["allocate", "--master", "local[2]"],
            "maximize": ["maximize", "--k", 10],
        }
        for number, (label, command) in enumerate(jobs.items()):
            os.environ["NUMBA_CACHE_DIR"] = str(folder / f"cache-{number}")
            seconds = []
            for run in ("cold", "warm"):
                out = ["--out", folder / f"{run}-{number}"] if command[0] == "allocate" else []
                seconds.append(revmax(*command, *out, "--config", folder / "settings.toml").seconds)
            cold, warm = seconds
            show(f"{label}: {cold:.1f} s cold, {warm:.1f} s warm; added", cold - warm, at_most=MOST_SECONDS)


if __name__ == "__main__":
    main()
