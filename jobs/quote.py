"""Quote prospects: `spark-submit jobs/quote.py`, with the options of `revmax quote`."""

import sys

from revmax_spark.cli import main

if __name__ == "__main__":
    main(["quote", *sys.argv[1:]])
