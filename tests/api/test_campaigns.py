"""Bills, nights and rivals through the Python face, on real Spark."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import revmax_spark
from tests.instances import graph_of, random_arcs
from tests.worlds import chances_of, one_race

QUICK = {"max_sets": 1 << 18, "tolerance": 0.03}
FEED = ["advertiser", "user", "incentive", "night"]
USERS, MIXTURES = 400, {"tea": (1.0, 0.0), "shoes": (0.5, 0.5)}


def rows_of(result):
    return {row["advertiser"]: row for row in result.summary["advertisers"]}


def seeds_of(result):
    return {name: rows.user.tolist() for name, rows in result.to_pandas().groupby("advertiser")}


def said(result, words):
    return [line for line in result.summary["warnings"] + result.summary["notes"] if words in line]


@pytest.fixture(scope="module")
def world():
    rng = np.random.default_rng(0)
    arcs = random_arcs(rng, USERS, 2400)
    chances = rng.random((len(arcs), 2)) * 0.25
    table = pd.DataFrame({"src": arcs[:, 0], "dst": arcs[:, 1], "p_x": chances[:, 0], "p_y": chances[:, 1]})
    return graph_of(USERS, arcs, chances), table


@pytest.fixture(scope="module")
def terms(world, tmp_path_factory):
    sheet = {"advertiser": list(MIXTURES), "budget": [70, 160], "cpe": [1, 2], "max_seeds": [None, 14]}
    return {
        "graph": world[1],
        "advertisers": pd.DataFrame(sheet | {"topic_x": [1, 0.5], "topic_y": [0, 0.5]}),
        "costs": {user: 0.2 + user % 3 / 10 for user in range(300)},
        "exclude": pd.DataFrame([(user, None if user % 2 else "shoes") for user in range(20)], columns=["user", "ad"]),
        "committed": pd.DataFrame([("tea", 350, 1.25)], columns=FEED[:3]),
        "work_dir": tmp_path_factory.mktemp("work"),
        **QUICK,
    }


@pytest.fixture(scope="module")
def nights(world, terms, tmp_path_factory):
    """Each night's feed and result, then the last feed. The world is 0.7 as contagious as the model."""
    graph, rng, rows, played = world[0], np.random.default_rng(1), [], []
    out = tmp_path_factory.mktemp("out")
    for night in range(3):
        feed = pd.DataFrame(rows, columns=FEED)
        result = revmax_spark.allocate(None, **terms, delivered=feed, nights_left=3 - night, out=out)
        for name, seeds in result.to_pandas().groupby("advertiser"):
            chances, paid = 0.7 * chances_of(graph, MIXTURES[name])[None], seeds.set_index("user").incentive
            (engaged,) = one_race(graph, chances, [seeds.user], rng, feed.user[feed.advertiser == name])
            rows += [(name, user, paid.get(user), night) for user in engaged]
        played.append((feed, result))
    return played, pd.DataFrame(rows, columns=FEED)


def test_each_night_accounts_for_what_was_delivered_and_the_last_closes_the_gap(nights):
    for night, (feed, result) in enumerate(nights[0]):
        for name, row in rows_of(result).items():
            own = feed[feed.advertiser == name]
            done = {"engagements": len(own), "seeds": own.incentive.count(), "incentives": own.incentive.sum()}
            assert {key: row["delivered"][key] for key in done} == pytest.approx(done)
            assert row["delivered"]["revenue"] == row["cpe"] * len(own)
            assert row["budget_left"] == pytest.approx(row["budget"] - row["cpe"] * len(own) - own.incentive.sum())
            assert row["revenue"] <= row["payment_high"] <= row["budget_tonight"]
            assert (row["budget_tonight"] == row["budget_left"]) == (night == 2)
            assert row["strength"] == 1 if night == 0 else row["strength_low"] < 0.7 < row["strength_high"]
        assert not said(result, "late")
    assert rows_of(result)["tea"]["payment"] > 0.85 * rows_of(result)["tea"]["budget_left"]


def test_caps_opt_outs_commitments_and_agreed_prices_hold_over_the_whole_campaign(nights, terms):
    seeds = pd.concat([result.to_pandas() for _, result in nights[0]])
    assert seeds.user.is_unique
    assert 0 < (seeds.advertiser == "shoes").sum() <= 14
    assert seeds.values[0, :4].tolist() == ["tea", 1, 350, 1.25]
    assert seeds.incentive[1:].tolist() == [terms["costs"][user] for user in seeds.user[1:]]
    assert not ((seeds.user < 20) & ((seeds.user % 2 == 1) | (seeds.advertiser == "shoes"))).any()
    assert all(result.to_pandas().merge(feed, on=FEED[:2]).empty for feed, result in nights[0][1:])


