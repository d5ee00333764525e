"""Rewrites all that follows from the options' declarations: `python scripts/regenerate.py`.

That is the parameters and `Args:` of the Python functions, docs/python.md, docs/options.md and docs/alerts.md.
"""

import ast
import inspect
import json
import re
import textwrap
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
from pydantic.fields import FieldInfo

import revmax_spark
from revmax_spark.cli.commands import revmax
from revmax_spark.model.alerts import Code
from revmax_spark.settings.allocation import Algorithm, IncentiveModel
from revmax_spark.settings.base import IsPath, IsTable
from revmax_spark.settings.loader import COMMANDS

ROOT = Path(__file__).parents[1]
POSITIONAL = {
    "allocate": ("spark", "graph", "advertisers"),
    "evaluate": ("spark", "graph", "advertisers", "allocation"),
    "quote": ("spark", "graph", "advertisers", "prospects"),
    "compare": ("spark", "graph", "advertisers"),
    "learn": ("spark", "graph", "actions"),
    "backtest": ("spark", "graph", "actions"),
    "settle": ("spark", "advertisers", "delivered"),
    "check": ("spark", "graph", "advertisers"),
    "generate": ("out",),
    "rehearse": ("spark", "graph", "advertisers", "allocation"),
}
NOT_OPTIONS = {
    "spark": ("spark: sql.SparkSession | None", "A Spark session, or None to find or start one as the command does."),
    "config": ("config: Path | None = None", "A TOML file with any of these options. Keywords win over it."),
}
ALIASES = {Algorithm: "Algorithm", IncentiveModel: "IncentiveModel"}
OTHER_HINTS = {
    "columns": "Mapping[str, str] | str",
    "acceptance": "float | Table",
    "now": "datetime | str | float",
    "split": "datetime | str | float | Sequence[datetime | str | float]",
    "max_delay": "timedelta | str",
    "delay": "timedelta | str",
    "spark_conf": "Mapping[str, str | int | float | bool]",
}
OTHER_WORDS = {"columns": 'Your tables\' names for our columns, such as `{"src": "Author", "budget": "Spend"}`.'}
GENERATED = "<!-- scripts/regenerate.py writes what follows. -->\n"


def hint(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return ALIASES.get(kind) or f"Literal[{', '.join(map(json.dumps, parts))}]"
    if origin in (Union, UnionType):
        return " | ".join(hint(part) for part in parts if part is not NoneType)
    if origin in (Annotated, list):
        return hint(parts[0]) if origin is Annotated else f"Sequence[{hint(parts[0])}]"
    return kind.__name__


def parameter(name: str, field: FieldInfo) -> str:
    marked = "Table" if IsTable in field.metadata else "Path" if IsPath in field.metadata else None
    kind = (field.annotation is not float and OTHER_HINTS.get(name)) or marked or hint(field.annotation)
    if field.is_required() or field.default in (None, {}):
        return f"{name}: {kind} | None = None"
    default = tuple(field.default) if isinstance(field.default, list) else field.default
    return f"{name}: {kind} = {default!r}".replace("'", '"')


def meaning(name: str, field: FieldInfo) -> str:
    words = OTHER_WORDS.get(name) or field.description or ""
    words = re.sub(r"`--([a-z-]+)`", lambda flag: f"`{flag[1].replace('-', '_')}`", words)
    alias = next((kind for kind in (field.annotation, *get_args(field.annotation)) if kind in ALIASES), None)
    if not all(choice in words for choice in get_args(alias)):
        words += f" Choose from {', '.join(f'`{choice}`' for choice in get_args(alias))}."
    return words + " None publishes nothing, whatever `config` says." * (name == "out" and not field.is_required())


def arguments(function: str) -> dict[str, tuple[str, str]]:
    """Each argument's declaration and meaning, in the order of the signature."""
    fields = COMMANDS[function].model_fields
    known = NOT_OPTIONS | {name: (parameter(name, field), meaning(name, field)) for name, field in fields.items()}
    return {name: known[name] for name in (*POSITIONAL[function], "config", *fields)}


def module(function: str, source: str) -> str:
    declared = [f"    {declaration},\n" for declaration, _ in arguments(function).values()]
    declared.insert(len(POSITIONAL[function]), "    *,\n")
    explained = [
        textwrap.fill(
            f"{name}: {words}", 120, initial_indent=" " * 8, subsequent_indent=" " * 12, break_on_hyphens=False
        )
        for name, (_, words) in arguments(function).items()
    ]
    source = re.sub(rf"(?s)(?<=def {function}\(\n).*?(?=\) -> )", lambda _: "".join(declared), source)
    return re.sub(r"(?s)(?<=    Args:\n).*?(?=\n\n    Returns:)", lambda _: "\n".join(explained), source)


def sections(docstring: str) -> dict[str, str]:
    summary, *rest = re.split(r"\n\n(\w+):\n", docstring)
    return {"": summary} | dict(zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True))


