"""What only the whole graph can tell about its first row and its ids."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError
from revmax_spark.inputs.column_words import are_twins, is_column_word, words
from revmax_spark.inputs.evidence import STRONG, WEAK, column, header_signs, judge, other_rows
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.table import Table, is_text, matches
from revmax_spark.inputs.values.ids import MISSING, NO_VALUE, NOBODY, UUID, as_integers, plain_uuids
from revmax_spark.model.graph import Graph

_INTEGER = r"^-?[0-9]+$"
_MARKED = r"^(#|%|//)[^ ]"
_ODD_IDS = {
    f"{MISSING}|{NOBODY}": "may stand for nobody. If so, remove the lines that have it",
    r"^-?[0-9]*[.,][0-9]+$": "was read as text. Check that it is an id, and write whole ids as plain digits",
    r"""^(=".*"|b?'.*')$""": "was read with its wrapping. Export the ids plainly",
    r'^[^"]*[^ "]" .*"$': "has quotes that do not pair. Double a quote that is part of a value",
}
_MANY_INTEGERS = 100


def _numbers(graph: Graph, cells: list[str]) -> list[int]:
    """The users that these cells name."""
    texts = [pa.array([cell], pa.large_string()) for cell in cells]
    ids = texts if is_text(graph.ids) else map(as_integers, texts)
    return [at for one in ids if one is not None and (at := pc.index(graph.ids, one[0]).as_py()) >= 0]


def names_in_graph(table: Table, ends: tuple[int, int], graph: Graph) -> int:
    """How many of the header's two names are users too."""
    return len(_numbers(graph, [table.names[at] for at in ends])) if table.has_header and is_text(graph.ids) else 0


def check_guessed_header(table: Table, ends: tuple[int, int], graph: Graph) -> None:
    """Warn of a first row that was taken for the header, though one of its names could be any user's."""
    names = [table.names[at] for at in ends]
    telling = are_twins(*names) or all(any(map(is_column_word, words(name))) for name in names)
    doubt = f"took the first row, {listed(names)}, for the header"
    judge(table, WEAK * (is_text(graph.ids) and not telling), doubt, "Pass --no-header if it is an arc, or --header.")


def check_first_row(table: Table, graph: Graph) -> None:
    """Warn of a first row that was kept as an arc, though it has nothing to do with the rest."""
    first, rest = table.sample[0], other_rows(table.sample[0], table.sample)
    below = column(rest, 0) + column(rest, 1)
    if not rest or set(first[:2]) & set(below) or not (is_text(graph.ids) or first[:2] == ["0", "1"]):
        return
    pair = _numbers(graph, first[:2])
    if len(pair) < 2:
        return
    inward = np.concatenate([graph.sources[graph.offsets[user] : graph.offsets[user + 1]] for user in pair])
    if not np.isin(inward, pair).all() or np.isin(graph.sources, pair).sum() > len(inward):
        return
    connected = len(set(below)) < len(below) or table.sample_is_cut
    unusual = is_text(graph.ids) or not _numbers(graph, ["2"])
    doubt = f"kept the first row, {listed(first[:2])}, as an arc, though neither id occurs again"
    signs = WEAK * (unusual and (connected or header_signs(first, rest) > 0))
    judge(table, signs, doubt, "Pass --header if it names the columns, or --no-header.")


def _check_among_integers(table: Table, others: pa.Array, ids: pa.Array) -> None:
    integers = ids.filter(pa.array(matches(ids, _INTEGER)))
    plain = len(ids) > _MANY_INTEGERS or (len(integers) > len(others) and as_integers(integers) is not None)
    if plain and matches(others, MISSING).all():
        doubt = f"the ids are integers except for {listed(others.to_pylist())}, which marks a missing id"
        judge(table, STRONG, doubt, "Remove those lines.")
    if len(others) <= len(ids) // 4:
        doubt = f"all ids but {len(others):,} are integers: {listed(others[:6].to_pylist(), 5)}"
        judge(table, WEAK, doubt, "If these are no users, remove their lines.")


def _twins(ids: pa.Array, keys: pa.Array) -> tuple[str, str] | None:
    """How many sets of ids share a key, and the first of them."""
    if keys.equals(ids):
        return None
    counts = pc.value_counts(keys)
    if not len(twice := counts.field("values").filter(pc.greater(counts.field("counts"), 1))):
        return None
    return counted(len(twice), "set"), listed(ids.filter(pc.equal(keys, twice[0])).to_pylist())


def _check_twins(table: Table, ids: pa.Array) -> None:
    lower = pc.utf8_lower(ids)
    mixed = not lower.equals(ids) or pc.min(lengths := pc.binary_length(ids)) != pc.max(lengths)
    uuids = ids.filter(pc.match_substring_regex(ids, UUID)) if mixed else ids[:0]
    if twins := _twins(uuids, plain_uuids(uuids)):
        doubt = f"kept apart {twins[0]} of ids that spell one UUID, {twins[1]}, so that user counts twice"
        judge(table, WEAK, doubt, "Write all ids alike.")
    elif twins := _twins(ids, lower):
        table.remarks.append(f"kept apart {twins[0]} of ids that differ only by case: {twins[1]}")


def check_ids(table: Table, ids: pa.Array) -> None:
    """Look among the distinct ids, ascending, for those that are no users."""
    if not is_text(ids):
        if ids[0].as_py() == -1:  # The ids ascend, so all others are 0 or more.
            judge(table, WEAK, "the id -1, the only negative one, may stand for nobody", "If so, remove its lines.")
        return
    if len(marks := ids.filter(pc.is_in(ids, value_set=pa.array(NO_VALUE, ids.type)))):
        raise InputError(
            f"{table.label}: {shown(marks[0].as_py())} marks a missing id, and is not a user. "
            "Remove the lines that have it, or rename the user if there is one."
        )
    others = ids.filter(pa.array(~matches(ids, _INTEGER)))
    if 0 < len(others) < len(ids) and len(others) <= len(ids) // 2:
        _check_among_integers(table, others, ids)
    patterns = _ODD_IDS | (
        {_MARKED: "was read as a user. A comment needs a space after its mark"} if table.head else {}
    )
    odd = others.filter(pc.match_substring_regex(others, "|".join(f"(?:{pattern})" for pattern in patterns)))
    for pattern, doubt in patterns.items():
        found = odd.filter(pc.match_substring_regex(odd, pattern))
        if len(found) and (pattern != _MARKED or len(found) <= len(ids) // 4):
            more = f" (and {len(found) - 1:,} more)" * (len(found) > 1)
            table.warnings.append(f"the id {shown(found[0].as_py())}{more} {doubt}")
    _check_twins(table, others)
