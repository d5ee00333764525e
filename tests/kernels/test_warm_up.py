import subprocess
import sys

import psutil
import pytest

from revmax_spark.kernels import warm_up
from revmax_spark.kernels.parallel import usable_cores


def helpers():
    alive = (child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE)
    return [child for child in alive if warm_up._TOY_JOB in child.cmdline()]


def test_one_helper_starts_inside_the_block_and_ends_with_it_even_on_an_error():
    def fail_after_compiling():
        with warm_up.compiling_ahead():
            assert not helpers()
            warm_up.start_helper()
            warm_up.start_helper()
            assert len(helpers()) == (usable_cores() > 1)
            raise KeyError

    with pytest.raises(KeyError):
        fail_after_compiling()
    warm_up.start_helper()
    assert not helpers()


def test_the_toy_job_runs():
    """The helper's errors go unseen, so nothing else would notice."""
    assert subprocess.run([sys.executable, "-c", warm_up._TOY_JOB], check=False).returncode == 0
