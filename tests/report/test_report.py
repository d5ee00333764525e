import html
import re

import numpy as np
import pyarrow as pa
import pytest

from revmax_spark.report import formats as formats
from revmax_spark.report.bookings import STOP_REASONS, Portfolio
from revmax_spark.report.charts import revenue_curve, timeline
from revmax_spark.report.page import render_report
from revmax_spark.report.shell import notebook_html
from revmax_spark.report.terminal import describe_allocation
from tests.report.report_runs import (
    DATED,
    MID_CAMPAIGN,
    RIVAL,
    advertiser_row,
    alerts_of,
    changes_of,
    page_words,
    run_of,
    summary_of,
)

SEEDS = pa.table(
    {
        "advertiser": ["tea", "shoes", "tea", "tea"],
        "rank": [3, 1, 1, 2],
        "user": [7, 8, 2**62 + 1, 9],
        "incentive": [30.0, 5.0, 50.0, 20.0],
        "engagements": [60.0, 25.0, 100.0, 40.0],
    }
)


def rows(**tea):
    return [advertiser_row("shoes", 1, 25, 5, budget=100), advertiser_row("tea", 3, 200, 100, **{"budget": 800} | tea)]


def words(summary, allocation=SEEDS):
    return page_words(render_report(summary, allocation))


def test_the_headline_gives_the_figures_and_the_limits_of_the_guarantee():
    text = words(summary_of(rows()))
    assert "Expected revenue 450.00 Interval: 445.50 to 454.50" in text
    assert "Of the upper bound 80.0% The bound is 562.50" in text
    assert "Incentives to pay 105.00 11.7% of all budgets Seeds 4 for 2 advertisers" in text
    assert "Every budget is certified: its expected payment fits, with 99.9% confidence." in text
    assert "on the expected payment, under the given probabilities" in text
    assert not [part for part in ("previous run", "Running bookings", "rivals", "on simulation") if part in text]


def test_the_bill_stands_beside_the_revenue_with_one_campaigns_range():
    summary = summary_of(rows())
    text = words(summary)
    assert "Billable 405.00 90.0% of the revenue" in text
    assert "tea 300.00 to 750.00 35% 400.00 360.00" in text
    bars = render_report(summary, SEEDS).partition('id="billing"')[2]
    assert '<rect class="engagements" x="25.0" width="37.5" height="1"/>' in bars
    assert 'class="middle" d="M40.0 ' in bars


def test_a_later_night_shows_what_was_delivered_against_what_was_predicted():
    text = words(summary_of(rows(**MID_CAMPAIGN, budget_left=600, budget_tonight=520)))
    assert (
        "Delivered and paid 200.00 Still to come from earlier posts 50.00 Tonight's engagements 400.00 "
        "Tonight's incentives 100.00 Unspent 50.00 Budget 800.00"
    ) in text
    assert "tea 2 90 150 91 (60 to 130) 0.7 (0.6 to 0.85) 100% 600.00 520.00 3" in text
    assert "spreading 0.7 to 1 times as well as the graph says" in text
    assert "do so within 12 hours, and nine in ten within 3.01 days" in text


def both(summary):
    return words(summary), " ".join(describe_allocation(summary).split())


def test_a_sound_night_says_what_to_send_and_shows_dates_pace_end_and_free_creators():
    record = {"forecasts": 40, "inside_90": 35}
    summary = summary_of(rows(**MID_CAMPAIGN, **DATED), changes=changes_of(rows()), forecast_record=record)
    page, terminal = both(summary)
    assert page.index("Nothing needs your attention. Send the 4 offers") < page.index("Budgets used 22% 200.00 of 900")
    assert "tea 2026-02-25 to 2026-03-06 Budget 800.00 Used 200.00 25%, plan 30% At its end 790.00 99%" in page
    assert "Later nights 40.00 Unspent 10.00" in page
    assert "Still free 180 Offered tonight 4 Yet to answer an earlier offer 10 Resting after a paid post 100" in page
    assert terminal.startswith("Run for 2026-03-01 02:00 UTC. Nothing needs your attention.")
    assert "tea 2026-02-25 to 2026-03-06 800.00 200.00 240.00 790.00 3 On plan" in terminal
    assert "Creators still free after tonight: 180 of 300." in terminal
    assert len(describe_allocation(summary).splitlines()) <= 15
    for text in (page, terminal):
        assert "Earlier forecasts that came true within their range: 35 of 40" in text
        assert not re.search(r"Of the upper bound|\d dropped", text)


