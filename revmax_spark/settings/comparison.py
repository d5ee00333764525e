"""Options of `revmax compare`. A sweep, such as `--windows`, varies one setting and keeps the rest fixed."""

from typing import Annotated, Literal, get_args

from pydantic import Field, field_validator

from revmax_spark.settings.allocation import Algorithm, IncentiveModel, OutputOptions
from revmax_spark.settings.base import setting

Count = Annotated[int, Field(ge=1)]


def model_and_alpha(entry: float | str) -> tuple[str | None, float]:
    """Parse an entry of `--alphas` as (incentive model, alpha): `constant:8` is ('constant', 8), `0.2` (None, 0.2)."""
    model, _, number = str(entry).rpartition(":")
    if (model and model not in get_args(IncentiveModel)) or not 0 <= float(number) < float("inf"):
        raise ValueError
    return model or None, float(number)


class CompareOptions(OutputOptions):
    algorithms: list[Algorithm] = setting(
        ["cost-sensitive", "cost-agnostic", "pagerank-gr", "pagerank-rr"], "The algorithms to compare.", min_length=1
    )
    incentive_models: list[IncentiveModel] = setting([], "Repeat the comparison for each of these `--incentives`.")
    alphas: list[float | str] = setting([], "Repeat it for each of these alphas. `constant:8` is for that model alone.")
    windows: list[Count | Literal["all"]] = setting([], "Repeat it for each of these windows. `all` is no window.")
    advertiser_counts: list[Count] = setting([], "Repeat it for so many of the sheet's rows, reused if too few.")
    budgets: list[Annotated[float, Field(ge=0)]] = setting([], "Repeat it with each of these as everybody's budget.")
    share_samples: bool = setting(True, "Reuse RR sets between runs. Turn it off to time each run in full.")

    @field_validator("alphas")
    @classmethod
    def _readable(cls, alphas: list[float | str]) -> list[float | str]:
        for entry in alphas:
            try:
                model_and_alpha(entry)
            except ValueError:
                raise ValueError(f"{entry!r} is neither an alpha such as 0.2 nor a pair such as constant:8") from None
        return alphas
