"""The command `check`, which checks the inputs. It needs Spark only if a table is in Spark's catalog."""

from revmax_spark.commands.check import check, describe
from revmax_spark.commands.job import open_setup
from revmax_spark.results import InputCheck
from revmax_spark.settings.allocation import CheckOptions
from revmax_spark.spark import sql


def run_check(options: CheckOptions, spark: "sql.SparkSession | None" = None) -> InputCheck:
    with open_setup(options, spark) as setup:
        summary = check(options, setup.reader)
    return InputCheck(summary, describe(summary))
