"""`maximize` beside pynetim and an earlier release, and `spread` beside CyNetDiff, which judges every list of seeds.

All of it runs on one core. Calls within this process are timed by CPU seconds, so a busy machine matters less.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

import revmax_spark
from benchmarks.instances import data_parser, flags, stand_in, write_advertisers
from benchmarks.measuring import allocate, latest, show
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.outside import outside_cascades

ABOUT_OURS = 0.99
"""A peer that reaches this share of our spread counts as our equal, which is to its advantage."""
SUBSIM_SHARE = 1 / 1.07
"""SUBSIM's seeds reached this share of the spread of release d9172c4's, on the graph of 17 million arcs."""


class Attempt(NamedTuple):
    name: str
    seconds: float
    seeds: list
    spread: float


def timed(call, repeats=1):
    """Return the median CPU seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), result


def attempt(graph, cascades, name, seconds, seeds):
    sizes = outside_cascades(graph, (1.0,), seeds, cascades)
    print(f"#   {name}: {seconds:.3f} s, spread {sizes.mean():,.0f} ({sizes.std() / cascades**0.5:.0f})", flush=True)
    return Attempt(name, seconds, seeds, sizes.mean())


def peer_methods(peer, k):
    """Yield pynetim's quick methods, and then its IMM at finer and finer settings."""
    from pynetim.algorithms import DegreeDiscountAlgorithm, IMMAlgorithm, OPIMCAlgorithm

    yield "degree discount", partial(DegreeDiscountAlgorithm(peer).run, k)
    for epsilon in (0.5, 0.01):
        yield f"OPIM-C at {epsilon}", partial(OPIMCAlgorithm(peer, "IC", random_seed=1).run, k, epsilon)
    for epsilon in (0.5, 0.35, 0.25, 0.15):
        yield f"IMM at {epsilon}", partial(IMMAlgorithm(peer, "IC", epsilon, random_seed=1).run, k)


def beside_pynetim(graph, arcs, peer, building_seconds, k):
    """Our seconds always include building the graph from `arcs`. pynetim took `building_seconds` to build `peer`."""
    cascades = max(20_000 // k, 100)
    judged = partial(attempt, graph, cascades)

    def maximized(tolerance):
        seconds, best = timed(partial(revmax_spark.maximize, arcs, k, tolerance=tolerance), repeats=3)
        return judged(f"maximize at tolerance {tolerance or 'default'}", seconds, best.seeds)

    ours = maximized(None)
    theirs = []
    for name, run in peer_methods(peer, k):
        theirs.append(judged(name, *timed(run)))
        if theirs[-1].spread >= ABOUT_OURS * ours.spread:
            break
    show(
        f"  {theirs[-1].name}, the first about as good: its time / ours", theirs[-1].seconds / ours.seconds, at_least=3
    )

    quickest = min(theirs, key=lambda peer_attempt: peer_attempt.seconds)
    loose = next((loose for loose in map(maximized, (0.2, 0.1, 0.05)) if loose.spread >= quickest.spread), ours)
    whole_job = building_seconds + quickest.seconds
    show(f"  {quickest.name}, the quickest: its time / ours at its spread", quickest.seconds / loose.seconds)
    show("    with its graph's building counted, as ours is", whole_job / loose.seconds, at_least=3)
    show("    and against our default", whole_job / ours.seconds)

    seconds, _ = timed(partial(revmax_spark.spread, arcs, ours.seeds, simulations=500), repeats=3)
    peer_seconds, _ = timed(partial(outside_cascades, graph, (1.0,), ours.seeds, 500))
    show(f"  spread runs 500 cascades in {seconds:.2f} s: CyNetDiff's time / ours", peer_seconds / seconds, at_least=1)


def peers(data):
    from pynetim import IMGraph

    for name, options in {
        "Epinions": GraphOptions(graph=data / "soc-Epinions1.txt.gz"),
        "DBLP": GraphOptions(graph=data / "dblp.csv.gz", undirected=True),
    }.items():
        graph = read_graph(options)
        followers = np.repeat(np.arange(graph.users), np.diff(graph.offsets))
        pairs = list(zip(graph.sources.tolist(), followers.tolist(), strict=True))
        chances = (1 / np.diff(graph.offsets)[followers]).tolist()
        building_seconds, peer = timed(partial(IMGraph, pairs, chances, renumber=False))
        for k in (50, 1000):
            print(f"# {name}, k = {k}. pynetim builds its graph in {building_seconds:.2f} s.")
            beside_pynetim(graph, pa.table({"src": graph.sources, "dst": followers}), peer, building_seconds, k)


def from_a_file(path, earlier, scratch):
    """Time the whole command, with the interpreter's start. The first of its runs may compile."""
    command = [sys.executable, "-m", "revmax_spark", "maximize", "--graph", path, "--k", "1000", "--json"]
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        cpu_seconds = sum(os.times()[2:4])
        printed = subprocess.run(command, capture_output=True, check=True).stdout
        seconds.append((time.perf_counter() - start, sum(os.times()[2:4]) - cpu_seconds))
    wall, cpu = np.median(seconds[1:], axis=0)
    runs = [(f"maximize, in {cpu:.2f} CPU seconds", wall, json.loads(printed)["seeds"])]
    if earlier:  # It has no `maximize`, so one advertiser with an endless budget gets seeds that cost nothing.
        sheet = write_advertisers(scratch / "sheet.csv", [10**9])
        free = {"algorithm": "cost-agnostic", "spreads": "out-degree", "alpha": 0, "max_seeds": 1000}
        options = flags({"graph": path, "advertisers": sheet, **free})
        run = allocate("the earlier release", scratch / "runs", *options, master="local[1]", checkout=earlier)
        seeds = pd.read_parquet(latest(scratch / "runs") / "allocation.parquet").user
        runs.append(("the earlier release", run.seconds, seeds))

    graph = read_graph(GraphOptions(graph=path))
    print(f"# {graph.arcs:,} arcs from a text file, k = 1000")
    ids = graph.ids.to_numpy()
    ours, *others = (attempt(graph, 30, name, took, np.searchsorted(ids, seeds)) for name, took, seeds in runs)
    for theirs in others:
        show("  the earlier release's time / ours", theirs.seconds / ours.seconds, at_least=6)
        show("  our spread / the earlier release's", ours.spread / theirs.spread, at_least=round(SUBSIM_SHARE, 3))


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--only", choices=["peers", "file"])
    parser.add_argument("--graph", type=Path, help="the text file to time; by default a stand-in is generated")
    parser.add_argument("--earlier", type=Path, help="a checkout of release d9172c4, to time on the same file")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pa.set_cpu_count(1)
    if arguments.only != "file":
        peers(arguments.data)
    if arguments.only != "peers":
        with tempfile.TemporaryDirectory() as scratch:
            from_a_file(arguments.graph or stand_in(scratch, 0.25), arguments.earlier, Path(scratch))


if __name__ == "__main__":
    main()
