"""Reading a NetworkX graph, an igraph graph or a SciPy sparse matrix. None of those libraries is imported here."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.settings.inputs import GraphOptions


@dataclass(frozen=True)
class Network:
    """The nodes and edges of a NetworkX graph, an igraph graph or a SciPy matrix, in one common form."""

    kind: str
    labels: Sequence[Hashable]
    """The caller's name for each node, isolated ones included."""
    edges: Array
    """A row for each edge, with the positions in `labels` of the node that influences and the node that follows."""
    attributes: dict[str, Any]
    """The edges' attributes, which are read as the columns of a table would be."""
    directed: bool

    @cached_property
    def order(self) -> Array:
        """The argsort of `ids`: entry k is the position in `labels` of the node that becomes user number k."""
        return np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__), np.int64)

    @cached_property
    def ids(self) -> list[int] | list[str]:
        """Each node's id: its label as an integer if every label reads as one, and otherwise as text."""
        texts = [text_of(label) for label in self.labels]
        if len(set(texts)) < len(texts):
            raise InputError(f"Two nodes of {option('graph')} have labels that read the same. Relabel one of them.")
        if all(_is_plain_integer(text) for text in texts):
            return [int(text) for text in texts]
        return texts

    @cached_property
    def odd_labels(self) -> set[Hashable]:
        """The node labels that are neither text nor numbers, such as tuples."""
        return {label for label in self.labels if not isinstance(label, str | Real)}


def text_of(label: Hashable) -> str:
    """Return a node's label as text. NumPy and Python numbers give the same text, even inside a tuple."""
    if isinstance(label, tuple):
        return f"({', '.join(map(text_of, label))})"
    return str(label)


def _is_plain_integer(text: str) -> bool:
    return text.removeprefix("-").isdecimal() and len(text) < 19 and str(int(text)) == text


def network_of(source: Any) -> Network | None:
    """Convert a NetworkX graph, igraph graph or SciPy sparse matrix to a `Network`. Return None for anything else."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "networkx" in libraries and hasattr(source, "is_directed"):
        return _from_networkx(source)
    if "igraph" in libraries and hasattr(source, "is_directed"):
        return _from_igraph(source)
    if "scipy" in libraries and hasattr(source, "tocoo"):
        return _from_matrix(source)
    return None


def is_undirected_view(source: Any) -> bool:
    """Say whether this is the `edges` of an undirected NetworkX graph, which lists each edge in one direction only."""
    return type(source).__name__.removeprefix("Multi") in ("EdgeView", "EdgeDataView")


def _refuse_parallel_edges(remedy: str) -> None:
    raise InputError(
        f"{option('graph')} has several edges between the same two nodes, which could mean one try or several. "
        f"Merge them first, for example with {remedy}."
    )


def _from_networkx(graph: Any) -> Network:
    """Convert a NetworkX graph through its adjacency dicts, which is several times quicker than `graph.edges`."""
    adjacency = dict(graph.adjacency())
    position = {label: number for number, label in enumerate(adjacency)}
    sources = np.repeat(np.arange(len(adjacency)), list(map(len, adjacency.values())))
    followers = np.fromiter(map(position.__getitem__, chain.from_iterable(adjacency.values())), np.int64)
    is_first = (sources <= followers) | graph.is_directed()  # An undirected edge is listed under both its ends.
    edges = np.column_stack([sources, followers])[is_first]
    listed = chain.from_iterable(neighbours.values() for neighbours in adjacency.values())
    data = list(compress(listed, is_first.tolist()))
    if graph.is_multigraph():
        if any(len(parallel) > 1 for parallel in compress(data, edges[:, 0] != edges[:, 1])):
            _refuse_parallel_edges(f"networkx.{'DiGraph' if graph.is_directed() else 'Graph'}(graph)")
        data = [next(iter(parallel.values())) for parallel in data]
    attributes = {str(name): [edge.get(name) for edge in data] for name in dict.fromkeys(chain.from_iterable(data))}
    return Network("a NetworkX graph", list(position), edges, attributes, graph.is_directed())


def _from_igraph(graph: Any) -> Network:
    if graph.has_multiple():
        _refuse_parallel_edges("graph.simplify()")
    naming = [name for name in ("name", "_nx_name") if name in graph.vs.attributes()]  # from_networkx sets the second.
    labels = graph.vs[naming[0]] if naming else range(graph.vcount())
    edges = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    attributes = {name: graph.es[name] for name in graph.es.attributes()}
    return Network("an igraph graph", labels, edges, attributes, graph.is_directed())


def _from_matrix(matrix: Any) -> Network:
    """Convert a sparse matrix whose entry (i, j) means i influences j. Entries are probabilities, unless all are 1."""
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{option('graph')} is a matrix of shape {matrix.shape}, but a graph's matrix is square.")
    entries = matrix.tocsr(copy=True)  # This also adds up repeated entries, as SciPy defines them.
    entries.sum_duplicates()
    entries.eliminate_zeros()
    entries = entries.tocoo()
    attributes = {} if (entries.data == 1).all() else {"p": entries.data}
    edges = np.column_stack([entries.row, entries.col])
    return Network("a SciPy matrix", range(matrix.shape[0]), edges, attributes, directed=True)


def read_network(network: Network, options: GraphOptions, read_table: Callable[[GraphOptions], Graph]) -> Graph:
    """Return the network as a `Graph` that keeps the nodes' labels as ids, and keeps nodes that have no edge.

    The edges pass through `read_table` as a table of numbered users, so the rules for files apply to them too.
    """
    import pandas as pd

    ids = network.ids
    number_of = np.argsort(network.order)
    ends = pd.DataFrame(number_of[network.edges], columns=["src", "dst"])
    table = pd.concat([ends, pd.DataFrame(network.attributes, dtype=object)], axis=1)
    undirected = options.undirected or not network.directed
    graph = read_table(options.model_copy(update={"graph": table, "undirected": undirected}))

    connected = graph.ids.to_numpy().astype(np.int32)
    in_degrees = np.zeros(len(ids), np.int64)
    in_degrees[connected] = np.diff(graph.offsets)
    are_integers = isinstance(ids[0], int)
    one_way = "the second node of an edge influences the first" if options.reverse else "an edge points to the follower"
    understood = dict(graph.understood) | {
        "format": network.kind,
        "direction": "each edge is two arcs" if undirected else one_way,
        "ids": "integers" if are_integers else "text",
    }
    return replace(
        graph,
        ids=pa.array(sorted(ids), pa.int64() if are_integers else pa.large_string()),
        offsets=np.concatenate([[0], np.cumsum(in_degrees)]),
        sources=connected[graph.sources],
        understood=tuple(understood.items()),
    )
