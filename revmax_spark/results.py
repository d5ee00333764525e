"""What the Python functions return. Slow imports are put off, since every process imports this module."""

import base64
import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pyarrow as pa

from revmax_spark.errors import InputError, called_from_python
from revmax_spark.model.traits import TRAITS_KEY
from revmax_spark.spark import catalog, sql
from revmax_spark.spark.frames import to_spark
from revmax_spark.spark.records import records_table
from revmax_spark.storage import Location

if TYPE_CHECKING:
    import pandas as pd

    from revmax_spark.runs.published import Run

    Frame: TypeAlias = sql.DataFrame | pd.DataFrame


def _preformatted(result: object) -> str:
    """Return a result's printed text as HTML."""
    return f"<pre>{html.escape(repr(result))}</pre>"


@dataclass(repr=False, eq=False)
class _Result:
    """The base class of results that have a `summary` dict and a main table. `_page` is the HTML report, if any."""

    _table: pa.Table
    summary: dict[str, Any]
    _out: Location | None = None
    _given_session: "sql.SparkSession | None" = None
    _page: str = ""

    @property
    def path(self) -> str | None:
        """Where the result was written, or None if it was not."""
        return self._out.address if self._out else None

    def to_pandas(self) -> "pd.DataFrame":
        """Return the main table as a pandas DataFrame."""
        return self._table.to_pandas()

    @property
    def _spark(self) -> "sql.SparkSession":
        if self._given_session is None:
            raise InputError("This needs a Spark session, and the result was made without one. Pass a session.")
        return self._given_session

    def _frame(self, table: pa.Table) -> "Frame":
        """Return the table as a Spark DataFrame if the caller gave a session, and otherwise as a pandas one."""
        return table.to_pandas() if self._given_session is None else to_spark(self._given_session, table)

    def __repr__(self) -> str:
        """Return the summary as text, from the template named after the class, such as text/quote.txt for `Quote`."""
        from revmax_spark.report.shell import render_text

        return render_text(type(self).__name__.lower(), self.summary)

    def _repr_html_(self) -> str:
        from revmax_spark.report.shell import notebook_html

        return notebook_html(self._page) if self._page else _preformatted(self)


class Allocation(_Result):
    """The seeds that `allocate` chose. Pass it wherever a table of seeds is expected. `summary` is summary.json."""

    def __init__(
        self, run: "Run", report: str, folder: Location | None, spark: "sql.SparkSession | None", snapshot: Location
    ) -> None:
        super().__init__(run.allocation, run.summary, folder, spark, report)
        self._run = run
        self._snapshot = snapshot

    @property
    def allocation(self) -> "Frame":
        """A DataFrame with a row for each seed: advertiser, rank, user, incentive, engagements."""
        return self._frame(self._table)

    @property
    def advertisers(self) -> "Frame":
        """A DataFrame with a row for each advertiser, as in the summary."""
        return self._frame(records_table(self.summary["advertisers"]))

    @property
    def fees(self) -> "Frame":
        """A DataFrame with a row for each seed: advertiser, user, incentive, spread, spread_error."""
        return self._frame(self._run.fees)

    def samples(self) -> "sql.DataFrame":
        """Return a row for each RR set stored for this graph: purpose, mixture, pool, set, root, members."""
        from revmax_spark.spark.sample_frames import stored_sets

        if not (self.summary["settings"]["out"] or self.summary["settings"]["work_dir"]):
            raise InputError("This run kept no samples. Give it `out` or `work_dir`.")
        with called_from_python():
            return stored_sets(self._spark, self._snapshot)

    def write_table(self, name: str) -> None:
        """Add the allocation to a catalog table, with its run id. Writing it again adds nothing."""
        with called_from_python():
            catalog.append_run(self._spark, name, self.summary["run"], self._table)

    def __repr__(self) -> str:
        from revmax_spark.report.terminal import describe_allocation

        return describe_allocation(self.summary)


