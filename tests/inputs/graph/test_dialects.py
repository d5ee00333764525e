"""A random graph, written in a random dialect by Python's csv module, reads back as it was."""

import csv
import gzip
import io
import os
import random

import pytest

from revmax_spark.inputs.graph import builder, user_numbers
from revmax_spark.inputs.text import blocks

CASES = int(os.environ.get("REVMAX_DIALECTS", 60))
WORDS = ["Ann", "NA", "null", "007", "7", "Zoë", "O'Neil", 'the "one"', "a,b", "x;y", "http://t.co/a#b", "=A1", "C#"]
ID_KINDS = {
    "dense": lambda rng: rng.randrange(40),
    "negative": lambda rng: rng.randrange(-20, 20),
    "sparse": lambda rng: rng.randrange(-(2**63), 2**63),
    "huge": lambda rng: str(rng.randrange(2**64, 2**70)),
    "names": lambda rng: f"{rng.choice(WORDS)}{rng.choice(['', ' Jr', '_2'])}",
    "mostly integers": lambda rng: "guest" if rng.random() < 0.1 else str(rng.randrange(40)),
}


def random_lines(rng, topics):
    draw = ID_KINDS[rng.choice(list(ID_KINDS))]
    users = [draw(rng) for _ in range(rng.randrange(5, 30))]
    weights = {}
    pairs = [(rng.choice(users), rng.choice(users)) for _ in range(rng.randrange(50, 120))]
    if all(str(user).lstrip("-").isdigit() and abs(int(user)) < 2**63 for pair in pairs for user in pair):
        pairs = [(int(src), int(dst)) for src, dst in pairs]
    for pair in pairs:
        weights.setdefault(frozenset(pair), tuple(rng.randrange(1000) / 1000 for _ in range(topics)))
    return [(*pair, weights[frozenset(pair)]) for pair in pairs]


def written(rng, lines, topics):
    separator, end = rng.choice("\t,;| "), rng.choice(["\n", "\r\n", "\r"])
    number = rng.choice([str, "{:e}".format, lambda p: f"{100 * p:.1f}%", lambda p: str(p).replace(".", ",")])
    rows = [[src, dst, *map(number, weights)] for src, dst, weights in lines]
    # Without a header, names that hold separators can make a file ambiguous.
    if rng.random() < 0.5 or any(not str(cell).lstrip("-").isalnum() for row in rows for cell in row[:2]):
        names = [*rng.choice([("src", "dst"), ("Source", "Target"), ("followee", "follower")])]
        rows.insert(0, names + (["p"] if topics == 1 else [f"p_{topic}" for topic in range(topics)]))
        order = rng.sample([0, 1], 2) + list(range(2, 2 + topics))
        rows = [[row[at] for at in order] for row in rows]
    text = io.StringIO()
    ending = rng.choice(["", separator]) + end
    writer = csv.writer(text, delimiter=separator, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    noise = rng.choice([0, 0.05])
    out = [rng.choice(["", f"# my graph, exported today{end}", f"% a{end}{end}"])]
    for row in rows:
        text.seek(0)
        text.truncate()
        writer.writerow(row)
        out.append(text.getvalue()[:-2] + ending)
        if rng.random() < noise:
            out.append(rng.choice(["", "  ", '# a "comment']) + end)
    content = "".join(out).removesuffix(rng.choice(["", end])).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if rng.random() < 0.2 else content


@pytest.mark.parametrize("seed", range(CASES))
def test_a_random_graph_in_a_random_dialect(seed, graph_of, arcs_of, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", rng.choice([400, 1 << 22]))
    monkeypatch.setattr(user_numbers, "_WAITING_IDS", rng.choice([1, 1 << 23]))
    monkeypatch.setattr(builder, "_PIECE_CELLS", rng.choice([7, 1 << 20]))
    topics, undirected = rng.choice([0, 1, 3]), rng.random() < 0.3
    lines = random_lines(rng, topics)

    graph = graph_of(written(rng, lines, topics), undirected=undirected, exact_ids=True)

    arcs = [(src, dst, p) for src, dst, p in lines if src != dst]
    arcs += [(dst, src, p) for src, dst, p in arcs if undirected]
    expected = {(src, dst): p for src, dst, p in arcs}
    assert arcs_of(graph) == expected
    assert graph.counts() == {
        "users": len({user for line in lines for user in line[:2]}),
        "arcs": len(expected),
        "self_loops_dropped": sum(src == dst for src, dst, _ in lines),
        "repeats_merged": len(arcs) - len(expected),
    }
