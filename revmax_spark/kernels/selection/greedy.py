"""One lazy greedy across advertisers. It ranks on one pool of sets and charges on another, the held-out one."""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, coin, prefetch
from revmax_spark.kernels.selection import candidates, window
from revmax_spark.kernels.selection.candidates import LEFT_OUT, NOBODY, Barred, Cover, Heaps, Rows, Tracker
from revmax_spark.kernels.selection.window import Windows
from revmax_spark.model.arrays import Array

BY_PRIORITY, BY_GAIN, IN_TURN = range(3)
"""How the advertisers' proposals compete."""
STALE, READY, WAITING, FULL, AT_CAP, EXHAUSTED = range(6)
"""An advertiser's status. The last three are final."""
DONE = -1
_NEAR, _FAR = 3, 8

ACCOUNT = np.dtype(
    [
        ("value", "f8"),  # Money for a covered set of the ranking pool.
        ("charge", "f8"),  # Money for a covered set of the held-out pool.
        ("budget", "f8"),
        ("limit", "f8"),  # A pair fits if the payment stays within this,
        ("small", "f8"),  # or if it adds no more than this;
        ("full", "f8"),  # and no pair fits once the payment is above this.
        ("cheapest", "f8"),
        ("cap", "i8"),
        ("pause", "i8"),  # Return to the caller on reaching this many seeds.
        ("seeds", "i8"),
        ("covered", "i8"),  # Sets of the held-out pool.
        ("incentives", "f8"),
        ("dropped", "i8"),
        ("status", "i8"),
        ("row", "i8"),  # The proposal,
        ("key", "f8"),  # and how it competes.
    ]
)


class Search(NamedTuple):
    rows: Rows
    heaps: Heaps
    ranking: Cover
    held_out: Cover
    tracker: Tracker
    windows: Windows
    barred: Barred
    accounts: Array
    picks: Array
    """One row (advertiser, queue row) for each pick, after a first row that holds their number."""
    contest: int
    drop: bool
    """Whether a proposal that does not fit is dropped. Otherwise its advertiser waits until it is taken."""


@routine
def _payment(account: Any) -> float:
    return account.covered * account.charge + account.incentives


@routine
def _cover(cover: Cover, tracker: Tracker, track: bool, advertiser: int, user: int, slot: int, chance: float) -> int:
    """An offer covers each of its sets with the chance that it is accepted."""
    bits, new = cover.bits[cover.row[advertiser]], 0
    for i in range(cover.starts[slot], cover.starts[slot + 1]):
        which = cover.sets[np.uint64(i)]
        if chance < 1 and coin(GOLDEN, which, user) >= chance:
            continue
        fresh = 1 - ((bits[which >> 3] >> (which & 7)) & 1)
        bits[which >> 3] |= 1 << (which & 7)
        new += fresh
        if track and fresh:
            place = tracker.first_set[advertiser] + which
            for j in range(tracker.bounds[place], tracker.bounds[place + 1]):
                tracker.gains[advertiser, tracker.slots[j]] -= 1
    return new


@routine
def _sign(search: Search, advertiser: int, user: int, slot: int, incentive: float, chance: float) -> None:
    account = search.accounts[advertiser]
    _cover(search.ranking, search.tracker, search.tracker.gains.shape[1] > 0, advertiser, user, slot, chance)
    account.covered += _cover(search.held_out, search.tracker, False, advertiser, user, slot, chance)
    account.incentives += chance * incentive
    account.seeds += 1
    search.barred.taken[user] = True


@routine
def _is_beyond_budget(search: Search, advertiser: int, row: int) -> bool:
    account, slot = search.accounts[advertiser], search.rows.slot[row]
    alone = search.held_out.starts[slot + 1] - search.held_out.starts[slot]
    return alone * account.charge + search.rows.incentive[row] > account.budget


@routine
def _fits(search: Search, advertiser: int, row: int) -> bool:
    """An offer is charged in proportion to its chance, but must also be affordable if it is accepted."""
    account, rows = search.accounts[advertiser], search.rows
    room = max(account.limit - _payment(account), account.small) / rows.acceptance[row] - rows.incentive[row]
    if room < 0 or (rows.acceptance[row] < 1 and _is_beyond_budget(search, advertiser, row)):
        return False
    return candidates.uncovered(search.held_out, advertiser, rows.slot[row]) * account.charge <= room


