"""The planner's input for one night (`Problem`, with an `Ad` for each booking), and its lists of `Seeds`."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.arrays import Array, no_users
from revmax_spark.model.delivery import Delivery
from revmax_spark.model.diffusion import Diffusion, Pending
from revmax_spark.model.incentives import Columns

Group = tuple[int, ...]
"""The positions of ads that are rivals, or of one ad that has none. Code calls an ad's position `a`."""


@dataclass(frozen=True)
class Seeds:
    """One advertiser's ranked list of seeds, as parallel arrays. A seed is paid only if they accept the offer."""

    users: Array = field(default_factory=no_users)
    incentives: Array = field(default_factory=lambda: np.zeros(0))
    acceptance: Array = field(default_factory=lambda: np.zeros(0))
    """The chance that each seed accepts. If it is left out, all are sure to."""

    def __post_init__(self) -> None:
        if not len(self.acceptance):
            object.__setattr__(self, "acceptance", np.ones(len(self.users)))

    def __len__(self) -> int:
        return len(self.users)

    def __getitem__(self, which: slice | Array) -> "Seeds":
        return Seeds(self.users[which], self.incentives[which], self.acceptance[which])

    def __add__(self, more: "Seeds") -> "Seeds":
        return Seeds(*(np.concatenate([getattr(self, name), getattr(more, name)]) for name in vars(self)))

    @property
    def expected_incentives(self) -> Array:
        return self.acceptance * self.incentives


@dataclass(frozen=True)
class Scenarios:
    """Equally likely draws of an ad's uncertain parameters, as factors on the estimates. Cascades use them in turn."""

    strength: Array = field(default_factory=lambda: np.ones(1))
    pending: Array = field(default_factory=lambda: np.ones(1))
    """The factor on the chance of every pending engagement."""
    acceptance: Array = field(default_factory=lambda: np.ones(1))
    """The factor on the odds that an offer is accepted, so that a sure one stays sure."""
    outcome: Array = field(default_factory=lambda: np.ones(1))
    """The factor on a simulated run's engagements in the bill, which allows for the errors of earlier forecasts."""

    @property
    def table(self) -> Array:
        columns = np.broadcast_arrays(self.strength, self.pending, self.acceptance, self.outcome)
        return np.column_stack(columns).astype(np.float64)

    @property
    def in_doubt(self) -> bool:
        return bool((self.table != 1).any())


@dataclass(frozen=True)
class Ad:
    """One booking as tonight's planner sees it. `advertiser` has its budget and `max_seeds` net of open offers."""

    advertiser: Advertiser
    diffusion: Diffusion
    committed: Seeds = field(default_factory=Seeds)
    delivery: Delivery = field(default_factory=Delivery)
    nights_left: int = 1
    ended: bool = False
    """Whether its dates keep it from hiring: it has ended, or has not started."""
    pending: Pending = field(default_factory=Pending)
    """The users who may still engage with this ad if nobody more is hired. `diffusion.pending` adds its rivals'."""
    in_flight: float = 0.0
    """The billed engagements that `pending` is expected to bring."""
    in_flight_median: float = 0.0
    """The median of the engagements in flight. It is far below the mean if a rare, large cascade dominates that."""
    scenarios: Scenarios = field(default_factory=Scenarios)
    delays_a_night: float = math.inf
    """The time between two nights, divided by the median delay from a user's engagement to a follower's."""
    organic: float = 0.0
    """The part of `in_flight` that comes from users who will find the ad by themselves, up to its end."""
    allowance: float | None = None
    """What tonight's seeds should cost to keep an even pace between the booking's dates. None if no dates pace it."""
    overshoot: float = 0.0
    """The money by which one large seed may exceed the allowance."""

    @property
    def name(self) -> str:
        return self.advertiser.name

    @property
    def cpe(self) -> float:
        return self.advertiser.cpe

    @property
    def spent(self) -> float:
        return self.cpe * self.delivery.engagements + self.delivery.paid

    @property
    def past_budget(self) -> bool:
        return self.spent > self.advertiser.budget

    @property
    def budget_left(self) -> float:
        return max(self.advertiser.budget - self.spent, 0.0)

    @property
    def budget_free(self) -> float:
        """The budget that is neither spent nor in flight, which is the most that further seeds may cost."""
        return 0.0 if self.ended else max(self.budget_left - self.cpe * self.in_flight, 0.0)

    @property
    def seeds_left(self) -> int | None:
        cap = self.advertiser.max_seeds
        return None if cap is None else max(cap - self.delivery.seeds, 0)

    @property
    def paced(self) -> bool:
        """Whether the campaign hires on more than one night."""
        return self.nights_left > 1 or self.delivery.reach > 0


