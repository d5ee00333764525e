"""Options of `revmax rehearse`."""

from datetime import timedelta
from typing import Any, Literal

from pydantic import field_validator, model_validator

from revmax_spark.errors import option
from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import Converted, Moment, PathText, Source, setting
from revmax_spark.settings.durations import DurationOrZero, microseconds_in, seconds_in
from revmax_spark.settings.inputs import GraphOptions, ReadingOptions

_READING = ReadingOptions.model_fields


class RehearseOptions(SessionOptions, GraphOptions):
    advertisers: Source = setting(description=_READING["advertisers"].description)
    audiences: Source = setting(None, description=_READING["audiences"].description)
    committed: Source = setting(None, description=_READING["committed"].description)
    topic_weights: Source = setting(None, description=_READING["topic_weights"].description)
    decimal: Literal["point", "comma"] | None = setting(None, description=_READING["decimal"].description)
    allocation: Source = setting(
        None, description="The offers to make: a run, a folder of runs, or a table `advertiser, user, incentive`."
    )
    feed: PathText = setting(description="The folder whose `delivered.csv` and `declined.csv` are written or extended.")
    step: Converted[timedelta | str, str] = setting(
        "1d", description="How much time passes: `12h`, `1d`, or `end` until everything has arrived."
    )
    now: Moment = setting(None, description="Play up to this time instead. A new rehearsal starts one step before.")
    delay: DurationOrZero = setting(
        None, description="The world's median delay: `15m`, `12h`, `2d`. Default: the learnt graph's, else none."
    )
    acceptance: float = setting(1.0, ge=0, le=1, description="The share of the world's users who take up offers.")
    answer_within: DurationOrZero = setting(
        None, description="The world's users answer an offer at any time up to this long after it. Default: at once."
    )
    strength: float = setting(
        1.0, gt=0, le=20, description="The world's tries are this many times as likely as modelled."
    )
    strength_spread: float | None = setting(
        None, ge=0, le=2, description="The world's deviation of ln(strength). Default: the learnt graph's, else 0."
    )
    seed_strength: float | None = setting(
        None,
        gt=0,
        le=1000,
        description="The world's factor on a paid seed's tries. Default: the learnt graph's, else 1.",
    )
    random_seed: int = setting(1, ge=0, description="The same number gives the same world.")

    @field_validator("step", mode="before")
    @classmethod
    def _readable(cls, step: Any) -> str:
        if step != "end":
            microseconds_in(str(step))
        return str(step)

    @model_validator(mode="after")
    def _one_end(self) -> "RehearseOptions":
        if self.now is not None and self.step == "end":
            raise ValueError(f"{option('now')} and {option('step', 'end')} both say where to stop. Give one.")
        return self

    def seconds(self, name: str) -> float | None:
        """Return the seconds in the option `name`: infinity for the step `end`, and None if it was not given."""
        text = getattr(self, name)
        return float("inf") if text == "end" else seconds_in(text)
