"""A backtest's table of scores, and the warnings about it."""

from revmax_spark.report.bookings import Entry
from revmax_spark.report.formats import MISSING, amount, chance, count
from revmax_spark.report.shell import render_text

_LEAST_INSIDE_90 = 0.8  # A 90% range that holds less often than this fails twice as often as it claims.
_FAR_OFF = 1.5  # The ratio of predicted to observed, either way, at which a budget would be badly missed.
_FEW_ITEMS = 30  # With fewer, the share of ranges that hold is uncertain by over a tenth.


def scores(group: Entry) -> list[dict[str, str]]:
    """Return a row of formatted scores for each model. `group` is part of a backtest's summary, such as `overall`."""
    return [
        {
            "model": model["model"],
            **{name: amount(model[name]) for name in ("predicted", "observed")},
            "ratio": amount(model["predicted"] / model["observed"]) if model["observed"] else MISSING,
            **{name: chance(model[name]) for name in ("inside_50", "inside_90")},
            **{name: amount(model[name]) for name in ("crps", "rank_correlation")},
        }
        for model in (*group["models"], group["calibrated"])
    ]


def describe_backtest(summary: Entry) -> str:
    return render_text("backtest", summary, scores=scores)


def warnings_of(summary: Entry) -> list[str]:
    """Return warnings that a backtest's forecasts scored badly, or that its log was too short to judge them."""
    inside_90 = summary["overall"]["models"][0]["inside_90"]
    predicted, observed = (summary["overall"]["calibrated"][name] for name in ("predicted", "observed"))
    warnings = []
    if summary["gain_over_baseline"]["crps"] < 0:
        warnings.append("The baseline wins: past sizes alone, with no graph, forecast better than the model.")
    if inside_90 < _LEAST_INSIDE_90:
        warnings.append(f"The ranges are too narrow: the 90% range holds {chance(inside_90)} of the time.")
    if max(predicted, observed) > _FAR_OFF * min(predicted, observed):
        warnings.append(
            f"The model that `allocate` uses predicts {amount(predicted)} later actions an item, where "
            f"{amount(observed)} came. Pace a campaign over several nights, so that its feed corrects that."
        )
    if (items := summary["overall"]["items"]) < _FEW_ITEMS:
        warnings.append(f"With {count(items, 'forecast')}, these figures are mostly chance. Give a longer log.")
    first = summary["first"]
    for split in summary["splits"]:
        if not split["past_items"]:
            warnings.append(f"No item has {first} actions before {split['split']}, so the baseline guesses 0.")
        if not split["calibration"]["items"]:
            warnings.append(f"Too few items before {split['split']} have {first} actions to calibrate on. Split later.")
    return warnings
