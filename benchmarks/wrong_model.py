"""Campaigns of six nights on Flixster, in worlds that break the model. The package is told only the feed and now."""

import os
import shutil
import tempfile
from pathlib import Path

import pandas as pd

import revmax_spark
from benchmarks.live import campaigns_parser, held, in_turns
from benchmarks.measuring import show
from benchmarks.quirky_world import Quirks, QuirkyWorld, flixster
from benchmarks.timed_world import START, Ad

WORLDS = {
    "as-modelled": Quirks(),
    "organic": Quirks(organic=0.03),
    "strangers": Quirks(strangers=0.1),
    "fatigue": Quirks(fatigue=0.1),
    "hubs": Quirks(hubs=0.25),
    "onward": Quirks(onward=0.5),
    "dormant": Quirks(dormant=0.4),
    "mixed": Quirks(organic=0.03, strangers=0.1, fatigue=0.1, hubs=0.2, onward=0.7, bought=0.2, times=1.2),
}
SHEET = pd.DataFrame(
    {"advertiser": list("abcdef"), "budget": [900, 1200, 1500, 1800, 2200, 2600], "cpe": [1, 1.2, 1, 1.5, 1.3, 1.6]}
)
NIGHTS = 6
ENDINGS = 20
"""The last night's posts, and all that follows, are played so many times, since they are much of a campaign's noise."""


class Campaigns:
    def __init__(self, data, folder, verbose, tolerance):
        graph, self._world = flixster(data, folder)
        self._folder, self._verbose = folder, verbose
        self._options = {"graph": graph, "advertisers": SHEET, "incentives": "linear", "alpha": 0.3, "max_seeds": 80}
        self._options |= {"work_dir": folder / "work", "master": "threads"}
        self._options |= {"tolerance": tolerance} if tolerance else {}
        self._first_night = self._night(folder / "first", 0, now=START)
        (folder / "work").rename(folder / "first-work")

    def _night(self, out, night, **feed):
        return revmax_spark.allocate(None, **self._options, out=out, nights_left=NIGHTS - night, **feed)

    def _post(self, run, campaign):
        for name, offers in run.to_pandas().groupby("advertiser"):
            campaign.offer(list(SHEET.advertiser).index(name), self._world.numbers(offers.user), offers.incentive)

    def play(self, quirks, rng):
        """Return each advertiser's account in each ending, beside the last night's forecast."""
        names, world, run = list(SHEET.advertiser), self._world, self._first_night
        chances, sizes = quirks.chances(world, rng), SHEET.budget / SHEET.cpe
        campaign = QuirkyWorld(world, list(map(Ad, names)), rng, quirks, chances, sizes, START)
        out = shutil.copytree(self._folder / "first", self._folder / "out")
        work = shutil.copytree(self._folder / "first-work", self._folder / "work", copy_function=os.link)
        for night in range(NIGHTS):
            if night:
                self._post(run, campaign)
                campaign.pass_a_day()
                run = self._night(out, night, delivered=campaign.feed(), now=int(campaign.now))
            if self._verbose:
                print(night, {key: run.summary.get(key) for key in ("seeds", "learnt", "forecast_record")})
        shutil.rmtree(out)
        shutil.rmtree(work)
        forecasts = pd.DataFrame([row["forecast"] for row in run.summary["advertisers"]], names)
        endings = [campaign.copy() for _ in range(ENDINGS)]
        for ending in endings:
            self._post(run, ending)
            ending.pass_a_day()
            ending.run()
        accounts = pd.concat(ending.accounts(SHEET.cpe, SHEET.budget) for ending in endings)
        return accounts.join(SHEET.set_index("advertiser").budget).join(forecasts.drop(columns="engagements"))


def main():
    parser = campaigns_parser(__doc__, WORLDS)
    parser.add_argument("--tolerance", type=float, help="a looser one than the default makes a night quicker")
    parser.add_argument("--verbose", action="store_true", help="print what each night has learnt")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        campaigns = Campaigns(arguments.data, Path(folder), arguments.verbose, arguments.tolerance)
        worlds = {name: WORLDS[name] for name in arguments.only or WORLDS}
        played = in_turns(campaigns.play, worlds, arguments, ENDINGS)
    for name, accounts in played.groupby("world", sort=False):
        total, error = accounts.sum(numeric_only=True), accounts.billable.sum() / accounts.billed.sum() - 1
        show(f"{name}: the bill", total.billed / ENDINGS / arguments.campaigns)
        show(f"{name}: given away / revenue", total.given_away / total.revenue, at_most=0.08)
        show(f"{name}: unspent / budgets", total.unspent / total.budget)
        show(f"{name}: the error of the last forecast's bill ({error:+.1%})", abs(error), at_most=0.03)
        show(f"{name}: payments within the last forecast's 90% range", held(accounts), 0.97, 0.8)
    total = played.sum(numeric_only=True)
    show("All: given away and unspent / budgets", (total.given_away + total.unspent) / total.budget, at_most=0.07)
    show("All: payments within the last forecast's 90% range", held(played), 0.97, 0.8)


if __name__ == "__main__":
    main()
