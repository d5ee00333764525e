"""A diffusion as it travels with a task. Its sets of users stay in files, since every partition gets every task."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from revmax_spark.model.diffusion import Diffusion
from revmax_spark.storage import Location
from revmax_spark.workdir.manifests import Entry, digest, read_file, write_file
from revmax_spark.workdir.workspace import KEPT_SUFFIX


@dataclass(frozen=True)
class SentDiffusion:
    key: object
    bare: Diffusion
    scratch: Location
    parts: Mapping[str, Entry]

    @classmethod
    def of(cls, diffusion: Diffusion, scratch: Location) -> "SentDiffusion":
        parts = {
            part: write_file(scratch, digest(diffusion.key, part) + KEPT_SUFFIX, data)
            for part, data in diffusion.parts.items()
        }
        bare = Diffusion(diffusion.mixture, diffusion.strength, diffusion.seed_strength, strangers=diffusion.strangers)
        return cls(diffusion.key, bare, scratch, parts)

    @property
    def name(self) -> str:
        return digest(self.key)

    def open(self) -> Diffusion:
        parts = {part: read_file(self.scratch, entry).to_pybytes() for part, entry in self.parts.items()}
        return replace(self.bare, **parts)
