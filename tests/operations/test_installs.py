"""The package as others get it: a wheel, a git URL, the image's steps, and the README's scripts."""

import json
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from revmax_spark.kernels.compiler import private_folder
from tests.operations import every_command
from tests.operations.hosts import UNSHARE, require_namespaces
from tests.operations.processes import ROOT, environment, run
from tests.operations.published import allocation_in, contents, summary_in
from tests.tools import program

DATABRICKS = {
    "15.4": ("3.11", "numpy==1.23.5 pandas==1.5.3 pyarrow==14.0.1 scipy==1.11.1 matplotlib==3.7.2"),
    "16.4": ("3.12", "numpy==1.26.4 pandas==1.5.3 pyarrow==15.0.2"),
    "17.3": ("3.12", "numpy==2.1.3 pandas==2.2.3 pyarrow==19.0.1"),
    "17.3 ML": ("3.12", "numpy==2.1.3 pandas==2.2.3 pyarrow==19.0.1 numba==0.61.0"),
}
"""Each runtime's Python, and libraries that it comes with."""
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")


def inside(prefix, **changes):
    """The environment of somebody who has activated that installation, and has no checkout."""
    unset = dict.fromkeys(("PYSPARK_PYTHON", "PYTHONPATH", "XDG_CACHE_HOME"))
    return environment(**unset | {"PATH": f"{prefix / 'bin'}:{environment()['PATH']}"} | changes)


def compiled_kernels():
    """A value of NUMBA_CACHE_DIR that spares another installation the compiling."""
    return private_folder("snapshots").parents[1]


def run_confined(command, prefix, folder, **changes):
    """With the installation mounted read-only, which binds root too, and a home folder that cannot exist."""
    require_namespaces()
    script = 'mount --bind -o ro "$0" "$0" && ! touch "$0/probe" 2>/dev/null && exec "$@"'
    (folder / "tmp").mkdir(exist_ok=True)
    env = inside(prefix, HOME=prefix / "no-home", TMPDIR=folder / "tmp", SPARK_LOCAL_IP="127.0.0.1", **changes)
    return run([*UNSHARE, "sh", "-c", script, prefix, *command], folder, env)


def assert_demo_ran(result, out):
    assert "Every budget is certified" in result.stdout
    assert "4 bookings running, 1 to come, 1 ended." in result.stdout
    assert allocation_in(out)


def copy_sources(folder, *names):
    folder.mkdir(exist_ok=True)
    for name in names:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / Path(name).name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def floors():
    """Each dependency, with the `spark` extra's, at the least version that pyproject.toml allows."""
    declared = [Requirement(line) for line in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["spark"]]
    least = {each.name: Version(own.version) for each in declared for own in each.specifier if own.operator == ">="}
    assert set(least) == {each.name for each in declared}, "every dependency needs a floor"
    return least


@pytest.fixture(scope="module")
def oldest(wheel, uv, tmp_path_factory):
    """An installation with every dependency at its floor."""
    if sys.version_info >= (3, 12):
        pytest.skip("the oldest libraries are for Python 3.11")
    prefix, pins = tmp_path_factory.mktemp("oldest"), [f"{name}=={floor}" for name, floor in floors().items()]
    uv("venv", "--python", sys.executable, prefix)
    uv("pip", "install", "--python", prefix, f"{wheel}[spark]", *pins, "pytest", "networkx")
    return prefix


@pytest.mark.slow
def test_the_oldest_dependencies_pass_the_tests_of_the_inputs(oldest, tmp_path):
    tests = ["tests/inputs", "tests/api/test_values.py", "-m", "not spark and not slow"]
    tests += ["--deselect=tests/inputs/sources/test_exports.py::test_a_delta_table_has_the_columns_of_its_log"]
    # deltalake needs a newer pyarrow.
    options = ["--ignore=tests/inputs/sources/test_live_files.py", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    assert " passed" in run(["python", "-m", "pytest", "-q", *tests, *options], ROOT, inside(oldest)).stdout


@pytest.mark.slow
@pytest.mark.spark
def test_the_oldest_dependencies_give_the_same_results(oldest, config, reference, on_threads, tmp_path):
    least = floors()
    job = [shutil.copy(ROOT / "jobs" / "allocate.py", tmp_path), "--config", config, "--out", "out"]
    submit = ["spark-submit", "--master", "local[2]", "--conf", "spark.ui.enabled=false"]
    run_confined([*submit, *job, "--out-table", "allocations"], oldest, tmp_path, NUMBA_CACHE_DIR=None)
    versions = summary_in(tmp_path / "out")["versions"]
    assert [Version(versions[name]) for name in ("spark", "numba")] == [least["pyspark"], least["numba"]]
    assert allocation_in(tmp_path / "out") == reference.allocation
    assert list(tmp_path.glob("spark-warehouse/allocations/*.parquet"))
    assert list(tmp_path.glob("tmp/revmax-spark-*/kernels-*/*/*.nbc"))

    played = [shutil.copy(every_command.__file__, tmp_path), on_threads.folder, "results.json"]
    run_confined([*submit, *played], oldest, tmp_path, NUMBA_CACHE_DIR=None)
    assert json.loads((tmp_path / "results.json").read_text()) == on_threads.results


@pytest.mark.slow
@pytest.mark.parametrize("runtime", DATABRICKS)
def test_the_bare_wheel_upgrades_nothing_on_databricks(uv, runtime, tmp_path):
    version, libraries = DATABRICKS[runtime]
    # The resolver keeps the versions that it finds in its output file if it can, as an installer keeps what is there.
    (pins := tmp_path / "pins.txt").write_text(libraries.replace(" ", "\n"))
    (wanted := tmp_path / "wanted.txt").write_text("\n".join(PROJECT["dependencies"]))
    uv("pip", "compile", wanted, "--python", sys.executable, "--python-version", version, "--output-file", pins)
    assert set(libraries.split()) <= set(pins.read_text().split())
    assert "pyspark" not in pins.read_text()


@pytest.mark.slow
def test_the_spark_extra_upgrades_a_pyarrow_that_its_pyspark_refuses(uv, tmp_path):
    (pins := tmp_path / "pins.txt").write_text(f"pyarrow=={floors()['pyarrow']}")
    wanted = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["spark"], "pyspark==4.3.0"]
    (tmp_path / "wanted.txt").write_text("\n".join(wanted))
    uv("pip", "compile", tmp_path / "wanted.txt", "--python", sys.executable, "--output-file", pins)
    assert int(re.search(r"^pyarrow==(\d+)", pins.read_text(), re.M)[1]) >= 18


