"""The learner's steps on threads, without the command around them."""

import contextlib
from unittest import mock

from revmax_spark.inputs.actions import open_log
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.learning.learner import Learner
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.shards import shard_log, store_tables
from revmax_spark.progress import Stopwatch
from revmax_spark.settings.learning import LearnOptions
from revmax_spark.workdir.threads import ThreadExecutors
from tests.instances import snapshot_of


@contextlib.contextmanager
def stored(folder, follows, actions, shards=1, max_delay=None):
    """A learner for the sharded log."""
    options = LearnOptions(graph=follows, actions=actions)
    with snapshot_of(read_graph(options), folder) as snapshot:
        passes = Passes(ThreadExecutors(2, 2), snapshot.workspace.scratch)
        tables = list(open_log(options).rows(snapshot.graph.ids))
        with mock.patch("revmax_spark.learning.shards._ROWS_IN_A_SHARD", -(-sum(map(len, tables)) // shards)):
            log = shard_log(passes, store_tables(passes.scratch, tables))
        yield Learner(passes, log, snapshot.graph, 10, max_delay and max_delay * 10**6, Stopwatch())


def learnt_in_process(folder, follows, actions, max_delay=None, shards=1):
    with stored(folder, follows, actions, shards, max_delay) as learner:
        return learner.learn()
