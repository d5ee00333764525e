"""`every_command.py FOLDER FILE` calls the functions on Spark, and writes what they gave as JSON.

FOLDER holds a graph with topics in `topics`, and one with an action log in `plain`.
"""

import json
import sys
from pathlib import Path

import pandas as pd

import revmax_spark


def columns(frame):
    return json.loads(frame.to_json(orient="values", double_precision=6, date_format="iso"))


def campaign(spark, folder, **engine):
    """Play two nights with a pair of rivals, and score the second."""
    sheet = pd.read_csv(folder / "advertisers.csv")[:3].assign(rival_group=["drinks", None, "drinks"])
    inputs = {"config": folder / "settings.toml", "advertisers": sheet, **engine}
    first = revmax_spark.allocate(spark, nights_left=2, **inputs).to_pandas()
    followers = pd.DataFrame({"advertiser": sheet.advertiser[1], "user": sorted(set(range(20)) - set(first.user))})
    delivered = pd.concat([first[["advertiser", "user", "incentive"]], followers])
    second = revmax_spark.allocate(spark, delivered=delivered, **inputs).to_pandas()
    score = revmax_spark.evaluate(spark, allocation=second, delivered=delivered, simulations=200, **inputs)
    return {"first": columns(first), "second": columns(second), "score": columns(score.to_pandas()[["payment"]])}


def others(spark, folder, **engine):
    graph = folder / "graph.txt"
    log = {"graph": graph, "actions": folder / "actions.csv", **engine}
    sheet = pd.read_csv(folder / "advertisers.csv")
    brief = {"graph": graph, "advertisers": sheet[:1], "tolerance": 0.1, "max_sets": 1, **engine}
    quote = revmax_spark.quote(spark, prospects=sheet[1:2], **brief)
    comparison = revmax_spark.compare(spark, algorithms=["pagerank-rr"], **brief)
    best = revmax_spark.maximize(graph, 5, spark=spark, **engine)
    return {
        "maximize": [best.seeds, *(round(figure, 6) for figure in (best.spread, *best.interval, best.upper_bound))],
        "spread": revmax_spark.spread(graph, best.seeds, spark=spark, **engine).mean,
        "learn": columns(revmax_spark.learn(spark, **log).to_pandas()),
        "backtest": columns(revmax_spark.backtest(spark, **log).to_pandas()),
        "quote": columns(quote.to_pandas()),
        "compare": columns(comparison.to_pandas()[["revenue"]]),
    }


def play(spark, folder, **engine):
    return campaign(spark, Path(folder, "topics"), **engine) | others(spark, Path(folder, "plain"), **engine)


if __name__ == "__main__":
    from pyspark.sql import SparkSession

    Path(sys.argv[2]).write_text(json.dumps(play(SparkSession.builder.getOrCreate(), sys.argv[1])))
