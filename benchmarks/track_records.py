"""What a feed of ended campaigns is worth, on Flixster, where a quarter of the users have bought their followers.

The 500 users of largest spread are the roster, each priced at that spread. One budget is planned three times: on the
model, on the model with the feed, and on the true probabilities. A plain simulator judges all three in the true world.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.instances import data_parser
from benchmarks.measuring import show
from benchmarks.quirky_world import Quirks, QuirkyWorld, flixster
from benchmarks.timed_world import DAY, START, Ad

WORLDS = {"bought": Quirks(bought=0.25, uneven=0.5), "as-modelled": Quirks()}
ROSTER, HIRED, BUDGET, RUNS = 500, 60, 3000, 2000
DAYS_APART, DAYS_LONG = 3, 10


def roster_of(world, rng):
    """Return the users of largest spread with their spreads, from among those with most followers."""
    chances = world.chances()[None]
    largest = np.argsort(-np.diff(world.starts), kind="stable")[: 3 * ROSTER]
    spreads = pd.Series([world.sizes(chances, [[user]], 200, rng).mean() for user in largest], largest)
    return spreads.nlargest(ROSTER)


def ended_campaigns(world, quirks, chances, roster, count, rng):
    """Return their rows of the sheet, and their feed."""
    sheet, feeds = [], []
    for number in range(count):
        start = START + number * DAYS_APART * DAY
        campaign = QuirkyWorld(world, [Ad(f"past{number}")], rng, quirks, chances, [0], start)
        hired = roster.sample(HIRED, random_state=rng)
        campaign.offer(0, hired.index, hired)
        campaign.run(DAYS_LONG * DAY)
        sheet.append((f"past{number}", 10_000, 1, int(campaign.now)))
        feeds.append(campaign.feed())
    return pd.DataFrame(sheet, columns=["advertiser", "budget", "cpe", "ends"]), pd.concat(feeds)


def engagements_for_a_unit_of_fees(graph, world, roster, quirks, campaigns, folder, rng):
    """Return the figure for each of the three plans."""
    chances, ids = np.minimum(quirks.chances(world, rng), 1), world.graph.ids.to_numpy()
    past, feed = ended_campaigns(world, quirks, chances, roster, campaigns, rng)
    new = pd.DataFrame({"advertiser": ["new"], "budget": BUDGET, "cpe": 1})
    truth = pd.DataFrame({"src": np.repeat(ids, np.diff(world.starts)), "dst": ids[world.followers], "p": chances})
    sheet = pd.concat([past.astype({"ends": "Int64"}), new])
    plans = {
        "model": {"graph": graph, "advertisers": new},
        "learnt": {"graph": graph, "advertisers": sheet, "delivered": feed, "now": int(past.ends.max() + DAY)},
        "truth": {"graph": truth, "advertisers": new},
    }
    costs, figures = pd.DataFrame({"user": ids[roster.index], "incentive": roster.to_numpy()}), {}
    for name, options in plans.items():
        start = time.process_time()
        run = revmax_spark.allocate(None, **options, costs=costs, work_dir=folder / "work", master="threads")
        seeds = run.to_pandas()
        engagements = world.sizes(chances[None], [world.numbers(seeds.user)], RUNS, rng).mean()
        figures[name] = engagements / seeds.incentive.sum()
        reported = f"{run.summary['revenue']:.0f} reported, {engagements:.0f} judged"
        print(f"# {name}: {figures[name]:.3f}; {reported}; {time.process_time() - start:.0f} CPU seconds", flush=True)
    return figures


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--platforms", type=int, default=6, help="each with its own creators and feed")
    parser.add_argument("--campaigns", type=int, default=30, help="that have ended on each")
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(WORLDS)}; all by default")
    arguments, rng = parser.parse_args(), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        graph, world = flixster(arguments.data, Path(folder))
        roster = roster_of(world, rng)
        for name in arguments.only or WORLDS:
            given = graph, world, roster, WORLDS[name], arguments.campaigns, Path(folder), rng
            means = pd.DataFrame([engagements_for_a_unit_of_fees(*given) for _ in range(arguments.platforms)]).mean()
            for plan, mean in means.items():
                show(f"{name}: engagements for a unit of fees, planned on: {plan}", mean)
            if name == "as-modelled":
                show(f"{name}: learnt / model", means.learnt / means.model, at_least=0.99)
            else:
                way = (means.learnt - means.model) / (means.truth - means.model)
                show(f"{name}: the share of the way from the model to the truth", way, at_least=0.85)


if __name__ == "__main__":
    main()
