import bz2
import gzip
import io
import lzma
import zipfile

import networkx
import pyarrow as pa
import pytest
import scipy.io

from revmax_spark.inputs.graph.reader import read_graph
from revmax_spark.inputs.text import blocks
from revmax_spark.settings.inputs import GraphOptions
from revmax_spark.settings.loader import load

PATH = {(10, 20), (20, 30), (30, 40)}
PLAIN = "10 20\n20 30\n30 40\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "10\t20\r\n20\t30\r\n30\t40",
        "10,20\r20,30\r30,40\r",
        "  10   20 \n\n20\t30\n \n30 40\n\n",
        "10\t20\n20 30\n30\t40\n",
        "10;20;\n20;30\n;;\n30;40;;\n",
        "10 | 20\n20 | 30\n30 | 40\n",
        '"10", "20"\n"20", "30"\n"30", "40"\n',
        "# made by hand\n10 20\n#99 98\n20 30 # a friend\n% note\n30 40\n",
        "Follow graph, May export\n\n10,20\n20,30\n30,40\n",
        "Follow graph\t\n\t\n10\t20\n20\t30\n30\t40\n",
        "sep=;\nSOURCE;Target\n10;20\n20;30\n30;40\n",
        "Exported,2024-01-01\n\nsrc,dst\n10,20\n20,30\n30,40\n",
        "to,from\n20,10\n30,20\n40,30\n",
        "Follower ID,Followee ID\n20,10\n30,20\n40,30\n",
        "user_id,follower_id\n10,20\n20,30\n30,40\n",
        "user,follows\n20,10\n30,20\n40,30\n",
        "# follower followee\n20 10\n30 20\n40 30\n",
        "https://example.org/follows\n# May\n# follower followee\n20 10\n30 20\n40 30\n",
        "From source to target\nsrc,dst\n10,20\n20,30\n30,40\n",
        "node1,node2\n10,20\n20,30\n30,40\n",
        ",src,dst\n0,10,20\n1,20,30\n2,30,40\n",
        ",0,1\n0,10,20\n1,20,30\n2,30,40\n",
        "src,dst\n10,20\nsrc,dst\n20,30\n\ufeffsrc,dst\n30,40\n",
        "src,dst\n10,20.0\n20,30.0\n30,40.0\n",
        'src,dst,note\n10,20,"a, b\nc"\n20,30,5" disk\n30,40\n',
        "1.0e+01 20\n2.000e+01 30\n30 40\n",
        "4 3\n" + PLAIN,
        "3\n" + PLAIN,
        "40 40 3\n" + PLAIN,
        "```\n" + PLAIN + "```\n",
        "10 20 {}\n20 30 {}\n30 40 {}\n",
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(graph_of, arcs_of, text):
    assert set(arcs_of(graph_of(text))) == PATH


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("007,7\n7,NA\n", ["007", "7", "NA"]),
        ("1 0x1\n1 +1\n-0 0\n", ["+1", "-0", "0", "0x1", "1"]),
        ("9223372036854775807 -9223372036854775808\n", [-(2**63), 2**63 - 1]),
        ("9223372036854775808 1\n", ["1", "9223372036854775808"]),
        ("#cats,#dogs\n#dogs,Zoë B\n# a comment\n", ["#cats", "#dogs", "Zoë B"]),
        ("Ann Lee\tBob Ray\nBob Ray\tAnn Lee\n", ["Ann Lee", "Bob Ray"]),
        ('"Ann Lee" Bob\nBob "Ann Lee"\n', ["Ann Lee", "Bob"]),
        ("http://a.org/x#y http://b.org/?q=1\n", ["http://a.org/x#y", "http://b.org/?q=1"]),
        ("src,dst\nZo\u00eb,a\nZoe\u0308,b\n", ["Zo\u00eb", "a", "b"]),
        ("src,dst\nZoe\u0308,b\n", ["Zoe\u0308", "b"]),
    ],
)
def test_ids_come_back_as_given(graph_of, text, ids):
    assert graph_of(text).ids.to_pylist() == ids