@pytest.mark.slow
def test_an_install_from_a_git_url_has_every_file_of_the_package(uv, tmp_path):
    repository = copy_sources(tmp_path / "repository", "pyproject.toml", "README.md", ".gitignore", "revmax_spark")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Copy the sources"]):
        run([*git, *arguments], repository)
    wanted = f"revmax-spark[spark] @ git+{repository.as_uri()}"
    uv("pip", "install", "--python", sys.executable, "--no-deps", "--target", tmp_path / "env", wanted)
    installed = contents(tmp_path / "env" / "revmax_spark", without="__pycache__")
    assert installed == contents(repository / "revmax_spark")
    assert {"py.typed", "report/templates/report.html"} <= set(installed)
    assert (tmp_path / "env" / "bin" / "revmax").exists()


@pytest.mark.slow
def test_the_dockerfile_passes_hadolint():
    assert run([program("hadolint", Path(sys.executable).parent), "Dockerfile"], ROOT).stdout == ""


@pytest.mark.slow
@pytest.mark.spark
def test_the_dockerfiles_steps_give_its_entry_point_the_demo_and_spark_submit(config, reference, out, tmp_path):
    def instructions(name):
        found = re.findall(rf"^{name} (.*)$", DOCKERFILE, re.M)
        return [re.sub("/opt/|/src", rf"{tmp_path}\g<0>", line) for line in found]

    def copy(lines):
        for *names, target in map(str.split, lines):
            assert {f"!{name}" for name in names} <= set((ROOT / ".dockerignore").read_text().split())
            copy_sources(Path(target) if target.endswith("/") else Path(target).parent, *names)

    entry_point, command = (json.loads(*instructions(name)) for name in ("ENTRYPOINT", "CMD"))
    program(entry_point[0])
    building, running = (dict(pair.split("=") for pair in line.split()) for line in instructions("ENV"))
    copies, prefix = instructions("COPY(?! --from)"), tmp_path / "opt" / "revmax"
    copy(line for line in copies if str(prefix) not in line)
    run(["sh", "-c", instructions("RUN")[0]], tmp_path, inside(Path(sys.prefix), **building))
    shutil.rmtree(tmp_path / "src")
    copy(line for line in copies if str(prefix) in line)

    path = os.pathsep.join(folder for folder in os.get_exec_path() if not folder.startswith(sys.prefix))
    image = running | {"PATH": running["PATH"].replace("$PATH", path), "NUMBA_CACHE_DIR": compiled_kernels()}
    assert_demo_ran(run_confined([*entry_point, *command], prefix, tmp_path, **image), tmp_path / "demo-out")

    # As Kubernetes starts a driver, under a user id that has no name.
    stranger = ["unshare", "--map-user=54321", "--map-group=54321"]
    job = ["driver", "--master", "local[1]", "--conf", "spark.ui.enabled=false", prefix / "jobs" / "allocate.py"]
    job += ["--config", config, "--out", out]
    run_confined([*stranger, *entry_point, *job], prefix, tmp_path, SPARK_DRIVER_BIND_ADDRESS="127.0.0.1", **image)
    assert summary_in(out)["versions"]["spark"] != "none"
    assert allocation_in(out) == reference.allocation


@pytest.mark.slow
def test_run_demo_sets_itself_up_without_java_or_pyspark_and_prints_the_table(tmp_path):
    checkout = copy_sources(tmp_path / "checkout", "pyproject.toml", "README.md", "revmax_spark", "scripts", "run-demo")
    result = run(["./run-demo"], checkout, environment(JAVA_HOME="/no-java", PYSPARK_PYTHON=None, PYTHONPATH=None))
    assert_demo_ran(result, checkout / "demo-out")
    assert "apt install openjdk-17-jre-headless" in result.stderr
    assert not list(checkout.glob(".venv/lib/*/site-packages/pyspark"))


def test_without_java_a_catalog_table_says_what_to_install(tmp_path):
    command = [sys.executable, "-m", "revmax_spark", "check", "--graph", "table:arcs"]
    result = run(command, tmp_path, environment(JAVA_HOME=tmp_path), status=1)
    assert "Install Java 17" in result.stderr
    assert "Traceback" not in result.stderr
