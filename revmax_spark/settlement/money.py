"""Exact amounts, and the one rule by which they become cents."""

from decimal import ROUND_DOWN, ROUND_HALF_UP, Context, Decimal

import numpy as np
import pyarrow as pa

from revmax_spark.model.arrays import Array

CENTS = pa.decimal128(38, 2)
LARGEST = 1e20
"""No sum or product of amounts below this overflows CENTS, even over a trillion rows."""
EXACT = Context(prec=60)
"""Room for any such product. A caller's own decimal context must not change an invoice."""
_CENT = Decimal("0.01")


def exact(amount: float) -> Decimal:
    """The amount as it was written: a double's shortest spelling gives back up to 15 significant digits."""
    return Decimal(repr(float(amount)))


def to_cents(amount: Decimal) -> Decimal:
    """Half a cent goes up."""
    return amount.quantize(_CENT, ROUND_HALF_UP, EXACT)


def whole_cents(budget: Decimal) -> Decimal:
    """The cents that fit within a budget."""
    return budget.quantize(_CENT, ROUND_DOWN, EXACT)


def cents_column(amounts: Array) -> pa.Array:
    """Null for NaN."""
    distinct, places = np.unique(amounts, return_inverse=True)
    cents = [None if amount != amount else to_cents(exact(amount)) for amount in distinct.tolist()]
    return pa.array(cents, CENTS).take(places)
