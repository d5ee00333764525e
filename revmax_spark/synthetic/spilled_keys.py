"""An external sort, through temporary files, for more pairs of users than fit in memory."""

import tempfile
from collections.abc import Iterator

import numpy as np

from revmax_spark.kernels.synthetic import USER_BITS
from revmax_spark.model.arrays import Array

_BUCKET_KEYS = 1 << 25
"""A temporary file holds about this many keys: a quarter of a gigabyte, and under fifty files at Twitter's size."""


class SpilledKeys:
    """A list of keys, kept on disk. A key is a pair of users, packed into an int64.

    There is one temporary file, called a bucket, for each range of the pairs' first users.
    """

    def __init__(self, users: int, expected_keys: int) -> None:
        buckets = expected_keys // _BUCKET_KEYS + 1
        self._lowest_keys = users * np.arange(1, buckets, dtype=np.int64) // buckets << USER_BITS
        self._files = [tempfile.TemporaryFile() for _ in range(buckets)]  # noqa: SIM115

    def __del__(self) -> None:
        for file in self._files:
            file.close()

    def add(self, keys: Array) -> None:
        """Append each key to the temporary file for its range. `keys` is sorted in place."""
        keys.sort()
        for file, part in zip(self._files, np.split(keys, np.searchsorted(keys, self._lowest_keys)), strict=True):
            file.seek(0, 2)
            file.write(part.data)

    def sort_and_drop_repeats(self) -> int:
        """Sort and deduplicate the keys on disk, and return how many remain."""
        count = 0
        for file, keys in zip(self._files, self.buckets(), strict=True):
            keys.sort()
            distinct = np.append(keys[:1], keys[1:][keys[1:] != keys[:-1]])
            file.seek(0)
            file.write(distinct.data)
            file.truncate()
            count += len(distinct)
        return count

    def buckets(self) -> Iterator[Array]:
        """Yield the keys of each temporary file as one array, from the lowest range of keys to the highest."""
        for file in self._files:
            file.seek(0)
            yield np.fromfile(file, np.int64)
