"""What an advertiser has delivered and been billed before tonight, as a summary gives it."""

from typing import Any

from revmax_spark.model import bill
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.delivery import Delivery


def so_far(delivery: Delivery, advertiser: Advertiser) -> dict[str, Any]:
    """Return the entries `delivered` and `history` of an advertiser's row."""
    billed = bill.billed(advertiser.cpe, delivery.engagements, advertiser.budget, delivery.paid)
    more = {"seed_engagements": delivery.history.final()[1], "billed": float(billed)}
    return {"delivered": delivery.figures(advertiser.cpe) | more, "history": delivery.history.entries(advertiser.cpe)}
