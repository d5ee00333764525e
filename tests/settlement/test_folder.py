import html
import json
import re

import pandas as pd
import pytest

import revmax_spark
from revmax_spark.cli import main

NAMES = ["Oolong & Co", "oolong & co!", "../../up", "=cmd()", "<b>evil\u202e\x1b[31m", "茶" * 100]


def words(file):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", file.read_text("utf-8").partition("<body>")[2])).split())


def test_each_advertiser_has_a_statement_that_shows_no_other(tmp_path):
    sheet = [{"advertiser": name, "budget": 7001 + at, "cpe": 1, "rival_group": "tea"} for at, name in enumerate(NAMES)]
    feed = [(name, f"seed{at}", 1 + at, 1) for at, name in enumerate(NAMES)] + [
        (name, "ann", None, 2) for name in NAMES
    ]
    settled = revmax_spark.settle(None, sheet, feed, out=tmp_path / "out")
    files = [tmp_path / "out" / settled.summary["statements"][name] for name in NAMES]
    assert set(tmp_path.rglob("*.html")) == set(files)
    assert len({file.name.lower() for file in files}) == len(NAMES)
    for at, file in enumerate(files):
        page = file.read_text()
        assert set(re.findall(r"seed(\d)", page)) == {str(at)}
        assert [name for name in NAMES if name[:7] in html.unescape(page)] == [NAMES[at]]
        assert not re.search("<b>|[\u202e\x1b]", page)
    assert r"Statement for <b>evil\u202e\x1b[31m" in words(files[4])
    assert not re.search("[\u202e\x1b]", repr(settled))
    assert pd.read_csv(tmp_path / "out" / "invoices.csv").advertiser[3] == "'=cmd()"
    assert list(pd.read_parquet(tmp_path / "out" / "invoices.parquet").advertiser) == NAMES


def test_a_statement_adds_up_line_by_line(tmp_path):
    feed = [("tea", 0, 1.5, "2026-03-01"), *(("tea", user, None, f"2026-03-0{2 + user // 7}") for user in range(1, 9))]
    settled = revmax_spark.settle(None, [("tea", 4, 0.375)], feed, out=tmp_path)
    text = words(tmp_path / settled.summary["statements"]["tea"]).replace("\N{MINUS SIGN}", "-")
    assert (
        "9 engagements at 0.375 each 3.38 Past the budget, and not charged -0.88 Billed for engagements 2.50 "
        "Incentives to 1 seed 1.50 Total due 4.00"
    ) in text
    assert "2026-03-01 1 1 1 2026-03-02 6 0 7 2026-03-03 2 0 9" in text


def test_a_statement_lists_the_best_paid_seeds_as_text_and_sums_the_rest(tmp_path):
    feed = [("tea", "<b>ann\u202e", 1234.5), ("tea", "bob", None), *(("tea", f"seed{n}", 0.25) for n in range(1002))]
    settled = revmax_spark.settle(None, [("tea", 9000, 1)], feed, out=tmp_path, exact_ids=True)
    text = words(tmp_path / settled.summary["statements"]["tea"])
    assert r"User Amount <b>ann\u202e 1,234.50 seed0 0.25" in text
    assert "3 more 0.75 In all 1,485.00" in text


def test_settling_again_leaves_no_statement_of_an_advertiser_who_has_gone(tmp_path):
    revmax_spark.settle(None, [("tea", 5, 1), ("jam", 5, 1)], [], out=tmp_path)
    (tmp_path / "statements" / "letter.html").write_text("theirs")
    revmax_spark.settle(None, [("tea", 5, 1)], [], out=tmp_path)
    assert sorted(file.name[:4] for file in (tmp_path / "statements").iterdir()) == ["lett", "tea-"]


def test_the_command_shares_the_nightly_settings_and_never_writes_into_an_input(tmp_path, capsys):
    (tmp_path / "feed").mkdir()
    (tmp_path / "feed" / "part-0.csv").write_text("advertiser,user,incentive\ntea,ann,0.5\ntea,bob,\n")
    (tmp_path / "sheet.csv").write_text("advertiser,budget,cpe,topic_a,topic_b\ntea,5,1,0.5,0.5\n")
    config = tmp_path / "night.toml"
    config.write_text('graph = "absent.csv"\nadvertisers = "sheet.csv"\ndelivered = "feed"\nnights_left = 2\n')
    main(["settle", "--config", str(config), "--json", "--out", str(tmp_path / "bills")])
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "bills" / "settlement.json").read_text())
    assert printed["total"] == 2.5
    with pytest.raises(SystemExit, match="2"):
        main(["settle", "--config", str(config), "--out", str(tmp_path / "feed" / "bills")])
    assert "would write into --delivered" in capsys.readouterr().err
