"""Sharing each action in a piece of the log among its possible causes (the E step), and summing that for the refit.

A user who has not acted on an item does so at a rate. It is a background, user * popularity * a curve in the item's
age, plus for each followee who has acted, arc * strength * a curve in the delay. A first actor's arcs have one more
factor, the seed strength. An item's popularity and strength never leave its piece.

The calendar's activity multiplies all these rates alike. So it weighs the exposures, and does not move the credit.
"""

from typing import NamedTuple

import numpy as np

from revmax_spark.estimation.credit import Waits, first_hit, share_credit
from revmax_spark.estimation.factors import Tally
from revmax_spark.learning.evidence import Piece
from revmax_spark.learning.time_bins import TimeBins
from revmax_spark.model.arrays import Array


class Common(NamedTuple):
    """The model's parameters that all items share, apart from the users' and the arcs' rates."""

    delay_curve: Array
    """The share of an arc's hazard that falls in each bin of the delay. `age_curve` is the same for unprompted actions,
    by the item's age.
    """
    age_curve: Array
    activity: Array
    """The platform's mean activity when a delay ends, for each period that it may begin in and each bin of length."""
    seed_strength: float
    strength_shape: float
    popularity_shape: float
    crowd: Array
    """For each topic, the sum of all users' background rates."""


class Rates(NamedTuple):
    """The hazards, or rates of acting, that an E step starts from.

    `hazard_alone` has an entry for each topic and arc, and the others for each topic and user. Those named `*_alone`
    leave out what an action itself contributed to them.
    """

    followee: Array
    follower: Array
    """`followee` times `follower` is an arc's hazard without the arc's own factors."""
    audience: Array
    """The sum of that product over the arcs out of a user."""
    background: Array
    background_alone: Array
    hazard_alone: Array


class ItemEstimates(NamedTuple):
    """Each item's factors on the arcs' and the background's rates, without what one action contributed to them."""

    strength: Array
    popularity: Array
    explained: Array
    """The expected number of the item's actions that a followee caused."""
    successes: Array
    """The number of its actions that came after an exposure."""


class Credits(NamedTuple):
    """The sums from which the rates are refitted.

    A field `pair_*` has an entry for each topic and user, and a field `cell_*` for each topic and arc. `credit` is an
    expected number of actions caused, and `squares` the sum of the squared credits. `unused` is the exposure that a
    user's own action cut short.
    """

    pair_exposure: Array
    """The exposure that each of a followee's arcs would have had, if no follower had acted."""
    cell_unused: Array
    cell_credit: Array
    cell_squares: Array
    background_exposure: Array
    """For each topic, the exposure to the background that a user who never acted would have had."""
    pair_unused: Array
    pair_credit: Array
    pair_squares: Array
    delay_credit: Array
    age_credit: Array
    """The background's credit in each bin of an item's age. `delay_credit` has the arcs' in each bin of delay."""
    delay_exposure: Array
    age_exposure: Array
    """The credit expected in each period and bin, if the curve's share there and the activity were 1."""
    births: Array
    actions: Array
    """The actions in each period, leaving out the items' first, which `births` counts."""
    seeds: Array
    """A 2 by 2 table of the actions caused by later actors (column 0) and by items' first actors (column 1).

    Row 0 has those credited to them, and row 1 those expected at a seed strength of 1.
    """
    strength_centring: Array
    strength_slopes: Array
    popularity_slopes: Array
    coincidences: float
    """The expected number of actions that came after a followee's, but were not caused by one."""


