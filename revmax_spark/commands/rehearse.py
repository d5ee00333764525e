"""`rehearse`: playing a campaign forward by one step of time, in a simulated world."""

import math
from collections import defaultdict

import numpy as np
import pyarrow as pa

from revmax_spark.commands.setup import open_setup
from revmax_spark.errors import InputError, option
from revmax_spark.inputs.faults import listed
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import Tables, read_tables
from revmax_spark.inputs.user_tables import read_user_rows
from revmax_spark.inputs.values.ids import UNKNOWN, user_numbers
from revmax_spark.inputs.values.times import moment, written
from revmax_spark.model.advertisers import UserRows
from revmax_spark.model.dates import Phase, Schedule, are_rivals
from revmax_spark.model.graph import Graph
from revmax_spark.model.problem import groups_of
from revmax_spark.model.traits import Traits
from revmax_spark.progress import log
from revmax_spark.results import Rehearsal
from revmax_spark.runs.rehearsal_folder import DECLINED, DELIVERED, Happening, read_rehearsal, write_rehearsal
from revmax_spark.settings.durations import seconds_in
from revmax_spark.settings.inputs import ReadingOptions
from revmax_spark.settings.rehearsal import RehearseOptions
from revmax_spark.spark import sql
from revmax_spark.storage import Location
from revmax_spark.synthetic.world import FIRST_DAY, Engagement, World, WorldAd

_OF_THE_WORLD = {"now", "acceptance"}
"""Options of the simulated world. They are kept from the table readers, whose options of the same names differ."""


def run_rehearsal(options: RehearseOptions, spark: "sql.SparkSession | None" = None) -> Rehearsal:
    """Send the allocation's offers in the simulated world, let a step of time pass, and rewrite the feed."""
    if not options.feed:
        raise InputError(f"{option('feed')} must name a folder.")
    folder = Location.of(options.feed)
    folder.require_writable(option("feed"))
    rows, reached = read_rehearsal(folder)
    start, end = _stretch(options, reached)
    shared = ReadingOptions.model_fields.keys() - _OF_THE_WORLD
    reading = ReadingOptions(**{name: value for name, value in options if name in shared})
    answers = []
    with open_setup(options, spark) as setup:
        graph = read_graph(reading, setup.reader)
        tables = read_tables(reading, graph, setup.reader)
        world = _world(options, graph)
        if options.allocation is not None:
            offers = read_user_rows(options.allocation, "allocation", graph, tables.advertisers, reading, setup.reader)
            answers = _answers(world, tables, offers, rows, start)
    for warning in tables.warnings:
        log.warning("%s", warning)
    rows_before = _engagements_by(rows, start)
    rows += answers
    rows += _followers(world, tables, rows, start, end)
    now = int(end) if math.isfinite(end) else max([start, *(row.time or row.declined_at or start for row in rows)])
    write_rehearsal(folder, rows, now)
    return Rehearsal(
        delivered=(folder / DELIVERED).address,
        declined=(folder / DECLINED).address,
        now=written(now),
        offers=len(answers),
        accepted=sum(row.time is not None for row in answers),
        engagements=_engagements_by(rows, now) - rows_before,
    )


def _engagements_by(rows: list[Happening], time: int) -> int:
    return sum(row.time is not None and row.time <= time for row in rows)


def _world(options: RehearseOptions, graph: Graph) -> World:
    traits = (graph.traits or Traits()).overridden(
        options.seconds("delay"), options.strength_spread, options.seed_strength
    )
    return World(
        graph=graph,
        random_seed=options.random_seed,
        delay=traits.delay_seconds or 0.0,
        acceptance=options.acceptance,
        strength=options.strength,
        strength_spread=traits.strength_spread or 0.0,
        seed_strength=traits.seed_strength or 1.0,
        answer_within=seconds_in(options.answer_within) or 0.0,
    )