def test_a_night_claims_what_its_seeds_add_on_the_graph_as_it_stands(nights, world, terms):
    (feed, result), graph, rng = nights[0][1], world[0], np.random.default_rng(0)
    given = {name: terms[name] for name in ("graph", "advertisers", "work_dir")}
    score = revmax_spark.evaluate(None, **given, allocation=result, delivered=feed)
    for name, seeds in seeds_of(result).items():
        row, engaged = rows_of(result)[name], feed.user[feed.advertiser == name].to_numpy()
        chances = row["strength"] * chances_of(graph, MIXTURES[name])[None]
        sizes = np.array([len(one_race(graph, chances, [seeds], rng, engaged)[0]) for _ in range(3000)])
        billed = np.minimum(row["cpe"] * sizes, row["budget_left"] - row["incentives"])
        for figures in (row, rows_of(score)[name]):
            assert (figures["engagements"], figures["billable"]) == pytest.approx(
                (sizes.mean(), billed.mean()), rel=0.03
            )


def test_a_night_run_again_gives_the_same_answer_whatever_the_partitions_and_the_order_of_rows(nights, terms):
    feed, first = nights[0][1]
    again = revmax_spark.allocate(None, **terms | {"work_dir": None}, delivered=feed[::-1], nights_left=2, partitions=3)
    pd.testing.assert_frame_equal(again.to_pandas(), first.to_pandas())
    assert again.summary["advertisers"] == first.summary["advertisers"]


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    """Two hubs engage the same twenty fans for certain. Ten more users engage nobody."""
    arcs = [(hub, f"fan{n}", 1.0) for hub in ("ann", "bob") for n in range(20)]
    arcs += [(f"solo{n}", "ann", 0.0) for n in range(10)]
    return {"graph": pd.DataFrame(arcs, columns=["src", "dst", "p"]), "work_dir": tmp_path_factory.mktemp("work")}


def sheet_of(tea, coffee, groups=(None, None)):
    return pd.DataFrame({"advertiser": ["tea", "coffee"], "budget": [tea, coffee], "cpe": 1, "rival_group": groups})


RIVALS, HUBS = ("drinks", "drinks"), {"tea": ["ann"], "coffee": ["bob"]}
FREE_HUBS = pd.DataFrame([("tea", "ann", 0), ("coffee", "bob", 0)], columns=FEED[:3])


def test_an_advertiser_past_its_budget_gets_no_seeds_and_a_late_feed_is_noticed(crowd, tmp_path):
    feed = pd.DataFrame([("tea", "ann", 1.0), *(("tea", f"fan{n}", None) for n in range(20))], columns=FEED[:3])
    given = (
        crowd | QUICK | {"advertisers": sheet_of(10, 60), "spreads": "out-degree", "delivered": feed, "out": tmp_path}
    )
    first, retry, late = (revmax_spark.allocate(None, **given, nights_left=left) for left in (2, 2, 1))
    tea = rows_of(first)["tea"]
    assert [tea[key] for key in ("seeds", "budget_left", "billable", "stopped_by")] == [0, 0, 0, "budget_spent"]
    assert said(first, "'tea' is past its budget by 12.00")
    assert "ann" not in seeds_of(first)["coffee"]
    assert not said(first, "probably late") + said(retry, "probably late")
    (warning,) = said(late, "probably late")
    assert f"{len(first.to_pandas())} offers" in warning
    assert "probably late" in repr(late)


def test_a_user_who_engaged_with_one_rival_is_lost_to_the_group(crowd):
    feed = pd.DataFrame([("tea", "ann", 1.0), *(("tea", f"fan{n}", None) for n in range(15))], columns=FEED[:3])
    given = crowd | QUICK | {"costs": {"ann": 0, "bob": 1, "fan0": 0}, "delivered": feed, "strength": 1}
    rivals, apart = (revmax_spark.allocate(None, advertisers=sheet_of(17, 50, g), **given) for g in (RIVALS, None))
    assert seeds_of(rivals) == {"coffee": ["bob"]}
    assert (rivals.summary["billable"], apart.summary["billable"]) == pytest.approx((6, 21), rel=0.01)


