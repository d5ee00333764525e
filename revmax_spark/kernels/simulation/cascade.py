"""Forward simulation of one ad's independent cascade, for every prefix of its seeds at once.

What is pending starts a run. Then seeds join one at a time, and each carries on what the earlier ones left. Several
runs advance together, with a bit each in a user's mark, because memory latency is the limit.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, ArcTables
from revmax_spark.kernels.compiler import kernel, routine
from revmax_spark.kernels.primitives import prefetch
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

RUNS_TOGETHER = 32
"""One seed reaches few users, so runs advance together to overlap their waits for memory. 16 take a fifth longer."""


class RunMarks(NamedTuple):
    """Who has engaged in each of the runs that advance together, and what those runs have counted."""

    marks: Array
    """For each user, a bit for each run."""
    marked: Array
    """The users whose marks must be wiped."""
    sizes: Array
    """The billed engagements of each run."""
    unpaid: Array
    """The incentives of the offers that were declined in each run."""


class Cascade:
    """Simulates one ad on the tables' first row, and measures the prefixes of its seeds that `lengths` gives."""

    def __init__(self, tables: ArcTables, audiences: Audiences, starts: Starts, lengths: Array) -> None:
        users = tables.records.shape[1]
        self._frontier = empty_frontier(tables, RUNS_TOGETHER * users, np.zeros(RUNS_TOGETHER, np.int64))
        self._progress = RunMarks(
            marks=np.zeros(users, np.uint32),
            marked=np.empty(users + 1, np.uint32),
            sizes=np.zeros(RUNS_TOGETHER, np.int64),
            unpaid=np.zeros(RUNS_TOGETHER),
        )
        self._tables = tables
        self._audiences = audiences
        self._starts = starts
        self._lengths = lengths.astype(np.int64)

    def run(self, scenarios: Array, stream: int) -> Tallies:
        """Simulate and tally a run for each of `scenarios`, from the random seed `stream`.

        `scenarios` has the axes run, ad and factor, and a multiple of RUNS_TOGETHER runs.
        """
        tallies = empty_tallies(len(scenarios), len(self._lengths), len(self._starts.seeds))
        ad = self._tables, SPREAD_AT_LEVEL, self._audiences, self._starts, self._lengths, scenarios[:, 0].copy()
        _simulate(*ad, self._frontier, self._progress, tallies, np.uint64(stream))
        return tallies


@routine
def _engage(frontier: Frontier, progress: RunMarks, user: Any, run: Any, tail: int, count: int) -> tuple[int, int]:
    """Queue the user unless they have engaged in this run. Return the new lengths of the queue and of `marked`.

    `tail` and `count` are those lengths now. Writing first and counting after takes no branch.
    """
    mark = progress.marks[user]
    new = 1 - ((mark >> run) & 1)
    progress.marks[user] = mark | (1 << run)
    progress.marked[np.uint64(count)] = user
    frontier.users[np.uint64(tail)] = user
    frontier.accounts[np.uint64(tail)] = run
    progress.sizes[run] += new
    return tail + new, count + (mark == 0)


@routine
def _start_pending(
    spread_at: Array,
    levels: Array,
    starts: Starts,
    scenarios: Array,
    frontier: Frontier,
    progress: RunMarks,
    state: Any,
) -> tuple[int, int, Any]:
    """Queue the pending engagements that come true. Return the lengths of the queue and `marked`, and the state."""
    tail = count = 0
    for run in range(RUNS_TOGETHER):
        at, state = next_pending(starts.chances, 0, len(starts.pending), scenarios[run, PENDING], state)
        while at < len(starts.pending):
            frontier.controls[run] += spread_at[levels[starts.pending[at]]]
            tail, count = _engage(frontier, progress, np.uint64(starts.pending[at]), run, tail, count)
            at, state = next_pending(starts.chances, at + 1, len(starts.pending), scenarios[run, PENDING], state)
    return tail, count, state


