"""Recognising our columns by the names that people give them.

A *role* is our own name for a column that we read, such as `budget`.
"""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import Self

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.inputs.faults import listed, refuse, shown
from revmax_spark.inputs.table import Table
from revmax_spark.inputs.values.currencies import without_currency
from revmax_spark.settings.inputs import Condition, TableOptions

ROLES = {
    "src": ("id", "source from influencer sender"),
    "dst": ("id", "target to dest destination tgt influenced receiver recipient"),
    "follower": ("id", "fan subscriber truster trustor"),
    "followee": ("id", "followed follows following leader trustee"),
    "p": ("share", "prob probability proba influenceprobability weight w influence"),
    "type": ("word", "edgetype relation relationship relationshiptype label kind"),
    "advertiser": ("id", "advertisername ad campaign campaignname brand client"),
    "budget": ("money", "totalbudget lifetimebudget campaignbudget budgets"),
    "cpe": ("money", "costperengagement"),
    "max_seeds": ("number", "maximumseeds seedlimit"),
    "nights_left": ("number", ""),
    "rival_group": ("name", ""),
    "shown_to": ("name", ""),
    "pays_for": ("name", ""),
    "starts": ("time", "start startdate starttime startsat"),
    "ends": ("time", "end enddate endtime endsat"),
    "status": ("word", "campaignstatus"),
    "currency": ("word", "currencycode ccy budgetcurrency"),
    "audience": ("id", "audiencename segment segmentname"),
    "acceptance": ("share", "acceptancerate acceptanceprobability chance probability"),
    "user": ("id", "username users seed node influencer"),
    "spread": ("number", "spreads influence"),
    "incentive": ("money", "incentives fee"),
    "rank": ("number", ""),
    "night": ("time", "date day dt"),
    "item": ("id", "product"),
    "time": ("time", "timestamp datetime engagedat eventtime eventtimestamp createdat"),
    "topic": ("name", "category"),
}
"""Each role, with the kind of value that it holds and the other names under which it is read."""
_LAST_RESORTS = {"user": ("id", "name"), "advertiser": ("name",), "time": ("date",)}
"""Vague names for a role, which are tried only if the role is required and no other column fits it."""
_ID_SUFFIXES = ("", "id", "node", "nodeid", "user", "userid")


def words(name: str) -> list[str]:
    """Split a name into lower-case words and numbers: `followerID_2` gives follower, id, 2."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"\d+|[^\W\d_]+", apart.casefold())


def is_among(pattern: str, text: str) -> bool:
    """Say whether the regex `pattern` matches all of `text`, once that is lower-case words joined by spaces."""
    return re.fullmatch(pattern, " ".join(words(text))) is not None


def name_key(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)  # The search for a header asks about each cell once for every role.
def _role_key(name: str) -> str:
    return name_key(re.sub(r"(?i)[\s_(\[]+(utc|gmt)[)\]]?$", "", without_currency(name)))


@cache
def _spellings(role: str, more_names: str) -> dict[str, int]:
    """Map each column name accepted for `role`, normalised by `name_key`, to its rank. Rank 0 is preferred."""
    known = [name_key(role), *ROLES[role][1].split(), *more_names.split()]
    keys = dict.fromkeys(word + suffix for word in known for suffix in _ID_SUFFIXES)
    return {key: rank for rank, key in enumerate(keys)}


def topic_key(topic: str) -> str:
    """Return a topic in lower case without spaces, `_` or `-`. Other symbols stay, so `c` and `c++` differ."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", topic).casefold())


def after_prefix(name: str, prefix: str) -> str | None:
    """Return the topic after the prefix in a name such as `p_sports` or `Topic Sports`, or None."""
    match = re.fullmatch(rf"{prefix}(?:[\s_:.-]+(.+)|(\d+))", name.strip(), re.IGNORECASE | re.DOTALL)
    return (match[1] or match[2]) if match else None


def parse_renames(text: str | None) -> dict[str, str]:
    """Parse the option `columns`, such as `src=Author,dst=Reader`, into the user's column name for each role."""
    renames: dict[str, str] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text) if text else []:
        role, _, name = (part.strip() for part in pair.partition("="))
        if not name:
            raise InputError(f"{option('columns')} takes pairs such as src=Author,dst=Reader, not {shown(pair)}.")
        if role not in ROLES:
            raise InputError(f"{option('columns')}: we have no column called {shown(role)}.{suggestion(role, ROLES)}")
        if renames.setdefault(role, name) != name:
            raise InputError(f"{option('columns')} gives {role} twice, as {listed([renames[role], name])}. Keep one.")
    return renames


