"""What a live night costs on Epinions, against an earlier release that paces on the same feed without its times."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import data_parser, epinions, flags
from benchmarks.measuring import allocate, latest, show
from benchmarks.timed_world import DAY, START, Ad, TimedWorld
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions

NIGHTS = 4


def main():
    parser = data_parser(__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of that release")
    parser.add_argument("--max-seeds", type=int)
    arguments = parser.parse_args()
    options, seconds = (
        epinions(arguments.data) | ({"max_seeds": arguments.max_seeds} if arguments.max_seeds else {}),
        [],
    )
    world, names = (
        World(read_graph(GraphOptions(graph=options["graph"]))),
        pd.read_csv(options["advertisers"]).advertiser,
    )
    campaign = TimedWorld(world, list(map(Ad, names)), np.random.default_rng(1), "log-normal", start=START)
    with tempfile.TemporaryDirectory() as name:
        for night in range(NIGHTS):  # Each run starts Spark and has an empty work folder.
            folder, feed = Path(name, str(night)), campaign.feed()
            folder.mkdir()
            feed.to_csv(folder / "timed.csv", index=False)
            feed.drop(columns="time").to_csv(folder / "plain.csv", index=False)
            given = flags(options | {"nights_left": NIGHTS - night})
            live = flags({"delivered": folder / "timed.csv", "now": int(campaign.now)})
            paced = allocate(
                "Earlier", folder / "old", *given, "--delivered", folder / "plain.csv", checkout=arguments.earlier
            )
            seconds.append((allocate(f"Night {night + 1}", folder / "new", *given, *live).seconds, paced.seconds))
            for ad, own in pd.read_parquet(latest(folder / "new") / "allocation.parquet").groupby("advertiser"):
                campaign.offer(list(names).index(ad), world.numbers(own.user), own.incentive)
            campaign.run(DAY)
    new, old = np.transpose(seconds[1:])  # The first night has no feed, and may have compiled.
    show("Live nights / the earlier release's paced ones", new.sum() / old.sum(), at_most=1.5)
    show("The same, for the worst night", (new / old).max(), at_most=1.5)


if __name__ == "__main__":
    main()
