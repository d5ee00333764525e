"""Options of `revmax explain`."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from revmax_spark.settings.base import Converted, IsPath, Options, setting


class ExplainOptions(Options):
    allocation: Annotated[Any, IsPath] = setting(description="A run's folder, or a folder of runs for its latest.")
    user: Annotated[Converted[object, str], BeforeValidator(str)] = setting(
        description="The creator's id, as the graph has it."
    )
