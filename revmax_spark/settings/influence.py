"""Options of `revmax maximize` and `revmax spread`, which know no advertisers and no budgets."""

from typing import Annotated

from pydantic import Field

from revmax_spark.settings.allocation import WorkOptions
from revmax_spark.settings.base import PathText, Source, setting
from revmax_spark.settings.inputs import GraphOptions, ReadingOptions


class InfluenceOptions(WorkOptions, GraphOptions):
    master: str | None = setting(None, description="`threads[N]`, or a Spark master. Default: `threads`.")
    work_dir: PathText = setting(
        None, description="Where the graph and the samples are kept for later calls. Default: a temporary folder."
    )
    mixture: dict[str, Annotated[float, Field(ge=0)]] = setting(
        {}, description="The weight of each topic, such as `sport=0.7`, for a graph with probabilities by topic."
    )
    audiences: Source = setting(None, description=ReadingOptions.model_fields["audiences"].description)
    shown_to: str | None = setting(None, description="The audience that alone sees the message. Default: everybody.")
    pays_for: str | None = setting(None, description="The audience whose engagements count. Default: everybody.")
    confidence: float = setting(0.95, gt=0, lt=1, description="The probability that an interval or a bound holds.")


class MaximizeOptions(InfluenceOptions):
    k: int = setting(ge=1, description="How many seeds to choose.")
    exclude: Source = setting(None, description="Users who are never seeds.")
    tolerance: float = setting(
        0.01, gt=0, lt=1, description="About the share of the spread that sampling error may cost. Lower is slower."
    )


class SpreadOptions(InfluenceOptions):
    seeds: Source = setting(description="The users who start the cascade: a table `user`, or ids such as `4,8,15`.")
    simulations: int | None = setting(
        None, ge=2, description="How many cascades to run. Default: 10,000, or down to 200 where they are large."
    )
