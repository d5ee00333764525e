"""A graph is read right, or refused with a remedy that works."""

import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.settings.inputs import GraphOptions

NAMES = "ann,bob\nbob,cy\n"
CHAIN = {("ann", "bob"), ("bob", "cy")}
CASCADE = {"probability": "weighted-cascade"}
MANY = "".join(f"{a}{b}x,{b}{a}y\n" for a in "bcdfghjklmnpqrstvw" for b in "bcdfghjklmnpqrstvw")


@pytest.mark.parametrize(
    "header",
    [
        *[":START_ID,:END_ID", "a.name,b.name", "V1,V2", "_c0,_c1", "0,1", "user_a,user_b", "X1,X2"],
        *["Column1,Column2", "node1,node2", "n.login,m.login", "Person A,Person B", "id1,id2"],
        *["_1,_2"],
        *["Nutzer 1,Nutzer 2", "source_name,target_name"],
    ],
)
def test_a_header_is_told_by_its_words_and_looks(graph_of, arcs_of, header):
    assert set(arcs_of(graph_of(f"{header}\n{NAMES}"))) == CHAIN


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        ("user1,user2\nuser3,user4\nuser4,user5\n", 3),
        ("Power User,ann\n" + NAMES, 3),
        ("Ann Lee,Bob Lee\nCy Ray,Dee Fox\nEve Orr,Fay Ito\n", 3),
        ("Zed,Yan\n" + MANY + "Yan,Zed\n", 326),
        ("user,ann\n" + MANY + "ann,bob\n", 326),
    ],
    ids=range(5),
)
def test_a_first_row_stays_if_it_looks_like_the_rest_or_recurs_anywhere(graph_of, text, arcs):
    assert graph_of(text).arcs == arcs


@pytest.mark.parametrize(
    "header",
    [
        *["follower_handle,followee_handle", "follower_name,followee_name"],
        *["target_name,source_name", ":END_ID,:START_ID", "to_login,from_login", "user,influenced_by"],
        *["id_of_follower,id_of_followed", "followerhandle,followeehandle", "# follower_name,followee_name"],
    ],
)
def test_the_words_of_a_header_give_the_direction(graph_of, arcs_of, header):
    assert set(arcs_of(graph_of(f"{header}\n2,1\n3,1\n"))) == {(1, 2), (1, 3)}
    for options in [{}, {"header": True}] * (header[0] != "#"):
        assert set(arcs_of(graph_of(f"{header}\nbob,ann\ncy,bob\n", **options))) == CHAIN


