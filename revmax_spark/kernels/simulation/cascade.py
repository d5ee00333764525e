"""Forward simulation of one ad's independent cascade, for every prefix of its seeds at once.

A *run* is one simulated cascade. It starts from the *pending* users, who may engage without any new seed. Then seeds
join one at a time, each as soon as the run's cascade has died out, and spread among users who have not engaged yet.

Several runs are interleaved to hide memory latency. A *visit* is the pair of a run and a user, packed in one integer.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.primitives import prefetch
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

RUNS_TOGETHER = 32
"""How many runs are interleaved, to overlap their waits for memory. `RunMarks.marks` has this many bits a user."""
_SEEDS_AHEAD = 4
"""A seed's record is prefetched this many seeds before its turn."""

_RUN = np.dtype(
    [
        ("offers", "i8"),  # How many seeds have had their offer.
        ("column", "i8"),  # The next of the lengths to measure.
        ("reach", "i8"),  # The users who have engaged.
        ("tried", "i8"),  # Those of them who have tried their arcs.
        ("billed", "i8"),  # Those of `tried` who are billed.
        ("billed_before", "i8"),  # As `billed` was before the latest offer.
        ("unpaid", "f8"),  # The incentives of the offers that were declined.
        *ACCOUNT_FIELDS,  # They come last, or Numba would warn that it takes a run for a subtype of an account.
    ]
)


class RunMarks(NamedTuple):
    """The working state of a batch of interleaved cascades: who has engaged in each, and each one's counters."""

    marks: Array
    """For each user, a bit for each run."""
    marked: Array
    """The users whose `marks` are not 0, listed so that they can be cleared after the batch."""
    runs: Array


class Cascade:
    """A simulator of one ad's cascades, which counts the engagements of its first k seeds for each k in `lengths`.

    The ad uses row 0 of `tables` and `audiences`.
    """

    def __init__(self, tables: ArcTables, audiences: Audiences, starts: Starts, lengths: Array) -> None:
        users = tables.records.shape[1]
        self._frontier = empty_frontier(tables.largest_degree, RUNS_TOGETHER * users, np.zeros(RUNS_TOGETHER, np.int64))
        self._marks = np.zeros(users, np.uint32)
        self._marked = np.empty(users + 1, np.uint32)
        self._tables = tables
        self._audiences = audiences
        self._starts = starts
        self._lengths = lengths.astype(np.int64)

    def run(self, scenarios: Array, stream: int) -> Tallies:
        """Simulate a cascade for each of `scenarios`, a multiple of RUNS_TOGETHER in number, and return their counts.

        `scenarios[run, 0]` has multipliers for the arcs' chances, the pending users' chances and the odds that a seed
        accepts. `stream` is the random seed.
        """
        tallies = empty_tallies(len(scenarios), len(self._lengths), len(self._starts.seeds))
        progress = RunMarks(self._marks, self._marked, np.zeros(RUNS_TOGETHER, _RUN))
        ad = self._tables, self._audiences, self._starts, self._lengths, scenarios[:, 0].copy()
        _simulate(*ad, self._frontier, progress, tallies, np.uint64(stream))
        return tallies


@in_place_kernel
def _simulate(
    tables: ArcTables,
    audiences: Audiences,
    starts: Starts,
    lengths: Array,
    scenarios: Array,
    frontier: Frontier,
    progress: RunMarks,
    tallies: Tallies,
    state: Any,
) -> None:
    for first in range(0, len(scenarios), RUNS_TOGETHER):
        factors = scenarios[first : first + RUNS_TOGETHER]
        thin, tail, count, state = _start_runs(tables, starts, factors, frontier, progress, state)
        while True:
            for number in range(RUNS_TOGETHER):
                run = progress.runs[number]
                while run.tried == run.reach and run.offers <= len(starts.seeds):
                    _measure(run, lengths, tallies, first + number)
                    if run.offers < len(starts.seeds):
                        seed, state = _next_offer(tables, starts, frontier, progress, number, factors[number], state)
                        if seed >= 0:
                            tail, count = _engage(frontier, progress, seed, tail, count)
                    run.offers += 1
            if not tail:
                break
            tail, count, state = _spread(tables, audiences, thin, frontier, progress, tail, count, state)
        for i in range(count):
            progress.marks[progress.marked[i]] = 0


