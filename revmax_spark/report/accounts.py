"""Where a running campaign stands, from a run's or an evaluation's summary, for the page and the terminal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from revmax_spark.model import bill

_ROUNDING = 1e-9
"""A sum of floats that is past a budget by no more than this share of it has only filled it."""


class State(StrEnum):
    """The most urgent first."""

    OVER = "over"
    HEADING_OVER = "heading over"
    WITHIN = "within"
    ENDED = "ended"

    @property
    def label(self) -> str:
        return {"over": "Over budget", "within": "Within budget"}.get(self, self.capitalize())


@dataclass(frozen=True)
class Figures:
    """Before tonight, but for the last two. They add up over advertisers."""

    budget: float
    engagements: int
    seed_engagements: int
    billed: float
    incentives: float
    total: float
    given_away: float
    in_flight: float
    forecast: float
    """What will have been billed in the end, with tonight's seeds."""
    kept: float
    """The part of the budget that waits for later nights."""


@dataclass(frozen=True)
class Account(Figures):
    advertiser: str
    state: State

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Account":
        done, budget, in_flight = row["delivered"], row["budget"], row["in_flight"]["revenue"]
        spent, limit = done["revenue"] + done["incentives"], budget * (1 + _ROUNDING)
        passed = State.OVER if spent > limit else State.HEADING_OVER if spent + in_flight > limit else State.WITHIN
        early = row.get("nights_left", 1) > 1 and not row["ended"]
        return cls(
            budget=budget,
            engagements=done["engagements"],
            seed_engagements=done["seed_engagements"],
            billed=done["billed"],
            incentives=done["incentives"],
            total=float(bill.total(row["cpe"], done["engagements"], budget, done["incentives"])),
            given_away=done["revenue"] - done["billed"] if spent > limit else 0.0,
            in_flight=in_flight,
            forecast=row["forecast"]["billable"],
            kept=max(budget - spent - in_flight - row["payment"], 0.0) if early else 0.0,
            advertiser=row["advertiser"],
            state=State.ENDED if row["ended"] else passed,
        )


@dataclass(frozen=True)
class Campaign(Figures):
    accounts: Sequence[Account]
    under_way: bool
    knows_delay: bool
    """Without a delay, nothing counts as in flight."""

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> "Campaign":
        accounts = [Account.of(row) for row in summary["advertisers"]]
        sums = {name: sum(getattr(each, name) for each in accounts) for name in Figures.__dataclass_fields__}
        under_way = any(row["history"] for row in summary["advertisers"])
        return cls(**sums, accounts=accounts, under_way=under_way, knows_delay=summary["delay"]["basis"] != "none")

    def in_state(self, state: str) -> list[Account]:
        return [account for account in self.accounts if account.state == state]
