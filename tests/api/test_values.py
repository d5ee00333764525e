"""Python's own values as arguments, and errors in Python's terms."""

import json
from collections import namedtuple
from datetime import timedelta

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import revmax_spark
from revmax_spark import InputError, errors
from revmax_spark.api.calls import options_of
from revmax_spark.api.tables import as_table
from revmax_spark.cli import main
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.learning import LearnOptions

ARCS = [("ann", "bob"), ("ann", "cy"), ("bob", "dee")]
SHEET = [("tea", 3.5, 1), ("shoes", 9, 2)]
ANN, SEED = [{"user": "ann"}], [{"advertiser": "tea", "user": "ann"}]
TEA = [{"advertiser": "tea", "budget": 3, "cpe": 1}]


@pytest.mark.parametrize(
    ("option", "value", "rows"),
    [
        *(
            ("exclude", kind(["ann"]), ANN)
            for kind in (list, tuple, set, iter, np.array, pd.Series, pd.Index, pa.array)
        ),
        ("exclude", {"user": ["ann"]}, ANN),
        ("exclude", {"tea": ["ann"], "shoes": []}, SEED),
        ("exclude", [], []),
        ("costs", {"ann": 2.5}, [{"user": "ann", "incentive": 2.5}]),
        ("spreads", pd.Series({7: 2.5}), [{"user": 7, "spread": 2.5}]),
        ("committed", [("tea", "ann")], SEED),
        ("committed", [namedtuple("Seed", "user advertiser")("ann", "tea")], SEED),
        ("advertisers", {"tea": {"budget": 3, "cpe": 1}}, TEA),
        ("advertisers", TEA, TEA),
        ("advertisers", {"advertiser": ["tea"], "budget": [3], "cpe": [1]}, TEA),
        (
            "delivered",
            [("tea", 2**62 + 1, 0.5), ("tea", 3)],
            [
                {"advertiser": "tea", "user": 2**62 + 1, "incentive": 0.5},
                {"advertiser": "tea", "user": 3, "incentive": None},
            ],
        ),
    ],
)
def test_a_value_means_the_table_that_it_looks_like(option, value, rows):
    assert as_table(option, value).to_dict("records") == rows


def test_check_reads_python_values_as_the_command_reads_the_same_files(tmp_path, capsys):
    files = {
        "graph": "src,dst\nann,bob\nann,cy\nbob,dee\n",
        "advertisers": 'advertiser,"left, in euros",cpe\ntea,3.5,1\n',
        "exclude": "user\nann\n",
        "costs": "user,incentive\nbob,2\ncy,0.5\n",
        "delivered": "advertiser,user,incentive\ntea,dee,0.25\ntea,cy,\n",
    }
    for option, text in files.items():
        (tmp_path / f"{option}.csv").write_text(text)
    flags = [f"--{option}={tmp_path / option}.csv" for option in files]
    main(["check", *flags, "--columns", "budget=left, in euros", "--json"])
    printed, columns = json.loads(capsys.readouterr().out), {"budget": "left, in euros"}

    same = revmax_spark.check(None, columns=columns, **{option: tmp_path / f"{option}.csv" for option in files})
    assert same.summary == printed
    found = revmax_spark.check(
        None,
        nx.DiGraph(ARCS).edges,
        {"tea": {"left, in euros": 3.5, "cpe": 1}},
        columns=columns,
        exclude=["ann"],
        costs={"bob": 2, "cy": 0.5},
        delivered=[("tea", "dee", 0.25), ("tea", "cy")],
    )
    assert all(found.summary[part] == printed[part] for part in ("graph", "advertisers", "tables"))
    assert "4 users, 3 arcs" in repr(found)
    empty = revmax_spark.check(None, ARCS, SHEET, exclude=[], committed=[], delivered=[]).summary["tables"]
    assert not any(table["rows"] for table in empty.values())


