"""Running the greedy kernel over a shortlist that grows until the result is that of the whole sample."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.queues import Need, Order, Queue, Rule, Terms, end_to_end, make_queue
from revmax_spark.allocation.shortlist import Shortlist
from revmax_spark.kernels import greedy as kernel
from revmax_spark.kernels.coverage import slots_by_set
from revmax_spark.kernels.lanes import LEFT_OUT, Barred, Cover, Lanes, Rows, Tracker
from revmax_spark.kernels.window import Windows
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.model.samples import Index, Pool
from revmax_spark.progress import log

FIRST_REACH = 3.0
_REACH_GROWTH = 3
_NOT_WORTH_A_PASS = 0.05  # Of a budget, where a top-up will follow.
_FEWER_SETS = "Lower --max-sets, or use fewer advertisers."


@dataclass(frozen=True)
class Selection:
    """Seeds with the ledger's view of them, which steers the search and is never reported as a result."""

    seeds: list[Seeds]
    engagements: list[float]
    revenues: list[float]
    stopped_by: list[str]
    nothing_fitted: list[bool]
    """Whether it ended with money left because no remaining user fitted."""
    rule: Rule

    @property
    def revenue(self) -> float:
        return sum(self.revenues)


class Room(NamedTuple):
    """Money to add to a list: seeds of any size up to `limit`, then seeds of at most `grain` until it passes `full`."""

    limit: float
    full: float
    grain: float


def open_accounts(problem: Problem) -> Array:
    """Accounts in which a pair fits exactly if the payment stays within the budget."""
    accounts = np.zeros(len(problem.advertisers), kernel.ACCOUNT)
    for name in ("budget", "limit", "full"):
        accounts[name] = [own.budget for own in problem.advertisers]
    accounts["grain"], accounts["pause"], accounts["cheapest"] = -1, -1, problem.cheapest
    no_cap = problem.users + 1
    accounts["cap"] = [no_cap if own.max_seeds is None else min(own.max_seeds, no_cap) for own in problem.advertisers]
    accounts["status"] = [kernel.STALE if problem.can_spend(a) else kernel.FULL for a in range(len(accounts))]
    return accounts


