"""Sending a diffusion to tasks. Its large arrays go in files, since Spark copies every task to every partition."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from revmax_spark.model.diffusion import Diffusion
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry, digest, read_file, write_file
from revmax_spark.workdir.workspace import KEPT_SUFFIX


@dataclass(frozen=True)
class SentDiffusion:
    """A `Diffusion` in a form that is cheap to send to tasks: its large arrays are in files, which `open` reads."""

    key: object
    arcs_as_modelled: bool
    """`key` and `arcs_as_modelled` are copied from the `Diffusion`, so a task knows them without reading files."""
    bare: Diffusion
    """The diffusion without its arrays."""
    scratch: Location
    parts: Mapping[str, Entry]
    """The files in `scratch` that hold the arrays, by the name of their field."""

    @classmethod
    def of(cls, diffusion: Diffusion, scratch: Location) -> "SentDiffusion":
        """Write the diffusion's arrays to the run's scratch folder, where they stay until the run ends."""
        parts = {
            part: write_file(scratch, digest(diffusion.key, part) + KEPT_SUFFIX, data)
            for part, data in diffusion.parts.items()
        }
        bare = replace(diffusion, **dict.fromkeys(parts, b""))  # type: ignore[arg-type]
        return cls(diffusion.key, diffusion.arcs_as_modelled, bare, scratch, parts)

    @property
    def name(self) -> str:
        return digest(self.key)

    def open(self) -> Diffusion:
        parts = {part: read_file(self.scratch, entry).to_pybytes() for part, entry in self.parts.items()}
        return replace(self.bare, **parts)
