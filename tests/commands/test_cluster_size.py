import numpy as np
import pyarrow as pa
import pytest

import revmax_spark
from revmax_spark.commands.cluster_size import cluster_size, mean_set_size
from revmax_spark.inputs.side_tables import read_graph_and_tables
from revmax_spark.settings.allocation import CheckOptions
from tests.instances import exact_spreads, graph_of
from tests.kernels.small_graphs import CASES


@pytest.mark.parametrize("case", CASES)
def test_the_pilot_finds_the_mean_spread(case):
    graph, mixture = CASES[case]
    exact = exact_spreads(graph, mixture)[1 << np.arange(graph.users)].mean()
    assert mean_set_size(graph, mixture) == pytest.approx(exact, rel=0.05)


def test_the_pilot_stops_early_where_every_set_is_the_whole_graph():
    pairs = np.unique(np.random.default_rng(0).integers(0, 5000, (100_000, 2)), axis=0)
    assert mean_set_size(graph_of(5000, pairs, constant=1.0), (1.0,)) == 5000


def test_the_predicted_work_folder_is_within_30_percent_of_a_runs(tmp_path):
    files = revmax_spark.generate(out=tmp_path / "in", preset="livejournal", scale=0.002)
    sheet = pa.table({"advertiser": ["tea"], "budget": [2000], "cpe": [1]})
    options = CheckOptions(graph=files.graph, advertisers=sheet, spreads="out-degree")

    size = cluster_size(*read_graph_and_tables(options, None), options)

    revmax_spark.allocate(None, files.graph, sheet, spreads="out-degree", work_dir=tmp_path / "work")
    stored = sum(path.stat().st_size for path in (tmp_path / "work").rglob("*") if path.is_file())
    assert size.work_disk == pytest.approx(stored, rel=0.3)
    assert "--conf spark.executor.instances=1 " in dict(size.rows())["settings"]
