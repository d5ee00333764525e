"""One sheet, one feed and one command, through the calendars and mishaps of a year."""

import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.cli import main
from revmax_spark.runs import published
from tests.commands.stars import WORTH, Stars, booking, codes, day, offers, row


def test_a_booking_is_delivered_evenly_between_its_dates_and_a_missed_night_is_made_up_for(tmp_path):
    stars = Stars(tmp_path, booking("tea", 152, starts=1, ends=6))
    before = stars.night(0)
    assert (offers(before), row(before, "tea")["stopped_by"], codes(before)) == ([], "not_started", [])
    for night in (1, 2, 4, 5):
        run = stars.night(night)
        stars.take_up(run, night)
        assert len(stars.feed) / 4 * WORTH == pytest.approx(152 * night / 5, abs=0.08 * 152)
        assert (codes(run), row(run, "tea")["nights_left"]) == ([], 6 - night)
        assert row(run, "tea")["planned"] == pytest.approx(152 * (night - 1) / 5)
    after = row(stars.night(6), "tea")
    assert (after["stopped_by"], after["ended"], after["delivered"]["billed"]) == ("ended", True, 120)


def test_without_now_the_clock_ends_a_booking_whose_feed_is_stale(tmp_path):
    stars = Stars(tmp_path, booking("tea", 100, ends=4))
    stars.post("tea", ["c00"], 0)
    assert row(stars.night(None), "tea")["stopped_by"] == "ended"


@pytest.mark.parametrize("column", ["time", "night"])
def test_a_row_from_the_future_neither_moves_the_clock_nor_frees_an_offer(tmp_path, monkeypatch, column):
    stars = Stars(tmp_path, booking("tea", 27), booking("jam", 5, ends=30))
    stars.night(0)
    monkeypatch.setattr(time, "time", lambda: pd.Timestamp(day(3, 20)).timestamp())

    def night(row_dated):
        feed = pd.DataFrame({"advertiser": ["jam"], "user": ["c39-fan0"], column: [row_dated]})
        return stars.night(None, delivered=feed)

    with pytest.raises(revmax_spark.InputError, match=r"2026-04-03.*\bnow\b"):
        night("2026-04-03")
    in_another_zone = night("2026-03-05")
    assert (offers(in_another_zone, "tea"), row(in_another_zone, "tea")["open_offers"]["count"]) == ([], 5)


def test_a_stuck_feed_frees_neither_money_nor_creators_even_after_pruning_and_repeats(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52), booking("jam", 52, starts=1))
    first = stars.night(0)
    second = stars.night(1)
    assert (len(offers(first, "tea")), offers(second, "tea"), len(offers(second, "jam"))) == (10, [], 10)
    assert not set(offers(first)) & set(offers(second))
    main(["prune", "--out", str(stars.out), "--keep-runs", "1"])
    for run in (stars.night(9), stars.night(9)):
        assert (offers(run), ("late-feed", None) in codes(run)) == ([], True)
        assert row(run, "tea")["open_offers"] == pytest.approx(
            {"count": 10, "incentives": 10, "engagements": 40, "reserved": 50}
        )
        assert (row(run, "tea")["budget_left"], row(run, "tea")["forecast"]["billable"]) == pytest.approx((52, 40))


def test_an_offer_expires_once_the_feed_has_passed_its_time_and_others_are_asked_first(tmp_path):
    stars = Stars(tmp_path, booking("tea", 27))
    ignored, answered, declining = (offers(run := stars.night(0))[part] for part in (slice(2), slice(2, 4), 4))
    stars.post("tea", answered[:1], 0)
    stars.declined.append(("tea", declining))
    replacement = offers(stars.night(1, acceptance=1))
    assert len(replacement) == 1
    stars.post("tea", answered[1:], 1.5)
    waiting = stars.night(3, acceptance=1)
    assert (offers(waiting), row(waiting, "tea")["open_offers"]["count"]) == ([], 3)
    stars.post("tea", replacement, 3)
    later = stars.night(4, acceptance=1)
    assert (len(offers(later)), row(later, "tea")["open_offers"]["count"], codes(later)) == (2, 0, [])
    assert not set(offers(later)) & {*ignored, *offers(run)}


