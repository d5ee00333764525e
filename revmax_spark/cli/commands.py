"""The commands. Each imports its job when it runs, so that the others start quickly."""

import json
from dataclasses import asdict
from typing import Any

import click

from revmax_spark.cli.flags import with_options
from revmax_spark.cli.help import Commands
from revmax_spark.results import Allocation, Backtest
from revmax_spark.settings.allocation import AllocateOptions, CheckOptions, EvaluateOptions, QuoteOptions, SampleOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.settings.housekeeping import PruneOptions, RunsOptions
from revmax_spark.settings.influence import MaximizeOptions, SpreadOptions
from revmax_spark.settings.learning import BacktestOptions, LearnOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.storage import Location
from revmax_spark.text import printable
from revmax_spark.version import __version__

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of words.")


def show(as_json: bool, summary: Any, *lines: str) -> None:
    click.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else "\n".join(lines))


def show_with_report(as_json: bool, result: Allocation | Backtest) -> None:
    show(as_json, result.summary, repr(result), f"Report: {(Location.of(result.path or '') / 'report.html').address}")


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="revmax")
def revmax() -> None:
    """Choose who endorses which ad, to earn the most without breaking a budget."""


@revmax.command()
@with_options(AllocateOptions, needs_out=True)
@as_json
def allocate(options: AllocateOptions, as_json: bool) -> None:
    """Choose seeds, certify the budgets and publish a run."""
    from revmax_spark.commands.allocate import run_allocation

    show_with_report(as_json, run_allocation(options))


@revmax.command()
@with_options(ExplainOptions)
@as_json
def explain(options: ExplainOptions, as_json: bool) -> None:
    """Say why a run did or did not pick a creator."""
    from revmax_spark.commands.explain import run_explanation

    result = run_explanation(options)
    show(as_json, result.summary, repr(result))


@revmax.command()
@with_options(EvaluateOptions)
@as_json
def evaluate(options: EvaluateOptions, as_json: bool) -> None:
    """Score any allocation by forward simulation."""
    from revmax_spark.commands.evaluate import run_evaluation

    result = run_evaluation(options)
    show(as_json, result.summary, repr(result))


@revmax.command()
@with_options(QuoteOptions)
@as_json
def quote(options: QuoteOptions, as_json: bool) -> None:
    """Say what some budgets would buy a new client, and what the booked ones would lose."""
    from revmax_spark.commands.quote import run_quote

    result = run_quote(options)
    pages = [f"Page: {(Location.of(result.path or '') / name).address}" for name in result.summary["pages"].values()]
    show(as_json, result.summary, repr(result), *pages)


@revmax.command()
@with_options(MaximizeOptions)
@as_json
def maximize(options: MaximizeOptions, as_json: bool) -> None:
    """Choose the k seeds of largest spread, with no prices or budgets."""
    from revmax_spark.commands.influence import run_maximization

    result = run_maximization(options)
    show(as_json, result.summary, repr(result), *(printable(str(seed)) for seed in result.seeds))


@revmax.command()
@with_options(SpreadOptions)
@as_json
def spread(options: SpreadOptions, as_json: bool) -> None:
    """Simulate how many users some seeds engage."""
    from revmax_spark.commands.influence import run_spread

    result = run_spread(options)
    show(as_json, result.summary, repr(result))


@revmax.command()
@with_options(CompareOptions, needs_out=True)
@as_json
def compare(options: CompareOptions, as_json: bool) -> None:
    """Run algorithms side by side, with sweeps and plots."""
    from revmax_spark.commands.compare import run_comparison

    result = run_comparison(options)
    show(as_json, result.summary, repr(result), f"Table and plots: {result.path}")


@revmax.command()
@with_options(SampleOptions)
@as_json
def sample(options: SampleOptions, as_json: bool) -> None:
    """Draw and store RR sets ahead of an allocation with the same settings."""
    from revmax_spark.commands.allocate import run_sampling

    usage = run_sampling(options)
    show(as_json, usage, f"Drew {usage['sets_drawn']:,} RR sets; {usage['sets_reused']:,} were stored already.")


