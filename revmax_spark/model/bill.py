"""The billing rule. Forecasts put floats and arrays of runs through it, and invoices put Decimals."""

from decimal import Decimal
from typing import TypeVar

import numpy as np

from revmax_spark.model.arrays import Array

Money = TypeVar("Money", float | Array, Decimal)


def billed(cpe: Money, engagements: Money, budget: Money, incentives: Money) -> Money:
    """min(cpe * engagements, budget - incentives), at least 0: engagements past the budget are given away."""
    nothing = budget * 0  # Of the budget's own type.
    return np.maximum(np.minimum(cpe * engagements, budget - incentives), nothing)  # type: ignore[call-overload]


def total(cpe: Money, engagements: Money, budget: Money, incentives: Money) -> Money:
    """All that the advertiser pays. Incentives alone can pass the budget, and then the platform bears the rest."""
    return np.minimum(billed(cpe, engagements, budget, incentives) + incentives, budget)  # type: ignore[call-overload]
