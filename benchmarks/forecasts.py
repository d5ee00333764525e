"""Forecasts of cascades from each item's first five actions, at late splits and at ones that look far ahead."""

import sys

import revmax_spark
from benchmarks.action_logs import DAY, START, Habits, World
from benchmarks.instances import data_parser

CASES = {
    "melcup": ("melcup", [1510019794, 1510028486, 1510042112]),
    "melcup-default": ("melcup", []),
    "douban": ("douban", [1230665985]),
    "douban-early": ("douban", ["2006-07-01", "2007-06-01"]),
    "ciao": ("ciao", [1122447600]),
    "ciao-early": ("ciao", ["2001-01-01"]),
    "lastfm": ("lastfm", ["2006-05-01", "2007-06-01", "2008-09-01"]),
    "long-lived": ("long-lived", [START + 100 * DAY]),
    "growing": ("growing", [START + 250 * DAY]),
}
"""A log, and its splits. The last two are generated, with items that draw actions for years."""
MOST_CRPS, LEAST_INSIDE = 1.02, 0.75


def tables_of(data, name):
    if name not in ("long-lived", "growing"):
        return data / name / "follows.csv.gz", data / name / "actions.csv.gz"
    world = World.random(1000)
    habits = Habits(alone=60, strength=0.5, delay=10 * DAY, life=1000 * DAY, span=1000 * DAY)
    log = world.timed_log(800, habits).drop(columns="alone")
    if name == "growing":  # Activity then rises in proportion to the time.
        log["time"] = (START + (habits.span * (log.time - START)) ** 0.5).astype(int)
    return world.graph()[["src", "dst"]], log


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    arguments, met = parser.parse_args(), True
    for case in arguments.cases or CASES:
        name, splits = CASES[case]
        summary = revmax_spark.backtest(None, *tables_of(arguments.data, name), split=splits, master="threads").summary
        for group in [*summary["splits"], *[summary["overall"]] * (len(summary["splits"]) > 1)]:
            forecast, uncalibrated, baseline = group["models"]
            ratios = [model["predicted"] / model["observed"] for model in (forecast, group["calibrated"], uncalibrated)]
            holds = forecast["crps"] <= MOST_CRPS * baseline["crps"] and forecast["inside_90"] >= LEAST_INSIDE
            print(
                f"{case}, {group.get('split', 'all splits')}: {group['items']} forecasts; CRPS {forecast['crps']:.2f}, "
                f"past sizes {baseline['crps']:.2f}; inside the 90% range {forecast['inside_90']:.0%}; rank "
                f"{forecast['rank_correlation']:.2f}; predicted / observed {ratios[0]:.2f}, "
                f"calibrated {ratios[1]:.2f}, "
                f"uncalibrated {ratios[2]:.2f}; {group.get('calibration', '')}{'' if holds else '  MISSED'}",
                flush=True,
            )
            met &= holds
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
