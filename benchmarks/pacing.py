"""Campaigns of four nights on Epinions, played in worlds that the package cannot see."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.instances import data_parser, epinions
from benchmarks.measuring import show
from benchmarks.spark_alone import local_session
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.instances import threads_by_default

NIGHTS, ONE_NIGHT_RUNS = 4, 500
WORLDS = {
    "modelled": (1.0, None, 61_500),
    "weak": (0.7, None, 59_500),
    "modelled-100": (1.0, 100, 58_500),
    "weak-100": (0.7, 100, 36_500),
    "strong": (1.3, None, None),
    "uneven": (None, None, None),
}
"""The strength, the cap on seeds, and the least bill. In the uneven world each arc has its own factor, up to 1.6."""


class Campaigns:
    def __init__(self, data, folder, spark):
        self.options, self._spark = epinions(data, work_dir=folder / "work"), spark
        self._world = World(read_graph(GraphOptions(graph=self.options["graph"])))
        self._sheet, self._first_nights = pd.read_csv(self.options["advertisers"]), {}

    def chances(self, strength):
        modelled = self._world.chances()
        factors = strength or np.random.default_rng(0).uniform(0, 1.6, len(modelled))
        return (modelled * factors).astype(np.float32)[None]

    def hire(self, cap, nights_left, delivered):
        if delivered is None and (cap, nights_left) in self._first_nights:
            return self._first_nights[cap, nights_left]
        run = revmax_spark.allocate(
            self._spark, **self.options, max_seeds=cap, nights_left=nights_left, delivered=delivered
        )
        hired = run.to_pandas(), run.summary["advertisers"][0]["strength"]
        return self._first_nights.setdefault((cap, nights_left), hired) if delivered is None else hired

    def play(self, chances, cap, nights, rng):
        """Everything that was delivered, and the last night's strength."""
        owners, delivered = {name: self._world.nobody_engaged() for name in self._sheet.advertiser}, None
        for night in range(nights):
            seeds, strength = self.hire(cap, nights - night, delivered)
            for name, own in seeds.groupby("advertiser"):
                reached = self._world.play(chances, [self._world.numbers(own.user)], owners[name], rng)
                rows = pd.DataFrame({"advertiser": name, "user": self._world.graph.ids.to_numpy()[reached]})
                rows = rows.merge(own[["user", "incentive"]], how="left").assign(night=night + 1)
                delivered = pd.concat([delivered, rows], ignore_index=True)
        shutil.rmtree(self.options["work_dir"], ignore_errors=True)  # No other campaign leaves the same graph.
        return delivered, strength

    def billed_at_once(self, chances, cap, rng):
        """The bill of each of many campaigns that hire everybody in one night."""
        sheet, bills = self._sheet.set_index("advertiser"), np.zeros(ONE_NIGHT_RUNS)
        for name, seeds in self.hire(cap, 1, None)[0].groupby("advertiser"):
            sizes = self._world.sizes(chances, [self._world.numbers(seeds.user)], ONE_NIGHT_RUNS, rng)[:, 0]
            bills += np.clip(sheet.cpe[name] * sizes, 0, sheet.budget[name] - seeds.incentive.sum())
        return bills

    def billed(self, delivered):
        sheet, by_name = self._sheet.set_index("advertiser"), delivered.groupby("advertiser")
        return np.minimum(sheet.cpe * by_name.size(), sheet.budget - by_name.incentive.sum()).clip(0).sum()


def show_world(campaigns, name, count):
    strength, cap, least = WORLDS[name]
    chances, rng, start = campaigns.chances(strength), np.random.default_rng(1), time.perf_counter()
    once = campaigns.billed_at_once(chances, cap, rng)
    played = [campaigns.play(chances, cap, NIGHTS, rng) for _ in range(count)]
    bills, strengths = [campaigns.billed(delivered) for delivered, _ in played], [each for _, each in played]
    print(f"# {name}: {time.perf_counter() - start:.0f} s; strengths {min(strengths):.3f} to {max(strengths):.3f}")
    show(f"{name}: one night (standard error {np.std(once) / len(once) ** 0.5:.0f})", np.mean(once))
    error = np.std(bills, ddof=count > 1) / count**0.5
    show(f"{name}: {NIGHTS} nights (standard error {error:.0f})", np.mean(bills), at_least=least)


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--campaigns", type=int, default=6)
    parser.add_argument("--in-process", action="store_true", help="run the executors' tasks here, with no JVM")
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(WORLDS)}; all by default")
    arguments = parser.parse_args()
    engine = threads_by_default() if arguments.in_process else local_session()
    with tempfile.TemporaryDirectory() as folder, engine as spark:
        campaigns = Campaigns(arguments.data, Path(folder), spark)
        for name in arguments.only or WORLDS:
            show_world(campaigns, name, arguments.campaigns)


if __name__ == "__main__":
    main()
