"""A small marketplace in an independent world: one sheet, one feed, and a command in which only `now` changes.

It knows nothing of the package but `allocate`. It sends the offers, keeps its own record of them, and audits that.
"""

import heapq
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.timed_world import DAY, START, Ad, TimedWorld
from benchmarks.world import World
from tests.instances import graph_of

RUN_HOUR = 2 * 3600
EXPIRY = 2 * DAY


@dataclass(frozen=True)
class Setting:
    nights: int = 60
    bookings: int = 20
    users: int = 6000
    roster: int = 500
    cooldown_days: int = 10
    budget: float = 700.0
    """That of a booking of ten days, on average."""
    median_delay_days: float = 0.4
    strength: float = 1.0
    acceptance: float = 0.8
    same_creators_decline: bool = False
    """Otherwise each offer is declined by chance."""
    declines_are_known: bool = True
    """Otherwise they stay unanswered until they expire."""
    answer_days: float = 0.5
    """Offers are answered at any time up to this long after the run."""


def network(rng, setting):
    """Arcs from popular users to random followers, with a rate card for the most followed."""
    popularity = rng.pareto(1.6, setting.users).clip(0, 60) + 0.3
    sources = rng.choice(setting.users, 6 * setting.users, p=popularity / popularity.sum())
    arcs = np.unique(np.column_stack([sources, rng.integers(setting.users, size=len(sources))]), axis=0)
    arcs = arcs[arcs[:, 0] != arcs[:, 1]]
    followers = np.bincount(arcs[:, 0], minlength=setting.users)
    creators = np.argsort(-followers, kind="stable")[: setting.roster]
    fees = (0.08 * followers[creators] * rng.lognormal(0, 0.25, len(creators))).round(2)
    return arcs, pd.DataFrame({"user": creators, "incentive": fees})


def calendar(rng, setting):
    """Bookings of 7 to 14 days, whose starts are spread over the nights so that the last ends with them."""
    days = rng.integers(7, 15, setting.bookings).clip(max=setting.nights)
    places = (np.arange(setting.bookings) + rng.random(setting.bookings)) / setting.bookings
    starts = START + np.floor(places * (setting.nights - days + 1)) * DAY
    budgets = (setting.budget * days / 10 * rng.uniform(0.6, 1.4, setting.bookings)).round(-1)
    return pd.DataFrame(
        {
            "budget": budgets,
            "cpe": rng.choice([0.8, 1.0, 1.2], len(days)),
            "starts": starts,
            "ends": starts + days * DAY,
        },
        index=[f"client-{number:02}" for number in range(setting.bookings)],
    )


def as_text(seconds, form="%Y-%m-%d %H:%M:%S"):
    return pd.to_datetime(seconds, unit="s").dt.strftime(form)


