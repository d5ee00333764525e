"""Finding the currency that a table states in its headers, titles or cell formats, and checking that tables agree."""

import re
from collections.abc import Mapping
from functools import cache

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import listed

_SIGNS = {
    "$ DOLLARS": "USD CAD AUD NZD SGD HKD TWD MXN ARS COP CLP",
    "US$": "USD",
    "C$ CA$": "CAD",
    "A$ AU$": "AUD",
    "NZ$": "NZD",
    "HK$": "HKD",
    "S$": "SGD",
    "MX$": "MXN",
    "R$": "BRL",
    "€ EURO EUROS": "EUR",
    "£ POUNDS": "GBP EGP",
    "¥ ￥": "JPY CNY",
    "YEN": "JPY",
    "₹": "INR",
    "₩": "KRW",
    "₫": "VND",
    "₽": "RUB",
    "₺": "TRY",
    "₪": "ILS",
    "KR KR.": "SEK NOK DKK ISK",
    "RP": "IDR",
    "ZŁ": "PLN",
}
_MEANINGS = {sign: set(codes.split()) for signs, codes in _SIGNS.items() for sign in signs.split()}
"""The codes that each sign or word can stand for."""
BESIDE_AMOUNT = r"[A-Z]{0,2}[$£-¥\u20a0-\u20c0]|[A-Z]{3}|kr\.?|zł|Rp"
_AFTER_NAME = re.compile(r"(?i)^(.*?)[\s_,(\[]+(?:in[ _])?([a-z]{3}|dollars|euros?|pounds)[)\]]?$")
_SIGN = re.compile(r"(?:(?<![A-Z])[A-Z]{1,2})?[$£-¥\u20a0-\u20c0]")


@cache
def _decimals_by_code() -> dict[str, int]:
    import iso4217  # Loading its table takes a moment, and most jobs name no currency.

    return {currency.code: currency.exponent for currency in iso4217.Currency if currency.exponent is not None}


def _codes(mark: str) -> set[str]:
    """Return the ISO codes that a sign, word or code can stand for. A sign that we do not know stands for itself."""
    mark = mark.upper()
    return _MEANINGS.get(mark) or ({mark} if _SIGN.fullmatch(mark) or mark in _decimals_by_code() else set())


def without_currency(name: str) -> str:
    """Return a column's name without its currency: `Budget (EUR)` gives Budget."""
    match = _AFTER_NAME.fullmatch(name)
    return match[1] if match and _codes(match[2]) else name


def in_name(name: str) -> set[str]:
    """Return the currency signs and codes in a column's name: `Budget (EUR)` gives {"EUR"}, and `cpe $` {"$"}."""
    match = _AFTER_NAME.fullmatch(name)
    return {*_SIGN.findall(name), *([match[2].upper()] if match and _codes(match[2]) else [])}


def in_title(title: str) -> set[str]:
    """Return the currency codes in a title like `Amounts in JPY`. ALL, TOP and CUP must follow `currency`."""
    return set(filter(_codes, re.findall(r"(?:[Cc]urrency\W+|(?:\bin |\()(?!ALL|TOP|CUP))([A-Z]{3})\b", title)))


def in_number_format(number_format: str) -> set[str]:
    """Return the currency signs or codes in an Excel number format: `[$€-407]` gives {"€"}, and `[$-407]` none."""
    named = re.findall(r"\[\$([^\]-]+)", number_format)
    return set(filter(_codes, named)) or in_name(re.sub(r"\[.*?\]|_.", "", number_format))


def common_codes(marks_by_table: Mapping[str, set[str]]) -> set[str]:
    """Return the ISO codes that fit every table's currency signs, or none if no table has any. Refuse a mix."""
    for label, marks in marks_by_table.items():
        if unknown := sorted(mark for mark in marks if not _codes(mark)):
            raise InputError(
                f"{label} gives money in {listed(unknown)}, which is no currency. Write a code such as USD."
            )
    meanings = [_codes(mark) for marks in marks_by_table.values() for mark in marks]
    if meanings and not set.intersection(*meanings):
        stated = ", and ".join(
            f"{label} has {listed(sorted(marks))}" for label, marks in marks_by_table.items() if marks
        )
        raise InputError(f"The job mixes currencies: {stated}. Convert the amounts to one.")
    return set.intersection(*meanings) if meanings else set()


def currency_of(marks_by_table: Mapping[str, set[str]]) -> tuple[str | None, int]:
    """Return the tables' ISO currency code and its decimal places, or `None, 2` if unknown. Refuse an ambiguous ¥."""
    codes = common_codes(marks_by_table)
    if codes == _MEANINGS["¥"]:  # Nearly all the dollars and crowns have cents, but these two are equally likely.
        raise InputError("The sign '¥' could be JPY or CNY, which round differently. Give the sheet a `currency`.")
    return (min(codes), _decimals_by_code()[min(codes)]) if len(codes) == 1 and min(codes).isalpha() else (None, 2)
