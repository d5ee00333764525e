"""Revenue maximization in incentivized social advertising, on Apache Spark.

The public face is the names below and the module `revmax_spark.theory`. Every other module is internal.
"""

from revmax_spark.api.functions import (
    allocate,
    backtest,
    check,
    compare,
    evaluate,
    explain,
    generate,
    learn,
    maximize,
    quote,
    rehearse,
    settle,
    spread,
)
from revmax_spark.errors import HeldBackError, InputError, RevmaxError, StorageError
from revmax_spark.results import (
    Allocation,
    Backtest,
    Comparison,
    Evaluation,
    Explanation,
    GeneratedFiles,
    InputCheck,
    Learning,
    Maximization,
    Quote,
    Rehearsal,
    Settlement,
    Spread,
)
from revmax_spark.version import __version__

__all__ = [
    "Allocation",
    "Backtest",
    "Comparison",
    "Evaluation",
    "Explanation",
    "GeneratedFiles",
    "HeldBackError",
    "InputCheck",
    "InputError",
    "Learning",
    "Maximization",
    "Quote",
    "Rehearsal",
    "RevmaxError",
    "Settlement",
    "Spread",
    "StorageError",
    "__version__",
    "allocate",
    "backtest",
    "check",
    "compare",
    "evaluate",
    "explain",
    "generate",
    "learn",
    "maximize",
    "quote",
    "rehearse",
    "settle",
    "spread",
]
