"""Which columns of a graph's table are the ends of its arcs, and which way the arcs run."""

import re
from dataclasses import dataclass

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.columns import ExpectedColumns, after_prefix, words
from revmax_spark.inputs.faults import listed, shown
from revmax_spark.inputs.table import Table
from revmax_spark.settings.inputs import GraphOptions

_INFLUENCES = "src|source|from|start|origin|sender|influencer|leader|trustee"
_IS_FOLLOWED = "followee.*|followed|following|follows"
_IS_INFLUENCED = "dst|dest|destination|target|tgt|to|end|receiver|recipient|influenced"
_FOLLOWS = "follower(?!s).*|fan|subscriber|truster|trustor"
_OF_A_USER = (
    r"ids?|name|user(name|id)?|node|vertex|account|person|member|handle|login|screen|col(umn)?|label|friend|of|by"
)


def _side(name: str) -> int:
    """Return 1 if the name speaks of the user who influences, -1 if of the one who follows, and otherwise 0."""
    parts = words(name)
    if {"count", "num", "number", "total"}.intersection(parts):
        return 0
    # In `reply_to` and `learnt_from`, the last word says nothing of influence.
    telling = [word for at, word in enumerate(parts) if not (at and word in ("to", "from"))]
    influences = any(re.fullmatch(f"{_INFLUENCES}|{_IS_FOLLOWED}", word) for word in telling)
    is_influenced = any(re.fullmatch(f"{_IS_INFLUENCED}|{_FOLLOWS}", word) for word in telling)
    return (influences - is_influenced) * (-1 if "by" in parts else 1)


def _speaks_of_following(name: str) -> bool:
    return any(re.fullmatch(f"{_IS_FOLLOWED}|{_FOLLOWS}", word) for word in words(name))


def _are_twins(one: str, other: str) -> bool:
    """Say whether two names differ at most by a number or a letter, as `V1, V2` and `a.name, b.name` do."""
    if one.isdecimal():  # Other numbers than pandas gives are a row that was taken for the header.
        return (one, other) == ("0", "1")
    return all(word.isdigit() or len(word) == 1 for word in set(words(one)) ^ set(words(other)))


