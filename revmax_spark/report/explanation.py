"""Why a run did or did not pick a creator, as figures and as sentences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from revmax_spark.report.formats import amount, count, moment
from revmax_spark.report.sentences import STOP_REASONS
from revmax_spark.runs.gate import failing_alerts
from revmax_spark.text import printable

Row = Mapping[str, Any]

_BARS = {
    "excluded": "They are on the list of excluded users.",
    "declined": "They declined this booking's offer.",
    "paid": "This booking has paid them already, and no booking pays a creator twice.",
    "rival": "Its rival {barred_by} has paid them, and is still running.",
    "open_offer": "They have not answered an earlier offer from {barred_by}.",
    "committed": "They are under contract to {barred_by}.",
    "resting": "They are resting after a paid post for {barred_by}.",
    "no_price": "They have no price for this booking, so they are not on its roster.",
    "engaged": "They have engaged with this ad already, so their followers have seen it.",
    "out_of_reach": "They are outside the ad's audience, or have engaged with a rival's ad.",
    "never_accepts": "Their chance of accepting an offer is given as zero.",
}
"""A sentence for each value of `bar` in standings.parquet."""


@dataclass(frozen=True)
class CreatorRecords:
    """One user's rows in the tables of a run."""

    offers: Sequence[Row]
    standings: Sequence[Row] | None
    """The user's rows of standings.parquet, if the run has it. `seeds_ahead` counts the seeds ranked as high."""
    track_records: Sequence[Row]


@dataclass(frozen=True)
class BookingExplanation:
    """A creator's standing with one booking. docs/report.md describes the fields, which are keys of the JSON."""

    advertiser: str
    picked: bool
    price: float | None
    engagements: float | None
    standing: int | None
    free_creators: int | None
    rank: int | None
    engagements_added: float | None
    reason: str
    until: str | None
    why: str


@dataclass(frozen=True)
class CreatorExplanation:
    """What `revmax explain --json` prints."""

    run: str
    user: str
    picked_for: str | None
    track_record: dict[str, Any] | None
    bookings: list[BookingExplanation]
    notes: list[str]


def explained(user: str, summary: Row, records: CreatorRecords) -> CreatorExplanation:
    """Work out, for each booking of the run, why the user was or was not picked, as far as the records tell."""
    offers = {row["advertiser"]: row for row in records.offers}
    standings = {row["advertiser"]: row for row in records.standings or ()}
    picked_for = next(iter(offers), None)
    bookings = [
        _for_booking(row, offers.get(row["advertiser"], {}), standings.get(row["advertiser"], {}), picked_for)
        for row in summary["advertisers"]
    ]
    notes = []
    if "alerts" in summary and failing_alerts(summary):
        notes.append("This run was held back, so none of its offers should be sent.")
    if records.standings is None:
        notes.append("An earlier release made this run, and recorded only its seeds. Allocate again for the others.")
    elif not standings and not offers:
        notes.append(
            "On a large graph a run records only the creators of best value, and those who were asked before. "
            "This user ranks below them all, has no price, or is not in the graph."
        )
    track_record = next((dict(row) for row in records.track_records), None)
    if standings and track_record is None:
        notes.append("They have no track record yet, so their posts are taken to spread as the graph says.")
    return CreatorExplanation(summary["run"], user, picked_for, track_record, bookings, notes)


def _for_booking(booking: Row, offer: Row, standing: Row, picked_for: str | None) -> BookingExplanation:
    reason, why = _reason(booking, offer, standing, picked_for)
    until = standing["until"].strftime("%Y-%m-%dT%H:%M:%SZ") if standing.get("until") and not offer else None
    return BookingExplanation(
        advertiser=booking["advertiser"],
        picked=bool(offer),
        price=offer.get("incentive", standing.get("price")),
        engagements=standing.get("engagements", offer.get("engagements")),
        standing=standing.get("standing"),
        free_creators=booking.get("free_creators"),
        rank=offer.get("rank"),
        engagements_added=offer.get("engagements"),
        reason=reason,
        until=until,
        why=why + (f" That should end by {moment(until)}." if until and reason in _BARS else ""),
    )


