"""The time of what users call: as a command on threads and on Spark, and as a function in a warm process."""

import tempfile
import time
from pathlib import Path

import revmax_spark
from benchmarks.instances import data_parser, epinions, flags, write_advertisers
from benchmarks.measuring import python, revmax, show


def calls(graph, budget, folder):
    """Return each command's options. The later ones read what the earlier ones wrote."""
    folder.mkdir()
    sheet = write_advertisers(folder / "sheet.csv", [budget] * 4)
    (folder / "prospects.csv").write_text(f"advertiser,budget,cpe\nnew,{budget},1\n")
    market = {"graph": graph, "advertisers": sheet, "probability": "weighted-cascade"}
    message = {"graph": graph, "probability": "weighted-cascade"}
    return {
        "check": market,
        "allocate": market | {"out": folder / "runs"},
        "evaluate": market | {"allocation": folder / "runs"},
        "quote": market | {"prospects": folder / "prospects.csv"},
        "rehearse": market | {"allocation": folder / "runs", "feed": folder / "feed"},
        "settle": {"advertisers": sheet, "delivered": folder / "feed" / "delivered.csv"},
        "maximize": message | {"k": 50},
        "spread": message | {"seeds": "1,2,3"},
    }


def seconds_of_function(name, options):
    start = time.perf_counter()
    getattr(revmax_spark, name)(**options, master="threads")
    return time.perf_counter() - start


def table(graph, budget, folder):
    """Each way starts from an empty folder, so none finds another's samples."""
    columns = {
        master: {
            name: revmax(name, *flags(options), "--master", master).seconds
            for name, options in calls(graph, budget, folder / master.partition("[")[0]).items()
        }
        for master in ("threads", "local[2]")
    }
    functions = calls(graph, budget, folder / "functions")
    columns["function"] = {name: seconds_of_function(name, options) for name, options in functions.items()}
    print(f"# {graph.name}: {'; '.join(columns)}")
    for name in functions:
        print(f"{name:<10}" + "".join(f"{column[name]:>8.2f}" for column in columns.values()), flush=True)


def main():
    data = data_parser(__doc__).parse_args().data
    tiny, large = data / "email-Eu-core.txt.gz", data / "flixster" / "flixster_plain.txt"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, options in calls(tiny, 50, folder / "warm-up").items():
            seconds_of_function(name, options)
        show("import revmax_spark (s)", min(python("-c", "import revmax_spark").seconds for _ in range(5)), at_most=0.5)
        show("revmax --help (s)", min(revmax("--help").seconds for _ in range(5)), at_most=0.5)
        for graph, budget in ((tiny, 50), (large, 1500)):
            (folder / graph.stem).mkdir()
            table(graph, budget, folder / graph.stem)
        threads, spark = (
            revmax("allocate", *flags(epinions(data)), "--master", master, "--out", folder / name).seconds
            for name, master in (("on-threads", "threads"), ("on-spark", "local[2]"))
        )
        show(f"Epinions: {threads:.1f} s on threads / {spark:.1f} s on Spark", threads / spark, at_most=0.6)


if __name__ == "__main__":
    main()