@pytest.mark.parametrize(
    ("text", "arcs"),
    [
        ("user,followed_by\nann,bob\nbob,cy\n", CHAIN),
        ('"","V1","V2"\n"1","ann","bob"\n"2","bob","cy"\n', CHAIN),
        ('"V1" "V2"\n"1" "ann" "bob"\n"2" "bob" "cy"\n', CHAIN),
        ('"to" "from"\n"1" "bob" "ann"\n"2" "cy" "bob"\n', CHAIN),
        ("from, to\n1 2\n1 3\n", {(1, 2), (1, 3)}),
        ("to from\n2;1\n3;1\n", {(1, 2), (1, 3)}),
        ("Person.id|Person.id|creationDate\n11|12|2012-01-01T00:00\n12|13|2012-01-02T00:00\n", {(11, 12), (12, 13)}),
        ('src,dst\n"Al \\"Ace\\" Lee",bob\nbob,"\\"a\\\\b\\""\n', {('Al "Ace" Lee', "bob"), ("bob", '"a\\b"')}),
        ('src,dst\n"C:\\",bob\n"a\\""b",bob\n', {("C:\\", "bob"), ('a\\"b', "bob")}),
        ("0.000000000000000000e+00 1.000000000000000000e+01\n", {(0, 10)}),
        ("src,dst\n1.0,2.0\n1.2345678E7,1.0E7\n", {(1, 2), (12345678, 10**7)}),
        ("src,dst\n% Roast,ann\n% a note, no row\n", {("% Roast", "ann")}),
        ("%%MatrixMarket matrix coordinate pattern general\n%4 4 2\n2 1\n3 1\n", {(2, 1), (3, 1)}),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n%4 4 1\n2 1\n", {(2, 1), (1, 2)}),
        ("%%MatrixMarket matrix coordinate pattern general\n2 1\n3 1\n", {(2, 1), (3, 1)}),
        ("%%MatrixMarket matrix coordinate real general\n% 4 4 2\n2 1 1\n3 1 0.5\n", {(2, 1), (3, 1)}),
        ("%%MatrixMarket matrix coordinate real general\n% 4 4 2\n4 4 2\n2 1 1\n3 1 0.5\n", {(2, 1), (3, 1)}),
        ("src,dst\nann,Bob Lee\nbob,cy\n", {("ann", "Bob Lee"), ("bob", "cy")}),
        ("user_id,follows\n1,2\n3,4\n", {(2, 1), (4, 3)}),
        ("V1,V2\nann,bob\nV1,V2\nbob,cy\n", CHAIN),
        ("ann,bob\nann,bob\nbob,cy\n", CHAIN),
        ("ann,bob\nann,bob\n", {("ann", "bob")}),
        ("# Undirected graph: friends.txt\n# FromNodeId\tToNodeId\n1\t2\n", {(1, 2), (2, 1)}),
        (":START_ID,:END_ID,:TYPE\nbob,ann,FOLLOWS\ncy,bob,FOLLOWS\n", CHAIN),
        ("follower,followee,type\nbob,ann,follows\ncy,bob,follows\n", CHAIN),
        ("src,dst\n1,2\n2,3\n3,guest\n", {("1", "2"), ("2", "3"), ("3", "guest")}),
        ("% asym unweighted\n1 2 1 1700\n2 3 1 1800\n", {(1, 2), (2, 3)}),
        ("src,dst\nNan,Bran\n", {("Nan", "Bran")}),
        ("0 1 0.5\n1 2 0.5\n2 0 0.5\n", {(0, 1), (1, 2), (2, 0)}),
    ],
)
def test_a_file_with_one_reading_needs_no_option(graph_of, arcs_of, text, arcs):
    assert set(arcs_of(graph_of(text))) == arcs


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("src\tdst\nann\tbob\n\\N\tann\n", "marks a missing id"),
        ("src,dst\nann,bob\nNULL,ann\n", "marks a missing id"),
        ("src,dst\n1,2\n2,3\nNA,1\n", "may stand for nobody"),
        ("src,dst\n1294030472427835392.0,5.0\n", "rounded"),
        ("src,dst\n1.2940304724278354E18,5\n", "rounded"),
        ("src,dst\n1.29e+18,ann\n", "rounded"),
        ("0,1,1,0\n1,0,0,1\n1,0,0,1\n0,1,1,0\n", "matrix"),
        ("0 5 2\n3 0 0\n7 4 0\n", "matrix|not between 0 and 1"),
        ("0 .5 .2\n.3 0 0\n.7 .4 0\n", "matrix"),
        (";a;b;c\na;0;1;0\nb;0;0;1\nc;1;1;0\n", "matrix"),
        (",0,1,2\n0,0,1,0\n1,0,0,1\n2,1,1,0\n", "matrix"),
        ("ann,bob,cy\n0,1,0\n0,0,1\n1,1,0\n", "matrix"),
        ("ann,0,1,0\nbob,0,0,1\ncy,1,1,0\n", "matrix"),
        ("name,ann,bob\nann,0,1\nbob,1,0\n", "'column 3'"),
        ("nodedef>name,label\nu1,Ann\nedgedef>node1,node2\nu1,u2\n", "could be a header"),
        ("c roads\np sp 2 1\na 1 2 5\n", "columns, not"),
        ("% mine\n*Network x\n*Vertices 2\n", "which of the columns"),
        ("Id,Label\nu1,Ann\nu2,Bob\n", "which of the columns"),
        ("id,name\nann,anna\nbob,robert\n", "which of the columns"),
        ("user,country\n1,FR\n2,FR\n3,DE\n", "which of the columns"),
        ("src_0,src_1,dst_0,dst_1\nig,11,ig,12\n", "which of the columns"),
        ("ann;bob;cy\nbob;cy;dee\ndee;ann;eve\n", "'column 3'"),
        ("1,2,3\n2,3\n3,1,4\n", "'column 3'"),
        ("1 2 1\n1 3 -1\n", "'column 3'"),
        ("1 2 3 4\n2 3\n3 1\n", "4 columns, not 2"),
        ("a b c\nb c\nc\n", "one arc a line"),
        ("1 2 3\n2\n3 4\n4\n5\n", "one arc a line"),
        ("1:2,3\n2:3\n", "one arc a line"),
        ("ann: bob\nbob: cy\n", "one arc a line"),
        ('user,follows\nann,"bob,cy"\nbob,cy\n', "one arc a line"),
        ("1\t[2, 3]\n2\t[3]\n", "one arc a line"),
        ("(1, 2)\n(1, 3)\n", "brackets"),
        ("(0, 0) (0, 1) {'weight': 0.5}\n(0, 0) (1, 0) {'weight': 0.2}\n", "labels hold spaces"),
        ("4 2 0\n2 4\n1\n\n1\n\n", "one arc a line"),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", "could be an arc, or a count"),
        ("src,dst\n# ann,bob\nbob,cy\n", "could be a comment or a row"),
        ("# Nodes: 3 Edges: 9\n1 2\n", "promises 9"),
    ],
)
@pytest.mark.parametrize("options", [{}, CASCADE])
def test_what_is_no_list_of_arcs_between_users_is_refused(graph_of, refusal, text, words, options):
    assert re.search(words, refusal(graph_of, text, **options))