@pytest.mark.parametrize(
    "text",
    [
        "1 2 0.5\n2 3 0.125\n",
        "1 2 0,5\n2 3 0,125\n",
        "1;2;0,5\n2;3;0,125\n",
        "src,dst,Probability\n1,2,50%\n2,3,12.5 %\n",
        "weight,source,target\n5e-1,1,2\n.125,2,3\n",
        "1 2 {'weight': 0.5, 'note': 'a b'}\n2 3 {'note': 'c', 'weight': np.float64(0.125)}\n",
        "% asym posweighted\n1 2 0.5 1700000000\n2 3 0.125 1700000001\n",
        "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 0.5\n2 3 0.125\n",
        "3 2\n1 2 0.5\n2 3 0.125\n",
    ],
)
def test_probabilities_are_read_however_they_are_written(graph_of, arcs_of, text):
    assert arcs_of(graph_of(text)) == {(1, 2): (0.5,), (2, 3): (0.125,)}


def test_unnamed_columns_after_the_ids_are_numbered_topics(graph_of, arcs_of):
    graph = graph_of("0 1 0.1 0.2 0\n1 2 0 0.3 1\n")
    assert graph.topics == ("1", "2", "3")
    assert arcs_of(graph) == {(0, 1): (0.1, 0.2, 0), (1, 2): (0, 0.3, 1)}


@pytest.mark.parametrize(
    ("option", "constant", "p"),
    [("weighted-cascade", None, ()), (0.1, 0.1, ()), ("1", 1, ()), ("Score", None, (0.25,)), (3, None, (0.5,))],
)
def test_the_probability_option_overrides_the_file(graph_of, arcs_of, option, constant, p):
    graph = graph_of("src,dst,p_a,score\n1,2,0.5,0.25\n", probability=option, harmless="graph.score")
    assert (graph.constant, graph.topics, arcs_of(graph)) == (constant, (), {(1, 2): p})


