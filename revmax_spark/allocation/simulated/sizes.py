"""How many RR sets and simulated runs a job with simulated accounts gets. They too follow from the problem alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from revmax_spark.allocation.confidence import standard_errors
from revmax_spark.allocation.simulated.estimates import Estimate
from revmax_spark.allocation.sizes import Sizes
from revmax_spark.model.arrays import Array
from revmax_spark.model.samples import Pool, Purpose

_EXACT_MEMBERS, _EXACT_MEMBERS_PER_ADVERTISER = 1 << 30, 1 << 27
"""What an exact certificate may cost: about what simulating would."""
_ROUND_MEMBERS, _FIRST_ROUND_MEMBERS = 1 << 27, 3 << 27
_CHEAP_LEDGER_MEMBERS, _LEDGER_MEMBERS = 1 << 25, 1 << 28
_LEDGER_ERROR = 0.02
_FEWEST_RUNS, _MOST_RUNS = 256, 1 << 20
_STEERING_RUNS = 64, 1 << 14
_MOST_ENGAGEMENTS = 1 << 28  # For each advertiser: about half a minute of one core.
_LARGEST_ALLOWANCE = 2.5


def simulation_is_cheaper(sizes: Sizes) -> bool:
    """RR sets are needed in proportion to users / engagements, and for each mixture. Simulated runs are not."""
    problem = sizes.problem
    members = sum(
        sizes.sets_for_tolerance(pool) * sizes.samples.pool(mixture, Purpose.CERTIFICATE, 1).mean_size
        for pool, mixture in enumerate(problem.mixtures)
    )
    return members > max(_EXACT_MEMBERS, _EXACT_MEMBERS_PER_ADVERTISER * len(problem.advertisers))


@dataclass(frozen=True)
class SimulationSizes(Sizes):
    """The pools of all mixtures share one allowance, so memory hardly grows with their number."""

    @property
    def small_sample(self) -> int:
        """A search under caps tries many queues, and with many small pools each would be another pass over them all."""
        return super().small_sample * (2 if any(own.max_seeds for own in self.problem.advertisers) else 1)

    def _share(self, pool: int, members: float) -> float:
        mixtures = self.problem.mixtures
        return members / len(mixtures) / self.samples.pool(mixtures[pool], Purpose.RANKING, 1).mean_size

    def _pool(self, pool: int, purpose: Purpose, sets: float) -> Pool:
        return self.samples.pool(self.problem.mixtures[pool], purpose, min(sets, self.options.max_sets or sets))

    def ranking(self, pool: int, doublings: int) -> Pool:
        users = self.problem.users
        least = max(min(users, self._share(pool, 16 * _FIRST_ROUND_MEMBERS)), 1)
        ample = min(256 * users, 1 << 20, self._share(pool, _ROUND_MEMBERS))
        first = self._pool(
            pool, Purpose.RANKING, max(least, ample, min(4 * users, self._share(pool, _FIRST_ROUND_MEMBERS)))
        )
        most = self.options.max_sets or self._share(pool, _ROUND_MEMBERS)
        return self._pool(
            pool, Purpose.RANKING, first.sets << min(doublings, max(int(most / first.sets), 1).bit_length() - 1)
        )

    def ledger(self, pool: int) -> Pool:
        """It only has to bring each list near its budget. Simulation does the rest."""
        problem = self.problem
        spenders = [a for a in problem.sharing(pool) if problem.can_spend(a)]
        errors = {a: _LEDGER_ERROR * self._allowance(a) * max(problem.advertisers[a].budget, 1e-9) for a in spenders}
        wanted = [(self.noise(a, 1) / error) ** 2 for a, error in errors.items()]
        cheap = min(64 * problem.users, self._share(pool, _CHEAP_LEDGER_MEMBERS))
        return self._pool(pool, Purpose.LEDGER, min(max([cheap, *wanted]), self._share(pool, _LEDGER_MEMBERS)))

    def first_counts(self) -> list[tuple[Pool, Array]]:
        """Each mixture's first ranking pool, counted. Its ledger is drawn beside it."""
        pools = range(len(self.problem.mixtures))
        ranking = [self.ranking(pool, 0) for pool in pools]
        return list(zip(ranking, self.samples.counts(ranking, [self.ledger(pool) for pool in pools]), strict=True))

    def _allowance(self, advertiser: int) -> float:
        """A small part of a longer campaign is allowed a larger relative error."""
        pace, budget = self.problem.pace(advertiser), self.problem.advertisers[advertiser].budget
        return max(min(pace.whole_budget / max(budget, 1e-9), _LARGEST_ALLOWANCE), 1) if pace else 1

    def tolerance(self, advertiser: int) -> float:
        """As a share of the problem's budget."""
        return self.options.tolerance * self._allowance(advertiser)

    def steering_runs(self, members: int, size: float) -> float:
        work = members * min(max(32 * self.problem.users, 1 << 18), 1 << 23)
        return min(max(work / max(size, 1), _STEERING_RUNS[0]), _STEERING_RUNS[1])

    def certificate_runs(self, unit: Sequence[int], known: Mapping[int, Estimate], risk: float) -> float:
        """Enough for every member's tolerance: of its budget, or of what it can earn if that is far less."""
        size, needed = sum(known[a].means[-1] for a in unit), 0.0
        for a in unit:
            own, mean = self.problem.advertisers[a], known[a].means[-1]
            margin = self.tolerance(a) * max(min(own.budget / own.cpe, 1.25 * mean), 0.8 * mean, 1e-9)
            needed = max(needed, (max(standard_errors(risk), 1) * known[a].deviations[-1] / margin) ** 2)
        cheap = 2 * self.steering_runs(len(unit), size)
        return max(min(max(needed, cheap), self.most_runs(len(unit), size)), _FEWEST_RUNS)

    def most_runs(self, members: int, size: float) -> float:
        """A tighter tolerance than the default raises the limit in step."""
        return self.tolerance_factor * min(members * _MOST_ENGAGEMENTS / max(size, 1), _MOST_RUNS)
