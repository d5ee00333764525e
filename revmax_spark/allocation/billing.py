"""Forecasting each ad's bill from simulated campaigns: cpe * engagements, capped at the budget less incentives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.measurement import Campaigns, Measurement
from revmax_spark.allocation.simulations import Estimate, Simulations, Trial
from revmax_spark.allocation.sizing import BILL_RUNS, BILL_RUNS_IN_DOUBT
from revmax_spark.model.arrays import Array
from revmax_spark.model.bill import billed
from revmax_spark.model.figures import Bill, Forecast
from revmax_spark.model.problem import Group, Seeds

_WORST_ENGAGEMENTS = 1 << 30  # Caps runs * users for an ad of uncertain strength, which might reach everybody.
_ROUNDING = 1e-12  # A payment that meets its budget but for rounding is no overrun.


@dataclass(frozen=True)
class Billing:
    """One ad's expected bill and forecast, as estimated from simulated campaigns."""

    bill: Bill
    """The bill for tonight's seeds. Sampling error may leave its `billable` a little above the revenue."""
    forecast: Forecast
    """The forecast for the whole campaign, including what has been delivered."""
    reach: float
    """The expected number of users whom tonight's seeds engage, billed or not."""
    engagements_range: Sequence[float]
    """The 5th and 95th percentile of the engagements that tonight's seeds add."""


def bills(simulations: Simulations, measured: Sequence[Measurement]) -> list[Billing]:
    """Return each ad's expected bill and forecast. New cascades are simulated unless `measured` has kept enough."""
    problem = simulations.problem
    seeds = [measurement.seeds for measurement in measured]
    engagements = [measurement.engagements for measurement in measured]
    trials = [trial for group in problem.groups if (trial := _trial(simulations, measured, group))]
    # A race starts all seeds together and so has no seedless baseline. What is in flight needs separate runs.
    unhired_trials = [
        replace(trial, seeds=[Seeds()] * len(seeds), stream=("unhired",))
        for trial in trials
        if problem.races(trial.group) and problem.has_pending(trial.group)
    ]
    sizes_apart = {(a,): simulations.size((a,), engagements) for group in problem.rival_groups for a in group}
    apart_trials = [Trial(ad, seeds, BILL_RUNS.runs(ad, size), size, ("apart",)) for ad, size in sizes_apart.items()]
    fresh, unhired, apart = simulations.run(trials, unhired_trials, apart_trials)
    billings = []
    for a, measurement in enumerate(measured):
        campaigns = fresh[a].campaigns() if a in fresh else measurement.campaigns
        assert campaigns is not None
        if a in unhired:
            campaigns = _paired(campaigns, unhired[a])
        lost_to_rivals = max(apart[a].at().revenue - measurement.revenue, 0.0) if a in apart else None
        billings.append(bill_of(measurement, campaigns, lost_to_rivals))
    return billings


def bill_of(measured: Measurement, campaigns: Campaigns, lost_to_rivals: float | None = None) -> Billing:
    """Return an ad's expected bill, chance of exceeding its budget, and percentiles, over simulated `campaigns`."""
    ad = measured.ad
    sizes = campaigns.sizes
    added = sizes - campaigns.sizes_without_seeds
    # A control variate needs a known mean, and the measured mean holds only at the estimated strength and acceptance.
    luck = campaigns.controls if ad.scenarios.in_doubt else sizes - measured.engagements - ad.in_flight
    luck_of_seeds = campaigns.controls if ad.scenarios.in_doubt else added - measured.engagements

    def bills_for(engagements: Array, budget: float, incentives: Array) -> Array:
        return np.asarray(billed(np.full(1, ad.cpe), engagements, np.full(1, budget), incentives))

    with_seeds = bills_for(sizes, ad.budget_left, campaigns.incentives)
    without_seeds = bills_for(campaigns.sizes_without_seeds, ad.budget_left, np.zeros(1))
    billable = max(_mean(with_seeds - without_seeds, luck_of_seeds), 0.0)
    engagements = ad.delivery.engagements + sizes
    whole_bills = bills_for(engagements, ad.advertiser.budget, ad.delivery.paid + campaigns.incentives)
    payments = ad.spent + ad.cpe * sizes + campaigns.incentives
    overrun_chance = float(np.mean(payments > ad.advertiser.budget * (1 + _ROUNDING)))
    low, median, high = _percentiles(ad.cpe * np.maximum(added, 0) + campaigns.incentives)
    return Billing(
        bill=Bill(billable, overrun_chance, low, median, high, lost_to_rivals),
        forecast=Forecast(_mean(engagements, luck), _mean(whole_bills, luck), *_percentiles(payments)),
        reach=measured.engagements + max(campaigns.unbilled, 0.0),
        engagements_range=_percentiles(np.maximum(added, 0))[::2],
    )


def _trial(simulations: Simulations, measured: Sequence[Measurement], group: Group) -> Trial | None:
    """Return a request to simulate a group of ads for their bills, or None if the runs kept in `measured` suffice.

    They suffice if they are at least a quarter of the number wanted, and the group has no pending engagements and no
    uncertain parameter, such as its strength.
    """
    problem = simulations.problem
    size = max(simulations.size(group, [measurement.engagements for measurement in measured]), 1)
    runs = BILL_RUNS.runs(group, size)
    kept = measured[group[0]].campaigns
    if problem.in_doubt(group):
        runs = min(BILL_RUNS_IN_DOUBT.runs(group, size), max(_WORST_ENGAGEMENTS / problem.users, BILL_RUNS.fewest))
    elif kept and len(kept.sizes) >= runs / 4 and not problem.has_pending(group):
        return None
    seeds = [measurement.seeds for measurement in measured]
    scenarios = {a: problem.ads[a].scenarios for a in group}
    return Trial(group, seeds, runs, size, ("bill",), kept_runs=np.inf, scenarios=scenarios)


def _paired(campaigns: Campaigns, unhired: Estimate) -> Campaigns:
    """Return `campaigns` with a baseline (`sizes_without_seeds`) from `unhired`, a simulation with no new seeds.

    The two simulations' runs are matched by rank, largest with largest. `unbilled` becomes net of the baseline's.
    """
    without_seeds = np.empty(len(campaigns.sizes))
    ranked = np.sort(np.resize(unhired.cascades.sizes[:, 0], len(without_seeds)))
    without_seeds[np.argsort(campaigns.sizes, kind="stable")] = ranked
    return campaigns._replace(sizes_without_seeds=without_seeds, unbilled=campaigns.unbilled - unhired.unbilled[0])


def _mean(values: Array, luck: Array) -> float:
    """Estimate the mean of `values`, one for each simulated run, with `luck` as a control variate.

    `luck` has expectation zero and correlates with the run's size, so this is far more precise than the plain mean.
    """
    centred = luck - luck.mean()
    slope = np.mean(centred * values) / np.mean(centred**2) if np.ptp(luck) > 1e-9 else 0.0
    return float(np.clip(values.mean() - slope * luck.mean(), values.min(), values.max()))


def _percentiles(values: Array) -> list[float]:
    return list(np.percentile(values, [5, 50, 95], method="inverted_cdf").tolist())