@pytest.mark.parametrize(("planned", "label"), [(330, "Behind plan"), (70, "Ahead of plan")])
def test_a_booking_far_from_even_pace_is_not_called_on_plan(planned, label):
    for text in both(summary_of(rows(**MID_CAMPAIGN, **DATED | {"planned": planned}))):
        assert label in text


def test_ended_and_future_bookings_are_folded_away_and_count_in_no_total():
    ended = advertiser_row("jam", 0, 0, 0, **MID_CAMPAIGN | DATED, budget=170, state="ended", ended=True)
    future = advertiser_row("pies", 0, 0, 0, budget=5000, state="not_started", starts="2026-04-01T00:00:00Z")
    summary = summary_of([ended, future, *rows(**MID_CAMPAIGN)])
    unfolded, _, folded = render_report(summary, SEEDS).partition('<section id="more">')
    assert not re.search("jam|pies|RR set|Time:", unfolded)
    assert not re.search("<details[^>]* open", folded)
    page, terminal = both(summary)
    assert "Nothing needs your attention" in page
    assert "200.00 of 900.00" in page
    assert "1 ended booking" in page
    assert "jam 2026-02-25 to 2026-03-06 170.00 90 200.00 118% 30.00" in page
    assert "1 booking to come, the next on 2026-04-01" in page
    assert "2 bookings running, 1 to come, 1 ended." in terminal
    assert "jam" not in terminal


def test_a_night_on_which_no_booking_runs_still_has_a_page():
    ended = advertiser_row("jam", 0, 0, 0, **MID_CAMPAIGN | DATED, state="ended", ended=True)
    page, terminal = words(summary_of([ended]), SEEDS[:0]), describe_allocation(summary_of([ended]))
    assert "There is no offer to send." in page
    assert "0 bookings running" in terminal


@pytest.mark.parametrize(
    ("trouble", "code", "tone", "finding"),
    [
        ({"budget": 170}, None, "bad", "Over budget:? tea ?: It has used 200.00 of 170.00"),
        ({"budget": 200}, None, "warn", "Heading over:? tea ?: Earlier nights will probably take it past"),
        (DATED | {"budget": 1000}, None, "warn", "Likely short:? tea ?: It is expected to use only 79% of 1,000.00"),
        ({"budget": 900}, "under-delivery", "bad", "Falling short:? tea ?: The cause."),
        (
            {"budget": 900, "state": "held", "hold": {"code": "late-feed", "message": "The cause."}},
            "late-feed",
            "bad",
            "Held:? tea ?: The cause.",
        ),
    ],
)
def test_a_booking_in_trouble_comes_first_and_is_never_green(trouble, code, tone, finding):
    tea = advertiser_row("tea", 0, 0, 0, **MID_CAMPAIGN, **trouble)
    alerts = alerts_of(["Lesser."]) + (alerts_of(["The cause."], code, "tea") if code else [])
    summary = summary_of([rows()[0], tea], alerts=alerts)
    assert f'class="banner attention {tone}"' in render_report(summary, SEEDS)
    for text in both(summary):
        assert len(re.findall(finding, text)) == 1
        assert re.search(finding, text).start() < text.index("Lesser.") < text.index("shoes")
        assert "Nothing needs" not in text
    assert [booking.state.tone for booking in Portfolio(summary).running] == [tone, "good"]


def test_the_picture_of_the_nights_is_to_scale():
    chart = timeline(MID_CAMPAIGN["history"], budget=135, cpe=2)  # Its top is at 1.08 * 200.
    assert chart["budget_y"] == 375
    assert chart["layers"]["engagements"] == "0,1000 500,676 1000,74 1000,1000"
    assert chart["layers"]["own"] == "0,1000 500,944 1000,889 1000,1000"
    assert chart["layers"]["over"] == "750,375 1000,74 1000,375"


def test_offers_are_not_called_seeds_and_audiences_are_named():
    page, terminal = both(summary_of(rows(acceptance=0.5, shown_to="adults", pays_for="north", reach=321)))
    assert "Expected incentives 105.00 paid only on acceptance Offers 4" in page
    assert "shown only to “adults” . Only engagements of “north” are billed. The figures expect 50%" in page
    assert "from 4 offers" in terminal
    assert "200.0 at 2 each, of 321.0 billed or not" in page