def test_without_times_an_offer_expires_once_rows_have_come_after_its_time(tmp_path):
    stars = Stars(tmp_path, booking("tea", 17))

    def night(now):
        return stars.night(now, delivered=stars.inputs(now)["delivered"].drop(columns="time"))

    first, second, _ = offers(night(0))
    stars.post("tea", [first], 0)
    assert offers(night(3)) == offers(night(4)) == []
    stars.post("tea", [second], 4)
    assert len(offers(night(5))) == 1


@pytest.mark.parametrize("committed", [False, True])
def test_a_repeated_night_gives_the_same_offers(tmp_path, committed):
    stars = Stars(tmp_path, booking("tea", 150, starts=0, ends=5))
    stars.post("tea", offers(stars.night(0))[1:], 0)
    attempts = [stars.night(1, committed=stars.out if committed else None) for _ in range(3)]
    assert [offers(run) for run in attempts] == [offers(attempts[0])] * 3
    assert [row(run, "tea")["open_offers"]["count"] for run in attempts] == [int(not committed)] * 3
    assert row(stars.night(2), "tea")["open_offers"]["count"] == len(offers(attempts[0])) + (not committed)


@pytest.mark.parametrize("mistake", ["rows", "cpe"])
def test_a_repeated_night_forgets_the_mistakes_of_its_first_attempt(tmp_path, mistake):
    stars = Stars(tmp_path, booking("tea", 27))
    *answered, silent = offers(stars.night(0))
    stars.post("tea", answered, 0)
    stars.sheet[0]["budget"] = 52
    sound = stars.inputs(1)
    if mistake == "rows":
        stars.post("tea", [silent, "c39"], 0)
    else:
        stars.sheet[0]["cpe"] = 10
    stars.night(1)
    again = stars.night(1, **{name: sound[name] for name in ("advertisers", "delivered")})
    assert (row(again, "tea")["hold"], row(again, "tea")["open_offers"]["count"], len(offers(again))) == (None, 1, 5)


def test_a_night_whose_offers_were_sent_is_not_replaced(tmp_path):
    stars = Stars(tmp_path, booking("tea", 27))
    stars.declined.append(("tea", offers(stars.night(0))[0]))
    assert len(offers(stars.night(0, acceptance=1))) == 1


def test_without_now_a_lower_count_of_nights_is_a_new_night_and_the_same_count_a_repeat(tmp_path):
    stars = Stars(tmp_path, booking("tea", 102))
    first, again, second = (offers(stars.night(None, nights_left=nights)) for nights in (2, 2, 1))
    assert first == again
    assert len({*first, *second}) == len(first) + len(second) == 20


def test_a_plan_without_a_feed_replaces_the_last_one(tmp_path):
    stars = Stars(tmp_path, booking("tea", 27))
    first, second = (stars.night(now, delivered=None, declined=None) for now in (0, 5))
    assert offers(first) == offers(second) != []


@pytest.mark.parametrize(
    ("cooldown", "now", "free"),
    [(None, 3, 0), (None, 5, 3), ("2d", 2, 0), ("2d", 3, 3), ("10d", 5, 0), ("10d", 11, 3)],
)
def test_a_creator_comes_back_after_the_cooldown_or_else_when_the_payer_has_ended(tmp_path, cooldown, now, free):
    stars = Stars(tmp_path, booking("tea", 100, ends=4), booking("jam", 100), creators=3)
    stars.post("tea", stars.creators, 0)
    run = stars.night(now, cooldown=cooldown)
    assert (offers(run, "tea"), len(offers(run, "jam")), row(run, "jam")["free_creators"]) == ([], free, free)
    assert run.summary["creators"] == {"roster": 3, "free": free, "resting": 3 - free, "offered": 0, "excluded": 0}
    assert free or row(run, "jam")["stopped_by"] == "no_creators"
    assert ("under-delivery", "jam") in codes(run)


