"""Jobs that a careless choice of method would make dear. Name the figures to measure, or none for all.

audiences  A hundred advertisers on 4,000 users, each of whom pays for a half of their own.
dense      Two large budgets on 8,000 users, where one cascade reaches thousands.
looser     Twenty mixtures at a quarter of full size, with a loose tolerance and with the default.
"""

import numpy as np
import pandas as pd

from benchmarks.instances import stand_in, write_advertisers
from benchmarks.measuring import allocate, show
from benchmarks.stand_in_runs import StandInFigures


class Figures(StandInFigures):
    NAMES = ("audiences", "dense", "looser")
    SCALE = 0.25

    def show_cost(self, name, run):
        show(f"{name}: RR sets drawn", run.summary["sampling"]["sets_drawn"])
        show(f"{name}: disk (GB)", self.disk(name))

    def audiences(self):
        names, rng = [f"ad{number}" for number in range(100)], np.random.default_rng(1)
        members = np.concatenate([rng.choice(4000, 2000, replace=False) for _ in names])
        pd.DataFrame({"audience": np.repeat(names, 2000), "user": members}).to_parquet(
            who := self.scratch / "who.parquet"
        )
        sheet = pd.DataFrame({"advertiser": names, "budget": 100, "cpe": 1, "pays_for": names})
        sheet.to_csv(self.scratch / "sheet.csv", index=False)
        inputs = "--graph", stand_in(self.graphs, 4000 / 4_847_571), "--advertisers", self.scratch / "sheet.csv"
        self.show_cost("audiences", allocate("audiences", self.scratch / "audiences", *inputs, "--audiences", who))

    def dense(self):
        arcs = pd.DataFrame(np.random.default_rng(1).integers(8000, size=(1_200_000, 2)), columns=["src", "dst"])
        arcs.assign(p=0.01).to_parquet(graph := self.scratch / "dense.parquet")
        inputs = "--graph", graph, "--advertisers", write_advertisers(self.scratch / "sheet.csv", [6000] * 2)
        self.show_cost("dense", allocate("dense", self.scratch / "dense", *inputs))

    def looser(self):
        loose = self.run("looser", self.sheet, "--tolerance", 0.02)
        self.show_cost("looser", loose)
        self.show_cost("cold", self.cold)
        show("--tolerance 0.02 / the default, time", loose.seconds / self.cold.seconds, at_most=1)


if __name__ == "__main__":
    Figures.main()
