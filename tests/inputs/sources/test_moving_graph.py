"""A snapshot is never stored under the fingerprint of other files than it was read from."""

import pytest

from revmax_spark.commands.setup import open_setup
from revmax_spark.errors import InputError
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.storage import Location


@pytest.mark.parametrize("changed", ["a.csv", "b.csv"])
def test_a_graph_that_changes_after_its_fingerprint_is_refused_and_not_stored(write, tmp_path, changed):
    write("src,dst\n1,2\n", "graph/a.csv")
    options = AllocateOptions(graph=tmp_path / "graph", advertisers="unused.csv", master="threads")
    work = Location.of(tmp_path / "work")

    def read_after_a_change():
        write("src,dst\n3,4\n4,5\n", f"graph/{changed}")
        return read_graph(options)

    with open_setup(options, None) as setup, pytest.raises(InputError, match="changed while it was read"):
        setup.snapshot(options, work, read_after_a_change)
    (tmp_path / "graph" / changed).unlink()
    write("src,dst\n1,2\n", "graph/a.csv")
    with open_setup(options, None) as setup:
        assert setup.snapshot(options, work).graph.ids.to_pylist() == [1, 2]
