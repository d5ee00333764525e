"""The lazy greedy that picks seeds for all advertisers together.

Each advertiser proposes its best candidate that fits its budget, and the highest *bid* is hired. A bid is normally the
candidate's priority, on a scale that all advertisers share. A proposal is *stale* once a hire may have changed it.
Candidates are ranked on one pool of RR sets, and payments are estimated on a second, held-out pool.

A *row* is a candidate's position in `Search.rows`, and a *slot* is a user's position in the index of RR sets.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, coin, prefetch
from revmax_spark.kernels.selection import candidates, window
from revmax_spark.kernels.selection.candidates import LEFT_OUT, NOBODY, Barred, Cover, Heaps, Tracker
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.model.arrays import Array

STALE, READY, FULL, AT_CAP, EXHAUSTED = range(5)
"""An advertiser's status: it needs a new proposal, has one, is out of money, is at its seed cap or has no candidate."""
BY_PRIORITY, BY_NEED, BY_GAIN, IN_TURN = range(4)
"""Which advertiser gets the next pick: the one whose candidate has the highest priority, the one with the most money
left for each seed that its cap allows, the one whose candidate adds most revenue, or the one with fewest seeds."""
DONE = -1
# How many rows ahead the two steps of a prefetch start. Each step then has a few picks' time to arrive.
_SETS_AHEAD, _STARTS_AHEAD = 3, 8

ACCOUNT = np.dtype(
    [
        ("value", "f8"),  # What one covered set of the ranking pool counts for, against other advertisers.
        ("charge", "f8"),  # The revenue of one covered set of the held-out pool.
        ("ranking_charge", "f8"),  # The same for the ranking pool.
        ("budget", "f8"),  # No offer is made that would cost more than this if it were accepted.
        ("limit", "f8"),  # A seed of any size fits while the payment stays within this.
        ("small", "f8"),  # A seed that adds no more than this to the payment fits even beyond `limit`.
        ("full", "f8"),  # The list ends once its payment is above this.
        ("cheapest", "f8"),  # The lowest incentive of any candidate.
        ("cap", "i8"),
        ("seeds", "i8"),
        ("revenue", "f8"),
        ("incentives", "f8"),
        ("dropped", "i8"),  # How many candidates were passed over because they did not fit.
        ("status", "i8"),
        ("row", "i8"),  # The queue row that the advertiser proposes.
        ("bid", "f8"),  # The highest bid gets the next pick.
    ]
)


class Search(NamedTuple):
    """The whole state of a greedy search for seeds, from which a paused search can resume."""

    rows: Array
    heaps: Heaps
    ranking: Cover
    held_out: Cover
    tracker: Tracker | None
    windows: Windows | None
    """`tracker` and `windows` are None unless only the users of largest gain are ranked. Numba drops a branch on an
    argument that is None, and so compiles less."""
    barred: Barred
    accounts: Array
    picks: Array
    """A row (advertiser, queue row) for each pick, after a first row that holds the number of picks."""
    order: int
    """Which advertiser gets each pick, such as BY_PRIORITY."""


@routine
def _payment(account: Any) -> float:
    return account.revenue + account.incentives


@routine
def _largest_that_fits(account: Any) -> float:
    return max(account.limit - _payment(account), account.small)


@routine
def _bid(search: Search, account: Any, priority: float) -> float:
    if search.order == BY_NEED:
        return max(account.limit - _payment(account), 0.0) / max(account.cap - account.seeds, 1)
    return 1 / (1 + account.seeds) if search.order == IN_TURN else account.value * priority