class Evaluation(_Result):
    """The revenue and payments that `evaluate` measured for a list of seeds. `summary` is what `--json` prints."""

    @property
    def advertisers(self) -> "Frame":
        """A DataFrame with a row for each advertiser, as in the summary."""
        return self._frame(self._table)


class Quote(_Result):
    """The quotes: what each budget would buy each prospect (a new client). `summary` is what `--json` prints."""

    @property
    def quotes(self) -> "Frame":
        """A DataFrame with a row for each prospect and budget, as in quotes.csv."""
        return self._frame(self._table)


class Comparison(_Result):
    """The figures and plots of `compare`, for several algorithms on the same inputs.

    Attributes:
        summary: What `revmax compare --json` prints: the rows of `results`, under `points`.
        plots: The bytes of each PNG file, by name.
    """

    def __init__(
        self, table: pa.Table, plots: dict[str, bytes], out: Location | None, spark: "sql.SparkSession | None"
    ) -> None:
        super().__init__(table, {"points": table.to_pylist()}, out, spark)
        self.plots = plots

    @property
    def results(self) -> "Frame":
        """A DataFrame with a row for each algorithm under each setting that was tried, as in comparison.csv."""
        return self._frame(self._table)

    def _repr_html_(self) -> str:
        images = [
            f'<img alt="{name}" style="max-width:100%" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            for name, png in self.plots.items()
        ]
        return super()._repr_html_() + "".join(images)


class Learning(_Result):
    """A graph with the probabilities that `learn` found, for any function's `graph`. `summary` is as in `--json`."""

    @property
    def graph(self) -> "Frame":
        """A DataFrame with a row for each arc: src, dst, and `p_<topic>` for each topic."""
        if self._given_session is None:
            return self.to_pandas()
        plain = self._table.rename_columns([f"c{at}" for at in range(self._table.num_columns)])
        return to_spark(self._spark, plain).toDF(*self._table.column_names).withMetadata("src", self._metadata)

    def to_pandas(self) -> "pd.DataFrame":
        """Return `graph` as a pandas DataFrame."""
        frame = self._table.to_pandas()
        frame.attrs.update(self._metadata)
        return frame

    @property
    def _metadata(self) -> dict[str, str]:
        traits = (self._table.schema.metadata or {}).get(TRAITS_KEY.encode())
        return {TRAITS_KEY: traits.decode()} if traits else {}


class Backtest(_Result):
    """The forecasts that `backtest` made of a log's items, beside what happened. `summary` is as in `--json`."""

    @property
    def forecasts(self) -> "Frame":
        """A DataFrame with a row for each forecast: item, split, observed, expected, p5, p50, p95.

        `split` is the time before which the forecast's model was learnt.
        """
        return self._frame(self._table)

    def __repr__(self) -> str:
        from revmax_spark.report.backtest_words import describe_backtest

        return describe_backtest(self.summary)


class Settlement(_Result):
    """One period's invoices and payouts. In the tables, money is decimal. `summary` is what `--json` prints."""

    def __init__(
        self,
        summary: dict[str, Any],
        tables: dict[str, pa.Table],
        out: Location | None,
        spark: "sql.SparkSession | None",
    ) -> None:
        super().__init__(tables["invoices"], summary, out, spark)
        self._tables = tables

    @property
    def invoices(self) -> "Frame":
        """A DataFrame with a row for each advertiser, as in invoices.parquet."""
        return self._frame(self._tables["invoices"])

    @property
    def payouts(self) -> "Frame":
        """A DataFrame with a row for each paid seed: user, advertiser, amount."""
        return self._frame(self._tables["payouts"])

    def to_pandas(self, table: Literal["invoices", "payouts", "set_apart"] = "invoices") -> "pd.DataFrame":
        """Return a pandas DataFrame of the invoices, the payouts, or the totals of the advertisers left unbilled."""
        if table not in self._tables:
            raise InputError(f"A settlement has the tables {', '.join(self._tables)}, and not {table!r}.")
        return self._tables[table].to_pandas()


