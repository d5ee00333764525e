"""The greedy search, over a shortlist that grows until the result is that of the whole sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import DEEPER, Rule, open_accounts, payments
from revmax_spark.allocation.search.search_state import LEFT_TO_TOP_UP, search_state
from revmax_spark.kernels.selection import greedy as kernel
from revmax_spark.kernels.selection.candidates import LEFT_OUT
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem, Seeds
from revmax_spark.progress import log


@dataclass(frozen=True)
class Selection:
    """Seeds with the held-out pool's view of them, which steers the search and is never reported as a result."""

    seeds: list[Seeds]
    engagements: list[float]
    revenue: float
    payments: Array
    stopped_by: list[str]
    nothing_fitted: Array
    """Whether it ended with money left because no remaining user fitted."""
    rule: Rule
    """With the depth that proved enough."""


class Room(NamedTuple):
    """Money to add to a list: seeds of any size up to `limit`, then seeds of at most `small` until it passes `full`."""

    limit: float
    full: float
    small: float


def search(
    sample: RankedSample, problem: Problem, rule: Rule, accounts: Array, signed: Sequence[Seeds] = ()
) -> Selection:
    """Go on from `signed`, or else from the commitments, until no pair is left."""
    signed = signed or problem.committed
    while not _finish(state := search_state(sample, problem, rule, accounts, signed), rule):
        rule = rule.deeper(_deepening(problem, state.accounts))
        del state
    return selection_of(state, problem, rule, signed)


def top_up(
    sample: RankedSample, problem: Problem, rule: Rule, signed: Sequence[Seeds], rooms: Mapping[int, Room]
) -> Selection:
    """Add to some of the lists, whatever the held-out pool makes of the seeds that they have."""
    accounts, chosen = open_accounts(problem), list(rooms)
    accounts["status"][np.setdiff1d(np.arange(len(accounts)), chosen)] = kernel.FULL
    paid = payments(search_state(sample, problem, rule, accounts, signed).accounts)[chosen]
    limit, full, accounts["small"][chosen] = np.array(list(rooms.values())).T
    accounts["limit"][chosen], accounts["full"][chosen] = paid + limit, paid + full
    first = accounts.copy()
    if not sample.shortlist.is_whole:
        first["full"], first["small"] = accounts["limit"] - accounts["small"], -1
    filled = search(sample, problem, rule, first, signed)
    if (filled.payments > accounts["full"])[chosen].all():
        return filled
    # Small seeds may lie too deep in a queue to be listed with it, so they have a queue of their own.
    ended = search(sample, problem, replace(filled.rule, only_small=True), accounts, filled.seeds)
    return replace(ended, rule=filled.rule)


def _deepening(problem: Problem, accounts: Array) -> list[float]:
    """Only for those who had not finished, since a search goes the same way up to where it stopped."""
    factors = [1.0] * len(problem.diffusions)
    for a in np.flatnonzero(accounts["status"] <= kernel.WAITING):
        spent = float(np.clip(payments(accounts[a]) / max(accounts["limit"][a], 1e-9), 0.5, 1))
        factors[problem.pool_of[a]] = max(factors[problem.pool_of[a]], DEEPER / spent)
    log.debug("Extending the shortlist")
    return factors


def _finish(state: kernel.Search, rule: Rule) -> bool:
    """False if it takes a longer shortlist."""
    accounts = state.accounts
    while kernel.select(state) == LEFT_OUT:
        stuck = (accounts["row"] == LEFT_OUT) & (accounts["status"] == kernel.STALE)
        room = accounts["limit"] - payments(accounts)
        if not rule.small_payments or (room > LEFT_TO_TOP_UP * accounts["budget"])[stuck].any():
            return False
        accounts["status"][stuck] = kernel.FULL
    return True


def selection_of(state: kernel.Search, problem: Problem, rule: Rule, signed: Sequence[Seeds]) -> Selection:
    accounts, rows, picks = state.accounts, state.rows, state.picks[1 : 1 + state.picks[0, 0]]
    order = np.argsort(picks[:, 0], kind="stable")
    own_rows = np.split(picks[order, 1], np.searchsorted(picks[order, 0], np.arange(1, len(accounts))))
    new = (Seeds(rows.user[own], rows.incentive[own], rows.acceptance[own]) for own in own_rows)
    revenues, ended = accounts["covered"] * accounts["charge"], accounts["status"]
    stopped_by = [_stopped_by(account) for account in accounts]
    nothing_fitted = np.where(ended == kernel.FULL, accounts["seeds"] == 0, ended == kernel.EXHAUSTED)
    return Selection(
        [old + more for old, more in zip(signed, new, strict=True)],
        (revenues / [ad.cpe for ad in problem.ads]).tolist(),
        sum(revenues.tolist()),
        payments(accounts),
        stopped_by,
        nothing_fitted & (np.array(stopped_by) == "budget"),
        rule,
    )


def _stopped_by(account: Array) -> str:
    if account["seeds"] >= account["cap"] and (payments(account) < account["limit"] or account["seeds"] == 0):
        return "max_seeds"
    exhausted = account["status"] == kernel.EXHAUSTED and account["dropped"] == 0
    return "no_candidates" if exhausted or np.isinf(account["cheapest"]) else "budget"
