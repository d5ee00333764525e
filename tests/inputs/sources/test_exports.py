"""Folders and files as engines write them."""

import io
import zlib

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
import pytest

from revmax_spark.commands.check import check
from revmax_spark.inputs.graph.reader import graph_fingerprint, read_graph
from revmax_spark.inputs.side_tables import read_tables
from revmax_spark.settings.allocation import CheckOptions

HEADER = "advertiser,user,incentive\n"
TEA, SHOES = "tea,ann,5\ntea,bob,\ntea,cy,\n", "shoes,dee,4\nshoes,gus,\n"
FEED = HEADER + TEA + SHOES
DRIFTED = "Device,User,advertiser,incentive\nios,dee,shoes,4\nweb,gus,shoes,\n"
ZSTD = pa.compress(FEED.encode(), "zstd", asbytes=True)


def arrow(text):
    return pacsv.read_csv(io.BytesIO(text.encode()))


def parquet(text):
    pq.write_table(arrow(text), sink := io.BytesIO())
    return sink.getvalue()


@pytest.fixture
def options(write, tmp_path):
    def options(files=(), option="delivered", **more):
        for name, content in dict(files).items():
            write(content, f"table/{name}")
        graph = write("src,dst\nann,bob\nbob,cy\ncy,dee\ndee,gus\n", "graph.csv")
        sheet = write("advertiser,budget,cpe\ntea,100,2\nshoes,200,1.5\nhats,50,1\n", "sheet.csv")
        return CheckOptions(**{"graph": graph, "advertisers": sheet, option: tmp_path / "table"} | more)

    return options


def bills(given):
    result = check(given)
    return [(own["delivered"]["engagements"], own["delivered"]["incentives"]) for own in result["advertisers"][:2]]


@pytest.mark.parametrize(
    "files",
    [
        {"night=1/a.parquet": parquet(HEADER + TEA), "night=2/b.parquet": parquet(DRIFTED)},
        {"a.csv": HEADER + TEA, "b.csv": DRIFTED},
        {"a.csv": DRIFTED, "b.csv": HEADER + TEA},
        {"0000_part_00.parquet": parquet(FEED), "manifest": '{"entries": []}', "0000_part_00.parquet.crc": "x"},
        {"a.csv": FEED, "a.csv.metadata": b"\x00\x01", "q1-manifest": "s3://b/a.csv", "SUCCESS": "ok"},
        {"0.part": HEADER + TEA, "region=success/load_success.csv": HEADER + SHOES},
        {"_loaded=1/a.csv": HEADER + TEA, "_loaded=2/a.csv": HEADER + SHOES},
        {"a.zst": b"P*M\x18\x04\0\0\0" + len(ZSTD).to_bytes(4, "little") + ZSTD},
        *({"part-0.deflate": zlib.compress(FEED.encode(), level)} for level in (1, 4, 6, 9)),
        *({"000000_0": FEED.replace(",", mark).replace(f"{mark}\n", f"{mark}\\N\n")} for mark in "\x01~^"),
        {"a.csv": f'"Report: Feed"\n\n{FEED}\n"© 2026 Example, Inc. All rights reserved."\nMade on 1 March,,\n'},
        {"psql.txt": (HEADER + "-----+----+---\n" + TEA + SHOES).replace(",", " | ") + "(5 rows)\n\n"},
        {"a.csv": 'advertiser,"user\nid","incentive\r\n(EUR)"\n' + TEA + SHOES},
    ],
    ids=lambda files: " ".join(files),
)
def test_a_feed_is_read_however_its_engine_wrote_it(options, files):
    assert (bills(options(files)), check(options())["warnings"]) == ([(3, 5), (2, 4)], [])


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a.csv": FEED, "b.csv._COPYING_": HEADER + "tea,de"}, "still being written"),
        ({"a.csv": FEED, "b.csv": "advertiser,user,fee\ntea,gus,9\n"}, "another part has 'incentive'"),
        ({"a.parquet": parquet(FEED), "notes.txt": "exported on Monday"}, "is not Parquet, unlike"),
        ({"part-0.csv.snappy": b"\0\0\0\x4b\0\0\0\x4d\x4b\xf0\x4a" + FEED.encode()}, "not utf-8 text"),
        ({"a.csv": FEED, "_late.csv": FEED}, "'_late.csv', which could be data"),
        ({"a.txt": "tea\xa7ann\ntea\xa7bob\n"}, "no header line"),
        ({"a.csv": FEED + "\nhats\n"}, "the user is empty"),
        ({"night=1/a.csv": TEA}, "no header line"),
    ],
)
def test_a_refusal_names_the_true_cause(options, refusal, files, words):
    assert words in refusal(check, options(files))


