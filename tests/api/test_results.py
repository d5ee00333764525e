"""What the functions return, and a trial from a notebook."""

import pandas as pd

import revmax_spark
from revmax_spark.spark.records import records_table


def test_a_trial_of_the_nightly_settings_publishes_nothing_and_takes_an_earlier_result(spark, files, tmp_path):
    config = tmp_path / "nightly.toml"
    config.write_text(f"graph = '{files[0]}'\nadvertisers = '{files[1]}'\nout = 'runs'\ntolerance = 0.05\n")
    live = revmax_spark.allocate(spark, config=config, max_seeds=1)
    config.write_text(config.read_text() + "out_table = 'live_seeds'\nout_spreads = 'spreads.parquet'\n")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    signed = set(live.to_pandas()["user"])
    barred = [user for user in range(1000, 1200) if user not in signed]

    trial = revmax_spark.allocate(spark, config=config, out=None, committed=live, exclude=barred)

    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before
    assert (trial.path, spark.catalog.tableExists("live_seeds")) == (None, False)
    assert set() < signed < set(trial.to_pandas()["user"]) <= set(range(1000, 1300)) - set(barred)
    found = revmax_spark.check(None, config=config, committed=live.path)
    assert found.summary["tables"]["committed"]["rows"] == len(signed)


def test_advertisers_keep_nested_figures_lists_and_keys_that_nobody_has(spark):
    empty = {"max_seeds": None, "rival_group": None, "strength": None, "rivals": []}
    rows = [
        {"advertiser": "tea", "budget": 5, "delivered": {"seeds": 2, "revenue": None}, "plan": [1, 2.5], **empty},
        {"advertiser": "shoes", "budget": 2.5, "delivered": None, "plan": [], **empty, "late": True},
    ]
    result = revmax_spark.Evaluation(records_table(rows), {"advertisers": rows}, None, spark)
    assert [row.asDict(recursive=True) for row in result.advertisers.collect()] == [rows[0] | {"late": None}, rows[1]]
    types = dict(result.advertisers.dtypes)
    assert [types[name] for name in empty] == ["bigint", "string", "double", "array<string>"]
    frame = result.to_pandas()
    assert (list(frame["budget"]), frame["delivered"][0]["seeds"]) == ([5, 2.5], 2)
    assert pd.isna(frame["strength"]).all()
