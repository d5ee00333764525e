"""PySpark's `DataFrame` and `SparkSession` for type hints, imported lazily as PySpark is optional and slow to load."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["DataFrame", "SparkSession"]

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
else:

    def __getattr__(name: str) -> type:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            return getattr(importlib.import_module("pyspark.sql"), name)
        except ImportError:  # An empty class stands in, so that type hints resolve without PySpark.
            return globals().setdefault(name, type(name, (), {}))