def credit_piece(
    piece: Piece, bins: TimeBins, common: Common, rates: Rates, before: ItemEstimates
) -> tuple[Credits, ItemEstimates]:
    """Share each action among its possible causes. Return the sums for the M step, and the items' refitted factors.

    `rates` has entries only for the piece's own `pairs` and `cells`. `before` has the items' factors from the last
    pass.
    """
    item, pair, cause, effect, cell = (
        column.astype(np.intp) for column in (piece.item, piece.pair, piece.cause, piece.effect, piece.cell)
    )
    first = piece.age == 0
    seeding = np.where(first, common.seed_strength, 1.0)
    force = (before.strength[item] * seeding)[cause] * rates.hazard_alone[cell]
    pulls = force * bins.density(common.delay_curve)[piece.delay]
    alone = before.popularity[item] * rates.background_alone[pair] * bins.density(common.age_curve)[piece.age]
    credit, alone_credit = share_credit(effect, pulls, alone)

    # The items' strengths: the arcs' credit, against what the exposures should have brought.
    delays = common.activity * common.delay_curve
    periods = piece.period[cause]
    watch = Waits(delays.shape, piece.period, piece.left)
    answer = Waits(delays.shape, periods, piece.delay, first_hit(force * delays[periods, piece.delay]))
    window = watch.passed(delays)
    unused = window[cause] - answer.passed(delays)
    hazard = rates.followee[pair][cause] * rates.follower[pair][effect]
    audience = rates.audience[pair]
    expected = np.maximum(audience * window - np.bincount(cause, hazard * unused, len(item)), 0)
    strength = Tally.of(item[cause], credit, np.bincount(item, seeding * expected))
    of_item = strength.factors(common.strength_shape)[item]
    weight = of_item * seeding
    answered = weight[cause] * hazard
    unanswered = weight * audience - np.bincount(cause, answered, len(item))

    # The items' popularities: the background's credit, against what all the users should have brought.
    ages = common.activity * common.age_curve
    lives = Waits(ages.shape, piece.born, piece.life)
    arrival = Waits(ages.shape, piece.born[item], piece.age)
    life = lives.passed(ages)
    age = arrival.passed(ages)
    background = rates.background[pair]
    absent = common.crowd[piece.topic] - np.bincount(item, background)
    popularity = Tally.of(item, alone_credit, np.maximum(absent, 0) * life + np.bincount(item, background * age))
    popular = popularity.factors(common.popularity_shape)

    by_cell = Tally.of(cell, credit, np.bincount(cell, weight[cause] * unused, len(piece.cells)))
    by_pair = Tally.of(pair, alone_credit, np.bincount(pair, popular[item] * (life[item] - age)))
    exposed = np.bincount(effect, pulls, len(item)) > 0
    credits = Credits(
        pair_exposure=np.bincount(pair, weight * window),
        cell_unused=by_cell.expected,
        cell_credit=by_cell.credit,
        cell_squares=by_cell.squares,
        background_exposure=np.bincount(piece.topic, popular * life, len(common.crowd)),
        pair_unused=by_pair.expected,
        pair_credit=by_pair.credit,
        pair_squares=by_pair.squares,
        delay_credit=np.bincount(piece.delay, credit, len(bins)),
        age_credit=np.bincount(piece.age, alone_credit, len(bins)),
        delay_exposure=np.maximum(watch.exposure(unanswered) + answer.exposure(answered), 0),
        age_exposure=np.maximum(lives.exposure(popular * absent) + arrival.exposure(popular[item] * background), 0),
        births=np.bincount(piece.born, minlength=len(delays)),
        actions=np.bincount(piece.period, ~first, len(delays)),
        seeds=np.array([np.bincount(first[cause], credit, 2), np.bincount(first, of_item * expected, 2)]),
        strength_centring=strength.centring(common.strength_shape),
        strength_slopes=strength.slopes(common.strength_shape),
        popularity_slopes=popularity.slopes(common.popularity_shape),
        coincidences=alone_credit[exposed].sum(),
    )
    strengths = strength.factors(common.strength_shape) * strength.without_own(common.strength_shape)
    popularities = popular * popularity.without_own(common.popularity_shape)
    return credits, ItemEstimates(strengths, popularities, strength.credit, np.bincount(item, exposed))
