"""Where a graph's probabilities come from."""

import re
from dataclasses import dataclass

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs import limits
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, name_key, topic_key
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.table import Table

WEIGHTED_CASCADE = "weighted-cascade"


@dataclass(frozen=True)
class Probabilities:
    """The columns that hold probabilities, or else a constant. With neither, it is the weighted cascade."""

    columns: tuple[int, ...] = ()
    topics: tuple[str, ...] = ()
    constant: float | None = None
    are_weights: bool = False
    """Whether the columns are unnamed, or have a name such as `weight`, and so may not hold probabilities at all."""

    def words(self, table: Table) -> str:
        if self.topics:
            return f"{counted(len(self.topics), 'topic')}: {listed(self.topics)}"
        if self.columns:
            return f"from {shown(table.title(self.columns[0]))}"
        return "weighted cascade (1 / in-degree)" if self.constant is None else f"{self.constant:g} on every arc"


def chosen_probabilities(table: Table, choice: str | float, ends: tuple[int, int]) -> Probabilities:
    """Return the source of probabilities that `choice`, the option `probability`, names: a rule, constant or column.

    `ends` are the positions of the two columns of ids, which cannot be chosen.
    """
    text = str(choice).strip()
    if name_key(text) == name_key(WEIGHTED_CASCADE):
        return Probabilities()
    positions = [at for at, name in enumerate(table.names) if name and name_key(name) == name_key(text)]
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        if 0 <= float(text) <= 1:
            return Probabilities(constant=float(text))
        positions = [at for at in range(len(table.names)) if at + 1 == float(text)]
    if len(positions) != 1 or positions[0] in ends:
        raise InputError(
            f"{option('probability', text)} is not {WEIGHTED_CASCADE}, a number between 0 and 1, or the name or "
            f"position of one column of {table.label} that holds no ids. Positions count from 1."
            + suggestion(text, [WEIGHTED_CASCADE, *table.names])
        )
    return Probabilities((positions[0],))


def stated_probabilities(table: Table, expected: ExpectedColumns, others: list[int], is_konect: bool) -> Probabilities:
    """Return the table's columns of probabilities, found by name or position. With none, the weighted cascade applies.

    `others` are the positions of all columns but src and dst. `is_konect` says that the file is in KONECT's format.
    """
    single = expected.find("p", table.names)
    topics = {at: topic for at in others if (topic := after_prefix(table.names[at], "p")) and topic != "(%)"}
    if "p" in expected.renames and single is not None:
        return Probabilities((single,))
    if not table.has_header and (is_konect or len(others) < 2):  # KONECT's fourth column is a time.
        return Probabilities(tuple(others[:1]), are_weights=True)
    if not table.has_header:
        topics = {at: str(number) for number, at in enumerate(others, 1)}
    if len(topics) > limits.TOPICS:
        raise InputError(f"{table.label} has {len(topics):,} topics. The limit is {limits.TOPICS:,}.")
    if len(set(map(topic_key, topics.values()))) < len(topics):
        raise InputError(f"{table.label} has two columns for one topic among {listed(list(topics.values()))}.")
    if topics or single is None:
        return Probabilities(tuple(topics), tuple(topics.values()), are_weights=not table.has_header)
    return Probabilities((single,), are_weights=not name_key(table.names[single]).startswith("p"))
