"""The E step of EM: attributing each action to the followees who acted before it, or to the user's own initiative.

A user who has not yet acted on an item does so at the sum of these rates:
- the background: the user's rate * the item's popularity * age_curve(the item's age);
- for each followee who has acted: the arc's hazard * the item's strength * delay_curve(the time since). The seed
  strength is a further multiplier if that followee was the item's first actor.
The platform's activity multiplies all of them alike, so it weights the exposures but does not change the attribution.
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
    """The share of an arc's hazard in each bin of delay. `age_curve` has the background's, by the item's age."""
    age_curve: Array
    activity: Array
    """The platform's mean activity when a delay ends, for each period that it may begin in and each bin of length."""
    seed_strength: float
    strength_shape: float
    popularity_shape: float
    crowd: Array
    """For each topic, the sum of all users' background rates."""


class Rates(NamedTuple):
    """The current rates of acting, which are the E step's input.

    `hazard_alone` is the arcs' rate by (topic, arc), and the other fields are by (topic, user). A field `*_alone` is a
    leave-one-out estimate: one typical action's credit is removed, so that an action does not explain itself.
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
    """For each item of the log, how contagious and how popular it is, and how many actions the graph explains."""

    strength: Array
    popularity: Array
    """Leave-one-out multipliers for the item: `popularity` on the background rates, and `strength` on the arcs'."""
    explained: Array
    """The expected number of the item's actions that a followee caused."""
    successes: Array
    """The number of the item's actions that came after a followee's, whatever caused them."""


class Credits(NamedTuple):
    """The E step's sufficient statistics for the M step. `pair_*` is by (topic, user), and `cell_*` by (topic, arc).

    `*_credit` is the expected number of actions due to a cause, and `*_squares` sums the squares of its terms.
    `*_unused` is the exposure (time at risk) to subtract because the exposed user had already acted.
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
    """Run the E step on one piece of the log, and return the sums for the M step and the items' new estimates.

    `rates` covers only the piece's own `pairs` and `cells`. `before` has the items' estimates from the last iteration.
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
