"""Joining the action log to the graph, and storing the result in the pieces that each EM iteration reads.

A *match* is two actions on one item, by a followee and by their follower. Only actions and matches are stored. The far
more numerous cases in which a follower did nothing are counted by subtracting matches from the followee's actions.

A *pair* is a topic and a user, numbered topic * users + user. A *cell* is a topic and an arc, numbered likewise.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from revmax_spark.kernels.matches import find_matches
from revmax_spark.learning.actions import Actions, actions_in
from revmax_spark.learning.calendar import Calendar
from revmax_spark.learning.passes import Key, Passes, Work, discard, put_record, read_record
from revmax_spark.learning.shards import ShardedLog, read_piece
from revmax_spark.learning.survey import Survey
from revmax_spark.learning.time_bins import TimeBins
from revmax_spark.model.arrays import Array, frozen
from revmax_spark.model.graph import Graph
from revmax_spark.storage import Location
from revmax_spark.workdir.executors import Result, put
from revmax_spark.workdir.manifests import Entry
from revmax_spark.workdir.mapped_arrays import StoredArrays

_MATCHES_IN_A_PIECE = 1 << 21  # About 200 MB in a task.

Sums = TypeVar("Sums", bound=NamedTuple)


@dataclass(frozen=True)
class View:
    """The settings that define one fit's data: the log's time range, topics and time bins, and whether to shuffle."""

    topics_before: int | None
    """Rows from this time on are ignored, even in choosing an item's topic."""
    kept: tuple[str, ...]
    """The topics that are modelled separately, numbered by position. All others share the number `len(kept)`."""
    topics: int
    bins: TimeBins
    max_delay: int | None
    start: int
    end: int
    """The fit sees the actions up to and at this time."""
    held_out: int
    """Actions from this time on are flagged as held out, to score the fits that end before it."""
    shuffled: bool = False

    @classmethod
    def of(cls, survey: Survey, end: int, max_delay: int | None) -> "View":
        bins = TimeBins.covering(end - survey.span[0], survey.tick, max_delay)
        return cls(survey.before, survey.kept, len(survey.topics), bins, max_delay, survey.span[0], end, end + 1)

    @property
    def calendar(self) -> Calendar:
        return Calendar.covering(self.start, self.end, self.bins.tick)

    def without_topics(self) -> "View":
        return replace(self, kept=(), topics=1)


class Piece(NamedTuple):
    """One task's part of the log: some items, all their actions, and their *matches*, as parallel arrays.

    A match is two actions on one item, by a followee and by their follower. Durations are stored as `TimeBins` indices.
    """

    pairs: Array
    cells: Array
    """This piece's distinct (topic, arc) numbers, ascending. `pairs` has its distinct (topic, user) numbers."""
    topic: Array
    """The topic of each item."""
    life: Array
    """The time from each item's first action to the end."""
    born: Array
    """The period of each item's first action."""
    item: Array
    """Each action's item."""
    pair: Array
    """Each action's place in `pairs`."""
    age: Array
    """The time from the item's first action to each action, which is 0 for its first actors."""
    left: Array
    """The time from each action to the end."""
    last_age: Array
    """The item's age at the last moment when a follower's response to each action would count."""
    period: Array
    held_out: Array
    cause: Array
    """The followee's action in each match."""
    effect: Array
    """The follower's action in each match."""
    cell: Array
    """Each match's place in `cells`."""
    delay: Array
    """Each match's delay. It is 0 unless the follower acted later."""
    equal_times: Array
    """The number of matches whose two actions have the same timestamp."""
    last_delay: Array
    """The last bin of the delay in which a follower's action is a success."""

    def exposing(self, held_out: bool) -> Array:
        """Return a mask over the actions: those in the test period if `held_out` is true, and otherwise all."""
        return self.held_out if held_out else np.ones(len(self.item), np.bool_)

    def followed(self, held_out: bool) -> Array:
        """Return a mask of the matches in which the follower acted after the followee, within the maximum delay.

        With `held_out`, the followee's action must also be in the test period.
        """
        return np.asarray(self.exposing(held_out)[self.cause] & (self.delay > 0) & (self.delay <= self.last_delay))