@pytest.mark.parametrize(
    ("text", "words", "remedy", "arcs"),
    [
        ("id,id,id\n7,1,2\n7,2,3\n", "positions", {"columns": "src=2,dst=3"}, {(1, 2), (2, 3)}),
        ("src,src,dst\n1,2,3\n", "could each be `src`", {"columns": "src=2"}, {(2, 3)}),
        ("1 2 5\n1 3 4\n", "weighted-cascade", CASCADE, {(1, 2), (1, 3)}),
        ("1 2 99 0.5\n", "--probability POSITION", {"probability": 4}, {(1, 2)}),
        ("src,dst,weight\n1,2,1\n", "--probability 3", {"probability": 3}, {(1, 2)}),
        ("1 2 1\n2 3 0\n", "0 or 1", CASCADE, {(1, 2), (2, 3)}),
        ("src,dst,score\n1,2,0.5\n", "--probability NAME", {"probability": "score"}, {(1, 2)}),
        ("1 2 {'activation_prob': 0.5}\n", "'activation_prob'", {"probability": "activation_prob"}, {(1, 2)}),
        ("src,dst,p (%)\n1,2,0.5\n", "speaks of percent", CASCADE, {(1, 2)}),
        ("src,dst,sign\n1,2,1\n2,3,-1\n", "--where", {"where": "graph.sign=1"}, {(1, 2)}),
        ("src,dst,type\n2,1,follows\n2,3,blocks\n", "--where", {"where": "graph.type=follows"}, {(1, 2)}),
        ("# Each line: u follows v\n2 1\n2 3\n4 2\n", "--reverse", {"reverse": True}, {(1, 2), (3, 2), (2, 4)}),
        ("# Mutual friends\n1 2\n", "--undirected", {"undirected": True}, {(1, 2), (2, 1)}),
        ("1:2\n2:3\n", "--separator", {"separator": ":"}, {(1, 2), (2, 3)}),
        ("#who,whom\n" + NAMES, "--header", {"header": True, "columns": "src=1,dst=2"}, CHAIN),
        ("ego,alter\n" + NAMES, "--header", {"header": True, "columns": "src=ego,dst=alter"}, CHAIN),
        (f"u,v\n{NAMES}" * 2, "--header", {"header": True}, CHAIN),
        ("zed,yan\n" + NAMES, "--no-header", {"header": False}, {("zed", "yan"), *CHAIN}),
        ("0,1\n10,20\n20,30\n", "--header", {"header": True}, {(10, 20), (20, 30)}),
        ("user,friend\n" + NAMES, "who influences whom", {"columns": "src=user,dst=friend"}, CHAIN),
        ("seguidor,seguido\n1,2\n2,3\n", "who influences whom", {"reverse": True}, {(2, 1), (3, 2)}),
        ("src,dst\nZoë,ann\n".encode("cp1252"), "--encoding", {"encoding": "graph=cp1252"}, {("Zoë", "ann")}),
        *(
            (f"src,dst\n{nobody},ann\n", "--exact-ids", {"exact_ids": True}, {(nobody, "ann")})
            for nobody in ("None", "[deleted]", "(not set)")
        ),
        ("src,dst\n1,2\n-1,2\n", "--exact-ids", {"exact_ids": True}, {(1, 2), (-1, 2)}),
        ("src,dst\n1,2\n2,3\nTotal,2\n", "'Total'", {"where": "graph.src!=total"}, {(1, 2), (2, 3)}),
    ],
)
def test_the_remedy_of_a_refusal_works(graph_of, arcs_of, refusal, text, words, remedy, arcs):
    assert words in refusal(graph_of, text)
    assert set(arcs_of(graph_of(text, **remedy))) == arcs


