"""The Python functions. Each imports its command when it is called, so that `import revmax_spark` stays quick."""

from revmax_spark import results
from revmax_spark.api.calls import entry_point
from revmax_spark.settings.allocation import AllocateOptions, CheckOptions, EvaluateOptions, QuoteOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.settings.influence import MaximizeOptions, SpreadOptions
from revmax_spark.settings.learning import BacktestOptions, LearnOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.spark import sql


@entry_point(AllocateOptions, "spark", "graph", "advertisers")
def allocate(options: AllocateOptions, spark: "sql.SparkSession | None") -> results.Allocation:
    """Choose seeds and certify the budgets. With `out`, also publish the run.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        result = revmax_spark.allocate(spark, graph, advertisers, alpha=0.1, exclude=["dee"])
        print(result.summary["revenue"], result.to_pandas())

    Returns:
        The seeds, with what each advertiser is expected to pay.
    """
    from revmax_spark.commands.allocate import run_allocation

    return run_allocation(options, spark)


@entry_point(ExplainOptions, "allocation", "user")
def explain(options: ExplainOptions) -> results.Explanation:
    """Say why a run did or did not pick a creator. It takes the result of `allocate` or its folder, and needs no Spark.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        run = revmax_spark.allocate(spark, graph, [("tea", 3.5, 1.0)], costs={"ann": 0.25, "bob": 2})
        print(revmax_spark.explain(run, "bob"))

    Returns:
        The creator's price, expected engagements and standing with each booking, and their track record.
    """
    from revmax_spark.commands.explain import run_explanation

    return run_explanation(options)


@entry_point(EvaluateOptions, "spark", "graph", "advertisers", "allocation")
def evaluate(options: EvaluateOptions, spark: "sql.SparkSession | None") -> results.Evaluation:
    """Score any allocation, or the result of `allocate`, by forward simulation.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        score = revmax_spark.evaluate(spark, graph, advertisers, {"tea": ["ann"]}, costs={"ann": 0.25})
        print(score.to_pandas()[["advertiser", "revenue", "payment"]])

    Returns:
        Each advertiser's engagements and payment. An overspent budget is reported there, and raises nothing.
    """
    from revmax_spark.commands.evaluate import run_evaluation

    return run_evaluation(options, spark)


@entry_point(QuoteOptions, "spark", "graph", "advertisers", "prospects")
def quote(options: QuoteOptions, spark: "sql.SparkSession | None") -> results.Quote:
    """Say what each of some budgets would buy a new client, and what the booked campaigns would lose.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        quoted = revmax_spark.quote(spark, graph, prospects=[("tea", 4, 1.0)], budgets=[2, 4], costs={"ann": 0.25})
        print(quoted.to_pandas()[["budget", "engagements", "displaced"]])

    Returns:
        A row for each prospect and budget, as if it alone were added and all were hired at once. No run is published.
    """
    from revmax_spark.commands.quote import run_quote

    return run_quote(options, spark)


@entry_point(MaximizeOptions, "graph", "k")
def maximize(options: MaximizeOptions, spark: "sql.SparkSession | None") -> results.Maximization:
    """Choose the k seeds of largest spread. It runs on threads, unless it is given `spark` or `master`.

    Example:
        best = revmax_spark.maximize([("ann", "bob"), ("ann", "cy"), ("dee", "eve")], 2, probability=0.5)
        print(best.seeds, best.spread, best.upper_bound)

    Returns:
        The seeds in order, with their spread on a sample that had no part in choosing them.
    """
    from revmax_spark.commands.influence import run_maximization

    return run_maximization(options, spark)


@entry_point(SpreadOptions, "graph", "seeds")
def spread(options: SpreadOptions, spark: "sql.SparkSession | None") -> results.Spread:
    """Simulate how many users some seeds engage. It runs on threads, unless it is given `spark` or `master`.

    Example:
        reached = revmax_spark.spread([("ann", "bob"), ("ann", "cy")], ["ann"], probability=0.5)
        print(reached.mean, reached.interval, reached.percentiles[95])

    Returns:
        The mean with its interval, and the percentiles of one cascade.
    """
    from revmax_spark.commands.influence import run_spread

    return run_spread(options, spark)


@entry_point(CompareOptions, "spark", "graph", "advertisers")
def compare(options: CompareOptions, spark: "sql.SparkSession | None") -> results.Comparison:
    """Run several algorithms on the same inputs, with sweeps, and judge them all on one independent sample.

    Example:
        graph = [("ann", "bob", 0.9), ("ann", "cy", 0.5), ("bob", "dee", 0.5)]
        advertisers = {"tea": {"budget": 3.5, "cpe": 1.0}}
        comparison = revmax_spark.compare(spark, graph, advertisers, algorithms=["cost-sensitive", "pagerank-gr"])
        print(comparison.to_pandas()[["algorithm", "revenue", "seeds"]])

    Returns:
        A row for each algorithm at each point of the sweeps, and the plots.
    """
    from revmax_spark.commands.compare import run_comparison

    return run_comparison(options, spark)


