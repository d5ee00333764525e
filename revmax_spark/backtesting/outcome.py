"""Combining the forecasts of all of a backtest's train/test splits into one table, and into the summary's scores."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.backtesting.backtester import BASELINE, CALIBRATED, FORECAST, MODELS, TestedSplit
from revmax_spark.backtesting.past_sizes import SPREAD
from revmax_spark.backtesting.scores import ForecastScores, Judged
from revmax_spark.model.arrays import Array

_LARGEST_SHARE = 0.1  # The largest forecasts hold most of the money, so they are judged apart.
_RANGES = np.linspace(0.1, 0.9, 9)
_GROUPS = 10  # The points of a plot.


class Outcome:
    """A backtest's scored forecasts, concatenated over its train/test splits, with one row per item and split."""

    def __init__(self, splits: Sequence[TestedSplit]) -> None:
        cases = [case for tested in splits for case in tested.cases]
        self._tested = splits
        self._items = [case.opening.item for case in cases]
        self._observed = np.array([case.observed for case in cases])
        self._moments = np.array([case.opening.moment for case in cases])
        self._splits = np.repeat([tested.split for tested in splits], [len(tested.cases) for tested in splits])
        self._forecasts = {
            model: Judged(*np.hstack([tested.forecasts[model] for tested in splits])) for model in MODELS
        }

    def table(self) -> pa.Table:
        forecasts = self._forecasts[FORECAST]
        return pa.table(
            {
                "item": pa.array(self._items, pa.string()),
                "split": pa.array(self._splits, pa.timestamp("us", "UTC")),
                "observed": self._observed,
                "expected": forecasts.expected,
                **{name: getattr(forecasts, name).astype(np.int64) for name in ("p5", "p50", "p95")},
            }
        )

    def _figures(self, rows: Array) -> dict[str, Any]:
        """Return each model's overall scores on `rows`, listed under "models", but with "calibrated" as its own key."""
        figures = {
            model: {"model": model, **asdict(ForecastScores.of(forecasts.among(rows), self._observed[rows]))}
            for model, forecasts in self._forecasts.items()
        }
        return {"items": len(rows), CALIBRATED: figures.pop(CALIBRATED), "models": list(figures.values())}

    def _gain(self) -> dict[str, float | None]:
        """Return the baseline's mean error (CRPS) less the forecast's, with a standard error clustered by item."""
        saved = self._forecasts[BASELINE].crps - self._forecasts[FORECAST].crps
        by_item = np.bincount(np.unique(self._items, return_inverse=True)[1], saved - saved.mean())
        error = float(np.sqrt(len(by_item) * by_item.var(ddof=1)) / len(saved)) if len(by_item) > 1 else None
        return {"crps": float(saved.mean()), "standard_error": error}

    def _groups(self, rows: Array, order: Array) -> list[Array]:
        """Sort `rows` by `order[rows]`, and split them into at most `_GROUPS` even bins, one per point of a plot."""
        return np.array_split(rows[np.argsort(order[rows], kind="stable")], min(_GROUPS, len(rows)))

    def _split(self, tested: TestedSplit, written: Callable[[int], str]) -> dict[str, Any]:
        rows = np.flatnonzero(self._splits == tested.split)
        model = tested.model
        return {
            "split": written(tested.split),
            **self._figures(rows),
            "past_items": model.past_items,
            "traits": asdict(model.forecaster.traits),
            "calibration": {
                "items": model.earlier_items,
                "onward": model.onward,
                "level": model.level,
                "past_sizes": model.past_share,
                "spread": SPREAD,
            },
            "over_time": [
                {"time": written(int(np.median(self._moments[group]))), **self._figures(group)}
                for group in self._groups(rows, self._moments)
            ],
        }

    def entries(self, written: Callable[[int], str]) -> dict[str, Any]:
        """Return the scores for the backtest's summary. `written` formats a time as text.

        Groups by size use the predicted size, since grouping by the observed size would bias the scores.
        """
        rows = np.arange(len(self._items))
        expected = self._forecasts[FORECAST].expected
        largest = np.argsort(-expected, kind="stable")[: int(np.ceil(_LARGEST_SHARE * len(rows)))]
        return {
            "overall": self._figures(rows),
            "largest": self._figures(largest),
            "gain_over_baseline": self._gain(),
            "splits": [self._split(tested, written) for tested in self._tested],
            "by_size": [self._figures(group) for group in self._groups(rows, expected)],
            "ranges": [
                {"share": round(share, 2)}
                | {model: float(scored.inside(share).mean()) for model, scored in self._forecasts.items()}
                for share in _RANGES.tolist()
            ],
        }
