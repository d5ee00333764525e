import numba
import numpy as np
import pytest

from revmax_spark.kernels import warm_up
from revmax_spark.model.advertisers import Advertiser
from tests.instances import graph_of, problem_of, random_arcs, solved


def test_what_is_compiled_ahead_is_what_a_selection_calls(tmp_path):
    graph = graph_of(50, random_arcs(np.random.default_rng(0), 50, 200))
    problem = problem_of(graph, [Advertiser(name="shoes", budget=20.0, cpe=1.0, mixture=(1.0,))], np.ones(50))
    solved(tmp_path, graph, problem)
    for kernel, arguments in warm_up.expected_calls():
        assert tuple(map(numba.typeof, arguments)) in kernel.signatures, kernel


@pytest.mark.slow
def test_the_background_process_ends_with_the_job_and_is_not_started_once_it_has_finished(tmp_path, monkeypatch):
    monkeypatch.setattr(warm_up, "cache_folder", lambda *_: tmp_path)
    with warm_up.compiling_ahead() as cut_short:
        pass
    assert cut_short.returncode not in (None, 0)
    with warm_up.compiling_ahead() as process:
        assert process.wait() == 0
    with warm_up.compiling_ahead() as process:
        assert process is None


def test_what_a_comparison_compiles_first_is_all_that_the_papers_algorithms_add(tmp_path):
    graph = graph_of(50, random_arcs(np.random.default_rng(0), 50, 200))
    problem = problem_of(graph, [Advertiser("shoes", 20.0, 1.0)], np.ones(50))
    for algorithm, window in (("ti-csrm", 5), ("pagerank-gr", None)):
        solved(
            tmp_path,
            graph,
            problem,
            algorithm,
            epsilon=0.5,
            window=window,
            max_sets=None,
            tolerance=0.2,
            refined_budget=False,
        )
    for kernel, arguments in warm_up.expected_calls(for_paper=True):
        assert tuple(map(numba.typeof, arguments)) in kernel.signatures, kernel
