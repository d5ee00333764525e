"""Refusing suspect ids: placeholders such as `undefined`, and *slips* (misspellings), such as `Ann` for `ann`.

The option `exact_ids` turns all of these checks off.
"""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import counted, listed, shown
from revmax_spark.inputs.table import changed_where, is_text, matches, matching
from revmax_spark.inputs.values.distinct import distinct_ids
from revmax_spark.inputs.values.ids import INTEGER, UNKNOWN, Ids, look_alike, plain_uuids, user_numbers
from revmax_spark.kernels.parallel import in_threads, slices
from revmax_spark.model.arrays import Array, from_arrow

PLACEHOLDER = (
    r"^(nan|NAN|(?i:<?(null|none|nil|n/a|undefined|unknown|anonymous|deleted|missing|empty|not[ _]?(set|available))>?|"
    r"(sub|grand )?total|"
    r"-+|\?+|[(\[][a-z ]+[)\]]|\{?(0{8}[-0]{24,}|f{8}[-f]{24,})\}?|"
    r"d41d8cd98f00b204e9800998ecf8427e|e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855))$"
)
"""This matches what programs write for a missing id, including a UUID of zeros and the hashes of empty text."""
_NO_INTEGER = r"^(NA|(?i:sum|src|source|from|follower)|[#%].*)$"
"""This matches ids that could be names, but among integer ids suggest a missing value, total, header or comment."""
_CROWD = (
    r"(?i)^(guest|anon|visitor|others?|unidentified|unattributed|n\.?a\.?|tbd|-1|redacted|hidden|private|\*+|xxx+"
    r"|\w+ (user|member|account))$"
)
"""This matches ids such as `guest`, which platforms write for any user whom they cannot or may not name."""
_SEVERAL = (
    r"(?i:^(all users|(sub)?totals?[: ].*|.+ (sub)?totals?:?)$)"
    r"|\w; ?\w|\w,\S|^[\w@.-]+(, [\w@.-]+){2,}$|^[^\p{Lu} ]+, [\p{Ll}\d@]"
)
"""This matches a total or a list in place of one user's id. It passes a name such as `Lee, Ann`."""
_WRAPPED = r"""^(?:b?['"`]|[{\[(<]|urn:uuid:)+(.+?)['"`}\])>]*$"""
_SLIPS = r"^[@+]+|\s+|[\x{300}-\x{36f}\p{Cf}]|\b[-\x{2010}-\x{2015}]\b|\.$"
"""An @ or a plus in front, spaces, accents, invisible marks, dashes, and a full stop at the end."""
_GROUPED = r"^\d{1,3}([,.'_]\d{3})+$"
_LONG = r"^[1-9][0-9]{15,18}$"
_SPREADSHEET_DIGITS = 15
_DENSE = 100
"""An unknown id is not taken for a rounded one if the known ids on either side of it differ by at most this."""
_FORMS_SAMPLED = 1000
"""This many ids, from all over a list, show how its ids are written."""
_IDS_AT_ONCE = 1 << 16
"""Ids are respelt in pieces of this many, which spares memory and lets threads share the work."""
_TOO_MANY_TO_MISS = 5
"""A few users may all have left the graph. If this many are all unknown, the table has another kind of id."""


def unless_exact(remedy: str) -> str:
    """Append to an error message's `remedy` the advice to pass `exact_ids` if the ids are in fact correct."""
    return f"{remedy}, or pass {option('exact_ids')} if every id is right as written."


def loose_spelling(ids: pa.Array) -> pa.Array:
    """Normalise ids for fuzzy matching: lower case, without quotes, brackets, leading zeros, accents or spaces."""
    texts = ids.cast(pa.large_string())
    if not is_text(ids):
        return texts

    def loose(odd: pa.Array) -> pa.Array:
        odd = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(look_alike(odd), "NFKD")), _WRAPPED, r"\1")
        return pc.replace_substring_regex(pc.replace_substring_regex(odd, _SLIPS, ""), r"^0+(.)|(\d)\.0+$", r"\1\2")

    return pc.ascii_lower(changed_where(texts, r"\W|^0", loose))


