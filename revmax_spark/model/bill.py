"""The billing rule, shared by forecasts (floats, or arrays of simulated campaigns) and invoices (Decimals)."""

from decimal import Decimal
from typing import TypeVar

import numpy as np

from revmax_spark.model.arrays import Array

Money = TypeVar("Money", float | Array, Decimal)


def billed(cpe: Money, engagements: Money, budget: Money, incentives: Money) -> Money:
    """Return the charge for engagements: cpe * engagements, capped at what the incentives leave of the budget."""
    nothing = budget * 0  # Of the budget's own type.
    return np.maximum(np.minimum(cpe * engagements, budget - incentives), nothing)  # type: ignore[call-overload]


def total(cpe: Money, engagements: Money, budget: Money, incentives: Money) -> Money:
    """Return the engagement charge plus incentives, capped at the budget. The platform pays any excess incentives."""
    return np.minimum(billed(cpe, engagements, budget, incentives) + incentives, budget)  # type: ignore[call-overload]
