"""What a column's name and values say about its rows: that some are void, stand for several, or are in other units."""

import re
from collections.abc import Set
from dataclasses import dataclass

from revmax_spark.inputs.column_words import words
from revmax_spark.inputs.faults import listed

# Each pattern is for whole words, in small letters with one space between them.
_VOID = (
    r"revers(ed|al)|refund(ed|s)?|reject(ed|ion)?|cancel(l?ed|lation)?|void(ed)?|invalid(ated)?|fraud(ulent)?|bot|"
    r"(is)?delet(ed?|ion)|remov(ed?|al)|fail(ed|ure)|declined|denied|refused|disputed|disapproved|expired|paused|"
    r"inactive|disabled|deactivated|archived|draft|suspended|banned|blocked|revoked|withdrawn|retracted|superseded|"
    r"charged? ?back|clawback|duplicate|dup|spam|ivt|tombstone|pending|undo(ne)?|excluded|opt(ed)? ?out|"
    r"un(follow|friend|lik|subscrib)(e|ed)?|(not|non|un) ?(billable|approved|valid|eligible|delivering)"
)
_SOUND = (
    r"approved|valid(ated)?|active|enabled|billable|chargeable|eligible|current|latest|confirmed|accepted|"
    r"consent(ed)?|opt(ed)? ?in"
)
_FINE = rf"{_SOUND}|ok|paid|unpaid|billed|settled|final|complete(d)?|success(ful)?|succeeded|verified|live|running|"
_FINE += r"deliver(ed|ing)|serving|posted|new|i|c|r|insert(ed)?|created?|added|following|member|true|yes"
_REFUSAL = r"declined?|refused|rejected|expired|opt(ed)? ?out|excluded?|unsubscribed|blocked|suppress(ed)?|banned"
_TAKEN_BACK = r"accepted|approved|opt(ed)? ?in|consent(ed)?|(re)?subscribed|lifted|reinstated|(is)?deleted?|pending"
_ALSO_VOID = {"delivered": r"impressions?|correction|credit", "advertisers": r"ended|stopped|finished|completed"}
_STATUS = r"status|statut|estado|stato|outcome|disposition|verdict|validity|^op$|operation$|change type|row kind"
_OTHER_STATUS = r"marital|relationship|employment|loyalty|http|online|verification|status (id|text|url)"
_LABEL = r"device|label|name|title|tags?|platform|browser|agent|creative|variant|score|rate|probability|risk|total"
_CLOSED = r"(valid|effective|active) (to|until|thru|end)|^end at$"
_TRIAL = r"^(is )?(test|sandbox|internal)( (event|row|user|account|mode|flag|traffic))?$"
_COUNT = r"(engagement|click|like|share|conversion|interaction|event|action|unit|row|record|user)s"
_COUNT = (
    rf"((total|num|number|of|no|n|sum|billable|billed) )*({_COUNT}|({_COUNT}? )?(count|cnt)|quantity|qty|n|sign|weight)"
)
_TERMS = r"budget|period|units?|basis|per|interval|scale|pricing|cost|rate|fee|price|amount|^(frequency|type)$"
_PERIOD = r"daily|weekly|monthly|nightly|(per|a) (day|week|month)|(day|week|month)$"
_UNIT = r"micros?|cents?|pence|minor|thousands?|millions?|k|000s?|mille|cpm|per 1 ?000|percent(age)?"
_NO = {"false", "no", "n", "0", "off"}
_MONEY = ("budget", "cpe", "incentive")


@dataclass(frozen=True)
class Doubt:
    words: str
    void: tuple[str, ...] = ()
    """The values of the rows that should go, if filtering is the remedy."""
    sound: tuple[str, ...] = ()


def _spaced(text: str) -> str:
    return " ".join(words(text))


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", text) is not None


def _is_set(value: str) -> bool:
    """As a flag, an amount or a time of deletion is. Warehouses write a far date for none."""
    return value not in _NO and not re.fullmatch(r"|none|na|nan|-+|[0.,]+|(9999|2999|0001|0000|1900|1970)-.*", value)


