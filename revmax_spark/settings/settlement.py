"""Options of `revmax settle`."""

from typing import Literal

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import PathText, Source, setting
from revmax_spark.settings.inputs import ReadingOptions, TableOptions

_READING = ReadingOptions.model_fields


class SettleOptions(SessionOptions, TableOptions):
    advertisers: Source = setting(description=_READING["advertisers"].description)
    delivered: Source = setting(description=_READING["delivered"].description)
    audiences: Source = setting(None, description=_READING["audiences"].description)
    decimal: Literal["point", "comma"] | None = setting(None, description=_READING["decimal"].description)
    exact_ids: bool = setting(
        False, description="Ids that differ only by case, dashes or the like are different users."
    )
    out: PathText = setting(None, description="A folder for the invoices, payouts and statements.")
