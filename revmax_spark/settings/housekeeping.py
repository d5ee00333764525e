"""Options of `revmax runs` and `revmax prune`."""

from revmax_spark.settings.base import Options, PathText, setting


class RunsOptions(Options):
    out: PathText = setting(description="The folder that holds the runs.")
    work_dir: PathText = setting(None, description="The work folder of those runs. Default: `_work` under `--out`.")


class PruneOptions(RunsOptions):
    keep_runs: int = setting(30, ge=1, description="Keep this many of the newest whole runs, and always the latest.")
    keep_samples_days: float = setting(
        7, ge=0, le=36500, description="Keep the snapshots and samples that any run has used within this many days."
    )
    dry_run: bool = setting(False, description="Say what would be deleted, and delete nothing.")
