"""`revmax generate`: writes a synthetic graph of a preset size, with advertisers, settings and other sample inputs."""

import io
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import pyarrow.csv as pacsv

from revmax_spark.errors import InputError, option
from revmax_spark.progress import in_words
from revmax_spark.settings.generation import GenerateOptions
from revmax_spark.storage import Location
from revmax_spark.storage.parquet import parquet_pieces
from revmax_spark.synthetic import marketplace
from revmax_spark.synthetic.side_tables import actions_csv, audiences_csv, rates_csv
from revmax_spark.synthetic.social_graph import SyntheticGraph
from revmax_spark.workdir.resources import total_memory

_FEWEST_USERS = 100
"""The smallest graph that is generated. Fewer users could not have as many distinct arcs each as a preset asks."""
_MAIN_TOPIC_WEIGHT = 0.91
"""The weight that a generated advertiser puts on its main topic, as in the paper's experiments."""
_BYTES_PER_USER = 110
_TEMPORARY_BYTES_PER_ARC = 13
"""Drawing a graph takes about this many bytes of memory for each user, and of temporary disk for each arc."""

_Contents = dict[str, Callable[[], Iterable[bytes]]]
"""For each file's name, a function that makes its bytes, in pieces."""


class _Preset(NamedTuple):
    description: str
    users: int
    arcs: int
    advertisers: list[tuple[str, float, float]]
    """Each one's name, budget and cost per engagement."""
    settings: dict[str, str | float]


_DEMO_ADVERTISERS = [
    ("Brindlewick Coffee", 1_200.0, 1.5),
    ("Oolomere Tea", 600, 1.2),
    ("Quillstride Shoes", 1_800, 2.0),
    ("Tarnvale Outdoor", 900, 2.5),
    ("Fennelbox Meals", 400, 0.8),
    ("Plumwhistle Bakery", 250, 1.0),
]
_TWENTY_ADVERTISERS = [(f"ad-{number:02}", 100_000.0, 1.0) for number in range(1, 21)]
_PAPERS_PRICES: dict[str, str | float] = {"spreads": "out-degree", "incentives": "linear", "alpha": 0.2}
_LIVEJOURNAL = "A synthetic stand-in for LiveJournal, not the real graph"
_TWITTER = "A synthetic stand-in of the size of Twitter in 2009, not the real graph"
_PRESETS = {
    "demo": _Preset("A synthetic social graph", 4_000, 40_000, _DEMO_ADVERTISERS, {}),
    "livejournal": _Preset(_LIVEJOURNAL, 4_847_571, 68_993_773, _TWENTY_ADVERTISERS, _PAPERS_PRICES),
    "twitter": _Preset(_TWITTER, 41_652_230, 1_468_365_182, _TWENTY_ADVERTISERS, _PAPERS_PRICES),
}


def competing_mixture(position: int, topics: int) -> list[float]:
    """Return advertiser number `position`'s topic weights. As in the paper, consecutive pairs share a main topic."""
    if topics < 2:
        return [1.0] * topics
    main = position // 2 % topics
    rest = (1 - _MAIN_TOPIC_WEIGHT) / (topics - 1)
    return [_MAIN_TOPIC_WEIGHT if topic == main else rest for topic in range(topics)]


def _advertisers_csv(preset: _Preset, scale: float, topics: tuple[str, ...]) -> bytes:
    rows = [["advertiser", "budget", "cpe", *(f"topic_{topic}" for topic in topics)]]
    for position, (name, budget, cpe) in enumerate(preset.advertisers):
        numbers = [budget * scale, cpe, *competing_mixture(position, len(topics))]
        rows.append([name, *(f"{number:.12g}" for number in numbers)])
    return "".join(",".join(row) + "\n" for row in rows).encode()


def _settings_toml(heading: str, settings: dict[str, str | float]) -> bytes:
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    return "\n".join([f"# {heading}", *lines, ""]).encode()


def _graph_text(graph: SyntheticGraph, heading: str) -> Iterator[bytes]:
    yield f"# {heading}\n# Nodes: {graph.users} Edges: {graph.arcs}\n# FromNodeId\tToNodeId\n".encode()
    for batch in graph.batches():
        text = io.BytesIO()
        pacsv.write_csv(batch, text, pacsv.WriteOptions(include_header=False, delimiter="\t"))
        yield text.getvalue()


