"""Forward simulation of ads whose seeds all start together. They spread in steps, and the first to reach a user wins.

A tie within a step goes to the try with the lowest *lot*, a random number. Engaged users are kept in *accounts*, each
with its own factor on the probabilities: account 2a has ad a's unpaid users, and account 2a + 1 its seeds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, ArcTables
from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, prefetch, scramble
from revmax_spark.kernels.simulation.runs import (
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
)
from revmax_spark.kernels.tries import Frontier, empty_frontier, take_turns, thinned
from revmax_spark.model.arrays import Array


class Claims(NamedTuple):
    """Which try has won each user who has engaged in the current run."""

    places: Array
    """For each user, 1 more than their place in the frontier, or 0."""
    lots: Array
    """For each place in the frontier, the lot that its winning try drew."""
    origins: Array
    """For each place, the seed that its winning try goes back to, or -1 for a pending engagement."""


class Race:
    """Simulates rival ads. `rows` has each ad's row of the tables, and `seed_strengths` the factor on its seeds."""

    def __init__(
        self,
        tables: ArcTables,
        audiences: Audiences,
        starts: Starts,
        rows: Sequence[int],
        seed_strengths: Sequence[float],
    ) -> None:
        users = tables.records.shape[1]
        self._frontier = empty_frontier(tables, users, np.repeat(np.array(rows, np.int64), 2))
        self._claims = Claims(np.zeros(users, np.uint32), np.empty(users, np.uint64), np.empty(users, np.int32))
        self._ads = tables, SPREAD_AT_LEVEL, audiences, starts, np.array(seed_strengths, np.float64)
        self._seeds = len(starts.seeds)

    def run(self, scenarios: Array, stream: int) -> Tallies:
        """Simulate and tally a run for each of `scenarios` (axes run, ad and factor), from the random seed `stream`."""
        tallies = empty_tallies(len(scenarios), scenarios.shape[1], self._seeds)
        _simulate(*self._ads, scenarios, self._frontier, self._claims, tallies, np.uint64(stream))
        return tallies


@routine
def _claim(frontier: Frontier, claims: Claims, user: Any, by: Any, origin: Any, lot: Any, step: int, tail: int) -> int:
    """Queue the user for the account `by`, unless an earlier step or a lower lot has them. Return the new `tail`.

    `origin` is the seed that the try goes back to, and `step` the place in the queue of this step's first new user.
    """
    place: Any = np.int64(claims.places[user]) - 1
    if place < 0:
        place = tail
        tail += 1
        claims.places[user] = tail
    elif place < step or claims.lots[place] <= lot:
        return tail
    frontier.users[place] = user
    frontier.accounts[place] = by
    claims.lots[place] = lot
    claims.origins[place] = origin
    return tail


@routine
def _start(
    tables: ArcTables,
    spread_at: Array,
    starts: Starts,
    scenario: Array,
    frontier: Frontier,
    claims: Claims,
    unpaid: Array,
    state: Any,
) -> tuple[int, int, Any]:
    """Queue the seeds who accept, and then the pending engagements that come true. Return where each part ends.

    An open try has about as long to go as a new one, so it ties with the seeds' own tries.
    """
    tail = 0
    for ad in range(len(scenario)):
        levels = tables.levels[frontier.row_of[2 * ad]]
        for seed in range(starts.first_seed[ad], starts.first_seed[ad + 1]):
            prefetch(claims.places, starts.seeds[min(seed + 16, len(starts.seeds) - 1)])
            user = np.uint64(starts.seeds[seed])
            accepts, chance, state = offer(starts.acceptance[seed], scenario[ad, ODDS], state)
            if chance < 1:
                frontier.controls[2 * ad] += (accepts - chance) * spread_at[levels[user]]
                frontier.variances[2 * ad] += chance * (1 - chance) * spread_at[levels[user]] ** 2
            if accepts:
                state += GOLDEN
                tail = _claim(frontier, claims, user, 2 * ad + 1, seed, scramble(state), 0, tail)
            else:
                unpaid[ad] += starts.incentives[seed]
    seeded = tail
    for ad in range(len(scenario)):
        levels = tables.levels[frontier.row_of[2 * ad]]
        end = starts.first_pending[ad + 1]
        at, state = next_pending(starts.chances, starts.first_pending[ad], end, scenario[ad, PENDING], state)
        while at < end:
            user = np.uint64(starts.pending[at])
            state += GOLDEN
            frontier.controls[2 * ad] += spread_at[levels[user]]
            tail = _claim(frontier, claims, user, 2 * ad, -1, scramble(state), seeded, tail)
            at, state = next_pending(starts.chances, at + 1, end, scenario[ad, PENDING], state)
    return seeded, tail, state


