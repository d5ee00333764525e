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
    """Return how many RR sets the paper needs if an ad is guessed to get s~ seeds and can get s-bar = `most_seeds`.

    L(s-bar, s~, eps) = (8 lambda + 2 eps) n (ell ln n + ln C(n, s-bar) + ln 2) / (OPT_s~ eps^2).

    lambda = OPT_s-bar / OPT_s~. `opt_most` is an upper bound on the first, and `opt_latent` a lower bound on the
    second. The binomial counts seed sets, so it is not allowed to fall again past n / 2.
    """
    logs = ell * math.log(users) + log_binomial(users, min(most_seeds, users // 2)) + math.log(2)
    return (8 * opt_most / opt_latent + 2 * epsilon) * users * logs / (opt_latent * epsilon**2)


def eta(users: int, sets: int, covered: float, ell: float) -> float:
    """Return eta, an upper bound on the best spread of s seeds, if the greedy's s cover `covered` of the `sets`.

    eta = (sqrt(covered / (1 - 1/e) + ln(n^ell) / 2) + sqrt(ln(n^ell) / 2))^2 n / sets.
    """
    return chernoff_upper(covered / (1 - 1 / math.e), ell * math.log(users)) * users / sets


def error_margin(cpe: float, epsilon: float, eta: float) -> float:
    """Return the money by which a payment's estimate may be off: cpe (eps / 2) eta, where eta bounds the spread."""
    return cpe * epsilon / 2 * eta


def most_seeds(budget: float, least_payment: float, margin: float) -> int:
    """Return the paper's s-bar, the most seeds that a budget buys: ceil(B / (rho_min + cpe (eps / 2) eta))."""
    return math.ceil(budget / (least_payment + margin))


def latent_growth(room: float, largest_incentive: float, largest_revenue: float, margin: float) -> int:
    """Return how much the latent size s~ grows: the number of the dearest seeds that `room`, the money left, buys.

    That is floor((B~ - rho(S)) / (c_max + cpe n F_max + cpe (eps / 2) eta)).
    """
    return math.floor(room / (largest_incentive + largest_revenue + margin))


def kpt(users: int, arcs: int, seeds: int, ell: float, widths: Callable[[int, int], Array]) -> float:
    """Return KPT, TIM's lower bound on the best spread of s = `seeds` users.

    `widths(start, stop)` gives the number of arcs into each of those independent RR sets. Step i takes c = (6 ell ln n
    + 6 ln log2 n) 2^i new sets and their mean kappa = 1 - (1 - width / m)^s. The first step whose mean is above 2^-i
    gives n * mean / 2.
    """
    start = 0
    for step in range(1, int(math.log2(users))):
        stop = start + math.ceil((6 * ell * math.log(users) + 6 * math.log(math.log2(users))) * 2**step)
        mean = float(np.mean(1 - (1 - widths(start, stop) / arcs) ** seeds))
        if mean > 2.0**-step:
            return users * mean / 2
        start = stop
    return 1.0