def groups_of(advertisers: Sequence[Advertiser]) -> list[Group]:
    """Return the advertisers' indices, grouped by `rival_group`. An advertiser without one is a group by itself."""
    groups: dict[Hashable, list[int]] = {}
    for position, advertiser in enumerate(advertisers):
        groups.setdefault(advertiser.rival_group or position, []).append(position)
    return [tuple(group) for group in groups.values()]


@dataclass(frozen=True)
class Problem:
    """The ads that seek seeds tonight, what each user would cost them, and who may not be hired."""

    users: int
    ads: Sequence[Ad]
    incentives: Columns
    excluded: Array = field(default_factory=no_users)
    """The users whom no ad may hire."""
    excluded_pairs: Array = field(default_factory=no_users)
    """The users whom one ad may not hire, as the sorted numbers ad * users + user."""
    acceptance: Columns | None = None
    """The chance that each user accepts each ad's offer, or None if all offers are accepted."""
    reluctant: Array = field(default_factory=no_users)
    """The users who have declined or ignored offers, and taken up none. Others are asked first."""
    spreads: Mapping[Diffusion, Callable[[], Array]] = field(default_factory=dict)
    """For each diffusion whose spreads were sampled for the prices, a function that reads them."""

    @cached_property
    def groups(self) -> list[Group]:
        return groups_of([ad.advertiser for ad in self.ads])

    @cached_property
    def rival_groups(self) -> list[Group]:
        return [group for group in self.groups if len(group) > 1]

    @cached_property
    def diffusions(self) -> list[Diffusion]:
        """The ads' distinct diffusions. Each has its own RR sets, so code calls an index into this list a `pool`."""
        return list(dict.fromkeys(ad.diffusion for ad in self.ads))

    @cached_property
    def pool_of(self) -> list[int]:
        """For each ad, the index of its diffusion in `diffusions`."""
        position = {diffusion: number for number, diffusion in enumerate(self.diffusions)}
        return [position[ad.diffusion] for ad in self.ads]

    def races(self, group: Group) -> bool:
        """Say whether a group's simulation must start all seeds at once (a *race*), and so measures only whole lists.

        That is needed for rivals, and for an ad whose seed strength is not 1.
        """
        return len(group) > 1 or self.ads[group[0]].diffusion.seed_strength != 1

    def in_doubt(self, group: Group) -> bool:
        return any(self.ads[a].scenarios.in_doubt for a in group)

    def has_pending(self, group: Iterable[int]) -> bool:
        return any(self.ads[a].pending for a in group)

    @cached_property
    def understated(self) -> set[int]:
        """The indices of the ads whose revenue RR sets may underestimate, and so cannot bound from above.

        Such an ad also reaches random users (`strangers`), or could win users from a rival's cascade in flight.
        """
        jumping = {a for a, ad in enumerate(self.ads) if ad.diffusion.strangers}
        return jumping | {a for group in self.rival_groups for a in group if self.has_pending(set(group) - {a})}

    def sharing(self, pool: int) -> list[int]:
        """Return the indices of the ads whose diffusion is `diffusions[pool]`."""
        return [a for a, its_pool in enumerate(self.pool_of) if its_pool == pool]

    def terms_key(self, a: int) -> Hashable:
        """Return a value that is equal for ads with the same prices and chances of acceptance."""
        return self.incentives.key(a), self.acceptance.key(a) if self.acceptance else None

    def prices(self, a: int) -> Array:
        """Return each user's incentive from an ad, or NaN for a user who is not for hire."""
        prices = self.incentives.of(a)
        if self.acceptance is not None:
            prices = np.where(self.acceptance.of(a) > 0, prices, np.nan)
        if len(self.excluded):
            prices = prices.copy()
            prices[self.excluded] = np.nan
        return prices

    def chances(self, a: int) -> Array:
        """Return each user's chance of accepting an ad's offer."""
        return np.broadcast_to(1.0, self.users) if self.acceptance is None else self.acceptance.of(a)

    @cached_property
    def cheapest(self) -> list[float]:
        """For each ad, the lowest price * chance of acceptance of any user; infinite if nobody is for hire."""
        ad_with_terms = {self.terms_key(a): a for a in range(len(self.ads))}
        lowest = {
            key: np.fmin.reduce(self.prices(a) * self.chances(a), initial=np.inf) for key, a in ad_with_terms.items()
        }
        return [float(lowest[self.terms_key(a)]) for a in range(len(self.ads))]

    def can_spend(self, a: int) -> bool:
        """Say whether ad `a` has committed seeds, or is below `max_seeds` and may afford its cheapest seed."""
        ad = self.ads[a]
        seeds_are_billed = self.acceptance is None and not (ad.diffusion.unbilled_bits or ad.diffusion.pending_rows)
        least_payment = self.cheapest[a] + (ad.cpe if seeds_are_billed else 0)
        affordable = ad.budget_free > 0 and ad.budget_free >= least_payment and ad.seeds_left != 0
        return affordable or len(ad.committed) > 0
