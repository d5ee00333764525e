"""The allocator is a process's own, so each test has a process."""

import json
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")

HELD_AFTER_EACH_STEP = """
import numpy, psutil
from revmax_spark.memory import keep_freed_memory

def held():
    return (psutil.Process().memory_info().rss - start) / 2**20

def build_and_free():
    numpy.ones(128 << 20, numpy.uint8)
    return held()

start = psutil.Process().memory_info().rss
keep_freed_memory(True)
megabytes = [build_and_free(), build_and_free()]
keep_freed_memory(False)
print([*megabytes, held(), build_and_free()])
"""


def test_freed_memory_is_used_again_while_it_is_kept_and_handed_back_afterwards():
    said = subprocess.run([sys.executable, "-c", HELD_AFTER_EACH_STEP], capture_output=True, check=True).stdout
    assert json.loads(said) == pytest.approx([128, 128, 0, 0], abs=16)
