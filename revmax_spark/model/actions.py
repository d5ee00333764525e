"""The Arrow schema of a parsed action log, in which each row says that a user acted on an item at some time."""

from enum import IntEnum

import pyarrow as pa


class TimeForm(IntEnum):
    SECONDS = 0
    MILLISECONDS = 1
    DATE = 2
    MICROSECONDS = 3
    NANOSECONDS = 4


ACTION_ROWS = pa.schema(
    [
        ("user", pa.int32()),  # The user's number; null for one who is not in the graph,
        ("stranger", pa.string()),  # whose id is then here.
        ("item", pa.string()),
        ("time", pa.int64()),  # Microseconds since 1970.
        ("time_form", pa.int8()),
        ("topic", pa.string()),  # The same for all spellings of a topic; null if the row has none.
        ("spelling", pa.string()),
    ]
)
