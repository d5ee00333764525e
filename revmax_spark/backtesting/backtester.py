"""The steps of `backtest`: choose the splits, learn before each, calibrate, and forecast what came after.

Each split has an earlier one inside its own training period. The forecasts from that one, which are scored by what came
before the split, decide how the model is blended with past sizes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from revmax_spark.backtesting.calibration import onward_factors
from revmax_spark.backtesting.forecaster import Forecaster, stored_graph
from revmax_spark.backtesting.openings import EVER, Case, ItemPeriod, find_cases
from revmax_spark.backtesting.outlook import Adjustment
from revmax_spark.backtesting.past_sizes import SETS, Blend, PastSizes, blends_from
from revmax_spark.backtesting.scores import Judged, judged
from revmax_spark.errors import InputError, option
from revmax_spark.learning.census import take_census
from revmax_spark.learning.evidence import View, gather_evidence
from revmax_spark.learning.fitting import fit_all
from revmax_spark.learning.learner import require_room
from revmax_spark.learning.passes import Passes, Work
from revmax_spark.learning.shards import ShardedLog
from revmax_spark.learning.survey import Survey, take_surveys
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import Stopwatch
from revmax_spark.workdir.executors import Result

FORECAST, UNCALIBRATED, BASELINE, CALIBRATED = MODELS = "forecast", "uncalibrated", "past sizes", "calibrated"
_SPLIT_SHARES = (0.4, 0.6, 0.8)  # Of the items that reach K actions, those that start before each default split.
_SAMPLED_ITEMS = 2000  # Enough for the default splits, and for the baseline's percentiles.
_EARLIER_SHARE = 0.6  # Of a split's past items, those that start before its earlier split.
_MOST_EARLIER_ITEMS = 200  # Each costs as much as a forecast.
_LEAST_EARLIER_ITEMS = 10  # On each side of the earlier split. Fewer say nothing of the model, or of past sizes.
_ITEMS_IN_A_TASK = 32


@dataclass(frozen=True)
class TestedSplit:
    """One split's forecasts, and what they were made with."""

    split: int
    cases: Sequence[Case]
    forecasts: Mapping[str, Judged]
    """The scores of each of MODELS."""
    traits: Traits
    onward: float
    blends: Sequence[Blend]
    earlier_items: int
    """The number of earlier forecasts that chose the blends. With none, every blend is the default one."""
    past_items: int


class _Learnt(NamedTuple):
    """What the actions before one time teach: the fit, its factor on later actors' tries, and past items' sizes."""

    forecaster: Forecaster
    onward: float
    past: PastSizes


def _scores(learnt: _Learnt, end: int, cases: Sequence[Case]) -> Result:
    rows = [
        learnt.past.scores(learnt.forecaster.outlook(opening, end), learnt.onward, end - opening.moment, observed)
        for opening, observed, _ in cases
    ]
    return {"rows": np.array(rows).tolist()}


def _forecasts(learnt: _Learnt, blends: Sequence[Blend], end: int, cases: Sequence[Case]) -> Result:
    rows = []
    for opening, observed, _ in cases:
        outlook = learnt.forecaster.outlook(opening, end)
        ahead = end - opening.moment
        runs = {
            BASELINE: learnt.past.sizes(ahead),
            FORECAST: learnt.past.forecast(outlook, learnt.onward, blends, ahead),
        }
        runs[UNCALIBRATED] = runs[CALIBRATED] = outlook.later_actions(np.array([Adjustment()] * SETS)).ravel()
        if learnt.onward != 1:
            runs[CALIBRATED] = outlook.later_actions(np.array([Adjustment(onward=learnt.onward)] * SETS)).ravel()
        rows.append([judged(runs[model], observed) for model in MODELS])
    return {"rows": rows}


def _in_tasks(work: Callable[[Sequence[Case]], Result], cases: Sequence[Case]) -> list[Work]:
    return [partial(work, cases[at : at + _ITEMS_IN_A_TASK]) for at in range(0, len(cases), _ITEMS_IN_A_TASK)]


def _rows(results: Sequence[Result]) -> Array:
    return np.array([row for result in results for row in result["rows"]])


def _earlier_split(past: Sequence[Case]) -> int | None:
    """Return a time that leaves enough of these items on each side, if there is one."""
    births = np.sort([case.opening.birth for case in past])
    if not len(births):
        return None
    time = int(births[int(_EARLIER_SHARE * len(births))])
    return time if min(np.sum(births < time), np.sum(births >= time)) >= _LEAST_EARLIER_ITEMS else None


