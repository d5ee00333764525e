"""The option `--fail-on`, which lists the alerts that stop a run from being published as LATEST."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import Any

from revmax_spark.errors import InputError, option, suggestion
from revmax_spark.model.alerts import Code

_FORMERLY_WARNED_OF = (
    *("graph", "advertisers", "prospects", "topic-weights", "spreads", "costs", "exclude"),
    *("committed", "allocation", "declined", "acceptance", "audiences", "other"),
)
"""Tables for which old settings files may list `input-TABLE` in `fail_on`. Such a code is accepted, but never fires."""


def check_fail_on(patterns: Sequence[str] | None) -> None:
    """Raise `InputError` if a `--fail-on` pattern matches no alert code, since a typo would never stop a run."""
    codes = [*(code.value for code in Code), *(f"input-{table}" for table in _FORMERLY_WARNED_OF)]
    unknown = [pattern for pattern in patterns or () if not fnmatch.filter(codes, pattern)]
    if unknown:
        problem = "{} names {!r}, which is no alert's code.{}"
        raise InputError(*(problem.format(option("fail_on"), name, suggestion(name, codes)) for name in unknown))


def failing_alerts(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a run's alerts that match its `--fail-on` patterns. A run with any must not become LATEST."""
    patterns = summary.get("settings", {}).get("fail_on") or ()
    alerts = summary.get("alerts", ())
    return [alert for alert in alerts if any(fnmatch.fnmatchcase(alert["code"], pattern) for pattern in patterns)]
