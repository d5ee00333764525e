"""Turning a group of options into a command."""

import functools
from collections.abc import Callable
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource
from pydantic.fields import FieldInfo

from revmax_spark.errors import InputError, flag
from revmax_spark.settings.base import IsPath, Options, kinds_of
from revmax_spark.settings.loader import load

Command = Callable[..., None]
_REPEATABLE = ("where", "harmless", "split")


def metavar(field: FieldInfo) -> str:
    kinds = kinds_of(field)
    if IsPath in field.metadata:
        return "PATH"
    if dict in kinds:
        return "KEY=VALUE"
    if kinds & {list, tuple}:
        return "A,B,..."
    return "TEXT" if kinds & {str, Literal} else "N" if int in kinds else "X"


def help_of(field: FieldInfo) -> str:
    default = field.default
    if field.is_required() or default is None or default is False or default in ({}, (), []):
        return field.description or ""
    shown = "on" if default is True else ",".join(map(str, default)) if isinstance(default, list | tuple) else default
    return f"{field.description} Default: `{shown}`."


def _option(name: str, field: FieldInfo) -> Callable[[Command], Command]:
    text = help_of(field)
    if get_origin(field.annotation) is Literal:
        text += f" [{'|'.join(get_args(field.annotation))}]"
    if bool in kinds_of(field):
        return click.option(f"{flag(name)}/{flag('no_' + name)}", name, default=None, help=text)
    repeatable = dict in kinds_of(field) or name in _REPEATABLE
    return click.option(flag(name), name, metavar=metavar(field), multiple=repeatable, help=text)


def _parsed(name: str, field: FieldInfo, value: Any) -> Any:
    if name in _REPEATABLE:
        return list(value)
    if dict in kinds_of(field):
        if not all("=" in pair for pair in value):
            raise InputError(f"{flag(name)} takes KEY=VALUE.")
        return dict(pair.split("=", 1) for pair in value)
    return [item.strip() for item in value.split(",") if item.strip()] if kinds_of(field) & {list, tuple} else value


def with_options(kind: type[Options], needs_out: bool = False) -> Callable[[Command], Command]:
    """Give a command a flag for each option and `--config`. It receives the loaded options as its first argument."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(config: str | None, **values: Any) -> None:
            source = click.get_current_context().get_parameter_source
            given = {
                name: _parsed(name, field, values[name])
                for name, field in kind.model_fields.items()
                if source(name) == ParameterSource.COMMANDLINE
            }
            others = {name: value for name, value in values.items() if name not in kind.model_fields}
            options = load(kind, given, config)
            if needs_out and not dict(options)["out"]:
                raise InputError("--out is required.")
            command(options, **others)

        decorated: Command = run
        for name, field in reversed(kind.model_fields.items()):
            decorated = _option(name, field)(decorated)
        return click.option(
            "--config", metavar="FILE.toml", help="A settings file with any of these options. Flags win over it."
        )(decorated)

    return decorate
