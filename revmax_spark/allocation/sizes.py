"""How many RR sets each pool gets. Sizes follow from the problem alone, never from the machine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from revmax_spark.allocation.confidence import standard_errors
from revmax_spark.allocation.shortlist import SMALL_SAMPLE_MEMBERS
from revmax_spark.errors import InputError
from revmax_spark.model.advertisers import Mixture
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Pool, Purpose, Samples
from revmax_spark.progress import in_words
from revmax_spark.settings.allocation import DEFAULT_TOLERANCE, SelectionOptions

_STREAMED_MEMBERS = 1 << 33  # A pool that executors only scan: some minutes of two cores.
_INDEXED_MEMBERS = 1 << 31  # A pool that the driver holds a cut of.
_FIRST_ROUND_MEMBERS = 3 << 27
_CHEAP_MEMBERS = 1 << 26
_PLENTY_OF_SETS = 1 << 20
_GENEROSITY = 3
_WORST_SHORTFALL = 16  # In sets, which is 4 in precision.
_RETEST_GROWTH, _RETEST_SHARE_OF_RISK = 16, 0.1
_REVENUE_ERRORS = 2.5
_PRECISION_UP_TO_USERS = ((250_000, 0.05), (400_000, 0.1), (1_500_000, 0.2), (math.inf, 0.35))


def _too_large(pool: Pool, users: int, what: str, remedy: str) -> InputError:
    return InputError(
        f"An RR set holds {pool.mean_size:,.0f} of the {users:,} users on average, so {what} would take "
        f"{pool.sets:,} sets, {in_words(4 * pool.members)}. Cascades this large usually mean that the probabilities "
        f"are too high: try a lower --probability, or weighted-cascade. Otherwise {remedy}."
    )


def default_spread_precision(users: int) -> float:
    """It moves in steps, so that a graph that grows a little keeps its precision."""
    return next(precision for most, precision in _PRECISION_UP_TO_USERS if users <= most)


def spreads_pool(samples: Samples, mixture: Mixture, precision: float) -> Pool:
    """A spread s = 1 + x has a variance of at most x * users / sets, so its relative error is largest at s = 2."""
    pool = samples.pool(mixture, Purpose.SPREADS, samples.users / (2 * precision) ** 2)
    if pool.members > _WORST_SHORTFALL * _STREAMED_MEMBERS:
        raise _too_large(pool, samples.users, "sampled spreads", "raise --spread-precision, or give --spreads")
    return pool


@dataclass(frozen=True)
class Sizes:
    samples: Samples
    problem: Problem
    options: SelectionOptions

    @property
    def small_sample(self) -> int:
        return SMALL_SAMPLE_MEMBERS

    @property
    def risk(self) -> float:
        """The probability that the certificate may pass one advertiser's budget wrongly."""
        return (1 - _RETEST_SHARE_OF_RISK) * (1 - self.options.confidence) / len(self.problem.advertisers)

    @property
    def retest_risk(self) -> float:
        return self.risk * _RETEST_SHARE_OF_RISK / (1 - _RETEST_SHARE_OF_RISK)

    def noise(self, advertiser: int, sets: float) -> float:
        """The standard error of a payment, at the most engagements that the budget can buy."""
        own, users = self.problem.advertisers[advertiser], self.problem.users
        share = min(own.budget / (own.cpe * users), 0.5)
        return own.cpe * users * math.sqrt(share * (1 - share) / sets)

    @property
    def tolerance_factor(self) -> float:
        return max((DEFAULT_TOLERANCE / self.options.tolerance) ** 2, 1)

    def sets_for_tolerance(self, pool: int) -> float:
        """As many as keep the exact certificate's margin within the tolerance of every budget."""
        problem, errors = self.problem, max(standard_errors(self.risk), 1.0)
        spenders = [advertiser for advertiser in problem.sharing(pool) if problem.can_spend(advertiser)]
        margins = {a: self.options.tolerance * max(problem.advertisers[a].budget, 1e-9) for a in spenders}
        return max(((errors * self.noise(a, 1) / margin) ** 2 for a, margin in margins.items()), default=0.0)

    def certificate(self, pool: int, engagements: Sequence[float] = (), purpose: Purpose = Purpose.CERTIFICATE) -> Pool:
        """Enough for every budget's tolerance. Given rough engagements, also enough to know the revenue that well."""
        problem, tolerance = self.problem, self.options.tolerance
        spenders = [advertiser for advertiser in problem.sharing(pool) if problem.can_spend(advertiser)]
        mixture = problem.mixtures[pool]
        mean_size = self.samples.pool(mixture, purpose, 1).mean_size
        # The sets needed grow without limit as a budget shrinks, so a very small budget gets a wider margin instead.
        most = self.options.max_sets or max(1 << 25, 16 * problem.users) * (DEFAULT_TOLERANCE / tolerance) ** 2
        needed = self.sets_for_tolerance(pool)
        # While sets cost next to nothing, more of them turn some of the margin into revenue.
        sets = min(max(needed, min(max(_GENEROSITY * needed, _PLENTY_OF_SETS), 2 * _CHEAP_MEMBERS / mean_size)), most)
        if self.options.max_sets is None:
            if sets * mean_size > _WORST_SHORTFALL * _STREAMED_MEMBERS:
                asked = self.samples.pool(mixture, purpose, sets)
                raise _too_large(asked, problem.users, "the certificate", "raise --tolerance, or set --max-sets")
            most = min(most, _STREAMED_MEMBERS / mean_size, 1 << 31)
        if engagements and (revenue := sum(problem.advertisers[a].cpe * engagements[a] for a in spenders)):
            variance = problem.users * sum(problem.advertisers[a].cpe ** 2 * engagements[a] for a in spenders)
            while sets < min(most, variance * (_REVENUE_ERRORS / (tolerance * revenue)) ** 2):
                sets *= 2  # Whole doublings, so that much the same seeds get the same pool.
        return self.samples.pool(mixture, purpose, min(sets, most))

    def retest(self, certificate: Pool) -> Pool:
        most = self.options.max_sets or min(_STREAMED_MEMBERS / certificate.mean_size, 1 << 31)
        return self.samples.pool(certificate.mixture, Purpose.RETEST, min(_RETEST_GROWTH * certificate.sets, most))

    def ledger(self, pool: int) -> Pool:
        """Its noise only decides how far past the budget the seed list must run, so it can be smaller."""
        certificate = self.certificate(pool)
        members = min(max(certificate.members / 8, min(certificate.members, _CHEAP_MEMBERS)), _INDEXED_MEMBERS / 4)
        return self.samples.pool(certificate.mixture, Purpose.LEDGER, members / certificate.mean_size)

    def ranking(self, pool: int, doublings: int) -> Pool:
        """It starts with four sets a user, or one where that would be slow, and stops growing at its limit."""
        mixture, users = self.problem.mixtures[pool], self.problem.users
        mean_size = self.samples.pool(mixture, Purpose.RANKING, 1).mean_size
        plenty = min(_PLENTY_OF_SETS, 256 * users, _CHEAP_MEMBERS / mean_size)
        ample = min(4 * users, _FIRST_ROUND_MEMBERS / len(self.problem.mixtures) / mean_size)
        sets = min(max(users, plenty, ample), _INDEXED_MEMBERS / 4 / mean_size)
        first = self.samples.pool(mixture, Purpose.RANKING, sets)
        most = self.options.max_sets or _INDEXED_MEMBERS / mean_size
        return self.samples.pool(mixture, Purpose.RANKING, min(first.sets << doublings, most))
