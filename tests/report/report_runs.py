"""Made-up runs for the report's tests."""

import html
import re

import numpy as np
import pyarrow as pa

MID_CAMPAIGN = {
    "delivered": {"engagements": 90, "seeds": 2, "incentives": 20.0, "revenue": 180.0}
    | {"seed_engagements": 2, "billed": 180.0},
    "history": [
        {"label": "Night 1", "engagements": 30, "seed_engagements": 1, "incentives": 10.0, "payment": 70.0},
        {"label": "Night 2", "engagements": 90, "seed_engagements": 2, "incentives": 20.0, "payment": 200.0},
    ],
    "in_flight": {"engagements": 25.0, "revenue": 50.0},
    "forecast": {
        "engagements": 315.0,
        "billable": 590.0,
        "payment_p5": 500.0,
        "payment_p50": 730.0,
        "payment_p95": 990.0,
    },
    "nights_left": 3,
    "strength": 0.7,
    "strength_low": 0.6,
    "strength_high": 0.85,
    "predicted": {"modelled": 150.0, "at_strength": 91.0, "p5": 60.0, "p95": 130.0},
}
DELAY = {"median_seconds": 43_200.0, "p90_seconds": 260_000.0, "basis": "estimated"}
DATED = {"starts": "2026-02-25T00:00:00Z", "ends": "2026-03-06T23:59:59Z", "planned": 240.0, "projected": 790.0}
RIVAL = {"rival_group": "drinks", "lost_to_rivals": 100.0, "certificate": "simulation"}


def advertiser_row(name, seeds, engagements, incentives, cpe=2.0, **changed):
    payment = cpe * engagements + incentives
    budget = changed.get("budget", round(payment * 1.02 + 1))
    return {
        "advertiser": name,
        "budget": budget,
        "cpe": cpe,
        "seeds": seeds,
        "engagements": engagements,
        "engagements_low": engagements * 0.99,
        "engagements_high": engagements * 1.01,
        "revenue": cpe * engagements,
        "incentives": incentives,
        "payment": payment,
        "payment_low": payment - cpe * engagements * 0.01,
        "payment_high": payment + cpe * engagements * 0.01,
        "upper_bound": cpe * engagements * 1.25,
        "certified": True,
        "max_seeds": None,
        "committed": 0,
        "stopped_by": "budget",
        "certificate": "exact",
        "billable": cpe * engagements * 0.9,
        "overrun_chance": 0.35,
        "payment_p5": payment * 0.6,
        "payment_p50": payment * 0.96,
        "payment_p95": payment * 1.5,
        "delivered": {"engagements": 0, "seeds": 0, "incentives": 0.0, "revenue": 0.0}
        | {"seed_engagements": 0, "billed": 0.0},
        "history": [],
        "in_flight": {"engagements": 0.0, "revenue": 0.0},
        "forecast": {"billable": cpe * engagements * 0.9}
        | dict.fromkeys(["payment_p5", "payment_p50", "payment_p95"], payment),
        "acceptance": 1.0,
        "reach": engagements,
        "shown_to": None,
        "pays_for": None,
        "ended": False,
        "budget_left": budget,
        "budget_tonight": budget,
        "nights_left": 1,
        "strength": 1.0,
        "strength_low": None,
        "strength_high": None,
        "predicted": None,
        "rival_group": None,
        "lost_to_rivals": None,
        "state": "running",
        **dict.fromkeys(["starts", "ends", "planned", "projected", "hold"]),
        "open_offers": {"count": 0, "incentives": 0.0, "reserved": 0.0},
        "free_creators": 180,
    } | changed


def rival_groups(rows):
    members = [row for row in rows if row["rival_group"]]
    sums = {key: sum(row[key] for row in members) for key in ("revenue", "billable", "lost_to_rivals")}
    names = [row["advertiser"] for row in members]
    return [{"rival_group": row["rival_group"], "advertisers": names, **sums} for row in members[:1]]


def summary_of(rows, **changed):
    revenue = sum(row["revenue"] for row in rows)
    seeds = sum(row["seeds"] for row in rows)
    return {
        "format_version": 1,
        "run": "20260301T020000-ab12",
        "created": "2026-03-01T02:00:00Z",
        "tonight": "2026-03-01T02:00:00Z",
        "creators": {"roster": 300, "free": 184, "resting": 100, "offered": 10, "excluded": 6},
        "strength_spread": 0.0,
        "algorithm": "cost-sensitive",
        "revenue": revenue,
        "revenue_low": revenue * 0.99,
        "revenue_high": revenue * 1.01,
        "upper_bound": revenue * 1.25,
        "upper_bound_basis": "sample",
        "incentives": sum(row["incentives"] for row in rows),
        "seeds": seeds,
        "certified": all(row["certified"] for row in rows),
        "confidence": 0.999,
        "billable": sum(row["billable"] for row in rows),
        "advertisers": rows,
        "rival_groups": rival_groups(rows),
        "strength_basis": "estimated" if any(row["predicted"] for row in rows) else "model",
        "prices": {"spread_precision": 0.05, "fee_error": 0.012},
        "graph": {"users": 4_847_571, "arcs": 68_993_773, "self_loops_dropped": 1, "repeats_merged": 12},
        "sampling": {
            "rounds": 2,
            "sets_drawn": 24_000_000,
            "sets_reused": 0,
            "mixtures": 1,
            "certificate_sets": 8_000_000,
            "history": [
                {"round": 1, "sets": 4_000_000, "revenue": None, "seeds": seeds // 2},
                {"round": 2, "sets": 8_000_000, "revenue": revenue * 1.002, "seeds": seeds},
            ],
        },
        "understood": {"direction": "The first column influences the second.", "probabilities": "Weighted cascade."},
        "notes": [],
        "warnings": [],
        "alerts": [],
        "delay": DELAY if any(row["in_flight"]["revenue"] for row in rows) else DELAY | {"basis": "none"},
        "changes": None,
        "seconds": {"snapshot": 31.0, "sampling": 80.5, "certificate": 20.2, "total": 135.0},
        "settings": {"alpha": 0.2, "window": None, "undirected": False},
        "inputs": {"graph": "9f" * 32},
        "versions": {"revmax-spark": "0.1.0"},
    } | changed


def alerts_of(messages, code="input-graph", advertiser=None):
    return [{"code": code, "advertiser": advertiser, "message": message} for message in messages]


def changes_of(rows):
    each = [
        {"advertiser": row["advertiser"], "added": 1, "kept": row["seeds"] - 1, "dropped": 2, "previous_revenue": 10.0}
        for row in rows
    ]
    totals = {key: sum(row[key] for row in each) for key in ("added", "kept", "dropped", "previous_revenue")}
    return {"previous_run": "20260228T020000-cd34", "advertisers": each, **totals}


def run_of(names, seeds, user=int, **changed):
    """A summary and its allocation, with `seeds` seeds for each advertiser."""
    random, rows, tables = np.random.default_rng(0), [], []
    for position, name in enumerate(names):
        gains = -np.sort(-1 - 5 * random.pareto(1.5, seeds))
        incentives = gains * random.uniform(0.2, 0.9)
        rows.append(advertiser_row(name, seeds, float(gains.sum()), float(incentives.sum()), **changed))
        users = [user(position * seeds + rank) for rank in range(seeds)]
        columns = {"rank": np.arange(seeds) + 1, "user": users, "incentive": incentives, "engagements": gains}
        tables.append(pa.table({"advertiser": [name] * seeds, **columns}))
    return summary_of(rows, changes=changes_of(rows)), pa.concat_tables(tables)


def page_words(page):
    """What a page says, without its markup."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())
