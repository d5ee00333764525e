"""Exact amounts, and how they are rounded to a currency's smallest unit."""

from dataclasses import dataclass
from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

import pyarrow as pa

LARGEST = 1e20
"""Amounts must be below this, so that no sum or product overflows a column of money, even over a trillion rows."""
EXACT = Context(prec=60)
"""The decimal context for all money. It holds any product of amounts, and a caller's context cannot change it."""
ZERO = Decimal(0)


def exact(amount: float) -> Decimal:
    """Convert a float to the `Decimal` that it prints as: 0.1 gives Decimal('0.1'). Up to 15 digits survive exactly."""
    return Decimal(repr(float(amount)))


@dataclass(frozen=True)
class Denomination:
    """A settlement's currency code and its decimal places. If the inputs name no currency, there are two places."""

    code: str | None = None
    decimals: int = 2

    @property
    def column_type(self) -> pa.DataType:
        """The Arrow decimal type for amounts. It has at least two places, so that most currencies share one schema."""
        return pa.decimal128(38, max(self.decimals, 2))

    def rounded(self, amount: Decimal) -> Decimal:
        """Round to the currency's smallest unit, such as a cent. Half a unit goes up."""
        return amount.quantize(Decimal(f"1e-{self.decimals}"), ROUND_HALF_UP, EXACT)

    def rounded_down(self, budget: Decimal) -> Decimal:
        return budget.quantize(Decimal(f"1e-{self.decimals}"), ROUND_DOWN, EXACT)
