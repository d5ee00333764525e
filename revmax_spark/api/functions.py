"""The Python functions. The first line of each docstring is also the help of the command of that name.

Each imports its work when it is called, so that `import revmax_spark` stays quick.
"""

from typing import TypeAlias

from revmax_spark import results
from revmax_spark.api.calls import entry_point
from revmax_spark.kernels.warm_up import compiling_ahead
from revmax_spark.settings.allocation import AllocateOptions, CheckOptions, EvaluateOptions, QuoteOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.settings.influence import MaximizeOptions, SpreadOptions
from revmax_spark.settings.learning import BacktestOptions, LearnOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.spark import sql

Session: TypeAlias = "sql.SparkSession | None"


@entry_point(AllocateOptions, "spark", "graph", "advertisers")
def allocate(options: AllocateOptions, spark: Session = None) -> results.Allocation:
    """Choose the users to pay (the seeds) for each advertiser, and check that every budget holds.

    With `out`, it also publishes the run there.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        result = revmax_spark.allocate(spark, graph, advertisers, alpha=0.1, exclude=["dee"])
        print(result.summary["revenue"], result.to_pandas())
    """
    from revmax_spark.commands.allocate import run_allocation

    with compiling_ahead():
        return run_allocation(options, spark)


@entry_point(ExplainOptions, "allocation", "user")
def explain(options: ExplainOptions) -> results.Explanation:
    """Say why a run did or did not pick a creator.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        run = revmax_spark.allocate(spark, graph, [("tea", 3.5, 1.0)], costs={"ann": 0.25, "bob": 2})
        print(revmax_spark.explain(run, "bob"))
    """
    from revmax_spark.commands.explain import run_explanation

    return run_explanation(options)


@entry_point(EvaluateOptions, "spark", "graph", "advertisers", "allocation")
def evaluate(options: EvaluateOptions, spark: Session = None) -> results.Evaluation:
    """Simulate any list of seeds, and give each advertiser's engagements and payment.

    An overspent budget is reported in the result, and raises nothing.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        score = revmax_spark.evaluate(spark, graph, advertisers, {"tea": ["ann"]}, costs={"ann": 0.25})
        print(score.to_pandas()[["advertiser", "revenue", "payment"]])
    """
    from revmax_spark.commands.evaluate import run_evaluation

    return run_evaluation(options, spark)


@entry_point(QuoteOptions, "spark", "graph", "advertisers", "prospects")
def quote(options: QuoteOptions, spark: Session = None) -> results.Quote:
    """Say what several budgets would buy a new client, and what the booked clients would lose.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        quoted = revmax_spark.quote(spark, graph, prospects=[("tea", 4, 1.0)], budgets=[2, 4], costs={"ann": 0.25})
        print(quoted.to_pandas()[["budget", "engagements", "displaced"]])
    """
    from revmax_spark.commands.quote import run_quote

    with compiling_ahead():
        return run_quote(options, spark)


@entry_point(MaximizeOptions, "graph", "k")
def maximize(options: MaximizeOptions, spark: Session = None) -> results.Maximization:
    """Choose the k seeds that engage the most users, with no prices or budgets.

    Example:
        best = revmax_spark.maximize([("ann", "bob"), ("ann", "cy"), ("dee", "eve")], 2, probability=0.5)
        print(best.seeds, best.spread, best.upper_bound)
    """
    from revmax_spark.commands.influence import run_maximization

    return run_maximization(options, spark)


@entry_point(SpreadOptions, "graph", "seeds")
def spread(options: SpreadOptions, spark: Session = None) -> results.Spread:
    """Simulate how many users some seeds engage.

    Example:
        reached = revmax_spark.spread([("ann", "bob"), ("ann", "cy")], ["ann"], probability=0.5)
        print(reached.mean, reached.interval, reached.percentiles[95])
    """
    from revmax_spark.commands.influence import run_spread

    return run_spread(options, spark)