@routine
def _cover(cover: Cover, tracker: Tracker | None, advertiser: int, user: int, slot: int, chance: float) -> int:
    """Mark each RR set that holds `user` as covered, with probability `chance`. Return how many are newly covered."""
    bits = cover.bits[cover.row[advertiser]]
    newly_covered = 0
    for i in range(cover.starts[slot], cover.starts[slot + 1]):
        rr_set = cover.sets[np.uint64(i)]
        if chance < 1 and coin(GOLDEN, rr_set, user) >= chance:
            continue
        is_new = 1 - ((bits[rr_set >> 3] >> (rr_set & 7)) & 1)
        bits[rr_set >> 3] |= 1 << (rr_set & 7)
        newly_covered += is_new
        if tracker is not None and is_new:
            place = tracker.first_set[advertiser] + rr_set
            for j in range(tracker.bounds[place], tracker.bounds[place + 1]):
                tracker.gains[advertiser, tracker.slots[j]] -= 1
    return newly_covered


@routine
def _hire(search: Search, advertiser: int, user: int, slot: int, incentive: float, chance: float) -> None:
    account = search.accounts[advertiser]
    _cover(search.ranking, search.tracker, advertiser, user, slot, chance)
    account.revenue += account.charge * _cover(search.held_out, None, advertiser, user, slot, chance)
    account.incentives += chance * incentive
    account.seeds += 1
    search.barred.taken[user] = True


@routine
def is_beyond_budget(search: Search, advertiser: int, row: int) -> bool:
    """Say whether the candidate in `row` would break the budget even as the advertiser's only seed."""
    account = search.accounts[advertiser]
    slot = search.rows[row].slot
    sets_alone = search.held_out.starts[slot + 1] - search.held_out.starts[slot]
    return sets_alone * account.charge + search.rows[row].incentive > account.budget


@routine
def fits(search: Search, advertiser: int, row: int) -> bool:
    """Say whether the advertiser can hire the candidate in `row` and keep its expected payment within its limit.

    The cost is weighted by the chance of acceptance, but the unweighted cost alone must also fit the budget. A large
    seed is checked on both pools of RR sets, or the search would skip large seeds until it met an underestimated one.
    """
    account = search.accounts[advertiser]
    candidate = search.rows[row]
    most_revenue = _largest_that_fits(account) / candidate.acceptance - candidate.incentive
    if most_revenue < 0 or (candidate.acceptance < 1 and is_beyond_budget(search, advertiser, row)):
        return False
    revenue = candidates.uncovered(search.held_out, advertiser, candidate.slot) * account.charge
    is_large = candidate.acceptance * (revenue + candidate.incentive) > account.small
    if is_large and most_revenue / 2 < revenue <= most_revenue:
        revenue = candidates.uncovered(search.ranking, advertiser, candidate.slot) * account.ranking_charge
    return revenue <= most_revenue


@routine
def find_candidate(search: Search, windows: Windows | None, advertiser: int) -> int:
    """Return the row of the advertiser's best candidate, affordable or not, and store it and its bid in `accounts`.

    Return NOBODY if no candidate is left, or LEFT_OUT if the best may be a user whose RR sets were not fetched.
    """
    account = search.accounts[advertiser]
    heaps = search.heaps
    if windows is not None:
        row, priority = window.best_in_window(
            windows, search.rows, heaps, search.ranking, search.tracker, search.barred, advertiser
        )
    else:
        row, _ = candidates.best_row(
            search.rows, heaps, search.ranking, search.tracker, search.barred, advertiser, advertiser
        )
        priority = heaps.priority[heaps.start[advertiser]]
    account.row = row
    if search.order == BY_GAIN and row >= 0:
        priority = candidates.uncovered(search.ranking, advertiser, search.rows[row].slot)
    account.bid = _bid(search, account, priority)
    return row


@routine
def drop(search: Search, advertiser: int, row: int) -> None:
    """Remove the advertiser's current best candidate, in `row`, from its candidates for the rest of the search."""
    search.accounts[advertiser].dropped += 1
    if not window.remove(search.windows, search.rows, advertiser, search.rows[row].user):
        candidates.pop(search.heaps, advertiser)