def _stretch(options: RehearseOptions, reached: int | None) -> tuple[int, float]:
    """Return the (start, end) seconds of the period to simulate. `reached` is the previous period's end, if any."""
    step = np.ceil(options.seconds("step") or 0)
    if options.now is None:
        start = FIRST_DAY if reached is None else reached
        return start, start + step
    end = math.floor(moment(options.now, "now"))
    if reached is not None and end < reached:
        raise InputError(
            f"{option('now')} is {written(end)}, but the rehearsal has reached {written(reached)} already. "
            f"Give a later time, or start again with another {option('feed')}."
        )
    return int(end - step) if reached is None else reached, end


def _answers(world: World, tables: Tables, offers: UserRows, rows: list[Happening], time: int) -> list[Happening]:
    """Simulate the creators' answers to `offers` made at `time`, skipping offers already answered in the feed `rows`.

    A willing or committed user accepts, unless the booking is not running, the user is outside its audience, or the
    user has already engaged with that booking or a rival.
    """
    if names := [row.user if row.unknown_user else row.advertiser or "" for row in offers.unmatched]:
        raise InputError(
            f"{option('allocation')} names users or advertisers that the graph or sheet lacks: {listed(names, 5)}. "
            "Rehearse with the graph and sheet that the run had."
        )
    if np.isnan(offers.values).any():
        raise InputError(f"{option('allocation')} must give each offer's incentive.")
    sheet = {advertiser.name: advertiser for advertiser in tables.advertisers}
    answered = {(row.advertiser, row.user) for row in rows if row.time is None or row.incentive is not None}
    engaged_with = defaultdict(list)
    for row in rows:
        if row.time is not None and row.advertiser in sheet:
            engaged_with[row.user].append(sheet[row.advertiser])
    committed = tables.committed
    sure = set(zip(committed.advertisers.tolist(), committed.users.tolist(), strict=True)) if committed else set()
    willing = world.willing(offers.users)
    answers = []
    for at, (a, user) in enumerate(zip(offers.advertisers.tolist(), offers.users.tolist(), strict=True)):
        advertiser = tables.advertisers[a]
        name = str(world.graph.ids[user].as_py())
        if (advertiser.name, name) in answered:
            continue
        when = time + world.seconds_to_answer(advertiser.name, user)
        is_running = Schedule(when, 0).phase(advertiser) == Phase.RUNNING
        is_shown = not advertiser.shown_to or user in tables.audiences[advertiser.shown_to]
        is_taken = any(are_rivals(advertiser, other) for other in engaged_with[name])
        if is_running and is_shown and not is_taken and (willing[at] or (a, user) in sure):
            answers.append(Happening(advertiser.name, name, float(offers.values[at]), when))
            engaged_with[name].append(advertiser)
        else:
            answers.append(Happening(advertiser.name, name, None, None, when))
    return answers


def _followers(world: World, tables: Tables, rows: list[Happening], start: int, end: float) -> list[Happening]:
    """Simulate the cascades from the feed `rows`, and return the new unpaid engagements between `start` and `end`.

    Rival ads compete for users. A booking that has ended, or has left the sheet, gets no engagements.
    """
    ids = world.graph.ids.cast(pa.large_string())
    users = user_numbers(ids, pa.array([row.user for row in rows], pa.large_string())).tolist()
    engagements = defaultdict(list)
    for row, user in zip(rows, users, strict=True):
        if row.time is not None and user != UNKNOWN:
            engagements[row.advertiser].append((user, row.time, row.incentive is not None))
    followers = []
    for group in groups_of(tables.advertisers):
        members = [tables.advertisers[a] for a in group if tables.advertisers[a].name in engagements]
        spreading = [member for member in members if member.ends is None or member.ends >= start]
        racing = [member for member in members if any(are_rivals(member, other) for other in spreading)]
        ads = [WorldAd(ad.name, ad.mixture, tables.audiences.get(ad.shown_to or ""), ad.ends) for ad in racing]
        so_far = [Engagement(place, *row) for place, ad in enumerate(ads) for row in engagements[ad.name]]
        for later in world.race(ads, so_far, start, end):
            followers.append(Happening(ads[later.ad].name, ids[later.user].as_py(), None, later.time))
    return followers
