"""The Databricks notebooks and bundle, on local Spark."""

import re
import shutil
import tomllib
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml
from matplotlib.figure import Figure

from revmax_spark.settings.loader import COMMANDS, load
from tests.operations.processes import ROOT
from tests.operations.published import allocation_in, latest


def run_notebook(name, spark, **widgets):
    """Runs the cells in order, with the names that Databricks provides."""
    header, _, source = (ROOT / "notebooks" / name).read_text().partition("\n")
    assert header == "# Databricks notebook source"
    values, notebook = {}, SimpleNamespace(shown=[], html=[], returned=[])
    dbutils = SimpleNamespace(
        widgets=SimpleNamespace(
            text=lambda widget, default: values.update({widget: str(widgets.pop(widget, default))}),
            get=values.__getitem__,
        ),
        notebook=SimpleNamespace(exit=notebook.returned.append),
    )

    def display(value):
        notebook.shown.append(value if isinstance(value, Figure) else value.collect())

    names = {"spark": spark, "dbutils": dbutils, "display": display, "displayHTML": notebook.html.append}
    for cell in source.split("# COMMAND ----------"):
        exec(compile(cell, name, "exec"), names)
    assert not widgets
    return notebook


@pytest.mark.slow
def test_the_quick_start_allocates_plots_and_checks(spark, tmp_path):
    notebook = run_notebook("quick_start.py", spark, folder=tmp_path, scale=0.1, tolerance=0.05)
    seeds, figure, scores = notebook.shown
    assert [row.asDict() for row in seeds] == allocation_in(tmp_path)
    figure.savefig(tmp_path / "figure.png")
    assert [len(axes.get_legend().get_texts()) for axes in figure.axes] == [3, 6]
    assert [row.payment_low <= row.budget for row in scores] == [True] * 6
    assert "Oolomere Tea" in notebook.html[0]


@pytest.mark.slow
def test_the_campaign_notebook_goes_from_a_log_to_invoices(spark, tmp_path):
    notebook = run_notebook("campaign.py", spark, folder=tmp_path, scale=0.3, nights=3)
    quotes, invoices, figure = notebook.shown
    figure.savefig(tmp_path / "figure.png")
    assert [row.advertiser for row in quotes] == ["Games"] * 3
    assert len(invoices) == 7
    feed = pd.read_csv(tmp_path / "feed" / "delivered.csv")
    first = pd.read_csv(tmp_path / "bills" / "first" / "invoices.csv")
    assert 0 < first.engagements.sum() == len(feed) - sum(row.engagements for row in invoices) < len(feed)
    _, report, explanation = notebook.html
    assert "Bookings on 2025-01-02" in report
    assert "Games: " in explanation


@pytest.mark.slow
def test_the_nightly_notebook_goes_from_tables_to_a_table(spark, schema, config, reference, out):
    tables = {name: f"{schema}.{name}" for name in ("graph", "advertisers", "allocations")}
    notebook = run_notebook("nightly.py", spark, folder=out, config=config, **tables)
    assert notebook.returned == [latest(out).name] != [latest(reference.out).name]
    assert allocation_in(out) == reference.allocation
    assert spark.table(tables["allocations"]).where(f"run = '{latest(out).name}'").count() == len(reference.allocation)


@pytest.mark.slow
def test_the_comparison_notebook_shows_every_point(spark, config, out):
    inputs = {"graph": config.parent / "graph.txt", "advertisers": config.parent / "advertisers.csv"}
    sweep = {"algorithms": "cost-sensitive, pagerank-rr", "alphas": "0.2, 0.5"}
    notebook = run_notebook("compare.py", spark, folder=out, config=config, **inputs, **sweep)
    points = {(row.algorithm, row.alpha) for row in notebook.shown[0] if row.revenue > 0}
    assert points == {(algorithm, alpha) for algorithm in ("cost-sensitive", "pagerank-rr") for alpha in (0.2, 0.5)}
    assert "<img" in notebook.html[0]


def test_the_example_in_the_manual_goes_from_tables_to_a_table(spark, schema, tmp_path):
    (example,) = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "databricks.md").read_text(), re.M | re.S)
    example = example.replace("main.revmax", schema).replace("/Volumes/main/revmax/files", str(tmp_path))
    exec(example, {"spark": spark})
    assert spark.table(f"{schema}.allocations").count() == len(allocation_in(tmp_path / "runs")) > 0


def test_the_bundles_tasks_run_with_its_settings_file(spark, schema, config, reference, out, tmp_path, revmax):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    job = yaml.safe_load((ROOT / "databricks.yml").read_text())["resources"]["jobs"]["nightly"]
    settings = shutil.copytree(ROOT / "conf", tmp_path / "conf") / "databricks.toml"
    text = settings.read_text().replace("main.revmax", schema).replace("/Volumes/main/revmax/files/runs", str(out))
    text = text.replace("/Volumes/main/revmax/files/work", str(out / "_work"))
    settings.write_text("probability = 0.03\ntolerance = 0.02\nmax_sets = 700_000\ncertificate = 'exact'\n" + text)

    for task in (task["python_wheel_task"] for task in job["tasks"]):
        assert task["package_name"] == project["name"].replace("-", "_")
        assert project["scripts"][task["entry_point"]] == "revmax_spark.cli:main"
        result = revmax(*(word.replace("${workspace.file_path}", str(tmp_path)) for word in task["parameters"]))
        assert result.returncode == 0, result.stderr

    assert allocation_in(out) == reference.allocation
    assert spark.table(f"{schema}.allocations").count() == len(reference.allocation)


def test_the_bundles_other_jobs_find_their_options_in_its_settings_file():
    jobs = yaml.safe_load((ROOT / "databricks.yml").read_text())["resources"]["jobs"]
    commands = [task["python_wheel_task"]["parameters"][0] for job in jobs.values() for task in job["tasks"]]
    assert commands == ["allocate", "prune", "backtest", "learn", "quote", "settle"]
    options = [load(COMMANDS[command], {}, ROOT / "conf" / "databricks.toml") for command in commands]
    assert len({each.out for each in options}) == 5
    (work_dir,) = {each.work_dir for each in options[:-1]}  # So `prune` reaches what each job leaves.
    assert work_dir.startswith("/Volumes/")
    assert all(job["timeout_seconds"] and job["email_notifications"]["on_failure"] for job in jobs.values())