def _roundings(number: int) -> set[int]:
    """Return the values that a long integer id may be rounded to by a spreadsheet (15 digits) or by float64."""
    unit = 10 ** (len(str(number)) - _SPREADSHEET_DIGITS)
    cut = {number // unit * unit, (number + unit // 2) // unit * unit}
    return cut | {int(float(number)), int(Decimal(repr(float(number)))), int(Decimal(f"{float(number):.17g}"))}


def _long_integers(ids: pa.Array) -> Array:
    if is_text(ids):
        return np.asarray(matching(ids, _LONG).cast(pa.uint64()).to_numpy())
    numbers = np.asarray(ids.to_numpy())
    return numbers[numbers >= 10**_SPREADSHEET_DIGITS].astype(np.uint64)


def _rounded(known: pa.Array, unknown: pa.Array) -> dict[str, str]:
    """Return {unknown id: known id} for ids of 16 to 19 digits where one seems to be a rounded copy of the other."""
    if not len(strangers := _long_integers(unknown)):
        return {}
    ascending = np.sort(_long_integers(known))
    pairs = {}
    for stranger, place in zip(strangers.tolist(), np.searchsorted(ascending, strangers).tolist(), strict=True):
        beside = ascending[max(place - 1, 0) : place + 1].tolist()
        if len(beside) < 2 or beside[1] - beside[0] > _DENSE:
            for near in (number for number in beside if abs(number - stranger) < 10**5):
                if stranger in _roundings(near) or near in _roundings(stranger):
                    pairs[str(stranger)] = str(near)
    return pairs


def among(ids: pa.Array, texts: Iterable[str]) -> list[str]:
    wanted = pa.array(list(texts), pa.large_string())
    return list(wanted.filter(pa.array(user_numbers(ids, wanted) != UNKNOWN)).to_pylist()) if len(wanted) else []


def containing(known: pa.Array, texts: pa.Array, marks: str = ",;|") -> dict[str, str]:
    """Return {text: id} for each text, such as `ann;bob`, that has a `known` id as a part when split at `marks`."""
    divided = matching(texts, f"[{marks}]").to_pylist() if is_text(texts) else []
    wholes = {part.strip(" '\"[]{}"): text for text in divided for part in re.split(f"[{marks}]", text)}
    return {wholes[part]: part for part in among(known, wholes)}


def near_misses(known: pa.Array, unknown: pa.Array) -> dict[str, str]:
    """Return {unknown id: known id} for pairs that differ only by case, accents, rounded digits or the like."""
    slips = _rounded(known, unknown) if len(unknown) else {}
    if not len(unknown) or known.type == unknown.type == pa.int64():
        return slips
    loose = loose_spelling(known)
    spellings = [loose_spelling(unknown)]
    if is_text(unknown) and matches(unknown, _GROUPED).any():  # 7.000 may be 7 or 7000.
        spellings.append(changed_where(unknown, _GROUPED, lambda ids: pc.replace_substring_regex(ids, r"\D", "")))
    for spelling in spellings:
        meant = known.take(pc.index_in(spelling, value_set=loose))
        pairs = zip(unknown.filter(meant.is_valid()).to_pylist(), meant.drop_null().to_pylist(), strict=True)
        slips |= {str(slip): str(right) for slip, right in pairs}
    return slips


def refuse_slips(label: str, noun: str, known: pa.Array, unknown: pa.Array, marks: str = ",;|") -> None:
    """Refuse an `unknown` id that is a misspelling of a `known` id, or a list such as `ann;bob` that contains one.

    `marks` are the list separators. In the message, `label` names the table and `noun` the kind of id, such as "user".
    """
    if slips := near_misses(known, unknown) or (marks and containing(known, unknown, marks)):
        slip, meant = min(slips.items())
        more = f" ({len(slips) - 1:,} more like this.)" if len(slips) > 1 else ""
        raise InputError(
            f"{label}: there is no {noun} {shown(slip)}. Did you mean {shown(meant)}?{more} "
            + unless_exact("Write it so, with nothing else in the cell")
        )


def forms(ids: pa.Array) -> set[frozenset[str]]:
    """Return the character set of each id in a sample, with letters as a and digits as 9: `x-12` is {a, -, 9}."""
    texts = map(str, ids[:: len(ids) // _FORMS_SAMPLED + 1].to_pylist())
    return {frozenset("9" if sign.isdigit() else "a" if sign.isalpha() else sign for sign in text) for text in texts}


def refuse_strangers(label: str, ids: pa.Array, unknown: pa.Array, matched: int) -> None:
    """Refuse a table whose `unknown` users seem to be misspelt, or to have another kind of id than the graph's `ids`.

    `matched` counts the table's users who were found in the graph.
    """
    refuse_slips(label, "user", ids, unknown, ",;|&")
    are_foreign = len(unknown) > matched and forms(unknown).isdisjoint(forms(ids))
    if are_foreign or (not matched and len(unknown) >= _TOO_MANY_TO_MISS):
        raise InputError(
            f"{label}: {counted(len(unknown), 'user')}, such as {listed(unknown[:3].to_pylist())}, cannot be found "
            f"in the graph, whose ids look like {listed(ids[:3].to_pylist())}. " + unless_exact("Use the graph's ids")
        )


def refuse_placeholders(label: str, ids: pa.Array, known: pa.Array | None = None) -> None:
    """Refuse placeholder ids such as `undefined`, which would merge many users into one, unless they are in `known`."""
    if is_text(ids):
        suspects = matching(ids, f"{PLACEHOLDER}|{_NO_INTEGER}")
        is_among_integers = len(suspects) and 2 * matches(ids, INTEGER).sum() > len(ids)
        odd = (suspects if is_among_integers else matching(suspects, PLACEHOLDER)).to_pylist()
    else:
        odd = [-1] if len(ids) and from_arrow(ids).min() == -1 else []
    if odd := sorted({*map(str, odd)}.difference(among(known, map(str, odd)) if known else ())):
        raise InputError(
            f"{label}: {listed(odd, 5)} may stand for nobody, and would count as a user. "
            + unless_exact("Remove those rows")
        )


def refuse_crowds(label: str, users: Ids, repeats: Array, known: pa.Array) -> None:
    """Refuse a feed's user id that may stand for several users, unless it is in `known`, the graph's ids.

    Totals and lists such as `ann;bob` are always refused. A word such as `guest` is refused only in the rows `repeats`,
    where a user engages with the same ad again.
    """
    if not is_text(users.distinct):
        return
    crowds = [*matching(users.unusual, _SEVERAL).to_pylist(), *containing(users.distinct, users.unusual, ",;|&")]
    crowds += matching(users.distinct.take(users.codes[repeats]), _CROWD).to_pylist()
    if crowds := sorted(set(crowds).difference(among(known, crowds))):
        remedy = unless_exact("Give each user an id and a row, or remove those rows")
        raise InputError(f"{label}: {listed(crowds)} may stand for several users, but would count as one. {remedy}")


def _tidy_spelling(ids: pa.Array) -> pa.Array:
    """Return the ids in small letters and NFKC form, without a final full stop, and with UUIDs in one form."""

    def tidy(odd: pa.Array) -> pa.Array:
        return plain_uuids(pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(odd, "NFKC")), "."))

    return pc.ascii_lower(changed_where(ids, r"[^ -~]|\.$|^\{|^[0-9a-fA-F]{32}$", tidy))


def _are_uniform(ids: pa.Array) -> bool:
    """Say whether the ids are ASCII of one length and case, like hashes, and so need no check for misspellings."""
    lengths = pc.min_max(pc.binary_length(ids))
    if lengths["min"] != lengths["max"] or not pc.all(pc.string_is_ascii(ids)).as_py():
        return False
    pieces = [ids[rows] for rows in slices(len(ids), _IDS_AT_ONCE)]
    return any(all(case(piece) == piece for piece in pieces) for case in (pc.ascii_lower, pc.ascii_upper))


def twins(ids: pa.Array, spelling: Callable[[pa.Array], pa.Array] = loose_spelling) -> list[list[int]]:
    """Return the indices of each group of two or more distinct `ids` that become equal once `spelling` is applied."""
    if not is_text(ids) or not len(ids) or _are_uniform(ids):
        return []
    spelt = pa.concat_arrays(list(in_threads(lambda rows: spelling(ids[rows]), slices(len(ids), _IDS_AT_ONCE))))
    if spelt.equals(ids):
        return []
    codes = distinct_ids(spelt)[1]
    alike: dict[int, list[int]] = {}
    for position in np.flatnonzero(np.bincount(codes)[codes] > 1).tolist():
        alike.setdefault(codes[position], []).append(position)
    return list(alike.values())


def refuse_twins(label: str, noun: str, ids: pa.Array) -> None:
    """Refuse ids that differ only by case or the like, as `Ann` and `ann`. `noun`, such as "user", is for the error."""
    if groups := twins(ids, _tidy_spelling):
        raise InputError(
            f"{label}: {listed(sorted(ids.take(groups[0]).to_pylist()))} may be one {noun}, which would count twice "
            f"({counted(len(groups), 'such set')}). " + unless_exact(f"Spell each {noun} in one way")
        )