@pytest.mark.parametrize(("starts", "now", "hired"), [(0, 3, 0), (5, 5, 3)])
def test_a_rival_hires_a_creator_only_if_it_runs_later(tmp_path, starts, now, hired):
    sheet = booking("tea", 15, 0, 4, rival_group="hot"), booking("mate", 100, starts, rival_group="hot")
    stars = Stars(tmp_path, *sheet, creators=3)
    stars.post("tea", stars.creators, 0)
    assert len(offers(stars.night(now, cooldown="1d"))) == hired


def test_a_rival_takes_users_only_from_the_bookings_that_ran_beside_it(tmp_path):
    dates = {"tea": (5, 0, 9), "mate": (0.5, 4, 30), "chai": (100, 14, 30)}
    stars = Stars(tmp_path, *(booking(name, *terms, rival_group="hot") for name, terms in dates.items()), creators=2)
    stars.feed = [("tea", f"c00-fan{fan}", None, day(1)) for fan in range(3)]
    run = stars.night(14, nights_left=1)
    assert (offers(run, "chai"), row(run, "chai")["revenue"]) == (stars.creators, pytest.approx(8))


def test_without_times_a_rival_that_ended_before_the_start_takes_no_engagement_in_flight(tmp_path):
    sheet = booking("tea", 5, 0, 9, rival_group="hot"), booking("chai", 100, 14, 30, rival_group="hot")
    stars = Stars(tmp_path, *sheet, creators=1)
    stars.post("tea", ["c00"], 0)
    stars.post("chai", ["c00"], 14, followers=False)
    feed = stars.inputs(0)["delivered"].drop(columns="time").assign(night=["2026-03-01"] * 4 + ["2026-03-15"])
    assert row(stars.night(15, delivered=feed, delay="2d"), "chai")["in_flight"]["engagements"] > 2


def test_a_row_with_a_new_start_is_not_held_and_pays_no_creator_twice(tmp_path):
    stars = Stars(tmp_path, booking("tea", 17, starts=0, ends=1), creators=6)
    stars.take_up(first := stars.night(0), 0)
    stars.night(0.5)
    stars.sheet = [booking("tea", 22, starts=5, ends=6)]
    assert sorted(offers(first) + offers(stars.night(5, cooldown="1d"))) == stars.creators


def test_scarce_creators_go_first_to_the_booking_that_cannot_wait(tmp_path):
    rich, ending = booking("gin", 900, 0, 10) | {"cpe": 2}, booking("tea", 31, 0, 1)
    run = Stars(tmp_path, rich, ending, creators=10).night(0)
    assert (len(offers(run, "tea")), row(run, "gin")["stopped_by"]) == (6, "no_creators")
    assert len(offers(run, "gin")) >= 3


def test_too_small_a_roster_is_reported_on_the_first_night(tmp_path):
    stars = Stars(tmp_path, booking("tea", 400, 0, 10), booking("jam", 50, 0, 10, max_seeds=3))
    run = stars.night(0)
    assert codes(run) == [("under-delivery", "tea"), ("under-delivery", "jam")]
    assert ["too few creators" in run.summary["warnings"][0], "cap of 3" in run.summary["warnings"][1]] == [True] * 2
    assert 150 < row(run, "tea")["projected"] <= 200


def test_a_booking_that_waits_for_its_pace_still_counts_on_the_creators_who_are_left(tmp_path):
    stars = Stars(tmp_path, booking("tea", 150, 0, 10))
    stars.post("tea", stars.creators[:15], 0)
    run = stars.night(1)
    assert (offers(run), row(run, "tea")["projected"], codes(run)) == ([], pytest.approx(150), [])


