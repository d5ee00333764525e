"""The E step, on one piece of the log: sharing each action's credit among its possible causes.

A user who has not acted on an item does so at a rate. It is a background, user * popularity * a curve in the item's
age, plus for each followee who has acted, arc * strength * a curve in the delay. A first actor's arcs have one more
factor, the seed strength. An item's popularity and strength never leave its piece.

The calendar's activity multiplies all these rates alike. So it weighs the exposures, and does not move the credit.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.learning.evidence import Piece
from revmax_spark.learning.factors import Tally
from revmax_spark.learning.time_bins import TimeBins, at_risk, passed
from revmax_spark.model.arrays import Array


class Common(NamedTuple):
    """What all items share, apart from the users' and the arcs' rates."""

    delay_curve: Array
    """The share of an arc's hazard in each bin of the delay, as `age_curve` has the background's by the item's age."""
    age_curve: Array
    activity: Array
    """The mean activity when a wait ends, by the period in which it begins and the bin of its length."""
    seed_strength: float
    strength_shape: float
    popularity_shape: float
    crowd: Array
    """The sum of all users' background rates, by topic."""


class Rates(NamedTuple):
    """The hazards that an E step starts from: `hazard_alone` by topic and arc, and the others by topic and user.

    Those named `*_alone` leave out what an action itself contributed to them.
    """

    followee: Array
    follower: Array
    """`followee` times `follower` is an arc's hazard without the arc's own factors."""
    audience: Array
    """The sum of that product over the arcs out of a user."""
    background: Array
    background_alone: Array
    hazard_alone: Array


class ItemFactors(NamedTuple):
    """Each item's factors on the arcs' and the background's rates, without what one action contributed to them."""

    strength: Array
    popularity: Array
    explained: Array
    """The expected number of the item's actions that a followee caused."""


class Credits(NamedTuple):
    """The E step's sums, from which the M step refits. `Evidence.total` explains the prefixes `pair` and `cell`.

    `credit` is an expected number of actions caused, and `squares` the sum of the squared credits. `unused` is the
    exposure that a user's own action cut short.
    """

    pairs: Array
    cells: Array
    pair_exposure: Array
    """The exposure that each of a followee's arcs would have had, if no follower had acted."""
    cell_unused: Array
    cell_credit: Array
    cell_squares: Array
    background_exposure: Array
    """The exposure to the background that a user who never acted would have had, by topic."""
    pair_unused: Array
    pair_credit: Array
    pair_squares: Array
    delay_credit: Array
    age_credit: Array
    """The background's credit by bin of the item's age, as `delay_credit` has the arcs' by bin of the delay."""
    delay_exposure: Array
    age_exposure: Array
    """The credit expected by period and bin, if the curve's share there and the activity were 1."""
    births: Array
    actions: Array
    """The actions in each period, leaving out the items' first, which `births` counts."""
    seeds: Array
    """The rows are the credit and that expected at a seed strength of 1. The columns are later and first actors."""
    strength_centring: Array
    strength_slopes: Array
    popularity_slopes: Array
    coincidences: Array
    """The background's credit for actions that came after an exposure."""


def _tally(groups: Array, credit: Array, expected: Array) -> Tally:
    return Tally(np.bincount(groups, credit, len(expected)), np.bincount(groups, credit**2, len(expected)), expected)


def _before_the_middle(hazards: Array) -> Array:
    """Return how far before a bin's middle the first hit comes, in bins, given the hazard within the bin.

    Without this, a log in whole steps could not show a probability above 0.86.
    """
    hazards = np.clip(hazards, 1e-4, 50)
    return np.asarray(0.5 - 1 / hazards + 1 / np.expm1(hazards))


