"""Limits on the error of the estimated spreads that set prices, and the sample sizes that meet those limits.

The greedy favours users whose spread, and so price, was underestimated. The advantage that it takes is about the
spreads' squared error divided by the noise in its own, far noisier, counts. The limits keep that advantage near 1%.
"""

_SMALL_GRAPH = 250_000
_PRECISION_IF_SMALL = 0.05
_PRECISION_IF_LARGE = 0.1
"""The default precision above `_SMALL_GRAPH` users. On a smaller graph, the finer precision takes only seconds."""
_FAIR_ERROR = 0.008
_AT_USERS = 5_000
"""A relative error of `_FAIR_ERROR` is allowed on a graph of so many users. A larger graph allows more, since it is
ranked on fewer sets for each user."""
_FINEST_FAIR_ERROR = 0.003
"""However small the graph, this relative error is allowed, since nobody could tell such a fee from the exact one."""
_SHARED_ERROR = 0.007
"""The limit on the mean spread's relative error, which moves all fees together. Four standard errors stay within 3%."""
_FIRST_SETS = 1 << 18
"""The sets of a small graph's first sample. A large graph gets at least twice this, which `_SHARED_ERROR` needs."""
_FEWEST_SETS_PER_USER = 0.1
"""The least size of a first sample, in sets for each user. With fewer, noise would hide a bias in the estimates."""
_FIRST_MEMBERS = 1 << 22
_FIRST_MEMBERS_PER_USER = 16
"""Where sets are large, the first round stops at the larger of these numbers of members."""
_MOST_MEMBERS = 1 << 30
"""A sample stops growing once its sets hold this many users in all, which takes one core about a minute."""
_MOST_TIGHTENING = 8
"""A precision finer than `_PRECISION_IF_SMALL` raises `_MOST_MEMBERS`, by this factor at most."""
_SPARE = 1.2
_MOST_GROWTH = 64
"""A sample grows to `_SPARE` times what seems needed, but by this factor at most, since its error is a rough guide."""


def default_precision(users: int) -> float:
    """Return the default of `--spread-precision`, the relative error allowed in spreads, for so many users."""
    return _PRECISION_IF_SMALL if users <= _SMALL_GRAPH else _PRECISION_IF_LARGE


def shortfall(error: float, shared_error: float, users: int, precision: float) -> float:
    """Return the ratio of the estimated spreads' error to the error allowed. At 1 or below, they are precise enough.

    It is the worse of two ratios: for `error`, the root mean square of the users' relative errors, and for
    `shared_error`, the relative error of the mean spread. Each is allowed `precision` / 2 or its own limit, if lower.
    """
    fair_error = max(_FAIR_ERROR * float((users / _AT_USERS) ** 0.25), _FINEST_FAIR_ERROR)
    return max(error / min(fair_error, precision / 2), shared_error / min(_SHARED_ERROR, precision / 2))


def first_sets(users: int, mean_size: float) -> float:
    """Return the number of RR sets in the first sample for estimating spreads. `mean_size` is a set's mean size."""
    sets = max(_FIRST_SETS, min(users, 2 * _FIRST_SETS), _FEWEST_SETS_PER_USER * users)
    return min(sets, max(_FIRST_MEMBERS, _FIRST_MEMBERS_PER_USER * users) / mean_size)


def next_sets(sets: int, times_too_large: float, mean_size: float, precision: float) -> float:
    """Return how many sets a sample should grow to, or its present `sets` if it is precise enough or near its limit.

    `times_too_large` is its error over the error allowed, and `mean_size` is the mean size of a set.
    """
    tightening = min(max(_PRECISION_IF_SMALL / precision, 1) ** 2, _MOST_TIGHTENING)
    most_sets = _MOST_MEMBERS * tightening / mean_size
    if times_too_large <= 1 or _SPARE * sets > most_sets:
        return sets
    return min(sets * min(_SPARE * times_too_large**2, _MOST_GROWTH), most_sets)
