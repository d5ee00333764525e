"""The certificate by simulation, which runs each list forwards, and rivals' lists together in a race.

A *steering* check is a rough simulation after which a list is cut or filled. A *test* certifies it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.billing import runs_to_keep
from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.certificates.interface import DOUBT, Certificate, Check, Leeway
from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.measurement import Basis, Measurement
from revmax_spark.allocation.simulations import Estimate, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Group
from revmax_spark.model.samples import Pool
from revmax_spark.progress import log

_LENGTHS = 48  # Prefix lengths that a test measures. Far from a list's end, where no cut falls, they lie 20% apart.
_HELD_OUT_PRECISION = 0.02  # One steering check, and the cut or refill after it, corrects an error of this size.
_RIVALS_STEERING = (1 / 16, 1 / 16, 1 / 8, 1 / 2)
"""Rivals move each other's payments, so they get further steering checks, each with this share of a test's runs."""


def _cutting_lengths(length: int, committed: int) -> Array:
    """Return the prefix lengths that a test measures besides the whole list: all near its end, and ever fewer before.

    None is shorter than the `committed` seeds, which cannot be cut.
    """
    sparse = np.geomspace(1, length - committed + 1, _LENGTHS).round().astype(np.int64) - 1
    dense = np.arange(min(_LENGTHS // 2, length - committed) + 1)
    seeds_removed = np.setdiff1d(np.union1d(sparse, dense), [0])
    return length - seeds_removed[::-1]


@dataclass(frozen=True)
class SimulatedCertificate(Certificate):
    """Tests lists on simulated runs, after steering checks that correct them and show how many runs a test needs."""

    basis = Basis.SIMULATION

    @property
    def held_out_precision(self) -> float:
        return max(_HELD_OUT_PRECISION, self.sizes.options.tolerance)

    def first_check(self, group: Group) -> Check:
        return Check(group, -1 - len(_RIVALS_STEERING) if len(group) > 1 else -1)

    def leeways(self, drafts: Sequence[Draft], check: Check) -> Mapping[int, Leeway]:
        if drafts[check.group[0]].measured is None:
            return {a: Leeway(self.sizes.tolerance(a, drafts[a].budget) * drafts[a].budget, 0) for a in check.group}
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

    def judge(
        self, simulations: Simulations, drafts: Sequence[Draft], groups: Sequence[Group]
    ) -> Mapping[int, Measurement]:
        drafts = list(drafts)
        for number in (-1, 0):  # The first pass only tells how many runs the second needs.
            trials = [self._trial(simulations, drafts, Check(group, number)) for group in groups]
            trials = [replace(trial, stream=("judge", number), lengths=(), kept_runs=0) for trial in trials]
            for a, estimate in simulations.run(trials)[0].items():
                drafts[a] = drafts[a].updated(estimate.at(-1, self.first_risk))
        return {a: drafts[a].measurement for group in groups for a in group}

    def first_test_pools(self, drafts: Sequence[Draft] = ()) -> list[Pool]:
        return []

    def _trial(self, simulations: Simulations, drafts: Sequence[Draft], check: Check) -> Trial:
        """Return the request for the runs that a check needs, sized from the latest measurement if there is one."""
        group = check.group
        seeds = [draft.seeds for draft in drafts]
        stream = ("certificate", check.number)
        if drafts[group[0]].measured is None:
            size = simulations.size(group, [draft.engagements for draft in drafts])
            return Trial(group, seeds, self.sizes.first_runs(max(size, 1) / len(group)), size, stream)
        size = sum(drafts[a].measurement.run_size for a in group)
        runs = self.sizes.test_runs(drafts, group, self.risk(check), check.closer)
        if check.steers:
            runs = max(_RIVALS_STEERING[check.number] * runs, self.sizes.first_runs(max(size, 1) / len(group)) / 2)
            return Trial(group, seeds, runs, size, stream)
        lengths = _cutting_lengths(len(seeds[group[0]]), len(self.problem.ads[group[0]].committed))
        kept_runs = runs_to_keep(self.problem, group, size, len(lengths) + 1)
        return Trial(group, seeds, runs, size, stream, lengths, kept_runs)