def _piece(view: View, graph: Mapping[str, Array], actions: Actions, items: slice, matches: Array) -> Piece:
    """Build the `Piece` for a slice of `items`. `matches` has rows of (followee's action, follower's action, arc)."""
    span = slice(actions.starts[items.start], actions.starts[items.stop])
    item = actions.item[span] - items.start
    time = actions.time[span]
    topic = actions.topic_numbers(view.kept)[items]
    births = actions.births[items]
    cause, effect = (matches[:, :2] - span.start).T.astype(np.int32)
    pairs, pair = np.unique(topic[item] * (len(graph["offsets"]) - 1) + actions.user[span], return_inverse=True)
    cells, cell = np.unique(topic[item[cause]] * len(graph["sources"]) + matches[:, 2], return_inverse=True)
    delay = time[effect] - time[cause]
    closing = view.end if view.max_delay is None else time + np.minimum(view.end - time, view.max_delay)
    return Piece(
        pairs=pairs,
        cells=cells,
        topic=topic,
        life=view.bins.of(view.end - births),
        born=view.calendar.periods_of(births),
        item=item,
        pair=pair.astype(np.int32),
        age=view.bins.of(time - births[item]),
        left=view.bins.of(view.end - time),
        last_age=view.bins.of(closing - births[item]),
        period=view.calendar.periods_of(time),
        held_out=time >= view.held_out,
        cause=cause,
        effect=effect,
        cell=cell.astype(np.int32),
        delay=view.bins.of(delay),
        equal_times=np.array(np.count_nonzero(delay == 0)),
        last_delay=np.array(view.bins.delays),
    )


def pieces_of(view: View, graph: Mapping[str, Array], actions: Actions) -> Iterator[Piece]:
    """Yield `actions` joined to the graph's arcs, in `Piece`s of whole items that each fit in a task's memory."""
    offsets, sources, users, starts = map(frozen, (graph["offsets"], graph["sources"], actions.user, actions.starts))
    start = 0
    while start < len(actions.items):
        stop, matches = find_matches(offsets, sources, users, starts, start, _MATCHES_IN_A_PIECE)
        yield _piece(view, graph, actions, slice(start, stop), matches)
        start = stop


def _match(graph: StoredArrays, view: View, shard: Entry) -> Result:
    scratch = graph.folder
    actions = actions_in(read_piece(scratch, shard), view.topics_before)
    actions = actions.only(actions.time <= view.end)
    pieces = pieces_of(view, graph.map(), actions.shuffled() if view.shuffled else actions)
    return {"pieces": [[put_record(scratch, piece), put_record(scratch, piece[:2])] for piece in pieces]}


def _on_piece(scratch: Location, work: Callable[..., Sequence[Any]], piece: Entry, *dealt: Entry) -> Result:
    arrays = [array for entry in dealt for array in read_record(scratch, entry)]
    return put_record(scratch, work(Piece(*read_record(scratch, piece)), *arrays))


