"""The steps of `backtest`: choose the splits, learn before each, calibrate, and forecast what came after."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from revmax_spark.backtesting import calibration
from revmax_spark.backtesting.forecaster import Forecaster, stored_graph
from revmax_spark.backtesting.openings import HORIZONS, Case, Period, find_cases, sample_of
from revmax_spark.backtesting.scores import Judged, crps, judged
from revmax_spark.errors import InputError
from revmax_spark.learning.census import take_census
from revmax_spark.learning.evidence import View, gather_evidence
from revmax_spark.learning.fitting import fit_all
from revmax_spark.learning.learner import require_room
from revmax_spark.learning.passes import Passes, Work
from revmax_spark.learning.shards import ShardedLog, item_hashes
from revmax_spark.learning.survey import Survey, take_surveys
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import Stopwatch
from revmax_spark.workdir.executors import Result

FORECAST, UNCALIBRATED, BASELINE = MODELS = "forecast", "uncalibrated", "past sizes"
_SPLIT_SHARES = (0.4, 0.6, 0.8)  # Of the items that reach K actions, those that start before each default split.
_SAMPLED_ITEMS = 2000  # For the default splits, and for the baseline.
_ITEMS_IN_A_TASK = 32
_EVER = 1 << 62


@dataclass(frozen=True)
class Trial:
    """One split."""

    split: int
    cases: Sequence[Case]
    forecasts: Mapping[str, Judged]
    """By model."""
    traits: Traits
    adjustments: Array
    calibration_items: int
    """0 if there were too few, and the forecast is not calibrated."""
    past_items: int


def _errors(forecaster: Forecaster, end: int, cases: Sequence[Case]) -> Result:
    runs = (forecaster.outlook(case.opening, end).later_actions(calibration.CANDIDATES) for case in cases)
    return {"rows": [crps(own, case.observed).tolist() for own, case in zip(runs, cases, strict=True)]}


def _forecasts(forecaster: Forecaster, adjustments: Array, growth: Array, end: int, cases: Sequence[Case]) -> Result:
    """`growth` has a row for each past item. The baseline gives each the time that this one has left."""
    rows = []
    for opening, observed, _ in cases:
        both = forecaster.outlook(opening, end).later_actions(np.vstack([adjustments, calibration.UNADJUSTED]))
        past = growth[:, np.searchsorted(HORIZONS[:-1], end - opening.moment)]
        calibrated, plain = both.reshape(2, -1)
        calibrated = plain if np.array_equal(adjustments, calibration.UNADJUSTED) else calibrated
        rows.append([judged(runs, observed) for runs in (calibrated, plain, past)])
    return {"rows": rows}


def _in_tasks(work: Callable[[Sequence[Case]], Result], cases: Sequence[Case]) -> list[Work]:
    return [partial(work, cases[at : at + _ITEMS_IN_A_TASK]) for at in range(0, len(cases), _ITEMS_IN_A_TASK)]


def _rows(results: Sequence[Result]) -> Array:
    return np.array([row for result in results for row in result["rows"]])


def _folds(cases: Sequence[Case]) -> list[list[Case]]:
    """None at all, if there are too few to calibrate on."""
    numbers = item_hashes([case.opening.item for case in cases]) % calibration.FOLDS
    folds = [[cases[at] for at in np.flatnonzero(numbers == fold).tolist()] for fold in range(calibration.FOLDS)]
    return folds if len(cases) >= calibration.LEAST_ITEMS and max(map(len, folds)) < len(cases) else []


@dataclass(frozen=True)
class Backtester:
    passes: Passes
    log: ShardedLog
    graph: Graph
    first: int
    max_topics: int
    max_delay: int | None
    stopwatch: Stopwatch
    written: Callable[[int], str]
    """A time, for a message."""

    def default_splits(self) -> list[int]:
        cases = self._cases({0: Period(-_EVER, _EVER, self.log.end, _SAMPLED_ITEMS)})[0]
        births = np.array([case.opening.birth for case in cases] or [0])
        splits = [int(each) for each in np.quantile(births, _SPLIT_SHARES, method="higher") if each > births.min()]
        if not splits:
            raise InputError(
                f"--actions has too few items with {self.first} actions that start at different times ({len(cases):,} "
                "in all), so there is nothing to learn from and then forecast. Lower --first, or give a longer log."
            )
        return sorted(set(splits))

    def _cases(self, periods: Mapping[int, Period]) -> dict[int, list[Case]]:
        with self.stopwatch.stage("clean"):
            return find_cases(self.passes, self.log, periods, self.first)

    def _require_both_sides(self, split: int, survey: Survey, cases: Sequence[Case]) -> None:
        if not survey.counts["actions"]:
            raise InputError(f"--split is {self.written(split)}, and no action is before it. Choose a later time.")
        if not cases:
            raise InputError(
                f"--split is {self.written(split)}, and no item that starts from then on has {self.first} actions. "
                f"The log ends at {self.written(self.log.end)}. Choose an earlier time, or lower --first."
            )

    def _forecasters(self, views: Mapping[tuple[int, int | None], View]) -> dict[tuple[int, int | None], Forecaster]:
        require_room(self.graph, max(view.topics for view in views.values()), len(views))
        with self.stopwatch.stage("match"):
            censuses = take_census(self.passes, gather_evidence(self.passes, self.log, self.graph, views))
        with self.stopwatch.stage("fit"):
            graph = stored_graph(self.graph, self.passes.scratch)
            return {key: Forecaster.of(fit, graph) for key, fit in fit_all(self.passes, censuses).items()}

    def run(self, splits: Sequence[int]) -> list[Trial]:
        """The splits share their passes, and nothing else."""
        future = self._cases({split: Period(split, _EVER, self.log.end) for split in splits})
        past = self._cases({split: Period(-_EVER, split, split - 1, _SAMPLED_ITEMS, True) for split in splits})
        with self.stopwatch.stage("clean"):
            surveys = take_surveys(self.passes, self.log, splits, self.max_topics)
        folds = {split: _folds(sample_of(past[split], calibration.MOST_ITEMS)) for split in splits}
        views: dict[tuple[int, int | None], View] = {}
        for split, survey in zip(splits, surveys, strict=True):
            self._require_both_sides(split, survey, future[split])
            views[split, None] = whole = View.of(survey, split - 1, self.max_delay)
            views |= {(split, at): replace(whole, fold=(at, calibration.FOLDS)) for at in range(len(folds[split]))}
        forecasters = self._forecasters(views)

        with self.stopwatch.stage("calibrate"):
            works: dict[int, list[Work]] = {split: [] for split in splits}
            for split in splits:
                for at, cases in enumerate(folds[split]):
                    works[split] += _in_tasks(partial(_errors, forecasters[split, at], split - 1), cases)
            adjustments = {
                split: calibration.adjustments_from(_rows(results)) if results else calibration.UNADJUSTED
                for split, results in self.passes.run("Calibrating", works).items()
            }
        with self.stopwatch.stage("forecast"):
            for split in splits:
                growth = np.array([case.growth for case in past[split]] or [[0] * len(HORIZONS)], np.int32)
                work = partial(_forecasts, forecasters[split, None], adjustments[split], growth, self.log.end)
                works[split] = _in_tasks(work, future[split])
            rows = {split: _rows(results) for split, results in self.passes.run("Forecasting", works).items()}
        return [
            Trial(
                split,
                future[split],
                {model: Judged(*rows[split][:, at].T) for at, model in enumerate(MODELS)},
                forecasters[split, None].traits,
                adjustments[split],
                sum(map(len, folds[split])),
                len(past[split]),
            )
            for split in splits
        ]
