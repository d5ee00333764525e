"""Scoring any allocation by forward simulation."""

from collections.abc import Sequence

import numpy as np

from revmax_spark.allocation.billing import Billing
from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.nights.roster import Bar, Roster
from revmax_spark.allocation.scoring import scored
from revmax_spark.allocation.simulations import Simulations
from revmax_spark.commands.campaign_so_far import CampaignSoFar
from revmax_spark.commands.feed_alerts import feed_alerts, feed_notes, market_notes
from revmax_spark.commands.job import Job, open_job
from revmax_spark.commands.market import market_of
from revmax_spark.commands.night import at_once, learnt_so_far, modelled_ads, roster_of, simulator_of
from revmax_spark.commands.prices import incentives_of, spread_precision
from revmax_spark.commands.seed_lists import excluded, named, repeated, seeds_of, unmatched_in_words
from revmax_spark.inputs.faults import counted, listed
from revmax_spark.inputs.findings import Findings
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.model.advertisers import UserRows
from revmax_spark.model.alerts import Alert, Code, input_alerts
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.figures import Scored
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.records import as_json
from revmax_spark.results import Evaluation
from revmax_spark.runs import summary
from revmax_spark.runs.published import RUN_FORMAT_VERSION
from revmax_spark.settings.allocation import EvaluateOptions
from revmax_spark.settings.loader import recorded
from revmax_spark.spark import sql

_OVER, _TOO_CLOSE, _WITHIN = "over", "too close to tell", "within"


def run_evaluation(options: EvaluateOptions, spark: "sql.SparkSession | None" = None) -> Evaluation:
    with open_job(options, spark) as job:
        sheet, findings = job.tables.advertisers, Findings()
        reader = job.session() if options.names_a_catalog_table() else spark
        rows = read_user_rows(options.allocation, "allocation", job.graph, sheet, options, reader, findings)
        market = at_once(market_of(job, options))
        notes, modelled = [*job.tables.notes, *findings.notes], modelled_ads(job, options, market.bookings)
        incentives = incentives_of(job, options, modelled) if np.isnan(rows.values).any() else None
        if incentives and job.tables.costs is None:
            notes.append(f"Seeds without an incentive are priced as {options.incentives}, alpha {options.alpha:g}.")
        simulator = simulator_of(job, options)
        so_far = learnt_so_far(job, simulator, options, market, modelled)
        seeds = [_offered(job, so_far, a, own) for a, own in enumerate(seeds_of(job, rows, incentives, "--allocation"))]
        simulations = Simulations(simulator, Problem(job.graph.users, so_far.ads, SharedColumns([], [])))
        with job.stopwatch.stage("simulate"):
            risk = (1 - options.confidence) / len(sheet)
            measured, billings = scored(simulations, seeds, options.simulations, risk, job.graph.arcs)
        figures = [_row(job, so_far, a, *each) for a, each in enumerate(zip(measured, billings, strict=True))]
        faults, list_alerts = _list_faults(job, rows, seeds, roster_of(job, market, modelled))
        alerts = [*input_alerts([*job.warnings, *findings.warnings]), *feed_alerts(so_far)]
        alerts += [
            _overspent(own) for own, row in zip(measured, figures, strict=True) if row.overspent and len(own.seeds)
        ]
        score = summary.ScoreSummary(
            format_version=RUN_FORMAT_VERSION,
            totals=summary.Totals.of([(row.expected, row.bill) for row in figures]),
            confidence=options.confidence,
            simulations=min(row.simulations for row in figures),
            advertisers=figures,
            rival_groups=summary.rival_groups(figures),
            conditions=so_far.conditions,
            overspent=[row.expected.advertiser for row in figures if row.overspent],
            too_close_to_tell=[row.expected.advertiser for row in figures if row.verdict == _TOO_CLOSE],
            faults=faults,
            remarks=summary.Remarks.of([*notes, *market_notes(market), *feed_notes(so_far)], [*alerts, *list_alerts]),
            settings=recorded(options) | {"spread_precision": spread_precision(job, options)},
            inputs=job.fingerprints,
            seconds=job.stopwatch.seconds(),
        )
        return Evaluation(as_json(score), spark)