def share_credit(
    piece: Piece, bins: TimeBins, common: Common, rates: Rates, before: ItemFactors
) -> tuple[Credits, ItemFactors]:
    """Share each action among its possible causes. Return the sums for the M step, and the items' refitted factors.

    `rates` follow the piece's own pairs and cells. `before` has the items' factors from the last pass.
    """
    item, pair, cause, effect, cell = (
        column.astype(np.intp) for column in (piece.item, piece.pair, piece.cause, piece.effect, piece.cell)
    )
    actions = len(item)
    items = len(piece.life)
    size = len(bins)
    first = piece.age == 0
    # These number a period and a bin together.
    acted = piece.period.astype(np.intp) * size
    born = piece.born.astype(np.intp) * size
    delay = acted[cause] + piece.delay
    left = acted + piece.left
    age = born[item] + piece.age
    lived = born + piece.life
    delays = common.activity * common.delay_curve
    ages = common.activity * common.age_curve

    def by_period(places: Array, weights: Array) -> Array:
        return np.bincount(places, weights, delays.size).reshape(delays.shape)

    seeding = np.where(first, common.seed_strength, 1.0)

    # Each action's credit goes to its causes, in proportion to their rates at that moment.
    force = (before.strength[item] * seeding)[cause] * rates.hazard_alone[cell]
    pull = force * bins.density(common.delay_curve)[piece.delay]
    alone = before.popularity[item] * rates.background_alone[pair] * bins.density(common.age_curve)[piece.age]
    pulled = np.bincount(effect, pull, actions)
    per_rate = 1 / np.maximum(alone + pulled, 1e-300)
    credit = pull * per_rate[effect]
    alone_credit = alone * per_rate

    # The items' strengths: the arcs' credit, against what the exposures should have brought.
    arrived = passed(delays).ravel()
    within = delays.ravel()[delay]
    window = arrived[left]
    early = _before_the_middle(force * within)
    unused = window[cause] - arrived[delay] + early * within
    hazard = rates.followee[pair][cause] * rates.follower[pair][effect]
    audience = rates.audience[pair]
    expected = np.maximum(audience * window - np.bincount(cause, hazard * unused, actions), 0)
    strength = _tally(item[cause], credit, np.bincount(item, seeding * expected, items))
    of_item = strength.factors(common.strength_shape)[item]
    weight = of_item * seeding
    cut = weight[cause] * hazard
    open_at_end = weight * audience - np.bincount(cause, cut, actions)
    delay_endings = by_period(left, open_at_end) + by_period(delay, cut)

    # The items' popularities: the background's credit, against what all the users should have brought.
    aged = passed(ages).ravel()
    background = rates.background[pair]
    life = aged[lived]
    absent = common.crowd[piece.topic] - np.bincount(item, background, items)
    popularity = _tally(
        item, alone_credit, np.maximum(absent, 0) * life + np.bincount(item, background * aged[age], items)
    )
    popular = popularity.factors(common.popularity_shape)
    age_endings = by_period(lived, popular * absent) + by_period(age, popular[item] * background)

    by_cell = _tally(cell, credit, np.bincount(cell, weight[cause] * unused, len(piece.cells)))
    by_pair = _tally(pair, alone_credit, np.bincount(pair, popular[item] * (life[item] - aged[age]), len(piece.pairs)))
    credits = Credits(
        piece.pairs,
        piece.cells,
        pair_exposure=np.bincount(pair, weight * window, len(piece.pairs)),
        cell_unused=by_cell.expected,
        cell_credit=by_cell.credit,
        cell_squares=by_cell.squares,
        background_exposure=np.bincount(piece.topic, popular * life, len(common.crowd)),
        pair_unused=by_pair.expected,
        pair_credit=by_pair.credit,
        pair_squares=by_pair.squares,
        delay_credit=np.bincount(piece.delay, credit, size),
        age_credit=np.bincount(piece.age, alone_credit, size),
        delay_exposure=np.maximum(at_risk(delay_endings) - by_period(delay, cut * early), 0),
        age_exposure=at_risk(age_endings),
        births=np.bincount(piece.born, minlength=len(delays)),
        actions=np.bincount(piece.period, ~first, len(delays)),
        seeds=np.array([np.bincount(first[cause], credit, 2), np.bincount(first, of_item * expected, 2)]),
        strength_centring=strength.centring(common.strength_shape),
        strength_slopes=strength.slopes(common.strength_shape),
        popularity_slopes=popularity.slopes(common.popularity_shape),
        coincidences=alone_credit[pulled > 0].sum(),
    )
    shapes = (strength, common.strength_shape), (popularity, common.popularity_shape)
    factors = [tally.factors(shape) * tally.without_own(shape) for tally, shape in shapes]
    return credits, ItemFactors(factors[0], factors[1], strength.credit)