def test_a_feed_that_loses_rows_holds_that_booking_and_keeps_the_cooldowns_until_it_is_released(tmp_path):
    stars = Stars(tmp_path, booking("tea", 17), booking("jam", 500, starts=2), creators=6)
    first = stars.night(0)
    stars.take_up(first, 0)
    stars.night(1)
    stars.feed = []
    for now in (2, 3):
        run = stars.night(now, cooldown="10d")
        assert (row(run, "tea")["stopped_by"], row(run, "tea")["hold"]["code"]) == ("held", "feed-lost-rows")
        assert offers(run) == (sorted(set(stars.creators) - set(offers(first))) if now == 2 else [])
    assert row(stars.night(4, release=["tea"]), "tea")["hold"] is None
    assert row(stars.night(5), "tea")["hold"] is None


def test_small_losses_from_the_feed_add_up_to_a_hold(tmp_path):
    stars = Stars(tmp_path, booking("tea", 129))  # 25 stars at 5 each fit, with the margin, and 26 do not.
    stars.take_up(stars.night(0), 0)
    whole = stars.inputs(1)["delivered"]
    followers = whole.index[whole["incentive"].isna()]
    assert len(whole) == 100
    runs = [stars.night(1 + lost // 4, delivered=whole.drop(followers[:lost])) for lost in (0, 4, 8)]
    assert [row(run, "tea")["state"] for run in runs] == ["running", "running", "held"]


def test_a_renamed_client_is_held_while_the_others_go_on(tmp_path):
    stars = Stars(tmp_path, booking("Tea Co", 50), booking("jam", 50), booking("gin", 50, starts=2))
    stars.post("jam", ["c00"], 0)
    stars.post("tea", ["c01"], 1)
    run = stars.night(2)
    assert [each["state"] for each in run.summary["advertisers"]] == ["held", "running", "running"]
    assert (offers(run, "Tea Co"), codes(run)) == ([], [("unknown-booking", "Tea Co")])
    assert "'tea'" in row(run, "Tea Co")["hold"]["message"]
    assert "c01" not in offers(run)
    stars.sheet.append(booking("tea", 5, ends=2))
    assert offers(stars.night(2), "Tea Co")


def test_rows_under_the_new_name_do_not_lift_the_hold_and_a_stray_row_holds_no_booking_that_has_hired(tmp_path):
    stars = Stars(tmp_path, booking("tea", 50, 0, 9), booking("jam", 50, 0, 9))
    stars.night(0)
    stars.sheet[0] = booking("Tea Co", 50, 0, 9)
    stars.post("Tea Co", ["c39"], 0.2)
    stars.post("tea", ["c38"], 0.5)
    assert [each["state"] for each in stars.night(1).summary["advertisers"]] == ["held", "running"]


def test_a_lower_cpe_frees_no_money_that_may_have_been_invoiced(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52))
    stars.take_up(stars.night(0), 0)
    stars.night(1)
    stars.sheet[0]["cpe"] = 0.5
    assert offers(stars.night(2)) == offers(stars.night(3)) == []
    assert len(offers(stars.night(4, release=["tea"]))) == 7


def test_a_raised_cpe_counts_only_for_the_engagements_that_are_not_invoiced_yet(tmp_path):
    stars = Stars(tmp_path, booking("tea", 27))
    stars.take_up(stars.night(0), 0)

    def settle(**folders):
        tables = {name: stars.inputs(0)[name] for name in ("advertisers", "delivered")}
        return revmax_spark.settle(None, **tables, **folders).summary["total"]

    invoiced = settle(out=tmp_path / "january")
    stars.post("tea", ["c39"], 1)
    stars.night(2)
    stars.sheet[0] |= {"cpe": 2, "budget": 72}
    in_doubt = stars.night(3)
    assert (len(offers(in_doubt)), "was raised" in " ".join(in_doubt.summary["notes"])) == (2, True)
    run = stars.night(3, settled=tmp_path / "january")
    tea = row(run, "tea")
    assert (len(offers(run)), tea["budget"], tea["budget_left"], tea["delivered"]["billed"]) == (4, 72, 38, 28)
    stars.take_up(run, 3)
    invoiced += settle(previous=tmp_path / "january")
    assert invoiced == 70 == tea["forecast"]["payment_p50"] == pytest.approx(tea["projected"], abs=1)
    with pytest.raises(revmax_spark.InputError, match=r"has no settlement\.json"):
        stars.night(4, settled=tmp_path)


@pytest.mark.parametrize(("silent", "used"), [(0, 100), (3, 70)])
def test_offers_that_will_go_unanswered_are_not_counted_on_at_a_bookings_end(tmp_path, silent, used):
    stars = Stars(tmp_path, booking("tea", 101, 0, 8), creators=60)
    first = offers(stars.night(0, nights_left=4))
    stars.post("tea", first[silent:], 0)
    stars.post("tea", ["c59"], 4)
    late = offers(stars.night(6, nights_left=1))
    stars.post("tea", late[2 * silent :], 6)
    stars.feed.append(("tea", "c58-fan0", None, day(6, 20)))
    run = stars.night(7)
    assert (len(first), sum(fee is not None for _, _, fee, _ in stars.feed) * WORTH) == (10, used)
    assert row(run, "tea")["projected"] == pytest.approx(used + 1, abs=8)
    assert codes(run) == [("under-delivery", "tea")] * bool(silent)
    assert all("unanswered" in warning for warning in run.summary["warnings"])


@pytest.mark.parametrize(("budget", "alerts"), [(96, []), (85, [("in-flight-past-budget", "tea")])])
def test_engagements_to_come_need_attention_only_if_they_pass_the_budget_by_more_than_luck(tmp_path, budget, alerts):
    stars = Stars(tmp_path, booking("tea", budget))
    stars.post("tea", stars.creators[:20], 0, followers=False)
    run = stars.night(0.05, delay="1d")
    assert (offers(run), row(run, "tea")["projected"], codes(run)) == ([], pytest.approx(100, abs=1), alerts)
    assert ("Nothing needs your attention" in repr(run)) == (not alerts)


def test_billable_is_never_above_the_revenue(tmp_path):
    stars = Stars(tmp_path, booking("tea", 1000), creators=5)
    stars.graph["p"] = 0.2
    summary = stars.night(0, strength_spread=0.8).summary
    assert summary["billable"] == summary["revenue"] == pytest.approx(8, rel=0.1)


def test_a_booking_that_is_extended_after_its_end_keeps_its_old_rate_and_its_count_of_rows(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52, ends=1))
    stars.take_up(stars.night(0), 0)
    stars.night(2)
    stars.sheet = [booking("tea", 52, ends=4) | {"cpe": 0.5}]
    assert offers(stars.night(3)) == []
    stars.feed = []
    assert row(stars.night(3), "tea")["stopped_by"] == "held"


