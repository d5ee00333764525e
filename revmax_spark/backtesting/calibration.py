"""Holding whole cascades to what the log has shown. `learn` and `backtest` both do so, to the same fit.

The fit gets each single step right on average. But a cascade multiplies its steps, and in a real graph's dense core a
few simulated cascades then run away, as none in the log did. So the tries of everybody but an item's first actors are
weakened, until they bring the same share of a simulated item's actions as they brought of the real ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from revmax_spark.backtesting.forecaster import Forecaster
from revmax_spark.backtesting.openings import EVER, ItemPeriod, Opening, find_cases
from revmax_spark.backtesting.outlook import Adjustment
from revmax_spark.learning.passes import Key, Passes
from revmax_spark.learning.shards import ShardedLog
from revmax_spark.model.arrays import Array
from revmax_spark.model.traits import Traits
from revmax_spark.workdir.executors import Result

_ONWARD = 2 ** np.linspace(-3, 0, 7)  # The factors that are simulated. The answer is interpolated between them.
_TOLERATED = 1.3  # Where the model is true, the log's end and the sample of items explain an excess up to this.
_MOST_ITEMS, _LEAST_ITEMS = 160, 32
_ARCS_IN_ALL = 1 << 28  # Each item builds a table over all the arcs, so a large graph simulates fewer.
_ITEMS_IN_A_TASK = 32


def _totals(forecaster: Forecaster, openings: Sequence[Opening]) -> Result:
    """Simulate these items afresh, and sum their later actions: without onward tries, and at each of `_ONWARD`."""
    adjustments = np.array([Adjustment(onward=factor) for factor in _ONWARD])
    direct = 0.0
    totals = np.zeros(len(_ONWARD))
    for opening in openings:
        anew = opening._replace(times=[forecaster.end] * len(opening.times))
        outlook = forecaster.outlook(anew, forecaster.end + 4 * int(1e6 * forecaster.delay.seconds[-1]))
        direct += outlook.direct_arrivals
        totals += outlook.later_actions(adjustments).mean(axis=1)
    return {"direct": direct, "totals": totals.tolist()}


def onward_factor(direct: float, totals: Array, onward_share: float) -> float:
    """Return the factor on later actors' tries at which they bring `onward_share` of the actions.

    `totals` has the simulated actions at each of `_ONWARD`, and `direct` those that need no later actor's try. The
    factor is 1 if the unweakened tries bring little more than that share.
    """
    wanted = direct / max(1 - onward_share, 1e-9)
    if totals[-1] <= _TOLERATED * wanted:
        return 1.0
    return round(float(np.interp(wanted, np.maximum.accumulate(totals), _ONWARD)), 2)


def onward_factors(passes: Passes, log: ShardedLog, forecasters: Mapping[Key, Forecaster]) -> dict[Key, float]:
    """Return each forecaster's factor on later actors' tries, from a sample of the items that its fit has seen."""
    arcs = next(iter(forecasters.values())).arcs
    most = int(np.clip(_ARCS_IN_ALL // max(arcs, 1), _LEAST_ITEMS, _MOST_ITEMS))
    periods = {key: ItemPeriod(-EVER, EVER, forecaster.end, most) for key, forecaster in forecasters.items()}
    works = {}
    for key, cases in find_cases(passes, log, periods, first=1).items():
        openings = [case.opening for case in cases] if forecasters[key].traits.strength_spread is not None else []
        starts = range(0, len(openings), _ITEMS_IN_A_TASK)
        works[key] = [partial(_totals, forecasters[key], openings[at : at + _ITEMS_IN_A_TASK]) for at in starts]
    factors = dict.fromkeys(forecasters, 1.0)  # A log too small to show a spread shows no runaway either.
    for key, results in passes.run("Calibrating", works).items():
        if results:
            totals = np.sum([result["totals"] for result in results], axis=0)
            direct = sum(result["direct"] for result in results)
            factors[key] = onward_factor(direct, totals, forecasters[key].onward_share)
    return factors


def calibrated(probabilities: Array, traits: Traits, onward: float) -> tuple[Array, Traits]:
    """Weaken every arc by `onward`, and raise the seed strength so that a seed's own tries stay as they were learnt."""
    if onward == 1:
        return probabilities, traits
    seed_strength = float(f"{(traits.seed_strength or 1) / onward:.3g}")
    return probabilities * np.float32(onward), replace(traits, seed_strength=seed_strength)
