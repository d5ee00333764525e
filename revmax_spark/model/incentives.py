"""What each user costs each advertiser."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from revmax_spark.model.advertisers import EVERY_ADVERTISER, UserRows
from revmax_spark.model.arrays import Array

MODELS: Mapping[str, Callable[[Array], Array]] = {
    "linear": lambda spreads: spreads,
    "constant": lambda spreads: np.full(len(spreads), spreads.mean() if len(spreads) else 0.0),
    "sublinear": lambda spreads: np.log(np.maximum(spreads, 1.0)),  # An estimate below 1 must not earn money back.
    "superlinear": np.square,
}
"""Each pricing model's function from the users' spreads to their incentives, before the factor alpha."""


class Columns(Protocol):
    """A users-by-advertisers matrix, such as of prices, read one advertiser's column at a time. NaN means missing."""

    def key(self, advertiser: int) -> Hashable:
        """Return a cache key for the advertiser's column. Advertisers with equal keys have the same column."""

    def of(self, advertiser: int) -> Array: ...


@dataclass(frozen=True)
class SharedColumns:
    """Per-user values for each advertiser, from a list of shared arrays: advertiser `a` gets `columns[chosen[a]]`."""

    columns: Sequence[Array]
    chosen: Sequence[int]

    def key(self, advertiser: int) -> Hashable:
        return self.chosen[advertiser]

    def of(self, advertiser: int) -> Array:
        return self.columns[self.chosen[advertiser]]


@dataclass(frozen=True)
class RepeatedColumns:
    """Per-user values for copies of advertisers, as in a quote. Copy `a` gets those of advertiser `originals[a]`."""

    columns: Columns
    originals: Sequence[int]

    def key(self, advertiser: int) -> Hashable:
        return self.columns.key(self.originals[advertiser])

    def of(self, advertiser: int) -> Array:
        return self.columns.of(self.originals[advertiser])


class TableColumns:
    """Per-user values for each advertiser, from an input table. A row for one advertiser overrides a row for all."""

    def __init__(self, rows: UserRows, users: int) -> None:
        self._rows, self._users = rows, users
        order = np.argsort(rows.advertisers, kind="stable")
        names, starts = np.unique(rows.advertisers[order], return_index=True)
        self._rows_of = dict(zip(names.tolist(), np.split(order, starts[1:]), strict=False))

    def key(self, advertiser: int) -> Hashable:
        return advertiser if advertiser in self._rows_of else EVERY_ADVERTISER

    def of(self, advertiser: int) -> Array:
        column = np.full(self._users, np.nan)
        for name in (EVERY_ADVERTISER, advertiser):
            if (rows := self._rows_of.get(name)) is not None:
                column[self._rows.users[rows]] = self._rows.values[rows]
        return column


@dataclass(frozen=True)
class Incentives:
    """Each user's price for each advertiser: max(alpha * model(basis), least), rounded up to a multiple of `step`.

    `basis` holds the users' spreads, or else agreed prices, which the other fields' defaults leave unchanged.
    """

    basis: Columns
    model: str = "linear"
    alpha: float = 1.0
    least: float = 0.0
    step: float | None = None

    def key(self, advertiser: int) -> Hashable:
        return self.basis.key(advertiser)

    def of(self, advertiser: int) -> Array:
        basis = self.basis.of(advertiser)
        if (listed := ~np.isnan(basis)).all():
            return self._priced(basis)
        column = np.full(len(basis), np.nan)
        column[listed] = self._priced(basis[listed])
        return column

    def spreads_behind(self, advertiser: int) -> Array:
        """Return the spread that sets each user's price: their own, or the users' mean under the `constant` model."""
        basis = self.basis.of(advertiser)
        return np.full(len(basis), basis[~np.isnan(basis)].mean()) if self.model == "constant" else basis

    def _priced(self, basis: Array) -> Array:
        prices = self.alpha * MODELS[self.model](basis)
        np.maximum(prices, self.least, out=prices)
        return prices if self.step is None else rounded_up(prices, self.step)


def rounded_up(prices: Array, step: float) -> Array:
    """Round prices up to multiples of `step`, ignoring float error: 0.2 * 3 is just above 0.6, but becomes 0.6."""
    exact = Fraction(str(step))
    return np.ceil(prices / step * (1 - 1e-12)) * float(exact.numerator) / float(exact.denominator)
