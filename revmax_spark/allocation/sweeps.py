"""The points of a comparison, and the problem at each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from revmax_spark.allocation.algorithms import WINDOWED_ALGORITHMS
from revmax_spark.model.incentives import Incentives, RepeatedColumns
from revmax_spark.model.problem import Problem
from revmax_spark.settings.comparison import CompareOptions, model_and_alpha


@dataclass(frozen=True)
class Point:
    algorithm: str
    incentive_model: str
    alpha: float
    window: int | None
    advertisers: int
    budget: float | None
    """Everybody's budget; None for the sheet's."""


def _variations(options: CompareOptions) -> Iterator[tuple[str, dict[str, Any]]]:
    alphas = [model_and_alpha(entry) for entry in options.alphas]
    models = options.incentive_models or [options.incentives]
    prices = [(own or model, alpha) for own, alpha in alphas for model in models]
    prices += [(model, options.alpha) for model in options.incentive_models if model not in dict(prices)]
    for model, alpha in dict.fromkeys(prices):
        yield "alpha", {"incentive_model": model, "alpha": alpha}
    for window in options.windows:
        yield "window", {"window": None if window == "all" else window}
    for count in options.advertiser_counts:
        yield "advertisers", {"advertisers": count}
    for budget in options.budgets:
        yield "budget", {"budget": budget}


def points(options: CompareOptions, advertisers: int) -> list[tuple[str, Point]]:
    """Each point with the name of its sweep, which is "none" if nothing is swept."""
    found = []
    for sweep, change in list(_variations(options)) or [("none", {})]:
        for algorithm in options.algorithms:
            base = Point(algorithm, options.incentives, options.alpha, options.window, advertisers, None)
            point = replace(base, **change)
            found.append((sweep, point if algorithm in WINDOWED_ALGORITHMS else replace(point, window=None)))
    return list(dict.fromkeys(found))


def problem_at(point: Point, problem: Problem, modelled: bool) -> Problem:
    """`modelled` says that the incentives come from a model, not from agreed costs."""
    incentives, users = problem.incentives, problem.users
    if modelled and isinstance(incentives, Incentives):
        incentives = replace(incentives, model=point.incentive_model, alpha=point.alpha)
    originals = [number % len(problem.ads) for number in range(point.advertisers)]
    ads = []
    for number, original in enumerate(originals):
        own, copy = problem.ads[original].advertiser, number // len(problem.ads)
        # Each copy of the sheet has rival groups of its own. A NUL is in no name that a sheet can give.
        group = f"{own.rival_group}\0{copy}" if own.rival_group and copy else own.rival_group
        own = replace(own, budget=own.budget if point.budget is None else point.budget, rival_group=group)
        ads.append(replace(problem.ads[original], advertiser=own))
    barred_for, barred = np.divmod(problem.excluded_pairs, users)
    pairs = np.concatenate([number * users + barred[barred_for == old] for number, old in enumerate(originals)])
    acceptance = problem.acceptance and RepeatedColumns(problem.acceptance, originals)
    incentives = RepeatedColumns(incentives, originals)
    return replace(problem, ads=ads, incentives=incentives, excluded_pairs=pairs, acceptance=acceptance)