def test_an_offer_that_was_declined_by_mistake_is_open_again(tmp_path):
    stars = Stars(tmp_path, booking("tea", 27))
    stars.declined = [("tea", offers(stars.night(0))[0])]
    assert len(offers(stars.night(1, acceptance=1))) == 1
    stars.declined = []
    assert offers(stars.night(1, acceptance=1)) == []


@pytest.mark.parametrize(
    ("columns", "hired"),
    [
        ({"night": "2026-03-01"}, [0, 1]),
        ({"time": "2026-03-01"}, [0, 1]),
        ({"night": "2026-03-01", "time": [None, day(0, 1), day(0, 2), day(0, 3)]}, [0, 1]),
        ({"time": "2026-03-01 00:00"}, [1, 0]),
    ],
)
def test_a_post_that_has_only_a_date_rests_from_the_end_of_that_day(tmp_path, columns, hired):
    stars = Stars(tmp_path, booking("tea", 5), booking("jam", 50), creators=1)
    stars.post("tea", ["c00"], 0)
    feed = stars.inputs(0)["delivered"].drop(columns="time").assign(**columns)
    assert [len(offers(stars.night(now, delivered=feed, cooldown="2d"))) for now in (2.5, 3)] == hired


def test_a_client_renamed_while_its_offers_are_open_is_held(tmp_path):
    stars = Stars(tmp_path, booking("tea", 50))
    stars.night(0)
    stars.sheet = [booking("Tea Co", 50)]
    assert row(stars.night(1), "Tea Co")["stopped_by"] == "held"


