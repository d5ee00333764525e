"""Fitting the *background*: the rate at which each user acts on an item of each topic without being persuaded."""

from typing import NamedTuple

import numpy as np

from revmax_spark.estimation.factors import FIRST_SHAPE, Tally, next_shape
from revmax_spark.learning.credit import Credits
from revmax_spark.learning.influence import overall
from revmax_spark.model.arrays import Array


class Background(NamedTuple):
    """The fitted background rates: how readily each user acts on an item spontaneously, without being influenced."""

    rates: Array
    """For each topic and user, the hazard of acting unprompted on an item of mean popularity, over the item's life."""
    rates_alone: Array
    """Leave-one-out `rates`: one typical action's credit is removed, so that an action does not explain itself."""
    users: Array
    """Each user's factor on their rate in every topic."""
    user_shape: float = FIRST_SHAPE
    taste_shape: float = FIRST_SHAPE
    """The gamma prior's shape for (topic, user) factors, without which shared taste would look like influence."""

    def refitted(self, credits: Credits, scale: float) -> "Background":
        """Return the rates after one M step on the E step's sums, `credits`. `scale` multiplies their exposures."""
        exposure = scale * np.maximum(credits.background_exposure[:, None] - credits.pair_unused, 0)
        pairs = Tally(credits.pair_credit, credits.pair_squares, exposure)
        level = overall(pairs.credit, exposure * self.users)
        topics = level * pairs.scaled(level * self.users).summed(1).factors(FIRST_SHAPE)
        by_user = pairs.scaled(topics).summed(0)
        users = by_user.factors(self.user_shape)
        left = by_user.without_own(self.user_shape)
        rates = topics * users
        shape = self.taste_shape
        if len(rates) > 1:
            tastes = pairs.scaled(rates)
            rates = rates * tastes.factors(shape)
            left = left * tastes.without_own(shape)
            shape = next_shape(shape, tastes.slopes(shape))
        user_shape = next_shape(self.user_shape, by_user.slopes(self.user_shape))
        return Background(rates, rates * left, users, user_shape, shape)
