"""Calibrating a fitted model so that its cascade sizes match the log's. `learn` writes it, and `backtest` scores it.

The fit gets each single step right on average. But a cascade multiplies its steps, and in a real graph's dense core a
few simulated cascades grow far larger than any in the log. So the arcs out of all but an item's first actors are
multiplied by a factor `onward`, chosen so that these users cause the same share of actions as in the log.

The platform may also decline. So a second model is fitted on an earlier part of the log, and forecasts the items that
followed. If those got significantly fewer actions than forecast, every rate is multiplied by a factor `level` below 1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from revmax_spark.backtesting.forecaster import Forecaster, by_item, stored_graph
from revmax_spark.backtesting.openings import EVER, Case, ItemPeriod, find_cases
from revmax_spark.backtesting.past_sizes import PRIOR_ITEMS, USUAL_SHARE, PastSizes, share_of_past_sizes
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.learner import Learner
from revmax_spark.model.arrays import Array
from revmax_spark.model.traits import Traits

_ONWARD = 2 ** np.linspace(-3, 0, 7)  # The factors that are simulated. The answer is interpolated between them.
_TOLERATED = 1.3  # A correct model can overshoot by this factor, through sampling and the log's cut-off.
_MOST_ITEMS, _LEAST_ITEMS = 200, 32  # Simulated for each of the two factors. Each costs as much as a forecast.
_ARCS_IN_ALL = 1 << 28  # Each item builds a table over all the arcs, so a large graph simulates fewer.
_PAST_ITEMS = 2000  # Enough for the baseline's percentiles.
_EARLIER_SHARE = 0.6  # The share of the past items that start before the earlier split.
_LEAST_EARLIER_ITEMS = 10  # On each side of the earlier split. Fewer say nothing of the model, or of past sizes.


@dataclass(frozen=True)
class Calibrated:
    """A model fitted on the log before some time, with its calibration factors and a baseline of past items' sizes."""

    forecaster: Forecaster
    onward: float
    past: PastSizes
    past_items: int
    level: float = 1.0
    past_share: float = USUAL_SHARE
    """The share of a forecast's runs that are drawn from the sizes of past items instead of being simulated."""
    earlier_items: int = 0
    """The number of earlier forecasts that chose `level` and `past_share`."""

    def applied_to(self, probabilities: Array, traits: Traits) -> tuple[Array, Traits]:
        """Return the calibrated arc probabilities (times `onward` and `level`), and the traits to use with them.

        The seed strength is divided by `onward`, which cancels that factor for an item's first actors.
        """
        if self.onward != 1:
            traits = replace(traits, seed_strength=(traits.seed_strength or 1) / self.onward).rounded()
        return probabilities * np.float32(self.onward * self.level), traits

    def judged_by(self, cases: Sequence[Case], runs: Array, earlier: PastSizes) -> "Calibrated":
        """Return a copy with `level` and `past_share` tuned on the errors of a model fitted at an earlier time.

        That model forecast `cases`: `runs` has a row of simulated action counts per case. `earlier` is its baseline.
        """
        observed = np.array([case.observed for case in cases])
        level = level_of(runs.mean(axis=1), observed)
        rng = np.random.default_rng(0)
        past = [earlier.drawn(runs.shape[1], self.past.split - case.opening.moment, level, rng) for case in cases]
        share = share_of_past_sizes(rng.binomial(runs, level), np.array(past), observed)
        return replace(self, level=level, past_share=share, earlier_items=len(cases))


def onward_factor(direct: float, totals: Array, onward_share: float) -> float:
    """Return the factor on non-seed users' probabilities at which they cause `onward_share` of the simulated actions.

    `totals` has the simulated actions at each factor in `_ONWARD`. `direct` counts the actions that are spontaneous or
    caused by a seed. Return 1 if the total at factor 1 is at most `_TOLERATED` times the target.
    """
    wanted = direct / max(1 - onward_share, 1e-9)
    if totals[-1] <= _TOLERATED * wanted:
        return 1.0
    return round(float(np.interp(wanted, np.maximum.accumulate(totals), _ONWARD)), 2)


