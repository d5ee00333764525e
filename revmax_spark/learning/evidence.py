"""What the log says, in the form that a fit reads again and again.

Failed exposures are most of a log and are never listed. An arc's exposures are its followee's actions, less the part
in which the follower had acted already, so only the items that both ends acted on need rows: the matches.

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
    """The part of the log that one fit sees, and how it groups topics and times."""

    topics_before: int | None
    """Rows from this time on have no say in an item's topic."""
    kept: tuple[str, ...]
    """The topics that have a number of their own. Any other has the next number."""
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
    """Some whole items, with their actions and *matches*: the pairs of actions on one item at the two ends of an arc.

    Every time is given as its bin or its period.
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
    """The item's age when each action's exposures close."""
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
    """How many matches have a delay of exactly 0."""
    last_delay: Array
    """The last bin of the delay in which a follower's action is a success."""

    def exposing(self, held_out: bool) -> Array:
        """Flag the actions whose exposures count: all, or the held-out ones."""
        return self.held_out if held_out else np.ones(len(self.item), np.bool_)

    def followed(self, held_out: bool) -> Array:
        """Flag the matches whose exposure counts, and in which the follower acted later and in time."""
        return np.asarray(self.exposing(held_out)[self.cause] & (self.delay > 0) & (self.delay <= self.last_delay))


def _piece(view: View, graph: Mapping[str, Array], actions: Actions, items: slice, matches: Array) -> Piece:
    """Return the piece that holds these `items` of a shard, given the rows that `find_matches` has found for them."""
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
    """Cut a shard's actions into pieces that a task can hold. `graph` has the arcs' `offsets` and `sources`."""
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
    """The driver's handle on the part of the log that one fit sees, which is stored in pieces.

    Its size grows with the graph, and not with the log.
    """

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
        """Each arc's follower."""
        return np.repeat(np.arange(self.graph.users, dtype=np.int32), np.diff(self.graph.offsets))

    @cached_property
    def cell_arcs(self) -> Array:
        return self.cells % self.graph.arcs

    @cached_property
    def cell_ends(self) -> tuple[Array, Array]:
        """For each cell, the number of its (topic, followee) pair, and that of its (topic, follower) pair."""
        first = self.cells // self.graph.arcs * self.graph.users
        return first + self.graph.sources[self.cell_arcs], first + self.followers[self.cell_arcs]

    def by_pair(self, pairs: Array, values: Array) -> Array:
        """Sum values by their pairs, into a row for each topic and a column for each user."""
        return np.bincount(pairs, values, self.view.topics * self.graph.users).reshape(self.view.topics, -1)

    def by_arc(self, values: Array, topic: int | None = None) -> Array:
        """Return each arc's sum of `values`, which has an entry for each of `cells`, over one `topic` or over all."""
        arcs = self.graph.arcs
        span = slice(None) if topic is None else slice(*np.searchsorted(self.cells, [topic * arcs, (topic + 1) * arcs]))
        return np.bincount(self.cell_arcs[span], values[span], arcs).astype(np.float64, copy=False)

    def deal(self, by_pair: Sequence[Array], by_cell: Sequence[Array]) -> Iterator[Entry]:
        """Yield, for each piece, a stored record of these arrays cut down to its pairs and cells.

        So no task needs the whole model.
        """
        for places in self._places():
            record = (
                *(values.ravel()[places["pair"]] for values in by_pair),
                *(values[places["cell"]] for values in by_cell),
            )
            yield put_record(self.passes.scratch, record)

    def _places(self) -> Iterator[dict[str, Array]]:
        """Yield, for each piece, the numbers of its pairs and the places of its cells in `self.cells`."""
        for entry in self.keys:
            pairs, cells = read_record(self.passes.scratch, entry)
            yield {"pair": pairs, "cell": np.searchsorted(self.cells, cells)}

    def works(self, work: Callable[..., Sequence[Any]], *dealt: Iterable[Entry]) -> list[Work]:
        """Return a task for each piece of the log, which calls `work` on it and stores the resulting arrays.

        Each of `dealt` comes from `deal`, and has further arrays for `work`, piece by piece.
        """
        return [
            partial(_on_piece, self.passes.scratch, work, *entries) for entries in zip(self.pieces, *dealt, strict=True)
        ]

    def total(self, kind: type[Sums], entries: Iterable[Entry]) -> Sums:
        """Sum the pieces' stored records of one `kind`, and delete them.

        A field `pair_*` gets a row for each topic and a column for each user. A field `cell_*` follows `self.cells`.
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
    """Match the log's actions along the arcs for each view, and store the pieces."""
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
