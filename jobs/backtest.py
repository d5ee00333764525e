"""Judge forecasts on an action log: `spark-submit jobs/backtest.py`, with the options of `revmax backtest`."""

import sys

from revmax_spark.cli import main

if __name__ == "__main__":
    main(["backtest", *sys.argv[1:]])
