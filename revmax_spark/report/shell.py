"""What every page shares: no script, no network request, and users' text that stays text.

A page is a template that extends `page.html`, with the macros of `parts.html` and the filters of `formats.py`.
"""

import html
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from revmax_spark.report.formats import FILTERS, visible


def _finalized(value: Any) -> Any:
    """Make hidden characters visible in every value that a template prints, except in our own macros' markup."""
    return visible(value) if isinstance(value, str) and not isinstance(value, Markup) else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("revmax_spark.report"),
        autoescape=True,
        finalize=_finalized,
        undefined=jinja2.StrictUndefined,  # A missing figure is an error, never a blank.
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(FILTERS)
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def notebook_html(page: str) -> str:
    """Wrap a page in a frame that can be dragged taller, so that it and the notebook keep their own styles."""
    return (
        '<div style="height:760px;resize:vertical;overflow:hidden;padding-bottom:12px">'
        '<iframe title="Report" sandbox style="width:100%;height:100%;border:0" '
        f'srcdoc="{html.escape(page)}"></iframe></div>'
    )
