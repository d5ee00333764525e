"""Loading a command's options from a TOML file, overridden by command-line flags or Python keywords."""

import codecs
import os
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.settings.allocation import AllocateOptions, CheckOptions, EvaluateOptions, QuoteOptions, SampleOptions
from revmax_spark.settings.base import IsPath, Options
from revmax_spark.settings.comparison import CompareOptions
from revmax_spark.settings.explanation import ExplainOptions
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.settings.housekeeping import PruneOptions, RunsOptions
from revmax_spark.settings.influence import MaximizeOptions, SpreadOptions
from revmax_spark.settings.learning import BacktestOptions, LearnOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.settings.settlement import SettleOptions
from revmax_spark.storage import Location
from revmax_spark.text import without_credentials

Kind = TypeVar("Kind", bound=Options)

COMMANDS: dict[str, type[Options]] = {
    "allocate": AllocateOptions,
    "evaluate": EvaluateOptions,
    "explain": ExplainOptions,
    "quote": QuoteOptions,
    "maximize": MaximizeOptions,
    "spread": SpreadOptions,
    "compare": CompareOptions,
    "sample": SampleOptions,
    "learn": LearnOptions,
    "backtest": BacktestOptions,
    "settle": SettleOptions,
    "check": CheckOptions,
    "runs": RunsOptions,
    "prune": PruneOptions,
    "generate": GenerateOptions,
    "rehearse": RehearseOptions,
}
_SPREAD_RULES = ("sampled", "out-degree")  # Values of `spreads` that are not paths.


def load(kind: type[Kind], given: Mapping[str, Any], config: str | os.PathLike[str] | None = None) -> Kind:
    """Build and validate the options class `kind` from the TOML file `config` and `given`, which overrides the file.

    The file may also hold options of other commands, which are ignored.
    """
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    problems = [unknown_option(name, kind.model_fields) for name in given if name not in kind.model_fields]
    entries = [] if config is None else _file_entries(kind, Location.of(config), problems)
    entries += [(name, value, option(name)) for name, value in given.items() if name in kind.model_fields]
    for name, value, origin in entries:
        adds_properties = name == "spark_conf" and isinstance(value, dict) and isinstance(values.get(name), dict)
        values[name] = values[name] | value if adds_properties else value
        origins[name] = origin
    try:
        options = kind(**values)
    except ValidationError as error:
        raise InputError(*problems, *_explain(error, origins)) from None
    if problems:
        raise InputError(*problems)
    return options


def _file_entries(kind: type[Options], file: Location, problems: list[str]) -> list[tuple[str, Any, str]]:
    """Return (option name, value, location for error messages) for each key in a TOML file that `kind` has a field for.

    Top-level keys come before those of the command's own section. Unknown and repeated keys are added to `problems`.
    """
    common = _read_toml(file)
    sections = [("", common, {name for any_kind in COMMANDS.values() for name in any_kind.model_fields})]
    for key in [key for key, value in common.items() if key.lower() in COMMANDS and isinstance(value, dict)]:
        sections.append((key, common.pop(key), set(COMMANDS[key.lower()].model_fields)))
    entries = []
    for command, table, known in sections:
        where = f"{file}, [{command}]: " if command else f"{file}: "
        seen = set()
        for key, value in table.items():
            name = key.lower().replace("-", "_")
            if name.startswith("no_") and name[3:] in known and isinstance(value, bool):
                name, value = name[3:], not value
            if name not in known:
                problems.append(where + unknown_option(key, [*known, *([] if command else COMMANDS)]))
            elif name in seen:
                problems.append(f"{where}{key!r} is set twice, under two spellings.")
            elif name in kind.model_fields and COMMANDS.get(command.lower(), kind) is kind:
                entries.append((name, _from_file(kind, name, value, file), f"{where}key {key!r}"))
            seen.add(name)
    return entries


def recorded(options: Options) -> dict[str, Any]:
    """Return the options as a JSON-ready dict for a run's summary, with credentials removed."""

    def shown(value: Any) -> Any:
        if isinstance(value, dict):  # Spark properties often hold keys and tokens.
            return sorted(value)
        if isinstance(value, list | tuple):
            return [shown(item) for item in value]
        if isinstance(value, str):
            return without_credentials(value)
        return value if isinstance(value, int | float | None) else f"<{type(value).__name__}>"

    return {name: shown(value) for name, value in options}


def unknown_option(key: str, known: Iterable[str]) -> str:
    return f"{key!r} is not an option.{suggestion(key.replace('-', '_'), known)}"


def _read_toml(file: Location) -> dict[str, Any]:
    if file.is_folder() or (data := file.read()) is None:
        raise InputError(f"The settings file {file} does not exist.")
    raw = data.to_pybytes()
    try:
        text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None
    lines = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").split("\n")
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        number = str(error).rpartition("at line ")[2].partition(",")[0]
        line = lines[int(number) - 1] if number.isdigit() else lines[-1]
        hint = " Write a Windows path in 'single quotes'." if "\\" in line else " Text goes in straight quotes."
        key = line.partition("=")[0].strip()
        shown = key if key.startswith(("spark", '"spark')) else without_credentials(line.strip())
        raise InputError(f"{file} is not valid TOML: {error}, in {shown!r}.{hint}") from None


def _from_file(kind: type[Options], name: str, value: Any, file: Location) -> Any:
    """Return a settings file's value for the option `name`. A relative path is taken to start at the file's folder."""
    if isinstance(value, dict):
        return as_properties(value)
    if IsPath not in kind.model_fields[name].metadata or (name == "acceptance" and not isinstance(value, str)):
        return value
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(f"{file}: key {name!r} is {value!r}, not a path. Write a Windows path in 'single quotes'.")
    return value if (name == "spreads" and value in _SPREAD_RULES) or value.startswith("table:") else file.beside(value)


def as_properties(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten nested TOML tables into Spark properties, with dotted names and text values."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= as_properties(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = str(value).lower() if isinstance(value, bool) else str(value)
    return flat


def _explain(error: ValidationError, origins: Mapping[str, str]) -> list[str]:
    """Return a sentence for each option that pydantic refused. `origins` says where each value came from."""
    problems: dict[str, str] = {}
    for fault in error.errors():
        name = str(fault["loc"][0]) if fault["loc"] else ""
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if fault["type"] == "missing":
            problems[name] = f"{option(name)} is required. Give it here, or in the file of {option('config')}."
        elif not name:
            problems[reason] = reason
        else:
            choices = fault.get("ctx", {}).get("expected", "").split("'")[1::2]
            hint = suggestion(str(fault["input"]), choices)
            problems.setdefault(name, f"{origins.get(name, option(name))} is {fault['input']!r}, but {reason}.{hint}")
    return list(problems.values())
