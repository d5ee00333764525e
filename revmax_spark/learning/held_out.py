"""Scoring the learnt model and the baselines on the log's last period, which was held out from their training.

Each model predicts whether a follower acts on an item after a followee did. The log does not record causes, so a
learnt model's prediction adds spontaneous actions to the influenced ones that would occur before the log ends.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from revmax_spark.estimation.credit import Waits
from revmax_spark.learning import baselines, scores
from revmax_spark.learning.census import Census
from revmax_spark.learning.credit import Common
from revmax_spark.learning.evidence import Evidence, Piece
from revmax_spark.learning.fitting import Fit
from revmax_spark.learning.passes import read_record
from revmax_spark.model.arrays import Array

LEARNT, BLIND = "learnt", "topic-blind"
_LEAST_HAZARD = 1e-10  # No model is infinitely sure that nothing will happen.


class _Windows(NamedTuple):
    """How much of the delay curve and of the item-age curve is observed after an action, summed by (topic, actor)."""

    pair_influence: Array
    pair_background: Array


class _Shares(NamedTuple):
    """Sums by (topic, arc) over exposures after which the follower acted: log-loss, and expected actions caused."""

    cell_loss: Array
    cell_credit: Array


def _windows(common: Common, held_out: bool, piece: Piece) -> list[Array]:
    activity = np.ones_like(common.activity) if held_out else common.activity
    born = piece.born[piece.item]
    arrived = Waits(activity.shape, piece.period, piece.left).passed(activity * common.delay_curve)
    opened = Waits(activity.shape, born, piece.age).passed(activity * common.age_curve)
    closed = Waits(activity.shape, born, piece.last_age).passed(activity * common.age_curve)
    by_action = arrived * np.where(piece.age, 1.0, common.seed_strength), closed - opened
    return [np.bincount(piece.pair, shares * piece.exposing(held_out)) for shares in by_action]


def _successes(piece: Piece, in_degrees: Array) -> list[Array]:
    actions, exposers = np.unique(piece.effect[piece.followed(held_out=False)], return_counts=True)
    return [baselines.successes_tally(in_degrees[piece.pair[actions]], exposers)]


def _shares(piece: Piece, hazards: Array) -> list[Array]:
    in_time = piece.followed(held_out=True)
    cells = piece.cell[in_time]
    shares = scores.success_shares(hazards[cells], piece.effect[in_time])
    return [np.bincount(cells, values, len(hazards)) for values in shares]


class _LearntForecast:
    """A fitted model's predictions for the test period. Iterating yields an array of the arcs' hazards per topic."""

    def __init__(self, fit: Fit, unseen: Census) -> None:
        self._fit = fit
        censuses = {False: fit.census, True: unseen}
        works = {key: census.evidence.works(partial(_windows, fit.common, key)) for key, census in censuses.items()}
        answers = fit.evidence.passes.run("Scoring", works)
        means = {
            key: np.array(census.evidence.total(_Windows, answers[key])) / np.maximum(census.sums.pair_actions, 1)
            for key, census in censuses.items()
        }
        # Strong and popular items give most of the exposures, and several exposures share one action. So each part is
        # scaled to the credit that it had in the training period.
        expected = np.zeros(2)
        for topic, parts in enumerate(self._parts(means[False])):
            exposures, succeeded = fit.census.by_arc(topic)
            expected += parts @ (exposures - succeeded / 2)  # A success ends its exposure halfway, on average.
        scales = np.array([fit.explained, fit.credits.coincidences]) / np.maximum(expected, _LEAST_HAZARD)
        self._windows = means[True] * scales[:, None, None]

    def _parts(self, windows: Array) -> Iterator[Array]:
        """Yield a (2, arcs) array for each topic: the hazards of acting by influence (row 0) and spontaneously (row 1).

        Each is multiplied by its weight in `windows`, which is indexed by [row, topic, followee].
        """
        evidence = self._fit.evidence
        alone = self._fit.background.rates
        rates = zip(self._fit.influence.hazards(), alone, strict=True)
        parts = (np.zeros(0), alone[0])
        for topic in range(windows.shape[1]):
            parts = next(rates, parts)  # A topic-blind fit has one row for all.
            yield windows[:, topic, evidence.graph.sources] * [parts[0], parts[1][evidence.followers]]

    def __iter__(self) -> Iterator[Array]:
        return (parts.sum(axis=0) + _LEAST_HAZARD for parts in self._parts(self._windows))


def _tally(seen: Census) -> Array:
    """Return the baselines' training data: the rows of `failures_tally` and `successes_tally` for the census `seen`."""
    evidence = seen.evidence
    degrees = np.diff(evidence.graph.offsets)
    dealt = evidence.deal([np.tile(degrees, evidence.view.topics)], [])
    answers = evidence.passes.run_all("Scoring", evidence.works(_successes, dealt))
    failures = baselines.failures_tally(degrees[evidence.followers], np.subtract(*seen.by_arc()))
    return np.vstack([failures, *(read_record(evidence.passes.scratch, answer)[0] for answer in answers)])


def _at_cells(evidence: Evidence, by_topic: Iterable[Array]) -> Array:
    topics = evidence.cells // evidence.graph.arcs
    return np.concatenate([hazards[evidence.cell_arcs[topics == topic]] for topic, hazards in enumerate(by_topic)])


def _scores(unseen: Census, models: Mapping[str, Iterable[Array]]) -> dict[str, scores.Scores]:
    """Return each model's scores on the held-out period. A model yields every arc's hazard for each topic in turn."""
    evidence = unseen.evidence
    works = {name: evidence.works(_shares, evidence.deal([], [_at_cells(evidence, models[name])])) for name in models}
    by_model = {name: scores.Scores(evidence.followers) for name in models}
    for name, answers in evidence.passes.run("Scoring", works).items():
        shares = evidence.total(_Shares, answers)
        for topic, hazards in enumerate(models[name]):
            loss, credit = (evidence.by_arc(values, topic) for values in (shares.cell_loss, shares.cell_credit))
            by_model[name].add(hazards, scores.Outcomes(*unseen.by_arc(topic), loss, credit))
    return by_model


def judge(learnt: Fit, blind: Fit | None, unseen: Census) -> dict[str, Any]:
    """Score the fit `learnt` and the baselines on the test data `unseen`, and return the summary's `held_out` entry.

    `blind` is a second fit that ignores topics, or None if the log has only one.
    """
    evidence = unseen.evidence
    tally = _tally(learnt.census)
    constant = baselines.best_constant(tally)
    scale = baselines.best_cascade_scale(tally)
    degrees = np.diff(evidence.graph.offsets)[evidence.followers]
    rules = {
        "constant": np.full(len(degrees), constant),
        "scaled weighted cascade": scale / degrees,
        "weighted cascade": 1 / degrees,
    }
    forecast = _LearntForecast(learnt, unseen)
    models = {LEARNT: forecast, BLIND: _LearntForecast(blind, unseen) if blind else forecast}
    by_model = _scores(
        unseen, models | {name: [baselines.hazard(p)] * evidence.view.topics for name, p in rules.items()}
    )
    exposed = np.bincount(evidence.followers, unseen.by_arc()[0]) > 0
    saved = (by_model[BLIND].losses - by_model[LEARNT].losses)[exposed]
    return {
        "exposures": unseen.exposures,
        "successes": unseen.successes,
        "models": [{"model": name, **scored.entry()} for name, scored in by_model.items()],
        "gain_from_topics": scores.gain(saved, unseen.exposures) if blind else None,
        "constant": constant,
        "cascade_scale": scale,
    }
