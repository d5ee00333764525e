"""Playing a stretch of a campaign in a simulated world."""

import math

import numpy as np
import pyarrow as pa

from revmax_spark.commands.job import open_setup
from revmax_spark.errors import InputError
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import Tables, read_tables
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.times import moment, written
from revmax_spark.model.advertisers import UserRows
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import groups_of
from revmax_spark.model.traits import Traits
from revmax_spark.progress import log
from revmax_spark.results import Rehearsal
from revmax_spark.runs.rehearsal_folder import DECLINED, DELIVERED, Row, read_rehearsal, write_rehearsal
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.synthetic.world import FIRST_DAY, Ad, Engagement, World

_OF_THE_WORLD = {"now", "acceptance"}
"""The options that mean something else to the readers."""


def _world(options: RehearseOptions, graph: Graph) -> World:
    learnt, delay, spread = graph.traits or Traits(), options.seconds("delay"), options.strength_spread
    return World(
        graph,
        options.random_seed,
        (learnt.delay_seconds if delay is None else delay) or 0.0,
        options.acceptance,
        options.strength,
        (learnt.strength_spread if spread is None else spread) or 0.0,
        options.seed_strength or learnt.seed_strength or 1.0,
    )


def _stretch(options: RehearseOptions, reached: int | None) -> tuple[int, float]:
    """When the offers are made, and when the feed is cut."""
    step = np.ceil(options.seconds("step") or 0)
    if options.now is None:
        start = FIRST_DAY if reached is None else reached
        return start, start + step
    end = math.floor(moment(options.now, "--now"))
    if reached is not None and end < reached:
        raise InputError(f"--now is {written(end)}, but the rehearsal has reached {written(reached)} already.")
    return int(end - step) if reached is None else reached, end


def _checked(offers: UserRows) -> UserRows:
    if offers.unmatched:
        names = [row.user if row.unknown_user else row.advertiser or "" for row in offers.unmatched]
        raise InputError(f"--allocation names users or advertisers that the graph or sheet lacks: {listed(names, 5)}.")
    if np.isnan(offers.values).any():
        raise InputError("--allocation must give each offer's incentive.")
    return offers


def _answers(world: World, tables: Tables, offers: UserRows, rows: list[Row], time: int) -> list[Row]:
    """A row for each new offer. It lapses if the ad or a rival has reached the user, or may not be shown to them."""
    sheet, committed = tables.advertisers, tables.committed
    answered = {row[:2] for row in rows if row.time is None or row.incentive is not None}
    group_of = {sheet[a].name: group[0] for group in groups_of(sheet) for a in group}
    taken = {(group_of.get(row.advertiser), row.user) for row in rows if row.time is not None}
    sure = set(zip(committed.advertisers.tolist(), committed.users.tolist(), strict=True)) if committed else set()
    willing, found = world.willing(offers.users), []
    for at, (a, user) in enumerate(zip(offers.advertisers.tolist(), offers.users.tolist(), strict=True)):
        own, name = sheet[a], str(world.graph.ids[user].as_py())
        if (own.name, name) in answered:
            continue
        able = (group_of[own.name], name) not in taken and (not own.shown_to or user in tables.audiences[own.shown_to])
        if able and (willing[at] or (a, user) in sure):
            found.append(Row(own.name, name, float(offers.values[at]), time))
            taken.add((group_of[own.name], name))
        else:
            found.append(Row(own.name, name, None, None))
    return found


def _followers(world: World, tables: Tables, rows: list[Row], start: int, end: float) -> list[Row]:
    """An advertiser that has left the sheet keeps its rows, and gets no more."""
    ids, found = world.graph.ids.cast(pa.large_string()), []
    users = user_numbers(ids, pa.array([row.user for row in rows], pa.large_string())).tolist()
    for group in groups_of(tables.advertisers):
        sheet = [tables.advertisers[a] for a in group]
        ads = [Ad(own.name, own.mixture, tables.audiences[own.shown_to] if own.shown_to else None) for own in sheet]
        places = {ad.name: at for at, ad in enumerate(ads)}
        so_far = [
            Engagement(places[row.advertiser], user, row.time, row.incentive is not None)
            for row, user in zip(rows, users, strict=True)
            if row.advertiser in places and row.time is not None and user != UNKNOWN
        ]
        later = world.race(ads, so_far, start, end) if so_far else []
        found += [Row(ads[each.ad].name, ids[each.user].as_py(), None, each.time) for each in later]
    return found


def run_rehearsal(options: RehearseOptions, spark: "sql.SparkSession | None" = None) -> Rehearsal:
    if not options.feed:
        raise InputError("--feed must name a folder.")
    folder = Location.of(options.feed)
    folder.require_writable("--feed")
    rows, reached = read_rehearsal(folder)
    start, end = _stretch(options, reached)
    shared = ReadingOptions.model_fields.keys() - _OF_THE_WORLD
    reading, answers = ReadingOptions(**{name: value for name, value in options if name in shared}), []
    with open_setup(options, spark) as setup:
        graph = read_graph(reading, setup.reader)
        tables, world = read_tables(reading, graph, setup.reader), _world(options, graph)
        if options.allocation is not None:
            offers = read_user_rows(options.allocation, "allocation", graph, tables.advertisers, reading, setup.reader)
            answers = _answers(world, tables, _checked(offers), rows, start)
    for warning in (*graph.warnings, *tables.warnings):
        log.warning("%s", warning)
    followers = _followers(world, tables, rows + answers, start, end)
    now = int(end if math.isfinite(end) else max([start, *(row.time or start for row in followers)]))
    write_rehearsal(folder, rows + answers + followers, now)
    accepted = sum(row.time is not None for row in answers)
    files = (folder / DELIVERED).address, (folder / DECLINED).address
    return Rehearsal(*files, written(now), len(answers), accepted, accepted + len(followers))
