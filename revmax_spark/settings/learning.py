"""Options of `revmax learn` and `revmax backtest`."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, ClassVar

from pydantic import field_validator

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import Converted, PathText, Source, setting, time_as_text
from revmax_spark.settings.durations import Duration, microseconds_in
from revmax_spark.settings.inputs import GraphOptions

FIRST_ACTIONS = 5
"""How many of an item's first actions a forecast sees, when `learn` calibrates and by default in a backtest."""


class LearnOptions(SessionOptions, GraphOptions):
    # No option here: probabilities that the graph already has are not read.
    probability: ClassVar[str] = "weighted-cascade"  # type: ignore[misc]

    actions: Source = setting(description="Table `user, item, time` with an optional `topic`.")
    out: PathText = setting(None, description="The Parquet file for the learnt graph.")
    max_topics: int = setting(
        10, ge=1, le=100, description="Keep this many topics, those with most actions, and pool the rest as `other`."
    )
    max_delay: Duration = setting(
        None,
        description="An exposure succeeds only if the follower acts within this time: `90s`, `15m`, `12h`, `30d`. "
        "Default: no limit.",
    )
    work_dir: PathText = setting(
        None,
        description="Where the graph and working files are kept; the driver and all executors must see it. "
        "Default: `_work` beside `--out`, or without that a temporary folder.",
    )

    @property
    def max_delay_microseconds(self) -> int | None:
        return None if self.max_delay is None else microseconds_in(self.max_delay)


class BacktestOptions(LearnOptions):
    out: PathText = setting(None, description="The folder for the forecasts, their summary and the page.")
    work_dir: PathText = setting(
        None,
        description="Where the graph and working files are kept; the driver and all executors must see it. "
        "Default: `_work` in `--out`, or without that a temporary folder.",
    )
    split: Converted[date | str | float | Sequence[date | str | float], list[str]] = setting(
        [],
        description="Learn from the actions before this time, and forecast the items that start from then on. "
        "Several are tested one by one. Default: three, with 40%, 60% and 80% of the items before them.",
    )
    first: int = setting(FIRST_ACTIONS, ge=1, description="A forecast sees this many of an item's actions.")

    @field_validator("split", mode="before")
    @classmethod
    def _as_written(cls, given: Any) -> Any:
        """Turn `--split` into a list of strings. Dates may hold commas, so split only before a year or Unix time."""
        texts = []
        for time in given if isinstance(given, list | tuple) else [given]:
            if isinstance(time, str):
                texts += re.split(r",(?=\d{4}-|\d{5})", time)
            else:
                texts.append(time_as_text(time))
        return texts
