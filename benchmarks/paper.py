"""The paper's two algorithms on Epinions at linear 0.5, judged on RR sets that neither saw. It needs no JVM."""

import tempfile
import time

import pandas as pd

from benchmarks.instances import data_parser, epinions
from revmax_spark.allocation.algorithms import priority_of
from revmax_spark.allocation.certificates.confidence import lower_limit
from revmax_spark.allocation.paper.schedule import PaperSchedule
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.samples import Purpose
from revmax_spark.settings.inputs import GraphOptions
from tests.instances import options_of, problem_of, store_for

JUDGE_SETS = 1 << 25


class LemmaAlone(PaperSchedule):
    """The fewest sets that keep the paper's guarantee, to show what the size of the sample does."""

    _sets_for = PaperSchedule._sets_for_lemma


CASES = {
    f"{algorithm}-{epsilon}{'-refined' * refined}": (PaperSchedule, algorithm, epsilon, refined)
    for epsilon in (0.3, 0.1)
    for refined in (False, True)
    for algorithm in ("ti-csrm", "ti-carm")
} | {"ti-csrm-0.3-lemma-alone": (LemmaAlone, "ti-csrm", 0.3, False)}


def instance(data):
    files = epinions(data)
    graph = read_graph(GraphOptions(graph=files["graph"]))
    spreads = pd.read_csv(files["spreads"], index_col="user").spread[graph.ids.to_numpy()].to_numpy()
    sheet = pd.read_csv(files["advertisers"]).itertuples()
    advertisers = [Advertiser(row.advertiser, float(row.budget), float(row.cpe)) for row in sheet]
    return graph, problem_of(graph, advertisers, files["alpha"] * spreads)


def judge(store, problem, seeds):
    """The revenue, the share of the budgets that is paid, and how many are certainly overspent."""
    pool = store.pool(problem.diffusions[0], Purpose.JUDGE, JUDGE_SETS)
    revenue = paid = overspent = 0
    tally = store.tally(pool, seeds)
    for own, chosen, firsts in zip(problem.ads, seeds, tally, strict=True):
        covered, everybody, incentives = int(firsts.sum()), own.cpe * problem.users, chosen.incentives.sum()
        revenue += everybody * covered / pool.sets
        paid += incentives
        overspent += everybody * lower_limit(covered, pool.sets, 1e-4) + incentives > own.budget_free
    return revenue, (revenue + paid) / sum(own.budget_free for own in problem.ads), overspent


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--work-dir", help="keeps the samples for another run")
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    arguments = parser.parse_args()
    graph, problem = instance(arguments.data)
    print(f"{'case':<24}{'sets':>13}{'claimed':>9}{'judged':>9}{'seeds':>8}{'paid':>8}{'overspent':>11}{'CPU s':>7}")
    with tempfile.TemporaryDirectory() as folder, store_for(graph, arguments.work_dir or folder) as store:
        for name in arguments.only or CASES:
            schedule, algorithm, epsilon, refined = CASES[name]
            options, start = options_of(epsilon=epsilon, refined_budget=refined), time.process_time()
            priority = priority_of(algorithm, None, graph, problem)
            result = schedule(store, problem, priority, options, graph.arcs).run()
            seconds = time.process_time() - start
            seeds = [draft.seeds for draft in result.drafts]
            claimed = sum(draft.revenue for draft in result.drafts)
            revenue, paid, overspent = judge(store, problem, seeds)
            print(
                f"{name:<24}{result.history[-1].sets:>13,}{claimed:>9,.0f}{revenue:>9,.0f}"
                f"{sum(map(len, seeds)):>8,}{paid:>8.1%}{overspent:>11}{seconds:>7.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
