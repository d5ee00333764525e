"""The cases that `compare` runs: each algorithm at each value of a swept setting, such as the budget."""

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
    """One case that `compare` runs: an algorithm, and the values of the settings that can be swept."""

    algorithm: str
    incentive_model: str
    alpha: float
    window: int | None
    advertisers: int
    budget: float | None
    """The budget of every advertiser, or None for those of the sheet."""


def _variations(options: CompareOptions) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield (sweep name, fields of `Point` to override) for each swept value, such as ("budget", {"budget": 500})."""
    alphas = [model_and_alpha(entry) for entry in options.alphas]
    models = options.incentive_models or [options.incentives]
    prices = [(named_model or model, alpha) for named_model, alpha in alphas for model in models]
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
    """Return the cases that `compare` runs, each as (name of the swept setting or "none", `Point`)."""
    named_points = []
    for sweep, change in list(_variations(options)) or [("none", {})]:
        for algorithm in options.algorithms:
            base = Point(algorithm, options.incentives, options.alpha, options.window, advertisers, None)
            point = replace(base, **change)
            named_points.append((sweep, point if algorithm in WINDOWED_ALGORITHMS else replace(point, window=None)))
    return list(dict.fromkeys(named_points))


def problem_at(point: Point, problem: Problem, modelled: bool) -> Problem:
    """Return `problem` with the number of ads, the budget and the incentive model of one `compare` case, `point`.

    `modelled` is False if the incentives are agreed costs, which are then left unchanged.
    """
    incentives = problem.incentives
    users = problem.users
    if modelled and isinstance(incentives, Incentives):
        incentives = replace(incentives, model=point.incentive_model, alpha=point.alpha)
    originals = [number % len(problem.ads) for number in range(point.advertisers)]
    ads = []
    for number, original in enumerate(originals):
        advertiser = problem.ads[original].advertiser
        copy = number // len(problem.ads)
        if advertiser.rival_group and copy:
            # Each copy of the sheet has rival groups of its own. A NUL is in no name that a sheet can give.
            advertiser = replace(advertiser, rival_group=f"{advertiser.rival_group}\0{copy}")
        if point.budget is not None:
            advertiser = replace(advertiser, budget=point.budget)
        ads.append(replace(problem.ads[original], advertiser=advertiser))
    barred_for, barred = np.divmod(problem.excluded_pairs, users)
    pairs = np.concatenate([number * users + barred[barred_for == old] for number, old in enumerate(originals)])
    acceptance = problem.acceptance and RepeatedColumns(problem.acceptance, originals)
    incentives = RepeatedColumns(incentives, originals)
    return replace(problem, ads=ads, incentives=incentives, excluded_pairs=pairs, acceptance=acceptance)
