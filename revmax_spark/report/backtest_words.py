"""A backtest's summary in words."""

from collections.abc import Mapping
from typing import Any

from revmax_spark.report import terminal
from revmax_spark.report.formats import MISSING, count
from revmax_spark.text import printable

Entry = Mapping[str, Any]

COLUMNS = ("model", "predicted", "observed", "ratio", "inside_50", "inside_90", "crps", "rank_correlation")
_STANDARD_ERRORS = 2.0
_LEAST_INSIDE_90 = 0.8
_FAR_OFF = 1.5  # The ratio of predicted to observed, either way, at which a budget would be badly missed.
_FEW_ITEMS = 30


def models_of(group: Entry) -> list[Entry]:
    """Return the figures of every model for one group of forecasts. Older summaries lack the calibrated model."""
    return [*group["models"], *([group["calibrated"]] if "calibrated" in group else [])]


def cells(figures: Entry) -> dict[str, str]:
    """Return one model's row of a table."""
    correlation = figures["rank_correlation"]
    observed = figures["observed"]
    return {
        "model": figures["model"],
        **{name: f"{figures[name]:,.2f}" for name in ("predicted", "observed", "crps")},
        **{name: f"{figures[name]:.0%}" for name in ("inside_50", "inside_90")},
        "ratio": f"{figures['predicted'] / observed:,.2f}" if observed else MISSING,
        "rank_correlation": MISSING if correlation is None else f"{correlation:.2f}",
    }


def _is_far_off(figures: Entry) -> bool:
    return bool(
        max(figures["predicted"], figures["observed"]) > _FAR_OFF * min(figures["predicted"], figures["observed"])
    )


def _against_the_baseline(summary: Entry) -> str:
    forecast, _, baseline = summary["overall"]["models"]
    gain = summary["gain_over_baseline"]
    scores = f"its CRPS is {forecast['crps']:,.2f}, against {baseline['crps']:,.2f}, and lower is better"
    clear = gain["standard_error"] is not None and abs(gain["crps"]) > _STANDARD_ERRORS * gain["standard_error"]
    doubt = "" if clear else " The difference is within chance."
    if gain["crps"] > 0:
        return f"The forecast beats a guess from past sizes alone: {scores}.{doubt}"
    return f"The forecast does not beat a guess from past sizes alone, which ignores the graph: {scores}.{doubt}"


def _as_allocated(summary: Entry) -> Entry:
    """Return the figures of the model that `allocate` uses. In older stored summaries that is the uncalibrated one."""
    figures: Entry = summary["overall"].get("calibrated", summary["overall"]["models"][1])
    return figures


def verdict(summary: Entry) -> list[str]:
    """Return the sentences that say whether to trust the model."""
    forecast = cells(summary["overall"]["models"][0])
    allocated = cells(_as_allocated(summary))
    groups = [(f"from the split at {split['split']}", split) for split in summary["splits"]]
    groups = [*groups * (len(groups) > 1), ("on the largest forecasts", summary["largest"])]
    lost = [words for words, group in groups if group["models"][2]["crps"] < group["models"][0]["crps"]]
    return [
        _against_the_baseline(summary),
        *([f"Past sizes win {', and '.join(lost)}."] if lost else []),
        f"It predicts {forecast['predicted']} later actions an item, where {forecast['observed']} came. Its 90% range "
        f"holds {forecast['inside_90']} of the time.",
        f"The model alone, as `learn` writes it for `allocate`, predicts {allocated['predicted']}, and its range holds "
        f"{allocated['inside_90']} of the time.",
    ]


def warnings_of(summary: Entry) -> list[str]:
    forecast = summary["overall"]["models"][0]
    allocated = _as_allocated(summary)
    warnings = []
    if summary["gain_over_baseline"]["crps"] < 0:
        warnings.append("The baseline wins: past sizes alone, with no graph, forecast better than the model.")
    if forecast["inside_90"] < _LEAST_INSIDE_90:
        warnings.append(f"The ranges are too narrow: the 90% range holds {forecast['inside_90']:.0%} of the time.")
    if _is_far_off(allocated):
        warnings.append(
            f"The model that `allocate` uses predicts {cells(allocated)['predicted']} later actions an item, where "
            f"{cells(allocated)['observed']} came. Pace a campaign over several nights, so that its feed corrects that."
        )
    if summary["overall"]["items"] < _FEW_ITEMS:
        warnings.append(f"With {count(summary['overall']['items'], 'forecast')}, these figures are mostly chance.")
    for split in summary["splits"]:
        if not split["past_items"]:
            warnings.append(
                f"No item has {summary['first']} actions before {split['split']}, so the baseline guesses 0."
            )
        if not split["calibration"]["items"]:
            warnings.append(f"Too few items before {split['split']} have {summary['first']} actions to calibrate on.")
    return warnings


def describe_backtest(summary: Entry) -> str:
    groups = [("All splits", summary["overall"]), ("The largest tenth of the forecasts", summary["largest"])]
    groups += [(f"Split at {split['split']}", split) for split in summary["splits"] if len(summary["splits"]) > 1]
    lines = [f"From each item's first {count(summary['first'], 'action')}, the later ones up to {summary['end']}."]
    for title, group in groups:
        rows = [cells(figures) for figures in models_of(group)]
        lines += ["", f"{title}: {count(group['items'], 'forecast')}", terminal.table(rows, COLUMNS)]
    return "\n".join(
        [
            *lines,
            "",
            *verdict(summary),
            *(f"Note: {printable(note)}" for note in summary["notes"]),
            *(f"Warning: {printable(warning)}" for warning in summary["warnings"]),
        ]
    )
