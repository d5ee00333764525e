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
    """Return the amount as it was written: a double's shortest spelling gives back up to 15 significant digits."""
    return Decimal(repr(float(amount)))


@dataclass(frozen=True)
class Denomination:
    """The currency that a settlement is in. Where no table names one, amounts are in hundredths."""

    code: str | None = None
    decimals: int = 2

    @property
    def column_type(self) -> pa.DataType:
        """The type of money in a table. Yen keep two places too, so that most currencies' tables have one schema."""
        return pa.decimal128(38, max(self.decimals, 2))

    def rounded(self, amount: Decimal) -> Decimal:
        """Round to the currency's smallest unit, such as a cent. Half a unit goes up."""
        return amount.quantize(Decimal(f"1e-{self.decimals}"), ROUND_HALF_UP, EXACT)

    def rounded_down(self, budget: Decimal) -> Decimal:
        """Round a budget down to the currency's smallest unit."""
        return budget.quantize(Decimal(f"1e-{self.decimals}"), ROUND_DOWN, EXACT)
