"""Forward simulation of a *race*: rival ads spread together in steps, and the first to reach a user wins that user.

A tie within a step goes to the try with the lowest *lot*, a random number. Each ad a has two *accounts*, or groups of
engaged users with their own factor on the probabilities: number 2a + 1 for its seeds, and 2a for everyone else.
A *visit* is the pair of an account and a user, packed in one integer.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, prefetch, scramble
from revmax_spark.kernels.simulation.runs import (
    ACCOUNT_FIELDS,
    ODDS,
    PENDING,
    PULL,
    Audiences,
    Starts,
    Tallies,
    empty_tallies,
    jump,
    next_pending,
    offer,
    spread_of,
    try_arcs,
)
from revmax_spark.kernels.tries import USER_BITS, Frontier, account_of, empty_frontier, user_of
from revmax_spark.model.arrays import Array

_SEEDS_AHEAD = 16  # A seed's entry in `Claims.places` is prefetched this many seeds before its turn.
_AS_SEED = 1 << USER_BITS
"""The bit that is set in a visit if its account is an ad's seeds, and clear if it is the ad's other users."""


class Claims(NamedTuple):
    """The working state of one race of rival ads: who has engaged, from which seed, and with which tie-break number."""

    places: Array
    """For each user, 1 more than their place in the frontier, or 0."""
    lots: Array
    """For each place in the frontier, the lot that its winning try drew."""
    origins: Array
    """For each place, the index of the seed whose cascade won the user, or -1 if it began with a pending user."""
    accounts: Array


class Race:
    """A simulator of rival ads that spread at the same time, where each user engages with the first to reach them.

    Ad a's probabilities are row `rows[a]` of `tables`. On arcs out of its seeds, `seed_strengths[a]` multiplies them.
    """

    def __init__(
        self,
        tables: ArcTables,
        audiences: Audiences,
        starts: Starts,
        rows: Sequence[int],
        seed_strengths: Sequence[float],
    ) -> None:
        users = tables.records.shape[1]
        self._frontier = empty_frontier(tables.largest_degree, users, np.repeat(np.array(rows, np.int64), 2))
        places = np.zeros(users, np.uint32)
        accounts = np.zeros(2 * len(rows), ACCOUNT_FIELDS)
        self._claims = Claims(places, np.empty(users, np.uint64), np.empty(users, np.int32), accounts)
        self._ads = tables, audiences, starts, np.array(seed_strengths, np.float64)
        self._seeds = len(starts.seeds)

    def run(self, scenarios: Array, stream: int) -> Tallies:
        """Simulate one race for each of `scenarios`, and return their counts. `stream` is the random seed.

        `scenarios[run, ad]` multiplies the arcs' chances, the pending users' chances and the odds that a seed accepts.
        """
        tallies = empty_tallies(len(scenarios), scenarios.shape[1], self._seeds)
        _simulate(*self._ads, scenarios, self._frontier, self._claims, tallies, np.uint64(stream))
        return tallies


@in_place_kernel
def _simulate(
    tables: ArcTables,
    audiences: Audiences,
    starts: Starts,
    seed_strengths: Array,
    scenarios: Array,
    frontier: Frontier,
    claims: Claims,
    tallies: Tallies,
    state: Any,
) -> None:
    for run in range(len(scenarios)):
        thin = False
        for number in range(len(claims.accounts)):
            account = claims.accounts[number]
            account.pull = scenarios[run, number >> 1, PULL] * (seed_strengths[number >> 1] if number & 1 else 1.0)
            account.control = account.variance = 0.0
            thin |= account.pull < 1
        seeded, tail, state = _start(tables, starts, scenarios[run], frontier, claims, tallies.unpaid[run], state)
        tail, state = _spread(tables, audiences, thin, frontier, claims, seeded, tail, state)
        for place in range(tail):
            user = user_of(frontier.visits[place])
            number = frontier.visits[place] >> USER_BITS
            claims.places[user] = 0
            tallies.reach[number >> 1] += 1
            if audiences.billed.shape[1] == 0 or audiences.billed[frontier.row_of[number], user]:
                tallies.sizes[run, number >> 1] += 1
                if claims.origins[place] >= 0:
                    tallies.added[claims.origins[place]] += 1
        for number in range(len(claims.accounts)):
            tallies.controls[run, number >> 1] += claims.accounts[number].control
            tallies.variances[number >> 1] += claims.accounts[number].variance


@routine
def _claim(frontier: Frontier, claims: Claims, visit: int, origin: Any, lot: Any, step: int, tail: int) -> int:
    """Give the user in `visit` to its ad, unless already won in an earlier step or by a lower random `lot` in this one.

    This step's new users start at position `step` of the queue, whose length is `tail`. Return the new length.
    """
    place: Any = np.int64(claims.places[user_of(visit)]) - 1
    if place < 0:
        place = tail
        tail += 1
        claims.places[user_of(visit)] = tail
    elif place < step or claims.lots[place] <= lot:
        return tail
    frontier.visits[place] = visit
    claims.lots[place] = lot
    claims.origins[place] = origin
    return tail


@routine
def _start(
    tables: ArcTables, starts: Starts, scenario: Array, frontier: Frontier, claims: Claims, unpaid: Array, state: Any
) -> tuple[int, int, Any]:
    """Start a race: queue the seeds who accept, then the pending users who engage. Add declined fees to `unpaid[ad]`.

    Return the number of seeds queued, the queue's length and the random state. Pending users count as reached in the
    seeds' first step, since a pending engagement takes about as long to come as the result of a new try.
    """
    tail = 0
    for ad in range(len(scenario)):
        for seed in range(starts.first_seed[ad], starts.first_seed[ad + 1]):
            prefetch(claims.places, starts.seeds[min(seed + _SEEDS_AHEAD, len(starts.seeds) - 1)])
            visit = 2 * ad << USER_BITS | _AS_SEED | starts.seeds[seed]
            account = claims.accounts[account_of(visit)]
            accepts, state = offer(tables, frontier, account, visit, starts.acceptance[seed], scenario[ad, ODDS], state)
            if accepts:
                state += GOLDEN
                tail = _claim(frontier, claims, visit, seed, scramble(state), 0, tail)
            else:
                unpaid[ad] += starts.incentives[seed]
    seeded = tail
    for ad in range(len(scenario)):
        end = starts.first_pending[ad + 1]
        at, state = next_pending(starts.chances, starts.first_pending[ad], end, scenario[ad, PENDING], state)
        while at < end:
            visit = 2 * ad << USER_BITS | starts.pending[at]
            state += GOLDEN
            claims.accounts[2 * ad].control += spread_of(tables, frontier, visit)
            tail = _claim(frontier, claims, visit, -1, scramble(state), seeded, tail)
            at, state = next_pending(starts.chances, at + 1, end, scenario[ad, PENDING], state)
    return seeded, tail, state


@routine
def _spread(
    tables: ArcTables,
    audiences: Audiences,
    thin: bool,
    frontier: Frontier,
    claims: Claims,
    step: int,
    tail: int,
    state: Any,
) -> tuple[int, Any]:
    """Run a race of rival ads, breadth first, to its end. Return the number of users engaged and the random state.

    The queue starts with `tail` users, of whom the first `step` are seeds. `thin` says whether any `pull` is below 1.
    """
    head = 0
    state += GOLDEN
    salt = scramble(state)
    while head < tail:
        while head < step:
            first = head
            head, hits, state = try_arcs(tables, frontier, claims.accounts, thin, head, step, claims.places, state)
            for i in range(hits):
                by = frontier.hit_by[i]
                # The lot is a hash of the arc, so an arc that is listed twice gets no second chance in a tie.
                lot = scramble(salt + (by << np.uint64(USER_BITS) | user_of(frontier.hit[i])) * GOLDEN)
                origin = np.int64(claims.origins[by])
                tail = _claim(frontier, claims, frontier.hit[i] & ~_AS_SEED, origin, lot, step, tail)
            for place in range(first, head if audiences.gone.shape[1] else first):
                visit = frontier.visits[place] & ~_AS_SEED
                stranger, state = jump(tables, audiences, frontier, claims.accounts[account_of(visit)], visit, state)
                if stranger >= 0:
                    origin = np.int64(claims.origins[place])
                    tail = _claim(frontier, claims, stranger, origin, scramble(~state), step, tail)
        step = tail
    return tail, state
