"""Audiences and quotes on Epinions. Name the figures to measure, or none for all."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import data_parser, epinions, flags
from benchmarks.measuring import allocate, latest, revmax, show
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions

JUDGED_RUNS = 2000


class Figures:
    def __init__(self, data, folder, master):
        self.master = master
        self.options, self.folder = epinions(data), folder
        self.world, self.sheet = (
            World(read_graph(GraphOptions(graph=self.options["graph"]))),
            pd.read_csv(self.options["advertisers"]),
        )
        ids = self.world.graph.ids.to_numpy()
        self.members = {"adults": ids % 10 < 7, "north": ids % 3 == 0, "few": ids % 100 == 1}
        rows = [pd.DataFrame({"audience": name, "user": ids[own]}) for name, own in self.members.items()]
        pd.concat(rows).to_csv(folder / "audiences.csv", index=False)

    def run(self, name, sheet, **more):
        sheet.to_csv(self.folder / "sheet.csv", index=False)
        given = flags(self.options | {"advertisers": self.folder / "sheet.csv"} | more)
        return allocate(name, self.folder / name, *given, master=self.master)

    def judged(self, name, sheet, least=None):
        """By the plain simulator, in which those outside `shown_to` are taken from the start."""
        run, world, rng = (
            self.run(name, sheet, audiences=self.folder / "audiences.csv"),
            self.world,
            np.random.default_rng(1),
        )
        seeds, everybody = (
            pd.read_parquet(latest(self.folder / name) / "allocation.parquet"),
            np.ones(world.graph.users, bool),
        )
        chances, revenues = world.chances()[None], np.zeros(JUDGED_RUNS)
        for row in sheet.itertuples():
            owners, billed = (
                np.where(self.members.get(row.shown_to, everybody), -1, 1).astype(np.int8),
                self.members.get(row.pays_for, everybody),
            )
            own = world.numbers(seeds.user[seeds.advertiser == row.advertiser])
            for number in range(JUDGED_RUNS):
                reached = world.play(chances, [own], owners, rng)
                revenues[number] += row.cpe * billed[reached].sum()
                owners[reached] = -1
        show(
            f"{name}: judged revenue (standard error {revenues.std() / JUDGED_RUNS**0.5:.1f})",
            revenues.mean(),
            at_least=least,
        )
        show(
            f"{name}: reported revenue {run.summary['revenue']:,.0f} is off by (%)",
            100 * abs(run.summary["revenue"] / revenues.mean() - 1),
            at_most=0.5,
        )
        margins = [
            row["payment_high"] / row["budget"] - row["payment"] / row["budget"] for row in run.summary["advertisers"]
        ]
        show(f"{name}: widest margin (% of the budget)", 100 * max(margins))
        return run

    def audiences(self):
        self.judged(
            "audiences", self.sheet.assign(shown_to=["adults", None] * 5, pays_for=["north"] * 5 + [None] * 5), 58_000
        )

    def narrow(self):
        """Everybody pays for 1% of the users, with 1% of the budget."""
        plain = self.run("plain", self.sheet)
        narrow = self.judged("narrow", self.sheet.assign(budget=self.sheet.budget / 100, shown_to=None, pays_for="few"))
        show("An audience of 1% / none, time", narrow.seconds / plain.seconds, at_most=1)

    def quotes(self):
        prospect = pd.DataFrame({"advertiser": ["new"], "budget": 5000, "cpe": 1.5})
        prospect.to_csv(self.folder / "prospect.csv", index=False)
        for name, more in (("no cap", {}), ("cap of 100", {"max_seeds": 100})):
            more |= {"work_dir": self.folder / "work"}
            given = flags(
                self.options | more | {"prospects": self.folder / "prospect.csv", "out": self.folder / "quotes"}
            )
            alone = self.run("booked", self.sheet, **more).summary["revenue"]
            booked = self.run("booking", pd.concat([self.sheet, prospect]), **more)
            if name == "no cap":
                revmax("quote", "--master", self.master, *given)  # It warms the folder for both.
                booked = self.run("booking", pd.concat([self.sheet, prospect]), **more)
            seconds, (*others, own) = (
                revmax("quote", "--master", self.master, *given).seconds,
                booked.summary["advertisers"],
            )
            row = pd.read_csv(self.folder / "quotes" / "quotes.csv").set_index("budget").loc[5000]
            show(f"{name}: a ladder of eight / one allocate, time", seconds / booked.seconds, at_most=1.5)
            show(
                f"{name}: the quoted revenue {row.revenue:,.0f} is off by (%)",
                100 * abs(row.revenue / own["revenue"] - 1),
                at_most=3,
            )
            lost = alone - sum(each["revenue"] for each in others)
            show(
                f"{name}: displaced {row.displaced:,.0f} is off by (% of the booked)",
                100 * abs(row.displaced - lost) / alone,
                at_most=1,
            )


def main():
    names, parser = ["audiences", "narrow", "quotes"], data_parser(__doc__)
    parser.add_argument("figures", nargs="*", choices=[*names, []])
    parser.add_argument("--master", default="local[2]", help="it changes only the times")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        figures = Figures(arguments.data, Path(folder), arguments.master)
        for name in arguments.figures or names:
            getattr(figures, name)()


if __name__ == "__main__":
    main()
