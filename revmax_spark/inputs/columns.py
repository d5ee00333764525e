"""Recognising columns by the names that people give them."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from revmax_spark.errors import InputError, suggestion
from revmax_spark.inputs.column_words import words
from revmax_spark.inputs.faults import Faults, listed, shown
from revmax_spark.inputs.table import Table
from revmax_spark.inputs.values.currencies import without_currency

# For each of our columns: other usual names, then names that count only if no better one is there.
_OTHER_NAMES = {
    "src": ("source from influencer sender", ""),
    "dst": ("target to dest destination tgt influenced receiver recipient", ""),
    "follower": ("fan subscriber truster trustor", ""),
    "followee": ("followed follows following leader trustee", ""),
    "p": ("prob probability proba influenceprobability", "weight w influence"),
    "advertiser": ("advertisername", "ad campaign campaignname brand client"),
    "budget": ("totalbudget budgets", ""),
    "cpe": ("costperengagement", ""),
    "max_seeds": ("maximumseeds seedlimit", ""),
    "nights_left": ("", ""),
    "rival_group": ("", ""),
    "shown_to": ("", ""),
    "pays_for": ("", ""),
    "ends": ("", ""),
    "starts": ("", ""),
    "audience": ("audiencename", "segment segmentname"),
    "acceptance": ("acceptancerate acceptanceprobability", "chance probability"),
    "user": ("username users seed node influencer", "id"),
    "spread": ("spreads", "influence"),
    "incentive": ("incentives cost price fee", ""),
    "rank": ("", ""),
    "night": ("", "date"),
    "item": ("product", ""),
    "time": ("timestamp", "datetime engagedat eventtime eventtimestamp"),
    "topic": ("category", ""),
}
_HINTS = {
    "rival_group": r"\b(rival|competitor)s?\b",
    "nights_left": r"\bnights?\b",
    "shown_to": r"^((target )?audiences?( name| id)?|targeting|shown?( only)?( to)?|visible to)$",
    "pays_for": r"^(pay|pays|paid|billed|billable) (for|audience)$",
    "ends": r"^(campaign |flight )?(end|ends|ended|stop)( (at|on|date|time))*$",
}
"""Names that may mean one of our optional columns, though not surely enough to read it."""
_SHORT = ("ends", "time")
"""Too many harmless names, such as `spends` and `timer`, are a letter or two from these to be refused as slips."""
_ODD_MARKS = "~^:\x02\x03\x1c\x1d\x1e\xa6\xa7\xfe"
_ID_SUFFIXES = ("", "id", "node", "nodeid", "user", "userid")


def name_key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def topic_key(topic: str) -> str:
    """Topics match whatever their case and spacing, but `c` and `c++` stay apart."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", topic).casefold())


def after_prefix(name: str, prefix: str) -> str | None:
    """The topic in a name such as `p_sports` or `Topic Sports`."""
    found = re.fullmatch(rf"{prefix}(?:[\s_:.-]+(.+)|(\d+))", name.strip(), re.IGNORECASE | re.DOTALL)
    return (found[1] or found[2]) if found else None


def _hints_at(role: str, name: str) -> bool:
    spelt_out = role not in _SHORT and set(words(role)) <= set(words(name))
    return spelt_out or (role in _HINTS and re.search(_HINTS[role], " ".join(words(name))) is not None)


def parse_renames(option: str | None) -> dict[str, str]:
    renames: dict[str, str] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", option) if option else []:
        ours, equals, theirs = (part.strip() for part in pair.partition("="))
        if not (equals and theirs):
            raise InputError(f"--columns takes pairs such as src=Author,dst=Reader, not {shown(pair)}.")
        if ours not in _OTHER_NAMES:
            raise InputError(f"--columns: we have no column called {shown(ours)}.{suggestion(ours, _OTHER_NAMES)}")
        if renames.setdefault(ours, theirs) != theirs:
            raise InputError(f"--columns gives {ours} twice, as {listed([renames[ours], theirs])}. Keep one.")
    return renames


