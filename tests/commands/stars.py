"""A marketplace that can be worked out by hand: every creator costs 1 and brings exactly 4 engagements."""

from datetime import datetime, timedelta

import pandas as pd

import revmax_spark

WORTH = 5
"""What one creator's post takes from a budget at a cpe of 1."""


def day(number, hours=0):
    return (datetime(2026, 3, 1) + timedelta(days=number, hours=hours)).isoformat(" ")


def booking(name, budget, starts=None, ends=None, **more):
    dates = {"starts": None if starts is None else day(starts), "ends": None if ends is None else day(ends)}
    return {"advertiser": name, "budget": budget, "cpe": 1, **dates, **more}


def offers(run, name=None):
    rows = run.to_pandas()
    return sorted(rows.user if name is None else rows.user[rows.advertiser == name])


def row(run, name):
    return next(each for each in run.summary["advertisers"] if each["advertiser"] == name)


def codes(run):
    return [(alert["code"], alert["advertiser"]) for alert in run.summary["alerts"]]


class Stars:
    def __init__(self, folder, *bookings, creators=40):
        self.out, self.sheet, self.feed, self.declined = folder / "runs", list(bookings), [], []
        self.creators = [f"c{number:02}" for number in range(creators)]
        arcs = [(creator, f"{creator}-fan{fan}", 1.0) for creator in self.creators for fan in range(3)]
        self.graph = pd.DataFrame(arcs, columns=["src", "dst", "p"])

    def inputs(self, now):
        return {
            "graph": self.graph,
            "advertisers": pd.DataFrame(self.sheet).dropna(axis=1, how="all"),
            "costs": dict.fromkeys(self.creators, 1.0),
            "delivered": pd.DataFrame(self.feed, columns=["advertiser", "user", "incentive", "time"]),
            "declined": pd.DataFrame(self.declined, columns=["advertiser", "user"]),
            "now": None if now is None else day(now),
            "strength": 1,
            "delay": "0",
            "master": "threads[1]",
            "tolerance": 0.02,
            "max_sets": 1 << 14,
        }

    def night(self, now, **changes):
        return revmax_spark.allocate(None, **self.inputs(now) | {"out": self.out} | changes)

    def post(self, name, creators, when, followers=True):
        for creator in creators:
            self.feed.append((name, creator, 1.0, day(when, 1)))
            self.feed += [(name, f"{creator}-fan{fan}", None, day(when, 1)) for fan in range(3 * followers)]

    def take_up(self, run, when):
        for offer in run.to_pandas().itertuples():
            self.post(offer.advertiser, [offer.user], when)
