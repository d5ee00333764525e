"""CI cannot pass by skipping, and a machine without Java skips Spark's tests with the reason."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = {
    "test_whole_file.py": "import pytest\npytest.importorskip('absent_package')\n",
    "test_some.py": "def test_on_spark(spark): ...\ndef test_on_threads(): ...\n",
}


@pytest.mark.parametrize(
    ("options", "status", "outcome"), [([], 0, "1 passed, 2 skipped"), (["--no-skips"], 1, "2 errors")]
)
def test_a_skip_gives_its_reason_and_fails_under_no_skips(options, status, outcome, tmp_path):
    for name, source in TESTS.items():
        (tmp_path / name).write_text(source)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-ra", "--continue-on-collection-errors"]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "JAVA_HOME": "/no-java"}
    result = subprocess.run([*command, *options], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert result.returncode == status
    assert outcome in result.stdout
    assert "Spark needs Java" in result.stdout or "PySpark is not installed" in result.stdout
