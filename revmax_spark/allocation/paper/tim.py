"""The formulas behind TI-CSRM and TI-CARM (Aslay et al. 2017, section 4.2) and TIM (Tang, Xiao and Shi 2014)."""

import math
from collections.abc import Callable

import numpy as np

from revmax_spark.allocation.certificates.confidence import chernoff_upper
from revmax_spark.model.arrays import Array


def log_binomial(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def sample_size(users: int, seeds: int, opt: float, epsilon: float, ell: float) -> float:
    """Return how many RR sets TIM needs for s = `seeds` among n = `users`, if their best spread OPT_s is `opt`.

    L(s, eps) = (8 + 2 eps) n (ell ln n + ln C(n, s) + ln 2) / (OPT_s eps^2).
    """
    return latent_sample_size(users, seeds, opt, opt, epsilon, ell)


def latent_sample_size(
    users: int, most_seeds: int, opt_most: float, opt_latent: float, epsilon: float, ell: float
) -> float:
    """Return how many RR sets the paper needs for an ad with an estimated s~ seeds, and at most s-bar = `most_seeds`.

    L(s-bar, s~, eps) = (8 lambda + 2 eps) n (ell ln n + ln C(n, s-bar) + ln 2) / (OPT_s~ eps^2).

    OPT_s is the best spread of s seeds, and lambda = OPT_s-bar / OPT_s~. `opt_most` bounds OPT_s-bar from above, and
    `opt_latent` bounds OPT_s~ from below. In C(n, s-bar), s-bar is capped at n / 2, where the binomial peaks.
    """
    logs = ell * math.log(users) + log_binomial(users, min(most_seeds, users // 2)) + math.log(2)
    return (8 * opt_most / opt_latent + 2 * epsilon) * users * logs / (opt_latent * epsilon**2)


def eta(users: int, sets: int, covered: float, ell: float) -> float:
    """Return eta, an upper bound on the best spread of s seeds, given that s greedy picks cover `covered` RR sets.

    eta = (sqrt(covered / (1 - 1/e) + ln(n^ell) / 2) + sqrt(ln(n^ell) / 2))^2 n / sets.
    """
    return chernoff_upper(covered / (1 - 1 / math.e), ell * math.log(users)) * users / sets


def error_margin(cpe: float, epsilon: float, eta: float) -> float:
    """Return the paper's bound on the error of an estimated payment, in money. `eta` bounds the spread from above."""
    return cpe * epsilon / 2 * eta


def most_seeds(budget: float, least_payment: float, margin: float) -> int:
    """Return the paper's s-bar, the most seeds that a budget buys if each costs `least_payment` plus `margin`."""
    return math.ceil(budget / (least_payment + margin))


def latent_growth(room: float, largest_incentive: float, largest_revenue: float, margin: float) -> int:
    """Return how many seeds to add to an ad's estimated seed count: as many of the costliest as the money `room` buys.

    That is floor((B~ - rho(S)) / (c_max + cpe n F_max + cpe (eps / 2) eta)).
    """
    return math.floor(room / (largest_incentive + largest_revenue + margin))


def kpt(users: int, arcs: int, seeds: int, ell: float, widths: Callable[[int, int], Array]) -> float:
    """Return KPT, the TIM algorithm's lower bound on the best spread of s = `seeds` users.

    `widths(start, stop)` gives the width of RR sets `start` to `stop`: the number of arcs into each set's members.
    Step i averages 1 - (1 - width / arcs)^s over new sets. The first mean above 2^-i gives KPT = users * mean / 2.
    """
    start = 0
    for step in range(1, int(math.log2(users))):
        stop = start + math.ceil((6 * ell * math.log(users) + 6 * math.log(math.log2(users))) * 2**step)
        mean = float(np.mean(1 - (1 - widths(start, stop) / arcs) ** seeds))
        if mean > 2.0**-step:
            return users * mean / 2
        start = stop
    return 1.0
