import mmap
import sys

import psutil
import pytest

from revmax_spark import memory


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep the pages resident")
def test_a_large_mapped_file_leaves_the_resident_set_and_keeps_its_contents(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_LARGE_MAPPING_BYTES", 1 << 20)
    (path := tmp_path / "array.bin").write_bytes(b"x" * (4 << 20))

    def resident():
        return sum(region.rss for region in psutil.Process().memory_maps() if region.path == str(path))

    with path.open("rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    memory.note_mapping(mapping)
    assert (mapping.find(b"y"), resident()) == (-1, 4 << 20)
    memory.release_memory()
    assert resident() == 0
    assert mapping[:] == b"x" * (4 << 20)
