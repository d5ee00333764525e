"""What the benchmarks on the stand-in for LiveJournal share: their command line, and twenty mixtures' run."""

import argparse
import os
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.instances import mixed_sheet, stand_in
from benchmarks.measuring import allocate

TOPICS = 10


class StandInFigures:
    """A subclass names its figures in `NAMES`, has a method for each, and has targets for its `SCALE`."""

    NAMES = ()
    SCALE = 1.0

    def __init__(self, graphs, scratch, scale, earlier):
        self.graphs, self.scratch, self.scale, self.earlier = graphs, scratch, scale, earlier
        self.sheet = mixed_sheet(scale * np.geomspace(2_000, 200_000, 20))

    @classmethod
    def main(cls):
        description = sys.modules[cls.__module__].__doc__
        parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        parser.add_argument("figures", nargs="*", help=", ".join(cls.NAMES))
        parser.add_argument("--scale", type=float, default=cls.SCALE, help="the targets are for %(default)s")
        parser.add_argument("--graph-folder", type=Path, help="keeps the stand-ins for the next time")
        parser.add_argument("--earlier", type=Path, help="a checkout of an earlier release, to compare with")
        arguments = parser.parse_args()
        if unknown := set(arguments.figures) - set(cls.NAMES):
            parser.error(f"no figure is called {', '.join(unknown)}")
        with tempfile.TemporaryDirectory() as folder:
            figures = cls(arguments.graph_folder or Path(folder), Path(folder), arguments.scale, arguments.earlier)
            for name in arguments.figures or cls.NAMES:
                getattr(figures, name)()

    def run(self, name, sheet, *flags, scale=None, **how):
        """Allocate on the stand-in with topics, into the folder `name`."""
        sheet.to_csv(self.scratch / "sheet.csv", index=False)
        graph = stand_in(self.graphs, scale or self.scale, TOPICS)
        inputs = "--graph", graph, "--advertisers", self.scratch / "sheet.csv"
        os.sync()  # An earlier run's writes are not this one's to wait for.
        return allocate(name, self.scratch / name, *inputs, *flags, **how)

    @cached_property
    def cold(self):
        return self.run("cold", self.sheet)

    def disk(self, name):
        """The gigabytes in the folder `name`."""
        return sum(path.stat().st_size for path in (self.scratch / name).rglob("*") if path.is_file()) / 1e9
