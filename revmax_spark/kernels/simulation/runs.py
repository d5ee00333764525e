"""The parts shared by the simulators of one ad (`cascade`) and of rival ads (`race`): inputs, random draws and counts.

A *run* is one simulated outcome. An *account* is a group of engaged users with one factor on their probabilities and
one control variate: a whole run in `cascade`, and an ad's seeds or its other users in `race`. A *visit* is the pair of
an account and a user, packed in one integer. A *hit* is an arc that was drawn as live.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, ArcTables
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, prefetch, scramble, unit
from revmax_spark.kernels.tries import USER_MASK, Frontier, account_of, pull_needed, record_of, take_turns, user_of
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion

PULL, PENDING, ODDS, OUTCOME = range(4)
"""The columns of a run's scenario: its factors on arcs' chances, pending chances, offers' odds and the final count."""

ACCOUNT_FIELDS = [
    ("pull", "f8"),  # A factor of at most 1 on the table's probabilities.
    ("control", "f8"),  # A control variate: the summed spreads of the users hit, less what was expected.
    ("variance", "f8"),  # The variance of `control`, given which users tried their arcs.
]


class Audiences(NamedTuple):
    """For each diffusion, whose engagements are billed, and the chance that one *jumps*: engages a random user too."""

    billed: Array
    """For each diffusion and user, whether their engagement is billed. It has no columns if everybody's is."""
    gone: Array
    """For each diffusion and user, whether they can no longer engage. It has no columns if no engagement jumps."""
    strangers: Array
    """For each diffusion, the chance that an engagement jumps to a random user."""
    jump_means: Array
    """The mean spread that one engagement reaches by jumping, for the control variate."""
    jump_variances: Array


def audiences_of(diffusions: Sequence[Diffusion], levels: Array) -> Audiences:
    """Build the diffusions' `Audiences`. `levels[diffusion, user]` is the index of a spread in `SPREAD_AT_LEVEL`."""
    users = levels.shape[1]
    strangers = np.array([diffusion.strangers for diffusion in diffusions])
    flagged = users if any(diffusion.unbilled_bits for diffusion in diffusions) else 0
    jumping = users if strangers.any() else 0
    billed = np.stack([diffusion.billed(flagged) for diffusion in diffusions])
    gone = np.stack([diffusion.gone(jumping) for diffusion in diffusions])
    spreads = SPREAD_AT_LEVEL[levels[:, :jumping]] * ~gone
    means = strangers * spreads.sum(axis=1, dtype=np.float64) / users
    squares = strangers * np.square(spreads).sum(axis=1, dtype=np.float64) / users
    return Audiences(billed, gone, strangers, means, squares - means**2)


class Starts(NamedTuple):
    """The users who start a simulation: all ads' seeds, and their `pending` users, who may engage without a seed.

    `first_seed` and `first_pending` are CSR offsets by ad. An ad's pending users are sorted by descending `chances`.
    """

    seeds: Array
    acceptance: Array
    incentives: Array
    first_seed: Array
    pending: Array
    chances: Array
    first_pending: Array


def starts_of(seeds: Sequence[Array], pending: Sequence[Array]) -> Starts:
    """Join the ads' seeds and pending engagements into one `Starts`.

    For each ad, `seeds` has three rows (users, acceptance, incentives), and `pending` has two (users, chances).
    """
    users, acceptance, incentives = np.concatenate(seeds, axis=1)
    reached, chances = np.concatenate(pending, axis=1)
    return Starts(
        seeds=users.astype(np.int64),
        acceptance=acceptance.copy(),
        incentives=incentives.copy(),
        first_seed=np.cumsum([0, *(part.shape[1] for part in seeds)]),
        pending=reached.astype(np.int64),
        chances=chances.copy(),
        first_pending=np.cumsum([0, *(part.shape[1] for part in pending)]),
    )


class Tallies(NamedTuple):
    """The engagements and other counts from a batch of simulated cascades.

    `sizes`, `controls` and `unpaid` have the shape (runs, columns), and `variances` and `reach` (columns,). A column is
    one prefix of an ad's seeds or, if rival ads are simulated together, one ad.
    """

    sizes: Array
    """The billed engagements."""
    controls: Array
    """The control variate: the summed spreads of the users hit, less what was expected. It measures a run's luck."""
    unpaid: Array
    """The incentives of the offers that were declined."""
    variances: Array
    """The control variate's variance, summed over the runs."""
    reach: Array
    """All engagements, billed or not, summed over the runs."""
    added: Array
    """For each seed, the billed engagements that it added, summed over the runs."""


def empty_tallies(runs: int, columns: int, seeds: int) -> Tallies:
    sizes = np.zeros((runs, columns), np.int32)
    controls, unpaid = np.zeros((2, runs, columns))
    return Tallies(sizes, controls, unpaid, np.zeros(columns), np.zeros(columns), np.zeros(seeds, np.int64))


