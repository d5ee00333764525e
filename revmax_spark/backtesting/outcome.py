"""All the splits' forecasts together: as a table, and as the figures of a summary."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.backtesting.backtester import BASELINE, FORECAST, MODELS, Trial
from revmax_spark.backtesting.outlook import Adjustment
from revmax_spark.backtesting.scores import Figures, Judged
from revmax_spark.model.arrays import Array

_LARGEST_SHARE = 0.1
_RANGES = np.linspace(0.1, 0.9, 9)
_GROUPS = 10


class Outcome:
    def __init__(self, trials: Sequence[Trial]) -> None:
        self._trials, cases = trials, [case for trial in trials for case in trial.cases]
        self._items, self._observed = [case.opening.item for case in cases], np.array([c.observed for c in cases])
        self._moments = np.array([case.opening.moment for case in cases])
        self._splits = np.repeat([trial.split for trial in trials], [len(trial.cases) for trial in trials])
        self._forecasts = {model: Judged(*np.hstack([trial.forecasts[model] for trial in trials])) for model in MODELS}

    def table(self) -> pa.Table:
        own = self._forecasts[FORECAST]
        return pa.table(
            {
                "item": pa.array(self._items, pa.string()),
                "split": pa.array(self._splits, pa.timestamp("us", "UTC")),
                "observed": self._observed,
                "expected": own.expected,
                **{name: getattr(own, name).astype(np.int64) for name in ("p5", "p50", "p95")},
            }
        )

    def _figures(self, rows: Array) -> dict[str, Any]:
        figures = {model: Figures.of(own.among(rows), self._observed[rows]) for model, own in self._forecasts.items()}
        return {"items": len(rows), "models": [{"model": model, **asdict(own)} for model, own in figures.items()]}

    def _gain(self) -> dict[str, float | None]:
        """The CRPS saved beside the baseline. An item that several splits forecast counts once in the error."""
        saved = self._forecasts[BASELINE].crps - self._forecasts[FORECAST].crps
        by_item = np.bincount(np.unique(self._items, return_inverse=True)[1], saved - saved.mean())
        error = float(np.sqrt(len(by_item) * by_item.var(ddof=1)) / len(saved)) if len(by_item) > 1 else None
        return {"crps": float(saved.mean()), "standard_error": error}

    def _groups(self, rows: Array, order: Array) -> list[Array]:
        return np.array_split(rows[np.argsort(order[rows], kind="stable")], min(_GROUPS, len(rows)))

    def _split(self, trial: Trial, written: Callable[[int], str]) -> dict[str, Any]:
        rows = np.flatnonzero(self._splits == trial.split)
        return {
            "split": written(trial.split),
            **self._figures(rows),
            "past_items": trial.past_items,
            "traits": asdict(trial.traits),
            "calibration": {"items": trial.calibration_items}
            | Adjustment(*trial.adjustments.mean(axis=0).tolist())._asdict(),
            "over_time": [
                {"time": written(int(np.median(self._moments[own]))), **self._figures(own)}
                for own in self._groups(rows, self._moments)
            ],
        }

    def entries(self, written: Callable[[int], str]) -> dict[str, Any]:
        """Forecasts are grouped by what was forecast, and never by what happened."""
        rows, expected = np.arange(len(self._items)), self._forecasts[FORECAST].expected
        largest = np.argsort(-expected, kind="stable")[: int(np.ceil(_LARGEST_SHARE * len(rows)))]
        return {
            "overall": self._figures(rows),
            "largest": self._figures(largest),
            "gain_over_baseline": self._gain(),
            "splits": [self._split(trial, written) for trial in self._trials],
            "by_size": [self._figures(own) for own in self._groups(rows, expected)],
            "ranges": [
                {"share": round(share, 2)}
                | {model: float(own.inside(share).mean()) for model, own in self._forecasts.items()}
                for share in _RANGES.tolist()
            ],
        }
