"""A learnt graph's delay, strength spread and seed strength travel with it."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import revmax_spark
from revmax_spark import InputError
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.model.traits import TRAITS_KEY, Traits
from revmax_spark.results import Learning
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.workdir.snapshot import Snapshot
from revmax_spark.workdir.workspace import Workspace, work_folder

TRAITS = Traits(delay_seconds=5400.0, strength_spread=0.4, seed_strength=2.0)
PLAIN = pa.table({"src": [1, 2], "dst": [2, 3], "p_all": [0.1, 0.2]})
LEARNT = PLAIN.replace_schema_metadata({TRAITS_KEY: TRAITS.to_json()})


def traits_of(graph, spark=None, **options):
    return read_graph(GraphOptions(graph=graph, **options), spark).traits


def test_they_survive_the_file_the_result_and_pandas_and_check_shows_them(tmp_path):
    pq.write_table(LEARNT, tmp_path / "graph.parquet")
    result = Learning(LEARNT, {}, None, None)
    for graph in (tmp_path / "graph.parquet", result, result.to_pandas()):
        checked = revmax_spark.check(None, graph)
        assert Traits(**checked.summary["traits"]) == TRAITS
        assert "median delay 1.5h, strength spread 0.4, seed strength 2" in repr(checked)


def test_they_survive_the_snapshot(tmp_path):
    with Workspace(work_folder(str(tmp_path), None)) as workspace:
        first = Snapshot.open(workspace, "same", lambda: read_graph(GraphOptions(graph=LEARNT)))
        again = Snapshot.open(workspace, "same", lambda: pytest.fail("It was read again."))
        assert first.graph.traits == again.graph.traits == TRAITS


def test_they_survive_a_spark_frame_and_the_files_that_spark_writes(spark, tmp_path):
    frame = Learning(LEARNT, {}, None, spark).graph
    frame.write.parquet(str(tmp_path / "graph"))
    assert traits_of(frame, spark) == traits_of(tmp_path / "graph") == TRAITS


def test_an_earlier_graph_has_none_nor_has_one_whose_probabilities_are_replaced():
    assert traits_of(PLAIN) is None
    assert traits_of(LEARNT, probability="weighted-cascade") is None


@pytest.mark.parametrize(
    "text", ["{", "[]", '{"seed_strength": 0}', '{"delay_seconds": "soon"}', '{"strength_spread": NaN}']
)
def test_damaged_ones_are_refused(text):
    with pytest.raises(InputError, match="damaged metadata"):
        traits_of(PLAIN.replace_schema_metadata({TRAITS_KEY: text}))
