"""Random combinations of the options on tiny graphs: each is right by exact enumeration, or refused clearly."""

import collections
import itertools
import math

import numpy as np
import pandas as pd
import pytest

import revmax_spark
from revmax_spark.workdir import pilot
from tests.instances import graph_of, random_arcs
from tests.worlds import exact_outcomes

USERS, NAMES, START = 6, ["tea", "coffee"], 1_735_689_600


def instance(random_seed):
    rng = np.random.default_rng(random_seed)

    def maybe(chance, value, otherwise=None):
        return value if rng.random() < chance else otherwise

    arcs = np.unique(np.vstack([random_arcs(rng, USERS, 5), [(0, 1), (2, 3), (4, 5)]]), axis=0)
    graph = pd.DataFrame({"src": arcs[:, 0], "dst": arcs[:, 1], "p": rng.choice([0.2, 0.5, 0.9], len(arcs))})
    sheet = {"advertiser": NAMES, "budget": rng.uniform(2, 8, 2).round(2), "cpe": rng.choice([0.5, 1, 1.5], 2)}
    sheet |= {
        name: [maybe(0.25, audience) for _ in NAMES]
        for name, audience in (("shown_to", "adults"), ("pays_for", "north"))
    }
    options = {
        "advertisers": pd.DataFrame(sheet | {"rival_group": maybe(0.3, "drinks")}),
        "audiences": {name: rng.permutation(USERS)[:4].tolist() for name in ("adults", "north")},
        "costs": dict(enumerate(rng.choice([0.1, 0.4, 1.0], USERS).tolist())),
        "acceptance": maybe(0.2, 0.6, maybe(0.2, dict(enumerate(rng.choice([0.3, 0.8, 1.0], USERS).tolist())))),
        "strength": float(rng.choice([0.6, 1, 1.4])),
        "seed_strength": maybe(0.2, 1.8, maybe(0.1, 0.5)),
        "max_seeds": maybe(0.2, 2),
        "exclude": maybe(0.3, [int(rng.integers(USERS))]),
        "committed": maybe(0.2, [("tea", 5, 0.05)]),
        "delivered": maybe(
            0.25, pd.DataFrame([("coffee", 0, 0.2), ("coffee", 1, None)], columns=["advertiser", "user", "incentive"])
        ),
        "declined": maybe(0.15, [("tea", 2)]),
        "nights_left": maybe(0.15, 2),
        "certificate": maybe(0.25, "exact", maybe(0.3, "simulation")),
        "algorithm": maybe(0.2, str(rng.choice(["cost-agnostic", "pagerank-gr", "ti-carm"]))),
    }
    if options["declined"] and not isinstance(options["acceptance"], float):
        options["acceptance"] = 0.6  # So that the chances are known here.
    if rng.random() < 0.25:  # Two seeds posted a second ago, so all their tries are still open.
        feed = pd.DataFrame({"advertiser": "coffee", "user": [0, 1], "incentive": 0.2, "time": START})
        options |= {"delivered": feed, "now": START + 1, "delay": "1d"}
    options["round_incentives"] = maybe(0.2, 0.25)
    if rng.random() < 0.25:
        graph = graph.rename(columns={"p": "p_a"}).assign(p_b=rng.choice([0.1, 0.7], len(graph)))
        options["advertisers"] = options["advertisers"].assign(topic_a=[0.8, 0.3], topic_b=[0.2, 0.7])
    return graph, options


def exact_campaigns(graph, options, offers):
    """For each ad, the chance of each (engagements, incentives)."""
    sheet, audiences, feed = options["advertisers"], options["audiences"], options["delivered"]
    engaged = [set() if feed is None else set(feed.user[feed.advertiser == name]) for name in NAMES]
    rivals, found = sheet.rival_group.notna().all(), [collections.Counter(), collections.Counter()]
    shown, billed = (
        [set(audiences.get(name, range(USERS))) for name in sheet[column]] for column in ("shown_to", "pays_for")
    )
    present = [shown[a] - engaged[a] - (engaged[1 - a] if rivals else set()) for a in range(2)]
    p = [graph.p if "p" in graph else sheet.topic_a[a] * graph.p_a + sheet.topic_b[a] * graph.p_b for a in range(2)]

    def chances(a, paid):
        pulls = np.where(graph.src.isin(paid), options["seed_strength"] or 1, 1) * options["strength"]
        return np.minimum(pulls * p[a], 1) * graph.dst.isin(present[a])

    tries = chances(1, engaged[1])[graph.src.isin(engaged[1]) & ("now" in options)]
    pending = 1 - (1 - tries[tries > 0]).groupby(graph.dst).prod()
    for events in itertools.product([False, True], repeat=len(offers) + len(pending)):
        weight = math.prod(q if yes else 1 - q for q, yes in zip([*offers.chance, *pending], events, strict=True))
        answers, arrived = np.split(np.array(events, bool), [len(offers)])
        taken = [offers[answers & (offers.advertiser == name).to_numpy()] for name in NAMES]
        graphs = [
            graph_of(USERS, graph[["src", "dst"]].to_numpy(), chances(a, own.user)) for a, own in enumerate(taken)
        ]
        lists = [[user for user in own.user if user in present[a]] for a, own in enumerate(taken)]
        for group in ([0, 1],) if rivals else ([0], [1]):
            arriving = [(user, group.index(1), 1.0) for user in pending.index[arrived] if 1 in group]
            own = ([each[a] for a in group] for each in (graphs, lists, billed))
            outcomes = exact_outcomes(*own, arriving) if weight else {}
            for sizes, chance in outcomes.items():
                for a, size in zip(group, sizes, strict=True):
                    found[a][size, taken[a].incentive.sum()] += weight * chance
    return found, shown