@dataclass(repr=False, eq=False)
class _InWords:
    """A result that has no tables, and prints as sentences."""

    summary: dict[str, Any]
    _words: str

    def __repr__(self) -> str:
        return self._words

    def _repr_html_(self) -> str:
        return _preformatted(self)


class Explanation(_InWords):
    """Why a run did or did not pick a creator. Print it for the sentences. `summary` is what `--json` prints."""


class InputCheck(_InWords):
    """How the inputs are understood. Print it for the sentences. `summary` is what `revmax check --json` prints."""


@dataclass(frozen=True)
class GeneratedFiles:
    """The paths of the files that `generate` wrote.

    Attributes:
        path: The folder that holds them.
        graph: The file of arcs.
        advertisers: The advertisers' sheet.
        settings: A file for `config` that names the other two.
        actions: An action log on the graph, for `learn`. Only the preset `demo` has one.
        audiences: The audiences `adults` and `north`. Only the preset `demo` has them.
        rates: A rate card for every user, for `costs`. Only the preset `demo` has one.
        roster: A rate card for the creators alone. Only `demo` without topics has this and the next two files.
        bookings: A sheet of dated bookings, for January 2025.
        marketplace: A file for `config` that runs those bookings every night, and rehearses them.
    """

    path: str
    graph: str
    advertisers: str
    settings: str
    actions: str | None = None
    audiences: str | None = None
    rates: str | None = None
    roster: str | None = None
    bookings: str | None = None
    marketplace: str | None = None


@dataclass(frozen=True)
class Rehearsal:
    """What `rehearse` added to the feed of a simulated platform.

    Attributes:
        delivered: The file of all engagements so far.
        declined: The file of all offers that were declined.
        now: The time that has been reached, for the next run's `now`.
        offers: How many new offers were made.
        accepted: How many of those were taken up.
        engagements: How many engagements were added, including the new seeds' own posts.
    """

    delivered: str
    declined: str
    now: str
    offers: int
    accepted: int
    engagements: int


@dataclass(frozen=True)
class Maximization:
    """The seeds that `maximize` chose, to engage as many users as possible.

    Attributes:
        seeds: The users, best first. The first few are the answer for a smaller k.
        gains: The expected engagements that each seed adds to those before it.
        spread: The expected engagements of all the seeds, themselves included.
        interval: The confidence interval of `spread`.
        upper_bound: A spread that no k users exceed.
        confidence: The probability that `interval` holds, and that `upper_bound` does.
    """

    seeds: list[Any]
    gains: list[float]
    spread: float
    interval: tuple[float, float]
    upper_bound: float
    confidence: float

    @property
    def summary(self) -> dict[str, Any]:
        """What `revmax maximize --json` prints."""
        return vars(self) | {"interval": list(self.interval)}

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"The seeds engage {self.spread:,.1f} users on average ({100 * self.confidence:g}% interval {low:,.1f} to "
            f"{high:,.1f}). No choice of {len(self.seeds):,} engages more than {self.upper_bound:,.1f}."
        )


@dataclass(frozen=True)
class Spread:
    """How many users some seeds engage, themselves included.

    Attributes:
        mean: The expected engagements.
        interval: The confidence interval of `mean`.
        percentiles: The engagements of one cascade, at the percentiles 5, 25, 50, 75 and 95.
        simulations: The number of cascades that were run.
        confidence: The probability that `interval` holds.
    """

    mean: float
    interval: tuple[float, float]
    percentiles: dict[int, float]
    simulations: int
    confidence: float

    @property
    def summary(self) -> dict[str, Any]:
        """What `revmax spread --json` prints."""
        percentiles = {str(percent): size for percent, size in self.percentiles.items()}
        return vars(self) | {"interval": list(self.interval), "percentiles": percentiles}

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"The seeds engage {self.mean:,.1f} users on average ({100 * self.confidence:g}% interval {low:,.1f} to "
            f"{high:,.1f}). Nine in ten cascades engage {self.percentiles[5]:,.0f} to {self.percentiles[95]:,.0f}."
        )