def _reason(booking: Row, offer: Row, standing: Row, picked_for: str | None) -> tuple[str, str]:
    """Return a code and a sentence that say why the booking did or did not pick the user. A missing row is empty."""
    stopped_by = booking["stopped_by"]
    if offer:
        if offer["rank"] <= booking["committed"]:
            return "committed_seed", "They were kept, because they are under contract to this booking."
        return "picked", (
            f"They were picked as number {offer['rank']:,} of {booking['seeds']:,}. On a fresh sample they add "
            f"{amount(offer['engagements'], 1)} engagements to those picked before them."
        )
    if stopped_by in ("ended", "not_started", "held"):
        return stopped_by, STOP_REASONS[stopped_by]
    if standing.get("bar"):
        return standing["bar"], _BARS[standing["bar"]].format(barred_by=standing["barred_by"])
    if picked_for is not None:
        return "picked_elsewhere", f"They were picked for {picked_for}, and a creator gets one offer at a time."
    stop = STOP_REASONS[stopped_by]
    if not standing:
        return "not_recorded", f"They are not among its {count(booking['seeds'], 'seed')}. {stop}"
    if not standing["engagements"]:
        return "no_engagements", "They would bring no engagement that this booking pays for."
    cost = standing["price"] + booking["cpe"] * standing["engagements"]
    room = max(booking["budget_left"] - booking["in_flight"]["revenue"] - booking["open_offers"]["reserved"], 0)
    if cost > room:
        return "too_costly", (
            f"Their price and engagements would cost about {amount(cost)}, and the budget has {amount(room)} free."
        )
    chosen = booking["seeds"] - booking["committed"]
    if not chosen:
        return "nobody_picked", f"It picked nobody tonight. {stop}"
    if standing["seeds_ahead"] >= chosen:
        return (
            "outranked",
            f"It picked {count(chosen, 'creator')}, and each gives at least as much for the money. {stop}",
        )
    return "passed_over", (
        f"Alone they give more for the money than {chosen - standing['seeds_ahead']:,} of the {chosen:,} who were "
        f"picked, and would cost about {amount(cost)} in all. That happens when others reach the same followers, when "
        "the cost does not fit tonight's spending, or when a creator is kept for a later night or another booking."
    )


def describe_creator(explanation: CreatorExplanation) -> str:
    """Put an explanation into sentences, with a paragraph for each booking that has not ended."""
    outcome = f"was picked for {explanation.picked_for}" if explanation.picked_for else "was not picked"
    opening = [f"In run {explanation.run}, user {explanation.user} {outcome}.", *explanation.notes]
    if explanation.track_record:
        opening.append(_track_record_in_words(explanation.track_record))
    paragraphs = [opening]
    current = [booking for booking in explanation.bookings if booking.reason != "ended"]
    for booking in sorted(current, key=lambda booking: not booking.picked):
        paragraphs.append([f"{booking.advertiser}: {_figures_in_words(booking)}", f"  {booking.why}"])
    if ended := len(explanation.bookings) - len(current):
        paragraphs.append([f"Not shown: {count(ended, 'ended booking')}."])
    return "\n\n".join("\n".join(map(printable, lines)) for lines in paragraphs)


def _figures_in_words(booking: BookingExplanation) -> str:
    figures = ["picked" if booking.picked else "not picked"]
    if booking.price is not None:
        figures.append(f"price {amount(booking.price)}")
    if booking.engagements is not None:
        figures.append(f"about {amount(booking.engagements, 1)} engagements expected")
    if booking.standing is not None:
        figures.append(f"number {booking.standing:,} of {booking.free_creators:,} free creators for value")
    return ", ".join(figures) + "."


def _track_record_in_words(record: Row) -> str:
    evidence = (
        f"Track record: over {count(record['bookings'], 'booking')} they brought {amount(record['successes'], 1)} "
        f"followers' engagements, where an ordinary user would have brought {amount(record['expected'], 1)}."
    )
    factor = f"So their posts are taken to spread {record['factor']:.2f} times as well as an ordinary user's"
    if record["factor_low"] == record["factor_high"]:
        return f"{evidence} The feed does not show creators differing by more than chance. {factor}."
    return f"{evidence} {factor} (90% interval {record['factor_low']:.2f} to {record['factor_high']:.2f})."
