"""Learning a graph's probabilities from an action log."""

from dataclasses import asdict
from typing import TYPE_CHECKING

from revmax_spark.backtesting.calibration import calibrate
from revmax_spark.commands.log_job import open_log_job, refuse_changing_inputs
from revmax_spark.errors import InputError, option
from revmax_spark.report.learnt_graph import graph_table, timestamp, warnings_of
from revmax_spark.results import Learning
from revmax_spark.runs.table_files import parquet_bytes
from revmax_spark.settings.learning import FIRST_ACTIONS, LearnOptions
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
        learner = job.learner
        learnt = learner.learn()
        after = learner.log.end + 1
        model = calibrate(learner, [after], FIRST_ACTIONS, {after: learnt.fit})[after]
        probabilities, traits = model.applied_to(learnt.probabilities, learnt.traits)
        with learner.stopwatch.stage("write"):
            table = graph_table(learner.graph, learnt.survey.topics, probabilities, traits)
            if out:
                out.write(parquet_bytes(table), durable=True)
        entries = {
            "topics": learnt.survey.topics,
            "first_action": timestamp(learnt.survey.span[0]),
            "last_action": timestamp(learnt.survey.span[1]),
            "counts": learnt.counts,
            "traits": asdict(traits),
            "calibration": {"onward": model.onward, "level": model.level},
            "verdict": asdict(learnt.verdict),
            "shrinkage": learnt.shrinkage,
            "held_out": learnt.held_out and {"from": timestamp(learnt.held_out_from), **learnt.held_out},
        }
        return Learning(table, job.summary(entries, warnings_of(entries, options.max_delay is not None)), out, spark)
