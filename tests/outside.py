"""CyNetDiff and NetMax, simulators that share no code with this package."""

import array

import numpy as np
from cynetdiff.models import IndependentCascadeModel

from tests.instances import graph_of, random_arcs


def outside_cascades(graph, mixture, seeds, cascades, random_seed=0):
    followers = np.repeat(np.arange(graph.users), np.diff(graph.offsets))
    if graph.probabilities is not None:
        chances = np.minimum(graph.probabilities.astype(float) @ mixture, 1)
    elif graph.constant is not None:
        chances = np.full(graph.arcs, graph.constant)
    else:
        chances = 1 / np.diff(graph.offsets)[followers]
    order = np.argsort(graph.sources, kind="stable")
    model = IndependentCascadeModel(
        array.array("I", np.searchsorted(graph.sources[order], np.arange(graph.users)).astype("I").tobytes()),
        array.array("I", followers[order].astype("I").tobytes()),
        activation_probs=array.array("f", chances[order].astype("f").tobytes()),
        rng=random_seed,
    )
    model.set_seeds([int(user) for user in seeds])
    sizes = np.empty(cascades)
    for cascade in range(cascades):
        model.reset_model()
        model.advance_until_completion()
        sizes[cascade] = model.get_num_activated_nodes()
    return sizes


def judged_instance(topics):
    """A graph of 400 users, a mixture, seeds, and the sizes of their cascades."""
    rng = np.random.default_rng(topics)
    arcs = random_arcs(rng, 400, 3000)
    graph = graph_of(400, arcs, rng.random((len(arcs), topics)) ** 8 if topics else None)
    mixture, seeds = tuple(rng.dirichlet(np.ones(topics))) if topics else (1.0,), [0, 5, 17, 300]
    return graph, mixture, seeds, outside_cascades(graph, mixture, seeds, 10_000)


def outside_races(arcs_with_chances, seed_lists, races):
    """A row of engagements for each race. NetMax draws from the `random` module."""
    import networkx as nx
    from netmax import influence_maximization  # noqa: F401  Its modules import each other, and this one must be first.
    from netmax.agent import Agent
    from netmax.diffusion_models.independent_cascade import IndependentCascade
    from netmax.endorsement_policies.random import Random

    graph = nx.DiGraph(inf_prob=None)
    graph.add_weighted_edges_from(arcs_with_chances, weight="p")
    nx.set_node_attributes(graph, "INACTIVE", "status")
    agents = [Agent(str(number), len(seeds), number) for number, seeds in enumerate(seed_lists)]
    for agent, seeds in zip(agents, seed_lists, strict=True):
        agent.seed = list(seeds)
    model = IndependentCascade(Random(graph))
    outcomes = (model.activate(graph, agents) for _ in range(races))
    return np.array([[len(outcome[agent.name]) for agent in agents] for outcome in outcomes])
