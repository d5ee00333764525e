"""Testing that seed lists fit their budgets by simulating cascades. Rivals' ads spread in the same simulation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.certificates.interface import DOUBT, Certificate, Check, Leeway
from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.measurement import Basis
from revmax_spark.allocation.simulations import Estimate, Simulations, Trial
from revmax_spark.allocation.sizing import BILL_RUNS
from revmax_spark.model.problem import Group
from revmax_spark.progress import log

_LENGTHS = 64  # Prefix lengths that a test measures: all near a list's end, where the cut falls, and ever fewer before.
_KEPT_ENTRIES = 1 << 23  # Runs times lengths that a test keeps for all ads' bills together, which takes 200 MB.
_HELD_OUT_PRECISION = 0.02  # One steering check, and the cut or refill after it, corrects an error of this size.
_RIVALS_STEERING = (1 / 16, 1 / 16, 1 / 8, 1 / 2)
"""Rivals move each other's payments, so they get further steering checks, each with this share of a test's runs."""


@dataclass(frozen=True)
class SimulatedCertificate(Certificate):
    """Tests seed lists on simulated cascades, after pilot simulations (steering checks) adjust the lists.

    The pilots also tell how many cascades the test needs.
    """

    basis = Basis.SIMULATION

    @property
    def held_out_precision(self) -> float:
        return max(_HELD_OUT_PRECISION, self.sizes.options.tolerance)

    def first_check(self, group: Group) -> Check:
        return Check(group, -1 - len(_RIVALS_STEERING) if len(group) > 1 else -1)

    def leeways(self, drafts: Sequence[Draft], check: Check) -> Mapping[int, Leeway]:
        if drafts[check.group[0]].measured is None:
            return {a: Leeway(self.slack(a, drafts[a]), 0) for a in check.group}
        risk = self.risk(check)
        runs = self.sizes.test_runs(drafts, check.group, risk, check.closer)
        leeways = {}
        for a in check.group:
            latest = drafts[a].measurement
            noise = latest.ad.cpe * latest.deviation
            margin = standard_errors(risk) * noise / math.sqrt(runs)
            leeways[a] = Leeway(margin, DOUBT * noise * math.sqrt(1 / runs + 1 / latest.trials))
        return leeways

    def measure(
        self, simulations: Simulations, drafts: Sequence[Draft], checks: Sequence[Check]
    ) -> Mapping[int, Estimate]:
        trials = [self._trial(simulations, drafts, check) for check in checks]
        if not all(check.steers for check in checks):
            runs = sum(trial.runs * len(trial.group) for trial in trials)
            log.info("Certifying on %s simulated campaigns", f"{runs:,.0f}")
        return simulations.run(trials)[0]

    def _trial(self, simulations: Simulations, drafts: Sequence[Draft], check: Check) -> Trial:
        """Return the simulation to run for a check. Its number of runs follows from the last measurement, if any."""
        group = check.group
        seeds = [draft.seeds for draft in drafts]
        stream = ("judge" if self.is_judge else "certificate", check.number)
        if drafts[group[0]].measured is None:
            size = simulations.size(group, [draft.engagements for draft in drafts])
            return Trial(group, seeds, self.sizes.steering_runs.runs(group, size), size, stream)
        size = sum(drafts[a].measurement.run_size for a in group)
        runs = self.sizes.test_runs(drafts, group, self.risk(check), check.closer)
        if check.steers:
            runs = max(_RIVALS_STEERING[check.number] * runs, self.sizes.steering_runs.runs(group, size) / 2)
            return Trial(group, seeds, runs, size, stream)
        first = drafts[group[0]]
        removed = np.geomspace(1, len(first.seeds) - len(first.ad.committed) + 1, _LENGTHS).round().astype(np.int64) - 1
        lengths = len(first.seeds) - np.setdiff1d(removed, [0])[::-1]
        kept_runs = min(_KEPT_ENTRIES / (len(lengths) + 1) / len(drafts), BILL_RUNS.most)
        return Trial(group, seeds, runs, size, stream, lengths, 0 if self.problem.in_doubt(group) else kept_runs)
