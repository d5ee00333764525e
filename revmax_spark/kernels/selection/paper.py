"""How the paper's algorithms pick seeds, built from the parts of the main greedy."""

import numpy as np

from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.selection import candidates, greedy
from revmax_spark.kernels.selection.candidates import LEFT_OUT, NOBODY, Barred
from revmax_spark.kernels.selection.greedy import DONE, EXHAUSTED, READY, STALE, Search
from revmax_spark.model.arrays import Array


@routine
def _propose_or_wait(search: Search, advertiser: int) -> bool:
    """Find the advertiser's best candidate by the paper's rule. Return False if more candidates must be fetched.

    A candidate who does not fit the remaining budget blocks the advertiser, which bids -inf until another advertiser
    hires that candidate. Only a candidate who alone would break the whole budget is skipped.
    """
    account = search.accounts[advertiser]
    while account.status == STALE:
        row = greedy.find_candidate(search, search.windows, advertiser)
        if row == LEFT_OUT:
            return False
        if row == NOBODY:
            account.status = EXHAUSTED
        elif greedy.fits(search, advertiser, row):
            account.status = READY
        elif greedy.is_beyond_budget(search, advertiser, row):
            greedy.drop(search, advertiser, row)
        else:
            account.status = READY
            account.bid = -np.inf
    return True


@in_place_kernel
def select_until(search: Search, latent_sizes: Array) -> int:
    """Pick seeds until some advertiser a has `latent_sizes[a]`, the paper's guess at its final count, and return a.

    Return DONE instead if no advertiser can hire, or LEFT_OUT if more candidates must be fetched first.
    """
    while True:
        winner = NOBODY
        best_bid = -1.0
        for advertiser in range(len(search.accounts)):
            if not _propose_or_wait(search, advertiser):
                return LEFT_OUT
            if search.accounts[advertiser].status == READY and search.accounts[advertiser].bid > best_bid:
                winner = advertiser
                best_bid = search.accounts[advertiser].bid
        if winner == NOBODY:
            return DONE
        greedy.award(search, winner)
        if search.accounts[winner].seeds == latent_sizes[winner]:
            return winner


@in_place_kernel
def largest_gain(search: Search, advertiser: int, heap: int) -> int:
    """Return the largest number of the advertiser's uncovered RR sets that hold any one user, hired or not.

    Return LEFT_OUT if more candidates must be fetched first. The queue of `heap` must be sorted by number of sets.
    """
    nobody_barred = Barred(search.barred.taken[:0], search.barred.pairs)
    row, gain = candidates.best_row(
        search.rows, search.heaps, search.ranking, search.tracker, nobody_barred, heap, advertiser
    )
    return LEFT_OUT if row == LEFT_OUT else gain
