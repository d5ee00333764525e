"""Work out invoices and payouts: `spark-submit jobs/settle.py`, with the options of `revmax settle`."""

import sys

from revmax_spark.cli import main

if __name__ == "__main__":
    main(["settle", *sys.argv[1:]])
