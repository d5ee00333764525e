"""Options of `revmax settle`."""

from typing import Literal

from pydantic import Field

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import PathText, Source
from revmax_spark.settings.inputs import ReadingOptions, TableOptions

_READING = ReadingOptions.model_fields


class SettleOptions(SessionOptions, TableOptions):
    advertisers: Source = Field(description=_READING["advertisers"].description)
    delivered: Source = Field(description=_READING["delivered"].description)
    audiences: Source = Field(None, description=_READING["audiences"].description)
    decimal: Literal["point", "comma"] | None = Field(None, description=_READING["decimal"].description)
    exact_ids: bool = Field(False, description="Ids that differ only by case, dashes or the like are different users.")
    out: PathText = Field(None, description="A folder for the invoices, payouts and statements.")
