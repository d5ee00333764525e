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
        description="A Spark master, `sc://host` for Spark Connect, or `threads` to do without Spark. Default: the "
        "running session or spark-submit's master, else `local[*]`, or `threads` where PySpark or Java is missing.",
    )
    spark_conf: Properties = setting(
        {},
        description="Spark properties for a session that this job starts. In TOML, the table `[spark_conf]`.",
    )

    def names_a_catalog_table(self) -> bool:
        return any(isinstance(value, str) and value.startswith("table:") for _, value in self)


class TraitOptions(Options):
    """What is known of how ads spread, beside the probabilities. A learnt graph brings its own defaults."""

    delay: DurationOrZero = setting(
        None,
        description="The median time from a user's engagement to a follower's, as expected before there is evidence: "
        "`90s`, `15m`, `12h`, `2d`. The feed corrects it. Default: the learnt graph's, else none.",
    )
    strength_spread: float | None = setting(
        None,
        ge=0,
        le=2,
        description="The standard deviation of ln(strength) among ads, around `--strength` or 1. "
        "Default: the learnt graph's, else 0.",
    )
    seed_strength: float | None = setting(
        None,
        gt=0,
        le=1000,
        description="A paid seed's own tries are this many times as likely as the graph says, up to certainty. "
        "It counts in sampled spreads. Default: the learnt graph's, else 1.",
    )

    @property
    def given_traits(self) -> tuple[float | None, float | None, float | None]:
        return seconds_in(self.delay), self.strength_spread, self.seed_strength


class CheckOptions(TraitOptions, SessionOptions, ReadingOptions):
    pass


class WorkOptions(SessionOptions):
    work_dir: PathText = setting(
        None,
        description="Where snapshots and samples are kept; the driver and all executors must see it. "
        "Default: `_work` under `--out`, or without that a temporary folder.",
    )
    partitions: int | None = setting(
        None, ge=1, description="Spark partitions for each pass. It never changes a result. Default: by the work."
    )
    random_seed: int = setting(1, description="The same inputs and random seed give the same result.")


class PricingOptions(WorkOptions, ReadingOptions):
    incentives: IncentiveModel = setting(
        "linear",
        description="With s a user's spread alone: `linear` alpha * s, `constant` alpha * mean s, "
        "`sublinear` alpha * ln s, `superlinear` alpha * s^2.",
    )
    alpha: float = setting(0.2, ge=0, description="The scale of the incentives.")
    spread_precision: float | None = setting(
        None,
        gt=0,
        le=1,
        description="The relative error that sampled spreads may have: their root mean square is at most half of it. "
        "They are made more precise where fair fees need that. Default: 0.05, and 0.1 on a large graph.",
    )
    min_incentive: float = setting(0.0, ge=0, description="A lower incentive is raised to this.")
    round_incentives: float | None = setting(
        None, ge=1e-9, description="Every price is rounded up to a multiple of this, such as 0.01, before the choice."
    )
    confidence: float = setting(0.999, gt=0, lt=1, description="The probability that all budgets hold together.")


class CampaignOptions(TraitOptions, PricingOptions):
    strength: float | None = setting(
        None,
        gt=0,
        description="A factor on every probability; a product above 1 is certainty. Prices do not change. "
        "Default: estimated from what was delivered, else 1.",
    )
    every: Duration = setting(
        "1d", description="The time between runs. With a booking's `ends`, it gives the nights that are left."
    )
    cooldown: DurationOrZero = setting(
        None,
        description="A creator is free again this long after their last paid post. "
        "Default: when the booking that paid them has ended.",
    )
    offer_expiry: Duration = setting(
        "2d",
        description="An earlier night's offer that is neither paid nor declined keeps its money and its creator "
        "until the feed has rows from this long after it was made.",
    )
    settled: PathText = setting(
        None,
        description="The folder of the last settlement. After a change of `cpe`, what it invoiced counts at the old "
        "rate. Default: earlier engagements count at the higher of the two rates.",
    )


class SelectionOptions(CampaignOptions):
    window: int | None = setting(
        None, ge=1, description="`cost-sensitive` and `ti-csrm` choose among only this many users of largest gain."
    )
    epsilon: float = setting(0.1, gt=0, lt=1, description="The accuracy of `ti-csrm` and `ti-carm`.")
    ell: float = setting(1.0, gt=0, description="`ti-csrm` and `ti-carm` fail with probability users^-ell.")
    refined_budget: bool = setting(
        False,
        description="`ti-csrm` and `ti-carm` hold back the paper's margin of error, which can be most of a budget.",
    )
    tolerance: float = setting(
        DEFAULT_TOLERANCE, gt=0, lt=1, description="The share of each budget that the certificate's margin may take."
    )
    certificate: Literal["auto", "exact", "simulation"] = setting(
        "auto",
        description="`exact` certifies on RR sets, and `simulation` on forward runs. "
        "`auto` takes the first if the sets that it needs are allowed, and cost no more than the runs.",
    )
    max_sets: int | None = setting(
        None,
        ge=1,
        lt=2**32,
        description="The most RR sets in any one pool but that for prices, "
        "rounded up to a block of 4,096 or more. Default: by the work.",
    )
    max_seeds: int | None = setting(
        None, ge=0, description="The most seeds for an advertiser without a cap of its own."
    )
    release: list[str] = setting([], description="Bookings that hire tonight although a doubt would hold them.")


class OutputOptions(SelectionOptions):
    out: PathText = setting(None, description="The folder that holds the runs.")


class SampleOptions(OutputOptions):
    nights_left: int | None = setting(
        None,
        ge=1,
        description="Runs that can still hire, this one included, for an advertiser without a number of its own. "
        "Default: those until its `ends`, else 1.",
    )


class AllocateOptions(SampleOptions):
    algorithm: Algorithm = setting("cost-sensitive", description="How seeds are chosen.")
    out_table: str | None = setting(None, description="A catalog table to add the allocation to, with its run id.")
    out_spreads: PathText = setting(
        None, description="A Parquet file for the spreads behind the prices, which `--spreads` takes back."
    )
    fail_on: list[str] | None = setting(
        None,
        description="Codes of alerts, where `*` stands for any text. A run that has one is written, "
        "but fails and does not become the latest.",
    )


class QuoteOptions(SelectionOptions):
    prospects: Source = setting(
        description="The clients to quote, in a table like `--advertisers`, which has the booked ones."
    )
    budgets: list[Annotated[float, Field(ge=0)]] = setting(
        [],
        max_length=50,
        description="The budgets to quote. Default: eight, from a quarter of each prospect's to four times it.",
    )
    nights_left: int | None = setting(
        None, ge=1, description="It has no effect: a quote is for hiring all that is left at once."
    )
    runs: PathText = setting(
        None, description="The folder of the nightly runs, whose open offers keep their money and their creators."
    )
    out: PathText = setting(None, description="A folder for the table of quotes, and a page for each prospect.")


class EvaluateOptions(CampaignOptions):
    allocation: Source = setting(
        description="Table `advertiser, user` with an optional `incentive`, or a run folder, or a folder of runs."
    )
    simulations: int | None = setting(
        None, ge=2, description="Cascades for each advertiser. Default: 10,000, or down to 200 for a large campaign."
    )
