"""Campaigns on Epinions that do not wait for their cascades. The package is told only the feed, now and declined."""

import itertools
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.instances import data_parser, epinions
from benchmarks.measuring import show
from benchmarks.spark_alone import local_session
from benchmarks.timed_world import DAY, START, Ad, TimedWorld, willing_users
from benchmarks.world import World
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.instances import threads_by_default

ENDINGS = 200
"""What arrives after the last night is played so many times, since it is most of a campaign's noise."""


@dataclass(frozen=True)
class Case:
    nights: int = 5
    cap: int | None = None
    delay: str = "none"
    median_nights: float = 1.0
    acceptance: float = 1.0
    large_acceptance: float | None = None
    strength: float = 1.0
    spread: float = 0.0
    least_bill: int | None = None
    most_given_away: float | None = None


CASES = {
    "slow-100": Case(cap=100, delay="log-normal", least_bill=58_000, most_given_away=0.06),
    "slow": Case(delay="log-normal", least_bill=60_500, most_given_away=0.04),
    "half-accept": Case(nights=3, acceptance=0.5, least_bill=61_500),
    "mixed": Case(delay="log-normal", median_nights=0.5, acceptance=0.5, strength=0.85, spread=0.2, least_bill=58_500),
    "slower-100": Case(cap=100, delay="log-normal", median_nights=2, strength=0.85),
    "prompt-100": Case(cap=100, strength=0.85),
    "heavy-tail": Case(delay="pareto", median_nights=0.5),
    "choosy": Case(nights=3, acceptance=0.7, large_acceptance=0.25),
}
"""`prompt-100` is `slower-100` without its delay."""


class Campaigns:
    def __init__(self, options, spark):
        self._options, self._spark, self._first_nights = options, spark, {}
        self._world = World(read_graph(GraphOptions(graph=options["graph"])))
        self._sheet = pd.read_csv(options["advertisers"])

    def _night(self, case, night, campaign):
        known = {"max_seeds": case.cap, "nights_left": case.nights - night}
        if not night:
            if (key := (case.cap, case.nights)) not in self._first_nights:
                self._first_nights[key] = revmax_spark.allocate(self._spark, **self._options, **known)
            return self._first_nights[key]
        known |= {"delivered": campaign.feed(), "declined": campaign.declined(), "now": int(campaign.now)}
        return revmax_spark.allocate(self._spark, **self._options, **known)

    def play(self, case, rng):
        """Each advertiser's account in each ending, beside the last night's forecast."""
        names, world = list(self._sheet.advertiser), self._world
        ads = [Ad(name, case.strength * rng.lognormal(0, case.spread)) for name in names]
        willing = willing_users(world, case.acceptance, rng, case.large_acceptance)
        campaign = TimedWorld(world, ads, rng, case.delay, case.median_nights * DAY, willing, start=START)
        for night in range(case.nights):
            run = self._night(case, night, campaign)
            for name, own in run.to_pandas().groupby("advertiser"):
                campaign.offer(names.index(name), world.numbers(own.user), own.incentive)
            if night < case.nights - 1:
                campaign.run(DAY)
        shutil.rmtree(self._options["work_dir"], ignore_errors=True)  # No other campaign leaves the same graph.
        forecasts = {row["advertiser"]: row.get("forecast") or {} for row in run.summary["advertisers"]}
        forecasts = pd.DataFrame(forecasts, ["billable", "payment_p5", "payment_p95"], dtype=float).T
        accounts = campaign.endings(self._sheet.cpe, self._sheet.budget, ENDINGS)
        return accounts.join(self._sheet.set_index("advertiser").budget).join(forecasts)


def held(accounts):
    """A payment on a percentile counts as inside, to the cent."""
    return accounts.payment.between(accounts.payment_p5 - 0.005, accounts.payment_p95 + 0.005).mean()


def campaigns_parser(description, worlds):
    parser = data_parser(description)
    parser.add_argument("--campaigns", type=int, default=6)
    parser.add_argument("--first", type=int, default=0, help="the number of the first campaign, to go on with a run")
    parser.add_argument("--random-seed", type=int, default=1, help="of the worlds")
    parser.add_argument("--accounts", type=Path, help="a CSV file to which each campaign's accounts are added")
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(worlds)}; all by default")
    return parser


def in_turns(play, worlds, arguments, endings):
    """Play a campaign in each world in turn, and print each as it ends, so that a part of a run is of use too."""
    played = []
    for number, name in itertools.product(range(arguments.first, arguments.first + arguments.campaigns), worlds):
        start = time.process_time()
        accounts = play(worlds[name], np.random.default_rng([arguments.random_seed, number]))
        accounts = accounts.assign(unspent=(accounts.budget - accounts.payment).clip(lower=0))
        total = accounts.sum()
        print(
            f"# {name} {number}: {total.billed / endings:,.0f}; given away {total.given_away / total.revenue:.1%}; "
            f"unspent {total.unspent / total.budget:.1%}; forecast {total.billable / total.billed:.1%}; "
            f"inside {held(accounts):.0%}; {time.process_time() - start:.0f} CPU seconds",
            flush=True,
        )
        played.append(accounts.assign(world=name, campaign=number))
        if arguments.accounts:
            played[-1].to_csv(arguments.accounts, mode="a", header=not arguments.accounts.exists())
    return pd.concat(played)


def show_case(name, accounts):
    case, bills = CASES[name], accounts.groupby("campaign").billed.sum() / ENDINGS
    low, high = (accounts.payment / accounts.budget).quantile([0.05, 0.95])
    print(f"# {name}: nine in ten pay {low:.0%} to {high:.0%} of budget")
    show(f"{name}: the bill (standard error {bills.sem():.0f})", bills.mean(), at_least=case.least_bill)
    show(f"{name}: given away / revenue", accounts.given_away.sum() / accounts.revenue.sum(), case.most_given_away)
    ratio = accounts.billable.sum(skipna=False) / accounts.billed.sum()
    show(f"{name}: the error of the last forecast's bill ({ratio - 1:+.1%})", abs(ratio - 1), at_most=0.02)
    show(f"{name}: payments within the last forecast's 90% range", held(accounts))


def main():
    parser = campaigns_parser(__doc__, CASES)
    parser.add_argument("--in-process", action="store_true", help="run the executors' tasks here, with no JVM")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(CASES):
        parser.error(f"there is no world {min(unknown)!r}")
    engine = threads_by_default() if arguments.in_process else local_session()
    with tempfile.TemporaryDirectory() as folder, engine as spark:
        campaigns = Campaigns(epinions(arguments.data, work_dir=Path(folder) / "work"), spark)
        played = in_turns(campaigns.play, {name: CASES[name] for name in arguments.only or CASES}, arguments, ENDINGS)
    for name, accounts in played.groupby("world", sort=False):
        show_case(name, accounts)
    bills = played.groupby("world").billed.sum()
    if {"slower-100", "prompt-100"} <= set(bills.index):
        show("The bill with a delay of two nights / with none", bills["slower-100"] / bills["prompt-100"], at_least=0.9)
    show("All: payments within the last forecast's 90% range (at least 0.85)", held(played), 0.95, 0.85)


if __name__ == "__main__":
    main()