@pytest.mark.parametrize(
    ("text", "options", "arcs"),
    [
        ("1 2\n", {"reverse": True}, {(2, 1)}),
        ("follower,followee\n1,2\n", {"reverse": True}, {(2, 1)}),
        ("1 2\n", {"undirected": True}, {(1, 2), (2, 1)}),
        ("% sym unweighted\n1 2\n", {}, {(1, 2), (2, 1)}),
        ("Source,Target,Type\n1,2,Directed\n2,3,Undirected\n", {}, {(1, 2), (2, 3), (3, 2)}),
        ("id,Reader,Author\n9,1,2\n", {"columns": "src=Author,dst=Reader"}, {(2, 1)}),
        ("src,dst\n1,2\n", {"columns": "src=dst,dst=src"}, {(2, 1)}),
        ("1:2\n", {"separator": ":"}, {(1, 2)}),
        ("3 2\n1 2\n2 3\n", {"header": True}, {(1, 2), (2, 3)}),
        ("3 2\n1 2\n2 3\n", {"header": False}, {(3, 2), (1, 2), (2, 3)}),
        ("user_a,user_b\nann,bob\n", {"header": True}, {("ann", "bob")}),
        ("from,to\nto,fro\n", {"header": False}, {("from", "to"), ("to", "fro")}),
        ("4 5\n3 4\n2 3\n1 2\n", {}, {(4, 5), (3, 4), (2, 3), (1, 2)}),
        ("0 0 1\n0 1 1\n", {"probability": 3}, {(0, 1)}),
    ],
)
def test_direction_and_layout_follow_the_file_and_the_options(graph_of, arcs_of, text, options, arcs):
    assert set(arcs_of(graph_of(text, **options))) == arcs


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["no arcs"]),
        ("src,dst\n", ["no arcs"]),
        ("1 1\n", ["only self-loops"]),
        ("1\n2\n", ["one column"]),
        ("src,dst\n1,2\n\n3,\n", ["line 4", "'dst' is empty"]),
        ("1 2\n2 3\n3\n4 5\n", ["line 3", "1 column, not 2"]),
        ("1,2\n2,3\n3,4,5\n", ["line 3", "3 columns, not 2"]),
        ("1 2 0.5\n2 3 4\n", ["line 2", "'4'", "--probability weighted-cascade"]),
        ("1 2 0.5\n2 3 NaN\n", ["line 2", "'NaN'"]),
        ("1 2 0.5\n2 3 -0.1\n", ["line 2", "'-0.1'"]),
        ("src,dst,p\n1,2,\n", ["line 2", "empty"]),
        ("1 2 0.5\n7 7 0.1\n2 3 0.5\n1 2 0.25\n", ["'1' to '2'", "0.5 (", "line 1)", "0.25 (", "line 4)"]),
        ("Source,Target,Weight\n1,2,1\n2,3,1\n", ["every weight is 0 or 1"]),
        ("src,dst,score\n1,2,0.5\n", ["'score'", "--probability NAME"]),
        ("src,dst,p,p_a\n1,2,0.5,0.5\n", ["has 'p'"]),
        ("id,a,b\n1,2,3\n", ["--columns src=NAME"]),
        ("src,src,dst\n1,2,3\n", ["could each be `src`"]),
        ("#who,whom\nann,bob\nbob,cy\n", ["--header", "--no-header"]),
        ("3 2\n1 2\n2 3\n", ["could be an arc", "--no-header"]),
        ("3 9\n0 1\n1 2\n", ["could be an arc", "2 lines"]),
        ("1,2\nsrc,dst\n2,3\n", ["line 1", "above the header"]),
        ("a,b|c\nd,e|f\n", ["--separator"]),
        ('a,b\n"c,d\ne,f\n', ["line 2", "never closed"]),
        ('a,b\nx,y\n"c,d\ne",f\ng,h\n', ["line 3", "runs over several rows"]),
        ("1.23457E+17,5\n5,6\n", ["rounded by a spreadsheet"]),
        ("src,dst\n1,2\n#N/A,3\n", ["'#N/A' is a spreadsheet's error"]),
        ('src,dst\n1200,2\n2,"1,200"\n', ["'1,200'"]),
        pytest.param("".join(f"{u},0\n" for u in range(200)) + "5,NULL", ["'NULL'", "missing id"], id="null id"),
        pytest.param("50 400\n" + "".join(f"{u} 0\n" for u in range(20)), ["could be an arc"], id="cut short"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 5\n1 2\n2 3\n", ["truncated"]),
        ("%%MatrixMarket matrix coordinate pattern general\n3 4 2\n1 2\n2 3\n", ["not square"]),
        ("%%MatrixMarket matrix array real general\n1 1\n1\n", ["coordinate"]),
        ("% bip unweighted\n1 1\n", ["bipartite"]),
        ('{"nodes": [], "links": []}', ["is JSON"]),
        ('{"src": 1, "dst": 2}\n{"src": 2, "dst": 3}\n', ["is JSON", "CSV or Parquet"]),
        ("+---+---+\n|src|dst|\n+---+---+\n|  1|  2|\n+---+---+\n", ["drawn in a box"]),
        (bytes(range(256)) * 8, ["not utf-8 text", "--encoding"]),
        pytest.param("1 2\n" + "3" * 6_000_000, ["line 2", "longer than the limit"], id="long line"),
        pytest.param("1 2" + " 0.1" * 1001, ["1,001 topics"], id="many topics"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_its_cause(graph_of, refusal, text, words):
    message = refusal(graph_of, text)
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"probability": "weighted-cascde"}, "Did you mean 'weighted-cascade'"),
        ({"probability": 2}, "holds no ids"),
        ({"probability": 1.5}, "a number between 0 and 1"),
        ({"columns": "sorce=a"}, "no column called 'sorce'"),
        ({"columns": "src=nobody"}, "no column 'nobody'"),
        ({"reverse": True}, "follower comes first"),
    ],
)
def test_a_wrong_option_is_refused(graph_of, refusal, options, words):
    assert words in refusal(graph_of, "followee,follower\n1,2\n", **options)


@pytest.mark.parametrize(
    ("options", "words"), [({"encoding": "klingon"}, "not an encoding"), ({"separator": "::"}, "one ASCII character")]
)
def test_an_impossible_encoding_or_separator_is_refused(refusal, options, words):
    assert words in refusal(load, GraphOptions, {"graph": "arcs.txt", **options})


