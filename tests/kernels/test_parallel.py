import threading

import pytest

from revmax_spark.kernels.parallel import in_threads, using_cores


@pytest.mark.parametrize("cores", [1, 3])
@pytest.mark.parametrize("items", [0, 1, 2, 20])
def test_outcomes_come_in_order(cores, items):
    with using_cores(lambda: cores):
        assert list(in_threads(lambda item: -item, range(items))) == [-item for item in range(items)]


def test_as_many_items_are_under_way_as_there_are_cores():
    meeting = threading.Barrier(3, timeout=30)
    with using_cores(lambda: 3):
        assert sorted(in_threads(lambda _: meeting.wait(), range(6))) == [0, 0, 1, 1, 2, 2]


def test_an_error_in_a_thread_reaches_the_caller():
    with using_cores(lambda: 2), pytest.raises(ZeroDivisionError):
        list(in_threads(lambda item: 1 / item, [1, 0, 2]))
