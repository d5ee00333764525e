"""How much of a booking's free budget is hired tonight."""

from typing import NamedTuple

from revmax_spark.model.problem import Ad

_SHARES = {1: 1.0, 2: 0.75, 3: 0.7}


class Pace(NamedTuple):
    """Two shares of an ad's free budget, with 0 <= tonight <= planned <= 1."""

    tonight: float
    """The share that tonight's seeds should cost."""
    planned: float = 1.0
    """The share that seeds are chosen for. The largest go first, and one seed alone may take all of it."""


def pace_of(ad: Ad) -> Pace:
    """With many nights ahead, tonight takes twice an even share, since late nights must be small."""
    return Pace(_SHARES.get(ad.nights_left, 2 / ad.nights_left))
