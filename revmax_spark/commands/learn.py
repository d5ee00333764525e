"""Learning a graph's probabilities from an action log."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from revmax_spark.backtesting.calibration import calibrated, onward_factors
from revmax_spark.backtesting.forecaster import Forecaster, stored_graph
from revmax_spark.commands.log_job import open_log_job, refuse_changing_inputs
from revmax_spark.errors import InputError, option
from revmax_spark.learning.learner import learn_from
from revmax_spark.report.learnt_graph import graph_table, timestamp, warnings_of
from revmax_spark.results import Learning
from revmax_spark.runs.table_files import parquet_bytes
from revmax_spark.settings.learning import LearnOptions
from revmax_spark.storage import Location

if TYPE_CHECKING:
    from revmax_spark.spark.sql import SparkSession


def _check_out(out: Location, options: LearnOptions) -> None:
    if out.is_folder() or not out.name.lower().endswith(".parquet"):
        raise InputError(f"{option('out')} is {out}, but it should name a file that ends in .parquet.")
    refuse_changing_inputs(out, options)
    out.parent.require_writable(f"the folder of {option('out')}")


def run_learning(options: LearnOptions, spark: "SparkSession | None" = None) -> Learning:
    out = Location.of(options.out) if options.out else None
    if out:
        _check_out(out, options)
    with open_log_job(options, spark, out.parent if out else None) as job:
        graph = job.snapshot.graph
        max_delay = options.max_delay_microseconds
        learnt = learn_from(job.passes, job.log, graph, options.max_topics, max_delay, job.stopwatch)
        with job.stopwatch.stage("calibrate"):
            forecaster = Forecaster.of(learnt.fit, stored_graph(graph, job.passes.scratch))
            onward = onward_factors(job.passes, job.log, {0: forecaster})[0]
            probabilities, traits = calibrated(learnt.probabilities, learnt.traits, onward)
        with job.stopwatch.stage("write"):
            table = graph_table(graph, learnt.survey.topics, probabilities, traits)
            if out:
                out.write(parquet_bytes(table), durable=True)
        entries = {
            "topics": learnt.survey.topics,
            "first_action": timestamp(learnt.survey.span[0]),
            "last_action": timestamp(learnt.survey.span[1]),
            "counts": learnt.counts,
            "traits": asdict(traits),
            "calibration": {"onward": onward},
            "verdict": asdict(learnt.verdict),
            "shrinkage": learnt.shrinkage,
            "held_out": learnt.held_out and {"from": timestamp(learnt.held_out_from), **learnt.held_out},
        }
        return Learning(table, job.summary(entries, warnings_of(entries, max_delay is not None)), out, spark)
