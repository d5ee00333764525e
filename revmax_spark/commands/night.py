"""From the tables that were read to the problem that the planner solves tonight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from revmax_spark.allocation.algorithms import Demands, refuse_unmet
from revmax_spark.allocation.planner import Planner
from revmax_spark.commands.campaign_so_far import CampaignSoFar, campaign_so_far, modelled_ads, paid_seeds
from revmax_spark.commands.job import Job
from revmax_spark.commands.prices import incentives_of
from revmax_spark.errors import InputError
from revmax_spark.model.advertisers import EVERY_ADVERTISER, UnmatchedRow, UserRows
from revmax_spark.model.alerts import Alert, Code
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.incentives import Columns, Incentives
from revmax_spark.model.problem import Ad, Problem, Seeds
from revmax_spark.settings.allocation import PricingOptions, SelectionOptions
from revmax_spark.workdir.simulation import ExecutorSimulator


@dataclass(frozen=True)
class Night:
    problem: Problem
    incentives: Incentives
    so_far: CampaignSoFar
    planner: Planner
    demands: Demands
    alerts: list[Alert]
    """Of commitments that were not as they should be."""


def simulator_of(job: Job, options: PricingOptions) -> ExecutorSimulator:
    return ExecutorSimulator(job.snapshot, job.executors, options.random_seed, job.stopwatch)


def night_of(job: Job, options: SelectionOptions, algorithms: Sequence[str], nights_left: int = 1) -> Night:
    sheet = [
        own if own.max_seeds is not None else replace(own, max_seeds=options.max_seeds)
        for own in job.tables.advertisers
    ]
    ads, rows = modelled_ads(job, options, sheet, nights_left), job.tables.committed
    offers = job.tables.acceptance not in (None, 1) or any(len(ad.delivery.declined) for ad in ads)
    demands = Demands.of(ads, rows is not None, offers)
    for algorithm in algorithms:  # Before any sampling.
        refuse_unmet(demands, algorithm, options.certificate)
    if rows is not None and len(twice := repeated(rows.users)):
        raise InputError(f"--committed seeds a user more than once: {', '.join(map(repr, named(job, twice[:10])))}.")
    incentives, simulator = incentives_of(job, options, ads), simulator_of(job, options)
    if rows is not None:
        ads = [
            replace(ad, committed=own)
            for ad, own in zip(ads, seeds_of(job, rows, incentives, "--committed"), strict=True)
        ]
    so_far, paid = campaign_so_far(job, simulator, options, ads), paid_seeds(job)
    alerts = [
        Alert(Code.COMMITMENT_UNKNOWN, f"The commitment of {unmatched_in_words(row)}.", row.advertiser)
        for row in (rows.unmatched if rows else ())
    ]
    ads = [replace(ad, committed=_open_commitments(job, a, ads[a], paid, alerts)) for a, ad in enumerate(so_far.ads)]
    problem = Problem(
        job.graph.users,
        ads,
        incentives,
        *_barred(job, ads, paid),
        so_far.offers,
        so_far.offers.reluctant if so_far.offers else no_users(),
    )
    planner = Planner(job.samples, simulator, job.graph, options, job.stopwatch)
    return Night(problem, incentives, so_far, planner, demands, alerts)


def _barred(job: Job, ads: Sequence[Ad], paid: Array) -> tuple[Array, Array]:
    """Those who are seeds for nobody, and the barred pairs. Users who are gone need no bar: they are in no RR set."""
    users, rows = job.graph.users, job.tables.exclude or UserRows(no_users(), no_users(), np.zeros(0))
    for_all = rows.advertisers == EVERY_ADVERTISER
    pairs = [a * users + ad.delivery.declined.astype(np.int64) for a, ad in enumerate(ads)]
    pairs.append(rows.advertisers[~for_all].astype(np.int64) * users + rows.users[~for_all])
    return np.union1d(rows.users[for_all], paid), np.unique(np.concatenate(pairs))


def _open_commitments(job: Job, a: int, ad: Ad, paid: Array, alerts: list[Alert]) -> Seeds:
    """One that has been paid or declined is over. `ad` is as modelled, so only those outside `shown_to` are gone."""
    users, done = ad.committed.users, ad.delivery
    if ad.ended or not len(users):
        return Seeds()
    over = np.isin(users, done.users[done.seeded]) | np.isin(users, done.declined)
    taken, hidden = np.isin(users, paid) & ~over, ad.diffusion.gone(job.graph.users)[users] & ~over
    kept = ad.committed[~(over | taken | hidden)]
    for code, some, words in (
        (
            Code.COMMITMENT_TAKEN,
            users[taken],
            f"is committed to {ad.name!r}, but another has paid them, so it was left out",
        ),
        (
            Code.COMMITMENT_NOT_SHOWN,
            users[hidden],
            f"is committed to {ad.name!r}, but is outside its audience {ad.advertiser.shown_to!r}, so it was left out",
        ),
        (
            Code.COMMITMENT_EXCLUDED,
            kept.users[excluded(job, a, kept.users)],
            f"is excluded but committed to {ad.name!r}, and the commitment was kept",
        ),
    ):
        alerts += [Alert(code, f"User {user!r} {words}.", ad.name) for user in named(job, some)]
    if (cap := ad.advertiser.max_seeds) is not None and len(kept) and (count := len(kept) + done.seeds) > cap:
        words = f"{ad.name!r} has {count:,} commitments, above its cap of {cap:,}. All were kept."
        alerts.append(Alert(Code.COMMITMENTS_OVER_CAP, words, ad.name))
    return kept


def excluded(job: Job, a: int, users: Array) -> Array:
    """Which of the users --exclude keeps from being this advertiser's seeds."""
    if (rows := job.tables.exclude) is None:
        return np.zeros(len(users), np.bool_)
    return np.isin(users, rows.users[np.isin(rows.advertisers, (a, EVERY_ADVERTISER))])


def seeds_of(job: Job, rows: UserRows, incentives: Columns | None, option: str) -> list[Seeds]:
    """Each advertiser's rows of an allocation. `incentives` prices the rows that have no incentive of their own."""
    result = []
    for number, own in enumerate(job.tables.advertisers):
        users, prices = rows.users[rows.advertisers == number].astype(np.int64), rows.values[rows.advertisers == number]
        if incentives is not None and np.isnan(prices).any():
            prices = np.where(np.isnan(prices), incentives.of(number)[users], prices)
        if np.isnan(prices).any():
            user = named(job, users[np.isnan(prices)])[0]
            raise InputError(
                f"{option} seeds {user!r} for {own.name!r}, but gives no incentive and no table prices it."
            )
        result.append(Seeds(users, prices))
    return result


def named(job: Job, users: Array) -> list[int | str]:
    return list(job.graph.ids.take(pa.array(users)).to_pylist())


def repeated(users: Array) -> Array:
    distinct, times = np.unique(users, return_counts=True)
    return distinct[times > 1]


def unmatched_in_words(row: UnmatchedRow) -> str:
    absent = ["the user is not in the graph"] * row.unknown_user
    absent += ["the advertiser is not in the sheet"] * row.unknown_advertiser
    return f"user {row.user!r} for {row.advertiser!r} is left out: {' and '.join(absent)}"