@dataclass(frozen=True)
class Evidence:
    """A handle on one fit's data, which is stored as `Piece` files. Its size grows with the graph, not with the log."""

    graph: Graph
    view: View
    passes: Passes
    pieces: list[Entry]
    keys: list[Entry]
    """Each piece's `pairs` and `cells`, stored apart for the driver."""
    cells: Array
    """The ascending numbers of the (topic, arc) cells in which both ends of the arc acted on some item."""

    @cached_property
    def followers(self) -> Array:
        return np.repeat(np.arange(self.graph.users, dtype=np.int32), np.diff(self.graph.offsets))

    @cached_property
    def cell_arcs(self) -> Array:
        return self.cells % self.graph.arcs

    @cached_property
    def cell_ends(self) -> tuple[Array, Array]:
        """For each (topic, arc) in `cells`, the flat (topic, user) index of its followee, and that of its follower."""
        first = self.cells // self.graph.arcs * self.graph.users
        return first + self.graph.sources[self.cell_arcs], first + self.followers[self.cell_arcs]

    def by_pair(self, pairs: Array, values: Array) -> Array:
        """Sum `values` into an array of shape (topics, users). `pairs` has each value's flat index in that array."""
        return np.bincount(pairs, values, self.view.topics * self.graph.users).reshape(self.view.topics, -1)

    def by_arc(self, values: Array, topic: int | None = None) -> Array:
        """Return each arc's sum of `values`, which has an entry for each of `cells`, over one `topic` or over all."""
        arcs = self.graph.arcs
        span = slice(None) if topic is None else slice(*np.searchsorted(self.cells, [topic * arcs, (topic + 1) * arcs]))
        return np.bincount(self.cell_arcs[span], values[span], arcs).astype(np.float64, copy=False)

    def deal(self, by_pair: Sequence[Array], by_cell: Sequence[Array]) -> Iterator[Entry]:
        """Write a file for each piece of the log with only the array entries that its task needs, and yield each file.

        The arrays in `by_pair` have the shape (topics, users), and those in `by_cell` are aligned with `self.cells`.
        """
        for places in self._places():
            record = (
                *(values.ravel()[places["pair"]] for values in by_pair),
                *(values[places["cell"]] for values in by_cell),
            )
            yield put_record(self.passes.scratch, record)

    def _places(self) -> Iterator[dict[str, Array]]:
        """Yield each piece's indices into flat (topic, user) arrays, as "pair", and into `self.cells`, as "cell"."""
        for entry in self.keys:
            pairs, cells = read_record(self.passes.scratch, entry)
            yield {"pair": pairs, "cell": np.searchsorted(self.cells, cells)}

    def works(self, work: Callable[..., Sequence[Any]], *dealt: Iterable[Entry]) -> list[Work]:
        """Return a task for each piece of the log, which calls `work(piece, *arrays)` and stores the arrays returned.

        The extra `arrays` are read from `dealt`. Each of those is a result of `deal`, with one file for each piece.
        """
        return [
            partial(_on_piece, self.passes.scratch, work, *entries) for entries in zip(self.pieces, *dealt, strict=True)
        ]

    def total(self, kind: type[Sums], entries: Iterable[Entry]) -> Sums:
        """Add up the tasks' result files, one per piece, into a named tuple of type `kind`, and delete the files.

        A field named `pair_*` gets the shape (topics, users), and one named `cell_*` is aligned with `self.cells`.
        """
        shapes = {"pair": (self.view.topics, self.graph.users), "cell": self.cells.shape}
        prefixes = [name.partition("_")[0] for name in kind._fields]
        sums: list[Any] = [np.zeros(shapes[prefix]) if prefix in shapes else 0 for prefix in prefixes]
        for places, entry in zip(self._places(), entries, strict=True):
            for at, values in enumerate(read_record(self.passes.scratch, entry)):
                if prefixes[at] in places:
                    sums[at].reshape(-1)[places[prefixes[at]]] += values
                else:
                    sums[at] = sums[at] + values
            discard(self.passes.scratch, entry)
        return kind._make(total.item() if np.ndim(total) == 0 else total for total in sums)


def gather_evidence(passes: Passes, log: ShardedLog, graph: Graph, views: Mapping[Key, View]) -> dict[Key, Evidence]:
    """Join the log to the graph's arcs on the executors, once for each of `views`, and return the stored results."""
    scratch = passes.scratch
    arrays = {name: put(scratch, getattr(graph, name)) for name in ("offsets", "sources")}
    stored = StoredArrays(scratch, arrays, scratch.name)
    works = {key: [partial(_match, stored, view, shard) for shard in log.shards] for key, view in views.items()}

    def evidence(view: View, results: Sequence[Result]) -> Evidence:
        pieces = [stored_piece for result in results for stored_piece in result["pieces"]]
        cells = np.zeros(0, np.int64)
        for _, keys in pieces:
            cells = np.union1d(cells, read_record(scratch, keys)[1])
        return Evidence(graph, view, passes, [piece for piece, _ in pieces], [keys for _, keys in pieces], cells)

    return {key: evidence(views[key], results) for key, results in passes.run("Matching", works).items()}
