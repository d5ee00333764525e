"""`maximize` and `spread`, against exact enumeration and an outside simulator."""

import itertools
import json
from datetime import date

import igraph
import networkx as nx
import numpy as np
import pytest
from cynetdiff.utils import networkx_to_ic_model, set_activation_weighted_cascade
from scipy import sparse

import revmax_spark
from revmax_spark import InputError, maximize, spread
from revmax_spark.cli import main

STAR = [("hub", "a"), ("hub", "b"), ("hub", "c"), ("pair", "d")]


def exact_spread(graph, seeds):
    """The sum over every set of live arcs."""
    arcs, total = list(graph.edges(data="p")), 0.0
    for live in itertools.product([False, True], repeat=len(arcs)):
        world = nx.DiGraph([arc[:2] for arc in itertools.compress(arcs, live)])
        world.add_nodes_from(seeds)
        reached = set(seeds).union(*(nx.descendants(world, seed) for seed in seeds))
        total += len(reached) * np.prod([p if on else 1 - p for (_, _, p), on in zip(arcs, live, strict=True)])
    return total


@pytest.mark.parametrize("number", range(3))
def test_the_figures_agree_with_enumeration(number):
    graph, rng = nx.gnm_random_graph(7, 8, seed=number, directed=True), np.random.default_rng(number)
    nx.set_edge_attributes(graph, {arc: rng.uniform(0.1, 0.9) for arc in graph.edges}, "p")
    optimum = max(exact_spread(graph, pair) for pair in itertools.combinations(graph, 2))
    best = maximize(graph, 2, confidence=0.999)
    truth = exact_spread(graph, best.seeds)
    assert best.interval[0] <= truth <= best.interval[1]
    assert 0.9 * optimum <= truth <= optimum <= best.upper_bound
    assert sum(best.gains) == pytest.approx(best.spread)
    assert best.gains[0] == pytest.approx(exact_spread(graph, best.seeds[:1]), rel=0.02)
    simulated = spread(graph, best.seeds, confidence=0.999)
    assert simulated.interval[0] <= truth <= simulated.interval[1]


def test_an_undirected_graph_spreads_both_ways_as_an_outside_simulator_says():
    graph = nx.Graph(nx.karate_club_graph().edges)
    arcs = graph.to_directed()
    set_activation_weighted_cascade(arcs)
    model, numbers = networkx_to_ic_model(arcs, rng=1)
    model.set_seeds([numbers[33]])
    sizes = []
    for _ in range(20_000):
        model.reset_model()
        model.advance_until_completion()
        sizes.append(model.get_num_activated_nodes())
    ours = spread(graph, [33])
    assert ours.mean == pytest.approx(np.mean(sizes), rel=0.02)
    assert list(ours.percentiles.values()) == pytest.approx(np.percentile(sizes, list(ours.percentiles)), abs=1)
    assert set(maximize(graph, 2).seeds) == {0, 33}


def test_each_librarys_graph_gives_the_result_of_the_same_arcs():
    graph = nx.gnm_random_graph(40, 160, seed=1, directed=True)
    assert not list(nx.isolates(graph))
    expected = maximize(list(graph.edges), 4)
    matrix = nx.to_scipy_sparse_array(graph)
    for same in (
        graph,
        nx.MultiDiGraph(graph),
        np.array(graph.edges),
        igraph.Graph.from_networkx(graph),
        matrix,
        sparse.coo_matrix(matrix),
    ):
        assert maximize(same, 4) == expected
    assert maximize(matrix * 0.25, 4).spread == pytest.approx(maximize(graph, 4, probability=0.25).spread, rel=0.02)


@pytest.mark.parametrize(
    "labels",
    [
        [(0, 0), (0, 1), (1, 0), (1, 1)],
        ["007", "8", "Ann Lee", "#tag"],
        ["10", "2", "3", "4"],
        [np.int64(5), 6, 7, 2**70],
        [frozenset("a"), 1, "two", (3,)],
    ],
)
def test_seeds_go_in_and_come_back_under_the_callers_labels(labels):
    hub, fan, other_fan, loner = labels
    graph = nx.DiGraph([(hub, fan), (hub, other_fan)])
    graph.add_node(loner)
    best = maximize(graph, 2)
    assert best.seeds == [hub, loner]
    assert best.spread == 4
    assert (spread(graph, best.seeds).mean, spread(graph, [fan]).mean) == (4, 1)
    assert spread(graph, best).mean == 4
    assert spread(graph, hub).mean == 3
    assert set(maximize(graph, 3, exclude=[hub]).seeds) == {fan, other_fan, loner}


@pytest.mark.parametrize("value", [[1, 2], (1, "a"), {"a": 1}, {1}, 2**70, True, None, object(), date(2025, 1, 1)])
def test_an_attribute_that_is_not_read_may_hold_anything(value):
    graph = nx.MultiGraph([(1, 2, {"p": 1, "notes": value}), (2, 3, {"p": 0.0, "notes": value}), (3, 3), (3, 3)])
    nx.set_edge_attributes(graph, {(3, 3, 0): 1}, "p")
    assert spread(graph, [2]).mean == 2


def test_the_edges_of_an_undirected_graph_still_go_both_ways():
    path = nx.path_graph(3)
    for edges in (path.edges, path.edges(data=False), path.edges([0, 1])):
        assert spread(edges, [2], probability=1).mean == 3
    assert spread(nx.DiGraph(path.edges).edges, [2], probability=1).mean == 1