def pattern_of(cell: str) -> str:
    """Return a cell with each run of letters as `a` and of digits as 9, so that `u17` and `user3` are alike."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", cell))


class _ArcColumns(ExpectedColumns):
    def could_be_header(self, first: list[str], rest: list[list[str]]) -> bool:
        """Say whether the row `first` looks like a header, such as `node1,node2`, and unlike the ids in `rest`."""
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


@dataclass(frozen=True)
class Banner:
    """What the comments above a graph say about it."""

    format: str = ""
    """The format that the comments name: "Matrix Market", "KONECT", or empty for neither."""
    undirected: bool = False
    unweighted: bool = False


def read_banner(table: Table) -> Banner:
    first = table.preamble[0] if table.preamble else ""
    parts = first.lower().lstrip("%").split() if first.startswith("%") else []
    if parts[:1] == ["matrixmarket"]:
        if "coordinate" not in parts or {"complex", "skew-symmetric", "hermitian"}.intersection(parts):
            raise InputError(
                f"{table.label}: {shown(first)} is not a graph. A Matrix Market graph is `coordinate`, not complex, "
                "and `general` or `symmetric`."
            )
        return Banner("Matrix Market", "symmetric" in parts)
    if len(parts) == 2 and parts[0] in ("sym", "asym", "bip"):
        if parts[0] == "bip":
            raise InputError(f"{table.label} is bipartite (`% bip`): its two columns do not number the same users.")
        return Banner("KONECT", parts[0] == "sym", parts[1] == "unweighted")
    return Banner(
        undirected=any(re.search(r"(?i)\bundirected\b|\bdirected\W+(false|no)\b", line) for line in table.remarks)
    )


def refuse_stated_direction(table: Table, are_certain: bool) -> None:
    """Refuse a comment that seems to say which way the arcs run, in words that we cannot read surely."""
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


@dataclass(frozen=True)
class Ends:
    """The columns of the user who influences and of the user who follows."""

    src: int
    dst: int
    are_certain: bool
    """Whether an option or the header settles who follows whom. If so, a `type` column never reverses an arc."""


def _named_ends(table: Table, expected: ExpectedColumns) -> tuple[int | None, int | None]:
    """Return the positions of the influencer's and the follower's column, judged by name, with None for not found."""
    ends: list[int | None] = []
    for roles, side in ((("src", "followee"), 1), (("dst", "follower"), -1)):
        chosen = [at for role in roles for at in expected.chosen(role, table.names)]
        named = [at for role in roles if (at := expected.find(role, table.names)) is not None]
        sided = [
            at for at, name in enumerate(table.names) if _side(name) == side and at != expected.find("p", table.names)
        ]
        ends.append(next(iter(chosen or named or (sided if len(sided) == 1 else [])), None))
    return ends[0], ends[1]


def _refuse_record_of_follows(table: Table, src: int, dst: int) -> None:
    """Refuse column names such as `account, target` or `from, to, followed_at`, which suggest that src follows dst."""
    first = table.names[src]
    second = table.names[dst]
    has_only_a_target = _side(first) == 0 and "target" in words(second)
    dates_a_follow = first != "src" and any(words(name)[:1] == ["followed"] for name in table.names)
    if has_only_a_target or dates_a_follow:
        raise InputError(
            f"{table.label}: the columns {listed(table.names)} may say that {shown(first)} follows {shown(second)}. "
            f"If so, pass {option('reverse')}. If not, pass {option('columns', {'src': first, 'dst': second})}."
        )


def read_ends(table: Table, expected: ExpectedColumns, options: GraphOptions, undirected: bool) -> Ends:
    """Return the columns of the influencer and the follower, refusing names that do not say which is which."""
    weights = {expected.find("p", table.names), expected.find("type", table.names)}
    columns = [
        at
        for at, name in enumerate(table.names)
        if not table.has_header or (name and at not in weights and not after_prefix(name, "p"))
    ]
    if len(table.names) < 2:
        raise InputError(
            f"{table.label} has one column, as in {shown(table.sample[0][0])}, and a graph needs two: src and dst. If "
            f"an unusual character separates them, pass {option('separator')}. Write one arc a line."
        )
    src, dst = _named_ends(table, expected)
    others = [at for at in columns if at not in (src, dst)]
    if src is None and dst is None:
        names = [table.names[at] for at in others]
        is_a_pair = len(names) > 1 and _are_twins(*names[:2]) and not any(_are_twins(names[0], n) for n in names[2:])
        needs_no_direction = len(names) == 2 and (undirected or options.reverse)
        if not table.has_header or ((is_a_pair or needs_no_direction) and _side(names[0]) == 0):
            src, dst = others[:2]
    elif src is None or dst is None:
        users = [at for at in others if at in expected.namesakes("user", table.names)] or others
        if len(users) == 1 and (
            not table.has_header or any(re.fullmatch(_OF_A_USER, word) for word in words(table.names[users[0]]))
        ):
            src, dst = (users[0], dst) if src is None else (src, users[0])
    if src is None or dst is None or src == dst:
        raise InputError(
            f"{table.label}: which of the columns {listed(list(map(table.title, range(len(table.names)))))} are src "
            f"and dst? Say who influences whom with {option('columns', {'src': 'NAME', 'dst': 'NAME'})}, or give their "
            "positions. A matrix or an adjacency list must be written as one arc a line."
        )
    is_renamed = bool({"src", "dst"} & expected.renames.keys())
    says_who_follows = bool({"follower", "followee"} & expected.renames.keys()) or (
        not is_renamed and any(_speaks_of_following(table.names[at]) for at in (src, dst))
    )
    if options.reverse and says_who_follows and dst > src:
        raise InputError(
            f"{table.label}: {option('reverse')} says that the follower comes first, but the header does not. Drop it."
        )
    if options.reverse and not says_who_follows:
        src, dst = dst, src
    are_certain = is_renamed or says_who_follows or options.reverse
    if not are_certain and not undirected and expected.find("type", table.names) is None:
        _refuse_record_of_follows(table, src, dst)
    return Ends(src, dst, are_certain)
