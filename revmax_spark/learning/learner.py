"""The steps of `learn`: fit the model to an action log, test it against a shuffled log, and score it out of sample."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from revmax_spark.errors import InputError, option
from revmax_spark.learning.census import Census, take_census
from revmax_spark.learning.evidence import View, gather_evidence
from revmax_spark.learning.fitting import Fit, fit_all
from revmax_spark.learning.held_out import BLIND, LEARNT, judge
from revmax_spark.learning.passes import Key, Passes
from revmax_spark.learning.shards import ShardedLog
from revmax_spark.learning.survey import Survey, take_surveys
from revmax_spark.learning.verdict import Verdict, verdict_on
from revmax_spark.model.arrays import Array
from revmax_spark.model.graph import Graph
from revmax_spark.model.traits import Traits
from revmax_spark.progress import Stopwatch, log
from revmax_spark.workdir.resources import require_memory

_TRAINING_SHARE = 0.8  # Of the actions. The rest are held out, to score the method.
_WHOLE, _PLACEBO = "whole", "placebo"
_BYTES_AN_ARC, _BYTES_A_PAIR = 100, 200  # The M step's arrays, for each fit.


@dataclass(frozen=True)
class Learnt:
    """The model that `learn` has fitted, before calibration, with its scores and counts."""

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


def _require_exposures(census: Census) -> None:
    if not census.exposures:
        raise InputError(
            f"{option('actions')} holds no exposure: nobody acted on an item while a follower had yet to "
            f"({census.counts()['equal_times']:,} pairs acted at equal times). Check the times, and the direction "
            "of the arcs with `revmax check`."
        )


@dataclass(frozen=True)
class Learner:
    """An action log and its graph, with the settings for fitting the model to them. Times are in microseconds."""

    passes: Passes
    log: ShardedLog
    graph: Graph
    max_topics: int
    max_delay: int | None
    stopwatch: Stopwatch

    def _surveys(self, befores: Sequence[int | None]) -> list[Survey]:
        with self.stopwatch.stage("clean"):
            return take_surveys(self.passes, self.log, befores, self.max_topics)

    def _censuses(self, views: Mapping[Key, View]) -> dict[Key, Census]:
        """Check that memory suffices, join the log to the graph for each of `views`, and return each one's counts."""
        topics = max((view.topics for view in views.values()), default=0)
        size = self.graph.arcs * (8 * topics + _BYTES_AN_ARC) + len(views) * _BYTES_A_PAIR * topics * self.graph.users
        require_memory(size, "The learnt graph", f"Lower {option('max_topics')}.")
        with self.stopwatch.stage("match"):
            return take_census(self.passes, gather_evidence(self.passes, self.log, self.graph, views))

    def fits_before(self, times: Sequence[int]) -> dict[int, Fit]:
        """Return, for each time, the fit that `learn` would make of a log that ended just before it."""
        surveys = zip(times, self._surveys(times), strict=True)
        censuses = self._censuses({time: View.of(survey, time - 1, self.max_delay) for time, survey in surveys})
        with self.stopwatch.stage("fit"):
            return fit_all(self.passes, censuses)

    def learn(self) -> Learnt:
        """Fit the model to the whole log, run the placebo test, and score a fit to the first 80% on the last 20%."""
        (survey,) = self._surveys([None])
        start = math.ceil(np.quantile(survey.times, _TRAINING_SHARE))
        whole = replace(View.of(survey, self.log.end, self.max_delay), held_out=start)
        views = {_WHOLE: whole, _PLACEBO: replace(whole, shuffled=True)}
        if start > survey.span[0]:
            views[LEARNT] = replace(whole, end=start - 1)
            views |= {BLIND: views[LEARNT].without_topics()} if whole.topics > 1 else {}
        log.info("Matching %s actions along the arcs", f"{survey.counts['actions']:,}")
        censuses = self._censuses(views)
        _require_exposures(censuses[_WHOLE])
        log.info("Fitting")
        with self.stopwatch.stage("fit"):
            unseen = take_census(self.passes, {_WHOLE: censuses[_WHOLE].evidence}, held_out=True)[_WHOLE]
            judged = LEARNT in censuses and censuses[LEARNT].successes > 0 and unseen.successes > 0
            fits = fit_all(self.passes, censuses if judged else {key: censuses[key] for key in (_WHOLE, _PLACEBO)})
            fit = fits[_WHOLE]
            probabilities, traits = fit.probabilities()
        with self.stopwatch.stage("score"):
            verdict = verdict_on(fit, fits[_PLACEBO])
            held_out = judge(fits[LEARNT], fits.get(BLIND), unseen) if judged else None
        repeats = self.log.counts["rows"] - self.log.counts["rows_of_unknown_users"] - survey.counts["actions"]
        counts = self.log.counts | survey.counts | {"repeats_merged": repeats} | fit.census.counts()
        shrinkage = {"tuned": fit.tuned} | {level.value: k for level, k in fit.shapes.items()}
        return Learnt(fit, survey, probabilities, traits, verdict, counts, shrinkage, start, held_out)
