"""Finding the src and dst columns of a graph's table, and the direction of its arcs, from its header and comments."""

import re

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, is_among, words
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.table import Table

_INFLUENCES = "src|source|from|start|origin|sender|influencer|leader|trustee"
_IS_FOLLOWED = "followee.*|followed|following|follows"
_IS_INFLUENCED = "dst|dest|destination|target|tgt|to|end|receiver|recipient|influenced"
_FOLLOWS = "follower(?!s).*|fan|subscriber|truster|trustor"
_OF_A_USER = (
    r"ids?|name|user(name|id)?|node|vertex|account|person|member|handle|login|screen|col(umn)?|label|friend|of|by"
)


def _side(name: str) -> int:
    """Guess a column's role from its name: 1 for the influencer (`source`), -1 for the follower (`fan`), else 0."""
    parts = words(name)
    if {"count", "num", "number", "total"}.intersection(parts):
        return 0
    # In `reply_to` and `learnt_from`, the last word says nothing of influence.
    telling = [word for at, word in enumerate(parts) if not (at and word in ("to", "from"))]
    influences = any(re.fullmatch(f"{_INFLUENCES}|{_IS_FOLLOWED}", word) for word in telling)
    is_influenced = any(re.fullmatch(f"{_IS_INFLUENCED}|{_FOLLOWS}", word) for word in telling)
    return (influences - is_influenced) * (-1 if "by" in parts else 1)


def _are_twins(one: str, other: str) -> bool:
    """Say whether two column names differ only in a number or a letter, like `V1` and `V2`, or `a.id` and `b.id`."""
    if one.isdecimal():  # pandas numbers unnamed columns 0 and 1. Other numbers are a row, not a header.
        return (one, other) == ("0", "1")
    return all(word.isdigit() or len(word) == 1 for word in set(words(one)) ^ set(words(other)))


def pattern_of(cell: str) -> str:
    """Replace each run of letters with `a` and each run of digits with `9`, so `u17` and `user3` both give `a9`."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", cell))


class _ArcColumns(ExpectedColumns):
    def could_be_header(self, first: list[str], rest: list[list[str]]) -> bool:
        """Say whether the row `first` looks like column names (`node1,node2`) and unlike the ids in the rows `rest`."""
        names = first[:2]
        below = {cell for row in rest if row != first for cell in row[:2]}
        if len(names) < 2 or not all(map(words, names)) or below.intersection(names):
            return False
        if any("9" in pattern_of(name) and pattern_of(name) in map(pattern_of, below) for name in names):
            return False
        vocabulary = f"{_INFLUENCES}|{_IS_FOLLOWED}|{_IS_INFLUENCED}|{_FOLLOWS}|{_OF_A_USER}"
        parts = [word for name in names for word in words(name)]
        others = [word for word in parts if not re.fullmatch(vocabulary, word)]
        if not rest:
            return sorted(map(_side, names)) == [-1, 1]
        is_numbered = re.fullmatch(r"(\D+)(0 \1[1]|1 \1[2])", " ".join(names)) is not None
        return is_numbered or (len(others) < len(parts) and all(len(word) == 1 for word in others))


GRAPH = _ArcColumns(
    "graph",
    ("src", "dst"),
    ("follower", "followee", "p", "type"),
    labels=r"key|colou?r|edge id|(unix )?(time|timestamp|date|datetime|ts|day|dt|year)|since|followed (at|on|since)",
    sound_statuses="accepted|approved|active|confirmed|following|ok|valid",
)


def read_banner(table: Table) -> tuple[str, bool]:
    """Return the graph file's format ("Matrix Market", "KONECT" or "") and whether its comments call it undirected."""
    first = "".join(table.preamble[:1])
    parts = first.lower().lstrip("%").split() if first.startswith("%") else []
    if parts[:1] == ["matrixmarket"]:
        if "coordinate" not in parts or {"complex", "skew-symmetric", "hermitian"}.intersection(parts):
            needed = "It must be `coordinate`, not complex, and `general` or `symmetric`."
            raise InputError(f"{table.label}: the matrix {shown(first)} is not a graph. {needed}")
        return "Matrix Market", "symmetric" in parts
    if len(parts) == 2 and parts[0] in ("sym", "asym", "bip"):
        if parts[0] == "bip":
            raise InputError(f"{table.label} is bipartite (`% bip`): its two columns do not number the same users.")
        return "KONECT", parts[0] == "sym"
    return "", any(re.search(r"(?i)\bundirected\b|\bdirected\W+(false|no)\b", line) for line in table.remarks)


def refuse_matrix(table: Table) -> None:
    """Refuse a table that looks like an adjacency matrix: its diagonal is all zeros, with or without row labels."""
    for margin in (0, 1):
        diagonal = ["".join(row[at + margin : at + margin + 1]) for at, row in enumerate(table.sample)]
        if len(diagonal) > 2 and all(re.fullmatch(r"0([.,]0*)?(e\+00)?", cell) for cell in diagonal):
            raise InputError(f"{table.label} looks like an adjacency matrix. Write one arc a line, as src,dst.")


