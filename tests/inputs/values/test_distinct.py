import random

import numpy as np
import pyarrow as pa
import pytest

from revmax_spark.inputs.values import distinct

HASHES = [10220067690576023944, 13255448995521099899]


def texts(draw):
    return pa.array(["".join(draw.choices("ab\0é", k=draw.randint(1, 19))) for _ in range(400)] * 2, pa.large_string())


@pytest.mark.parametrize("kind", ["text", "text whose hashes collide", "small", "huge", "negative"])
def test_ids_are_coded_without_loss_or_repeat(kind, monkeypatch):
    draw = random.Random(kind)
    monkeypatch.setattr(distinct, "_ROWS_AT_ONCE", 64)
    if "collide" in kind:
        monkeypatch.setattr(distinct, "hashes_of", lambda ids: np.array([len(each) for each in ids.to_pylist()]))
    base = {"small": 0, "huge": 2**62, "negative": -100}.get(kind)
    ids = (texts(draw) if base is None else pa.array([base + draw.randrange(300) for _ in range(800)]))[3:]
    values, codes = distinct.distinct_ids(ids)
    assert values.take(codes).to_pylist() == ids.to_pylist()
    assert len(values) == len(set(ids.to_pylist()))


def test_the_hashes_that_settlements_store_do_not_change():
    assert distinct.hashes_of(pa.array(["7", "an id of over eight bytes"])).tolist() == HASHES
    assert distinct.hashes_of(pa.array([7])).tolist() == HASHES[:1]
