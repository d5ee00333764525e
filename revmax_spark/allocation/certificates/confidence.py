"""One-sided confidence limits: Clopper-Pearson, normal, Student's t and Chernoff."""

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
    """Return the z-score that a standard normal exceeds with probability `risk`, or 0 if negative: 1.64 for 0.05."""
    return max(float(-special.ndtri(risk)), 0.0)


def student_errors(risk: float, runs: int) -> float:
    """Return the one-sided critical value of Student's t, at significance level `risk`, for a mean of `runs` values."""
    return max(float(-special.stdtrit(runs - 1, risk)), 0.0)


def student_interval(values: Array, risk: float) -> tuple[float, float, float]:
    """Return the mean of independent values, and Student's lower and upper limit, which each fail with chance `risk`.

    The limits are approximate where a rare, huge value carries much of the mean.
    """
    mean = float(values.mean())
    margin = student_errors(risk, len(values)) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return mean, mean - margin, mean + margin


def chernoff_upper(count: float, log_risk: float) -> float:
    """Return the Chernoff upper limit on the expectation of `count`. It fails with chance at most exp(-log_risk)."""
    return (math.sqrt(count + log_risk / 2) + math.sqrt(log_risk / 2)) ** 2
