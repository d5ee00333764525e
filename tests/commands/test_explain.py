"""`explain`, on a graph whose arcs are all certain, so that every figure can be counted by hand."""

import json
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.cli import main
from revmax_spark.commands import standings
from tests.report.report_runs import page_words

FOLLOWERS = {"star": 40, "ann": 9, "bob": 7, "cy": 4, "dee": 5, "eve": 5, "fay": 5, "gus": 5, "hal": 2}
GRAPH = [{"src": name, "dst": f"{name}{n}", "p": 1.0} for name, size in FOLLOWERS.items() for n in range(size)]
COSTS = dict.fromkeys(FOLLOWERS, 2.0) | {"cy": 4.0, "hal": 9.0}
SHEET = [
    {"advertiser": "tea", "budget": 40, "cpe": 1, "max_seeds": 2},
    {"advertiser": "jam", "budget": 10.5, "cpe": 1, "max_seeds": 1},
    {"advertiser": "pies", "budget": 30, "cpe": 1, "ends": "2026-02-28"},
    {"advertiser": "figs", "budget": 30, "cpe": 1, "starts": "2026-04-01"},
]
PAID = [("tea", "dee", "2026-02-01 09:00"), ("pies", "eve", "2026-02-27 09:00")]
FEED = [
    {"advertiser": name, "user": user, "incentive": 2 if user == creator else None, "time": time}
    for name, creator, time in PAID
    for user in (creator, *(f"{creator}{number}" for number in range(5)))
]