def test_commitments_that_break_a_budget_in_the_race_are_kept_and_named(crowd):
    given = crowd | QUICK | {"costs": FREE_HUBS, "committed": FREE_HUBS}
    result = revmax_spark.allocate(None, advertisers=sheet_of(15, 9, RIVALS), **given)
    assert seeds_of(result) == HUBS
    assert [row["certified"] for row in rows_of(result).values()] == [True, False]
    (warning,) = said(result, "is exceeded")
    assert all(words in warning for words in ("'coffee'", "no longer fit", "'bob'"))


@pytest.mark.parametrize("algorithm", ["ti-carm", "pagerank-gr"])
def test_algorithms_that_know_nothing_of_rivals_report_the_race(crowd, algorithm):
    given = crowd | {"costs": FREE_HUBS, "algorithm": algorithm, "epsilon": 0.3, "max_sets": 1 << 18}
    result = revmax_spark.allocate(None, advertisers=sheet_of(40, 40, RIVALS), **given)
    (group,) = result.summary["rival_groups"]
    assert (group["revenue"], group["billable"], group["lost_to_rivals"]) == pytest.approx((22, 22, 20), rel=0.01)
    assert result.summary["revenue"] == group["revenue"]


def test_a_comparison_reports_the_bill_under_the_race(crowd):
    given = crowd | QUICK | {"costs": FREE_HUBS, "algorithms": ["cost-sensitive", "pagerank-rr"]}
    rows = revmax_spark.compare(None, advertisers=sheet_of(40, 40, RIVALS), **given).to_pandas()
    assert rows.revenue.tolist() + rows.billable.tolist() == pytest.approx([22] * 4, rel=0.01)
    assert rows.overrun_chance.tolist() == [0, 0]


def test_a_score_tells_over_from_too_close_bills_the_race_and_names_excluded_seeds(crowd):
    """Each rival engages its hub and a binomial half of the fans: 11 on average."""
    sheet, fans = sheet_of(11, 10, RIVALS), stats.binom(20, 0.5)
    score = revmax_spark.evaluate(None, advertisers=sheet, allocation=FREE_HUBS, exclude=["bob", "fan0"], **crowd)
    assert (score.summary["too_close_to_tell"], score.summary["overspent"]) == (["tea"], ["coffee"])
    assert "too close to tell" in repr(score)
    assert score.summary["excluded_seeds"] == [{"advertiser": "coffee", "user": "bob"}]
    assert said(score, "excluded seed")
    for row in rows_of(score).values():
        assert row["billable"] == pytest.approx(fans.pmf(range(21)) @ np.minimum(range(1, 22), row["budget"]), rel=0.01)
        assert row["overrun_chance"] == pytest.approx(fans.sf(row["budget"] - 1), abs=0.02)
        assert (row["payment_p50"], row["lost_to_rivals"]) == (11, pytest.approx(10, abs=0.1))
    both = sum(fans.pmf(range(21)) @ np.minimum(range(1, 22), budget) for budget in sheet.budget)
    assert score.summary["billable"] == pytest.approx(both, rel=0.01)


def test_a_given_strength_scales_the_cascade_and_not_the_prices(crowd):
    given = crowd | {"advertisers": sheet_of(50, 50), "allocation": {"tea": ["ann"]}, "spread_precision": 0.01}
    tea = rows_of(revmax_spark.evaluate(None, **given, strength=0.5))["tea"]
    assert (tea["engagements"], tea["incentives"], tea["strength"]) == pytest.approx((11, 0.2 * 21, 0.5), rel=0.01)


def test_groups_that_differ_only_by_case_are_refused(crowd):
    with pytest.raises(revmax_spark.InputError, match="'drinks', 'Drinks' may be one"):
        revmax_spark.allocate(None, advertisers=sheet_of(9, 9, ("drinks", "Drinks")), **crowd)


def test_groups_of_one_and_exported_spreads_leave_the_seeds_and_prices_as_they_were(terms, tmp_path):
    given = {name: terms[name] for name in ("graph", "advertisers", "work_dir", *QUICK)}
    first = revmax_spark.allocate(None, **given, out_spreads=tmp_path / "spreads.parquet")
    given["advertisers"] = given["advertisers"].assign(rival_group=["hot", "worn"])
    again = revmax_spark.allocate(None, **given, spreads=tmp_path / "spreads.parquet")
    pd.testing.assert_frame_equal(again.to_pandas(), first.to_pandas(), check_exact=True)
    assert (again.summary["prices"]["basis"], again.summary["rival_groups"]) == ("spreads table", [])
    assert first.to_pandas().incentive.nunique() > 5
