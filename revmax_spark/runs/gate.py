"""`--fail-on`: the alerts that keep a run from becoming the latest."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

from revmax_spark.errors import InputError, suggestion
from revmax_spark.model.alerts import Code


def check_fail_on(patterns: Sequence[str] | None) -> None:
    """A mistyped code would leave the gate open for ever."""
    if unknown := [each for each in patterns or () if not any(fnmatchcase(code, each) for code in Code)]:
        codes = [code.value for code in Code]
        raise InputError(
            *(f"--fail-on names {each!r}, which is no alert's code.{suggestion(each, codes)}" for each in unknown)
        )


def failing_alerts(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The run's alerts that its own `--fail-on` names. If there is one, the run is held back."""
    patterns = summary.get("settings", {}).get("fail_on") or ()
    return [alert for alert in summary.get("alerts", ()) if any(fnmatchcase(alert["code"], each) for each in patterns)]
