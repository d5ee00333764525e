"""A backtest's page: how well the forecasts are calibrated, and their error over time."""

import base64
from datetime import datetime
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from revmax_spark.report.backtest_words import scores
from revmax_spark.report.bookings import Entry
from revmax_spark.report.plots import png
from revmax_spark.report.shell import render, render_text

_STYLES = (("#0072B2", "o"), ("#56B4E9", "s"), ("#D55E00", "^"))
"""A colour and a marker for each of three lines: the forecast, the uncalibrated model and the baseline."""


def render_backtest(summary: Entry) -> str:
    """Return a backtest's HTML page, with plots of interval coverage, predicted versus observed size, and bias."""
    names = [figures["model"] for figures in summary["overall"]["models"]]
    return render(
        "backtest.html",
        test=summary,
        scores=scores,
        verdict=render_text("verdict", summary).splitlines(),
        ranges=_ranges(names, summary["ranges"]),
        sizes=_sizes(names, [group["models"] for group in summary["by_size"]]),
        over_time=[_over_time(names, split["over_time"]) for split in summary["splits"]],
    )


def _axes(names: list[str], lines: list[list[tuple[Any, float]]], **settings: str) -> Axes:
    """Plot each model's (x, y) points as a line on new axes, and return the axes. `settings` go to `Axes.set`."""
    axes = Figure(figsize=(5.2, 3.4), layout="constrained").subplots()
    for name, points, (colour, marker) in zip(names, lines, _STYLES, strict=True):
        axes.plot([x for x, _ in points], [y for _, y in points], color=colour, marker=marker, markersize=4, label=name)
    axes.set(**settings)
    axes.grid(alpha=0.3)
    return axes


def _address(axes: Axes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(axes, dpi=130)).decode()}"


def _ranges(names: list[str], rows: list[Entry]) -> str:
    lines = [[(100 * row["share"], 100 * row[name]) for row in rows] for name in names]
    axes = _axes(names, lines, xlabel="The range (%)", ylabel="How often it held (%)")
    axes.plot([0, 100], [0, 100], color="grey", linestyle=":")
    return _address(axes)


def _sizes(names: list[str], groups: list[list[Entry]]) -> str:
    lines = [[(models[at]["predicted"], models[at]["observed"]) for models in groups] for at in range(len(names))]
    axes = _axes(names, lines, xlabel="Predicted", ylabel="Observed", xscale="symlog", yscale="symlog")
    most = max(1.0, *(max(point) for points in lines for point in points))
    axes.plot([0, most], [0, most], color="grey", linestyle=":")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.0f}")
    return _address(axes)


def _over_time(names: list[str], groups: list[Entry]) -> str:
    times = [datetime.fromisoformat(group["time"]) for group in groups]
    errors = [[model["predicted"] - model["observed"] for model in group["models"]] for group in groups]
    lines = [[(time, row[at]) for time, row in zip(times, errors, strict=True)] for at in range(len(names))]
    axes = _axes(names, lines, xlabel="Time of the forecast (UTC)", ylabel="Predicted minus observed")
    axes.axhline(0, color="grey", linestyle=":")
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    return _address(axes)
