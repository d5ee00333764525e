"""The cache of compiled kernels, tried on a small package in processes of its own."""

import importlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

import revmax_spark.kernels.compiler  # noqa: F401
from revmax_spark.kernels.source_key import source_key

FILES = {
    "__init__.py": "",
    "rates.py": "RATE = 3\n",
    "kernels/__init__.py": "",
    "kernels/deep/__init__.py": "",
    "kernels/deep/helper.py": """
from revmax_spark.kernels.compiler import routine
from ...rates import RATE

@routine
def scaled(x):
    return RATE * x
""",
    "kernels/main.py": """
from revmax_spark.kernels.compiler import kernel
from toy.kernels.deep import helper

@kernel
def answer(x):
    return helper.scaled(x) + helper.scaled(1)
""",
    "kernels/other.py": """
from revmax_spark.kernels.compiler import kernel

@kernel
def twice(x):
    return 2 * x
""",
}
PROGRAM = """
import json
from toy.kernels.main import answer, helper
from toy.kernels.other import twice
{before}
values = [answer(10), twice(10)]
compiled = [each.__name__ for each in (answer, twice) if each.stats.cache_misses]
print(json.dumps([values, compiled + ["scaled"] * len(helper.scaled.signatures)]))
"""
EVERYTHING = ["answer", "twice", "scaled"]


@pytest.fixture
def toy(tmp_path):
    for name, text in FILES.items():
        (file := tmp_path / "first" / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    return tmp_path / "first" / "toy"


@pytest.fixture
def start(tmp_path):
    def start(path, before=""):
        path = os.pathsep.join([str(path), str(Path(__file__).parents[2])])
        env = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", PROGRAM.format(before=before)]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE)

    return start


def outcome(process):
    return json.loads(process.communicate()[0])


@pytest.mark.slow
def test_kernels_compile_once_wherever_the_package_is_and_again_when_their_code_changes(toy, start, tmp_path):
    rivals = [start(toy.parent), start(toy.parent)]
    (one, by_one), (other, by_other) = map(outcome, rivals)
    assert one == other == [33, 20]
    assert sorted(by_one + by_other) == sorted(EVERYTHING)
    assert not list(toy.rglob("*.nb?")), "nothing is written beside the package, which may be read-only"

    archive = shutil.make_archive(tmp_path / "shipped", "zip", toy.parent)
    assert outcome(start(archive)) == [[33, 20], []]

    (toy / "rates.py").write_text("RATE = 5\n")
    assert outcome(start(toy.parent)) == [[55, 20], ["answer", "scaled"]]

    for file in tmp_path.glob("cache/**/*.twice-*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert outcome(start(toy.parent)) == [[55, 20], ["twice"]]


@pytest.mark.slow
def test_neither_a_full_disk_nor_an_upgrade_under_a_running_process_leaves_wrong_code(toy, start):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert outcome(start(toy.parent, full_disk)) == [[33, 20], EVERYTHING]
    upgrade = f"import pathlib; pathlib.Path({str(toy / 'rates.py')!r}).write_text('RATE = 5')"
    assert outcome(start(toy.parent, upgrade)) == [[33, 20], EVERYTHING]
    assert outcome(start(toy.parent)) == [[55, 20], ["answer", "scaled"]]


@pytest.mark.parametrize("name", FILES)
def test_a_key_covers_what_the_module_imports_and_no_other_kernel(toy, monkeypatch, name):
    monkeypatch.syspath_prepend(toy.parent)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(toy.parent / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def key_after_importing():
        with mock.patch.dict(sys.modules):
            importlib.import_module("toy.kernels.other")
            main = importlib.import_module("toy.kernels.main")
            key = source_key(main)
            (toy / name).write_text(FILES[name] + "# changed\n")
            assert source_key(main) == key, "the key is of the code that was imported"
            return key

    unchanged = key_after_importing() == key_after_importing()
    assert unchanged == (name in ("__init__.py", "kernels/__init__.py", "kernels/other.py"))


def test_without_the_compiler_the_kernels_run_as_python():
    code = (
        "import revmax_spark.workdir.simulation, revmax_spark.allocation.planner;"
        "from revmax_spark.kernels import compiler, primitives as p; import numpy as np\n"
        "def draw(state):\n  p.prefetch(np.zeros(1), 0); return p.below(p.scramble(state + p.GOLDEN), 10**9)\n"
        "print(compiler.kernel(draw)(np.uint64(2**63)))"
    )
    plain = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
    state = (2**63 + 0x9E3779B97F4A7C15) % 2**64
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ state >> shift) * factor % 2**64
    assert int(plain) == int((state >> 11) * 2.0**-53 * 10**9)


def test_compiling_deletes_the_kernels_that_nothing_has_used_for_a_month(toy, start, tmp_path):
    cache = tmp_path / "cache" / "revmax-spark"
    for name, days in (("kernels-recent", 20), ("kernels-old", 40), ("snapshots", 40)):
        (cache / name / "files").mkdir(parents=True)
        os.utime(cache / name, (time.time() - days * 86_400,) * 2)
    outcome(start(toy.parent))
    assert [(cache / name).exists() for name in ("kernels-recent", "kernels-old", "snapshots")] == [True, False, True]
