"""Twenty advertisers with a mixture each, and no option. Name the figures to measure, or none for all."""

import os
from functools import cached_property

import numpy as np
import pandas as pd

from benchmarks.fees import show_simulated
from benchmarks.instances import mixed_sheet, stand_in, write_advertisers
from benchmarks.judging import judged, show_judged
from benchmarks.measuring import allocate, latest, python, show
from benchmarks.rivals import in_groups
from benchmarks.stand_in_runs import TOPICS, StandInFigures
from benchmarks.timed_world import DAY, START, Ad, TimedWorld
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions

SMALL = 0.005
JUDGED_ENGAGEMENTS = 15_000_000
"""For each advertiser."""


def show_use(name, summary, least):
    used = min(row["payment"] / row["budget"] for row in summary["advertisers"])
    show(f"{name}: least payment / budget", used, at_least=least)


class Figures(StandInFigures):
    NAMES = (
        "small",
        "many",
        "hundreds",
        "budgets",
        "time",
        "fees",
        "one",
        "claims",
        "audiences",
        "night",
        "rivals",
        "live",
    )

    def world(self):
        return World(read_graph(GraphOptions(graph=stand_in(self.graphs, self.scale, TOPICS))))

    @cached_property
    def baseline(self):
        seconds = python(
            "-m", "benchmarks.spark_alone", stand_in(self.graphs, self.scale), self.scratch / "arcs"
        ).seconds
        print(f"# Spark converting the arcs from text and counting the distinct ones: {seconds:.1f} s", flush=True)
        return seconds

    @cached_property
    def again(self):
        return self.later("again", self.sheet)

    def later(self, name, sheet, *flags):
        """A run that finds the work folder of the cold one."""
        work = self.scratch / "cold" / "_work"
        return self.cold and self.run(name, sheet, "--work-dir", work, *flags)

    def show_cost(self, name, run, most_times=1.8):
        show(f"{name}: time / Spark's parse and distinct", run.seconds / self.baseline, at_most=most_times)
        show(f"{name}: peak memory (GB)", run.gigabytes, at_most=9)

    def time(self):
        self.show_cost("20 mixtures", self.cold)
        show("20 mixtures: disk (GB)", self.disk("cold"))
        show("20 mixtures: revenue", self.cold.summary["revenue"], at_least=750_000 * self.scale)
        show_use("20 mixtures", self.cold.summary, 0.98)

    def fees(self):
        print(f"# {self.cold.summary['prices']}, alerts {[each['code'] for each in self.cold.summary['alerts']]}")
        fees = pd.read_parquet(latest(self.scratch / "cold") / "fees.parquet")
        show_simulated("20 mixtures", self.world(), fees, self.sheet)

    def audiences(self):
        """Each advertiser pays for a fifth of the users, and every other one is shown only to those."""
        users, rng, names = round(4_847_571 * self.scale), np.random.default_rng(1), self.sheet.advertiser
        members = [rng.choice(users, round(1e6 * self.scale), replace=False) for _ in names]
        audience = pd.Categorical.from_codes(np.repeat(np.arange(len(names)), len(members[0])), names)
        pd.DataFrame({"audience": audience, "user": np.concatenate(members)}).to_parquet(self.scratch / "who.parquet")
        sheet = self.sheet.assign(pays_for=names, shown_to=names.where(names.index % 2 == 0))
        cold, run = self.cold, self.run("audiences", sheet, "--audiences", self.scratch / "who.parquet")
        show("20 audiences / none, time", run.seconds / cold.seconds, at_most=1.333)
        show("20 audiences: added memory (GB)", run.gigabytes - cold.gigabytes, at_most=1)

    def claims(self):
        summary = self.cold.summary
        rows = judged(self.world(), self.scratch / "cold", self.sheet, lambda budget: int(JUDGED_ENGAGEMENTS / budget))
        show_judged("20 mixtures", summary, rows, 0.5)

    def night(self):
        show("The same inputs again / cold", self.again.seconds / self.cold.seconds)

    def rivals(self):
        """Groups change neither prices nor RR sets, so they add the same seconds to a cold run as to a later one."""
        again, run = self.again, self.later("rivals", in_groups(self.sheet, 4))
        added = run.seconds - again.seconds
        show("Five groups of four: (cold + the seconds that they add) / cold", 1 + added / self.cold.seconds, at_most=2)
        show("Five groups of four: peak memory (GB)", run.gigabytes)
        show_use("Five groups of four", run.summary, None)

    def live(self):
        """The second of four nights, which finds the prices stored. The first hired half of the unpaced run's seeds,
        and followers take a night to respond."""
        self.first_nights_feed().to_parquet(feed := self.scratch / "delivered.parquet")
        run = self.later("live", self.sheet, "--nights-left", 3, "--delivered", feed, "--now", int(START + DAY))
        self.show_cost("A live night", run)
        show("A live night: the estimate of a strength of 0.8", run.summary["advertisers"][0]["strength"])
        show("A live night: the estimate of a delay of one day", run.summary["delay"]["median_seconds"] / DAY)

    def first_nights_feed(self):
        run, world, rng, feeds = self.cold.summary["run"], self.world(), np.random.default_rng(1), []
        mixtures = self.sheet.set_index("advertiser").filter(like="topic_")
        for name, own in pd.read_parquet(self.scratch / "cold" / run / "allocation.parquet")[::2].groupby("advertiser"):
            campaign = TimedWorld(world, [Ad(name, 0.8, tuple(mixtures.loc[name]))], rng, "log-normal", start=START)
            campaign.offer(0, world.numbers(own.user), own.incentive)
            campaign.run(DAY)
            feeds.append(campaign.feed())
        return pd.concat(feeds, ignore_index=True)

    def one(self):
        """For comparison: one mixture, out-degree prices and twenty budgets of 100,000, from a text file."""
        settings = stand_in(self.graphs, self.scale).with_name("settings.toml")
        os.sync()
        run = allocate("one", self.scratch / "one", "--config", settings)
        show("One mixture: time / Spark's parse and distinct", run.seconds / self.baseline, at_most=0.9)
        show("One mixture: peak memory (GB)", run.gigabytes, at_most=3.4)
        show("One mixture: revenue", run.summary["revenue"])

    def small(self):
        sheet = mixed_sheet(np.geomspace(200, 2_000, 20))
        twenty, two = self.run("small", sheet, scale=SMALL), self.run("two", sheet.iloc[[0, -1]], scale=SMALL)
        show("24,000 users: peak memory (GB)", twenty.gigabytes, at_most=3)
        show("24,000 users: 20 mixtures / 2, memory", twenty.gigabytes / two.gigabytes)
        show_use("24,000 users", twenty.summary, None)

    def many(self):
        """200 mixtures with budgets of 40, on 20,000 users."""
        sheet, scale, flags = mixed_sheet([40] * 200), 20_000 / 4_847_571, ("--tolerance", 0.02)
        run = self.run("many", sheet, *flags, scale=scale)
        show("200 small mixtures: peak memory (GB)", run.gigabytes, at_most=2)
        show("200 small mixtures: disk (GB)", self.disk("many"), at_most=1)
        if self.earlier:
            old = self.run("earlier", sheet, *flags, scale=scale, checkout=self.earlier)
            show("200 small mixtures: time / the earlier release's", run.seconds / old.seconds, at_most=0.5)

    def hundreds(self):
        """A tenth of the size. The budgets add up to about the same."""
        scale, budgets = self.scale / 10, self.scale * np.geomspace(200, 20_000, 200)
        few, many = (self.run(f"tenth-{n}", mixed_sheet(budgets[:: 200 // n] * 20 / n), scale=scale) for n in (20, 200))
        show("A tenth of the size: 200 mixtures / 20, memory", many.gigabytes / few.gigabytes, at_most=1.5)

    def budgets(self):
        settings = stand_in(self.graphs, self.scale / 10).with_name("settings.toml")
        sheet = write_advertisers(self.scratch / "sheet.csv", [300] * 4)
        run = allocate("budgets", self.scratch / "budgets", "--config", settings, "--advertisers", sheet)
        show_use("A tenth of the size, budgets of 300", run.summary, 0.985)


if __name__ == "__main__":
    Figures.main()
