"""Bringing each seed list to its budget, by simulations that steer the search and are never reported."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.certificates.interface import Lists
from revmax_spark.allocation.certificates.simulated_sizes import SimulatedSizes
from revmax_spark.allocation.search.greedy import Room, top_up
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Rule
from revmax_spark.allocation.simulations import Simulations, Trial
from revmax_spark.model.problem import Group, Seeds

_DOUBT = 2.5  # Standard errors by which the certificate may differ from these runs.
_RACE_STEPS, _CHEAP_RACE_STEPS = (1 / 32, 1 / 8, 1 / 3), (1 / 16, 1 / 16, 1 / 8, 1 / 4, 1)
"""Each one's runs, as a share of the test's. Three add 0.2% to the bill of capped rivals on Epinions. Five add another
0.2% to their revenue, and to that of rivals with topics, for a fifth more time."""


def small_payments(sizes: SimulatedSizes, budgets: Sequence[float]) -> list[float]:
    """For each ad, the largest payment that counts as small. It always admits a user who engages nobody."""
    problem = sizes.problem
    return [
        max(sizes.tolerance(a, budget) * budget / 2, 1.5 * (problem.ads[a].cpe + min(problem.cheapest[a], budget)))
        for a, budget in enumerate(budgets)
    ]


def roughly_measured(
    sizes: SimulatedSizes,
    simulations: Simulations,
    lists: Lists,
    groups: Sequence[Group],
    name: object,
    share: float = 0,
) -> Lists:
    """With new estimates of these groups, from a `share` of the runs that a test would take, if that is given."""
    trials = []
    for group in groups:
        size = (
            sum(lists.known[a].size for a in group)
            if group[0] in lists.known
            else simulations.size(group, lists.engagements)
        )
        runs = sizes.rough.runs(group, size)
        if share:
            runs = max(runs / 2, share * sizes.test_runs(lists, lists.known, group, sizes.first_risk(group)))
        trials.append(Trial(group, lists.seeds, runs, size, ("steering", name)))
    return replace(lists, known={**lists.known, **simulations.run(trials)[0]})


@dataclass(frozen=True)
class Fitting:
    sizes: SimulatedSizes
    simulations: Simulations
    sample: RankedSample
    rule: Rule

    def fitted(self, lists: Lists) -> Lists:
        """Rivals' payments move each other, so they take several steps. One is enough for the others."""
        problem = self.sizes.problem
        lists = roughly_measured(self.sizes, self.simulations, lists, problem.groups, 0)
        steps = _CHEAP_RACE_STEPS if self.sizes.passes_are_cheap else _RACE_STEPS
        for step, share in enumerate(steps if problem.rival_groups else (), 1):
            lists = self._adjusted(lists, problem.rival_groups)
            lists = roughly_measured(self.sizes, self.simulations, lists, problem.rival_groups, step, share)
        return self._adjusted(lists, problem.groups)

    def _adjusted(self, lists: Lists, groups: Sequence[Group]) -> Lists:
        """Cut each list to safely below where the certificate will allow, and fill it up again.

        The filling adds 0.5% to the bill on Epinions, and 2.4% with small budgets and topics.
        """
        sizes, problem = self.sizes, self.sizes.problem
        seeds, stopped_by, rooms = list(lists.seeds), list(lists.stopped_by), {}
        small = small_payments(sizes, lists.budgets_tonight)
        for group in groups:
            risk = sizes.first_risk(group)
            runs = sizes.test_runs(lists, lists.known, group, risk)
            for a in group:
                ad, known = problem.ads[a], lists.known[a]
                found, noise = known.at(), ad.cpe * float(known.deviations[-1])
                doubt = _DOUBT * noise * math.sqrt(1 / runs + 1 / known.runs)
                safe = lists.budgets_tonight[a] - standard_errors(risk) * noise / math.sqrt(runs) - doubt
                keep = max(found.length_within(safe), len(ad.committed))
                seeds[a], stopped_by[a] = found.seeds[:keep], "budget" if keep < len(found.seeds) else stopped_by[a]
                paid = ad.cpe * found.marginal_engagements[:keep].sum() + seeds[a].expected_incentives.sum()
                # An early night leaves the filling to later ones, unless the cut took most of its part.
                if ad.nights_left == 1 or paid < lists.budgets_tonight[a] / 2:
                    rooms[a] = self._room(a, safe - float(paid), doubt, small[a], problem.races(group))
        for a, (longer, reason) in (self.filled(seeds, rooms, small) if rooms else {}).items():
            if len(longer) > len(seeds[a]):
                seeds[a], stopped_by[a] = longer, reason
        return replace(lists, seeds=seeds, stopped_by=stopped_by)

    def filled(
        self, seeds: Sequence[Seeds], rooms: Mapping[int, Room], small: Sequence[float]
    ) -> dict[int, tuple[Seeds, str]]:
        """Each list that has room, with why it stopped."""
        longer = top_up(self.sample, self.sizes.problem, replace(self.rule, small_payments=small), seeds, rooms)
        return {a: (longer.seeds[a], longer.stopped_by[a]) for a in rooms}

    def _room(self, a: int, free: float, doubt: float, small: float, racing: bool) -> Room:
        """A list alone runs on past its budget in small seeds, for the certificate to cut. One in a race cannot."""
        if racing:
            return Room(free, free - small / 2, small / 2)
        problem = self.sizes.problem
        held_out = next(pool for pool in self.sample.held_out if pool.diffusion == problem.ads[a].diffusion)
        error = _DOUBT * math.sqrt(held_out.engagements(problem.ads[a].cpe * max(free + 2 * doubt, 0)))
        return Room(free - error, free + 2 * doubt + error, small)
