"""Sixty nights of a marketplace with nobody watching: sound ones, ones with mishaps, and the cost of an old sheet."""

import argparse
import shutil
import tempfile
import time
from dataclasses import replace

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.marketplace import Marketplace, Setting, as_text
from benchmarks.measuring import show
from benchmarks.timed_world import DAY, START

WORLDS = {
    "sound": Setting(),
    "mishaps": Setting(),
    "silent": Setting(same_creators_decline=True, declines_are_known=False),
    "slow": Setting(median_delay_days=1.0, answer_days=1.5, strength=0.8),
    "strong": Setting(strength=1.3, same_creators_decline=True),
    "scarce": Setting(budget=1000.0),
}
"""In `silent` a fifth of the creators never answer. In `scarce` the roster runs out at the busiest times."""


def rescale_budget(market, factor):
    """Change the budget of the running booking that started last."""
    started = market.sheet[market.sheet.starts < market.world.now - 2 * DAY]
    market.sheet.loc[started.starts.idxmax(), "budget"] *= factor


def play(market, mishaps):
    """With mishaps: a missed night, a repeated one, a feed stuck for two nights, a top-up and a cut."""
    nights = market.setting.nights
    missed, repeated, stuck, top_up, cut = (round(nights * share) for share in (0.2, 0.3, 0.45, 0.65, 0.8))
    for night in range(nights):
        market.pass_to_night(night)
        if not (mishaps and night in (stuck, stuck + 1)):
            market.export_feed()
        if mishaps and night in (top_up, cut):
            rescale_budget(market, 1.3 if night == top_up else 0.75)
        if mishaps and night == missed:
            continue
        run = market.allocate()
        if mishaps and night == repeated:
            first_attempt, run = run, market.allocate()
            pd.testing.assert_frame_equal(first_attempt.to_pandas(), run.to_pandas())
        market.send(run)
    market.pass_to_night(nights + 1)
    market.export_feed()


def invoices_apart(market):
    """How far the sum of two months' invoices is from one invoice for the whole time."""
    tables = {"advertisers": market.folder / "sheet.csv", "delivered": market.folder / "feed.csv"}
    january = revmax_spark.settle(None, **tables, through="2025-01-31", out=market.folder / "january")
    rest = revmax_spark.settle(None, **tables, previous=market.folder / "january")
    whole = revmax_spark.settle(None, **tables)
    return abs(float(january.to_pandas().total.sum() + rest.to_pandas().total.sum() - whole.to_pandas().total.sum()))


def show_world(name, markets, verbose):
    used = pd.concat([market.used() for market in markets])
    budgets = pd.concat([market.sheet.budget for market in markets])
    distances = np.concatenate([market.distances_from_even_pace() for market in markets])
    alerts = pd.concat([market.alerts() for market in markets])
    shares, counts = used / budgets, alerts.code.value_counts().to_dict()
    print(f"# {name}: bookings used {shares.min():.0%} to {shares.max():.0%}; alerts {counts}")
    if verbose:
        print(f"# mean distance {distances.mean():+.3f}; shares {shares.round(2).tolist()}")
        print(*(f"# {alert.tonight} {alert.message}" for alert in alerts.itertuples()), sep="\n")
    show(f"{name}: budgets used", np.minimum(used, budgets).sum() / budgets.sum(), at_least=0.95)
    show(f"{name}: given away / delivered", (used - budgets).clip(lower=0).sum() / used.sum(), at_most=0.05)
    show(f"{name}: distance from even pace, nine days in ten", np.quantile(abs(distances), 0.9), at_most=0.15)
    show(f"{name}: holds", sum(market.holds() for market in markets))
    show(f"{name}: cool-downs broken", sum(market.broken_cooldowns() for market in markets))
    show(f"{name}: creators with two offers at once", sum(market.offered_twice() for market in markets))
    show(f"{name}: monthly invoices less the whole", sum(invoices_apart(market) for market in markets))


def with_ended_bookings(market, count):
    """Put a year of ended bookings before the sheet's, each with a copy of one's rows."""
    feed = market.world.feed()
    model = feed[feed.advertiser == feed.advertiser.iloc[0]]
    ages = (30 + np.arange(count) % 335) * DAY
    names = [f"ended-{number}" for number in range(count)]
    rows = [model.assign(advertiser=name, time=model.time - age) for name, age in zip(names, ages, strict=True)]
    feed = pd.concat([*rows, feed])
    feed.assign(time=as_text(feed.time)).to_csv(market.folder / "feed.csv", index=False)
    ended = pd.DataFrame({"budget": 500.0, "cpe": 1.0, "starts": START - ages, "ends": START - ages + 7 * DAY}, names)
    market.sheet = pd.concat([ended, market.sheet])
    return len(feed)


def seconds_for_a_night(market):
    """The least CPU time of two runs that each follow the same night, with no sample left from the other."""
    times = []
    for _ in range(2):
        out = shutil.copytree(market.folder / "runs", market.folder / "copy")
        start = time.process_time()
        market.allocate(out=out)
        times.append(time.process_time() - start)
        shutil.rmtree(out)
    return min(times)


def show_cost(folder, random_seed):
    market = Marketplace(folder, Setting(nights=7, roster=2000, budget=400.0), random_seed)
    for night in range(3):
        market.pass_to_night(night)
        market.export_feed()
        market.send(market.allocate())
    market.pass_to_night(3)
    market.export_feed()
    alone = seconds_for_a_night(market)
    rows = with_ended_bookings(market, 1000)
    print(f"# cost: 20 running bookings take {alone:.1f} CPU seconds; with 1,000 ended the feed has {rows:,} rows")
    show("cost: a night with 1,000 ended bookings / without", seconds_for_a_night(market) / alone, at_most=1.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=60, help="with a booking for every three")
    parser.add_argument("--random-seeds", type=int, nargs="+", default=[1], help="each is a graph and a calendar")
    parser.add_argument("--verbose", action="store_true", help="print every alert")
    parser.add_argument("--only", nargs="+", choices=[*WORLDS, "cost"], default=[*WORLDS, "cost"])
    arguments = parser.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as folder:
            if name == "cost":
                show_cost(folder, arguments.random_seeds[0])
                continue
            setting = replace(WORLDS[name], nights=arguments.nights, bookings=arguments.nights // 3)
            markets = [Marketplace(f"{folder}/{seed}", setting, seed) for seed in arguments.random_seeds]
            for market in markets:
                play(market, mishaps=name == "mishaps")
            show_world(name, markets, arguments.verbose)


if __name__ == "__main__":
    main()