def allocate(out):
    rules = {"exclude": ["fay"], "declined": [("tea", "gus")], "cooldown": "10d", "acceptance": 1, "strength": 1}
    return revmax_spark.allocate(
        None, GRAPH, SHEET, costs=COSTS, delivered=FEED, now="2026-03-01", master="threads", out=out, **rules
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return allocate(tmp_path_factory.mktemp("runs"))


def by_booking(run, user):
    return {entry["advertiser"]: entry for entry in revmax_spark.explain(run, user).summary["bookings"]}


@pytest.mark.parametrize(
    ("user", "booking", "reason", "words"),
    [
        ("ann", "tea", "picked", "picked as number 1 of 1"),
        ("ann", "jam", "picked_elsewhere", "picked for tea"),
        ("ann", "pies", "ended", "It has ended"),
        ("ann", "figs", "not_started", "not started"),
        ("star", "tea", "too_costly", "the budget has 32.00 free"),
        ("cy", "tea", "outranked", "each gives at least as much for the money. It has as many seeds as its cap"),
        ("dee", "tea", "paid", "paid them already"),
        ("eve", "tea", "resting", "after a paid post for pies. That should end by 2026-03-09 09:00 UTC"),
        ("fay", "jam", "excluded", "excluded"),
        ("gus", "tea", "declined", "declined"),
        ("ann0", "tea", "no_price", "no price"),
    ],
)
def test_each_cause_is_named(run, user, booking, reason, words):
    entry = by_booking(run.path, user)[booking]
    assert (entry["reason"], entry["picked"]) == (reason, reason == "picked")
    assert words in entry["why"]


def test_prices_engagements_and_standings_are_those_counted_by_hand(run):
    free_for_tea = ["star", "ann", "bob", "cy", "hal"]
    for place, user in enumerate(free_for_tea, 1):
        entry = by_booking(run, user)["tea"]
        assert (entry["price"], entry["standing"], entry["free_creators"]) == (COSTS[user], place, 5)
        assert entry["engagements"] == pytest.approx(1 + FOLLOWERS[user], rel=0.15)
    assert by_booking(run, "ann")["tea"]["engagements_added"] == pytest.approx(10, rel=0.03)


def test_the_command_takes_a_folder_of_runs_and_agrees_with_python(run, capsys):
    runs = str(Path(run.path).parent)
    main(["explain", "--allocation", runs, "--user", "ann", "--json"])
    assert json.loads(capsys.readouterr().out) == revmax_spark.explain(run, "ann").summary
    main(["explain", "--allocation", f"{run.path}/allocation.csv", "--user", "ann"])
    printed = capsys.readouterr().out
    assert "user ann was picked for tea." in printed
    assert "tea: picked, price 2.00, about" in printed
    assert "Not shown: 1 ended booking." in printed


def test_the_report_names_those_who_are_still_free(run):
    listed = page_words(Path(run.path, "report.html").read_text()).partition("The best value still free")[2]
    named = [word for word in listed.partition("to come")[0].split() if word in FOLLOWERS]
    assert named[0] == "star"
    assert set(named) == set(FOLLOWERS) - {"eve", "fay"} - set(run.to_pandas().user)


def test_a_track_record_comes_with_its_interval_and_its_evidence(tmp_path):
    """Every creator has 20 followers. Of the even ones' 12 engaged, and of the odd ones' only 1."""
    graph = [{"src": f"c{c}", "dst": f"c{c}f{n}", "p": 0.3} for c in range(17) for n in range(20)]
    feed = [("pies", f"c{c}", 2, "2026-02-01") for c in range(16)]
    feed += [("pies", f"c{c}f{n}", None, "2026-02-01") for c in range(16) for n in range(1 if c % 2 else 12)]
    costs = {f"c{c}": 2 for c in range(17)}
    revmax_spark.allocate(None, graph, SHEET[::2], costs=costs, delivered=feed, now="2026-03-01", out=tmp_path)
    good, poor, new = (revmax_spark.explain(tmp_path, user) for user in ("c0", "c1", "c16"))
    assert poor.summary["track_record"]["factor_high"] < 1 < good.summary["track_record"]["factor_low"]
    assert "over 1 booking they brought 12.0 followers' engagements" in repr(good)
    assert "90% interval" in repr(good)
    assert "no track record yet" in repr(new)
    for lesser, greater in ((poor, new), (new, good)):
        assert lesser.summary["bookings"][0]["engagements"] < greater.summary["bookings"][0]["engagements"]


def test_better_value_that_was_left_out_is_not_called_outranked():
    """Ann and Bob have the same followers, so the second adds only their own engagement."""
    fans = {"ann": range(20), "bob": range(18), "cy": range(20, 26)}
    graph = [{"src": name, "dst": f"fan{n}", "p": 1.0} for name in fans for n in fans[name]]
    run = revmax_spark.allocate(None, graph, [("tea", 99, 1)], costs=dict.fromkeys(fans, 2), max_seeds=2)
    entry = by_booking(run, "bob")["tea"]
    assert (entry["reason"], entry["standing"]) == ("passed_over", 2)
    assert "more for the money than 1 of the 2 who were picked" in entry["why"]


@pytest.mark.parametrize("algorithm", ["cost-sensitive", "pagerank-gr", "ti-carm"])
def test_whole_numbers_are_found_however_they_are_written_under_any_algorithm(algorithm):
    graph = [(7, 8, 0.5), (7, 9, 0.5), (9, 10, 0.5)]
    run = revmax_spark.allocate(None, graph, [("tea", 9, 1)], costs={7: 0.5}, algorithm=algorithm)
    for user in (7, 7.0, " 7"):
        entry = by_booking(run, user)["tea"]
        assert (entry["picked"], entry["engagements"]) == (True, pytest.approx(2.25, rel=0.2))


def test_an_unknown_user_or_folder_is_refused(run, tmp_path):
    with pytest.raises(revmax_spark.InputError, match=r"has no user 'Ann'\. Did you mean 'ann'"):
        revmax_spark.explain(run, "Ann")
    with pytest.raises(revmax_spark.InputError, match="which is not a run"):
        revmax_spark.explain(tmp_path, "ann")


def test_on_a_large_graph_only_the_users_who_matter_most_are_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(standings, "MOST_ROWS", 12)
    run = allocate(tmp_path)
    stored = pd.read_parquet(f"{run.path}/standings.parquet")
    assert len(stored) == 12
    assert set(stored.user) == {*run.to_pandas().user, "dee", "eve", "gus", "star"}
    assert by_booking(run, "star")["tea"]["standing"] == 1
    assert by_booking(run, "hal")["tea"]["reason"] == "not_recorded"
    assert "ranks below them all" in repr(revmax_spark.explain(run, "hal"))


@pytest.mark.parametrize("archive", ["release-0.1.0.tar.xz", "release-4f6bb25.tar.xz", "release-d9172c4.tar.xz"])
def test_a_run_of_an_earlier_release_tells_of_its_seeds(archive, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "operations" / archive) as stored:
        stored.extractall(tmp_path, filter="data")
    folder = min(tmp_path.rglob("allocation.parquet")).parent
    seed = pd.read_parquet(folder / "allocation.parquet").iloc[0]
    entry = by_booking(folder, seed.user)[seed.advertiser]
    assert (entry["picked"], entry["price"], entry["engagements"]) == (True, seed.incentive, seed.engagements)
    other = revmax_spark.explain(folder, "somebody else")
    assert {entry["reason"] for entry in other.summary["bookings"]} == {"not_recorded"}
    assert "An earlier release made this run" in repr(other)


def test_a_bar_that_never_ends_comes_before_a_rest():
    feed = [*FEED, {"advertiser": "jam", "user": "eve", "incentive": None, "time": "2026-02-28 09:00"}]
    run = revmax_spark.allocate(
        None, GRAPH, SHEET, costs=COSTS, delivered=feed, now="2026-03-01", cooldown="10d", strength=1, master="threads"
    )
    standing = by_booking(run, "eve")
    assert (standing["jam"]["reason"], standing["jam"]["until"]) == ("engaged", None)
    assert standing["tea"]["reason"] == "resting"