@routine
def _start_runs(
    tables: ArcTables, starts: Starts, scenarios: Array, frontier: Frontier, progress: RunMarks, state: Any
) -> tuple[bool, int, int, Any]:
    """Start a batch of cascades: reset their counters, draw which pending users engage, and queue those users.

    Return whether any cascade's factor on the arcs is below 1, the queue's length, that of `marked`, and `state`.
    """
    tail = count = 0
    thin = False
    for number in range(RUNS_TOGETHER):
        run = progress.runs[number]
        run.control = run.variance = run.unpaid = 0.0
        run.offers = run.column = run.reach = run.tried = run.billed = 0
        run.pull = scenarios[number, PULL]
        thin |= run.pull < 1
        at, state = next_pending(starts.chances, 0, len(starts.pending), scenarios[number, PENDING], state)
        while at < len(starts.pending):
            visit = number << USER_BITS | starts.pending[at]
            run.control += spread_of(tables, frontier, visit)
            prefetch(tables.records, starts.pending[at])
            tail, count = _engage(frontier, progress, visit, tail, count)
            at, state = next_pending(starts.chances, at + 1, len(starts.pending), scenarios[number, PENDING], state)
    return thin, tail, count, state


@routine
def _next_offer(
    tables: ArcTables, starts: Starts, frontier: Frontier, progress: RunMarks, number: int, scenario: Array, state: Any
) -> tuple[int, Any]:
    """Draw whether cascade `number`'s next seed accepts. Return the packed (cascade, user) or -1, and `state`."""
    run = progress.runs[number]
    coming = starts.seeds[min(run.offers + _SEEDS_AHEAD, len(starts.seeds) - 1)]
    prefetch(tables.records, coming)
    prefetch(progress.marks, coming)
    visit = number << USER_BITS | starts.seeds[run.offers]
    accepts, state = offer(tables, frontier, run, visit, starts.acceptance[run.offers], scenario[ODDS], state)
    if not accepts:
        run.unpaid += starts.incentives[run.offers]
    return visit if accepts else -1, state


@routine
def _engage(frontier: Frontier, progress: RunMarks, visit: int, tail: int, count: int) -> tuple[int, int]:
    """Mark a user as engaged in a cascade, and queue them if they are new to it. `visit` packs the cascade and user.

    `tail` and `count` are the lengths of the queue and of `progress.marked`. Return their new values.
    """
    mark: Any = np.int64(progress.marks[user_of(visit)])
    new = ~mark >> (visit >> USER_BITS) & 1
    progress.marks[user_of(visit)] = mark | 1 << (visit >> USER_BITS)
    progress.marked[np.uint64(count)] = user_of(visit)  # Always writing, and counting only if new, avoids a branch.
    frontier.visits[np.uint64(tail)] = visit
    progress.runs[account_of(visit)].reach += new
    return tail + new, count + (mark == 0)


@routine
def _measure(run: Any, lengths: Array, tallies: Tallies, row: int) -> None:
    """Record a cascade's counts for the seeds so far in `row` of `tallies`. Call it when the cascade has died out."""
    if run.offers:
        tallies.added[np.uint64(run.offers - 1)] += run.billed - run.billed_before
    run.billed_before = run.billed
    while run.column < len(lengths) and lengths[np.uint64(run.column)] == run.offers:
        tallies.sizes[row, run.column] = run.billed
        tallies.controls[row, run.column] = run.control
        tallies.unpaid[row, run.column] = run.unpaid
        tallies.variances[run.column] += run.variance
        tallies.reach[run.column] += run.reach
        run.column += 1


@routine
def _spread(
    tables: ArcTables,
    audiences: Audiences,
    thin: bool,
    frontier: Frontier,
    progress: RunMarks,
    queued: int,
    count: int,
    state: Any,
) -> tuple[int, int, Any]:
    """Advance the cascades one step: the `queued` users try their arcs, and the newly engaged become the queue.

    `thin` says whether any cascade's factor on the arcs is below 1, and `count` is the length of `progress.marked`.
    Return the queue's new length, the new `count` and the random state.
    """
    head = 0
    tail = queued
    while head < queued:
        head, hits, state = try_arcs(tables, frontier, progress.runs, thin, head, queued, progress.marks, state)
        for i in range(hits):
            tail, count = _engage(frontier, progress, frontier.hit[i], tail, count)
    for place in range(queued):
        visit = frontier.visits[place]
        run = progress.runs[account_of(visit)]
        run.tried += 1
        run.billed += audiences.billed.shape[1] == 0 or audiences.billed[0, user_of(visit)]
        if audiences.gone.shape[1]:
            stranger, state = jump(tables, audiences, frontier, run, visit, state)
            if stranger >= 0:
                tail, count = _engage(frontier, progress, stranger, tail, count)
    for place in range(tail - queued):
        frontier.visits[place] = frontier.visits[np.uint64(queued + place)]
    return tail - queued, count, state
