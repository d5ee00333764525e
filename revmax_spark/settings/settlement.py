"""Options of `revmax settle`."""

from typing import Literal

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import Moment, PathText, Source, setting
from revmax_spark.settings.inputs import ReadingOptions, TableOptions

_READING = ReadingOptions.model_fields


class SettleOptions(SessionOptions, TableOptions):
    advertisers: Source = setting(description=_READING["advertisers"].description)
    delivered: Source = setting(description=_READING["delivered"].description)
    through: Moment = setting(
        None,
        description="The end of the period. Later rows wait for the next settlement. A date includes that day. "
        "Default: the feed's latest time.",
    )
    previous: PathText = setting(
        None, description="The folder of the last settlement. Only what is new since then is billed and paid."
    )
    out: PathText = setting(None, description="A folder for this period's invoices, payouts and statements.")
    audiences: Source = setting(None, description=_READING["audiences"].description)
    set_apart: list[str] = setting(
        [], description="Advertisers of the feed who have no row in the sheet, and whose rows belong on no invoice."
    )
    decimal: Literal["point", "comma"] | None = setting(None, description=_READING["decimal"].description)
