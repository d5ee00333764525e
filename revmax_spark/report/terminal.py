"""Results as plain tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from revmax_spark.report import sentences
from revmax_spark.report.accounts import Campaign
from revmax_spark.report.formats import clipped, count
from revmax_spark.text import printable

_MOST_WARNINGS, _LONGEST_WARNING = 20, 400
_MONEY = ("budget", "revenue", "billable", "incentives", "payment", "payment_high")
_PERCENTILES = ("payment_p5", "payment_p50", "payment_p95")
_BUDGET_PLACE = 20


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:,.{decimals}f}"
    return "" if value is None else printable(str(value))


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str], decimals: int = 2) -> str:
    lines = [list(columns), *([_cell(row[column], decimals) for column in columns] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(columns))]
    align = [str.ljust if any(isinstance(row[column], str) for row in rows) else str.rjust for column in columns]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(align, line, widths, strict=True)).rstrip()
        for line in lines
    )


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """The notes, and the alerts with their codes."""
    alerts, lines = summary["alerts"], [f"Note: {printable(note)}" for note in summary["notes"]]
    for alert in alerts[:_MOST_WARNINGS]:
        lines.append(f"Warning: {printable(clipped(alert['message'], _LONGEST_WARNING))} [{alert['code']}]")
    if len(alerts) > _MOST_WARNINGS:
        lines.append(f"Warning: and {len(alerts) - _MOST_WARNINGS:,} more, which the JSON summary lists.")
    return lines


def _so_far(campaign: Campaign) -> list[str]:
    """A running campaign comes before tonight."""
    if not campaign.under_way:
        return []
    flying = ["in_flight"] if campaign.knows_delay else []
    figures = ["budget", "engagements", "seed_engagements", "billed", "incentives", "given_away", *flying, "forecast"]
    return [
        "The campaign so far (forecast is the bill at the end, with tonight's seeds):",
        table([vars(account) for account in campaign.accounts], ["advertiser", *figures, "state"]),
        "",
        f"Billed so far {campaign.billed:,.2f}, for {count(campaign.engagements, 'engagement')}, "
        f"{campaign.seed_engagements:,} of them the paid seeds' own. "
        + f"In flight {campaign.in_flight:,.2f}. " * len(flying)
        + f"Forecast at the end {campaign.forecast:,.2f}.",
        *(" ".join(finding).strip() for finding in sentences.budgets_in_words(campaign)),
        "",
        "What tonight's seeds add:",
    ]


def _revenue(summary: Mapping[str, Any]) -> list[str]:
    seeds, incentives = summary["seeds"], f"{summary['incentives']:,.2f}"
    hired = f"{count(seeds, 'seed')}, who {'is' if seeds == 1 else 'are'} paid {incentives}"
    if seeds and any(row["acceptance"] < 1 for row in summary["advertisers"]):
        hired = f"{count(seeds, 'offer')}. Those who accept are expected to be paid {incentives}"
    return [
        f"Revenue {summary['revenue']:,.2f} ({summary['revenue_low']:,.2f} to {summary['revenue_high']:,.2f}) "
        f"from {hired}.",
        f"Billable {summary['billable']:,.2f}. {sentences.billable_in_words(summary)}",
    ]


def _range_picture(forecast: Mapping[str, float], budget: float) -> str:
    """From nothing to half as much again as the budget."""

    def place(money: float) -> int:
        return min(round(_BUDGET_PLACE * money / (budget or 1)), len(cells) - 1)

    cells = ["."] * (_BUDGET_PLACE * 3 // 2 + 1)
    low, median, high = (place(forecast[name]) for name in _PERCENTILES)
    cells[low : high + 1] = "=" * (high + 1 - low)
    cells[median], cells[_BUDGET_PLACE] = "o", "+" if median == _BUDGET_PLACE else "|"
    return "".join(cells)


def _sections(summary: Mapping[str, Any]) -> list[str]:
    """One real campaign, the model, the audiences and the rivals."""
    rows = summary["advertisers"]
    shown = [
        {**row, **row["forecast"], "overrun": f"{row['overrun_chance']:4.0%}"}
        | {"range": _range_picture(row["forecast"], row["budget"])}
        for row in rows
    ]
    lines = ["", "What one real campaign may cost in all, by percentile (= is the range, o its middle, | the budget):"]
    lines.append(table(shown, ["advertiser", *_PERCENTILES, "overrun", "range"]))
    if any(row["delivered"]["engagements"] or row.get("nights_left", 1) > 1 for row in rows):
        shown = [
            {**row, "delivered": row["delivered"]["engagements"], "predicted": (row["predicted"] or {}).get("modelled")}
            for row in rows
        ]
        learnt = ["strength", "acceptance"] if any(row["acceptance"] < 1 for row in rows) else ["strength"]
        paced = [name for name in ("nights_left", "budget_tonight") if name in rows[0]]
        lines += ["", "Engagements against the model, and what is left:"]
        lines.append(table(shown, ["advertiser", "delivered", "predicted", *learnt, "budget_left", *paced]))
    if aimed := [row for row in rows if row["shown_to"] or row["pays_for"]]:
        lines += ["", "Audiences (reach counts all who engage, and engagements those who are billed):"]
        lines.append(table(aimed, ["advertiser", "shown_to", "pays_for", "reach", "engagements"]))
    if rivals := [row for row in rows if row["lost_to_rivals"] is not None]:
        lines += ["", table(rivals, ["rival_group", "advertiser", "revenue", "lost_to_rivals"])]
    return [*lines, ""]


def describe_allocation(summary: Mapping[str, Any]) -> str:
    campaign, rows = Campaign.of(summary), summary["advertisers"]
    verdict = "Every budget is certified" if summary["certified"] else "NOT every budget is certified"
    room = "what is left of the budgets" if campaign.under_way else "the budgets"
    bound = f"No allocation within {room} earns more than {summary['upper_bound']:,.2f}."
    assumed = sentences.simulation_in_words, sentences.strength_in_words, sentences.delay_in_words
    return "\n".join(
        [
            *_so_far(campaign),
            table(rows, ["advertiser", "seeds", *_MONEY, "stopped_by"]),
            *_sections(summary),
            *_revenue(summary),
            f"{campaign.kept:,.2f} of the budgets is kept for later nights." if campaign.kept else bound,
            f"{verdict}, at {100 * summary['confidence']:g}% confidence.",
            *filter(None, (in_words(summary) for in_words in assumed)),
            *remarks(summary),
        ]
    )


def describe_evaluation(summary: Mapping[str, Any]) -> str:
    money = ["revenue", "billable", "payment", "payment_low", "payment_high"]
    most = max(row["simulations"] for row in summary["advertisers"])
    runs = f"{summary['simulations']:,}" + (f" to {most:,}" if most > summary["simulations"] else "")
    return "\n".join(
        [
            *_so_far(Campaign.of(summary)),
            table(summary["advertisers"], ["advertiser", "seeds", "budget", "engagements", *money, "verdict"]),
            *_sections(summary),
            *_revenue(summary),
            f"From {runs} cascades an advertiser, at {100 * summary['confidence']:g}% confidence.",
            *filter(None, [sentences.strength_in_words(summary), sentences.delay_in_words(summary)]),
            *remarks(summary),
        ]
    )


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