@pytest.mark.parametrize("delay", [None, "0"])
def test_seeds_whose_followers_are_not_loaded_free_no_money(tmp_path, delay):
    stars = Stars(tmp_path, booking("tea", 202), creators=200)
    stars.post("tea", stars.creators[:30], 0, followers=False)
    assert len(offers(stars.night(1, strength=None, delay=delay))) <= 10


def test_a_commitment_never_overrides_a_wish_and_never_vanishes_unremarked(tmp_path):
    stars = Stars(tmp_path, booking("tea", 500), booking("jam", 50, starts=9), creators=6)
    stars.declined.append(("tea", "c01"))
    committed = [("tea", "c00", 2.0), ("tea", "c01", 2.0), ("tea", "c02", 2.0), ("jam", "c03", 2.0)]
    run = stars.night(0, committed=committed, exclude=["c00"], acceptance=1)
    assert offers(run) == ["c02", "c04", "c05"]
    assert {("commitment-excluded", "tea"), ("commitment-declined", "tea")} < set(codes(run))


def test_a_run_that_is_held_back_changes_nothing_outside_its_folder(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52))
    first = stars.night(0)
    priced = {"costs": None, "spreads": "out-degree", "out_spreads": tmp_path / "spreads.parquet"}
    stars.sheet.append(booking("jam", 52))
    with pytest.raises(revmax_spark.HeldBackError):
        stars.night(1, fail_on=["late-feed"], **priced)
    assert not (tmp_path / "spreads.parquet").exists()
    later = stars.night(2)
    assert (later.summary["changes"]["previous_run"], len(offers(later, "jam"))) == (first.summary["run"], 10)


def test_of_two_runs_at_once_only_one_publishes(tmp_path, monkeypatch):
    stars, planned, publish = Stars(tmp_path, booking("tea", 52)), Barrier(2), published.publish
    runs = []
    monkeypatch.setattr(published, "publish", lambda *arguments: runs.append(arguments))
    for _ in range(2):
        stars.night(0)

    def at_once(arguments):
        planned.wait()
        return publish(*arguments)

    with ThreadPoolExecutor(2) as threads:
        errors = [future.exception() for future in [threads.submit(at_once, arguments) for arguments in runs]]
    assert sorted(type(error).__name__ for error in errors) == ["HeldBackError", "NoneType"]
    winner = (stars.out / "LATEST").read_text().strip()
    assert sorted(each.name for each in stars.out.iterdir()) == [winner, "LATEST", "_work"]


def test_a_night_is_refused_if_the_open_offers_cannot_be_known(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52))
    shutil.rmtree(stars.night(0).path)
    with pytest.raises(revmax_spark.InputError, match="may still be open"):
        stars.night(1)


def test_the_offers_of_an_earlier_releases_runs_are_open_too(tmp_path):
    stars = Stars(tmp_path, booking("tea", 150, starts=0, ends=5))
    runs = [stars.night(now) for now in (0, 1, 1)]
    for run in runs:  # Those releases stored no ledger, and the first of them no checksums.
        (Path(run.path) / "offers.parquet").unlink()
        summary = {key: value for key, value in run.summary.items() if key != "checksums"}
        (Path(run.path) / "summary.json").write_text(json.dumps(summary))
    tonight = stars.night(2)
    assert row(tonight, "tea")["open_offers"]["count"] == len(offers(runs[0]) + offers(runs[2])) > 10
    assert not set(offers(tonight)) & {*offers(runs[0]), *offers(runs[2])}


