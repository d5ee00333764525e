"""The certificate by simulation: fresh runs of each list, or of each group of rivals together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.billing import runs_to_keep
from revmax_spark.allocation.certificates.fitting import Fitting, roughly_measured, small_payments
from revmax_spark.allocation.certificates.interface import RETEST_GROWTH, Lists
from revmax_spark.allocation.certificates.simulated_sizes import SimulatedSizes
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.search.rounds import Draft
from revmax_spark.allocation.search.rules import Rule, open_accounts
from revmax_spark.allocation.search.surcharges import search_under_caps
from revmax_spark.allocation.simulations import Estimate, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Group
from revmax_spark.model.samples import Pool
from revmax_spark.progress import log

_LENGTHS = 48  # Far from the end of a list they lie a fifth apart, and no cut falls there.
_REPLANS = 2  # They add 0.7% to the bill of capped rivals on Epinions.
_FEWEST_SEEDS_TO_SCALE = 8  # What became of fewer says little about the seeds that would replace them.


def _lengths(length: int, committed: int) -> Array:
    """Where a list may be cut: at every one of its last seeds, and ever more sparsely before them."""
    removed = np.geomspace(1, length - committed + 1, _LENGTHS).round().astype(np.int64) - 1
    dense = np.arange(min(_LENGTHS // 2, length - committed) + 1)
    return (length - np.unique(np.concatenate([removed, dense]))[::-1])[:-1]


@dataclass(frozen=True)
class Runs:
    """What fresh runs say of one list."""

    estimate: Estimate
    risk: float

    @property
    def _columns(self) -> Array:
        return np.flatnonzero(self.estimate.lengths >= len(self.estimate.ad.committed))

    def whole(self) -> Measurement:
        return self.estimate.at(-1, self.risk)

    def shortest(self) -> Measurement:
        return self.estimate.at(self._columns[0], self.risk)

    def longest_within(self, budget: float) -> Measurement:
        kept = self.shortest()
        for column in self._columns:
            if (longer := self.estimate.at(column, self.risk)).payment_high > budget:
                break
            kept = longer
        return kept


@dataclass(frozen=True)
class SimulatedCertificate(SimulatedSizes):
    basis = Basis.SIMULATION

    def opening(self, rule: Rule) -> tuple[Rule, Array]:
        accounts = open_accounts(self.problem)
        budgets = accounts["budget"]
        tolerances = np.array([self.tolerance(a, budget) for a, budget in enumerate(budgets)])
        accounts["limit"] = budgets * (1 - tolerances)
        accounts["full"] = accounts["limit"] - tolerances * budgets / 2
        return replace(rule, small_payments=small_payments(self, budgets.tolist())), accounts

    def calibrated(self, draft: Draft, simulations: Simulations) -> Draft:
        """RR sets credit a shared user to the rival who chose first, and the race to the one who arrives first.

        So each rival's charges are scaled to what the race gave it, and the search is made again.
        """
        problem, plan, factors = self.problem, draft.selection, np.ones(len(self.problem.ads))
        budgets = [ad.budget_free for ad in problem.ads]
        for _ in range(_REPLANS if problem.rival_groups and self.passes_are_cheap else 0):
            lists = Lists(plan.seeds, budgets, plan.engagements)
            for a, raced in roughly_measured(self, simulations, lists, problem.rival_groups, 0).known.items():
                if plan.engagements[a] > 0 and len(plan.seeds[a]) >= _FEWEST_SEEDS_TO_SCALE:
                    factors[a] *= np.clip(raced.at().engagements / plan.engagements[a], 0.5, 2)
            rule = replace(plan.rule, surcharges=(), charge_factors=factors.tolist())
            plan = search_under_caps(draft.sample, problem, *self.opening(rule))
        return replace(draft, selection=plan)

    def fitted(self, lists: Lists, draft: Draft, simulations: Simulations) -> Lists:
        return Fitting(self, simulations, draft.sample, draft.selection.rule).fitted(lists)

    def test(
        self, lists: Lists, simulations: Simulations, groups: Sequence[Group], attempt: int, closer: Collection[Group]
    ) -> tuple[Lists, Mapping[int, Runs]]:
        trials, risks = [], dict[int, float]()
        for group in groups:
            races, size = self.problem.races(group), sum(lists.known[a].size for a in group)
            risk = self.retest_risk if attempt and not races else self.first_risk(group) / 2**attempt
            runs = self.test_runs(lists, lists.known, group, risk)
            if group in closer:
                runs = max(runs, min(RETEST_GROWTH * runs, 2 * self.most_runs(group, size)))
            lengths = _lengths(len(lists.seeds[group[0]]), len(self.problem.ads[group[0]].committed))
            kept = runs_to_keep(self.problem, group, size, len(lengths) + 1)
            trials.append(Trial(group, lists.seeds, runs, size, ("certificate", attempt), lengths, kept))
            risks |= dict.fromkeys(group, risk)
        log.info("Certifying on %s simulated campaigns", f"{sum(each.runs * len(each.group) for each in trials):,.0f}")
        (found,) = simulations.run(trials)
        return replace(lists, known={**lists.known, **found}), {a: Runs(found[a], risks[a]) for a in found}

    def judge(self, lists: Lists, simulations: Simulations, groups: Sequence[Group]) -> Mapping[int, Measurement]:
        known = roughly_measured(self, simulations, lists, groups, "judge").known
        sizes = {group: sum(known[a].size for a in group) for group in groups}
        trials = [
            Trial(g, lists.seeds, self.test_runs(lists, known, g, self.risk), sizes[g], ("judge",)) for g in groups
        ]
        return {a: own.at(-1, self.risk) for a, own in simulations.run(trials)[0].items()}

    def bounding_pools(self, lists: Lists, draft: Draft) -> tuple[Sequence[Pool], float]:
        return draft.sample.ranking, self.risk / len(draft.history)
