"""The largest inputs that are accepted."""

LINE_BYTES = 1 << 20
TOPICS = 1_000
ADVERTISERS = 10_000
USERS = 2**31 - 1
ARCS = 2**32 - 1
WORKBOOK_BYTES = 1 << 28
"""The most bytes that a workbook may take once it is unpacked."""
