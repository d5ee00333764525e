"""Searching in rounds, on a ranking pool that doubles for as long as that pays on the held-out one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.search.greedy import Selection, search
from revmax_spark.allocation.search.ranked_sample import RankedSample
from revmax_spark.allocation.search.rules import Order, Rule, open_accounts
from revmax_spark.allocation.search.surcharges import search_under_caps
from revmax_spark.kernels.selection.greedy import FULL, IN_TURN
from revmax_spark.model.arrays import Array
from revmax_spark.model.problem import Problem
from revmax_spark.model.samples import Pool
from revmax_spark.progress import log

_CHEAP_ROUND_MEMBERS = 1 << 24  # A round of about a second, which is worth running for a fifth of the tolerance.
_WORTH_TURNS = 1.01  # The two ways divide the revenue differently, so noise must not choose between them.


@dataclass(frozen=True)
class Round:
    round: int
    sets: int
    revenue: float | None
    seeds: int


@dataclass(frozen=True)
class Draft:
    """Seeds that are not certified yet, and the last sample that they were sought on."""

    sample: RankedSample
    selection: Selection
    history: list[Round]


def search_in_rounds(
    sample: RankedSample,
    doubled: Callable[[int], list[Pool]],
    problem: Problem,
    rule: Rule,
    accounts: Array,
    tolerance: float,
) -> Draft:
    """Stops when a doubling gains less than the tolerance, when less is left to gain, or at the pools' limit."""
    history: list[Round] = []
    best: Selection | None = None
    for number in itertools.count(1):
        trial = (search_either_way if number == 1 else search_under_caps)(sample, problem, rule, accounts)
        sets = sum(pool.sets for pool in sample.ranking)
        history.append(Round(number, sets, trial.revenue, sum(map(len, trial.seeds))))
        log.info(f"Round {number}: {sets:,} sets, {history[-1].seeds:,} seeds, held-out revenue {trial.revenue:,.0f}")
        before = best.revenue if best else -np.inf
        rule = replace(rule, depth=trial.rule.depth, contest=trial.rule.contest)
        best = trial if best is None or trial.revenue > before else best
        cheap = sum(pool.members for pool in sample.ranking) <= _CHEAP_ROUND_MEMBERS
        worth = 1 + tolerance / (5 if cheap else 1)
        done = (
            rule.order == Order.FIXED
            or trial.revenue <= worth * before
            or worth * best.revenue >= accounts["full"].sum()
        )
        if done or tuple(ranking := doubled(number)) == sample.ranking:
            break
        sample.queues.clear()
        sample = RankedSample.of(sample.shortlist, ranking, sample.held_out)
    assert best is not None
    return Draft(sample, _with_last_resorts(sample, problem, rule, best), history)


def search_either_way(sample: RankedSample, problem: Problem, rule: Rule, accounts: Array) -> Selection:
    """The best ratio goes first, so an ad for everybody takes users whom an ad for a few needs far more.

    Taking turns adds 3% with mixed audiences on Epinions, and can lose 1% under constant prices. So both are tried.
    """
    hiring = (ad.advertiser for a, ad in enumerate(problem.ads) if problem.can_spend(a))
    mixed = len({(each.shown_to, each.pays_for) for each in hiring}) > 1
    by_ratio = search_under_caps(sample, problem, rule, accounts)
    if not mixed or rule.order != Order.RATIO or rule.window:
        return by_ratio
    in_turn = search_under_caps(sample, problem, replace(rule, contest=IN_TURN), accounts)
    return in_turn if in_turn.revenue > _WORTH_TURNS * by_ratio.revenue else by_ratio


def _with_last_resorts(sample: RankedSample, problem: Problem, rule: Rule, selection: Selection) -> Selection:
    """Where no small seed is left, end the list with any that the bare budget allows. At worst they are cut again.

    It earns nothing on the benchmarks, but without it a lone seed that all but fills a budget is never hired.
    """
    accounts = open_accounts(problem)
    accounts["status"][~selection.nothing_fitted] = FULL
    if (accounts["status"] == FULL).all():
        return selection
    longer = search(sample, problem, rule, accounts, selection.seeds)
    return replace(longer, stopped_by=selection.stopped_by, rule=selection.rule)
