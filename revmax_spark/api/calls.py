"""Building a public function's signature, help and argument checks from the fields of an `Options` class."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, ParamSpec, Protocol, TypeVar, cast

from pydantic.fields import FieldInfo

from revmax_spark.api.tables import Path, Table, as_table
from revmax_spark.errors import InputError, called_from_python
from revmax_spark.inputs.graph.objects import is_undirected_view, network_of
from revmax_spark.settings.base import Accepts, IsTable, Options, kinds_of
from revmax_spark.settings.loader import Kind, as_properties, load, unknown_option

Keywords = ParamSpec("Keywords")
Result = TypeVar("Result", covariant=True)

_DESTINATIONS = {"out", "out_table", "out_spreads"}
_OTHER_MEANINGS = {
    "spark": "A Spark session. With None, it runs as the command would.",
    "config": "A TOML file with any of these options. Keywords win over it.",
}


class Function(Protocol[Keywords, Result]):
    """The type of a public function for editors: up to four positional arguments, and a typed keyword per option."""

    def __call__(
        self,
        first: Any = None,
        second: Any = None,
        third: Any = None,
        fourth: Any = None,
        /,
        *none: Keywords.args,
        **options: Keywords.kwargs,
    ) -> Result: ...


def entry_point(
    options: Callable[Keywords, Options], *positional: str
) -> Callable[[Callable[..., Result]], Function[Keywords, Result]]:
    """Return a decorator that gives a function a keyword for each option, and `config` for a settings file.

    The arguments named in `positional` may also be passed by position, in that order. The decorated function receives
    the loaded options, and then the Spark session if the options include `master`.
    """
    kind = cast(type[Options], options)
    takes_spark = "master" in kind.model_fields

    def decorate(function: Callable[..., Result]) -> Function[Keywords, Result]:
        names = dict.fromkeys([*positional, *(["spark"] if takes_spark else []), "config", *kind.model_fields])
        parameters = [_parameter(name, kind, name in positional) for name in names]
        signature = inspect.signature(function).replace(parameters=parameters)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Result:
            if unknown := [name for name in keywords if name not in names]:
                raise InputError(*(unknown_option(name, names) for name in unknown))
            given = signature.bind(*arguments, **keywords).arguments  # No default is filled in, so a file's value wins.
            spark = given.get("spark")
            if spark is not None and not hasattr(spark, "createDataFrame"):
                place = "The first argument" if positional[0] == "spark" else "`spark`"
                raise InputError(f"{place} must be a Spark session or None, not {type(spark).__name__}.")
            with called_from_python():
                loaded = options_of(kind, given)
                return function(loaded, spark) if takes_spark else function(loaded)

        vars(call)["__signature__"] = signature
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        call.__annotations__["return"] = signature.return_annotation
        meanings = "\n".join(f"{name}: {_meaning(name, kind)}" for name in names)
        call.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:\n{textwrap.indent(meanings, '    ')}"
        return call

    return decorate


def _parameter(name: str, kind: type[Options], is_positional: bool) -> inspect.Parameter:
    """Return the `inspect.Parameter` for an option, so that `help` and completion show its type and default."""
    place = inspect.Parameter.POSITIONAL_OR_KEYWORD if is_positional else inspect.Parameter.KEYWORD_ONLY
    if name in _OTHER_MEANINGS:
        hint: Any = "sql.SparkSession | None" if name == "spark" else Path | None  # PySpark is slow to import.
        return inspect.Parameter(name, place, default=None, annotation=hint)
    field = kind.model_fields[name]
    hint = next((mark.hint for mark in field.metadata if isinstance(mark, Accepts)), field.annotation)
    default = None if field.is_required() or field.default == {} else field.default
    return inspect.Parameter(name, place, default=default, annotation=Table | None if hint is Any else hint)


def _meaning(name: str, kind: type[Options]) -> str:
    """Return an argument's description, with the flags in it written as keywords."""
    help_text = _OTHER_MEANINGS.get(name) or kind.model_fields[name].description or ""
    return re.sub(r"`--([a-z-]+)", lambda flag: "`" + flag[1].replace("-", "_"), help_text)


def options_of(kind: type[Kind], passed: Mapping[str, Any]) -> Kind:
    """Return the validated options for the arguments `passed` to a public function.

    An argument of None counts as not given, so the settings file's value applies. Outputs are the exception:
    `out_table=None` or `out_spreads=None` turns that output off, and `out=None` turns off all three.
    """
    nones = {name for name, value in passed.items() if value is None}
    turned_off = _DESTINATIONS if "out" in nones else nones & _DESTINATIONS
    given: dict[str, Any] = {name: None for name in turned_off if name in kind.model_fields}
    if is_undirected_view(passed.get("graph")):
        given["undirected"] = True
    network = network_of(passed.get("graph"))
    for name, field in kind.model_fields.items():
        if name == "graph" and network:
            given[name] = network
        elif (value := passed.get(name)) is not None:
            is_table = IsTable in field.metadata
            given[name] = (
                as_table(name, value, passed.get("columns"), network) if is_table else _plain(name, field, value)
            )
    return load(kind, given, passed.get("config"))


def _plain(name: str, field: FieldInfo, value: Any) -> Any:
    """Convert an argument to the type that a TOML file would give, such as a NumPy array to a list."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f}s"
    if isinstance(value, Mapping):
        return as_properties(value) if name == "spark_conf" else dict(value)
    value = value.tolist() if hasattr(value, "tolist") else value  # From NumPy or pandas.
    return [value] if list in kinds_of(field) and isinstance(value, str | int | float) else value
