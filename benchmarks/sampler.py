"""The sampler on one core: against pynetim, against plain geometric skipping, and with topics against without."""

import contextlib
import dataclasses
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import plain_sampler
from benchmarks.instances import data_parser
from benchmarks.measuring import revmax, show
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.samples import Purpose
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.storage import Location
from revmax_spark.workdir.blocks import BlockSource
from revmax_spark.workdir.pilot import run_pilot
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.workspace import Workspace

REPEATS = 11


def rates(draws):
    """Median sets and members a second for each sampler. They take turns, so a slow moment touches all alike.

    Each turn starts with a block that is not timed, so that the caches hold this sampler's data.
    """
    os.sync()
    measured = {label: [] for label in draws}
    for repeat in range(REPEATS):
        for label, draw in draws.items():
            draw(REPEATS)
            start = time.perf_counter()
            counts = draw(repeat)
            measured[label].append(np.array(counts) / (time.perf_counter() - start))
    medians = [np.median(own, axis=0) for own in measured.values()]
    for label, (sets, members) in zip(draws, medians, strict=True):
        print(f"# {label}: {sets:,.0f} sets a second, of {members / sets:.1f} users", flush=True)
    return medians


@contextlib.contextmanager
def ours(graph, mixture=(1.0,)):
    """As an executor draws: whole blocks, from the mapped snapshot."""
    with tempfile.TemporaryDirectory() as folder, Workspace(Location.of(folder)) as workspace:
        snapshot, diffusion = Snapshot.open(workspace, None, lambda: graph), Diffusion(mixture)
        arrays = dataclasses.replace(snapshot.for_sampling(), run="benchmark")
        pilot = run_pilot(arrays, diffusion, 1)
        source = BlockSource(
            arrays, snapshot.sent(diffusion), Purpose.CERTIFICATE, pilot.block_sets, pilot.mean_size, 1
        )
        with source.drawing() as draw:
            yield lambda block: (pilot.block_sets, len(draw(block)))


def against_pynetim(name, options):
    from pynetim import IMGraph
    from pynetim.utils import generate_rr_sets

    graph = read_graph(options)
    followers = np.repeat(np.arange(graph.users), np.diff(graph.offsets))
    arcs = list(zip(graph.sources.tolist(), followers.tolist(), strict=True))
    peer = IMGraph(arcs, (1 / np.diff(graph.offsets)[followers]).tolist(), renumber=False)

    def theirs(seed):
        return 5000, sum(map(len, generate_rr_sets(peer, 5000, seed=seed)))

    with ours(graph) as draw:
        (sets, _), (peer_sets, _) = rates({name: draw, f"{name}, pynetim": theirs})
    show(f"{name}: sets a second / pynetim's", sets / peer_sets, at_least=50)


def on_the_stand_in(folder, scale):
    if not (folder / "graph.parquet").exists():
        revmax("generate", "--preset", "livejournal", "--scale", scale, "--topics", 10, "--out", folder)
    topical = read_graph(GraphOptions(graph=folder / "graph.parquet"))
    graph = dataclasses.replace(topical, probabilities=None, topics=())

    def plain(seed):
        return 100_000, len(plain_sampler.draw_sets(graph.offsets, graph.sources, 100_000, seed)[0])

    with ours(graph) as even, ours(topical, (0.91, *[0.01] * 9)) as mixed:
        draws = {"Weighted cascade": even, "Plain geometric skipping": plain, "10 topics": mixed}
        (sets, members), (plain_sets, _), (_, with_topics) = rates(draws)
    show("Stand-in: sets a second / plain geometric skipping's", sets / plain_sets, at_least=5)
    show("Stand-in: members a second, 10 topics / weighted cascade", with_topics / members, at_least=0.333)


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--graph-folder", type=Path, help="keeps the 10-topic stand-in for the next time")
    parser.add_argument("--only", choices=["pynetim", "stand-in"])
    arguments = parser.parse_args()
    if arguments.only != "stand-in":
        against_pynetim("Epinions", GraphOptions(graph=arguments.data / "soc-Epinions1.txt.gz"))
        against_pynetim("DBLP", GraphOptions(graph=arguments.data / "dblp.csv.gz", undirected=True))
    if arguments.only != "pynetim":
        kept = arguments.graph_folder
        with contextlib.nullcontext(kept) if kept else tempfile.TemporaryDirectory() as folder:
            on_the_stand_in(Path(folder), arguments.scale)


if __name__ == "__main__":
    main()
