"""Forecasts of real cascades, from each item's first five actions."""

import sys

import numpy as np

import revmax_spark
from benchmarks.instances import data_parser
from revmax_spark.spark.session import spark_session

CASES = {
    "melcup": ("melcup", [1510019794, 1510028486, 1510042112]),
    "melcup-default": ("melcup", []),
    "douban": ("douban", [1230665985]),
    "ciao": ("ciao", [1122447600]),
}
"""A log, and its splits. The targets are for the first."""
LEAST_INSIDE, MOST_CRPS, LEAST_CORRELATION = 0.8, 4.13, 0.38


def meets_the_targets(summary: dict) -> bool:
    overall = summary["overall"]["models"][0]
    crps, baseline = (np.mean([split["models"][at]["crps"] for split in summary["splits"]]) for at in (0, 2))
    print(f"Inside the 90% range: {overall['inside_90']:.0%}. The least is {LEAST_INSIDE:.0%}.")
    print(f"Mean CRPS of the splits: {crps:.2f}, and of past sizes {baseline:.2f}. The limit is {MOST_CRPS}.")
    print(f"Rank correlation: {overall['rank_correlation']:.2f}. The least is {LEAST_CORRELATION}.")
    return (
        overall["inside_90"] >= LEAST_INSIDE and crps < MOST_CRPS and overall["rank_correlation"] >= LEAST_CORRELATION
    )


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("cases", nargs="*", default=["melcup"], help=f"Any of {', '.join(CASES)}.")
    arguments, met = parser.parse_args(), True
    with spark_session() as spark:
        for case in arguments.cases:
            name, splits = CASES[case]
            files = (arguments.data / name / f"{table}.csv.gz" for table in ("follows", "actions"))
            tested = revmax_spark.backtest(spark, *files, split=splits)
            print(f"\n{case}, in {tested.summary['seconds']['total']:.0f} s\n{tested!r}")
            met &= case != "melcup" or meets_the_targets(tested.summary)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
