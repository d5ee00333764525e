import decimal
import math
import random
from decimal import Decimal
from fractions import Fraction

import pandas as pd
import pytest

import revmax_spark

MONEY = ("billed", "incentives", "total", "given_away", "unspent")


def cents(amount, up=Fraction(1, 2)):
    return Fraction(math.floor(100 * Fraction(amount) + up), 100)


def random_campaign(draw):
    def money(most):
        places = draw.choice([0, 1, 2, 3, 4])
        return f"{draw.randint(1, most * 10**places) / 10**places:.{places}f}"

    ids = draw.choice([str, "user{}".format, lambda number: str(2**62 + 1_000_003 * number + 1)])
    sheet = [
        {
            **{"advertiser": f"ad {number}", "budget": money(draw.choice([3, 40, 400])), "cpe": money(2)},
            **{"pays_for": draw.choice(["", "north"]), "ends": draw.choice(["", "2026-03-02 12:00:00"])},
        }
        for number in range(4)
    ]
    feed, north = [], {ids(user) for user in range(0, 60, 3)}
    for name in ("ad 0", "ad 1", "ad 2", "gone"):
        for user in map(ids, draw.sample(range(60), draw.randint(1, 40))):
            rows = [
                {"advertiser": name, "user": user, "incentive": "", "time": f"2026-03-0{day} {hour}:00:00"}
                for day, hour in ((draw.randint(1, 3), draw.randint(11, 13)) for _ in range(draw.choice([1, 1, 3])))
            ]
            if draw.random() < 0.25:
                rows[0]["incentive"] = draw.choice(["0", money(5)])
                rows += [rows[0]] * draw.randint(0, 1)
            feed += rows
    return sheet, feed, north


def by_hand(terms, feed, north):
    rows = [row for row in feed if row["advertiser"] == terms["advertiser"]]
    payouts = {row["user"]: cents(row["incentive"]) for row in rows if row["incentive"]}
    engaged = {row["user"] for row in rows if not terms["ends"] or row["time"] <= terms["ends"]}
    engaged = engaged & north if terms["pays_for"] else engaged
    budget, incentives = cents(terms["budget"], up=0), sum(payouts.values())
    charge = cents(Fraction(terms["cpe"]) * len(engaged))
    billed = max(min(charge, budget - incentives), 0)
    total = min(billed + incentives, budget)
    counts = len(engaged), len(engaged & set(payouts))
    return (*counts, billed, incentives, total, charge - billed, budget - total), payouts


def settle(folder, sheet, feed, north):
    folder.mkdir()
    tables = {"advertisers": sheet, "delivered": feed, "audiences": [{"audience": "north", "user": u} for u in north]}
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    files = {name: folder / f"{name}.csv" for name in tables}
    return revmax_spark.settle(None, **files, decimal="point", set_apart=["gone"], out=folder / "out")


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("seed", range(15))
def test_a_random_campaign_is_settled_as_by_hand_whatever_the_order_of_its_rows(tmp_path, seed):
    draw = random.Random(seed)
    sheet, feed, north = random_campaign(draw)
    settled = settle(tmp_path / "first", sheet, feed, sorted(north))
    invoices, payouts = settled.to_pandas().set_index("advertiser"), settled.to_pandas("payouts")
    assert list(invoices.index) == [terms["advertiser"] for terms in sheet]
    for terms in sheet:
        figures, due = by_hand(terms, feed, north)
        invoice, own = invoices.loc[terms["advertiser"]], payouts[payouts.advertiser == terms["advertiser"]]
        assert tuple(map(Fraction, invoice.tolist())) == figures
        assert dict(zip(own.user.astype(str), map(Fraction, own.amount), strict=True)) == due
        assert invoice.total <= Decimal(terms["budget"])
    assert sum(payouts.amount) == sum(invoices.incentives) == Decimal(str(settled.summary["incentives"]))
    gone = {row["user"] for row in feed if row["advertiser"] == "gone"}
    assert set(settled.to_pandas("set_apart").user.astype(str)) == gone

    settle(tmp_path / "again", sheet, draw.sample(feed, len(feed)), sorted(north))
    assert contents(tmp_path / "again" / "out") == contents(tmp_path / "first" / "out")


