"""What the model would have predicted for the seeds that have been paid, to set beside what they delivered."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from revmax_spark.allocation.simulations import Effort, Simulations, Trial
from revmax_spark.model.figures import Predicted
from revmax_spark.model.problem import Scenarios, Seeds

_EFFORT = Effort(1 << 21, 96, 2048)  # Half of the runs are at each strength. They only feed a plot and a warning.
_FAR = 1.15  # Beyond the runs by more than the error of an estimated strength.


@dataclass(frozen=True)
class Prediction:
    figures: Predicted
    """Engagements from outside the graph are taken as they came."""
    least: float
    most: float
    """Outside these two, a campaign lies well beyond every run at tonight's strength."""


def predictions(simulations: Simulations, strengths: Sequence[float]) -> dict[int, Prediction]:
    """For the ads that have delivered anything. All their paid seeds start together, on the whole graph as modelled."""
    ads, trials = simulations.problem.ads, []
    paid = [ad.delivery.users[ad.delivery.seeded] for ad in ads]
    seeds = [Seeds(users, np.zeros(len(users))) for users in paid]
    in_turn = {a: Scenarios(strength=np.array([1.0, strength])) for a, strength in enumerate(strengths)}
    for group in simulations.problem.groups:
        if size := sum(len(ads[a].delivery.users) for a in group):
            trials.append(Trial(group, seeds, _EFFORT.runs(group, size), size, ("hindsight",), (), np.inf, in_turn))
    found = {}
    for a, runs in simulations.run(trials)[0].items():
        done = ads[a].delivery
        sizes = runs.cascades.sizes[:, -1] + (done.unknown_engagements if done.billed is None else done.unknown_billed)
        modelled, tonight = (sizes, sizes) if strengths[a] == 1 else (sizes[::2], sizes[1::2])
        figures = Predicted(modelled.mean(), tonight.mean(), *np.percentile(tonight, [5, 95]))
        # The upper tail is heavy, so it is given more room than the runs have shown.
        most = _FAR * tonight.max() + 2 * (tonight.max() - tonight.mean()) + 1
        found[a] = Prediction(figures, tonight.min() / _FAR - 1, most)
    return found