@routine
def _offer(
    spread_at: Array,
    levels: Array,
    starts: Starts,
    rank: int,
    scenarios: Array,
    frontier: Frontier,
    progress: RunMarks,
    count: int,
    state: Any,
) -> tuple[int, int, Any]:
    """Start a new queue with the seed of this `rank`, in each run in which it accepts.

    `count` is the length of `marked`. Return the new lengths of the queue and of `marked`, and the random state.
    """
    seed = np.uint64(starts.seeds[rank])
    tail = 0
    for run in range(RUNS_TOGETHER):
        accepts, chance, state = offer(starts.acceptance[rank], scenarios[run, ODDS], state)
        if chance < 1:
            frontier.controls[run] += (accepts - chance) * spread_at[levels[seed]]
            frontier.variances[run] += chance * (1 - chance) * spread_at[levels[seed]] ** 2
        if accepts:
            tail, count = _engage(frontier, progress, seed, run, tail, count)
        else:
            progress.unpaid[run] += starts.incentives[rank]
    return tail, count, state


@routine
def _spread(
    tables: ArcTables,
    spread_at: Array,
    audiences: Audiences,
    thin: bool,
    frontier: Frontier,
    progress: RunMarks,
    tail: int,
    count: int,
    state: Any,
) -> tuple[int, int, Any]:
    """Run the cascades on from the `tail` queued users until they die out.

    `thin` says whether any run is weaker than the table, and `count` is the length of `marked`. Return the new lengths
    of the queue and of `marked`, and the random state.
    """
    levels = tables.levels[0]
    head = 0
    while head < tail:
        first = head
        head, hits, state = take_turns(tables, frontier, head, tail, state)
        if thin:
            hits, state = thinned(tables, spread_at, frontier, hits, state)
        for i in range(hits):
            prefetch(progress.marks, frontier.hit[i])
            prefetch(levels, frontier.hit[i])
        for i in range(hits):
            user = np.uint64(frontier.hit[i])
            run = int(frontier.accounts[frontier.hit_by[i]])
            frontier.controls[np.uint64(run)] += spread_at[levels[user]]
            tail, count = _engage(frontier, progress, user, run, tail, count)
        for place in range(first, head if audiences.strangers[0] else first):
            run = int(frontier.accounts[place])
            stranger, state = jump(audiences, frontier, run, state)
            if stranger >= 0:
                frontier.controls[run] += spread_at[levels[stranger]]
                tail, count = _engage(frontier, progress, np.uint64(stranger), run, tail, count)
    return tail, count, state


@routine
def _unbilled(frontier: Frontier, progress: RunMarks, billed: Array, tail: int) -> int:
    """Subtract the queued users who are not billed from their runs' sizes, and return how many there were."""
    count = 0
    for place in range(tail if len(billed) else 0):
        free = not billed[frontier.users[place]]
        progress.sizes[frontier.accounts[place]] -= free
        count += free
    return count


@kernel
def _simulate(
    tables: ArcTables,
    spread_at: Array,
    audiences: Audiences,
    starts: Starts,
    lengths: Array,
    scenarios: Array,
    frontier: Frontier,
    progress: RunMarks,
    tallies: Tallies,
    state: Any,
) -> None:
    levels = tables.levels[0]
    for first in range(0, len(scenarios), RUNS_TOGETHER):
        count = column = reach = 0
        factors = scenarios[first : first + RUNS_TOGETHER]
        thin = False
        for run in range(RUNS_TOGETHER):
            progress.sizes[run] = 0
            progress.unpaid[run] = 0.0
            frontier.pulls[run] = factors[run, PULL]
            frontier.controls[run] = frontier.variances[run] = 0.0
            thin |= frontier.pulls[run] < 1
        for length in range(len(starts.seeds) + 1):
            if length == 0:
                tail, count, state = _start_pending(spread_at, levels, starts, factors, frontier, progress, state)
            else:
                tail, count, state = _offer(
                    spread_at, levels, starts, length - 1, factors, frontier, progress, count, state
                )
            tail, count, state = _spread(tables, spread_at, audiences, thin, frontier, progress, tail, count, state)
            reach += tail
            added = tail - _unbilled(frontier, progress, audiences.billed[0], tail)
            if length:
                tallies.added[length - 1] += added
            while column < len(lengths) and lengths[column] == length:
                for run in range(RUNS_TOGETHER):
                    tallies.sizes[first + run, column] = progress.sizes[run]
                    tallies.controls[first + run, column] = frontier.controls[run]
                    tallies.unpaid[first + run, column] = progress.unpaid[run]
                    tallies.variances[column] += frontier.variances[run]
                tallies.reach[column] += reach
                column += 1
        for i in range(count):
            progress.marks[progress.marked[i]] = 0
