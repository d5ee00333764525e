"""Results as plain text, for a terminal or a scheduler's log."""

from collections.abc import Mapping, Sequence
from typing import Any

from revmax_spark.report import sentences
from revmax_spark.report.actions import Action, actions, warning
from revmax_spark.report.bookings import BookingReport, Portfolio
from revmax_spark.report.formats import amount, clipped, count, moment
from revmax_spark.text import printable

_MOST_WARNINGS = 20
"""At most this many warnings are printed, which is about a screenful. The summary has them all."""
_LONGEST_WARNING = 600
"""A warning is cut off at this many characters. Only one that quotes a huge name is longer."""


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.{decimals}f}"
    return "" if value is None else printable(str(value))


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], decimals: int = 2) -> str:
    """Lay out rows under a line of column names, with text to the left and numbers to the right."""
    lines = [list(columns), *([_cell(row[column], decimals) for column in columns] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(columns))]
    align = [str.ljust if any(isinstance(row[column], str) for row in rows) else str.rjust for column in columns]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(align, line, widths, strict=True)).rstrip()
        for line in lines
    )


def _paragraphs(*groups: Sequence[str]) -> str:
    """Join groups of lines with a blank line between them, leaving out whatever is empty."""
    return "\n\n".join(filter(None, ("\n".join(filter(None, lines)) for lines in groups)))


def _warnings(problems: Sequence[Action]) -> list[str]:
    lines = []
    for problem in problems[:_MOST_WARNINGS]:
        subject = f" {problem.advertiser}:" if problem.advertiser and problem.advertiser not in problem.message else ""
        code = f" [{problem.code}]" if problem.code else ""
        lines.append(printable(f"{problem.label}:{subject} {clipped(problem.message, _LONGEST_WARNING)}{code}"))
    if len(problems) > _MOST_WARNINGS:
        lines.append(f"Warning: and {len(problems) - _MOST_WARNINGS:,} more, which the JSON summary lists.")
    return lines


def _notes(summary: Mapping[str, Any]) -> list[str]:
    return [f"Note: {printable(note)}" for note in summary["notes"]]


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """List a summary's notes, and then its alerts with their codes."""
    return _notes(summary) + _warnings([warning(alert) for alert in summary["alerts"]])


def _revenue(summary: Mapping[str, Any]) -> list[str]:
    interval = f"{summary['revenue_low']:,.2f} to {summary['revenue_high']:,.2f}"
    doubt = " It also allows for ads that spread better than expected." * (
        summary["billable"] > summary["revenue_high"]
    )
    return [
        f"Revenue {summary['revenue']:,.2f} ({interval}) from {sentences.hiring_in_words(summary)}.",
        f"Billable {summary['billable']:,.2f}, which leaves out any engagements past a budget.{doubt}",
    ]


def _rivals(summary: Mapping[str, Any]) -> list[str]:
    rivals = [row for row in summary["advertisers"] if row["lost_to_rivals"] is not None]
    return [table(rivals, ["rival_group", "advertiser", "revenue", "lost_to_rivals"])] if rivals else []


def _payment_range(row: Mapping[str, Any]) -> dict[str, str]:
    """Return one more column for a summary's row: the range that its total payment falls in nine times in ten."""
    return {"nine_campaigns_in_ten": f"{row['forecast']['payment_p5']:,.2f} to {row['forecast']['payment_p95']:,.2f}"}


def describe_allocation(summary: Mapping[str, Any]) -> str:
    """Describe a run: what needs action comes first, then the bookings, and then tonight's seeds."""
    portfolio = Portfolio.of(summary)
    problems = _warnings(actions(summary, portfolio))
    if portfolio.is_nightly:
        return _describe_night(summary, portfolio, problems)
    rows = [{**row, **_payment_range(row)} for row in summary["advertisers"]]
    columns = ["advertiser", "seeds", "budget", "revenue", "incentives", "payment", "nine_campaigns_in_ten"]
    bound = f"No allocation within the budgets earns more than {summary['upper_bound']:,.2f}."
    certificate = [sentences.certificate_in_words(summary), sentences.simulation_in_words(summary)]
    closing = [*_revenue(summary), bound, *certificate, sentences.strength_in_words(summary), *_notes(summary)]
    return _paragraphs(problems, [table(rows, [*columns, "stopped_by"])], _rivals(summary), closing)


