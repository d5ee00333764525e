"""Finding the allocation file of a published run that is given as an input, and refusing a damaged run."""

import os

from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import shown
from revmax_spark.inputs.sources.run_files import (
    ALLOCATION,
    ALLOCATION_CSV,
    RUN_FILES,
    SUMMARY,
    damaged_files,
    read_summary,
)
from revmax_spark.storage import Location
from revmax_spark.workdir.workspace import RUN_NAME

LATEST = "LATEST"


def latest_name(out: Location) -> str | None:
    """Return the name of the latest run in the output folder `out`, from its file LATEST, or None without that file."""
    data = (out / LATEST).read()
    return None if data is None else data.to_pybytes().decode(errors="replace").strip()


def allocation_file(place: Location) -> Location | None:
    """Return the path of allocation.parquet in `place`, or in the run that `place/LATEST` names. None if neither."""
    if not place.is_folder():
        return None
    if (name := latest_name(place)) is None:
        if (place / ALLOCATION).exists():
            return place / ALLOCATION
        refuse_damaged_run(place / ALLOCATION)
        return None
    if not name or not name.isprintable() or not (place / name / ALLOCATION).exists():
        raise InputError(f"{place / LATEST} names {shown(name)}, which holds no {ALLOCATION}.")
    return place / name / ALLOCATION


def refuse_damaged_run(file: Location) -> None:
    """Refuse `file` if it is the allocation in a run's folder, and any file of that run is missing or altered."""
    if file.is_local and os.path.islink(file.path):
        file = Location.of(os.path.realpath(file.path))
    if file.name not in (ALLOCATION, ALLOCATION_CSV):
        return
    folder = file.parent
    summary = read_summary(folder)
    is_run = summary or RUN_NAME.fullmatch(folder.name) or all((folder / name).exists() for name in RUN_FILES)
    if is_run and (damaged := damaged_files(folder, summary)):
        state = "unfinished or damaged" if damaged == [SUMMARY] else "damaged"
        raise InputError(
            f"The run {folder} is {state}: {' and '.join(damaged)} {'is' if len(damaged) == 1 else 'are'} missing or "
            "not as published, so contracts may be lost. Restore it from a backup. To use an edited allocation on "
            "purpose, copy it out of the run's folder or rename it, and pass that file."
        )