def test_a_run_that_is_held_back_says_so_first():
    summary = summary_of(rows(), alerts=alerts_of(["Late."], "late-feed"), settings={"fail_on": ["late-*"]})
    text = words(summary)
    assert text.index("held back. Hire nobody from it. It has warnings that --fail-on names: late-feed") < text.index(
        "Expected revenue"
    )


def test_names_cannot_steer_the_page_or_the_terminal():
    name, persian = "a\x1b[2J\u202eb\u2067\x85", "\u0645\u06cc\u200c\u0631\u0648\u0645"
    summary, allocation = run_of(
        [name, persian], 2, lambda _: name, **MID_CAMPAIGN, **RIVAL | {"rival_group": name}, pays_for=name
    )
    summary |= {"alerts": alerts_of([name]), "notes": [name], "settings": {name: name}}
    page = render_report(summary, allocation)
    assert persian in page
    for text in (page, describe_allocation(summary)):
        assert r"a\x1b[2J\u202eb\u2067\x85" in text
        assert not re.search("[\x1b\u202e\u2067\x85]", text)


def test_rivals_are_shown_by_group_with_what_each_loses():
    text = words(summary_of([*rows(**RIVAL), advertiser_row("coffee", 0, 0, 0, **RIVAL | {"lost_to_rivals": 0.0})]))
    assert "drinks 400.00 360.00 100.00 20.0% tea 400.00 360.00 100.00 20.0% coffee 0.00 0.00 0.00 0.0%" in text
    assert "For 2 of 3 budgets it rests on simulation" in text


def test_an_advertiser_has_its_split_its_curve_and_its_top_seeds():
    summary = summary_of(rows(max_seeds=3, committed=1, stopped_by="max_seeds"))
    text = words(summary)
    assert "engagements 400.00 Tonight's incentives 100.00 Unspent 300.00 Budget 800.00" in text
    assert f"{STOP_REASONS['max_seeds']} The cap is 3 seeds. It keeps 1 seed from earlier commitments." in text
    assert "4611686018427387905 1 50.00 100.0 7 3 30.00 60.0 9 2 20.00 40.0" in text
    assert "the first 1 seed to earn half of the revenue, and 3 to earn 90%" in text
    page = render_report(summary, SEEDS).partition('class="name">tea')[2]
    assert re.findall(r'<rect class="\w+" x="(.*?)" width="(.*?)"', page)[:2] == [("0.0", "50.0"), ("50.0", "12.5")]
    assert '<polyline points="0,1000 333,500 667,300 1000,0"/>' in page
    assert "Revenue against number of seeds 400 200 0" in text


def test_a_long_curve_stays_on_the_true_one():
    gains = 1 / np.arange(1, 100_001)
    curve = revenue_curve(gains)
    x, y = np.array([point.split(",") for point in curve["points"].split()], float).T
    at = np.arange(999, 100_000, 1000)
    drawn = (1000 - np.interp((at + 1) / 100, x, y)) / 1000 * curve["top"]
    assert len(x) <= 60
    assert drawn == pytest.approx(np.cumsum(gains)[at], rel=0.015)
    assert gains[: curve["half"] - 1].sum() < gains.sum() / 2 <= gains[: curve["half"]].sum()


@pytest.mark.parametrize(
    ("budget", "verdict", "split"),
    [
        (450, "Likely over", "Over budget -50.00"),
        (499.999, "Likely over", "Over budget -0.0010"),
        (502, "Not certified", "Unspent 2.00"),
    ],
)
def test_an_uncertified_budget_comes_first_and_says_how_bad_it_is(budget, verdict, split):
    text = words(summary_of(rows(budget=budget, certified=False))).replace(formats.MINUS, "-")
    assert "Every budget is certified" not in text
    assert "Not certified: 1 of 2 budgets" in text
    assert f"{verdict} tea : It is expected to use 500.00 of {budget:.2f}" in text
    assert text.index(f"Seeds 3 {verdict}") < text.index(split) < text.index("shoes")


