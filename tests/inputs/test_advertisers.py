import io

import openpyxl
import pandas as pd
import pytest

from revmax_spark.inputs.advertisers import read_sheet
from revmax_spark.inputs.reading import Reading
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.settings.inputs import ReadingOptions

TOPICS = ("art", "film", "Pop Music")


@pytest.fixture
def sheet(write):
    def sheet(source, topics=(), **options):
        source = write(source, "sheet.csv") if isinstance(source, str) else source
        return read_sheet(Reading(ReadingOptions(graph="", advertisers=source, **options)), topics)

    return sheet


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("advertiser,budget,cpe\nAcme,1500,1.25\n", {}),
        ('Advertiser,Budget ($),Cost per engagement\nAcme,"$1,500.00",$1.25\n', {}),
        ('advertiser,budget,cpe\nAcme,"1,500",1.25\n', {}),
        ("advertiser;budget;cpe\nAcme;1.500,00 €;1,25 EUR\n", {}),
        ("advertiser;budget;cpe\nAcme;1.500;1,25\n", {}),
        ("advertiser;budget;cpe\nAcme;1\u202f500;1,25\n", {}),
        ("advertiser;budget;cpe\nAcme;CHF 1'500;1.25\n", {}),
        ("advertiser;budget;cpe\nAcme;1.500;1,250\n", {"decimal": "comma"}),
        ("advertiser,budget,cpe\nAcme,\uff11\uff15\uff10\uff10,125e-2\n", {}),
        ("Spring plan,,\n,,\nCPE,notes,Name,budget_usd\n1.25,call Jo,Acme,1500\n,,,\n", {}),
        ("Who,Spend,cpe\nAcme,1500,1.25\n", {"columns": "advertiser=Who,budget=Spend"}),
        ("Advertiser budgets 2025\nadvertiser,budget,cpe\nAcme,1500,1.25\n", {}),
        ("Advertiser,Budget,\nadvertiser,budget,cpe\nAcme,1500,1.25\n", {}),
        ("Acme 1500 1.25\n", {}),
    ],
)
def test_a_sheet_reads_however_its_money_is_written(sheet, text, options):
    assert sheet(text, **options) == [Advertiser("Acme", 1500, 1.25)]


def test_names_stay_as_given_and_a_limit_may_be_blank(sheet):
    found = sheet("advertiser,budget,cpe,Max Seeds\n007,0,1,\n7,5,1,0\n#1 Shoes,5,1,12.0\nNA,5,1\n")
    assert [(each.name, each.max_seeds) for each in found] == [("007", None), ("7", 0), ("#1 Shoes", 12), ("NA", None)]


def test_nights_and_rival_groups_may_be_blank_and_a_number_is_a_name(sheet):
    text = "advertiser,budget,cpe,Nights left,Rival group\na,1,1,3,1\nb,1,1,,1\nc,1,1,1.0,\nd,1,1,1,0\n"
    expected = [(3, "1"), (None, "1"), (1, None), (1, "0")]
    for source in (text, pd.read_csv(io.StringIO(text))):
        assert [(each.nights_left, each.rival_group) for each in sheet(source)] == expected


def test_mixtures_follow_the_order_of_the_graph_and_are_scaled_within_rounding(sheet):
    text = "advertiser,budget,cpe,Topic pop_music,topic_FILM,topic_art\na,1,1,91%,9%,\nb,1,1,0.33,0.33,0.33\n"
    first, second = sheet(text, TOPICS)
    assert first.mixture == pytest.approx((0, 0.09, 0.91))
    assert second.mixture == pytest.approx((1 / 3,) * 3)
    assert sheet("advertiser,budget,cpe,film\na,1,1,1\n", TOPICS)[0].mixture == (0, 1, 0)


