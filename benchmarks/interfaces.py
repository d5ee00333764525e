"""The time of all that users call: as a command on threads, and as a warm function on threads and on Spark."""

import contextlib
import tempfile
import time
from pathlib import Path

import revmax_spark
from benchmarks.instances import data_parser, epinions, flags, write_advertisers
from benchmarks.measuring import python, revmax, show
from revmax_spark.settings.loader import COMMANDS
from tests.instances import spark_session

WAYS = ("command", "function", "on Spark")
WITHOUT_TASKS = ("generate", "check", "explain", "rehearse", "settle")
"""These take no longer where Spark is installed, since they do not start it."""


def calls(inputs, folder):
    """Return each command's options. The later ones read what the earlier ones wrote."""
    graph, budget, log, scale = inputs
    folder.mkdir()
    sheet = write_advertisers(folder / "sheet.csv", [budget] * 4)
    (folder / "prospects.csv").write_text(f"advertiser,budget,cpe\nnew,{budget},1\n")
    message = {"graph": graph, "probability": "weighted-cascade"}
    market = message | {"advertisers": sheet}
    runs = folder / "runs"
    return {
        "generate": {"scale": scale, "out": folder / "generated"},
        "check": market,
        "allocate": market | {"out": runs},
        "explain": {"allocation": runs, "user": 1},
        "evaluate": market | {"allocation": runs},
        "quote": market | {"prospects": folder / "prospects.csv"},
        "compare": market | {"algorithms": "cost-agnostic", "out": folder / "compared"},
        "rehearse": market | {"allocation": runs, "feed": folder / "feed"},
        "settle": {"advertisers": sheet, "delivered": folder / "feed" / "delivered.csv"},
        "maximize": message | {"k": 50},
        "spread": message | {"seeds": "1,2,3"},
        "learn": log | {"out": folder / "learnt.parquet"},
        "backtest": log | {"out": folder / "tested"},
        "runs": {"out": runs},
        "prune": {"out": runs},
    }


def seconds_of(name, options, way, spark):
    """Return the seconds of one call, or None if there is no such way to make it."""
    on_threads = {"master": "threads"} if "master" in COMMANDS[name].model_fields else {}
    if way == "command":
        return revmax(name, *flags(options | on_threads)).seconds
    if name not in revmax_spark.__all__ or (way == "on Spark" and name in WITHOUT_TASKS):
        return None
    start = time.perf_counter()
    getattr(revmax_spark, name)(**options, **({"spark": spark} if way == "on Spark" else on_threads))
    return time.perf_counter() - start


def table(inputs, ways, folder, spark=None):
    """Each way starts from an empty folder, so none finds another's samples."""
    folder.mkdir()
    options = {way: calls(inputs, folder / way) for way in ways}
    print(f"# {folder.name:<12}" + "".join(f"{way:>10}" for way in ways))
    for name in options[ways[0]]:
        seconds = [seconds_of(name, options[way][name], way, spark) for way in ways]
        print(f"{name:<14}" + "".join(f"{'-' if took is None else f'{took:.2f}':>10}" for took in seconds), flush=True)


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    arguments = parser.parse_args()
    data = arguments.data
    show("import revmax_spark (s)", min(python("-c", "import revmax_spark").seconds for _ in range(3)), at_most=0.5)
    show("revmax --help (s)", min(revmax("--help").seconds for _ in range(3)), at_most=0.5)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        generated = revmax_spark.generate(folder / "log", scale=0.25)
        small_log = {"graph": generated.graph, "actions": generated.actions}
        large_log = {"graph": data / "melcup" / "follows.csv.gz", "actions": data / "melcup" / "actions.csv.gz"}
        small = data / "email-Eu-core.txt.gz", 50, small_log, 0.25
        large = data / "flixster" / "flixster_plain.txt", 1500, large_log, 7
        table(small, ["function"], folder / "warming-up")
        on_spark = "on Spark" in arguments.ways
        with spark_session("local[2]") if on_spark else contextlib.nullcontext() as spark:
            if on_spark:  # Its workers start on the first call.
                revmax_spark.maximize(small[0], 1, spark=spark)
            table(small, arguments.ways, folder / "small", spark)
            table(large, arguments.ways, folder / "large", spark)
        if on_spark:
            threads, spark = (
                revmax("allocate", *flags(epinions(data)), "--master", master, "--out", folder / name).seconds
                for name, master in (("on-threads", "threads"), ("on-spark", "local[2]"))
            )
            show(
                f"Epinions' command: {threads:.1f} s on threads / {spark:.1f} s on Spark", threads / spark, at_most=0.6
            )


if __name__ == "__main__":
    main()
