import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.cli import commands, main


def revmax(*arguments, **environment):
    command = [sys.executable, "-m", "revmax_spark", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=False)


def test_one_core_from_the_command_line_equals_two_from_python_and_spark_stays_quiet(spark, files, tmp_path, capsys):
    inputs = ["--graph", str(files[0]), "--advertisers", str(files[1]), "--max-sets", "1000000"]
    done = revmax("allocate", *inputs, "--out", tmp_path, "--master", "local[1]")
    assert done.returncode == 0, done.stderr
    assert all(line.split()[1] == "INFO" for line in done.stderr.splitlines())
    assert "Every budget is certified" in done.stdout
    published = pd.read_parquet(tmp_path / (tmp_path / "LATEST").read_text().strip() / "allocation.parquet")
    result = revmax_spark.allocate(spark, *files, max_sets=1_000_000)
    pd.testing.assert_frame_equal(published, result.to_pandas(), check_exact=True)

    main(["evaluate", *inputs[:4], "--allocation", str(tmp_path), "--json"])
    judged = json.loads(capsys.readouterr().out)
    assert judged["revenue_low"] < result.summary["revenue"] < judged["revenue_high"]


@pytest.mark.parametrize(
    ("flags", "text", "words"),
    [
        ([], "advertiser,budget,cpe\ntea,-5,1\n", ["bad.csv", "line 2", "-5"]),
        (["--alpha", "cheap"], None, ["--alpha", "'cheap'"]),
        (["--tolerence", "0.1"], None, ["--tolerence", "--tolerance"]),
        (["--costs", "missing.csv"], None, ["missing.csv"]),
        (["--config", "missing.toml"], None, ["missing.toml"]),
    ],
)
def test_bad_input_exits_with_2_and_one_message_and_publishes_nothing(files, tmp_path, capsys, flags, text, words):
    (tmp_path / "bad.csv").write_text(text or files[1].read_text())
    inputs = ["--graph", str(files[0]), "--advertisers", str(tmp_path / "bad.csv"), "--out", str(tmp_path / "out")]
    with pytest.raises(SystemExit) as status:
        main(["allocate", *inputs, *flags])
    (message,) = capsys.readouterr().err.splitlines()
    assert status.value.code == 2
    assert all(word in message for word in words)
    assert not list(tmp_path.glob("out/*"))


def test_an_unknown_column_exits_with_2(files, tmp_path, capsys):
    (tmp_path / "sheet.csv").write_text("advertiser,budget,cpe,daily_cap\ntea,5,1,2\n")
    with pytest.raises(SystemExit) as status:
        main(["check", "--graph", str(files[0]), "--advertisers", str(tmp_path / "sheet.csv")])
    assert status.value.code == 2
    assert "--harmless advertisers.daily_cap" in capsys.readouterr().err


def test_without_java_threads_are_the_default_and_spark_says_what_to_install(files, tmp_path):
    inputs = ["--graph", files[0], "--advertisers", files[1], "--out", tmp_path]
    by_default = revmax("allocate", *inputs, PATH=str(tmp_path), JAVA_HOME="")
    assert by_default.returncode == 0
    assert "there is none on the PATH, so this runs on threads" in by_default.stderr
    done = revmax("allocate", *inputs, "--master", "local[1]", "--random-seed", 2, PATH=str(tmp_path), JAVA_HOME="")
    assert done.returncode == 1
    assert "Install Java 17" in done.stderr
    assert "Traceback" not in done.stderr


def test_check_prints_json_without_java(files, tmp_path):
    done = revmax("check", "--graph", files[0], "--advertisers", files[1], "--json", PATH=str(tmp_path), JAVA_HOME="")
    assert json.loads(done.stdout)["graph"]["arcs"] == 1500


def test_every_command_takes_json():
    assert [
        name for name, own in commands.revmax.commands.items() if "as_json" not in [p.name for p in own.params]
    ] == []


def test_json_is_all_that_is_printed_and_matches_what_is_written(tmp_path, capsys):
    def printed(*words):
        main([*map(str, words), "--json"])
        return json.loads(capsys.readouterr().out)

    settings = printed("generate", "--scale", 0.025, "--out", tmp_path / "inputs")["settings"]
    given = ["--config", settings, "--tolerance", 0.1, "--spreads", "out-degree", "--master", "threads", "--out"]
    assert printed("sample", *given, tmp_path / "runs")["sets_drawn"] > 0
    summary = printed("allocate", *given, tmp_path / "runs")
    (point,) = printed("compare", *given, tmp_path / "compared", "--algorithms", "pagerank-gr")["points"]
    assert summary == json.loads((tmp_path / "runs" / summary["run"] / "summary.json").read_text())
    assert point["revenue"] == pytest.approx(pd.read_csv(tmp_path / "compared" / "comparison.csv").revenue[0])
