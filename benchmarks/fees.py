"""What the hired seeds are paid, against the rule on spreads that a plain simulator measures."""

import tempfile
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import revmax_spark
from benchmarks.instances import data_parser, mixed_sheet, stand_in
from benchmarks.measuring import show
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.instances import threads_by_default

RULES = {"linear": lambda s: s, "constant": lambda s: s * 0 + s.mean(), "sublinear": np.log, "superlinear": np.square}
ALPHAS = {"linear": 0.2, "constant": 1.0, "sublinear": 0.5, "superlinear": 0.1}
SETS_PER_USER = 400


@numba.njit(cache=True)
def _counted(offsets, sources, chances, passes, rng):
    """Every user's spread, by plain RR sets. Arcs are skipped at the follower's largest chance, and then thinned.

    A count says little about a spread near 1. So the result is 1 + the expected live arcs into sets - those wasted.
    """
    users = len(offsets) - 1
    wasted = np.zeros(users)
    counts, seen, queue, number = np.zeros(users), np.zeros(users, np.int64), np.empty(users, np.int64), 0
    tops = np.array(
        [chances[offsets[u] : offsets[u + 1]].max() if offsets[u + 1] > offsets[u] else 0 for u in range(users)]
    )
    for _ in range(passes):
        for root in range(users):
            number, head, tail, queue[0] = number + 1, 0, 1, root
            seen[root] = number
            while head < tail:
                user, head = queue[head], head + 1
                arc, top = offsets[user] - 1, min(tops[user], 1.0)
                while top > 0:
                    arc += 1 + (int(np.log1p(-rng.random()) / np.log1p(-top)) if top < 1 else 0)
                    if arc >= offsets[user + 1]:
                        break
                    if rng.random() * top < chances[arc]:
                        if seen[sources[arc]] == number:
                            wasted[sources[arc]] += 1
                        else:
                            seen[sources[arc]], queue[tail], tail = number, sources[arc], tail + 1
            for member in queue[:tail]:
                counts[member] += 1
    spreads = 1 - wasted / passes
    for user in range(users):
        for arc in range(offsets[user], offsets[user + 1]):
            spreads[sources[arc]] += min(chances[arc], 1.0) * counts[user] / passes
    return np.maximum(spreads, 1)


@numba.njit(cache=True)
def _alone(starts, followers, chances, seeds, runs, rng):
    """For each seed, the mean size of its cascades alone and the variance of that mean, with a coin for each arc."""
    seen, queue, number = np.zeros(len(starts) - 1, np.int64), np.empty(len(starts) - 1, np.int64), 0
    sums = np.zeros((2, len(seeds)))
    for at, seed in enumerate(seeds):
        for _ in range(runs):
            number, head, tail, queue[0] = number + 1, 0, 1, seed
            seen[seed] = number
            while head < tail:
                for arc in range(starts[queue[head]], starts[queue[head] + 1]):
                    if rng.random() < chances[arc] and seen[followers[arc]] != number:
                        seen[followers[arc]], queue[tail], tail = number, followers[arc], tail + 1
                head += 1
            sums[0, at] += tail / runs
            sums[1, at] += tail * tail / runs
    return sums[0], (sums[1] - sums[0] ** 2) / (runs - 1)


def show_simulated(name, world, fees, sheet, each=4):
    """For linear fees on a graph too large to count: all seeds together, and a few of each advertiser's one by one.

    A rare cascade carries much of a small spread, so at full size one seed's takes 600,000 runs to know within 2.5%.
    """
    runs_each = max(world.graph.users // 8, 40_000)
    rng, owed, variance, ratios = np.random.default_rng(1), 0.0, 0.0, []
    runs = int(np.clip(1.2e7 / fees.spread.sum(), 16, 1000))
    mixtures = sheet.set_index("advertiser").filter(like="topic_")
    for advertiser, own in fees.groupby("advertiser"):
        arcs = world.starts, world.followers, world.chances(mixtures.loc[advertiser])
        means, variances = _alone(*arcs, world.numbers(own.user), runs, rng)
        owed, variance = owed + means.sum(), variance + variances.sum()
        small = own[own.spread < 10]  # Nearly all are, and larger cascades take too long.
        few = small.sample(min(each, len(small)), random_state=1)
        ratios += list(few.spread / _alone(*arcs, world.numbers(few.user), runs_each, rng)[0])
    _show(name, fees.spread.sum() / owed, np.array(ratios), f" (standard error {variance**0.5 / owed:.3f})")


def _show(name, together, ratios, remark=""):
    show(f"{name}: paid / rule{remark}", together, at_least=0.97, at_most=1.03)
    show(f"{name}: share within 10%", np.mean(abs(ratios - 1) <= 0.1), at_least=0.9)


def show_counted(name, given, sheet, work):
    """The judge has noise of its own, 1% or 2% of a spread, which counts against the fees."""
    graph = read_graph(GraphOptions(**given))
    mixture = sheet.filter(like="topic_").to_numpy()[0].astype(np.float32)
    degrees = np.diff(graph.offsets)
    chances = graph.probabilities @ mixture if graph.topics else np.repeat(1 / np.maximum(degrees, 1), degrees)
    arcs = graph.offsets, graph.sources, chances.astype(float)
    spreads = _counted(*arcs, SETS_PER_USER, np.random.default_rng(1))
    for model, alpha in ALPHAS.items():
        terms = {"advertisers": sheet, "incentives": model, "alpha": alpha, "tolerance": 0.02, "work_dir": work}
        run = revmax_spark.allocate(None, **given, **terms)
        seeds = run.to_pandas()
        fair = alpha * RULES[model](spreads)[np.searchsorted(graph.ids.to_numpy(), seeds.user)]
        print(f"# {name}, {model}: {len(seeds):,} seeds are paid {seeds.incentive.sum():,.1f}; {run.summary['prices']}")
        # Under sublinear prices, a user without followers is owed nothing.
        paid, fair = seeds.incentive.to_numpy() + 1e-9, fair + 1e-9
        _show(f"{name}, {model}", paid.sum() / fair.sum(), paid / fair)


def main():
    parser = data_parser(__doc__)
    parser.add_argument("graphs", nargs="*", default=["epinions", "dblp", "stand-in"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threads_by_default():
        for name in arguments.graphs:
            if name == "stand-in":
                given, sheet = {"graph": stand_in(folder, 0.005, 10)}, mixed_sheet([2_000])
            elif name == "dblp":
                given = {"graph": arguments.data / "dblp.csv.gz", "undirected": True}
                sheet = pd.DataFrame({"advertiser": list("abcde"), "budget": 10_000, "cpe": 1})
            else:
                given = {"graph": arguments.data / "soc-Epinions1.txt.gz"}
                sheet = pd.read_csv(arguments.data / "epinions-advertisers.csv")
            show_counted(name, given, sheet, Path(folder) / "work")


if __name__ == "__main__":
    main()
