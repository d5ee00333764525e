"""The `revmax` command, but a local Spark is taken for a cluster, so that it is also given the graph to build."""

import runpy

from revmax_spark.spark.session import SessionSource

if __name__ == "__main__":
    SessionSource.is_local = False
    runpy.run_module("revmax_spark", run_name="__main__")