def test_a_folders_name_counts_though_its_files_have_no_header(options):
    given = options({"advertiser=shoes/a.csv": "cy,9.5\ndee,8.5\n", "advertiser=tea/a.csv": "ann,1.5\n"}, "costs")
    costs = read_tables(given, read_graph(given)).costs
    assert list(zip(costs.advertisers, costs.users, costs.values, strict=True)) == [
        (1, 2, 9.5),
        (1, 3, 8.5),
        (0, 0, 1.5),
    ]


@pytest.mark.parametrize("header", ["", "src,dst\n"])
def test_a_folders_name_may_void_its_rows(options, refusal, header):
    files = {"status=active/a.csv": f"{header}1,2\n", "status=removed/a.csv": f"{header}2,3\n"}
    assert "graph.status!=removed" in refusal(read_graph, options(files, "graph"))
    assert read_graph(options((), "graph", where="graph.status!=removed")).arcs == 1


def test_a_column_that_only_a_later_part_has_is_refused(options, refusal):
    files = {"a.parquet": parquet(FEED), "b.parquet": parquet("advertiser,user,incentive,status\ntea,gus,,reversed\n")}
    assert "'reversed'" in refusal(check, options(files))
    assert bills(options(where="delivered.status!=reversed")) == [(3, 5), (2, 4)]


def test_a_later_part_with_a_header_is_read_as_it_would_be_alone(options):
    part = "advertiser;user;incentive;\n# exported at noon\n{};\n"
    files = {"a.csv": part.format("tea;ann;0,5"), "b.csv": part.format("shoes;dee;1,250")}
    assert bills(options(files)) == [(1, 0.5), (1, 1.25)]


def test_only_a_readme_itself_is_skipped_and_it_is_named(options):
    result = check(options({"readmedia.csv": FEED, "README.md": "Our feed"}))
    assert bills(options()) == [(3, 5), (2, 4)]
    assert "skipped the files 'README.md'" in " ".join(result["notes"])


def test_a_delta_table_has_the_columns_of_its_log(options, tmp_path):
    from deltalake import DeltaTable, write_deltalake  # It needs a newer pyarrow than the rest of this file does.

    table, changes = tmp_path / "table", {"delta.enableChangeDataFeed": "true"}
    write_deltalake(table, arrow("advertiser,user\ntea,bob\ntea,eve\n"), configuration=changes)
    write_deltalake(table, arrow(HEADER + "tea,ann,5\n" + SHOES), mode="append", schema_mode="merge")
    DeltaTable(table).update({"user": "'cy'"}, predicate="user = 'eve'")
    for file in table.glob("*.parquet"):  # As Spark's writer leaves it, with the change feed on.
        rows = pq.read_table(file)
        pq.write_table(rows.append_column("_change_type", pa.array(["delete"] * len(rows))), file)
    assert (bills(options()), check(options())["warnings"]) == ([(3, 5), (2, 4)], [])
    DeltaTable(table).delete()
    assert bills(options()) == [(0, 0), (0, 0)]
    assert check(options((), "exclude"))["tables"]["exclude"]["rows"] == 0
    assert graph_fingerprint(options((), "graph"))