def test_every_function_takes_a_graph_object():
    graph = nx.Graph([("ann", "bob")])
    graph.add_node("cy")
    counts = revmax_spark.check(None, graph).summary["graph"]
    assert (counts["users"], counts["arcs"], counts["self_loops_dropped"]) == (3, 2, 0)
    run = revmax_spark.allocate(None, graph, [("tea", 9, 1)], costs={"bob": 1, "cy": 1}, master="threads")
    assert run.summary["revenue"] == pytest.approx(3, rel=0.01)


def test_places_that_add_nothing_are_still_filled():
    best = maximize(STAR, 6)
    assert best.seeds[:2] == ["hub", "pair"]
    assert sorted(best.seeds[2:]) == ["a", "b", "c", "d"]
    assert best.spread == best.upper_bound == 6


def test_topics_and_audiences_decide_the_seed():
    topical = [
        {"src": src, "dst": dst, "p_tea": float(src == "hub"), "p_gin": float(src != "hub")} for src, dst in STAR
    ]
    assert maximize(topical, 1, mixture={"tea": 1}).seeds == ["hub"]
    assert maximize(topical, 1, mixture={"gin": 1}).seeds == ["pair"]
    assert spread(topical, ["hub"], mixture={"tea": 0.5, "gin": 0.5}).mean == pytest.approx(2.5, abs=0.05)
    audiences = {"north": ["pair", "d", "a"]}
    assert maximize(STAR, 3, audiences=audiences, shown_to="north").seeds == ["pair", "a", "d"]
    assert spread(STAR, ["hub"], audiences=audiences, pays_for="north").mean == 1
    assert spread(STAR, ["hub"], audiences=audiences, shown_to="north").mean == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: maximize(STAR, 7), "`k` is 7, but only 6 users"),
        (lambda: maximize(STAR, 6, exclude=["a"]), "only 5 users"),
        (lambda: maximize(STAR, 1, seed=3), "Did you mean 'random_seed'"),
        (lambda: maximize({"a": ["b"], "b": ["c"]}, 1), "networkx.DiGraph"),
        (lambda: maximize({0: [1, 2], 1: [0, 2]}, 1), "networkx.DiGraph"),
        (lambda: maximize(STAR, 0), "`k` is 0"),
        (lambda: spread(STAR, ["hub", "zed"]), "not in the graph: 'zed'"),
        (lambda: spread(STAR, ["zed"]), "zed"),
        (lambda: maximize(nx.MultiGraph([(1, 2), (1, 2)]), 1), r"networkx\.Graph\(graph\)"),
        (lambda: maximize(igraph.Graph([(1, 2), (1, 2)]), 1), "simplify"),
        (lambda: maximize(nx.karate_club_graph(), 1), 'probability="weighted-cascade"'),
        (lambda: maximize(sparse.csr_matrix([[0, 3], [2, 0]]), 1), 'probability="weighted-cascade"'),
        (lambda: maximize(sparse.csr_matrix((2, 3)), 1), "square"),
        (lambda: maximize(nx.Graph([(1, "1")]), 1), "read the same"),
        (lambda: maximize([{"src": 1, "dst": 2, "p_tea": 1, "p_gin": 0}], 1), "`mixture="),
        (lambda: maximize([{"src": 1, "dst": 2, "p_tea": 1, "p_gin": 0}], 1, mixture={"tee": 1}), "'tea', 'gin'"),
        (lambda: maximize([{"src": 1, "dst": 2, "p_tea": 1, "p_gin": 0}], 1, mixture={"tea": 2}), "sum to 1"),
        (lambda: maximize(STAR, 1, mixture={"tea": 1}), "no probabilities by topic"),
        (lambda: maximize(STAR, 1, pays_for="north"), "`audiences`"),
        (lambda: maximize(STAR, 1, audiences={"north": ["zed"]}, pays_for="north"), "Nobody in the audience"),
        (lambda: spread(nx.grid_2d_graph(2, 2), [(1, 9)]), r"\(1, 9\)"),
        (lambda: maximize(STAR, 1, audiences={"north": ["a"]}), "`shown_to`"),
    ],
)
def test_what_has_no_clear_answer_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_commands_give_the_functions_results(tmp_path, capsys):
    graph = tmp_path / "karate.txt"
    nx.write_edgelist(nx.karate_club_graph(), graph, data=False)
    common = ["--graph", str(graph), "--undirected", "--json"]
    main(["maximize", "--k", "3", *common])
    best = maximize(nx.karate_club_graph(), 3, probability="weighted-cascade")
    assert json.loads(capsys.readouterr().out) == best.summary
    (tmp_path / "seeds.txt").write_text("".join(f"{seed}\n" for seed in best.seeds))
    for seeds in (",".join(map(str, best.seeds)), str(tmp_path / "seeds.txt")):
        main(["spread", "--seeds", seeds, *common])
        assert json.loads(capsys.readouterr().out) == spread(graph, best.seeds, undirected=True).summary


def test_spark_gives_the_result_of_threads(spark):
    graph = nx.gnm_random_graph(200, 900, seed=2, directed=True)
    best = maximize(graph, 5)
    assert maximize(graph, 5, spark=spark) == best
    assert spread(graph, best.seeds, spark=spark) == spread(graph, best.seeds)


def test_an_excluded_user_whom_the_graph_lacks_draws_a_warning(caplog):
    assert maximize(STAR, 1, exclude=["hob"]).seeds == ["hub"]
    assert ["'hob'" in record.message for record in caplog.records if record.levelname == "WARNING"] == [True]
