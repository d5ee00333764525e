"""Which certificate a problem gets: the exact one wherever it applies and costs no more than simulating would."""

from revmax_spark.allocation.algorithms import PAPER_ALGORITHMS, Demands
from revmax_spark.allocation.certificates.exact import ExactCertificate
from revmax_spark.allocation.certificates.interface import Certificate
from revmax_spark.allocation.certificates.simulated import SimulatedCertificate
from revmax_spark.allocation.sizing import Sizes


def certificate_for(sizes: Sizes, algorithm: str) -> Certificate:
    """Return the certificate that the options name, or under `auto` the cheaper one."""
    exact = ExactCertificate(sizes)
    if algorithm in PAPER_ALGORITHMS or sizes.options.certificate == "exact":
        return exact
    need_simulation = Demands.of(sizes.problem.ads, commitments=False, offers=False).need_simulation
    if sizes.options.certificate == "auto" and not need_simulation and sizes.sets_will_do(exact.first_risk):
        return exact
    return SimulatedCertificate(sizes)
