import pytest

from revmax_spark.commands.market import Booking
from revmax_spark.commands.run_summary import past_figures
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.model.dates import Phase
from revmax_spark.settings.inputs import ReadingOptions


@pytest.fixture
def figures(tmp_path):
    def figures(feed):
        files = {
            "graph": "src,dst\nann,bob\nbob,cy\n",
            "advertisers": "advertiser,budget,cpe,pays_for\ntea,10,2,north\njam,5,1,\n",
            "audiences": "audience,user\nnorth,ann\nnorth,bob\nnorth,stranger\n",
            "delivered": feed,
        }
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        options = ReadingOptions(**{name: tmp_path / name for name in files}, exact_ids=True)
        tables = read_tables(options, read_graph(options))
        rows = zip(tables.advertisers, tables.delivered.advertisers, strict=True)
        return [vars(past_figures(Booking(*row, Phase.RUNNING))) for row in rows]

    return figures


@pytest.mark.parametrize(
    ("column", "first", "second", "labels"),
    [
        ("night", 3, 7, ["Night 3", "Night 7"]),
        ("night", "2026-03-01", "2026-03-04 08:00", ["2026-03-01", "2026-03-04"]),
        ("time", "2026-03-01 23:59", "2026-03-02 00:00", ["2026-03-01", "2026-03-02"]),
    ],
)
def test_the_history_counts_each_billed_user_once_on_the_first_night(figures, column, first, second, labels):
    rows = f"tea,ann,1.5,{first}\ntea,ann,,{second}\ntea,cy,3,{second}\ntea,bob,,{second}\ntea,stranger,,{first}\n"
    tea, jam = figures(f"advertiser,user,incentive,{column}\n{rows}")
    assert [tuple(night.values()) for night in tea["history"]] == [
        (labels[0], 2, 1, 1.5, 5.5),
        (labels[1], 3, 1, 4.5, 10.5),
    ]
    assert tea["delivered"].items() >= {"engagements": 3, "seed_engagements": 1, "revenue": 6, "billed": 5.5}.items()
    assert jam["history"] == []


def test_a_feed_without_nights_has_one_entry_and_an_empty_one_none(figures):
    assert [night["label"] for night in figures("advertiser,user,incentive\njam,ann,\n")[1]["history"]] == ["So far"]
    assert figures("advertiser,user,incentive\n")[1]["history"] == []


def test_a_long_history_is_thinned_and_still_ends_at_the_total(figures):
    history = figures("advertiser,user,incentive,night\n" + "".join(f"jam,{n},,{n}\n" for n in range(1000)))[1][
        "history"
    ]
    assert len(history) <= 400
    assert all(night["label"] == f"Night {night['engagements'] - 1}" for night in history)
    assert history[-1]["engagements"] == 1000
