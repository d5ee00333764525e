"""The paper's plots, from the rows of a comparison."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, get_args

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from revmax_spark.settings.allocation import Algorithm

Row = Mapping[str, Any]

_COLOURS = ("#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#777777")
"""These come from the palette of Okabe and Ito, which colour-blind readers can tell apart."""
_STYLES: dict[str, dict[str, Any]] = {
    algorithm: {"color": colour, "marker": marker}
    for algorithm, colour, marker in zip(get_args(Algorithm), _COLOURS, "osD^vx", strict=True)
}
_LABELS = {
    "revenue": "Revenue",
    "incentives": "Seeding cost",
    "alpha": "alpha",
    "seconds": "Seconds",
    "driver_memory_mb": "Driver memory (MB)",
    "advertisers": "Advertisers",
    "budget": "Budget of each advertiser",
}


def _lines(axes: Axes, rows: Sequence[Row], x: str, y: str, order: Callable[[Row], float] | None = None) -> None:
    """Draw a line for each algorithm, through its points in `order`, or else from left to right."""
    for algorithm in dict.fromkeys(row["algorithm"] for row in rows):
        points = sorted((row for row in rows if row["algorithm"] == algorithm), key=order or (lambda row: row[x]))
        axes.plot([row[x] for row in points], [row[y] for row in points], label=algorithm, **_STYLES[algorithm])
    axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    axes.locator_params(axis="x", nbins=5)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.6g}"))
    axes.grid(alpha=0.3)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(3.6 * count, 6.4), 3.6), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _png(figure: Figure) -> bytes:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    if lines:
        figure.legend(
            handles=list(lines.values()), loc="outside upper center", ncols=3 * len(figure.axes), frameon=False
        )
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _by_algorithm(rows: Sequence[Row]) -> bytes:
    figure, panels = _panels(2)
    for axes, figure_name in zip(panels, ("revenue", "incentives"), strict=True):
        names = [row["algorithm"] for row in rows]
        bars = axes.barh(names, [row[figure_name] for row in rows], color=[_STYLES[name]["color"] for name in names])
        axes.bar_label(bars, fmt="{:,.0f}", padding=2)
        axes.margins(x=0.25)
        axes.invert_yaxis()
        axes.set(xlabel=_LABELS[figure_name])
    return _png(figure)


def _by_alpha(rows: Sequence[Row], y: str) -> bytes:
    models = list(dict.fromkeys(row["incentive_model"] for row in rows))
    figure, panels = _panels(len(models))
    for axes, model in zip(panels, models, strict=True):
        _lines(axes, [row for row in rows if row["incentive_model"] == model], "alpha", y)
        axes.set_title(model)
    return _png(figure)


def _by_window(rows: Sequence[Row]) -> bytes:
    figure, (axes,) = _panels(1)
    _lines(axes, rows, "seconds", "revenue", order=lambda row: row["window"] or float("inf"))
    for row in rows:
        if row["window"]:
            place = row["seconds"], row["revenue"]
            axes.annotate(f"w = {row['window']:,}", place, xytext=(5, -9), textcoords="offset points", fontsize=8)
    axes.set_xscale("log")
    axes.margins(0.12)
    return _png(figure)


def _scaling(rows: Sequence[Row], x: str) -> bytes:
    figure, panels = _panels(2)
    for axes, y in zip(panels, ("seconds", "driver_memory_mb"), strict=True):
        _lines(axes, rows, x, y)
        axes.set_ylim(bottom=0)
    return _png(figure)


def plots(rows: Sequence[Row]) -> dict[str, bytes]:
    """Draw the plots of each sweep that the rows hold, and return them as PNG files by name."""
    drawings: dict[str, tuple[str, Callable[[Sequence[Row]], bytes]]] = {
        "revenue-by-algorithm": ("none", _by_algorithm),
        "revenue-by-alpha": ("alpha", lambda points: _by_alpha(points, "revenue")),
        "seeding-cost-by-alpha": ("alpha", lambda points: _by_alpha(points, "incentives")),
        "revenue-and-time-by-window": ("window", _by_window),
        "time-and-memory-by-advertisers": ("advertisers", lambda points: _scaling(points, "advertisers")),
        "time-and-memory-by-budget": ("budget", lambda points: _scaling(points, "budget")),
    }
    return {
        f"{name}.png": draw(points)
        for name, (sweep, draw) in drawings.items()
        if (points := [row for row in rows if row["sweep"] == sweep and row["refused"] is None])
    }
