"""Forward simulation of one ad's independent cascade, for every prefix of its seeds at once.

A *run* is one simulated cascade. It starts from the *pending* users, who may engage without any new seed. Then seeds
join one at a time, and each spreads among the users who have not engaged yet. Several runs advance together, with a bit
each in a user's *mark*, because memory latency is the limit. Each run takes its next seed as soon as its own cascade
has died out, so that none waits for another. A *visit* is one user in one run.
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
"""One seed reaches few users, so runs advance together to overlap their waits for memory. A mark has this many bits."""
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
    """A record of who has engaged in each of the runs that advance together, and of those runs' counts."""

    marks: Array
    """For each user, a bit for each run."""
    marked: Array
    """The users whose marks must be wiped."""
    runs: Array


class Cascade:
    """A simulator of one ad on the tables' row 0. It counts what the first k seeds bring for each k in `lengths`."""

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
        """Simulate one run for each of `scenarios`, and return their counts. `stream` is the random seed.

        `scenarios[run, 0]` has a run's factors on the arcs' chances, the pending chances and the odds of acceptance.
        The number of runs must be a multiple of RUNS_TOGETHER.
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
    """Simulate a run for each of `scenarios`, and add what it brings at each of `lengths` to the `tallies`."""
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
    """Reset a run for each of `scenarios`, and queue its pending engagements that come true.

    Return whether any run scales the table's chances down, the lengths of the queue and `marked`, and the random state.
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
    """Make the offer to the next seed of run `number`. Return their visit, or -1 if they decline, and `state`."""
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
    """Queue a visit unless its user has engaged in that run. Return the new lengths of the queue and of `marked`.

    `tail` and `count` are those lengths now. Writing first and counting after takes no branch.
    """
    mark: Any = np.int64(progress.marks[user_of(visit)])
    new = ~mark >> (visit >> USER_BITS) & 1
    progress.marks[user_of(visit)] = mark | 1 << (visit >> USER_BITS)
    progress.marked[np.uint64(count)] = user_of(visit)
    frontier.visits[np.uint64(tail)] = visit
    progress.runs[account_of(visit)].reach += new
    return tail + new, count + (mark == 0)


@routine
def _measure(run: Any, lengths: Array, tallies: Tallies, row: int) -> None:
    """Write into this `row` of the `tallies` what a run has brought, once its latest seed's cascade has died out."""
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
    """Let the `queued` users try their arcs, and leave in the queue only those whom they engage.

    `thin` says whether any run scales the table's chances down, and `count` is the length of `marked`. Return the new
    lengths of the queue and of `marked`, and the random state.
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
