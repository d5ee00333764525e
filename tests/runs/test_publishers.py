import os
import time
from concurrent.futures import ThreadPoolExecutor

from revmax_spark.runs.publishers import sole_publisher
from revmax_spark.storage import Location


def test_no_two_runs_publish_at_the_same_time(tmp_path):
    inside = []

    def publish(run):
        with sole_publisher(Location.of(tmp_path), f"run-{run}"):
            inside.append(run)
            time.sleep(0.01)
            inside.append(run)

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(publish, range(12)))
    assert inside[::2] == inside[1::2]
    assert (len(inside), list(tmp_path.iterdir())) == (24, [])


def test_a_killed_run_keeps_nobody_waiting_for_long(tmp_path):
    (left_behind := tmp_path / ".publishing-killed").write_text("-")
    os.utime(left_behind, (time.time() - 60,) * 2)
    with sole_publisher(Location.of(tmp_path), "next"):
        assert not left_behind.exists()
