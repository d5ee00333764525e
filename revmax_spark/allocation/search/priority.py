"""The one priority by which the greedy ranks an advertiser's candidates:

    gain / (incentive + price of a place + price of risk)

The gain is the revenue that the user would add. With the two prices at zero, this orders users as the paper's gain /
(gain + incentive) does. `caps.py` finds the price of a place, and `nights/risk.py` the price of risk. A *place* is one
seed under a cap. Both prices only change the ranking, and nobody pays them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from revmax_spark.kernels.selection.greedy import BY_PRIORITY
from revmax_spark.model.arrays import Array


@dataclass(frozen=True)
class Priority:
    """The rule that ranks candidates. An empty sequence means zero for every ad."""

    cost_sensitive: bool = True
    """Whether the gain is divided by the costs. If not, the priority is the gain alone."""
    window: int | None = None
    """If given, only so many users of largest gain are ranked."""
    place_prices: Sequence[float] = ()
    """For each ad, what using one place under its cap counts as costing."""
    risk_prices: Sequence[float] = ()
    """For each ad, what each uncertain engagement counts as costing."""
    sure_engagements: Mapping[int, Array] = field(default_factory=dict)
    """For each pool with a price of risk, the engagements of each user that do not count as uncertain."""
    fixed_scores: Sequence[Array] = ()
    """For each pool, each user's score, which replaces the priority. The paper's baselines have one."""
    order: int = BY_PRIORITY
    """Which ad gets the next pick, when each has proposed its best candidate."""

    @property
    def queues_by_cost(self) -> bool:
        """Whether costs count in the order of a queue. A window is filled by gain, and weighs costs only inside it."""
        return self.cost_sensitive and not self.window

    def place_price(self, a: int) -> float:
        return self.place_prices[a] if self.place_prices else 0.0

    def risk_price(self, a: int) -> float:
        return self.risk_prices[a] if self.risk_prices else 0.0
