"""The commands. Most run the Python function of the same name, and print its result."""

import inspect
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import click

from revmax_spark.api import functions
from revmax_spark.cli.flags import with_options
from revmax_spark.cli.help import Commands
from revmax_spark.errors import InputError
from revmax_spark.kernels.warm_up import compiling_ahead
from revmax_spark.progress import in_words
from revmax_spark.results import Allocation, Backtest, Quote
from revmax_spark.settings.allocation import SampleOptions
from revmax_spark.settings.housekeeping import PruneOptions, RunsOptions
from revmax_spark.settings.loader import COMMANDS
from revmax_spark.storage import Location
from revmax_spark.text import printable
from revmax_spark.version import __version__

_json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of words.")


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="revmax")
def revmax() -> None:
    """Choose which users to pay to post each ad, to earn the most within the advertisers' budgets.

    Try `revmax demo` first. `revmax COMMAND --help` lists a command's options.
    """


def _show(as_json: bool, summary: Any, lines: Iterable[str]) -> None:
    click.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else "\n".join(lines))


def _add(name: str, lines_after: Callable[[Any], Iterable[str]] = lambda _: [], needs_out: bool = False) -> None:
    """Add a command that runs the Python function `name`, and prints the result and then `lines_after(result)`."""
    function = inspect.unwrap(getattr(functions, name))
    purpose = function.__doc__.splitlines()[0]

    @revmax.command(name, help=purpose, short_help=purpose)
    @with_options(COMMANDS[name])
    @_json_flag
    def run(options: Any, as_json: bool) -> None:
        if needs_out and not options.out:
            raise InputError("--out is required.")
        result = function(options)
        if hasattr(result, "summary"):
            _show(as_json, result.summary, [repr(result), *lines_after(result)])
        else:
            fields = asdict(result)
            _show(as_json, fields, (f"{field}: {value}" for field, value in fields.items() if value is not None))


def _report(result: Allocation | Backtest) -> list[str]:
    return [f"Report: {(Location.of(result.path or '') / 'report.html').address}"]


def _pages(quote: Quote) -> list[str]:
    return [f"Page: {(Location.of(quote.path or '') / name).address}" for name in quote.summary["pages"].values()]


_add("allocate", _report, needs_out=True)
_add("check")
_add("explain")
_add("evaluate")
_add("quote", _pages)
_add("settle", lambda settled: [f"Files: {settled.path}" if settled.path else "--out writes these as files."])
_add("maximize", lambda best: (printable(str(seed)) for seed in best.seeds))
_add("spread")
_add("learn", lambda learnt: [f"Graph: {learnt.path}"], needs_out=True)
_add("backtest", _report, needs_out=True)
_add("compare", lambda comparison: [f"Table and plots: {comparison.path}"], needs_out=True)
_add("generate")
_add("rehearse")


@revmax.command()
@with_options(SampleOptions)
@_json_flag
def sample(options: SampleOptions, as_json: bool) -> None:
    """Draw the samples for a later `allocate` ahead of time."""
    from revmax_spark.commands.allocate import run_sampling

    usage = run_sampling(options)
    _show(as_json, usage, [f"Drew {usage['sets_drawn']:,} RR sets; {usage['sets_reused']:,} were stored already."])


@revmax.command()
@with_options(RunsOptions)
@_json_flag
def runs(options: RunsOptions, as_json: bool) -> None:
    """List the runs in a folder, oldest first."""
    from revmax_spark.report.terminal import describe_runs
    from revmax_spark.runs.listing import list_runs

    listed = list_runs(options)
    _show(as_json, listed, [describe_runs(listed)])


@revmax.command()
@with_options(PruneOptions)
@_json_flag
def prune(options: PruneOptions, as_json: bool) -> None:
    """Delete old runs, unused samples and killed runs' leftovers."""
    from revmax_spark.runs import retention

    verb = "Would delete" if options.dry_run else "Deleted"
    deleted = []
    for deletion in retention.prune(options):
        deleted.append(asdict(deletion))
        if not as_json:  # Print it at once, since a later deletion may fail.
            click.echo(f"{verb} {deletion.what} in {deletion.folder} ({in_words(deletion.bytes)})")
    total = sum(deletion["bytes"] for deletion in deleted)
    summary = {"dry_run": options.dry_run, "deleted": deleted, "bytes": total}
    _show(as_json, summary, [f"{verb} {in_words(total)} in all."])


@revmax.command()
@click.option("--out", default="demo-out", metavar="PATH", show_default=True, help="The folder for inputs and runs.")
@_json_flag
def demo(out: str, as_json: bool) -> None:
    """Run five nights of a small simulated marketplace."""
    from revmax_spark.commands.demo import run_demo

    with compiling_ahead():
        result = run_demo(out)
    _show(as_json, result.summary, [repr(result), *_report(result)])