@routine
def _spread(
    tables: ArcTables,
    spread_at: Array,
    audiences: Audiences,
    thin: bool,
    frontier: Frontier,
    claims: Claims,
    step: int,
    tail: int,
    state: Any,
) -> tuple[int, Any]:
    """Spread step by step until nobody new is reached. Return the queue's final length and the random state.

    The first `step` of the `tail` queued users try first. `thin` says whether any account is weaker than the table.
    """
    users = len(claims.places)
    head = 0
    state += GOLDEN
    salt = scramble(state)
    while head < tail:
        while head < step:
            first = head
            head, hits, state = take_turns(tables, frontier, head, step, state)
            if thin:
                hits, state = thinned(tables, spread_at, frontier, hits, state)
            for i in range(hits):
                prefetch(claims.places, frontier.hit[i])
                row = frontier.row_of[frontier.accounts[frontier.hit_by[i]]]
                prefetch(tables.levels, row * users + frontier.hit[i])
            for i in range(hits):
                by = np.uint64(frontier.hit_by[i])
                user = np.uint64(frontier.hit[i])
                account = np.int64(frontier.accounts[by]) & ~1
                frontier.controls[account] += spread_at[tables.levels[frontier.row_of[account], user]]
                # The lot belongs to the arc, so a second event on it is no second chance.
                lot = scramble(salt + (by << np.uint64(32) | user) * GOLDEN)
                tail = _claim(frontier, claims, user, account, np.int64(claims.origins[by]), lot, step, tail)
            for place in range(first, head if audiences.gone.shape[1] else first):
                account = np.int64(frontier.accounts[place]) & ~1
                stranger, state = jump(audiences, frontier, int(account), state)
                if stranger >= 0:
                    user = np.uint64(stranger)
                    frontier.controls[account] += spread_at[tables.levels[frontier.row_of[account], user]]
                    origin = np.int64(claims.origins[place])
                    tail = _claim(frontier, claims, user, account, origin, scramble(~state), step, tail)
        step = tail
    return tail, state


@kernel
def _simulate(
    tables: ArcTables,
    spread_at: Array,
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
        for account in range(len(frontier.pulls)):
            ad = account >> 1
            frontier.pulls[account] = scenarios[run, ad, PULL] * (seed_strengths[ad] if account & 1 else 1.0)
            frontier.controls[account] = frontier.variances[account] = 0.0
            thin |= frontier.pulls[account] < 1
        unpaid = tallies.unpaid[run]
        seeded, tail, state = _start(tables, spread_at, starts, scenarios[run], frontier, claims, unpaid, state)
        tail, state = _spread(tables, spread_at, audiences, thin, frontier, claims, seeded, tail, state)
        for place in range(tail):
            user = frontier.users[place]
            account = frontier.accounts[place]
            claims.places[user] = 0
            tallies.reach[account >> 1] += 1
            if audiences.billed.shape[1] == 0 or audiences.billed[frontier.row_of[account], user]:
                tallies.sizes[run, account >> 1] += 1
                if claims.origins[place] >= 0:
                    tallies.added[claims.origins[place]] += 1
        for account in range(len(frontier.pulls)):
            tallies.controls[run, account >> 1] += frontier.controls[account]
            tallies.variances[account >> 1] += frontier.variances[account]
