"""Scoring any allocation by forward simulation."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from revmax_spark.allocation.billing import Billing, bills
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.roster import Bar, Roster
from revmax_spark.allocation.scoring import scored
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.feed_alerts import feed_alerts, feed_notes
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.market import Booking, market_of
from revmax_spark.commands.night import at_once, learnt_so_far, modelled_ads, roster_of, simulator_of
from revmax_spark.commands.prices import incentives_of
from revmax_spark.commands.run_summary import closing_entries, simulated_figures
from revmax_spark.commands.seed_lists import excluded, named, repeated, seeds_of, unmatched_alerts
from revmax_spark.errors import option
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.sources.run_files import RUN_FORMAT_VERSION
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.model.advertisers import UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.figures import Scored
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.records import as_json
from revmax_spark.results import Evaluation
from revmax_spark.runs import summary
from revmax_spark.settings.allocation import EvaluateOptions
from revmax_spark.spark import sql
from revmax_spark.spark.records import records_table

_OVER, _TOO_CLOSE, _WITHIN = "over", "too close to tell", "within"
_ROUNDING = 1e-12  # A payment that meets its budget but for rounding is within it.


def run_evaluation(options: EvaluateOptions, spark: "sql.SparkSession | None" = None) -> Evaluation:
    """Simulate a given allocation, and return each ad's expected revenue and payment, with alerts for broken rules."""
    with open_job(options, spark) as job:
        sheet = job.tables.advertisers
        notes: list[str] = []
        reader = job.session() if options.names_a_catalog_table() else spark
        rows = read_user_rows(options.allocation, "allocation", job.graph, sheet, options, reader, notes)
        market = at_once(market_of(job, options))
        modelled = modelled_ads(job, options, market.bookings)
        incentives = incentives_of(job, options, modelled) if np.isnan(rows.values).any() else None
        if incentives and job.tables.costs is None:
            notes.append(f"Seeds without an incentive are priced as {options.incentives}, alpha {options.alpha:g}.")
        simulator = simulator_of(job, options)
        so_far = learnt_so_far(job, simulator, options, market, modelled)
        listed_seeds = seeds_of(job, rows, incentives, option("allocation"))
        seeds = [_as_offers(job, so_far, a, ad_seeds) for a, ad_seeds in enumerate(listed_seeds)]

        simulations = Simulations(simulator, Problem(job.graph.users, so_far.ads, SharedColumns([], [])))
        with job.stopwatch.stage("simulate"):
            risk = (1 - options.confidence) / len(sheet)
            measured = scored(simulations, seeds, options.simulations, risk)
            billings = bills(simulations, measured)

        figures = [
            _figures(job, booking, so_far, a, measured[a], billings[a]) for a, booking in enumerate(market.bookings)
        ]
        faults, list_alerts = _list_faults(job, rows, seeds, roster_of(job, market, modelled))
        alerts = list(feed_alerts(so_far))
        alerts += [_overspent(measured[a]) for a, row in enumerate(figures) if row.overspent and len(seeds[a])]
        score: dict[str, Any] = {
            "format_version": RUN_FORMAT_VERSION,
            **summary.totals([vars(row) for row in figures]),
            "confidence": options.confidence,
            "simulations": min(row.simulations for row in figures),
            "advertisers": figures,
            "rival_groups": summary.rival_groups(figures),
            "overspent": [row.advertiser for row in figures if row.overspent],
            "too_close_to_tell": [row.advertiser for row in figures if row.verdict == _TOO_CLOSE],
            **faults,
            **closing_entries(job, options, so_far, [*notes, *feed_notes(market, so_far)], [*alerts, *list_alerts]),
        }
        score = as_json(score)
        return Evaluation(records_table(score["advertisers"]), score, None, spark)


def _as_offers(job: Job, so_far: CampaignSoFar, a: int, seeds: Seeds) -> Seeds:
    """Return ad `a`'s `seeds` without duplicates, each with its chance of accepting. An ended ad gets none.

    The chance is 1 for a committed user, and otherwise 0 for one who has declined.
    """
    ad = so_far.ads[a]
    if ad.ended:
        return Seeds()
    _, first_rows = np.unique(seeds.users, return_index=True)
    seeds = seeds[np.sort(first_rows)]
    chances = so_far.offers.of(a)[seeds.users] if so_far.offers else seeds.acceptance
    chances = np.where(np.isin(seeds.users, ad.delivery.declined), 0.0, chances)
    chances = np.where(np.isin(seeds.users, _committed(job, a)), 1.0, chances)
    return Seeds(seeds.users, seeds.incentives, chances)