@routine
def propose(search: Search, advertiser: int) -> bool:
    """Store the advertiser's best affordable candidate in its account, or mark the advertiser as finished.

    Return False if more candidates must be fetched first.
    """
    account = search.accounts[advertiser]
    if account.seeds >= account.cap:
        account.status = AT_CAP
    elif _payment(account) > account.full or account.cheapest > _largest_that_fits(account):
        account.status = FULL
    while account.status == STALE:
        row = find_candidate(search, search.windows, advertiser)
        if row == LEFT_OUT:
            return False
        if row == NOBODY:
            account.status = EXHAUSTED
        elif fits(search, advertiser, row):
            account.status = READY
        else:
            drop(search, advertiser, row)
    return True


@routine
def _look_ahead(search: Search, cursor: int, end: int) -> None:
    """Prefetch the offsets and the RR sets of the candidates a few rows after `cursor`."""
    if cursor + _STARTS_AHEAD < end:
        near_slot = max(search.rows[cursor + _SETS_AHEAD].slot, 0)
        far_slot = max(search.rows[cursor + _STARTS_AHEAD].slot, 0)
        prefetch(search.barred.taken, search.rows[cursor + _STARTS_AHEAD].user)
        for cover in (search.ranking, search.held_out):
            prefetch(cover.starts, far_slot)
            prefetch(cover.sets, cover.starts[near_slot])


@routine
def award(search: Search, winner: int) -> None:
    """Hire the candidate whom advertiser `winner` proposed, and mark STALE each advertiser whose choice may change."""
    rows = search.rows
    row = search.accounts[winner].row
    user = rows[row].user
    _look_ahead(search, search.heaps.cursor[winner], search.heaps.end[winner])
    _hire(search, winner, user, rows[row].slot, rows[row].incentive, rows[row].acceptance)
    search.picks[0, 0] += 1
    pick = search.picks[search.picks[0, 0]]
    pick[0] = winner
    pick[1] = row
    for advertiser in range(len(search.accounts)):
        account = search.accounts[advertiser]
        if account.status <= READY:
            was_in_window = window.remove(search.windows, rows, advertiser, user)
            shares_cover = search.ranking.row[advertiser] == search.ranking.row[winner]
            if was_in_window or shares_cover or (account.status == READY and rows[account.row].user == user):
                account.status = STALE
    window.refresh(search.windows, rows, search.ranking, search.tracker, winner)


@in_place_kernel
def hire_seeds(search: Search, advertiser: int, users: Array, slots: Array, incentives: Array, chances: Array) -> None:
    """Hire `users` for an advertiser before the search starts. `chances` are their chances of accepting."""
    for i in range(len(users)):
        _hire(search, advertiser, users[i], slots[i], incentives[i], chances[i])


@routine
def _may_outbid(search: Search, windows: Windows | None, advertiser: int, bid: float) -> bool:
    """Say whether the advertiser's best candidate might bid more than `bid`, judging by a cheap upper bound."""
    if windows is not None or search.order == BY_GAIN:  # Then the heap does not bound the bids.
        return True
    ceiling = candidates.ceiling(search.rows, search.heaps, search.barred, advertiser)
    return _bid(search, search.accounts[advertiser], ceiling) > bid


@in_place_kernel
def select(search: Search) -> int:
    """Run the greedy. Return DONE once no advertiser can hire, or LEFT_OUT if more candidates must be fetched first."""
    while True:
        winner = NOBODY
        best_bid = -1.0
        for advertiser in range(len(search.accounts)):
            account = search.accounts[advertiser]
            needs_proposal = account.status == STALE and _may_outbid(search, search.windows, advertiser, best_bid)
            if needs_proposal and not propose(search, advertiser):
                return LEFT_OUT
            if account.status == READY and account.bid > best_bid:
                winner = advertiser
                best_bid = account.bid
        if winner == NOBODY:
            return DONE
        award(search, winner)