@entry_point(CompareOptions, "spark", "graph", "advertisers")
def compare(options: CompareOptions, spark: Session = None) -> results.Comparison:
    """Run several algorithms on the same inputs, and plot their revenue.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        comparison = revmax_spark.compare(spark, graph, advertisers, algorithms=["cost-sensitive", "pagerank-gr"])
        print(comparison.to_pandas()[["algorithm", "revenue", "seeds"]])
    """
    from revmax_spark.commands.compare import run_comparison

    return run_comparison(options, spark)


@entry_point(LearnOptions, "spark", "graph", "actions")
def learn(options: LearnOptions, spark: Session = None) -> results.Learning:
    """Learn each arc's probability for each topic from a log of actions.

    The other functions take the result as their `graph`.

    Example:
        actions = [("ann", "kettle", "2024-05-01"), ("bob", "kettle", "2024-05-03"), ("ann", "mug", "2024-05-04")]
        learnt = revmax_spark.learn(spark, [("ann", "bob"), ("ann", "cy")], actions, max_delay="30d")
        print(learnt.to_pandas())
    """
    from revmax_spark.commands.learn import run_learning

    return run_learning(options, spark)


@entry_point(BacktestOptions, "spark", "graph", "actions")
def backtest(options: BacktestOptions, spark: Session = None) -> results.Backtest:
    """Test the model on a log of actions: learn from its start, and forecast the later items.

    Example:
        actions = [(user, item, 100 * item + at) for item in range(9) for at, user in enumerate(["ann", "bob", "cy"])]
        tested = revmax_spark.backtest(spark, [("ann", "bob"), ("bob", "cy")], actions, split=600, first=2)
        print(tested.to_pandas())
    """
    from revmax_spark.commands.backtest import run_backtest

    return run_backtest(options, spark)


@entry_point(SettleOptions, "spark", "advertisers", "delivered")
def settle(options: SettleOptions, spark: Session = None) -> results.Settlement:
    """Work out invoices and payouts from what was delivered.

    Example:
        feed = [("tea", "ann", 0.25), ("tea", "bob", None), ("tea", "cy", None)]
        settled = revmax_spark.settle(None, [("tea", 3.0, 1.0)], feed)
        print(settled.to_pandas(), settled.to_pandas("payouts"))
    """
    from revmax_spark.commands.settle import run_settlement

    return run_settlement(options, spark)


@entry_point(CheckOptions, "spark", "graph", "advertisers")
def check(options: CheckOptions, spark: Session = None) -> results.InputCheck:
    """Say how the inputs are understood, and list their problems, without allocating.

    Example:
        sheet = [{"advertiser": "tea", "remaining": 3.5, "cpe": 1.0}]
        checked = revmax_spark.check(None, [("ann", "bob"), ("ann", "cy")], sheet, columns={"budget": "remaining"})
        print(checked.summary["graph"]["users"], checked.summary["advertisers"])
    """
    from revmax_spark.commands.check import run_check

    return run_check(options, spark)


@entry_point(GenerateOptions, "out")
def generate(options: GenerateOptions) -> results.GeneratedFiles:
    """Write a made-up graph with advertisers and other inputs, to try the commands on.

    A file that is already there is kept if it is the same, and refused if it differs.

    Example:
        files = revmax_spark.generate("small-example", scale=0.1)
        print(revmax_spark.check(None, files.graph, files.advertisers))
    """
    from revmax_spark.commands.generate import run_generation

    return run_generation(options)


@entry_point(RehearseOptions, "spark", "graph", "advertisers", "allocation")
def rehearse(options: RehearseOptions, spark: Session = None) -> results.Rehearsal:
    """Make a run's offers in a simulated world, and write the engagements that follow.

    Example:
        arcs, sheet = [("ann", "bob"), ("bob", "cy")], [("tea", 3.0, 1.0)]
        night = revmax_spark.rehearse(None, arcs, sheet, [("tea", "ann", 0.25)], feed="rehearsal", delay="6h")
        print(night.now, night.engagements)
    """
    from revmax_spark.commands.rehearse import run_rehearsal

    return run_rehearsal(options, spark)
