"""How much longer `learn` takes on ten times the log: `python -m benchmarks.learning [--small]`."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import revmax_spark
from benchmarks.action_logs import TOPICS, World
from tests.instances import spark_session

MOST_TIMES_AS_LONG = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="A twentieth of the size, where fixed costs dominate.")
    users, items = (500, 2_000) if parser.parse_args().small else (10_000, 40_000)
    world, seconds = World.random(users), []
    with tempfile.TemporaryDirectory() as folder, spark_session() as spark:
        graph, actions = Path(folder, "graph.parquet"), Path(folder, "actions.parquet")
        world.graph()[["src", "dst"]].to_parquet(graph)
        print(f"{users:,} users, {len(world.src):,} arcs, {len(TOPICS)} topics")
        for name, size in (("warm-up", items), ("log", items), ("ten times the log", 10 * items)):
            world.log(size).to_parquet(actions)
            start = time.perf_counter()
            counts = revmax_spark.learn(spark, graph, actions).summary["counts"]
            seconds.append(time.perf_counter() - start)
            print(f"{name}: {counts['actions']:,} actions, {counts['exposures']:,} exposures, {seconds[-1]:.1f} s")
    ratio = seconds[2] / seconds[1]
    print(f"Ten times the log takes {ratio:.2f} times as long. The limit is {MOST_TIMES_AS_LONG}.")
    sys.exit(0 if ratio <= MOST_TIMES_AS_LONG else 1)


if __name__ == "__main__":
    main()
