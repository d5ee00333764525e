"""The demo marketplace's input files: creators' fees, dated bookings, and the settings for nightly runs."""

import numpy as np

from revmax_spark.synthetic.social_graph import SyntheticGraph
from revmax_spark.synthetic.world import coins

_ROSTER_SHARE = 0.1
"""The tenth of the users who have most followers are creators."""
_BASE_FEE = 2.0
_FEE_PER_FOLLOWER = 0.15
"""A creator asks about the base fee plus this for each follower, so about a third of a budget goes to creators."""

_BOOKINGS = (
    ("Brindlewick Coffee", 2400, 1.5, "2025-01-01", "2025-01-14", "drinks"),
    ("Oolomere Tea", 1200, 1.2, "2025-01-01", "2025-01-10", "drinks"),
    ("Plumwhistle Bakery", 400, 1.0, "2025-01-01", "2025-01-04", ""),
    ("Quillstride Shoes", 3000, 2.0, "2025-01-03", "2025-01-22", ""),
    ("Tarnvale Outdoor", 2000, 2.5, "2025-01-05", "2025-01-18", ""),
    ("Fennelbox Meals", 900, 0.8, "2025-01-18", "2025-01-31", ""),
)

SETTINGS = """\
# A marketplace that runs every night. [rehearse] is the simulated platform, which `allocate` cannot see.
graph = "graph.txt"
advertisers = "bookings.csv"
costs = "roster.csv"
delivered = "feed/delivered.csv"
declined = "feed/declined.csv"
cooldown = "7d"
tolerance = 0.03
max_sets = 65536  # Plenty for so small a graph, and quicker.

[rehearse]
feed = "feed"
delay = "6h"
acceptance = 0.8
strength = 0.8
"""


def roster_csv(graph: SyntheticGraph, random_seed: int) -> bytes:
    """Return a CSV rate card for the most followed users. Fees are whole numbers that rise roughly with followers."""
    followees = np.concatenate([batch[0].to_numpy() for batch in graph.batches()])
    followers = np.bincount(followees, minlength=graph.users)
    creators = np.sort(np.argsort(-followers, kind="stable")[: round(_ROSTER_SHARE * len(followers))])
    fees = (_BASE_FEE + _FEE_PER_FOLLOWER * followers[creators]) * (0.6 + 0.8 * coins(creators, random_seed, "fee"))
    lines = [f"{user},{fee:.0f}" for user, fee in zip(creators, np.ceil(fees), strict=True)]
    return "\n".join(["user,incentive", *lines, ""]).encode()


def bookings_csv(scale: float) -> bytes:
    lines = [
        f"{name},{budget * scale:.12g},{cpe},{starts},{ends},{rivals}"
        for name, budget, cpe, starts, ends, rivals in _BOOKINGS
    ]
    return "\n".join(["advertiser,budget,cpe,starts,ends,rival_group", *lines, ""]).encode()
