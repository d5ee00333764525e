"""Pacing a seed list: on a night before a campaign's last, keeping only the seeds to hire tonight.

`nights/pacing.py` gives tonight's share of the budget. The seeds of largest spread go first, since their outcome is the
least certain and later nights can still make up for it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from revmax_spark.allocation.drafts import Draft
from revmax_spark.allocation.nights.pacing import pace_of
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.allocation.sizing import CAUTION_RUNS
from revmax_spark.model.arrays import Array

_ROOM_FOR_FIRST_SEED = 1.25  # So that the margin does not cut the one large seed that a night may have.
_OVERRUN = 1.2  # Estimates here are rough, so a list may cost this factor of its budget, for `fit_and_certify` to cut.
_CAUTIOUS_PERCENTILE = 90  # The whole budget should hold in nine campaigns of ten, whatever is not known yet.
_LEAST_CAUTIOUS_PART = 0.25  # This share of tonight's budget is always used, since only hiring shows an ad's strength.


def tonights_part(drafts: Sequence[Draft], sample: RankedSample, simulations: Simulations) -> list[Draft]:
    """Return each draft with its budget lowered to tonight's share, and cut to the largest seeds that this buys.

    The cut is rough, and errs on the long side. The draft of a campaign on its last night is unchanged.
    """
    problem = simulations.problem
    early = [a for a, ad in enumerate(problem.ads) if pace_of(ad).tonight < 1]
    solo = {a: sample.spreads(problem.pool_of[a], drafts[a].seeds.users) for a in early}
    tonight = list(drafts)
    for a in early:
        tonight[a] = _largest_seeds(drafts[a], solo[a], _paced_budget(drafts[a]))
    for a, affordable in _affordable_under_doubt(simulations, tonight, early).items():
        paced = _paced_budget(drafts[a])
        tonight[a] = _largest_seeds(drafts[a], solo[a], min(max(affordable, _LEAST_CAUTIOUS_PART * paced), paced))
    return tonight


def _paced_budget(draft: Draft) -> float:
    """Return the money that a paced ad may spend tonight: its share of the budget that is neither spent nor in flight.

    If `max_seeds` ended the list, the share is of the list's payment instead, so that later nights can still hire.
    """
    pace = pace_of(draft.ad)
    if draft.stopped_by == "max_seeds" and pace.planned:
        return pace.tonight / pace.planned * min(draft.payment, draft.budget)
    return pace.tonight * draft.ad.budget_free


def _largest_seeds(draft: Draft, solo_engagements: Array, budget: float) -> Draft:
    """Return the draft cut to its committed seeds plus those of largest spread, costing a little more than `budget`.

    `solo_engagements` has each seed's spread alone. If no seed is committed, `budget` is raised to fit the largest
    seed, but never past the draft's own budget.
    """
    ad = draft.ad
    committed = len(ad.committed)
    order = np.append(np.arange(committed), committed + np.argsort(-solo_engagements[committed:], kind="stable"))
    seeds = draft.seeds[order]
    solo_engagements = solo_engagements[order] * seeds.acceptance
    if len(seeds) and not committed:
        first_payment = ad.cpe * solo_engagements[0] + seeds.expected_incentives[0]
        budget = min(max(budget, _ROOM_FOR_FIRST_SEED * float(first_payment)), draft.budget)
    # The seeds overlap, so each is credited with its share of what they bring together.
    engagements = solo_engagements * (draft.engagements / (solo_engagements.sum() or 1))
    payments = np.cumsum(ad.cpe * engagements + seeds.expected_incentives)
    length = max(int(np.searchsorted(payments, _OVERRUN * budget)) + 1, committed)
    stopped_by = "budget" if length < len(seeds) else draft.stopped_by
    kept_engagements = float(engagements[:length].sum())
    return replace(draft, seeds=seeds[:length], budget=budget, engagements=kept_engagements, stopped_by=stopped_by)


def _affordable_under_doubt(
    simulations: Simulations, drafts: Sequence[Draft], early: Sequence[int]
) -> dict[int, float]:
    """Return, by ad position, the most to spend tonight so that the total budget holds at 90th-percentile engagements.

    It covers the ads in `early` (those with later nights to come) that hire tonight. A group of rivals is left out
    unless such an ad in it has an uncertain parameter, such as its strength or its offers' acceptance rate.
    """
    ads = simulations.problem.ads
    seeds = [draft.seeds for draft in drafts]
    hiring = [a for a in early if drafts[a].engagements > 0]
    trials = []
    for group in simulations.problem.groups:
        if any(a in hiring and ads[a].scenarios.in_doubt for a in group):
            size = simulations.size(group, [draft.engagements for draft in drafts])
            runs = CAUTION_RUNS.runs(group, size)
            scenarios = {a: ads[a].scenarios for a in group}
            trials.append(Trial(group, seeds, runs, size, ("caution",), kept_runs=np.inf, scenarios=scenarios))
    affordable = {}
    for a, estimate in simulations.run(trials)[0].items():
        if a in hiring:
            ad = ads[a]
            draft = drafts[a]
            high = float(np.percentile(estimate.cascades.sizes[:, -1], _CAUTIOUS_PERCENTILE))
            # If all cascades come out `excess` times as large as expected, what is in flight leaves `free_then`, and
            # the list costs `payment_then`. Their ratio is the share of the list that is still affordable.
            excess = high / (ad.in_flight + draft.engagements)
            free_then = ad.budget_left - excess * ad.cpe * ad.in_flight
            payment_then = draft.payment + (excess - 1) * draft.revenue
            affordable[a] = free_then * draft.payment / (payment_then or 1)
    return affordable
