"""Confidence limits: exact ones for the share of RR sets that seeds cover, and multiples of a standard error."""

import math

from scipy import special

from revmax_spark.model.arrays import Array


def upper_limit(covered: int, sets: int, risk: float) -> float:
    """Return the Clopper-Pearson upper limit on the share `covered / sets`. It fails with chance at most `risk`."""
    return 1.0 if covered >= sets else float(special.betaincinv(covered + 1, sets - covered, 1 - risk))


def lower_limit(covered: int, sets: int, risk: float) -> float:
    """Return the Clopper-Pearson lower limit on the share `covered / sets`. It fails with chance at most `risk`."""
    return 0.0 if covered <= 0 else float(special.betaincinv(covered, sets - covered + 1, risk))


def standard_errors(risk: float) -> float:
    """Return the width, in standard errors, of a one-sided normal limit that fails with chance `risk`."""
    return max(float(-special.ndtri(risk)), 0.0)


def student_errors(risk: float, runs: int) -> float:
    """Return how many standard errors a one-sided limit needs, where the error is itself estimated from the runs."""
    return max(float(-special.stdtrit(runs - 1, risk)), 0.0)


def student_interval(values: Array, risk: float) -> tuple[float, float, float]:
    """Return the mean of independent values, and Student's lower and upper limit, which each fail with chance `risk`.

    The limits are approximate where a rare, huge value carries much of the mean.
    """
    mean = float(values.mean())
    margin = student_errors(risk, len(values)) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return mean, mean - margin, mean + margin


def chernoff_upper(count: float, log_risk: float) -> float:
    """Return a limit that the expectation of an observed count exceeds with probability at most exp(-log_risk)."""
    return (math.sqrt(count + log_risk / 2) + math.sqrt(log_risk / 2)) ** 2