def _void_values(name: str, values: Set[str], option: str) -> list[str]:
    """In a list of refusals, a refusal is what a row should be."""
    refusals = option in ("exclude", "declined")
    void = _TAKEN_BACK if refusals else "|".join(filter(None, [_VOID, _ALSO_VOID.get(option)]))
    sound = rf"{_REFUSAL}|active|valid|current" if refusals else _SOUND
    spaced = {value: _spaced(value) for value in values if value}
    if _has(_STATUS, name) and not _has(_OTHER_STATUS, name):
        fine = rf"{_VOID}|{sound}|never|no|not|timed" if refusals else _FINE
        odd = [value for value, own in spaced.items() if len(spaced) > 1 and not _has(fine, own)]
        return [value for value, own in spaced.items() if _has(rf"{void}|test|^d$", own)] or odd
    if (_has(_LABEL, name) and not _has("event|action", name)) or (refusals and _has("reason|source", name)):
        return []
    marks = _TAKEN_BACK + "|revoked|removed|withdrawn" if refusals else _VOID
    is_metric = option in ("advertisers", "prospects") and _has(
        "clicks|impressions|engagements|conversions|amount|spend", name
    )
    if _has(rf"{marks}|{_CLOSED}|{_TRIAL}", name) and not is_metric:
        return list(filter(_is_set, values))
    if _has(sound, name):
        return [value for value in values if value in _NO]
    return [value for value, own in spaced.items() if re.fullmatch(void, own)]


def unread_doubt(title: str, values: Set[str], option: str) -> Doubt | None:
    """Why a column that is not read may change what the rows mean. `values` are its distinct plain values."""
    name = _spaced(title)
    if option in ("advertisers", "prospects", "costs", "delivered", "committed") and _has(_TERMS, name):
        pattern = rf"{_UNIT}|{_PERIOD}" if option in ("advertisers", "prospects") else _UNIT
        terms = [value for value in values if not re.search(r"^[\d.,]+ ?k?$", value) and _has(pattern, _spaced(value))]
        if terms and not _has("name|label|report|reporting|billing", name):
            return Doubt(
                f"says {listed(sorted(terms), 3)}, but a budget is read as the whole campaign's, and all money as "
                "whole units for one engagement or seed. Convert the amounts and remove the column"
            )
    counts = sorted(value for value in values if re.fullmatch(r"-?[\d.,]+", value) and value != "1")
    if option == "delivered" and counts and re.fullmatch(_COUNT, name):
        return Doubt(f"holds counts such as {listed(counts, 3)}, but a row is read as one engagement. List each user")
    if _has("snapshot|as of|asof", name) and len(values) > 1:
        return Doubt("marks several snapshots, and all were read", tuple(sorted(values)[:-1]), (max(values),))
    if void := sorted(_void_values(name, values, option)):
        return Doubt(
            f"is {listed(void, 3)} in some rows, which were read like the others",
            tuple(void),
            tuple(sorted(values - set(void))),
        )
    return None


def read_doubt(title: str, role: str, sample: list[str]) -> Doubt | None:
    """Why a column that is read as `role` may be in other units than ours."""
    name = _spaced(title)
    if role in _MONEY and _has(_UNIT, name):
        return Doubt("was read as whole units of money, though its name says otherwise. Convert and rename it")
    if role == "budget" and _has(_PERIOD, name):
        return Doubt(
            "was read as the whole campaign's budget, though its name speaks of a period. Multiply and rename it"
        )
    serials = all(re.fullmatch(r"4[3-9]\d{3}(\.\d+)?", cell) for cell in sample)
    if role == "time" and serials and any(float(cell) % 1 for cell in sample):
        return Doubt("was read as seconds, though it looks like a spreadsheet's days. Format it as a date and time")
    return None


def states_a_unit(line: str) -> bool:
    """Whether a title above the table says that its money is not in whole units."""
    return _has(r"in (thousands|millions|cents|micros|pence|000s?)|000 s", _spaced(line))
