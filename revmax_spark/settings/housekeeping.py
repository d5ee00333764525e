"""Options of `revmax runs` and `revmax prune`."""

from revmax_spark.settings.base import Options, PathText, setting


class RunsOptions(Options):
    out: PathText = setting(..., "The folder that holds the runs.")
    work_dir: PathText = setting(None, "The work folder of those runs. Default: `_work` under `--out`.")


class PruneOptions(RunsOptions):
    keep_runs: int = setting(30, "Keep this many of the newest finished runs, and always the latest.", ge=1)
    keep_samples_days: float = setting(7, "Keep graphs and samples used within this many days.", ge=0, le=36500)
    dry_run: bool = setting(False, "Say what would be deleted, and delete nothing.")