def _offered(job: Job, so_far: CampaignSoFar, a: int, seeds: Seeds) -> Seeds:
    """Each user once, with its chance. Commitments are sure, and an ad that has ended hires nobody."""
    seeds = Seeds() if so_far.ads[a].ended else seeds[np.sort(np.unique(seeds.users, return_index=True)[1])]
    chances = so_far.offers.of(a)[seeds.users] if so_far.offers else seeds.acceptance
    chances = np.where(np.isin(seeds.users, so_far.ads[a].delivery.declined), 0.0, chances)
    return Seeds(seeds.users, seeds.incentives, np.where(np.isin(seeds.users, _committed(job, a)), 1.0, chances))


def _committed(job: Job, a: int) -> Array:
    return no_users() if (rows := job.tables.committed) is None else rows.users[rows.advertisers == a]


def _row(job: Job, so_far: CampaignSoFar, a: int, own: Measurement, billing: Billing) -> Scored:
    """A budget is over only if the whole interval is, with what has been delivered and what is in flight."""
    ad = own.ad
    room = ad.advertiser.budget * (1 + 1e-12) - ad.spent - ad.cpe * ad.in_flight
    verdict = _OVER if own.payment_low > room else _TOO_CLOSE if own.payment_high > room else _WITHIN
    bill = billing.reported(own, so_far.conditions.strength_spread)
    outlook = so_far.outlook(a, own, billing, _committed(job, a))
    return Scored(summary.expected_of(own), bill, so_far.so_far(a), verdict == _OVER, verdict, own.trials, outlook)


def _overspent(own: Measurement) -> Alert:
    ad = own.ad
    words = f"The budget of {ad.name!r}, {ad.advertiser.budget:,.2f}, is overspent: the expected payment is "
    left = f", and {ad.budget_free:,.2f} is left{' beyond what is in flight' * bool(ad.in_flight)}"
    return Alert(Code.BUDGET_EXCEEDED, f"{words}{own.payment:,.2f}{left * bool(ad.spent)}.", ad.name)


def _list_faults(
    job: Job, rows: UserRows, seeds: Sequence[Seeds], roster: Roster
) -> tuple[summary.ListFaults, list[Alert]]:
    twice, barred = named(job, repeated(rows.users)), list[dict[str, int | str]]()
    alerts = [
        Alert(Code.SEED_REPEATED, f"User {user!r} is seeded twice, and counts once for each advertiser named.")
        for user in twice
    ]
    alerts += [
        Alert(Code.SEED_UNKNOWN, f"Unknown: {unmatched_in_words(row)}.", row.advertiser) for row in rows.unmatched
    ]
    for a, (ad, users) in enumerate(zip(roster.ads, (own.users for own in seeds), strict=True)):
        bars = (Bar.PAID, Bar.RIVAL, Bar.RESTING)
        paid = np.concatenate([group.users for group in roster.unavailable(a) if group.reason in bars])
        barred += [{"advertiser": ad.name, "user": user} for user in named(job, users[excluded(job, a, users)])]
        for code, faulty, noun, words in (
            (Code.SEED_EXCLUDED, excluded(job, a, users), "excluded seed", ""),
            (
                Code.SEED_USED,
                np.isin(users, paid) | np.isin(users, ad.delivery.users),
                "seed",
                " who had engaged or been paid already, and whose incentives count again",
            ),
            (Code.SEED_DECLINED, np.isin(users, ad.delivery.declined), "seed", " who declined, and will add nothing"),
            (
                Code.SEED_NOT_SHOWN,
                ad.diffusion.gone(job.graph.users)[users],
                "seed",
                f" outside its audience {ad.advertiser.shown_to!r}, who may not see the ad and will add nothing",
            ),
        ):
            if found := named(job, users[faulty]):
                alerts.append(
                    Alert(
                        code,
                        f"{ad.name!r} has {counted(len(found), noun)}{words}: {listed(list(map(str, found)))}.",
                        ad.name,
                    )
                )
    unknown_users = list(dict.fromkeys(row.user for row in rows.unmatched if row.unknown_user))
    unknown_advertisers = list(dict.fromkeys(row.advertiser for row in rows.unmatched if row.unknown_advertiser))
    return summary.ListFaults(twice, barred, unknown_users, unknown_advertisers), alerts
