"""A *snapshot* is a graph in the work folder, named by a hash of its content.

It is stored in three *parts*, each a set of arrays with a manifest. `graph` has the ids and arcs, `sampling` has the
further arrays for drawing RR sets, and `forward` has the arcs grouped by source, for simulating cascades.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import xxhash

from revmax_spark.kernels.sampling.sampler import sampling_tables
from revmax_spark.kernels.simulation.forward_arcs import forward_arrays
from revmax_spark.memory import release_mappings
from revmax_spark.model.arrays import Array
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.graph import Graph, ids_from, packed_ids
from revmax_spark.model.traits import Traits
from revmax_spark.progress import log
from revmax_spark.storage import Location
from revmax_spark.version import __version__
from revmax_spark.workdir.blocks import SAMPLER_VERSION
from revmax_spark.workdir.manifests import Damaged, bytes_of, digest, read_manifest, write_array, write_manifest
from revmax_spark.workdir.mapped_arrays import StoredArrays
from revmax_spark.workdir.resources import require_disk
from revmax_spark.workdir.sent_diffusions import SentDiffusion
from revmax_spark.workdir.workspace import Workspace

SNAPSHOT_FILE = re.compile(r"(graph|sampling|forward)(\.json|-\w+\.bin)")
_TABLES_VERSION = 2
"""Increase this when the layout of the `sampling` or `forward` part changes, so that a stored one is made again."""
_MADE_BY = [__version__, SAMPLER_VERSION, _TABLES_VERSION]


@contextlib.contextmanager
def _discarded_if_damaged(manifest: Location) -> Iterator[None]:
    """Catch `Damaged` in the `with` block: log it and delete `manifest`, so that the files it lists are rebuilt."""
    try:
        yield
    except Damaged as damage:
        log.warning("%s; rebuilding it", damage)
        manifest.delete()


class Snapshot:
    """A graph that is stored in the work folder. The arrays for sampling and simulation are added when first needed."""

    def __init__(self, workspace: Workspace, content_hash: str) -> None:
        self.workspace = workspace
        self.content_hash = content_hash
        self.folder = workspace.claim(content_hash)
        self.graph: Graph
        self._files: dict[str, Any] = {}
        self._sent: dict[Diffusion, SentDiffusion] = {}

    @classmethod
    def open(cls, workspace: Workspace, fingerprint: str | None, read: Callable[[], Graph]) -> "Snapshot":
        """Open the stored snapshot of the input with this fingerprint, or else make one from `read()`."""
        pointer = workspace.root / "inputs" / f"{fingerprint}.json"
        with _discarded_if_damaged(pointer):
            if fingerprint and (known := read_manifest(pointer)):
                snapshot = cls(workspace, known["graph"])
                if stored := snapshot._load("graph"):
                    log.info("Reusing the stored snapshot %s", snapshot.content_hash)
                    return snapshot._with_graph_from(stored, known["reading"])
        graph = read()
        arrays = {"ids": packed_ids(graph.ids), "offsets": graph.offsets, "sources": graph.sources}
        arrays |= {} if graph.probabilities is None else {"probabilities": graph.probabilities}
        checksums = {name: xxhash.xxh3_128_hexdigest(bytes_of(array)) for name, array in arrays.items()}
        snapshot = cls(workspace, digest(checksums, graph.constant, graph.topics))
        stored = snapshot._part("graph", lambda: arrays)
        others = [field.name for field in dataclasses.fields(graph) if field.name not in arrays]
        reading = {name: getattr(graph, name) for name in others}
        reading["traits"] = graph.traits and dataclasses.asdict(graph.traits)
        if fingerprint:
            write_manifest(pointer, {}, graph=snapshot.content_hash, reading=reading)
        return snapshot._with_graph_from(stored, reading)

    def for_sampling(self) -> StoredArrays:
        return self._with_graph(self._part("sampling", lambda: sampling_tables(self.graph)))

    def for_simulation(self) -> StoredArrays:
        return self._with_graph(self._part("forward", lambda: forward_arrays(self.graph)))

    def sent(self, diffusion: Diffusion) -> SentDiffusion:
        """Return the diffusion in a form that is cheap to send to tasks. The first call writes its arrays to files."""
        if diffusion not in self._sent:
            self._sent[diffusion] = SentDiffusion.of(diffusion, self.workspace.scratch)
        return self._sent[diffusion]

    def _with_graph(self, part: StoredArrays) -> StoredArrays:
        shared = {name: entry for name, entry in self._files.items() if name != "ids"}
        return dataclasses.replace(part, files={**part.files, **shared})

    def _load(self, part: str) -> StoredArrays | None:
        """Open and verify the stored arrays named `part`, such as `sampling`, or return None if they must be made."""
        with _discarded_if_damaged(self.folder / f"{part}.json"):
            manifest = read_manifest(self.folder / f"{part}.json")
            # Another version's kernels may lay these arrays out differently.
            if manifest and (part == "graph" or manifest.get("made_by") == _MADE_BY):
                stored = StoredArrays(self.folder, manifest["files"], self.workspace.run)
                stored.verify()
                return stored
        return None

    def _part(self, part: str, build: Callable[[], Mapping[str, Array]]) -> StoredArrays:
        """Return the stored arrays named `part`, such as `sampling`. If they are missing or damaged, build them."""
        if stored := self._load(part):
            return stored
        arrays = build()
        require_disk(self.folder, sum(array.nbytes for array in arrays.values()), "The graph's snapshot")
        files = {name: write_array(self.folder, f"{part}-{name}", array) for name, array in arrays.items()}
        write_manifest(self.folder / f"{part}.json", files, made_by=_MADE_BY)
        release_mappings()  # Building has read all of the graph, which the next pass may not need.
        return StoredArrays(self.folder, files, self.workspace.run)

    def _with_graph_from(self, stored: StoredArrays, reading: Mapping[str, Any]) -> "Snapshot":
        """Set `self.graph` to a `Graph` on the memory-mapped `stored` arrays, which local workers share. Return self.

        `reading` holds the `Graph`'s other fields as JSON. They may differ between inputs that give the same arrays.
        """
        fields = {**reading, **stored.map()}
        fields["ids"] = ids_from(fields["ids"])
        fields["topics"] = tuple(fields["topics"])
        fields["understood"] = tuple(map(tuple, fields["understood"]))
        fields["traits"] = fields["traits"] and Traits(**fields["traits"])
        self.graph = Graph(**fields)
        self._files = dict(stored.files)
        return self
