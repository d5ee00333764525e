"""Options of `revmax rehearse`."""

from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator, model_validator

from revmax_spark.settings.allocation import SessionOptions
from revmax_spark.settings.base import PathText, Source
from revmax_spark.settings.durations import microseconds_in
from revmax_spark.settings.inputs import GraphOptions, ReadingOptions

_READING = ReadingOptions.model_fields
_WORDS = {("step", "end"): float("inf"), ("delay", "0"): 0.0, ("delay", "0s"): 0.0}


class RehearseOptions(SessionOptions, GraphOptions):
    advertisers: Source = Field(description=_READING["advertisers"].description)
    audiences: Source = Field(None, description=_READING["audiences"].description)
    committed: Source = Field(None, description=_READING["committed"].description)
    topic_weights: Source = Field(None, description=_READING["topic_weights"].description)
    decimal: Literal["point", "comma"] | None = Field(None, description=_READING["decimal"].description)
    allocation: Source = Field(
        None, description="The offers to make: a run, a folder of runs, or a table `advertiser, user, incentive`."
    )
    feed: PathText = Field(description="The folder whose `delivered.csv` and `declined.csv` are written or extended.")
    step: str = Field("1d", description="How much time passes: `12h`, `1d`, or `end` until everything has arrived.")
    now: str | None = Field(None, description="Play up to this time instead. A new rehearsal starts one step before.")
    delay: str | None = Field(
        None, description="The world's median delay: `15m`, `12h`, `2d`. Default: the learnt graph's, else none."
    )
    acceptance: float = Field(1.0, ge=0, le=1, description="The share of the world's users who take up offers.")
    strength: float = Field(
        1.0, gt=0, le=20, description="The world's tries are this many times as likely as modelled."
    )
    strength_spread: float | None = Field(
        None, ge=0, le=2, description="The world's deviation of ln(strength). Default: the learnt graph's, else 0."
    )
    seed_strength: float | None = Field(
        None,
        gt=0,
        le=1000,
        description="The world's factor on a paid seed's tries. Default: the learnt graph's, else 1.",
    )
    random_seed: int = Field(1, ge=0, description="The same number gives the same world.")

    @field_validator("now", "delay", "step", mode="before")
    @classmethod
    def _as_text(cls, given: Any, info: ValidationInfo) -> Any:
        text = None if given is None else str(given)
        if text is not None and info.field_name != "now" and (info.field_name, text) not in _WORDS:
            microseconds_in(text)
        return text

    @model_validator(mode="after")
    def _one_end(self) -> "RehearseOptions":
        if self.now is not None and self.step == "end":
            raise ValueError("--now and --step end both say where to stop. Give one.")
        return self

    def seconds(self, name: str) -> float | None:
        """Of the step or the delay."""
        text = getattr(self, name)
        return None if text is None else _WORDS[name, text] if (name, text) in _WORDS else microseconds_in(text) / 1e6
