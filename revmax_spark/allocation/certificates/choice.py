"""Which certificate a problem gets: the exact one wherever it applies and costs no more than simulating would."""

from revmax_spark.allocation.algorithms import PAPER_ALGORITHMS, Demands
from revmax_spark.allocation.certificates.confidence import standard_errors
from revmax_spark.allocation.certificates.exact import ExactCertificate
from revmax_spark.allocation.certificates.interface import Certificate
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.sizing import TEST_RUNS, Sizes
from revmax_spark.settings.allocation import DEFAULT_TOLERANCE

_ALWAYS_AFFORDABLE = 1 << 28  # Members of RR sets. A few seconds are a fair price for an exact promise.
_VARIANCE_PER_SPREAD = 8
"""A run's variance for each engagement that it brings, in multiples of the mean spread, which is an RR set's size."""


def certificate_for(sizes: Sizes, algorithm: str) -> Certificate:
    """Return the certificate that the options name, or under `auto` the cheaper one."""
    exact = ExactCertificate(sizes)
    if algorithm in PAPER_ALGORITHMS or sizes.options.certificate == "exact":
        return exact
    need_simulation = Demands.of(sizes.problem.ads, commitments=False, offers=False).need_simulation
    if sizes.options.certificate == "auto" and not need_simulation and _sets_will_do(sizes, exact.first_risk):
        return exact
    return SimulatedCertificate(sizes)


def _sets_will_do(sizes: Sizes, risk: float) -> bool:
    """Say whether an exact test's RR sets are within their limits, and are cheap or no more work than simulating.

    Both kinds of work grow as 1 / tolerance^2, so they are compared at the default tolerance. Loosening it then never
    switches to the more expensive certificate.
    """
    precision = (standard_errors(risk) / DEFAULT_TOLERANCE) ** 2
    members = engagements = 0.0
    for pool, block in enumerate(sizes.blocks):
        allowed = sizes.pool(pool, block.purpose, sizes.test_sets_limit(pool).draws(block.mean_size))
        if sizes.needed_sets(pool, risk) > allowed.sets:
            return False
        members += precision * sizes.budget_noise(pool) ** 2 * block.mean_size
        for_one_ad = min(precision * _VARIANCE_PER_SPREAD * block.mean_size, TEST_RUNS.work / 2)
        engagements += len(sizes.problem.sharing(pool)) * for_one_ad
    return members <= max(engagements, _ALWAYS_AFFORDABLE)