def refuse_stated_direction(table: Table, are_certain: bool) -> None:
    """Refuse a graph file whose comments suggest that arcs go both ways, or that the first user follows the second.

    The second check is skipped if `are_certain`, which means that an option or the header gives the direction.
    """
    for line in table.remarks:
        if re.search(r"(?i)\b(symmetric|mutual|reciprocal|bi-?directional|both (ways|directions))\b", line):
            raise InputError(
                f"{table.label}: {shown(line)} may say that each line is two arcs. If so, pass {option('undirected')}. "
                "If not, delete that comment."
            )
        if not are_certain and re.search(r"(?i)\w follows \w|follower\W+(to )?followe[de]", line):
            raise InputError(
                f"{table.label}: {shown(line)} may say that the first user follows the second. If so, pass "
                f"{option('reverse')}. If not, pass {option('columns', {'src': 1, 'dst': 2})}."
            )


def _named_end(table: Table, expected: ExpectedColumns, roles: tuple[str, str], side: int) -> int | None:
    """Return the position of the src column (`side` 1) or the dst column (`side` -1), or None if it is unclear.

    `roles` has that column's two standard names, such as ("src", "followee"). The option `columns` decides first, then
    a header that matches a role, then the only header for which `_side` gives `side`.
    """
    chosen = [at for role in roles for at in expected.chosen(role, table.names)]
    named = [at for role in roles if (at := expected.find(role, table.names)) is not None]
    sided = [at for at, name in enumerate(table.names) if _side(name) == side and at != expected.find("p", table.names)]
    return next(iter(chosen or named or (sided if len(sided) == 1 else [])), None)


def _ends(table: Table, expected: ExpectedColumns, needs_no_direction: bool) -> tuple[int, int]:
    """Return the positions of the src and dst columns, found by name or else by order. Refuse an ambiguous header.

    `needs_no_direction` means that the graph is undirected or `reverse` was passed, so two vague names are accepted.
    """
    names = table.names
    src = _named_end(table, expected, ("src", "followee"), 1)
    dst = _named_end(table, expected, ("dst", "follower"), -1)
    taken = (src, dst, expected.find("p", names), expected.find("type", names))
    others = [at for at, name in enumerate(names) if at not in taken and not after_prefix(name, "p")]
    others = [at for at in others if names[at] or not table.has_header]
    if src is None and dst is None and len(others) > 1:
        twins = [at for at in others[1:] if _are_twins(names[others[0]], names[at])]
        is_a_pair = twins == others[1:2] or (len(others) == 2 and needs_no_direction)
        if not table.has_header or (is_a_pair and _side(names[others[0]]) == 0):
            src, dst = others[:2]
    elif (src is None) != (dst is None):
        users = [at for at in others if at in expected.namesakes("user", names)] or others
        if len(users) == 1 and (not table.has_header or is_among(rf".*\b({_OF_A_USER})\b.*", names[users[0]])):
            src, dst = (users[0], dst) if src is None else (src, users[0])
    if src is None or dst is None or src == dst:
        raise InputError(
            f"{table.label}: which of the columns {listed(list(map(table.title, range(len(names)))))} are src and "
            f"dst? Say who influences whom with {option('columns', {'src': 'NAME', 'dst': 'NAME'})}, or give their "
            "positions. A matrix or an adjacency list must be written as one arc a line."
        )
    return src, dst


def read_ends(table: Table, expected: ExpectedColumns, reverse: bool, undirected: bool) -> tuple[int, int, bool]:
    """Return (src column's position, dst column's position, whether an option or the header states the direction)."""
    if len(table.names) < 2:
        raise InputError(
            f"{table.label} has one column, as in {shown(table.sample[0][0])}, and a graph needs two: src and dst. If "
            f"an unusual character separates them, pass {option('separator')}. Write one arc a line."
        )
    src, dst = _ends(table, expected, undirected or reverse)
    first = table.names[src]
    second = table.names[dst]
    is_renamed = bool({"src", "dst"} & expected.renames.keys())
    speaks_of_following = is_among(rf".*\b({_IS_FOLLOWED}|{_FOLLOWS})\b.*", f"{first} {second}")
    if {"follower", "followee"} & expected.renames.keys() or (speaks_of_following and not is_renamed):
        if reverse and dst > src:
            raise InputError(f"{table.label}: {option('reverse')} says that the follower comes first, but it does not.")
        return src, dst, True
    if reverse or is_renamed:
        return (dst, src, True) if reverse else (src, dst, True)
    # Names such as `account, target` or `from, to, followed_at` suggest a record of who follows whom.
    has_only_a_target = _side(first) == 0 and "target" in words(second)
    dates_a_follow = first != "src" and any(words(name)[:1] == ["followed"] for name in table.names)
    if (has_only_a_target or dates_a_follow) and not undirected and expected.find("type", table.names) is None:
        raise InputError(
            f"{table.label}: the columns {listed(table.names)} may say that {shown(first)} follows {shown(second)}. "
            f"If so, pass {option('reverse')}. If not, pass {option('columns', {'src': first, 'dst': second})}."
        )
    return src, dst, False