def _committed(job: Job, a: int) -> Array:
    rows = job.tables.committed
    return no_users() if rows is None else rows.users[rows.advertisers == a]


def _figures(
    job: Job, booking: Booking, so_far: CampaignSoFar, a: int, measured: Measurement, billing: Billing
) -> Scored:
    verdict = _verdict(measured)
    figures = simulated_figures(booking, so_far, a, measured, billing, _committed(job, a))
    return Scored(**vars(figures), overspent=verdict == _OVER, verdict=verdict, simulations=measured.trials)


def _verdict(measured: Measurement) -> str:
    """Return "over", "within" or "too close to tell", comparing the payment's confidence limits to the free budget."""
    ad = measured.ad
    room = ad.advertiser.budget * (1 + _ROUNDING) - ad.spent - ad.cpe * ad.in_flight
    if measured.payment_low > room:
        return _OVER
    return _TOO_CLOSE if measured.payment_high > room else _WITHIN


def _overspent(measured: Measurement) -> Alert:
    ad = measured.ad
    message = (
        f"The budget of {ad.name!r}, {ad.advertiser.budget:,.2f}, is overspent: "
        f"the expected payment is {measured.payment:,.2f}"
    )
    if ad.spent:
        message += f", and {ad.budget_free:,.2f} is left" + (" beyond what is in flight" if ad.in_flight else "")
    return Alert(Code.BUDGET_EXCEEDED, f"{message}. Take seeds off its list, or raise its budget.", ad.name)


def _list_faults(
    job: Job, rows: UserRows, seeds: Sequence[Seeds], roster: Roster
) -> tuple[dict[str, list[Any]], list[Alert]]:
    """Return the summary's lists of repeated, excluded and unknown seeds, and alerts for seeds that break a rule."""
    seeded_twice = named(job, repeated(rows.users))
    alerts = [
        Alert(Code.SEED_REPEATED, f"User {user!r} is seeded twice, and counts for each advertiser. Keep one row.")
        for user in seeded_twice
    ]
    alerts += unmatched_alerts(rows, Code.SEED_UNKNOWN, "allocation")
    barred: list[dict[str, int | str]] = []
    for a, ad in enumerate(roster.ads):
        users = seeds[a].users
        barred += [{"advertiser": ad.name, "user": user} for user in named(job, users[excluded(job, a, users)])]
        alerts += _unavailable_seeds(job, roster, a, users)
    return {
        "seeded_twice": seeded_twice,
        "excluded_seeds": barred,
        "unknown_users": list(dict.fromkeys(row.user for row in rows.unmatched if row.unknown_user)),
        "unknown_advertisers": list(dict.fromkeys(row.advertiser for row in rows.unmatched if row.unknown_advertiser)),
    }, alerts


def _unavailable_seeds(job: Job, roster: Roster, a: int, users: Array) -> Iterator[Alert]:
    """Yield an alert for each rule that ad `a`'s seeds break: excluded, already paid, declined or out of reach."""
    ad = roster.ads[a]
    paid = [group.users for group in roster.unavailable(a) if group.reason in (Bar.PAID, Bar.RIVAL, Bar.RESTING)]
    is_used = np.isin(users, np.concatenate([*paid, ad.delivery.users]))
    is_hidden = ad.diffusion.gone(job.graph.users)[users]
    outside = f" outside its audience {ad.advertiser.shown_to!r}, who may not see the ad and will add nothing"
    for code, is_faulty, noun, explanation in (
        (Code.SEED_EXCLUDED, excluded(job, a, users), "excluded seed", ""),
        (Code.SEED_USED, is_used, "seed", " who had engaged or been paid already, and whose incentives count again"),
        (Code.SEED_DECLINED, np.isin(users, ad.delivery.declined), "seed", " who declined, and will add nothing"),
        (Code.SEED_NOT_SHOWN, is_hidden, "seed", outside),
    ):
        if names := [str(user) for user in named(job, users[is_faulty])]:
            fault = f"{ad.name!r} has {counted(len(names), noun)}{explanation}: {listed(names)}."
            yield Alert(code, f"{fault} Take them off its list before you make the offers.", ad.name)
