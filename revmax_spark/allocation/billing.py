"""What one real campaign is billed: its engagements, up to what the budget leaves after the incentives.

A *run* is one simulated campaign. An ad is *in doubt* if its strength or acceptance is not known yet, and its runs then
take turns through scenarios for them. *In flight* are the engagements that earlier nights have yet to bring. A *trial*
is a request for runs, and a *pass* is one job of trials.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.outcomes import SimulatedCampaigns
from revmax_spark.allocation.simulations import Effort, Estimate, Simulations, Trial
from revmax_spark.allocation.sizing import sample_size
from revmax_spark.model.arrays import Array
from revmax_spark.model.bill import billed
from revmax_spark.model.figures import Bill, Forecast
from revmax_spark.model.problem import Group, Problem, Seeds

_FIRST_PASS = Effort(1 << 22, 192, 20_000)  # Enough for a 5th percentile, and on a small graph for every figure.
_AMPLE_RUNS = 2048  # They give a chance to a percentage point.
_CHEAP_WORK = 1 << 19  # Engagements that take a hundredth of a second, and are spent even beyond ample runs.
_BOTH_PASSES = Effort(1 << 26, 0, 200_000)  # A quarter of what a certificate may take.
_RIVALS_APART = Effort(1 << 23, 192, 20_000)  # A loss to rivals is a difference, so it gets twice the work.
_ERROR = 0.0025  # The standard error aimed at, as a share of the bill. It is half the default tolerance.
_ERROR_IN_DOUBT = 0.01  # A few dozen scenarios allow no better.
_WORTH_A_SECOND_PASS = 1.75  # Fewer times the runs would not even take a quarter off the error.
_WORST_FIRST_PASS = 1 << 30  # Engagements, should a strong ad reach everybody. The second pass knows the true size.
_KEPT_ENTRIES = 1 << 23  # Runs times lengths that a test may keep for all ads together, which takes 200 MB.
_ROUNDING = 1e-12  # A payment that meets its budget but for rounding is no overrun.


@dataclass(frozen=True)
class Billing:
    """What the simulated campaigns say about one ad's invoice."""

    bill: Bill
    """The bill for tonight's seeds. Sampling error may leave its `billable` a little above the revenue."""
    forecast: Forecast
    """The forecast for the whole campaign, including what has been delivered."""
    reach: float
    """The expected number of users whom tonight's seeds engage, billed or not."""
    engagements_range: Sequence[float]
    """The 5th and 95th percentile of the engagements that tonight's seeds add."""

    def reported(self, measured: Measurement, strength_spread: float) -> Bill:
        """Return the bill, with `billable` no higher than the revenue unless the ad's strength may vary."""
        return self.bill if strength_spread else replace(self.bill, billable=min(self.bill.billable, measured.revenue))


def bills(simulations: Simulations, measured: Sequence[Measurement], arcs: int) -> list[Billing]:
    """Estimate each ad's bill, from the certificate's own runs where it kept enough, and else from new ones.

    New runs take turns through the scenarios, so they allow for what is not known about an ad.
    """
    problem = simulations.problem
    trials = _first_trials(simulations, measured, arcs)
    kept = _kept_by_certificate(measured, trials)
    no_seeds = [Seeds()] * len(measured)
    first, unhired, apart = simulations.run(
        [trial for trial in trials if not kept.keys() >= set(trial.group)],
        [
            replace(trial, seeds=no_seeds, stream=("unhired",))
            for trial in trials
            if problem.races(trial.group) and problem.has_pending(trial.group)
        ],
        apart_trials(simulations, measured),
    )
    first = kept | first
    campaigns = {a: SimulatedCampaigns.of(measured[a], runs, unhired.get(a)) for a, runs in first.items()}
    second_trials = [second for trial in trials if (second := _second_trial(trial, first, campaigns))]
    for a, runs in simulations.run(second_trials)[0].items():
        campaigns[a] += SimulatedCampaigns.of(measured[a], runs, unhired.get(a))
    losses = losses_to_rivals(measured, apart)
    return [bill_of(campaigns[a], losses.get(a)) for a in range(len(measured))]


def bill_of(campaigns: SimulatedCampaigns, lost_to_rivals: float | None = None) -> Billing:
    """Return an ad's expected bill, chance of an overrun and percentiles, from the bill of each simulated campaign."""
    ad = campaigns.measured.ad
    payments = ad.spent + ad.cpe * campaigns.sizes + campaigns.incentives
    overrun_chance = float(np.mean(payments > ad.advertiser.budget * (1 + _ROUNDING)))
    engagements = ad.delivery.engagements + campaigns.mean(campaigns.sizes)
    with_seeds = _billed(ad.cpe, campaigns.sizes, ad.budget_left, campaigns.incentives)
    without_seeds = _billed(ad.cpe, campaigns.sizes_without_seeds, ad.budget_left, np.zeros(1))
    billable = max(campaigns.mean_added(with_seeds - without_seeds), 0.0)
    low, median, high = _percentiles(ad.cpe * campaigns.added + campaigns.incentives)
    return Billing(
        bill=Bill(billable, overrun_chance, low, median, high, lost_to_rivals),
        forecast=Forecast(engagements, campaigns.mean(_whole_bills(campaigns)), *_percentiles(payments)),
        reach=campaigns.measured.engagements + campaigns.unbilled,
        engagements_range=_percentiles(campaigns.added)[::2],
    )