@pytest.mark.parametrize("twin", ["Ann", "ann.", "\uff41\uff4e\uff4e"])
def test_ids_that_differ_only_by_case_or_the_like_are_refused_unless_they_are_exact(graph_of, refusal, twin):
    text = f"src,dst\n{twin},bob\nann,bob\n"
    assert "may be one user" in refusal(graph_of, text)
    assert graph_of(text, exact_ids=True).users == 3


def test_ids_that_look_like_code_are_users(graph_of):
    ids = [
        "<script>",
        "=cmd|' /C calc'!A0",
        "'; DROP TABLE x; --",
        '=HYPERLINK("a","b")',
        "{{7*7}}",
        "../x",
        "@ann",
        "ann",
    ]
    assert read_graph(GraphOptions(graph=pa.table({"src": ids[:-1], "dst": ids[1:]}))).ids.to_pylist() == sorted(ids)


def test_a_list_of_integers_is_read_without_importing_pandas_or_scipy(write):
    path = write("# Directed graph\n0 1\n" + "".join(f"{user} {user // 2}\n" for user in range(100, 53, -1)) + "2 1\n")
    code = (
        "import sys; from revmax_spark.inputs.graph.reader import GraphOptions, read_graph;"
        "print(read_graph(GraphOptions(graph=sys.argv[1])).arcs, {'pandas', 'scipy', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "49 set()\n"


def test_a_dataframe_is_judged_like_a_file(refusal):
    def read(frame):
        return read_graph(GraphOptions(graph=frame))

    assert "as a row" in refusal(read, pd.read_csv(io.StringIO("a.name,b.name\n" + NAMES), header=None))
    assert "which of the columns" in refusal(read, pd.read_csv(io.StringIO("cy,ann\n" + NAMES)))
    assert "which of the columns" in refusal(read, pd.read_csv(io.StringIO("5,7\n7,8\n")))
    assert "missing id" in refusal(read, pa.table({"src": ["\\N"], "dst": ["ann"]}))
    for size in (4, 70):
        assert "matrix" in refusal(read, pd.DataFrame(0.5 * (1 - np.eye(size))))