def level_of(predicted: Array, observed: Array) -> float:
    """Return a bias correction: observed over predicted actions, shrunk toward 1. It is 1 unless significantly lower.

    It is never above 1, since an earlier fit often predicts too few only because it saw so short a log.
    """
    ratio = (observed.sum() + 1) / (predicted.sum() + 1)
    error = np.linalg.norm(observed - ratio * predicted) / (predicted.sum() + 1)
    if max(_TOLERATED * ratio, ratio + 2 * error) >= 1:
        return 1.0
    return round(float(np.average([ratio, 1], weights=[len(observed), PRIOR_ITEMS])), 2)


def _afresh(forecaster: Forecaster, case: Case) -> list[float]:
    """Simulate an item's whole cascade from its first actors, and return expected counts of further actions.

    Entry 0 counts users who act spontaneously or are persuaded by a first actor. Then comes the cascade's total for
    each factor in `_ONWARD`, which multiplies the probabilities of all but the first actors.
    """
    anew = case.opening._replace(times=[forecaster.end] * len(case.opening.times))
    outlook = forecaster.outlook(anew, forecaster.end + 4 * int(1e6 * forecaster.delay.seconds[-1]))
    return [outlook.direct_arrivals, *outlook.later_actions(_ONWARD).mean(axis=1).tolist()]


def _earlier_runs(earlier: Calibrated, end: int, case: Case) -> list[float]:
    """Simulate how many more actions an item gets by `end`, under an earlier split's model. Return one count a run."""
    runs = earlier.forecaster.outlook(case.opening, end).later_actions(np.full(2, earlier.onward))
    return list(runs.ravel().tolist())


def _earlier_split(past: Sequence[Case]) -> int | None:
    """Return the time before which about 60% of the items start, or None if either side would have under 10 items."""
    births = np.sort([case.opening.birth for case in past] or [0])
    time = int(births[int(_EARLIER_SHARE * len(births))])
    return time if min(np.sum(births < time), np.sum(births >= time)) >= _LEAST_EARLIER_ITEMS else None


def calibrate(learner: Learner, times: Sequence[int], first: int, fits: Mapping[int, Fit]) -> dict[int, Calibrated]:
    """Return, for each of `times`, a model fitted and calibrated only on the log's actions before that time.

    `fits` has fits to reuse, by time. `first` is the number of an item's actions that a forecast sees. The models are
    fitted together so that they share passes over the log.
    """
    most = int(np.clip(_ARCS_IN_ALL // max(learner.graph.arcs, 1), _LEAST_ITEMS, _MOST_ITEMS))
    past = find_cases(learner, {time: ItemPeriod(-EVER, time, _PAST_ITEMS) for time in times}, first)
    earlier = {time: split for time in times if (split := _earlier_split(past[time])) is not None}
    past |= find_cases(learner, {split: ItemPeriod(-EVER, split, _PAST_ITEMS) for split in earlier.values()}, first)
    fits = {**fits, **learner.fits_before([time for time in past if time not in fits])}
    graph = stored_graph(learner.graph, learner.passes.scratch)
    forecasters = {time: Forecaster.of(fit, graph) for time, fit in fits.items()}

    # A log too small to show a spread shows no runaway either.
    periods = {time: ItemPeriod(-EVER, time, most) for time in fits if forecasters[time].traits.strength_spread}
    works = {
        time: (partial(_afresh, forecasters[time]), cases) for time, cases in find_cases(learner, periods, 1).items()
    }
    onward = {
        time: onward_factor(rows[:, 0].sum(), rows[:, 1:].sum(axis=0), forecasters[time].onward_share)
        for time, rows in by_item(learner, "calibrate", works).items()
    }
    calibrated = {}
    for time, fit in fits.items():
        sizes = PastSizes.of(past[time], fit.evidence.view.start, time)
        calibrated[time] = Calibrated(forecasters[time], onward.get(time, 1.0), sizes, len(past[time]))

    between = find_cases(learner, {time: ItemPeriod(split, time, most) for time, split in earlier.items()}, first)
    works = {time: (partial(_earlier_runs, calibrated[earlier[time]], time - 1), between[time]) for time in earlier}
    for time, runs in by_item(learner, "calibrate", works).items():
        calibrated[time] = calibrated[time].judged_by(between[time], runs, calibrated[earlier[time]].past)
    return {time: calibrated[time] for time in times}