@pytest.mark.parametrize("reason", STOP_REASONS)
def test_a_run_without_seeds_or_money_still_has_a_page(reason):
    text = words(summary_of([advertiser_row("tea", 0, 0, 0, budget=0, stopped_by=reason)]), SEEDS.slice(0, 0))
    assert STOP_REASONS[reason] in text
    assert "Nothing can be earned" in text


def test_revenue_above_the_bound_is_shown_and_explained():
    text = words(summary_of(rows(), upper_bound=400, upper_bound_basis="spreads table"))
    assert "112.5%" in text
    assert "takes the spreads table as true. This run's estimate is above it" in text


def test_changes_cover_new_and_departed_advertisers():
    changes = changes_of([*rows(), advertiser_row("gone", 1, 1, 1)])
    changes["advertisers"][0]["previous_revenue"] = None
    text = words(summary_of(rows(), changes=changes)).replace(formats.MINUS, "-")
    assert "from 30.00 to 450.00 ( +420.00 ). Seeds: 3 added , 2 kept , 6 dropped" in text
    assert "shoes new 1 0 2 tea +390.00 1 2 2 gone -10.00 (left)" in text


def test_many_alike_warnings_do_not_hide_another_kind():
    alerts = alerts_of([f"Open {number}." for number in range(30)], "open-offer") + alerts_of(["Stuck."], "late-feed")
    for text in both(summary_of(rows(), alerts=alerts)):
        assert text.index("Open 0.") < text.index("Stuck.") < text.index("Open 1.")


def test_thousands_of_warnings_are_capped_and_counted():
    text = words(summary_of(rows(), alerts=alerts_of(f"Problem {number}." for number in range(3000))))
    assert "3,000 things to look at Warning Problem 0." in text
    assert "Problem 99. input-graph summary.json has 2,900 more." in text


def test_the_method_is_shown_without_credentials():
    text = words(summary_of(rows(), settings={"graph": "s3://key:secret@bucket/graph.txt", "window": None}))
    assert "graph s3://bucket/graph.txt window not set" in text
    assert f"Working estimate 1 4,000,000 2 {formats.MISSING} 2 8,000,000 4 450.90" in text
    assert "Time: 2 min 15 s The cost-sensitive algorithm ran at 2026-03-01 02:00 UTC. snapshot 31.0 s" in text


@pytest.mark.parametrize("advertisers", [1, 200])
def test_200_000_seeds_take_under_2_mb(advertisers):
    run = run_of([f"advertiser {number}" for number in range(advertisers)], 200_000 // advertisers, "{:036}".format)
    assert len(render_report(*run).encode()) < 2_000_000


def test_of_too_many_advertisers_the_uncertified_are_kept():
    many = [advertiser_row(f"ad-{number}", 0, 0, 0, budget=1000 - number) for number in range(300)]
    many[-1]["certified"] = False
    text = words(summary_of(many), SEEDS.slice(0, 0))
    assert re.findall(r"ad-(\d+)", text) == ["299"] + ["299", *map(str, range(249))] * 2  # The list, and the bills.
    assert "shows 250 of 300 bookings" in text


def test_the_notebook_frame_holds_the_same_page():
    page = render_report(summary_of(rows()), SEEDS)
    assert html.unescape(re.search(r'srcdoc="([^"]*)"', notebook_html(page))[1]) == page


@pytest.mark.parametrize(
    ("write", "value", "text"),
    [
        (formats.amount, 1234567.891, "1,234,567.89"),
        (formats.amount, 0.00042, "0.00042"),
        (formats.amount, -0.0, "0.00"),
        (formats.headline, 62970.4, "62,970"),
        (formats.price, 0.0125, "0.0125"),
        (formats.price, 1.2e10, "12,000,000,000"),
        (formats.percent, 0.99996, "99.9%"),
        (formats.percent, 1.0, "100.0%"),
        (formats.percent, 0.0001, "under 0.1%"),
        (formats.exact_percent, 0.99999, "99.999%"),
        (formats.exact_percent, 0.9, "90%"),
        (formats.duration, 179.7, "3 min 0 s"),
        (formats.worded, "Move `ends` of <b>.", "Move <code>ends</code> of &lt;b&gt;."),
        (formats.moment, "2026-03-01T02:00:00+01:00", "2026-03-01 01:00 UTC"),
    ],
)
def test_numbers_are_written_faithfully(write, value, text):
    assert write(value) == text
