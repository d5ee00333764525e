"""Options of `revmax maximize` and `revmax spread`: plain influence maximization, with no advertisers or budgets."""

from typing import Annotated

from pydantic import Field

from revmax_spark.settings.allocation import WorkOptions
from revmax_spark.settings.base import PathText, Source, setting
from revmax_spark.settings.inputs import GraphOptions


class InfluenceOptions(WorkOptions, GraphOptions):
    master: str | None = setting(None, "`threads[N]`, or a Spark master. Default: threads on all cores.")
    work_dir: PathText = setting(None, "A folder that keeps the graph and its samples for later calls.")
    mixture: dict[str, Annotated[float, Field(ge=0)]] = setting(
        {}, "Each topic's weight, such as `sport=0.7,music=0.3`, for a graph with probabilities by topic."
    )
    audiences: Source = setting(None, "Table `audience, user`, for `--shown-to` and `--pays-for`.")
    shown_to: str | None = setting(None, "The audience that alone sees the message. Default: everybody.")
    pays_for: str | None = setting(None, "The audience whose engagements count. Default: everybody.")
    confidence: float = setting(0.95, "The probability that an interval or a bound holds.", gt=0, lt=1)


class MaximizeOptions(InfluenceOptions):
    k: int = setting(..., "How many seeds to choose.", ge=1)
    exclude: Source = setting(None, "A table of users who must not be seeds.")
    tolerance: float = setting(0.01, "About the share of spread lost to sampling error. Lower is slower.", gt=0, lt=1)


class SpreadOptions(InfluenceOptions):
    seeds: Source = setting(..., "The users who start the cascade: a table of users, or ids such as `4,8,15`.")
    simulations: int | None = setting(
        None, "How many cascades to run. Default: 10,000, or down to 200 if they are large.", ge=2
    )
