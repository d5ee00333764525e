"""The formula by which the greedy ranks an advertiser's candidates:

    gain / (incentive + price of a place + price of risk)

The gain is the revenue that the user would add. The two prices are penalties that nobody pays: one for using up one of
a capped number of seeds (`caps.py`), and one for uncertain engagements (`nights/risk.py`). With both at zero, users
rank as they do by the paper's gain / (gain + incentive).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from revmax_spark.kernels.selection.greedy import BY_PRIORITY
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Priority:
    """The settings by which the greedy ranks candidate seeds. An empty list of prices means 0 for every ad."""

    cost_sensitive: bool = True
    """Whether the gain is divided by the costs. If not, the priority is the gain alone."""
    window: int | None = None
    """If given, each pick is the best by priority among only the `window` users of largest gain."""
    place_prices: Sequence[float] = ()
    """For each ad, the penalty in money for each seed, which matters under a cap on the number of seeds."""
    risk_prices: Sequence[float] = ()
    """For each ad, the penalty in money for each expected engagement beyond a user's `sure_engagements`."""
    sure_engagements: Mapping[int, Array] = field(default_factory=dict)
    """For each pool with a price of risk, each user's own engagement plus those expected of their direct followers."""
    fixed_scores: Sequence[Array] = ()
    """For each pool, each user's score, which replaces the priority. The paper's baselines have one."""
    order: int = BY_PRIORITY
    """Which ad gets the next pick, when each has proposed its best candidate."""

    @property
    def queues_by_cost(self) -> bool:
        """Whether candidates are sorted by gain / cost. If not, or with a `window`, they are sorted by gain alone."""
        return self.cost_sensitive and not self.window

    def place_price(self, a: int) -> float:
        return self.place_prices[a] if self.place_prices else 0.0

    def risk_price(self, a: int) -> float:
        return self.risk_prices[a] if self.risk_prices else 0.0
