"""Options of `revmax compare`. Each sweep varies one thing, and leaves the rest as the other options have it."""

from typing import Annotated, Literal, get_args

from pydantic import Field, field_validator

from revmax_spark.settings.allocation import Algorithm, IncentiveModel, OutputOptions
from revmax_spark.settings.base import setting

Count = Annotated[int, Field(ge=1)]


def model_and_alpha(entry: float | str) -> tuple[str | None, float]:
    model, _, number = str(entry).rpartition(":")
    if (model and model not in get_args(IncentiveModel)) or not 0 <= float(number) < float("inf"):
        raise ValueError
    return model or None, float(number)


class CompareOptions(OutputOptions):
    algorithms: list[Algorithm] = setting(
        ["cost-sensitive", "cost-agnostic", "pagerank-gr", "pagerank-rr"],
        min_length=1,
        description="The algorithms to compare.",
    )
    incentive_models: list[IncentiveModel] = setting([], description="Sweep these incentive models.")
    alphas: list[float | str] = setting(
        [], description="Sweep these alphas. `0.2` is for every model swept, and `constant:8` for that model alone."
    )
    windows: list[Count | Literal["all"]] = setting([], description="Sweep these windows; `all` is no window.")
    advertiser_counts: list[Count] = setting(
        [], description="Sweep the number of advertisers: the sheet's first rows, repeated if it has too few."
    )
    budgets: list[Annotated[float, Field(ge=0)]] = setting([], description="Sweep these budgets, given to everybody.")
    share_samples: bool = setting(
        True, description="Let the points reuse each other's RR sets. Turn it off for times that include all sampling."
    )

    @field_validator("alphas")
    @classmethod
    def _readable(cls, alphas: list[float | str]) -> list[float | str]:
        for entry in alphas:
            try:
                model_and_alpha(entry)
            except ValueError:
                raise ValueError(f"{entry!r} is neither an alpha such as 0.2 nor a pair such as constant:8") from None
        return alphas
