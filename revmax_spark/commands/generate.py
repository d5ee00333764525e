"""The `generate` command: write a synthetic graph and example input files."""

from revmax_spark.results import GeneratedFiles
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.storage import Location
from revmax_spark.synthetic import presets


def run_generation(options: GenerateOptions) -> GeneratedFiles:
    files = {name: file.address for name, file in presets.generate(options).items()}
    return GeneratedFiles(Location.of(options.out or "").address, **files)