@routine
def spread_of(tables: ArcTables, frontier: Frontier, visit: int) -> float:
    """Return the approximate spread of the user packed in `visit`, which is their weight in the control variate."""
    return SPREAD_AT_LEVEL[tables.levels[np.uint64(frontier.row_of[account_of(visit)]), user_of(visit)]]


@routine
def try_arcs(
    tables: ArcTables, frontier: Frontier, accounts: Array, thin: bool, head: int, tail: int, marks: Array, state: Any
) -> tuple[int, int, Any]:
    """Draw the live arcs of a batch of the users queued from `head` to `tail`, and list them in `frontier.hit`.

    Return the next `head`, the number of live arcs and the random state. The `accounts`' control variates are updated,
    and each user reached is prefetched in the caller's array `marks`. With `thin`, arcs are dropped at random to scale
    their chances by the account's `pull`, so that one table, built for the highest probabilities, serves every run.
    """
    first = head
    head, hits, state = take_turns(tables, frontier, head, tail, state)
    for i in range(hits):
        visit = frontier.hit[i]
        prefetch(marks, user_of(visit))
        prefetch(tables.levels, frontier.row_of[account_of(visit)] * len(marks) + (visit & USER_MASK))
    for place in range(np.uint64(first), np.uint64(head)):
        record = record_of(tables, frontier, frontier.visits[place])
        account = accounts[account_of(frontier.visits[place])]
        account.control -= account.pull * record.reach
        account.variance += account.pull * account.pull * record.variance
    if thin:
        state += GOLDEN
        hits = _thinned(tables, frontier, accounts, hits, scramble(state))
    for i in range(hits):
        accounts[account_of(frontier.hit[i])].control += spread_of(tables, frontier, frontier.hit[i])
    return head, hits, state


@routine
def _thinned(tables: ArcTables, frontier: Frontier, accounts: Array, hits: int, salt: Any) -> int:
    """Drop live arcs from `frontier.hit` at random, to scale their chances by `pull`. Return how many are kept."""
    kept = 0
    for i in range(hits):
        account = accounts[account_of(frontier.hit[i])]
        spread = spread_of(tables, frontier, frontier.hit[i])
        stays = min(account.pull * frontier.surplus[i], 1.0)
        account.control -= (stays - account.pull) * spread
        account.variance += stays * (1 - stays) * spread * spread
        survives = pull_needed(frontier, i, salt) < account.pull
        frontier.hit_by[np.uint64(kept)] = frontier.hit_by[i]
        frontier.hit[np.uint64(kept)] = frontier.hit[i]
        kept += survives
    return kept


@routine
def offer(
    tables: ArcTables, frontier: Frontier, account: Any, visit: int, acceptance: float, odds: float, state: Any
) -> tuple[bool, Any]:
    """Draw whether the seed in `visit` accepts their offer, and return that with the random state.

    The chance is `acceptance` with its odds multiplied by `odds`. The draw also updates `account`'s control variate.
    """
    if acceptance >= 1:
        return True, state
    chance = acceptance * odds / (1 - acceptance + acceptance * odds)
    state += GOLDEN
    accepts = unit(scramble(state)) < chance
    spread = spread_of(tables, frontier, visit)
    account.control += (accepts - chance) * spread
    account.variance += chance * (1 - chance) * spread * spread
    return accepts, state


@routine
def next_pending(chances: Array, at: int, end: int, factor: float, state: Any) -> tuple[int, Any]:
    """Draw the next pending user who engages, from index `at` on. Return their index, or `end`, and the random state.

    User i engages with probability `factor * chances[i]`. The chances are descending and mostly tiny, so this makes a
    geometric skip at the current chance, and corrects for the smaller chance where it lands by rejection sampling.
    """
    while at < end and factor * chances[at] > 0:
        bound = min(factor * chances[at], 1.0)
        state += GOLDEN
        skipped = math.log1p(-unit(scramble(state))) / math.log1p(-bound) if bound < 1 else 0.0
        if skipped >= end - at:
            break
        at += int(skipped)
        state += GOLDEN
        if unit(scramble(state)) * bound < factor * chances[at]:
            return at, state
        at += 1
    return end, state


@routine
def jump(
    tables: ArcTables, audiences: Audiences, frontier: Frontier, account: Any, visit: int, state: Any
) -> tuple[int, Any]:
    """Draw whether an engagement also engages a random user. Return that user's packed visit or -1, and `state`."""
    row = frontier.row_of[account_of(visit)]
    account.control -= audiences.jump_means[row]
    account.variance += audiences.jump_variances[row]
    state += GOLDEN
    if unit(scramble(state)) >= audiences.strangers[row]:
        return -1, state
    state += GOLDEN
    stranger = visit & ~USER_MASK | below(scramble(state), audiences.gone.shape[1])
    if audiences.gone[row, user_of(stranger)]:
        return -1, state
    account.control += spread_of(tables, frontier, stranger)
    return stranger, state
