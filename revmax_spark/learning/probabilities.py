"""From a fit's hazards to what `allocate` takes: probabilities, and the traits that multiply them."""

import numpy as np

from revmax_spark.estimation.factors import log_variance
from revmax_spark.learning.baselines import probability
from revmax_spark.learning.fitting import Fit
from revmax_spark.model.arrays import Array
from revmax_spark.model.traits import Traits

LEAST_SUCCESSES = 50
"""With fewer successes than this, the log cannot show how much items or users differ, and the priors decide."""


def probabilities_of(fit: Fit) -> tuple[Array, Traits]:
    """Return the probabilities by topic and arc, for the median item and an actor who is not its first, and the traits.

    Strengths were fitted as a gamma, and are handed on as the log-normal of the same mean and variance. They and the
    seed strength multiplied hazards, and will multiply probabilities, which answer less: by their elasticity.
    """
    evidence = fit.evidence
    common = fit.common
    variance = log_variance(common.strength_shape) if fit.explained >= LEAST_SUCCESSES else 0.0
    probabilities = np.empty((evidence.view.topics, evidence.graph.arcs), np.float32)
    response = np.zeros(2)
    for topic, hazards in enumerate(fit.influence.hazards()):
        median = hazards * np.exp(-variance / 2)
        probabilities[topic] = probability(median)
        response += np.array([median * np.exp(-median), probabilities[topic]]) @ fit.census.by_arc(topic)[0]
    if not fit.census.successes:
        return probabilities, Traits()
    elasticity = response[0] / response[1]
    return probabilities, Traits(
        delay_seconds=_rounded(evidence.view.bins.median(common.delay_curve)),
        strength_spread=_rounded(np.sqrt(variance) * elasticity) if variance else None,
        seed_strength=_rounded(common.seed_strength**elasticity),
    )


def _rounded(value: Array | float) -> float:
    """Round a trait to three digits, since it becomes an option's default."""
    return float(f"{float(value):.3g}")
