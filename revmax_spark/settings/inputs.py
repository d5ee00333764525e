"""Options that say how to read the inputs."""

import contextlib
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator

from revmax_spark.settings.base import Moment, Options, Renames, Source, setting

_TABLES = (
    "graph|advertisers|spreads|costs|exclude|committed|allocation|delivered|declined|acceptance|audiences|actions"
    "|prospects|seeds|topic_weights"
)
_CONDITION = re.compile(rf"\s*({_TABLES})\.([^=]*?[^=!\s])\s*(!?)==?(.*)", re.DOTALL)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "bar": "|", "Ctrl-A": "\x01"}


@dataclass(frozen=True)
class Condition:
    """A row filter from `--where`: keep the rows of `table` whose `column` is in `values` (not in, if `negated`)."""

    table: str
    column: str
    negated: bool
    values: list[str]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        if not (match := _CONDITION.fullmatch(text)):
            raise ValueError(
                "a condition names a table's option, a column and values, as in delivered.status=approved|paid or "
                "graph.deleted=false"
            )
        return cls(match[1], match[2], bool(match[3]), match[4].split("|"))


def _encodings(text: str | None) -> dict[str, str]:
    """Parse `--encoding` into {table name: encoding}. An entry that names no table is the default, under the key ''."""
    entries = (entry.strip().rpartition("=") for entry in text.split(",")) if text else ()
    return {table: encoding for table, _, encoding in entries}


class TableOptions(Options):
    """The options that apply to reading any table."""

    columns: Renames = setting(
        None, description="Your tables' names for our columns, such as `src=Author,dst=Reader,budget=Spend`."
    )
    encoding: str | None = setting(
        None,
        description="The encoding of text files without a byte-order mark: `cp1252`, or for one table "
        "`advertisers=cp1252`. Default: UTF-8.",
    )
    sheet: str | None = setting(None, description="The sheet to read where several in a workbook would fit.")
    where: list[str] = setting(
        [],
        description="Keep only a table's rows that have, or lack, certain values: `delivered.status=approved|paid` "
        "or `graph.deleted=false`.",
    )
    harmless: list[str] = setting(
        [],
        description="Columns that are not read and have no bearing on any row: `delivered.score`, or `delivered.*` "
        "for all of a table's. Any other unknown column is refused.",
    )
    exact_ids: bool = setting(
        False,
        description="Take every id and name as written, even if it looks like a slip for another, such as `Ann` for "
        "`ann`, or like a placeholder, such as `unknown`.",
    )

    def encoding_of(self, table: str) -> str:
        encodings = _encodings(self.encoding)
        return encodings.get(table) or encodings.get("", "utf-8")

    @field_validator("encoding")
    @classmethod
    def _known_encodings(cls, given: str | None) -> str | None:
        for table, encoding in _encodings(given).items():
            if not re.fullmatch(f"{_TABLES}|", table):
                raise ValueError("it names no table's option, as advertisers=cp1252 does")
            try:
                "a".encode(encoding)
            except (LookupError, ValueError):
                raise ValueError("it is not an encoding, such as cp1252 or gbk") from None
        return given

    @field_validator("where", "harmless", mode="before")
    @classmethod
    def _entries(cls, given: Any, info: ValidationInfo) -> Any:
        """Split `--where` or `--harmless` at commas into a list. In `--where`, only a comma before `TABLE.` splits."""
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
            return given
        if info.field_name == "harmless":
            return [name.strip() for text in texts for name in text.split(",") if name.strip()]
        conditions = [part for text in texts for part in re.split(rf",(?=\s*(?:{_TABLES})\.)", text) if part]
        return [condition for condition in conditions if Condition.parse(condition)]


class _ArcOptions(Options):
    graph: Source = setting(description="Arcs `src, dst`, where src influences dst; then nothing, `p`, or `p_<topic>`.")
    undirected: bool = setting(False, description="Each line is two arcs.")
    reverse: bool = setting(False, description="Each line reads follower, followee.")
    probability: str | float | None = setting(
        None,
        description="`weighted-cascade` (1 / in-degree), a number, or a column's name or position. "
        "Default: the file's probabilities if it has them, else the weighted cascade.",
    )
    header: bool | None = setting(
        None, description="Whether the graph's first line is a header or a count line, not an arc. Default: detected."
    )
    separator: str | None = setting(
        None, description="What separates the graph's columns: a character, `tab` or `space`. Default: detected."
    )

    @property
    def separating_character(self) -> str | None:
        return _SEPARATORS.get(self.separator or "", self.separator)

    @field_validator("separator")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given is not None and given not in _SEPARATORS and not re.fullmatch(r"[\x01-\t -!#-~]", given):
            raise ValueError("it must be `tab`, `space`, or one ASCII character other than a quote")
        return given


class GraphOptions(TableOptions, _ArcOptions):
    """The options for reading a graph. The order of the bases puts the graph's own options first in the help."""


class ReadingOptions(GraphOptions):
    advertisers: Source = setting(
        None,
        description="Table `advertiser, budget, cpe`, with `topic_<topic>` columns, `max_seeds`, `nights_left`, "
        "`rival_group`, `shown_to`, `pays_for`, `starts` and `ends` if needed.",
    )
    spreads: Source = setting(
        "sampled",
        description="Where a user's spread alone comes from: `sampled`, `out-degree`, "
        "or a table `user, spread` with an optional `advertiser`.",
    )
    costs: Source = setting(
        None,
        description="Agreed prices instead of a model: `user, incentive` with an optional `advertiser`. "
        "Unlisted users cannot be seeds.",
    )
    exclude: Source = setting(None, description="Users who are never seeds: `user` with an optional `advertiser`.")
    committed: Source = setting(None, description="An earlier allocation whose seeds and incentives stand.")
    delivered: Source = setting(
        None,
        description="What has happened so far: a row `advertiser, user` for each engagement, with `incentive` filled "
        "for paid seeds and an optional `time` or `night`.",
    )
    now: Moment = setting(None, description="Tonight's time, up to which `--delivered` has rows. Default: the clock's.")
    declined: Source = setting(
        None, description="Offers that were turned down, and must never be made again: `advertiser, user`."
    )
    acceptance: Source = setting(
        None,
        description="The chance that an offer is taken up: a number from 0 to 1, or a table `user, acceptance` with "
        "an optional `advertiser`. Default: estimated from the paid seeds and `--declined`, else 1.",
    )
    audiences: Source = setting(
        None, description="Table `audience, user`, for the sheet's columns `shown_to` and `pays_for`."
    )
    topic_weights: Source = setting(
        None, description="Mixtures in a file of their own: one line of weights an advertiser, without a header."
    )
    decimal: Literal["point", "comma"] | None = setting(
        None, description="The decimal mark, for amounts such as 1.500 that can be read two ways. Default: detected."
    )

    @field_validator("acceptance")
    @classmethod
    def _chance_or_table(cls, given: Any) -> Any:
        if isinstance(given, str):
            with contextlib.suppress(ValueError):
                given = float(given.replace(",", ".").removesuffix("%")) / (100 if given.endswith("%") else 1)
        if not isinstance(given, Real):
            return given
        if not 0 <= float(given) <= 1:
            raise ValueError("a chance should be between 0 and 1")
        return float(given)
