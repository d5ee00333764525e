"""`maximize` beside pynetim's methods and `spread` beside CyNetDiff, on one core. CyNetDiff judges every seed list."""

import os
import tempfile
import time
from functools import partial

import numpy as np
import pyarrow as pa

import revmax_spark
from benchmarks.instances import data_parser, stand_in
from benchmarks.measuring import revmax, show
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.outside import outside_cascades


def timed(call, repeats=1):
    """Return the median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def judged(graph, seeds, cascades):
    sizes = outside_cascades(graph, (1.0,), list(seeds), cascades)
    return f"spread {sizes.mean():,.0f} ({sizes.std() / cascades**0.5:.0f})"


def beside_the_peers(name, options, epsilons, cascades):
    """Both sides start from arcs in memory. We build our graph within the time, and pynetim does so before it."""
    from pynetim import IMGraph
    from pynetim.algorithms import IMMAlgorithm, OPIMCAlgorithm

    graph = read_graph(options)
    followers = np.repeat(np.arange(graph.users), np.diff(graph.offsets))
    arcs = pa.table({"src": graph.sources, "dst": followers})
    pairs = list(zip(graph.sources.tolist(), followers.tolist(), strict=True))
    peer = IMGraph(pairs, (1 / np.diff(graph.offsets)[followers]).tolist(), renumber=False)
    for k in (50, 1000):
        seconds, best = timed(partial(revmax_spark.maximize, arcs, k), repeats=3)
        print(f"# {name}, k = {k}: {seconds:.2f} s, claims {best.spread:,.0f}, {judged(graph, best.seeds, cascades)}")
        for epsilon in epsilons:
            methods = {
                "OPIM-C": partial(OPIMCAlgorithm(peer, "IC", random_seed=1).run, k, epsilon),
                "IMM": partial(IMMAlgorithm(peer, "IC", epsilon, random_seed=1).run, k),
            }
            for method, run in methods.items():
                peer_seconds, seeds = timed(run)
                label = f"  {method} at {epsilon}: {peer_seconds:.2f} s, {judged(graph, seeds, cascades)}; time / ours"
                show(label, peer_seconds / seconds)
        seconds, _ = timed(partial(revmax_spark.spread, arcs, best.seeds, simulations=cascades), repeats=3)
        peer_seconds, _ = timed(partial(outside_cascades, graph, (1.0,), best.seeds, cascades))
        show(f"  {cascades:,} cascades in {seconds:.2f} s; CyNetDiff's time / ours", peer_seconds / seconds)


def from_a_file(folder, cascades):
    """The whole job, with the interpreter's start, on a stand-in of 17 million arcs."""
    path = stand_in(folder, 0.25)
    graph = read_graph(GraphOptions(graph=path))
    run = revmax("maximize", "--graph", path, "--k", 1000)
    seeds = np.searchsorted(graph.ids.to_numpy(), revmax_spark.maximize(path, 1000).seeds)
    cost = f"{run.seconds:.1f} s, {run.gigabytes:.1f} GB"
    print(f"# {graph.arcs:,} arcs, k = 1000: {cost}, {judged(graph, seeds, cascades)}")


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--epsilons", type=float, nargs="+", default=[0.5, 0.2], help="pynetim's accuracies")
    parser.add_argument("--cascades", type=int, default=2000)
    parser.add_argument("--folder", help="keeps the stand-in for the next time")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    pa.set_cpu_count(1)
    for name, options in {
        "Epinions": GraphOptions(graph=arguments.data / "soc-Epinions1.txt.gz"),
        "DBLP": GraphOptions(graph=arguments.data / "dblp.csv.gz", undirected=True),
    }.items():
        beside_the_peers(name, options, arguments.epsilons, arguments.cascades)
    with tempfile.TemporaryDirectory() as temporary:
        from_a_file(arguments.folder or temporary, arguments.cascades // 10)


if __name__ == "__main__":
    main()
