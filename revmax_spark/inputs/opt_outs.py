"""Making sure that a list of exclusions protects those whom it names."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, suggestion
from revmax_spark.inputs.column_words import is_column_word, words
from revmax_spark.inputs.evidence import STRONG, WEAK, form, judge
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.table import Table, is_text
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.near_misses import near_misses

_EXAMINED = 1000


def among(ids: pa.Array, cells: Sequence[str]) -> list[str]:
    """The cells that are users of the graph."""
    numbers = user_numbers(ids, pa.array(cells, pa.large_string())).tolist() if cells else []
    return [cell for cell, number in zip(cells, numbers, strict=True) if number != UNKNOWN]


def skipped_users(table: Table, ids: pa.Array) -> list[str]:
    """The users of the graph that were taken for the list's header, a title or a comment."""
    lines = table.preamble + table.comments + (table.names if len(table.names) == 1 else [])
    return among(ids, list(dict.fromkeys(line.strip().strip('",') for line in lines)))


def check_user_column(table: Table, found: dict[str, int], ids: pa.Array) -> None:
    """Refuse if another column holds more of the graph's users than the one that was taken for them."""
    own, taken = len(among(ids, table.sampled(found["user"]))), shown(table.title(found["user"]))
    for at in set(range(len(table.names))) - set(found.values()):
        users = among(ids, table.sampled(at))
        better = len(users) > own and 2 * own <= len(table.sample)
        as_good = set(users) - set(table.sampled(found["user"])) and any(map(is_column_word, words(table.names[at])))
        doubt = f"the column {shown(table.title(at))} holds users of the graph that {taken} does not"
        signs = STRONG if better else WEAK * bool(as_good)
        judge(table, signs, doubt, "Say which has the users with --columns user=NAME, or remove the other.")


def refuse_slips(table: Table, known: pa.Array, unknown: pa.Array, what: str, loss: str) -> None:
    """Refuse the ids that would match but for their case or the like."""
    if slips := list(near_misses(known, unknown).items())[:5]:
        raise InputError(
            *(
                f"{table.label}: there is no {what} {shown(theirs)}, so {loss}. Did you mean {shown(ours)}? "
                "Spell it so, or remove its rows if it is somebody else."
                for theirs, ours in slips
            )
        )


def check_unknown_users(table: Table, ids: pa.Array, unknown: pa.Array, rows: int) -> None:
    """`unknown` are the distinct users of the list's `rows` rows that the graph lacks."""
    refuse_slips(table, ids, unknown, "user", "the row would protect nobody")
    texts = list(map(str, unknown[:_EXAMINED].to_pylist()))
    parts = {part: text for text in texts for part in re.split(r"""[\s,;|:/()<>\[\]'"=]+""", text) if part != text}
    if inside := among(ids, list(parts)):
        doubt = f"{shown(parts[inside[0]])} is not in the graph and protects nobody, though {shown(inside[0])} is"
        judge(table, WEAK, doubt, "Give each user's id alone, one a line.")
    elif texts and 2 * len(unknown) > rows:
        doubt = f"most of the rows protect nobody, since the graph has no {listed(texts, 3)}"
        judge(table, WEAK, doubt, f"Its ids look like {listed(ids[:3].to_pylist())}.")
    elif odd := _unlike(ids, texts):
        doubt = f"{listed(odd, 3)} protects nobody, and is not written like the graph's ids"
        judge(table, WEAK, doubt, f"They look like {listed(ids[:3].to_pylist())}.")


def _unlike(ids: pa.Array, texts: list[str]) -> list[str]:
    """The texts with a kind of character that ids from all over the graph do not have."""
    usual = form("".join(map(str, ids[:: len(ids) // _EXAMINED + 1].to_pylist())))
    return [text for text in texts if not form(text) <= usual]


def check_twins(table: Table, ids: pa.Array, users: np.ndarray) -> None:
    """Warn of the graph's users who are not among the excluded `users`, but are spelt almost as one of them."""
    if not is_text(ids) or not len(users):
        return
    others = np.ones(len(ids), bool)
    others[users] = False
    if twins := near_misses(ids.take(np.unique(users)), ids.filter(pa.array(others))):
        twin, own = next(iter(twins.items()))
        doubt = f"{shown(own)} is excluded, but the graph also has {shown(twin)}, who can still be hired"
        judge(table, WEAK, doubt + f" ({len(twins):,} alike)" * (len(twins) > 1), "If they are one user, list both.")


def check_unknown_advertisers(table: Table, names: pa.Array, unknown: pa.Array, users: np.ndarray) -> None:
    """`users` opted out of the `unknown` advertisers, and are excluded from all."""
    refuse_slips(table, names, unknown, "advertiser", "the row would protect nobody")
    if len(users):
        doubt = (
            f"excluded {counted(len(np.unique(users)), 'user')} from every advertiser, because the sheet has no "
            f"{listed(unknown[:6].to_pylist(), 5)}"
        )
        judge(table, WEAK, doubt, f"Mend or remove those rows.{suggestion(str(unknown[0]), names.to_pylist())}")
