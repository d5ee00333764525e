"""Options of `revmax generate`."""

from typing import Literal

from revmax_spark.settings.base import Options, PathText, setting


class GenerateOptions(Options):
    preset: Literal["demo", "livejournal", "twitter"] = setting(
        "demo",
        "The graph to imitate. `demo` has 4,000 users, `livejournal` 69 million arcs and `twitter` 1,468 million.",
    )
    scale: float = setting(1.0, "A factor on the preset's users, arcs and budgets.", gt=0, le=400)
    topics: int = setting(0, "Give each arc a probability for each of so many topics. Default: none.", ge=0, le=100)
    out: PathText = setting(..., "The folder to write the files in.")
    random_seed: int = setting(1, "The same number gives the same graph.", ge=0)
