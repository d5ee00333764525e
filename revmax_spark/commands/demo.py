"""The demo: the first nights of a small marketplace, on a generated graph and a simulated platform."""

import logging

from revmax_spark.commands.allocate import run_allocation
from revmax_spark.commands.rehearse import run_rehearsal
from revmax_spark.inputs.values.times import DAY, written
from revmax_spark.progress import log
from revmax_spark.results import Allocation
from revmax_spark.runs.rehearsal_folder import read_rehearsal
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.settings.loader import load
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.storage import Location
from revmax_spark.synthetic import presets
from revmax_spark.synthetic.world import FIRST_DAY

_NIGHTS = 5
"""By the fifth night one booking has ended and two have joined, and there are forecasts to judge."""


def run_demo(out: str) -> Allocation:
    """Run the five-night demo in the folder `out`, and return night 5's allocation. A rerun repeats only night 5."""
    log.info("Generating a platform of 4,000 users, with a roster of creators and a month's bookings")
    files = presets.generate(load(GenerateOptions, {"out": out}), action_log=False)
    settings = files["marketplace"].with_credentials
    _, reached = read_rehearsal(Location.of(out) / "feed")
    if reached is None:
        reached = FIRST_DAY
        run_rehearsal(load(RehearseOptions, {"now": written(reached)}, settings))
    while True:
        night = (reached - FIRST_DAY) // DAY + 1
        log.info("Night %d of %d: reading the feed and choosing creators", night, _NIGHTS)
        given = {"out": out, "now": written(reached), "master": "threads"}
        level = log.level
        log.setLevel(logging.WARNING)  # Hide the night's own log, which would bury the line above.
        try:
            result = run_allocation(load(AllocateOptions, given, settings))
        finally:
            log.setLevel(level)
        if night >= _NIGHTS:
            return result
        run_rehearsal(load(RehearseOptions, {"allocation": result.path}, settings))
        reached += DAY