@dataclass(frozen=True)
class Backtester:
    """Runs backtests on one log. Times are in microseconds."""

    passes: Passes
    log: ShardedLog
    graph: Graph
    first: int
    max_topics: int
    max_delay: int | None
    stopwatch: Stopwatch
    written: Callable[[int], str]
    """Writes a time for a message."""

    def default_splits(self) -> list[int]:
        cases = self._cases({0: ItemPeriod(-EVER, EVER, self.log.end, _SAMPLED_ITEMS)})[0]
        births = np.array([case.opening.birth for case in cases] or [0])
        splits = [int(time) for time in np.quantile(births, _SPLIT_SHARES, method="higher") if time > births.min()]
        if not splits:
            raise InputError(
                f"{option('actions')} has too few items with {self.first} actions that start at different times "
                f"({len(cases):,} in all), so there is nothing to learn from and then forecast. "
                f"Lower {option('first')}, or give a longer log."
            )
        return sorted(set(splits))

    def _cases(self, periods: Mapping[int, ItemPeriod]) -> dict[int, list[Case]]:
        with self.stopwatch.stage("clean"):
            return find_cases(self.passes, self.log, periods, self.first)

    def _past_cases(self, times: Sequence[int]) -> dict[int, list[Case]]:
        return self._cases(
            {time: ItemPeriod(-EVER, time, time - 1, _SAMPLED_ITEMS, with_growth=True) for time in times}
        )

    def _require_both_sides(self, split: int, survey: Survey, cases: Sequence[Case]) -> None:
        opening = f"{option('split')} is {self.written(split)}"
        if not survey.counts["actions"]:
            raise InputError(f"{opening}, and no action is before it. Choose a later time.")
        if not cases:
            raise InputError(
                f"{opening}, and no item that starts from then on has {self.first} actions. "
                f"The log ends at {self.written(self.log.end)}. Choose an earlier time, or lower {option('first')}."
            )

    def _learn(self, surveys: Mapping[int, Survey], past: Mapping[int, Sequence[Case]]) -> dict[int, _Learnt]:
        """Fit and calibrate before each time, exactly as `learn` would on a log that ended there."""
        views = {time: View.of(survey, time - 1, self.max_delay) for time, survey in surveys.items()}
        require_room(self.graph, max(view.topics for view in views.values()), len(views))
        with self.stopwatch.stage("match"):
            censuses = take_census(self.passes, gather_evidence(self.passes, self.log, self.graph, views))
        with self.stopwatch.stage("fit"):
            graph = stored_graph(self.graph, self.passes.scratch)
            forecasters = {time: Forecaster.of(fit, graph) for time, fit in fit_all(self.passes, censuses).items()}
        with self.stopwatch.stage("calibrate"):
            onward = onward_factors(self.passes, self.log, forecasters)
        return {
            time: _Learnt(forecasters[time], onward[time], PastSizes.of(past[time], view.start, time))
            for time, view in views.items()
        }

    def run(self, splits: Sequence[int]) -> list[TestedSplit]:
        """Return each split's scored forecasts. The splits read the log together, but none sees past its own time."""
        future = self._cases({split: ItemPeriod(split, EVER, self.log.end) for split in splits})
        past = self._past_cases(splits)
        earlier = {split: time for split in splits if (time := _earlier_split(past[split])) is not None}
        past |= self._past_cases(list(earlier.values()))
        with self.stopwatch.stage("clean"):
            surveys = dict(zip(past, take_surveys(self.passes, self.log, list(past), self.max_topics), strict=True))
        for split in splits:
            self._require_both_sides(split, surveys[split], future[split])
        learnt = self._learn(surveys, past)

        scored = self._cases(
            {split: ItemPeriod(earlier[split], EVER, split - 1, _MOST_EARLIER_ITEMS) for split in earlier}
        )
        works: dict[int, list[Work]] = {split: [] for split in splits}
        for split, time in earlier.items():
            works[split] = _in_tasks(partial(_scores, learnt[time], split - 1), scored[split])
        with self.stopwatch.stage("calibrate"):
            scores = {split: _rows(results) for split, results in self.passes.run("Scoring blends", works).items()}
        blends = {split: blends_from(scores[split]) for split in splits}

        for split in splits:
            works[split] = _in_tasks(partial(_forecasts, learnt[split], blends[split], self.log.end), future[split])
        with self.stopwatch.stage("forecast"):
            rows = {split: _rows(results) for split, results in self.passes.run("Forecasting", works).items()}
        return [
            TestedSplit(
                split=split,
                cases=future[split],
                forecasts={model: Judged(*rows[split][:, at].T) for at, model in enumerate(MODELS)},
                traits=learnt[split].forecaster.traits,
                onward=learnt[split].onward,
                blends=blends[split],
                earlier_items=len(scores[split]),
                past_items=len(past[split]),
            )
            for split in splits
        ]
