"""`revmax rehearse`, against exact enumeration and against itself in other steps."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import revmax_spark
from revmax_spark.cli.commands import revmax
from revmax_spark.synthetic.world import Engagement, World, WorldAd
from tests.instances import graph_of
from tests.worlds import assert_drawn_from, exact_outcomes

ARCS, CHANCES = [(0, 2), (1, 2), (2, 3), (1, 3), (3, 4), (0, 4)], np.array([0.5, 0.4, 0.9, 0.2, 0.6, 0.1])


def races(seeds, **conditions):
    graph, ads = graph_of(5, ARCS, CHANCES), [WorldAd(str(seed), (1.0,)) for seed in seeds]
    first = [Engagement(at, seed, 0, True) for at, seed in enumerate(seeds)]
    return [first + World(graph, number, **conditions).race(ads, first, 0, np.inf) for number in range(1000)]


@pytest.mark.parametrize(("seeds", "delay"), [([0, 1], 0), ([1], 3600)])
def test_the_outcomes_are_those_of_the_model(seeds, delay):
    played = races(seeds, delay=delay, strength=0.8, seed_strength=2)
    graph = graph_of(5, ARCS, np.minimum(0.8 * CHANCES * [2 if u in seeds else 1 for u, _ in ARCS], 1))
    sizes = np.array([np.bincount([each.ad for each in race]) for race in played])
    assert_drawn_from(sizes, exact_outcomes([graph] * len(seeds), [[seed] for seed in seeds]))
    delays = [each.time for race in played for each in race if each.user == 2]
    assert np.percentile(delays, [16, 50, 84]) == pytest.approx(delay * np.exp([-1, 0, 1]), rel=0.2)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    files = revmax_spark.generate(tmp_path_factory.mktemp("example"), scale=0.1)
    sheet = pd.DataFrame({"advertiser": ["tea", "=mate", "gin"], "budget": 500, "cpe": 1})
    sheet = sheet.assign(rival_group=["hot", "hot", None], shown_to=[None, None, "adults"])
    offers = pd.DataFrame({"advertiser": list(sheet.advertiser) * 30, "user": range(90), "incentive": 1.5})
    return files, {"graph": files.graph, "advertisers": sheet, "audiences": files.audiences}, offers


def test_steps_of_any_length_give_one_feed_that_the_product_reads(example, tmp_path):
    files, inputs, offers = example
    world = inputs | {"allocation": offers, "delay": "12h", "acceptance": 0.7}
    whole = revmax_spark.rehearse(None, **world, feed=tmp_path / "whole", step="end")
    steps = [revmax_spark.rehearse(None, **world, feed=tmp_path / "steps", step=step) for step in ("5h", "1d", "end")]
    delivered, declined = pd.read_csv(whole.delivered), pd.read_csv(whole.declined)
    assert set(pd.read_csv(steps[2].delivered).fillna(0).itertuples(False)) == set(
        delivered.fillna(0).itertuples(False)
    )
    assert [(each.offers, each.now) for each in steps[:2]] == [
        (90, "2025-01-01T05:00:00Z"),
        (0, "2025-01-02T05:00:00Z"),
    ]
    assert steps[0].engagements == (delivered.time <= steps[0].now).sum() < whole.engagements == len(delivered)
    assert 40 < whole.accepted == delivered.incentive.count() == 90 - len(declined) < 70
    adults = pd.read_csv(files.audiences).query("audience == 'adults'").user
    assert delivered.query("advertiser == 'gin'").user.isin(adults).all()
    assert delivered.query("advertiser != 'gin'").user.is_unique
    read = revmax_spark.check(None, **inputs, delivered=whole.delivered, declined=whole.declined, now=whole.now).summary
    assert sum(row["delivered"]["engagements"] for row in read["advertisers"]) == len(delivered)
    assert not read["warnings"]


def test_commitments_are_sure_and_a_client_that_leaves_keeps_its_rows(example, tmp_path):
    _, inputs, offers = example
    first = revmax_spark.rehearse(
        None, **inputs, allocation=offers, committed=offers[:2], acceptance=0, delay="1d", feed=tmp_path
    )
    revmax_spark.rehearse(None, inputs["graph"], [("gin", 5, 1)], delay="1d", feed=tmp_path, step="end")
    assert (first.accepted, len(pd.read_csv(first.delivered))) == (2, first.engagements)


def test_the_command_starts_with_empty_tables_and_never_goes_back(example, tmp_path):
    files = example[0]
    words = ["rehearse", "--config", files.settings, "--feed", str(tmp_path), "--json", "--now"]
    played = json.loads(CliRunner().invoke(revmax, [*words, "2026-03-01"]).stdout)
    assert (played["now"], len(pd.read_csv(played["delivered"]))) == ("2026-03-01T00:00:00Z", 0)
    assert "has reached 2026-03-01" in str(CliRunner().invoke(revmax, [*words, "2026-02-01"]).exception)


@pytest.mark.parametrize(
    ("file", "offer", "message"),
    [
        ("delivered.csv", ("tea", 1, 1.0), "not from a rehearsal"),
        ("rehearsal.parquet", ("tea", 1, 1.0), "damaged"),
        ("notes", ("tea", 99_999, 1.0), "99999"),
        ("notes", ("tea", 1), "incentive"),
    ],
)
def test_a_refusal_changes_nothing(example, tmp_path, file, offer, message):
    (tmp_path / file).write_text("mine")
    with pytest.raises(revmax_spark.InputError, match=message):
        revmax_spark.rehearse(None, **example[1], allocation=[offer], feed=tmp_path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [(file, "mine")]


def test_every_action_of_the_example_but_an_items_first_follows_a_followees(example):
    actions = pd.read_csv(example[0].actions)
    arcs = pd.read_csv(example[0].graph, sep="\t", comment="#", names=["user", "follower"])
    pairs = actions.merge(arcs).merge(actions, left_on=["follower", "item"], right_on=["user", "item"])
    led = pairs[pairs.time_x < pairs.time_y].drop_duplicates(["follower", "item"])
    assert len(led) == len(actions) - actions.item.nunique() > 200