def _graph_parquet(graph: SyntheticGraph, heading: str) -> Iterator[bytes]:
    schema = graph.schema.with_metadata({"description": heading})
    # Random floats neither repeat nor compress.
    return parquet_pieces(graph.batches(), schema, compression="none", use_dictionary=False)


def _holds(file: Location, pieces: Iterable[bytes]) -> bool:
    """Say whether the file has exactly these contents."""
    if file.is_folder():
        return False
    with file.open() as stream:
        return all(stream.read(len(piece)) == piece for piece in pieces) and not stream.read(1)


def _refuse_to_overwrite(out: Location, files: _Contents) -> None:
    if different := [name for name in files if (out / name).exists() and not _holds(out / name, files[name]())]:
        remedy = f"Delete it, or choose another {option('out')}."
        raise InputError(*(f"{out / name} already exists with other contents. {remedy}" for name in different))


def _size(preset: _Preset, options: GenerateOptions) -> tuple[int, int]:
    """Return the numbers of users and arcs, or refuse a graph that is too small, or too large for this machine."""
    users = round(preset.users * options.scale)
    arcs = round(preset.arcs * options.scale)
    scale = option("scale", options.scale)
    if users < _FEWEST_USERS:
        raise InputError(f"{scale} gives {users} users, and a graph needs {_FEWEST_USERS}. Raise it.")
    if (memory := (_BYTES_PER_USER + 8 * options.topics) * users) > total_memory():
        raise InputError(
            f"{scale} needs about {in_words(memory)} of memory, and this machine has {in_words(total_memory())}. "
            "Lower it."
        )
    if (disk := _TEMPORARY_BYTES_PER_ARC * arcs) > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise InputError(
            f"{scale} needs about {in_words(disk)} in {tempfile.gettempdir()}, which has {in_words(free)} free. "
            "Lower it, or set TMPDIR to a larger folder."
        )
    return users, arcs


def generate(options: GenerateOptions, action_log: bool = True) -> dict[str, Location]:
    """Write the preset's files, and return their locations by name: `graph`, `advertisers`, `settings` and any others.

    An existing file with the same contents is kept. One with other contents raises InputError before any is written.
    `action_log=False` skips the demo's action log, which takes most of the time.
    """
    if not options.out:
        raise InputError(f"{option('out')} must name a folder.")
    preset = _PRESETS[options.preset]
    out = Location.of(options.out)
    if out.exists() and not out.is_folder():
        raise InputError(f"{option('out')} is {out}, which is a file. It must name a folder.")
    users, arcs = _size(preset, options)
    topics = tuple(f"t{number}" for number in range(1, options.topics + 1))
    heading = (
        f"{preset.description}: revmax generate --preset {options.preset} --scale {options.scale!r} "
        f"--topics {options.topics} --random-seed {options.random_seed}"
    )
    graph_name, graph_format = ("graph.parquet", _graph_parquet) if topics else ("graph.txt", _graph_text)
    settings = {"graph": graph_name, "advertisers": "advertisers.csv", **preset.settings}
    sheets: _Contents = {
        "advertisers.csv": lambda: [_advertisers_csv(preset, options.scale, topics)],
        "settings.toml": lambda: [_settings_toml(heading, settings)],
    }
    _refuse_to_overwrite(out, sheets)  # Before the slow part.
    graph = SyntheticGraph(users, arcs, topics, options.random_seed)
    files: _Contents = {graph_name: lambda: graph_format(graph, heading), **sheets}
    if options.preset == "demo":
        files["audiences.csv"] = lambda: [audiences_csv(users, options.random_seed)]
        files["rates.csv"] = lambda: [rates_csv(graph)]
    if options.preset == "demo" and action_log:
        files["actions.csv"] = lambda: [actions_csv(graph, options.random_seed)]
    if options.preset == "demo" and not topics:
        files["roster.csv"] = lambda: [marketplace.roster_csv(graph, options.random_seed)]
        files["bookings.csv"] = lambda: [marketplace.bookings_csv(options.scale)]
        files["marketplace.toml"] = lambda: [marketplace.SETTINGS.encode()]
    _refuse_to_overwrite(out, files)
    for name, pieces in files.items():
        if not (out / name).exists():
            (out / name).write_stream(pieces())
    return {name.partition(".")[0]: out / name for name in files}