class Greedy:
    """A search that can pause. `reach` is how many times over a queue's users could spend the budgets."""

    def __init__(self, problem: Problem, shortlist: Shortlist, reach: float = FIRST_REACH) -> None:
        self.problem, self.shortlist, self.reach = problem, shortlist, reach
        self.charge_factors = np.ones(len(problem.advertisers))
        """For each advertiser, the engagements that one of the ledger's is taken to be."""
        self._search: kernel.Search | None = None
        self._small: Sequence[float] = ()
        self._made: dict[Hashable, Queue] = {}

    def expect_top_ups(self, small: Sequence[float]) -> None:
        """Also shortlist the best users whose payments are this small, and leave a list's last seeds to them."""
        self._small = small

    def end_search(self) -> None:
        """Frees the memory of its queues. The shortlist stays, for the upper bound."""
        self._made, self._search = {}, None

    def use(self, ranking: Sequence[Pool], ledger: Sequence[Pool]) -> None:
        self._made = {}
        self.ranking, self._ledger = ranking, ledger
        self.counts = self.shortlist.samples.counts(ranking)

    @property
    def search(self) -> kernel.Search:
        assert self._search is not None
        return self._search

    @property
    def accounts(self) -> Array:
        return self.search.accounts

    def run(self, rule: Rule, accounts: Array, signed: Sequence[Seeds] = ()) -> Selection:
        """Go on from `signed`, or else from the commitments, until no pair is left."""
        self.start(rule, accounts, signed or self.problem.committed)
        while not self._select():
            self._reach_further()
            self.start(rule, accounts, self._signed)
        return self.selection()

    def top_up(
        self, rule: Rule, signed: Sequence[Seeds], rooms: Mapping[int, Room], small: Sequence[float]
    ) -> Selection:
        """Add to some of the lists, whatever the ledger makes of the seeds that they have."""
        accounts, chosen = open_accounts(self.problem), list(rooms)
        accounts["status"][np.setdiff1d(np.arange(len(accounts)), chosen)] = kernel.FULL
        self.start(rule, accounts, signed)
        limit, full, accounts["grain"][chosen] = np.array(list(rooms.values())).T
        paid = _payments(self.accounts)[chosen]
        accounts["limit"][chosen], accounts["full"][chosen] = paid + limit, paid + full
        first = accounts.copy()
        if not self.shortlist.is_whole:
            first["full"], first["grain"] = accounts["limit"] - accounts["grain"], -1
        filled = self.run(rule, first, signed)
        if (_payments(self.accounts) > accounts["full"])[chosen].all():
            return filled
        # Small seeds may lie too deep in a queue to be listed with it, so they have a queue of their own.
        return self.run(replace(rule, largest=small), accounts, filled.seeds)

    def _select(self) -> bool:
        """False if it takes a longer shortlist."""
        accounts = self.accounts
        while kernel.select(self.search) == LEFT_OUT:
            stuck = (accounts["row"] == LEFT_OUT) & (accounts["status"] == kernel.STALE)
            room = accounts["limit"] - _payments(accounts)
            if not self._small or (room > _NOT_WORTH_A_PASS * accounts["budget"])[stuck].any():
                return False
            accounts["status"][stuck] = kernel.FULL
        return True

    def advance(self) -> int | None:
        """Pick until an advertiser pauses, and return it; None at the end. Only for rules that drop nothing."""
        while (paused := kernel.select(self.search)) == LEFT_OUT:
            self._reach_further()
            self.resume()
        return None if paused == kernel.DONE else paused

    def largest_gain(self, advertiser: int) -> int:
        while (gain := kernel.largest_gain(self.search, advertiser)) == LEFT_OUT:
            self._reach_further()
            self.resume()
        return gain

    def resume(self) -> None:
        """Start again from the seeds so far, recounting what they cover in the pools now in use."""
        self.start(self._rule, self.accounts, self.selection().seeds)

    def start(self, rule: Rule, accounts: Array, signed: Sequence[Seeds]) -> None:
        self._rule, self._signed, self._search = rule, signed, None
        problem, accounts = self.problem, accounts.copy()
        for name, pools in (("value", self.ranking), ("charge", self._ledger)):
            accounts[name] = [
                own.cpe * problem.users / pools[p].sets
                for own, p in zip(problem.advertisers, problem.pool_of, strict=True)
            ]
        accounts["charge"] *= self.charge_factors
        for name in ("seeds", "covered", "incentives"):
            accounts[name] = 0
        accounts["status"][accounts["status"] <= kernel.WAITING] = kernel.STALE
        queues, queue_of = self._queues(rule, accounts)
        spare = [] if self.shortlist.serves(self.ranking) or not self._small else self._small_queues(accounts)
        wanted = [np.zeros(problem.users, np.bool_) for _ in problem.mixtures]
        for pool, users in [(q.pool, q.listed) for q in queues + spare] + [
            (p, s.users) for p, s in zip(problem.pool_of, signed, strict=True)
        ]:
            wanted[pool][users] = True
        ranking, ledger = self.shortlist.fetch(wanted, self.ranking, self._ledger)
        rows, lanes = self._rows_and_lanes(queues, queue_of)
        self._search = kernel.Search(
            rows,
            lanes,
            self._cover(ranking, self.ranking),
            self._cover(ledger, self._ledger),
            self._tracker(ranking),
            self._windows(max(len(queue.users) for queue in queues)),
            Barred(np.zeros(problem.users, np.bool_), problem.excluded_pairs),
            accounts,
            np.zeros((min(problem.users, len(rows.user)) + 1, 3), np.int64),
            rule.contest,
            rule.drop,
        )
        for advertiser, seeds in enumerate(signed):
            slots = self.shortlist.slots(problem.pool_of[advertiser], seeds.users)
            kernel.sign_seeds(self.search, advertiser, seeds.users.astype(np.int64), slots, seeds.incentives.copy())

    def picks(self) -> Array:
        """Advertiser, queue row, and the advertiser's covered sets of the ledger, for each pick since the start."""
        return self.search.picks[1 : 1 + self.search.picks[0, 0]]

    def selection(self) -> Selection:
        accounts, rows, picks = self.accounts, self.search.rows, self.picks()
        order = np.argsort(picks[:, 0], kind="stable")
        own_rows = np.split(picks[order, 1], np.searchsorted(picks[order, 0], np.arange(1, len(accounts))))
        seeds = [old.then(rows.user[new], rows.incentive[new]) for old, new in zip(self._signed, own_rows, strict=True)]
        revenues = accounts["covered"] * accounts["charge"]
        engagements = revenues / [own.cpe for own in self.problem.advertisers]
        ended = accounts["status"]
        nothing_fitted = np.where(ended == kernel.FULL, accounts["seeds"] == 0, ended == kernel.EXHAUSTED)
        stopped_by = [_stopped_by(account) for account in accounts]
        nothing_fitted &= np.array(stopped_by) == "budget"
        return Selection(
            seeds, engagements.tolist(), revenues.tolist(), stopped_by, nothing_fitted.tolist(), self._rule
        )

    def _reach_further(self) -> None:
        self.reach *= _REACH_GROWTH
        log.debug("Extending the shortlist to a reach of %g", self.reach)

    def _small_queues(self, accounts: Array) -> list[Queue]:
        return self._queues(replace(self._rule, largest=self._small), accounts)[0]

    def _queues(self, rule: Rule, accounts: Array) -> tuple[list[Queue], list[int]]:
        """The distinct queues, and which one each lane reads. Without dropping, an advertiser has a second lane."""
        problem, made = self.problem, dict[Hashable, Queue]()
        keys = []
        for second in (False,) if rule.drop else (False, True):
            for advertiser, pool in enumerate(problem.pool_of):
                terms, counts, need = rule.terms(advertiser), self.counts[pool], self._need(rule, accounts, pool)
                key = (
                    (pool, need)
                    if second
                    else (pool, need, rule.queue_order, problem.incentives.key(advertiser), terms)
                )
                keys.append(key)
                if queue := made.get(key) or self._made.get(key):
                    made[key] = queue
                elif second:
                    made[key] = make_queue(pool, counts, np.zeros(len(counts)), Rule(Order.GAIN), Terms(), None, need)
                else:
                    score = rule.scores.get(problem.mixtures[pool])
                    made[key] = make_queue(pool, counts, problem.prices(advertiser), rule, terms, score, need)
        self._made = dict(list((self._made | made).items())[-2 * len(made) :])  # A top-up comes back to the last two.
        numbers = {key: number for number, key in enumerate(made)}
        return list(made.values()), [numbers[key] for key in keys]

    def _need(self, rule: Rule, accounts: Array, pool: int) -> Need:
        own = accounts[self.problem.sharing(pool)]
        at_least = self.reach * (16 + (rule.window or 0) / 2)
        # With many small pools a second pass is dear, and other mixtures want much the same users.
        wanting = accounts if self._small else own
        seeds, money = self.reach * wanting["cap"].astype(float).sum(), self.reach * wanting["budget"].sum()
        if rule.largest:
            money *= _NOT_WORTH_A_PASS
        users_per_set = self.problem.users / self.ranking[pool].sets
        return Need(int(min(at_least, self.problem.users)) + 1, seeds, money, own["value"].min(), users_per_set)

    def _rows_and_lanes(self, queues: Sequence[Queue], queue_of: Sequence[int]) -> tuple[Rows, Lanes]:
        user, incentive, divisor, merit = (
            end_to_end(queues, name) for name in ("users", "incentives", "divisors", "merits")
        )
        bounds = np.cumsum([0, *(len(queue.users) for queue in queues)])
        slots = np.full(len(user), LEFT_OUT, np.int64)
        for queue, start in zip(queues, bounds, strict=False):
            slots[start : start + len(queue.listed)] = self.shortlist.slots(queue.pool, queue.listed)
        first, end = bounds[:-1][queue_of], bounds[1:][queue_of]
        heaps = np.cumsum([0, *(end - first + 1)])
        # A heap has room for its whole queue, but only the pages that it fills take memory.
        heap_merit, heap_row = np.empty(heaps[-1]), np.empty(heaps[-1], np.int64)
        lanes = Lanes(first, end, heaps, np.zeros(len(queue_of), np.int64), heap_merit, heap_row)
        return Rows(user, slots, incentive, divisor, merit), lanes

    def _cover(self, index: Index, pools: Sequence[Pool]) -> Cover:
        shape = len(self.problem.advertisers), max(pool.sets for pool in pools) // 8 + 1
        self.shortlist.samples.require_memory(shape[0] * shape[1], "A bit for each advertiser and set", _FEWER_SETS)
        return Cover(index.starts, index.sets, np.zeros(shape, np.uint8), self._rows_of_bits())

    def _rows_of_bits(self) -> Array:
        """Rivals who spread alike share what they have covered, so that each seed is chosen for the group's reach."""
        rows, first = np.arange(len(self.problem.advertisers)), dict[Hashable, int]()
        for group in () if self._rule.window else self.problem.groups:
            for a in group:
                rows[a] = first.setdefault((group, self.problem.pool_of[a]), a)
        return rows

    def _tracker(self, index: Index) -> Tracker:
        pool_of, first_slots = self.problem.pool_of, self.shortlist.first_slots
        first_sets = np.cumsum([0, *(pool.sets for pool in self.ranking)])
        gains = np.zeros((len(pool_of), 0), np.int64)
        bounds = slots = np.zeros(0, np.uint32)
        if self._rule.window:
            shape = len(pool_of), int(np.diff(first_slots).max()) + 1
            size = 8 * shape[0] * shape[1] + 4 * (first_sets[-1] + len(index.sets))
            self.shortlist.samples.require_memory(
                size if len(index.sets) < 1 << 32 else np.inf, "The window", _FEWER_SETS
            )
            gains, alone = np.zeros(shape, np.int64), np.split(np.diff(index.starts), first_slots[1:-1])
            for advertiser, pool in enumerate(pool_of):
                gains[advertiser, : len(alone[pool])] = alone[pool]
            bounds, slots = slots_by_set(index.starts, index.sets, first_slots, first_sets)
        return Tracker(gains, bounds, slots, first_slots[pool_of], first_sets[pool_of])

    def _windows(self, longest_queue: int) -> Windows:
        count = len(self.problem.advertisers)
        shape = count, min(self._rule.window or 0, longest_queue + 1)
        row, user, gain = (np.zeros(shape, np.int64) for _ in range(3))
        surcharges = np.array([self._rule.surcharge(advertiser) for advertiser in range(count)], np.float64)
        return Windows(np.zeros(count, np.int64), row, user, gain, np.zeros(shape), surcharges)


def _payments(accounts: Array) -> Array:
    return accounts["covered"] * accounts["charge"] + accounts["incentives"]


def _stopped_by(account: Array) -> str:
    payment = _payments(account)
    if account["seeds"] >= account["cap"] and (payment < account["limit"] or account["seeds"] == 0):
        return "max_seeds"
    exhausted = account["status"] == kernel.EXHAUSTED and account["dropped"] == 0
    return "no_candidates" if exhausted or np.isinf(account["cheapest"]) else "budget"