def test_the_layout_of_the_papers_authors(sheet, write, refusal):
    weights = write("0.9 0.1 0\n0 0.5 0.5\n", "items.txt")
    assert sheet("3000\t1\n5000\t2\n", TOPICS, topic_weights=weights) == [
        Advertiser("1", 3000, 1, (0.9, 0.1, 0)),
        Advertiser("2", 5000, 2, (0, 0.5, 0.5)),
    ]
    assert "2 lines for 1 advertiser" in refusal(sheet, "3000 1\n", TOPICS, topic_weights=weights)
    assert "3 weights a line for 2 topics" in refusal(sheet, "3000 1\n", TOPICS[:2], topic_weights=weights)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("", ["no advertisers"]),
        ("a;-5;1\nb;5;0\na;NaN;1", ["3 problems", "line 2: budget is '-5'", "repeated", "'NaN'"]),
        ("a;5;0", ["line 2: cpe is 0"]),
        ("a;;1", ["line 2: budget is empty"]),
        (";5;1", ["line 2: the advertiser is empty"]),
        ("a;inf;1\nb;5k;1\nc;5%;1", ["'inf'", "'5k'", "'5%'"]),
        ("a;1.500;2", ["1.5 with --decimal point and 1500 with --decimal comma"]),
        ("a;1,500;2", ["1500 with --decimal point and 1.5 with --decimal comma"]),
        ("a;1.500;0,5\nb;7;0.5", ["--decimal"]),
        ("a;$5;1\nb;5 €;1", ["mixes currencies"]),
        ("a;5;1\nb;6;1\nTotal;11;2", ["line 4", "row of totals"]),
        pytest.param("".join(f"a{at};1;1\n" for at in range(10_001)), ["limit of 10,000"], id="too many"),
    ],
)
def test_bad_rows_are_refused_with_line_and_value(sheet, refusal, rows, words):
    message = refusal(sheet, f"advertiser;budget;cpe\n{rows}\n")
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize(
    ("text", "topics", "words"),
    [
        ("advertiser,budgte,cpe\na,1,1", (), "'budgte'"),
        ("advertiser,budget (thousands),cpe\na,1,1", (), "no column `budget`"),
        ("advertiser,budget,cpe,max_seed\na,1,1,5", (), "'max_seed'"),
        ("advertiser,budget,cpe,max_seeds\na,1,1,2.5", (), "not a whole number"),
        ("advertiser,budget,cpe,nights_left\na,1,1,0", (), "at least 1"),
        ("advertiser,budget,cpe,nights_left\na,1,1,1.5", (), "not a whole number"),
        ("advertiser,budget,cpe,rival_group\na,1,1,Big Tea\nb,1,1,bigtea", (), "'Big Tea', 'bigtea' may be one"),
        ("advertiser,budget,cpe,rival_group\na,1,1,none\nb,1,1,none", (), "could be a group or mean none"),
        ("advertiser,budget,cpe\na,1,500.00,1", (), "4 columns, not 3"),
        ("advertiser,budget,cpe,max_seeds\na,1,500.00,1,\nb,5,1,", (), "5 columns, not 4"),
        ("advertiser,budget,cpe\na,1,1", TOPICS, "no topic weights"),
        ("advertiser,budget,cpe,topic_flim\na,1,1,1", TOPICS, "Did you mean 'film'"),
        ("advertiser,budget,cpe,topic_art,topic_film\na,1,1,0.5,0.4", TOPICS, "sum to 0.9"),
        ("advertiser,budget,cpe,topic_art,topic_film\na,1,1,60,40", TOPICS, "25%"),
        ("advertiser,budget,cpe,topic_art\na,1,1,1", (), "graph has no p_<topic> columns"),
    ],
)
def test_bad_columns_and_mixtures_are_refused(sheet, refusal, text, topics, words):
    assert words in refusal(sheet, text, topics)


def test_weights_are_set_aside_when_an_option_gives_the_probabilities(sheet):
    assert sheet("advertiser,budget,cpe,topic_art\na,1,1,1", probability=0.1) == [Advertiser("a", 1, 1)]


def test_a_dataframe(sheet):
    frame = pd.DataFrame({"advertiser": [1, 2], "budget": [5, 6], "cpe": [0.1, 1.125], "max_seeds": [None, 3]})
    expected = [Advertiser("1", 5, 0.1), Advertiser("2", 6, 1.125, max_seeds=3)]
    assert sheet(frame) == sheet(frame.astype({"cpe": "float32"})) == expected


def test_a_workbook_gives_the_sheet_that_has_the_columns(sheet, tmp_path, refusal):
    book, path = openpyxl.Workbook(), tmp_path / "plan.xlsx"
    book.active.append(["Read me first"])
    rows = [["May plan"], [], [None, "Advertiser", "Budget", "CPE"], [None, 42, "$1,500.00", 1.125]]
    may = book.create_sheet("May")
    for row in rows:
        may.append(row)
    book.save(path)
    assert sheet(path) == [Advertiser("42", 1500, 1.125)]

    book.copy_worksheet(may)["C4"] = "1.500"
    book.save(path)
    assert "--sheet" in refusal(sheet, path)
    assert "sheet 'May Copy', row 4: budget '1.500'" in refusal(lambda: read(path, "May Copy"))
    assert read(path, "May") == [Advertiser("42", 1500, 1.125)]


def read(path, name):
    return read_sheet(Reading(ReadingOptions(graph="", advertisers=path, sheet=name)), ())