@revmax.command()
@with_options(LearnOptions, needs_out=True)
@as_json
def learn(options: LearnOptions, as_json: bool) -> None:
    """Learn topic probabilities from an action log."""
    from revmax_spark.commands.learn import run_learning

    result = run_learning(options)
    show(as_json, result.summary, repr(result), f"Graph: {result.path}")


@revmax.command()
@with_options(BacktestOptions, needs_out=True)
@as_json
def backtest(options: BacktestOptions, as_json: bool) -> None:
    """Judge the model's forecasts against an action log."""
    from revmax_spark.commands.backtest import run_backtest

    show_with_report(as_json, run_backtest(options))


@revmax.command()
@with_options(SettleOptions)
@as_json
def settle(options: SettleOptions, as_json: bool) -> None:
    """Work out the invoices and payouts from what was delivered. Files need no Spark."""
    from revmax_spark.commands.settle import run_settlement

    result = run_settlement(options)
    where = f"Invoices, payouts and statements: {result.path}" if result.path else "--out writes these as files."
    show(as_json, result.summary, repr(result), where)


@revmax.command()
@with_options(CheckOptions)
@as_json
def check(options: CheckOptions, as_json: bool) -> None:
    """Say how the inputs are understood. Files need no Spark."""
    from revmax_spark.commands.input_check import run_check

    result = run_check(options)
    show(as_json, result.summary, repr(result))


@revmax.command()
@with_options(RunsOptions)
@as_json
def runs(options: RunsOptions, as_json: bool) -> None:
    """List the runs in a folder, oldest first."""
    from revmax_spark.report import terminal
    from revmax_spark.runs import listing

    found = listing.list_runs(options)
    show(as_json, found, terminal.describe_runs(found))


@revmax.command()
@with_options(PruneOptions)
@as_json
def prune(options: PruneOptions, as_json: bool) -> None:
    """Delete old runs, unused samples and what killed runs left behind."""
    from revmax_spark.progress import in_words
    from revmax_spark.runs import retention

    verb, deleted = "Would delete" if options.dry_run else "Deleted", []
    for each in retention.prune(options):
        deleted.append(each)
        if not as_json:  # At once, since a later deletion may fail.
            click.echo(f"{verb} {each.what} in {each.folder} ({in_words(each.bytes)})")
    total = sum(each.bytes for each in deleted)
    summary = {"dry_run": options.dry_run, "deleted": [asdict(each) for each in deleted], "bytes": total}
    show(as_json, summary, f"{verb} {in_words(total)} in all.")


@revmax.command()
@with_options(GenerateOptions)
@as_json
def generate(options: GenerateOptions, as_json: bool) -> None:
    """Write a synthetic graph, its advertisers and a settings file, with an action log, audiences and rates."""
    from revmax_spark.commands.generate import run_generation

    files = asdict(run_generation(options))
    show(as_json, files, *(f"{name}: {file}" for name, file in files.items() if file and name != "path"))


@revmax.command()
@with_options(RehearseOptions)
@as_json
def rehearse(options: RehearseOptions, as_json: bool) -> None:
    """Make a run's offers in a simulated world, and write the feed that follows. Files need no Spark."""
    from revmax_spark.commands.rehearse import run_rehearsal

    played = asdict(run_rehearsal(options))
    show(as_json, played, *(f"{name}: {value}" for name, value in played.items()))


@revmax.command()
@click.option("--out", default="demo-out", metavar="PATH", show_default=True, help="The folder for inputs and runs.")
@as_json
def demo(out: str, as_json: bool) -> None:
    """Play the first nights of a small simulated marketplace. It needs no Spark."""
    from revmax_spark.commands.demo import run_demo

    show_with_report(as_json, run_demo(out))
