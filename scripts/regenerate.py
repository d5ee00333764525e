"""Rewrites the reference pages from the code: `python scripts/regenerate.py`.

docs/python.md comes from the docstrings, docs/options.md from the options, and docs/alerts.md from the alerts' codes.
"""

import inspect
import re
import textwrap
from pathlib import Path

import click

import revmax_spark
from revmax_spark.cli.commands import revmax
from revmax_spark.cli.help import in_sections
from revmax_spark.model.alerts import Code

DOCS = Path(__file__).parents[1] / "docs"
GENERATED = "<!-- scripts/regenerate.py writes what follows. -->\n"


def sections(documented: object) -> dict[str, str]:
    """Split a docstring at its headings, such as `Example:`. The opening has the key ""."""
    opening, *rest = re.split(r"\n\n(\w+):\n", inspect.getdoc(documented) or "")
    return {"": opening} | dict(zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True))


def table(heading: list[str], rows: list[list[str]]) -> list[str]:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in (heading, *rows)]
    return [lines[0], "|---" * len(heading) + "|", *lines[1:], ""] if rows else []


def function_section(function) -> list[str]:
    signature = inspect.signature(function)
    positional = [name for name, given in signature.parameters.items() if given.kind is not given.KEYWORD_ONLY]
    call = f"`{function.__name__}({', '.join(positional)}, **options) -> {signature.return_annotation.__name__}`"
    parts = sections(function)
    example = ["```python", parts["Example"], "```"]
    return [f"## {function.__name__}", "", call, "", parts[""], "", *example, ""]


def class_section(kind: type) -> list[str]:
    parts = sections(kind)
    members = dict(re.findall(r"(?m)^(\w+): (.*)", parts.get("Attributes", "").replace("\n    ", " ")))
    inherited = vars(kind.__base__) if kind.__base__.__name__.startswith("_") else {}
    for name, member in (dict(inherited) | dict(vars(kind))).items():
        if not name.startswith("_") and name not in members and (callable(member) or isinstance(member, property)):
            arguments = f"({', '.join(list(inspect.signature(member).parameters)[1:])})" if callable(member) else ""
            members[name + arguments] = " ".join((inspect.getdoc(member) or "").split())
    base = f" It is a `{kind.__base__.__name__}`." if issubclass(kind.__base__, revmax_spark.RevmaxError) else ""
    rows = [[f"`{name}`", meaning] for name, meaning in members.items()]
    return [f"## {kind.__name__}", "", parts[""] + base, "", *table(["Member", "Meaning"], rows)]


def python_reference() -> list[str]:
    functions = [getattr(revmax_spark, name) for name in revmax.commands if name in revmax_spark.__all__]
    classes = [kind for name in revmax_spark.__all__ if isinstance(kind := getattr(revmax_spark, name), type)]
    classes.sort(key=lambda kind: (issubclass(kind, Exception), kind is not revmax_spark.RevmaxError))
    return [line for lines in (*map(function_section, functions), *map(class_section, classes)) for line in lines]


def option_rows(options: list[click.Option]) -> list[list[str]]:
    return [
        [
            f"`{option.opts[0]} {option.metavar or ''}".strip() + "`",
            re.sub(r"\[[\w|-]+\]$", lambda choices: choices[0].replace("|", ", "), option.help or ""),
        ]
        for option in options
    ]


def options_reference() -> list[str]:
    """List the options of `allocate` under its help's headings, and then those that each other command adds."""
    lines = []
    listed = []
    for name, command in revmax.commands.items():
        options = [option for option in command.params if isinstance(option, click.Option)]
        lines += [f"## revmax {name}", "", command.help or "", ""]
        if name == "allocate":
            for heading, members in in_sections(options).items():
                lines += [f"### {heading}", "", *table(["Option", "Meaning"], option_rows(members))]
        else:
            lines += table(["Option", "Meaning"], [row for row in option_rows(options) if row not in listed])
        listed += option_rows(options)
    return lines


def alerts_reference() -> list[str]:
    return table(["Code", "Meaning"], [[f"`{code}`", code.meaning] for code in Code])


def wanted() -> dict[Path, str]:
    """Return what each page should hold: its own opening, and then what is generated."""
    generated = {"python.md": python_reference(), "options.md": options_reference(), "alerts.md": alerts_reference()}
    return {
        DOCS / name: "\n".join([(DOCS / name).read_text().partition(GENERATED)[0] + GENERATED, *lines])
        for name, lines in generated.items()
    }


if __name__ == "__main__":
    for path, text in wanted().items():
        if path.read_text() != text:
            path.write_text(text)
            print(f"Rewrote docs/{path.name}")
