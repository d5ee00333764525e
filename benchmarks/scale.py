"""How a run with one mixture scales, on a stand-in for LiveJournal. Name the figures to measure, or none for all."""

import os
import shutil
from functools import cached_property

from benchmarks.instances import stand_in, write_advertisers
from benchmarks.measuring import allocate, revmax, show
from benchmarks.stand_in_runs import StandInFigures


class Figures(StandInFigures):
    NAMES = ("night", "advertisers", "size", "cores", "revenue")

    def settings(self, scale):
        return stand_in(self.graphs, scale).with_name("settings.toml")

    def from_nothing(self, label, *flags, scale=None, master="local[2]", keep=False):
        settings, out = self.settings(scale or self.scale), self.scratch / ("kept" if keep else "out")
        os.sync()  # An earlier run's writes are not this one's to wait for.
        run = allocate(label, out, "--config", settings, *flags, master=master)
        if not keep:
            shutil.rmtree(out)
        return run

    @cached_property
    def cold(self):
        revmax("demo", "--out", self.scratch / "demo")  # Compiles the kernels.
        return self.from_nothing("Cold", keep=True)

    def night(self):
        cold, budgets = self.cold, [self.scale * (80_000 + 2_000 * number) for number in range(20)]
        sheet = write_advertisers(self.scratch / "new.csv", budgets)
        os.sync()
        run = allocate(
            "Second night", self.scratch / "kept", "--config", self.settings(self.scale), "--advertisers", sheet
        )
        show("Second night, new budgets / cold", run.seconds / cold.seconds, at_most=0.6)

    def advertisers(self):
        cold, sheet = self.cold, write_advertisers(self.scratch / "one.csv", [100_000 * self.scale])
        one = self.from_nothing("One advertiser", "--advertisers", sheet)
        show("20 advertisers / 1, time", cold.seconds / one.seconds, at_most=1.5)
        show("20 advertisers / 1, memory", cold.gigabytes / one.gigabytes, at_most=1.25)

    def size(self):
        show(
            "Full size / a tenth, time",
            self.cold.seconds / self.from_nothing("A tenth", scale=self.scale / 10).seconds,
            at_most=13,
        )

    def cores(self):
        two, one = self.cold.summary["seconds"], self.from_nothing("One core", master="local[1]").summary["seconds"]
        show("Sampling stage, one core / two", one["sample"] / two["sample"], at_least=1.7)

    def revenue(self):
        cold, window = self.cold.summary, self.from_nothing("Window of 5,000", "--window", 5000).summary
        print(
            f"# revenue {cold['revenue']:,.0f}, upper bound {cold['upper_bound']:,.0f}; window {window['revenue']:,.0f}"
        )
        show("Revenue / revenue with --window 5000", cold["revenue"] / window["revenue"], at_least=1.01)
        rows = cold["advertisers"]
        show("Least payment / budget", min(row["payment"] / row["budget"] for row in rows), at_least=0.985)
        show("Largest payment_high / budget", max(row["payment_high"] / row["budget"] for row in rows), at_most=1)


if __name__ == "__main__":
    Figures.main()
