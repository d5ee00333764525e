"""The docs say what the code does: their commands and examples run, and their links and names exist."""

import json
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest

import revmax_spark
from revmax_spark.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language=""):
    found = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    return [code for kind, code in found if kind == language]


def run_examples(page, spark):
    """The page's Python blocks in order, as the cells of one notebook."""
    names = {"spark": spark}
    for example in blocks(page, "python"):
        exec(compile(example, page, "exec"), names)
    return names


def run_commands(page):
    """The page's `revmax` commands in order, with the files that it writes for them. Returns their names."""
    script, commands = "".join(blocks(page)).replace("\\\n", " "), []
    for name, text, line in re.findall(r"^cat > (\S+) <<EOF\n(.*?)^EOF$|^revmax ([^\n]*)", script, re.M | re.S):
        if name:
            Path(name).write_text(text)
        else:
            commands.append(shlex.split(line, comments=True))
            main(commands[-1])
    return {command[0] for command in commands}


def test_the_readme_runs_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run_commands("README.md") == {"generate", "check", "allocate"}
    assert "Every budget is certified" in capsys.readouterr().out
    names = run_examples("README.md", None)
    assert set(names["best"].seeds) == {0, 33}
    assert names["run"].summary["certified"]
    assert 0.8 * 30 < sum(row["payment"] for row in names["run"].summary["advertisers"]) <= 30


def test_the_notebook_picks_seeds_as_written():
    names = run_examples("docs/seeds.md", None)
    assert {0, 33} < set(names["best"].seeds)
    assert names["reached"].mean < names["best"].upper_bound
    assert 33 not in names["aimed"].seeds
    assert names["aimed"].spread < len(names["officers"])


def figures_after(label, printed):
    return [float(figure) for figure in re.findall(rf"^{label} +(\d+\.\d+)", printed, re.MULTILINE)]


def test_the_worked_campaign_gives_the_pages_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("docs/campaigns.md")
    printed = capsys.readouterr().out
    assert figures_after("Revenue", printed) == [pytest.approx(3.5, abs=0.03)]
    assert figures_after("Billable", printed)[0] == pytest.approx(3.31, abs=0.03)
    assert re.findall(r"who are paid (\d\.\d+)", printed) == ["1.25"]
    second = json.loads(next(Path("two-nights").glob("*/summary.json")).read_text())
    assert (second["revenue"], second["incentives"]) == (pytest.approx(1.5, abs=0.05), 0.75)
    assert second["advertisers"][0]["in_flight"]["engagements"] == pytest.approx(1, abs=0.05)


def test_the_worked_race_gives_the_pages_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("docs/rivals.md")
    assert figures_after(r"drinks +\w+", capsys.readouterr().out) == pytest.approx([1.75, 1.75], abs=0.04)


def test_the_worked_settlement_prints_the_pages_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("docs/settlement.md")
    assert blocks("docs/settlement.md", "text")[0] in capsys.readouterr().out


def test_the_worked_explanation_prints_the_pages_sentences(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("docs/report.md")
    assert blocks("docs/report.md", "text")[0] in capsys.readouterr().out


def test_the_python_references_examples_run(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/python.md", spark)
    # Ann alone engages 1 + 0.9 + 0.5 + 0.45 users, and nothing more fits beside her.
    assert 2.4 < names["result"].summary["revenue"] < 3.5
    (row,) = names["score"].to_pandas().itertuples()
    assert (row.advertiser, row.incentives, row.revenue) == ("tea", 0.25, pytest.approx(2.85, rel=0.02))
    assert list(names["comparison"].to_pandas()["algorithm"]) == ["cost-sensitive", "pagerank-gr"]
    learnt = names["learnt"].to_pandas().set_index("dst")["p_all"]
    assert learnt["bob"] > learnt["cy"]
    assert revmax_spark.check(None, names["learnt"]).summary["graph"]["arcs"] == 2
    assert names["checked"].summary["advertisers"][0]["budget"] == 3.5


def test_what_is_generated_from_the_options_is_current():
    wanted = runpy.run_path(str(ROOT / "scripts" / "regenerate.py"))["wanted"]()
    stale = [path.name for path, text in wanted.items() if path.read_text() != text]
    assert not stale, "Run `python scripts/regenerate.py`."


@pytest.mark.parametrize("page", ["paper.md", "architecture.md"])
def test_the_code_that_a_page_names_exists(page):
    names = re.findall(r"`((?:allocation|commands|kernels|model|runs)\.[\w.]+)`", (ROOT / "docs" / page).read_text())
    assert len([pkgutil.resolve_name(f"revmax_spark.{name}") for name in names]) > 10


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == ["index.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
