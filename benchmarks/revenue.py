"""Revenue on Epinions and DBLP, as judged by CyNetDiff, an outside forward simulator."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.instances import data_parser, dblp, epinions, flags
from benchmarks.measuring import allocate, latest, show
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions
from tests.outside import outside_cascades


def cases(data, folder):
    """Each case's options and its least revenue."""
    paper = {"algorithm": "ti-csrm", "epsilon": 0.3, "window": 5000}
    return {
        "linear-0.5": (epinions(data), 62_400),
        "linear-0.1": (epinions(data, alpha=0.1), 78_400),
        "constant-8": (epinions(data, incentives="constant", alpha=8), 69_400),
        "sublinear-13": (epinions(data, incentives="sublinear", alpha=13), 71_500),
        "superlinear-0.001": (epinions(data, incentives="superlinear", alpha=0.001), 84_000),
        "100-seeds": (epinions(data, max_seeds=100), 60_300),
        "dblp": (dblp(data, folder), 44_000),
        "dblp-ti-csrm": (dblp(data, folder, **paper), 36_957),
    }


def judge(options, out, summary, cascades):
    graph = read_graph(GraphOptions(graph=options["graph"], undirected=options.get("undirected", False)))
    seeds = pd.read_parquet(latest(out) / "allocation.parquet")
    revenue, variance, fullest = 0.0, 0.0, 0.0
    for number, row in enumerate(summary["advertisers"]):
        own = seeds[seeds.advertiser == row["advertiser"]]
        users = np.searchsorted(graph.ids.to_numpy(), own.user)
        earned = row["cpe"] * outside_cascades(graph, (1.0,), users, cascades, number)
        revenue, variance = revenue + earned.mean(), variance + earned.var() / cascades
        fullest = max(fullest, (earned.mean() - 3 * earned.std() / cascades**0.5 + own.incentive.sum()) / row["budget"])
    return revenue, variance**0.5, fullest, int(seeds.user.duplicated().sum())


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--cascades", type=int, default=2000)
    parser.add_argument("--master", default="threads", help="it changes no figure")
    parser.add_argument("only", nargs="*", help="names of cases; all by default")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name, (options, least) in cases(arguments.data, folder).items():
            if arguments.only and name not in arguments.only:
                continue
            given = flags(options | {"work_dir": Path(folder) / "work"})
            run = allocate(name, Path(folder) / name, *given, master=arguments.master)
            revenue, error, fullest, twice = judge(options, Path(folder) / name, run.summary, arguments.cascades)
            claimed, bound = run.summary["revenue"], run.summary["upper_bound"]
            print(f"# reported {claimed:,.0f}, upper bound {bound:,.0f}, {twice} users seeded twice")
            show(f"{name}: judged revenue (standard error {error:.0f})", revenue, at_least=least)
            show(f"{name}: reported revenue is off by (%)", 100 * abs(claimed / revenue - 1), at_most=0.5)
            limit = None if "algorithm" in options else 1
            show(f"{name}: largest (payment - 3 standard errors) / budget", fullest, at_most=limit)


if __name__ == "__main__":
    main()