def table(heading: list[str], rows: list[list[str]]) -> list[str]:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in (heading, *rows)]
    return [lines[0], "|---" * len(heading) + "|", *lines[1:], ""] if rows else []


def function_section(function: str, source: str, earlier: dict[tuple[str, str], str]) -> list[str]:
    """An argument is explained under the first function that has it."""
    definition = next(node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    parts, rows, repeated = sections(ast.get_docstring(definition) or ""), [], {}
    for name, argument in arguments(function).items():
        if (first := earlier.setdefault(argument, function)) == function:
            rows.append([f"`{argument[0].replace('sql.', '')}`", argument[1]])
        else:
            repeated.setdefault(first, []).append(f"`{name}`")
    call = f"`{function}({', '.join(POSITIONAL[function])}, *, ...) -> {ast.unparse(definition.returns)}`"
    lines = [f"## {function}", "", call, "", parts[""], "", "```python", parts["Example"], "```", ""]
    lines += [f"Returns: {parts['Returns']}", "", *table(["Argument", "Meaning"], rows)]
    for first, names in repeated.items():
        lines += [textwrap.fill(f"As for [{first}](#{first}): {', '.join(names)}.", 120), ""]
    return lines


def class_section(kind: type) -> list[str]:
    parts = sections(inspect.getdoc(kind) or "")
    rows = [[f"`{name}`", words] for name, words in re.findall(r"(?m)^(\w+): (.*)", parts.get("Attributes", ""))]
    for name, member in vars(kind).items():
        if not name.startswith("_") and f"`{name}`" not in dict(map(tuple, rows)):
            taken = f"({', '.join(list(inspect.signature(member).parameters)[1:])})" if callable(member) else ""
            rows.append([f"`{name}{taken}`", inspect.getdoc(member) or ""])
    base = f" It is a `{kind.__base__.__name__}`." if issubclass(kind.__base__, revmax_spark.RevmaxError) else ""
    return [f"## {kind.__name__}", "", parts[""] + base, "", *table(["Member", "Meaning"], rows)]


def python_reference(sources: dict[str, str]) -> list[str]:
    earlier: dict[tuple[str, str], str] = {}
    lines = [line for function, source in sources.items() for line in function_section(function, source, earlier)]
    classes = [kind for name in revmax_spark.__all__ if isinstance(kind := getattr(revmax_spark, name), type)]
    classes.sort(key=lambda kind: (issubclass(kind, Exception), kind is not revmax_spark.RevmaxError))
    return lines + [line for kind in classes for line in class_section(kind)]


def options_reference() -> list[str]:
    lines = table(["Command", "Does"], [[f"`revmax {name}`", own.help or ""] for name, own in revmax.commands.items()])
    users: dict[tuple[str, str], list[str]] = {}
    for name, command in revmax.commands.items():
        for option in command.params:
            if isinstance(option, click.Option) and option.name != "config":
                usage = f"{option.opts[0]} {option.metavar or ''}".strip()
                words = re.sub(r"\[[\w|-]+\]$", lambda choices: choices[0].replace("|", ", "), option.help or "")
                users.setdefault((usage, words), []).append(name)
    for commands in dict.fromkeys(map(tuple, users.values())):
        rows = [[f"`{usage}`", text] for (usage, text), own in users.items() if tuple(own) == commands]
        lines += [f"## {', '.join(commands)}", "", *table(["Option", "Meaning"], rows)]
    return lines


def alerts_reference() -> list[str]:
    return table(["Code", "Meaning"], [[f"`{code}`", code.meaning] for code in Code])


def page(path: Path, lines: list[str]) -> str:
    return "\n".join([path.read_text().partition(GENERATED)[0] + GENERATED, *lines])


def wanted() -> dict[Path, str]:
    """What each of the files should hold."""
    paths = {name: ROOT / f"{getattr(revmax_spark, name).__module__.replace('.', '/')}.py" for name in POSITIONAL}
    sources = {name: module(name, path.read_text()) for name, path in paths.items()}
    pages = {ROOT / "docs/python.md": python_reference(sources), ROOT / "docs/options.md": options_reference()}
    pages[ROOT / "docs/alerts.md"] = alerts_reference()
    return {paths[name]: text for name, text in sources.items()} | {path: page(path, pages[path]) for path in pages}


if __name__ == "__main__":
    for path, text in wanted().items():
        if path.read_text() != text:
            path.write_text(text)
            print(f"Rewrote {path.relative_to(ROOT)}")
