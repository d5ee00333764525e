"""What one real campaign is billed: its engagements, up to what the budget leaves after the incentives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.measurement import Measurement
from revmax_spark.allocation.outcomes import Outcomes
from revmax_spark.allocation.simulations import Effort, Estimate, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.bill import billed
from revmax_spark.model.figures import Bill, Forecast
from revmax_spark.model.problem import Group, Problem, Seeds

_FIRST = Effort(1 << 22, 192, 20_000)  # Enough for a 5th percentile, and on a small graph for all.
_MOST = Effort(1 << 26, 0, 200_000)  # A quarter of what a certificate may take.
_APART = Effort(1 << 23, 192, 20_000)
_ERROR, _GOOD_ENOUGH = 0.0025, 0.0033
"""The relative standard error aimed at, and the one that is not worth a second pass."""
_ERROR_IN_DOUBT = 0.01  # A few dozen scenarios allow no better.
_WORST_FIRST_PASS = 1 << 30  # Engagements, if a strong ad should reach everybody. The second pass knows the size.
_KEPT_ENTRIES = 1 << 23  # Runs times lengths, of all ads together: 200 MB.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Billing:
    bill: Bill
    """As computed, so sampling error may leave `billable` a little above the revenue."""
    forecast: Forecast
    reach: float
    engagements_range: Sequence[float]
    """The 5th and 95th percentile of what tonight's seeds add."""

    def reported(self, measured: Measurement, strength_spread: float) -> Bill:
        """Only a spread of strengths can truly bill more than the revenue, which is at the estimate."""
        return self.bill if strength_spread else replace(self.bill, billable=min(self.bill.billable, measured.revenue))


def percentiles(values: Array) -> list[float]:
    """The 5th, 50th and 95th."""
    return list(np.percentile(values, [5, 50, 95], method="inverted_cdf").tolist())


def _billed(cpe: float, sizes: Array, budget: float, incentives: Array) -> Array:
    return np.asarray(billed(np.full(1, cpe), sizes, np.full(1, budget), incentives))


def _whole_bills(runs: Outcomes) -> Array:
    ad, done = runs.measured.ad, runs.measured.ad.delivery
    return _billed(ad.cpe, done.engagements + runs.sizes, ad.advertiser.budget, done.paid + runs.incentives)


def bill_of(runs: Outcomes, lost_to_rivals: float | None = None) -> Billing:
    measured, ad = runs.measured, runs.measured.ad
    payments = ad.spent + ad.cpe * runs.sizes + runs.incentives
    overrun = float(np.mean(payments > ad.advertiser.budget * (1 + _ROUNDING)))
    engagements = ad.delivery.engagements + runs.mean(runs.sizes)
    forecast = Forecast(engagements, runs.mean(_whole_bills(runs)), *percentiles(payments))
    without = _billed(ad.cpe, runs.before, ad.budget_left, np.zeros(1))
    billable = max(runs.mean_added(_billed(ad.cpe, runs.sizes, ad.budget_left, runs.incentives) - without), 0.0)
    low, median, high = percentiles(ad.cpe * runs.added + runs.incentives)
    return Billing(
        Bill(billable, overrun, low, median, high, lost_to_rivals),
        forecast,
        measured.engagements + runs.unbilled,
        percentiles(runs.added)[::2],
    )


def _runs_needed(runs: Outcomes) -> float:
    bills = runs.steadied(_whole_bills(runs))
    error = _ERROR_IN_DOUBT if runs.measured.ad.scenarios.in_doubt else _ERROR
    return float(bills.var() / (error * bills.mean()) ** 2) if bills.mean() > 0 else 0.0


def apart_trials(simulations: Simulations, measured: Sequence[Measurement]) -> list[Trial]:
    """Each rival with the graph to itself."""
    seeds, engagements = [each.seeds for each in measured], [each.engagements for each in measured]
    sizes = {a: simulations.size((a,), engagements) for group in simulations.problem.rival_groups for a in group}
    return [Trial((a,), seeds, _APART.runs((a,), size), size, ("apart",)) for a, size in sizes.items()]


