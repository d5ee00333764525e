"""Options of `allocate`, `check`, `sample`, `quote` and `evaluate`, and the groups that other commands share."""

from typing import Annotated, Literal

from pydantic import Field

from revmax_spark.settings.base import Options, PathText, Properties, Source, setting
from revmax_spark.settings.durations import Duration, DurationOrZero, seconds_in
from revmax_spark.settings.inputs import ReadingOptions

IncentiveModel = Literal["linear", "constant", "sublinear", "superlinear"]
Algorithm = Literal["cost-sensitive", "cost-agnostic", "ti-csrm", "ti-carm", "pagerank-gr", "pagerank-rr"]
DEFAULT_TOLERANCE = 0.005


class SessionOptions(Options):
    master: str | None = setting(
        None,
        "`threads` to do without Spark, a Spark master, or `sc://host` for Spark Connect. Default: the running "
        "session's, else `local[*]`, or `threads` where PySpark or Java is missing.",
    )
    spark_conf: Properties = setting({}, "Properties for a Spark session that this job starts.")

    def names_a_catalog_table(self) -> bool:
        return any(isinstance(value, str) and value.startswith("table:") for _, value in self)


class TraitOptions(Options):
    """Options for how ads spread, apart from arc probabilities. A graph from `revmax learn` supplies their defaults."""

    delay: DurationOrZero = setting(
        None,
        "The usual (median) time from a user's engagement to a follower's, such as `15m` or `2d`. `--delivered` "
        "corrects it. Default: the learnt graph's, else none.",
    )
    strength_spread: float | None = setting(
        None,
        "How much ads differ in strength: the standard deviation of its log. Default: the learnt graph's, else 0.",
        ge=0,
        le=2,
    )
    seed_strength: float | None = setting(
        None,
        "A factor on the probabilities of a paid seed's own arcs. Default: the learnt graph's, else 1.",
        gt=0,
        le=1000,
    )

    @property
    def given_traits(self) -> tuple[float | None, float | None, float | None]:
        return seconds_in(self.delay), self.strength_spread, self.seed_strength


class CheckOptions(TraitOptions, SessionOptions, ReadingOptions):
    pass


class WorkOptions(SessionOptions):
    work_dir: PathText = setting(
        None,
        "A folder that all machines see, for the graph and its samples. Default: `_work` in `--out`, else temporary.",
    )
    partitions: int | None = setting(None, "How many tasks share each step. It never changes a result.", ge=1)
    random_seed: int = setting(1, "The same inputs and random seed give the same result.")


class PricingOptions(WorkOptions, ReadingOptions):
    incentives: IncentiveModel = setting(
        "linear",
        "How a user is priced from s, the engagements that they bring alone: `linear` alpha * s, `constant` alpha "
        "* mean s, `sublinear` alpha * ln s, `superlinear` alpha * s^2.",
    )
    alpha: float = setting(0.2, "The scale of the prices in `--incentives`.", ge=0)
    spread_precision: float | None = setting(
        None,
        "The relative error allowed in the sampled spreads behind prices. Default: 0.05, or 0.1 on a large graph.",
        gt=0,
        le=1,
    )
    min_incentive: float = setting(0.0, "The lowest price that any seed is paid.", ge=0)
    round_incentives: float | None = setting(None, "Round prices up to a multiple of this, such as 0.01.", ge=1e-9)
    confidence: float = setting(0.999, "How sure it must be that no expected payment exceeds its budget.", gt=0, lt=1)


class CampaignOptions(TraitOptions, PricingOptions):
    strength: float | None = setting(
        None, "A factor on every probability. Prices ignore it. Default: from `--delivered`, else 1.", gt=0
    )
    every: Duration = setting("1d", "The time between runs, which gives the nights left until a booking's `ends`.")
    cooldown: DurationOrZero = setting(
        None, "How long a creator rests after a paid post. Default: until the booking that paid them ends."
    )
    offer_expiry: Duration = setting(
        "2d", "How long an unanswered offer holds its money and creator, by the times in `--delivered`."
    )
    settled: PathText = setting(
        None,
        "The last settlement's folder. What it invoiced keeps its rate when a `cpe` changes. Default: earlier "
        "engagements count at the higher rate.",
    )


class SelectionOptions(CampaignOptions):
    window: int | None = setting(
        None, "Choose each seed among only this many users of largest gain, in `cost-sensitive` and `ti-csrm`.", ge=1
    )
    epsilon: float = setting(0.1, "The sampling error allowed in `ti-csrm` and `ti-carm`.", gt=0, lt=1)
    ell: float = setting(1.0, "`ti-csrm` and `ti-carm` fail with probability users^-ell.", gt=0)
    refined_budget: bool = setting(
        False, "Make `ti-csrm` and `ti-carm` hold back the paper's margin of error, which can be most of a budget."
    )
    tolerance: float = setting(
        DEFAULT_TOLERANCE,
        "The share of each budget that may stay unspent as a margin for sampling error. Lower is slower.",
        gt=0,
        lt=1,
    )
    certificate: Literal["auto", "exact", "simulation"] = setting(
        "auto",
        "How budgets are checked: `exact` on RR sets, `simulation` on simulated cascades, or `auto` for the cheaper.",
    )
    max_sets: int | None = setting(
        None,
        "The most RR sets in each sample, except that for prices. It is rounded up to a block of 4,096 or more.",
        ge=1,
        lt=2**32,
    )
    max_seeds: int | None = setting(None, "The most seeds for each advertiser whose row gives no limit.", ge=0)
    release: list[str] = setting([], "Bookings that may hire tonight although an alert would put them on hold.")


class OutputOptions(SelectionOptions):
    out: PathText = setting(None, "The folder that holds the runs.")


class SampleOptions(OutputOptions):
    nights_left: int | None = setting(
        None,
        "How many runs can still hire, this one included, where the sheet does not say. Default: until `ends`, else 1.",
        ge=1,
    )


class AllocateOptions(SampleOptions):
    algorithm: Algorithm = setting("cost-sensitive", "How seeds are chosen.")
    out_table: str | None = setting(None, "A catalog table to add the seeds to, with the run's id.")
    out_spreads: PathText = setting(None, "A Parquet file for the users' spreads, which `--spreads` can read.")
    fail_on: list[str] | None = setting(
        None, "Alert codes that fail the run, with `*` for any text. It is written, but does not become the latest."
    )


class QuoteOptions(SelectionOptions):
    prospects: Source = setting(..., "The new clients to quote, in a table like `--advertisers`.")
    budgets: list[Annotated[float, Field(ge=0)]] = setting(
        [],
        "The budgets to quote. Default: eight, from a quarter of each client's budget to four times it.",
        max_length=50,
    )
    nights_left: int | None = setting(None, "It has no effect, since a quote hires everybody at once.", ge=1)
    runs: PathText = setting(None, "The folder of nightly runs, so that their open offers are respected.")
    out: PathText = setting(None, "A folder for the table of quotes, and a page for each client.")


class EvaluateOptions(CampaignOptions):
    allocation: Source = setting(
        ..., "The seeds: a run, a folder of runs, or a table `advertiser, user` with an optional `incentive`."
    )
    simulations: int | None = setting(
        None, "Cascades for each advertiser. Default: 10,000, or down to 200 if they are large.", ge=2
    )
