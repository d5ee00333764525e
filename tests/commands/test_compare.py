"""What a comparison shows, and which stored points it may reuse."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import revmax_spark
from revmax_spark.model.traits import TRAITS_KEY, Traits

QUICK = {"costs": {"ann": 0.1}, "algorithms": ["cost-sensitive"], "max_sets": 1 << 15, "tolerance": 0.05}


def revenue_and_seconds(folder, name, traits, **options):
    arcs = {"src": ["ann"] * 10, "dst": [f"fan{number}" for number in range(10)], "p": [0.2] * 10}
    pq.write_table(pa.table(arcs, metadata={TRAITS_KEY: traits.to_json()}), folder / name)
    rows = revmax_spark.compare(None, folder / name, [("tea", 100, 1)], out=folder / "out", **QUICK, **options)
    return rows.to_pandas()[["revenue", "seconds"]].iloc[0].tolist()


def test_a_point_is_reused_for_the_same_inputs_anywhere_but_not_after_the_learnt_traits_have_changed(tmp_path):
    first = revenue_and_seconds(tmp_path, "graph.parquet", Traits(seed_strength=1.0))
    assert first[0] == pytest.approx(1 + 10 * 0.2, rel=0.05)
    assert revenue_and_seconds(tmp_path, "moved.parquet", Traits(seed_strength=1.0), partitions=3) == first
    stronger, _ = revenue_and_seconds(tmp_path, "graph.parquet", Traits(seed_strength=3.0))
    assert stronger == pytest.approx(1 + 10 * 0.6, rel=0.05)


def test_the_papers_list_is_shown_as_printed_where_allocate_would_trim_it():
    """The one seed brings exactly 1 for a budget of 1.008, which fits on the paper's sample but cannot be certified."""
    arcs = [(user, user + 1, 1e-9) for user in range(3)]
    given = {"costs": {0: 0.0}, "epsilon": 0.03, "tolerance": 0.5, "max_sets": 1 << 18}
    run = revmax_spark.allocate(None, arcs, [("tea", 1.008, 1)], algorithm="ti-carm", **given)
    shown = revmax_spark.compare(None, arcs, [("tea", 1.008, 1)], algorithms=["ti-carm"], **given)
    assert (run.summary["seeds"], run.summary["certified"]) == (0, True)
    assert shown.to_pandas().seeds.tolist() == [1]
