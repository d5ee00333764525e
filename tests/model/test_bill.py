from decimal import Decimal

import numpy as np
import pytest

from revmax_spark.model import bill

# At a cpe of 0.1 and a budget of 10: engagements, incentives, billed, total.
CASES = [
    (3, "0", "0.3", "0.3"),
    (80, "2", "8", "10"),
    (500, "2.5", "7.5", "10"),
    (7, "12", "0", "10"),
    (0, "0", "0", "0"),
]


@pytest.mark.parametrize(("engagements", "incentives", "billed", "total"), CASES)
def test_decimals_stay_exact(engagements, incentives, billed, total):
    terms = Decimal("0.1"), Decimal(engagements), Decimal(10), Decimal(incentives)
    found = bill.billed(*terms), bill.total(*terms)
    assert found == (Decimal(billed), Decimal(total))
    assert {type(amount) for amount in found} == {Decimal}


def test_arrays_of_runs_follow_the_same_rule():
    engagements, incentives, billed, total = np.array(CASES, float).T
    assert bill.billed(0.1, engagements, 10.0, incentives) == pytest.approx(billed)
    assert bill.total(0.1, engagements, 10.0, incentives) == pytest.approx(total)
