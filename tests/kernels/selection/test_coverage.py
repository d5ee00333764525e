import numpy as np

from revmax_spark.kernels.selection import coverage


def test_the_index_is_written_past_two_to_the_31_members(tmp_path):
    index = np.asarray(np.memmap(tmp_path / "sparse", np.uint32, "w+", shape=2**32 + 8))
    sizes, grouped = np.array([2, 1], np.uint32), np.array([7, 2**32 - 1, 9], np.uint32)
    ends = np.array([2**31 - 1, 2**32 + 3])
    coverage.append_groups(sizes, grouped, ends, index)
    assert index[[2**31 - 1, 2**31, 2**32 + 3]].tolist() == [7, 2**32 - 1, 9]
    assert ends.tolist() == [2**31 + 1, 2**32 + 4]
