import codecs
from pathlib import Path

import pytest

from revmax_spark.cli.commands import revmax
from revmax_spark.errors import InputError
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.loader import COMMANDS, load

TEXT = 'graph = "data/é.txt"\nspreads = "out-degree"\nalpha = 0.5\nno-refined-budget = true\nmax_seeds = 3\n'


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r").replace("alpha =", "Alpha\xa0=").encode(),
        (TEXT + "alphas = [1]\nkeep_runs = 3\n").encode(),
    ],
)
def test_flags_win_and_paths_are_relative_to_the_file_however_it_was_saved(tmp_path, raw):
    (tmp_path / "settings.toml").write_bytes(raw)
    options = load(AllocateOptions, {"max_seeds": "7"}, tmp_path / "settings.toml")
    assert Path(options.graph) == tmp_path / "data" / "é.txt"
    assert (options.spreads, options.alpha, options.refined_budget, options.max_seeds) == ("out-degree", 0.5, False, 7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("alpah = 1", r"settings.toml: 'alpah' is not an option. Did you mean 'alpha'"),
        ("alpha = -1", r"settings.toml: key 'alpha' is -1, but it should be greater than or equal to 0"),
        ("alpha = nan", r"key 'alpha' is nan"),
        ("alpha = true", r"key 'alpha' is True"),
        ("alpha = 0,5", r"line 2.*'alpha = 0,5'"),
        ('algorithm = "ti-crsm"', r"key 'algorithm' is 'ti-crsm'.*Did you mean 'ti-csrm'"),
        ('out = "C:\\new\\table"', "single quotes"),
        ("max_seeds = 1\nmax-seeds = 2", "set twice"),
        ("[learn]\nalpha = 1", r"settings.toml, \[learn\]: 'alpha' is not an option"),
        ("[alocate]\nalpha = 1", "Did you mean 'allocate'"),
    ],
)
def test_a_bad_setting_is_refused_with_its_file_key_and_value(tmp_path, line, message):
    (tmp_path / "settings.toml").write_text(f'graph = "g.txt"\n{line}\n')
    with pytest.raises(InputError, match=message):
        load(AllocateOptions, {}, tmp_path / "settings.toml")


def test_problems_with_options_are_reported_together():
    with pytest.raises(InputError) as refusal:
        load(CompareOptions, {"tolerence": 0.1, "alphas": ["linaer:1"], "confidence": 1})
    assert len(refusal.value.problems) == 4
    assert all(word in str(refusal.value) for word in ("'tolerance'", "linaer:1", "--confidence is 1", "--graph"))


@pytest.mark.parametrize(
    "file", sorted((Path(__file__).parents[2] / "conf" / "paper").glob("*.toml")), ids=lambda f: f.stem
)
def test_the_settings_of_the_papers_experiments_load(file):
    assert "ti-csrm" in load(CompareOptions, {}, file).algorithms


def test_one_file_serves_every_command_with_a_table_for_each_that_differs(tmp_path):
    file = tmp_path / "settings.toml"
    file.write_text(
        'graph = "learnt.parquet"\nout = "runs"\nallocation = "runs"\ncolumns = {budget = "Spend, in euros"}\n'
        'advertisers = "sheet.csv"\ndelivered = "feed.csv"\nfeed = "rehearsal"\nprospects = "new.csv"\n'
        '[learn]\ngraph = "follows.csv"\nactions = "log.csv"\nout = "learnt.parquet"\n'
        '[backtest]\ngraph = "follows.csv"\nactions = "log.csv"\nout = "tested"\n'
        '[compare]\nout = "comparison"\n[generate]\nout = "example"\n[allocate]\ncommitted = "runs"\n'
        '[explain]\nuser = "ann"\n[maximize]\nk = 5\n[spread]\nseeds = "seeds.csv"\n'
    )
    assert set(COMMANDS) == set(revmax.commands) - {"demo"}
    loaded = {name: load(kind, {}, file) for name, kind in COMMANDS.items()}
    outs = {name: Path(own.out).name for name, own in loaded.items() if hasattr(own, "out")}
    differing = {"learn": "learnt.parquet", "backtest": "tested", "compare": "comparison", "generate": "example"}
    assert outs == dict.fromkeys(outs, "runs") | differing
    assert (Path(loaded["learn"].graph).name, loaded["allocate"].graph) == ("follows.csv", loaded["learn"].out)
    assert (loaded["allocate"].committed, loaded["compare"].committed) == (loaded["allocate"].out, None)
    assert loaded["check"].columns == "budget=Spend, in euros"
