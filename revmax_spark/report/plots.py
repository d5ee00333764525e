"""The plots of `revmax compare`, which follow the paper's figures."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast, get_args

from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    """Plot column `y` against `x`, a line for each algorithm. Points are sorted by the key `order`, or by `x`."""
    for algorithm in dict.fromkeys(row["algorithm"] for row in rows):
        points = sorted((row for row in rows if row["algorithm"] == algorithm), key=order or (lambda row: row[x]))
        axes.plot([row[x] for row in points], [row[y] for row in points], label=algorithm, **_STYLES[algorithm])
    axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    axes.locator_params(axis="x", nbins=5)
    axes.yaxis.set_major_formatter("{x:,.6g}")
    axes.grid(alpha=0.3)


def _panels(count: int) -> list[Axes]:
    return list(Figure(figsize=(max(3.6 * count, 6.4), 3.6), layout="constrained").subplots(1, count, squeeze=False)[0])


def png(panel: Axes, dpi: int = 100) -> bytes:
    """Return the whole figure that holds this panel as a PNG file, with one legend for all its named lines."""
    figure = cast(Figure, panel.figure)
    lines = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if lines:
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=3 * len(figure.axes), frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def _by_algorithm(rows: Sequence[Row]) -> bytes:
    names = [row["algorithm"] for row in rows]
    for axes, column in zip(_panels(2), ("revenue", "incentives"), strict=True):
        bars = axes.barh(names, [row[column] for row in rows], color=[_STYLES[name]["color"] for name in names])
        axes.bar_label(bars, fmt="{:,.0f}", padding=2)
        axes.set(xlabel=_LABELS[column], xmargin=0.25)
        axes.invert_yaxis()
    return png(axes)


def _by_alpha(rows: Sequence[Row], y: str) -> bytes:
    models = dict.fromkeys(row["incentive_model"] for row in rows)
    for axes, model in zip(_panels(len(models)), models, strict=True):
        _lines(axes, [row for row in rows if row["incentive_model"] == model], "alpha", y)
        axes.set_title(model)
    return png(axes)


def _by_window(rows: Sequence[Row]) -> bytes:
    (axes,) = _panels(1)
    _lines(axes, rows, "seconds", "revenue", order=lambda row: row["window"] or float("inf"))
    for row in rows:
        if row["window"]:
            place = row["seconds"], row["revenue"]
            axes.annotate(f"w = {row['window']:,}", place, xytext=(5, -9), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xmargin=0.12, ymargin=0.12)
    return png(axes)


def _scaling(rows: Sequence[Row], x: str) -> bytes:
    for axes, y in zip(_panels(2), ("seconds", "driver_memory_mb"), strict=True):
        _lines(axes, rows, x, y)
        axes.set_ylim(bottom=0)
    return png(axes)


def plots(rows: Sequence[Row]) -> dict[str, bytes]:
    """Return `compare`'s plots as PNG bytes by file name. Rows are grouped by `sweep`, the setting that was varied."""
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