def losses_to_rivals(measured: Sequence[Measurement], apart: Mapping[int, Estimate]) -> dict[int, float]:
    return {a: max(alone.at().revenue - measured[a].revenue, 0.0) for a, alone in apart.items()}


def runs_to_keep(problem: Problem, group: Group, size: float, lengths: int) -> float:
    """How many of a certificate's runs can serve the bill too. They are at the estimates, so none if there is doubt."""
    if problem.in_doubt(group) or problem.has_pending(group):
        return 0
    most = min(_KEPT_ENTRIES / lengths / len(problem.ads), _FIRST.most)
    return most if _are_enough(most, group, size) else 0


def _are_enough(runs: float, group: Group, size: float) -> bool:
    """Percentiles that are twice as rough are not worth building a table again."""
    return runs >= _FIRST.runs(group, size) / 4


def _kept(measured: Sequence[Measurement], trial: Trial) -> dict[int, Estimate]:
    return {
        a: Estimate.of(own.ad, own.seeds, np.array([len(own.seeds)]), own.cascades)
        for a in trial.group
        if (own := measured[a]).cascades and _are_enough(len(own.cascades.sizes), trial.group, trial.size)
    }


def _first_trials(simulations: Simulations, measured: Sequence[Measurement], arcs: int) -> list[Trial]:
    """Where every table is dear to build, they are long enough to need no second pass."""
    problem, engagements = simulations.problem, [each.engagements for each in measured]
    seeds, scenarios = [each.seeds for each in measured], {a: ad.scenarios for a, ad in enumerate(problem.ads)}
    work = min(arcs * len(problem.diffusions) / len(measured) / 2, _MOST.work)
    effort, trials = _FIRST._replace(work=max(_FIRST.work, work)), []
    for group in problem.groups:
        runs = effort.runs(group, size := max(simulations.size(group, engagements), 1))
        if problem.in_doubt(group):
            runs = min(runs, max(_WORST_FIRST_PASS / problem.users, _FIRST.fewest))
        trials.append(Trial(group, seeds, runs, size, ("bill",), kept_runs=np.inf, scenarios=scenarios))
    return trials


def _second_trial(trial: Trial, first: Mapping[int, Estimate], outcomes: Mapping[int, Outcomes]) -> Trial | None:
    size, runs = sum(first[a].size for a in trial.group), len(outcomes[trial.group[0]].sizes)
    needed = min(max(_runs_needed(outcomes[a]) for a in trial.group), _MOST.runs(trial.group, size))
    enough = needed * (_ERROR / _GOOD_ENOUGH) ** 2 <= runs
    return None if enough else replace(trial, runs=needed - runs, size=size, stream=("bill", "more"))


def bills(simulations: Simulations, measured: Sequence[Measurement], arcs: int) -> list[Billing]:
    """From the certificate's runs or new ones, which allow for what is not known, to a quarter of a percent."""
    problem, trials = simulations.problem, _first_trials(simulations, measured, arcs)
    unhired = [
        replace(trial, seeds=[Seeds()] * len(measured), stream=("unhired",))
        for trial in trials
        if problem.races(trial.group) and problem.has_pending(trial.group)
    ]
    kept = {a: own for trial in trials for a, own in _kept(measured, trial).items()}
    fresh = [trial for trial in trials if not kept.keys() >= set(trial.group)]
    first, without, apart = simulations.run(fresh, unhired, apart_trials(simulations, measured))
    first = kept | first
    outcomes = {a: Outcomes.of(measured[a], found, without.get(a)) for a, found in first.items()}
    more = [second for trial in trials if (second := _second_trial(trial, first, outcomes))]
    for a, found in simulations.run(more)[0].items():
        outcomes[a] += Outcomes.of(measured[a], found, without.get(a))
    losses = losses_to_rivals(measured, apart)
    return [bill_of(outcomes[a], losses.get(a)) for a in range(len(measured))]
