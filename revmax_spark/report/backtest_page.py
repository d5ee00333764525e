"""A backtest's page: how well the forecasts are calibrated, and their error over time."""

import base64
import io
from collections.abc import Callable
from datetime import datetime

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from revmax_spark.report import backtest_words
from revmax_spark.report.backtest_words import Entry
from revmax_spark.report.shell import render

_STYLES = (("#0072B2", "o"), ("#56B4E9", "s"), ("#D55E00", "^"))
"""The colour and the marker of the forecast, the uncalibrated model and the baseline."""


def _line(axes: Axes, model: int, label: str | None, x: list[float] | list[datetime], y: list[float]) -> None:
    colour, marker = _STYLES[model]
    axes.plot(x, y, color=colour, marker=marker, markersize=4, label=label)  # type: ignore[arg-type]


def _names(summary: Entry) -> list[tuple[int, str]]:
    return [(at, figures["model"]) for at, figures in enumerate(summary["overall"]["models"])]


def _ranges(axes: Axes, summary: Entry) -> None:
    axes.plot([0, 1], [0, 1], color="grey", linestyle=":")
    for at, name in _names(summary):
        _line(axes, at, name, [row["share"] for row in summary["ranges"]], [row[name] for row in summary["ranges"]])
    axes.set(xlabel="The range", ylabel="How often it held")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))


def _sizes(axes: Axes, summary: Entry) -> None:
    groups = [group["models"] for group in summary["by_size"]]
    most = max(1.0, *(figures[name] for models in groups for figures in models for name in ("predicted", "observed")))
    axes.plot([0, most], [0, most], color="grey", linestyle=":")
    for at, name in _names(summary):
        _line(axes, at, name, [row[at]["predicted"] for row in groups], [row[at]["observed"] for row in groups])
    axes.set(xlabel="Predicted", ylabel="Observed", xscale="symlog", yscale="symlog")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _over_time(axes: Axes, summary: Entry, split: Entry) -> None:
    groups = split["over_time"]
    times = [datetime.fromisoformat(group["time"]) for group in groups]
    axes.axhline(0, color="grey", linestyle=":")
    for at, name in _names(summary):
        _line(axes, at, name, times, [row["models"][at]["predicted"] - row["models"][at]["observed"] for row in groups])
    axes.set(xlabel="Time of the forecast (UTC)", ylabel="Predicted minus observed")
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _picture(draw: Callable[..., None], *entries: Entry) -> str:
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    buffer = io.BytesIO()
    draw(axes := figure.subplots(), *entries)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(buffer, format="png", dpi=130)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def render_backtest(summary: Entry) -> str:
    return render(
        "backtest.html",
        test=summary,
        words=backtest_words,
        ranges=_picture(_ranges, summary),
        sizes=_picture(_sizes, summary),
        over_time=[_picture(_over_time, summary, split) for split in summary["splits"]],
    )