@entry_point(LearnOptions, "spark", "graph", "actions")
def learn(options: LearnOptions, spark: "sql.SparkSession | None") -> results.Learning:
    """Learn each arc's probability for each topic from an action log. With `out`, also write them as Parquet.

    Example:
        actions = [("ann", "kettle", "2024-05-01"), ("bob", "kettle", "2024-05-03"), ("ann", "mug", "2024-05-04")]
        learnt = revmax_spark.learn(spark, [("ann", "bob"), ("ann", "cy")], actions, max_delay="30d")
        print(learnt.to_pandas())

    Returns:
        The graph with its probabilities, which the other functions take as their `graph`.
    """
    from revmax_spark.commands.learn import run_learning

    return run_learning(options, spark)


@entry_point(BacktestOptions, "spark", "graph", "actions")
def backtest(options: BacktestOptions, spark: "sql.SparkSession | None") -> results.Backtest:
    """Learn from the log before a split, forecast each later item from its first actions, and judge the forecasts.

    Example:
        actions = [(user, item, 100 * item + at) for item in range(9) for at, user in enumerate(["ann", "bob", "cy"])]
        tested = revmax_spark.backtest(spark, [("ann", "bob"), ("bob", "cy")], actions, split=600, first=2)
        print(tested.to_pandas())

    Returns:
        The forecasts, with their figures beside those of a baseline that ignores the graph.
    """
    from revmax_spark.commands.backtest import run_backtest

    return run_backtest(options, spark)


@entry_point(SettleOptions, "spark", "advertisers", "delivered")
def settle(options: SettleOptions, spark: "sql.SparkSession | None") -> results.Settlement:
    """Work out the invoices and payouts, exact to the cent. It needs no graph, and only Spark's tables need a session.

    Example:
        feed = [("tea", "ann", 0.25), ("tea", "bob", None), ("tea", "cy", None)]
        settled = revmax_spark.settle(None, [("tea", 3.0, 1.0)], feed)
        print(settled.to_pandas(), settled.to_pandas("payouts"))

    Returns:
        The invoices and payouts. Rows that are in doubt raise an `InputError`, or are set apart.
    """
    from revmax_spark.commands.settle import run_settlement

    return run_settlement(options, spark)


@entry_point(CheckOptions, "spark", "graph", "advertisers")
def check(options: CheckOptions, spark: "sql.SparkSession | None") -> results.InputCheck:
    """Say how the inputs are understood, without allocating. Only Spark's own tables need a session.

    Example:
        sheet = [{"advertiser": "tea", "remaining": 3.5, "cpe": 1.0}]
        found = revmax_spark.check(None, [("ann", "bob"), ("ann", "cy")], sheet, columns={"budget": "remaining"})
        print(found.summary["graph"]["users"], found.summary["advertisers"])

    Returns:
        What was read. Inputs that cannot be used raise one `InputError`, which lists their problems.
    """
    from revmax_spark.commands.input_check import run_check

    return run_check(options, spark)


@entry_point(GenerateOptions, "out")
def generate(options: GenerateOptions) -> results.GeneratedFiles:
    """Write a synthetic graph, its advertisers and a settings file that names both. It needs no Spark.

    Example:
        files = revmax_spark.generate("small-example", scale=0.1)
        print(revmax_spark.check(None, files.graph, files.advertisers))

    Returns:
        The files' paths. A file that is already there is kept if it is the same, and refused if it differs.
    """
    from revmax_spark.commands.generate import run_generation

    return run_generation(options)


@entry_point(RehearseOptions, "spark", "graph", "advertisers", "allocation")
def rehearse(options: RehearseOptions, spark: "sql.SparkSession | None") -> results.Rehearsal:
    """Make a run's offers in a simulated world, let time pass, and extend the feed. Files need no Spark.

    Example:
        arcs, sheet = [("ann", "bob"), ("bob", "cy")], [("tea", 3.0, 1.0)]
        night = revmax_spark.rehearse(None, arcs, sheet, [("tea", "ann", 0.25)], feed="rehearsal", delay="6h")
        print(night.now, night.engagements)

    Returns:
        The feed's files, the time at which it is cut, and what this call added.
    """
    from revmax_spark.commands.rehearse import run_rehearsal

    return run_rehearsal(options, spark)