def test_numpy_values_single_values_and_durations_serve_as_options():
    given = {"alphas": np.array([0.1, 0.2]), "algorithms": "ti-carm", "advertiser_counts": range(1, 3), "budgets": 5}
    others = {"graph": "g", "undirected": np.True_, "max_seeds": np.int64(3), "spark_conf": {"a.b": True, "c": 2}}
    options = options_of(CompareOptions, given | others)
    assert [getattr(options, name) for name in given] == [[0.1, 0.2], ["ti-carm"], [1, 2], [5]]
    assert (options.undirected, options.max_seeds, options.spark_conf) == (True, 3, {"a.b": "true", "c": "2"})
    delay = options_of(LearnOptions, {"graph": "g", "actions": "a", "max_delay": timedelta(hours=1)}).max_delay
    assert float(delay.removesuffix("s")) == 3600


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        ({}, {"out", "out_table", "out_spreads", "max_seeds"}),
        ({"out": None, "max_seeds": None}, {"max_seeds"}),
        ({"out_table": None}, {"out", "out_spreads", "max_seeds"}),
        ({"out": None, "out_table": "trials"}, {"out_table", "max_seeds"}),
    ],
)
def test_none_turns_off_a_destination_and_leaves_any_other_option_to_the_file(tmp_path, arguments, kept):
    settings = {"out": "runs", "out_table": "live", "out_spreads": "s.parquet", "max_seeds": 3}
    (tmp_path / "c.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in settings.items()))
    options = options_of(AllocateOptions, {"graph": "g", "config": tmp_path / "c.toml", **arguments})
    assert {name for name in settings if getattr(options, name) is not None} == kept


def test_a_default_beats_the_file_only_when_it_is_passed(tmp_path):
    (tmp_path / "c.toml").write_text("undirected = true\n")
    assert revmax_spark.check(None, ARCS, config=tmp_path / "c.toml").summary["graph"]["arcs"] == 6
    assert revmax_spark.check(None, ARCS, config=tmp_path / "c.toml", undirected=False).summary["graph"]["arcs"] == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"max_seeds": -1}, "`max_seeds` is -1"),
        ({"tolerence": 0.1}, "Did you mean 'tolerance'"),
        ({"graph": None}, "`graph` is required"),
        ({"spark": "graph.csv"}, "must be a Spark session or None, not str"),
        ({"advertisers": [{"advertiser": "tea", "left": 1, "cpe": 1}]}, '`columns={"budget": "NAME"}`'),
        ({"algorithm": "use --max-seeds"}, "`algorithm` is 'use --max-seeds'"),
        ({"exclude": "my --out list.csv"}, "my --out list.csv"),
        ({"exclude": [("tea", "ann")]}, "`exclude` has a row of 2 cells"),
        ({"exclude": np.array([True, False])}, "`exclude` holds only True and False"),
        ({"costs": pd.Series([1.0, 2.0])}, "`costs` is a Series that is not indexed by user"),
        ({"committed": {"tea": "ann"}}, "`committed` is a dict, but"),
    ],
)
def test_an_error_names_the_keyword(arguments, words):
    with pytest.raises(InputError) as refusal:
        revmax_spark.allocate(**{"spark": None, "graph": ARCS, "advertisers": SHEET} | arguments)
    assert words in str(refusal.value)
    assert words in refusal.value.problems[0]


@pytest.mark.parametrize(
    ("name", "value", "as_flag", "as_keyword"),
    [
        ("max_sets", None, "--max-sets", "`max_sets`"),
        ("header", True, "--header", "`header=True`"),
        ("header", False, "--no-header", "`header=False`"),
        ("decimal", "comma", "--decimal comma", '`decimal="comma"`'),
        ("probability", 1, "--probability 1", "`probability=1`"),
        ("columns", {"src": "An author"}, "--columns 'src=An author'", '`columns={"src": "An author"}`'),
        ("harmless", ["graph.a", "graph.b"], "--harmless graph.a,graph.b", '`harmless=["graph.a", "graph.b"]`'),
    ],
)
def test_an_option_is_named_as_its_caller_would_type_it(name, value, as_flag, as_keyword):
    with errors.called_from_python():
        assert errors.option(name, value) == as_keyword
    assert errors.option(name, value) == as_flag


def test_no_error_shows_a_password():
    refusal = InputError("s3://key:secret@bucket/graph.csv is empty.")
    assert str(refusal) == refusal.problems[0] == "s3://bucket/graph.csv is empty."
