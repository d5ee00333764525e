"""The paper's *window* rule: among the w candidates of largest gain, pick the one with the best gain per cost.

A *seat* is one of the w positions in an advertiser's window, and a *row* is a candidate's position in `rows`.
"""

from typing import NamedTuple

from revmax_spark.kernels.compiler import routine
from revmax_spark.kernels.selection import candidates
from revmax_spark.kernels.selection.candidates import LEFT_OUT, NOBODY, Barred, Cover, Heaps, Tracker
from revmax_spark.model.arrays import Array

FREE = 1e-12
"""Added to every incentive in a divisor, so that free users come first, in order of gain."""


class Windows(NamedTuple):
    """Each advertiser's *window*: a fixed number of its candidates of largest gain, held here and not on its heap."""

    size: Array
    """How many of each advertiser's seats are filled. The next four arrays have a row of seats for each advertiser."""
    row: Array
    user: Array
    gain: Array
    priority: Array
    place_price: Array


@routine
def _seat(windows: Windows, rows: Array, advertiser: int, seat: int, row: int, gain: int) -> None:
    windows.row[advertiser, seat] = row
    windows.user[advertiser, seat] = rows[row].user
    windows.gain[advertiser, seat] = gain
    cost = rows[row].incentive + windows.place_price[advertiser] / rows[row].acceptance
    windows.priority[advertiser, seat] = gain / (cost + FREE)


@routine
def _vacate(windows: Windows, rows: Array, advertiser: int, seat: int) -> None:
    windows.size[advertiser] -= 1
    last = windows.size[advertiser]
    _seat(windows, rows, advertiser, seat, windows.row[advertiser, last], windows.gain[advertiser, last])


@routine
def remove(windows: Windows | None, rows: Array, advertiser: int, user: int) -> bool:
    """Remove `user` from the advertiser's window of top candidates, and return whether the user was in it."""
    if windows is None:
        return False
    users = windows.user[advertiser]
    for seat in range(windows.size[advertiser]):
        if users[seat] == user:
            _vacate(windows, rows, advertiser, seat)
            return True
    return False


@routine
def refresh(windows: Windows | None, rows: Array, cover: Cover, tracker: Tracker | None, advertiser: int) -> None:
    """Update the gains of the candidates in the advertiser's window after a hire, and remove those whose gain is 0."""
    if windows is None:
        return
    for seat in range(windows.size[advertiser] - 1, -1, -1):
        row = windows.row[advertiser, seat]
        _seat(windows, rows, advertiser, seat, row, candidates.gain(cover, tracker, advertiser, rows[row].slot))
        if windows.gain[advertiser, seat] == 0:
            _vacate(windows, rows, advertiser, seat)


@routine
def _extreme_seat(values: Array, seated: Array, size: int, sign: int) -> int:
    """Return the argmax of `sign * values[:size]`, where `sign` is 1 or -1. Ties go to the least `sign * seated`."""
    best = 0
    best_value = sign * values[0]
    for seat in range(1, size):
        value = sign * values[seat]
        if value >= best_value and (value > best_value or sign * seated[seat] < sign * seated[best]):
            best = seat
            best_value = value
    return best


@routine
def best_in_window(
    windows: Windows, rows: Array, heaps: Heaps, cover: Cover, tracker: Tracker | None, barred: Barred, advertiser: int
) -> tuple[int, float]:
    """Return the row and the gain per cost of the advertiser's most cost-effective candidate among its top few by gain.

    The row is NOBODY if no candidate is left, or LEFT_OUT if more candidates must be fetched first.
    """
    seated = windows.row[advertiser]
    gains = windows.gain[advertiser]
    while True:
        row, gain = candidates.best_row(rows, heaps, cover, tracker, barred, advertiser, advertiser)
        if row == LEFT_OUT:
            return LEFT_OUT, 0.0
        if row == NOBODY:
            break
        seat = windows.size[advertiser]
        if seat < len(seated):
            windows.size[advertiser] += 1
            candidates.pop(heaps, advertiser)
        else:
            seat = _extreme_seat(gains, seated, len(seated), -1)
            if gain < gains[seat] or (gain == gains[seat] and row > seated[seat]):
                break
            candidates.pop(heaps, advertiser)
            candidates.push(heaps, advertiser, float(gains[seat]), seated[seat])
        _seat(windows, rows, advertiser, seat, row, gain)
    if windows.size[advertiser] == 0:
        return NOBODY, 0.0
    seat = _extreme_seat(windows.priority[advertiser], seated, windows.size[advertiser], 1)
    return seated[seat], windows.priority[advertiser, seat]