def outcome_of(graph, options):
    try:
        return revmax_spark.allocate(
            None, graph, **options, tolerance=0.03, max_sets=1 << 16, epsilon=0.4, confidence=0.99999
        ), ()
    except revmax_spark.InputError as refusal:
        return None, refusal.problems


@pytest.mark.slow
def test_each_combination_is_right_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(pilot, "_PILOT_SETS", 64)
    monkeypatch.setattr(pilot, "_BLOCK_SETS", 1 << 14)
    refused = hired = 0
    for random_seed in range(60):
        graph, options = instance(random_seed)
        run, problems = outcome_of(graph, options)
        if problems:
            assert options["algorithm"] or options["certificate"] == "exact", problems
            assert all("cannot" in problem or "Leave out `certificate`" in problem for problem in problems)
            refused += 1
            continue
        offers, given = run.to_pandas(), options["acceptance"]
        sure = (offers.user == 5) & (offers.advertiser == "tea") & bool(options["committed"])
        offers["chance"] = np.where(sure, 1.0, offers.user.map(given) if isinstance(given, dict) else given or 1.0)
        hired += len(offers)
        assert offers.user.is_unique
        assert not options["round_incentives"] or (offers.incentive[~sure] % 0.25 == 0).all()
        assert not offers.user[~sure].isin(options["exclude"] or []).any()
        assert not (options["declined"] and ((offers.advertiser == "tea") & (offers.user == 2)).any())
        assert "bound-below-revenue" not in [alert["code"] for alert in run.summary["alerts"]]
        for row, campaigns, shown in zip(
            run.summary["advertisers"], *exact_campaigns(graph, options, offers), strict=True
        ):
            (sizes, paid), chances = np.array(list(campaigns)).T, np.array(list(campaigns.values()))
            payments, case = row["cpe"] * sizes + paid, (random_seed, row["advertiser"])
            assert set(offers.user[offers.advertiser == row["advertiser"]]) <= shown, case
            assert row["seeds"] + row["delivered"]["seeds"] <= (options["max_seeds"] or USERS), case
            added = max(chances @ sizes - row["in_flight"]["engagements"], 0)  # A rival's seeds may take some of it.
            slack = 0.02 if row["in_flight"]["engagements"] else 1e-6  # Without seeds, what is in flight has no limits.
            assert row["engagements_low"] - slack <= added <= row["engagements_high"] + slack, case
            assert row["incentives"] == pytest.approx(chances @ paid), case
            assert not row["certified"] or chances @ payments <= row["budget_left"] + 1e-9, case
            beyond_help = not row["seeds"] and chances @ payments > row["budget_left"]
            assert row["certified"] or beyond_help or row["committed"] or options["algorithm"] == "ti-carm", case
            bills = np.clip(row["cpe"] * sizes, 0, np.maximum(row["budget_left"] - paid, 0))
            if not row["in_flight"]["engagements"]:
                assert row["billable"] == pytest.approx(chances @ bills, rel=0.025, abs=0.02), case
            so_far = row["delivered"]["revenue"] / row["cpe"]
            assert row["forecast"]["engagements"] == pytest.approx(so_far + chances @ sizes, rel=0.025, abs=0.02), case
            whole = np.clip(
                row["delivered"]["revenue"] + row["cpe"] * sizes,
                0,
                np.maximum(row["budget"] - row["delivered"]["incentives"] - paid, 0),
            )
            assert row["forecast"]["billable"] == pytest.approx(chances @ whole, rel=0.025, abs=0.02), case
            over = payments + row["delivered"]["revenue"] + row["delivered"]["incentives"] > row["budget"] + 1e-9
            assert row["overrun_chance"] == pytest.approx(chances @ over, abs=0.02), case
    assert 3 < refused < 25
    assert hired > 100
