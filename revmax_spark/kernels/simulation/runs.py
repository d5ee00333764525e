"""What cascades and races share: how a run starts, and what it counts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL
from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.primitives import GOLDEN, below, scramble, unit
from revmax_spark.kernels.tries import Frontier
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion

PULL, PENDING, ODDS, OUTCOME = range(4)
"""The columns of a run's scenario: its factors on arcs' chances, pending chances, offers' odds and the final count."""


class Audiences(NamedTuple):
    """What the arcs do not say of each row of the tables: who is billed, and whom a jump to a stranger may reach."""

    billed: Array
    """Flags by row and user. It has no columns if everybody is billed."""
    gone: Array
    """Flags by row and user. It has no columns if nobody jumps."""
    strangers: Array
    """The chance that an engagement jumps to a random user."""
    jump_means: Array
    """The mean spread that one engagement reaches by jumping, for the control variate."""
    jump_variances: Array


def audiences_of(diffusions: Sequence[Diffusion], levels: Array) -> Audiences:
    """Return the `Audiences` of these diffusions. `levels` has each one's rough spreads, coded as a byte per user."""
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
    """How runs start: the ads' seeds end to end, and their pending engagements, each ad's by falling chance."""

    seeds: Array
    acceptance: Array
    incentives: Array
    first_seed: Array
    pending: Array
    chances: Array
    first_pending: Array


def starts_of(seeds: Sequence[Array], pending: Sequence[Array]) -> Starts:
    """Join the ads' seeds and pending engagements into one `Starts`.

    Each of `seeds` has rows of users, acceptance and incentives. Each of `pending` has rows of users and chances.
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
    """What a batch of runs counts.

    The first three arrays have a row for each run. All but `added` have a column for each length of the list of seeds,
    or for each ad of a race.
    """

    sizes: Array
    """The billed engagements."""
    controls: Array
    """The control variate, which `model.cascades` explains."""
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
def offer(acceptance: float, odds: float, state: Any) -> tuple[bool, float, Any]:
    """Draw whether an offer is taken up. Return that, its chance, and the random state.

    The chance is `acceptance` with its odds multiplied by `odds`. A sure offer takes no random number.
    """
    if acceptance >= 1:
        return True, 1.0, state
    chance = acceptance * odds / (1 - acceptance + acceptance * odds)
    state += GOLDEN
    return unit(scramble(state)) < chance, chance, state


@routine
def next_pending(chances: Array, at: int, end: int, factor: float, state: Any) -> tuple[int, Any]:
    """Return the place of the first pending engagement from `at` on that comes true, or `end`, and the random state.

    Each comes true with `factor` times its chance. Most chances are tiny, and they are in descending order, so it skips
    ahead as if all were as likely as the first, and then rejects some.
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
def jump(audiences: Audiences, frontier: Frontier, account: int, state: Any) -> tuple[int, Any]:
    """Return the random user whom one engagement of this account also reaches, or -1, and the random state.

    The caller must add that user's spread to the control variate.
    """
    row = frontier.row_of[account]
    frontier.controls[account] -= audiences.jump_means[row]
    frontier.variances[account] += audiences.jump_variances[row]
    state += GOLDEN
    if unit(scramble(state)) >= audiences.strangers[row]:
        return -1, state
    state += GOLDEN
    user = below(scramble(state), audiences.gone.shape[1])
    return -1 if audiences.gone[row, user] else user, state
