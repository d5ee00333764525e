"""The steps of `learn`: match, fit, compare with a placebo, and score on the last period."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.learning.census import Census, take_census
from revmax_spark.learning.evidence import View, gather_evidence
from revmax_spark.learning.fitting import Fit, fit_all
from revmax_spark.learning.held_out import BLIND, LEARNT, judge
from revmax_spark.learning.passes import Passes
from revmax_spark.learning.probabilities import LEAST_SUCCESSES, probabilities_of
from revmax_spark.learning.shards import ShardedLog
from revmax_spark.learning.survey import Survey, take_surveys
from revmax_spark.learning.verdict import Verdict, verdict_on
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import Stopwatch, log
from revmax_spark.workdir.resources import require_memory

_TRAINING_SHARE = 0.8
_WHOLE, _PLACEBO = "whole", "placebo"
_BYTES_AN_ARC, _BYTES_A_PAIR = 100, 200  # The M step's arrays, for each fit.


@dataclass(frozen=True)
class Learnt:
    """What `learn` has fitted, before calibration."""

    fit: Fit
    survey: Survey
    probabilities: Array
    """The fit to the whole log, as float32, with a row for each topic and a column for each arc."""
    traits: Traits
    verdict: Verdict
    counts: dict[str, int]
    shrinkage: dict[str, Any]
    held_out_from: int
    held_out: dict[str, Any] | None
    """The scores on the last period. It is None if the held-out period, or the time before it, has no success."""


def require_room(graph: Graph, topics: int, fits: int) -> None:
    size = graph.arcs * (8 * topics + _BYTES_AN_ARC) + fits * _BYTES_A_PAIR * topics * graph.users
    require_memory(size, "The learnt graph", f"Lower {option('max_topics')}.")


def _require_exposures(census: Census) -> None:
    if not census.exposures:
        raise InputError(
            f"{option('actions')} holds no exposure: nobody acted on an item while a follower had yet to "
            f"({census.counts()['equal_times']:,} pairs acted at equal times). Check the times, and the direction "
            "of the arcs with `revmax check`."
        )


def learn_from(
    passes: Passes, actions: ShardedLog, graph: Graph, max_topics: int, max_delay: int | None, stopwatch: Stopwatch
) -> Learnt:
    with stopwatch.stage("clean"):
        (survey,) = take_surveys(passes, actions, [None], max_topics)
    start = math.ceil(np.quantile(survey.times, _TRAINING_SHARE))
    whole = replace(View.of(survey, actions.end, max_delay), held_out=start)
    views = {_WHOLE: whole, _PLACEBO: replace(whole, shuffled=True)}
    if start > survey.span[0]:
        views[LEARNT] = replace(whole, end=start - 1)
        views |= {BLIND: views[LEARNT].without_topics()} if whole.topics > 1 else {}
    require_room(graph, whole.topics, len(views))
    log.info("Matching %s actions along the arcs", f"{survey.counts['actions']:,}")
    with stopwatch.stage("match"):
        evidence = gather_evidence(passes, actions, graph, views)
        censuses = take_census(passes, evidence)
        _require_exposures(censuses[_WHOLE])
        unseen = take_census(passes, {_WHOLE: evidence[_WHOLE]}, held_out=True)[_WHOLE]
    judged = LEARNT in censuses and censuses[LEARNT].successes > 0 and unseen.successes > 0
    log.info("Fitting")
    with stopwatch.stage("fit"):
        fits = fit_all(passes, censuses if judged else {key: censuses[key] for key in (_WHOLE, _PLACEBO)})
        fit = fits[_WHOLE]
        probabilities, traits = probabilities_of(fit)
    with stopwatch.stage("score"):
        verdict = verdict_on(fit, fits[_PLACEBO])
        held_out = judge(fits[LEARNT], fits.get(BLIND), unseen) if judged else None
    repeats = actions.counts["rows"] - actions.counts["rows_of_unknown_users"] - survey.counts["actions"]
    counts = actions.counts | survey.counts | {"repeats_merged": repeats} | fit.census.counts()
    shrinkage = {"tuned": fit.explained >= LEAST_SUCCESSES} | {level.value: k for level, k in fit.shapes.items()}
    return Learnt(fit, survey, probabilities, traits, verdict, counts, shrinkage, start, held_out)