class Marketplace:
    PROBABILITY = 0.09

    def __init__(self, folder, setting, random_seed):
        self.folder, self.setting = Path(folder), setting
        self._rng = rng = np.random.default_rng(random_seed)
        arcs, rates = network(rng, setting)
        self.sheet = calendar(rng, setting)
        ads = [Ad(name, setting.strength) for name in self.sheet.index]
        plain = World(graph_of(setting.users, arcs, constant=self.PROBABILITY))
        self.world = TimedWorld(plain, ads, rng, "log-normal", setting.median_delay_days * DAY, start=START)
        self._willing = rng.random(setting.users) < setting.acceptance
        self._answers_due, self._sent, self.summaries = [], [], []
        self.folder.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(arcs, columns=["src", "dst"]).to_csv(self.folder / "graph.csv", index=False)
        rates.to_csv(self.folder / "rates.csv", index=False)
        self.export_feed()

    def export_feed(self):
        feed = self.world.feed()
        feed.assign(time=as_text(feed.time)).to_csv(self.folder / "feed.csv", index=False)
        self.world.declined().to_csv(self.folder / "declined.csv", index=False)

    def export_sheet(self):
        dates = {"starts": self.sheet.starts, "ends": self.sheet.ends - DAY}
        sheet = self.sheet.assign(**{name: as_text(times, "%Y-%m-%d") for name, times in dates.items()})
        sheet.to_csv(self.folder / "sheet.csv", index_label="advertiser")

    def allocate(self, **changes):
        """The one nightly command."""
        self.export_sheet()
        options = {
            "graph": self.folder / "graph.csv",
            "advertisers": self.folder / "sheet.csv",
            "costs": self.folder / "rates.csv",
            "delivered": self.folder / "feed.csv",
            "declined": self.folder / "declined.csv" if self.setting.declines_are_known else None,
            "out": self.folder / "runs",
            "probability": self.PROBABILITY,
            "cooldown": f"{self.setting.cooldown_days}d",
            "master": "threads[1]",
            "now": int(self.world.now),
        }
        return revmax_spark.allocate(None, **options | changes)

    def send(self, run):
        """Make a run's offers. Each is answered later."""
        self.summaries.append(run.summary)
        for offer in run.to_pandas().itertuples():
            user = int(offer.user)
            by_chance = self._rng.random() < self.setting.acceptance
            accepts = self._willing[user] if self.setting.same_creators_decline else by_chance
            when = self.world.now + self._rng.random() * self.setting.answer_days * DAY
            a = self.sheet.index.get_loc(offer.advertiser)
            heapq.heappush(self._answers_due, (when, a, user, offer.incentive, accepts))
            worth = offer.incentive + self.sheet.cpe.iloc[a] * offer.engagements
            self._sent.append((offer.advertiser, user, self.world.now, when, worth))

    def pass_time(self, until):
        while self._answers_due and self._answers_due[0][0] <= until:
            when, a, user, fee, accepts = heapq.heappop(self._answers_due)
            self.world.run(when - self.world.now)
            if accepts and when < self.sheet.ends.iloc[a]:
                self.world.offer(a, [user], [fee])
            else:
                self.world.refusals.append((a, user))
        self.world.run(until - self.world.now)

    def pass_to_night(self, night):
        self.pass_time(START + night * DAY + RUN_HOUR)

    def used(self, time=np.inf):
        """Each booking's incentives and the worth of its engagements, up to a time and within its dates."""
        rows = self.world.feed().join(self.sheet, on="advertiser")
        rows = rows[(rows.time < rows.ends) & (rows.time <= time)]
        worth = (rows.cpe + rows.incentive.fillna(0)).groupby(rows.advertiser).sum()
        return worth.reindex(self.sheet.index, fill_value=0.0)

    def distances_from_even_pace(self):
        """As shares of the budget, at the end of each day of each booking."""
        distances = []
        for time in np.arange(START + DAY, self.sheet.ends.max() + 1, DAY):
            running = self.sheet[(self.sheet.starts < time) & (time <= self.sheet.ends)]
            even = (time - running.starts) / (running.ends - running.starts)
            distances += list((self.used(time)[running.index] / running.budget).clip(upper=1) - even)
        return np.array(distances)

    def offers(self):
        return pd.DataFrame(self._sent, columns=["advertiser", "user", "made", "answered", "worth"])

    def broken_cooldowns(self):
        """Offers to a creator who had posted within the cool-down, or ever for that booking."""
        feed = self.world.feed()
        pairs = self.offers().merge(feed[feed.incentive.notna()], on="user")
        pairs = pairs[pairs.time < np.floor(pairs.made)]
        too_soon = pairs.made - pairs.time < self.setting.cooldown_days * DAY
        return int((too_soon | (pairs.advertiser_x == pairs.advertiser_y)).sum())

    def offered_twice(self):
        """Offers to a creator who had yet to answer an earlier one."""
        pairs = self.offers().reset_index().merge(self.offers().reset_index(), on="user")
        return int(((pairs.index_x < pairs.index_y) & (pairs.made_y < pairs.answered_x)).sum())

    def alerts(self):
        return pd.DataFrame(
            [{"tonight": summary["tonight"], **alert} for summary in self.summaries for alert in summary["alerts"]],
            columns=["tonight", "code", "advertiser", "message"],
        )

    def holds(self):
        return sum(row["stopped_by"] == "held" for summary in self.summaries for row in summary["advertisers"])
