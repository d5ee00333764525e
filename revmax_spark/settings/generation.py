"""Options of `revmax generate`."""

from typing import Literal

from revmax_spark.settings.base import Options, PathText, setting


class GenerateOptions(Options):
    preset: Literal["demo", "livejournal", "twitter"] = setting(
        "demo",
        description="`demo` has 4,000 users. `livejournal` and `twitter` stand in for 69 and 1,468 million arcs.",
    )
    scale: float = setting(1.0, gt=0, le=400, description="Multiplies the preset's users, arcs and budgets.")
    topics: int = setting(
        0, ge=0, le=100, description="Give each arc a probability for this many topics, and each advertiser a mixture."
    )
    out: PathText = setting(description="Folder for the graph, the advertisers and a settings file that names them.")
    random_seed: int = setting(1, ge=0, description="The same number gives the same graph.")