def apart_trials(simulations: Simulations, measured: Sequence[Measurement]) -> list[Trial]:
    """Return requests to simulate each rival's seeds alone, with no other ad in the race."""
    seeds = [measurement.seeds for measurement in measured]
    trials = []
    for group in simulations.problem.rival_groups:
        for a in group:
            size = simulations.size((a,), {a: measured[a].engagements})
            trials.append(Trial((a,), seeds, _RIVALS_APART.runs((a,), size), size, ("apart",)))
    return trials


def losses_to_rivals(measured: Sequence[Measurement], apart: Mapping[int, Estimate]) -> dict[int, float]:
    """Return the revenue that each ad loses to its rivals. `apart` has its estimate with no other ad in the race."""
    return {a: max(alone.at().revenue - measured[a].revenue, 0.0) for a, alone in apart.items()}


def runs_to_keep(problem: Problem, group: Group, size: float, lengths: int) -> float:
    """Return how many of the certificate's runs to keep one by one, so that the bill need not simulate again.

    `size` users engage in a run, and it measures `lengths` prefixes. None is kept if the bill needs scenarios or
    engagements in flight, or if memory allows too few.
    """
    if problem.in_doubt(group) or problem.has_pending(group):
        return 0
    runs = min(_KEPT_ENTRIES / lengths / len(problem.ads), _FIRST_PASS.most)
    return runs if _are_enough(runs, group, size) else 0


def _percentiles(values: Array) -> list[float]:
    """Return the 5th, 50th and 95th percentile."""
    return list(np.percentile(values, [5, 50, 95], method="inverted_cdf").tolist())


def _billed(cpe: float, sizes: Array, budget: float, incentives: Array) -> Array:
    return np.asarray(billed(np.full(1, cpe), sizes, np.full(1, budget), incentives))


def _whole_bills(campaigns: SimulatedCampaigns) -> Array:
    """Return each run's bill for the whole campaign, with what has been delivered."""
    ad = campaigns.measured.ad
    engagements = ad.delivery.engagements + campaigns.sizes
    return _billed(ad.cpe, engagements, ad.advertiser.budget, ad.delivery.paid + campaigns.incentives)


def _are_enough(runs: float, group: Group, size: float) -> bool:
    """Say whether `runs` kept by the certificate can stand in for the bill's first pass: a quarter as many will do."""
    return runs >= _FIRST_PASS.runs(group, size) / 4


def _kept_by_certificate(measured: Sequence[Measurement], trials: Sequence[Trial]) -> dict[int, Estimate]:
    """Return an estimate from the certificate's own runs, for each ad of which it kept enough to bill from."""
    kept = {}
    for trial in trials:
        for a in trial.group:
            cascades = measured[a].cascades
            if cascades and _are_enough(len(cascades.sizes), trial.group, trial.size):
                seeds = measured[a].seeds
                kept[a] = Estimate.of(measured[a].ad, seeds, np.array([len(seeds)]), cascades)
    return kept


def _first_trials(simulations: Simulations, measured: Sequence[Measurement], arcs: int) -> list[Trial]:
    """Return the bill's first request for runs, for each group.

    On a large graph, where building a table for another pass is slow, it asks for more.
    """
    problem = simulations.problem
    seeds = [measurement.seeds for measurement in measured]
    engagements = [measurement.engagements for measurement in measured]
    scenarios = {a: ad.scenarios for a, ad in enumerate(problem.ads)}
    table_work = arcs * len(problem.diffusions) / len(measured) / 2
    effort = _FIRST_PASS._replace(work=min(max(table_work, _FIRST_PASS.work), _BOTH_PASSES.work))
    trials = []
    for group in problem.groups:
        size = max(simulations.size(group, engagements), 1)
        runs = min(effort.runs(group, size), max(_AMPLE_RUNS, _CHEAP_WORK * len(group) / size))
        if problem.in_doubt(group):
            runs = min(runs, max(_WORST_FIRST_PASS / problem.users, _FIRST_PASS.fewest))
        trials.append(Trial(group, seeds, runs, size, ("bill",), kept_runs=np.inf, scenarios=scenarios))
    return trials


def _second_trial(
    trial: Trial, first: Mapping[int, Estimate], campaigns: Mapping[int, SimulatedCampaigns]
) -> Trial | None:
    """Return a request for the further runs that a group's bills need, or None if too few to be worth a job."""
    size = sum(first[a].size for a in trial.group)
    runs_done = len(campaigns[trial.group[0]].sizes)
    runs_needed = max(_runs_needed(campaigns[a], cost=max(size, 1) / len(trial.group)) for a in trial.group)
    if runs_needed <= _WORTH_A_SECOND_PASS * runs_done:
        return None
    return replace(trial, runs=runs_needed - runs_done, size=size, stream=("bill", "more"))


def _runs_needed(campaigns: SimulatedCampaigns, cost: float) -> float:
    """Return how many runs estimate the whole campaign's bill precisely enough, if each costs `cost` engagements."""
    whole_bills = campaigns.steadied(_whole_bills(campaigns))
    if whole_bills.mean() <= 0:
        return 0.0
    error = _ERROR_IN_DOUBT if campaigns.measured.ad.scenarios.in_doubt else _ERROR
    return sample_size(
        float(whole_bills.std() / whole_bills.mean()), error, cost, free=Effort(0, 0, 0), limit=_BOTH_PASSES
    )
