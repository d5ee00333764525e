"""The steps of `backtest`: choose train/test split times, fit a model before each, and forecast the items after it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from revmax_spark.backtesting.calibration import Calibrated, calibrate
from revmax_spark.backtesting.forecaster import by_item
from revmax_spark.backtesting.openings import EVER, Case, ItemPeriod, find_cases
from revmax_spark.backtesting.scores import Judged, judged
from revmax_spark.errors import InputError, option
from revmax_spark.learning.learner import Learner

FORECAST, UNCALIBRATED, BASELINE, CALIBRATED = MODELS = "forecast", "uncalibrated", "past sizes", "calibrated"
_SPLIT_SHARES = (0.4, 0.6, 0.8)  # The default splits, as quantiles of the start times of items with K actions.
_SAMPLED_ITEMS = 2000  # Enough to place the default splits.
_SETS = 16  # Each item gets 16 sets of 64 runs, so some fifty runs lie beyond each end of the 90% range.


@dataclass(frozen=True)
class TestedSplit:
    """The result of one train/test split: the model fitted before the time `split`, and its scores on later items."""

    split: int
    cases: Sequence[Case]
    forecasts: Mapping[str, Judged]
    """The scores of each of MODELS."""
    model: Calibrated


def _forecast(model: Calibrated, end: int, case: Case) -> list[list[float]]:
    """Forecast one item's actions up to `end` with each of MODELS. Return one row per model, of `Judged`'s fields."""
    outlook = model.forecaster.outlook(case.opening, end)
    uncalibrated = calibrated = outlook.later_actions(np.ones(_SETS)).ravel()
    if model.onward * model.level != 1:
        calibrated = outlook.later_actions(np.full(_SETS, model.onward), model.level).ravel()
    forecast = model.past.blended(calibrated, case.opening, end, model.past_share, model.level, outlook.seed)
    baseline = model.past.sizes(end - case.opening.moment)
    return [judged(runs, case.observed) for runs in (forecast, uncalibrated, baseline, calibrated)]


def _default_splits(learner: Learner, first: int) -> list[int]:
    cases = find_cases(learner, {0: ItemPeriod(-EVER, EVER, _SAMPLED_ITEMS)}, first)[0]
    births = np.array([case.opening.birth for case in cases] or [0])
    splits = {int(time) for time in np.quantile(births, _SPLIT_SHARES, method="higher") if time > births.min()}
    if not splits:
        raise InputError(
            f"{option('actions')} has too few items with {first} actions that start at different times "
            f"({len(cases):,} in all), so there is nothing to learn from and then forecast. "
            f"Lower {option('first')}, or give a longer log."
        )
    return sorted(splits)


def backtest(learner: Learner, splits: Sequence[int], first: int, written: Callable[[int], str]) -> list[TestedSplit]:
    """Learn from the log before each time in `splits`, forecast the items after it, and return the scores by split.

    Empty `splits` means the defaults. `first` is the number of actions seen per item. `written` formats times.
    """
    log = learner.log
    splits = splits or _default_splits(learner, first)
    future = find_cases(learner, {split: ItemPeriod(split, EVER) for split in splits}, first)
    for split in splits:
        if split <= log.start:
            raise InputError(f"{option('split')} is {written(split)}, and no action is before it. Choose a later time.")
        if not future[split]:
            raise InputError(
                f"{option('split')} is {written(split)}, and no item that starts from then on has {first} actions. "
                f"The log ends at {written(log.end)}. Choose an earlier time, or lower {option('first')}."
            )
    models = calibrate(learner, splits, first, {})
    works = {split: (partial(_forecast, models[split], log.end), future[split]) for split in splits}
    return [
        TestedSplit(
            split, future[split], {name: Judged(*rows[:, at].T) for at, name in enumerate(MODELS)}, models[split]
        )
        for split, rows in by_item(learner, "forecast", works).items()
    ]