@dataclass(frozen=True)
class ExpectedColumns:
    """The columns that a kind of table has."""

    option: str
    """The option that gives the table, without its dashes."""
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    renames: dict[str, str] = field(default_factory=dict)

    def renamed(self, option: str | None) -> "ExpectedColumns":
        ours = self.required + self.optional
        return replace(self, renames={role: name for role, name in parse_renames(option).items() if role in ours})

    def candidates(self, role: str, names: Sequence[str]) -> list[int]:
        """The positions of the columns with the best claim to be `role`."""
        if given := self.renames.get(role):
            exact = [at for at, name in enumerate(names) if name == given]
            if found := exact or [at for at, name in enumerate(names) if name and name_key(name) == name_key(given)]:
                return found
        taken = {name_key(name) for name in self.renames.values()}
        keys = [name_key(without_currency(name)) if name_key(name) not in taken else "" for name in names]
        usual, weak = (known.split() for known in _OTHER_NAMES[role])
        last = ["name"] if role == self.required[0] and role in ("advertiser", "user") else []
        last += ["date"] if role == "time" and role in self.required else []  # In a feed, a date is the night.
        for known in ([name_key(role)], usual, weak, last):
            for suffixes in (("",), _ID_SUFFIXES):
                spellings = {word + suffix for word in known for suffix in suffixes}
                if found := [at for at, key in enumerate(keys) if key in spellings]:
                    return found
        return []

    def recognised(self, cells: Sequence[str]) -> int:
        """How many of these cells name one of our columns."""
        return len({at for role in self.required + self.optional for at in self.candidates(role, cells)[:1]})

    def position(self, role: str, table: Table) -> int | None:
        """The graph's columns can be given by their positions, from 1, unless the number is a column's name."""
        given = self.renames.get(role, "")
        if self.option != "graph" or not re.fullmatch(r"[1-9][0-9]{0,3}", given) or given in table.names:
            return None
        return int(given) - 1 if int(given) <= len(table.names) else None

    def find(self, table: Table, role: str) -> int | None:
        if (at := self.position(role, table)) is not None:
            return at
        found = self.candidates(role, table.names)
        if len(found) > 1:
            names = [table.names[at] for at in found]
            choice = "POSITION" if self.option == "graph" else "NAME" if len(set(names)) == len(names) else None
            raise InputError(
                f"{table.label}: the columns {listed(names)} could each be `{role}`. Remove or rename all but one"
                + (f", or choose with --columns {role}={choice}." if choice else ".")
            )
        return found[0] if found else None

    def _absence(self, table: Table, role: str, others: list[str]) -> str | None:
        """Why the table cannot do without this column, if it cannot."""
        lacks, wanted = (
            f"{table.label} has no column `{role}`",
            {name_key(role), name_key(self.renames.get(role, role))},
        )
        close = [name for name in others if difflib.get_close_matches(name_key(name), wanted, 1, 0.8)]
        if close and (role in self.required or role not in _SHORT):
            return f"{lacks}. Did you mean {shown(close[0])}? Rename that column, or pass --columns {role}=NAME."
        cells = table.sampled(0) if len(table.names) == 1 < len(self.required) else []
        if role in self.required and cells and (marks := set.intersection(*map(set, cells)) & set(_ODD_MARKS)):
            return f"{table.label} has one column. If {shown(min(marks))} separates its values, write commas instead."
        if role in self.required and not table.has_header:
            example = (self.required + self.optional)[: max(len(table.names), len(self.required))]
            return f"{lacks}. It has no header line. Add one, such as {','.join(example)}."
        if role in self.required:
            return f"{lacks}. Its columns are {listed(table.names)}. Name it so, or pass --columns {role}=NAME."
        if alike := [name for name in others if _hints_at(role, name)]:
            table.warnings.append(f"did not use {shown(alike[0])}. If it is `{role}`, pass --columns {role}=NAME")
        return None

    def locate(self, table: Table) -> dict[str, int]:
        """The position of each of our columns that the table has. It must have those that are required."""
        found = {role: at for role in self.required + self.optional if (at := self.find(table, role)) is not None}
        others = [name for at, name in enumerate(table.names) if name and at not in found.values()]
        others = [name for name in others if name_key(name) not in table.harmless]
        faults, roles = Faults(), dict[int, str]()
        for role in self.required + self.optional:
            if role not in found and (absence := self._absence(table, role, others)):
                faults.add(absence)
            elif role in found and (other := roles.setdefault(found[role], role)) != role:
                faults.add(f"--columns makes {shown(table.title(found[role]))} both `{other}` and `{role}`. Keep one.")
        faults.raise_any()
        return found
