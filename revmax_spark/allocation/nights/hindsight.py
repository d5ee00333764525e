"""What the model would have predicted for the seeds that have been paid, to set beside what they delivered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from revmax_spark.allocation.nights.belief import Belief
from revmax_spark.allocation.nights.clock import DAY
from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.model.arrays import Array
from revmax_spark.model.figures import Predicted
from revmax_spark.model.problem import Ad, Scenarios, Seeds

_EFFORT = Effort(1 << 20, 96, 2048)  # The runs only feed a plot and a warning.
_FAR = 1.15  # An outcome this many times beyond the runs is more than an error in the strength explains.
_IN_TIME = 0.99  # Where less of the delay lies before the ad's end, these runs, which have no end, promise too much.


@dataclass(frozen=True)
class Prediction:
    """The total engagements predicted for an ad's paid seeds, with limits beyond which a real outcome is surprising.

    Engagements from outside the graph are not predicted: the number observed is added.
    """

    figures: Predicted
    least: float
    """A number of engagements well below every cascade simulated at tonight's estimates."""
    most: float
    """A number of engagements well above every such cascade."""


def _sizes(simulations: Simulations, strengths: Sequence[Sequence[float]]) -> dict[int, Array]:
    """Simulate cascades from the seeds already paid. Return, by ad, the billed engagements of each cascade.

    `strengths` has a list for each ad, through which its cascades cycle.
    """
    ads = simulations.problem.ads
    paid = [ad.delivery.users[ad.delivery.seeded] for ad in ads]
    seeds = [Seeds(users, np.zeros(len(users))) for users in paid]
    in_turn = {a: Scenarios(strength=np.array(turns)) for a, turns in enumerate(strengths)}
    trials = []
    for group in simulations.problem.groups:
        if size := sum(len(ads[a].delivery.users) for a in group):
            trials.append(Trial(group, seeds, _EFFORT.runs(group, size), size, ("hindsight",), (), np.inf, in_turn))
    return {a: runs.cascades.sizes[:, -1] for a, runs in simulations.run(trials)[0].items()}


def _as_learnt(ad: Ad, a: int, belief: Belief, factor_rows: bytes) -> Ad:
    """Return the ad with the learnt factors for paid seeds, fading so far, and each user (packed in `factor_rows`)."""
    ages = belief.clock.ages[a] * belief.clock.tick / DAY
    strength = float(belief.effects.of_unpaid_users(ages.max() - ages).mean()) if len(ages) else 1.0
    seed_strength = ad.diffusion.seed_strength * belief.effects.paid_factor
    diffusion = replace(ad.diffusion, strength=strength, seed_strength=seed_strength, factor_rows=factor_rows)
    return replace(ad, diffusion=diffusion)


def predictions(simulations: Simulations, belief: Belief, factor_rows: bytes, now: float) -> dict[int, Prediction]:
    """Predict, by ad, the total engagements from the seeds already paid, to compare with what they delivered.

    `simulations` has the ads before any learning, and `factor_rows` each user's learnt factor, packed as bytes. An ad
    is left out if neither it nor a rival has an engagement yet.
    """
    ads = simulations.problem.ads
    strengths = [strength.value for strength in belief.strengths[: len(ads)]]
    if factor_rows or belief.effects.slopes.any():
        modelled = _sizes(simulations, [[1.0]] * len(ads))
        problem = replace(simulations.problem, ads=[_as_learnt(ad, a, belief, factor_rows) for a, ad in enumerate(ads)])
        learnt = _sizes(replace(simulations, problem=problem), [[strength] for strength in strengths])
    else:  # One table serves both.
        both = _sizes(simulations, [[1.0, strength] for strength in strengths])
        modelled = {a: sizes if strengths[a] == 1 else sizes[::2] for a, sizes in both.items()}
        learnt = {a: sizes if strengths[a] == 1 else sizes[1::2] for a, sizes in both.items()}
    by_ad = {}
    for a in learnt:
        delivery = ads[a].delivery
        ends = ads[a].advertiser.ends
        unknown = delivery.unknown_engagements if delivery.billed is None else delivery.unknown_billed
        billed_share = delivery.engagements / max(delivery.reach, 1)
        sizes = learnt[a] + unknown + (billed_share * belief.censuses[a].unexplained if belief.outside else 0)
        figures = Predicted(modelled[a].mean() + unknown, sizes.mean(), *np.percentile(sizes, [5, 95]))
        cut_short = ends is not None and belief.delay.cdf(ends - now) < _IN_TIME
        # The upper tail is heavy, so it is given more room than the runs have shown.
        most = _FAR * sizes.max() + 2 * (sizes.max() - sizes.mean()) + 1
        by_ad[a] = Prediction(figures, 0.0 if cut_short else sizes.min() / _FAR - 1, most)
    return by_ad