@dataclass(frozen=True)
class ExpectedColumns:
    """A description of the columns that one kind of table has, with the user's options about those columns."""

    option: str
    """The name of the option that gives the table."""
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    """The roles that a table may lack, and whose cells may be blank."""
    more_names: Mapping[str, str] = field(default_factory=dict)
    """For each role, further accepted names, separated by spaces. They would be unsafe in another kind of table."""
    labels: str = "(?!)"
    """A pattern for the names of unread columns that are known to be harmless in this kind of table."""
    sound_statuses: str = "approved|paid|ok|active|valid|confirmed|billable|completed?|success(ful)?|settled"
    """A regex for the values of a status column that mean that the row counts."""
    void_statuses: str = (
        "reversed|refunded|rejected|declined|denied|cancell?ed|void(ed)?|invalid|failed|fraud(ulent)?|chargeback|"
        "duplicate|deleted|removed|pending"
    )
    """A regex for the values of a status column that mean that the row does not count."""
    options: TableOptions = field(default_factory=TableOptions.model_construct)
    renames: Mapping[str, str] = field(default_factory=dict)

    @property
    def roles(self) -> tuple[str, ...]:
        return self.required + self.optional

    def given(self, options: TableOptions) -> Self:
        """Return a copy that also holds the user's options, and the column names that the option `columns` gives."""
        renames = {role: name for role, name in parse_renames(options.columns).items() if role in self.roles}
        return replace(self, options=options, renames=renames)

    @property
    def conditions(self) -> list[Condition]:
        return [rule for rule in map(Condition.parse, self.options.where) if rule.table == self.option]

    def is_sound(self, status: str) -> bool:
        return is_among(self.sound_statuses, status)

    def is_void(self, status: str) -> bool:
        return is_among(self.void_statuses, status)

    def is_acknowledged(self, name: str, position: int) -> bool:
        """Say whether the option `harmless` lists this column, by its name or by its number, `position + 1`."""
        keys = {name_key(entry.removeprefix(f"{self.option}.")) for entry in self.options.harmless} - {""}
        return name_key(name) in keys or f"{self.option}.{position + 1}" in self.options.harmless

    def chosen(self, role: str, names: Sequence[str]) -> list[int]:
        """Return the positions in the header `names` that the option `columns` assigns to `role`, or [] if none.

        The option gives a column's name or, for the graph's table only, a position that counts from 1.
        """
        if (wanted := self.renames.get(role)) is None:
            return []
        positions = [at for at, name in enumerate(names) if name == wanted]
        positions = positions or [at for at, name in enumerate(names) if name and name_key(name) == name_key(wanted)]
        if not positions and self.option == "graph":
            return [at for at in range(len(names)) if str(at + 1) == wanted]
        return positions

    def namesakes(self, role: str, names: Sequence[str]) -> list[int]:
        """Return the positions in the header `names` of all accepted names for `role`, the preferred name first."""
        ranks = _spellings(role, self.more_names.get(role, ""))
        return [
            at for _, at in sorted((ranks[key], at) for at, key in enumerate(map(_role_key, names)) if key in ranks)
        ]

    def find(self, role: str, names: Sequence[str]) -> int | None:
        """Return the position in `names` of the column that best fits the role, or None if none does.

        If several fit, `column_rule.Rows` checks the others later.
        """
        if chosen := self.chosen(role, names):
            return chosen[0]
        taken = {at for other in self.renames for at in self.chosen(other, names)}
        free = [at for at in self.namesakes(role, names) if at not in taken]
        positions = [at for at in free if not self.is_acknowledged(names[at], at)]
        if not positions and role in self.required:
            vague = _LAST_RESORTS.get(role, ()) if role in (self.required[0], "time") else ()
            positions = free or [at for word in vague for at, name in enumerate(names) if name_key(name) == word]
        return positions[0] if positions else None

    def recognised(self, cells: Sequence[str]) -> int:
        """Count the expected columns whose names are among a line's `cells`. A high count suggests a header line."""
        positions = {self.find(role, cells) for role in self.roles}
        return sum(at is not None and str(at + 1) not in self.renames.values() for at in positions)

    def could_be_header(self, first: list[str], rest: list[list[str]]) -> bool:
        """Say whether the row `first` may be a header: it has several cells, a known column name, and rows below."""
        return bool(rest) and len(first) > 1 and self.recognised(first) > 0

    def locate(self, table: Table) -> dict[str, int]:
        """Return each role's position in the table. A table without a header must have exactly the required columns."""
        if not table.has_header:
            if len(table.names) not in (0, len(self.required)):
                example = ",".join(self.roles[: max(len(table.names), len(self.required))])
                raise InputError(f"{table.label} has no header line that we know. Add one, such as {example}.")
            return {role: at for at, role in enumerate(self.required)}
        positions = {role: at for role in self.roles if (at := self.find(role, table.names)) is not None}
        if missing := [role for role in self.required if role not in positions]:
            raise InputError(
                f"{table.label} has no column `{'` or `'.join(missing)}`. Its columns are {listed(table.names)}. "
                f"Rename yours, or pass {option('columns', dict.fromkeys(missing, 'NAME'))}."
            )
        if len(set(positions.values())) < len(positions):
            raise InputError(f"{option('columns')} gives one column of {table.label} two meanings. Keep one.")
        return positions


def check_renames(tables: Sequence[tuple[Table, ExpectedColumns]]) -> None:
    """Refuse an entry of the option `columns`, such as `user=Member`, if no table that needs it has that column."""
    problems = []
    renames = {role: name for _, expected in tables for role, name in expected.renames.items()}
    for role, name in renames.items():
        concerned = [(table, expected) for table, expected in tables if role in expected.roles and table.names]
        if concerned and not any(expected.chosen(role, table.names) for table, expected in concerned):
            names = {other.lower(): other for table, _ in concerned for other in table.names if other}
            nearest = difflib.get_close_matches(name.lower(), names, 1)
            hint = f" Did you mean {shown(names[nearest[0]])}?" if nearest else ""
            labels = " or ".join(table.label for table, _ in concerned)
            present = f"The columns are {listed(list(names.values()))}." if names else "Add a header line."
            problems.append(
                f"There is no column {shown(name)} in {labels}, for {option('columns', {role: name})}.{hint} {present}"
            )
    refuse(problems)