@routine
def _candidate(search: Search, advertiser: int) -> tuple[int, float]:
    """The advertiser's best row, and its key in the contest."""
    rows, heaps, account = search.rows, search.heaps, search.accounts[advertiser]
    if search.windows.row.shape[1]:
        row, priority = window.best_in_window(
            search.windows, rows, heaps, search.ranking, search.tracker, search.barred, advertiser
        )
        return row, priority * account.value
    row, gain = candidates.best_row(rows, heaps, search.ranking, search.tracker, search.barred, advertiser, advertiser)
    if row < 0 or search.contest == IN_TURN:
        return row, 1 / (1 + account.seeds)
    return row, account.value * (gain if search.contest == BY_GAIN else heaps.priority[heaps.start[advertiser]])


@routine
def _propose(search: Search, advertiser: int) -> bool:
    """Give a stale advertiser a new status. Returns False if that takes a longer shortlist."""
    account = search.accounts[advertiser]
    if account.seeds >= account.cap:
        account.status = AT_CAP
    elif _payment(account) > account.full or (
        search.drop and account.cheapest > max(account.limit - _payment(account), account.small)
    ):
        account.status = FULL
    while account.status == STALE:
        row, account.key = _candidate(search, advertiser)
        account.row = row
        if row == LEFT_OUT:
            return False
        if row == NOBODY:
            account.status = EXHAUSTED
        elif _fits(search, advertiser, row):
            account.status = READY
        elif search.drop or _is_beyond_budget(search, advertiser, row):
            account.dropped += 1
            if not window.remove(search.windows, search.rows, advertiser, search.rows.user[row]):
                candidates.pop(search.heaps, advertiser)
        else:
            account.status = WAITING
    return True


@routine
def _look_ahead(search: Search, cursor: int, end: int) -> None:
    """Start loading what the next rows of a queue will need: first where their sets start, then the sets."""
    if cursor + _FAR < end - 1:
        near, far = search.rows.slot[cursor + _NEAR], search.rows.slot[cursor + _FAR]
        prefetch(search.barred.taken, search.rows.user[cursor + _FAR])
        for cover in (search.ranking, search.held_out):
            prefetch(cover.starts, far)
            prefetch(cover.sets, cover.starts[near])


@routine
def _award(search: Search, winner: int) -> None:
    rows, row = search.rows, search.accounts[winner].row
    _look_ahead(search, search.heaps.cursor[winner], search.heaps.end[winner])
    _sign(search, winner, rows.user[row], rows.slot[row], rows.incentive[row], rows.acceptance[row])
    search.picks[0, 0] += 1
    pick = search.picks[search.picks[0, 0]]
    pick[0], pick[1] = winner, row
    windowed = search.windows.row.shape[1] > 0
    for advertiser in range(len(search.accounts)):
        account = search.accounts[advertiser]
        if account.status <= WAITING:
            seated = windowed and window.remove(search.windows, rows, advertiser, rows.user[row])
            rival = search.ranking.row[advertiser] == search.ranking.row[winner]
            if seated or rival or (account.status != STALE and rows.user[account.row] == rows.user[row]):
                account.status = STALE
    if windowed:
        window.refresh(search.windows, rows, search.ranking, search.tracker, winner)


@kernel
def sign_seeds(search: Search, advertiser: int, users: Array, slots: Array, incentives: Array, chances: Array) -> None:
    """Give an advertiser seeds before the search starts."""
    for i in range(len(users)):
        _sign(search, advertiser, users[i], slots[i], incentives[i], chances[i])


@kernel
def select(search: Search) -> int:
    """Pick until no pair is left (DONE), the shortlist is too short (LEFT_OUT), or the advertiser returned pauses."""
    lazy = search.contest == BY_PRIORITY and search.windows.row.shape[1] == 0
    while True:
        winner, best = NOBODY, -1.0
        for advertiser in range(len(search.accounts)):
            account = search.accounts[advertiser]
            if account.status == STALE:
                if (
                    lazy
                    and account.value * candidates.ceiling(search.rows, search.heaps, search.barred, advertiser) <= best
                ):
                    continue
                if not _propose(search, advertiser):
                    return LEFT_OUT
            if account.status == READY and account.key > best:
                winner, best = advertiser, account.key
        if winner == NOBODY:
            return DONE
        _award(search, winner)
        if search.accounts[winner].seeds == search.accounts[winner].pause:
            return winner


@kernel
def largest_gain(search: Search, advertiser: int) -> int:
    """The most sets that any user would add, or LEFT_OUT. It reads the advertiser's second heap, ordered by gain."""
    anybody = Barred(search.barred.taken[:0], search.barred.pairs)
    second = len(search.accounts) + advertiser
    row, gain = candidates.best_row(
        search.rows, search.heaps, search.ranking, search.tracker, anybody, second, advertiser
    )
    return LEFT_OUT if row == LEFT_OUT else gain
