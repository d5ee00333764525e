"""Options of `revmax explain`."""

from typing import Annotated, Any

from revmax_spark.settings.base import IsPath, Options, setting


class ExplainOptions(Options):
    allocation: Annotated[Any, IsPath] = setting(..., "A run's folder, or a folder of runs for its latest.")
    user: str | object = setting(..., "The creator's id, as the graph has it.")