def test_loops_and_repeats_are_counted_and_their_users_stay(graph_of):
    counts = graph_of("1 2\n1 2\n2 1\n9 9\n", undirected=True).counts()
    assert counts == {"users": 3, "arcs": 2, "self_loops_dropped": 1, "repeats_merged": 4}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_utf8_and_text_with_a_byte_order_mark_need_no_option(graph_of, encoding):
    assert graph_of("src,dst\r\nZoë,José\r\n".encode(encoding)).ids.to_pylist() == ["José", "Zoë"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Иван", "cp1251"), ("Zoë", "cp1252"), ("王明", "gbk"), ("太郎", "cp932")]
)
def test_another_code_page_is_asked_for_not_guessed(graph_of, refusal, name, encoding):
    content = f"src,dst\na,b\n{name},a\n".encode(encoding)
    assert "line 3" in refusal(graph_of, content)
    assert graph_of(content, encoding=encoding).ids.to_pylist() == sorted(["a", "b", name])


def test_a_named_encoding_is_obeyed_though_the_bytes_are_valid_utf8(graph_of):
    assert graph_of("src,dst\n茅台,a\n".encode("gbk"), encoding="gbk").ids.to_pylist() == ["a", "茅台"]


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("edges.txt", data)
        archive.writestr("__MACOSX/._edges.txt", "resource fork")
    return packed.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd, zipped])
def test_an_archive_is_known_by_its_bytes_and_must_be_whole(graph_of, refusal, pack):
    packed = pack("".join(f"{user} {user + 1}\n" for user in range(3000)).encode())
    assert graph_of(packed).arcs == 3000
    for cut in (len(packed) // 2, len(packed) - 3):
        assert "truncated" in refusal(graph_of, packed[:cut])


def test_archives_joined_end_to_end_are_read_to_the_end(graph_of, arcs_of):
    assert set(arcs_of(graph_of(gzip.compress(b"10 20\n") + gzip.compress(b"20 30\n30 40\n")))) == PATH


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_across_blocks(graph_of, refusal, monkeypatch, end):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 101)
    lines = ["# graph", "src,dst,p,note", *[f'{user},{user + 1},0.5,"a{end}b"' for user in range(100)], "", "5,6,7,"]
    assert "line 204:" in refusal(graph_of, end.join(lines))


def test_files_that_networkx_and_scipy_write(tmp_path, arcs_of):
    graph = networkx.gnm_random_graph(30, 90, seed=1)
    networkx.set_edge_attributes(graph, {(u, v): (1 + u + v) / 64 for u, v in graph.edges}, "weight")
    expected = {(u, v): ((1 + u + v) / 64,) for u, v in graph.to_directed().edges}
    networkx.write_edgelist(graph, tmp_path / "edges")
    scipy.io.mmwrite(tmp_path / "matrix.mtx", networkx.to_scipy_sparse_array(graph), symmetry="symmetric")
    assert arcs_of(read_graph(GraphOptions(graph=tmp_path / "edges", undirected=True))) == expected
    from_one = {(u + 1, v + 1): p for (u, v), p in expected.items()}
    assert arcs_of(read_graph(GraphOptions(graph=tmp_path / "matrix.mtx"))) == from_one


CASCADE = {"probability": "weighted-cascade"}


@pytest.mark.parametrize(
    ("name", "options", "users", "arcs"),
    [
        ("soc-Epinions1.txt.gz", {}, 75_879, 508_837),
        ("dblp.csv.gz", {"undirected": True}, 317_080, 2_099_732),
        ("email-Eu-core.txt.gz", {}, 1_005, 24_929),
        ("hep.txt", {"undirected": True}, 15_233, 62_752),
        ("ca-GrQc.txt", {}, 5_242, 28_968),
        ("ciao/follows.csv.gz", {}, 7_317, 111_781),
        ("forms/congress.edgelist", {}, 475, 13_289),
        ("forms/asoiaf-book1-edges.csv", {"harmless": "graph.book", **CASCADE}, 187, 1_368),
        ("forms/out.moreno_oz_oz", CASCADE, 217, 2_672),
        ("forms/karate.edgelist", {"undirected": True, **CASCADE}, 34, 156),
        ("forms/chesapeake.mtx", {}, 39, 340),
        ("forms/soc-dolphins.mtx", {"undirected": True}, 62, 318),
    ],
)
def test_real_graphs_have_their_published_sizes(data, name, options, users, arcs):
    graph = read_graph(GraphOptions(graph=data / name, **options))
    assert (graph.users, graph.arcs) == (users, arcs)
