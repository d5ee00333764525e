"""Building a command's Click flags from the fields of an `Options` class."""

import functools
from collections.abc import Callable
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from revmax_spark.errors import InputError, flag
from revmax_spark.settings.base import IsPath, Options, kinds_of
from revmax_spark.settings.loader import load

Callback = Callable[..., None]
_REPEATABLE = ("where", "harmless", "split")
"""List options whose flag may be repeated. An item may hold commas, so any splitting is left to their validators."""


def _metavar(field: FieldInfo) -> str:
    if IsPath in field.metadata:
        return "PATH"
    words = {dict: "KEY=VALUE", list: "A,B,...", str: "TEXT", Literal: "TEXT", int: "N"}
    return next((word for kind, word in words.items() if kind in kinds_of(field)), "X")


def _option(name: str, field: FieldInfo) -> Callable[[Callback], Callback]:
    text = field.description or ""
    if not field.is_required() and (default := field.default):
        shown = "on" if default is True else ",".join(default) if isinstance(default, list) else default
        text += f" Default: `{shown}`."
    if get_origin(field.annotation) is Literal:
        text += f" [{'|'.join(get_args(field.annotation))}]"
    if bool in kinds_of(field):
        return click.option(f"{flag(name)}/{flag('no_' + name)}", name, default=None, help=text)
    repeatable = dict in kinds_of(field) or name in _REPEATABLE
    return click.option(flag(name), name, metavar=_metavar(field), multiple=repeatable, help=text)


def _parsed(name: str, field: FieldInfo, value: Any) -> Any:
    """Parse a flag's text into the type that a TOML file would give: "a,b" into a list, and "k=v" into a dict."""
    if name in _REPEATABLE:
        return list(value)
    if dict in kinds_of(field):
        pairs = value if name == "spark_conf" else ",".join(value).split(",")
        if not all("=" in pair for pair in pairs):
            raise InputError(f"{flag(name)} takes KEY=VALUE.")
        return dict(pair.split("=", 1) for pair in pairs)
    return [item.strip() for item in value.split(",") if item.strip()] if list in kinds_of(field) else value


def with_options(kind: type[Options]) -> Callable[[Callback], Callback]:
    """Return a decorator that adds `--config` and a flag for each field of `kind`, and loads them into a `kind`."""
    fields = kind.model_fields

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def run(config: str | None, as_json: bool, **values: Any) -> None:
            given = {name: value for name, value in values.items() if value not in (None, ())}
            command(load(kind, {name: _parsed(name, fields[name], given[name]) for name in given}, config), as_json)

        decorated: Callback = run
        for name in reversed(fields):
            decorated = _option(name, fields[name])(decorated)
        meaning = "A TOML file with any of these options. Flags win over it."
        return click.option("--config", metavar="FILE.toml", help=meaning)(decorated)

    return decorate