def _booking_line(booking: BookingReport) -> dict[str, Any]:
    return {
        "booking": booking.name,
        "dates": booking.dates or None,
        "budget": booking.budget,
        "used": booking.used,
        "plan": booking.row["planned"],
        "at_end": booking.at_end,
        "offers": booking.row["seeds"],
        "state": booking.state.label,
    }


def _describe_night(summary: Mapping[str, Any], portfolio: Portfolio, problems: list[str]) -> str:
    """Describe one night of many. Its notes are much the same every night, so they are left to the report."""
    attention = "This needs your attention:" if problems else "Nothing needs your attention."
    heading = f"Run for {moment(summary['tonight'])}. {attention}"
    running = portfolio.running
    lines = [_booking_line(booking) for booking in running]
    columns = [name for name in (lines[0] if lines else ()) if any(line[name] is not None for line in lines)]
    state = f"{count(len(running), 'booking')} running, {len(portfolio.upcoming):,} to come, "
    state += f"{len(portfolio.ended):,} ended."
    if in_flight := sum(booking.row["in_flight"]["revenue"] for booking in running):
        state += f" In flight: engagements worth {amount(in_flight)}."
    if open_offers := sum(booking.row["open_offers"]["count"] for booking in running):
        state += f" Unanswered: {count(open_offers, 'earlier offer')}."
    tonight = [
        "Tonight adds:",
        *_revenue(summary),
        sentences.certificate_in_words(summary),
        sentences.creators_in_words(summary),
        sentences.record_in_words(summary),
    ]
    return _paragraphs([heading, *problems], [table(lines, columns), state], tonight)


def describe_evaluation(summary: Mapping[str, Any]) -> str:
    rows = [{**row, **_payment_range(row)} for row in summary["advertisers"]]
    money = ["revenue", "billable", "payment", "payment_low", "payment_high", "nine_campaigns_in_ten"]
    columns = ["advertiser", "seeds", "budget", "budget_left", "engagements", *money, "verdict"]
    if all(row["budget_left"] == row["budget"] for row in rows):
        columns.remove("budget_left")
    most = max(row["simulations"] for row in rows)
    runs = f"{summary['simulations']:,}" + (f" to {most:,}" if most > summary["simulations"] else "")
    closing = [
        *_revenue(summary),
        f"From {runs} cascades an advertiser, at {100 * summary['confidence']:g}% confidence.",
        sentences.strength_in_words(summary),
        sentences.delay_in_words(summary),
        *remarks(summary),
    ]
    return _paragraphs([table(rows, columns)], _rivals(summary), closing)


def describe_quote(summary: Mapping[str, Any]) -> str:
    saturated = [
        f"Beyond a budget of {budget:,.2f}, more money buys {printable(name)} little."
        for name, budget in summary["saturation"].items()
        if budget is not None
    ]
    return "\n".join([table(summary["quotes"], list(summary["quotes"][0])), *saturated, *remarks(summary)])


def describe_comparison(rows: Sequence[Mapping[str, Any]]) -> str:
    settings = ["incentive_model", "alpha", "window", "advertisers", "budget"]
    varied = [name for name in settings if len({row[name] for row in rows}) > 1]
    shown = [{**row, "alpha": None if row["alpha"] is None else f"{row['alpha']:g}"} for row in rows]
    figures = ["revenue", "revenue_low", "revenue_high", "billable", "incentives", "seeds", "overspent", "seconds"]
    refusals = dict.fromkeys(f"Refused {row['algorithm']}: {row['refused']}" for row in rows if row["refused"])
    return "\n".join([table(shown, ["algorithm", *varied, *figures]), *map(printable, refusals)])


def describe_settlement(summary: Mapping[str, Any]) -> str:
    def money(value: float) -> str:
        return f"{value:,.{summary['decimals']}f} {summary['currency'] or ''}".rstrip()

    invoices = summary["invoices"]
    sums = {**summary, "advertiser": "In all"}
    sides = [f"{word} {summary[key]}" for word, key in (("after", "since"), ("through", "through")) if summary[key]]
    period = f", for engagements {' and '.join(sides)}" if sides else ""
    return "\n".join(
        [
            table([*invoices, sums], list(invoices[0]), summary["decimals"]),
            "",
            f"{count(len(invoices), 'invoice')}: {money(summary['total'])}{period}.",
            f"{count(len(summary['payouts']), 'payout')}: {money(summary['incentives'])}.",
            *remarks(summary),
        ]
    )


def describe_runs(rows: Sequence[Mapping[str, Any]]) -> str:
    return table(rows, ["run", "state", "algorithm", "seeds", "revenue", "certified"]) if rows else "No runs."
