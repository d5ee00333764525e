"""Options of `revmax learn` and `revmax backtest`."""

import re
from datetime import date
from numbers import Real
from typing import Any, ClassVar

from pydantic import Field, field_validator

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import PathText, Source
from revmax_spark.settings.durations import microseconds_in
from revmax_spark.settings.inputs import GraphOptions


class LearnOptions(SessionOptions, GraphOptions):
    # No option here: probabilities that the graph already has are not read.
    probability: ClassVar[str] = "weighted-cascade"  # type: ignore[misc]

    actions: Source = Field(description="Table `user, item, time` with an optional `topic`.")
    out: PathText = Field(None, description="The Parquet file for the learnt graph.")
    max_topics: int = Field(
        10, ge=1, le=100, description="Keep this many topics, those with most actions, and pool the rest as `other`."
    )
    max_delay: str | None = Field(
        None,
        description="An exposure succeeds only if the follower acts within this time: `90s`, `15m`, `12h`, `30d`. "
        "Default: no limit.",
    )
    work_dir: PathText = Field(
        None,
        description="Where the graph and working files are kept; the driver and all executors must see it. "
        "Default: `_work` beside `--out`, or without that a temporary folder.",
    )

    @property
    def max_delay_microseconds(self) -> int | None:
        return None if self.max_delay is None else microseconds_in(self.max_delay)

    @field_validator("max_delay")
    @classmethod
    def _readable(cls, duration: str | None) -> str | None:
        if duration is not None:
            microseconds_in(duration)
        return duration


class BacktestOptions(LearnOptions):
    out: PathText = Field(None, description="The folder for the forecasts, their summary and the page.")
    work_dir: PathText = Field(
        None,
        description="Where the graph and working files are kept; the driver and all executors must see it. "
        "Default: `_work` in `--out`, or without that a temporary folder.",
    )
    split: list[str] = Field(
        [],
        description="Learn from the actions before this time, and forecast the items that start from then on. "
        "Several are tested one by one. Default: three, with 40%, 60% and 80% of the items before them.",
    )
    first: int = Field(5, ge=1, description="A forecast sees this many of an item's actions.")

    @field_validator("split", mode="before")
    @classmethod
    def _as_written(cls, given: Any) -> Any:
        """A comma parts two times only before a year or a Unix time, since a date may hold one."""
        texts = []
        for time in given if isinstance(given, list | tuple) else [given]:
            if isinstance(time, str):
                texts += re.split(r",(?=\d{4}-|\d{5})", time)
            else:
                is_number = isinstance(time, Real) and not isinstance(time, bool)
                texts.append(time.isoformat() if isinstance(time, date) else str(time) if is_number else time)
        return texts
