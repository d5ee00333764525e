"""A table, decoded slot by slot, gives each arc exactly its probability."""

import numpy as np
import pytest

from revmax_spark.kernels import parallel
from revmax_spark.kernels.arc_tables import SPREAD_AT_LEVEL, arc_tables
from revmax_spark.kernels.hazards import STRONG


def decoded_chances(tables, row, user):
    """The chance that each of the user's ends is hit."""
    record, chances = tables.records[row, user], {}
    slots = slice(record["start"], record["start"] + record["degree"])
    entries = tables.aliases[row, slots].astype(np.int64)
    mask = (1 << max(len(entries) - 1, 0).bit_length()) - 1
    stays = (entries & ~mask) / 2**32
    shares = (stays + np.bincount(entries & mask, 1 - stays, len(entries))) / max(len(entries), 1)
    chances = dict(zip(tables.ends[slots], -np.expm1(-float(record["rate"]) * shares), strict=True))
    for end, chance in tables.strong[record["strong_start"] :][: record["strong_count"]]:
        assert chances[end] == 0
        chances[end] = chance
    return list(chances.values())


@pytest.mark.parametrize("piece_arcs", [5, 1 << 17])
def test_every_arc_keeps_its_chance_however_the_work_is_divided(piece_arcs, monkeypatch):
    monkeypatch.setattr(parallel, "_PIECE_ARCS", piece_arcs)
    rng = np.random.default_rng(0)
    degrees = np.array([0, 1, 2, 3, 0, 0, 16, 17, 300, *rng.integers(0, 9, 291)])
    starts = np.concatenate([[0], np.cumsum(degrees)])
    ends = np.concatenate([np.sort(rng.choice(300, degree, replace=False)) for degree in degrees]).astype(np.int32)
    rows = np.float32(
        [rng.random(len(ends)) ** 4 * 1.3, np.full(len(ends), 0.1), rng.integers(0, 2, len(ends)) * STRONG]
    )
    levels = rng.integers(0, 60, (3, 300)).astype(np.uint8)
    readers = [lambda users, row=row: row[starts[users.start] : starts[users.stop]] for row in rows]

    with parallel.using_cores(lambda: 3):
        tables = arc_tables(starts, ends, readers, levels)

    for row, chances in enumerate(rows):
        decoded = np.concatenate([decoded_chances(tables, row, user) for user in range(300)])
        assert decoded == pytest.approx(chances, rel=1e-5, abs=1e-7)
        assert (decoded[chances == 0] == 0).all()
        hits = np.where(chances > STRONG, np.minimum(chances, 1), -np.log1p(-np.minimum(chances, STRONG)))
        reach = np.bincount(np.repeat(np.arange(300), degrees), hits * SPREAD_AT_LEVEL[levels[row, ends]], 300)
        assert tables.records[row]["reach"] == pytest.approx(reach, rel=1e-5)
