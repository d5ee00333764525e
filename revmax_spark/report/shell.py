"""Filling in the templates of HTML pages and terminal text. Users' text is escaped in both.

A page extends `page.html`, runs no script and fetches nothing. The filters are the functions of `formats.py`.
"""

import html
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from revmax_spark.report import formats
from revmax_spark.text import printable


@cache
def _environment(for_pages: bool) -> jinja2.Environment:
    """Return the Jinja environment for HTML or for plain text. Both escape control characters in inserted values."""
    spelled_out = formats.visible if for_pages else printable
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("revmax_spark.report"),
        autoescape=for_pages,
        finalize=lambda value: spelled_out(value) if type(value) is not Markup and isinstance(value, str) else value,
        undefined=jinja2.StrictUndefined,  # A missing figure is an error, never a blank.
        trim_blocks=for_pages,
        lstrip_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    environment.filters.update(formats.FILTERS)
    return environment


def render(template: str, **values: Any) -> str:
    return _environment(for_pages=True).get_template(template).render(**values)


def render_text(name: str, summary: Mapping[str, Any], **values: Any) -> str:
    """Return terminal text from the template text/NAME.txt, which gets the summary as its variable `run`.

    Empty lines are dropped, and a line of three hyphens starts a paragraph.
    """
    text = _environment(for_pages=False).get_template(f"text/{name}.txt").render(run=summary, **values)
    paragraphs = ("\n".join(filter(str.strip, lines.splitlines())) for lines in re.split("(?m)^---$", text))
    return "\n\n".join(filter(None, paragraphs))


def notebook_html(page: str) -> str:
    """Wrap an HTML page in a resizable iframe for a notebook, which keeps the page's CSS apart from the notebook's."""
    return (
        '<div style="height:760px;resize:vertical;overflow:hidden;padding-bottom:12px">'
        '<iframe title="Report" sandbox style="width:100%;height:100%;border:0" '
        f'srcdoc="{html.escape(page)}"></iframe></div>'
    )
