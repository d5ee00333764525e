"""Revenue when advertisers compete, on Epinions and on a graph with topics, as judged by the plain simulator."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import data_parser, epinions, flags, mixed_sheet, stand_in
from benchmarks.judging import judged, show_judged
from benchmarks.measuring import allocate, show
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions

EPINIONS = {
    "pairs": (2, {}, 62_400),
    "ten": (10, {}, 61_500),
    "pairs-100": (2, {"max_seeds": 100}, 57_500),
    "ten-100": (10, {"max_seeds": 100}, 40_400),
}
"""The size of a group, further options, and the least revenue."""


def run(name, folder, options, sheet):
    sheet.to_csv(folder / "sheet.csv", index=False)
    given = options | {"advertisers": folder / "sheet.csv", "work_dir": folder / "work"}
    return allocate(name, folder / name, *flags(given), master="threads").summary


def in_groups(sheet, size):
    return sheet.assign(rival_group=[f"group {number // size}" for number in range(len(sheet))])


def on_epinions(name, data, folder, runs):
    size, changes, least = EPINIONS[name]
    options = epinions(data, **changes)
    world, sheet = World(read_graph(GraphOptions(graph=options["graph"]))), pd.read_csv(options["advertisers"])
    summary = run(name, folder, options, in_groups(sheet, size))
    show_judged(name, summary, judged(world, folder / name, in_groups(sheet, size), lambda _: runs), 1, least)


def with_topics(folder, runs):
    """Two groups of four, each member with its own mixture."""
    options, sheet = {"graph": stand_in(folder, 0.005, 10)}, mixed_sheet(np.geomspace(500, 2000, 8))
    world, rivals = World(read_graph(GraphOptions(**options))), in_groups(sheet, 4)
    run("unaware", folder, options, sheet)
    summary = run("topics", folder, options, rivals)
    unaware, aware = (judged(world, folder / name, rivals, lambda _: 4 * runs) for name in ("unaware", "topics"))
    show_judged("topics", summary, aware, 1)
    show("topics: judged revenue of seeds chosen as if there were no rivals", unaware.revenue.sum())


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(EPINIONS)}, topics; all by default")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only or [*EPINIONS, "topics"]:
            if name == "topics":
                with_topics(Path(folder), arguments.runs)
            else:
                on_epinions(name, arguments.data, Path(folder), arguments.runs)


if __name__ == "__main__":
    main()