@pytest.mark.parametrize(
    ("budget", "cpe", "incentive", "expected"),
    [
        (10, 0.1, 0.2, ("0.30", "0.20", "0.50", "0.00", "9.50")),  # Floats make 0.30000000000000004.
        (10, 0.335, 2.675, ("1.01", "2.68", "3.69", "0.00", "6.31")),  # Floats round both down.
        (3.009, 1, 1, ("2.00", "1.00", "3.00", "1.00", "0.00")),
        (5, 1, 7, ("0.00", "7.00", "5.00", "3.00", "0.00")),
        (9876543210987.65, 1e9, 0.01, ("3000000000.00", "0.01", "3000000000.01", "0.00", "9873543210987.64")),
    ],
)
def test_amounts_are_exact_whatever_the_callers_decimal_context(budget, cpe, incentive, expected):
    feed = [("tea", "ann", incentive), ("tea", "bob", None), ("tea", "cy", None)]
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_FLOOR):
        settled = revmax_spark.settle(None, [("tea", budget, cpe)], feed)
    assert f"1 invoice: {Decimal(expected[2]):,}." in repr(settled)
    (invoice,) = settled.to_pandas().to_dict("records")
    assert tuple(str(invoice[name]) for name in MONEY) == expected
    assert ("past-budget" in [alert["code"] for alert in settled.summary["alerts"]]) == (incentive > budget)


def test_a_campaign_that_delivered_nothing_has_empty_invoices(tmp_path):
    settled = revmax_spark.settle(None, [("tea", 5, 1)], [], out=tmp_path)
    assert (tmp_path / "invoices.csv").read_text().splitlines()[1] == '"tea",0,0,0.00,0.00,0.00,0.00,5.00'
    assert (settled.summary["payouts"], settled.summary["warnings"]) == ([], [])


def test_an_invoice_agrees_with_what_allocate_counts_as_billed():
    sheet, feed, north = random_campaign(random.Random(3))
    audiences = [{"audience": "north", "user": user} for user in north]
    graph = [{"src": row["user"], "dst": feed[0]["user"]} for row in feed[::2]]
    checked = revmax_spark.check(None, graph, sheet, delivered=feed, audiences=audiences, decimal="point").summary
    settled = revmax_spark.settle(None, sheet, feed, audiences=audiences, decimal="point", set_apart=["gone"]).summary
    for ours, theirs in zip(settled["invoices"], checked["advertisers"], strict=True):
        done = theirs["delivered"]
        assert ours["engagements"] == done["engagements"]
        assert ours["unspent"] == pytest.approx(theirs["budget_left"], abs=0.005 * (done["seeds"] + 3))


@pytest.mark.parametrize(
    ("currency", "cpe", "incentive", "payout", "total"),
    [("JPY", 4.5, 1199.5, "1200", "1,214"), ("KWD", 0.0125, 1.0005, "1.001", "1.039")],
)
def test_money_is_rounded_to_its_currencys_smallest_unit(tmp_path, currency, cpe, incentive, payout, total):
    sheet = [{"advertiser": "tea", f"Budget ({currency})": 50_000, "cpe": cpe}]
    feed = [("tea", "ann", incentive), ("tea", "bob", None), ("tea", "cy", None)]
    settled = revmax_spark.settle(None, sheet, feed, out=tmp_path / "first")
    assert list(settled.payouts.amount) == [Decimal(payout)]
    assert list(settled.invoices.total) == [Decimal(total.replace(",", ""))]
    assert f"1 invoice: {total} {currency}." in repr(settled)
    assert f"<th>Total due<td>{total}\n" in (tmp_path / "first" / settled.summary["statements"]["tea"]).read_text()
    with pytest.raises(revmax_spark.InputError, match=f"are in EUR, but `previous` was settled in {currency}"):
        revmax_spark.settle(None, [{"advertiser": "tea", "Budget (EUR)": 9, "cpe": 1}], feed, previous=settled.path)
