"""The learner's own tasks without Spark, which only deals the rows into shards."""

import contextlib

import pandas as pd
import pyarrow as pa

from revmax_spark.inputs.actions import open_log
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.learning.learner import learn_from
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.shards import STRANGER, ShardedLog, write_shard
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.learning import LearnOptions
from tests.instances import InThisProcess, snapshot_of


@contextlib.contextmanager
def stored(folder, follows, actions, shards=1):
    """The snapshot, the passes and the sharded log."""
    options = LearnOptions(graph=follows, actions=actions)
    with snapshot_of(read_graph(options), folder) as snapshot:
        rows, scratch = (
            pa.concat_tables(open_log(options).rows(snapshot.graph.ids)).to_pandas(),
            snapshot.workspace.scratch,
        )
        counts = {"rows": len(rows), "rows_of_unknown_users": int(rows.user.isna().sum())}
        rows["user"] = rows.user.fillna(STRANGER).astype("int32")
        entries = [write_shard(scratch, own) for _, own in rows.groupby(pd.factorize(rows["item"])[0] % shards)]
        yield snapshot, Passes(InThisProcess(), scratch), ShardedLog(entries, int(rows.time.max()), counts)


def learnt_in_process(folder, follows, actions, max_delay=None, shards=1):
    with stored(folder, follows, actions, shards) as (snapshot, passes, log):
        return learn_from(passes, log, snapshot.graph, 10, max_delay and max_delay * 10**6, Stopwatch())
