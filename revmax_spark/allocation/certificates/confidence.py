"""Confidence limits for the share of independent RR sets that a fixed seed set covers."""

import math

from scipy import special


def upper_limit(covered: int, sets: int, risk: float) -> float:
    """Clopper and Pearson's exact limit: the true share is above it with probability at most `risk`."""
    return 1.0 if covered >= sets else float(special.betaincinv(covered + 1, sets - covered, 1 - risk))


def lower_limit(covered: int, sets: int, risk: float) -> float:
    return 0.0 if covered <= 0 else float(special.betaincinv(covered, sets - covered + 1, risk))


def standard_errors(risk: float) -> float:
    """How many standard errors a one-sided limit stands from the estimate."""
    return max(float(-special.ndtri(risk)), 0.0)


def student_errors(risk: float, runs: int) -> float:
    """The same, where the error is itself estimated from the runs."""
    return max(float(-special.stdtrit(runs - 1, risk)), 0.0)


def chernoff_upper(count: float, log_risk: float) -> float:
    """(sqrt(count + a / 2) + sqrt(a / 2))^2: an expected count is above this with probability at most exp(-a)."""
    return (math.sqrt(count + log_risk / 2) + math.sqrt(log_risk / 2)) ** 2
