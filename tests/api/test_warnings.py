"""A doubt about an input must reach those who never run `check`."""

import html
import json
from pathlib import Path

import revmax_spark


def test_a_readers_warnings_reach_the_terminal_the_summary_and_the_report_on_every_night(spark, tmp_path):
    """On the second night the graph comes from its snapshot, and is not read again."""
    files = {
        "graph": "1 2 1\n2 3 1\n2 4 1\n",
        "advertisers": "advertiser,budget,cpe\ntea,10,1\nTotal,75,1\n",
        "exclude": "user,advertiser\n1,coffee\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    given = {name: tmp_path / name for name in files} | {"spreads": "out-degree"}
    doubts = ["every weight is 1", "named like a row of totals", "from every advertiser"]
    for _ in range(2):
        result = revmax_spark.allocate(spark, **given, max_sets=1 << 18, out=tmp_path / "out")
        stored = json.loads(Path(result.path, "summary.json").read_text())["warnings"]
        report = html.unescape(Path(result.path, "report.html").read_text())
        for text in (repr(result), " ".join(stored), report):
            assert [doubt for doubt in doubts if doubt not in " ".join(text.split())] == []
    score = revmax_spark.evaluate(spark, **given, allocation=result, simulations=100)
    assert [doubt for doubt in doubts if doubt not in " ".join(repr(score).split())] == []