def test_refusals_that_arrive_before_the_posts_do_not_multiply_the_offers(tmp_path):
    stars = Stars(tmp_path, booking("tea", 102), creators=200)
    stars.declined = [("tea", creator) for creator in offers(stars.night(0))[:4]]
    run = stars.night(1)
    assert row(run, "tea")["acceptance"] == pytest.approx(0.8, abs=0.05)
    assert 4 <= len(offers(run)) <= 6


def test_the_order_of_the_sheet_does_not_change_the_acceptance(tmp_path):
    stars = Stars(tmp_path, booking("tea", 200), booking("jam", 200), creators=120)
    stars.post("tea", stars.creators[:20], 0)
    stars.post("jam", stars.creators[20:40], 0)
    stars.declined = [(name, creator) for name in ("tea", "jam") for creator in stars.creators[40:70]]
    run = stars.night(1)
    assert row(run, "tea")["acceptance"] == pytest.approx(row(run, "jam")["acceptance"])
    assert row(run, "tea")["acceptance"] == pytest.approx(40 / 70, abs=0.05)
    assert not set(offers(run)) & set(stars.creators[:70])


def test_a_quote_sees_who_is_free_at_its_start_and_the_bookings_beside_it(tmp_path):
    stars = Stars(tmp_path, booking("tea", 22, starts=0, ends=1), booking("jam", 52, 20, 25), creators=10)
    stars.post("tea", offers(stars.night(0))[:2], 0)
    prospects = pd.DataFrame([booking("soon", 500, 1, 5), booking("later", 500, 12, 15)])
    given = stars.inputs(0.5) | {"cooldown": "10d", "budgets": [500], "runs": stars.out}
    quote = revmax_spark.quote(None, **given, prospects=prospects).summary
    assert [case["seeds"] for case in quote["quotes"]] == list(quote["free_creators"].values()) == [6, 10]
    beside_jam = revmax_spark.quote(None, **given, prospects=pd.DataFrame([booking("gin", 500, 21, 22)])).summary
    assert (quote["booked_revenue"], beside_jam["booked_revenue"]) == pytest.approx((0, 40), rel=0.05)


def test_a_rehearsal_keeps_to_the_dates_and_leaves_offers_open(tmp_path):
    stars = Stars(tmp_path, booking("tea", 202, starts=0, ends=2), booking("jam", 50, starts=9))
    world = {name: stars.inputs(0)[name] for name in ("graph", "advertisers")}
    world |= {"feed": tmp_path / "feed", "answer_within": "36h", "delay": "1d", "acceptance": 0.7}
    made = [("tea", creator, 1.0) for creator in stars.creators[1:]] + [("jam", "c00", 1.0)]
    counts = []
    for now in (1, 30):
        played = revmax_spark.rehearse(None, **world, allocation=made, now=day(now))
        delivered, declined = pd.read_csv(played.delivered), pd.read_csv(played.declined)
        counts.append(delivered.incentive.count() + len(declined))
    assert 15 < counts[0] < 35 < counts[1] == 40
    assert (set(delivered.advertiser), delivered.time.max() <= "2026-03-03T00:00:00Z") == ({"tea"}, True)


def test_a_rehearsal_needs_now_only_if_it_plays_days_that_are_still_to_come(tmp_path):
    stars = Stars(tmp_path, booking("tea", 52))
    world = {name: stars.inputs(0)[name] for name in ("graph", "advertisers")}
    world["allocation"] = stars.night(None, nights_left=2).path
    past = revmax_spark.rehearse(None, **world, feed=tmp_path / "past")
    future = revmax_spark.rehearse(None, **world, feed=tmp_path / "future", now="2099-01-01")
    with pytest.raises(revmax_spark.InputError, match="rehearsal"):
        stars.night(None, delivered=future.delivered)
    with_now = revmax_spark.allocate(None, **stars.inputs(0) | {"delivered": future.delivered, "now": future.now})
    without_now = stars.night(None, delivered=past.delivered)
    assert len(offers(with_now)) == len(offers(without_now)) == 10 - past.accepted > 0
