import json
import subprocess
import sys

import pyarrow as pa
import pytest

from revmax_spark.commands.check import check, describe
from revmax_spark.errors import InputError
from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.settings.allocation import CheckOptions


@pytest.fixture
def options(write):
    def options(**texts):
        texts = {
            "graph": "follower,followee\n1,2\n1,2\n3,3\n",
            "advertisers": "advertiser,budget,cpe\na,5,1\n",
            **texts,
        }
        return CheckOptions(**{name: write(text, f"{name}.csv") for name, text in texts.items()})

    return options


def test_check_says_what_was_understood(options):
    result = check(options(costs="user,incentive\n1,2.5\n8,1\n9,1\n"))
    assert json.loads(json.dumps(result)) == result
    assert result["graph"] == {"users": 3, "arcs": 1, "self_loops_dropped": 1, "repeats_merged": 1}
    unset = dict.fromkeys(["max_seeds", "nights_left", "rival_group", "shown_to", "pays_for", "starts", "ends"])
    assert result["advertisers"] == [{"advertiser": "a", "budget": 5, "cpe": 1, "mixture": {}, **unset}]
    text = describe(result)
    assert "'2' influences '1', who follows '2'" in text
    assert "left out 2 users not in the graph: '8', '9'" in text
    assert "2 of the graph's 3 users are not listed" in text


def test_the_problems_of_all_files_come_together_even_when_the_graph_is_bad(options):
    bad = options(
        graph="src,dst,p_art\n1,2,7\n",
        advertisers="advertiser,budget,cpe,topic_tv\na,-1,1,1\n",
        costs="user,fee\n1,x\n",
    )
    with pytest.raises(InputError) as caught:
        check(bad)
    for problem, words in zip(caught.value.problems, ["'7'", "'-1'", "no topic 'tv'", "'x'"], strict=True):
        assert words in problem


def test_check_foretells_that_settle_refuses_a_bare_yen_sign(options):
    (note,) = check(options(advertisers="advertiser,budget,cpe\na,¥500,¥2\n"))["notes"]
    assert note.startswith("`settle` will refuse these tables. The sign '¥' could be JPY or CNY")


def test_users_text_cannot_steer_the_terminal(options, refusal):
    text = describe(check(options(graph="src,dst\n\x1b[2Ja,b\n", advertisers="advertiser,budget,cpe\n\x1b[31m,5,1\n")))
    assert "\x1b" not in text
    assert "\\x1b[31m" in text
    assert "\x1b" not in refusal(check, options(advertisers="advertiser,budget,cpe\na,\x1b[31m,1\n"))


def test_fingerprints_follow_what_was_read_not_how_it_was_written(options):
    def fingerprints(given):
        return read_tables(given, read_graph(given)).fingerprints

    first = fingerprints(options(costs="user,incentive\n1,2.5\n"))
    typed = options().model_copy(update={"costs": pa.table({"user": [1], "incentive": [2.5]})})
    assert fingerprints(typed) == first
    changed = fingerprints(options(costs="user,incentive\n1,2.6\n"))
    assert (changed["advertisers"] == first["advertisers"], changed["costs"] == first["costs"]) == (True, False)


def test_checking_files_loads_neither_spark_nor_numba(options):
    code = (
        "import sys; from revmax_spark.commands.check import CheckOptions, check;"
        "check(CheckOptions(graph=sys.argv[1], advertisers=sys.argv[2]));"
        "print({'pyspark', 'numba'} & set(sys.modules))"
    )
    given = options()
    assert subprocess.check_output([sys.executable, "-c", code, given.graph, given.advertisers], text=True) == "set()\n"


def test_the_authors_flixster_files(data):
    folder = data / "flixster"
    given = CheckOptions(
        graph=folder / "flixster_plain.txt",
        advertisers=folder / "budgets.txt",
        spreads=folder / "flixster_cost_matrix_linear.txt",
    )
    graph = read_graph(given)
    tables = read_tables(given, graph)
    assert [each.budget for each in tables.advertisers[:2]] == [3000, 5000]
    spreads = tables.spreads
    assert len(spreads.values) == 28_843 * 10
    assert spreads.values[(spreads.users == 1) & (spreads.advertisers == 4)].tolist() == [91.920197]
