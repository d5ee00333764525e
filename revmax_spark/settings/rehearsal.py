"""Options of `revmax rehearse`."""

from datetime import timedelta
from typing import Any, Literal

from pydantic import field_validator, model_validator

from revmax_spark.errors import option
from revmax_spark.settings.allocation import SessionOptions, TraitOptions
from revmax_spark.settings.base import Converted, Moment, PathText, Source, setting
from revmax_spark.settings.durations import DurationOrZero, microseconds_in, seconds_in
from revmax_spark.settings.inputs import GraphOptions, ReadingOptions

_READING = ReadingOptions.model_fields
_TRAITS = TraitOptions.model_fields


class RehearseOptions(SessionOptions, GraphOptions):
    advertisers: Source = setting(..., _READING["advertisers"].description)
    audiences: Source = setting(None, _READING["audiences"].description)
    committed: Source = setting(None, _READING["committed"].description)
    topic_weights: Source = setting(None, _READING["topic_weights"].description)
    decimal: Literal["point", "comma"] | None = setting(None, _READING["decimal"].description)
    allocation: Source = setting(
        None, "The offers to make: a run, a folder of runs, or a table `advertiser, user, incentive`."
    )
    feed: PathText = setting(..., "The folder in which to write or extend `delivered.csv` and `declined.csv`.")
    step: Converted[timedelta | str, str] = setting(
        "1d", "How much time passes: `12h`, `1d`, or `end` until everything has arrived."
    )
    now: Moment = setting(None, "Simulate up to this time instead. A new rehearsal starts one step before it.")
    delay: DurationOrZero = setting(
        None, "The median time until a follower engages. Default: the learnt graph's, else none."
    )
    acceptance: float = setting(1.0, "The share of simulated users who take up offers.", ge=0, le=1)
    answer_within: DurationOrZero = setting(None, "The longest that a user takes to answer an offer. Default: no time.")
    strength: float = setting(1.0, "A factor on every probability in the simulated world.", gt=0, le=20)
    strength_spread: float | None = setting(None, _TRAITS["strength_spread"].description, ge=0, le=2)
    seed_strength: float | None = setting(None, _TRAITS["seed_strength"].description, gt=0, le=1000)
    random_seed: int = setting(1, "The same number gives the same world.", ge=0)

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
        """Return the duration option `name` in seconds: infinity for `--step end`, and None if the option is unset."""
        text = getattr(self, name)
        return float("inf") if text == "end" else seconds_in(text)
