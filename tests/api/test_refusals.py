"""An input that has two readings stops every command alike, and not only `check`."""

import pandas as pd
import pytest

import revmax_spark

SOUND = {"graph": "1 2\n2 3\n2 4\n", "advertisers": "advertiser,budget,cpe\ntea,10,1\n", "exclude": "user\n1\n"}


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("graph", "1 2 1\n2 3 1\n2 4 1\n", "every weight is 0 or 1"),
        ("advertisers", "advertiser,budget,cpe\ntea,10,1\nTotal,75,1\n", "row of totals"),
        ("exclude", "user,advertiser\n1,coffee\n", "coffee"),
    ],
)
def test_a_doubtful_table_is_refused_and_nothing_is_published(tmp_path, table, text, words):
    for name, content in (SOUND | {table: text}).items():
        (tmp_path / name).write_text(content)
    given = {name: tmp_path / name for name in SOUND} | {"spreads": "out-degree"}
    for function, more in (
        (revmax_spark.check, {}),
        (revmax_spark.allocate, {"out": tmp_path / "out"}),
        (revmax_spark.evaluate, {"allocation": {"tea": [2]}}),
    ):
        with pytest.raises(revmax_spark.InputError, match=words):
            function(None, **given, **more)
    assert not (tmp_path / "out" / "LATEST").exists()


def test_the_index_that_pandas_stores_with_a_filtered_frame_is_harmless(tmp_path):
    feed = pd.DataFrame({"advertiser": "tea", "user": list("abcde"), "incentive": [0.5, None, None, None, None]})
    filtered = feed.iloc[[0, 1, 4]]
    filtered.to_parquet(tmp_path / "feed.parquet")
    filtered.to_csv(tmp_path / "feed.csv")
    for source in (filtered, tmp_path / "feed.parquet", tmp_path / "feed.csv"):
        (invoice,) = revmax_spark.settle(None, [("tea", 9, 1)], source).summary["invoices"]
        assert invoice["billed"] == 3
